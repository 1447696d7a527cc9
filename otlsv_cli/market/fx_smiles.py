"""FX smiles in the form in which they are quoted, and the options by strike that they stand for."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import NamedTuple, Self

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.dates.maturities import SAME_TIME, Expiry, ValuationTime, years_to
from otlsv_cli.errors import InputError, all_problems
from otlsv_cli.market.curves import PartialMarket, accruals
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
from otlsv_cli.market.quotes import Quotes

SWITCHES = ("forward_delta_after", "forward_atm_after")  # the conventions that are tenors
_MAX_DATE_ROLL = 7 / 365  # over a weekend and holidays, at the spot date and again at delivery
_LEAP_DAYS = 0.25 / 365  # a year


class Kind(StrEnum):
    ATM = "ATM"
    RISK_REVERSAL = "RR"
    BUTTERFLY = "BF"
    CALL = "C"
    PUT = "P"
    UNSIGNED = "D"  # a delta that the reader has yet to assign to a call or a put


@dataclass(frozen=True)
class Label:
    """What a quote is of, such as ATM, 25RR or 10P."""

    kind: Kind
    delta: float = 0.0  # positive: 0.25

    def __str__(self) -> str:
        return "ATM" if self.kind is Kind.ATM else f"{100 * self.delta:g}{self.kind}"

    @property
    def is_vol(self) -> bool:
        """Whether it quotes one option's vol, and not a difference of vols."""
        return self.kind not in (Kind.RISK_REVERSAL, Kind.BUTTERFLY)


ATM = Label(Kind.ATM)


@dataclass(frozen=True)
class FxConventions:
    """The keys of `quotes.fx`. None is allowed for those that the quotes do not need."""

    delta: DeltaType | None = None
    forward_delta_after: float | None = None  # years
    premium_adjusted: bool | None = None
    atm: AtmType | None = None
    forward_atm_after: float | None = None  # years
    atm_premium_adjusted: bool | None = None  # if None, as the deltas are
    strangle: StrangleType | None = None

    def missing_for(self, labels: Collection[Label]) -> list[str]:
        """Return the conventions that these quotes need, and that are not stated."""
        kinds = {label.kind for label in labels}
        by_delta = bool(kinds - {Kind.ATM})
        neutral = Kind.ATM in kinds and self.atm is not AtmType.FORWARD
        needed = {
            "delta": by_delta,
            "premium_adjusted": by_delta or (neutral and self.atm_premium_adjusted is None),
            "atm": Kind.ATM in kinds,
            "strangle": Kind.BUTTERFLY in kinds,
        }
        return [key for key, wanted in needed.items() if wanted and getattr(self, key) is None]

    def on_dates(self, as_of: ValuationTime | None) -> Self:
        """Move each switch of convention to its tenor's expiry, which long holidays may delay."""

        def moved(switch: float | None) -> float | None:
            months = 12 * (switch or 0.0)
            is_tenor = months >= 1 and abs(months - round(months)) < SAME_TIME
            expiry = as_of.expiry_of(f"{months:.0f}m") if as_of and is_tenor else None
            return years_to(expiry, as_of) if expiry else switch

        return replace(
            self,
            forward_delta_after=moved(self.forward_delta_after),
            forward_atm_after=moved(self.forward_atm_after),
        )

    def atm_pillar(self, maturity: float, vol: float) -> Pillar:
        assert self.atm is not None
        atm = AtmType.FORWARD if is_past_switch(maturity, self.forward_atm_after) else self.atm
        own = self.atm_premium_adjusted
        adjusted = self.premium_adjusted if own is None else own
        k = atm_log_moneyness(maturity, vol, atm, bool(adjusted))
        return Pillar(k, vol, is_call=k >= 0)

    def delta_rule(self, maturity: float, foreign_discount: float) -> DeltaRule:
        assert self.delta is not None
        is_forward = is_past_switch(maturity, self.forward_delta_after)
        delta = DeltaType.FORWARD if is_forward else self.delta
        return DeltaRule(maturity, foreign_discount, delta, bool(self.premium_adjusted))


def is_past_switch(maturity: float, switch: float | None) -> bool:
    """Whether a maturity is later than the switch's own tenor can expire."""
    if switch is None:
        return False
    # Half the tenor at most, so that two weeks are past a switch after one week.
    return maturity > switch + min(_MAX_DATE_ROLL + _LEAP_DAYS * switch, switch / 2)


@dataclass(frozen=True)
class FxQuote:
    """One quote, in decimals of vol. Without a mid of its own, it needs a bid and an ask."""

    label: Label
    line: int  # for messages
    mid: float | None
    bid: float | None = None
    ask: float | None = None

    @property
    def value(self) -> float:
        if self.mid is not None:
            return self.mid
        assert self.bid is not None
        assert self.ask is not None
        return (self.bid + self.ask) / 2

    @property
    def missing_side(self) -> str | None:
        return "bid" if self.bid is None else "ask" if self.ask is None else None

    def shifted(self, shift: float) -> Self:
        mid, bid, ask = (x if x is None else x + shift for x in (self.mid, self.bid, self.ask))
        return replace(self, mid=mid, bid=bid, ask=ask)


@dataclass(frozen=True)
class FxSmile:
    """The quotes of one tenor."""

    tenor: str  # as written
    expiry: Expiry
    maturity: float  # years, positive
    place: str  # what messages call it
    quotes: tuple[FxQuote, ...]
    # What the table itself says of the market. The config's values come first.
    spot: float | None = None
    rate: float | None = None  # domestic, continuously compounded, to the delivery
    dividend: float | None = None  # the foreign rate, likewise


@dataclass(frozen=True, eq=False)
class FxSmiles:
    source: str  # what messages call the table
    smiles: tuple[FxSmile, ...]
    conventions: FxConventions
    as_of: ValuationTime | None = None
    as_intervals: bool = False  # a model may land anywhere between the bids and the asks
    notes: tuple[str, ...] = ()  # how the table was understood, for `check`
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        labels = {quote.label for smile in self.smiles for quote in smile.quotes}
        if missing := self.conventions.missing_for(labels):
            raise InputError(f"{self.source}: its quotes need the conventions {missing}. Add them.")

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Join the sheets of one file, which share their conventions and their date."""
        return replace(
            parts[0],
            smiles=tuple(smile for part in parts for smile in part.smiles),
            as_of=ValuationTime.joined([part.as_of for part in parts if part.as_of]),
            notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
            warnings=tuple(dict.fromkeys(text for part in parts for text in part.warnings)),
        )

    @property
    def maturity(self) -> Floats:
        return np.array([smile.maturity for smile in self.smiles])

    def options(self, given: PartialMarket) -> Quotes:
        """Return an option for each ATM vol, call and put. Report every bad tenor at once."""
        conventions = self.conventions.on_dates(self.as_of)
        options, strangles, problems = list[_Option](), list[BrokerStrangle](), []
        for smile, accrual in zip(self.smiles, accruals(self.as_of, self.maturity), strict=True):
            if missing := _missing_quotes(smile):
                problems.append(
                    f"{smile.place}: there is no {', '.join(missing)}, which the other quotes "
                    "need. Add what is missing, or empty the cells that depend on it."
                )
                continue
            try:
                own, quoted = _options(smile, conventions, given, accrual, self.as_intervals)
            except SmileError as error:
                problems.append(
                    f"{smile.place}: {error}. "
                    "Check the quotes, their unit and quotes.fx, or remove them."
                )
                continue
            strangles += [strangle.offset_by(len(options)) for strangle in quoted]
            options += own
        if problems:
            raise all_problems(problems)
        smiles, lines, strikes, pillars, margins = zip(*options, strict=True)
        vol, absent = np.array([p.vol for p in pillars]), np.full(len(options), np.nan)
        below, above = np.array(margins).T
        return Quotes(
            source=self.source,
            line=np.array(lines, np.int64),
            maturity=np.array([smile.maturity for smile in smiles]),
            strike=np.array(strikes),
            is_call=np.array([pillar.is_call for pillar in pillars]),
            vol=vol,
            price=absent,
            bid=absent,
            ask=absent,
            as_of=self.as_of,
            expiry=tuple(smile.expiry for smile in smiles),
            strangles=tuple(strangles),
            spot=None if given.spot else float(np.median(list({s.spot for s in smiles}))),
            rate=None if given.rate else np.array([smile.rate for smile in smiles]),
            dividend=None if given.dividend else np.array([smile.dividend for smile in smiles]),
            bid_vol=vol - below if self.as_intervals else None,
            ask_vol=vol + above if self.as_intervals else None,
            notes=self.notes,
            warnings=self.warnings,
        )

    def with_vols_shifted(self, shift: float, chosen: Bools, label: str | None) -> Self:
        """In the chosen smiles, move the quote with this label, or else every option's vol."""

        def is_moved(quote: FxQuote) -> bool:
            return quote.label.is_vol if label is None else str(quote.label) == label.upper()

        smiles = tuple(
            replace(s, quotes=tuple(q.shifted(shift) if is_moved(q) else q for q in s.quotes))
            if is_chosen
            else s
            for s, is_chosen in zip(self.smiles, chosen, strict=True)
        )
        if not any(is_moved(q) for i in np.flatnonzero(chosen) for q in self.smiles[i].quotes):
            raise InputError(
                f"{self.source}: there is no {label} quote to bump at that expiry. "
                "Name one that the table has, such as ATM or 25RR."
            )
        return replace(self, smiles=smiles)

    def with_market_moved(self, spot_factor: float, rate: float, dividend: float) -> Self:
        """Scale the table's own spot, and shift its own rates."""
        smiles = (
            replace(
                smile,
                spot=smile.spot and smile.spot * spot_factor,
                rate=None if smile.rate is None else smile.rate + rate,
                dividend=None if smile.dividend is None else smile.dividend + dividend,
            )
            for smile in self.smiles
        )
        return replace(self, smiles=tuple(smiles))

    def rolled(self, as_of: ValuationTime) -> Self:
        """Return the smiles that are still live at a later valuation time."""
        live, first_at = [], dict[float, FxSmile]()
        for smile in self.smiles:
            expiry = as_of.restarted(smile.expiry)
            if (maturity := years_to(expiry, as_of)) <= 0:
                continue
            if (other := first_at.setdefault(maturity, smile)).maturity != smile.maturity:
                raise InputError(
                    f"{smile.place}: on {as_of.day} it has the expiry of {other.tenor}. Remove one."
                )
            live.append(replace(smile, expiry=expiry, maturity=maturity))
        return replace(self, smiles=tuple(live), as_of=as_of)


class _Margin(NamedTuple):
    """How far a vol may lie from its mid."""

    below: float = 0.0
    above: float = 0.0


class _Option(NamedTuple):
    smile: FxSmile
    line: int
    strike: float
    pillar: Pillar
    margin: _Margin


def _wing_deltas(labels: Collection[Label]) -> list[float]:
    return sorted({label.delta for label in labels if not label.is_vol})


def _missing_quotes(smile: FxSmile) -> list[str]:
    """Return what the smile lacks to give vols: a side of a quote, or one of ATM, RR and BF."""
    labels = [quote.label for quote in smile.quotes]
    deltas = _wing_deltas(labels)
    needed = [Label(kind, d) for d in deltas for kind in (Kind.RISK_REVERSAL, Kind.BUTTERFLY)]
    return [str(label) for label in (ATM, *needed) if deltas and label not in labels] + [
        f"{q.label} {q.missing_side}" for q in smile.quotes if q.mid is None and q.missing_side
    ]


def _options(
    smile: FxSmile,
    conventions: FxConventions,
    given: PartialMarket,
    accrual: float,
    as_intervals: bool,
) -> tuple[list[_Option], list[BrokerStrangle]]:
    """Return one tenor's options in order of strike, and its broker strangles."""
    spot = given.spot or smile.spot
    rate = given.rate.zero_rate(accrual) if given.rate else smile.rate
    dividend = given.dividend.zero_rate(accrual) if given.dividend else smile.dividend
    if spot is None or rate is None or dividend is None:
        raise InputError(f"{smile.place}: its strikes need a spot and both rates. Give all three.")
    forward = spot * math.exp((rate - dividend) * accrual)
    mids = {quote.label: quote.value for quote in smile.quotes}
    if low := [label for label, vol in mids.items() if label.is_vol and vol <= 0]:
        raise SmileError(f"{low[0]} would be a vol of {mids[low[0]]:.2%}")

    pillars = [(ATM, conventions.atm_pillar(smile.maturity, mids[ATM]))] if ATM in mids else []
    strangles = []
    if set(mids) != {ATM}:
        rule = conventions.delta_rule(smile.maturity, math.exp(-dividend * accrual))
        pillars += _pillars_by_delta(rule, mids, pillars, conventions.strangle)
        pillars.sort(key=lambda pair: pair[1].k)
        if conventions.strangle is StrangleType.BROKER:
            strangles = list(_broker_strangles(smile.tenor, rule, mids, pillars))
    margins = _margins(smile.quotes) if as_intervals else dict.fromkeys(mids, _Margin())
    lines = {quote.label: quote.line for quote in smile.quotes}
    options = [_Option(smile, lines[x], forward * math.exp(p.k), p, margins[x]) for x, p in pillars]
    return options, strangles


def _pillars_by_delta(
    rule: DeltaRule,
    mids: Mapping[Label, float],
    atm: Sequence[tuple[Label, Pillar]],
    strangle: StrangleType | None,
) -> list[tuple[Label, Pillar]]:
    """Return the calls and puts, each with its quote's label. A butterfly's stands for two."""
    found: list[tuple[Label, Pillar]] = []
    if deltas := _wing_deltas(mids):
        assert strangle is not None
        wings = [
            Wing(d, mids[Label(Kind.RISK_REVERSAL, d)], mids[Label(Kind.BUTTERFLY, d)])
            for d in deltas
        ]
        labels = [Label(Kind.BUTTERFLY, d) for d in deltas for _ in ("put", "call")]
        found += zip(labels, wing_pillars(rule, atm[0][1], wings, strangle), strict=True)
    for label, vol in mids.items():
        if label.kind in (Kind.CALL, Kind.PUT):
            sign = 1 if label.kind is Kind.CALL else -1
            found.append((label, pillar_at(rule, sign * label.delta, vol)))
    return found


def _broker_strangles(
    tenor: str,
    rule: DeltaRule,
    mids: Mapping[Label, float],
    pillars: Sequence[tuple[Label, Pillar]],
) -> Iterator[BrokerStrangle]:
    """Yield one tenor's broker strangles, whose rows are those of `pillars`."""
    rows = {(label, pillar.is_call): row for row, (label, pillar) in enumerate(pillars)}
    for delta in _wing_deltas(mids):
        label, atm = Label(Kind.BUTTERFLY, delta), mids[ATM]
        (put, call), price = broker_strangle(rule, atm, Wing(delta, 0.0, mids[label]))
        own = rows[label, False], rows[label, True]
        yield BrokerStrangle(tenor, rule, delta, atm, atm + mids[label], (put, call), price, own)


def _margins(quotes: Sequence[FxQuote]) -> dict[Label, _Margin]:
    """Return the interval of each label's option, or of a butterfly's call and put.

    With the ATM vol off its mid by a, a call's by c and a put's by p, the risk reversal is off by
    c - p and the butterfly by (c + p) / 2 - a. The intervals are narrow enough that any model
    inside them prices every quote inside its own spread. Adding the spreads up instead would let
    a model count as calibrated with its risk reversal far outside the market's.
    """
    quoted = {q.label: _own_margin(q) for q in quotes if (q.bid, q.ask) != (None, None)}
    margins = {quote.label: quoted.get(quote.label, _Margin()) for quote in quotes}
    butterflies = [label for label in margins if label.kind is Kind.BUTTERFLY]
    if not butterflies:
        return margins

    def limit(label: Label) -> float:  # a quote with only a mid sets none
        return min(quoted[label]) if label in quoted else math.inf

    # The ATM option and the wings share each butterfly's spread.
    atm_limit = min(map(limit, butterflies)) / 2
    margins[ATM] = _Margin(*(min(side, atm_limit) for side in margins[ATM]))
    for label in butterflies:
        risk_reversal = Label(Kind.RISK_REVERSAL, label.delta)
        wing = min(limit(risk_reversal) / 2, limit(label) - max(margins[ATM]))
        margins[label] = _Margin(wing, wing) if math.isfinite(wing) else margins[ATM]
    return margins


def _own_margin(quote: FxQuote) -> _Margin:
    bid, mid, ask = quote.bid, quote.value, quote.ask
    if bid is None or ask is None:
        raise SmileError(f"{quote.label} has no {quote.missing_side}")
    if not bid <= mid <= ask:
        raise SmileError(
            f"the bid, mid and ask of {quote.label} are out of order: "
            f"{bid:.3%}, {mid:.3%} and {ask:.3%}"
        )
    return _Margin(mid - bid, ask - mid)
