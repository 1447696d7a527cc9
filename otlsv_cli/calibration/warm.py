"""Starting points from an earlier calibration to similar quotes.

A warm start changes only the time that a run takes. The Heston fit, the grid, the cost's centre and
the penalty define the result, so they are all found from the new quotes, as in a cold start. The
earlier run only says where each iteration should begin.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.calibration.dual.objective import Dual
from otlsv_cli.calibration.grid import recorded_mesh
from otlsv_cli.calibration.problem import HestonErrors, Problem
from otlsv_cli.calibration.record import DualRecord
from otlsv_cli.calibration.settings import SolverSettings
from otlsv_cli.calibration.smooth_leverage import Basis
from otlsv_cli.market.quotes import Targets
from otlsv_cli.model.heston import Heston
from otlsv_cli.numerics.european import floored_vega

COLD_START = "The warm start was not used, and this was a cold start"

_MAX_MATURITY_CHANGE = 0.25  # in its logarithm, for two smiles to be paired: a week in a month
_MIN_PAIRED_SHARE = 0.5  # of the quotes
_MAX_VOL_CHANGE = 0.15  # relative, in the median; beyond it the old bias is a poor estimate
# The multipliers make up for Heston's misses. If those have changed by more than this share of
# their size, the optimiser is quicker from 0.
_MAX_MISS_CHANGE = 0.5


@dataclass(frozen=True, eq=False)
class Guess:
    """What the earlier run found, carried over to the new quotes. Arrays are (m,)."""

    multipliers: Floats  # of the paper's problem, which is centred on Heston
    is_near_heston: bool  # the centre stayed there, so the bias goes with those multipliers
    bias: Floats
    fine_prices: Floats  # as in `State`
    leverage: Floats | None  # (smiles, knots) the coefficients of the smooth leverage


@dataclass(frozen=True, eq=False)
class WarmStart:
    record: DualRecord
    heston: Heston  # the earlier run's, after mixing

    def why_unsuitable(self, targets: Targets, solver: SolverSettings) -> str | None:
        """Return why starting from this run would save no time, or None if it should."""
        record = self.record
        if solver.p != record.p:
            return f"it has solver.p = {record.p:g}, not {solver.p:g}"
        if (solver.model == "classical") != (record.model == "classical"):
            return f"it has model {record.model}, not {solver.model}"
        old_vols = self._interpolate(targets, self._sorted.targets.vol, unpaired=np.nan)
        is_paired = np.isfinite(old_vols)
        if is_paired.mean() < _MIN_PAIRED_SHARE:
            return "most of the quotes have maturities that it lacks"
        change = np.median(np.abs(old_vols / targets.vol - 1)[is_paired])
        if change > _MAX_VOL_CHANGE:
            return f"its vols differ from these by {change:.0%} of their size"
        return None

    def guess(self, problem: Problem, heston: HestonErrors) -> Guess:
        """`heston` holds the errors of the new Heston model on the new grid."""
        record, targets = self._sorted, problem.inner_targets
        mesh = recorded_mesh(record, self.heston)
        old_heston = HestonErrors.of(Dual(mesh, record.targets, record.p, problem.iteration))
        change = np.linalg.norm(heston.miss - self._interpolate(targets, old_heston.miss))
        is_similar = change < _MAX_MISS_CHANGE * np.linalg.norm(heston.miss)
        was_heston = record.whole_centre.is_heston
        multipliers = record.multipliers if was_heston else record.trial
        # Much of the bias comes from where the strikes lie on the grid, and Heston shares that.
        bias = heston.bias + self._interpolate(targets, record.bias - old_heston.bias)
        return Guess(
            multipliers=self._transfer(targets, multipliers)
            * (is_similar and record.model != "classical"),
            is_near_heston=was_heston and problem.solver.correction,
            bias=bias,
            fine_prices=self._interpolate(targets, record.finer) * problem.vega,
            leverage=self._leverage(targets),
        )

    @cached_property
    def _sorted(self) -> DualRecord:
        return self.record.reordered(np.concatenate(self.record.targets.smiles()))

    def _leverage(self, targets: Targets) -> Floats | None:
        """Give each smile the coefficients of the old one that is nearest in maturity."""
        record = self._sorted
        if not record.smooth.size:
            return None
        coefficients = Basis.of(record.targets).project(record.smooth, record.t, record.x)
        return np.asarray(coefficients[self._maturity_gaps(targets).argmin(axis=1)])

    def _transfer(self, targets: Targets, multipliers: Floats) -> Floats:
        """Move each old multiplier, as a quantity of options, to the nearest new strike."""
        old, held = self._sorted.targets, np.zeros(len(targets))
        quantities = multipliers / floored_vega(old.k, old.maturity, old.vol)
        for rows, old_rows in self._paired_smiles(targets):
            nearest = np.abs(old.k[old_rows, None] - targets.k[rows]).argmin(axis=1)
            np.add.at(held, rows[nearest], quantities[old_rows])
        return held * floored_vega(targets.k, targets.maturity, targets.vol)

    def _interpolate(self, targets: Targets, values: Floats, unpaired: float = 0.0) -> Floats:
        """Interpolate a value of each old quote along its smile, to the new strikes."""
        carried, old_k = np.full(len(targets), unpaired), self._sorted.targets.k
        for rows, old_rows in self._paired_smiles(targets):
            carried[rows] = np.interp(targets.k[rows], old_k[old_rows], values[old_rows])
        return carried

    def _paired_smiles(self, targets: Targets) -> list[tuple[Ints, Ints]]:
        """Return the rows of new and old smiles that are each other's nearest in maturity."""
        gaps = self._maturity_gaps(targets)
        nearest = (gaps == gaps.min(axis=0)) & (gaps == gaps.min(axis=1, keepdims=True))
        smiles, old_smiles = targets.smiles(), self._sorted.targets.smiles()
        pairs = np.argwhere(nearest & (gaps < _MAX_MATURITY_CHANGE))
        return [(smiles[i], old_smiles[j]) for i, j in pairs]

    def _maturity_gaps(self, targets: Targets) -> Floats:
        """Return the distances in log maturity: (new smiles, old smiles)."""
        new, old = np.unique(targets.maturity), np.unique(self.record.targets.maturity)
        return np.asarray(np.abs(np.log(new[:, None] / old)))
