"""`otlsv batch`."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from itertools import count
from pathlib import Path

import typer

from otlsv_cli.app.batch.run import Batch, Options
from otlsv_cli.app.batch.task import JobRow
from otlsv_cli.app.cli.console import COMPILING, REJECTED, tell
from otlsv_cli.app.cli.tables import batch_table, printable
from otlsv_cli.io.results.outputs import to_json

Say = Callable[[str], None]
Advance = Callable[[JobRow], None]


def run(
    configs: Sequence[Path], folder: Path, options: Options, *, as_json: bool, quiet: bool
) -> None:
    batch = Batch(configs, folder, options)
    display = _bar if sys.stderr.isatty() and not quiet else _lines
    with display(len(batch.rows)) as (say, advance):

        def ended(row: JobRow) -> None:
            if not quiet:
                advance(row)
            if row.message:
                say(_remark(row, folder))

        summary = batch.run(ended, lambda: None if quiet else say(COMPILING))
    rows = list(batch.rows.values())
    if as_json:
        typer.echo(to_json(list(map(asdict, rows))), nl=False)
    elif not quiet:
        typer.echo(_closing(rows, summary))
    if failures := sum(not row.succeeded for row in rows):
        tell(f"error: {failures} of {len(rows)} jobs did not succeed. {summary} says why.")
        raise typer.Exit(REJECTED)


@contextmanager
def _lines(total: int) -> Iterator[tuple[Say, Advance]]:
    counter = count(1)

    def advance(row: JobRow) -> None:
        note = f" ({_note(row)})" if _note(row) else ""
        tell(f"[{next(counter)}/{total}] {printable(row.name)}: {row.status}{note}")

    yield tell, advance


@contextmanager
def _bar(total: int) -> Iterator[tuple[Say, Advance]]:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn
    from rich.text import Text

    with Progress(
        "Calibrating",
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        # Workers are forked under the bar, and must inherit neither a held lock nor its streams.
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
    ) as bar:
        task = bar.add_task("", total=total)
        yield (
            lambda text: bar.console.print(Text(text), soft_wrap=True),
            lambda _: bar.update(task, advance=1, refresh=True),
        )


def _remark(row: JobRow, folder: Path) -> str:
    first, *others = row.message.splitlines()
    if not first.startswith(row.config):
        first = f"{row.config}: {first}"
    if row.output and not row.succeeded:
        others.append(f"Diagnostics: {folder / row.output}")
    kind = "warning" if row.succeeded else "error"
    return "\n  ".join(map(printable, [f"{kind}: {first}", *others]))


def _note(row: JobRow) -> str | None:
    if row.skipped:
        return "skipped"
    return "rejected" if row.status == "best_fit" and not row.succeeded else None


def _closing(rows: Sequence[JobRow], summary: Path) -> str:
    table = batch_table([asdict(row) | {"note": _note(row)} for row in rows])
    tally = ", ".join(f"{n} {status}" for status, n in Counter(r.status for r in rows).items())
    if skipped := sum(row.skipped for row in rows):
        tally += f"; {skipped} skipped as unchanged"
    return f"{table}\n\n{tally}\nWrote {summary}"
