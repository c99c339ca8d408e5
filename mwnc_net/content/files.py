"""Reads and writes ranges of stored content's data in the files that a manifest maps them to."""

import errno
import os
from collections.abc import Callable

from .manifest import Manifest

_WRITE_BEHIND = 4 << 20


def write_at(fd: int, data: bytes | memoryview, offset: int) -> None:
    while (done := os.pwrite(fd, data, offset)) < len(data):
        if not done:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        data, offset = memoryview(data)[done:], offset + done


class WriteBehind:
    """Starts the disk on long runs as they are written, so that the last sync has little to wait for."""

    def __init__(self) -> None:
        self._start = self._end = 0

    def wrote(self, fd: int, offset: int, length: int) -> None:
        if offset != self._end:
            self._start = offset
        self._end = offset + length
        if self._end - self._start >= _WRITE_BEHIND and hasattr(os, "posix_fadvise"):
            # Linux starts writing dirty pages on this advice, and does not wait for them.
            os.posix_fadvise(fd, self._start, self._end - self._start, os.POSIX_FADV_DONTNEED)
            self._start = self._end


class DataFiles:
    """Keeps one file open at a time."""

    def __init__(self, manifest: Manifest, open_entry: Callable[[int], int]) -> None:
        self.manifest = manifest
        self.index = -1
        """The entry last used, to name in an error."""
        self._open_entry = open_entry
        self._fd: int | None = None
        self._behind = WriteBehind()

    def _descriptor(self, index: int) -> int:
        if index != self.index or self._fd is None:
            self.close()
            self.index = index
            self._fd = self._open_entry(index)
        return self._fd

    def read(self, position: int, length: int, check: Callable[[int, int], None] | None = None) -> bytes:
        """Raises EOFError if a file is short. `check` gets the entry and descriptor after each piece."""
        parts = []
        for index, offset, count in self.manifest.pieces(position, length):
            fd = self._descriptor(index)
            while count:
                if not (part := os.pread(fd, count, offset)):
                    raise EOFError
                parts.append(part)
                offset, count = offset + len(part), count - len(part)
            if check:
                check(index, fd)
        return b"".join(parts)  # of one part, this makes no copy

    def write(self, position: int, data: memoryview) -> None:
        for index, offset, count in self.manifest.pieces(position, len(data)):
            fd = self._descriptor(index)
            write_at(fd, data[:count], offset)
            self._behind.wrote(fd, offset, count)
            data = data[count:]

    def close(self) -> None:
        fd, self._fd = self._fd, None
        if fd is not None:
            os.close(fd)
