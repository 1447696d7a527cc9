"""From quotes as given to the vols that the calibration matches, with a reason for each change."""

from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.cleaning.american import EarlyExercise, remove_premiums
from otlsv_cli.cleaning.arbitrage import Kind, Repair, find_violations, repair
from otlsv_cli.cleaning.cash_dividends import (
    ImpliedDividend,
    as_quoted,
    beyond_the_quotes,
    drop_below_cash,
    without_cash,
)
from otlsv_cli.cleaning.forwards import ResolvedMarket, resolve_market
from otlsv_cli.cleaning.inconsistent_chains import (
    drop_other_underlyings,
    refuse_contradictions,
    refuse_rival_rows,
)
from otlsv_cli.cleaning.market_checks import check_carry
from otlsv_cli.cleaning.noise import Noise, NoiseSetting, assess_noise, widen
from otlsv_cli.cleaning.outliers import drop_outliers, oddness
from otlsv_cli.cleaning.price_checks import (
    AmericanEvidence,
    check_looks_american,
    check_own_vols,
    check_scale,
)
from otlsv_cli.cleaning.screen import (
    GROSS,
    Screen,
    count_kinds,
    count_twins,
    drop_clashing_roots,
    drop_outvoted,
    screen_quotes,
    screen_values,
)
from otlsv_cli.cleaning.values import ContradictionError, QuoteValues, live_maturities, value_quotes
from otlsv_cli.errors import InputError
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.market.curves import Market, PartialMarket
from otlsv_cli.market.fx_strangles import PricedStrangle
from otlsv_cli.market.quotes import Quotes, Targets

# MERGED preparing.checks.stage
# The checks that need the forwards.


def cross_check(
    values: QuoteValues, maturity: Floats, given: PartialMarket, resolved: ResolvedMarket
) -> ResolvedMarket:
    """Add what contradicts the market. `maturity` is NaN on the rows that are to have no say."""
    quotes = values.quotes
    carry = check_carry(quotes, maturity, given, resolved)
    knows_forwards = bool(resolved.parity_forwards) or quotes.forward is not None
    vols = check_own_vols(replace(values, maturity=maturity), knows_forwards=knows_forwards)
    return resolved.contradicted(vols + carry)


# MERGED preparing.explanations
# Arbitrage and its repair, in terms of the file's lines and prices.


@dataclass(frozen=True)
class Arbitrage:
    kind: Kind
    lines: tuple[int, ...]  # in order of strike
    strikes: tuple[float, ...]
    maturities: tuple[float, ...]
    price: float  # negative, in currency

    def __str__(self) -> str:
        strikes = ", ".join(f"{strike:.7g}" for strike in self.strikes)
        return (
            f"a {self.kind} priced at {self.price:.7g} on lines "
            f"{', '.join(map(str, self.lines))} (strikes {strikes})"
        )


def name_violations(repair: Repair, values: QuoteValues, kept: Ints) -> tuple[Arbitrage, ...]:
    """`kept` gives the row of the file's quotes for each row of the targets."""
    named = []
    for violation in repair.violations:
        rows = kept[list(violation.rows)]
        named.append(
            Arbitrage(
                kind=violation.kind,
                lines=tuple(values.quotes.line[rows].tolist()),
                strikes=tuple(values.quotes.strike[rows].tolist()),
                maturities=tuple(values.maturity[rows].tolist()),
                price=violation.size * float(values.scale[kept[violation.body]]),
            )
        )
    return tuple(named)


def explain_moves(
    given: Targets, repair: Repair, vol: Floats, named: tuple[Arbitrage, ...]
) -> dict[int, str]:
    """Return a reason for each moved target: its worst violation, or else the nearest one.

    `given` and the repaired `vol` are as quoted.
    """
    worst: dict[int, Arbitrage] = {}
    for violation, arbitrage in zip(repair.violations, named, strict=True):
        for row in violation.rows:
            worst.setdefault(row, arbitrage)
    involved = np.array(list(worst), dtype=np.int64)
    shift = given.miss(vol) / BASIS_POINT
    reasons = {}
    for row in np.flatnonzero(repair.moved).tolist():
        if row in worst:
            why = f"for {worst[row]}"
        elif worst:
            apart = np.abs(np.log(given.maturity[involved] / given.maturity[row]))
            distance = 10 * apart + np.abs(given.k[involved] - given.k[row]) / given.deviation[row]
            why = f"to make room near {worst[int(involved[np.argmin(distance)])]}"
        else:
            why = "to leave the edge of arbitrage"
        reasons[row] = f"arbitrage: moved by {shift[row]:+.2f} bp {why}"
    return reasons


# MERGED preparing.prepare


@dataclass(frozen=True, eq=False)
class PreparedQuotes:
    resolved: ResolvedMarket
    values: QuoteValues  # of every quote read
    kept: Bools  # likewise
    reasons: tuple[str, ...]  # likewise: "kind: detail" if dropped or repaired, or else empty
    targets: Targets  # the kept rows as given, with room for noise, in x
    repair: Repair  # the same rows free of arbitrage: what the solver aims at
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
        """What a fit is judged against: `targets`, but for cash dividends, in Black's vols on F."""
        return self.values.quoted.targets(self.kept)

    def as_quoted(self, vol: Floats) -> Floats:
        """Turn a vol in x for each target into Black's on the forward."""
        return as_quoted(vol, self.values, self.kept)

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
        """Whether rows were left out, and each only for the call or put at its strike."""
        return 0 < count_twins(self.reasons) == np.count_nonzero(~self.kept)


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
    while True:  # again only if a dividend lies beyond the last maturity that keeps a quote
        resolved, values, screen, exercise = _screened(quotes, given, screen, known)
        noise = assess_noise(values.quoted, screen.kept, noise_bp)
        values = without_cash(widen(values.quoted, noise), resolved.market)
        repaired = _repaired(screen, values)
        horizon = float(values.maturity[screen.kept].max())
        if len(given.cash.up_to(horizon)) == len(resolved.market.cash):
            break

    targets, rows = values.targets(screen.kept), np.flatnonzero(screen.kept)
    arbitrage = name_violations(repaired, values, rows)
    reasons = list(screen.reasons)
    quoted, moved_to = values.quoted, as_quoted(repaired.targets.vol, values, screen.kept)
    moves = explain_moves(quoted.targets(screen.kept), repaired, moved_to, arbitrage)
    for target, reason in moves.items():
        reasons[rows[target]] = reason
    warnings = (
        *quotes.warnings,
        *resolved.warnings,
        *beyond_the_quotes(quotes.source, given.cash, horizon),
        *_warnings(values.quotes, screen),
        *noise.warnings,
    )
    if arbitrage:
        warnings += (
            f"{quotes.source}: the quotes hold arbitrage, so {repaired.moved.sum()} of the "
            f"{len(targets)} kept had to be moved. The worst is {arbitrage[0]}.",
        )
    found = (screen.kept, tuple(reasons), targets, repaired, arbitrage, noise, warnings)
    return PreparedQuotes(
        resolved, values, *found, exercise=exercise and replace(exercise, warnings=warnings)
    )


def find_noise(quotes: Quotes, given: PartialMarket) -> Noise:
    """Return what `prepare_quotes` would find of the noise, without the cost of the repair."""
    _, values, screen, _ = _screened(quotes, given)
    return assess_noise(values.quoted, screen.kept, None)


def find_contradictions(quotes: Quotes) -> tuple[str, ...]:
    """Return the warnings, or the refusal, for a file that is at odds with itself."""
    try:
        return _screened(quotes, PartialMarket())[0].contradictions
    except ContradictionError as error:
        return (str(error),)
    except InputError:  # such as a missing spot, which is for the config to give
        return ()


def find_dividends(quotes: Quotes) -> tuple[ImpliedDividend, ...]:
    """Return the cash dividends that parity shows, from the file alone."""
    try:
        return _screened(quotes, PartialMarket())[0].implied_dividends
    except InputError:
        return ()


def find_american_evidence(quotes: Quotes) -> AmericanEvidence | None:
    """Return whether a chain looks American, from the file alone."""
    try:
        spot = _screened(quotes, PartialMarket())[0].market.spot
    except InputError:
        return None
    return check_looks_american(quotes, live_maturities(quotes), spot)


def _screened(
    quotes: Quotes,
    given: PartialMarket,
    earlier: Screen | None = None,
    known: EarlyExercise | None = None,
) -> tuple[ResolvedMarket, QuoteValues, Screen, EarlyExercise | None]:
    """The maturities after the last that an `earlier` screen kept stay dropped, and have no say."""
    maturity = live_maturities(quotes)
    screen = screen_quotes(quotes, maturity)
    _require_some(screen, quotes)  # before the forwards, whose absence would be the lesser fault
    check_scale(quotes, maturity)
    foreign, warnings = drop_other_underlyings(screen, quotes, maturity, given)
    refuse_rival_rows(quotes, screen.kept)
    _require_some(screen, quotes)
    if earlier:
        late = maturity > maturity[earlier.kept].max()
        screen.drop(late, "{}", np.array(earlier.reasons))
        foreign = foreign | late
    native = np.where(foreign, np.nan, maturity)
    given = replace(given, cash=given.cash.up_to(float(np.nanmax(native))))
    if quotes.american:
        quotes, resolved, exercise = remove_premiums(screen, quotes, native, given, known)
    else:
        resolved, exercise = resolve_market(given, quotes, native), None
    resolved = resolved.contradicted(warnings)
    values = value_quotes(quotes, maturity, resolved.market)
    resolved = cross_check(values, native, given, resolved)
    values = without_cash(values, resolved.market)
    drop_below_cash(screen, values, resolved.market)
    screen_values(screen, values)
    _require_some(screen, quotes)
    return resolved, values, screen, exercise


def _repaired(screen: Screen, values: QuoteValues) -> Repair:
    """Drop the rows that the others rule out, and repair what arbitrage is left."""
    drop_clashing_roots(screen, values, find_violations(values.targets(screen.kept)))
    suspect = drop_outliers(screen, values)
    refuse_contradictions(screen, values, suspect)
    _require_some(screen, values.quotes)
    suspect |= oddness(values, screen.kept) > 1
    repaired = repair(values.targets(screen.kept), suspect[screen.kept])
    if drop_outvoted(screen, values, repaired.targets.vol):
        _require_some(screen, values.quotes)
        repaired = repair(values.targets(screen.kept), suspect[screen.kept])
    # Only the repair tells how much the maturities contradict each other.
    targets, moved_far = values.targets(screen.kept), np.zeros_like(suspect)
    moved_far[screen.kept] = np.abs(targets.miss(repaired.targets.vol)) > GROSS
    refuse_contradictions(screen, values, moved_far)
    return repaired


def _require_some(screen: Screen, quotes: Quotes) -> None:
    if not screen.kept.any():
        raise InputError(
            f"{quotes.source}: no usable quotes ({_count(screen)}). The first, on line "
            f"{quotes.line[0]}, is {screen.reasons[0]}. "
            "Check the file, and the spot, rates and valuation date in the config."
        )


def _warnings(quotes: Quotes, screen: Screen) -> list[str]:
    warnings = []
    if (dropped := np.count_nonzero(~screen.kept)) > (twins := count_twins(screen.reasons)):
        normal = f"Of these, {twins} only give way to the call or put at their strike. "
        warnings.append(
            f"{quotes.source}: dropped {dropped} of {len(quotes)} quotes ({_count(screen)}). "
            f"{normal if twins else ''}"
            "The errors file of a calibration gives each one's line and reason."
        )
    # Bids and asks beside a vendor's vols and last prices are the rule, and need no warning.
    if np.any(screen.kept & np.isfinite(quotes.price + quotes.vol) & np.isnan(quotes.ask)):
        warnings.append(
            f"{quotes.source}: some rows give more than one value. The price was used, and not "
            "implied_vol; remove the price column to use the vols."
        )
    return warnings


def _count(screen: Screen) -> str:
    return ", ".join(f"{count} {kind}" for kind, count in count_kinds(screen.reasons).items())
