"""Europeans and digitals, which share forward sweeps however many there are."""

from collections.abc import Sequence

import numpy as np

from otlsv_cli.errors import SolverError
from otlsv_cli.market import black
from otlsv_cli.market.quotes import SMALLEST_TIME_VALUE
from otlsv_cli.model.surface import Surface
from otlsv_cli.pde.claims import Claim
from otlsv_cli.pde.european import european_prices
from otlsv_cli.pde.probes import MEASURES, PRICE
from otlsv_cli.pricing import legs
from otlsv_cli.pricing.refinement import Estimate, Goal, Refinement

_VOL_TOLERANCE = 2e-5  # an option is never priced more loosely than this
_VOL_PER_ACCURACY = 0.02  # the error in vol that is allowed for each unit of relative error


def solve_plain(surface: Surface, claims: Sequence[Claim], goal: Goal) -> dict[Claim, Estimate]:
    """Value the out-of-the-money side of each claim, which parity turns into the claim itself."""
    sides = list(dict.fromkeys(legs.out_of_the_money(surface, claim) for claim in claims))
    solved = {side: Estimate.exact(np.zeros(MEASURES)) for side in sides}
    options = [side for side in sides if side.payoff == "option"]
    swept = [side for side in sides if goal.greeks or side.payoff == "digital"]
    if swept:
        solved.update(_sweep(surface, swept, goal))
    if options:  # by the calibration's own solver, so that Greeks never change a price
        maturity = np.array([option.maturity for option in options])
        forward = surface.forward_at(maturity)
        k = np.log([option.strike for option in options]) - np.log(forward)
        tolerance = min(_VOL_TOLERANCE, _VOL_PER_ACCURACY * goal.accuracy)
        result = european_prices(surface, maturity, k, tolerance)
        if not np.all(np.isfinite(result.price + result.error)):
            raise SolverError("the pricing equation has no finite solution. Calibrate again.")
        scale = forward * surface.discount_at(maturity)
        for n, option in enumerate(options):
            solved[option].value[PRICE] = scale[n] * result.price[n]
            solved[option].error[PRICE] = scale[n] * result.error[n]
    return solved


def implied_vols(surface: Surface, solved: dict[Claim, Estimate]) -> dict[Claim, float]:
    """Return the vol of each out-of-the-money option whose price is large enough to fix one."""
    options = [side for side in solved if side.payoff == "option"]
    maturity = np.array([option.maturity for option in options])
    forward = surface.forward_at(maturity)
    scale = forward * surface.discount_at(maturity)
    price = np.array([solved[option].value[PRICE] for option in options]) / scale
    error = np.array([solved[option].error[PRICE] for option in options]) / scale
    k = np.log([option.strike for option in options]) - np.log(forward)
    vol = black.implied_vol(price, k, maturity)
    fixed = np.isfinite(vol) & (price > np.maximum(error, SMALLEST_TIME_VALUE))
    return {options[n]: float(vol[n]) for n in np.flatnonzero(fixed)}


def _sweep(surface: Surface, claims: Sequence[Claim], goal: Goal) -> dict[Claim, Estimate]:
    refinement = Refinement(surface, claims, goal.greeks)
    priced_elsewhere = np.array([claim.payoff == "option" for claim in claims])
    while True:
        estimate = refinement.estimate()
        allowed = goal.tolerance(refinement.sizes, estimate.value)
        allowed[priced_elsewhere, PRICE] = np.inf
        if np.all(estimate.error <= allowed) or not refinement.refine():
            return dict(zip(claims, map(Estimate, estimate.value, estimate.error), strict=True))
