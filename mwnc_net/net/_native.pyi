from mmap import mmap

SCRATCH_SIZE: int
SO_TIMESTAMP: int
TUNED: int
"""1 if built with the Linux-only calls."""

def send(
    fd: int, datagrams: list[bytes], target: tuple[bytes, int, int], segment: bool, /
) -> tuple[int, int]:
    """Send to (packed host, port, scope). Returns how many left, and the errno that stopped the rest or 0."""

def receive(
    fd: int, scratch: mmap, limit: int, /
) -> tuple[list[tuple[list[bytes], tuple[str, int], float]], int, bool]:
    """Read about `limit` datagrams at most, without waiting.

    Returns runs of (datagrams, origin, wall-clock arrival of the last or 0), the socket's drop counter
    (0 if the kernel gave none), and whether more may be waiting.
    """

def interfaces() -> list[tuple[str, int, int, bool, bool, bool, bool, str]]:
    """One row an address: name, index, MTU, up, carrier, multicast, loopback, and the host or ""."""

def membership(fd: int, join: bool, index: int, group: bytes, source: bytes, /) -> None:
    """Join or leave a packed group on an interface. An empty source means any."""
