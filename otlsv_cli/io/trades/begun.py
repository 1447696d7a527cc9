"""A row's dates, from its trade date; and whether its state or a history gives its past."""

from collections.abc import Mapping
from typing import Any

from otlsv_cli.dates.maturities import ValuationTime
from otlsv_cli.errors import InputError
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.past import STATES_OR_KNOCKED, History
from otlsv_cli.products.schedules import COUNTS, BusinessDays, dates_name, per_year, schedule_word
from otlsv_cli.products.terms import Past
from otlsv_cli.products.trade import SCHEDULES, Trade, product_of

Given = Mapping[str, Any]  # every term by name, with None for those left out
_SUMMARIES = ("past_extreme", "accrued", "knocked")  # each accounts for any number of past dates


def with_real_dates(given: Given, as_of: ValuationTime | None) -> dict[str, Any]:
    """Return the terms that stand for a frequency which counts from the trade date or the start."""
    if as_of is None or (given["trade_date"] is None and _start(given) >= 0):
        return {}
    calendar = BusinessDays(as_of, given["calendar"])
    terms: dict[str, Any] = {}
    for name in COUNTS:
        listed, word = dates_name(name, given), given[name]
        frequency = isinstance(word, str) and per_year(schedule_word(name, word))
        if frequency and given[listed] is None:
            dates = calendar.schedule(frequency, _start(given), given["maturity"])
            terms |= {name: None, listed: dates}
    return terms


def dated(
    given: Given,
    product: Product,
    as_of: ValuationTime | None,
    history: History | None,
    *,
    is_tenor: bool,
    is_listed: bool,
) -> dict[str, Any]:
    """Return the terms to change. A `past` among them is yet to be worked out from the history.

    `is_listed` says that the row gave its `dates`, which may then be only those to come.
    """
    _check_order(given, product, history)
    has_history, start = bool(history and history.name), _start(given)
    dates: tuple[float, ...] = given["dates"] or ()
    is_stated = any(given[name] is not None for name in STATES_OR_KNOCKED)
    terms: dict[str, Any] = {}
    if is_stated and start < 0 and "elapsed" in product.terms and dates:
        terms["elapsed"] = given["elapsed"] or -start
    count = next((name for name in COUNTS if _hides_dates(given, name)), None)
    lists_no_past = is_listed and dates and dates[0] > 0
    is_over = given["maturity"] <= 0
    is_as_stated = is_stated and (count or lists_no_past or not has_history) and not is_over
    if history is None or is_as_stated or not _has_begun(given, product, has_history):
        return terms | _from_today(given, product, as_of)
    if count and product.paths:
        raise InputError(
            f"{count}: it has begun, and a count does not say on which days it was fixed. Give "
            "`dates`, or a frequency and a `trade_date`; or else state its past in the row."
        )
    if given["past_fixings"] == sum(time <= 0 for time in dates) and "protection" in product.terms:
        terms["past_fixings"] = None  # they are among the dates, and must not count twice
    notes = []
    if is_tenor and start < 0:
        notes.append("its maturity is a tenor, which counts from today, not from its trade date.")
    if lists_no_past and dates[1:] and -start > (dates[-1] - dates[0]) / (len(dates) - 1):
        notes.append(
            "it began more than a period ago, but its `dates` are all to come, so it is priced "
            "with no past fixing. List the past dates too, if it had any."
        )
    return terms | {"past": Past(warnings=tuple(notes))}


def notes_on_past(trade: Trade, history: History | None, *, has_date: bool) -> list[str]:
    """Say that a trade is priced as a new one, where its row or the run suggests that it is not."""
    product = product_of(trade)
    is_stated = any(getattr(trade, name) is not None for name in STATES_OR_KNOCKED)
    if trade.past or trade.start or not (product.paths and "dates" in product.terms):
        return []
    if history is None and has_date and not is_stated:
        return [
            "the surface has no valuation date, so the trade date is not used, and the trade is "
            "priced as a new one. Calibrate with market.valuation_date if it has begun."
        ]
    if history and history.name and not has_date and not is_stated:
        return ["it has no trade_date, so it is priced as a new trade, without the history."]
    return []


def _start(given: Given) -> float:
    return float((given["trade_date"] or 0.0) if given["start"] is None else given["start"])


def _has_begun(given: Given, product: Product, has_history: bool) -> bool:
    """Whether its price may depend on a day that has passed."""
    ends = [given["maturity"], given["window_end"], *(t for n in SCHEDULES for t in given[n] or ())]
    starts = [given["start"], given["window_start"] if has_history else None]
    if product.paths and ("dates" in product.terms or "fixings" in product.terms):
        starts.append(given["trade_date"])
    return any(t is not None and t <= 0 for t in ends) or any(t and t < 0 for t in starts)


def _hides_dates(given: Given, name: str) -> bool:
    """Whether a count of equally spaced dates may have had one since the trade began."""
    count, maturity = given[name], given["maturity"]
    is_once = count == 1 and (name == "monitoring" or maturity <= 0)
    if not count or given[dates_name(name, given)] or is_once:
        return False
    return bool(-_start(given) >= maturity / count or maturity <= 0)


def _check_order(given: Given, product: Product, history: History | None) -> None:
    began, maturity = given["trade_date"], given["maturity"]
    if history is None:
        return
    is_unexplained = maturity < 0 and began is None and not history.name
    if is_unexplained and (day := history.as_of.expiry_day(maturity)) < history.as_of.day:
        raise InputError(
            f"maturity: {day} is not after the valuation date, {history.as_of}. Correct it, or "
            "give --history for a trade that has expired."
        )
    if began is None or "dates" not in product.terms:
        return
    if began > 0:
        raise InputError(
            f"trade_date: it is after the valuation date, {history.as_of}. Correct it, or remove "
            "the trade until that day."
        )
    if min((maturity, *(given["dates"] or ()))) < began:
        raise InputError("trade_date: it is after a fixing or the maturity. Correct one of them.")


def _from_today(given: Given, product: Product, as_of: ValuationTime | None) -> dict[str, Any]:
    """Leave out the times that have passed. The row's own state must account for them."""
    if (end := given["window_end"]) is not None and end <= 0:
        when = f" on {as_of.expiry_day(end)}" if as_of else ""
        raise InputError(
            f"window_end: the window closed{when}. Give --history, or what is left of the trade, "
            "such as a european."
        )
    terms = {"window_start": given["window_start"] and max(given["window_start"], 0.0)}
    if given["start"] and given["start"] < 0:
        terms["start"] = None
    if (watched := given["protection_dates"]) and watched[0] <= 0:
        if given["knocked"] is None:
            raise InputError("knocked: missing. Say if protection was breached, or give --history.")
        terms["protection_dates"] = tuple(time for time in watched if time > 0) or None
    dates = given["dates"] or ()
    if not (past := sum(time <= 0 for time in dates)):
        return terms
    if past == len(dates):
        raise InputError("dates: none is after today. Give those to come, or --history.")
    cure = "List only those to come"
    if "past_fixings" in product.terms and (given["past_fixings"] or not given["accrued"]):
        is_counted, cure = (
            given["past_fixings"] == past,
            f"{cure}, or give {past} under `past_fixings`",
        )
    else:
        states = [name for name in _SUMMARIES if name in product.terms]
        if "last_fixing" in product.terms and not given["last_fixing"]:
            states = []  # the period that is running has no start
        is_counted = any(given[name] is not None for name in states)
        cure += "".join(f", or fill in `{name}`" for name in states[:1])
    if not is_counted:
        verb = "is" if past == 1 else "are"
        raise InputError(
            f"dates: {past} of them {verb} today or earlier. {cure}. Or else give --history."
        )
    return terms | {"dates": dates[past:]}
