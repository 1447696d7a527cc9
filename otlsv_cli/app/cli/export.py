"""`otlsv export`, and its lists of strikes and maturities, such as 1m,3m,1y:5y:1y."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from otlsv_cli.app.cli.console import announce_compiling, log, warn
from otlsv_cli.app.cli.files import calibration_files, check_output, open_surface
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
from otlsv_cli.io.results.tables import write_numeric_csv

_MAX_STRIKES, _MAX_MATURITIES = 1000, 2000
_MAX_STRIKE = 1e30  # far above any spot, and far below overflow
_ROUNDING = 1e-9  # relative; values this close are one, and a range still reaches its end
_TIMESTAMP_PIECES = 4  # between the colons of 2027-03-05 10:00:00+01:00


def run(path: Path, what: str, out: Path, strikes: str | None, maturities: str | None) -> None:
    if what != "implied-vol" and (strikes, maturities) != (None, None):
        raise InputError(
            f"--strikes and --maturities apply only to --what implied-vol. Leave them out: {what} "
            "has a grid of its own."
        )
    model = open_surface(path)
    check_output("--out", out, calibration_files(path), f"{what}.csv")
    times = None if maturities is None else _parse_maturities(maturities, model)
    levels = (
        None if strikes is None else _parse_list("--strikes", strikes, _parse_strike, _MAX_STRIKES)
    )

    from otlsv_cli.app import export  # imported late, so that a refusal comes at once

    with announce_compiling():
        if what == "implied-vol":
            table = export.implied_vol_table(model, times, levels)
        elif what == "local-vol":
            table = export.local_vol_table(model.surface)
        elif what == "leverage":
            table = export.classical_table(model)
        else:
            table = export.node_table(model.surface, what)
    warn(*table.warnings)
    log(f"Wrote {out}: {write_numeric_csv(out, table.columns):,} rows")


def _parse_strike(text: str) -> float:
    try:
        if abs(strike := float(text)) < _MAX_STRIKE:
            return strike
    except ValueError:
        pass
    raise ValueError(f"{text[:40]!r} is not a strike. Write a number in the spot's currency")


def _parse_maturities(text: str, model: CalibratedModel) -> Floats:
    flag, last = "--maturities", float(model.surface.t[-1])
    if model.as_of and model.as_of.pair:
        text = expand_tenor_ranges(text, _MAX_MATURITIES)
    times = _parse_list(flag, text, lambda item: _parse_years(item, model), _MAX_MATURITIES)
    if times[0] <= SAME_TIME:
        raise InputError(f"{flag}: {times[0]:g} years is too close to today. Give a later one.")
    try:
        check_horizon(float(times[-1]), last)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None
    return np.unique(np.minimum(times, last))


def _parse_years(text: str, model: CalibratedModel) -> float:
    try:
        return parse_maturity(text, model.as_of)
    except MissingValuationDateError as error:
        raise ValueError(f"{error} in {model.name}. Give years or a tenor") from None


def _parse_list(flag: str, text: str, parse: Callable[[str], float], limit: int) -> Floats:
    """Return the distinct positive values, in order, of items and FIRST:LAST:STEP ranges."""
    try:
        values = np.sort(
            np.concatenate([_parse_item(i.strip(), parse, limit) for i in text.split(",")])
        )
    except ValueError as error:
        raise InputError(f"{flag}: {error}.") from None
    values = values[np.diff(values, prepend=0.0) > _ROUNDING * values]
    if len(values) > limit:
        raise InputError(f"{flag}: {len(values):,} values are too many. Give up to {limit:,}.")
    return values


def expand_tenor_ranges(text: str, limit: int) -> str:
    """Rewrite ranges of tenors for an FX calendar, on which a tenor is a date and not a length."""
    items = []
    for item in text.split(","):
        parts = _split_range(item.strip())
        if len(parts) == 3 and (years := parse_tenor(parts[2])):
            item = f"{parts[0]}:{parts[1]}:{years!r}"
            tenors = [tenor for part in parts if (tenor := whole_tenor(part))]
            if len(tenors) == 3 and len({unit for _, unit in tenors}) == 1:
                (first, unit), (last, _), (step, _) = tenors
                if 0 < len(counts := range(first, last + 1, step)) <= limit:
                    item = ",".join(f"{count}{unit}" for count in counts)
        items.append(item)
    return ",".join(items)


def _split_range(text: str) -> list[str]:
    """Split at the colons that are not those of a time of day."""
    pieces, parts = text.split(":"), []
    while pieces:
        lengths = range(_TIMESTAMP_PIECES, 1, -1)
        length = next((n for n in lengths if is_date(":".join(pieces[:n]).strip())), 1)
        parts.append(":".join(pieces[:length]).strip())
        del pieces[:length]
    return parts


def _parse_item(text: str, parse: Callable[[str], float], limit: int) -> Floats:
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
    if steps >= limit:
        raise ValueError(f"{text} has over {limit:,} values. Take a longer step")
    return first + step * np.arange(math.floor(steps) + 1.0)
