"""When barriers are watched, and what a touch pays."""

from dataclasses import dataclass

from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.errors import InputError
from otlsv_cli.products.parts.terms import DATES, Term, Terms, fixing_dates

REBATE = Term(
    "rebate",
    "amount",
    "Paid if a knock-out is knocked out, or if a knock-in never knocks in.",
    "R",
    ("rebate amount", "cash rebate"),
    sign="not negative",
)
PAY = Term(
    "pay",
    "word",
    "When a rebate or a one-touch is paid. Default: maturity.",
    words=("maturity", "hit"),
)
MONITORING = Term(
    "monitoring",
    "count",
    "The number of equally spaced dates on which barriers are watched, a frequency such as "
    "weekly, or european. Default: continuous.",
    "N",
)
WINDOW_START = Term(
    "window_start",
    "time",
    "When the barriers come to life.",
    "T",
    ("window start date", "barrier start", "barrier start date", "monitoring start"),
    sign="not negative",
)
WINDOW_END = Term(
    "window_end",
    "time",
    "When the barriers lapse.",
    "T",
    ("window end date", "barrier end", "barrier end date", "monitoring end"),
)
KNOCKED = Term(
    "knocked", "word", "Whether a barrier was touched before today.", words=("yes", "no")
)
WATCH_TERMS = (MONITORING, DATES, WINDOW_START, WINDOW_END, KNOCKED)


@dataclass(frozen=True)
class Watch:
    """Barriers are watched on `dates`, or if there are none, all the way from `start` to `end`."""

    start: float
    end: float
    dates: tuple[float, ...] = ()


def watch_of(trade: Terms) -> Watch:
    start = WINDOW_START.of(trade, default=0.0)
    end = min(WINDOW_END.of(trade, default=trade.maturity), trade.maturity)
    if trade.dates is None and not MONITORING.of(trade, default=0):
        return Watch(start if start > SAME_TIME else 0.0, end)
    dates = fixing_dates(trade, MONITORING)
    inside = tuple(time for time in dates if start - SAME_TIME <= time <= end + SAME_TIME)
    if not inside:
        raise InputError(
            "window_start, window_end: no monitoring date lies between them. Widen the window."
        )
    return Watch(inside[0], inside[-1], inside)


def pays_at_hit(trade: Terms) -> bool:
    return getattr(trade, PAY.name, None) == "hit"


def is_knocked(trade: Terms) -> bool:
    return getattr(trade, KNOCKED.name, None) == "yes"


def check_watch(trade: Terms) -> None:
    start, end = WINDOW_START.of(trade, 0.0), WINDOW_END.of(trade, trade.maturity)
    if end > trade.maturity + SAME_TIME:
        raise InputError(f"window_end: {end:g} is after the maturity. Move one of them.")
    if start >= end:
        raise InputError(
            f"window_start: {start:g} is not before the window's end, {end:g}. Move one of them."
        )
    if start > 0 and is_knocked(trade):
        raise InputError("knocked, window_start: the window has not opened yet. Correct one.")
    watch_of(trade)
