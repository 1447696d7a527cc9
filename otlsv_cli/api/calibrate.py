"""From a config to a calibration."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from otlsv_cli.api.models import (
    Calibration,
    CalibrationError,
    SurfaceSource,
    open_model,
    warn_caller,
)
from otlsv_cli.calibration.fit import Progress
from otlsv_cli.calibration.market.job import Job, Settings, exotic_warnings, prepare_job
from otlsv_cli.errors import InputError
from otlsv_cli.io.config.load import Config, ConfigSource, load_config
from otlsv_cli.io.market_data import read_market_data
from otlsv_cli.model.surface import Surface

WarmStartSource = Calibration | str | os.PathLike[str]
AnyJob = TypeVar("AnyJob", bound=Job)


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
    held: SurfaceSource | None = None
    if isinstance(source, Mapping) and isinstance(source.get("heston"), Calibration | Surface):
        held, source = source["heston"], {**source, "heston": None}
    config = load_config(source)
    settings, warnings = config.settings, list[str]()
    if held := held or config.heston_file:
        settings, warnings = _holding(held, config)
    job = _with_warnings(prepare_job(read_market_data(config), settings), warnings)
    return ConfiguredJob(**vars(job), config=config)


def run_job(
    job: ConfiguredJob,
    progress: Callable[[Progress], None] | None = None,
    warm_start: WarmStartSource | None = None,
) -> Calibration:
    """Return the result whatever its status."""
    # Imported late, so that `otlsv check` and a refusal need not wait for Numba.
    from otlsv_cli.calibration.market.calibrate import solve_job
    from otlsv_cli.calibration.warm import COLD_START

    earlier = None
    try:
        earlier = None if warm_start is None else open_model(warm_start)
    except InputError as error:
        job = _with_warnings(job, [f"{COLD_START}: {error}"])
    try:
        model = solve_job(job, progress, earlier)
    except InputError as error:
        raise InputError(f"{job.config.name}: {error}") from None
    assert model.provenance is not None
    status = model.provenance.summary["status"]
    return Calibration(status, model.surface, model.provenance, job.config.inputs)


def _holding(source: SurfaceSource, config: Config) -> tuple[Settings, list[str]]:
    """Return the settings with an earlier model's Heston parameters and mixing, and warnings."""
    settings, place = config.settings, f"{config.name}: heston"
    try:
        earlier = open_model(source)
        held = earlier.reference()
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    except (TypeError, ValueError):
        raise InputError(
            f"{place}: the record of its Heston parameters is damaged. Calibrate it again."
        ) from None
    warnings = []
    if earlier.provenance and earlier.provenance.summary["status"] == "failed":
        warnings.append(f"{place}: {earlier.name} is from a calibration that failed.")
    if (had_clock := earlier.surface.clock is not None) != (config.clock is not None):
        warnings.append(
            f"{place}: {earlier.name} has {'a' if had_clock else 'no'} clock and this config has "
            f"{'none' if had_clock else 'one'}, so its parameters give another model here. "
            "Use a clock in both or in neither, or leave out `heston`."
        )
    mixing = "fit" if settings.fits_mixing else settings.reference.mixing
    if config.states_mixing and mixing != held.mixing:
        if not (held.mixing or held.xi):
            raise InputError(
                f"{place}: {earlier.name} has a mixing of 0 and no vol of vol to mix. "
                "Remove `mixing`, or give the Heston parameters."
            )
        warnings.append(
            f"{place}: `mixing: {mixing}` replaces the mixing of {earlier.name}, which is "
            f"{held.mixing:g}. To hold that model whole, remove `mixing`."
        )
        held = replace(held, mixing=settings.reference.mixing)
    return replace(settings, reference=held), warnings


def _with_warnings(job: AnyJob, warnings: Sequence[str]) -> AnyJob:
    prepared = replace(job.prepared, warnings=(*job.prepared.warnings, *warnings))
    return replace(job, prepared=prepared)
