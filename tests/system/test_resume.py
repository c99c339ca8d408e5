"""Late joiners, restarts and outages."""

import signal
import subprocess
import time

import pytest

from tests.system.room import WATCHED, assert_copies, assert_fails, feed, reach

SIZE = 4 << 20
HISTORY = 64 << 20


def test_late_joiners_share_their_catch_up(make_room):
    room = make_room(4)
    room.lan.lose(down=0.05)
    source, early = room.file(SIZE), room.recv(1)
    late = room.receivers([2, 3, 4])
    room.lan.filter('oifname { "p2", "p3", "p4" } drop')
    sender = room.send(source, "--wait", 1, "--rate", "12M", *WATCHED)
    reach(sender, 0.5)
    missed = room.lan.counters()["tx_bytes"]  # progress is told four times a second, so this varies
    room.lan.filter()
    assert_copies(source, early, *late)
    report = sender.finish().report()
    assert len(report["receivers"]) == 4
    assert report["wire_bytes"] < 1.1 * SIZE + 2.35 * missed  # catching up one by one would take 3 times


def test_a_receiver_that_is_killed_and_restarted_keeps_what_it_had(make_room):
    room = make_room(2)
    source, steady, first = room.file(SIZE), room.recv(1), room.recv(2, *WATCHED)
    sender = room.send(source, "--wait", 2, "--rate", "8M")
    reach(first, 0.5)
    first.discard()
    second = room.recv(2)
    assert_copies(source, steady, second)
    assert second.report()["resumed"] > SIZE // 4
    assert [entry["state"] for entry in room.roll(sender.finish()).values()] == ["verified"] * 2


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGINT], ids=["killed", "interrupted"])
def test_a_restarted_sender_does_not_send_again_what_all_receivers_hold(room, blow):
    source, receivers = room.file(SIZE), room.receivers([1, 2], *WATCHED)
    first = room.send(source, "--wait", 2, "--rate", "8M")
    for receiver in receivers:
        reach(receiver, 0.6)
    first.send_signal(blow)
    first.finish(None)
    if blow == signal.SIGINT:
        for receiver in receivers:
            assert_fails(receiver, 7, "the sender stopped")
        receivers = room.receivers([1, 2])
    second = room.send(source, "--wait", 2, "--rate", "8M")
    assert_copies(source, *receivers)
    assert all(receiver.report()["resumed"] > SIZE // 2 for receiver in receivers)
    assert second.finish().report()["wire_bytes"] < 0.65 * SIZE


def test_a_restarted_sender_serves_a_new_receiver_beside_one_that_resumes(room):
    source, old = room.file(SIZE), room.recv(1, *WATCHED)
    first = room.send(source, "--wait", 1, "--rate", "8M")
    reach(old, 0.5)
    first.discard()
    new = room.recv(2)
    second = room.send(source, "--wait", 2, "--rate", "30M")
    assert_copies(source, old, new)
    assert old.report()["resumed"] > 0 == new.report()["resumed"]
    second.finish()


@pytest.mark.parametrize("rate", ["auto", "5M"])
def test_a_late_join_a_restart_and_two_outages_all_end_in_verified_copies(make_room, rate):
    room = make_room(4, mbit=6)
    source, (steady, killed, cut_off) = room.file(SIZE), room.receivers([1, 2, 3])
    sender = room.send(source, "--wait", 3, "--rate", rate, *WATCHED)
    reach(sender, 0.2)
    room.lan.set_link(3, False)
    back = time.monotonic() + 10
    reach(sender, 0.5)
    killed.discard()
    restarted, late = room.receivers([2, 4])
    late.expect("Receiving")
    room.lan.set_link(0, False)
    time.sleep(3)
    room.lan.set_link(0, True)
    time.sleep(max(0, back - time.monotonic()))
    room.lan.set_link(3, True)
    assert_copies(source, steady, restarted, cut_off, late)
    assert [entry["state"] for entry in room.roll(sender.finish()).values()] == ["verified"] * 4
    assert "cannot send on eth0" in sender.log
    assert not any("does not hear this host" in receiver.log for receiver in (restarted, late))


def test_a_late_joiner_gets_all_of_a_stream_while_history_lasts(room):
    data = room.file(SIZE).read_bytes()
    early = room.recv(1, *WATCHED)
    sender = room.send("-", "--wait", 1, "--name", "content.bin", stdin=subprocess.PIPE)
    feed(sender, data[:-1000])
    late = room.recv(2, "--impair", "loss 10% seed 5")
    late.expect("Receiving")
    feed(sender, data[-1000:])
    sender.stdin.close()
    assert_copies(room.folder / "content.bin", early, late)
    sender.finish()


def test_past_a_streams_history_a_late_joiner_fails_unless_it_is_live(room):
    block, tail = room.file(1 << 20).read_bytes(), room.file(100_000).read_bytes()
    early = room.recv(1, dest="-", stdout=subprocess.DEVNULL)
    sender = room.send("-", "--wait", 1, "--rate", "300M", stdin=subprocess.PIPE)
    for _ in range(HISTORY // len(block) + 10):
        feed(sender, block)
    strict, live = room.recv(2, dest="-"), room.recv(3, "--live", dest="-")
    assert_fails(strict, 7, "a gap of", "MiB", "--live")
    assert strict.output == b""
    live.expect("Receiving")
    feed(sender, tail)
    sender.stdin.close()
    assert live.finish().output.endswith(tail)
    report = live.report()
    assert (report["gaps"], report["skipped"] + len(live.output)) == (1, early.finish().report()["size"])
    live.expect("gap: skipped .* MiB .* at the start")
    assert_fails(sender, 7, "1 of 3")
    assert sorted(entry["state"] for entry in sender.report()["receivers"]) == ["failed", "gaps", "verified"]
