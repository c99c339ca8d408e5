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


async def _writable(fd: int) -> None:
    loop = asyncio.get_running_loop()
    ready: asyncio.Future[None] = loop.create_future()
    loop.add_writer(fd, lambda: None if ready.done() else ready.set_result(None))
    try:
        await ready
    finally:
        loop.remove_writer(fd)


class _Watch:
    """Stays on the loop between reads, since a live stream makes hundreds a second."""

    def __init__(self, fd: int) -> None:
        self._fd, self._loop = fd, asyncio.get_running_loop()
        self._watching = False

    async def read(self) -> bytes:
        """Waiting comes first: a FIFO that has had no writer yet reads as if it had ended."""
        self._wanted: asyncio.Future[bytes] = self._loop.create_future()
        if not self._watching:
            self._loop.add_reader(self._fd, self._on_readable)
            self._watching = True
        return await self._wanted

    def _on_readable(self) -> None:
        if self._wanted.done():
            return self.stop()
        try:
            self._wanted.set_result(_without_blocking(os.read, self._fd, _CHUNK))
        except BlockingIOError:
            pass
        except OSError as error:
            self._wanted.set_exception(error)

    def stop(self) -> None:
        if self._watching:
            self._watching = False
            self._loop.remove_reader(self._fd)


async def read_descriptor(fd: int) -> AsyncIterator[bytes]:
    """Yields bytes as soon as there are any. The descriptor stays open."""
    worker, watch = Worker(), _Watch(fd)  # the worker's thread starts only if it is used
    try:
        threaded = _prepare(fd)
        while True:
            try:
                data = await (worker.run(os.read, fd, _CHUNK) if threaded else watch.read())
            except PermissionError:
                if threaded:
                    raise
                threaded = True  # epoll refuses /dev/null and its like
                continue
            if not data:
                return
            yield data
    except OSError as error:
        raise SourceError(f"cannot read the input: {reason(error)}") from error
    finally:
        watch.stop()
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
                    await _writable(self._fd)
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
