"""Whether a cell that is not read as a term says only what is true of its trade."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.io.trades.names import describe, is_scaled, letters, watches_only_expiry
from otlsv_cli.products.schedules import (
    AT_EXPIRY,
    CONTINUOUS,
    are_spaced,
    pays_at_hit,
    per_year,
    periodic,
)
from otlsv_cli.products.trade import Trade, product_of

NO, YES = "no?|f|false|off", "y|yes|true|on"
AT_MATURITY = "(pa(y|id))?(at|on)?(maturity|expiry|expiration|end)|deferred"
AT_HIT = "(pa(y|id))?(at|on)?(hit|touch|knock(out)?)|immediate(ly)?|instant"
UNTOUCHED = f"{NO}|0|a?live|active|open|intact|(not|un)(hit|touched|triggered|knocked)"
TODAY = "today|start|inception"
FIXED_ONCE = ("european", "digital", "forward_start")  # nothing is watched before maturity
AMERICAN = re.compile("american|amer|am|a")
BERMUDAN = re.compile("bermudan?|berm|b")


@dataclass(frozen=True)
class Cell:
    """A cell that is not blank, beside the trade that the rest of its row gives."""

    heading: str
    word: str  # its letters and digits
    number: float  # NaN if it is none
    years: float  # likewise
    trade: Trade
    tenor: float | None = None  # the years in the maturity's label, if it has one

    def says(self, pattern: str) -> bool:
        return bool(re.fullmatch(pattern, self.word))

    def has(self, term: str) -> bool:
        return term in product_of(self.trade).terms

    def term(self, name: str) -> Any:
        return getattr(self.trade, name, None)


def is_zero(cell: Cell) -> bool:
    return cell.number == 0


def is_absent(cell: Cell) -> bool:
    """0 says that there is none, unless the product has such a term: a floor may well be 0."""
    stems = (name.rpartition("_")[2] for name in product_of(cell.trade).terms)
    is_own = any(stem in letters(cell.heading) for stem in stems if stem != "type")
    return cell.says(NO) or (is_zero(cell) and not is_own)


def is_one(cell: Cell) -> bool:
    return cell.number == 1


def is_maturity(cell: Cell) -> bool:
    return abs(cell.years - cell.trade.maturity) <= SAME_TIME


def is_payment(cell: Cell) -> bool:
    return abs(cell.years - (cell.trade.payment or cell.trade.maturity)) <= SAME_TIME


def is_watched_so(cell: Cell) -> bool:
    """Whether a count, or a word such as weekly, says when the trade's spot is looked at."""
    trade = cell.trade
    if trade.product in FIXED_ONCE:
        return True
    count = trade.fixings or cell.term("monitoring") or len(trade.dates or ())
    if not count:
        return cell.says(CONTINUOUS)
    if frequency := per_year(cell.word):
        if trade.dates:
            return are_spaced(trade.dates, frequency)
        return count == periodic(frequency, trade.maturity, cell.tenor).get("count")
    if cell.says(AT_EXPIRY):
        return trade.fixings == 1 or watches_only_expiry(trade)
    return cell.says("discrete") or cell.number == count


def is_monitored_so(cell: Cell) -> bool:
    if cell.has("protection") and re.search("barrier|knock|^ki|protect", letters(cell.heading)):
        return cell.says(AT_EXPIRY)  # that level is looked at once, whatever the fixings
    # A bare number under `frequency` may be dates a year, or days between them.
    is_unclear = "freq" in letters(cell.heading) and cell.word.isdigit() and cell.has("upper")
    return is_watched_so(cell) and not is_unclear


def is_continuous_so(cell: Cell) -> bool:
    """Of a column that answers yes or no to `continuous`, or to `discrete`."""
    if not cell.says(f"{YES}|{NO}|0|1"):
        return is_watched_so(cell)
    is_discrete = cell.says(f"{YES}|1") == ("discrete" in letters(cell.heading))
    return is_watched_so(replace(cell, word="discrete" if is_discrete else "continuous", number=0))


def is_paid_so(cell: Cell) -> bool:
    """Of a column that says when a touch is paid, in words or by a yes or no to its heading."""
    heading, at_hit = letters(cell.heading), pays_at_hit(cell.trade)
    if cell.has("upper") and cell.has("strike") and not (cell.term("rebate") or at_hit):
        return True  # only a rebate would be paid sooner
    if cell.says(f"{YES}|{NO}|0|1"):
        asks_end = bool(re.search("maturity|expir|deferred", heading))
        return at_hit == (cell.says(f"{YES}|1") != asks_end)
    return cell.says(AT_HIT if at_hit else AT_MATURITY)


def names_a_touch(word: str) -> bool:
    return bool(re.fullmatch(f"{YES}|1|knocked(in|out)?|touched|hit|triggered|breached", word))


def is_knocked_so(cell: Cell) -> bool:
    if not cell.term("knocked"):
        return cell.says(UNTOUCHED)
    words = f"{letters(cell.heading)} {cell.word}"
    other_way = "knocked?out|^ko" if cell.trade.product == "knock_in" else "knocked?in|^ki"
    is_other_way = cell.has("strike") and re.search(other_way, words)
    return names_a_touch(cell.word) and not is_other_way and "exercised" not in words


def is_window_start(cell: Cell) -> bool:
    if start := cell.term("window_start"):
        return bool(abs(cell.years - start) <= SAME_TIME)
    has_past = not cell.has("fixings") or bool(cell.term("past_fixings"))
    return cell.says(TODAY) or cell.years == 0 or (cell.years < 0 and has_past)


def is_window_end(cell: Cell) -> bool:
    trade = cell.trade
    end = cell.term("window_end") or (trade.dates or (trade.maturity,))[-1]
    said = trade.maturity if cell.says(AT_MATURITY) else cell.years
    return bool(abs(said - end) <= SAME_TIME)


def repeats(name: str, absent: float = 0.0) -> Callable[[Cell], bool]:
    """Return the test of a second column for a term. `absent` stands for its being left out."""

    def agrees(cell: Cell) -> bool:
        return bool((absent if cell.says(NO) else cell.number) == (cell.term(name) or absent))

    return agrees


def is_past_count(cell: Cell) -> bool:
    """Where another term sums up the past, the number of its fixings changes nothing."""
    is_summed = any(cell.term(name) is not None for name in ("past_extreme", "accrued"))
    is_idle = is_summed and cell.number > 0 and not cell.has("past_fixings")
    return is_idle or repeats("past_fixings")(cell)


def is_struck_so(cell: Cell) -> bool:
    if cell.has("strike") and cell.trade.strike is None:
        return cell.says("float(ing)?")
    return cell.says("fixed|absolute|abs|level|price") or cell.number == cell.trade.strike


def is_exercised_so(cell: Cell) -> bool:
    if cell.trade.product == "american":
        return cell.says(f"{AMERICAN.pattern}|{YES}|1")
    if cell.trade.product == "bermudan":
        return cell.says(BERMUDAN.pattern)
    if cell.says(AMERICAN.pattern):  # desks call a touch an American digital
        return cell.has("upper") and not cell.has("strike") and not watches_only_expiry(cell.trade)
    return cell.says(f"european|euro?|eu|e|{NO}|0") or _is_described(cell)


def is_the_size(cell: Cell) -> bool:
    return not is_scaled(cell.heading) and cell.number in (1, cell.trade.notional)


def is_barrier(cell: Cell) -> bool:
    trade, heading = cell.trade, letters(cell.heading)
    if cell.number == 0:
        return True
    if cell.has("protection"):
        is_call = bool(re.search("call|knockout|^ko", heading))
        level = cell.term("trigger" if is_call else "protection")
        return cell.number == level or (not is_call and cell.says(AT_EXPIRY))
    if cell.number in (trade.lower, trade.upper):
        other_way = {"knock_in": "knockout|^ko", "knock_out": "knockin|^ki"}.get(trade.product)
        return not (other_way and re.search(other_way, heading))
    is_style = cell.has("upper") and not cell.word.isdigit() and is_watched_so(cell)
    return is_style or describes(cell)


def describes(cell: Cell) -> bool:
    """Whether words such as `up-and-out`, `DNT` or `continuous` are true of the trade."""
    if cell.has("upper") and cell.says(f"{CONTINUOUS}|discrete"):
        return is_watched_so(cell)
    if cell.word.startswith("knocked"):
        return is_knocked_so(cell)
    if cell.says("(pay)?athit"):
        return pays_at_hit(cell.trade)
    if cell.says("discrete"):
        return cell.has("fixings") and is_watched_so(cell)
    return _is_described(cell)


def _is_described(cell: Cell) -> bool:
    if cell.says("standard|regular|barrier" if cell.has("upper") else "standard|plain"):
        return True
    found = describe(cell.word)
    return found is not None and found.is_true_of(cell.trade)
