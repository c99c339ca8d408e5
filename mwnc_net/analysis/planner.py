"""From a link and a delay target to the highest stream rate, found by running the queue model."""

import math
import re
from bisect import bisect_left
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from .._errors import UsageError
from .model import run_model
from .system import MAX_RECEIVERS, Progress, System, check_count, unwatched
from .tails import log_delay_shape, tail
from .theory import delay_decay_rate, window_decay_rate

PACKET_BYTES = 1500
CONTENT_BYTES = 1442
REPAIR_SPAN = 1024
"""With a fixed λ, repair packets cover this many of the newest packets."""

_STEPS = 1000
_LOWEST_STEP = 10
"""λ is searched in thousandths, from the lowest that `send --lambda` takes."""
_RUNS = 16
"""About as many short runs as a plan costs."""
_NEAREST_TO_ALL = 0.999999
_EVENTS = 200
"""Busy periods that must reach a delay before its share is read from a run rather than extended by Φ."""
_MARGIN = 0.8
"""A run may use this much of the allowed late packets. The rest covers its sampling error."""

_NUMBER = r"(\d+\.?\d*|\.\d+)"
_TIME = re.compile(rf"{_NUMBER}\s*(us|µs|ms|s)")
_TARGET = re.compile(rf"{_NUMBER}\s*%\s*(?:of\s+packets\s+)?(?:within|in|<|@)?\s*(.+)")
_SECONDS = {"us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0}


class Target(NamedTuple):
    share: float
    seconds: float


def parse_time(text: str) -> float:
    if not (match := _TIME.fullmatch(text.strip().lower())) or math.isinf(float(match[1])):
        raise UsageError(f"cannot read {text!r} as a time: give a number and us, ms or s, such as 50ms")
    return float(match[1]) * _SECONDS[match[2]]


def parse_target(text: str) -> Target:
    if not (match := _TARGET.fullmatch(text.strip().lower())):
        raise UsageError(f"cannot read {text!r} as a target: write it as '99.9% within 50ms'")
    if not 0 < (percent := float(match[1])) <= 100:
        raise UsageError(f"a target's share of packets lies above 0% and up to 100%, not at {percent:g}%")
    return Target(round(percent / 100, 14), parse_time(match[2]))


def parse_loss(text: str) -> float:
    """A probability from `0.1` or `10%`."""
    number = text.strip().removesuffix("%")
    try:
        return float(number) / (100 if "%" in text else 1)
    except ValueError:
        raise UsageError(f"cannot read {text!r} as a loss: give 0.1 or 10%") from None


@dataclass(frozen=True)
class Link:
    loss: float
    rate: float
    receivers: int
    round_trip: float

    def __post_init__(self) -> None:
        if not 0 <= self.loss <= 1:
            raise UsageError(f"--loss is a probability: it lies from 0 to 1 (100%), not at {self.loss:g}")
        if self.loss > 0.98:
            raise UsageError(
                f"a loss of {self.loss:.1%} leaves no room for the lowest λ that send takes, 0.01"
            )
        if self.round_trip > 10:
            raise UsageError(f"--rtt must be at most 10 s, not {self.round_trip:g} s")
        check_count("--receivers", self.receivers, 1, MAX_RECEIVERS)

    @property
    def gamma(self) -> float:
        return round(1 - self.loss, 12)

    @property
    def slot(self) -> float:
        """Seconds."""
        return 8 * PACKET_BYTES / self.rate

    def seconds(self, delay: float) -> float:
        """A delay in slots, with the packet's own slot and its flight."""
        return (delay + 1) * self.slot + self.round_trip / 2


@dataclass(frozen=True, kw_only=True)
class Plan:
    possible: bool
    target: Target
    """As asked if that is possible, and else the nearest that is."""
    injection_rate: float
    stream_rate: float
    share_on_time: float
    extrapolated: bool
    mean_delay_seconds: float
    mean_window: float
    feedback_every: int


class _Delays:
    """The delay tail of the model, extended by Theorem 1 past the depth that a run can measure."""

    def __init__(self, gamma: float, injection_rate: float, slots: int, seed: int) -> None:
        outcome = run_model(System(8, (gamma,), injection_rate, slots, seed=seed))
        self.mean = outcome.mean_delay
        self._loss = 1 - gamma
        self._shares = tail(outcome.delays)
        self._decay_rate = delay_decay_rate(gamma, injection_rate)
        # A busy period longer than k gives delay k to one packet at most, and does so with probability λ.
        counts = outcome.delays[1:]
        self.measured = max((k for k, n in enumerate(counts) if n >= _EVENTS * injection_rate), default=-1)

    def late(self, delay: int) -> float:
        if delay <= self.measured:
            return self._shares[delay]
        if math.isinf(self._decay_rate):
            return 0.0
        anchor = max(0, self.measured)
        known = max(self._loss ** (anchor + 1), self._shares[anchor] if self._shares else 0)
        fall = log_delay_shape(delay, self._decay_rate) - log_delay_shape(anchor, self._decay_rate)
        # Far below capacity the polynomial factor sets in late, and a plain run of losses is likelier.
        return max(known * math.exp(fall), self._loss ** (delay + 1))


def _mean_window(link: Link, injection_rate: float, feedback_every: int) -> float:
    """The model's window for up to 256 receivers, Theorem 3 beyond, and the age of the feedback."""
    sampled = min(link.receivers, 256)
    outcome = run_model(System(sampled, (link.gamma,), injection_rate, 200_000), watch=1)
    growth = math.log(link.receivers / sampled) / window_decay_rate(link.gamma, injection_rate)
    return (
        outcome.mean_window + growth + injection_rate * (1.5 * feedback_every + link.round_trip / link.slot)
    )


def make_plan(link: Link, asked: Target, progress: Progress = unwatched, *, slots: int = 400_000) -> Plan:
    """Search with runs of `slots`, then check the answer on a longer run with other erasures."""

    @cache
    def delays(step: int) -> _Delays:
        progress(delays.cache_info().currsize / _RUNS)
        return _Delays(link.gamma, step / _STEPS, slots, seed=0)

    share = _NEAREST_TO_ALL if asked.share == 1 and link.loss else asked.share
    allowed = _MARGIN * (1 - share)
    least = bisect_left(range(1 << 20), True, key=lambda delay: delays(_LOWEST_STEP).late(delay) <= allowed)
    budget = math.floor(min(1 << 20, (asked.seconds - link.round_trip / 2) / link.slot + 1e-9)) - 1
    # Rounded up to a microsecond, so that the nearest target is possible when it is typed back in.
    target = Target(share, asked.seconds if budget >= least else math.ceil(link.seconds(least) * 1e6) / 1e6)

    def deadline(step: int) -> int:
        # A packet that has left the repair span waits for feedback, which the model leaves out.
        return min(max(budget, least), REPAIR_SPAN * _STEPS // step)

    def misses(step: int) -> bool:
        return delays(step).late(deadline(step)) > allowed

    ceiling = math.ceil(round(link.gamma * _STEPS, 6))
    step = bisect_left(range(ceiling), True, lo=_LOWEST_STEP + 1, key=misses) - 1
    while True:
        check = _Delays(link.gamma, step / _STEPS, 4 * slots, seed=1)
        if check.late(deadline(step)) <= 1 - share or step == _LOWEST_STEP:
            break
        step = max(_LOWEST_STEP, step - 1 - (ceiling - step) // 20)

    injection_rate = step / _STEPS
    feedback_every = min(1_000_000, max(16, math.ceil(10 * link.round_trip / link.slot)))
    return Plan(
        possible=target == asked,
        target=target,
        injection_rate=injection_rate,
        stream_rate=injection_rate * link.rate * CONTENT_BYTES / PACKET_BYTES,
        share_on_time=1 - check.late(deadline(step)),
        extrapolated=bool(link.loss) and deadline(step) > check.measured,
        mean_delay_seconds=link.seconds(check.mean),
        mean_window=_mean_window(link, injection_rate, feedback_every),
        feedback_every=feedback_every,
    )
