"""Progress on standard error: a live line on a terminal, plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Thread

from otlsv_cli.app.cli.console import COMPILING, tell
from otlsv_cli.calibration.fit import Progress
from otlsv_cli.progress import listening

# MERGED cli.progress

_SOLVES_PER_LINE = 10


@contextmanager
def show_progress(*, quiet: bool) -> Iterator[Callable[[Progress], None] | None]:
    if quiet:
        yield None
        return
    from otlsv_cli.numerics.jit import on_compile

    if not sys.stderr.isatty():
        with on_compile(lambda: tell(COMPILING)):
            yield _PlainLines()
        return
    from rich.console import Console
    from rich.text import Text

    console = Console(stderr=True)
    with (
        console.status("Starting") as status,
        on_compile(lambda: console.print(COMPILING, highlight=False)),
    ):
        yield lambda progress: status.update(Text(_describe(progress)))


class _PlainLines:
    """Print each new stage, and a line every few solves within one."""

    def __init__(self) -> None:
        self._shown: Progress | None = None

    def __call__(self, progress: Progress) -> None:
        shown = self._shown
        if (
            shown is None
            or progress.stage != shown.stage
            or progress.evaluations >= shown.evaluations + _SOLVES_PER_LINE
        ):
            tell(_describe(progress))
            self._shown = progress


def _describe(progress: Progress) -> str:
    return f"{progress.stage}: solve {progress.evaluations}, worst error {progress.worst_bp:.2f} bp"


# MERGED cli.bar
# The progress of pricing on standard error: a bar on a terminal, occasional lines in a log.

_SECONDS_TO_BAR, _SECONDS_A_FRAME = 1.0, 0.1
_SECONDS_TO_LINE, _SECONDS_A_LINE = 5.0, 10.0


@contextmanager
def show_bar(*, quiet: bool) -> Iterator[None]:
    """Show nothing of work that is soon over."""
    if quiet:
        yield
        return
    display = _Display()
    thread = Thread(target=display.bar if sys.stderr.isatty() else display.lines, daemon=True)
    thread.start()
    try:
        with listening(display.hear):
            yield
    finally:
        display.over.set()
        thread.join()


class _Display:
    """Keeps its own time, so that one long solve does not look like a hang."""

    def __init__(self) -> None:
        self.over, self._began = Event(), time.monotonic()
        self._latest = "Starting", 0.0

    def hear(self, stage: str, share: float) -> None:
        self._latest = stage, share

    def lines(self) -> None:
        pause = _SECONDS_TO_LINE
        while not self.over.wait(pause):
            tell(f"{self._latest[0]}: {self._how_far()}")
            pause = _SECONDS_A_LINE

    def bar(self) -> None:
        if self.over.wait(_SECONDS_TO_BAR):
            return
        from rich.console import Console
        from rich.progress import BarColumn, Progress, SpinnerColumn

        columns = SpinnerColumn(), "{task.description}", BarColumn(), "{task.fields[how_far]}"
        console = Console(stderr=True)
        with Progress(
            *columns, console=console, auto_refresh=False, transient=True, redirect_stdout=False
        ) as bar:
            task = bar.add_task("", total=1.0, how_far="", visible=False)
            while not self.over.wait(_SECONDS_A_FRAME):
                (stage, share), how_far = self._latest, self._how_far()
                # A task that rich has seen complete loses its spinner for good.
                bar.update(task, description=stage, completed=min(share, 0.999), how_far=how_far)
                bar.update(task, visible=True, refresh=True)

    def _how_far(self) -> str:
        return f"{int(100 * self._latest[1])}% after {time.monotonic() - self._began:.0f} s"
