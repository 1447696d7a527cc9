"""Starting points from an earlier calibration to similar quotes.

A warm start changes only the time that a run takes. The Heston fit, the grid, the cost's centre and
the penalty define the result, so they are all found from the new quotes, as in a cold start. The
earlier run only says where each iteration should begin.
"""

from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.fit import DualRecord
from otlsv_cli.calibration.problem import Problem
from otlsv_cli.calibration.settings import SolverSettings
from otlsv_cli.calibration.smooth_leverage import Basis
from otlsv_cli.market import black
from otlsv_cli.market.quotes import Targets
from otlsv_cli.model.heston import Heston
from otlsv_cli.model.heston_fit import FitPricer
from otlsv_cli.numerics.european import floored_vega

COLD_START = "The warm start was not used, and this was a cold start"

_MAX_MATURITY_CHANGE = 0.25  # in its logarithm, for two smiles to be paired: a week in a month
_MIN_PAIRED_SHARE = 0.5  # of the quotes
_MAX_VOL_CHANGE = 0.15  # relative, in the median; beyond it the old bias is a poor estimate
# The multipliers make up for Heston's misses. If those have changed by more than this share of
# their size, the optimiser is quicker from 0.
_MAX_MISS_CHANGE = 0.5
_CLOSE_MISS_CHANGE = 0.15  # likewise, for `Guess.is_close`


@dataclass(frozen=True, eq=False)
class Guess:
    """What the earlier run found, carried over to the new quotes. Arrays are (m,)."""

    multipliers: Floats  # of the paper's problem, which is centred on Heston
    is_near_heston: bool  # the centre stayed there, so the bias is that of the paper's problem
    is_close: bool  # the quotes have changed so little that the bias may need no correction
    bias: Floats
    fine_prices: Floats  # as in `State`
    leverage: Floats | None  # (smiles, knots) the coefficients of the smooth leverage


@dataclass(frozen=True, eq=False)
class WarmStart:
    record: DualRecord
    heston: Heston  # the earlier run's, after mixing

    def why_unsuitable(self, targets: Targets, solver: SolverSettings) -> str | None:
        """Return why starting from this run would save no time, or None if it should."""
        record, old = self.record, self.record.targets
        if solver.p != record.p:
            return f"it has solver.p = {record.p:g}, not {solver.p:g}"
        if (solver.model == "classical") != (record.model == "classical"):
            return f"it has model {record.model}, not {solver.model}"
        old_vols = _Pairing(targets, old).interpolate(old.vol)
        is_paired = old_vols > 0
        if is_paired.mean() < _MIN_PAIRED_SHARE:
            return "most of the quotes have maturities that it lacks"
        change = np.median(np.abs(old_vols / targets.vol - 1)[is_paired])
        if change > _MAX_VOL_CHANGE:
            return f"its vols differ from these by {change:.0%} of their size"
        return None

    def guess(self, problem: Problem) -> Guess:
        record = self.record.reordered(np.concatenate(self.record.targets.smiles()))
        old, pairing = record.targets, _Pairing(problem.targets, record.targets)
        was_heston = record.whole_centre.is_heston
        multipliers, leverage = np.zeros(len(problem.targets)), None
        miss = _heston_miss(problem.targets, problem.mesh.heston)
        change = np.linalg.norm(miss - pairing.interpolate(_heston_miss(old, self.heston)))
        size = np.linalg.norm(miss)
        # The classical model never solves the paper's problem.
        if change < _MAX_MISS_CHANGE * size and record.model != "classical":
            old_vega = floored_vega(old.k, old.maturity, old.vol)
            quantities = (record.multipliers if was_heston else record.trial) / old_vega
            multipliers = pairing.move_to_nearest(quantities) * problem.vega
        if record.smooth.size:
            coefficients = Basis.of(old).project(record.smooth, record.t, record.x)
            leverage = coefficients[pairing.nearest_smiles]
        return Guess(
            multipliers=multipliers,
            is_near_heston=was_heston and problem.solver.correction,
            is_close=bool(change < _CLOSE_MISS_CHANGE * size),
            bias=pairing.interpolate(record.bias),
            fine_prices=pairing.interpolate(record.finer) * problem.vega,
            leverage=leverage,
        )


def _heston_miss(targets: Targets, heston: Heston) -> Floats:
    """Return roughly how far Heston's vols lie outside the quotes' intervals."""
    prices, _ = FitPricer(targets, np.ones(len(targets))).price(heston)
    k, maturity, vol = targets.k, targets.maturity, targets.vol
    error = (prices - black.otm_price(k, maturity, vol)) / floored_vega(k, maturity, vol)
    return targets.miss(vol + error)


class _Pairing:
    """Pairs the new and old smiles that are each other's nearest in maturity.

    It carries values of the old quotes to the new ones. An unpaired smile gets zeros.
    """

    def __init__(self, new: Targets, old: Targets) -> None:
        self._k, self._old_k = new.k, old.k
        gaps = np.abs(np.log(np.unique(new.maturity)[:, None] / np.unique(old.maturity)))
        self.nearest_smiles = gaps.argmin(axis=1)  # the old one for each new one, however far
        is_mutual = (gaps == gaps.min(axis=0)) & (gaps == gaps.min(axis=1, keepdims=True))
        smiles, old_smiles = new.smiles(), old.smiles()
        pairs = np.argwhere(is_mutual & (gaps < _MAX_MATURITY_CHANGE))
        self._rows = [(smiles[i], old_smiles[j]) for i, j in pairs]

    def interpolate(self, values: Floats) -> Floats:
        carried = np.zeros(len(self._k))
        for rows, old_rows in self._rows:
            carried[rows] = np.interp(self._k[rows], self._old_k[old_rows], values[old_rows])
        return carried

    def move_to_nearest(self, quantities: Floats) -> Floats:
        """Add each old quantity of options to that of the nearest new strike."""
        carried = np.zeros(len(self._k))
        for rows, old_rows in self._rows:
            nearest = np.abs(self._old_k[old_rows, None] - self._k[rows]).argmin(axis=1)
            np.add.at(carried, rows[nearest], quantities[old_rows])
        return carried
