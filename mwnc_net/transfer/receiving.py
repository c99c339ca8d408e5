"""The public calls that receive."""

from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import closing

from .._errors import MwncError, UsageError
from ..content.base import StaleResumeError
from ..content.sinks import Bytes, Destination, Folder, Messages, Output, check_destination, prepare_for
from ..protocol import wire
from ..protocol.listener import Offer
from ..protocol.settings import DEFAULT_TIMEOUT
from .events import OnEvent
from .options import ReceiveOptions, StrPath
from .reception import Reception, SupersededError
from .results import ReceiveResult
from .station import Station

Write = Callable[[bytes], Awaitable[None]]
Deliver = Callable[[list[bytes]], Awaitable[None]]


async def receive(
    dest: StrPath = ".", options: ReceiveOptions | None = None, *, on_event: OnEvent | None = None
) -> ReceiveResult:
    """Receive one transfer into the folder `dest`, or into the file or device `options.output`.

    Returns once the copy is verified and has its final name, and raises `MwncError` otherwise.
    """
    options = options or ReceiveOptions()
    return await _receive_one(_destination(options, dest), options, on_event)


async def receive_stream(
    write: Write, options: ReceiveOptions | None = None, *, on_event: OnEvent | None = None
) -> ReceiveResult:
    """Receive a stream or one file, in order, through `write`. A slow `write` slows the sender."""
    options = options or ReceiveOptions()
    return await _receive_one(_destination(options, write=write), options, on_event)


async def receive_messages(
    deliver: Deliver, options: ReceiveOptions | None = None, *, on_event: OnEvent | None = None
) -> ReceiveResult:
    """Receive messages, each a list of parts, whole and in order through `deliver`."""
    options = options or ReceiveOptions()
    return await _receive_one(_destination(options, deliver=deliver), options, on_event)


async def receive_each(
    dest: StrPath = ".",
    options: ReceiveOptions | None = None,
    *,
    write: Write | None = None,
    deliver: Deliver | None = None,
    on_event: OnEvent | None = None,
) -> AsyncGenerator[ReceiveResult, None]:
    """Receive transfer after transfer, for ever: into `dest`, or through `write` or `deliver`.

    A failed transfer yields a result whose `ok` is false. `options.timeout` applies within a transfer only.
    """
    options = options or ReceiveOptions()
    destination = _destination(options, dest, write, deliver)
    with closing(_open_station(destination, options, on_event)) as station:
        while True:
            offer = await station.next_offer(None)
            try:
                result = await _take(station, offer, destination, lambda _: True)
            except MwncError as error:
                if not isinstance(error.result, ReceiveResult):
                    raise
                result = error.result
            yield result


def _destination(
    options: ReceiveOptions, dest: StrPath = ".", write: Write | None = None, deliver: Deliver | None = None
) -> Destination:
    if (options.output is not None) + (write is not None) + (deliver is not None) > 1:
        raise UsageError("give one place to receive to: --output does not go with a stream or messages")
    if write is not None:
        return Bytes(write)
    if deliver is not None:
        return Messages(deliver)
    if options.output is not None:
        return Output(options.output, options.overwrite)
    return Folder(dest, options.overwrite)


def _open_station(destination: Destination, options: ReceiveOptions, on_event: OnEvent | None) -> Station:
    station = Station(options, on_event)
    try:
        check_destination(destination)
        prepare_for(destination)
        station.say_ready()
    except BaseException:
        station.close()
        raise
    return station


async def _receive_one(
    destination: Destination, options: ReceiveOptions, on_event: OnEvent | None
) -> ReceiveResult:
    with closing(_open_station(destination, options, on_event)) as station:
        offer = await station.next_offer(options.timeout)
        while True:
            try:
                return await _take(station, offer, destination, _restart_of(offer, destination))
            except SupersededError as error:
                station.teller.notify("info", str(error))
                offer = await station.next_offer(options.timeout or DEFAULT_TIMEOUT)


def _restart_of(offer: Offer, destination: Destination) -> Callable[[Offer], bool]:
    """Recognises the same content from a restarted sender, where what has come so far can be resumed."""
    old = offer.announce
    resumable = isinstance(destination, Folder | Output) and not old.flags & wire.STREAM
    return lambda new: resumable and (new.announce.name, new.announce.length) == (old.name, old.length)


async def _take(
    station: Station, offer: Offer, destination: Destination, yields_to: Callable[[Offer], bool]
) -> ReceiveResult:
    try:
        return await Reception(station, offer, destination, yields_to).run()
    except StaleResumeError as error:
        station.teller.notify("warning", f"{error}: starting again")
        offer = await station.next_offer(station.options.timeout or DEFAULT_TIMEOUT)
        return await Reception(station, offer, destination, yields_to).run()
