"""Gives verified entries their final names.

The old tree is entered only through descriptors opened with O_NOFOLLOW: a link in it may be replaced, and is
never followed. Folders are merged, so what the sender does not name stays.
"""

import contextlib
import errno
import os
import stat
from collections.abc import Iterator, Sequence

from .._errors import DestinationError
from .destinations import taken
from .manifest import FOLDER, LINK, TOP, Entry
from .staging import OPEN_FOLDER
from .worker import shown

_UNSUPPORTED = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS)  # FAT has no modes and no links


@contextlib.contextmanager
def opened(path: bytes, parent: int, flags: int = OPEN_FOLDER) -> Iterator[int]:
    fd = os.open(path, flags, 0o600, dir_fd=parent)
    try:
        yield fd
    finally:
        os.close(fd)


def sync_folder(fd: int) -> None:
    try:
        os.fsync(fd)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some file systems cannot sync a folder
            raise


def set_attributes(entry: Entry, place: bytes | int, parent: int | None = None) -> None:
    times = entry.mtime_ns, entry.mtime_ns
    try:
        os.utime(place, ns=times, dir_fd=parent, follow_symlinks=entry.kind != LINK)
        if entry.kind != LINK:
            os.chmod(place, entry.mode, dir_fd=parent)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def check_free(parent: int, name: bytes, is_folder: bool, overwrite: bool, place: bytes) -> int:
    """Raises unless the name may be used. Returns the type of what has it now, or 0."""
    try:
        old = stat.S_IFMT(os.lstat(name, dir_fd=parent).st_mode)
    except FileNotFoundError:
        return 0
    if not overwrite:
        raise taken(place)
    if old == stat.S_IFDIR and not is_folder:
        with opened(name, parent) as fd:
            if os.listdir(fd):
                raise DestinationError(
                    f"{shown(place)} is a folder with files in it, and a file has its name"
                )
    return old


def move(source: int, staged: bytes, parent: int, name: bytes, overwrite: bool, place: bytes) -> None:
    """Renames one staged entry. A folder must not be in the way of a folder."""
    is_folder = stat.S_ISDIR(os.lstat(staged, dir_fd=source).st_mode)
    old = check_free(parent, name, is_folder, overwrite, place)
    if old == stat.S_IFDIR:
        os.rmdir(name, dir_fd=parent)
    elif old and is_folder:
        os.unlink(name, dir_fd=parent)
    if not overwrite and not is_folder:
        # Unlike a rename, a link fails if the name was taken since the check. Renaming a folder can replace
        # nothing but an empty one.
        try:
            os.link(staged, name, src_dir_fd=source, dst_dir_fd=parent, follow_symlinks=False)
        except FileExistsError:
            raise taken(place) from None
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
        else:
            return os.unlink(staged, dir_fd=source)
    os.rename(staged, name, src_dir_fd=source, dst_dir_fd=parent)


class Publisher:
    """Moves a staged tree, whose files and links have their attributes already, into `folder`."""

    def __init__(self, entries: Sequence[Entry], folder: bytes, overwrite: bool) -> None:
        self._entries, self._folder, self._overwrite = entries, folder, overwrite
        self._children: dict[int, list[int]] = {}
        for index, entry in enumerate(entries):
            self._children.setdefault(entry.parent, []).append(index)

    def _place(self, entry: Entry) -> bytes:
        return os.path.join(self._folder, entry.path)

    def _merges(self, entry: Entry, parent: int) -> bool:
        old = check_free(parent, entry.name, entry.kind == FOLDER, self._overwrite, self._place(entry))
        return entry.kind == FOLDER and old == stat.S_IFDIR

    def check(self, parent: int, under: int = TOP) -> None:
        """Raises for any name in the way, and changes nothing."""
        for index in self._children.get(under, ()):
            if self._merges(self._entries[index], parent):
                with opened(self._entries[index].name, parent) as inner:
                    self.check(inner, index)

    def publish(self, source: int, parent: int, under: int = TOP) -> None:
        for index in self._children.get(under, ()):
            entry = self._entries[index]
            if entry.kind != FOLDER:
                move(source, entry.path, parent, entry.name, self._overwrite, self._place(entry))
            elif self._merges(entry, parent):
                with opened(entry.name, parent) as inner:
                    if (mode := stat.S_IMODE(os.fstat(inner).st_mode)) & 0o700 != 0o700:
                        os.chmod(inner, mode | 0o700)  # as an earlier transfer may have left it
                    self.publish(source, inner, index)
                    set_attributes(entry, inner)
            else:
                self._finish_folders(source, index)
                with opened(entry.path, source) as moved:
                    move(source, entry.path, parent, entry.name, self._overwrite, self._place(entry))
                    set_attributes(entry, moved)  # only now: a read-only folder cannot be moved

    def _finish_folders(self, source: int, under: int) -> None:
        for index in self._children.get(under, ()):
            if (entry := self._entries[index]).kind == FOLDER:
                self._finish_folders(source, index)
                set_attributes(entry, entry.path, source)
