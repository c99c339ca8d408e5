import errno
import os

import pytest

from mwnc_net._errors import SecurityError
from mwnc_net.security import keys

KEY = bytes(range(32))
LINE = f"mwnc-group-key-1:{KEY.hex()}"
LOADERS = {"group": keys.load_group_key, "signing": keys.load_signer, "public": keys.load_verifier}


@pytest.fixture
def files(tmp_path):
    keys.write_group_key(tmp_path / "group")
    keys.write_signing_key(tmp_path / "signer")
    return {"group": tmp_path / "group", "signing": tmp_path / "signer", "public": tmp_path / "signer.pub"}


def test_new_keys_are_private_and_differ(files, tmp_path):
    keys.write_group_key(tmp_path / "other")
    assert {path.stat().st_mode & 0o777 for path in files.values()} == {0o600}
    key = keys.load_group_key(files["group"])
    assert files["group"].read_text() == f"mwnc-group-key-1:{key.hex()}\n"
    assert key != keys.load_group_key(tmp_path / "other")


def test_only_the_signers_own_signature_of_that_message_verifies(files, tmp_path):
    keys.write_signing_key(tmp_path / "other")
    verifier = keys.load_verifier(files["public"])
    signature = keys.load_signer(files["signing"]).sign(b"content")
    assert verifier.verify(b"content", signature)
    assert not verifier.verify(b"contend", signature)
    assert not verifier.verify(b"content", signature[:-1])
    assert not verifier.verify(b"content", keys.load_signer(tmp_path / "other").sign(b"content"))


def test_signing_files_hold_the_keys_of_rfc_8032(tmp_path):
    private, public = tmp_path / "k", tmp_path / "k.pub"
    private.write_text("mwnc-signing-key-1:9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60")
    public.write_text("mwnc-public-key-1:d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a")
    signature = keys.load_signer(private).sign(b"")
    assert signature.hex().startswith("e5564300c360ac729086e2cc806e828a")
    assert keys.load_verifier(public).verify(b"", signature)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("text", [LINE, f"\r\n \t{LINE} \r\n\r\n", f"{LINE[:40]}\n{LINE[40:]}", LINE.upper()])
def test_a_key_survives_an_editor(tmp_path, text, encoding):
    (tmp_path / "k").write_bytes(text.encode(encoding))
    assert keys.load_group_key(tmp_path / "k") == KEY


@pytest.mark.parametrize(
    ("found", "words"),
    [("group", "a group key"), ("signing", "a private signing key"), ("public", "a signer's public key")],
)
def test_the_wrong_kind_of_key_is_named(files, found, words):
    for wanted in LOADERS.keys() - {found}:
        with pytest.raises(SecurityError, match=f"holds {words}"):
            LOADERS[wanted](files[found])


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (b"\n", "is empty"),
        (KEY.hex().encode(), "not an mwnc key file"),
        (b"\xff\xfe\xfd", "not an mwnc key file"),
        (LINE.encode() + b" " * 5000 + b"00", "not an mwnc key file"),
        (LINE.replace("-1:", "-2:").encode(), "version 2"),
        (LINE[:-1].encode(), "damaged"),
        (LINE[:-1].encode() + b"g", "damaged"),
        (f"{LINE}\n{LINE}".encode(), "damaged"),
    ],
    ids=range(8),
)
def test_a_bad_file_gets_one_line_that_does_not_quote_it(tmp_path, content, complaint):
    (tmp_path / "a\nkey").write_bytes(content)
    with pytest.raises(SecurityError, match=complaint) as caught:
        keys.load_group_key(tmp_path / "a\nkey")
    assert "\n" not in str(caught.value)
    assert KEY.hex()[:12] not in str(caught.value)


def test_an_unusable_path_names_the_cause(tmp_path):
    with pytest.raises(SecurityError, match="No such file"):
        keys.load_group_key(tmp_path / "missing")
    with pytest.raises(SecurityError, match="Is a directory"):
        keys.load_group_key(tmp_path)
    with pytest.raises(SecurityError, match="No such file"):
        keys.write_group_key(tmp_path / "missing" / "k")


@pytest.mark.parametrize(
    ("write", "name"),
    [(keys.write_group_key, "k"), (keys.write_signing_key, "k"), (keys.write_signing_key, "k.pub")],
)
def test_nothing_is_replaced_and_no_half_pair_is_left(tmp_path, write, name):
    (tmp_path / name).write_text("precious")
    with pytest.raises(SecurityError, match=f"{name} exists"):
        write(tmp_path / "k")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "precious"}


def test_a_key_is_not_written_through_a_link(tmp_path):
    (tmp_path / "k").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(SecurityError, match="exists"):
        keys.write_group_key(tmp_path / "k")
    assert not (tmp_path / "elsewhere").exists()


def test_a_failed_write_leaves_no_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(SecurityError, match="No space"):
        keys.write_group_key(tmp_path / "k")
    assert not list(tmp_path.iterdir())
