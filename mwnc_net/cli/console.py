"""Lines for the operator. They go to stderr, and a stderr that is closed or broken only loses them."""

import os
import sys
from collections.abc import Sequence

from .._text import printable

ERROR, WARNING, INFO = 3, 4, 6
"""Priorities, as syslog numbers them."""


def say(line: str, priority: int = INFO) -> None:
    write(f"<{priority}>" * _is_journal() + printable(line) + "\n")


def write(text: str) -> None:
    data = text.encode(sys.getfilesystemencoding(), "backslashreplace")
    try:
        while data:
            data = data[os.write(2, data) :]
    except OSError:
        pass


def is_terminal() -> bool:
    """Whether stderr can show a line that changes in place."""
    return os.isatty(2) and os.environ.get("TERM") != "dumb"


def count(number: int, noun: str) -> str:
    return f"{number} {noun}" + "s" * (number != 1)


def show_time(seconds: float) -> str:
    if seconds < 59.95:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest:02} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60:02} min"


def table(rows: Sequence[Sequence[str]]) -> str:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _is_journal() -> bool:
    # Children inherit the variable even when their stderr leads elsewhere, hence the comparison.
    if stream := os.environ.get("JOURNAL_STREAM"):
        status = os.fstat(2)
        return stream == f"{status.st_dev}:{status.st_ino}"
    return False
