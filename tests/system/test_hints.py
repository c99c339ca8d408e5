"""No wait is silent."""

import subprocess

from tests.system.room import WATCHED, assert_copies, assert_fails, complaints, feed, progress, reach


def test_two_sides_on_different_groups_each_point_at_the_group(make_room):
    room = make_room(1)
    sender = room.send(room.file(1000), "--timeout", 4)
    receiver = room.recv(1, "--group", "239.1.1.1", "--timeout", 4)
    sender.expect("hint: no receiver has answered.*239.255.77.77:7477.*mwnc doctor")
    receiver.expect("hint: no sender heard on 239.1.1.1:7477.*eth0.*--group")
    assert_fails(sender, 6, "heard no receiver for 4 s")
    assert_fails(receiver, 6, "gave up after 4 s: no sender heard")


def test_a_receiver_with_another_name_says_which_it_heard(room):
    receiver = room.recv(1, "--name", "tuesday")
    room.send(room.file(1000), "--name", "monday")
    receiver.expect("warning: passed over the session 'monday'.*--name")


def test_both_sides_say_that_receivers_are_missing_until_they_come(room):
    source, first = room.file(1000), room.recv(1)
    sender = room.send(source, "--wait", 2)
    sender.expect("hint: 1 of 2 receivers so far.*--max-wait")
    first.expect("hint: the sender is waiting for more receivers")
    assert_copies(source, room.recv(2), first)
    sender.finish()


def test_max_wait_starts_without_the_missing(room):
    source, receiver = room.file(1000), room.recv(1)
    sender = room.send(source, "--wait", 2, "--max-wait", 2)
    assert_copies(source, receiver)
    sender.finish().expect("warning: .*1 of 2 receivers")


def test_a_receiver_shows_its_loss_even_while_that_passes_for_congestion(make_room):
    room = make_room(1, mbit=4)
    receiver = room.recv(1, *WATCHED)
    room.send(room.file(8 << 20), "--wait", 1)
    reach(receiver, 0.01)
    room.lan.lose(down=0.9)
    assert any(progress(receiver)["loss"] > 0.3 for _ in range(100))


def test_a_pause_in_a_stream_is_no_silence(room):
    receiver = room.recv(1, "--timeout", 30, dest="-")
    sender = room.send("-", "--wait", 1, "--timeout", 3, stdin=subprocess.PIPE)
    feed(sender, b"before")
    assert receiver.stdout.read(6) == b"before"
    room.start(0, "sleep", 5).finish()
    feed(sender, b"after")
    sender.stdin.close()
    assert receiver.finish().output == b"after"
    assert complaints(sender.finish()) + complaints(receiver) == []
