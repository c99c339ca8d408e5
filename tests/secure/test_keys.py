"""Real processes whose keys do not agree."""

import os

import pytest

from tests.content.helpers import make_tree


@pytest.mark.parametrize(
    ("sending", "receiving", "receiver_says", "sender_says"),
    [
        ("group", "other_group", "uses another key than --key-file", "has the same --key-file"),
        ("group", None, "encrypts: give its key with --key-file", "has the same --key-file"),
        (None, "group", "uses no key", "needs no --key-file"),
    ],
    ids=["wrong", "missing", "unexpected"],
)
def test_both_sides_point_at_the_key(mwnc, payload, keys, sending, receiving, receiver_says, sender_says):
    sender = mwnc.send(payload, *vars(keys).get(sending, ()))
    sender.expect(sender_says)
    receiver = mwnc.recv("out", "--timeout", "2", *vars(keys).get(receiving, ()), listening=False)
    assert receiver_says in receiver.finish(9).lines[-1]
    assert "joined" not in sender.log
    assert os.listdir(mwnc.folder / "out") == []


@pytest.mark.parametrize("signature", ["other_sign", None], ids=["signed by another", "unsigned"])
@pytest.mark.parametrize("kind", ["file", "folder", "stream"])
def test_content_from_a_member_without_the_signing_key_is_refused(mwnc, payload, keys, kind, signature):
    source = {"file": payload, "folder": make_tree(mwnc.folder / "tree"), "stream": "-"}[kind]
    receiver = mwnc.recv("-" if kind == "stream" else "out", *keys.group, *keys.trust)
    with open(payload, "rb") as stdin:
        sender = mwnc.send(source, *keys.group, *vars(keys).get(signature, ()), stdin=stdin)
    assert "is not signed" in receiver.finish(9).log
    assert "is not signed" in sender.finish(7).log
    assert receiver.output == b"" and not list(mwnc.folder.glob("out/*"))


def test_a_stream_from_the_signer_is_taken(mwnc, payload, keys):
    with open(payload, "rb") as stdin, open(mwnc.folder / "copy", "wb") as stdout:
        receiver = mwnc.recv("-", "--impair", "loss 10%", *keys.group, *keys.trust, stdout=stdout)
        mwnc.send("-", *keys.group, *keys.sign, stdin=stdin).finish()
    receiver.finish()
    assert (mwnc.folder / "copy").read_bytes() == payload.read_bytes()
