"""A row's dates, from its trade date; and whether its state or a history gives its past."""

from collections.abc import Mapping
from typing import Any

from otlsv_cli.dates.maturities import ValuationTime
from otlsv_cli.errors import InputError
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.past import STATES_OR_KNOCKED, History
from otlsv_cli.products.schedules import COUNTS, BusinessDays, per_year, schedule_word
from otlsv_cli.products.terms import Past

Given = Mapping[str, Any]  # every term by name, with None for those left out
_SUMMARIES = ("past_extreme", "accrued", "knocked")  # each accounts for any number of past dates


def with_real_dates(given: Given, as_of: ValuationTime | None) -> dict[str, Any]:
    """Return the terms that stand for a frequency which counts from the trade date."""
    if as_of is None or given["trade_date"] is None or given["dates"] is not None:
        return {}
    calendar, terms = BusinessDays(as_of, given["calendar"]), {}
    start = given["trade_date"] if given["start"] is None else given["start"]
    for name in COUNTS:
        if isinstance(word := given[name], str) and (number := per_year(schedule_word(name, word))):
            terms |= {name: None, "dates": calendar.schedule(number, start, given["maturity"])}
    return terms


def dated(
    given: Given,
    product: Product,
    as_of: ValuationTime | None,
    history: History | None,
    *,
    is_tenor: bool,
) -> dict[str, Any]:
    """Return the terms to change. A `past` among them is yet to be worked out from the history."""
    has_history, began = bool(history and history.name), given["trade_date"] or 0.0
    _check_order(given, product, history)
    is_watched = "dates" in product.terms and product.paths is not None
    is_stated = any(given[name] is not None for name in STATES_OR_KNOCKED)
    times = [given["maturity"], given["window_end"], *(given["dates"] or ())]
    opened = min(given["start"] or 0.0, (given["window_start"] or 0.0) if has_history else 0.0)
    has_begun = any(t is not None and t <= 0 for t in times) or opened < 0
    terms: dict[str, Any] = {}
    if is_stated and began < 0 and "elapsed" in product.terms and given["dates"]:
        terms["elapsed"] = given["elapsed"] or -began
    count = next((name for name in COUNTS if _hides_dates(given, name)), None)
    is_over = given["maturity"] <= 0
    is_as_stated = is_stated and (count or not has_history) and not is_over
    if history is None or is_as_stated or not (has_begun or (is_watched and began < 0)):
        return terms | _from_today(given, product, as_of)
    if count and product.paths:
        raise InputError(
            f"{count}: it has begun, and a count does not say on which days it was fixed. Give "
            "`dates`, or a frequency and a `trade_date`; or else state its past in the row."
        )
    if is_over and 1 in (given[name] for name in COUNTS):
        terms["dates"] = (given["maturity"],)
    note = "its maturity is a tenor, which counts from today and not from its trade date."
    return terms | {"past": Past(warnings=(note,) if is_tenor and began < 0 else ())}


def _hides_dates(given: Given, name: str) -> bool:
    """Whether a count of equally spaced dates may have had one since the trade date."""
    count, maturity = given[name], given["maturity"]
    if not count or given["dates"] or (count == 1 and (name == "monitoring" or maturity <= 0)):
        return False
    return bool(-(given["trade_date"] or 0.0) >= maturity / count or maturity <= 0)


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
