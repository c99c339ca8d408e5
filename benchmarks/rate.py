"""`--rate auto` on real sockets, in network namespaces. Needs root.

    python -m benchmarks.rate [--seconds 20] [--json] [WORD ...]

Each figure is a ratio within one run, and every copy is compared with its source. WORDs pick the cases
whose names contain one of them.

    link     goodput with no --rate, over that of the best fixed rate
    change   bits that arrive after the link has changed, over the new link
    share    the smaller of two flows' shares of one link, while both run
    open     as `link`, with no limit but the processors
"""

import argparse
import filecmp
import json
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from tests.lan import Lan, unavailable

MWNC = (sys.executable, "-m", "mwnc_net")
FIXED_SHARES = {"own": (1.2,), "port": (0.985,), "shallow": (0.985, 0.9), "policer": (0.985, 0.9)}
"""The fixed rates tried, as shares of the link, which counts 14 bytes a packet that --rate does not.

On the sender's own interface a rate above the link's is best: the socket blocks, and nothing is dropped.
"""
PORT = 7400
Row = dict[str, Any]


class Transfer:
    """One sender, and a receiver on each of `hosts`, which listen before it starts."""

    def __init__(self, lan: Any, source: Path, hosts: Sequence[int], port: int = PORT) -> None:
        self._lan, self._source = lan, source
        self._network = ("--interface", "eth0", "--group", f"239.255.77.{port % 250}:{port}")
        self._report = source.with_name(f"report{port}")
        self._copies = [source.with_name(f"copy{port}-{host}") for host in hosts]
        self._processes = [
            lan.spawn(host, [*MWNC, "recv", "--output", copy, *self._network], stderr=subprocess.PIPE)
            for host, copy in zip(hosts, self._copies, strict=True)
        ]
        for receiver in self._processes:
            receiver.stderr.readline()

    def start(self, *options: str, host: int = 0) -> "Transfer":
        command = [*MWNC, "send", self._source, "--wait", len(self._copies), "--report", self._report]
        self._processes.append(
            self._lan.spawn(host, [*command, *self._network, *options], stderr=subprocess.PIPE)
        )
        return self

    def finish(self) -> Row:
        """The sender's report, once every copy has been checked."""
        for process in reversed(self._processes):
            log = process.communicate(timeout=300)[1].decode(errors="replace")
            if process.returncode:
                raise RuntimeError(f"mwnc exited {process.returncode}: {log}")
        for copy in self._copies:
            if not filecmp.cmp(self._source, copy, shallow=False):
                raise RuntimeError(f"{copy.name} differs from its source")
            copy.unlink()
        report: Row = json.loads(self._report.read_text())
        return report


class Tap:
    """Counts the bytes that reach host 1, for each of two mwnc ports and for TCP."""

    def __init__(self, lan: Any) -> None:
        self._lan = lan
        rules = f"udp dport {PORT} counter; udp dport {PORT + 1} counter; meta l4proto tcp counter;"
        lan.nft(
            f"table ip tap {{ chain tap {{ type filter hook prerouting priority 0; {rules} }}; }}", host=1
        )

    def read(self) -> tuple[float, list[int]]:
        listed = json.loads(self._lan.sh(1, "nft -j list table ip tap"))["nftables"]
        return time.monotonic(), [
            row["rule"]["expr"][-1]["counter"]["bytes"] for row in listed if "rule" in row
        ]

    def wait_for(self, flow: int) -> None:
        give_up = time.monotonic() + 30
        while self.read()[1][flow] < 100_000:
            if time.monotonic() > give_up:
                raise RuntimeError("a flow did not start")
            time.sleep(0.1)

    def mbits(self, seconds: float) -> list[float]:
        start, before = self.read()
        time.sleep(seconds)
        end, after = self.read()
        return [(late - early) * 8e-6 / (end - start) for early, late in zip(before, after, strict=True)]


@contextmanager
def _source(size: float) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        path, block = Path(folder, "source"), os.urandom(1 << 20)
        with path.open("wb") as file:
            for offset in range(0, int(size), len(block)):
                file.write(offset.to_bytes(8) + block[8 : int(size) - offset])
        yield path


@contextmanager
def _tcp(lan: Any, host: int, algorithm: str) -> Iterator[None]:
    """A bulk flow from `host` to host 1."""

    def pump(step: Callable[[], object]) -> None:
        with suppress(OSError):
            while step():
                pass

    with lan.inside(1):
        server = socket.create_server((lan.addr(1), PORT))
    with lan.inside(host):
        client = socket.socket()
    with server, client:
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, algorithm.encode())
        client.connect((lan.addr(1), PORT))
        with server.accept()[0] as sink:
            steps = partial(client.send, bytes(1 << 16)), partial(sink.recv, 1 << 20)
            threads = [threading.Thread(target=pump, args=(step,)) for step in steps]
            for thread in threads:
                thread.start()
            try:
                yield
            finally:
                for end, thread in zip((client, sink), threads, strict=True):
                    with suppress(OSError):
                        end.shutdown(socket.SHUT_RDWR)
                    thread.join()


def _limit(lan: Any, where: str, mbit: float) -> None:
    if where == "own":
        lan.limit(0, mbit)
    else:
        lan.limit_port(1, mbit, queue={"port": "256k", "shallow": "32k", "policer": "3k"}[where])


def _against_fixed(lan: Any, size: float, fixed_rates: Sequence[float]) -> Row:
    with _source(size) as source:
        auto, *fixed = (
            Transfer(lan, source, lan.receivers).start("--rate", rate).finish()
            for rate in ("auto", *(f"{mbit:g}M" for mbit in fixed_rates))
        )
    best = min(fixed, key=lambda report: report["seconds"])
    return {
        "ratio": best["seconds"] / auto["seconds"],
        "target": 0.8,
        "auto_mbit": size * 8e-6 / auto["seconds"],
        "fixed_mbit": size * 8e-6 / best["seconds"],
        "packets_over_fixed": auto["packets"] / best["packets"],
    }


def link(
    seconds: float, mbit: int, loss: float, where: str, receivers: int = 1, round_trip_ms: int = 0
) -> Row:
    with Lan(receivers, delay_ms=round_trip_ms / 2) as lan:
        _limit(lan, where, mbit)
        lan.lose(down=loss)
        size = seconds * mbit * 1e6 / 8 * 0.94 * (1 - loss)
        room = mbit if where == "own" else mbit / (1 - loss)  # the switch loses packets before its port
        return _against_fixed(lan, size, [room * share for share in FIXED_SHARES[where]])


def unlimited(seconds: float) -> Row:
    with Lan(1, offload=True) as lan:
        return _against_fixed(lan, min(1 << 30, seconds * 1e8), [2000, 20_000])


def change(seconds: float, where: str, before: int, after: int) -> Row:
    lead, settle, watch = 2.0, 2.0, seconds / 5
    size = ((lead + 1) * before + (settle + watch + 1) * after) * 1e6 / 8
    with Lan(1) as lan, _source(size) as source:
        _limit(lan, where, before)
        tap, transfer = Tap(lan), Transfer(lan, source, [1]).start()
        tap.wait_for(0)
        time.sleep(lead)
        _limit(lan, where, after)
        time.sleep(settle)
        start, sent = time.monotonic(), lan.counters()["tx_bytes"]
        arrived = tap.mbits(watch)[0]
        offered = (lan.counters()["tx_bytes"] - sent) * 8e-6 / (time.monotonic() - start)
        _limit(lan, where, 10 * before)
        transfer.finish()
    return {"ratio": arrived / after, "target": 0.8, "offered_over_link": offered / after}


def share(seconds: float, where: str, rival: str, rival_first: bool = False, mbit: int = 50) -> Row:
    """At a port the rival comes from another host; on the sender's own interface, from the same one."""
    lead, watch, host = 2.0, seconds * 0.4, 0 if where == "own" else 2
    with Lan(2) as lan, _source((lead + watch + 2) * mbit * 1e6 / 8) as source, ExitStack() as running:
        _limit(lan, where, mbit)
        tap, transfers = Tap(lan), [Transfer(lan, source, [1])]
        other = 1 if rival == "mwnc" else 2
        if rival == "mwnc":
            transfers.append(Transfer(lan, source, [1], PORT + 1))
        for flow in (other, 0) if rival_first else (0, other):
            if flow == 2:
                running.enter_context(_tcp(lan, host, rival))
            else:
                transfers[flow].start(host=host if flow else 0)
            tap.wait_for(flow)
            if flow == (other if rival_first else 0):
                time.sleep(lead)
        rates = tap.mbits(watch)
        running.close()
        _limit(lan, where, 10 * mbit)
        for transfer in transfers:
            transfer.finish()
    ours, theirs = rates[0] / mbit, rates[other] / mbit
    return {"ratio": min(ours, theirs), "target": 0.25, "mwnc_share": ours, "rival_share": theirs}


def _cases() -> Iterator[tuple[str, Callable[[float], Row]]]:
    for mbit, loss, where in (
        (2, 0, "own"),
        (2, 0.1, "port"),
        (50, 0, "port"),
        (200, 0, "port"),
        (200, 0.1, "own"),
    ):
        yield f"link {mbit}M, {loss:.0%} loss, {where}", partial(link, mbit=mbit, loss=loss, where=where)
    yield "link 50M, 10% loss, own, 4 receivers", partial(link, mbit=50, loss=0.1, where="own", receivers=4)
    yield "link 50M, 10% loss, policer", _brief(partial(link, mbit=50, loss=0.1, where="policer"))
    yield (
        "link 10M, 10% loss, port, 40 ms",
        _brief(partial(link, mbit=10, loss=0.1, where="port", round_trip_ms=40)),
    )
    yield "open", unlimited
    for where, after in (("own", 25), ("port", 5), ("shallow", 100)):
        yield f"change 50M to {after}M, {where}", partial(change, where=where, before=50, after=after)
    for where, rival, first in (
        ("own", "cubic", False),
        ("own", "bbr", True),
        ("port", "cubic", False),
        ("port", "cubic", True),
        ("port", "bbr", False),
        ("port", "mwnc", False),
    ):
        name = f"share with {rival}, {'earlier' if first else 'later'}, {where}"
        yield name, partial(share, where=where, rival=rival, rival_first=first)


def _brief(case: Callable[[float], Row]) -> Callable[[float], Row]:
    return lambda seconds: case(seconds / 4)


def measure(
    seconds: float = 20.0, words: Sequence[str] = (), on_row: Callable[[Row], object] = id
) -> list[Row]:
    """A row for each case: its `ratio`, the `target` for that, and the figures behind it."""
    rows = []
    for name, case in _cases():
        if not words or any(word in name for word in words):
            rows.append({"case": name, **case(seconds)})
            on_row(rows[-1])
    return rows


def _show(row: Row) -> None:
    rest = ", ".join(
        f"{key} {value:.4g}" for key, value in row.items() if key not in ("case", "ratio", "target")
    )
    verdict = "ok" if row["ratio"] >= row["target"] else f"under {row['target']}"
    print(f"{row['case']:<40}{row['ratio']:5.2f}  {verdict:<12}{rest}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("words", nargs="*", metavar="WORD")
    parser.add_argument("--seconds", type=float, default=20.0, help="of a transfer in a `link` case")
    parser.add_argument("--json", action="store_true", help="print a line of JSON for each case")
    arguments = parser.parse_args()
    if reason := unavailable():
        sys.exit(reason)
    show = (lambda row: print(json.dumps(row), flush=True)) if arguments.json else _show
    if not measure(arguments.seconds, arguments.words, show):
        sys.exit("no case has such a name")


if __name__ == "__main__":
    main()
