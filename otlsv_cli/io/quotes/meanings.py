"""Columns whose headings mean different things to different vendors, settled by their cells."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.dates.maturities import PER_YEAR, ValuationTime
from otlsv_cli.errors import InputError
from otlsv_cli.io.config.load import Config
from otlsv_cli.io.quotes.layout import Findings, Records
from otlsv_cli.io.quotes.titles import Contract
from otlsv_cli.io.quotes.units import Values, rough_numbers
from otlsv_cli.io.tables.cells import Numbers, cell_times, is_blank, is_type, keyword, parse_is_call

_SNAPSHOT_SECONDS = 900
# Only Deribit's book summary has these, and there `creation_timestamp` is the summary's own.
_BOOK_SUMMARY = {"estimateddeliveryprice", "underlyingindex", "volume"}
_NOT_A_PRICE = re.compile(r"size|sz|qty|quant|amount|vol|iv|time|date|exch|spread|und|stock")


def without_futures(records: Records, findings: Findings) -> Records:
    """Leave out the rows with neither a type nor a strike, as an exchange lists its futures."""
    if not records.columns.keys() >= {"type", "strike"}:
        return records
    kinds, strikes = (records.columns[role].cells for role in ("type", "strike"))
    priced = [
        i
        for i, (kind, strike) in enumerate(zip(kinds, strikes, strict=True))
        if is_type(kind) or not (is_blank(strike) or not strike.strip("0.,"))
    ]
    if not 0 < len(priced) < len(kinds):
        return records
    first = records.lines[min(set(range(len(kinds))) - set(priced))]
    findings.warnings.append(
        f"{records.table.name}: left out {len(kinds) - len(priced)} rows that have neither a "
        f"strike nor a type, as futures do. The first is on line {first}."
    )
    return records.take(priced)


def with_quote_time(records: Records, numbers: Numbers, findings: Findings) -> Records:
    """Take a column such as `time` for the quotes' time only if it is that of one snapshot."""
    columns = dict(records.columns)
    stamp = columns.pop("stamp", None)
    if stamp and "date" not in columns:
        if _is_snapshot(records, numbers):
            columns["date"] = stamp
        else:
            findings.notes.append(
                f"{stamp.heading.text} may be the time of a listing or a last trade, and is not "
                "read; if it is that of the quotes, name it under quotes.columns.date"
            )
    return replace(records, columns=columns)


def _is_snapshot(records: Records, numbers: Numbers) -> bool:
    stamp = records.columns["stamp"]
    is_creation = stamp.heading.name == "creationtimestamp"
    # Contracts are listed on the second, whereas a reply is stamped to the millisecond.
    if is_creation and np.median(np.nan_to_num(rough_numbers(records, "stamp", numbers))) > 1e11:
        milliseconds = np.nan_to_num(rough_numbers(records, "stamp", numbers)) % 1000
        if np.median(milliseconds) > 0:
            return True
    headings = (*records.unused, *(column.heading for column in records.columns.values()))
    if is_creation and not _BOOK_SUMMARY & {heading.name for heading in headings}:
        return False
    try:
        moments = list(map(cell_times(numbers).timestamp, set(stamp.cells)))
    except (ValueError, InputError):
        return False
    times = [datetime.combine(m.day, m.clock, tzinfo=None) for m in moments if m.clock]
    is_timed = len(times) == len(moments)
    return is_timed and (max(times) - min(times)).total_seconds() <= _SNAPSHOT_SECONDS


def with_option_price(
    records: Records,
    contracts: Sequence[Contract | None],
    config: Config,
    numbers: Numbers,
    findings: Findings,
) -> Records:
    """Leave under `price` only the option's own. A last trade is the last resort."""
    columns, mapping = dict(records.columns), config.quotes.columns
    is_stated = any((mapping.price, mapping.call_price, mapping.put_price))
    for role in ("last",) if is_stated else ("price", "last"):
        if role in columns and _is_the_underlying(records, role, numbers):
            column = columns.pop(role)
            columns.setdefault("underlying_price", column)
            findings.notes.append(
                f"{column.heading.text} is the underlying's, since it does not move with the strike"
            )
            if not columns.keys() & {"price", "last", "bid", "implied_vol", "bid_vol"}:
                raise InputError(
                    f"{records.place(role)}: it does not move with the strike, so it is the "
                    "underlying's price. Name the option's under quotes.columns.price."
                )
    if "last" in columns and not columns.keys() & {"price", "bid", "implied_vol", "bid_vol"}:
        columns["price"] = columns.pop("last")
    if "last" in columns and not columns.keys() & {"price", "bid"}:
        if _has_traded_pairs(records, contracts, numbers) and _prefers_trades(
            records, config, findings
        ):
            columns["price"] = columns.pop("last")
        else:
            records = replace(records, unread=[columns["last"].heading.text, *records.unread])
    if "price" in columns and "bid" not in columns and not is_stated:
        _warn_of_unread_quotes(records, columns["price"].heading.text, config, findings)
    return replace(records, columns=columns)


def _has_traded_pairs(
    records: Records, contracts: Sequence[Contract | None], numbers: Numbers
) -> bool:
    """Whether a call and a put of one strike and expiry both have a last trade."""
    columns = records.columns
    terms = [columns[role].cells for role in ("maturity", "term", "strike") if role in columns]
    sides: dict[object, set[bool]] = {}
    for i in np.flatnonzero(rough_numbers(records, "last", numbers) > 0).tolist():
        if contract := contracts[i]:
            sides.setdefault((contract.expiry, contract.strike), set()).add(contract.is_call)
        elif "type" in columns and is_type(kind := columns["type"].cells[i]):
            sides.setdefault(tuple(cells[i] for cells in terms), set()).add(parse_is_call(kind))
    return any(len(both) == 2 for both in sides.values())


def _prefers_trades(records: Records, config: Config, findings: Findings) -> bool:
    """Vols are fresher than last trades, but say nothing of the forwards, as pairs of trades do."""
    roles, options = records.columns.keys(), config.quotes
    if "forward" in roles or roles >= {"rate", "dividend"}:
        return False
    has_curves = all(r in roles or getattr(config.market, r) for r in ("rate", "dividend"))
    wants_vols = options.columns.implied_vol or options.bid_ask_vols == "interval"
    if has_curves or wants_vols:
        findings.warnings.append(
            f"{records.place('last')}: the vols are used, and not these last trades, whose calls "
            "and puts would imply the forwards. To use them, name them under quotes.columns.price "
            "and leave out market.dividend; or else list them under quotes.columns.ignore."
        )
        return False
    findings.warnings.append(
        f"{records.place('last')}: these last trades are used, and not the vols, since nothing "
        "else implies the forwards. If they are stale, list them under quotes.columns.ignore, and "
        "set market.rate and market.dividend."
    )
    return True


def _is_the_underlying(records: Records, role: str, numbers: Numbers) -> bool:
    """An option that costs about as much as its strike moves with the strike, one for one."""
    price, strike = (rough_numbers(records, name, numbers) for name in (role, "strike"))
    known = (price > 0) & (strike > 0)
    if len(np.unique(strike[known])) < 2:
        return False
    price, strike = np.log(price[known]), np.log(strike[known])
    if np.quantile(np.abs(price - strike), 0.25) > np.log(1.5):
        return False
    dated = next((records.columns[r] for r in ("maturity", "term") if r in records.columns), None)
    expiry = np.array(dated.cells if dated else [""] * len(known))[known]
    # A future's price differs by expiry, so compare within each, if that leaves any to compare.
    for group in (np.unique(expiry, return_inverse=True)[1], np.zeros(len(price))):
        order = np.lexsort((strike, group))
        steps = np.diff(strike[order])
        if (apart := (np.diff(group[order]) == 0) & (steps > 0)).any():
            return bool(np.median(np.abs(np.diff(price[order]))[apart] / steps[apart]) < 0.2)
    return False


def _warn_of_unread_quotes(records: Records, used: str, config: Config, findings: Findings) -> None:
    ignored = set(map(keyword, config.quotes.columns.ignore))
    unread = [
        heading
        for heading in records.unused
        if keyword(heading.text) not in ignored and not _NOT_A_PRICE.search(heading.name)
    ]
    bid, ask = (
        next((heading.text for heading in unread if re.search(word, heading.name)), None)
        for word in ("bid", "ask|offer")
    )
    if bid and ask:
        findings.warnings.append(
            f"{records.table.name}: the prices are from {used}, but {bid} and {ask} look like bids "
            "and asks, which are fresher. Name them under quotes.columns.bid and "
            "quotes.columns.ask, or list them under quotes.columns.ignore."
        )


def check_term(values: Values, maturity: Floats, valuation: ValuationTime | None) -> None:
    """Warn if the file's own count of days or years belies the dates, whatever its unit."""
    records = values.records
    if valuation is None or not records.columns.keys() & {"maturity", "symbol"}:
        return
    count = rough_numbers(records, "term", values.numbers)
    if not (known := (count > 0) & np.isfinite(maturity)).any():
        return
    heading = records.columns["term"].heading
    units = {"days": ("days", "trading_days"), None: tuple(PER_YEAR)}.get(heading.unit)
    years, gaps = maturity[known], []
    for unit in units or [heading.unit if heading.unit in PER_YEAR else "years"]:
        gap = 365 * (count[known] / PER_YEAR[str(unit)] - years)
        # Vendors count the first day or not, round, and have years of 360 days or of 252.
        slack = {"days": 1.5, "years": 2.5, "months": 16}.get(str(unit), 4)
        share = 0.0 if unit == "days" else 0.04
        if np.median(np.abs(gap) - share * 365 * np.abs(years)) <= slack:
            return
        gaps.append(float(np.median(gap)))
    days = min(gaps, key=abs) if heading.unit is None else gaps[0]
    values.findings.warnings.append(
        f"{records.place('term')}: it makes the maturities {abs(days):.0f} days "
        f"{'longer' if days > 0 else 'shorter'} than the dates do from {valuation.day}, and the "
        "dates are used. Check market.valuation_date and quotes.date_order, or list this column "
        "under quotes.columns.ignore."
    )
