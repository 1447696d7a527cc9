"""From records of text to quotes, for every layout that quotes by strike.

A cell that cannot be understood is an error. Whether an understood quote is usable is decided
later, so expired, crossed and repeated ones pass through.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.errors import all_problems, listing
from otlsv_cli.io.config.load import Config
from otlsv_cli.io.quotes.expiries import read_maturities, with_stated_expiry
from otlsv_cli.io.quotes.layout import UNUSED_VOL_SPREADS, Findings, Records, with_pair
from otlsv_cli.io.quotes.meanings import (
    check_term,
    with_option_price,
    with_quote_time,
    without_futures,
)
from otlsv_cli.io.quotes.times import check_width, date_order, select_date
from otlsv_cli.io.quotes.titles import (
    Contract,
    Titles,
    parse_symbol,
    read_sheet_name,
    read_titles,
    underlying_of,
)
from otlsv_cli.io.quotes.units import Values, read_rates, rough_numbers
from otlsv_cli.io.tables.cells import Numbers, cell_times, is_blank, parse_is_call
from otlsv_cli.io.text import AmbiguousInputError
from otlsv_cli.market.quotes import Quotes

# MERGED files.quotes.underlying
# The underlying's price in a file: a spot if all expiries share it, and otherwise a forward.

_SPOT_DRIFT = 0.02  # within one snapshot
# A spot moves this much while a script fetches one expiry after another.
_FETCHING_DRIFT = 0.005
_ROUNDING = 2e-4
_SIDES = ("underlying_bid", "underlying_ask")


class Underlying(NamedTuple):
    spot: float | None
    forward: Floats  # (m,) NaN where the row has none
    roles: dict[str, str | None]  # what each column turned out to be; None if it is not used


def read_underlying(
    values: Values, titles: Titles, maturity: Floats, *, is_crypto: bool
) -> Underlying:
    columns = values.records.columns
    prices: dict[str, Floats] = {r: values.column(r) for r in ("spot", "forward") if r in columns}
    sources: dict[str, tuple[str, ...]] = {role: (role,) for role in prices}
    is_stated = values.config.quotes.columns.spot is not None
    may_be_forward = "spot" in prices and "forward" not in prices and not is_stated
    if may_be_forward and _is_forward(values, "spot", prices["spot"], maturity):
        prices, sources = {"forward": prices["spot"]}, {"forward": ("spot",)}
    if len(prices) < 2 and (other := _underlying_price(values)):
        roles, price = other
        # To a crypto exchange, an option's underlying is the future of its expiry.
        if "forward" in prices:
            role = None if is_crypto or _change(price, maturity) > _ROUNDING else "spot"
        elif is_crypto or _is_forward(values, roles[0], price, maturity):
            role = "forward"
        else:
            role = "spot"
        if role and role not in prices:
            prices[role], sources[role] = price, roles
    blank = np.full(len(maturity), np.nan)
    spot = _spot(values, titles, prices.get("spot", blank), sources.get("spot", ("",))[0])
    meanings = {source: role for role in sources for source in sources[role]}
    unused = dict.fromkeys(("spot", "underlying_price", *_SIDES))
    return Underlying(spot, prices.get("forward", blank), unused | meanings)


def _underlying_price(values: Values) -> tuple[tuple[str, ...], Floats] | None:
    """Return the columns that give it, and the price or else the mid."""
    if ((price := values.column("underlying_price")) > 0).any():
        return ("underlying_price",), price
    bid, ask = (rough_numbers(values.records, role, values.numbers) for role in _SIDES)
    quoted = (bid > 0) & (ask > 0)
    return (_SIDES, np.where(quoted, (bid + ask) / 2, np.nan)) if quoted.any() else None


def _is_forward(values: Values, role: str, price: Floats, maturity: Floats) -> bool:
    change, columns = _change(price, maturity), values.records.columns
    if change <= _ROUNDING:
        return False
    heading = columns[role].heading.text
    told = f"{heading} changes with the expiry, by {change:.2%}, so it is read as the forward"
    if change > _FETCHING_DRIFT:
        values.findings.notes.append(f"{told}; if it is not, name it under quotes.columns.spot")
        return True
    kinds = {cell[:1].lower() for cell in columns["type"].cells} if "type" in columns else set()
    has_parity = columns.keys() & {"bid", "price"} and (len(kinds) > 1 or "symbol" in columns)
    if role == "spot" or has_parity:
        return False
    values.findings.warnings.append(
        f"{values.records.table.name}: {told}. It may instead be a spot that moved during the "
        "download: name it under quotes.columns.spot or quotes.columns.forward."
    )
    return True


def _change(price: Floats, maturity: Floats) -> float:
    """Return how far the price differs between expiries, or 0 if it differs as much within them."""
    known = (price > 0) & np.isfinite(maturity)
    smiles = [np.log(price[known & (maturity == time)]) for time in np.unique(maturity[known])]
    if len(smiles) < 2:
        return 0.0
    levels = np.array([np.median(smile) for smile in smiles])
    within = np.median([np.median(np.abs(smile - np.median(smile))) for smile in smiles])
    # One odd expiry among several that agree is a bad row, and not a curve.
    between = np.median(np.abs(levels - np.median(levels)))
    return float(np.ptp(levels)) if between > 3 * within else 0.0


def _spot(values: Values, titles: Titles, spots: Floats, role: str) -> float | None:
    if (spots := spots[spots > 0]).size:
        spot = float(np.median(spots))
        if np.ptp(spots) > _SPOT_DRIFT * spot:
            values.findings.warnings.append(
                f"{values.records.place(role)}: the spot runs from {spots.min():g} to "
                f"{spots.max():g}, so the quotes may be of different times. Its median is {spot:g}."
            )
        return spot
    if titles.spot and (spot := values.numbers.parse(titles.spot.text)) > 0:
        values.findings.notes.append(f"spot {spot:g}, from line {titles.spot.line}")
        return spot
    return None


# MERGED files.quotes.rows

Contracts = Sequence[Contract | None]


def interpret(records: Records, config: Config) -> Quotes:
    findings, titles = Findings(), read_titles(records.titles)
    numbers = Numbers(records.table, config.quotes.decimal_mark)
    records = with_stated_expiry(_with_outside_columns(records, titles), config, findings)
    records = with_quote_time(without_futures(records, findings), numbers, findings)
    order = date_order(records, titles, config, findings)
    records, contracts, underlying = _select_underlying(records, config, findings)
    count = len(records.lines)
    is_crypto = underlying in ("BTC", "ETH") or any(c and c.is_crypto for c in contracts)
    records, valuation = select_date(
        records,
        titles,
        config,
        cell_times(numbers, order).timestamp,
        findings,
        never_closes=is_crypto,
    )
    if len(records.lines) < count:
        contracts = _contracts(records, findings)
    records = with_option_price(records, contracts, config, numbers, findings)

    values = Values(records, config, numbers, findings)
    valuation = with_pair(valuation, config, records.table.name)
    expiries, maturity, valuation = read_maturities(
        records, contracts, valuation, config, numbers, order, findings
    )
    check_term(values, maturity, valuation)
    spot, forward, roles = read_underlying(values, titles, maturity, is_crypto=is_crypto)
    _describe(records, roles, findings)
    if "strike" in records.columns:
        strike = values.strikes(config.market.spot or spot)
    else:
        strike = np.array([contract and contract.strike for contract in contracts], float)
    is_call = _stated_types(values, contracts)
    price, bid, ask = (values.prices(role) for role in ("price", "bid", "ask"))
    vol = _vols(values, strike, maturity)
    bid_vol, ask_vol = _vol_spreads(values, strike, maturity)
    rate, dividend = read_rates(values, maturity)
    if findings.problems:
        raise all_problems(sorted(dict.fromkeys(findings.problems), key=_line_in))
    _check_symbols(records, contracts, strike, is_call)
    check_width(values, maturity, strike, vol)

    if config.quotes.price_scale:
        findings.notes.append(f"prices are multiplied by {config.quotes.price_scale:g}")
    dearest = np.where(ask > 0, ask, price)
    # Options on a pair such as SOL_USDC are paid for in its second currency.
    may_be_coin = is_crypto and "_USD" not in (underlying or "")
    level = np.where(forward > 0, forward, spot or np.median(strike))
    in_coin = values.in_coin(dearest, strike / level, level, maturity, is_crypto=may_be_coin)
    if is_call is None and (dearest > 0).any():
        is_call = [values.all_calls(dearest, strike, maturity)] * len(strike)
    if config.quotes.fx is not None:
        findings.warnings.append(
            f"{records.table.name}: quotes.fx is not used, since the quotes are by strike."
        )
    return Quotes(
        source=str(config.quote_file),
        line=np.array(records.lines, np.int64),
        maturity=maturity,
        strike=strike,
        is_call=np.array(is_call or [True] * len(strike), bool),
        vol=vol,
        price=price,
        bid=bid,
        ask=ask,
        as_of=valuation,
        expiry=tuple(expiries),
        spot=spot,
        bid_vol=bid_vol,
        ask_vol=ask_vol,
        last=values.last_trades(),
        forward=np.where(forward > 0, forward, np.nan) if (forward > 0).any() else None,
        rate=rate,
        dividend=dividend,
        series=tuple(c.root if c else "" for c in contracts) if any(contracts) else None,
        in_coin=in_coin,
        typed=is_call is not None,
        unread=tuple(records.unread),
        notes=tuple(dict.fromkeys(findings.notes)),
        warnings=tuple(findings.warnings),
    )


def _line_in(problem: str) -> int:
    found = re.search(r", (?:line|record|row) (\d+)", problem)
    return int(found[1]) if found else 0


def _with_outside_columns(records: Records, titles: Titles) -> Records:
    """Take an expiry or a type that the columns lack from the title or the sheet's name."""
    roles = records.columns.keys()
    sheet = read_sheet_name(records.table.sheet)
    text = titles.expiry.text if titles.expiry else sheet.maturity
    if text and not roles & {"maturity", "term", "symbol"}:
        source = "(the title)" if titles.expiry else "(the sheet's name)"
        records = records.with_constant("maturity", text, source)
    if sheet.type and not roles & {"type", "symbol"}:
        records = records.with_constant("type", sheet.type, "(the sheet's name)")
    return records


def _describe(records: Records, renamed: Mapping[str, str | None], findings: Findings) -> None:
    findings.notes.insert(0, f"layout: {records.description}")
    roles = {role: role for role in records.columns} | {"last": None, **renamed}
    headings: dict[str, list[str]] = {}
    for role, column in records.columns.items():
        if column.heading.text and (name := roles[role]):
            headings.setdefault(name, []).append(column.heading.text)
    used = [f"{role} = {' and '.join(texts)}" for role, texts in headings.items()]
    if records.has_headings:
        findings.notes.insert(1, f"columns: {', '.join(used)}")
    findings.notes += records.findings.notes
    findings.warnings += records.findings.warnings
    if skipped := records.skipped:
        findings.warnings.append(
            f"{records.table.name}: skipped line {listing([str(row.line) for row in skipped])}, "
            f"as text that is not a quote: {' '.join(skipped[0].cells).strip()[:40]!r}."
        )


def _contracts(records: Records, findings: Findings) -> Contracts:
    if "symbol" not in records.columns:
        return [None] * len(records.lines)
    roles = records.columns.keys()
    needed = not (roles >= {"strike", "type"} and roles & {"maturity", "term"})
    return records.parse("symbol", parse_symbol, findings if needed else Findings())


def _select_underlying(
    records: Records, config: Config, findings: Findings
) -> tuple[Records, Contracts, str | None]:
    contracts = _contracts(records, findings)
    roots = [contract.root if contract else "" for contract in contracts]
    has_column = "underlying" in records.columns
    labels = records.columns["underlying"].cells if has_column else roots
    family = {label: "" if is_blank(label) else underlying_of(label) for label in set(labels)}
    names = [name for name, _ in Counter(family[label] for label in labels).most_common() if name]
    wanted = {name.upper().lstrip("^$.") for name in config.quotes.underlying or ()}
    if not names or (len(names) == 1 and not wanted):
        return records, contracts, next(iter(names), None)
    kept = [
        i for i, label in enumerate(labels) if wanted & {family[label], roots[i], label.upper()}
    ]
    if not kept:
        cause = f"it has quotes on {listing(names)}"
        cause += f", and none on {listing(sorted(wanted))}" if wanted else ""
        raise AmbiguousInputError(records.table.name, cause, "quotes.underlying", names)
    if others := len(labels) - len(kept):
        findings.notes.append(f"left out {others} quotes that are not on {listing(sorted(wanted))}")
    return records.take(kept), [contracts[i] for i in kept], family[labels[kept[0]]]


def _stated_types(values: Values, contracts: Contracts) -> Sequence[bool | None] | None:
    if "type" in values.records.columns:
        return values.records.parse("type", parse_is_call, values.findings)
    if "symbol" in values.records.columns:
        return [contract and contract.is_call for contract in contracts]
    kind = values.config.quotes.type
    return [kind == "call"] * len(contracts) if kind else None


def _vols(values: Values, strike: Floats, maturity: Floats) -> Floats:
    roles = values.records.columns.keys()
    if "bid" in roles:
        try:
            return values.vols("implied_vol", strike, maturity)
        except (
            AmbiguousInputError
        ) as doubt:  # not worth stopping for, since bids and asks come first
            if doubt.key != "quotes.vol_unit":
                raise
            values.findings.notes.append(f"vols are not read: {doubt.cause} ({doubt.key})")
            return np.full(len(strike), np.nan)
    if "implied_vol" in roles or not roles >= {"bid_vol", "ask_vol"}:
        return values.vols("implied_vol", strike, maturity)
    values.findings.notes.append("each vol is the mean of the bid and ask vols")
    bid, ask = (values.vols(role, strike, maturity) for role in ("bid_vol", "ask_vol"))
    return np.where((bid > 0) & (ask >= bid), (bid + ask) / 2, np.nan)


def _vol_spreads(
    values: Values, strike: Floats, maturity: Floats
) -> tuple[Floats, Floats] | tuple[None, None]:
    roles, options = values.records.columns.keys(), values.config.quotes
    if "bid" in roles or not roles >= {"bid_vol", "ask_vol"}:
        return None, None
    if options.bid_ask_vols != "interval":
        values.findings.notes.append(UNUSED_VOL_SPREADS)
        return None, None
    values.findings.notes.append("the bid and ask vols are intervals")
    return values.vols("bid_vol", strike, maturity), values.vols("ask_vol", strike, maturity)


def _check_symbols(
    records: Records, contracts: Contracts, strike: Floats, is_call: Sequence[bool | None] | None
) -> None:
    """A symbol that contradicts its row shows that a column was misread."""
    problems = [
        f"{records.place('symbol', i)}: the symbol is of a {'call' if c.is_call else 'put'} at "
        f"{c.strike:g}, but its row is of a {'call' if call else 'put'} at {k:g}. Correct the row "
        "or quotes.strike_unit, or list this column under quotes.columns.ignore."
        for i, (c, k, call) in enumerate(
            zip(contracts, strike.tolist(), is_call or (), strict=False)
        )
        if c and (c.is_call != call or abs(c.strike - k) > 0.01 * k)
    ]
    if problems:
        raise all_problems(problems)
