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
from otlsv_cli.io.quotes import units
from otlsv_cli.io.quotes.expiries import read_maturities
from otlsv_cli.io.quotes.layout import UNUSED_VOL_SPREADS, Records, with_pair
from otlsv_cli.io.quotes.times import choose_date_column, find_date_order, select_date
from otlsv_cli.io.quotes.titles import (
    Titles,
    parse_symbol,
    read_sheet_name,
    read_titles,
    underlying_of,
)
from otlsv_cli.io.quotes.vendors import choose_price_column, drop_futures
from otlsv_cli.io.tables.cells import is_blank, parse_is_call
from otlsv_cli.io.text import AmbiguousInputError
from otlsv_cli.market.quotes import Quotes

# Relative changes in the underlying's price.
_MAX_SPOT_RANGE = 0.02  # within one snapshot
_MAX_DOWNLOAD_DRIFT = 0.005  # while a script fetches one expiry after another
_ROUNDING = 2e-4
_UNDERLYING_SIDES = ("underlying_bid", "underlying_ask")


class _Underlying(NamedTuple):
    spot: float | None
    forward: Floats  # (m,) NaN where the row has none
    roles: dict[str, str | None]  # what each column turned out to be; None if it is not used


def interpret(records: Records) -> Quotes:
    titles = read_titles(records.titles)
    _fill_in_expiry_and_type(records, titles)
    drop_futures(records)
    choose_date_column(records)
    order = find_date_order(records, titles)
    name = _select_underlying(records)
    is_crypto = name in ("BTC", "ETH") or any(c and c.is_crypto for c in records.contracts)
    valuation = select_date(records, titles, order, never_closes=is_crypto)
    choose_price_column(records)

    valuation = with_pair(valuation, records.config, records.table.name)
    expiries, maturity, valuation = read_maturities(records, valuation, order)
    spot, forward, roles = _read_underlying(records, titles, maturity, is_crypto)
    _describe(records, roles)
    strike = units.read_strikes(records, records.config.market.spot or spot)
    is_call = _stated_types(records)
    price, bid, ask = (units.read_prices(records, role) for role in ("price", "bid", "ask"))
    vol = _read_vols(records, strike, maturity)
    bid_vol, ask_vol = _read_vol_spreads(records, strike, maturity)
    rate, dividend = units.read_rates(records, maturity)
    if problems := records.findings.problems:
        raise all_problems(sorted(dict.fromkeys(problems), key=_line_in))
    _check_symbols(records, strike, is_call)
    units.check_smile_widths(records, maturity, strike, vol)

    ask_or_price = np.where(ask > 0, ask, price)
    # Options on a pair such as SOL_USDC are paid for in its second currency.
    may_be_coin = is_crypto and "_USD" not in (name or "")
    level = np.where(forward > 0, forward, spot or np.median(strike))
    in_coin = units.is_in_coin(records, ask_or_price, strike, level, maturity, may_be_coin)
    if is_call is None and (ask_or_price > 0).any():
        is_call = [_are_all_calls(records, ask_or_price, strike, maturity)] * len(strike)
    roots = tuple(contract.root if contract else "" for contract in records.contracts)
    return Quotes(
        source=str(records.config.quote_file),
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
        last=units.read_last_trades(records),
        forward=np.where(forward > 0, forward, np.nan) if (forward > 0).any() else None,
        rate=rate,
        dividend=dividend,
        series=roots if any(roots) else None,
        in_coin=in_coin,
        typed=is_call is not None,
        unread=tuple(records.unread),
        notes=tuple(dict.fromkeys(records.findings.notes)),
        warnings=tuple(records.findings.warnings),
    )


def _line_in(problem: str) -> int:
    found = re.search(r", (?:line|record|row) (\d+)", problem)
    return int(found[1]) if found else 0


def _fill_in_expiry_and_type(records: Records, titles: Titles) -> None:
    """Take what the columns lack from the title, the sheet's name or the config."""
    sheet, stated = read_sheet_name(records.table.sheet), records.options.expiry
    if not records.has_any("maturity", "term", "symbol") and (titles.expiry or sheet.maturity):
        source = "(the title)" if titles.expiry else "(the sheet's name)"
        records.set_constant("maturity", titles.expiry or sheet.maturity, source)
    if sheet.type and not records.has_any("type", "symbol"):
        records.set_constant("type", sheet.type, "(the sheet's name)")
    if records.has_any("maturity", "term", "symbol"):
        if stated:
            records.warn("quotes.expiry is not used, as the file has its own.")
    elif stated:
        records.set_constant("maturity", stated, "(quotes.expiry)")
    else:
        cause = (
            "no column named maturity, and no expiry elsewhere (if a column holds the "
            "expiries, give its heading as quotes.columns.maturity instead)"
        )
        place = records.table.place(records.table.rows[len(records.titles)].line)
        raise AmbiguousInputError(place, cause, "quotes.expiry", ["YYYY-MM-DD"])


def _select_underlying(records: Records) -> str | None:
    """Parse the symbols, keep the quotes of one underlying, and return its name if it has one."""
    has_terms = records.has("strike", "type") and records.has_any("maturity", "term")
    records.contracts = records.parse("symbol", parse_symbol, report=not has_terms)
    if _has_contract_codes(records):
        codes = records.columns.pop("underlying").heading.text
        records.note(f"{codes} is not read: it has a code for each contract, and not an underlying")
    roots = [contract.root if contract else "" for contract in records.contracts]
    labels = records.cells("underlying") if records.has("underlying") else roots
    name_of = {label: "" if is_blank(label) else underlying_of(label) for label in set(labels)}
    names = [name for name, _ in Counter(name_of[label] for label in labels).most_common() if name]
    wanted = {name.upper().lstrip("^$.") for name in records.options.underlying or ()}
    if not names or (len(names) == 1 and not wanted):
        return next(iter(names), None)
    kept = [i for i, text in enumerate(labels) if wanted & {name_of[text], roots[i], text.upper()}]
    if not kept:
        cause = f"it has quotes on {listing(names)}"
        cause += f", and none on {listing(sorted(wanted))}" if wanted else ""
        raise records.ambiguous(cause, "quotes.underlying", names)
    if others := len(labels) - len(kept):
        records.note(f"left out {others} quotes that are not on {listing(sorted(wanted))}")
    records.keep(kept)
    return name_of[labels[kept[0]]]


def _has_contract_codes(records: Records) -> bool:
    """An underlying has options at several strikes, whereas a contract's code has just one."""
    if not records.has("underlying", "strike") or records.options.columns.underlying:
        return False
    codes = set(cells := records.cells("underlying"))
    pairs = set(zip(cells, records.cells("strike"), strict=True))
    return len(pairs) == len(codes) > 2 and all(re.search(r"\d", code) for code in codes)


def _describe(records: Records, renamed: Mapping[str, str | None]) -> None:
    """Say how the table was understood, and which rows and settings were not used."""
    roles = {role: role for role in records.columns} | {"last": None, **renamed}
    headings: dict[str, list[str]] = {}
    for role, column in records.columns.items():
        if column.heading.text and (name := roles[role]):
            headings.setdefault(name, []).append(column.heading.text)
    if records.has_headings:
        used = [f"{role} = {' and '.join(texts)}" for role, texts in headings.items()]
        records.findings.notes.insert(0, f"columns: {', '.join(used)}")
    records.findings.notes.insert(0, f"layout: {records.description}")
    if scale := records.options.price_scale:
        records.note(f"prices are multiplied by {scale:g}")
    if skipped := records.skipped:
        records.warn(
            f"skipped {records.table.row_word} {listing([str(row.line) for row in skipped])}, "
            f"as text that is not a quote: {' '.join(skipped[0].cells).strip()[:40]!r}."
        )
    if records.options.fx is not None:
        records.warn("quotes.fx is not used, since the quotes are by strike.")


def _read_underlying(
    records: Records, titles: Titles, maturity: Floats, is_crypto: bool
) -> _Underlying:
    """The underlying's price is a spot if all expiries share it, and otherwise a forward."""
    prices = {role: records.values(role) for role in ("spot", "forward") if records.has(role)}
    sources: dict[str, tuple[str, ...]] = {role: (role,) for role in prices}
    may_be_forward = list(prices) == ["spot"] and records.options.columns.spot is None
    if may_be_forward and _is_forward(records, "spot", prices["spot"], maturity):
        prices, sources = {"forward": prices["spot"]}, {"forward": ("spot",)}
    if len(prices) < 2 and (other := _underlying_price(records)):
        columns, price = other
        # To a crypto exchange, an option's underlying is the future of its expiry.
        if "forward" in prices:
            role = (
                None if is_crypto or _range_over_expiries(price, maturity) > _ROUNDING else "spot"
            )
        elif is_crypto or _is_forward(records, columns[0], price, maturity):
            role = "forward"
        else:
            role = "spot"
        if role and role not in prices:
            prices[role], sources[role] = price, columns
    blank = np.full(len(maturity), np.nan)
    spot = _spot(records, titles, prices.get("spot", blank), sources.get("spot", ("",))[0])
    meanings = {source: role for role in sources for source in sources[role]}
    unused = dict.fromkeys(("spot", "underlying_price", *_UNDERLYING_SIDES))
    return _Underlying(spot, prices.get("forward", blank), unused | meanings)


def _underlying_price(records: Records) -> tuple[tuple[str, ...], Floats] | None:
    """Return the columns that give it, and the price or else the mid."""
    if ((price := records.values("underlying_price")) > 0).any():
        return ("underlying_price",), price
    bid, ask = map(records.values_or_nan, _UNDERLYING_SIDES)
    quoted = (bid > 0) & (ask > 0)
    return (_UNDERLYING_SIDES, np.where(quoted, (bid + ask) / 2, np.nan)) if quoted.any() else None


def _is_forward(records: Records, role: str, price: Floats, maturity: Floats) -> bool:
    if (change := _range_over_expiries(price, maturity)) <= _ROUNDING:
        return False
    heading = records.columns[role].heading.text
    reading = f"{heading} changes with the expiry, by {change:.2%}, so it is read as the forward"
    if change > _MAX_DOWNLOAD_DRIFT:
        records.note(f"{reading}; if it is not, name it under quotes.columns.spot")
        return True
    has_both_types = len({cell[:1].lower() for cell in records.cells("type")}) > 1
    has_parity = records.has_any("bid", "price") and (has_both_types or records.has("symbol"))
    if role == "spot" or has_parity:
        return False
    records.warn(
        f"{reading}. It may instead be a spot that moved during the download: name it under "
        "quotes.columns.spot or quotes.columns.forward."
    )
    return True


def _range_over_expiries(price: Floats, maturity: Floats) -> float:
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


def _spot(records: Records, titles: Titles, spots: Floats, role: str) -> float | None:
    if (spots := spots[spots > 0]).size:
        spot = float(np.median(spots))
        if np.ptp(spots) > _MAX_SPOT_RANGE * spot:
            records.warn(
                f"the spot runs from {spots.min():g} to {spots.max():g}, so the quotes may be of "
                f"different times. Its median is {spot:g}.",
                role,
            )
        return spot
    if titles.spot and (spot := records.numbers.parse(titles.spot)) > 0:
        records.note(f"spot {spot:g}, from line {titles.spot_line}")
        return spot
    return None


def _stated_types(records: Records) -> Sequence[bool | None] | None:
    if records.has("type"):
        return records.parse("type", _parse_type)
    if records.has("symbol"):
        return [contract and contract.is_call for contract in records.contracts]
    kind = records.options.type
    return [kind == "call"] * len(records.lines) if kind else None


def _parse_type(text: str) -> bool:
    try:
        return parse_is_call(text)
    except ValueError as error:
        cure = "or give the file's words under `quotes:`, as in `type_labels: {call: A, put: B}`"
        raise ValueError(f"{error}, {cure}") from None


def _are_all_calls(records: Records, price: Floats, strike: Floats, maturity: Floats) -> bool:
    """Tell calls from puts in a file of one type: only calls get cheaper as the strike rises."""
    known = np.flatnonzero(price > 0)
    order = known[np.lexsort((strike[known], maturity[known]))]
    steps = np.diff(price[order])[np.diff(maturity[order]) == 0]
    falls, rises = -steps[steps < 0].sum(), steps[steps > 0].sum()
    if np.count_nonzero(steps) < 2 or min(falls, rises) > 0.01 * max(falls, rises):
        cause = "no column says call or put. Add one, unless all the prices are of one type"
        raise records.ambiguous(cause, "quotes.type", ["call", "put"])
    kind, trend = ("calls", "fall") if falls > rises else ("puts", "rise")
    records.note(f"all are {kind}, since their prices {trend} with the strike")
    return bool(falls > rises)


def _read_vols(records: Records, strike: Floats, maturity: Floats) -> Floats:
    if records.has("bid_vol", "ask_vol") and not records.has_any("bid", "implied_vol"):
        records.note("each vol is the mean of the bid and ask vols")
        bid, ask = (units.read_vols(records, r, strike, maturity) for r in ("bid_vol", "ask_vol"))
        return np.where((bid > 0) & (ask >= bid), (bid + ask) / 2, np.nan)
    try:
        return units.read_vols(records, "implied_vol", strike, maturity)
    except AmbiguousInputError as error:
        # Bids and asks are used before vols, so beside them the vols' unit is not worth a stop.
        if error.key != "quotes.vol_unit" or not records.has("bid"):
            raise
        records.note(f"vols are not read: {error.cause} ({error.key})")
        return np.full(len(strike), np.nan)


def _read_vol_spreads(
    records: Records, strike: Floats, maturity: Floats
) -> tuple[Floats, Floats] | tuple[None, None]:
    if records.has("bid") or not records.has("bid_vol", "ask_vol"):
        return None, None
    if records.options.bid_ask_vols != "interval":
        records.note(UNUSED_VOL_SPREADS)
        return None, None
    records.note("the bid and ask vols are intervals")
    bid, ask = (units.read_vols(records, r, strike, maturity) for r in ("bid_vol", "ask_vol"))
    return bid, ask


def _check_symbols(records: Records, strike: Floats, is_call: Sequence[bool | None] | None) -> None:
    """A symbol that contradicts its row shows that a column was misread."""
    rows = zip(records.contracts, strike.tolist(), is_call or (), strict=False)
    problems = [
        f"{records.place('symbol', i)}: the symbol is of a {'call' if c.is_call else 'put'} at "
        f"{c.strike:g}, but its row is of a {'call' if call else 'put'} at {k:g}. Correct the row "
        "or quotes.strike_unit, or list this column under quotes.columns.ignore."
        for i, (c, k, call) in enumerate(rows)
        if c and (c.is_call != call or abs(c.strike - k) > 0.01 * k)
    ]
    if problems:
        raise all_problems(problems)
