"""`otlsv batch`: running a batch, and describing its jobs on the terminal."""

from collections import Counter
from dataclasses import asdict
from pathlib import Path

import typer

from otlsv_cli.app.batch.run import Batch, JobRow
from otlsv_cli.app.cli.console import COMPILING, REJECTED, log
from otlsv_cli.app.cli.files import print_json
from otlsv_cli.app.cli.progress import batch_progress
from otlsv_cli.app.tables import ERROR_FORMATS, printable, terminal_table

_FORMATS = {"name": "s", "status": "s", "quotes_fitted": "d", **ERROR_FORMATS}
_FORMATS |= {"seconds": ".2f", "note": "s", "exotics_missed": "d"}


def run(batch: Batch, *, as_json: bool, quiet: bool) -> None:
    with batch_progress(len(batch.rows), quiet=quiet) as (show, advance):

        def on_job_end(row: JobRow) -> None:
            note = _note(row)
            advance(f"{printable(row.name)}: {row.status}" + (f" ({note})" if note else ""))
            if row.message:
                show(_message(row, batch.folder))

        summary = batch.run(on_job_end, lambda: None if quiet else show(COMPILING))
    rows = list(batch.rows.values())
    if as_json:
        print_json(list(map(asdict, rows)))
    elif not quiet:
        table = terminal_table([asdict(row) | {"note": _note(row)} for row in rows], _FORMATS)
        counts = ", ".join(f"{n} {status}" for status, n in Counter(r.status for r in rows).items())
        if skipped := sum(row.skipped for row in rows):
            counts += f"; {skipped} skipped as unchanged"
        typer.echo(f"{table}\n\n{counts}\nWrote {summary}")
    if failures := sum(not row.succeeded for row in rows):
        log(f"error: {failures} of {len(rows)} jobs did not succeed. {summary} says why.")
        raise typer.Exit(REJECTED)


def _message(row: JobRow, folder: Path) -> str:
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
