"""A sender and its receivers as real processes, on loopback or on the hosts of a `Lan`."""

import itertools
import json
import random
from pathlib import Path

from tests.processes import COMMAND, Launcher

PAYLOAD = 1442
"""Bytes of content in a packet, over IPv4 at an MTU of 1500."""
WATCHED = ("--progress", "json")
"""For a process that is given to `progress` or `reach`."""
_READY = 'Listening|"event": "ready"'


class Room:
    """Receiver n writes into the folder `n`. In a `Lan` it runs on host n, and nothing names the network."""

    def __init__(self, launcher: Launcher, lan=None):
        self.lan = lan
        self.folder = launcher.folder
        self.group = launcher.group
        self.processes = []
        self._launcher = launcher
        self._reports = itertools.count()

    def file(self, size, name="content.bin"):
        path = self.folder / name
        path.write_bytes(random.Random(f"{name} {size}").randbytes(size))
        return path

    def start(self, host, *argv, **options):
        command = self.lan.command(host, argv) if self.lan else argv
        # Where writing bytecode is turned off, compiling would cost more than most of these transfers.
        cache = {"PYTHONDONTWRITEBYTECODE": ""}
        self.processes.append(self._launcher.start(command=command, env=cache, **options))
        return self.processes[-1]

    def _mwnc(self, host, verb, arguments, command=COMMAND, **options):
        report = self.folder / f"report-{next(self._reports)}.json"
        network = () if self.lan else self._launcher.network
        process = self.start(host, *command, verb, *network, "--report", report, *arguments, **options)
        process.report = lambda: json.loads(report.read_text())
        return process

    def send(self, *arguments, host=0, **options):
        return self._mwnc(host, "send", arguments, **options)

    def recv(self, number, *arguments, dest=None, host=None, listening=True, **options):
        host = number if host is None else host
        receiver = self._mwnc(host, "recv", (dest or number, *arguments), **options)
        receiver.folder = self.folder / str(number)
        if listening:
            receiver.expect(_READY)
        return receiver

    def receivers(self, numbers, *arguments):
        """They start side by side, and are all listening on return."""
        started = [self.recv(number, *arguments, listening=False) for number in numbers]
        for receiver in started:
            receiver.expect(_READY)
        return started

    def roll(self, sender):
        """The sender's report on each receiver, by host."""
        hosts = {self.lan.addr(host): host for host in self.lan.hosts}
        entries = sender.report()["receivers"]
        roll = {hosts[entry["address"]]: entry for entry in entries}
        assert len(roll) == len(entries), f"a host is on the roll twice: {entries}"
        return roll


def progress(process):
    """The next progress event."""
    return json.loads(process.expect(r'^\{.*"phase".*')[0])


def reach(process, share):
    """Waits until the process is that far through a file."""
    while not ((event := progress(process))["total"] and event["done"] >= share * event["total"]):
        pass


def feed(process, data):
    process.stdin.write(data)
    process.stdin.flush()


def assert_copies(source: Path, *receivers):
    for receiver in receivers:
        receiver.finish()
        assert [path.name for path in receiver.folder.iterdir()] == [source.name]
        same = (receiver.folder / source.name).read_bytes() == source.read_bytes()
        assert same, f"the copy in {receiver.folder} differs"


def assert_fails(process, code, *words):
    """The last line names the cause, and the report says the same."""
    line = process.finish(code).lines[-1]
    assert all(word in line for word in words), process.log
    report = process.report()
    assert (report["ok"], report["exit_code"], f"mwnc: {report['error']}") == (False, code, line)


def assert_nothing_final(*receivers):
    for receiver in receivers:
        assert [
            path for path in receiver.folder.iterdir() if not path.name.startswith(".mwnc-partial-")
        ] == []


def complaints(process):
    """Apart from those about a peer that is slow to start."""
    urgent = [line for line in process.lines if line.startswith(("hint:", "warning:", "straggler:", "gap:"))]
    return [line for line in urgent if "no sender heard" not in line]
