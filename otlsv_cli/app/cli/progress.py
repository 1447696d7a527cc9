"""Progress on standard error: a live display on a terminal, and plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from threading import Event, Thread
from typing import Any

from otlsv_cli.app.cli.console import announce_compiling, log
from otlsv_cli.calibration.fit import Progress
from otlsv_cli.progress import listening

Printer = Callable[[str], None]

_SOLVES_PER_LINE = 10
_SECONDS_TO_BAR, _SECONDS_PER_FRAME = 1.0, 0.1
_SECONDS_TO_LINE, _SECONDS_PER_LINE = 5.0, 10.0


@contextmanager
def calibration_progress(*, quiet: bool) -> Iterator[Callable[[Progress], None] | None]:
    """Yield the callback for a calibration's progress."""
    if quiet:
        yield None
    elif not sys.stderr.isatty():
        with announce_compiling():
            yield _CalibrationLog()
    else:
        from rich.console import Console
        from rich.text import Text

        console = Console(stderr=True)
        with (
            console.status("Starting") as status,
            announce_compiling(lambda text: console.print(text, highlight=False)),
        ):
            yield lambda progress: status.update(Text(_describe(progress)))


class _CalibrationLog:
    """Prints each new stage, and a line every few solves within one."""

    def __init__(self) -> None:
        self._stage, self._next_solve = "", 0

    def __call__(self, progress: Progress) -> None:
        if progress.stage != self._stage or progress.evaluations >= self._next_solve:
            log(_describe(progress))
            self._stage, self._next_solve = progress.stage, progress.evaluations + _SOLVES_PER_LINE


def _describe(progress: Progress) -> str:
    return f"{progress.stage}: solve {progress.evaluations}, worst error {progress.worst_bp:.2f} bp"


@contextmanager
def pricing_progress(*, quiet: bool) -> Iterator[None]:
    """Show the progress of pricing, unless it is soon over."""
    if quiet:
        yield
        return
    display = _PricingDisplay()
    thread = Thread(target=display.bar if sys.stderr.isatty() else display.lines, daemon=True)
    thread.start()
    try:
        with listening(display.update):
            yield
    finally:
        display.finished.set()
        thread.join()


class _PricingDisplay:
    """Draws from a thread of its own, so that one long solve does not look like a hang."""

    def __init__(self) -> None:
        self.finished, self._start = Event(), time.monotonic()
        self._latest = "Starting", 0.0

    def update(self, stage: str, share: float) -> None:
        self._latest = stage, share

    def lines(self) -> None:
        pause = _SECONDS_TO_LINE
        while not self.finished.wait(pause):
            log(f"{self._latest[0]}: {self._status()}")
            pause = _SECONDS_PER_LINE

    def bar(self) -> None:
        if self.finished.wait(_SECONDS_TO_BAR):
            return
        from rich.progress import BarColumn, SpinnerColumn

        columns = SpinnerColumn(), "{task.description}", BarColumn(), "{task.fields[status]}"
        with _rich_bar(*columns) as bar:
            task = bar.add_task("", total=1.0, status="", visible=False)
            while not self.finished.wait(_SECONDS_PER_FRAME):
                (stage, share), status = self._latest, self._status()
                # Rich never shows the spinner again once a task has been complete.
                bar.update(task, description=stage, completed=min(share, 0.999), status=status)
                bar.update(task, visible=True, refresh=True)

    def _status(self) -> str:
        return f"{int(100 * self._latest[1])}% after {time.monotonic() - self._start:.0f} s"


@contextmanager
def batch_progress(total: int, *, quiet: bool) -> Iterator[tuple[Printer, Printer]]:
    """Yield a function that prints a message, and one that counts a job, given its description."""
    if quiet or not sys.stderr.isatty():
        counter = count(1)
        yield log, lambda job: None if quiet else log(f"[{next(counter)}/{total}] {job}")
        return
    from rich.progress import BarColumn, MofNCompleteColumn, TimeRemainingColumn
    from rich.text import Text

    columns = "Calibrating", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    # Workers are forked under the bar, and must inherit neither its streams nor a thread's lock.
    with _rich_bar(*columns, redirect_stderr=False) as bar:
        task = bar.add_task("", total=total)
        yield (
            lambda text: bar.console.print(Text(text), soft_wrap=True),
            lambda _: bar.update(task, advance=1, refresh=True),
        )


def _rich_bar(*columns: Any, **options: Any) -> Any:
    """Return a bar that is drawn only when it is updated, and that vanishes at the end."""
    from rich import console, progress

    options |= {"auto_refresh": False, "transient": True, "redirect_stdout": False}
    return progress.Progress(*columns, console=console.Console(stderr=True), **options)
