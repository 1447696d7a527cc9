"""Remove the calibration grid's bias.

Price the surface that would be saved on finer grids, lower each target by what those add to its
vol, and solve again. The errors reported come from a finer grid than any that was fitted to.
"""

from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.descent import Descent
from otlsv_cli.calibration.saving import build_surface
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.market.curves import Market
from otlsv_cli.model.fourier import heston_prices
from otlsv_cli.model.surface import Surface
from otlsv_cli.pde.european import Europeans, Ladder

# As shares of the tolerance:
_GOAL = 0.1  # the optimiser's residual
_SETTLED = 0.2  # the miss at which the rounds end
_ACCEPTED = 0.4  # the miss, on a finer grid, that needs no more rounds
_CERTAIN = 0.5  # the error of that grid

_FIRST_GOAL = 5 * BASIS_POINT  # no use in more while the bias is unknown
_GAIN = 0.7  # a round must bring the miss below this share of the last
_MOST_ROUNDS = 10
_MOST_CHECKS = 3


@dataclass(frozen=True, eq=False)
class Outcome:
    surface: Surface
    prices: Europeans
    converged: bool


def solve_corrected(descent: Descent, market: Market) -> Outcome:
    """Alternate between the optimiser and the accurate prices until the two agree."""
    tolerance = descent.settings.tolerance_bp * BASIS_POINT
    targets = descent.targets
    exact = heston_prices(descent.dual.mesh.heston, targets.maturity, targets.k, accuracy=1e-10)
    descent.shift(_reference_bias(descent, exact))
    converged = descent.minimise(max(_FIRST_GOAL, _GOAL * tolerance))
    surface, ladder = _ladder(descent, market)
    finer, rung = np.zeros(len(descent.targets)), 1
    if not descent.multipliers.any():  # the model is still Heston, whose prices are known exactly
        finer = exact - ladder.extrapolate(1)
    for check in range(1, _MOST_CHECKS + 1):
        descent.stage, last = "correcting", np.inf
        for _ in range(_MOST_ROUNDS):
            vols = descent.vols(ladder.extrapolate(1) + finer)
            miss = np.abs(descent.targets.miss(vols))
            size = float(np.linalg.norm(miss))
            if not converged or miss.max() <= _SETTLED * tolerance or size > _GAIN * last:
                break
            bias = vols - descent.vols(descent.prices())
            moved, last = float(np.abs(bias - descent.bias).max()), size
            descent.shift(bias)
            descent.relax()
            converged = descent.minimise(max(_GOAL * tolerance, 0.03 * moved))
            surface, ladder = _ladder(descent, market)
        rung, prices = _verify(descent, ladder, rung + 1)
        checked = np.abs(descent.targets.miss(descent.vols(prices.price)))
        matched = np.all(checked <= np.maximum(_ACCEPTED * tolerance, 1.5 * miss))
        if matched or not converged or check == _MOST_CHECKS or not ladder.affords(rung + 1):
            break
        finer = prices.price - ladder.extrapolate(1)
    return Outcome(surface, prices, converged)


def solve_uncorrected(descent: Descent, market: Market) -> Outcome:
    """Match the quotes on the grid, as the paper does, then find the saved model's true prices."""
    settings, maturity = descent.settings, descent.targets.maturity
    goal: float | Floats = _GOAL * settings.tolerance_bp * BASIS_POINT
    if settings.price_tolerance is not None:
        currency = market.forward(maturity) * market.discount(maturity) * descent.dual.vega
        goal = settings.price_tolerance / currency
    for _ in range(_MOST_ROUNDS):
        converged = descent.minimise(goal)
        optimiser = descent.optimiser
        if not converged or np.all(np.abs(optimiser.miss(optimiser.point)) <= 2 * goal):
            break
        descent.relax()
    surface, ladder = _ladder(descent, market)
    return Outcome(surface, _verify(descent, ladder, 2)[1], converged)


def _reference_bias(descent: Descent, exact: Floats) -> Floats:
    """Return the bias of pure Heston, so that quotes made by Heston are matched at once."""
    targets = descent.targets
    vols, grid = descent.vols(exact), descent.vols(descent.prices())
    # Far from the quote, Heston's bias says little of the calibrated model's.
    near = np.exp(-(((vols / targets.vol - 1) / 0.1) ** 4)) * (grid > 0)
    bias: Floats = near * (vols - grid)
    return bias


def _ladder(descent: Descent, market: Market) -> tuple[Surface, Ladder]:
    surface = build_surface(descent.dual.mesh, descent.control(), market)
    return surface, Ladder(surface, descent.targets.maturity, descent.targets.k)


def _verify(descent: Descent, ladder: Ladder, rung: int) -> tuple[int, Europeans]:
    """Climb from `rung` until the prices are certain enough, or the next grid is too dear."""
    allowed = _CERTAIN * descent.settings.tolerance_bp * BASIS_POINT * descent.dual.vega
    while np.any((prices := ladder.estimate(rung)).error > allowed) and ladder.affords(rung + 1):
        rung += 1
    return rung, prices
