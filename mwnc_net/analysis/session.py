"""A whole session of the real protocol on the virtual network: roll call, transfer and verdicts."""

import random
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import chain, count
from operator import sub

from .._errors import IncompleteError, UsageError, VerificationError
from ..coding import PACKET_OVERHEAD
from ..protocol import wire
from ..protocol.settings import Settings
from ..transfer.options import SendOptions
from . import _native
from .network import Link, Network, ReceiverHost
from .system import PACKET_BYTES, Coding, Outcome, Progress, System, check_count, mean_delays, unwatched

_PAYLOAD = 16
"""Ten thousand decoders must fit in memory. The rate is scaled to keep the length of a slot."""
_DATA = wire.VERSION << 4
_DRAWS = 1024


@dataclass(frozen=True)
class Path:
    rate: float = 100e6
    round_trip: float = 0.001

    def __post_init__(self) -> None:
        SendOptions(rate=self.rate)  # refuses a rate that `send` would refuse
        if not 0 < self.round_trip <= 2:
            raise UsageError(f"--rtt must be above 0 and at most 2 s, not {self.round_trip:g} s")

    @property
    def slot(self) -> float:
        return 8 * PACKET_BYTES / self.rate


def _channel(seed: int, stream: int, gamma: float, chance: random.Random) -> Callable[[bytes], bool]:
    """Data packets meet the model's erasures, slot for slot. Control messages are lost as often."""
    draw = partial(_native.draws, seed, stream, gamma)
    fate = chain.from_iterable(draw(start, _DRAWS) for start in count(0, _DRAWS)).__next__
    return lambda datagram: fate() == 1 if datagram[1] == _DATA else chance.random() < gamma


class _Session:
    def __init__(self, system: System, path: Path, coding: Coding, feedback_every: int | None) -> None:
        self.system, self.path = system, path
        self.packets = int(system.slots * system.injection_rate)
        self.content = random.Random(system.seed).randbytes(self.packets * _PAYLOAD)
        self.network = network = Network(system.seed)
        plain = Settings(session=1, length=len(self.content), payload=_PAYLOAD)
        settings = plain._replace(
            rate=8 * (_PAYLOAD + PACKET_OVERHEAD + plain.overhead) / path.slot,
            dense=coding == "dense",
            bernoulli=system.injection == "bernoulli",
            injection_rate=system.injection_rate,
            feedback_every=feedback_every,
            wait=system.receivers,
        )
        flight = f"delay {path.round_trip * 500:.6f}ms"
        link = Link(network, flight)
        self.sender = network.add_sender(settings, self.content, link)
        if system.shared_loss:
            link.keeps = _channel(system.seed, 0, system.gammas[0], network.chance)
        for number, gamma in enumerate(system.gamma_of_each):
            host = self.sender.add_receiver(up=flight, ordered=True, keep_output=False)
            host.up.keeps = partial(self._goes_up, gamma)
            host.on_content = partial(self._take, number)
            if not system.shared_loss:
                host.down.keeps = _channel(system.seed, number, gamma, network.chance)

        self.waiting = [0.0] * system.receivers
        self.taken = [0] * system.receivers
        self.entered = array("q", [0])
        """Running sum of the slots at which the packets left the transmitter."""
        self.slot = self.slot_arriving = self.window_sum = 0
        self.feedback_sent = 0
        self.marks: dict[int, tuple[float, int, int, int]] = {}
        """At the start of each phase: time, round, beacons sent and beacons heard."""

    def _goes_up(self, gamma: float, _datagram: bytes) -> bool:
        self.feedback_sent += 1
        return self.network.chance.random() < gamma

    def _take(self, number: int, offset: int, data: bytes) -> None:
        if offset != self.taken[number] * _PAYLOAD or data != self.content[offset : offset + len(data)]:
            raise VerificationError(f"receiver {number} got the bytes at {offset} wrong")
        first, self.taken[number] = self.taken[number], (offset + len(data)) // _PAYLOAD
        end = self.taken[number]
        self.waiting[number] += (end - first) * self.slot_arriving - self.entered[end] + self.entered[first]

    def observe(self) -> None:
        """Delay runs from the burst that a packet enters in to the burst that lets it out."""
        transmitter = self.sender.transmitter
        window, slot = transmitter.schedule.window, transmitter.schedule.slot
        if transmitter.phase not in self.marks:
            self.mark(transmitter.phase)
        if slot > self.slot:
            for _ in range(len(self.entered), window.head + 1):
                self.entered.append(self.entered[-1] + slot)
            self.window_sum += (slot - self.slot) * (window.head - window.start)
            self.slot = slot
            # Just ahead of the burst itself.
            arrival = self.network.now + self.path.round_trip * 0.499
            self.network.at(arrival, partial(setattr, self, "slot_arriving", slot))

    def mark(self, phase: int) -> None:
        transmitter = self.sender.transmitter
        sent = sum(host.receiver.beacons for host in self.sender.receivers if host.receiver)
        self.marks[phase] = self.network.now, transmitter.rounds.number, sent, transmitter.beacons

    def share_done(self) -> float:
        roll = self.sender.transmitter.roll
        answers = (2 * len(roll.members) - roll.working) / (2 * self.system.receivers)
        return 0.2 * answers + 0.8 * (len(self.entered) - 1) / self.packets


def _operations(host: ReceiverHost) -> int:
    return host.receiver.assembly.decoder.operations if host.receiver else 0


def run_session(
    system: System,
    progress: Progress = unwatched,
    *,
    path: Path | None = None,
    coding: Coding = "systematic",
    feedback_every: int | None = None,
) -> Outcome:
    """Send λ × slots packets as a file. Without `feedback_every` the protocol chooses its rounds."""
    check_count("with --engine protocol, --receivers", system.receivers, 1, 20_000)
    check_count("with --engine protocol, --slots", system.slots, 100, 10_000_000)
    SendOptions(injection_rate=system.injection_rate)
    if system.shared_loss and len(system.gammas) > 1:
        raise UsageError("with --engine protocol, --shared-loss takes one value of γ")
    session = _Session(system, path or Path(), coding, feedback_every)
    sender, network = session.sender, session.network

    def observe() -> None:
        session.observe()
        progress(session.share_done())

    sender.on_poll = observe
    network.run(until=600 + 100 * system.slots * session.path.slot)
    if wire.ENDED not in session.marks:
        raise IncompleteError(f"the simulated sender never sent its last packet: {_cause(session)}")
    return _outcome(session)


def _cause(session: _Session) -> str:
    joined = len(session.sender.transmitter.roll.members)
    return f"{joined:,} of {session.system.receivers:,} receivers joined, and {session.slot:,} slots passed"


def _outcome(session: _Session) -> Outcome:
    system, hosts, transmitter = session.system, session.sender.receivers, session.sender.transmitter
    began = session.marks.get(wire.SENDING, session.marks[wire.WAITING])
    seconds, rounds, sent, heard = map(sub, session.marks[wire.ENDED], began)
    # What a receiver never got has waited until the end.
    waiting = [
        total + (session.packets - taken) * session.slot - session.entered[-1] + session.entered[taken]
        for total, taken in zip(session.waiting, session.taken, strict=True)
    ]
    mean_delay, by_gamma = mean_delays(system, system.by_group(waiting), session.packets)
    decode_ops = sum(map(_operations, hosts)) / max(1, sum(session.taken))
    beacons = sum(host.receiver.beacons for host in hosts if host.receiver)
    members = transmitter.roll.members.values()
    return Outcome(
        packets=session.packets,
        mean_delay=mean_delay,
        mean_delay_by_gamma=by_gamma,
        mean_window=session.window_sum / session.slot,
        encode_ops=transmitter.schedule.window.encoder.operations / session.slot,
        decode_ops=decode_ops,
        decode_symbol_ops=decode_ops,
        details={
            "completed": session.taken.count(session.packets),
            "confirmed": sum(member.answer.state == wire.VERIFIED for member in members),
            "rounds": rounds,
            "beacons_per_round": sent / max(1, rounds),
            "beacons_heard_per_round": heard / max(1, rounds),
            "beacons_per_second": sent / max(seconds, session.path.slot),
            "beacons": beacons,
            "roll_call_datagrams": session.feedback_sent - beacons,
            "seconds_to_join": began[0],
            "seconds_sending": seconds,
            "seconds_to_confirm": (session.sender.ended_at or session.network.now) - transmitter.ended,
        },
    )
