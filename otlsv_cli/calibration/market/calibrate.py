"""From market data and settings to a model, judged against the quotes as they were given."""

from dataclasses import dataclass, field, replace
from typing import Any

from otlsv_cli.calibration.fit import Fit
from otlsv_cli.calibration.market.exotics import (
    Outcome,
    QuotedExotics,
    describe_exotic,
    describe_outcomes,
    judge_exotics,
)
from otlsv_cli.calibration.market.horizon import extended
from otlsv_cli.calibration.market.job import Job, Settings, prepare_job
from otlsv_cli.calibration.market.mixing import MixingSearch
from otlsv_cli.calibration.market.result import CalibratedModel, Provenance
from otlsv_cli.calibration.market.revising import (
    Reporter,
    counted_after,
    counting_on,
    fit_quotes,
)
from otlsv_cli.calibration.market.strangles import judge_strangles
from otlsv_cli.calibration.market.summary import summarise
from otlsv_cli.calibration.market.verdict import judge
from otlsv_cli.calibration.solve import load_kernels
from otlsv_cli.calibration.warm import COLD_START, WarmStart
from otlsv_cli.cleaning.prepare import PreparedQuotes
from otlsv_cli.errors import SolverError
from otlsv_cli.market.data import MarketData
from otlsv_cli.model.surface import Model
from otlsv_cli.progress import run_time


@dataclass(frozen=True, eq=False)
class _Solution:
    prepared: PreparedQuotes  # what the fit is to be judged against
    fit: Fit
    summary: dict[str, Any]  # what the exotics add to summary.json
    outcomes: list[Outcome] = field(default_factory=list)  # if the exotics were to be matched


def calibrate(data: MarketData, settings: Settings) -> CalibratedModel:
    """Return the model whatever its status, which is in its summary."""
    return solve_job(prepare_job(data, settings))


def solve_job(
    job: Job, progress: Reporter = None, earlier: CalibratedModel | None = None
) -> CalibratedModel:
    """Calibrate to cleaned quotes, with a warm start from an earlier model if one is given."""
    settings = job.settings
    warm, why_cold = _warm_start(earlier, settings) if earlier else (None, "")
    load_kernels(every=False)
    start = run_time()
    if settings.fits_mixing:
        solution = _fit_mixing(job, progress, warm)
    elif settings.matches_exotics:
        solution = _match_exotics(job, progress, warm)
    else:
        solution = _fit_vanillas(job, progress, warm)
    seconds = job.seconds + max(run_time() - start, 0.0)

    prepared, fit = solution.prepared, solution.fit
    if why_cold:
        fit = replace(fit, warnings=(f"{COLD_START}: {why_cold}.", *fit.warnings))
    verdict = judge(prepared, fit, settings.solver.tolerance_bp)
    verdict = judge_strangles(verdict, prepared, settings.solver.tolerance_bp)
    verdict = judge_exotics(verdict, solution.outcomes, fit, settings.solver)
    provenance = Provenance(
        quotes=verdict.quotes,
        multipliers=fit.multipliers,
        bias=fit.bias,
        history=fit.history,
        settings=_config_with_valuation(job),
        summary=summarise(job, prepared, fit, verdict, seconds) | solution.summary,
        dual=fit.record,
    )
    model = replace(Model.of(fit.surface, job.as_of), asset=settings.asset)
    model = extended(model, job, prepared.market)
    return CalibratedModel("calibration", model, provenance)


def _warm_start(earlier: CalibratedModel, settings: Settings) -> tuple[WarmStart | None, str]:
    """Return the warm start, or else the reason why there is none."""
    dual = earlier.provenance.dual if earlier.provenance else None
    if dual is None:
        return None, f"{earlier.name} holds no record of its calibration"
    if settings.fits_mixing and not (settings.matches_exotics and dual.shift_coefficients.size):
        return None, "each trial of `mixing: fit` has a Heston reference of its own"
    return WarmStart(dual, earlier.surface.heston), ""


def _fit_vanillas(job: Job, progress: Reporter, warm: WarmStart | None) -> _Solution:
    """Any quoted exotics are only priced, so a failure to price them does not lose the fit."""
    prepared, fit = fit_quotes(job, progress, warm)
    try:
        values = QuotedExotics(job.exotics, job.as_of).value(fit.surface)
        rows = list(map(describe_exotic, job.exotics, values))
    except SolverError as error:
        fit = replace(fit, warnings=(*fit.warnings, str(error)))
        rows = [describe_exotic(exotic) for exotic in job.exotics]
    return _Solution(prepared, fit, {"exotics": rows})


def _match_exotics(
    job: Job, progress: Reporter, warm: WarmStart | None, spent: int = 0
) -> _Solution:
    exotics = QuotedExotics(job.exotics, job.as_of)
    prepared, fit = fit_quotes(job, progress, warm, exotics, spent)
    outcomes = exotics.outcomes(fit)
    return _Solution(prepared, fit, describe_outcomes(outcomes), outcomes)


def _fit_mixing(job: Job, progress: Reporter, warm: WarmStart | None) -> _Solution:
    """Each trial has a reference of its own, so a warm start can only serve the matching."""
    best = MixingSearch(job, progress).run()
    if job.settings.matches_exotics:
        if warm:
            record = replace(best.fit.record, shift_coefficients=warm.record.shift_coefficients)
            warm = replace(warm, record=record, heston=best.fit.surface.heston)
        job = replace(job.with_reference(best.reference), prepared=best.prepared)
        solution = _match_exotics(
            job, counting_on(progress, best.fit, "{}"), warm, best.fit.evaluations
        )
        solution = replace(solution, fit=counted_after(best.fit, solution.fit))
    else:
        rows = list(map(describe_exotic, job.exotics, best.values))
        solution = _Solution(best.prepared, best.fit, {"exotics": rows})
    return replace(
        solution,
        fit=replace(solution.fit, warnings=(*solution.fit.warnings, *best.warnings)),
        summary={"mixing": best.reference.mixing, "mixing_trials": best.trials} | solution.summary,
    )


def _config_with_valuation(job: Job) -> dict[str, Any]:
    config = dict(job.settings.config)
    valuation = job.as_of.as_settings() if job.as_of else {"valuation_date": None}
    return config | {"market": config.get("market", {}) | valuation}
