"""From a config to a judged calibration."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from otlsv_cli.api.price import SurfaceSource, open_model
from otlsv_cli.api.result import Calibration, CalibrationError, is_accepted
from otlsv_cli.calibration.fit import Progress
from otlsv_cli.calibration.market.exotics import judge_exotics
from otlsv_cli.calibration.market.solving import solve
from otlsv_cli.calibration.market.strangles import judge_strangles
from otlsv_cli.calibration.market.summary import summarise
from otlsv_cli.calibration.market.verdict import judge
from otlsv_cli.calibration.warm import COLD_START, WarmStart
from otlsv_cli.cleaning.prepare import PreparedQuotes, prepare_quotes
from otlsv_cli.cleaning.price_checks import check_looks_american
from otlsv_cli.errors import InputError
from otlsv_cli.io.cash_dividends import with_cash_dividends
from otlsv_cli.io.config.load import Config, ConfigSource, load_config
from otlsv_cli.io.quotes.quote_file import read_quotes
from otlsv_cli.io.results.surface_file import Provenance, with_valuation
from otlsv_cli.io.trades.exotics import Exotic, read_exotics, warnings_on
from otlsv_cli.market.curves import curves_to_expiry

# MERGED workflow.calibrating.calibrate


@dataclass(frozen=True, eq=False)
class Job:
    """Checked inputs: running them reads no file."""

    config: Config
    prepared: PreparedQuotes
    exotics: tuple[Exotic, ...]
    seconds: float  # spent preparing the quotes, once read


def calibrate(
    config: ConfigSource,
    *,
    strict: bool = False,
    warm_start: Calibration | str | os.PathLike[str] | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Calibration:
    """Calibrate to a config, given as a YAML file or as a mapping with the same keys.

    Nothing is written until `save` is called on the result. Raise InputError on bad input, and
    CalibrationError if the status is `failed`, or `best_fit` under `strict`.
    """
    from otlsv_cli.api.price import warn_caller

    job = load_job(config)
    warn_caller(warnings_on(job.exotics))
    result = run_job(job, progress, warm_start)
    if not is_accepted(result, strict=strict):
        raise CalibrationError(result)
    return result


def load_job(source: ConfigSource) -> Job:
    config = load_config(source)
    quotes = read_quotes(config)
    config, told = with_cash_dividends(config, quotes.as_of)
    quotes = replace(quotes, warnings=(*quotes.warnings, *told))
    config = replace(config, market=curves_to_expiry(config.market, quotes.as_of, quotes.maturity))
    start = time.perf_counter()
    prepared = prepare_quotes(quotes, config.market, config.quotes.noise_bp)
    seconds = time.perf_counter() - start
    horizon = float(prepared.targets.maturity.max())
    exotics = read_exotics(config, quotes.as_of and quotes.as_of.up_to(horizon), horizon)
    prepared = replace(prepared, warnings=(*prepared.warnings, *warnings_on(exotics)))
    is_open = "exercise" not in config.quotes.model_fields_set
    if is_open and (
        doubt := check_looks_american(quotes, prepared.values.maturity, prepared.market.spot)
    ):
        prepared = replace(prepared, warnings=(doubt.warning, *prepared.warnings))
    return Job(config, prepared, exotics, seconds)


def run_job(
    job: Job,
    progress: Callable[[Progress], None] | None = None,
    warm_start: Calibration | str | os.PathLike[str] | None = None,
) -> Calibration:
    """Return the result whatever its status."""
    # Imported late, so that bad input is refused without waiting for LLVM.
    from otlsv_cli.calibration.solve import load_kernels
    from otlsv_cli.numerics.jit import Kernel

    config, prepared = job.config, job.prepared
    warm = None
    if warm_start is not None:
        warm = open_warm_start(warm_start, config)
    load_kernels(every=False)
    start = time.perf_counter() - Kernel.seconds_loading
    try:
        solved = solve(
            config, prepared, job.exotics, progress, None if isinstance(warm, str) else warm
        )
    except InputError as error:
        raise InputError(f"{config.name}: {error}") from None
    seconds = job.seconds + max(time.perf_counter() - Kernel.seconds_loading - start, 0.0)
    prepared, fit = solved.prepared, solved.fit
    if isinstance(warm, str):
        fit = replace(fit, warnings=(warm, *fit.warnings))
    verdict = judge(prepared, fit, config.solver.tolerance_bp)
    verdict = judge_strangles(verdict, prepared, config.solver.tolerance_bp)
    verdict = judge_exotics(verdict, solved.outcomes, fit, config.solver)
    as_of = prepared.quotes.as_of
    provenance = Provenance(
        quotes=verdict.quotes,
        multipliers=fit.multipliers,
        bias=fit.bias,
        history=fit.history,
        settings=with_valuation(config.settings, as_of and as_of.up_to(float(fit.surface.t[-1]))),
        dual=fit.record,
        summary=summarise(config, prepared, fit, verdict, seconds) | solved.summary,
    )
    return Calibration(verdict.status, fit.surface, provenance, config.inputs)


# MERGED workflow.calibrating.warm
# From an earlier surface file or calibration to a warm start.

_OWN_REFERENCES = f"{COLD_START}: each trial of `mixing: fit` has a Heston reference of its own."


def open_warm_start(source: SurfaceSource, config: Config) -> WarmStart | str:
    """Return the warm start, or the warning that says why there is none."""
    if config.fits_mixing and not config.matches_exotics:
        return _OWN_REFERENCES
    try:
        model = open_model(source)
    except InputError as error:
        return f"{COLD_START}: {error}"
    if not (model.provenance and model.provenance.dual):
        return f"{COLD_START}: {model.name} holds no record of its calibration."
    if config.fits_mixing and not model.provenance.dual.shift_coefficients.size:
        return _OWN_REFERENCES
    return WarmStart(model.provenance.dual, model.surface.heston)
