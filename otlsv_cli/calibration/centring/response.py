"""How the smooth leverage, and its weight in the centre, follow the quotes."""

from dataclasses import replace

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.centring.centre import Centre, factor_logs
from otlsv_cli.calibration.centring.distance import centre_weight, extreme_logs
from otlsv_cli.calibration.centring.smooth_leverage import SmoothLeverage
from otlsv_cli.calibration.dual.objective import Dual
from otlsv_cli.calibration.dual.penalty import Penalty
from otlsv_cli.calibration.settings import SolverSettings

_BUMP = 1e-3


class CentreResponse:
    """For a centre of some weight. `trial` holds the multipliers of the paper's own problem."""

    def __init__(
        self, dual: Dual, centre: Centre, couples: bool, multipliers: Floats, trial: Floats
    ) -> None:
        assert centre.smooth is not None
        mesh, weight, eta_bar = dual.mesh, centre.weight, dual.mesh.heston.eta_bar
        self._mesh, self._control, self._couples = mesh, dual.centre * dual.policy.u, couples
        leverage = SmoothLeverage(dual.targets, mesh.heston)
        self._basis, self._responses = leverage.basis, leverage.responses()
        logs = [factor_logs(weight * (centre.smooth + n), eta_bar, couples) for n in (0, _BUMP)]
        self._per_log = (logs[1] - logs[0]) / _BUMP
        self._weight_slopes = None
        if weight < 1:
            self._weight_slopes = _weight_slopes(dual, trial)
            heavier = centre.following(centre.smooth, weight + _BUMP, eta_bar, couples)
            bumped = _around(dual, heavier)
            bumped.evaluate(multipliers)
            self._control_per_weight = (bumped.centre * bumped.policy.u - self._control) / _BUMP
            self._coupling_per_weight = np.log(bumped.cost.coupling / dual.cost.coupling) / _BUMP

    def vegas(self, by_control: Floats, by_coupling: Floats) -> Floats:
        """Return what the centre's move adds per unit vol of each quote, with no new multipliers.

        The two gradients are in the control, and in ln C with the control held.
        """
        by_factor = by_coupling if self._couples else (by_control * self._control).sum(axis=2)
        by_knot = self._basis.collect(by_factor * self._per_log, self._mesh.t, self._mesh.x)
        vegas: Floats = by_knot.ravel() @ self._responses
        if self._weight_slopes is not None:
            per_weight = np.vdot(by_control, self._control_per_weight)
            per_weight += np.vdot(by_coupling, self._coupling_per_weight)
            vegas += per_weight * self._weight_slopes
        return vegas


def _around(dual: Dual, centre: Centre) -> Dual:
    mesh = replace(dual.mesh, coupling=centre.coupling)
    return Dual(mesh, dual.targets, dual.cost.p, dual.iteration, centre.shifted_values)


def _weight_slopes(final: Dual, multipliers: Floats) -> Floats:
    """Return the change in the weight per unit vol of each quote, through the paper's problem."""
    dual, targets = _around(final, Centre()), final.targets

    def weight(at: Floats) -> float:
        dual.evaluate(at)
        return centre_weight(extreme_logs(dual))

    here = weight(multipliers)
    rows = np.flatnonzero((multipliers != 0) | (targets.low == targets.high))
    hessian = dual.linearised().hessian(dual.payoffs[rows], dual.ends[rows])
    hessian = hessian.plus(Penalty.chosen(targets, SolverSettings(), 0 * multipliers).weights[rows])
    bumps = _BUMP**2 / hessian.diagonal()  # each moves its own quote by 0.01 bp
    moved = [
        weight(multipliers + bump * (np.arange(len(targets)) == row))
        for row, bump in zip(rows, bumps, strict=True)
    ]
    slopes = np.zeros(len(targets))
    slopes[rows] = hessian.solver()((np.array(moved) - here) / bumps)
    return slopes
