"""Progress bars that change in place on a terminal."""

import io
from typing import IO, cast

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from .._text import printable
from ..transfer.events import Progress
from . import console
from .display import Display, describe

_STYLES = {console.ERROR: "red", console.WARNING: "yellow"}


class _Stderr(io.TextIOBase):
    """A terminal that hangs up must not take the transfer with it."""

    def write(self, text: str) -> int:
        console.write(text)
        return len(text)


class _Console(Console):
    def show_cursor(self, show: bool = True) -> bool:
        """Leaves the cursor alone: a process that is killed or suspended could not bring it back."""
        return False


class LiveDisplay(Display):
    def __init__(self) -> None:
        super().__init__()
        self._console = _Console(file=cast(IO[str], _Stderr()), force_terminal=True)
        self._live: Live | None = None

    def draw(self, rows: dict[str, Progress]) -> None:
        """One bar for each title."""
        width = self._console.width
        table = Table.grid(padding=(0, 1))
        for title, progress in rows.items():
            figures = describe(progress)
            name = Text(title)
            name.truncate(max(12, width // 4), overflow="ellipsis")
            room = min(30, width - name.cell_len - max(len(figures), 54) - 2)
            bar = ProgressBar(progress.total or None, progress.done, room) if room >= 4 else ""
            table.add_row(name, bar, Text(figures))
        if self._live is None:
            self._live = Live(
                console=self._console,
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._live.start()
        self._live.update(table, refresh=True)

    def clear(self) -> None:
        if self._live:
            self._live.stop()
            self._live = None

    def _print(self, line: str, priority: int) -> None:
        self._console.print(Text(printable(line), _STYLES.get(priority, "")), soft_wrap=True)

    def _advance(self, progress: Progress) -> None:
        self.draw({progress.label: progress})
