"""Tells random loss from congestion by one test: random loss stays when the rate falls."""

import math

NO_DROPS, MAYBE_DROPS, DROPS = range(3)
"""Whether congestion is dropping packets."""

_BATCH = 256
_MEMORY = 8192
_SLACK_MEMORY = 2048
_SLACK = 0.88
"""A sample sent under this share of what the path has just carried cannot have congested it."""
_LEAST_CHANGE = 0.01


class _Count:
    def __init__(self, sent: float = 0.0, lost: float = 0.0) -> None:
        self.sent, self.lost = sent, lost

    @property
    def share(self) -> float:
        return self.lost / self.sent if self.sent else 0.0

    def plus(self, other: "_Count", memory: float = math.inf) -> "_Count":
        """The sum, with this one counting for `memory` packets at most."""
        keep = min(1.0, memory / (self.sent or 1))
        return _Count(self.sent * keep + other.sent, self.lost * keep + other.lost)

    def surprise(self, usual: "_Count") -> float:
        """Standard deviations by which this loss exceeds the usual, were packets lost independently."""
        if not self.sent or not usual.sent or abs(self.share - usual.share) < _LEAST_CHANGE:
            return 0.0
        share = self.plus(usual).share
        # Half a packet is forgiven, or a lone loss on a clean path would seem a great surprise.
        excess = max(0.0, abs(self.share - usual.share) - 0.5 / self.sent)
        deviation = math.sqrt(share * (1 - share) * (1 / self.sent + 1 / usual.sent))
        return math.copysign(excess / deviation, self.share - usual.share)


class RandomLoss:
    """Loss above the usual is congestion until it shows in samples sent with room to spare.

    Those samples are also counted apart, so that an overload which crept in unnoticed is found out.
    """

    def __init__(self, rate_adapts: bool) -> None:
        self._rate_adapts = rate_adapts
        self._usual, self._new, self._slack, self._suspect = _Count(), _Count(), _Count(), _Count()
        self._burstiness = 1.0
        self._carried = 0.0
        self._drops = NO_DROPS
        self._slack_alarms = 0

    @property
    def share(self) -> float:
        return self._usual.plus(self._new).share

    @property
    def surely(self) -> float:
        """Less its likely error: the transmitter follows the worst of many estimates."""
        share = self.share
        return max(0.0, share - math.sqrt(share * (1 - share) / (self._usual.sent + self._new.sent + 1)))

    def add(self, sent: int, lost: int, rate: float, queues: bool) -> tuple[float, int]:
        """Returns the share of packets that got past congestion, and how sure it is that any did not.

        `queues`: this path has lately shown overload as delay, so none creeps in unnoticed.
        """
        sample, slack = _Count(sent, lost), rate < _SLACK * self._carried
        self._new = self._new.plus(sample)
        spread = math.sqrt(self._burstiness)
        worst = max(self._new, sample, key=lambda count: count.surprise(self._usual))
        passed = 1.0
        if self._rate_adapts and worst.surprise(self._usual) > (2 if self._drops else 3) * spread:
            passed = self._alarm(worst, slack)
        else:
            self._settle(sample, slack)
            if not queues:
                passed = self._audit(rate)
        # Congestion shows what the path carries now. Otherwise it carries at least what it lately did.
        self._carried = (
            rate * passed if self._drops else max(rate, self._carried + (rate - self._carried) / 8)
        )
        return passed, self._drops

    def _alarm(self, count: _Count, slack: bool) -> float:
        self._new = _Count()
        self._slack_alarms += slack
        if self._slack_alarms >= 2:
            self._usual = self._slack = self._usual.plus(count, count.sent / 8)
            self._drops, self._slack_alarms = NO_DROPS, 0
            return 1.0
        # Congestion lasts until the rate falls. A burst of random loss is over by the next sample.
        self._suspect = _Count() if self._drops else count
        self._drops = DROPS if self._drops else MAYBE_DROPS
        return min(1.0, (1 - count.share) / (1 - self._usual.share))

    def _settle(self, sample: _Count, slack: bool) -> None:
        if self._drops == MAYBE_DROPS and not slack:
            self._learn_spread(self._suspect)
            self._usual = self._usual.plus(self._suspect, _MEMORY)
        self._drops, self._slack_alarms = NO_DROPS, 0
        changed = abs(self._new.surprise(self._usual)) > 3 * math.sqrt(self._burstiness)
        if changed or self._new.sent >= min(_BATCH, self._usual.sent):
            self._learn_spread(self._new)
            self._usual = self._usual.plus(self._new, self._new.sent / 4 if changed else _MEMORY)
            self._new = _Count()
        if slack and self._rate_adapts:
            self._slack = self._slack.plus(sample, _SLACK_MEMORY)

    def _audit(self, rate: float) -> float:
        """Loss may rise with the rate too slowly to cause alarm. The slack samples do not share in that."""
        slack = self._slack
        share = (slack.lost + 1) / (slack.sent + 2)
        error = math.sqrt(min(4.0, self._burstiness) * share * (1 - share) / (slack.sent + 1))
        if not slack.sent or self.share < slack.share + max(2 * _LEAST_CHANGE, 2 * error):
            return 1.0
        lately = max(self.share, self._usual.plus(self._new, _BATCH / 4).share)
        self._usual, self._new = _Count(self._usual.sent, self._usual.sent * slack.share), _Count()
        self._drops = DROPS
        return min(2.0, max(rate, self._carried) * (1 - lately) / (1 - slack.share) / rate)

    def _learn_spread(self, count: _Count) -> None:
        """How many times its variance exceeds that of independent losses."""
        variance = min(count.surprise(self._usual) ** 2, 6 * self._burstiness)
        self._burstiness = min(25.0, max(1.0, self._burstiness + (variance - self._burstiness) / 16))
