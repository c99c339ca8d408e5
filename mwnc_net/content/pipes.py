"""Standard input and output of any type, on the event loop.

Other processes share these descriptors' flags, so O_NONBLOCK is never left on between calls.
"""

import asyncio
import contextlib
import errno
import fcntl
import os
import stat
from collections.abc import AsyncIterator, Callable
from typing import TypeVar

from .._errors import DestinationError, SourceError
from .worker import Worker, reason

T = TypeVar("T")
_CHUNK = 256 << 10
_PIPE_SIZE = 1 << 20


def _prepare(fd: int) -> bool:
    """Whether it is storage, on which calls block whatever the flags."""
    mode = os.fstat(fd).st_mode
    if stat.S_ISFIFO(mode):
        with contextlib.suppress(OSError, AttributeError):  # a wider pipe is only faster
            if fcntl.fcntl(fd, fcntl.F_GETPIPE_SZ) < _PIPE_SIZE:
                fcntl.fcntl(fd, fcntl.F_SETPIPE_SZ, _PIPE_SIZE)
    return stat.S_ISREG(mode) or stat.S_ISBLK(mode)


def _without_blocking(call: Callable[..., T], fd: int, argument: object) -> T:
    if not os.get_blocking(fd):
        return call(fd, argument)
    os.set_blocking(fd, False)
    try:
        return call(fd, argument)
    finally:
        os.set_blocking(fd, True)


async def _ready(fd: int, writing: bool) -> None:
    loop = asyncio.get_running_loop()
    add, remove = (loop.add_writer, loop.remove_writer) if writing else (loop.add_reader, loop.remove_reader)
    ready: asyncio.Future[None] = loop.create_future()
    add(fd, lambda: None if ready.done() else ready.set_result(None))
    try:
        await ready
    finally:
        remove(fd)


async def read_descriptor(fd: int) -> AsyncIterator[bytes]:
    """Yields bytes as soon as there are any. The descriptor stays open."""
    worker = Worker()  # whose thread starts only if it is used
    try:
        threaded = _prepare(fd)
        while True:
            if not threaded:
                try:
                    # Waiting comes first: a FIFO that has had no writer yet reads as if it had ended.
                    await _ready(fd, writing=False)
                except PermissionError:  # epoll refuses /dev/null and its like
                    threaded = True
            try:
                if threaded:
                    data = await worker.run(os.read, fd, _CHUNK)
                else:
                    data = _without_blocking(os.read, fd, _CHUNK)
            except BlockingIOError:
                continue
            if not data:
                return
            yield data
    except OSError as error:
        raise SourceError(f"cannot read the input: {reason(error)}") from error
    finally:
        worker.abandon()


class DescriptorWriter:
    """Writes to its own duplicate of the descriptor, so the caller's stays open after `close`."""

    def __init__(self, fd: int) -> None:
        try:
            self._threaded = _prepare(fd)
            self._fd = os.dup(fd)
        except OSError as error:
            raise _unwritable(error) from error
        self._worker = Worker()
        self._nowait: int = getattr(os, "RWF_NOWAIT", 0)

    async def write(self, data: bytes) -> None:
        view = memoryview(data)
        try:
            while view:
                try:
                    done = (
                        await self._worker.run(os.write, self._fd, view)
                        if self._threaded
                        else self._put(view)
                    )
                except BlockingIOError:
                    await _ready(self._fd, writing=True)
                else:
                    view = view[done:]
        except OSError as error:
            raise _unwritable(error) from error

    def _put(self, view: memoryview) -> int:
        if self._nowait:
            try:
                return os.pwritev(self._fd, [view], -1, self._nowait)
            except OSError as error:
                if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS, errno.ESPIPE):
                    raise
                self._nowait = 0  # terminals, named FIFOs, and pipes before Linux 6.4
        return _without_blocking(os.write, self._fd, view)

    def close(self) -> None:
        fd, self._fd = self._fd, -1
        if fd >= 0 and self._threaded:
            self._worker.abandon(lambda: os.close(fd))
        elif fd >= 0:
            os.close(fd)


def _unwritable(error: OSError) -> DestinationError:
    if error.errno in (errno.EPIPE, errno.ECONNRESET, errno.EBADF):
        return DestinationError("the output was closed before all of the content was written")
    return DestinationError(f"cannot write the output: {reason(error)}")
