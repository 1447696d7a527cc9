"""`otlsv price`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import typer

from otlsv_cli.cli.bar import show_bar
from otlsv_cli.cli.console import BAD_INPUT, COMPILING, print_csv, tell, warn
from otlsv_cli.cli.tables import price_table
from otlsv_cli.cli.term_flags import flag_of
from otlsv_cli.cli.totals import check_totals_file, give_totals
from otlsv_cli.cli.vegas import VegaFiles, check_vega_files, give_vegas
from otlsv_cli.errors import InputError
from otlsv_cli.files.results.outputs import to_json
from otlsv_cli.files.results.valuations import prices_csv, record
from otlsv_cli.files.tables.cells import is_blank
from otlsv_cli.files.trades.builder import TradeReader
from otlsv_cli.files.trades.stated import product_in
from otlsv_cli.pricing.book import Request
from otlsv_cli.products.parts.declaration import Product
from otlsv_cli.products.parts.terms import TYPE
from otlsv_cli.products.trade import MissingTermError, Trade, check_term
from otlsv_cli.workflow.pricing import price as workflow
from otlsv_cli.workflow.pricing.price import Model, PricedBook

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
    from otlsv_cli.pde.kernels.jit import on_compile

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


def open_and_warn(surface: Path) -> Model:
    model = workflow.open_model(surface)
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
    model: Model, trades: Path | None, flags: Flags, request: Request, *, quiet: bool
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


def _comment(model: Model, book: PricedBook, request: Request) -> None:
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


def _trade(flags: Flags, model: Model) -> Trade:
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
