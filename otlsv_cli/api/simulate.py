"""From a surface to paths, for payoffs that are not among the products."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from otlsv_cli.api.models import SurfaceSource, open_model, warn_caller
from otlsv_cli.arrays import Floats
from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.engines.book import MAX_PATHS, MAX_SEED, check_whole
from otlsv_cli.errors import InputError


@dataclass(frozen=True, eq=False)
class SimulatedPaths:
    times: Floats  # (times,) years
    spot: Floats  # (paths, times)
    variance: Floats  # (paths, times) of the spot's log returns at that instant, per year
    factor: Floats  # (paths, times) the model's variance factor V
    discount: Floats  # (times,) to today


@overload
def simulate(
    surface: SurfaceSource, times: ArrayLike, paths: int, seed: int = 0, *, batch: None = None
) -> SimulatedPaths: ...
@overload
def simulate(
    surface: SurfaceSource, times: ArrayLike, paths: int, seed: int = 0, *, batch: int
) -> Iterator[SimulatedPaths]: ...
def simulate(
    surface: SurfaceSource, times: ArrayLike, paths: int, seed: int = 0, *, batch: int | None = None
) -> SimulatedPaths | Iterator[SimulatedPaths]:
    """Simulate independent paths under a calibration, a surface or its file, on times in years.

    With `batch`, return an iterator over the same paths, that many at a time.
    """
    check_whole("paths", paths, 1, MAX_PATHS)
    check_whole("seed", seed, 0, MAX_SEED)
    if batch is not None:
        check_whole("batch", batch, 1, MAX_PATHS)
    model = open_model(surface)
    years = _checked_times(times, float(model.surface.t[-1]))
    from otlsv_cli.engines.monte_carlo.sampling import Sampler  # a refusal need not wait for LLVM

    tau, rate = model.surface.variance_time(years), model.surface.clock_rate(years)
    sampler = Sampler(model.surface.in_variance_time, tau, int(paths), int(seed))
    if sampler.is_rough:
        warning = (
            f"{model.name}: its leverage is rough, so time steps were added. A mean may keep a "
            "bias that its standard error does not show: compare a similar product with `price`."
        )
        warn_caller([warning])

    def batches(size: int) -> Iterator[SimulatedPaths]:
        try:
            for spot, variance, factor in sampler.batches(size):
                discount = model.surface.discount_at(years)
                variance *= rate
                yield SimulatedPaths(years.copy(), spot, variance, factor, discount)
        except MemoryError:
            raise InputError(
                f"paths: {min(size, paths):,} at once, on {len(years):,} times, do not fit in "
                "memory. Give a smaller `batch`, such as 10000."
            ) from None

    if batch is not None:
        return batches(int(batch))
    [whole] = batches(int(paths))
    return whole


def _checked_times(times: ArrayLike, last: float) -> Floats:
    try:
        given = np.asarray(times)
    except ValueError:  # rows of unequal lengths
        given = np.empty(0)
    if given.ndim != 1 or given.dtype.kind not in "iuf" or not given.size:
        raise InputError("times: give a list of numbers, in years, such as [0.25, 0.5].")
    years = given.astype(float)
    if len(bad := years[~(np.isfinite(years) & (years >= 0))]):
        raise InputError(f"times: {bad[0]:g} cannot be simulated. Give years from 0, for today.")
    if len(back := np.flatnonzero(np.diff(years) <= 0)):
        earlier, later = years[back[0] : back[0] + 2]
        raise InputError(f"times: {later:g} follows {earlier:g}. Give each once, in order.")
    if years[-1] <= SAME_TIME:
        raise InputError("times: none is after today. Add a later one.")
    if years[-1] > last + SAME_TIME:
        raise InputError(
            f"times: {years[-1]:.10g} is beyond the surface, which ends at {last:.10g} years. "
            "Stop there, or calibrate to longer-dated quotes."
        )
    return np.asarray(np.minimum(years, last))
