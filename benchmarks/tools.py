"""The command lines of mwnc and its peers. The peers are tuned: their default rates are far lower."""

import os
import select
import sys
import time
from pathlib import Path
from typing import NamedTuple

MWNC = os.environ.get("MWNC") or Path(sys.executable).with_name("mwnc")
NORM = [sys.executable, Path(__file__).with_name("norm.py")]
PEERS = "udpcast", "uftp", "norm"
NAMES = {"mwnc": "mwnc", "udpcast": "udpcast", "uftp": "UFTP", "norm": "NORM"}


class Commands(NamedTuple):
    sender: list
    receivers: list[list]
    sender_ends_it: bool = False
    """Its receivers are daemons, so the sender's exit marks the end."""


def mwnc(source, places, rate=None, both=()):
    common = ["--interface", "eth0", *both]
    sender = [
        MWNC,
        "send",
        source,
        *common,
        "--wait",
        len(places),
        *(["--rate", f"{rate:g}M"] if rate else []),
    ]
    return Commands(sender, [[MWNC, "recv", place, *common] for place in places])


def for_file(tool, source, folders, mbit, loss, options=()):
    """Each tool is paced just under the link. The peers count payload; mwnc counts IP headers too."""
    count, pace = len(folders), int((mbit or 0) * 0.96)
    if tool == "udpcast":
        common = ["--interface", "eth0", "--nokbd"]
        sender = ["udp-sender", *common, "--file", source, "--min-receivers", count, "--full-duplex"]
        sender += ["--rexmit-hello-interval", 50, *(["--max-bitrate", f"{pace}m"] if pace else [])]
        return Commands(
            sender, [["udp-receiver", *common, "--nosync", "--file", f / "payload"] for f in folders]
        )
    if tool == "uftp":
        common, ids = ["-I", "eth0", "-B", 4 << 20], [f"0x{number + 1:08X}" for number in range(count)]
        sender = ["uftp", *common, "-R", pace * 1000 or -1, "-b", 1400, "-r", "0.01:0.01:1", "-s", 50]
        receivers = [
            ["uftpd", "-d", "-q", *common, "-U", i, "-D", f] for i, f in zip(ids, folders, strict=True)
        ]
        return Commands([*sender, "-H", ",".join(ids), source], receivers, sender_ends_it=True)
    if tool == "norm":
        parity = 0 if not loss else 32 if loss <= 0.1 else 96
        receivers = [[*NORM, "recv-file", number + 1, folder] for number, folder in enumerate(folders)]
        return Commands([*NORM, "send-file", pace or 1500, count, parity, source], receivers)
    return mwnc(source, folders, mbit and mbit * 0.98, options)


def for_stream(tool, count, mbit):
    """`tool` is `mwnc` or `norm:BLOCK:PROACTIVE_PARITY`."""
    if tool == "mwnc":
        return mwnc("-", ["-"] * count, mbit)
    receivers = [[*NORM, "recv-stream", number + 1] for number in range(count)]
    return Commands([*NORM, "send-stream", mbit, count, *tool.split(":")[1:]], receivers)


def start_receivers(lan, commands, **options):
    """Not every tool says when it listens, so all get the same generous time."""
    children = [lan.spawn(host, argv, **options) for host, argv in enumerate(commands.receivers, 1)]
    time.sleep(1 + 0.2 * len(children))
    return children


def await_exit(child, deadline):
    """Without reaping it, and without the polling that `Popen.wait` would add to the time."""
    handle = os.pidfd_open(child.pid)
    try:
        return bool(select.select([handle], [], [], max(0, deadline - time.monotonic()))[0])
    finally:
        os.close(handle)


def status_field(child, name):
    """In kB, or 0 once the process has ended."""
    lines = Path(f"/proc/{child.pid}/status").read_text().splitlines()
    return next((int(line.split()[1]) for line in lines if line.startswith(name)), 0)


def reap(child):
    """End it, and return its CPU seconds."""
    os.kill(child.pid, 9)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    return usage.ru_utime + usage.ru_stime
