"""A book's value and Greeks: each trade's, times its notional, negated if sold, and summed."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from otlsv_cli.errors import InputError, listing
from otlsv_cli.products.trade import GREEKS, Valuation, counts_one_unit, is_level, mark_of


@dataclass(frozen=True)
class Total:
    """The sum of one measure over a book."""

    amount: float | None  # None if no trade has the measure
    error: float | None  # the sum of those that are known: trades share paths, so none cancels
    trades: int  # in the sum
    left_out: tuple[str, ...]  # the ids of swaps, and of trades that lack this Greek
    unread: tuple[str, ...] = ()  # the ids of trades that were priced without one of their columns
    currency: str | None = None  # if the model names it


def totals(valuations: Iterable[Valuation]) -> dict[str, Total]:
    """Return the total `value`, and that of each Greek if they were asked for.

    A trade with no notional counts as one unit. A swap with no mark is left out.
    """
    book = list(valuations)
    if len(currencies := {value.currency for value in book if value.currency}) > 1:
        raise InputError(
            f"totals: the values are in {listing(sorted(currencies))}. Sum each currency's apart."
        )
    found = {"value": _total(book, "price", "error_estimate")}
    if any(value.delta is not None or value.withheld for value in book):
        found |= {greek: _total(book, greek, error) for greek, error in GREEKS.items()}
    return found


def total_records(book: Sequence[Valuation], failed: int) -> list[dict[str, object]]:
    """Return a row for each total. `failed` counts the trades that have no price."""
    rows = []
    for name, total in totals(book).items():
        row = {"total": name, **vars(total), "failed": failed}
        row["partial"] = bool(failed or total.left_out or total.unread)
        row["unread"] = row.pop("unread")  # last, since scripts may count on the others' places
        if currency := row.pop("currency"):
            row["currency"] = currency
        rows.append(row)
    return rows


def total_notes(book: Sequence[Valuation], failed: int) -> list[str]:
    """Say what the totals leave out or assume."""
    notes = []
    if failed:
        trades = "trade" if failed == 1 else "trades"
        notes.append(f"every total is partial: {failed} {trades} could not be priced.")
    if swaps := [value.id for value in book if _is_level(value)]:
        notes.append(
            f"every total is partial: a swap's price is a level, not a value: {listing(swaps)}. "
            "Give its `strike` and `vega_notional`."
        )
    if ids := [value.id for value in book if value.unread]:
        notes.append(f"every total is partial: a column is unread for {listing(ids)}.")
    summed = [value for value in book if not _is_level(value)]
    notes += [
        f"the total {greek} is partial: it is withheld for {listing(ids)}."
        for greek in GREEKS
        if (ids := [value.id for value in summed if greek in value.withheld])
    ]
    single = [value.id for value in summed if counts_one_unit(value.trade)]
    if 0 < len(single) < len(summed):
        notes.append(f"the totals count one unit where no notional is given: {listing(single)}.")
    return notes


def level_warnings(book: Sequence[Valuation]) -> list[str]:
    if not (ids := [value.id for value in book if _is_level(value) and value.value is not None]):
        return []
    return [
        f"a swap's value is its fair level times its notional, with no strike taken off and no "
        f"discount, so it is not what the swap is worth: {listing(ids)}."
    ]


def _is_level(value: Valuation) -> bool:
    return is_level(value.trade)


def _in_money(value: Valuation, measure: str, amount: float) -> float:
    worth = value.value if mark_of(value.trade) else None
    if worth is not None and measure == "price":
        return worth
    # A mark is discounted, so it earns interest that the fair level does not.
    interest = (worth or 0.0) * (value.short_rate or 0.0) if measure == "theta" else 0.0
    return value.units * amount + interest


def _total(book: list[Valuation], measure: str, error: str) -> Total:
    amounts, errors, left_out = [], [], []
    for value in book:
        if _is_level(value) or (amount := getattr(value, measure)) is None:
            left_out.append(value.id)
            continue
        amounts.append(_in_money(value, measure, amount))
        if (own_error := getattr(value, error)) is not None:
            errors.append(abs(value.units) * own_error)
    return Total(
        math.fsum(amounts) if amounts else None,
        math.fsum(errors) if errors else None,
        len(amounts),
        tuple(left_out),
        tuple(value.id for value in book if value.unread),
        book[0].currency if book else None,
    )
