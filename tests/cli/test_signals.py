import json
import signal
import socket
import subprocess
import sys

import pytest

from tests.processes import eventually, free_port

UNDER_WAY = '"phase": "transferring"'
STUBBORN = """
import asyncio, sys
from mwnc_net.cli import signals

async def work():
    while True:
        try:
            print("working", file=sys.stderr, flush=True)
            await asyncio.Event().wait()
        except asyncio.CancelledError:
            pass

try:
    signals.run(work())
except signals.StoppedError as error:
    sys.exit(error.exit_code)
"""


def insist(process, number):
    eventually(lambda: process.send_signal(number) or process.poll() is not None)


@pytest.mark.parametrize(("victim", "number"), [("send", signal.SIGINT), ("recv", signal.SIGTERM)])
def test_a_signal_ends_both_sides_truthfully(mwnc, payload, tmp_path, victim, number):
    sides = {"recv": mwnc.recv("out", "--report", "recv.json", "--progress", "json")}
    sides["send"] = mwnc.send(payload, "--wait", 1, "--rate", "500k", "--report", "send.json")
    sides["recv"].expect(UNDER_WAY)
    sides[victim].send_signal(number)
    assert sides.pop(victim).finish(128 + number).lines[-1] == f"mwnc: stopped by {number.name}"
    sides.popitem()[1].finish(7)  # told at once, where a timeout would be 6
    report = json.loads((tmp_path / f"{victim}.json").read_text())
    assert (report["ok"], report["exit_code"], report["label"]) == (False, 128 + number, payload.name)
    assert not (tmp_path / "out" / payload.name).exists()


def test_a_sender_with_an_open_stdin_can_be_stopped(mwnc):
    receiver = mwnc.recv("-")
    sender = mwnc.send("-", "--wait", 1, stdin=subprocess.PIPE, bufsize=0)
    sender.stdin.write(b"ten bytes!")
    assert receiver.stdout.read(10) == b"ten bytes!"
    sender.terminate()
    sender.finish(143)
    receiver.finish(7)


def test_the_first_signal_ends_a_datagram_stream_properly(mwnc):
    with socket.socket(type=socket.SOCK_DGRAM) as player:
        player.bind(("127.0.0.1", 0))
        player.settimeout(30)
        receiver = mwnc.recv(f"udp://127.0.0.1:{player.getsockname()[1]}")
        port = free_port()
        sender = mwnc.send(f"udp://127.0.0.1:{port}", "--wait", 1)
        sender.expect("Sending")
        player.sendto(b"frame", ("127.0.0.1", port))
        assert player.recv(100) == b"frame"
    sender.send_signal(signal.SIGINT)
    assert sender.finish().lines[-1] == "Verified copies: 1 of 1"
    receiver.finish()


def test_a_stream_that_has_not_begun_is_simply_stopped(mwnc):
    sender = mwnc.send(f"udp://127.0.0.1:{free_port()}")
    sender.expect("Sending")
    sender.terminate()
    sender.finish(143)


def test_a_second_signal_aborts_a_stream_that_cannot_end(mwnc):
    receiver = mwnc.recv(f"udp://127.0.0.1:{free_port()}")
    sender = mwnc.send(f"udp://127.0.0.1:{free_port()}", "--wait", 1, "--progress", "json")
    sender.expect(UNDER_WAY)
    receiver.send_signal(signal.SIGSTOP)
    sender.send_signal(signal.SIGINT)
    sender.expect("Ending the stream")
    insist(sender, signal.SIGINT)
    sender.finish(130)


def test_a_further_signal_does_not_wait_for_the_tidying_up(mwnc):
    process = mwnc.start("-c", STUBBORN, command=[sys.executable])
    process.expect("working")
    process.terminate()
    process.expect("working")
    insist(process, signal.SIGTERM)
    process.finish(143)
