"""CURVE keys, in ZeroMQ's certificate format, which `zmq.auth.load_certificate` and czmq read."""

import os
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import zmq
from zmq.auth import load_certificate
from zmq.utils import z85

from .._errors import SecurityError, UsageError


class Keys(NamedTuple):
    public: bytes
    secret: bytes
    peers: tuple[bytes, ...]

    def callback(self, domain: str, key: bytes) -> bool:
        """Whether a client may connect. pyzmq's authenticator chose the name."""
        return key in self.peers


def write_curve_key(path: Path) -> None:
    """Writes `path` and `path`.pub, or neither."""
    public, secret = (key.decode() for key in zmq.curve_keypair())
    certificate = f'metadata\ncurve\n    public-key = "{public}"\n'
    files = (
        (path, 0o600, f'# ZeroMQ CURVE secret certificate\n{certificate}    secret-key = "{secret}"\n'),
        (Path(f"{path}.pub"), 0o644, f"# ZeroMQ CURVE public certificate\n{certificate}"),
    )
    made = []
    for name, mode, text in files:
        try:
            with open(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as stream:
                made.append(name)
                stream.write(text)
        except OSError as error:
            for partial in made:
                partial.unlink()
            raise SecurityError(f"cannot write the key {name}: {error.strerror}") from None


def load_keys(own: str | None, peers: Sequence[str]) -> Keys | None:
    if not own and not peers:
        return None
    if not (own and peers):
        raise UsageError("--curve-key and --curve-peer go together")
    public, secret = _read(own)
    if secret is None:
        raise SecurityError(f"{own} is a public key, and --curve-key takes the secret one")
    return Keys(public, secret, tuple(_read(peer)[0] for peer in peers))


def _read(path: str) -> tuple[bytes, bytes | None]:
    try:
        os.stat(path)  # for the cause, which pyzmq's error leaves out
        keys = load_certificate(path)
        if all(key is None or len(z85.decode(key)) == 32 for key in keys):
            return keys
    except OSError as error:
        raise SecurityError(f"cannot read the key {path}: {error.strerror}") from None
    except (ValueError, LookupError, struct.error):
        pass
    raise SecurityError(f"{path} is not a CURVE key: make one with `mwnc keygen --curve FILE`")
