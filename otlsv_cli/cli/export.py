"""`otlsv export`."""

from pathlib import Path

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.cli.console import COMPILING, tell, warn
from otlsv_cli.cli.price import open_and_warn
from otlsv_cli.cli.ranges import parse_list, spell_out_tenors
from otlsv_cli.dates.maturities import SAME_TIME, MissingValuationDateError, parse_maturity
from otlsv_cli.dates.origin import Origin
from otlsv_cli.errors import InputError
from otlsv_cli.files.results.numeric_csv import write_numeric_csv
from otlsv_cli.files.results.outputs import check_destination
from otlsv_cli.pricing.book import check_horizon
from otlsv_cli.workflow.pricing.price import Model

_MOST_STRIKES, _MOST_MATURITIES = 1000, 2000
_LARGEST_STRIKE = 1e30  # far above any spot, and far below overflow


def run(path: Path, what: str, out: Path, strikes: str | None, maturities: str | None) -> None:
    if what != "implied-vol" and (strikes, maturities) != (None, None):
        raise InputError(
            f"--strikes and --maturities apply only to --what implied-vol. Leave them out: {what} "
            "has a grid of its own."
        )
    check_destination(out, [path, path.with_suffix(".errors.csv")])
    if out.suffix.lower() != ".csv":
        raise InputError(f"--out: {out} does not end in .csv. Use a name like {what}.csv.")
    model = open_and_warn(path)
    times = None if maturities is None else _maturities(maturities, model)
    levels = None if strikes is None else parse_list("--strikes", strikes, _strike, _MOST_STRIKES)

    from otlsv_cli.pde.kernels.jit import on_compile  # late: a refusal need not wait for LLVM
    from otlsv_cli.workflow.pricing import export

    surface = model.surface
    with on_compile(lambda: tell(COMPILING)):
        if what == "implied-vol":
            table = export.implied_vol_table(model, times, levels)
        elif what == "local-vol":
            table = export.local_vol_table(surface)
        elif what == "leverage":
            table = export.classical_table(model)
        else:
            table = export.node_table(surface, what)
    for warning in table.warnings:
        warn(warning)
    tell(f"Wrote {out}: {write_numeric_csv(out, table.columns):,} rows")


def _strike(text: str) -> float:
    try:
        if abs(strike := float(text)) < _LARGEST_STRIKE:
            return strike
    except ValueError:
        pass
    raise ValueError(f"{text[:40]!r} is not a strike. Write a number in the spot's currency")


def _maturities(text: str, model: Model) -> Floats:
    flag, last = "--maturities", float(model.surface.t[-1])
    if isinstance(model.as_of, Origin) and model.as_of.pair:
        text = spell_out_tenors(text, _MOST_MATURITIES)
    times = parse_list(flag, text, lambda item: _parse_years(flag, item, model), _MOST_MATURITIES)
    if times[0] <= SAME_TIME:
        raise InputError(f"{flag}: {times[0]:g} years is as good as today. Give a later one.")
    try:
        check_horizon(float(times[-1]), last)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None
    return np.unique(np.minimum(times, last))


def _parse_years(flag: str, text: str, model: Model) -> float:
    try:
        return parse_maturity(text, model.as_of)
    except MissingValuationDateError as error:
        raise InputError(f"{flag}: {error} in {model.name}. Give years or a tenor.") from None
    except ValueError as error:
        raise InputError(f"{flag}: {error}.") from None
