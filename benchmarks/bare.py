"""The ceiling: what the kernel carries when nothing is read, coded, hashed or written.

One process sends the same 44 full datagrams over and over with UDP_SEGMENT, and others throw them away.
"""

import socket
import struct
import subprocess
import sys
import time
from pathlib import Path

from tests.lan import Lan

from . import tools

GROUP, SECONDS, DATAGRAM, PAYLOAD, RUN = ("239.255.7.8", 7004), 3, 1472, 1442, 44
UDP_SEGMENT, UDP_GRO, SO_RCVBUFFORCE = 103, 104, 33
PROGRAM = [sys.executable, "-m", "benchmarks.bare"]


def measure(course):
    with Lan(course.receivers, offload=course.offload) as lan:
        options = {"stdout": subprocess.PIPE, "cwd": Path(__file__).parents[1]}
        commands = tools.Commands([], [[*PROGRAM, "recv"]] * course.receivers)
        receivers = tools.start_receivers(lan, commands, **options)
        sent, cpu = map(float, lan.spawn(0, [*PROGRAM, "send"], **options).stdout.read().split())
        counts = [[float(word) for word in child.stdout.read().split()] for child in receivers]
    delivered = min(sent, *(count for count, _ in counts)) * PAYLOAD
    cpu += sum(seconds for _, seconds in counts)
    return {
        "whole": True,
        "mbit": delivered * 8e-6 / SECONDS,
        "cpu_per_gb": cpu / (delivered * len(counts) / 1e9),
    }


def send(sock):
    sock.setsockopt(socket.SOL_UDP, UDP_SEGMENT, DATAGRAM)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
    run, count, end = bytes(DATAGRAM * RUN), 0, time.monotonic() + SECONDS
    while time.monotonic() < end:
        count += sock.sendto(run, GROUP) // DATAGRAM
    return count


def recv(sock):
    """In batches, by mwnc's own call, since Python's socket module has no recvmmsg."""
    from mwnc_net.net import _native

    sock.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 20 << 20)
    sock.setsockopt(socket.SOL_UDP, UDP_GRO, 1)
    sock.bind(GROUP)
    sock.setsockopt(
        socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, struct.pack("4s4x", socket.inet_aton(GROUP[0]))
    )
    sock.recv(1, socket.MSG_PEEK)
    count, end = 0, time.monotonic() + SECONDS + 0.05
    while time.monotonic() < end:
        runs, _, more = _native.receive(sock.fileno(), 128)
        count += sum(len(datagrams) for datagrams, _, _ in runs)
        del runs  # so that the next call can use the same memory
        if not more:
            time.sleep(0.002)
    return count


if __name__ == "__main__":
    before = time.process_time()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as plain:
        print({"send": send, "recv": recv}[sys.argv[1]](plain), time.process_time() - before)
