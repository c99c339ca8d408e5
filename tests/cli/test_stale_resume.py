import json


def test_a_copy_resumed_from_other_content_is_fetched_again_in_the_same_session(mwnc, payload, tmp_path):
    receiver = mwnc.recv("out", "--progress", "json")
    sender = mwnc.send(payload, "--rate", "3M", "--wait", 1)
    receiver.expect(r'"done": ?[6-9]\d{5}')
    sender.terminate()
    receiver.finish(7)

    # Between the places that the fingerprint samples, so only the hash can tell.
    changed = bytearray(payload.read_bytes())
    changed[305_000] ^= 1
    payload.write_bytes(changed)
    receiver = mwnc.recv("out")
    mwnc.send(payload, "--wait", 1, "--report", "sent.json").finish()
    receiver.finish()
    assert "starting again" in receiver.log
    assert (tmp_path / "out" / payload.name).read_bytes() == changed
    assert [entry["state"] for entry in json.loads((tmp_path / "sent.json").read_text())["receivers"]] == [
        "verified"
    ]
