"""Runs the receiver of one session on a station's sockets, into a sink."""

import asyncio
import math
import os
import socket
from collections.abc import Callable, Sequence
from random import Random

from blake3 import blake3

from .._errors import IncompleteError, MwncError
from .._text import printable, show_size
from ..coding import BLOCK
from ..content.base import Sink, StaleResumeError, Summary
from ..content.sinks import Destination, Folder, Output, open_sink
from ..protocol import wire
from ..protocol.listener import Offer
from ..protocol.receiver import Receiver
from .diagnosis import Diagnosis
from .driver import HINT_AFTER, TICK, Alarm, attaching, describe
from .results import ReceiveResult
from .station import Station

_ABANDONED_AFTER = 2.0
_REJOIN_AFTER = 1.0
_MOST_SYMBOLS = 4096
_USUAL_NAP, _LONGEST_NAP = 0.012, 0.030
_NAP_PACKETS = 1536


class SupersededError(IncompleteError):
    """The sender fell silent, and its host announced another session."""


class Reception:
    def __init__(
        self, station: Station, offer: Offer, destination: Destination, yields_to: Callable[[Offer], bool]
    ) -> None:
        self._station, self._offer, self._destination = station, offer, destination
        self._yields_to = yields_to
        self._loop = asyncio.get_running_loop()
        self._supervisor, self._teller = station.supervisor, station.teller
        self._started = self._next_tick = self._next_rejoin = self._loop.time()
        self._stream = bool(offer.announce.flags & wire.STREAM)
        self._sender = printable(offer.origin[0])
        self._receiver = Receiver(
            offer.session,
            offer.announce,
            self._started,
            Random(),
            member=self._identity(),
            host=socket.gethostname(),
            live=station.options.live,
            sealed=station.sealed,
            timeout=station.options.timeout,
        )
        self._alarm = Alarm(self._supervisor.guard(self._on_alarm))
        self._diagnosis = Diagnosis(offer, self._receiver, station.sockets)
        self._sink: Sink | None = None
        self._summary: Summary | None = None
        self._writable = asyncio.Event()
        self._written = self._resumed = 0
        self._concluded = self._superseded = False

    def _identity(self) -> int:
        """The same after a restart, so that the sender's roll does not count this receiver twice."""
        if not isinstance(self._destination, Folder | Output):
            return int.from_bytes(os.urandom(8))
        address = self._station.sockets.local_address(self._offer.origin)
        place = socket.gethostname(), address, os.path.abspath(self._destination.path), self._offer.session
        return int.from_bytes(blake3(ascii(place).encode()).digest(8))

    async def run(self) -> ReceiveResult:
        station, receiver = self._station, self._receiver
        with attaching(self._result):
            try:
                station.admit(self, self._offer.session)
                await self._receive()
            except MwncError as error:
                if not (receiver.failure and receiver.failure.kind == "silence" and not self._stream):
                    station.listener.ignore(self._offer.session)  # otherwise it may come back, and be resumed
                await self._conclude(wire.FAILED, str(error), wait=not isinstance(error, SupersededError))
                raise
            except StaleResumeError:  # no verdict: this receiver starts again, under the same name
                raise
            except (asyncio.CancelledError, Exception) as error:  # the latter from the caller's own code
                await self._conclude(wire.FAILED, describe(error), wait=False)
                raise
            else:
                station.listener.ignore(self._offer.session)
                await self._conclude(wire.GAPS if self._summary and self._summary.gaps else wire.VERIFIED, "")
            finally:
                self._alarm.close()
                station.evict()
        return self._result(ok=True)

    async def _receive(self) -> None:
        try:
            self._supervisor.spawn(self._store())
            await self._supervisor.until(lambda: self._summary)
        finally:
            await self._supervisor.stop_tasks()
            if self._sink:
                await self._sink.close()

    async def _conclude(self, state: int, detail: str, wait: bool = True) -> None:
        receiver, now = self._receiver, self._loop.time()
        self._concluded = True
        receiver.conclude(state, detail, now)
        if wait:
            self._step(now)
            await self._supervisor.until(lambda: receiver.done(self._loop.time()))
        else:
            for datagram in receiver.last_words(now):
                self._station.send(self._offer, datagram)

    async def _store(self) -> None:
        station, receiver, announce = self._station, self._receiver, self._offer.announce
        self._diagnosis.check_mtu()
        length, live = None if self._stream else announce.length, station.options.live
        sink = self._sink = await open_sink(
            announce.descriptor, length, self._destination, station.verifier, self._teller.notify, live
        )
        self._written = self._resumed = sum(end - start for start, end in sink.held)
        receiver.accept(self._loop.time(), sink.ordered, sink.held)
        self._step(self._loop.time())
        resuming = f", resuming after {show_size(self._resumed)}" if self._resumed else ""
        self._teller.notify("info", f"receiving {sink.label} from {self._sender}{resuming}")
        self._next_tick = -math.inf
        while not receiver.complete:
            now = self._loop.time()
            piece = receiver.take(now, _MOST_SYMBOLS)
            if receiver.skipped:
                receiver.skipped = False
                sink.skip()
            if piece:
                more = receiver.assembly.left_over
                self._diagnosis.sink_busy_since = now
                await sink.write(*piece)
                self._diagnosis.sink_busy_since = math.inf
                self._written += len(piece[1])
                if not (more or self._worth_writing()):
                    receiver.standing.finished(self._loop.time())
                    await self._wait_for_content()
            elif receiver.failure:
                raise self._diagnosis.explain(receiver.failure)
            elif not receiver.complete:
                await self._wait_for_content()
        self._progress(self._loop.time())
        self._summary = await sink.finish()

    def _worth_writing(self) -> bool:
        """Stored content gathers, since each write costs a trip to another thread."""
        receiver, assembly = self._receiver, self._receiver.assembly
        # Near the end nothing gathers, so that little is left to write after the last packet.
        at_once = self._stream or receiver.head + BLOCK >= (assembly.total or 0)
        enough = assembly.ready > 0 if at_once else assembly.gathered
        return enough or receiver.complete or bool(receiver.failure)

    async def _wait_for_content(self) -> None:
        self._writable.clear()
        await self._writable.wait()

    def on_datagrams(self, datagrams: Sequence[bytes], arrived: float) -> None:
        receiver, sockets, now = self._receiver, self._station.sockets, self._loop.time()
        receiver.path.overflows = sockets.overflows
        receiver.handle(datagrams, now, arrived)
        self._step(now)
        # Waking up costs more than a packet does. Only a stream that trickles needs each at once.
        status = receiver.status
        if status and status.phase == wire.SENDING and len(datagrams) >= (16 if self._stream else 2):
            sample = receiver.path.sample
            rate = sample.sent_rate if sample else max(1, status.rate_kbits) * 1e3
            slot_time = self._offer.announce.payload * 8 / rate
            to_come = (receiver.assembly.total or wire.NO_LIMIT) - receiver.head
            room = min(_NAP_PACKETS, sockets.buffer_packets // 4, to_come)
            # A round that is noticed a back-off late can still be answered before it closes.
            longest = min(_LONGEST_NAP, max(_USUAL_NAP, 0.9 * status.backoff_us / 1e6))
            if (nap := min(0.001 if self._stream else longest, room * slot_time)) >= 0.0005:
                sockets.nap(nap)

    def looks_abandoned(self, now: float) -> bool:
        return now - self._receiver.last_heard > _ABANDONED_AFTER

    def on_offer(self, offer: Offer) -> None:
        if offer.session == self._offer.session or offer.origin[0] != self._offer.origin[0]:
            return
        if self._concluded:
            self._receiver.give_up_answering()
        elif not (self._superseded or self._receiver.assembly.self_sufficient) and self._yields_to(offer):
            self._superseded = True  # a second failure would outlive this session, and end the next
            self._supervisor.fail(SupersededError(f"the sender at {self._sender} stopped, and began anew"))

    def _on_alarm(self) -> None:
        self._station.sockets.drain()  # a relay that is waiting there may make a beacon needless
        self._step(self._loop.time())

    def _step(self, now: float) -> None:
        receiver = self._receiver
        if now >= receiver.deadline or now >= self._next_tick:
            for datagram in receiver.poll(now):
                self._station.send(self._offer, datagram)
        if now >= self._next_tick:
            self._tick(now)
        if self._concluded:
            self._supervisor.wake()
        elif not self._writable.is_set() and self._worth_writing():
            self._writable.set()
        self._alarm.set(min(self._next_tick, receiver.deadline))

    def _tick(self, now: float) -> None:
        self._next_tick = now + TICK
        self._writable.set()
        if self._concluded:
            return
        if now - self._receiver.last_heard > _REJOIN_AFTER and now >= self._next_rejoin:
            self._next_rejoin = now + _REJOIN_AFTER
            self._station.sockets.rejoin()  # a snooping switch may have forgotten this host
        self._progress(now)
        if now - self._started > HINT_AFTER and (hint := self._diagnosis.hint(now)):
            self._teller.once("hint", hint)

    def _progress(self, now: float) -> None:
        receiver, total = self._receiver, None if self._stream else self._offer.announce.length
        done = self._written
        if total is not None:  # what waits behind a hole has arrived all the same
            done = min(total, done + receiver.assembly.waiting(receiver.head) * self._offer.announce.payload)
        started = receiver.intake.packets or (receiver.status and receiver.status.phase != wire.WAITING)
        self._teller.progress(
            now,
            "finishing" if receiver.complete else "transferring" if started else "waiting",
            self._sink.label if self._sink else "",
            done,
            total,
            self._diagnosis.recent_loss(),
        )

    def _result(self, ok: bool = False) -> ReceiveResult:
        receiver, station = self._receiver, self._station
        summary = self._summary or Summary(self._written, None)
        sent = receiver.path.slot - self._offer.announce.slot
        return ReceiveResult(
            ok=ok,
            label=self._sink.label if self._sink else "",
            size=summary.size,
            hash=summary.hash,
            seconds=self._loop.time() - self._started,
            packets=receiver.intake.packets,
            beacons=receiver.beacons,
            loss=max(0.0, 1 - receiver.intake.packets / sent) if sent > 0 else 0.0,
            dropped=receiver.intake.dropped + station.dropped,
            sender=self._sender,
            paths=summary.paths,
            resumed=self._resumed,
            gaps=summary.gaps,
            skipped=summary.skipped,
            overflows=self._diagnosis.overflows,
        )
