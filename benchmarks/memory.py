"""Keeps free memory as cheap to use as it is on a physical host.

A virtual machine may give each free 2 MiB block back to its host, and pay a page fault there to use it again.
That can add 1.5 CPU seconds to a gigabyte written, or nothing, by how long ago the last run ended.
"""

import mmap
from contextlib import contextmanager

_RUN = 512 << 10


@contextmanager
def kept_warm(gib):
    """Touches so much memory, and frees all but one page in every run, so that no large block is free."""
    with mmap.mmap(-1, gib << 30, mmap.MAP_SHARED | mmap.MAP_POPULATE) as memory:
        for start in range(0, len(memory), _RUN):
            memory.madvise(mmap.MADV_REMOVE, start + mmap.PAGESIZE, _RUN - mmap.PAGESIZE)
        yield
