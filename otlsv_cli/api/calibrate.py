"""From a config to a calibration."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace

from otlsv_cli.api.models import Calibration, CalibrationError, open_model, warn_caller
from otlsv_cli.calibration.fit import Progress
from otlsv_cli.calibration.market.calibrate import solve_job
from otlsv_cli.calibration.market.job import Job, exotic_warnings, prepare_job
from otlsv_cli.calibration.warm import COLD_START
from otlsv_cli.errors import InputError
from otlsv_cli.io.config.load import Config, ConfigSource, load_config
from otlsv_cli.io.market_data import read_market_data

WarmStartSource = Calibration | str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class ConfiguredJob(Job):
    """A job with the config that it came from. Running it reads no file."""

    config: Config


def calibrate(
    config: ConfigSource,
    *,
    strict: bool = False,
    warm_start: WarmStartSource | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Calibration:
    """Calibrate to a config, given as a YAML file or as a mapping with the same keys.

    Nothing is written until `save` is called on the result. Raise InputError on bad input, and
    CalibrationError if the status is `failed`, or `best_fit` under `strict`.
    """
    job = load_job(config)
    warn_caller(exotic_warnings(job.exotics))
    result = run_job(job, progress, warm_start)
    if not is_accepted(result, strict=strict):
        raise CalibrationError(result)
    return result


def is_accepted(result: Calibration, *, strict: bool) -> bool:
    return result.status == "calibrated" or (result.status == "best_fit" and not strict)


def load_job(source: ConfigSource) -> ConfiguredJob:
    """Read the config and all that it names, and clean the quotes."""
    config = load_config(source)
    job = prepare_job(read_market_data(config), config.settings)
    return ConfiguredJob(**vars(job), config=config)


def run_job(
    job: ConfiguredJob,
    progress: Callable[[Progress], None] | None = None,
    warm_start: WarmStartSource | None = None,
) -> Calibration:
    """Return the result whatever its status."""
    earlier = None
    try:
        earlier = None if warm_start is None else open_model(warm_start)
    except InputError as error:
        warnings = (*job.prepared.warnings, f"{COLD_START}: {error}")
        job = replace(job, prepared=replace(job.prepared, warnings=warnings))
    try:
        model = solve_job(job, progress, earlier)
    except InputError as error:
        raise InputError(f"{job.config.name}: {error}") from None
    assert model.provenance is not None
    status = model.provenance.summary["status"]
    return Calibration(status, model.surface, model.provenance, job.config.inputs)
