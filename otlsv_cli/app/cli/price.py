"""`otlsv price`: prices, and on request the book's totals and its vegas to each quote."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import typer

from otlsv_cli.api import price as api
from otlsv_cli.api.solve import Goal
from otlsv_cli.app.cli.console import BAD_INPUT, announce_compiling, flag_of, log, warn
from otlsv_cli.app.cli.files import (
    calibration_files,
    check_output,
    open_surface,
    print_json,
    write_files,
)
from otlsv_cli.app.cli.progress import pricing_progress
from otlsv_cli.app.tables import price_table, totals_table, vega_table
from otlsv_cli.calibration.market.result import CalibratedModel
from otlsv_cli.engines.book import Request
from otlsv_cli.errors import InputError
from otlsv_cli.io.results.outputs import to_json
from otlsv_cli.io.results.tables import prices_csv, record, totals_csv, vega_sums_csv, vegas_csv
from otlsv_cli.io.tables.cells import is_blank
from otlsv_cli.io.trades.builder import TradeReader, product_in
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.past import History
from otlsv_cli.products.terms import TYPE
from otlsv_cli.products.trade import MissingTermError, Trade, check_term
from otlsv_cli.risk.book_vegas import sum_warnings, vega_record, vegas_of
from otlsv_cli.risk.totals import total_notes, total_records

Flags = Mapping[str, Any]  # the product and the terms that were given, by name


@dataclass(frozen=True)
class Output:
    """What to print, and which files to write."""

    as_csv: bool
    as_json: bool
    quiet: bool
    totals: Path | None
    quote_vegas: Path | None
    vega_sums: Path | None

    @property
    def as_table(self) -> bool:
        return not (self.as_csv or self.as_json)

    @property
    def has_vegas(self) -> bool:
        return bool(self.quote_vegas or self.vega_sums)

    def check_files(self, inputs: list[Path | None]) -> None:
        flags: dict[Path, str] = {}
        for flag, path, *names in (
            ("--totals", self.totals, "totals.csv", ".json"),
            ("--quote-vegas", self.quote_vegas, "vegas.csv"),
            ("--vega-sums", self.vega_sums, "vegas.csv"),
        ):
            if path is None:
                continue
            check_output(flag, path, inputs, *names)
            if (other := flags.setdefault(path.resolve(), flag)) != flag:
                raise InputError(f"{other} and {flag} both name {path}. Give each its own file.")


def run(
    surface: Path,
    trades: Path | None,
    flags: Flags,
    request: Request,
    output: Output,
    *,
    strict: bool,
    solve: str | None = None,
    history: Path | None = None,
) -> None:
    if output.as_csv and output.as_json:
        raise InputError("--csv and --json are both given. Choose one.")
    if trades and flags:
        raise InputError("--trades and the terms of a single trade are both given. Choose one.")
    goal = api.goal_of(solve, has_trades=bool(trades or flags))
    model = open_surface(surface)
    if output.has_vegas:
        vega_record(model)  # refuses a surface that cannot give vegas, before any pricing
    output.check_files([*calibration_files(surface), trades, history])
    with announce_compiling(None if output.quiet else log):
        book = _price(
            model, trades, flags, request, goal, quiet=output.quiet, strict=strict, history=history
        )
        if output.as_json:
            print_json([record(value) for value in book.valuations])
        elif output.as_csv:
            text = prices_csv(book.valuations, greeks=request.greeks, market=not (trades or flags))
            # As bytes, since a program reads it and cannot know the console's code page.
            typer.echo(text.encode(errors="backslashreplace"), nl=False)
        elif book.valuations:
            typer.echo(price_table(book.valuations))
        _report_problems(model, book, request)
        if output.totals or _shows_sums(book, output):
            _report_totals(book, output)
        if output.has_vegas and book.valuations:
            _report_vegas(model, book, request, output)
    if book.failures:
        raise typer.Exit(BAD_INPUT)


def _price(
    model: CalibratedModel,
    trades: Path | None,
    flags: Flags,
    request: Request,
    goal: Goal | None,
    *,
    quiet: bool,
    strict: bool,
    history: Path | None,
) -> api.PricedBook:
    if trades or flags:
        past, start = api.open_history(model, history), api.start_of_search(model, goal)
        source = trades or [_trade_from_flags({**start, **flags}, model, past)]
        entries = api.open_book(model, source, strict=strict, defaults=start, history=past)
        warn(*api.book_warnings(entries))
        with pricing_progress(quiet=quiet):
            book = api.solve_entries(model, entries, request, goal)
    else:
        with pricing_progress(quiet=quiet):
            book = api.reprice_quotes(model, request)
    if not trades:  # a file's bad rows are reported after its good ones
        api.raise_failures(book.failures)
    return book


def _report_problems(model: CalibratedModel, book: api.PricedBook, request: Request) -> None:
    priced = book.valuations
    warn(*api.accuracy_warnings(model, book, request))
    warn(*api.greek_warnings(book), *api.meaning_warnings(model, book))
    if request.paths and priced and all(value.method == "pde" for value in priced):
        warn("--paths was not used, since no trade was simulated. Add --method mc.")
    for failure in book.failures:
        log(f"error: {failure}")
    if book.failures:
        log(f"Priced {len(priced)} of {len(priced) + len(book.failures)} trades.")


def _shows_sums(book: api.PricedBook, output: Output) -> bool:
    """Sums are shown unasked only for several trades with notionals or sides."""
    has_positions = any(each.value is not None for each in book.valuations)
    return output.as_table and has_positions and len(book.valuations) + len(book.failures) > 1


def _report_totals(book: api.PricedBook, output: Output) -> None:
    records = total_records(book.valuations, len(book.failures))
    if output.as_table and book.valuations:
        typer.echo(f"\n{totals_table(records)}")
    warn(*total_notes(book.valuations, len(book.failures)))
    if path := output.totals:
        _write({path: to_json(records) if path.suffix.lower() == ".json" else totals_csv(records)})


def _report_vegas(
    model: CalibratedModel, book: api.PricedBook, request: Request, output: Output
) -> None:
    trades = [replace(value.trade, id=value.id) for value in book.valuations]
    with pricing_progress(quiet=output.quiet):
        vegas, warnings = vegas_of(model, trades, request)
    if output.vega_sums or _shows_sums(book, output):
        if output.as_table:
            typer.echo(f"\n{vega_table(vegas)}")
        warnings += sum_warnings(trades, len(book.failures))
    warn(*(text for text in warnings if text not in api.meaning_warnings(model, book)))
    layouts = (output.quote_vegas, vegas_csv), (output.vega_sums, vega_sums_csv)
    _write({path: layout(vegas) for path, layout in layouts if path})


def _write(texts: Mapping[Path, str]) -> None:
    write_files({path: text.encode() for path, text in texts.items()})
    for path in texts:
        log(f"Wrote {path}")


def _trade_from_flags(flags: Flags, model: CalibratedModel, history: History | None) -> Trade:
    cells = {"product": Trade.product} | {name: str(value) for name, value in flags.items()}
    product = None
    try:
        product, named = product_in(cells["product"], ())
        for name, value in flags.items():
            # A file may have unused or empty cells, but a flag that has no effect is a mistake.
            if name != "product" and (name not in product.terms or isinstance(value, float)):
                check_term(product, name, value)
            is_choice = name in product.terms and cells[name] in product.terms[name].words
            if is_blank(cells[name]) and not is_choice:
                raise InputError(f"{name}: {value!r} is no value. Give one, or leave the flag out.")
        if TYPE.name in product.terms:
            cells.setdefault(TYPE.name, named.type or Trade.type)
        return TradeReader.without_table(model.name, model.as_of, history).trade(cells, None)
    except InputError as error:
        raise InputError(_with_flag_names(error, product)) from None


def _with_flag_names(error: InputError, product: Product | None) -> str:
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
