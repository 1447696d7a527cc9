"""The habits of data vendors: marks within cells, and headings that mean different things."""

import math
import re
from dataclasses import replace
from statistics import median

import numpy as np

from otlsv_cli.errors import InputError
from otlsv_cli.io.quotes.columns import Block, is_ignored, read_columns
from otlsv_cli.io.quotes.layout import Records
from otlsv_cli.io.quotes.titles import is_symbol, parse_symbol
from otlsv_cli.io.tables.cells import Numbers, is_blank, is_number, is_type, keyword, parse_is_call
from otlsv_cli.io.tables.headings import Heading
from otlsv_cli.io.tables.table import Row

_PRICE_ROLES = ("price", "last", "bid", "ask")
# Barchart marks a settlement with s, and CME an ask or a bid that did not trade with A or B.
_SUFFIXED = re.compile(r"(.*\d) ?([sab])", re.IGNORECASE)
_SUFFIX_NOTES = {
    "s": "an s marks a settlement, which is read as the price",
    "ab": "an A or a B marks an ask or a bid that did not trade, which is read as the price",
    "cab": "CAB marks a cabinet trade, whose price is nominal and is not read",
}
_TYPED_STRIKE = re.compile(r"(.*\d)[ -]?([CP])")
# ZET 6 C480, SPXW US 09/18/26 P7600 Index. The strike may be cut short, so it is not read.
_TICKER = re.compile(r"(\S+)(?: [A-Z]{1,2})? \d\d?(?:/\d\d?){0,2} ([CP])[\d.]+(?: \w+)?")
_FUTURES_TICKER = re.compile(r"(\w+?) ?[FGHJKMNQUVXZ]\d\d?([CP]) +[\d.]+(?: \w+)?")  # CLN6C 88
_NOT_A_PRICE = re.compile(r"size|sz|qty|quant|amount|vol|iv|time|date|exch|spread|und|stock")
_MIN_CONTRACT_SIZE = 1.9
_SAMPLE_SIZE = 200


def read_vendor_columns(block: Block) -> Records:
    """Like `read_columns`, but allow for what vendors write into cells besides the number."""
    records = read_columns(_without_contract_values(_without_suffixes(block)))
    # The type comes out of a ticker, which leaves the underlying, or out of a strike like 450C.
    for role, match in (("underlying", match_ticker), ("strike", _match_typed_strike)):
        if any(map(match, records.cells(role)[:_SAMPLE_SIZE])):
            column = records.columns[role]
            found = list(map(match, column.cells))
            bare = [f[1] if f else cell for f, cell in zip(found, column.cells, strict=True)]
            types = replace(column, cells=[f[2] if f else "" for f in found])
            records.columns = {"type": types, **records.columns, role: replace(column, cells=bare)}
    return records


def type_in(cell: str) -> str | None:
    """Return the type that a cell names: by itself, or in a symbol, a ticker or a strike."""
    if is_symbol(cell):
        return "call" if parse_symbol(cell).is_call else "put"
    found = match_ticker(cell) or _match_typed_strike(cell)
    word = found[2] if found else cell
    return ("call" if parse_is_call(word) else "put") if is_type(word) else None


def match_ticker(cell: str) -> re.Match[str] | None:
    """Match an option's Bloomberg ticker. The groups are its root and its type."""
    return _TICKER.fullmatch(cell[:60]) or _FUTURES_TICKER.fullmatch(cell[:60])


def drop_futures(records: Records) -> None:
    """Leave out the rows with neither a type nor a strike, as an exchange lists its futures."""
    if not (records.has("strike") and (role := records.first_of("type", "symbol"))):
        return
    terms = zip(records.cells(role), records.cells("strike"), strict=True)
    is_option = [
        not (is_blank(k) or not k.strip("0.,")) or is_type(kind) or is_symbol(kind)
        for kind, k in terms
    ]
    if any(is_option) and not all(is_option):
        records.warn(
            f"left out {is_option.count(False)} rows that have neither a strike nor a type, as "
            f"futures do. The first is on line {records.lines[is_option.index(False)]}."
        )
        records.keep(np.flatnonzero(is_option).tolist())


def choose_price_column(records: Records) -> None:
    """Leave under `price` only the option's own. A last trade is used if there is no better."""
    columns, mapping = records.columns, records.options.columns
    is_stated = any((mapping.price, mapping.call_price, mapping.put_price))
    for role in ("last",) if is_stated else ("price", "last"):
        if records.has(role) and _is_the_underlying(records, role):
            place, column = records.place(role), columns.pop(role)
            columns.setdefault("underlying_price", column)
            records.note(
                f"{column.heading.text} is the underlying's, since it does not move with the strike"
            )
            if not records.has_any("price", "last", "bid", "implied_vol", "bid_vol"):
                raise InputError(
                    f"{place}: it does not move with the strike, so it is the underlying's price. "
                    "Name the option's under quotes.columns.price."
                )
    if records.has("last") and not records.has_any("price", "bid"):
        if not records.has_any("implied_vol", "bid_vol") or _prefers_trades_to_vols(records):
            columns["price"] = columns.pop("last")
        else:
            records.unread = [columns["last"].heading.text, *records.unread]
    if records.has("price") and not (records.has("bid") or is_stated):
        _warn_of_unread_bids(records)


def _match_typed_strike(cell: str) -> re.Match[str] | None:
    return found if (found := _TYPED_STRIKE.fullmatch(cell)) and is_number(found[1]) else None


def _without_suffixes(block: Block) -> Block:
    mapped = [c for key, c in block.mapping if key.rpartition("_")[2] in _PRICE_ROLES]
    named = {keyword(column) for column in mapped if isinstance(column, str)}
    columns = [
        i
        for i, h in enumerate(block.headings)
        if h.may_be(*_PRICE_ROLES) or h.is_side_alone or keyword(h.text) in named or i + 1 in mapped
    ]
    rows, examples = list(block.rows), dict[str, str]()
    for at, row in enumerate(rows):
        for i in columns:
            if i < len(row.cells) and (cell := row.cells[i])[-1:].isalpha():
                if cell.lower() in ("cab", "cabinet"):
                    kind, bare = "cab", ""
                elif (found := _SUFFIXED.fullmatch(cell)) and is_number(found[1]):
                    kind, bare = "s" if found[2] in "sS" else "ab", found[1]
                else:
                    continue
                examples.setdefault(kind, block.headings[i].text)
                row = rows[at] = Row(row.line, (*row.cells[:i], bare, *row.cells[i + 1 :]))
    block.findings.notes.extend(f"under {text}, {_SUFFIX_NOTES[k]}" for k, text in examples.items())
    return replace(block, rows=rows)


def _without_contract_values(block: Block) -> Block:
    """Beside another price, `Premium` may be that price times the size of a contract."""
    headings = list(block.headings)
    numbers = Numbers(block.table, block.config.quotes.decimal_mark)
    rows = block.rows[:: 1 + len(block.rows) // _SAMPLE_SIZE]

    def ratio(premium: int, price: int) -> float:
        pairs = [
            (numbers.parse(row.cells[premium]), numbers.parse(row.cells[price]))
            for row in rows
            if max(premium, price) < len(row.cells)
            if is_number(row.cells[premium]) and is_number(row.cells[price])
        ]
        return median([a / b for a, b in pairs if a > 0 and b > 0] or [math.inf])

    for at, premium in enumerate(block.headings):
        if premium.name != "premium" or block.mapping.price:
            continue
        ratios = [
            (ratio(at, i), other.text)
            for i, other in enumerate(block.headings)
            if other.may_be(*_PRICE_ROLES)
            and other.name != "premium"
            and other.side == premium.side
        ]
        size, price = min(ratios, default=(math.inf, ""))
        if _MIN_CONTRACT_SIZE <= size < math.inf:
            block.findings.notes.append(
                f"{premium.text} is not read: at {size:.3g} times {price}, "
                "it is the value of a whole contract"
            )
            headings[at] = Heading(premium.text)
    return replace(block, headings=headings)


def _is_the_underlying(records: Records, role: str) -> bool:
    """Whether prices are near the strikes, yet do not move with them as an option's would."""
    price, strike = records.values_or_nan(role), records.values_or_nan("strike")
    known = (price > 0) & (strike > 0)
    if len(np.unique(strike[known])) < 2:
        return False
    price, strike = np.log(price[known]), np.log(strike[known])
    if np.quantile(np.abs(price - strike), 0.25) > np.log(1.5):
        return False
    expiry = np.array(records.cells(records.first_of("maturity", "term")))[known]
    # A future's price differs by expiry, so compare within each, if that leaves any to compare.
    for group in (np.unique(expiry, return_inverse=True)[1], np.zeros(len(price))):
        order = np.lexsort((strike, group))
        steps = np.diff(strike[order])
        if (apart := (np.diff(group[order]) == 0) & (steps > 0)).any():
            return bool(np.median(np.abs(np.diff(price[order]))[apart] / steps[apart]) < 0.2)
    return False


def _prefers_trades_to_vols(records: Records) -> bool:
    """Vols are fresher than last trades, but only pairs of trades imply the forwards."""
    if records.has("forward") or records.has("rate", "dividend") or not _has_traded_pairs(records):
        return False
    market, options = records.config.market, records.options
    has_curves = all(records.has(role) or getattr(market, role) for role in ("rate", "dividend"))
    if has_curves or options.columns.implied_vol or options.bid_ask_vols == "interval":
        records.warn(
            "the vols are used, and not these last trades, whose calls and puts would imply the "
            "forwards. To use them, name them under quotes.columns.price and leave out "
            "market.dividend; or else list them under quotes.columns.ignore.",
            "last",
        )
        return False
    records.warn(
        "these last trades are used, and not the vols, since nothing else implies the forwards. If "
        "they are stale, list them under quotes.columns.ignore, and set market.rate and "
        "market.dividend.",
        "last",
    )
    return True


def _has_traded_pairs(records: Records) -> bool:
    """Whether a call and a put of one strike and expiry both have a last trade."""
    kinds, *terms = map(records.cells, ("type", "maturity", "term", "strike"))
    sides: dict[object, set[bool]] = {}
    for i in np.flatnonzero(records.values_or_nan("last") > 0).tolist():
        if contract := records.contracts[i]:
            sides.setdefault((contract.expiry, contract.strike), set()).add(contract.is_call)
        elif is_type(kinds[i]):
            sides.setdefault(tuple(cells[i] for cells in terms), set()).add(parse_is_call(kinds[i]))
    return any(len(both) == 2 for both in sides.values())


def _warn_of_unread_bids(records: Records) -> None:
    unread = [
        heading
        for heading in records.unused
        if not (is_ignored(heading, records.options.columns) or _NOT_A_PRICE.search(heading.name))
    ]
    bids = [heading.text for heading in unread if "bid" in heading.name]
    asks = [heading.text for heading in unread if re.search("ask|offer", heading.name)]
    if bids and asks:
        records.warn(
            f"the prices are from {records.columns['price'].heading.text}, but {bids[0]} and "
            f"{asks[0]} look like bids and asks, which are fresher. Name them under "
            "quotes.columns.bid and quotes.columns.ask, or list them under quotes.columns.ignore."
        )
