"""Europeans and digitals, which share forward sweeps, and the values that need no solve."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.pde.refinement import Estimate, Goal, Refinement
from otlsv_cli.engines.pde.sweeps import DELTA, MEASURES, PRICE, THETA
from otlsv_cli.errors import SolverError
from otlsv_cli.market import black
from otlsv_cli.market.quotes import MIN_TIME_VALUE
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics.european import european_prices, floored_vega
from otlsv_cli.numerics.threads import in_parallel
from otlsv_cli.products.declaration import Claim
from otlsv_cli.progress import stage

_VOL_TOLERANCE = 2e-5  # an option is never priced more loosely than this
# Each maturity adds steps to a sweep, and thousands would leave no finer grid affordable.
_MAX_MATURITIES = 250


class Vanillas:
    """Solves the out-of-the-money side of each claim, which parity turns into the other.

    Option prices come from the calibration's own solver, so asking for Greeks never moves them.
    """

    def __init__(self, surface: Surface, claims: Sequence[Claim], goal: Goal) -> None:
        self._surface = surface
        sides = list(dict.fromkeys(out_of_the_money(surface, claim) for claim in claims))
        self._solved = {side: Estimate.exact(np.zeros(MEASURES)) for side in sides}
        if surface.cash:  # the spot stays above D, so a put struck no higher is worth nothing
            sides = [side for side in sides if side.strike > surface.escrow_at(side.maturity)]
        self._options = [side for side in sides if side.payoff == "option"]
        swept = [side for side in sides if goal.greeks or side.payoff == "digital"]
        _in_batches("Digitals and Greeks by PDE", partial(self._sweep, goal), swept)
        _in_batches("Europeans by PDE", partial(self._price, _VOL_TOLERANCE), self._options)

    def __contains__(self, claim: Claim) -> bool:
        return out_of_the_money(self._surface, claim) in self._solved

    def __getitem__(self, claim: Claim) -> Estimate:
        side = out_of_the_money(self._surface, claim)
        solved = self._solved[side]
        return solved if side == claim else _by_parity(self._surface, claim, solved)

    def tighten(self, limits: Mapping[Claim, float]) -> None:
        """Price again the out-of-the-money options whose errors are above these limits."""
        loose = [side for side in limits if self._solved[side].error[PRICE] > limits[side]]
        maturity, k, scale, price, _ = self._in_forward_terms(loose, self._surface.pure)
        vega = scale * floored_vega(
            k, maturity, np.nan_to_num(black.implied_vol(price, k, maturity))
        )
        needed = np.array([limits[side] for side in loose]) / vega
        # The others have missed the first tolerance, so their grids are already the finest.
        rows = np.flatnonzero(needed < _VOL_TOLERANCE)
        if len(rows):
            closer = partial(self._price, float(needed.min()))
            _in_batches("Europeans by PDE, more closely", closer, [loose[row] for row in rows])

    def implied_vols(self) -> dict[Claim, float]:
        """Return Black's vol on F of each out-of-the-money option whose price fixes one."""
        maturity, k, _, price, error = self._in_forward_terms(self._options, self._surface)
        vol = black.implied_vol(price, k, maturity)
        fixed = np.isfinite(vol) & (price > np.maximum(error, MIN_TIME_VALUE))
        return {self._options[n]: float(vol[n]) for n in np.flatnonzero(fixed)}

    def _price(self, tolerance: float, options: Sequence[Claim]) -> None:
        maturity, k, scale, _, _ = self._in_forward_terms(options, self._surface.pure)
        result = european_prices(self._surface.pure, maturity, k, tolerance)
        if not np.all(np.isfinite(result.price + result.error)):
            raise SolverError("the pricing equation has no finite solution. Calibrate again.")
        for n, option in enumerate(options):
            self._solved[option].value[PRICE] = scale[n] * result.price[n]
            self._solved[option].error[PRICE] = scale[n] * result.error[n]

    def _in_forward_terms(self, options: Sequence[Claim], asset: Surface) -> tuple[Floats, ...]:
        """Return maturity, k, the discounted forward, and the price and its error over that.

        The asset is the spot itself, or S - D, on which the strike is lower by D.
        """
        maturity = np.array([option.maturity for option in options])
        forward = asset.forward_at(maturity)
        left_out = self._surface.escrow_at(maturity) - asset.escrow_at(maturity)
        k = np.log(np.array([option.strike for option in options]) - left_out) - np.log(forward)
        scale = forward * self._surface.discount_at(maturity)
        price = np.array([self._solved[option].value[PRICE] for option in options])
        error = np.array([self._solved[option].error[PRICE] for option in options])
        return maturity, k, scale, price / scale, error / scale

    def _sweep(self, goal: Goal, claims: Sequence[Claim]) -> None:
        refinement = Refinement(self._surface, claims, goal)
        priced_elsewhere = np.array([claim.payoff == "option" for claim in claims])
        for found in refinement.estimates():
            allowed = refinement.tolerance(found.value)
            allowed[priced_elsewhere, PRICE] = np.inf
            if np.all(found.error <= allowed):
                break
        self._solved.update(zip(claims, map(Estimate, found.value, found.error), strict=True))


def _in_batches(name: str, solve: Callable[[list[Claim]], None], claims: list[Claim]) -> None:
    """Solve the claims of neighbouring maturities together, and such batches side by side."""
    if not claims:
        return
    maturities, ranks = np.unique([claim.maturity for claim in claims], return_inverse=True)
    batches: list[list[Claim]] = [[] for _ in range(math.ceil(len(maturities) / _MAX_MATURITIES))]
    for claim, rank in zip(claims, ranks.tolist(), strict=True):
        batches[rank * len(batches) // len(maturities)].append(claim)
    with stage(name, len(batches)) as tally:
        for _ in in_parallel(solve, batches):
            tally.add()


def vanilla_of(claim: Claim) -> Claim:
    """Return the claim without its barriers, early exercise or conditions."""
    if claim.payoff == "deposit":  # left alone, it is worth what is lent
        return Claim("cash", claim.watched.start, foreign=claim.foreign)
    return replace(claim, lower=0.0, upper=math.inf, american=False, watch=None, conditions=())


def out_of_the_money(surface: Surface, claim: Claim) -> Claim:
    """Return the call or put of the same strike that has no intrinsic value against the forward."""
    return replace(claim, sign=1.0 if claim.strike > surface.forward_at(claim.maturity) else -1.0)


def _by_parity(surface: Surface, claim: Claim, other: Estimate) -> Estimate:
    """Return a plain call from the put of the same strike, or the put from the call."""
    paid = cash_measures(surface, claim.maturity)
    if claim.payoff == "digital":
        return Estimate.exact(paid) - other
    asset, escrow = asset_measures(surface, claim.maturity), surface.escrow_at(claim.maturity)
    return other + Estimate.exact(claim.sign * (asset - (claim.strike - escrow) * paid))


def asset_measures(surface: Surface, maturity: float) -> Floats:
    """Return the measures of S - D paid at maturity."""
    rate, carry = surface.short_rates() if maturity else (0.0, 0.0)
    prepaid = float(surface.pure.forward_at(maturity) * surface.discount_at(maturity))
    delta = prepaid / surface.pure.spot
    theta = (rate - carry) * prepaid - rate * surface.escrow_at(0.0) * delta
    measures = np.zeros(MEASURES)
    measures[[PRICE, DELTA, THETA]] = prepaid, delta, theta
    return measures


def cash_measures(surface: Surface, maturity: float) -> Floats:
    """Return the measures of 1 paid at maturity. What is paid today earns nothing."""
    measures, rate = np.zeros(MEASURES), surface.short_rates()[0] if maturity else 0.0
    measures[[PRICE, THETA]] = surface.discount_at(maturity) * np.array([1, rate])
    return measures
