"""Applying a config's conventions to one tenor of an FX smile."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from otlsv_cli.dates.maturities import SAME_TIME, ValuationTime, parse_maturity
from otlsv_cli.io.config.sections import FxSection
from otlsv_cli.io.fx.entries import Kind, Label
from otlsv_cli.market.curves import Market, PartialMarket, accruals, curves_to_expiry
from otlsv_cli.market.fx_delta import AtmType, DeltaRule, DeltaType, SmileError, atm_log_moneyness
from otlsv_cli.market.fx_strangles import (
    BrokerStrangle,
    Pillar,
    StrangleType,
    Wing,
    broker_strangle,
    pillar_at,
    wing_pillars,
)

# MERGED files.quotes.layouts.fx.conventions

ATM = Label(Kind.ATM)
_LONGEST_ROLL = 7 / 365  # over a weekend and holidays, at the spot date and again at delivery
_LEAP_DAYS = 0.25 / 365  # a year


def missing_conventions(fx: FxSection, labels: Collection[Label]) -> list[str]:
    """Return the keys that these quotes need and the config leaves out."""
    kinds = {label.kind for label in labels}
    by_delta = bool(kinds - {Kind.ATM})
    neutral = Kind.ATM in kinds and fx.atm is not AtmType.FORWARD
    needed = {
        "delta": by_delta,
        "premium_adjusted": by_delta or (neutral and fx.atm_premium_adjusted is None),
        "atm": Kind.ATM in kinds,
        "strangle": Kind.BUTTERFLY in kinds,
        "unsigned_delta": Kind.UNSIGNED in kinds,
    }
    return [key for key, wanted in needed.items() if wanted and getattr(fx, key) is None]


def signed(label: Label, fx: FxSection) -> Label:
    """Return a bare delta as a call's or a put's, once no convention is missing."""
    if label.kind is not Kind.UNSIGNED:
        return label
    return Label(Kind.PUT if fx.unsigned_delta == "put" else Kind.CALL, label.delta)


def incomplete(labels: Collection[Label]) -> list[Label]:
    """Return what one tenor's risk reversals and butterflies lack to give vols."""
    deltas = _wing_deltas(labels)
    needed = [Label(kind, d) for d in deltas for kind in (Kind.RISK_REVERSAL, Kind.BUTTERFLY)]
    return [label for label in (ATM, *needed) if deltas and label not in labels]


def smile_pillars(
    maturity: float, values: Mapping[Label, float], fx: FxSection, market: Market
) -> list[tuple[Label, Pillar]]:
    """Return one tenor's options by strike, each with the label of the quote it comes from."""
    found = []
    if ATM in values:
        assert fx.atm is not None
        atm = AtmType.FORWARD if _beyond(maturity, fx.forward_atm_after) else fx.atm
        adjusted = (
            fx.premium_adjusted if fx.atm_premium_adjusted is None else fx.atm_premium_adjusted
        )
        k = atm_log_moneyness(maturity, values[ATM], atm, bool(adjusted))
        found.append((ATM, Pillar(k, values[ATM], is_call=k >= 0)))
    if set(values) == {ATM}:
        return found

    rule = _rule(maturity, fx, market)
    if deltas := _wing_deltas(values):
        assert fx.strangle is not None
        wings = [
            Wing(d, values[Label(Kind.RISK_REVERSAL, d)], values[Label(Kind.BUTTERFLY, d)])
            for d in deltas
        ]
        labels = [Label(Kind.BUTTERFLY, d) for d in deltas for _ in ("put", "call")]
        found += zip(labels, wing_pillars(rule, found[0][1], wings, fx.strangle), strict=True)
    for label, vol in values.items():
        if label.kind in (Kind.CALL, Kind.PUT):
            sign = 1 if label.kind is Kind.CALL else -1
            found.append((label, pillar_at(rule, sign * label.delta, vol)))
    return sorted(found, key=lambda pair: pair[1].k)


def broker_strangles(
    tenor: str,
    maturity: float,
    values: Mapping[Label, float],
    pillars: Sequence[tuple[Label, Pillar]],
    fx: FxSection,
    market: Market,
) -> Iterator[BrokerStrangle]:
    """Yield one tenor's broker strangles, whose rows are those of `pillars`."""
    rows = {(label, pillar.is_call): row for row, (label, pillar) in enumerate(pillars)}
    for delta in _wing_deltas(values) if fx.strangle is StrangleType.BROKER else ():
        rule, label, atm = _rule(maturity, fx, market), Label(Kind.BUTTERFLY, delta), values[ATM]
        (put, call), price = broker_strangle(rule, atm, Wing(delta, 0.0, values[label]))
        own = rows[label, False], rows[label, True]
        yield BrokerStrangle(tenor, rule, delta, atm, atm + values[label], (put, call), price, own)


def _rule(maturity: float, fx: FxSection, market: Market) -> DeltaRule:
    assert fx.delta is not None
    assert fx.premium_adjusted is not None
    delta = DeltaType.FORWARD if _beyond(maturity, fx.forward_delta_after) else fx.delta
    foreign_discount = math.exp(-market.dividend.integral(maturity))
    return DeltaRule(maturity, foreign_discount, delta, fx.premium_adjusted)


def _wing_deltas(labels: Collection[Label]) -> list[float]:
    return sorted({x.delta for x in labels if x.kind in (Kind.RISK_REVERSAL, Kind.BUTTERFLY)})


def is_rolled(maturity: float, switch: float | None) -> bool:
    """Whether a maturity is just past a switch, as that tenor's own expiry date may be."""
    return switch is not None and maturity > switch + SAME_TIME and not _beyond(maturity, switch)


def _beyond(maturity: float, switch: float | None) -> bool:
    if switch is None:
        return False
    # Half the tenor at most, so that a switch after a week leaves out two weeks.
    return maturity > switch + min(_LONGEST_ROLL + _LEAP_DAYS * switch, switch / 2)


# MERGED files.quotes.layouts.fx.intervals
# From the bids and asks of one tenor's quotes to intervals for its options.
#
# With the ATM vol off its mid by a, a call's by c and a put's by p, the risk reversal is off by
# c - p and the butterfly by (c + p) / 2 - a. The intervals are narrow enough that any model inside
# them prices every quote inside its own spread. Adding the spreads up instead would let a model
# count as calibrated with its risk reversal far outside the market's.

Room = tuple[float, float]  # in vol, below the mid and above it
Sides = Mapping[str, float]  # one quote's bid, ask, mid and spread, where it has them


def mid_of(sides: Sides) -> float:
    return sides["mid"] if "mid" in sides else (sides["bid"] + sides["ask"]) / 2


def option_rooms(quotes: Mapping[Label, Sides]) -> dict[Label, Room]:
    """Return the room of each label's option. A butterfly's label stands for its call and put."""
    given = {label: room for label, sides in quotes.items() if (room := _room(label, sides))}
    rooms = {label: given.get(label, (0.0, 0.0)) for label in quotes}
    butterflies = [label for label in quotes if label.kind is Kind.BUTTERFLY]
    if not butterflies:
        return rooms

    def limit(label: Label) -> float:  # a quote with only a mid sets none
        return min(given[label]) if label in given else math.inf

    # The ATM option and the wings share each butterfly's room.
    most = min(map(limit, butterflies)) / 2
    rooms[ATM] = (min(rooms[ATM][0], most), min(rooms[ATM][1], most))
    for label in butterflies:
        risk_reversal = Label(Kind.RISK_REVERSAL, label.delta)
        wing = min(limit(risk_reversal) / 2, limit(label) - max(rooms[ATM]))
        rooms[label] = (wing, wing) if math.isfinite(wing) else rooms[ATM]
    return rooms


def _room(label: Label, sides: Sides) -> Room | None:
    mid = mid_of(sides)
    if "bid" in sides and "ask" in sides:
        bid, ask = sides["bid"], sides["ask"]
    elif "spread" in sides:
        bid, ask = mid - sides["spread"] / 2, mid + sides["spread"] / 2
    elif set(sides) == {"mid"}:
        return None
    else:
        raise SmileError(f"{label} has no {'ask' if 'bid' in sides else 'bid'}")
    if not bid <= mid <= ask:
        raise SmileError(
            f"the bid, mid and ask of {label} are out of order: {bid:.3%}, {mid:.3%} and {ask:.3%}"
        )
    return mid - bid, ask - mid


# MERGED files.quotes.layouts.fx.on_dates
# What the dates of `market.pair` change in the strikes of an FX smile.


def interest_spans(as_of: ValuationTime | None, years: Mapping[str, float]) -> dict[str, float]:
    """Return the years of interest of each tenor that has any: `ON` may deliver on spot."""
    spans = accruals(as_of, np.array(list(years.values()))).tolist()
    return {tenor: span for tenor, span in zip(years, spans, strict=True) if span > 0}


def market_on_dates(
    market: Market, as_of: ValuationTime | None, years: Mapping[str, float]
) -> Market:
    """Return the market whose forward at each expiry is that of its delivery."""
    given = PartialMarket(market.spot, market.rate, market.dividend)
    given = curves_to_expiry(given, as_of, np.array(list(years.values())))
    return Market(market.spot, given.rate or market.rate, given.dividend or market.dividend)


def switches_on_dates(fx: FxSection, as_of: ValuationTime | None) -> FxSection:
    """Move each switch of convention to its tenor's expiry, which long holidays may delay."""
    moved = {}
    for key in ("forward_delta_after", "forward_atm_after"):
        months = 12 * (getattr(fx, key) or 0.0)
        is_tenor = months >= 1 and abs(months - round(months)) < SAME_TIME
        if is_tenor and as_of and as_of.expiry_of(tenor := f"{months:.0f}m"):
            moved[key] = parse_maturity(tenor, as_of)
    return fx.model_copy(update=moved)
