"""The totals of `otlsv price`: under its table, and in the file of `--totals`."""

from pathlib import Path

import typer

from otlsv_cli.cli.console import tell, warn
from otlsv_cli.cli.tables import totals_table
from otlsv_cli.errors import InputError
from otlsv_cli.files.results.atomic import write_together
from otlsv_cli.files.results.outputs import check_destination, to_json
from otlsv_cli.files.results.valuations import totals_csv
from otlsv_cli.workflow.pricing.price import PricedBook
from otlsv_cli.workflow.pricing.totals import total_notes, total_records


def check_totals_file(path: Path, surface: Path, trades: Path | None) -> None:
    if path.suffix.lower() not in (".csv", ".json"):
        raise InputError(f"--totals: {path} is not .csv or .json. Use a name like totals.csv.")
    companions = (surface.with_suffix(suffix) for suffix in (".errors.csv", ".summary.json"))
    check_destination(path, [surface, *companions, *([trades] if trades else [])])


def is_held(book: PricedBook) -> bool:
    """Unasked, only a book with notionals or sides has totals: a list of prices has no sum."""
    priced = book.valuations
    return len(priced) + len(book.failures) > 1 and any(each.value is not None for each in priced)


def give_totals(book: PricedBook, path: Path | None, *, in_table: bool) -> None:
    priced, failed = book.valuations, len(book.failures)
    if not (path or (in_table and is_held(book))):
        return
    records = total_records(priced, failed)
    if in_table and priced:
        typer.echo(f"\n{totals_table(records)}")
    for note in total_notes(priced, failed):
        warn(note)
    if path:
        text = to_json(records) if path.suffix.lower() == ".json" else totals_csv(records)
        write_together({path: lambda file: file.write(text.encode())})
        tell(f"Wrote {path}")
