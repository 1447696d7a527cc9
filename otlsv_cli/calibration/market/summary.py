"""The figures of summary.json."""

from dataclasses import asdict
from typing import Any

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.fit import Fit
from otlsv_cli.calibration.market.job import Job
from otlsv_cli.calibration.market.strangles import describe_strangle
from otlsv_cli.calibration.market.verdict import Verdict, finite_or_none, quoted_fit
from otlsv_cli.cleaning.prepare import PreparedQuotes
from otlsv_cli.engines.pde import dynamics
from otlsv_cli.errors import SolverError
from otlsv_cli.market import black
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.model.surface import Surface
from otlsv_cli.version import VERSION


def summarise(
    job: Job, prepared: PreparedQuotes, fit: Fit, verdict: Verdict, seconds: float
) -> dict[str, Any]:
    targets, (model_vol, uncertainty) = prepared.quoted_targets, quoted_fit(prepared, fit)
    error = (model_vol - targets.vol) / BASIS_POINT
    grid_error, grid_price_error = _grid_errors(prepared, fit)
    # A cause that did not keep the quotes from being matched becomes a warning.
    other_causes = [cause for cause in fit.causes if cause not in verdict.causes]
    figures, dynamics_warnings = _dynamics(fit.surface)
    return summarise_unsolved(job, prepared, verdict.causes) | {
        "status": verdict.status,
        "max_error_bp": _largest(error),
        "rms_error_bp": float(np.sqrt(np.mean(error**2))),
        "max_miss_bp": _largest(targets.miss(model_vol) / BASIS_POINT),
        "pricing_uncertainty_bp": _largest(uncertainty / BASIS_POINT),
        "grid_max_error_bp": _largest(grid_error / BASIS_POINT),
        "grid_max_price_error": _largest(grid_price_error),
        "quotes_missed": len(verdict.missed),
        "share_inside_spread": _share_inside(prepared, fit),
        "converged": bool(fit.converged),
        "warm_start": fit.warm,
        "evaluations": int(fit.evaluations),
        "cost": float(fit.cost),
        "centre_weight": fit.centre_weight,
        "seconds": seconds,
        "heston": asdict(fit.surface.heston),
        "heston_before_mixing": fit.reference.given(),
        **figures,
        "grid": dict(zip(("steps", "x_nodes", "v_nodes"), fit.surface.sigma2.shape, strict=True)),
        "warnings": [*prepared.warnings, *fit.warnings, *other_causes, *dynamics_warnings],
    }


def summarise_unsolved(
    job: Job, prepared: PreparedQuotes, causes: tuple[str, ...]
) -> dict[str, Any]:
    """Return the summary of a run that made no surface: every key, with None for the unknown."""
    settings = job.settings
    return {
        "status": "failed",
        "model": settings.solver.model,
        "max_error_bp": None,
        "rms_error_bp": None,
        "max_miss_bp": None,
        "tolerance_bp": settings.solver.tolerance_bp,
        **prepared.noise.figures(),
        "pricing_uncertainty_bp": None,
        "grid_max_error_bp": None,
        "grid_max_price_error": None,
        "quotes_read": len(prepared.quotes),
        "quotes_fitted": len(prepared.targets),
        "quotes_dropped": len(prepared.quotes) - len(prepared.targets),
        "quotes_repaired": int(prepared.repair.moved.sum()),
        "quotes_missed": None,
        "share_inside_spread": None,
        "converged": False,
        "warm_start": None,
        "evaluations": None,
        "cost": None,
        "centre_weight": None,
        "seconds": None,
        "heston": None,
        "heston_before_mixing": None,
        "heston_fitted": list(settings.reference.unpinned),
        "mixing": None if settings.fits_mixing else settings.reference.mixing,
        "mixing_trials": [],
        "match_exotics": settings.matches_exotics,
        "exotics": [],
        "exotics_missed": None,
        "strangles": [describe_strangle(prepared, priced) for priced in prepared.strangles],
        "forward_smile": [],
        "effective_correlation": [],
        "spot": prepared.market.spot,
        "cash_dividends": prepared.market.cash.rows(),
        "grid": None,
        "causes": list(causes),
        "warnings": list(prepared.warnings),
        "version": VERSION,
        "forward_gap": prepared.resolved.forward_gap,
        "clock": job.daily and job.daily.summary,
    }


def _dynamics(surface: Surface) -> tuple[dict[str, Any], list[str]]:
    """Return the keys for what exotics depend on, or else a warning that says why not."""
    start = dynamics.usual_start(surface)
    try:
        return {
            "forward_smile": dynamics.smile_rows(surface, start, 2 * start),
            "effective_correlation": dynamics.correlation_rows(surface),
        }, []
    except SolverError as error:
        return {}, [str(error)]


def _share_inside(prepared: PreparedQuotes, fit: Fit) -> float | None:
    """Of the kept quotes with a bid and an ask, as given and with no tolerance."""
    has_spread = prepared.values.has_spread[prepared.kept]
    inside = prepared.targets.miss(fit.model_vol)[has_spread] == 0
    return float(inside.mean()) if len(inside) else None


def _grid_errors(prepared: PreparedQuotes, fit: Fit) -> tuple[Floats, Floats]:
    """Return the misses that the optimiser saw, in vol and in currency."""
    targets = prepared.repair.targets
    low, high = (
        black.otm_price(targets.k, targets.maturity, vol - fit.bias)
        for vol in (targets.low, targets.high)
    )
    price_miss = fit.grid_price - np.clip(fit.grid_price, low, high)
    vol = black.implied_vol(np.maximum(fit.grid_price, 0.0), targets.k, targets.maturity)
    vol = vol + fit.bias
    miss = prepared.as_quoted(vol) - prepared.as_quoted(np.clip(vol, targets.low, targets.high))
    return miss, price_miss * prepared.values.scale[prepared.kept]


def _largest(values: Floats) -> float | None:
    return finite_or_none(float(np.max(np.abs(values))))
