import json
import os
import pty
import shlex
import subprocess
from contextlib import suppress

import pytest
from blake3 import blake3

from mwnc_net.security.keys import write_group_key, write_signing_key
from tests.processes import COMMAND


def closing(descriptor):
    return ["sh", "-c", f'exec "$@" {descriptor}>&-', "sh", *COMMAND]


def test_a_file_arrives_and_both_reports_say_so(mwnc, payload, tmp_path):
    receivers = [mwnc.recv(name, "--impair", "loss 10%", "--report", f"{name}.json") for name in "ab"]
    sender = mwnc.send(payload, "--wait", 2, "--rate", "100M", "--report", "-").finish()
    facts = {"version": 1, "exit_code": 0, "ok": True, "error": None, "size": 1 << 20}
    facts["hash"] = blake3(payload.read_bytes()).hexdigest()
    sent = json.loads(sender.output)
    assert sent.items() >= (facts | {"command": "send", "confirmed": True}).items()
    assert [entry["state"] for entry in sent["receivers"]] == ["verified"] * 2
    assert sender.lines[0] == f"Sending to {mwnc.group} on lo"
    assert sender.lines[-1] == "Verified copies: 2 of 2"
    for name, receiver in zip("ab", receivers, strict=True):
        assert receiver.finish().output == b""
        copy = tmp_path / name / payload.name
        assert copy.read_bytes() == payload.read_bytes()
        report = json.loads((tmp_path / f"{name}.json").read_text())
        assert report.items() >= (facts | {"command": "recv", "paths": [str(copy)]}).items()


def test_the_printed_command_receives_the_transfer(mwnc, payload, tmp_path):
    write_group_key(tmp_path / "lab key")
    write_signing_key(tmp_path / "signer")
    (source := tmp_path / "source").mkdir()
    original = payload.rename(source / payload.name)
    keys = ("--key-file", "lab key", "--sign-key", "signer")
    sender = mwnc.send(original, "--name", "Ann's $HOME", "--wait", 1, *keys)
    program, *arguments = shlex.split(sender.expect("On each receiver, run: (.*)")[1])
    assert program == "mwnc"
    assert {"--name", "--key-file", "--trust", "--interface"} < set(arguments)
    mwnc.run(*arguments)
    sender.finish()
    assert payload.read_bytes() == original.read_bytes()


def test_stdout_carries_the_data_and_nothing_else(mwnc, payload):
    receiver = mwnc.recv("-", "--on-complete", "echo hook")
    with payload.open("rb") as stream:
        sender = mwnc.send("-", "--wait", 1, stdin=stream)
    assert receiver.finish().output == payload.read_bytes()
    assert "hook" in receiver.lines
    assert sender.finish().output == b""


def test_without_a_roll_call_the_sender_claims_nothing(mwnc, tmp_path):
    (tmp_path / "note").write_text("no answer expected")
    receiver = mwnc.recv("out")
    sender = mwnc.send("note", "--one-way", "--rate", "10M").finish()
    assert sender.lines[-1].endswith("sent, unconfirmed")
    receiver.finish()


def test_a_receiver_that_refuses_fails_both_sides(mwnc, payload, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / payload.name).write_text("precious")
    receiver = mwnc.recv("out", "--report", "report.json")
    assert "Verified copies: 0 of 1" in mwnc.send(payload, "--wait", 1).finish(7).lines
    assert "--overwrite" in receiver.finish(4).lines[-1]
    assert json.loads((tmp_path / "report.json").read_text())["exit_code"] == 4
    assert (tmp_path / "out" / payload.name).read_text() == "precious"


def test_a_timeout_replaces_an_old_report(mwnc, tmp_path):
    (tmp_path / "report.json").write_text('{"ok": true}')
    receiver = mwnc.recv("--timeout", 0.1, "--report", "report.json").finish(6)
    report = json.loads((tmp_path / "report.json").read_text())
    assert (report["ok"], report["exit_code"], f"mwnc: {report['error']}") == (False, 6, receiver.lines[-1])


def test_a_closed_or_broken_stderr_costs_only_the_messages(mwnc, payload, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    receiver = mwnc.recv("out", listening=False, command=closing(2))
    sender = mwnc.send(payload, "--wait", 1, stderr=writer)
    os.close(writer)
    sender.finish()
    receiver.finish()
    assert (tmp_path / "out" / payload.name).read_bytes() == payload.read_bytes()


def test_a_stdout_that_was_never_open_is_a_failure(mwnc):
    assert "closed" in mwnc.recv("-", listening=False, command=closing(1)).finish(4).log


@pytest.mark.parametrize("keep", [[], ["--keep"]], ids=str)
def test_a_reader_that_leaves_ends_the_receiver(mwnc, payload, keep):
    receiver = mwnc.recv("-", *keep)
    receiver.stdout.close()
    mwnc.send(payload, "--wait", 1).finish(7)
    assert "closed" in receiver.finish(4).lines[-1]


def test_a_terminal_gets_a_live_line_and_a_log_gets_plain_ones(mwnc, payload):
    screen, terminal = pty.openpty()
    receiver = mwnc.recv("out", listening=False, stderr=terminal, env={"TERM": "xterm", "COLUMNS": "100"})
    os.close(terminal)
    sender = mwnc.send(payload, "--wait", 1, "--rate", "5M")
    shown = b""
    with open(screen, "rb", buffering=0) as stream, suppress(OSError):  # EIO, when the receiver has gone
        while chunk := stream.read(4096):
            shown += chunk
    receiver.finish()
    assert b"\x1b[2K" in shown
    assert b"% of 1.0 MiB" in shown
    sender.finish().expect(r"payload.bin: \d+% of 1.0 MiB, .*bit/s, loss .*%")
    assert "\x1b" not in sender.log


def test_quiet_says_nothing_and_a_failing_hook_fails_the_receiver(mwnc, payload):
    receiver = mwnc.recv("out", "--on-complete", "false")
    assert mwnc.send(payload, "--wait", 1, "-q", stdout=subprocess.DEVNULL).finish().lines == []
    assert receiver.finish(1).lines[-1].endswith("exited with 1")
    assert sum(line.startswith("Received") for line in receiver.lines) == 1
