"""The quote file.

Columns, in any order: `maturity` (years, tenor or date), `strike`, `type` (call or put), and
`implied_vol`, `price`, or `bid` and `ask`. Others are ignored. A cell that cannot be understood is
an error; whether an understood quote is usable is decided later.
"""

import math
from collections.abc import Callable

import numpy as np

from otlsv_cli.errors import InputError
from otlsv_cli.files.config import Config
from otlsv_cli.files.table import Table, read_tables
from otlsv_cli.files.text import all_problems
from otlsv_cli.market.maturities import MissingValuationDateError, parse_maturity
from otlsv_cli.market.quotes import Quotes

_REQUIRED = ("maturity", "strike", "type")
_VALUES = ("implied_vol", "price", "bid", "ask")
_LARGEST_VOL = 5.0


def read_quotes(config: Config) -> Quotes:
    path, valuation_date = config.quote_file, config.valuation_date
    table = read_tables(path)[0]
    parsers: dict[str, Callable[[str], float]] = {
        "maturity": lambda text: parse_maturity(text, valuation_date),
        "strike": _strike,
        "type": _is_call,
        "implied_vol": _vol,
        "price": _number,
        "bid": _number,
        "ask": _number,
    }
    positions = _find_columns(table)
    table = Table(table.name, table.rows[1:])
    values = {name: np.full(len(table.rows), np.nan) for name in parsers}
    problems = []
    for i, row in enumerate(table.rows):
        for name, position in positions.items():
            if not row.cells[position] and name in _VALUES:
                continue
            try:
                values[name][i] = parsers[name](row.cells[position])
            except MissingValuationDateError as error:
                raise InputError(
                    f"{path}, line {row.line}, column {name}: {error}. "
                    "Set market.valuation_date in the config."
                ) from None
            except ValueError as error:
                problems.append(f"{path}, line {row.line}, column {name}: {error}.")
    if problems:
        raise all_problems(problems)
    return Quotes(
        source=str(path),
        line=np.array([row.line for row in table.rows], dtype=np.int64),
        maturity=values["maturity"],
        strike=values["strike"],
        is_call=values["type"] == 1,
        vol=values["implied_vol"],
        price=values["price"],
        bid=values["bid"],
        ask=values["ask"],
    )


def _find_columns(table: Table) -> dict[str, int]:
    place = f"{table.name}, line {table.rows[0].line}"
    names = [cell.lower() for cell in table.rows[0].cells]
    known = [name for name in (*_REQUIRED, *_VALUES) if name in names]
    for name in known:
        if names.count(name) > 1:
            raise InputError(f"{place}: the column {name} appears twice. Remove one.")
    missing = [name for name in _REQUIRED if name not in known]
    if ("bid" in known) != ("ask" in known):
        missing.append("ask" if "bid" in known else "bid")
    elif not any(name in known for name in _VALUES):
        missing.append("implied_vol")
    if missing:
        raise InputError(
            f"{place}: no column named {', '.join(missing)} in the header "
            f"{','.join(table.rows[0].cells)[:200]!r}. Name the comma-separated columns maturity, "
            "strike, type, and implied_vol, price, or bid and ask."
        )
    return {name: names.index(name) for name in known}


def _number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{text[:40]!r} is not a number. Write one like 1234.5")
    return value


def _strike(text: str) -> float:
    if (strike := _number(text)) <= 0:
        raise ValueError(f"{text} is not above 0. Give the strike in the currency of the spot")
    return strike


def _vol(text: str) -> float:
    if (vol := _number(text)) > _LARGEST_VOL:
        raise ValueError(f"{text} would be {vol:.0%}. Vols are decimals: write {vol / 100:g}")
    return vol


def _is_call(text: str) -> bool:
    if text.lower() not in ("call", "put"):
        raise ValueError(f"{text[:40]!r} is not an option type. Write call or put")
    return text.lower() == "call"
