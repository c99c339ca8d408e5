"""`mwnc keygen`."""

import shlex
from pathlib import Path

from .._errors import UsageError
from .console import say
from .parameters import Parameter as P

PARAMETERS = (
    P("file", "FILE", "Where to write the key. An existing file is never replaced.", required=True),
    P("--signing", "", "Make a sender's signing key, FILE, and its FILE.pub.", from_environment=False),
    P("--curve", "", "Make a key for a daemon or its client on TCP, with FILE.pub.", from_environment=False),
)


def keygen(file: str, signing: bool = False, curve: bool = False) -> None:
    """Make a key that only its owner can read.

    By default it is a group key, which the sender and every receiver share. Any holder of a group key can
    pose as the sender; a signing key prevents that.
    """
    if signing and curve:
        raise UsageError("give either --signing or --curve, not both")
    secret, public = shlex.quote(file), shlex.quote(f"{file}.pub")
    if curve:
        from ..daemon.curve import write_curve_key

        write_curve_key(Path(file))
        say(f"Wrote {secret}. Keep it on this side, and use: --curve-key {secret}")
        say(f"Wrote {public}. Copy it to the other side, and use: --curve-peer {public}")
        return
    from ..security import keys

    if signing:
        keys.write_signing_key(Path(file))
        say(f"Wrote {secret}. Keep it on the sender, and use: mwnc send --sign-key {secret}")
        say(f"Wrote {public}. Copy it to the receivers, and use: mwnc recv --trust {public}")
    else:
        keys.write_group_key(Path(file))
        say(f"Wrote {secret}. Copy it in private to every host, and use: --key-file {secret}")
