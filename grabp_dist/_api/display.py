"""The live display on standard error."""

import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from datetime import timedelta
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import RenderableType

    from grabp_dist._core.result import Progress, StageProgress

_SECONDS_BETWEEN_LINES = 5.0


def plain(text: object) -> str:
    """`text` with whatever could steer a terminal written as an escape."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


class Activity:
    """A spinner, a clock and a label. Rich draws them from its own thread, so they never stop."""

    def __init__(self, label: str) -> None:
        from rich.spinner import Spinner

        self._spinner, self._started = Spinner("dots", style="green"), time.monotonic()
        self._state: tuple[str, int | None, int | None] = (label, None, None)

    def update(self, label: str, done: int | None = None, total: int | None = None) -> None:
        self._state = (label, done, total)

    def __rich__(self) -> "RenderableType":
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        label, done, total = self._state
        clock = timedelta(seconds=int(time.monotonic() - self._started))
        cells: list[RenderableType] = [self._spinner, Text(str(clock), "cyan"), Text(plain(label))]
        if done is not None:
            amount = f"{min(done / total, 1):.0%}" if total else f"{done:,}"
            cells += [ProgressBar(total or None, done, width=24), Text(amount)]
        line = Table.grid(padding=(0, 1))
        line.add_row(*cells)
        return line


@contextmanager
def activity(label: str) -> Iterator[Activity]:
    """Show a line on the terminal for as long as the block runs, and then wipe it."""
    from rich.console import Console
    from rich.live import Live

    line = Activity(label)
    console = Console(file=sys.stderr, force_terminal=True, force_jupyter=False)
    # What a callback prints goes above the line, unless standard output leads somewhere else.
    shared = sys.stdout is not None and sys.stdout.isatty()
    with Live(line, console=console, transient=True, refresh_per_second=8, redirect_stdout=shared):
        yield line


@contextmanager
def live_progress() -> Iterator[Callable[["Progress | StageProgress"], None]]:
    """A function that shows a solve's progress: live on a terminal, else a line now and then."""
    if on_terminal():
        with activity("Solving") as line:
            yield lambda news: line.update(_figures(news))
        return

    due = -math.inf

    def log(news: "Progress | StageProgress") -> None:
        nonlocal due
        if news.seconds >= due:
            due = news.seconds + _SECONDS_BETWEEN_LINES
            print(f"{news.seconds:,.1f} s: {_figures(news)}", file=sys.stderr, flush=True)

    yield log


@contextmanager
def live_count(total: int) -> Iterator[Callable[[object], None]]:
    """The same for the cases of `Model.map`. The function is told of each that is done."""
    from grabp_dist._core.result import CaseDone

    done, due = 0, -math.inf
    with activity(f"0 of {total:,} cases done") if on_terminal() else nullcontext() as line:

        def show(news: object) -> None:
            nonlocal done, due
            if not isinstance(news, CaseDone):
                return
            done += 1
            label = f"{done:,} of {total:,} cases done"
            if line:
                line.update(label, done, total)
            elif done == total or time.monotonic() >= due:
                due = time.monotonic() + _SECONDS_BETWEEN_LINES
                print(label, file=sys.stderr, flush=True)

        yield show


def _figures(news: "Progress | StageProgress") -> str:
    from grabp_dist._core.result import StageProgress

    if isinstance(news, StageProgress):
        return (
            f"{news.stage}, step {news.steps:,}, "
            f"max violation {news.max_violation:.2e} in the working set"
        )
    remark = news._remark or f"max violation {news.max_violation:.2e}"
    return f"iteration {news.iteration:,}, {news.passes:,.1f} passes, {remark}"
