"""Binds the daemons' ZeroMQ sockets, under one rule for who may reach them."""

import errno
import os
import socket
import stat
from contextlib import suppress

import zmq
import zmq.asyncio
from zmq.auth.asyncio import AsyncioAuthenticator

from .._errors import NetworkError, UsageError
from .curve import Keys

_LOOPBACK = ("tcp://127.0.0.1:", "tcp://[::1]:")


def check(endpoint: str, keys: Keys | None, *, private: bool) -> None:
    """TCP needs keys. Only a socket that is not `private` to its owner may go without, and on loopback."""
    scheme, _, address = endpoint.partition("://")
    if scheme not in ("ipc", "tcp") or not address or not endpoint.isprintable():
        raise UsageError(f"cannot read {endpoint!r} as an endpoint: give ipc://PATH or tcp://ADDR:PORT")
    if scheme == "ipc" and address[0] in "@*":
        raise UsageError(f"{endpoint} is not a path, so no permissions would guard it")
    if scheme == "ipc" and len(os.fsencode(address)) > zmq.IPC_PATH_MAX_LEN:
        raise UsageError(f"{address} is too long for a socket: the limit is {zmq.IPC_PATH_MAX_LEN} bytes")
    if scheme == "tcp" and keys is None and (private or not endpoint.startswith(_LOOPBACK)):
        raise UsageError(f"{endpoint} needs --curve-key and --curve-peer: see `mwnc keygen --curve FILE`")


def probe(path: str) -> OSError | None:
    """Why nothing answers at an ipc path, or None if something does."""
    with socket.socket(socket.AF_UNIX) as client:
        client.settimeout(1)
        try:
            client.connect(path)
        except OSError as error:
            return error
    return None


class Listener:
    """One socket to be bound. Set its options, then enter it on the running loop."""

    def __init__(self, kind: int, endpoint: str, keys: Keys | None, *, private: bool) -> None:
        check(endpoint, keys, private=private)
        self._endpoint = endpoint
        self._path = endpoint.removeprefix("ipc://") if endpoint.startswith("ipc://") else None
        self._keys = keys
        self._private = private
        self._context = zmq.asyncio.Context()
        self._guard = AsyncioAuthenticator(self._context)
        self.socket = self._context.socket(kind)

    def __enter__(self) -> "Listener":
        try:
            if self._path:
                self._bind_path(self._path)
            else:
                self._bind_port()
        except (OSError, zmq.ZMQError) as error:
            self._close()
            raise NetworkError(
                f"cannot listen on {self._endpoint}: {os.strerror(error.errno or 0)}"
            ) from None
        return self

    def __exit__(self, *_: object) -> None:
        self._close()
        if self._path:
            with suppress(OSError):
                os.unlink(self._path)

    def _bind_path(self, path: str) -> None:
        # libzmq unlinks whatever is in its way, be it a document or a running daemon's socket.
        if os.path.lexists(path):
            if not stat.S_ISSOCK(os.lstat(path).st_mode):
                raise OSError(errno.EEXIST, "")
            if not isinstance(probe(path), ConnectionRefusedError):
                raise OSError(errno.EADDRINUSE, "")
        os.makedirs(os.path.dirname(path) or ".", 0o700, exist_ok=True)
        usual = os.umask(0o177)
        try:
            if not self._private:
                os.umask(usual)
            self.socket.bind(self._endpoint)
        finally:
            os.umask(usual)

    def _bind_port(self) -> None:
        if self._keys:
            self._guard.start()
            self._guard.configure_curve_callback(credentials_provider=self._keys)
            self.socket.curve_secretkey = self._keys.secret
            self.socket.curve_server = True
        self.socket.ipv6 = "[" in self._endpoint
        self.socket.bind(self._endpoint)

    def _close(self) -> None:
        self._guard.stop()
        self._context.destroy(linger=500)
