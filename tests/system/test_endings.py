"""Each way that a transfer can end, and what both sides then say."""

import signal
import subprocess

import pytest

from tests.processes import COMMAND, PATIENCE
from tests.system.room import (
    PAYLOAD,
    WATCHED,
    assert_copies,
    assert_fails,
    assert_nothing_final,
    feed,
    progress,
    reach,
)

# nftables matches. The datagram begins at bit 64 of the transport header.
DATA = "@th,64,16 0xaf10"
END_MARKER = "@th,64,16 0xaf12 @th,112,8 2"
CLOSE = "@th,64,16 0xaf13"


def lose_first(count, match):
    return f"{match} numgen inc mod 1000000 < {count} counter drop"


def firewall(room, host, hook, rule):
    chain = f"chain wall {{ type filter hook {hook} priority 0; {rule}; }}"
    room.lan.nft(f"table inet wall {{ {chain}; }}", host=host)


@pytest.mark.parametrize("options", [(), ("--no-roll-call",)], ids=["roll-call", "no-roll-call"])
def test_a_file_survives_the_loss_of_its_tail_and_end_markers(make_room, options):
    room = make_room(2)
    source = room.file(1 << 20)
    receivers = room.receivers([1, 2])
    room.lan.filter("drop")
    sender = room.send(source, "--rate", "10M", *options, *WATCHED)
    tail = -(-progress(sender)["total"] // PAYLOAD) - 20
    losses = [(20, f"{DATA} @th,192,32 >= {tail}"), (4, END_MARKER)]
    room.lan.filter(*(lose_first(n, f'oifname "p{host}" {match}') for host in (1, 2) for n, match in losses))
    assert_copies(source, *receivers)
    sender.finish()
    assert room.lan.sh("sw", "nft list chain bridge lan extra").count("counter packets 20 ") == 2


@pytest.mark.parametrize("options", [(), ("--no-roll-call",)], ids=["roll-call", "no-roll-call"])
def test_a_stream_survives_the_loss_of_its_tail_and_end_markers(make_room, options):
    room = make_room(1)
    data, tail = room.file(40 * PAYLOAD).read_bytes(), 19 * PAYLOAD
    receiver = room.recv(1, dest="-")
    sender = room.send("-", *options, stdin=subprocess.PIPE)
    feed(sender, data[:-tail])
    receiver.output = receiver.stdout.read(len(data) - tail)
    room.lan.filter(lose_first(21, DATA), lose_first(4, END_MARKER), f"{CLOSE} drop")
    feed(sender, data[-tail:])
    sender.stdin.close()
    assert receiver.finish().output == data
    sender.finish()
    rules = room.lan.sh("sw", "nft list chain bridge lan extra")
    assert "counter packets 21 " in rules and "counter packets 4 " in rules


@pytest.mark.parametrize("stream", [False, True], ids=["file", "stream"])
def test_receivers_of_a_dead_sender_time_out_and_leave_nothing_under_the_final_name(room, stream):
    source = room.file(4 << 20)
    with source.open("rb") as stdin:
        sender = room.send("-" if stream else source, "--wait", 2, "--rate", "2M", stdin=stdin)
    sender.expect("Sending")
    receivers = [room.recv(1, "--timeout", 4), room.recv(2, "--timeout", 4, dest="-")]
    assert receivers[1].stdout.read(1000)
    sender.kill()
    for receiver in receivers:
        assert_fails(receiver, 6, "heard nothing from the sender at 127.0.0.1 for 4 s")
        receiver.expect("hint: .* has fallen silent")
    assert_nothing_final(receivers[0])


@pytest.mark.parametrize(
    "options",
    [(), ("--wait", 0, "--no-roll-call"), ("--one-way", "--rate", "50M"), ("--to", "10.77.0.2")],
    ids=["default", "no-roll-call", "one-way", "unicast"],
)
def test_a_sender_whose_every_send_fails_says_so(make_room, options):
    room = make_room(1)
    firewall(room, 0, "output", "meta l4proto udp drop")
    sender = room.send(room.file(100_000), "--timeout", 2, *options)
    assert_fails(sender, 5, "cannot send on eth0: Operation not permitted", "firewall")
    assert "Sent" not in sender.log


def test_sends_that_begin_to_fail_midway_end_both_sides(make_room):
    room = make_room(1)
    sender = room.send(room.file(4 << 20), "--wait", 1, "--rate", "4M", "--timeout", 4)
    receiver = room.recv(1, "--timeout", 4, *WATCHED)
    reach(receiver, 0.05)
    firewall(room, 0, "output", "meta l4proto udp drop")
    assert_fails(sender, 5, "cannot send on eth0: Operation not permitted")
    assert_fails(receiver, 6, "heard nothing from the sender")


@pytest.mark.parametrize("wait", [1, 0])
def test_firewalled_feedback_is_named_on_both_sides(make_room, wait):
    room = make_room(1)
    firewall(room, 0, "input", "meta l4proto udp drop")
    receiver = room.recv(1)
    sender = room.send(room.file(4 << 20), "--wait", wait, "--timeout", 7, "--feedback-port", 7478)
    sender.expect("hint: no receiver has answered.*firewall blocks UDP port 7478")
    receiver.expect("hint: the sender does not hear this host.*10.77.0.1 port 7478")
    assert_fails(sender, 6, "firewall", "7478")
    assert_fails(receiver, 7, "not whole", "firewall", "7478")
    assert_nothing_final(receiver)


def test_a_receiver_that_may_not_send_says_so(make_room):
    room = make_room(1)
    firewall(room, 1, "output", "meta l4proto udp drop")
    receiver = room.recv(1)
    room.send(room.file(1000))
    receiver.expect("hint: cannot send feedback to 10.77.0.1: Operation not permitted")


def test_feedback_that_is_cut_off_midway_is_no_success(make_room):
    room = make_room(1, mbit=8)
    receiver = room.recv(1, *WATCHED)
    sender = room.send(room.file(8 << 20), "--wait", 1, "--timeout", 4, "--feedback-port", 7478)
    reach(receiver, 0.01)
    firewall(room, 0, "input", "meta l4proto udp drop")
    sender.expect("hint: no feedback .* port 7478")
    assert_fails(sender, 6, "no feedback from any receiver for 4 s", "10.77.0.2")
    assert_fails(receiver, 7, "not whole")


def test_the_documented_rules_open_a_firewall_for_a_fixed_feedback_port(make_room):
    room = make_room(1)
    for host, port in ((0, 7478), (1, 7477)):
        firewall(room, host, "input", f"ct state established accept; udp dport != {port} drop")
    source, receiver = room.file(1 << 20), room.recv(1)
    room.send(source, "--feedback-port", 7478).finish()
    assert_copies(source, receiver)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_receiver_that_is_stopped_costs_the_others_nothing(make_room, number):
    room = make_room(2)
    source, steady, stopped = room.file(2 << 20), room.recv(1), room.recv(2, *WATCHED)
    sender = room.send(source, "--wait", 2, "--rate", "6M")
    reach(stopped, 0.01)
    stopped.send_signal(number)
    assert_fails(stopped, 128 + number, number.name)
    assert_nothing_final(stopped)
    assert_copies(source, steady)
    assert_fails(sender, 7, "1 of 2", room.lan.addr(2))
    assert room.roll(sender)[2]["state"] == "failed"


def test_a_reader_that_leaves_midway_fails_only_its_own_receiver(room):
    source, steady, piped = room.file(4 << 20), room.recv(1), room.recv(2, dest="-")
    sender = room.send(source, "--wait", 2, "--rate", "20M")
    assert piped.stdout.read(1000) == source.read_bytes()[:1000]
    piped.stdout.close()
    assert_fails(piped, 4, "the output was closed")
    assert_copies(source, steady)
    assert_fails(sender, 7, "1 of 2")
    sender.expect("failed: the output was closed")


@pytest.mark.parametrize("case", ["too small", "fills up", "stream"])
def test_a_full_disk_is_named_on_both_sides_and_is_freed(make_room, case):
    room = make_room(2)
    source = room.file(3 << 20)
    (room.folder / "2").mkdir()
    # The mount is private to the shell, which outlives the receiver to show what it left.
    size = "4m" if case == "fills up" else "1m"
    script = f'mount -t tmpfs -o size={size} tmpfs 2; "$@"; code=$?; ls -A 2; exit $code'
    full = room.recv(2, command=("unshare", "-m", "sh", "-c", script, "sh", *COMMAND))
    steady = room.recv(1)
    with source.open("rb") as stdin:
        sent = "-" if case == "stream" else source
        sender = room.send(sent, "--name", source.name, "--wait", 2, "--rate", "10M", stdin=stdin)
    if case == "fills up":
        full.expect("Receiving")
        filler = f"cat /dev/zero > /proc/{full.pid}/cwd/2/filler"
        assert b"No space" in subprocess.run(filler, shell=True, capture_output=True, timeout=PATIENCE).stderr
    assert_fails(full, 4, "space")
    assert full.output.split() == [b"filler"] * (case == "fills up")
    assert_copies(source, steady)
    assert_fails(sender, 7, "1 of 2", room.lan.addr(2))
    assert "space" in room.roll(sender)[2]["detail"]
