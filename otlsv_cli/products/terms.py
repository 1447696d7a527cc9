"""What a term of a trade is, and the terms that many products share."""

import math
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import pairwise
from numbers import Real
from typing import Any, Literal

import numpy as np

from otlsv_cli.dates.maturities import TimeParser
from otlsv_cli.errors import InputError
from otlsv_cli.products.payoffs import Status

OptionType = Literal["call", "put"]
Kind = Literal[
    "amount",  # in the spot's currency, so never a percentage
    "share",  # of something known: 0.05 or 5%
    "time",  # years; or the text of a tenor or a date, until the trade meets a model
    "schedule",  # a tuple of increasing times
    "count",
    "word",  # one of the term's `words`
    "name",  # any text
]

_NUMBERS: Any = Real  # which includes NumPy's, but not mypy's float
_FORMATS = {"time": ".6g", "schedule": ".6g", "count": "d", "word": "s", "name": "s"}
MAX_COUNT = 20_000


@dataclass(frozen=True)
class Past:
    """What a history says of a trade that has begun. Amounts are per unit."""

    status: Status = "live"
    spots: tuple[float, ...] = ()  # on those dates of its payoff function that have passed
    paid: tuple[tuple[date, float], ...] = ()
    due: tuple[tuple[float, float], ...] | None = None  # times and amounts, once all are known
    level: float | None = None  # a swap's realised level, which counts once `due` is known
    foreign: bool = False  # whether each unit that is due is worth the spot when it is paid
    restated: tuple[tuple[str, Any], ...] = ()  # new terms, which make it a trade from today
    warnings: tuple[str, ...] = ()
    history: Any = field(default=None, compare=False, repr=False)  # from which it was worked out


@dataclass(frozen=True, kw_only=True)
class Terms:
    """The fields of a `Trade` that every product can name. `Term.of` reads any other."""

    product: str = "european"
    maturity: float  # years
    strike: float | None = None  # for a forward start, a multiple of the spot at `start`
    type: OptionType = "call"  # ignored by a product that has no type
    lower: float | None = None  # barriers, as levels of the spot
    upper: float | None = None
    start: float | None = None  # years
    fixings: int | None = None
    id: str | None = None  # None: its position among the trades, from 1
    payment: float | None = None  # years. None: at maturity
    notional: float | None = None  # like the side, it changes the value and not the price
    side: Literal["buy", "sell"] | None = None
    dates: tuple[float, ...] | None = None  # years, in place of a count of equally spaced dates
    trade_date: float | None = None  # years, so not above 0
    calendar: str | None = None  # of business days. None: the pair's, or else every weekday
    # These two are not terms. The reader of trades sets the first, and `prepare_trade` the second.
    past: Past | None = field(default=None, repr=False)  # with it, times may be 0 or negative
    weights: tuple[float, ...] | None = field(default=None, repr=False)  # as `Cashflows` has them


@dataclass(frozen=True)
class Term:
    """A field of `Trade`, a flag, a column of trade files and of results, all by one name."""

    name: str
    kind: Kind
    help: str  # of the flag
    metavar: str | None = None  # of the flag
    headings: tuple[str, ...] = ()  # other names of its column, the preferred first
    sign: Literal["positive", "not negative", "any"] = "positive"
    words: tuple[str, ...] = ()
    share_of: str | None = None  # an earlier term, of which an amount may be written as 70%
    per_fixing: bool = False  # it may be a tuple, with an amount for each fixing

    @property
    def format(self) -> str:
        """How tables show it."""
        return _FORMATS.get(self.kind, ".8g")

    def of(self, trade: Terms, default: float | None = None) -> float:
        """Return the trade's number. An optional term needs the `default` that it stands for."""
        value = getattr(trade, self.name)
        if value is not None:
            return float(value)
        if default is None:
            raise InputError(f"{self.name}: missing. Give one for this {trade.product}.")
        return default

    def check(self, value: Any) -> None:
        """Refuse a value that is wrong whatever the other terms and the valuation date are."""
        name = self.name
        if self.per_fixing and isinstance(value, tuple) and value:
            for each in value:
                replace(self, per_fixing=False).check(each)
            return
        if self.kind == "word":
            if value not in self.words:
                raise InputError(f"{name}: {value!r} is unknown. Write {' or '.join(self.words)}.")
            return
        if self.kind == "name":
            if not (isinstance(value, str) and value.strip()):
                raise InputError(f"{name}: {value!r} is not a name. Give it as text.")
            return
        if self.kind == "schedule":
            self._check_schedule(value)
            return
        if self.kind == "time" and isinstance(value, str):
            self._check_written_time(value)
            return
        if isinstance(value, np.timedelta64) or not isinstance(value, _NUMBERS):
            cure = "Give years, a tenor or a date" if self.kind == "time" else "Give one"
            raise InputError(f"{name}: {value!r} is not a number. {cure}.")
        allowed, cure = {
            "positive": (value > 0, "a number above 0"),
            "not negative": (value >= 0, "0, or a number above 0"),
            "any": (True, "a finite number"),
        }[self.sign]
        if not (allowed and math.isfinite(value)):
            raise InputError(f"{name}: {value:g} cannot be priced. Give {cure}.")
        if self.kind == "count" and (value % 1 or value > MAX_COUNT):
            raise InputError(f"{name}: {value:g}. Give a whole number up to {MAX_COUNT}.")

    def _check_written_time(self, text: str) -> None:
        try:
            expiry = TimeParser(numbered_dates=True).expiry(text)
        except ValueError as error:
            raise InputError(f"{self.name}: {error}.") from None
        if isinstance(expiry, float):
            self.check(expiry)

    def _check_schedule(self, value: Any) -> None:
        if not (isinstance(value, tuple) and 0 < len(value) <= MAX_COUNT):
            raise InputError(f"{self.name}: give a list of 1 to {MAX_COUNT} times.")
        for time in value:
            replace(self, kind="time").check(time)
        years = (time for time in value if not isinstance(time, str))
        if any(later <= earlier for earlier, later in pairwise(years)):
            raise InputError(f"{self.name}: they do not increase. Give each once, in order.")


# The columns of these three also take the headings that a quote file's do.
TYPE = Term("type", "word", "Default: call.", words=("call", "put"))
STRIKE = Term("strike", "amount", "In the spot's currency; for a forward start, a multiple.", "K")
MATURITY = Term("maturity", "time", "Years (0.5), a tenor (6m) or a date.", "T")

LOWER = Term(
    "lower",
    "amount",
    "The lower barrier.",
    "B",
    ("lower barrier", "barrier lower", "low barrier", "barrier low", "down barrier", "lower level"),
)
UPPER = Term(
    "upper",
    "amount",
    "The upper barrier.",
    "B",
    ("upper barrier", "barrier upper", "high barrier", "barrier high", "up barrier", "upper level"),
)
KNOCK_IN_LEVEL = Term(
    "knock_in",
    "amount",
    "The level that brings a kiko to life, or at or beyond which a tarf's losses count.",
    "B",
)
KNOCK_OUT_LEVEL = Term(
    "knock_out",
    "amount",
    "The level that ends a kiko, a tarf or an accumulator.",
    "B",
)
START = Term(
    "start",
    "time",
    "When a forward start's strike is set, or an Asian or a swap begins.",
    "T",
    ("forward start", "start date", "start time", "strike date", "reset", "reset date"),
    sign="not negative",
)
FIXINGS = Term(
    "fixings",
    "count",
    "The number of equally spaced fixings to come, or a frequency such as monthly.",
    "N",
    (
        "n fixings",
        "num fixings",
        "number of fixings",
        "fixing count",
        "observations",
        "remaining fixings",
        "fixings left",
    ),
)
DATES = Term(
    "dates",
    "schedule",
    "The fixing or monitoring dates to come, in place of a count.",
    "T;T;...",
    (
        *("schedule", "fixing dates", "observation dates", "monitoring dates", "exercise dates"),
        *("fixing schedule", "observation schedule", "averaging dates", "reset dates"),
        *("barrier dates", "autocall dates"),
    ),
)
# Only for a product that pays once, at maturity: its price is then discounted for longer.
PAYMENT = Term(
    "payment",
    "time",
    "When the payoff is paid, if after maturity.",
    "T",
    ("payment date", "pay date", "settlement date", "settle date", "delivery date", "delivery"),
)
NOTIONAL = Term(
    "notional",
    "amount",
    "The number of units, for the value.",
    "N",
    ("notional amount", "nominal"),
    sign="any",
)
SIDE = Term(
    "side",
    "word",
    "The value is negated if sold.",
    headings=("buy/sell", "b/s", "long/short", "bought/sold", "direction", "position"),
    words=("buy", "sell"),
)
NOTIONAL_CURRENCY = Term(
    "notional_currency",
    "name",
    "An option's notional is divided by its strike if this is domestic, or that currency's code.",
    "CCY",
    ("notional ccy", "nominal currency", "nominal ccy"),
)
UNDERLYING = Term(
    "underlying",
    "name",
    "The asset, which must be the surface's.",
    "NAME",
    ("pair", "currency pair", "ccy pair"),
)
POSITION = (NOTIONAL, SIDE, NOTIONAL_CURRENCY, UNDERLYING)  # every product has these
TRADE_DATE = Term(
    "trade_date",
    "time",
    "The day on which the trade began. A frequency counts from it.",
    "DATE",
    ("deal date", "inception date"),
    sign="any",
)
CALENDAR = Term(
    "calendar",
    "name",
    "An exchange's code, such as XNYS, for business days. Default: the pair's, or weekdays.",
    "MIC",
    ("fixing calendar", "holiday calendar"),
)
DATING = (TRADE_DATE, CALENDAR)  # and these
PAYMENT_LAG = Term(
    "payment_lag",
    "count",
    "The business days from each fixing to its payment.",
    "N",
    ("pay lag", "settlement lag", "payment delay"),
    sign="not negative",
)
# In the order of CSV columns.
SHARED = (TYPE, STRIKE, MATURITY, LOWER, UPPER, START, FIXINGS, PAYMENT, NOTIONAL, SIDE, DATES)

# The state of a trade that has begun. Its `fixings` and `dates` are those still to come.
PAST_FIXINGS = Term(
    "past_fixings",
    "count",
    "The number of fixings already made.",
    "N",
    ("past observations", "fixings done", "fixings so far", "fixings to date"),
    sign="not negative",
)
ACCRUED = Term(
    "accrued",
    "amount",
    "So far: a tarf's gains, a cliquet's clipped returns, or a swap's squared log returns.",
    "X",
    ("accumulated",),
    sign="not negative",
)


def sign_of(trade: Terms) -> float:
    """Return 1 for a call, and -1 for a put."""
    return 1.0 if trade.type == "call" else -1.0


def start_of(trade: Terms) -> float:
    """Return when the trade's first period begins: today, unless its trade date counts."""
    if trade.start is not None:
        return trade.start
    return (trade.trade_date or 0.0) if trade.past else 0.0


def fixing_dates(trade: Terms, count: Term = FIXINGS) -> tuple[float, ...]:
    """Return `dates`, or else `count` equally spaced times that end at maturity, without today."""
    if trade.dates is not None:
        return tuple(min(time, trade.maturity) for time in trade.dates)
    return spaced_dates(trade, int(count.of(trade)))


def spaced_dates(trade: Terms, count: int) -> tuple[float, ...]:
    start, end = start_of(trade), trade.maturity
    return (*(start + (end - start) * (n / count) for n in range(1, count)), end)


def check_start(trade: Terms, *state: Term) -> None:
    """Refuse a `start` after the first fixing, or beside a term that gives the trade's past."""
    if not trade.start or trade.start < 0:
        return
    if trade.start >= trade.maturity or trade.start > fixing_dates(trade)[0]:
        raise InputError(f"start: {trade.start:g} is not before the fixings. Move one of them.")
    for term in state:
        if term.of(trade, default=0):
            raise InputError(f"start, {term.name}: it has not begun, so has no past. Drop one.")


def check_past(trade: Terms, summary: Term) -> None:
    """Refuse a count of past fixings without the term that sums them up, and the reverse."""
    count = PAST_FIXINGS.of(trade, default=0)
    if count and getattr(trade, summary.name) is None:
        raise InputError(f"{summary.name}: missing. Give it for the {count:g} past fixings.")
    if not count and summary.of(trade, default=0.0):
        raise InputError(
            f"past_fixings, {summary.name}: the second needs the number of fixings that it covers. "
            "Give past_fixings above 0, or leave both out."
        )
