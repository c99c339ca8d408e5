"""A receiver's view of its path: random loss, queueing delay, and how well arrivals follow the sender."""

import math
from typing import NamedTuple

from ..coding import Intake
from .wire import signed

_LEAST_SAMPLE = 8
_BATCH = 256
_MEMORY = 8192
_BASE_DELAY_SECONDS = 15.0


class Sample(NamedTuple):
    sent_rate: float
    """Bits a second that the transmitter sent."""
    follow: float
    """The share of that which the path carried, random loss apart. Under 1, the path is overloaded."""
    queue: float
    """Seconds of standing queue."""


def queue_target(rate: float) -> float:
    """The queue to aim for. It shrinks with the rate, so of two flows the faster one yields."""
    return min(0.060, max(0.005, 0.012 * math.pow(50e6 / max(rate, 1.0), 1 / 3)))


def wish(sample: Sample) -> float:
    """The rate that suits this path, or infinity if nothing shows a limit."""
    carried = sample.sent_rate * sample.follow
    target = queue_target(carried)
    steer = min(0.1, max(-0.5, (target - sample.queue) / max(0.25, 8 * target)))
    if sample.follow < 0.9:
        return carried * min(0.9, 1 + steer)
    return carried * (1 + steer) if sample.queue > target / 3 else math.inf


class RandomLoss:
    """Tells random loss from congestion by one test: random loss stays when the rate falls."""

    def __init__(self, rate_adapts: bool) -> None:
        self._rate_adapts = rate_adapts
        self._sent = self._lost = 0.0
        self._new_sent = self._new_lost = 0
        self._burstiness = 1.0
        self._onset: tuple[float, float] | None = None  # the rate and the loss when loss rose

    @property
    def share(self) -> float:
        sent = self._sent + self._new_sent
        return (self._lost + self._new_lost) / sent if sent else 0.0

    @property
    def surely(self) -> float:
        """Less its likely error: the transmitter follows the worst of many estimates."""
        share = self.share
        return max(0.0, share - math.sqrt(share * (1 - share) / (self._sent + self._new_sent + 1)))

    def add(self, sent: int, lost: int, rate: float) -> float:
        """Returns the share of packets that got past congestion."""
        self._new_sent += sent
        self._new_lost += lost
        loss, known = self._new_lost / self._new_sent, self._lost / self._sent if self._sent else 0.0
        surprise = 0.0
        if self._sent and 0 < (share := self.share) < 1:
            surprise = (loss - known) / math.sqrt(share * (1 - share) * (1 / self._sent + 1 / self._new_sent))
        changed = surprise**2 > 9 * self._burstiness and abs(loss - known) > 0.01
        if changed or self._new_sent >= min(_BATCH, self._sent):
            self._burstiness += (min(surprise**2, 4 * self._burstiness) - self._burstiness) / 16
            self._burstiness = min(25.0, max(1.0, self._burstiness))
            if changed and loss > known and self._rate_adapts and not self._outlasts_a_cut(loss, known, rate):
                self._new_sent = self._new_lost = 0
                return min(0.89, (1 - loss) / (1 - known))
            keep = min(1.0, (self._new_sent / 4 if changed else _MEMORY) / (self._sent or 1))
            self._sent, self._lost = self._sent * keep + self._new_sent, self._lost * keep + self._new_lost
            self._new_sent = self._new_lost = 0
            self._onset = None
        return 1.0

    def _outlasts_a_cut(self, loss: float, known: float, rate: float) -> bool:
        if self._onset is None or rate > self._onset[0]:
            self._onset = rate, loss
        onset_rate, onset_loss = self._onset
        if_congested = max(known, 1 - (1 - onset_loss) * onset_rate / rate)
        return rate < 0.8 * onset_rate and loss > (onset_loss + if_congested) / 2


class PathMeter:
    def __init__(self, intake: Intake, overhead: int, rate_adapts: bool) -> None:
        self._intake = intake
        self._overhead = overhead
        self.loss = RandomLoss(rate_adapts)
        self.overflows = 0
        self.sample: Sample | None = None
        self.slot = intake.next_slot
        """The transmitter has sent every slot before this."""
        self.stamp = 0
        self.arrived = -math.inf
        self._sent_time = 0.0
        self._least_delay = math.inf
        self._base_delays = [math.inf, math.inf]
        self._base_until = -math.inf
        self._mark: tuple[int, int, int, int, float, float] | None = None

    def note(self, slot: int, stamp: int, arrived: float) -> None:
        """The newest packet so far, and when it arrived."""
        self.slot = max(self.slot, slot)
        if self._mark is not None and arrived - self.arrived < 1000:
            if (elapsed := signed(stamp - self.stamp)) < 0:
                return
            self._sent_time += elapsed / 1e6
        else:
            self._sent_time = arrived
            self._base_delays = [math.inf, math.inf]
            self._mark = self._now(arrived)
        self.stamp, self.arrived = stamp, arrived
        self._least_delay = min(self._least_delay, arrived - self._sent_time)

    def _now(self, arrived: float) -> tuple[int, int, int, int, float, float]:
        return self.slot, self._intake.packets, self._intake.size, self.overflows, self._sent_time, arrived

    def measure(self) -> Sample | None:
        """What the packets since the last sample show, if they are enough to show anything."""
        if self._mark is None:
            return None
        mark = self._now(self.arrived)
        sent, got, size, overflows, sending, arriving = (a - b for a, b in zip(mark, self._mark, strict=True))
        if sent < _LEAST_SAMPLE or got < 1 or sending < 0.004:
            return None
        self._mark = mark
        rate = sent * (size / got + self._overhead) * 8 / sending
        lost = int(max(0, sent - got))
        queue = self._queue()
        if overflows:  # this host's own doing, and no part of the path's loss
            follow = min(1.0, got / sent / (1 - min(0.99, self.loss.share)))
        else:
            follow = self.loss.add(int(sent), lost, rate)
        if queue > queue_target(rate) / 3 and arriving > 0:
            follow *= min(4.0, sending / arriving)
        self.sample = Sample(rate, follow, queue)
        return self.sample

    def _queue(self) -> float:
        # The base is the least delay of two periods, so that it follows drifting clocks and new routes.
        if self.arrived > self._base_until:
            self._base_until = self.arrived + _BASE_DELAY_SECONDS
            self._base_delays = [self._base_delays[1], math.inf]
        least, self._least_delay = self._least_delay, math.inf
        self._base_delays[1] = min(self._base_delays[1], least)
        return least - min(self._base_delays)
