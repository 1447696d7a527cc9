"""Fitting the mixing to the quoted exotics. Each trial is a whole calibration, so there are few.

Mixing m scales xi and eta_bar, and the model depends on those only through xi^2 and their product.
Prices are therefore smooth in m^2, and a spline through a few trials predicts the rest.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.fit import Fit, Progress
from otlsv_cli.calibration.market.exotics import QuotedExotics
from otlsv_cli.calibration.market.job import Job
from otlsv_cli.calibration.market.result import Status
from otlsv_cli.calibration.market.revising import Reporter, fit_quotes
from otlsv_cli.calibration.market.verdict import judge
from otlsv_cli.calibration.settings import Reference
from otlsv_cli.calibration.variance_time import complete_reference
from otlsv_cli.cleaning.prepare import PreparedQuotes
from otlsv_cli.errors import SolverError
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.model.surface import Surface
from otlsv_cli.products.trade import Valuation

_FIRST_TRIALS = (0.0, 0.6, 1.0)
_MAX_TRIALS = 8
_RESOLUTION = 0.005  # of the mixing; the prices' own errors hide a smaller difference
_EDGE_RESOLUTION = 0.05  # of the mixing at which the vanillas stop fitting


_STATUSES = ("calibrated", "best_fit", "failed")  # best first
_MISS_FACTOR = 1.1  # a trial may miss the vanillas by this factor more than the best one does
_MIN_PRICE_RANGE = 0.5  # in error scales; prices that vary less do not determine the mixing


@dataclass(frozen=True, eq=False)
class BestMixing:
    reference: Reference  # at that mixing
    prepared: PreparedQuotes  # what the fit is to be judged against
    fit: Fit  # with the work of all the trials counted in
    values: list[Valuation]  # of the exotics
    trials: list[dict[str, Any]]  # for summary.json
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class _Trial:
    mixing: float
    prepared: PreparedQuotes  # revised under this trial's own model
    fit: Fit
    status: Status
    miss_bp: float  # the worst on the vanillas, once repaired
    values: list[Valuation]  # of the exotics
    errors: Floats  # (exotics,) model less market, over each one's scale


class MixingSearch:
    def __init__(self, job: Job, progress: Reporter) -> None:
        self._job, self._progress = job, progress
        self._exotics = QuotedExotics(job.exotics, job.as_of)
        # Fitted once, so that the trials differ in nothing but the mixing.
        self._reference = complete_reference(
            job.prepared.repair.targets, job.settings.reference, job.daily
        )
        self._root_weights = np.sqrt([exotic.weight for exotic in job.exotics])
        self._scales: Floats | None = None  # from the first surface, the same for every trial
        self._trials: list[_Trial] = []
        self._unsolved: dict[float, SolverError] = {}  # the mixings that gave no prices
        self._evaluations = self._dearest = 0  # solves in all the trials, and in any one
        self._cut_short = False

    def run(self) -> BestMixing:
        for mixing in _FIRST_TRIALS:
            self._try(mixing)
        if not self._trials:
            raise SolverError(f"no mixing could be solved. At 0: {self._unsolved[0.0]}")
        for _ in range(_MAX_TRIALS - len(_FIRST_TRIALS)):
            if (
                self._cut_short
                or (proposal := next_mixing(self._errors(), self._rejected())) is None
            ):
                break
            self._try(proposal)
        best = min(self._accepted(), key=self._misfit)
        others = [trial.fit.history for trial in self._trials if trial is not best]
        fit = replace(
            best.fit,
            evaluations=self._evaluations,
            history=np.concatenate([*others, best.fit.history]),
        )
        reference, warnings = replace(self._reference, mixing=best.mixing), self._warnings(best)
        if self._cut_short:
            limit = self._job.settings.solver.max_evaluations
            stopped = f"The search for the mixing stopped at solver.max_evaluations = {limit}"
            warnings = [f"{stopped}. Raise it."]
        return BestMixing(reference, best.prepared, fit, best.values, self._trial_rows(), warnings)

    def _try(self, mixing: float) -> None:
        earlier, settings = self._evaluations, self._job.settings
        limit = allowed = settings.solver.max_evaluations
        if settings.matches_exotics:  # the limit is the whole run's, and the matching needs a share
            allowed = (limit - earlier + 1) // 2
            if allowed < self._dearest and self._trials:
                self._cut_short = True
                return

        def report(step: Progress) -> None:
            self._evaluations = earlier + step.evaluations  # counts a trial that fails, too
            if self._progress:
                stage = f"mixing {mixing:g}, {step.stage}"
                self._progress(Progress(stage, self._evaluations, step.worst_bp))

        try:
            job = self._job.with_reference(replace(self._reference, mixing=mixing))
            prepared, fit = fit_quotes(job, report, spent=limit - allowed)
            self._dearest = max(self._dearest, fit.evaluations)
            self._evaluations = earlier + fit.evaluations
            values = self._exotics.value(fit.surface)
            if self._scales is None:
                self._scales = self._exotics.error_scales(fit.surface)
                self._ignore_impossible(fit.surface)
        except SolverError as error:
            self._unsolved[mixing] = error
            return
        status = judge(prepared, fit, self._job.settings.solver.tolerance_bp).status
        targets = prepared.repair.targets
        nearest = prepared.as_quoted(np.clip(fit.model_vol, targets.low, targets.high))
        miss = float(np.abs(prepared.as_quoted(fit.model_vol) - nearest).max()) / BASIS_POINT
        errors = np.subtract([v.price for v in values], [e.price for e in job.exotics])
        errors = errors / self._scales
        self._trials.append(_Trial(mixing, prepared, fit, status, miss, values, errors))

    def _ignore_impossible(self, surface: Surface) -> None:
        """The matching will name them, and they must not bias the mixing."""
        if self._job.settings.matches_exotics:
            possible = [not each.beyond_bounds for each in self._exotics.match_ranges(surface)]
            self._root_weights *= possible if any(possible) else 1.0

    def _accepted(self) -> list[_Trial]:
        """Return the trials that match the vanillas as well as any does."""
        status = min((trial.status for trial in self._trials), key=_STATUSES.index)
        peers = [trial for trial in self._trials if trial.status == status]
        best_miss = min(trial.miss_bp for trial in peers)
        limit = _MISS_FACTOR * best_miss + self._job.settings.solver.tolerance_bp
        return [trial for trial in peers if trial.miss_bp <= limit]

    def _rejected(self) -> list[float]:
        accepted = self._accepted()
        return [*self._unsolved, *(t.mixing for t in self._trials if t not in accepted)]

    def _errors(self) -> dict[float, Floats]:
        return {trial.mixing: self._root_weights * trial.errors for trial in self._accepted()}

    def _misfit(self, trial: _Trial) -> float:
        return float(np.sqrt(np.average(trial.errors**2, weights=self._root_weights**2)))

    def _trial_rows(self) -> list[dict[str, Any]]:
        accepted = self._accepted()
        rows = [(t.mixing, t in accepted, t.miss_bp, self._misfit(t)) for t in self._trials]
        broken = [(mixing, False, None, None) for mixing in self._unsolved]
        keys = ("mixing", "accepted", "max_miss_bp", "misfit")
        return [dict(zip(keys, row, strict=True)) for row in sorted([*rows, *broken])]

    def _warnings(self, best: _Trial) -> list[str]:
        accepted, mixing = self._accepted(), best.mixing
        price_range = np.ptp([trial.errors for trial in accepted], axis=0).max()
        if len(accepted) > 1 and price_range < _MIN_PRICE_RANGE:
            return [
                f"The exotics barely depend on the mixing, so {mixing:g} is poorly determined. "
                "Add touches priced between 0.1 and 0.5, or set mixing yourself."
            ]
        tried = sorted([*self._unsolved, *(trial.mixing for trial in self._trials)])
        at = tried.index(mixing)
        if neighbours := [m for m in tried[max(at - 1, 0) : at + 2] if m in self._rejected()]:
            nearest = min(neighbours, key=lambda m: abs(m - mixing))
            if _improves_toward(self._errors(), mixing, nearest):
                return [
                    f"The mixing stops at {mixing:g}: the vanillas fit worse at {nearest:g}. "
                    "Lower heston.xi or |heston.eta_bar|, or leave out `model: paper` if it is set."
                ]
        if mixing in (0.0, 1.0):
            cure = "Raise heston.xi, or check" if mixing else "Check"
            return [
                f"The best mixing is at its bound of {mixing:g}, so the exotics may need a "
                f"model beyond it. {cure} their prices and terms."
            ]
        return []


def next_mixing(errors: Mapping[float, Floats], rejected: Sequence[float]) -> float | None:
    """Return the most promising mixing, or None once it has been tried.

    `errors` holds the scaled errors of the accepted trials, by mixing.
    """
    known = sorted(errors)
    if not known:
        return None
    low = _search_limit(known[0], max((m for m in rejected if m < known[0]), default=None))
    high = _search_limit(known[-1], min((m for m in rejected if m > known[-1]), default=None))
    if len(known) == 1:
        best = high if high > known[0] else low
    else:
        mixings = np.linspace(low, high, 1001)
        best = float(mixings[np.argmin(_predicted_misfit(errors, mixings))])
    is_new = all(abs(best - tried) > _RESOLUTION for tried in (*known, *rejected))
    return round(best, 3) if is_new else None


def _search_limit(accepted: float, rejected: float | None) -> float:
    """Go half way to a rejected trial, so that an optimum beyond it is approached by bisection."""
    if rejected is None or abs(rejected - accepted) <= _EDGE_RESOLUTION + _RESOLUTION:
        return accepted
    return (accepted + rejected) / 2


def _improves_toward(errors: Mapping[float, Floats], best: float, rejected: float) -> bool:
    """Whether the errors would go on falling from the best mixing toward a rejected one."""
    if len(errors) == 1:
        return True
    beyond = best + np.copysign(2 * _RESOLUTION, rejected - best)
    here, there = _predicted_misfit(errors, np.array([best, beyond]))
    return bool(there < here)


def _predicted_misfit(errors: Mapping[float, Floats], mixings: Floats) -> Floats:
    from scipy.interpolate import CubicSpline  # imported late, since it is slow to load

    known = sorted(errors)
    spline = CubicSpline(np.square(known), np.array([errors[m] for m in known]))
    misfit: Floats = np.sum(spline(mixings**2) ** 2, axis=1)
    return misfit
