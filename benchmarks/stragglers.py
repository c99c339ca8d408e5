"""How fast four receivers finish when a fifth goes bad a second into the transfer.

The link has 50 Mbit/s, the rate is automatic, and `--min-rate` is half the link.
"""

import signal
import tempfile
import time
from pathlib import Path

from tests.lan import Lan

from . import tools
from .race import same

MIB, BAD = 32, 5
FAULTS = {
    "none": lambda lan, child: None,
    "killed": lambda lan, child: child.kill(),
    "frozen": lambda lan, child: child.send_signal(signal.SIGSTOP),
    "throttled to a tenth": lambda lan, child: lan.limit_port(BAD, 5),
    "95% loss": lambda lan, child: lan.lose({BAD: 0.95}),
}


def measure(fault, source):
    with tempfile.TemporaryDirectory(dir="/dev/shm") as scratch, Lan(BAD, 50) as lan:
        folders = [Path(scratch, str(host)) for host in lan.receivers]
        commands = tools.mwnc(source, folders)
        *good, bad = tools.start_receivers(lan, commands)
        start = time.monotonic()
        lan.spawn(0, [*commands.sender, "--min-rate", "25M"])
        time.sleep(1)
        FAULTS[fault](lan, bad)
        in_time = all(tools.await_exit(child, start + 60) for child in good)
        seconds = time.monotonic() - start
        whole = in_time and all(same(source, folder / source.name) for folder in folders[:-1])
    return {"whole": whole, "mbit": (MIB << 20) * 8e-6 / seconds}
