"""The commands and their options.

Each command imports its work when it runs, so that `--help` and `--version` answer at once.
"""

import inspect
import io
import sys
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from otlsv_cli.app.cli.console import exit_codes
from otlsv_cli.products.table import PRODUCTS, TERMS
from otlsv_cli.products.terms import SHARED, Term, Terms
from otlsv_cli.version import VERSION

# MERGED cli.term_flags
# A flag for each term that a product declares.

Command = TypeVar("Command", bound=Callable[..., None])

_NAMES = [name + " (the default)" * (name == Terms.product) for name in PRODUCTS]
PRODUCT_HELP = f"{', '.join(_NAMES[:-1])} or {_NAMES[-1]}."


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def with_term_flags(command: Command) -> Command:
    """Show Typer the command's `**terms` as one option each, after `--product`."""
    signature = inspect.signature(command)
    *own, _ = signature.parameters.values()
    place = list(signature.parameters).index("product") + 1
    own[place:place] = map(_parameter, TERMS.values())
    command.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]
    return command


def _parameter(term: Term) -> inspect.Parameter:
    # Text is read as a cell is, since it may be a percentage, a date or a frequency.
    typed = None if term.words else float if term in SHARED and term.kind == "amount" else str
    kind: Any = typed or StrEnum(term.name, {word: word for word in term.words})
    option = typer.Option(
        flag_of(term.name), metavar=term.metavar, help=term.help, case_sensitive=False
    )
    return inspect.Parameter(
        term.name,
        inspect.Parameter.POSITIONAL_OR_KEYWORD,
        default=None,
        annotation=Annotated[kind | None, option],
    )


# MERGED cli.app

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


@app.command()
def init(
    quotes: Annotated[
        Path | None, typer.Argument(metavar="QUOTES", help="A CSV file or workbook of quotes.")
    ] = None,
    example: Annotated[
        bool, typer.Option("--example", help="Write a working example and its quotes instead.")
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.yaml", help="Default: named after the quotes, in this folder."),
    ] = None,
) -> None:
    """Write a commented config for a file of quotes. Never overwrites."""
    with exit_codes():
        from otlsv_cli.app.cli.check import run_init as run

        run(quotes, out, example=example)


@app.command()
def check(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The YAML config.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")] = False,
) -> None:
    """Show what is read, dropped and repaired, and the forwards, without calibrating."""
    with exit_codes():
        from otlsv_cli.app.cli.check import run_check as run

        run(config, as_json=as_json)


@app.command()
def calibrate(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The YAML config.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.npz", help="Default: the config's output, or else out.npz."),
    ] = None,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with 3 unless every quote is matched.")
    ] = False,
    warm_start: Annotated[
        Path | None, typer.Option(metavar="OLD.npz", help="Begin from this earlier calibration.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write the report here.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
    quiet: Annotated[
        bool, typer.Option("--quiet", help="Show no progress and no table; warnings remain.")
    ] = False,
) -> None:
    """Calibrate a model to option quotes.

    Writes the surface, and beside it the errors (.errors.csv) and a summary (.summary.json).
    """
    with exit_codes():
        from otlsv_cli.app.cli.calibrate import run_calibrate as run

        run(config, out, warm_start, report, strict=strict, as_json=as_json, quiet=quiet)


@app.command()
def report(
    surface: Annotated[Path, typer.Argument(metavar="FILE.npz", help="A calibrated surface.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="Default: beside the surface, with its name."),
    ] = None,
) -> None:
    """Show the verdict, the smiles and the model on one page that works offline."""
    with exit_codes():
        from otlsv_cli.app.cli.calibrate import run_report as run

        run(surface, out)


@app.command()
def batch(
    configs: Annotated[list[Path], typer.Argument(metavar="CONFIG...", help="The YAML configs.")],
    out_dir: Annotated[
        Path, typer.Option(metavar="DIR", help="For every job's files, and summary.csv.")
    ],
    jobs: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Jobs at a time. Default: one for each core."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    strict: Annotated[
        bool, typer.Option("--strict", help="Reject a job unless every quote is matched.")
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Run unchanged jobs too.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
    quiet: Annotated[
        bool, typer.Option("--quiet", help="Show no progress and no table; warnings remain.")
    ] = False,
) -> None:
    """Calibrate many configs, on local processes or a cluster.

    One job's failure never stops the others. A rerun skips the jobs that have not changed.
    """
    with exit_codes():
        from otlsv_cli.app.batch.run import Options
        from otlsv_cli.app.cli.batch import run

        options = Options(jobs=jobs, scheduler=scheduler, strict=strict, force=force)
        run(configs, out_dir, options, as_json=as_json, quiet=quiet)


@app.command()
@with_term_flags
def price(
    surface: Annotated[Path, typer.Option(metavar="FILE.npz", help="A calibrated surface.")],
    trades: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="A CSV file or workbook of trades.")
    ] = None,
    product: Annotated[str | None, typer.Option(metavar="NAME", help=PRODUCT_HELP)] = None,
    method: Annotated[
        Method | None,
        typer.Option(case_sensitive=False, help="Default: pde, or mc where only that applies."),
    ] = None,
    greeks: Annotated[
        bool, typer.Option("--greeks", help="Add delta, gamma, theta and the sensitivity to v0.")
    ] = False,
    accuracy: Annotated[
        float, typer.Option(metavar="SHARE", help="The error to aim for, as a share of the price.")
    ] = 1e-3,
    paths: Annotated[
        int | None,
        typer.Option(metavar="N", help="Monte Carlo paths. Default: as the accuracy needs."),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="Of the Monte Carlo paths.")] = 0,
    quote_vegas: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv", help="Write each trade's vega to each quote here."),
    ] = None,
    vega_sums: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv", help="Write the vegas' sums by maturity and book here."),
    ] = None,
    totals: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the book's totals here, as .csv or .json."),
    ] = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print the prices as CSV.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the prices as JSON.")] = False,
    quiet: Annotated[
        bool, typer.Option("--quiet", help="Show no progress; prices and warnings remain.")
    ] = False,
    **terms: object,
) -> None:
    """Price a file of trades, or one trade, under a calibrated surface.

    With neither, reprices the quotes that it was calibrated to.
    """
    with exit_codes():
        from otlsv_cli.app.cli.price import VegaFiles, run
        from otlsv_cli.engines.book import Request

        given = {"product": product} | terms
        flags = {name: value for name, value in given.items() if value is not None}
        request = Request(
            method=None if method is None else "mc" if method is Method.MC else "pde",
            greeks=greeks,
            accuracy=accuracy,
            paths=paths,
            seed=seed,
        )
        run(
            surface,
            trades,
            flags,
            request,
            VegaFiles(quote_vegas, vega_sums),
            totals_file=totals,
            as_csv=as_csv,
            as_json=as_json,
            quiet=quiet,
        )


@app.command()
def export(
    surface: Annotated[Path, typer.Argument(metavar="FILE.npz", help="A calibrated surface.")],
    what: Annotated[Quantity, typer.Option(case_sensitive=False, help="The table to write.")],
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="Where it goes.")],
    strikes: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="For implied-vol, such as 95,100 or 80:120:5."),
    ] = None,
    maturities: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="For implied-vol, such as 1w,0.5 or 1m:2y:1m."),
    ] = None,
) -> None:
    """Write the model's local vol, leverage, variance, correlation or implied vols as CSV."""
    with exit_codes():
        from otlsv_cli.app.cli.export import run

        run(surface, what.value, out, strikes, maturities)
