"""A stream's bytes into a file, written aside and renamed, or straight onto a block device."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path

from .base import Notify
from .descriptor import Descriptor
from .destinations import Folder, Output, folder_and_name, unwritable
from .files import WriteBehind, write_at
from .manifest import check_name
from .publish import check_free, move, sync_folder
from .staging import Staging
from .worker import Steps, Worker, shown

_DATA = b"data"


class StreamFile:
    def __init__(self, descriptor: Descriptor, destination: Folder | Output, device: bool) -> None:
        self._folder, name = folder_and_name(destination)
        self._name = name or descriptor.name or b"stream"
        if not name:
            check_name(self._name)
        self._place = os.path.join(self._folder, self._name)
        self._key = descriptor.identity + self._name
        self._overwrite, self._device = destination.overwrite, device
        self._worker, self._cleanup = Worker(), contextlib.ExitStack()
        self._behind, self._offset = WriteBehind(), 0

    async def _run(self, call: Callable[..., None], *arguments: object) -> None:
        try:
            await self._worker.run(call, *arguments)
        except OSError as error:
            raise unwritable(self._place, error) from error

    async def open(self) -> None:
        await self._run(self._open)

    def _open(self) -> None:
        if self._device:
            from .device import Device

            self._fd = Device(self._place).fd
        else:
            self._staging = Staging(self._folder, self._key)
            self._cleanup.callback(self._staging.close, keep=False)
            self._staging.sweep()
            check_free(self._staging.parent, self._name, False, self._overwrite, self._place)
            self._staging.clear()
            self._fd = self._staging.open(_DATA, 0o666)
        self._cleanup.callback(os.close, self._fd)

    async def write(self, data: bytes) -> None:
        await self._run(self._write, data)

    def _write(self, data: bytes) -> None:
        write_at(self._fd, data, self._offset)
        self._behind.wrote(self._fd, self._offset, len(data))
        self._offset += len(data)

    async def commit(self, notify: Notify) -> Path:
        try:
            await self._worker.drive(self._commit(), notify, lambda: f"still syncing {shown(self._place)}")
        except OSError as error:
            raise unwritable(self._place, error) from error
        return Path(os.fsdecode(self._place))

    def _commit(self) -> Steps:
        os.fsync(self._fd)
        yield
        if not self._device:
            move(self._staging.fd, _DATA, self._staging.parent, self._name, self._overwrite, self._place)
            sync_folder(self._staging.parent)

    async def close(self) -> None:
        with contextlib.suppress(OSError):
            await self._worker.stop(self._cleanup.close)
