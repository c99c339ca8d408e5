"""The hidden, private folder in which a copy is written until it is verified.

Its receiver holds a lock on it, which the kernel drops when that process dies. It holds a record of its
ranges only while it has no links in it, and whatever is found without a record is emptied before use.
"""

import contextlib
import fcntl
import math
import os
import stat
import time

from blake3 import blake3

from .._errors import DestinationError
from .._text import show_size
from .descriptor import MAX_SIZE
from .files import write_at
from .manifest import STAGING_PREFIX
from .resume import MAX_STATE, encode_state, parse_state
from .worker import shown

OPEN_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
MAX_STALE = 3
MAX_AGE = 7 * 24 * 3600
_STATE = b"state"
_LOCK_PATIENCE = 0.5  # a receiver that is tidying up, or dying, holds the lock for a moment


def scratch_folder() -> bytes:
    """For destinations that have no folder of their own."""
    for path in (os.environ.get("TMPDIR"), "/var/tmp", "/tmp", "/dev/shm"):
        if path and os.path.isdir(path) and os.access(path, os.R_OK | os.W_OK | os.X_OK):
            return os.fsencode(path)
    raise DestinationError("there is no temporary folder to write in: set TMPDIR")


class Staging:
    def __init__(self, folder: bytes, key: bytes) -> None:
        self.folder = folder
        self._name = STAGING_PREFIX + blake3(b"%d\0" % os.geteuid() + key).hexdigest(12).encode()
        self._state: int | None = None
        self.parent = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            self.fd = self._claim()
        except BaseException:
            os.close(self.parent)
            raise

    def _claim(self) -> int:
        deadline = time.monotonic() + _LOCK_PATIENCE
        while time.monotonic() < deadline:
            with contextlib.suppress(FileExistsError):
                os.mkdir(self._name, 0o700, dir_fd=self.parent)
            with contextlib.suppress(BlockingIOError, FileNotFoundError):
                return self._lock(self._name)
            time.sleep(0.02)
        raise DestinationError(f"another receiver is writing this content to {shown(self.folder)}")

    def _lock(self, name: bytes) -> int:
        fd = os.open(name, OPEN_FOLDER, dir_fd=self.parent)
        try:
            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.path.samestat(os.fstat(fd), os.lstat(name, dir_fd=self.parent)):
                raise FileNotFoundError
            if name == self._name and not _is_ours(fd):
                raise DestinationError(f"{shown(os.path.join(self.folder, name))} is another user's")
        except BaseException:
            os.close(fd)
            raise
        return fd

    def open(self, name: bytes, mode: int = 0o600) -> int:
        return os.open(name, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, mode, dir_fd=self.fd)

    def load(self, data_length: int) -> list[tuple[int, int]]:
        """What an earlier attempt left. Raises ValueError if there is something, and it is of no use."""
        try:
            self._state = os.open(_STATE, os.O_RDWR | os.O_NOFOLLOW, dir_fd=self.fd)
            return parse_state(os.pread(self._state, MAX_STATE, 0), data_length)
        except (FileNotFoundError, ValueError) as error:
            self.clear()
            if isinstance(error, ValueError):
                raise
            return []

    def save(self, runs: list[tuple[int, int]]) -> None:
        # In place and unsynced: its check catches a torn record, and the content's hash a power cut.
        if self._state is None:
            self._state = self.open(_STATE)
        write_at(self._state, encode_state(runs), 0)

    def forget(self) -> None:
        fd, self._state = self._state, None
        if fd is not None:
            os.close(fd)
            os.unlink(_STATE, dir_fd=self.fd)

    def clear(self) -> None:
        self.forget()
        _empty(self.fd)

    def sweep(self, keep: int = MAX_STALE) -> int:
        """Of the copies here that no receiver is writing, keeps only the newest that can be resumed.

        Returns the bytes of data in those.
        """
        stale, sizes = [], list[int]()
        for name in map(os.fsencode, os.listdir(self.parent)):
            if name.startswith(STAGING_PREFIX) and name != self._name:
                with contextlib.suppress(OSError):
                    if os.lstat(name, dir_fd=self.parent).st_uid == os.fstat(self.fd).st_uid:
                        stale.append((*self._last_saved(name), name))
        for saved, size, name in sorted(stale, reverse=True):
            with contextlib.suppress(OSError):
                fd = self._lock(name)
                try:
                    if len(sizes) < keep and time.time() - saved < MAX_AGE:
                        sizes.append(size)
                    else:
                        self._remove(name, fd)
                finally:
                    os.close(fd)
        return sum(sizes)

    def _last_saved(self, name: bytes) -> tuple[float, int]:
        """When another copy was last written, and how much it holds."""
        try:
            fd = os.open(name + b"/" + _STATE, os.O_RDONLY | os.O_NONBLOCK, dir_fd=self.parent)
        except FileNotFoundError:
            return 0.0, 0
        runs = []
        try:
            with contextlib.suppress(ValueError):
                runs = parse_state(os.read(fd, MAX_STATE), MAX_SIZE)
            return os.fstat(fd).st_mtime, sum(end - start for start, end in runs)
        finally:
            os.close(fd)

    def _remove(self, name: bytes, fd: int) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(_STATE, dir_fd=fd)  # first, in case this process is killed half-way
        _empty(fd)
        os.rmdir(name, dir_fd=self.parent)

    def _free_space(self) -> float:
        status = os.fstatvfs(self.fd)
        if not status.f_blocks:
            return math.inf  # this file system does not count
        return (status.f_bfree if os.geteuid() == 0 else status.f_bavail) * status.f_frsize

    def require_space(self, size: int) -> None:
        """Gives up abandoned copies for it, but only if that makes enough room."""
        if (free := self._free_space()) < size <= free + self.sweep():
            self.sweep(keep=0)
        if size > (free := self._free_space()):
            raise DestinationError(
                f"not enough space in {shown(self.folder)}: {show_size(size)} needed, {show_size(free)} free"
            )

    def require_inodes(self, count: int) -> None:
        status = os.fstatvfs(self.fd)
        if status.f_files and count > status.f_favail:
            raise DestinationError(
                f"not enough inodes in {shown(self.folder)}: {count:,} needed, {status.f_favail:,} free"
            )

    def close(self, keep: bool) -> None:
        if self._state is not None:
            os.close(self._state)
        if not keep:
            with contextlib.suppress(OSError):  # what stays is swept by a later transfer
                self._remove(self._name, self.fd)
        os.close(self.fd)
        os.close(self.parent)


def _is_ours(fd: int) -> bool:
    owner = os.fstat(fd).st_uid
    if owner == os.geteuid():
        return True
    # FAT, and NFS for root, give our files another owner. A new file shows which.
    name = os.urandom(8).hex()
    os.close(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=fd))
    try:
        return os.lstat(name, dir_fd=fd).st_uid == owner
    finally:
        os.unlink(name, dir_fd=fd)


def _empty(fd: int) -> None:
    """Unlike shutil.rmtree, this gets into folders whose modes, set by a sender, forbid it."""
    for name in os.listdir(fd):
        mode = os.lstat(name, dir_fd=fd).st_mode
        if not stat.S_ISDIR(mode):
            os.unlink(name, dir_fd=fd)
            continue
        if mode & 0o700 != 0o700:
            os.chmod(name, 0o700, dir_fd=fd)
        inner = os.open(name, OPEN_FOLDER, dir_fd=fd)
        try:
            _empty(inner)
        finally:
            os.close(inner)
        os.rmdir(name, dir_fd=fd)
