"""`otlsv price`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import typer

from otlsv_cli.api import price as workflow
from otlsv_cli.api.models import open_model
from otlsv_cli.api.price import PricedBook
from otlsv_cli.app.cli.commands import flag_of
from otlsv_cli.app.cli.console import BAD_INPUT, COMPILING, print_csv, tell, warn
from otlsv_cli.app.cli.progress import show_bar
from otlsv_cli.app.cli.tables import price_table, totals_table, vega_table
from otlsv_cli.calibration.market.result import CalibratedModel
from otlsv_cli.engines.book import Request
from otlsv_cli.errors import InputError
from otlsv_cli.io.results.atomic import write_together
from otlsv_cli.io.results.outputs import check_destination, to_json
from otlsv_cli.io.results.tables import prices_csv, record, totals_csv, vega_sums_csv, vegas_csv
from otlsv_cli.io.tables.cells import is_blank
from otlsv_cli.io.trades.builder import TradeReader, product_in
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.terms import TYPE
from otlsv_cli.products.trade import MissingTermError, Trade, check_term
from otlsv_cli.risk.book_vegas import sum_warnings, vega_record, vegas_of
from otlsv_cli.risk.totals import total_notes, total_records

# MERGED cli.totals
# The totals of `otlsv price`: under its table, and in the file of `--totals`.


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


# MERGED cli.vegas
# `otlsv price --quote-vegas` and `--vega-sums`.


@dataclass(frozen=True)
class VegaFiles:
    by_quote: Path | None
    sums: Path | None

    def __bool__(self) -> bool:
        return bool(self.by_quote or self.sums)


def check_vega_files(
    files: VegaFiles, model: CalibratedModel, inputs: Sequence[Path], totals: Path | None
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
    model: CalibratedModel,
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
    for warning in warnings:
        warn(warning)
    layouts = (files.by_quote, vegas_csv), (files.sums, vega_sums_csv)
    texts = {path: layout(vegas) for path, layout in layouts if path}
    write_together({path: partial(_write, text) for path, text in texts.items()})
    for path in texts:
        tell(f"Wrote {path}")


def _write(text: str, file: BinaryIO) -> None:
    file.write(text.encode())


# MERGED cli.price

Flags = Mapping[str, Any]  # the product and the terms that were given, by name


def run(
    surface: Path,
    trades: Path | None,
    flags: Flags,
    request: Request,
    vega_files: VegaFiles,
    *,
    totals_file: Path | None,
    as_csv: bool,
    as_json: bool,
    quiet: bool,
) -> None:
    if as_csv and as_json:
        raise InputError("--csv and --json are both given. Choose one.")
    if trades and flags:
        raise InputError("--trades and the terms of a single trade are both given. Choose one.")
    model = open_and_warn(surface)
    if vega_files:
        inputs = [path for path in (surface, trades) if path]
        check_vega_files(vega_files, model, inputs, totals_file)
    if totals_file:
        check_totals_file(totals_file, surface, trades)
    from otlsv_cli.numerics.jit import on_compile

    with on_compile(lambda: None if quiet else tell(COMPILING)):
        book = _price(model, trades, flags, request, quiet=quiet)
        if as_json:
            typer.echo(to_json([record(value) for value in book.valuations]), nl=False)
        elif as_csv:
            is_market = not (trades or flags)
            text = prices_csv(book.valuations, greeks=request.greeks, market=is_market)
            print_csv(text)
        elif book.valuations:
            typer.echo(price_table(book.valuations))
        _comment(model, book, request)
        in_table = not (as_csv or as_json)
        give_totals(book, totals_file, in_table=in_table)
        if vega_files and book.valuations:
            give_vegas(vega_files, model, book, request, in_table=in_table, quiet=quiet)
    if book.failures:
        raise typer.Exit(BAD_INPUT)


def open_and_warn(surface: Path) -> CalibratedModel:
    model = open_model(surface)
    summary = model.provenance.summary if model.provenance else None
    if summary and summary["status"] != "calibrated":
        doubt = "it may not match all of its quotes"
        if missed := summary.get("exotics_missed"):
            vanillas = summary.get("quotes_missed")
            doubt = f"it misses {missed} of its quoted exotics"
            doubt += f", and {vanillas} of its vanillas" if vanillas else ""
        warn(f"{surface} has status {summary['status']}: {doubt}.")
    return model


def _price(
    model: CalibratedModel, trades: Path | None, flags: Flags, request: Request, *, quiet: bool
) -> PricedBook:
    if trades or flags:
        entries = workflow.open_book(model, trades or [_trade(flags, model)])
        for warning in workflow.book_warnings(entries):
            warn(warning)
        with show_bar(quiet=quiet):
            book = workflow.price_entries(model, entries, request)
    else:
        with show_bar(quiet=quiet):
            book = workflow.reprice_quotes(model, request)
    if not trades:  # a file's bad rows are reported after its good ones
        workflow.raise_failures(book.failures)
    return book


def _comment(model: CalibratedModel, book: PricedBook, request: Request) -> None:
    for warning in (
        *workflow.accuracy_warnings(model, book, request),
        *workflow.greek_warnings(book),
        *workflow.meaning_warnings(model, book, request),
    ):
        warn(warning)
    if request.paths and book.valuations and all(v.method == "pde" for v in book.valuations):
        warn("--paths was not used, since no trade was simulated. Add --method mc.")
    for failure in book.failures:
        tell(f"error: {failure}")
    if book.failures:
        tell(
            f"Priced {len(book.valuations)} of {len(book.valuations) + len(book.failures)} trades."
        )


def _trade(flags: Flags, model: CalibratedModel) -> Trade:
    cells = {"product": Trade.product} | {name: str(value) for name, value in flags.items()}
    product = None
    try:
        product, named = product_in(cells["product"], ())
        for name, value in flags.items():
            # A file's cell may be idle or say that it is empty, but a flag is there for a reason.
            if name != "product" and (name not in product.terms or isinstance(value, float)):
                check_term(product, name, value)
            if is_blank(cells[name]):
                raise InputError(f"{name}: {value!r} is no value. Give one, or leave the flag out.")
        if TYPE.name in product.terms:
            cells.setdefault(TYPE.name, named.type or Trade.type)
        return TradeReader.without_table(model.name, model.as_of).trade(cells, None)
    except InputError as error:
        raise InputError(_in_flags(error, product)) from None


def _in_flags(error: InputError, product: Product | None) -> str:
    """Reword a message that starts with the names of terms."""
    names, _, cause = str(error).partition(": ")
    if product and isinstance(error, MissingTermError):
        *others, last = (flag_of(term.name) for term in product.needed if term != TYPE)
        needed = f"{'both ' * (len(others) == 1)}{', '.join(others)} and {last}" if others else last
        cause = (
            f"missing; this {product.name} needs {needed}. Give its terms in full, "
            "or none of them to reprice the surface's quotes."
        )
    return f"{', '.join(map(flag_of, names.split(', ')))}: {cause}"
