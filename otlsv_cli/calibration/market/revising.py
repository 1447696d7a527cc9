"""Fitting the quotes, and fitting again where their targets depend on the calibrated model.

That is so for broker strangles and for American options.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from otlsv_cli.calibration import solve
from otlsv_cli.calibration.fit import ExoticPricer, Fit, Progress
from otlsv_cli.calibration.market.american import revise_premiums
from otlsv_cli.calibration.market.job import Job
from otlsv_cli.calibration.market.strangles import revise_strangles
from otlsv_cli.calibration.settings import Reference
from otlsv_cli.calibration.warm import WarmStart
from otlsv_cli.cleaning.prepare import PreparedQuotes

Reporter = Callable[[Progress], None] | None

# Returns the quotes as this fit shows them, or None if it has nothing to change. A result with a
# new `repair` is calibrated to. One with the same `repair` only changes what the fit is judged
# against, which is all that a reviser may do when the last argument says that the fit is final.
Reviser = Callable[[Job, PreparedQuotes, Fit, bool], PreparedQuotes | None]

_REVISERS: tuple[Reviser, ...] = (revise_strangles, revise_premiums)

_MAX_REFITS = 4


def fit_quotes(
    job: Job,
    progress: Reporter,
    warm: WarmStart | None = None,
    exotics: ExoticPricer | None = None,
    spent: int = 0,
) -> tuple[PreparedQuotes, Fit]:
    """Return the last fit, and the quotes as they stand under it.

    The fits share what `solver.max_evaluations` leaves after the `spent` solves.
    """

    def fit_once(
        quotes: PreparedQuotes,
        reference: Reference,
        report: Reporter,
        start: WarmStart | None,
        done: int,
    ) -> Fit:
        targets = quotes.repair.targets
        repairs = quotes.targets.miss(targets.vol) * quotes.repair.moved
        settings = reference, job.settings.grid, job.settings.solver
        return solve.calibrate_model(
            targets,
            quotes.market,
            *settings,
            report,
            start,
            repairs,
            exotics,
            spent + done,
            job.daily,
        )

    def is_exhausted(fit: Fit) -> bool:
        return spent + fit.evaluations >= job.settings.solver.max_evaluations

    prepared, fit = job.prepared, fit_once(job.prepared, job.settings.reference, progress, warm, 0)
    for refits in range(_MAX_REFITS + 1):
        is_final = refits == _MAX_REFITS or not fit.converged or is_exhausted(fit)
        fitted_to = prepared.repair
        for reviser in _REVISERS:
            prepared = reviser(job, prepared, fit, is_final) or prepared
        if prepared.repair is fitted_to:
            break
        warm = WarmStart(fit.record, fit.surface.heston)
        # The revisions are small, so the first Heston fit is kept.
        report = counting_on(progress, fit, "{} again")
        refit = fit_once(prepared, fit.reference, report, warm, fit.evaluations)
        fit = replace(counted_after(fit, refit), warnings=fit.warnings, warm=fit.warm)
    return prepared, fit


def counted_after(earlier: Fit, fit: Fit) -> Fit:
    """Return the fit, with the earlier one's work counted in."""
    return replace(
        fit,
        evaluations=earlier.evaluations + fit.evaluations,
        history=np.concatenate([earlier.history, fit.history]),
    )


def counting_on(progress: Reporter, earlier: Fit, label: str) -> Reporter:
    """`label` is a format for each stage's name."""
    if progress is None:
        return None
    return lambda step: progress(
        Progress(label.format(step.stage), earlier.evaluations + step.evaluations, step.worst_bp)
    )
