"""From prepared quotes to a fit, with the exotics priced, fitting the mixing, or matched."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from otlsv_cli.calibration.fit import Fit
from otlsv_cli.calibration.market.exotics import (
    Outcome,
    describe_exotic,
    describe_outcomes,
    value_exotics,
)
from otlsv_cli.calibration.market.revising import (
    Reporter,
    calibrate_settled,
    counted_after,
    counting_on,
)
from otlsv_cli.cleaning.prepare import PreparedQuotes
from otlsv_cli.errors import SolverError
from otlsv_cli.io.config.load import Config
from otlsv_cli.io.trades.exotics import Exotic

if TYPE_CHECKING:
    from otlsv_cli.calibration.warm import WarmStart


@dataclass(frozen=True, eq=False)
class Solved:
    fit: Fit
    summary: dict[str, Any]  # what the exotics add to summary.json
    prepared: PreparedQuotes  # what the fit is to be judged against
    outcomes: Sequence[Outcome] = ()  # of the exotics, if they were to be matched


def solve(
    config: Config,
    prepared: PreparedQuotes,
    exotics: Sequence[Exotic],
    progress: Reporter,
    warm: "WarmStart | None" = None,
) -> Solved:
    if config.fits_mixing:
        return _fit_mixing(config, prepared, exotics, progress, warm)
    if config.matches_exotics:
        return _match(config, prepared, exotics, progress, warm)
    prepared, fit = calibrate_settled(config, prepared, progress, warm)
    try:
        rows = list(map(describe_exotic, exotics, value_exotics(fit.surface, exotics)))
    except SolverError as error:  # the surface does not depend on them, so it is kept
        fit = replace(fit, warnings=(*fit.warnings, str(error)))
        rows = [describe_exotic(exotic) for exotic in exotics]
    return Solved(fit, {"exotics": rows}, prepared)


def _match(
    config: Config,
    prepared: PreparedQuotes,
    exotics: Sequence[Exotic],
    progress: Reporter,
    warm: "WarmStart | None",
) -> Solved:
    from otlsv_cli.calibration.market.exotics import QuotedExotics  # late: it loads LLVM

    quoted = QuotedExotics(exotics)
    prepared, fit = calibrate_settled(config, prepared, progress, warm, quoted)
    outcomes = quoted.outcomes(fit)
    return Solved(fit, describe_outcomes(outcomes), prepared, outcomes)


def _fit_mixing(
    config: Config,
    prepared: PreparedQuotes,
    exotics: Sequence[Exotic],
    progress: Reporter,
    warm: "WarmStart | None",
) -> Solved:
    """Each trial has a reference of its own, so a warm start can only serve the matching."""
    from otlsv_cli.calibration.market.mixing import MixingSearch

    found = MixingSearch(config, prepared, exotics, progress).run()
    summary = {"mixing": found.reference.mixing, "mixing_trials": found.trials}
    if not config.matches_exotics:
        rows = list(map(describe_exotic, exotics, found.values))
        fit = replace(found.fit, warnings=(*found.fit.warnings, *found.warnings))
        return Solved(fit, summary | {"exotics": rows}, found.prepared)
    if warm:
        record = replace(found.fit.record, shift_coefficients=warm.record.shift_coefficients)
        warm = replace(warm, record=record, heston=found.fit.surface.heston)
    report = counting_on(progress, found.fit, "{}")
    solved = _match(
        replace(config, reference=found.reference), found.prepared, exotics, report, warm
    )
    fit = counted_after(found.fit, solved.fit)
    fit = replace(fit, warnings=(*fit.warnings, *found.warnings))
    return replace(solved, fit=fit, summary=summary | solved.summary)
