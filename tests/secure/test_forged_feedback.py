"""Whatever one member of the group says, the others get their copies and the sender ends."""

from itertools import count
from random import Random

import pytest

from mwnc_net.analysis.network import Network
from mwnc_net.coding import BLOCK
from mwnc_net.protocol import wire
from mwnc_net.protocol.settings import Settings

CONTENT = Random(1).randbytes(300_000)
LEAST_RATE = 100e3
SETTINGS = Settings(
    session=1, length=len(CONTENT), payload=500, rate=1e6, min_rate=LEAST_RATE, window_symbols=2 * BLOCK
)
AT_LEAST_RATE = len(CONTENT) * 8 / LEAST_RATE


class Forger:
    """It is next to the sender and loses nothing, so it answers each round before any receiver can."""

    def __init__(self, sender, lies):
        self._sender, self._lies, self._round = sender, lies, None
        self.transmitter, self._serials = sender.transmitter, count(1)
        self._address = sender.add_receiver()
        self._address.kill()
        sender.on_poll = self._on_poll
        self._repeat()

    def _on_poll(self):
        if self._round != self.transmitter.rounds.number:
            self._round = self.transmitter.rounds.number
            self._sender.network.at(0, self._speak)

    def _repeat(self):
        self._speak()
        self._sender.network.at(self._sender.network.now + 0.2, self._repeat)

    def _speak(self):
        messages = [message for lie in self._lies for message in lie(self)]
        self._sender.hear([wire.encode(1, message) for message in messages], self._address.number)

    def beacon(self, echo_age=0.01, **fields):
        schedule, echo = self.transmitter.schedule, wire.stamp(self._sender.network.now - echo_age)
        place = self.transmitter.rounds.number, echo, schedule.slot, schedule.window.head
        return wire.Beacon(0, *place, wire.NO_LIMIT, 0, 0, 0, 0, 0, b"", b"")._replace(**fields)

    def answer(self, **fields):
        serial, echo = next(self._serials), wire.stamp(self._sender.network.now)
        return wire.Answer(1000 + serial, 0, serial, wire.WORKING, 0, echo, 0, 0, b"", b"")._replace(**fields)


EVERYTHING = wire.pack_needs([wire.Need(0, 255, BLOCK)])
BEYOND_THE_END = wire.pack_needs([wire.Need(1 << 30, 255, BLOCK)])
LIES = {
    "a limit that never moves": lambda f: [f.beacon(seen=0, limit=0)],
    "a straggler's limit that never moves": lambda f: [f.beacon(straggler=1, seen=0, limit=0)],
    "loss near 100%": lambda f: [f.beacon(loss=0xFFFF)],
    "a tiny rate": lambda f: [f.beacon(sent_kbits=1, follow=1, queue_us=wire.WRAP - 1)],
    "endless needs": lambda f: [f.beacon(urgent=EVERYTHING, catch_up=EVERYTHING, loss=0xFFFF)],
    "needs beyond the end": lambda f: [f.beacon(urgent=BEYOND_THE_END, catch_up=BEYOND_THE_END)],
    "an endless deficit": lambda f: [f.beacon(seen=0, deficit=255), f.beacon(seen=0, deficit=256)],
    "a quota filled with good news": lambda f: [f.beacon()] * 15,
    "a huge round trip": lambda f: [f.beacon(echo_age=2000)] * 2,
    "endless hellos": lambda f: [f.answer()],
    "endless reminders": lambda f: [f.answer(member=999)],
    "endless challenges": lambda f: [wire.Challenge(1)],
}
SESSIONS = {
    "file": {},
    "auto rate": {"rate": None},
    "stream": {"length": None},
    "no roll call": {"roll_call": False},
}


def run(lies, honest=2, until=200, seed=1, **changes):
    network, settings = Network(seed), SETTINGS._replace(**changes)
    sender = network.add_sender(settings, CONTENT)
    if settings.length is None:
        sender.write(CONTENT)
        sender.end()
    hosts = [sender.add_receiver("loss 10% delay 5ms", "loss 10% delay 5ms") for _ in range(honest)]
    Forger(sender, lies)
    network.run(until)
    return sender, hosts


@pytest.mark.parametrize(
    ("lie", "session"),
    [
        *((lie, "file") for lie in LIES),
        *((lie, "stream") for lie in ("a limit that never moves", "an endless deficit", "a huge round trip")),
        ("a tiny rate", "auto rate"),
        ("needs beyond the end", "no roll call"),
    ],
)
def test_the_honest_receivers_get_their_copies_and_the_sender_ends(lie, session):
    sender, hosts = run([LIES[lie]], **SESSIONS[session])
    assert all(host.completed_at and host.output == CONTENT for host in hosts)
    assert max(host.completed_at for host in hosts) < 4 * AT_LEAST_RATE
    assert sender.ended_at is not None


def test_long_rounds_do_not_look_like_silence_to_a_receiver():
    network = Network(seed=1)
    sender = network.add_sender(SETTINGS._replace(length=None, roll_call=False))
    host = sender.add_receiver(timeout=3)
    Forger(sender, [lambda forger: [forger.beacon(echo_age=2000)]])
    network.run(60)
    assert sender.transmitter.rounds.backoff > 3 and host.receiver.failure is None


@pytest.mark.parametrize("lie", ["endless reminders", "endless challenges"])
def test_chatter_does_not_put_off_the_timeout_for_receivers_that_never_come(lie):
    sender, _ = run([LIES[lie]], wait=5, timeout=10)
    assert sender.transmitter.outcome == "unheard" and sender.ended_at < 12


@pytest.mark.parametrize("members", [1, 2])
def test_a_straggler_that_never_moves_is_waited_for_only_if_it_is_alone(members):
    def hellos(forger):
        return [forger.answer(member=number) for number in range(members)]

    sender, _ = run([hellos, LIES["a straggler's limit that never moves"]], honest=0, until=400)
    assert sender.transmitter.schedule.window.finished == (sender.ended_at is not None) == (members > 1)


@pytest.mark.parametrize("lie", ["a quota filled with good news", "a huge round trip"])
def test_without_a_roll_call_lies_can_end_a_session_early_but_never_silently(lie):
    sender, hosts = run([LIES[lie]], roll_call=False)
    assert sender.ended_at is not None
    for host in hosts:
        assert host.output == CONTENT if host.completed_at else host.receiver.failure.kind == "closed"
