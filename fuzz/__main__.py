"""`python -m fuzz TARGET [libFuzzer's arguments]` runs one Python target under atheris."""

import importlib
import signal
import sys

import atheris

CPU_SECONDS = 5
"""For one input. libFuzzer's own limit is on wall time, which a busy machine would trip."""


def overdue(*_):
    raise TimeoutError(f"one input took more than {CPU_SECONDS} s of CPU time")


def main():
    with atheris.instrument_imports(include=["mwnc_net", "fuzz"]):
        target = importlib.import_module(f"fuzz.{sys.argv.pop(1)}")

    def run(data):
        signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
        target.run(data)
        signal.setitimer(signal.ITIMER_PROF, 0)

    signal.signal(signal.SIGPROF, overdue)
    atheris.Setup(sys.argv, run)
    atheris.Fuzz()


main()
