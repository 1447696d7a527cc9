"""The commands and their options.

Each command imports its work when it runs, so that `--help` and `--version` answer at once.
"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from otlsv_cli.cli.console import exit_codes
from otlsv_cli.version import VERSION

app = typer.Typer(
    name="otlsv",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # importing Rich would double the time that --help takes
    context_settings={"help_option_names": ["-h", "--help"]},
)


class OptionType(StrEnum):
    CALL = "call"
    PUT = "put"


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
        from otlsv_cli.cli.init import run

        run(quotes, out, example=example)


@app.command()
def check(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The YAML config.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")] = False,
) -> None:
    """Show what is read, dropped and repaired, and the forwards, without calibrating."""
    with exit_codes():
        from otlsv_cli.cli.check import run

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
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
    quiet: Annotated[
        bool, typer.Option("--quiet", help="Show no progress and no table; warnings remain.")
    ] = False,
) -> None:
    """Calibrate a model to option quotes.

    Writes the surface, and beside it the errors (.errors.csv) and a summary (.summary.json).
    """
    with exit_codes():
        from otlsv_cli.cli.calibrate import run

        run(config, out, strict=strict, as_json=as_json, quiet=quiet)


@app.command()
def price(
    surface: Annotated[Path, typer.Option(metavar="FILE.npz", help="A calibrated surface.")],
    strike: Annotated[
        float | None, typer.Option(metavar="K", help="In the currency of the spot.")
    ] = None,
    maturity: Annotated[
        str | None, typer.Option(metavar="T", help="Years (0.5), a tenor (6m) or a date.")
    ] = None,
    option_type: Annotated[OptionType | None, typer.Option("--type", help="Default: call.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the prices as JSON.")] = False,
) -> None:
    """Price European options under a calibrated surface.

    Without --strike and --maturity, reprices the quotes that it was calibrated to.
    """
    with exit_codes():
        from otlsv_cli.cli.price import run

        run(surface, strike, maturity, option_type, as_json=as_json)
