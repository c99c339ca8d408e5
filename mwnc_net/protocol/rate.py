"""`--rate auto`: the slot rate follows the most congested path that beacons report. See docs/rate.md.

The rate doubles and more each round until a path shows its limit. From then on it is steered to keep a small
queue of its own at the bottleneck, on top of the queue that stays when it rests. Where the queue is too
shallow to show, drops cut the rate, and it creeps back.
"""

import math
from collections import deque

from .loss import DROPS, NO_DROPS
from .path import Sample

INITIAL_RATE = 4e6
TRICKLE = 64e3
_CEILING = 400e9
_SEARCH_GAIN = 3.0
_PACKET_BITS = 12_000
_LEAST_QUEUE = 0.003
_CLAIM = 0.7
"""Own queue for each second of round trip that is not its own doing: 0.7 / 1.7 of a contested link."""
_NOISE = 0.010
"""Seconds of queue that scheduling may feign."""
_IDLE_TOLERANCE = 0.050
"""Seconds of queue that are not blamed on a source which leaves the rate unfilled."""
_REST_EVERY = 1.5
_LONGEST_REST = 2.0
_DIP = 0.78
_WORTH_A_DIP = 0.005
_SHALLOW_FOR = 10.0


class RateControl:
    def __init__(self) -> None:
        self.rate = INITIAL_RATE
        self.searching = True
        self.shallow = False
        """Whether congestion has lately dropped packets."""
        self.loss = 0.0
        """What the receivers take for random loss."""
        self.rest_until = -math.inf
        """No slots are to be sent before then."""
        self._log: deque[tuple[float, float, float]] = deque(maxlen=256)  # time, bits sent, bits allowed
        self._round_trips: deque[float] = deque(maxlen=32)  # less the queue
        self._foreign = 0.0  # seconds of queue that stayed during the last rest
        self._least_queue = math.inf
        self._depth = math.inf
        self._usual = self._reference = self._borne = (
            0.0  # carried of late, at the last rest, at the last cut
        )
        self._clear = 0.0  # rounds' worth of packets that met no queue
        self._sampled = self._queued = self._dropped = self._rested = self._wait_for = -math.inf
        self._after_dip: float | None = None
        self._measuring = self._tripped = False

    def note_sent(self, bits: float, now: float) -> None:
        """The total so far. Call before each change of the rate."""
        then, _, allowed = self._log[-1] if self._log else (now, 0.0, 0.0)
        self._log.append((now, bits, allowed + max(0.0, now - max(then, self.rest_until)) * self.rate))

    def _since(self, time: float) -> tuple[float, float]:
        """Bits sent and bits allowed since then."""
        last = later = earlier = self._log[-1]
        for earlier in reversed(self._log):
            if earlier[0] <= time:
                break
            later = earlier
        part = (time - earlier[0]) / (later[0] - earlier[0]) if later[0] > earlier[0] else 0.0
        sent, allowed = (last[i] - earlier[i] - part * (later[i] - earlier[i]) for i in (1, 2))
        return sent, allowed

    def update(self, sample: Sample, ended: float, round_trip: float, now: float) -> None:
        """Once a round, with the sample that wishes for the least. Its last packet was sent at `ended`."""
        self.heard()
        began, self._sampled = max(self._sampled, ended - 1.0), ended
        self.shallow = now < self._dropped + _SHALLOW_FOR
        if not self.shallow:
            self._depth = math.inf
        self._round_trips.append(max(0.0, round_trip - sample.queue))
        self._foreign = min(self._foreign, sample.queue)
        self._least_queue = min(self._least_queue, sample.queue)
        if self._measuring and ended > self.rest_until:
            self._foreign, self._measuring = self._least_queue, False
        if began < self._wait_for and not (sample.drops == DROPS and began > self._dropped):
            return  # it shows a rate that has been given up
        if sample.drops == DROPS and self._foreign > max(_LEAST_QUEUE, sample.queue / 4):
            self._give_way(sample, now)
        elif sample.drops == DROPS:
            self._cut(sample, now)
        elif self._after_dip is not None:
            self.rate, self._after_dip, self._wait_for = max(self.rate, self._after_dip), None, now
        elif sample.drops == NO_DROPS or sample.queue > self._foreign + self._allowance():
            self._steer(sample, began, ended, now)

    def _allowance(self) -> float:
        """Seconds of queue to keep on top of the foreign one."""
        rate = self._usual or self.rate
        allowance = _LEAST_QUEUE + _CLAIM * (min(self._round_trips) + self._foreign)
        allowance = min(allowance, max(_LEAST_QUEUE / 2, 0.4 * self._depth)) + 2 * _PACKET_BITS / rate
        # Between rests it is so many bits rather than seconds, so that flows with unlike aims can settle.
        return allowance * min(3.0, max(0.5, self._reference / rate if self._reference else 1.0))

    def _steer(self, sample: Sample, began: float, ended: float, now: float) -> None:
        carried, allowance = max(TRICKLE, sample.carried), self._allowance()
        sent, allowed = self._since(began)
        filled = sent > 0.8 * allowed
        own = sample.queue - self._foreign
        # A sample gives its least queue. If the path fell behind, it ended with more.
        growth = max(0.0, (ended - began) * (sample.sent_rate / carried - 1)) if not sample.drops else 0.0
        if self.searching:
            if own + growth / 2 < allowance + (_NOISE if filled else _IDLE_TOLERANCE):
                self._grow(carried * (_SEARCH_GAIN if own + growth < allowance else 1.25))
                return
            self.searching, self._usual = False, carried
        self._usual += (carried - self._usual) / 4
        if not filled and own < allowance + _IDLE_TOLERANCE:
            self._clear += 1
            self._grow(carried * self._probe(own < allowance))
            return
        # What was sent after the sample is already in the queue, though no receiver has said so yet.
        queued = own > allowance / 4 or growth > allowance / 2 + _NOISE
        ahead = growth + self._since(ended)[0] / carried - (now - ended) if queued else 0.0
        round_trip = min(self._round_trips) + sample.queue + max(0.0, ahead)
        horizon = max(0.08, 2 * (ended - began), 1.5 * (min(self._round_trips) + self._foreign + allowance))
        steer = (allowance - own - ahead) / horizon
        if queued:
            self._clear, self._queued = 0.0, now
            self.rate = min(_CEILING, max(TRICKLE, carried * (1 + min(0.25, max(-0.25, steer)))))
        else:
            self._clear += min(1.0, max(0.3, (ended - began) * carried / _PACKET_BITS / 128))
            gain = self._probe(True)
            if self._foreign > _LEAST_QUEUE:
                gain = max(gain, 1 + 1.5 * steer)
            elif now < self._queued + 2 * _REST_EVERY and not self.shallow:
                gain = max(gain, 1 + steer / 2)
            self._grow(carried * gain)
        swollen = own + ahead > 2 * allowance + 2 * _NOISE and now > self._rested + 2 * round_trip + 0.1
        if swollen or now > self._rested + max(_REST_EVERY, 10 * round_trip):
            self._rest(round_trip, now)
            if swollen:
                self.rate = carried
            if self.loss > _WORTH_A_DIP and self._foreign < _LEAST_QUEUE:
                self._dip(self.rate, self.rate)

    def _probe(self, clear: bool) -> float:
        """The longer no limit has shown, the bolder the next step."""
        step = 0.004 * math.sqrt(50e6 / self.rate)  # larger for the slower of two flows, so that they meet
        return min(2.0, 1 + step + (self._clear / (60 if self.shallow else 20)) ** 2) if clear else 1.0

    def _grow(self, rate: float) -> None:
        # From a rate that was measured: stale feedback and an idle source then raise nothing.
        self.rate = min(_CEILING, max(self.rate, rate))

    def _rest(self, seconds: float, now: float) -> None:
        """Send nothing until the own packets have left the queue. What stays is other flows'."""
        self.rest_until = self._rested = self._wait_for = now + min(_LONGEST_REST, seconds)
        self._measuring, self._least_queue = True, math.inf
        self._reference = self._usual

    def _dip(self, carried: float, afterwards: float) -> None:
        """For one sample, send less than arrived. Whatever is lost then is lost at random."""
        self.rate = max(TRICKLE, carried * max(0.4, min(_DIP, 0.9 * (1 - self.loss))))
        self._after_dip = afterwards

    def _cut(self, sample: Sample, now: float) -> None:
        carried = max(TRICKLE, min(sample.carried, max(sample.sent_rate, self._after_dip or self.rate)))
        # Drops at a rate that the path has just borne mean that another flow wants room.
        crowded = now < self._dropped + _SHALLOW_FOR and sample.sent_rate < 1.05 * self._borne
        self._note_drops(sample, now)
        self._usual = self._borne = carried
        self._rest(sample.queue, now)
        self._dip(carried, carried * (0.8 if crowded else 0.97))

    def _give_way(self, sample: Sample, now: float) -> None:
        """Another flow has filled the queue, and will slow down too."""
        self._note_drops(sample, now)
        self.rate = max(TRICKLE, 0.9 * min(self._after_dip or self.rate, sample.carried / 0.7))
        self._after_dip, self._wait_for = None, max(now, self._wait_for)

    def _note_drops(self, sample: Sample, now: float) -> None:
        self.searching, self.shallow, self._clear, self._dropped = False, True, 0.0, now
        self._depth = sample.queue if self._depth == math.inf else max(sample.queue, 0.75 * self._depth)

    def unheard(self) -> None:
        """The circuit breaker: once for each round that passes in a long silence."""
        self.rate = max(TRICKLE, self.rate / 2)
        self.searching = self._tripped = True
        self._after_dip = None

    def heard(self) -> None:
        if self._tripped:
            self._tripped = False
            self.rate = max(self.rate, min(INITIAL_RATE, self._usual / 2 or INITIAL_RATE))
