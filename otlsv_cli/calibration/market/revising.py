"""Calibrating again where the targets depend on the calibrated model."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from otlsv_cli.calibration.fit import ExoticPricer, Fit, Progress
from otlsv_cli.calibration.market.american import revise_premiums
from otlsv_cli.calibration.market.strangles import revise_strangles
from otlsv_cli.cleaning.prepare import PreparedQuotes
from otlsv_cli.io.config.load import Config

if TYPE_CHECKING:
    from otlsv_cli.calibration.warm import WarmStart

Reporter = Callable[[Progress], None] | None
Calibrator = Callable[[PreparedQuotes, Reporter, "WarmStart | None"], Fit]

# Returns the quotes as this fit shows them, or None if it has nothing to change. A result with a
# new `repair` is calibrated to. One with the same `repair` only changes what the fit is judged
# against, which is all that a reviser may do when the last argument says that the fit is final.
Reviser = Callable[[Config, PreparedQuotes, Fit, bool], PreparedQuotes | None]

REVISERS: tuple[Reviser, ...] = (revise_strangles, revise_premiums)

_MOST_REFITS = 4


def calibrate_settled(
    config: Config,
    prepared: PreparedQuotes,
    progress: Reporter,
    warm: "WarmStart | None" = None,
    exotics: ExoticPricer | None = None,
) -> tuple[PreparedQuotes, Fit]:
    """Return the fit, and the quotes as they stand under it."""
    # Imported late, so that bad input is refused without waiting for LLVM.
    from otlsv_cli.calibration.solve import calibrate_model

    def once(quotes: PreparedQuotes, report: Reporter, start: "WarmStart | None") -> Fit:
        targets = quotes.repair.targets
        repairs = quotes.targets.miss(targets.vol) * quotes.repair.moved
        settings = config.reference, config.grid, config.solver
        return calibrate_model(targets, quotes.market, *settings, report, start, repairs, exotics)

    return settle(config, prepared, once(prepared, progress, warm), once, progress)


def settle(
    config: Config, prepared: PreparedQuotes, fit: Fit, calibrate: Calibrator, progress: Reporter
) -> tuple[PreparedQuotes, Fit]:
    """Return the last calibration, and the quotes that it is to be judged against."""
    from otlsv_cli.calibration.warm import COLD_START, WarmStart  # late: it loads LLVM

    # Only the user's own warm start is worth a warning.
    cold = [text for text in fit.warnings if text.startswith(COLD_START)]
    for refits in range(_MOST_REFITS + 1):
        aimed_at, is_final = prepared.repair, refits == _MOST_REFITS or not fit.converged
        for reviser in REVISERS:
            prepared = reviser(config, prepared, fit, is_final) or prepared
        if prepared.repair is aimed_at:
            break
        warm = WarmStart(fit.record, fit.surface.heston)
        again = calibrate(prepared, counting_on(progress, fit, "{} again"), warm)
        told = [text for text in again.warnings if not text.startswith(COLD_START)]
        fit = replace(counted_after(fit, again), warnings=(*cold, *told), warm=fit.warm)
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
