"""Shift the cost's centre as little as will match the quoted exotics, and keep the vanillas.

This is sequential quadratic programming. Each round prices the exotics on the surface that would be
saved, linearises them less their vanilla hedges, steps, and solves the vanillas again.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.centring.distance import extreme_logs
from otlsv_cli.calibration.matching.quotes import ExoticPricer, Matching
from otlsv_cli.calibration.matching.shapes import Shapes
from otlsv_cli.calibration.matching.step import Step, next_step
from otlsv_cli.calibration.stages import correct, solve, verify
from otlsv_cli.calibration.stages.state import State
from otlsv_cli.calibration.tangent import Tangent
from otlsv_cli.errors import SolverError
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.pde.kernels.threads import in_parallel


def run(state: State) -> State:
    pricer = state.problem.exotics
    return _Search(state, pricer).run() if pricer else state


class _Search:
    """`_state` always keeps the vanillas, and `_prices` are those of its surface."""

    def __init__(self, state: State, pricer: ExoticPricer) -> None:
        self._state, ladder = state.priced()
        self._pricer, self._unmatched = pricer, ladder.surface
        self._aims, self._prices = pricer.aims(ladder.surface), pricer.prices(ladder.surface)
        self._shapes = Shapes(state.descent.dual)
        self._multipliers = state.descent.multipliers.copy()
        self._coefficients = np.zeros(self._shapes.size)
        # Vanillas that were matched stay so, and the others get no worse.
        tolerance = state.problem.solver.tolerance_bp * BASIS_POINT
        misses = np.abs(state.problem.targets.miss(state.vols))
        self._allowed = tolerance + np.where(misses > tolerance, misses, 0.0)
        self._most_rungs = len(state.horizons) + thresholds.MORE_RUNGS
        self._extremes = extreme_logs(state.descent.dual)
        self._held = self._given_up = np.zeros(len(self._prices), bool)

    def run(self) -> State:
        if self._state.converged and self._aims.pursued.any():
            warm = self._state.problem.warm
            if warm and warm.record.shift_coefficients.size == self._shapes.size:
                self._move(warm.record.shift_coefficients)
            reach = thresholds.REACH
            for _ in range(thresholds.MOST_ATTEMPTS):
                step = self._rounds(reach)
                if self._worst_miss() <= 2 * thresholds.MATCHED or self._state.log.exhausted:
                    break
                # The quotes that ask for most must not cost the others their match.
                reach = thresholds.RETREAT * (reach if step.given_up.any() else step.strains.max())
        found = Matching(
            self._unmatched,
            self._multipliers,
            self._coefficients,
            self._held,
            self._given_up,
            self._state.log.exhausted,
        )
        return replace(self._state, matching=found)

    def _rounds(self, reach: float) -> Step:
        """Seek the least coefficients while that gains, and then only close the misses."""
        boldness, longest, refusals = 1.0, thresholds.LONGEST_STEP, 0
        slopes, drift, last = self._slopes(), 0.0, np.zeros(self._shapes.size)
        for count in range(1, thresholds.MOST_MATCHINGS + 1):
            lost = self._given_up & (boldness < 1)
            step = next_step(slopes, self._coefficients, self._prices, self._aims, lost, reach)
            self._held, self._given_up, miss = step.held, step.given_up, self._worst_miss()
            if step.to_least @ last < -thresholds.SWINGING * (last @ last):
                boldness /= 2
            boldness *= count <= thresholds.LEAST_MATCHINGS
            change = step.to_match + boldness * step.to_least
            size, length = _norm(change), max(_norm(self._coefficients), 1.0)
            last = step.to_least * (_norm(step.to_least) > thresholds.LEAST_STEP * length)
            is_least = size <= thresholds.LEAST_STEP * length or not boldness
            if (miss <= thresholds.MATCHED and is_least) or self._state.log.exhausted:
                break
            if self._move(self._coefficients + change * min(1.0, longest / size)):
                drift += min(size, longest)
                is_slow = self._worst_miss() > max(thresholds.SLOW_STEP * miss, thresholds.MATCHED)
                if is_slow or drift > thresholds.STALE_SLOPES * length:
                    slopes, drift = self._slopes(), 0.0
            elif (refusals := refusals + 1) <= thresholds.MOST_REFUSALS:
                longest = min(longest, size) / 2
            else:
                break
        return step

    def _worst_miss(self) -> float:
        kept = self._aims.pursued & ~self._given_up
        return float(np.max(np.abs(self._aims.miss(self._prices)) * kept))

    def _slopes(self) -> Floats:
        """Return the change in each price per unit of each coefficient, with the vanillas held."""
        state, ladder = self._state.priced()
        dual, surface = state.descent.dual, ladder.surface
        response = dual.cost.response(dual.policy.u)
        tangent = Tangent(dual, surface, state.descent.multipliers, state.penalty.lasting, response)
        portfolio = partial(self._pricer.portfolio, surface)
        to_coefficients = self._shapes.transposed(self._coefficients)

        def slope(row: int) -> Floats:
            return to_coefficients(
                tangent.in_centre(self._pricer.gradient(surface, row), portfolio)
            )

        rows = np.flatnonzero(self._aims.pursued)
        slopes = np.zeros((len(self._prices), self._shapes.size))
        slopes[rows] = list(in_parallel(slope, rows.tolist()))
        return slopes

    def _move(self, coefficients: Floats) -> bool:
        """Go there, unless that loses a vanilla, or makes the surface rough."""
        state = self._state.shifted(self._shapes.shift(coefficients))
        try:
            state = state.minimised(state.problem.rough_goal, thresholds.WARM_STEPS)
            steepening = (extreme_logs(state.descent.dual) - self._extremes) * (-1, 1)
            if not steepening.max() <= np.log(thresholds.MOST_STEEPENING):
                return False
            state = replace(solve.run(state), hasty=False)
            while state.converged and (state.prices is None or state.back_to):
                state = verify.run(correct.run(replace(state, back_to=None)))
                if len(state.horizons) > self._most_rungs:
                    return False
            if not state.converged:
                return False
            if np.any(np.abs(state.problem.targets.miss(state.vols)) > self._allowed):
                return False
            state, ladder = state.priced()
            self._prices = self._pricer.prices(ladder.surface)
        except SolverError:
            return False
        self._state, self._coefficients = state, coefficients
        return True


def _norm(values: Floats) -> float:
    return float(np.linalg.norm(values))
