from types import SimpleNamespace

import pytest

from mwnc_net.security.keys import write_group_key, write_signing_key
from tests.processes import mwnc, payload  # noqa: F401


@pytest.fixture
def keys(tmp_path):
    """Command-line arguments: for a group key and a signing key, and for another of each."""
    folder = tmp_path / "keys"
    folder.mkdir()
    for name in ("group", "other-group"):
        write_group_key(folder / name)
    for name in ("signing", "other-signing"):
        write_signing_key(folder / name)
    return SimpleNamespace(
        group=("--key-file", folder / "group"),
        other_group=("--key-file", folder / "other-group"),
        sign=("--sign-key", folder / "signing"),
        other_sign=("--sign-key", folder / "other-signing"),
        trust=("--trust", folder / "signing.pub"),
    )
