"""The containers of docker-compose.yml: `transmit`, and `receive IMPAIRMENT [--late]`.

The file travels by multicast alone. A Unix socket in a shared volume only directs the show, in lines of JSON:
a receiver says who it is, is told when to start, and reports the SHA-256 of its copy. It then stays until the
transmitter has gone, because `--exit-code-from` stops every container as soon as one exits.
"""

import asyncio
import hashlib
import json
import os
import random
import signal
import socket
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import mwnc_net as mwnc
from mwnc_net._text import printable, show_size
from mwnc_net.cli.console import table
from mwnc_net.cli.display import Display
from mwnc_net.transfer.options import bits_per_second

CONTROL = "/run/demo/control.sock"
GROUP = "[ff15::77]:7477"
"""IPv6, for the reason given in docker-compose.yml."""
OWN_FILE = Path("/mnt/file")
SAMPLE_SIZE = 8 << 20
SECONDS = 4
"""How long the content alone takes at the default rate: long enough to watch, and to join late."""
LATE_SHARE = 0.25


def digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def patience() -> float:
    text = os.environ["MWNC_DEMO_TIMEOUT"]
    if not text.isdecimal() or int(text) == 0:
        raise mwnc.UsageError(f"MWNC_DEMO_TIMEOUT must be a whole number of seconds above 0, not {text!r}")
    return int(text)


class Line:
    """One end of a control connection."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer

    def say(self, **fields: Any) -> None:
        self._writer.write(json.dumps(fields).encode() + b"\n")

    async def hear(self) -> dict[str, Any]:
        """Empty once the other end has gone."""
        try:
            return dict(json.loads(await self._reader.readline() or "{}"))
        except ConnectionError:
            return {}


async def connect() -> Line:
    for _ in range(int(max(patience(), 120) * 10)):  # Compose starts the transmitter last
        with suppress(FileNotFoundError, ConnectionRefusedError):
            return Line(*await asyncio.open_unix_connection(CONTROL))
        await asyncio.sleep(0.1)
    raise mwnc.PeerTimeoutError("the transmitter's container did not start")


async def take_copy(impair: str) -> dict[str, Any]:
    display = Display()
    with tempfile.TemporaryDirectory() as folder:
        try:
            options = mwnc.ReceiveOptions(group=GROUP, impair=impair, timeout=patience())
            result = await mwnc.receive(folder, options, on_event=display.show)
        except mwnc.MwncError as error:
            print(f"Failed: {error}")
            return {"error": str(error)}
        display.conclude(result)
        return {"sha256": await asyncio.to_thread(digest, result.paths[0]), "loss": result.loss}


async def receive(impair: str, late: bool) -> int:
    print(f"Impairment: {impair}")
    line = await connect()
    line.say(host=socket.gethostname(), impair=impair, late=late)
    if await line.hear():
        copy, verdict = asyncio.create_task(take_copy(impair)), asyncio.create_task(line.hear())
        await asyncio.wait([copy, verdict], return_when=asyncio.FIRST_COMPLETED)
        if copy.done():
            line.say(**copy.result())
            matches = (await verdict).get("matches")
            await line.hear()
            return 0 if matches else mwnc.IncompleteError.exit_code
    raise mwnc.IncompleteError("the transmitter's container stopped first")


class Receiver:
    """What the transmitter knows of one."""

    def __init__(self, line: Line, hello: dict[str, Any]) -> None:
        self.line = line
        self.host, self.impair, self.late = hello["host"], hello["impair"], hello["late"]
        self.joined: float | None = None
        self.report = asyncio.create_task(line.hear())

    def start(self, share: float) -> None:
        if self.joined is None:
            self.joined = share
            self.line.say(start=True)

    def row(self, expected: str) -> tuple[str, ...]:
        report = self.report.result() if self.report.done() else {}
        joined = "never" if self.joined is None else f"at {self.joined:.0%}"
        head = self.host, printable(self.impair), joined
        if found := report.get("sha256"):
            return *head, f"{report['loss']:.1%}", found[:16], "verified" if found == expected else "DIFFERS"
        return *head, "-", "-", "MISSING"


async def gather_receivers() -> list[Receiver]:
    """Compose tells no container the scale, but starts this one last, and its DNS lists the others."""
    receivers: list[Receiver] = []

    async def greet(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        line = Line(reader, writer)
        if hello := await line.hear():
            receivers.append(Receiver(line, hello))

    await asyncio.start_unix_server(greet, CONTROL, backlog=1024)
    try:
        count = len(
            await asyncio.to_thread(socket.getaddrinfo, "receivers", 0, socket.AF_INET, socket.SOCK_DGRAM)
        )
    except socket.gaierror:
        raise mwnc.PeerTimeoutError("no receiver's container is running") from None
    for _ in range(int(max(patience(), 60) * 10)):
        if len(receivers) >= count:
            return list(receivers)
        await asyncio.sleep(0.1)
    raise mwnc.PeerTimeoutError(f"only {len(receivers)} of {count} receivers' containers reported for duty")


def choose_source(folder: str) -> Path:
    name = os.environ["MWNC_DEMO_FILE"]
    if not name:
        sample = Path(folder, "sample.bin")
        sample.write_bytes(random.randbytes(SAMPLE_SIZE))
        return sample
    if not OWN_FILE.is_file():
        raise mwnc.SourceError(f"MWNC_DEMO_FILE must name a regular file, and {name} is not one")
    if not os.access(OWN_FILE, os.R_OK):
        raise mwnc.SourceError(f"the container's user, {os.getuid()}, cannot read {name}: chmod a+r it")
    return OWN_FILE


async def send_to(receivers: list[Receiver], source: Path) -> None:
    size, display = source.stat().st_size, Display()
    rate = bits_per_second(os.environ["MWNC_DEMO_RATE"] or min(max(size * 8 / SECONDS, 2e6), 400e6))
    # A short transfer could be over before a late receiver had joined, so then nobody is late.
    room_to_be_late = size * 8 / (rate or 10e9) >= SECONDS / 2
    punctual = [each for each in receivers if not (each.late and room_to_be_late)] or receivers
    options = mwnc.SendOptions(
        group=GROUP, rate=rate or "auto", wait=len(punctual), max_wait=patience() / 2, timeout=patience()
    )

    def on_event(event: mwnc.Event) -> None:
        display.show(event)
        if isinstance(event, mwnc.Ready):
            print(f"Sending {show_size(size)} to {len(receivers)} receivers, by multicast to {event.group}")
            for receiver in punctual:
                receiver.start(0)
        elif isinstance(event, mwnc.Progress) and event.total and event.done >= LATE_SHARE * event.total:
            for receiver in receivers:
                receiver.start(event.done / event.total)

    display.conclude(await mwnc.send(source, options, on_event=on_event))


async def transmit() -> int:
    receivers = await gather_receivers()
    failure = None
    with tempfile.TemporaryDirectory() as folder:
        source = choose_source(folder)
        expected = await asyncio.to_thread(digest, source)
        try:
            await send_to(receivers, source)
        except (mwnc.IncompleteError, mwnc.PeerTimeoutError) as error:
            failure = error
        hashing = source.stat().st_size * len(receivers) / 50e6
    await asyncio.wait([each.report for each in receivers], timeout=patience() + hashing)

    receivers.sort(key=lambda each: (each.late, each.impair, each.host))
    rows = [receiver.row(expected) for receiver in receivers]
    head = ("Container", "Impairment", "Joined", "Lost", "SHA-256", "Copy")
    print(table([head, ("original", "", "", "", expected[:16], ""), *rows]))
    matches = [row[-1] == "verified" for row in rows]
    for receiver, match in zip(receivers, matches, strict=True):
        receiver.line.say(matches=match)
    print(f"{sum(matches)} of {len(matches)} copies match the original.")
    if failure:
        raise failure
    return 0 if all(matches) else mwnc.IncompleteError.exit_code


async def main(role: str, *arguments: str) -> None:
    try:
        code = await (transmit() if role == "transmit" else receive(arguments[0], "--late" in arguments))
    except mwnc.MwncError as error:
        print(f"mwnc: {error}", file=sys.stderr)
        code = error.exit_code
    # No teardown: the control connections must close with the process, when its status is settled.
    os._exit(code)


if __name__ == "__main__":
    for number in (signal.SIGINT, signal.SIGTERM):  # process 1 has no default handlers
        signal.signal(number, lambda caught, _: os._exit(128 + caught))
    asyncio.run(main(*sys.argv[1:]))
