"""The commands and their options.

Each command imports its work when it runs, so that `--help` and `--version` answer at once.
"""

import inspect
import io
import shlex
import sys
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from otlsv_cli.app.cli.console import exit_codes, flag_of, warn
from otlsv_cli.errors import InputError
from otlsv_cli.products.table import PRODUCTS, TERMS
from otlsv_cli.products.terms import SHARED, Term, Terms
from otlsv_cli.version import VERSION

Command = Callable[..., None]

ConfigArgument = Annotated[Path, typer.Argument(metavar="CONFIG", help="The YAML config.")]
SurfaceArgument = Annotated[Path, typer.Argument(metavar="FILE.npz", help="A calibrated surface.")]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print the results as JSON.")]
QuietFlag = Annotated[
    bool, typer.Option("--quiet", help="Show no progress and no table, but still show warnings.")
]

_PRODUCT_NAMES = [name + " (the default)" * (name == Terms.product) for name in PRODUCTS]
_PRODUCT_HELP = f"{', '.join(_PRODUCT_NAMES[:-1])} or {_PRODUCT_NAMES[-1]}."

app = typer.Typer(
    name="otlsv",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # importing Rich would double the time that --help takes
    context_settings={"help_option_names": ["-h", "--help"]},
)


class Method(StrEnum):
    PDE = "pde"
    MC = "mc"


class Quantity(StrEnum):
    LOCAL_VOL = "local-vol"
    LEVERAGE = "leverage"
    SIGMA2 = "sigma2"
    ETA = "eta"
    IMPLIED_VOL = "implied-vol"


def command(function: Command) -> Command:
    """Add a command, whose errors become messages and exit codes."""
    return app.command()(exit_codes()(function))


def with_term_flags(function: Command) -> Command:
    """Show Typer the function's `**terms` as one option for each term, after `--product`."""
    signature = inspect.signature(function)
    *parameters, _ = signature.parameters.values()
    place = list(signature.parameters).index("product") + 1
    parameters[place:place] = map(_term_parameter, TERMS.values())
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return function


def _term_parameter(term: Term) -> inspect.Parameter:
    # Most terms stay text, to be read like a cell: each may be a percentage, a date or a frequency.
    plain = float if term in SHARED and term.kind == "amount" else str
    kind: Any = StrEnum(term.name, {word: word for word in term.words}) if term.words else plain
    option = typer.Option(
        flag_of(term.name), metavar=term.metavar, help=term.help, case_sensitive=False
    )
    return inspect.Parameter(
        term.name,
        inspect.Parameter.POSITIONAL_OR_KEYWORD,
        default=None,
        annotation=Annotated[kind | None, option],
    )


def _option(metavar: str, text: str, **settings: Any) -> Any:
    return typer.Option(metavar=metavar, help=text, **settings)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"otlsv {VERSION}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Calibrate a local-stochastic volatility model by optimal transport, and price with it.

    Exit codes: 0 done, 2 bad input, 3 calibration rejected.
    """
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # for ids that its code page lacks


@command
def init(
    quotes: Annotated[
        Path | None, typer.Argument(metavar="QUOTES", help="A CSV file or workbook of quotes.")
    ] = None,
    example: Annotated[
        bool, typer.Option("--example", help="Write a working example and its quotes instead.")
    ] = False,
    out: Annotated[
        Path | None, _option("FILE.yaml", "The config to write. Default: named after the quotes.")
    ] = None,
) -> None:
    """Write a commented config for a file of quotes. Never overwrites."""
    from otlsv_cli.app.init import write_config, write_example

    if example == (quotes is not None):
        raise InputError("init needs either a file of quotes or --example. Give one of them.")
    if out is not None and not out.stem:
        raise InputError(f"--out: {out} is a folder. Give a file's name, such as spx.yaml.")
    if quotes is None:
        config, table = write_example(out)
        typer.echo(f"Wrote {config} and {table}\nNext: otlsv calibrate {shlex.quote(str(config))}")
        return
    draft = write_config(quotes, out)
    typer.echo(f"Wrote {draft.path}")
    warn(*draft.warnings)
    if draft.open_points:
        typer.echo("\n  ".join(["Edit it where it says `To settle`:", *draft.open_points]))
    typer.echo(f"Next: otlsv check {shlex.quote(str(draft.path))}")


@command
def check(config: ConfigArgument, as_json: JsonFlag = False) -> None:
    """Show what is read, dropped and repaired, and the forwards, without calibrating."""
    from otlsv_cli.api.calibrate import load_job
    from otlsv_cli.app.check import findings, findings_text
    from otlsv_cli.app.cli.files import print_json

    job = load_job(config)
    if as_json:
        print_json(findings(job))
    else:
        typer.echo(findings_text(job))
    warn(*job.prepared.warnings)


@command
def calibrate(
    config: ConfigArgument,
    out: Annotated[
        Path | None,
        _option("FILE.npz", "The surface to write. Default: the config's output, or else out.npz."),
    ] = None,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with 3 unless every quote is matched.")
    ] = False,
    warm_start: Annotated[
        Path | None, _option("OLD.npz", "Start from this earlier calibration, to save time.")
    ] = None,
    report: Annotated[Path | None, _option("FILE.html", "Also write the report here.")] = None,
    as_json: JsonFlag = False,
    quiet: QuietFlag = False,
) -> None:
    """Calibrate a model to option quotes.

    Writes the surface, and beside it the errors (.errors.csv) and a summary (.summary.json).
    """
    from otlsv_cli.app.cli.calibrate import run

    run(config, out, warm_start, report, strict=strict, as_json=as_json, quiet=quiet)


@command
def report(
    surface: SurfaceArgument,
    out: Annotated[
        Path | None, _option("FILE.html", "The page to write. Default: named after the surface.")
    ] = None,
) -> None:
    """Show the fit, the smiles and the model on one page that works offline."""
    from otlsv_cli.api.models import open_model
    from otlsv_cli.app.cli.files import build_page, check_output, write_files

    model, path = open_model(surface), out or surface.with_suffix(".html")
    check_output("--out", path, [surface], "report.html", ".htm")
    write_files({path: build_page(model)})
    typer.echo(f"Wrote {path}")


@command
def batch(
    configs: Annotated[list[Path], typer.Argument(metavar="CONFIG...", help="The YAML configs.")],
    out_dir: Annotated[Path, _option("DIR", "The folder for every job's files and summary.csv.")],
    jobs: Annotated[
        int | None, _option("N", "Jobs to run at a time. Default: one for each core.", min=1)
    ] = None,
    scheduler: Annotated[
        str | None, _option("ADDRESS", "Run on this Dask scheduler's workers.")
    ] = None,
    strict: Annotated[
        bool, typer.Option("--strict", help="Reject a job unless every quote is matched.")
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Run unchanged jobs too.")] = False,
    as_json: JsonFlag = False,
    quiet: QuietFlag = False,
) -> None:
    """Calibrate many configs, on local processes or a cluster.

    One job's failure never stops the others. A rerun skips the jobs that have not changed.
    """
    from otlsv_cli.app.batch.run import Batch, Options
    from otlsv_cli.app.cli.calibrate import run_batch

    options = Options(jobs=jobs, scheduler=scheduler, strict=strict, force=force)
    run_batch(Batch(configs, out_dir, options), as_json=as_json, quiet=quiet)


@command
@with_term_flags
def price(
    surface: Annotated[Path, _option("FILE.npz", "A calibrated surface.")],
    trades: Annotated[Path | None, _option("FILE.csv", "A CSV file or workbook of trades.")] = None,
    history: Annotated[
        Path | None, _option("FILE.csv", "Past fixings, for trades that have begun.")
    ] = None,
    product: Annotated[str | None, _option("NAME", _PRODUCT_HELP)] = None,
    method: Annotated[
        Method | None,
        typer.Option(case_sensitive=False, help="Default: pde, or mc where only that applies."),
    ] = None,
    greeks: Annotated[
        bool, typer.Option("--greeks", help="Add delta, gamma, theta and the sensitivity to v0.")
    ] = False,
    accuracy: Annotated[
        float, _option("SHARE", "The numerical error to aim for, as a share of the price.")
    ] = 1e-3,
    paths: Annotated[
        int | None, _option("N", "Monte Carlo paths. Default: as many as the accuracy needs.")
    ] = None,
    seed: Annotated[int, _option("N", "The random seed of the Monte Carlo paths.")] = 0,
    solve: Annotated[
        str | None, _option("TERM=PRICE", "Find the term that gives each trade this price.")
    ] = None,
    payoffs: Annotated[
        Path | None, _option("FILE.py", "Run this Python file, and add the products in it.")
    ] = None,
    currency: Annotated[
        str | None, _option("CCY", "Give values and sums in this currency of the pair.")
    ] = None,
    quote_vegas: Annotated[
        Path | None, _option("FILE.csv", "Write each trade's vega to each quote here.")
    ] = None,
    vega_sums: Annotated[
        Path | None, _option("FILE.csv", "Write the vegas, summed by maturity and book, here.")
    ] = None,
    totals: Annotated[
        Path | None, _option("FILE", "Write the book's totals here, as .csv or .json.")
    ] = None,
    strict: Annotated[
        bool, typer.Option("--strict", help="Refuse a row that has a column which is not read.")
    ] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print the results as CSV.")] = False,
    as_json: JsonFlag = False,
    quiet: Annotated[
        bool, typer.Option("--quiet", help="Show no progress, but still show prices and warnings.")
    ] = False,
    **terms: object,
) -> None:
    """Price a file of trades, or one trade, under a calibrated surface.

    With neither, reprices the quotes that it was calibrated to.
    """
    from otlsv_cli.app.cli.price import Output, run
    from otlsv_cli.engines.book import Request
    from otlsv_cli.io.trades.own_products import load_products

    if payoffs:
        load_products(payoffs)
    given = {"product": product} | terms
    flags = {name: value for name, value in given.items() if value is not None}
    request = Request(
        method=None if method is None else "mc" if method is Method.MC else "pde",
        greeks=greeks,
        accuracy=accuracy,
        paths=paths,
        seed=seed,
        currency=currency,
    )
    output = Output(as_csv, as_json, quiet, totals, quote_vegas, vega_sums)
    run(surface, trades, flags, request, output, strict=strict, history=history, solve=solve)


@command
def export(
    surface: SurfaceArgument,
    what: Annotated[Quantity, typer.Option(case_sensitive=False, help="The quantity to write.")],
    out: Annotated[Path, _option("FILE.csv", "The file to write.")],
    strikes: Annotated[
        str | None, _option("LIST", "For implied-vol, such as 95,100 or 80:120:5.")
    ] = None,
    maturities: Annotated[
        str | None, _option("LIST", "For implied-vol, such as 1w,0.5 or 1m:2y:1m.")
    ] = None,
) -> None:
    """Write the model's local vol, leverage, variance, correlation or implied vols as CSV."""
    from otlsv_cli.app.cli.export import run

    run(surface, what.value, out, strikes, maturities)
