"""`--rate auto`: the slot rate follows the most congested path that beacons report."""

import math

from .path import Sample, wish

INITIAL_RATE = 4e6
TRICKLE = 64e3
_CEILING = 400e9
_KEPT_SHARE = 0.45
"""Of the link, against traffic that keeps the queue full whatever this flow does."""


class RateControl:
    def __init__(self) -> None:
        self.rate = INITIAL_RATE
        self.searching = True
        self._capacity = 0.0
        self._clear_rounds = 0

    def update(self, sample: Sample, now: float) -> None:
        """Once a round, with the sample that wishes for the least."""
        wished, carried = wish(sample), sample.sent_rate * sample.follow
        if self.searching and sample.follow > 0.8 and sample.queue < 0.25:
            self._grow(sample, 2.5 if wished == math.inf else 1.5)
        elif wished == math.inf:
            self._clear_rounds += 1
            self._grow(sample, min(2.0, 1.02 + 0.015 * self._clear_rounds))
        else:
            kept = _KEPT_SHARE * self._capacity
            overloaded = sample.follow < 0.85 and sample.sent_rate < 1.2 * kept
            if self.searching or overloaded or carried > self._capacity:
                self._capacity = carried
            self.searching = False
            self._clear_rounds = 0
            self.rate = max(TRICKLE, wished, min(_KEPT_SHARE * self._capacity, 1.1 * carried))

    def _grow(self, sample: Sample, gain: float) -> None:
        # From the rate that was measured: stale feedback and an idle source then raise nothing.
        self.rate = min(_CEILING, max(self.rate, sample.sent_rate * gain))

    def unheard(self) -> None:
        """The circuit breaker: once for each round that passes in a long silence."""
        self.rate = max(TRICKLE, self.rate / 2)
        self.searching = True

    def heard_again(self) -> None:
        self.rate = max(self.rate, min(INITIAL_RATE, self._capacity / 2 or INITIAL_RATE))
