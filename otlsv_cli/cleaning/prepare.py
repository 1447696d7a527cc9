"""From quotes as given to the vols that the calibration matches, with a reason for each change.

1. Drop the rows that are unusable in any market, and those on other underlyings.
2. Complete the market, and take any early-exercise premiums out of the quotes.
3. Turn the quotes into vols, check them against the market, and drop those that imply none.
4. Give noisy quotes intervals, drop the outliers, and repair the arbitrage that is left.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.cleaning.american import EarlyExercise, remove_premiums
from otlsv_cli.cleaning.arbitrage import Repair, SpreadKind, find_violations, repair
from otlsv_cli.cleaning.cash_dividends import (
    ImpliedDividend,
    drop_below_cash,
    without_cash,
)
from otlsv_cli.cleaning.forwards import ResolvedMarket, resolve_market
from otlsv_cli.cleaning.inconsistent_chains import (
    drop_other_underlyings,
    refuse_conflicting_repeats,
    refuse_widespread_arbitrage,
)
from otlsv_cli.cleaning.market_checks import check_carry, forward_gap
from otlsv_cli.cleaning.noise import Noise, NoiseSetting, assess_noise, with_noise_intervals
from otlsv_cli.cleaning.outliers import drop_outliers, outlier_scores
from otlsv_cli.cleaning.price_checks import (
    AmericanEvidence,
    check_file_vols,
    check_looks_american,
    check_price_unit,
)
from otlsv_cli.cleaning.screen import (
    GROSS_VOL_ERROR,
    ContradictionError,
    Screen,
    count_kinds,
    count_parity_duplicates,
    drop_clashing_roots,
    drop_stale_after_repair,
    restore_repeats,
    screen_quotes,
    screen_values,
)
from otlsv_cli.cleaning.values import QuoteValues, live_maturities, value_quotes
from otlsv_cli.errors import InputError
from otlsv_cli.market.black import BASIS_POINT, quoted_vol
from otlsv_cli.market.curves import Market, PartialMarket, curve_to_delivery
from otlsv_cli.market.data import MarketData
from otlsv_cli.market.fx_strangles import PricedStrangle
from otlsv_cli.market.quotes import Quotes, Targets

# Stands for the vol of a bid at or below the intrinsic value, since a bid vol of 0 means no bid.
_MIN_BID_VOL = 1e-8


@dataclass(frozen=True)
class Arbitrage:
    """A spread with a negative price, in terms of the quotes' own lines and prices."""

    kind: SpreadKind
    lines: tuple[int, ...]  # in order of strike
    strikes: tuple[float, ...]
    maturities: tuple[float, ...]
    price: float  # in currency

    def __str__(self) -> str:
        strikes = ", ".join(f"{strike:.7g}" for strike in self.strikes)
        return (
            f"a {self.kind} priced at {self.price:.7g} on lines "
            f"{', '.join(map(str, self.lines))} (strikes {strikes})"
        )


@dataclass(frozen=True, eq=False)
class PreparedQuotes:
    """The market and the targets of a calibration, and what became of every quote read."""

    resolved: ResolvedMarket
    values: QuoteValues  # of every quote read
    kept: Bools  # likewise
    reasons: tuple[str, ...]  # likewise: "kind: detail" if dropped or repaired, or else empty
    targets: Targets  # the kept rows before the repair, on the spot less its cash dividends
    repair: Repair  # the same rows free of arbitrage, which the solver matches
    arbitrage: tuple[Arbitrage, ...]  # worst first
    noise: Noise
    warnings: tuple[str, ...]
    strangles: tuple[PricedStrangle, ...] = ()  # once there is a model to price them
    exercise: EarlyExercise | None = None  # of American quotes; all else here is then European

    @property
    def quotes(self) -> Quotes:
        return self.values.quotes

    @property
    def market(self) -> Market:
        return self.resolved.market

    @property
    def quoted_targets(self) -> Targets:
        """`targets` as Black's vols on the forward. The fit's errors are measured against these."""
        return self.values.quoted.targets(self.kept)

    def as_quoted(self, vol: Floats) -> Floats:
        """Turn a vol for each of `targets` into Black's vol on the forward."""
        if (quoted := self.values.on_forward) is None:
            return vol
        cash_share = 1 - self.values.scale[self.kept] / quoted.scale[self.kept]
        return quoted_vol(vol, quoted.k[self.kept], quoted.maturity[self.kept], cash_share)

    @property
    def repaired(self) -> Bools:
        """For every quote read, whether the repair moved it."""
        repaired = np.zeros_like(self.kept)
        repaired[self.kept] = self.repair.moved
        return repaired

    @property
    def dropped(self) -> dict[str, int]:
        """The number of rows dropped for each kind of reason."""
        return count_kinds(self.reasons[i] for i in np.flatnonzero(~self.kept))

    @property
    def drops_only_parity_duplicates(self) -> bool:
        """Whether rows were dropped, and each only in favour of the call or put at its strike."""
        return 0 < count_parity_duplicates(self.reasons) == np.count_nonzero(~self.kept)


def prepare_quotes(
    quotes: Quotes,
    given: PartialMarket,
    noise_bp: NoiseSetting = None,
    known: EarlyExercise | None = None,
) -> PreparedQuotes:
    """Complete the market, drop the unusable rows, and repair the arbitrage in the rest.

    `known` is what a calibration to the same American quotes has shown of their premiums.
    """
    screen = None
    while True:  # repeats only if a dividend lies beyond the last maturity that keeps a quote
        resolved, values, screen, exercise = _value_and_screen(quotes, given, screen, known)
        noise = assess_noise(values.quoted, screen.kept, noise_bp)
        values = without_cash(with_noise_intervals(values.quoted, noise), resolved.market)
        repaired = _drop_outliers_and_repair(screen, values)
        horizon = float(values.maturity[screen.kept].max())
        if len(given.cash.up_to(horizon)) == len(resolved.market.cash):
            break

    arbitrage = _describe_violations(repaired, values, screen.kept)
    warnings = (
        *quotes.warnings,
        *resolved.warnings,
        *_screen_warnings(values.quotes, screen),
        *noise.warnings,
    )
    if arbitrage:
        warnings += (
            f"{quotes.source}: the quotes hold arbitrage, so {repaired.moved.sum()} of the "
            f"{screen.kept.sum()} kept had to be moved. The worst is {arbitrage[0]}.",
        )
    prepared = PreparedQuotes(
        resolved=resolved,
        values=values,
        kept=screen.kept,
        reasons=tuple(screen.reasons),
        targets=values.targets(screen.kept),
        repair=repaired,
        arbitrage=arbitrage,
        noise=noise,
        warnings=warnings,
        exercise=exercise and replace(exercise, warnings=warnings),
    )
    return replace(prepared, reasons=_reasons_with_repairs(prepared))


class QuoteFindings(NamedTuple):
    """What a file of quotes shows before any config has been written for it."""

    contradictions: tuple[str, ...] = ()  # warnings, or the refusal
    implied_dividends: tuple[ImpliedDividend, ...] = ()
    american: AmericanEvidence | None = None


def inspect_quotes(quotes: Quotes) -> QuoteFindings:
    """Run the checks that need no config. A missing spot or the like is left for it to give."""
    try:
        resolved, *_ = _value_and_screen(quotes, PartialMarket())
    except ContradictionError as error:
        return QuoteFindings((str(error),))
    except InputError:
        return QuoteFindings()
    american = check_looks_american(quotes, live_maturities(quotes), resolved.market.spot)
    return QuoteFindings(resolved.contradictions, resolved.implied_dividends, american)


def find_noise(quotes: Quotes, given: PartialMarket) -> Noise:
    """Return what `prepare_quotes` would find of the noise, without the cost of the repair."""
    _, values, screen, _ = _value_and_screen(quotes, given)
    return assess_noise(values.quoted, screen.kept, None)


def _value_and_screen(
    quotes: Quotes,
    given: PartialMarket,
    earlier: Screen | None = None,
    known: EarlyExercise | None = None,
) -> tuple[ResolvedMarket, QuoteValues, Screen, EarlyExercise | None]:
    """Run steps 1 to 3. Maturities after the last that an `earlier` screen kept stay dropped."""
    maturity = live_maturities(quotes)
    screen = screen_quotes(quotes, maturity)
    _require_some(screen, quotes)  # before the forwards, whose absence would be the lesser fault
    check_price_unit(quotes, maturity)
    excluded, mixed_warnings = drop_other_underlyings(screen, quotes, maturity, given)
    refuse_conflicting_repeats(quotes, screen.kept)
    _require_some(screen, quotes)
    if earlier:
        late = maturity > maturity[earlier.kept].max()
        screen.drop(late, "{}", np.array(earlier.reasons))
        excluded = excluded | late

    used = np.where(excluded, np.nan, maturity)  # the maturities of the rows that set the market
    given = replace(given, cash=given.cash.up_to(float(np.nanmax(used))))
    if quotes.american:
        quotes, resolved, exercise = remove_premiums(screen, quotes, used, given, known)
    else:
        resolved, exercise = resolve_market(given, quotes, used), None

    market, parity, sources = resolved.market, resolved.parity_forwards, resolved.sources
    values = value_quotes(quotes, maturity, market)
    carry_warnings = check_carry(values.quotes, used, given, market, parity, sources["discounts"])
    knows_forwards = bool(parity) or quotes.forward is not None
    vol_warnings = check_file_vols(replace(values, maturity=used), knows_forwards=knows_forwards)
    resolved = resolved.with_contradictions(vol_warnings + carry_warnings + mixed_warnings)
    resolved = replace(resolved, forward_gap=forward_gap(quotes, used, market, parity))
    values = without_cash(values, market)
    drop_below_cash(screen, values, market)
    screen_values(screen, values)
    _require_some(screen, quotes)
    return resolved, values, screen, exercise


def _drop_outliers_and_repair(screen: Screen, values: QuoteValues) -> Repair:
    drop_clashing_roots(screen, values, find_violations(values.targets(screen.kept)))
    suspect = drop_outliers(screen, values)
    while restore_repeats(screen, values):
        suspect = drop_outliers(screen, values)
    refuse_widespread_arbitrage(screen, values, suspect)
    _require_some(screen, values.quotes)
    suspect |= outlier_scores(values, screen.kept) > 1
    repaired = repair(values.targets(screen.kept), suspect[screen.kept])
    if drop_stale_after_repair(screen, values, repaired.targets.vol):
        _require_some(screen, values.quotes)
        repaired = repair(values.targets(screen.kept), suspect[screen.kept])
    # Only the repair shows how much the maturities contradict each other.
    targets, moved_far = values.targets(screen.kept), np.zeros_like(suspect)
    moved_far[screen.kept] = np.abs(targets.miss(repaired.targets.vol)) > GROSS_VOL_ERROR
    refuse_widespread_arbitrage(screen, values, moved_far)
    return repaired


def _describe_violations(repair: Repair, values: QuoteValues, kept: Bools) -> tuple[Arbitrage, ...]:
    row_of, described = np.flatnonzero(kept), []
    for violation in repair.violations:
        rows = row_of[list(violation.rows)]
        described.append(
            Arbitrage(
                kind=violation.kind,
                lines=tuple(values.quotes.line[rows].tolist()),
                strikes=tuple(values.quotes.strike[rows].tolist()),
                maturities=tuple(values.maturity[rows].tolist()),
                price=violation.size * float(values.scale[row_of[violation.body]]),
            )
        )
    return tuple(described)


def _reasons_with_repairs(prepared: PreparedQuotes) -> tuple[str, ...]:
    """Give each moved quote a reason: the worst arbitrage that it is in, or else the nearest."""
    given, repair = prepared.quoted_targets, prepared.repair
    worst: dict[int, Arbitrage] = {}
    for violation, arbitrage in zip(repair.violations, prepared.arbitrage, strict=True):
        for i in violation.rows:
            worst.setdefault(i, arbitrage)
    involved = np.array(list(worst), dtype=np.int64)
    shift = given.miss(prepared.as_quoted(repair.targets.vol)) / BASIS_POINT
    reasons, row_of = list(prepared.reasons), np.flatnonzero(prepared.kept)
    for i in np.flatnonzero(repair.moved).tolist():
        if i in worst:
            why = f"for {worst[i]}"
        elif worst:
            in_time = np.abs(np.log(given.maturity[involved] / given.maturity[i]))
            distance = 10 * in_time + np.abs(given.k[involved] - given.k[i]) / given.deviation[i]
            why = f"to allow the repair of {worst[int(involved[np.argmin(distance)])]}"
        else:
            why = "to keep a margin from arbitrage"
        reasons[row_of[i]] = f"arbitrage: moved by {shift[i]:+.2f} bp {why}"
    return tuple(reasons)


def _require_some(screen: Screen, quotes: Quotes) -> None:
    if not screen.kept.any():
        raise InputError(
            f"{quotes.source}: no usable quotes ({_counts_text(screen)}). The first, on line "
            f"{quotes.line[0]}, is {screen.reasons[0]}. "
            "Check the file, and the spot, rates and valuation date in the config."
        )


def _screen_warnings(quotes: Quotes, screen: Screen) -> list[str]:
    warnings = []
    dropped, normal = np.count_nonzero(~screen.kept), count_parity_duplicates(screen.reasons)
    if dropped > normal:
        note = f"Of these, {normal} only duplicate the call or put at their strike. "
        warnings.append(
            f"{quotes.source}: dropped {dropped} of {len(quotes)} quotes ({_counts_text(screen)}). "
            f"{note if normal else ''}"
            "The errors file of a calibration gives each one's line and reason."
        )
    # Bids and asks beside a vendor's vols and last prices are usual, and need no warning.
    if np.any(screen.kept & np.isfinite(quotes.price + quotes.vol) & np.isnan(quotes.ask)):
        warnings.append(
            f"{quotes.source}: some rows give more than one value. The price was used, and not "
            "implied_vol; remove the price column to use the vols."
        )
    return warnings


def _counts_text(screen: Screen) -> str:
    return ", ".join(f"{count} {kind}" for kind, count in count_kinds(screen.reasons).items())


def as_vols(data: MarketData, prepared: PreparedQuotes) -> MarketData:
    """Return the quotes that `prepared` kept of `data`, as European vols before any repair.

    A chain of prices cannot be bumped or rolled until it is restated so, since its vols depend on
    forwards that parity implies from those same prices.

    For American quotes and broker strangles, pass the `prepared` that a calibration ended with,
    since it revises their vols.
    """
    market, times = prepared.market, prepared.targets.maturity
    values = value_quotes(prepared.quotes, prepared.values.maturity, market)  # without the noise
    has_spread, absent = values.has_spread, np.full(len(values.vol), np.nan)
    bid_vol = np.where(has_spread, np.maximum(values.low, _MIN_BID_VOL), np.nan)
    quotes = replace(
        values.quotes,
        vol=values.vol,
        bid_vol=bid_vol if has_spread.any() else None,
        ask_vol=np.where(has_spread, values.high, np.nan) if has_spread.any() else None,
        price=absent,
        bid=absent,
        ask=absent,
        last=None,
        spot=None,
        forward=None,
        rate=None,
        dividend=None,
        american=False,
        strangles=(),
    )
    given = replace(
        data.given,
        spot=market.spot,
        rate=data.given.rate or curve_to_delivery(market.rate, data.as_of, times),
        dividend=data.given.dividend or curve_to_delivery(market.dividend, data.as_of, times),
    )
    return replace(data, quotes=quotes.take(prepared.kept), given=given)
