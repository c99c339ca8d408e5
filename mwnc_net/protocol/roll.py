"""The roll call: one hello and one verdict from each receiver, each repeated until acknowledged."""

import math
from random import Random

from . import wire

MAX_MEMBERS = 1 << 20
_SECONDS_AN_ANSWER = 0.0002
_REMEMBERED_TOKENS = 8

Origin = tuple[str, int]


def spread_for(group: int) -> float:
    """The time over which a group of that size spreads its answers."""
    return min(group, MAX_MEMBERS) * _SECONDS_AN_ANSWER


def _is_later(answer: wire.Answer, last: wire.Answer) -> bool:
    """A retry counts too: a receiver that loses its acknowledgements is still alive."""
    retry = answer.serial == last.serial and answer.state == last.state == wire.WORKING
    return answer.serial > last.serial or (retry and wire.signed(answer.echo - last.echo) > 0)


class Member:
    __slots__ = ("address", "answer", "heard", "straggler", "tokens")

    def __init__(self, answer: wire.Answer, address: str, now: float) -> None:
        self.answer, self.address, self.heard = answer, address, now
        self.straggler = False
        self.tokens: tuple[int, ...] = ()
        """Of earlier runs of this receiver, whose answers no longer count."""


class Roll:
    """The transmitter's side."""

    def __init__(self) -> None:
        self.members: dict[int, Member] = {}
        self.working = 0
        self.first_joined, self.last_joined = math.inf, -math.inf
        self.last_working = -math.inf
        """When a member without a verdict was last heard."""

    def hear(self, answer: wire.Answer, address: str, now: float) -> list[tuple[str, Member]] | None:
        """What changed, as `joined`, `straggler` or `verdict`. None if the answer cannot be taken."""
        member, changes = self.members.get(answer.member), []
        if answer.state > wire.FAILED or (member is None and len(self.members) >= MAX_MEMBERS):
            return None
        if member is None:
            member = self.members[answer.member] = Member(answer._replace(state=wire.WORKING), address, now)
            self.working += 1
            self.first_joined, self.last_joined = min(self.first_joined, now), now
            changes.append("joined")
        elif answer.token in member.tokens or member.answer.state == wire.VERIFIED:
            return []
        elif answer.token != member.answer.token:
            member.tokens = (*member.tokens, member.answer.token)[-_REMEMBERED_TOKENS:]
            changes.append("joined")
        elif not _is_later(answer, member.answer):
            return []
        self.working += (answer.state == wire.WORKING) - (member.answer.state == wire.WORKING)
        member.answer, member.address, member.heard = answer, address, now
        if answer.straggler and not member.straggler:
            member.straggler = True
            changes.append("straggler")
        if answer.state == wire.WORKING:
            self.last_working = now
        else:
            changes.append("verdict")
        return [(change, member) for change in changes]

    def held_by_all(self) -> tuple[int, int]:
        """Symbols that every working member kept from an earlier attempt."""
        answers = [member.answer for member in self.members.values() if member.answer.state == wire.WORKING]
        return max((a.held_start for a in answers), default=0), min((a.held_end for a in answers), default=0)


class Answering:
    """A receiver's side."""

    def __init__(self, member: int, host: str, chance: Random) -> None:
        token = chance.getrandbits(64)
        self.answer = wire.Answer(member, token, 0, wire.WORKING, 0, 0, 0, 0, wire.clip_text(host), b"")
        self._chance = chance
        self.due = math.inf
        self.spread = 0.0
        self.round_trip = 0.0
        self._retries = 0
        self._ignored = 0  # tries after which the transmitter was heard, but did not acknowledge
        self._tried = math.inf

    @property
    def unheard(self) -> bool:
        """So many tries have gone unanswered that moderate loss does not explain it."""
        return self.due < math.inf and self._ignored >= 6

    def say(self, answer: wire.Answer, now: float) -> None:
        self.answer = answer._replace(serial=self.answer.serial + 1)
        self.due = now + self._chance.random() * self.spread
        self._retries = self._ignored = 0
        self._tried = math.inf

    def poll(self, now: float, echo: int, last_heard: float) -> wire.Answer | None:
        if now < self.due:
            return None
        self._ignored += last_heard > self._tried
        self._tried = now
        wait = max(0.025, 2 * self.round_trip, self.spread / 2) * 1.5 ** min(self._retries, 10)
        self.due = now + min(wait, max(1.0, self.spread)) * (1 + self._chance.random() / 2)
        self._retries += 1
        return self.answer._replace(echo=echo)

    def hear(self, ack: wire.Ack) -> None:
        if (ack.token, ack.serial) == (self.answer.token, self.answer.serial):
            self.due = math.inf
