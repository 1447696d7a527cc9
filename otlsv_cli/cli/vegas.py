"""`otlsv price --quote-vegas` and `--vega-sums`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

import typer

from otlsv_cli.cli.bar import show_bar
from otlsv_cli.cli.console import tell, warn
from otlsv_cli.cli.tables import vega_table
from otlsv_cli.cli.totals import is_held
from otlsv_cli.errors import InputError
from otlsv_cli.files.results.atomic import write_together
from otlsv_cli.files.results.outputs import check_destination
from otlsv_cli.files.results.vegas import vega_sums_csv, vegas_csv
from otlsv_cli.pricing.book import Request
from otlsv_cli.workflow.pricing.book_vegas import sum_warnings, vega_record, vegas_of
from otlsv_cli.workflow.pricing.price import Model, PricedBook


@dataclass(frozen=True)
class VegaFiles:
    by_quote: Path | None
    sums: Path | None

    def __bool__(self) -> bool:
        return bool(self.by_quote or self.sums)


def check_vega_files(
    files: VegaFiles, model: Model, inputs: Sequence[Path], totals: Path | None
) -> None:
    """The first of `inputs` is the surface."""
    vega_record(model)
    taken = {totals.resolve(): "--totals"} if totals else {}
    for flag, path in (("--quote-vegas", files.by_quote), ("--vega-sums", files.sums)):
        if path is None:
            continue
        check_destination(path, [*inputs, inputs[0].with_suffix(".errors.csv")])
        if path.suffix.lower() != ".csv":
            raise InputError(f"{flag}: {path} does not end in .csv. Use a name like vegas.csv.")
        if (other := taken.setdefault(path.resolve(), flag)) != flag:
            raise InputError(f"{other} and {flag} both name {path}. Give each a file of its own.")


def give_vegas(
    files: VegaFiles,
    model: Model,
    book: PricedBook,
    request: Request,
    *,
    in_table: bool,
    quiet: bool,
) -> None:
    trades = [replace(value.trade, id=value.id) for value in book.valuations]
    with show_bar(quiet=quiet):
        vegas, warnings = vegas_of(model, trades, request)
    if files.sums or (in_table and is_held(book)):
        if in_table:
            typer.echo(f"\n{vega_table(vegas)}")
        warnings += sum_warnings(trades, len(book.failures))
    for warning in (*warnings, *_centre_warnings(model)):
        warn(warning)
    layouts = (files.by_quote, vegas_csv), (files.sums, vega_sums_csv)
    texts = {path: layout(vegas) for path, layout in layouts if path}
    write_together({path: partial(_write, text) for path, text in texts.items()})
    for path in texts:
        tell(f"Wrote {path}")


def _write(text: str, file: BinaryIO) -> None:
    file.write(text.encode())


def _centre_warnings(model: Model) -> list[str]:
    _, dual = vega_record(model)
    if not (dual.smoothed or (dual.recentred and not (dual.weight or dual.easing))):
        return []
    cause = "was smoothed" if dual.smoothed else "was re-centred by an earlier release"
    cure = "with no solver.smoothing" if dual.smoothed else "again"
    return [
        f"{model.name} {cause}, and each vega holds that centre of the cost fixed. A cold "
        "recalibration moves it too, and can give vegas a tenth or more apart. "
        f"To avoid that, calibrate {cure}."
    ]
