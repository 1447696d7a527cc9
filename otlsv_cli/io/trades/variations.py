"""The columns by which books vary a product, and what a cell there may say without changing it.

Any other cell refuses its row. A product that declares a `Term` of the same name has that term's
own headings read; for other products, and under other headings, the cell must agree with the trade.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from otlsv_cli.errors import InputError
from otlsv_cli.io.tables.cells import is_blank, is_number, is_type, parse_is_call, plain
from otlsv_cli.io.trades.agreement import (
    AMERICAN,
    AT_MATURITY,
    BERMUDAN,
    FIXED_ONCE,
    NO,
    YES,
    Cell,
    describes,
    is_absent,
    is_barrier,
    is_continuous_so,
    is_exercised_so,
    is_knocked_so,
    is_maturity,
    is_monitored_so,
    is_one,
    is_paid_so,
    is_past_count,
    is_payment,
    is_struck_so,
    is_the_size,
    is_window_end,
    is_window_start,
    is_zero,
    names_a_touch,
    repeats,
)
from otlsv_cli.io.trades.names import Description, describe, letters, parse_product
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.schedules import AT_EXPIRY, per_year
from otlsv_cli.products.table import PRODUCTS

# MERGED files.trades.variations


@dataclass(frozen=True)
class Variation:
    name: str
    headings: str  # a pattern, searched for in a heading's letters and digits
    priced: str  # what is priced when the cell is empty
    usual: str = ""  # a pattern of the words that say just that, of any trade
    agrees: Callable[[Cell], bool] = lambda cell: False  # whether it says that of this trade
    cure: str = "Clear the cell to price it so, or remove the trade"

    def is_usual(self, text: str) -> bool:
        return bool(self.usual and re.fullmatch(self.usual, letters(text)))


# Such words in a column of any name show that it varies the product.
TELLING = re.compile(
    "american|bermud(a|an)|discrete|geometric|quanto|parisian|(pay)?athit|knocked(in|out)?"
    "|(up|down)(and)?(in|out)"
)


_WATCHED = "the spot is looked at as `monitoring`, `fixings` or `dates` says, or else continuously"
_PAST = "past|previous|prior|realised|realized|observed|running|historic|known|elapsed|done"
_BARRIER = "barrier|knock|^k[io](level|price|rate|type|style|[12]|$)|^(lower|upper)"


def _of_the_past(name: str, headings: str) -> Variation:
    priced = f"its past is read only under `{name}`, for a product that has that term"
    return Variation(
        name, headings, priced, agrees=is_past_count if name == "past_fixings" else repeats(name)
    )


# The first whose pattern fits a heading is its variation, so the narrow stand before the wide.
VARIATIONS = (
    Variation(
        "pay",
        "(pay|paid|settle|rebate).*(at|on)(maturity|expir)|^deferred|^pay(at|on|when)?$"
        "|(at|on)(hit|touch)|^(pay(ment|out|off)?|rebate)(at|on|when|timing|time)$"
        "|^rebate(pa(y|id)|type|style)",
        "only a one-touch or a knock-out's rebate can be paid at the hit, as `pay` says",
        agrees=is_paid_so,
    ),
    Variation(
        "rebate",
        "rebate",
        "only a knock-out or a knock-in has a rebate, which is under `rebate`",
        agrees=repeats("rebate"),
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
        is_payment,
    ),
    Variation(
        "window_start",
        "(window|barrier|monitor|observ|obs|averag|avg|fixing).*(start|begin|from|open)"
        "|(start|first)(of)?(window|barrier|monitor|obs|averag|fixing)",
        "fixings start today or on the first of `dates`, and barriers today or at `window_start`",
        agrees=is_window_start,
    ),
    Variation(
        "window_end",
        "(window|barrier|monitor|observ|obs|averag|avg|fixing).*(end(?!ar)|until|close|stop|expiry|to$)"
        "|(end|last|final)(of)?(window|barrier|monitor|obs|averag|fixing)",
        "fixings and barriers run to maturity, the last of `dates`, or a barrier's `window_end`",
        agrees=is_window_end,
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
        agrees=is_knocked_so,
    ),
    Variation(
        "dates",
        "schedule|^dates$|(fix|obs|monitor|averag|avg|exercise|barrier|call).*date|resetdates",
        "a schedule is read only under `dates`, for a product that has that term",
        agrees=lambda cell: is_maturity(cell) and cell.trade.product in FIXED_ONCE,
    ),
    Variation("monitoring", "^(is)?(continuous|discrete)", _WATCHED, agrees=is_continuous_so),
    Variation(
        "monitoring",
        "monitor|observ|^obs|freq|sampling|fixing(?!source|time|calendar)|discrete"
        "|(barrier|lower|upper).*(daily|weekly|monthly)",
        _WATCHED,
        agrees=is_monitored_so,
        cure="Correct one of those, or clear the cell",
    ),
    Variation(
        "barrier",
        f"{_BARRIER}|^(up|down|updown|inout|touch(level|type)?)$",
        "its barriers are those under `lower` and `upper`, watched as `monitoring` says",
        NO,
        is_barrier,
        "Correct the row, or give each level under `lower` or `upper` and clear the cell",
    ),
    Variation(
        "strike_style",
        "strike(type|style)|(second|low|lower|high|call|put)strike|^(strike|k)[2-9]$|moneynesstype",
        "there is one strike, as `strike` gives it",
        agrees=is_struck_so,
    ),
    Variation(
        "exercise",
        "exercise(?!price)|^(ex|exer|opt|option)?style$|^(ex|exer)type$|american|bermud|^(ae|ea)$",
        "only the products american and bermudan are exercised before maturity",
        agrees=is_exercised_so,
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
        lambda cell: is_one(cell) or describes(cell) or (is_zero(cell) and cell.has("type")),
        "Give the amount under `notional` instead",
    ),
    Variation(
        "notional",
        "notional|nominal|quantity|qty|multiplier|^(number|num|no|n)?(of)?(contracts|lots)$"
        "|^(contract|lot|trade|position)?size$|^(face|trade)?amount$|^position$|^units$",
        "its size is `notional`, or `quantity` times `multiplier`",
        agrees=is_the_size,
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
        "only a tarf is geared, and only its losses, by `gearing`",
        agrees=lambda cell: (
            is_one(cell) if "partic" in letters(cell.heading) else repeats("gearing", 1)(cell)
        ),
    ),
    Variation(
        "feature",
        "^(local|global|vol|variance)?(cap|floor)(level|rate|ped|ed)?$|^(target|trigger|coupon)"
        "|^protection|autocall|callable|quanto|lookback|corridor",
        "it has no such feature, or not under this heading",
        agrees=is_absent,
        cure="Give it under the name of one of the product's terms, or clear the cell",
    ),
)
# Of a telling word, in a column that no pattern fits.
UNNAMED = Variation(
    "unnamed",
    "",
    "only its product and terms count",
    agrees=describes,
    cure="Say it under `product` or `exercise` and clear the cell, or remove the trade",
)
BY_NAME = {variation.name: variation for variation in VARIATIONS}
BY_NAME |= dict.fromkeys(
    (
        "local_floor",
        "local_cap",
        "global_floor",
        "global_cap",
        "target",
        "trigger",
        "coupon",
        "protection",
    ),
    BY_NAME["feature"],
)


def variation_of(heading: str) -> Variation | None:
    text = letters(heading[:100])
    if text.endswith(("ccy", "currency")) and "quanto" not in text:
        return None  # it may well be the spot's, which a surface does not name
    return next((each for each in VARIATIONS if re.search(each.headings, text)), None)


# MERGED files.trades.stated
# The terms that a row states outside their own columns: in its product's name, or in words.
#
# They only fill cells that are empty. Each source is then checked against the finished trade, so two
# that contradict each other refuse the row.

Cells = Mapping[str, str]  # by role; a column that the table lacks is absent

# Only these headings are read. The wider patterns of `variations` can refuse a row, and no more.
_KIND = re.compile("(barrier|knock|k[io])(type|kind|style|direction)|direction|updown|inout")
_STYLE = re.compile("(barrier|knock|k[io])(type|style|exercise)")
_LEVEL = re.compile("(barrier|knock(in|out)|k[io]|touch)(barrier)?(level|price|rate)?")
_OFTEN = "(monitoring|observation|obs)(frequency|freq|type|style)?|frequency|freq"
_WATCHED_STATED = re.compile(f"(barrier|k[io])?({_OFTEN})")
_FIXED = re.compile(f"{_OFTEN}|(fixing|averaging|sampling|reset|exercise|(auto)?call)freq(uency)?")
_AT_HIT = re.compile("(rebate)?(pa(y|id))?(at|on)(hit|touch)")
_AT_END = re.compile("(rebate)?pa(y|id)(at|on)(maturity|expiry)")
_WHEN = re.compile(
    "(pay(ment|out|off)?|rebate(pa(y|id))?)(at|on|when|timing)|rebate(pa(y|id)|type)"
)
_STATE = re.compile("(is|has|barrier|k[io])?(knocked(in|out)?|touched|breached|hit|status|state)")


class Extra(NamedTuple):
    """A cell that is not read as a term, but may vary the product."""

    heading: str
    variation: Variation
    text: str


def product_in(spelling: str | None, extras: Sequence[Extra]) -> tuple[Product, Description]:
    """Return the product. Books write many as a vanilla with an exercise or a barrier."""
    named = describe(spelling or "") or Description()
    word = re.sub("call|put|option", "", letters(spelling or ""))
    if named.product and word != "vanilla":
        return named.product, named
    if word in ("", "vanilla", "barrier") or named.side or named.reverse:
        named = Description(type=named.type, side=named.side, reverse=named.reverse)
        if product := next((k.product for k in _kinds(extras) if k.product), None):
            return product, named
    if word in ("", "vanilla") and (spelling is None or named.type or word):
        styles = [letters(extra.text) for extra in extras if extra.variation.name == "exercise"]
        for name, pattern in (("american", AMERICAN), ("bermudan", BERMUDAN)):
            if any(map(pattern.fullmatch, styles)):
                return parse_product(name), named
        return PRODUCTS["european"], named
    if word == "barrier":
        raise InputError("product: a barrier of which kind? Write knock_out or knock_in.")
    return parse_product(spelling or ""), named


def with_stated(
    cells: Cells, product: Product, named: Description, extras: Sequence[Extra]
) -> dict[str, str]:
    """Return the cells, with those that are empty filled from the rest of the row."""
    filled = dict(cells)

    def fill(role: str, text: str) -> None:
        known = filled.get(role, "")
        is_open = _is_empty(known) or (role == "monitoring" and letters(known) == "discrete")
        if role in product.terms and is_open:
            filled[role] = text

    kinds = [named, *_kinds(extras)]
    for kind in kinds:
        if kind.type:
            fill("type", kind.type)
        if kind.at_expiry:
            fill("monitoring", "european")
    for extra in extras:
        for role, text in _statements(extra):
            fill(role, text)
    levels = [e.text for e in extras if _LEVEL.fullmatch(letters(e.heading)) and is_number(e.text)]
    levels = [text for text in levels if re.search("[1-9]", text)]  # 0 says that there is none
    if levels and (side := _side_of_barrier(kinds, filled.get("type", ""), product)):
        fill(side, levels[0])
    return filled


def _is_empty(text: str) -> bool:
    return is_blank(plain(text)) and not text.startswith("#")


def _kinds(extras: Sequence[Extra]) -> list[Description]:
    found = (describe(extra.text) for extra in extras if _KIND.fullmatch(letters(extra.heading)))
    return [k for k in found if k and (k.product is None or "upper" in k.product.terms)]


def _statements(extra: Extra) -> Iterator[tuple[str, str]]:
    """Yield each role that the cell would fill, with its text. A product takes those it has."""
    heading, word = letters(extra.heading), letters(extra.text)
    is_periodic = per_year(word) is not None
    if _WATCHED_STATED.fullmatch(heading) and (is_periodic or "freq" not in heading):
        yield "monitoring", extra.text
    if _STYLE.fullmatch(heading) and (is_periodic or re.fullmatch(AT_EXPIRY, word)):
        yield "monitoring", extra.text
    if _FIXED.fullmatch(heading) and is_periodic:
        yield "fixings", extra.text
    if _WHEN.fullmatch(heading):
        yield "pay", extra.text
    if _AT_HIT.fullmatch(heading) and re.fullmatch(f"{YES}|1", word):
        yield "pay", "hit"
    if _AT_END.fullmatch(heading) and re.fullmatch("no?|f|false|0", word):
        yield "pay", "hit"
    if _STATE.fullmatch(heading) and names_a_touch(word):
        yield "knocked", "yes"


def _side_of_barrier(kinds: Sequence[Description], type_text: str, product: Product) -> str | None:
    """Today's spot does not tell it, since a barrier may have been passed."""
    if side := next((kind.side for kind in kinds if kind.side not in (None, "single")), None):
        return {"up": "upper", "down": "lower"}.get(side)
    if is_type(type_text) and ("type" not in product.terms or any(k.reverse for k in kinds)):
        return "upper" if parse_is_call(type_text) else "lower"
    return None
