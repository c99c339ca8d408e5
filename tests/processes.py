"""Real `mwnc` processes on the loopback interface. None outlives its test.

def test_a_file_arrives(mwnc, tmp_path):  # after `from tests.processes import mwnc`
    receiver = mwnc.recv(tmp_path / "out")
    mwnc.send(source).finish()
    receiver.finish()
"""

import contextlib
import os
import random
import re
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

COMMAND = (sys.executable, "-m", "mwnc_net")
PATIENCE = 60


def free_port(kind=socket.SOCK_DGRAM):
    with socket.socket(socket.AF_INET, kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def private_group():
    """Not seeded: tests that run side by side must differ."""
    third, fourth = random.SystemRandom().sample(range(100, 250), 2)
    return f"239.255.{third}.{fourth}:{free_port()}"


def eventually(check, timeout=PATIENCE):
    """The first true value of `check()`, for conditions that nothing announces."""
    deadline = time.monotonic() + timeout
    while not (value := check()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


class Process(subprocess.Popen):
    """A child whose stderr is gathered in `lines` as it comes."""

    def __init__(self, argv, env=None, **options):
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("MWNC_")}
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        words = [word if isinstance(word, bytes) else str(word) for word in argv]
        super().__init__(words, env=inherited | (env or {}), **(streams | options))
        self.lines = []
        self.output = b""
        self._next = 0
        self._ended = False
        self._changed = threading.Condition()
        self._reader = threading.Thread(target=self._gather, daemon=True)
        self._reader.start()

    @property
    def log(self):
        return "\n".join(self.lines)

    def expect(self, pattern, timeout=PATIENCE):
        """The match in the next line of stderr that has one. Each call goes on from the last."""

        def search():
            while self._next < len(self.lines):
                self._next += 1
                if match := re.search(pattern, self.lines[self._next - 1]):
                    return match
            return self._ended

        with self._changed:
            found = self._changed.wait_for(search, timeout)
        assert isinstance(found, re.Match), f"no line matches {pattern!r} in:\n{self.log}"
        return found

    def finish(self, code=0, timeout=PATIENCE):
        """Waits for the exit, gathers stdout in `output`, and checks the code unless that is None."""
        watchdog = threading.Timer(timeout, self.kill)
        watchdog.start()
        try:
            if self.stdout and not self.stdout.closed:
                self.output += self.stdout.read()
            self.wait()
        finally:
            watchdog.cancel()
        self._reader.join(timeout)
        assert "Traceback" not in self.log, self.log
        assert code in (None, self.returncode), f"exit {self.returncode}, not {code}:\n{self.log}"
        return self

    def discard(self):
        self.kill()
        self.wait()
        self._reader.join(5)
        for stream in (self.stdin, self.stdout):
            if stream:
                with contextlib.suppress(BrokenPipeError):
                    stream.close()

    def _gather(self):
        with self.stderr or contextlib.nullcontext(()) as stream:
            for line in stream:
                with self._changed:
                    self.lines.append(line.decode(errors="replace").rstrip("\n"))
                    self._changed.notify_all()
        with self._changed:
            self._ended = True
            self._changed.notify_all()


class Launcher:
    """Starts processes in one folder, and on one group of their own."""

    def __init__(self, folder: Path):
        self.folder = folder
        self.group = private_group()
        self.network = ("--interface", "lo", "--group", self.group)
        self._children = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for child in self._children:
            child.discard()

    def start(self, *arguments, command=COMMAND, **options):
        """Any command. `options` are Popen's, with `env` added to this process's own."""
        self._children.append(Process([*command, *arguments], **({"cwd": self.folder} | options)))
        return self._children[-1]

    def run(self, *arguments, code=0, **options):
        return self.start(*arguments, **options).finish(code)

    def send(self, *arguments, **options):
        return self.start("send", *self.network, *arguments, **options)

    def recv(self, *arguments, listening=True, **options):
        """Returns once the receiver listens, unless told not to wait for that."""
        receiver = self.start("recv", *self.network, *arguments, **options)
        if listening:
            receiver.expect("Listening")
        return receiver


@pytest.fixture
def mwnc(tmp_path):
    with Launcher(tmp_path) as launcher:
        yield launcher


@pytest.fixture
def payload(tmp_path):
    """A file that takes seconds at `--rate 1M`, and no time at full speed."""
    path = tmp_path / "payload.bin"
    path.write_bytes(random.Random(1).randbytes(1 << 20))
    return path
