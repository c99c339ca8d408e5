"""A wire with a delay, for kernels without netem: delay_line.py INTERFACE INTERFACE MILLISECONDS."""

import select
import socket
import sys
import time
from collections import deque

ALL_PROTOCOLS = 3
SO_RCVBUFFORCE = 33
MOST_FRAMES = 100_000


def tap(name):
    end = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    end.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 16 << 20)
    end.bind((name, ALL_PROTOCOLS))
    return end


def carry(left, right, delay):
    opposite = {left: right, right: left}
    in_flight = deque()
    while True:
        patience = max(0, in_flight[0][0] - time.monotonic()) if in_flight else None
        for end in select.select(opposite, (), (), patience)[0]:
            frame, (_, _, kind, *_) = end.recvfrom(65536)
            if kind != socket.PACKET_OUTGOING and len(in_flight) < MOST_FRAMES:
                in_flight.append((time.monotonic() + delay, opposite[end], frame))
        now = time.monotonic()
        while in_flight and in_flight[0][0] <= now:
            _, end, frame = in_flight.popleft()
            end.send(frame)


if __name__ == "__main__":
    ends = tap(sys.argv[1]), tap(sys.argv[2])
    print("ready", flush=True)
    carry(*ends, float(sys.argv[3]) / 1000)
