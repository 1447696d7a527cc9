"""The page's tables, as plain text that the template escapes."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from otlsv_cli.app.report import record as budget
from otlsv_cli.app.report.record import Record, miss
from otlsv_cli.app.report.smiles import Smile, describe
from otlsv_cli.calibration.market.result import QuoteFit
from otlsv_cli.dates.maturities import schedule_text, tenor
from otlsv_cli.model.surface import Surface
from otlsv_cli.products.table import QUOTED_TERMS

_WORST = 10
_QUOTE = {"line": "d", "maturity": ".4g", "strike": ".7g", "type": "s"}
_EXOTIC = {
    **dict.fromkeys(("id", "status", "product", "type"), "s"),
    "maturity": ".6g",
    **{term.name: "s" if term.words else ".6g" for term in QUOTED_TERMS},
    **dict.fromkeys(("weight", "bid", "ask", "market_price", "price_before"), ".6g"),
    "error_before": "+.2e",
    "model_price": ".6g",
    "price_error": "+.2e",
    "error_estimate": ".0e",
    "tolerance": ".2g",
    **dict.fromkeys(("least_price", "most_price"), ".4g"),
}


@dataclass(frozen=True)
class PageTable:
    columns: list[tuple[str, bool]]  # the heading, and whether the column holds words
    rows: list[list[str]]
    left_out: int


@dataclass(frozen=True)
class Group:
    """The rows that were dropped or repaired for one kind of reason."""

    status: str
    kind: str
    count: int
    example: str
    table: PageTable


def table(
    rows: Sequence[Mapping[str, Any]], formats: Mapping[str, str], most: int = budget.TABLE_ROWS
) -> PageTable:
    """Show the first rows, in the columns that one of them fills."""
    shown = rows[:most]
    keys = [key for key in formats if any(row.get(key) is not None for row in shown)]
    return PageTable(
        [(key.replace("_", " "), formats[key] == "s") for key in keys],
        [[_cell(row.get(key), formats[key]) for key in keys] for row in shown],
        len(rows) - len(shown),
    )


def changes(record: Record) -> list[Group]:
    """Return the repairs, worst first, and then the drops, commonest kind first."""
    groups: dict[tuple[str, str], list[QuoteFit]] = defaultdict(list)
    for quote in sorted(record.quotes, key=miss, reverse=True):
        if quote.status != "fitted":
            groups[quote.status, quote.reason.partition(":")[0]].append(quote)
    order = sorted(groups, key=lambda key: (key[0] == "dropped", -len(groups[key])))
    return [_group(*key, groups[key]) for key in order[: budget.LISTED]]


def worst_quotes(record: Record) -> PageTable:
    worst = sorted(filter(miss, record.kept), key=miss, reverse=True)[:_WORST]
    formats = _QUOTE | {"bid": ".6g", "ask": ".6g", "model_price": ".6g"}
    formats |= {"market_vol": ".3%", "model_vol": ".3%", "error_bp": "+.2f", "miss_bp": "+.2f"}
    if not record.has_spreads:
        del formats["model_price"], formats["miss_bp"]
    rows = [vars(quote) | {"note": quote.reason.partition(":")[0] or None} for quote in worst]
    return table(rows, formats | {"note": "s"})


def by_maturity(record: Record, smiles: Sequence[Smile]) -> PageTable:
    rows = []
    for smile in smiles:
        errors = [abs(quote.error_bp or 0) for quote in smile.quotes]
        rows.append(
            {
                "maturity": tenor(smile.maturity),
                "years": smile.maturity,
                "forward": smile.forward,
                "discount": smile.discount,
                "quotes": len(errors),
                "missed": sum(map(record.is_missed, smile.quotes)),
                "max_miss_bp": max(map(miss, smile.quotes)) if record.has_spreads else None,
                "max_error_bp": max(errors),
                "rms_error_bp": math.hypot(*errors) / math.sqrt(len(errors)),
            }
        )
    formats = {"maturity": "s", "years": ".4f", "forward": "#.7g", "discount": ".5f"}
    formats |= dict.fromkeys(("quotes", "missed"), "d")
    formats |= dict.fromkeys(("max_miss_bp", "max_error_bp", "rms_error_bp"), ".2f")
    return table(rows, formats)


def exotics(record: Record) -> PageTable:
    return table(record.summary.exotics, _EXOTIC)


def dividends(surface: Surface) -> PageTable:
    ex = surface.cash.ex
    columns = {
        "ex_in_years": ex,
        "amount": surface.cash.amount,
        "value_today": surface.cash.amount * surface.discount_at(ex),
        "forward_after": surface.forward_at(ex),
    }
    rows = [{key: float(column[n]) for key, column in columns.items()} for n in range(len(ex))]
    return table(rows, dict.fromkeys(columns, ".6g"))


def model(surface: Surface, record: Record | None) -> PageTable:
    heston = surface.heston
    fitted = record.summary.heston_fitted if record else []
    values: dict[str, object] = {"spot": f"{surface.spot:.8g}"}
    given = record.summary.heston_before_mixing if record else None
    for name, value in (given or asdict(heston)).items():
        values[name] = f"{value:z.6g}" + (" (fitted)" if name in fitted else "")
    if record and record.summary.mixing != 1:
        values["xi and eta_bar after mixing"] = f"{heston.xi:z.5g} and {heston.eta_bar:z.5g}"
    if heston.xi**2 > 0:
        values["Feller ratio, 2κθ/ξ²"] = f"{2 * heston.kappa * heston.theta / heston.xi**2:.3g}"
    values["last time, in years"] = f"{surface.t[-1]:.6g}"
    values["grid"] = "{} steps, {} spot nodes, {} variance nodes".format(*surface.sigma2.shape)
    if record:
        summary = record.summary
        values |= {
            "mixing": f"{summary.mixing:g}" + (" (fitted)" if summary.mixing_trials else ""),
            "transport cost": f"{summary.cost:.5g}",
            "start": "warm" if summary.warm_start else "cold",
            "calibrated by": f"otlsv {summary.version}, in {summary.seconds:.2f} s",
        }
    return _pairs("parameter", values)


def settings(record: Record) -> PageTable:
    """Leave out the keys that were left to the program, and the exotics, which have a table."""
    given = dict(record.settings)
    if isinstance(given.get("exotics"), list):
        del given["exotics"]
    return _pairs("config key", dict(_flatten(given)))


def _group(status: str, kind: str, quotes: list[QuoteFit]) -> Group:
    formats = _QUOTE | {"bid": ".6g", "ask": ".6g", "market_vol": ".2%", "reason": "s"}
    example = f"{describe(quotes[0])}: {quotes[0].reason.partition(': ')[2] or kind}"
    rows = table(list(map(vars, quotes)), formats, budget.LISTED)
    return Group(status, budget.clipped(kind), len(quotes), budget.clipped(example), rows)


def _flatten(section: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in section.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        elif isinstance(value, list) and value:
            yield prefix + key, ", ".join(_cell(item, ".6g") for item in value)
        elif value not in (None, []):
            yield prefix + key, value if isinstance(value, str) else json.dumps(value)


def _pairs(heading: str, values: Mapping[str, object]) -> PageTable:
    rows = [{heading: key, "value": value} for key, value in values.items()]
    return table(rows, {heading: "s", "value": "s"})


def _cell(value: object, spec: str) -> str:
    if isinstance(value, int | float) and spec != "s":
        return format(value, spec)
    if isinstance(value, list):
        return schedule_text(value)
    return "" if value is None else budget.clipped(str(value))
