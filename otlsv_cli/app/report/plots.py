"""The data of the model's plots: the spot's densities, and the leverage at a sample of times.

The page derives sigma2 = L V and eta = loading / sqrt(L) from the leverage L, where the loading
eta_bar sqrt(C) has one value for each spot. That saves two thirds of the bytes.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.dates.timestamps import Timestamp
from otlsv_cli.market import black
from otlsv_cli.model.surface import Model, Surface
from otlsv_cli.numerics import mesh as axes
from otlsv_cli.numerics.european import EuropeanLevels, european_prices
from otlsv_cli.numerics.forward import douglas_sweep, surface_sweep
from otlsv_cli.numerics.mesh import Mesh
from otlsv_cli.numerics.operators import bracket

PROBABILITY = 0.99  # of the region in which the leverage is shown
CURVE_POINTS = 161

_MAX_FRAMES = 64  # of the time slider, which with the next two take 1.5 MB
_MAX_DAYS = 733  # in the plot of their variance
_SPOT_CELLS, _VARIANCE_CELLS = 120, 32
# Limits on the nodes times the steps of a solve:
_DENSITY_NODE_STEPS = 4e7  # a few tenths of a second
_FRAME_NODE_STEPS = 6e6  # the sweep keeps two numbers for each
_TAIL_PROBABILITY = 2e-4  # left out on each side of a density
_MIN_DENSITY = 1e-30  # so that its logarithm is finite


def thin(count: int, limit: int, priority: ArrayLike | None = None) -> Ints:
    """Return at most `limit` of the indices below `count`, in order and evenly spread.

    Up to half of them are chosen first, by the highest positive `priority`.
    """
    if count <= limit:
        return np.arange(count)
    ranks = np.zeros(count) if priority is None else np.asarray(priority, float)
    first = np.argsort(-ranks, kind="stable")[: min(limit // 2, np.count_nonzero(ranks > 0))]
    others = np.setdiff1d(np.arange(count), first)
    places = np.linspace(0, len(others) - 1, limit - len(first)).round().astype(np.int64)
    return np.union1d(first, others[places])


def rounded(values: ArrayLike, digits: int = 6) -> list[float | None]:
    """Return a flat list for JSON, to this many significant digits, with None for a gap."""
    numbers = np.asarray(values, float).ravel().tolist()
    return [float(f"{n:.{digits}g}") if math.isfinite(n) else None for n in numbers]


def at_the_money_vols(surface: Surface, times: Floats) -> Floats:
    """Return the implied vols at the forward, of the spot less any dividends to come."""
    k = np.zeros(len(times))
    solved = european_prices(surface.in_variance_time.pure, surface.variance_time(times), k)
    return black.implied_vol(solved.price, k, times)


def daily_variances(model: Model, events: Sequence[float]) -> dict[str, Any]:
    """Return what each day adds to the model's total variance at the money."""
    last, as_of = float(model.t[-1]), model.as_of
    counts = range(min(math.ceil(365 * last) + 2, _MAX_DAYS))
    names, ends = [f"day {n}" for n in counts], np.array(counts) / 365
    if as_of:
        days = [as_of.day + timedelta(n) for n in counts]
        names = [f"{day:%a} {day}" for day in days]
        ends = np.array([as_of.years_until(Timestamp(day)) for day in days])
    rows = np.flatnonzero((ends > SAME_TIME) & (np.append(0.0, ends[:-1]) < last - SAME_TIME))
    ends = np.minimum(ends[rows], last)
    so_far = at_the_money_vols(model, ends) ** 2 * ends
    marked = np.searchsorted(ends, np.array(events) - SAME_TIME)
    return {
        "day": rows.tolist(),
        "name": [names[row] for row in rows],
        "variance": rounded(np.diff(so_far, prepend=0.0), 4),
        "events": np.unique(marked[marked < len(ends)]).tolist(),
    }


def densities(surface: Surface, times: Floats) -> list[dict[str, Any]]:
    """Return the spot's density at each time, under the model and its Heston reference."""
    surface, times = surface.in_variance_time, surface.variance_time(times)
    mesh = _plotting_mesh(surface, times, _DENSITY_NODE_STEPS)
    steps = _steps_ending_at(mesh, times)
    model, heston = (
        surface_sweep(mesh, s)[steps] for s in (surface, _heston_surface(surface.pure))
    )
    curves = []
    for i, time in enumerate(times):
        spot = surface.spot_of(mesh.x, time)
        below = model[i].cumsum()
        likely = np.flatnonzero(
            (below > _TAIL_PROBABILITY) & (below - model[i] < 1 - _TAIL_PROBABILITY)
        )
        rows = likely[thin(len(likely), 2 * CURVE_POINTS)]
        width = np.gradient(spot)
        curves.append(
            {
                "spot": rounded(spot[rows]),
                "model": rounded((model[i] / width)[rows], 4),
                "heston": rounded((heston[i] / width)[rows], 4),
            }
        )
    return curves


def _plotting_mesh(surface: Surface, times: Floats, node_steps: float) -> Mesh:
    """Return a pricing grid with steps that end at these times, as fine as the size allows."""
    levels = EuropeanLevels(surface, times, np.zeros_like(times))
    finer = (levels.mesh(level) for level in (4, 3, 2))
    mesh = next((mesh for mesh in finer if np.prod(mesh.shape) <= node_steps), levels.mesh(1))
    # Its cells change width abruptly, which is harmless for prices but puts ripples in a density.
    scale = 2 * surface.typical_deviation(times[:1])[0]
    low, high = np.arcsinh(mesh.x[[0, -1]] / scale)
    return replace(mesh, x=scale * np.sinh(axes.through(low, 0.0, high, len(mesh.x))))


def _steps_ending_at(mesh: Mesh, times: Floats) -> list[int]:
    return [int(np.abs(mesh.t[1:] - time).argmin()) for time in times]


def _heston_surface(surface: Surface) -> Surface:
    ends = {name: getattr(surface, name)[[0, -1]] for name in ("t", "forward", "discount")}
    sigma2 = np.tile(surface.v, (1, len(surface.x), 1))
    return replace(surface, sigma2=sigma2, coupling=None, **ends)


def frames(model: Surface, maturities: Floats) -> list[dict[str, Any]]:
    """Return the leverage at each position of the time slider, on the step that ends there."""
    surface, maturities = model.in_variance_time, model.variance_time(maturities)
    ends = np.union1d(surface.t[1:], maturities)
    is_maturity = np.isin(ends, maturities)
    priority = np.zeros(len(ends))
    priority[np.flatnonzero(is_maturity)[thin(len(maturities), _MAX_FRAMES // 2)]] = 1
    times = ends[thin(len(ends), _MAX_FRAMES, priority)]
    mesh = _plotting_mesh(surface, np.union1d(maturities, ends[-1]), _FRAME_NODE_STEPS)
    masses = _joint_masses(surface, mesh)
    return [
        _frame(surface, mesh, float(time), masses[step, :, : len(mesh.w)])
        | {"time": float(model.calendar_time(time))}
        for time, step in zip(times, _steps_ending_at(mesh, times), strict=True)
    ]


def _joint_masses(surface: Surface, mesh: Mesh) -> Floats:
    """Return the mass on each node at each step, (n, nx, nv). Implicit steps do not oscillate."""
    sigma2, masses = np.empty(mesh.shape), np.empty(mesh.shape)
    for step, v in enumerate(mesh.v):
        sigma2[step] = v * _leverage(surface, mesh.t[step] + mesh.dt[step] / 2, mesh.x, v)
    coupling = surface.coupling_at(mesh.x)
    if coupling is not None:
        mesh = replace(mesh, coupling=coupling[surface.slices(mesh.t)])
    douglas_sweep(replace(mesh, implicitness=np.ones(len(mesh.dt))), sigma2, masses)
    return masses


def _frame(surface: Surface, mesh: Mesh, time: float, mass: Floats) -> dict[str, Any]:
    """Cut out the smallest region in (x, sqrt V) that holds PROBABILITY."""
    roots = np.sqrt(mesh.w * surface.heston.mean_variance(time))
    is_random = len(roots) > 1
    cells = np.outer(np.gradient(mesh.x), np.gradient(roots) if is_random else 1.0)
    log_density = np.log(np.fmax(mass / cells, _MIN_DENSITY))
    order = np.argsort(-log_density, axis=None)
    cumulative = np.fmax(mass, 0.0).ravel()[order].cumsum()
    threshold = log_density.ravel()[
        order[np.searchsorted(cumulative, PROBABILITY * cumulative[-1])]
    ]

    x = _cell_centres(mesh.x, log_density.max(axis=1) >= threshold, _SPOT_CELLS)
    root = (
        _cell_centres(roots, log_density.max(axis=0) >= threshold, _VARIANCE_CELLS)
        if is_random
        else roots
    )
    is_likely = _bilinear(log_density, mesh.x, roots, x, root) >= threshold
    leverage = np.where(is_likely, _leverage(surface, time, x, root**2), np.nan)
    return {
        "forward": float(surface.forward_at(time)),
        "spot": rounded(surface.spot_of(x, time), 8),
        "root": rounded(root),
        "leverage": [rounded(row, 4) for row in leverage.T],
        "loading": rounded(surface.loading(_step_ending(surface, time), x), 4),
    }


def _cell_centres(nodes: Floats, is_inside: Bools, count: int) -> Floats:
    """Return the middles of equal cells that cover the marked nodes and one more on each side."""
    inside = np.flatnonzero(is_inside)
    low, high = nodes[max(inside[0] - 1, 0)], nodes[min(inside[-1] + 1, len(nodes) - 1)]
    return np.asarray(low + (high - low) * (np.arange(count) + 0.5) / count)


def _step_ending(surface: Surface, time: float) -> int:
    return min(int(np.searchsorted(surface.t, time)), len(surface.sigma2)) - 1


def _leverage(surface: Surface, time: float, x: Floats, v: Floats) -> Floats:
    step = _step_ending(surface, time)
    return _bilinear(surface.sigma2[step, :, 1:] / surface.v[1:], surface.x, surface.v[1:], x, v)


def _bilinear(values: Floats, rows: Floats, columns: Floats, x: Floats, y: Floats) -> Floats:
    """Interpolate values on rows by columns to x by y, and hold them flat beyond the ends."""
    for nodes, points in ((rows, x), (columns, y)):
        below, share = bracket(nodes, points)
        above = np.minimum(below + 1, len(nodes) - 1)
        values = values[below].T * (1 - share) + values[above].T * share
    return values
