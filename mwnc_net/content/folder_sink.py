"""Stored content into a folder, or into one named file."""

import contextlib
import os
from pathlib import Path

from .base import Notify
from .descriptor import ONE_FILE, TREE
from .destinations import Folder, Output, folder_and_name
from .envelope import Envelope
from .manifest import FILE, FOLDER, LINK, TOP, Manifest, check_name
from .publish import Publisher, check_free, move, opened, set_attributes, sync_folder
from .staging import OPEN_FOLDER
from .stored_sink import StagedSink
from .worker import Steps

_DATA = b"data"  # the file, or the root of the tree
_CREATE = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW


class FolderSink(StagedSink):
    def __init__(self, envelope: Envelope, destination: Folder | Output, notify: Notify) -> None:
        super().__init__(envelope, os.fsencode(destination.path), notify)
        self._folder, self._name = folder_and_name(destination)
        self._overwrite = destination.overwrite
        self._one_file = envelope.descriptor.kind == ONE_FILE

    def _open(self) -> None:
        descriptor = self._envelope.descriptor
        self._stage(self._folder, self._name or b"")
        if not self._name and not descriptor.label_only:
            check_name(descriptor.name)
            self._check_free(descriptor.name)
        self._require_space()
        if self._one_file and descriptor.size == self._envelope.data_length:
            self._use_one_file(_DATA)

    def _check_free(self, name: bytes) -> None:
        is_folder, place = self._envelope.descriptor.kind == TREE, os.path.join(self._folder, name)
        check_free(self._staging.parent, name, is_folder, self._overwrite, place)

    def _accept(self, manifest: Manifest) -> Steps:
        entries, staging = manifest.entries, self._staging
        if self._one_file:
            self._check_free(self._name or entries[0].path)
            with opened(_DATA, staging.fd, _CREATE) as fd:
                if entries[0].holes:
                    os.ftruncate(fd, manifest.size)
            if not self._files:
                self._use(manifest, lambda _: staging.open(_DATA))
            return
        self._publisher = Publisher(entries, self._folder, self._overwrite)
        self._publisher.check(staging.parent)
        if not self._resumed:
            staging.require_inodes(len(entries))
        self._make_folder(_DATA, staging.fd)
        self._root = root = os.open(_DATA, OPEN_FOLDER, dir_fd=staging.fd)
        self._cleanup.callback(os.close, root)
        # There are no links in the tree until it is verified, so no path can lead out of it.
        for entry in entries:
            if entry.kind == FOLDER:
                self._make_folder(entry.path, root)
            elif entry.kind == FILE and (entry.holes or not entry.size):
                with opened(entry.path, root, _CREATE) as fd:
                    os.ftruncate(fd, entry.size)
            yield
        self._use(manifest, lambda index: os.open(entries[index].path, _CREATE, 0o600, dir_fd=root))

    def _make_folder(self, path: bytes, parent: int) -> None:
        with contextlib.suppress(FileExistsError):  # from an earlier attempt
            os.mkdir(path, 0o700, dir_fd=parent)

    async def _deliver(self, manifest: Manifest) -> tuple[Path, ...]:
        await self._drive((self._publish_file if self._one_file else self._publish_tree)(manifest), "syncing")
        names = [self._name or entry.path for entry in manifest.entries if entry.parent == TOP]
        return tuple(Path(os.fsdecode(os.path.join(self._folder, name))) for name in names)

    def _publish_file(self, manifest: Manifest) -> Steps:
        entry, staging = manifest.entries[0], self._staging
        name = self._name or entry.path
        with opened(_DATA, staging.fd, _CREATE) as fd:
            os.fsync(fd)
            yield
            self._check_free(name)
            self._stop_resuming()
            set_attributes(entry, fd)
        move(staging.fd, _DATA, staging.parent, name, self._overwrite, os.path.join(self._folder, name))
        sync_folder(staging.parent)

    def _publish_tree(self, manifest: Manifest) -> Steps:
        from .linux import sync_file_system

        sync_file_system(self._root)  # the long wait comes while the copy can still be resumed
        yield
        self._publisher.check(self._staging.parent)
        self._stop_resuming()
        # Links come after all else: where names ignore case, a link could stand in for another entry.
        for kind in (FILE, LINK):
            for entry in manifest.entries:
                if entry.kind == kind:
                    if kind == LINK:
                        os.symlink(entry.target, entry.path, dir_fd=self._root)
                    set_attributes(entry, entry.path, self._root)
                    yield
        self._publisher.publish(self._root, self._staging.parent)
        sync_file_system(self._root)
