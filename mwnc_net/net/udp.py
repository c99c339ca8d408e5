"""UDP sockets and their options. Each Linux-only option is a refinement: all works without it."""

import socket
import struct
from contextlib import suppress

from .._errors import NetworkError
from . import _native
from .addresses import Address, packed, socket_address

LINUX = bool(_native.TUNED)

# Python 3.11 has names for few of these.
_RCVBUFFORCE = (socket.SOL_SOCKET, 33)
_RXQ_OVFL = (socket.SOL_SOCKET, 40)
_BINDTODEVICE = (socket.SOL_SOCKET, 25)
_SEGMENT = (socket.IPPROTO_UDP, 103)
_GRO = (socket.IPPROTO_UDP, 104)
_MULTICAST_ALL = {socket.AF_INET: (socket.IPPROTO_IP, 49), socket.AF_INET6: (socket.IPPROTO_IPV6, 29)}
_MTU_DISCOVER = {socket.AF_INET: (socket.IPPROTO_IP, 10), socket.AF_INET6: (socket.IPPROTO_IPV6, 23)}
_MTU = {socket.AF_INET: (socket.IPPROTO_IP, 14), socket.AF_INET6: (socket.IPPROTO_IPV6, 24)}
_PMTUDISC_DO = 2


def _tune(sock: socket.socket, option: tuple[int, int], value: int | bytes) -> bool:
    if LINUX:
        with suppress(OSError):
            sock.setsockopt(*option, value)
            return True
    return False


def open_socket(family: int, *, dual_stack: bool = False) -> socket.socket:
    try:
        sock = socket.socket(family, socket.SOCK_DGRAM)
    except OSError as error:
        version = "IPv6" if family == socket.AF_INET6 else "IPv4"
        raise NetworkError(f"cannot open an {version} socket: {error.strerror}") from None
    sock.setblocking(False)
    if family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, not dual_stack)
    # Otherwise Linux hands a socket every group that anything on the host has joined.
    _tune(sock, _MULTICAST_ALL[sock.family], 0)
    return sock


def share_port(sock: socket.socket) -> None:
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    if not LINUX:  # the BSDs share a wildcard address only so
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)


def prepare_to_receive(sock: socket.socket, buffer_size: int) -> int:
    """Ask for stamps, coalescing, drop counts and a buffer. Returns the size that the buffer really has."""
    _native.start_stamping(sock.fileno())
    _tune(sock, _GRO, 1)
    _tune(sock, _RXQ_OVFL, 1)
    # Linux doubles a request, and trims one that is too large. The BSDs refuse it.
    if not _tune(sock, _RCVBUFFORCE, buffer_size // 2):
        request = buffer_size // 2 if LINUX else buffer_size
        while request >= 4096:
            with suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, request)
                break
            request //= 2
    return sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)


def packets_held(buffer_size: int, mtu: int) -> int:
    """The kernel charges a packet for its whole allocation, a power of two, and for its descriptor."""
    return max(1, buffer_size // ((1 << (mtu + 400).bit_length()) + 256))


def can_segment(sock: socket.socket) -> bool:
    """A kernel without UDP_SEGMENT would ignore the request and send a run as one huge datagram."""
    return _tune(sock, _SEGMENT, 0)


def forbid_fragments(sock: socket.socket) -> None:
    _tune(sock, _MTU_DISCOVER[sock.family], _PMTUDISC_DO)


def bind_to_device(sock: socket.socket, name: str) -> None:
    _tune(sock, _BINDTODEVICE, name.encode(errors="surrogateescape"))


def path_mtu(connected: socket.socket) -> int | None:
    if LINUX:
        with suppress(OSError):
            return connected.getsockopt(*_MTU[connected.family])
    return None


def set_dscp(sock: socket.socket, dscp: int) -> None:
    if sock.family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, dscp << 2)
    else:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)


def aim_multicast(sock: socket.socket, index: int, host: str, ttl: int) -> None:
    """Looping stays on: the kernel makes the copy only while the group has a member on this host."""
    if sock.family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)
        return
    option = (socket.IPPROTO_IP, socket.IP_MULTICAST_IF)
    if not _tune(sock, option, struct.pack("4x4si", packed(host), index)):
        sock.setsockopt(*option, packed(host))
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, bytes([ttl]))


def send_one(sock: socket.socket, datagram: bytes, address: Address) -> OSError | None:
    """Send without waiting, and return the error if there is one."""
    try:
        if ":" not in address[0] and sock.family == socket.AF_INET6:
            address = ("::ffff:" + address[0], address[1])
        sock.sendto(datagram, socket_address(address))
    except OSError as error:
        return error
    return None
