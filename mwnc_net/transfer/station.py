"""A receiver's sockets, which outlive its sessions: it listens for one, and routes datagrams to it."""

from __future__ import annotations

import asyncio
import math
import os
import time
from collections.abc import Callable, Sequence
from random import SystemRandom
from typing import TYPE_CHECKING, Protocol

from .._errors import MwncError, PeerTimeoutError, SecurityError
from .._text import printable
from ..net.sockets import Address, ReceiverSockets
from ..protocol import wire
from ..protocol.listener import Listener, Offer
from .driver import HINT_AFTER, TICK, Alarm, Supervisor, Teller
from .events import OnEvent, Ready
from .options import ReceiveOptions

if TYPE_CHECKING:
    from ..content.base import Verifier
    from ..security.sealing import ReceiverSeal

_REJOIN_WHILE_LISTENING = 2.0
_EARLY_DATAGRAMS = 4096


class Tenant(Protocol):
    """The session in progress."""

    def on_datagrams(self, datagrams: Sequence[bytes], arrived: float) -> None: ...

    def looks_abandoned(self, now: float) -> bool: ...

    def on_offer(self, offer: Offer) -> None:
        """Another session, announced while this one looks abandoned."""


class Station:
    def __init__(self, options: ReceiveOptions, on_event: OnEvent | None) -> None:
        self.options = options
        self.teller = Teller(on_event)
        self.supervisor = Supervisor()
        self.tenant: Tenant | None = None
        self.verifier: Verifier | None = None
        self._seal: ReceiverSeal | None = None
        self._load_keys()
        self._loop = asyncio.get_running_loop()
        name = None if options.name is None else os.fsencode(options.name)
        self.listener = Listener(SystemRandom(), self._passed_over, name, self.sealed)
        self._alarm = Alarm(self.supervisor.guard(self._step))
        self._listening_since = self._next_rejoin = math.inf
        self._offer: Offer | None = None
        self._early: list[bytes] = []
        self._key_trouble: str | None = None
        self._ever_joined = False
        self._strays = self._dropped_before = 0
        self.sockets = ReceiverSockets(
            group=options.group,
            interface=options.interface,
            source=options.source,
            impair=options.impair,
            on_datagrams=self.supervisor.guard(self._on_datagrams),
        )

    def _load_keys(self) -> None:
        if self.options.key_file is None and self.options.trust is None:
            return
        from ..security import keys

        if self.options.key_file is not None:
            from ..security.sealing import ReceiverSeal

            self._seal = ReceiverSeal(keys.load_group_key(self.options.key_file))
        if self.options.trust is not None:
            self.verifier = keys.load_verifier(self.options.trust)

    @property
    def sealed(self) -> bool:
        """Every datagram that is passed on has been authenticated."""
        return self._seal is not None

    def say_ready(self) -> None:
        self.teller.tell(Ready(group=self.sockets.group, interfaces=self.sockets.interfaces))

    async def next_offer(self, timeout: float | None) -> Offer:
        start = self._listening_since = self._loop.time()
        self._next_rejoin = start + _REJOIN_WHILE_LISTENING
        self._offer = self._key_trouble = None
        self._dropped_before = self._dropped_ever
        self.teller.progress(start, "waiting")
        self._step()
        expiry = self._loop.call_later(timeout, self.supervisor.wake) if timeout else None
        try:
            await self.supervisor.until(
                lambda: self._offer or (expiry and self._loop.time() >= expiry.when() - 1e-3)
            )
        finally:
            self._listening_since = math.inf
            if expiry:
                expiry.cancel()
        if self._offer is None:
            raise self._nobody_came(timeout or 0)
        return self._offer

    def _nobody_came(self, timeout: float) -> MwncError:
        if self._key_trouble:
            return SecurityError(f"gave up after {timeout:g} s: {self._key_trouble}")
        return PeerTimeoutError(f"gave up after {timeout:g} s: {self._likely_cause()}")

    def _likely_cause(self) -> str:
        if offer := self.listener.unanswered:
            return (
                f"the sender at {printable(offer.origin[0])} does not answer: a firewall blocks its UDP port "
                f"{offer.announce.feedback_port}, or this is a recording of an old session"
            )
        where = ", ".join(self.sockets.interfaces) or "unicast only"
        named = "" if self.options.name is None else f" named {printable(self.options.name)!r}"
        return (
            f"no sender{named} heard on {self.sockets.group} ({where}). "
            "If one is running, compare --group and --interface, and look for a firewall: try `mwnc doctor`"
        )

    def admit(self, tenant: Tenant, session: int) -> None:
        self.tenant, self._ever_joined = tenant, True
        if self._seal:
            self._seal.pin(session)
        early, self._early = self._early, []
        tenant.on_datagrams(early, self._loop.time())

    def evict(self) -> None:
        self.tenant = None
        if self._seal:
            self._seal.pin(None)

    @property
    def _dropped_ever(self) -> int:
        return self._strays + (self._seal.dropped if self._seal else 0)

    @property
    def dropped(self) -> int:
        """Since listening for the present session began."""
        return self._dropped_ever - self._dropped_before

    def send(self, offer: Offer, datagram: bytes) -> None:
        sealed = self._seal.seal_feedback(offer.session, datagram) if self._seal else datagram
        self.sockets.send_feedback(sealed, offer.feedback_address)

    def _on_datagrams(self, datagrams: Sequence[bytes], origin: Address, arrived: float) -> None:
        now = self._loop.time()
        if self._seal:
            datagrams = self._unseal(self._seal, datagrams, origin)
        if self.tenant:
            if self.tenant.looks_abandoned(now):
                self._listen(datagrams, origin, now, self.tenant.on_offer)
            self.tenant.on_datagrams(datagrams, arrived)
        elif self._listening_since < math.inf:
            if self._offer is None:
                self._listen(datagrams, origin, now, self._take_offer)
            if self._offer and len(self._early) < _EARLY_DATAGRAMS:
                # What came with the announcement, or before the session's coroutine got its turn.
                session = self._offer.session
                self._early += [each for each in datagrams if wire.session_of(each) == session]

    def _unseal(self, seal: ReceiverSeal, datagrams: Sequence[bytes], origin: Address) -> Sequence[bytes]:
        plaintext, wrong_key = seal.plaintext, seal.wrong_key
        opened = seal.open(datagrams)
        if seal.wrong_key > wrong_key:
            self._note_key_trouble(origin, "uses another key than --key-file")
        elif seal.plaintext > plaintext:
            self._note_key_trouble(origin, "uses no key, and with --key-file nothing unencrypted is taken")
        return opened

    def _note_key_trouble(self, origin: Address, trouble: str) -> None:
        if self._listening_since < math.inf:
            self._key_trouble = f"the sender at {printable(origin[0])} {trouble}"
            self.teller.once("warning", self._key_trouble)

    def _listen(
        self, datagrams: Sequence[bytes], origin: Address, now: float, take: Callable[[Offer], None]
    ) -> None:
        self.listener.epoch = time.time() - now
        for datagram in datagrams:
            if wire.is_sealed(datagram):
                self._note_key_trouble(origin, "encrypts: give its key with --key-file")
                self._strays += 1
                break
            if offer := self.listener.handle(datagram, origin, now):
                take(offer)
                break
            self._strays += wire.session_of(datagram) is None
        self._alarm.set(self.listener.deadline)

    def _take_offer(self, offer: Offer) -> None:
        self._offer, self._early = offer, []
        self.supervisor.wake()

    def _passed_over(self, offer: Offer, reason: str) -> None:
        name = f" {printable(offer.announce.name)!r}" if offer.announce.name else ""
        self.teller.once(
            "warning", f"passed over the session{name} from {printable(offer.origin[0])}: {reason}"
        )

    def _step(self) -> None:
        now = self._loop.time()
        for offer, challenge in self.listener.poll(now):
            self.send(offer, challenge)
        self._alarm.set(self.listener.deadline)
        if self._listening_since == math.inf:
            return
        if now >= self._next_rejoin:
            self._next_rejoin = now + _REJOIN_WHILE_LISTENING
            self.sockets.rejoin()
        in_doubt = self.listener.unanswered or not self._ever_joined
        if now - self._listening_since >= HINT_AFTER and in_doubt and not self._key_trouble:
            self.teller.once("hint", self._likely_cause())
        self._alarm.set(now + 4 * TICK)

    def close(self) -> None:
        self._alarm.close()
        self.sockets.close()
