from typing import TypedDict, type_check_only

@type_check_only
class Totals(TypedDict):
    packets: int
    window_sum: int
    beacons: int
    floor_off_minimum: int
    rows: int
    symbol_ops: int
    coefficient_ops: int
    waiting: list[int]
    delays: list[int]
    windows: list[int]

class Model:
    """The queues of `groups` of (receivers, γ).

    `rows`, the operations and `delays` count `watchers` receivers, spread evenly over the groups.
    """

    def __init__(
        self, groups: list[tuple[int, float]], seed: int, feedback_every: int, shared: bool, watchers: int, /
    ) -> None: ...
    def run(self, arrivals: bytes, /) -> None:
        """One slot for each byte, which is 1 if a packet enters. OverflowError if a queue overflows."""
    def totals(self) -> Totals: ...

def draws(seed: int, stream: int, probability: float, start: int, count: int, /) -> bytes:
    """A Bernoulli draw for each slot from `start`. Stream i is the channel of the model's receiver i."""

def spaced(packets: int, slots: int, start: int, count: int, /) -> bytes:
    """For each slot from `start`, whether a constant injection of `packets / slots` completes a packet."""

def exact_tail(packets: int, slots: int, gamma: float, states: int, warm_up: int, count: int, /) -> bytes:
    """P(delay > k) for k below `count`, as doubles, under a constant injection of `packets / slots`.

    The chain has `states` queue lengths, and is run for `warm_up` times `slots` to settle.
    """
