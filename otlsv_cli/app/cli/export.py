"""`otlsv export`."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from otlsv_cli.app.cli.console import COMPILING, tell, warn
from otlsv_cli.app.cli.price import open_and_warn
from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.market.result import CalibratedModel
from otlsv_cli.dates.maturities import (
    SAME_TIME,
    MissingValuationDateError,
    parse_maturity,
    parse_tenor,
    whole_tenor,
)
from otlsv_cli.dates.timestamps import is_date
from otlsv_cli.engines.book import check_horizon
from otlsv_cli.errors import InputError
from otlsv_cli.io.results.outputs import check_destination
from otlsv_cli.io.results.tables import write_numeric_csv

# MERGED cli.ranges
# Lists of numbers on the command line, such as 1m,3m,1y:5y:1y.

_ROUNDING = 1e-9  # relative; values this close are one, and a range still reaches its end
_STAMP_PIECES = 4  # between the colons of 2027-03-05 10:00:00+01:00


def parse_list(flag: str, text: str, parse: Callable[[str], float], most: int) -> Floats:
    """Return the distinct positive values, in order, of items and FIRST:LAST:STEP ranges."""
    try:
        values = np.sort(np.concatenate([_item(i.strip(), parse, most) for i in text.split(",")]))
    except ValueError as error:
        raise InputError(f"{flag}: {error}.") from None
    values = values[np.diff(values, prepend=0.0) > _ROUNDING * values]
    if len(values) > most:
        raise InputError(f"{flag}: {len(values):,} values are too many. Give up to {most:,}.")
    return values


def spell_out_tenors(text: str, most: int) -> str:
    """Rewrite ranges for a calendar, on which a tenor is a date and so cannot serve as a step."""
    items = []
    for item in text.split(","):
        parts = _split_range(item.strip())
        if len(parts) == 3 and (years := parse_tenor(parts[2])):
            item = f"{parts[0]}:{parts[1]}:{years!r}"
            tenors = [tenor for part in parts if (tenor := whole_tenor(part))]
            if len(tenors) == 3 and len({unit for _, unit in tenors}) == 1:
                (first, unit), (last, _), (step, _) = tenors
                if 0 < len(counts := range(first, last + 1, step)) <= most:
                    item = ",".join(f"{count}{unit}" for count in counts)
        items.append(item)
    return ",".join(items)


def _split_range(text: str) -> list[str]:
    """Split at the colons that are not those of a time of day."""
    pieces, parts = text.split(":"), []
    while pieces:
        lengths = range(_STAMP_PIECES, 1, -1)
        length = next((n for n in lengths if is_date(":".join(pieces[:n]).strip())), 1)
        parts.append(":".join(pieces[:length]).strip())
        del pieces[:length]
    return parts


def _item(text: str, parse: Callable[[str], float], most: int) -> Floats:
    parts = _split_range(text)
    if len(parts) not in (1, 3) or not all(parts):
        raise ValueError(
            f"{text[:40]!r} is neither a value nor a range. "
            "Separate values by commas, and write a range as FIRST:LAST:STEP"
        )
    numbers = [parse(part) for part in parts]
    for part, number in zip(parts, numbers, strict=True):
        if not number > 0:
            raise ValueError(f"{part[:40]} is not above 0. Give a larger value")
    if len(numbers) == 1:
        return np.array(numbers)
    first, last, step = numbers
    if is_date(parts[2]):
        raise ValueError(f"the step of {text} is a date. Write it as a tenor, such as 1w")
    if last < first:
        raise ValueError(f"{text} runs backwards. Write FIRST:LAST:STEP, with the smaller first")
    steps = (last - first) / step * (1 + _ROUNDING)
    if steps >= most:
        raise ValueError(f"{text} has over {most:,} values. Take a longer step")
    return first + step * np.arange(math.floor(steps) + 1.0)


# MERGED cli.export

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

    from otlsv_cli.app import export
    from otlsv_cli.numerics.jit import on_compile  # late: a refusal need not wait for LLVM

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


def _maturities(text: str, model: CalibratedModel) -> Floats:
    flag, last = "--maturities", float(model.surface.t[-1])
    if model.as_of and model.as_of.pair:
        text = spell_out_tenors(text, _MOST_MATURITIES)
    times = parse_list(flag, text, lambda item: _parse_years(flag, item, model), _MOST_MATURITIES)
    if times[0] <= SAME_TIME:
        raise InputError(f"{flag}: {times[0]:g} years is as good as today. Give a later one.")
    try:
        check_horizon(float(times[-1]), last)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None
    return np.unique(np.minimum(times, last))


def _parse_years(flag: str, text: str, model: CalibratedModel) -> float:
    try:
        return parse_maturity(text, model.as_of)
    except MissingValuationDateError as error:
        raise InputError(f"{flag}: {error} in {model.name}. Give years or a tenor.") from None
    except ValueError as error:
        raise InputError(f"{flag}: {error}.") from None
