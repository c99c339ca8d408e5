"""Two Linux calls that the os module lacks, each with its fallback."""

import ctypes
import os

_libc = ctypes.CDLL(None, use_errno=True)
_KEEP_SIZE, _PUNCH_HOLE = 1, 2


def sync_file_system(fd: int) -> None:
    if not hasattr(_libc, "syncfs"):
        os.sync()
    elif _libc.syncfs(fd):
        raise OSError(code := ctypes.get_errno(), os.strerror(code))


def punch_hole(fd: int, offset: int, length: int) -> bool:
    """Whether the range now reads as zeros. A block device agrees only if it can promise that."""
    call = getattr(_libc, "fallocate64", None) or getattr(_libc, "fallocate", None)
    return bool(
        call and not call(fd, _KEEP_SIZE | _PUNCH_HOLE, ctypes.c_int64(offset), ctypes.c_int64(length))
    )
