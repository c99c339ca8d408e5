"""The codec in its plainest form, on `galois`: slow, short, and what the C must match byte for byte.

It needs the `reference` extra, and nothing else in the package imports it.
"""

from collections.abc import Iterator, Sequence
from itertools import islice, takewhile
from typing import Any

import galois
import numpy as np

# Compiling the arithmetic would take longer than most uses of this module do.
FIELD = galois.GF(2**8, irreducible_poly=0x11D, primitive_element=2, verify=False, compile="python-calculate")


def _splitmix64(state: int) -> Iterator[int]:
    while True:
        word = state = (state + 0x9E3779B97F4A7C15) % 2**64
        word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
        yield word ^ word >> 31


def coefficients(slot: int, count: int) -> bytes:
    """The non-zero bytes of SplitMix64 seeded with the slot, lowest byte of each word first."""
    stream = (byte for word in _splitmix64(slot % 2**32) for byte in word.to_bytes(8, "little") if byte)
    return bytes(islice(stream, count))


def crc32c(data: bytes) -> int:
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x82F63B78 if crc & 1 else 0)
    return crc ^ 0xFFFFFFFF


def _vector(data: bytes, size: int) -> Any:
    return FIELD(np.frombuffer(data.ljust(size, b"\0"), np.uint8))


def dot(rows: Sequence[bytes], factors: bytes) -> bytes:
    """The sum of `factors[i] * rows[i]`. Short rows count as padded with zeros."""
    total = FIELD.Zeros(max(map(len, rows)))
    for row, factor in zip(rows, factors, strict=True):
        total += FIELD(factor) * _vector(row, total.size)
    return bytes(total.tobytes())


class Encoder:
    """Makes data packets from `pieces`, the content of the symbols from `start` on."""

    def __init__(self, session: int, pieces: Sequence[bytes], start: int = 0) -> None:
        self._session = session
        self._symbols = {start + i: len(piece).to_bytes(2) + piece for i, piece in enumerate(pieces)}

    def packet(self, slot: int, stamp: int, relay: int, index: int, span: int) -> bytes:
        """Symbol `index` as it is if `span` is 0, or else a combination of `span` symbols from there."""
        window = [self._symbols[index + i] for i in range(span or 1)]
        fields = ((self._session, 4), (slot % 2**32, 4), (stamp, 4), (index, 6), (span, 2), (relay, 2))
        header = b"\xaf\x10" + b"".join(value.to_bytes(size) for value, size in fields)
        packet = header + dot(window, coefficients(slot, span) if span else b"\1")
        return packet + crc32c(packet).to_bytes(4)


class Decoder:
    """Gauss-Jordan elimination over the symbols `0 .. count`.

    An equation is `count` coefficients followed by a symbol, and is filed under its pivot: its oldest term.
    """

    def __init__(self, payload: int, count: int) -> None:
        self._count = count
        self._size = count + 2 + payload
        self.equations: dict[int, Any] = {}

    def feed(self, packet: bytes) -> None:
        slot, index, span = (int.from_bytes(field) for field in (packet[6:10], packet[14:20], packet[20:22]))
        terms = bytes(index) + (coefficients(slot, span) if span else b"\1")
        new = _vector(terms.ljust(self._count, b"\0") + packet[24:-4], self._size)
        for pivot, old in self.equations.items():
            if new[pivot]:
                new -= new[pivot] * old
        unknowns = np.flatnonzero(new[: self._count])
        if unknowns.size:
            pivot = int(unknowns[0])
            new *= new[pivot] ** -1
            for old in self.equations.values():
                if old[pivot]:
                    old -= old[pivot] * new
            self.equations[pivot] = new

    @property
    def seen(self) -> int:
        """The first symbol that is not a pivot."""
        return next(index for index in range(self._count + 1) if index not in self.equations)

    def pieces(self) -> list[bytes]:
        """The content of each symbol before the first unsolved one."""
        rows = (self.equations[index].tobytes() for index in range(self.seen))
        solved = takewhile(lambda row: row.count(0, 0, self._count) == self._count - 1, rows)
        symbols = (row[self._count :] for row in solved)
        return [symbol[2 : 2 + int.from_bytes(symbol[:2])] for symbol in symbols]
