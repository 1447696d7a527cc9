"""Columns by which books vary a product, and what a cell there may say without changing its trade.

A product that declares a `Term` has that term's own headings read. For other products, and under
other headings, the cell is not read, so it must agree with the trade or else the row is refused.
A cell that can be neither confirmed nor refuted is listed as unread.
"""

import re
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.io.tables.headings import parse_heading
from otlsv_cli.io.trades.names import describe, letters, watches_only_expiry
from otlsv_cli.io.trades.vocabulary import UNPRICED, is_bookkeeping
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.schedules import (
    AT_EXPIRY,
    CONTINUOUS,
    are_spaced,
    pays_at_hit,
    per_year,
    periodic,
)
from otlsv_cli.products.trade import Trade, product_of

# Patterns of a cell's letters and digits.
NO, YES = "no?|f|false|off", "y|yes|true|on"
AT_MATURITY = "(pa(y|id))?(at|on)?(maturity|expiry|expiration|end)|deferred"
AT_HIT = "(pa(y|id))?(at|on)?(hit|touch|knock(out)?)|immediate(ly)?|instant"
UNTOUCHED = f"{NO}|0|a?live|active|open|intact|(not|un)(hit|touched|triggered|knocked)"
TODAY = "today|start|inception"
AMERICAN = "american|amer|am|a"
BERMUDAN = "bermudan?|berm|b"
# In a column of any name, these show that it varies the product.
PRODUCT_WORDS = (
    "american|bermud(a|an)|discrete|geometric|quanto|parisian|(pay)?athit|knocked(in|out)?"
    "|(up|down)(and)?(in|out)"
)

# Patterns of headings.
_PAST = "past|previous|prior|realised|realized|observed|running|historic|known|elapsed|done"
_BARRIER = "barrier|knock|^k[io](level|price|rate|type|style|[12]|$)|^(lower|upper)"

_FIXED_ONCE = ("european", "digital", "forward_start")  # nothing is watched before maturity
_WATCHED = "the spot is looked at as `monitoring`, `fixings` or `dates` says, or else continuously"


@dataclass(frozen=True)
class Cell:
    """A cell that is not blank, beside the trade that the rest of its row gives."""

    heading: str
    word: str  # its letters and digits
    number: float  # NaN if it is not a number
    years: float  # NaN if it is not a time
    trade: Trade
    tenor: float | None = None  # the years in the maturity's label, if it has one
    pair: str = ""  # the surface's two currencies, as `eurusd`, if it names them

    def says(self, pattern: str) -> bool:
        return bool(re.fullmatch(pattern, self.word))

    def has(self, term: str) -> bool:
        return term in product_of(self.trade).terms

    def term(self, name: str) -> Any:
        return getattr(self.trade, name, None)

    def is_at(self, time: float) -> bool:
        return abs(self.years - time) <= SAME_TIME

    @property
    def answer(self) -> bool | None:
        """True for a yes, False for a no, and None for anything else."""
        return self.says(f"{YES}|1") if self.says(f"{YES}|{NO}|0|1") else None


@dataclass(frozen=True)
class Variation:
    name: str
    headings: str  # a pattern, searched for in a heading's letters and digits
    priced: str  # what is priced when the cell is empty
    usual: str = ""  # a pattern of the words that mean the same as an empty cell
    # Whether it is true of this trade; None if that cannot be told.
    agrees: Callable[[Cell], bool | None] = lambda cell: False
    cure: str = "Clear the cell to price it that way, or remove the trade"

    def is_usual(self, text: str) -> bool:
        return bool(self.usual and re.fullmatch(self.usual, letters(text)))


class Extra(NamedTuple):
    """A cell that is not read as a term, but may vary the product."""

    heading: str
    variation: Variation
    text: str


def variation_of(heading: str) -> Variation:
    if is_bookkeeping(heading):
        return BOOKKEEPING
    text = letters(heading[:100])
    return next((each for each in VARIATIONS if re.search(each.headings, text)), UNKNOWN_COLUMN)


def currency_of(term: str, product: Product, pair: str) -> str:
    """Return the currency of a term: the spot's, but for the notional of an option."""
    return pair[:3] if term == "notional" and product.size == "option" else pair[3:]


def _matches_currency(cell: Cell) -> bool | None:
    heading, product = letters(cell.heading), product_of(cell.trade)
    term = "notional" if re.search("notional|nominal", heading) else "payout"
    # For a call or a put, a payout in the other currency may be a quanto or a mere conversion.
    is_payout = bool(re.search("payout|payoff|rebate|touch|digital|binary", heading))
    if cell.says("domestic|foreign"):
        return cell.word[:3] == currency_of(term, product, "fordom")
    if cell.pair and cell.word == currency_of(term, product, cell.pair):
        return True
    if is_payout or (cell.pair and re.search("notional|nominal|pay|settle", heading)):
        return False
    return None


def _unless_product_word(agrees: bool | None) -> Callable[[Cell], bool | None]:
    """Return the test of a column that says nothing of the payoff, unless its cell does."""
    return lambda cell: describes(cell) if cell.says(PRODUCT_WORDS) else agrees


def _says_none(cell: Cell) -> bool:
    """0 says that there is none, unless the product has such a term: a floor may well be 0."""
    stems = (name.rpartition("_")[2] for name in product_of(cell.trade).terms)
    is_own = any(stem in letters(cell.heading) for stem in stems if stem != "type")
    return cell.says(NO) or (cell.number == 0 and not is_own)


def _matches_payment(cell: Cell) -> bool:
    return cell.is_at(cell.trade.payment or cell.trade.maturity)


def _matches_schedule(cell: Cell) -> bool:
    """Whether a count, or a word such as weekly, says when the trade's spot is looked at."""
    trade = cell.trade
    if trade.product in _FIXED_ONCE:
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


def _matches_protection(cell: Cell) -> bool:
    """Whether a word says when an autocall's protection is watched, whatever its fixings."""
    own = {"fixings": cell.term("monitoring"), "dates": cell.term("protection_dates")}
    if not any(own.values()):
        return cell.says(AT_EXPIRY)
    watched = copy(cell.trade)
    vars(watched).update(own)
    return _matches_schedule(replace(cell, trade=watched))


def _matches_monitoring(cell: Cell) -> bool:
    if cell.has("protection") and re.search("barrier|knock|^ki|protect", letters(cell.heading)):
        return _matches_protection(cell)
    # A bare number under `frequency` may be dates a year, or days between them.
    is_unclear = "freq" in letters(cell.heading) and cell.word.isdigit() and cell.has("upper")
    return _matches_schedule(cell) and not is_unclear


def _matches_continuous(cell: Cell) -> bool:
    """Check a column that answers yes or no to `continuous`, or to `discrete`."""
    if cell.answer is None:
        return _matches_schedule(cell)
    is_discrete = cell.answer == ("discrete" in letters(cell.heading))
    word = "discrete" if is_discrete else "continuous"
    return _matches_schedule(replace(cell, word=word, number=0))


def _matches_pay(cell: Cell) -> bool:
    """Check a column that says when a touch is paid, in words or by a yes or no to its heading."""
    heading, at_hit = letters(cell.heading), pays_at_hit(cell.trade)
    if cell.has("upper") and cell.has("strike") and not (cell.term("rebate") or at_hit):
        return True  # only a rebate would be paid sooner
    if cell.answer is not None:
        asks_end = bool(re.search("maturity|expir|deferred", heading))
        return at_hit == (cell.answer != asks_end)
    return cell.says(AT_HIT if at_hit else AT_MATURITY)


def says_touched(word: str) -> bool:
    return bool(re.fullmatch(f"{YES}|1|knocked(in|out)?|touched|hit|triggered|breached", word))


def _matches_knocked(cell: Cell) -> bool:
    if cell.term("knocked") != "yes":
        return cell.says(UNTOUCHED)
    words = f"{letters(cell.heading)} {cell.word}"
    knocks_in = cell.trade.product in ("knock_in", "kiko", "autocall")
    other_way = "knocked?out|^ko" if knocks_in else "knocked?in|^ki"
    is_other_way = cell.has("strike") and re.search(other_way, words)
    return says_touched(cell.word) and not is_other_way and "exercised" not in words


def _matches_window_start(cell: Cell) -> bool:
    if start := cell.term("window_start"):
        return cell.is_at(start)
    has_past = not cell.has("fixings") or bool(cell.term("past_fixings"))
    return cell.says(TODAY) or cell.years == 0 or (cell.years < 0 and has_past)


def _matches_window_end(cell: Cell) -> bool:
    trade = cell.trade
    end = cell.term("window_end") or (trade.dates or (trade.maturity,))[-1]
    said = trade.maturity if cell.says(AT_MATURITY) else cell.years
    return bool(abs(said - end) <= SAME_TIME)


def _repeats(name: str, absent: float = 0.0) -> Callable[[Cell], bool]:
    """Return the test of a second column for a term. `absent` stands for its being left out."""

    def agrees(cell: Cell) -> bool:
        return bool((absent if cell.says(NO) else cell.number) == (cell.term(name) or absent))

    return agrees


def _matches_past_count(cell: Cell) -> bool:
    """Where another term sums up the past, the number of its fixings changes nothing."""
    is_summed = any(cell.term(name) is not None for name in ("past_extreme", "accrued"))
    is_unused = is_summed and cell.number > 0 and not cell.has("past_fixings")
    return is_unused or _repeats("past_fixings")(cell)


def _matches_strike(cell: Cell) -> bool:
    if cell.has("strike") and cell.trade.strike is None:
        return cell.says("float(ing)?")
    return cell.says("fixed|absolute|abs|level|price") or cell.number == cell.trade.strike


def _matches_exercise(cell: Cell) -> bool:
    if cell.trade.product == "american":
        return cell.says(f"{AMERICAN}|{YES}|1")
    if cell.trade.product == "bermudan":
        return cell.says(BERMUDAN)
    if cell.says(AMERICAN):  # desks call a touch an American digital
        return cell.has("upper") and not cell.has("strike") and not watches_only_expiry(cell.trade)
    return cell.says(f"european|euro?|eu|e|{NO}|0") or _is_described(cell)


def _matches_notional(cell: Cell) -> bool:
    is_scaled = parse_heading(cell.heading).left_over("currency", "count")
    return not is_scaled and cell.number in (1, cell.trade.notional)


def _matches_barrier(cell: Cell) -> bool:
    trade, heading = cell.trade, letters(cell.heading)
    if cell.number == 0:
        return True
    if cell.has("protection"):
        is_call = bool(re.search("call|knockout|^ko", heading))
        level = cell.term("trigger" if is_call else "protection")
        return cell.number == level or (not is_call and _matches_protection(cell))
    if cell.number in (trade.lower, trade.upper):
        other_way = {"knock_in": "knockout|^ko", "knock_out": "knockin|^ki"}.get(trade.product)
        return not (other_way and re.search(other_way, heading))
    is_style = cell.has("upper") and not cell.word.isdigit() and _matches_schedule(cell)
    return is_style or describes(cell)


def describes(cell: Cell) -> bool:
    """Whether words such as `up-and-out`, `DNT` or `continuous` are true of the trade."""
    if cell.has("upper") and cell.says(f"{CONTINUOUS}|discrete"):
        return _matches_schedule(cell)
    if cell.word.startswith("knocked"):
        return _matches_knocked(cell)
    if cell.says("(pay)?athit"):
        return pays_at_hit(cell.trade)
    if cell.says("discrete"):
        return cell.has("fixings") and _matches_schedule(cell)
    return _is_described(cell)


def _is_described(cell: Cell) -> bool:
    if cell.says("standard|regular|barrier" if cell.has("upper") else "standard|plain"):
        return True
    found = describe(cell.word)
    return found is not None and found.is_true_of(cell.trade)


def _of_the_past(name: str, headings: str) -> Variation:
    priced = f"its past is read only under `{name}`, for a product that has that term"
    return Variation(
        name,
        headings,
        priced,
        agrees=_matches_past_count if name == "past_fixings" else _repeats(name),
    )


NO_SUCH_TERM = Variation(
    "unpriced",
    UNPRICED,
    "otlsv has no such term for it, or not under this heading",
    agrees=_says_none,
)
# Only of a tarf, for which `none` is a choice and not an empty cell.
LAST_PAYMENT = Variation(
    "last_payment",
    "(knockout|^ko|redemption)(type|style|payment|payout|settlement)"
    "|target(type|style|pay|settle|hit|reached|knockout|ko)|(at|on)target"
    "|^(last|final)(payment|payout|gain|coupon)(type|style)?$",
    "the gain that reaches the target is `capped`, paid in `full`, or `none`",
    agrees=_matches_payment,
    cure="Write one of those words",
)
# The first whose pattern fits a heading is its variation, so narrow patterns come first.
VARIATIONS = (
    NO_SUCH_TERM,
    Variation(
        "currency",
        "^(?!.*quanto).*(ccy|currency)$",
        "it pays in the spot's currency, and an option's notional is in units of the underlying",
        agrees=_matches_currency,
        cure="If that is what the cell means, clear it; or else remove the trade",
    ),
    Variation(
        "underlying",
        "^(underlying|(ccy|currency)?pair)$",
        "",
        agrees=lambda cell: cell.word == cell.pair or None,
    ),
    Variation("status", "^status$", "", "live", _unless_product_word(None)),
    Variation(
        "days",
        "^(days(to(expiry|expiration|maturity))?|dte|dtm|(maturity|expiry)days)$",
        "its maturity is another number of calendar days from the valuation date",
        agrees=lambda cell: abs(cell.number - 365 * cell.trade.maturity) <= 1,
        cure="Correct one of them, or clear this cell",
    ),
    Variation(
        "pay",
        "(pay|paid|settle|rebate).*(at|on)(maturity|expir)|^deferred|^pay(at|on|when)?$"
        "|(at|on)(hit|touch)|^(pay(ment|out|off)?|rebate)(at|on|when|timing|time)$"
        "|^rebate(pa(y|id)|type|style)",
        "only a one-touch or a knock-out's rebate can be paid at the hit, as `pay` says",
        agrees=_matches_pay,
    ),
    Variation(
        "rebate",
        "rebate",
        "only a knock-out or a knock-in has a rebate, which is under `rebate`",
        agrees=_repeats("rebate"),
    ),
    Variation(
        "lag",
        "(pay(ment)?|settle(ment)?|delivery)(lag|delay|offset|days)",
        "it is paid at maturity",
        "t?0+d?",
        cure="Give the date under `payment` instead",
    ),
    Variation(
        "payment",
        "^(final|cash|option)?(payment|settlement|settle(?=d|t)|delivery)(?!price|amount)"
        "|^(pay(out|off)?|value)(date|dt)",
        "it is paid as `payment` says, or else at maturity",
        f"{AT_MATURITY}|cash(settled?)?|physical|deliver(y|able)",
        _matches_payment,
    ),
    Variation(
        "window_start",
        "(window|barrier|monitor|observ|obs|averag|avg|fixing).*(start|begin|from|open)"
        "|(start|first)(of)?(window|barrier|monitor|obs|averag|fixing)",
        "fixings run from today or `start`, and barriers from today or `window_start`",
        agrees=_matches_window_start,
    ),
    Variation(
        "window_end",
        "(window|barrier|monitor|observ|obs|averag|avg|fixing).*(end(?!ar)|until|close|stop|expiry|to$)"
        "|(end|last|final)(of)?(window|barrier|monitor|obs|averag|fixing)",
        "fixings and barriers run to maturity, the last of `dates`, or a barrier's `window_end`",
        agrees=_matches_window_end,
    ),
    Variation(
        "window",
        "window|partial|parisian",
        "a barrier acts at once, from `window_start` to `window_end`",
        f"{NO}|0|full",
    ),
    _of_the_past("past_fixings", f"({_PAST}).*(fix|obs)|(fix|obs).*({_PAST}|sofar|todate)"),
    _of_the_past(
        "past_average", f"({_PAST}|current).*(av|mean|sum)|(av|mean|sum).*({_PAST}|sofar|todate)"
    ),
    _of_the_past(
        "past_extreme",
        f"({_PAST}|current).*(m(ax|in)|high|low)|(max|min|high|low).*({_PAST}|sofar|todate)|extrem",
    ),
    _of_the_past("accrued", f"accru|accumul|seasoned|({_PAST}).*(var|vol|ret)"),
    Variation(
        "knocked",
        "knocked|touched|triggered|breached|exercised|(barrier|^k[io]|^is)(hit|status|state)|^hit",
        "nothing was touched or exercised before today, but for a barrier that is `knocked`",
        agrees=_matches_knocked,
    ),
    Variation(
        "dates",
        "schedule|^dates$|(fix|obs|monitor|averag|avg|exercise|barrier|call).*date|resetdates",
        "a schedule is read only under `dates`, for a product that has that term",
        agrees=lambda cell: cell.is_at(cell.trade.maturity) and cell.trade.product in _FIXED_ONCE,
    ),
    Variation("monitoring", "^(is)?(continuous|discrete)", _WATCHED, agrees=_matches_continuous),
    Variation(
        "monitoring",
        "monitor|observ|^obs|freq|sampling|fixing(?!source|time|calendar)|discrete"
        "|(barrier|lower|upper).*(daily|weekly|monthly)",
        _WATCHED,
        agrees=_matches_monitoring,
        cure="Correct one of those, or clear the cell",
    ),
    Variation(
        "barrier",
        f"{_BARRIER}|^(up|down|updown|inout|touch(level|type)?)$",
        "its barriers are those under `lower` and `upper`, watched as `monitoring` says",
        NO,
        _matches_barrier,
        "Correct the row, or give each level under `lower` or `upper` and clear the cell",
    ),
    Variation(
        "strike_style",
        "strike(type|style)|(second|low|lower|high|call|put)strike|^(strike|k)[2-9]$|moneynesstype",
        "there is one strike, as `strike` gives it",
        agrees=_matches_strike,
    ),
    Variation(
        "exercise",
        "exercise(?!price)|^(ex|exer|opt|option)?style$|^(ex|exer)type$|american|bermud|^(ae|ea)$",
        "only the products american and bermudan are exercised before maturity",
        agrees=_matches_exercise,
        cure="Correct this cell or the product",
    ),
    Variation(
        "averaging",
        "averag(e|ing)|^avg|^asian|geometric",
        "the spot's arithmetic mean is set against a fixed strike",
        f"{NO}|0|a|arith(metic)?|(average)?(price|rate)|fixed(strike)?",
        lambda cell: cell.number > 0 and not cell.has("fixings"),  # a broker's average cost
    ),
    Variation(
        "payout",
        "payout|^(cash|payoff|digital|binary|touch|payment)(amount|payoff|payment|type)?$",
        "a digital or a touch pays 1 in cash",
        "cash(ornothing)?|domestic",
        lambda cell: cell.number == 1 or describes(cell) or (cell.number == 0 and cell.has("type")),
        "Give the amount under `notional` instead",
    ),
    Variation(
        "notional",
        "notional|nominal|quantity|qty|multiplier|^(number|num|no|n)?(of)?(contracts|lots)$"
        "|^(contract|lot|trade|position)?size$|^(face|trade)?amount$|^position$|^units$",
        "its size is `notional`, or `quantity` times `multiplier`",
        agrees=_matches_notional,
        cure="Give the whole size under `notional`, in units of the underlying, and clear the cell",
    ),
    Variation(
        "side",
        "buy.*sell|long.*short|^(is)?(buy|sell|long|short|bought|sold)$|direction|^side$",
        "it is bought, unless `side` says sell",
        agrees=lambda cell: (
            cell.word in (cell.trade.side or "buy", cell.trade.type) or describes(cell)
        ),
        cure="Write buy or sell under `side`, and clear the cell",
    ),
    Variation(
        "gearing",
        "gearing|leverage|participation|^ratio$",
        "only the losses of a tarf or an accumulator are geared, by `gearing`",
        agrees=lambda cell: (
            cell.number == 1 if "partic" in letters(cell.heading) else _repeats("gearing", 1)(cell)
        ),
    ),
    Variation(
        "feature",
        "^(local|global|vol|variance)?(cap|floor)(level|rate|ped|ed)?$|^(target|trigger|coupon)"
        "|^protection|autocall|callable|quanto|lookback|corridor",
        "it has no such feature, or not under this heading",
        agrees=_says_none,
        cure="Give it under the name of one of the product's terms, or clear the cell",
    ),
)
UNKNOWN_COLUMN = Variation(
    "unnamed",
    "",
    "only its product and terms count",
    agrees=_unless_product_word(None),
    cure="Say it under `product` or `exercise` and clear the cell, or remove the trade",
)
BOOKKEEPING = replace(UNKNOWN_COLUMN, name="bookkeeping", agrees=_unless_product_word(True))
VARIATION_OF_TERM = {variation.name: variation for variation in VARIATIONS}

_FEATURES = "local_floor local_cap global_floor global_cap target trigger coupon protection cap"
VARIATION_OF_TERM["payment_lag"] = VARIATION_OF_TERM["lag"]
VARIATION_OF_TERM["payout_currency"] = VARIATION_OF_TERM["currency"]
VARIATION_OF_TERM |= dict.fromkeys(_FEATURES.split(), VARIATION_OF_TERM["feature"])
VARIATION_OF_TERM |= dict.fromkeys(("knock_in", "knock_out"), VARIATION_OF_TERM["barrier"])
_RARE = "target_count pivot guaranteed coupon_barrier memory step_down first_call annualisation"
VARIATION_OF_TERM |= dict.fromkeys(_RARE.split(), NO_SUCH_TERM)
