"""The leverage at a sample of times, over the spots and variances that the model can reach.

The page derives sigma2 = L V and eta = loading / sqrt(L) from it, where the loading eta_bar sqrt(C)
has one value for each spot. That saves two thirds of the bytes.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from otlsv_cli.app.report import record as budget
from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics import mesh as axes
from otlsv_cli.numerics.european import EuropeanLevels
from otlsv_cli.numerics.forward import douglas_sweep, surface_sweep
from otlsv_cli.numerics.mesh import Mesh
from otlsv_cli.numerics.operators import bracket

# MERGED report.densities
# The spot's density at each maturity, under the saved model and under its Heston reference.

_NODE_STEPS_DENSITIES = 4e7  # a few tenths of a second
_TAIL = 2e-4  # the probability left out on each side


def densities(surface: Surface, times: Floats) -> list[dict[str, Any]]:
    mesh = affordable_mesh(surface, times, _NODE_STEPS_DENSITIES)
    steps = steps_ending_at(mesh, times)
    model, heston = (surface_sweep(mesh, s)[steps] for s in (surface, _reference(surface.pure)))
    curves = []
    for i, time in enumerate(times):
        spot = surface.spot_of(mesh.x, time)
        below = model[i].cumsum()
        likely = np.flatnonzero((below > _TAIL) & (below - model[i] < 1 - _TAIL))
        rows = likely[budget.thin(len(likely), 2 * budget.CURVE_POINTS)]
        width = np.gradient(spot)
        curves.append(
            {
                "spot": budget.rounded(spot[rows]),
                "model": budget.rounded((model[i] / width)[rows], 4),
                "heston": budget.rounded((heston[i] / width)[rows], 4),
            }
        )
    return curves


def affordable_mesh(surface: Surface, times: Floats, node_steps: float) -> Mesh:
    """Return a pricing grid with steps that end at these times, as fine as the size allows."""
    ladder = EuropeanLevels(surface, times, np.zeros_like(times))
    finer = (ladder.mesh(level) for level in (4, 3, 2))
    mesh = next((mesh for mesh in finer if np.prod(mesh.shape) <= node_steps), ladder.mesh(1))
    # Its cells change width abruptly, which prices forgive but a density shows as ripples.
    scale = 2 * surface.typical_deviation(times[:1])[0]
    low, high = np.arcsinh(mesh.x[[0, -1]] / scale)
    return replace(mesh, x=scale * np.sinh(axes.through(low, 0.0, high, len(mesh.x))))


def steps_ending_at(mesh: Mesh, times: Floats) -> list[int]:
    return [int(np.abs(mesh.t[1:] - time).argmin()) for time in times]


def _reference(surface: Surface) -> Surface:
    ends = {name: getattr(surface, name)[[0, -1]] for name in ("t", "forward", "discount")}
    sigma2 = np.tile(surface.v, (1, len(surface.x), 1))
    return replace(surface, sigma2=sigma2, coupling=None, **ends)


# MERGED report.leverage

PROBABILITY = 0.99  # of the region that is shown
_NODE_STEPS = 6e6  # the sweep keeps two numbers for each
_EMPTY = 1e-30  # a density whose logarithm is still finite


def frames(surface: Surface, maturities: Floats) -> list[dict[str, Any]]:
    """Return a picture for each stop of the slider. Each shows the step that ends at its time."""
    ends = np.union1d(surface.t[1:], maturities)
    is_maturity = np.isin(ends, maturities)
    favoured = np.zeros(len(ends))
    favoured[np.flatnonzero(is_maturity)[budget.thin(len(maturities), budget.FRAMES // 2)]] = 1
    times = ends[budget.thin(len(ends), budget.FRAMES, favoured)]
    mesh = affordable_mesh(surface, np.union1d(maturities, ends[-1]), _NODE_STEPS)
    masses = _joint_laws(surface, mesh)
    return [
        _frame(surface, mesh, float(time), masses[step, :, : len(mesh.w)])
        for time, step in zip(times, steps_ending_at(mesh, times), strict=True)
    ]


def _joint_laws(surface: Surface, mesh: Mesh) -> Floats:
    """Return the mass on each node at each step, (n, nx, nv), by implicit steps: none rings."""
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
    height = np.log(np.fmax(mass / cells, _EMPTY))
    order = np.argsort(-height, axis=None)
    held = np.fmax(mass, 0.0).ravel()[order].cumsum()
    edge = height.ravel()[order[np.searchsorted(held, PROBABILITY * held[-1])]]

    x = _span(mesh.x, height.max(axis=1) >= edge, budget.SPOTS)
    root = _span(roots, height.max(axis=0) >= edge, budget.FACTORS) if is_random else roots
    is_likely = _bilinear(height, mesh.x, roots, x, root) >= edge
    leverage = np.where(is_likely, _leverage(surface, time, x, root**2), np.nan)
    return {
        "time": time,
        "forward": float(surface.forward_at(time)),
        "spot": budget.rounded(surface.spot_of(x, time), 8),
        "root": budget.rounded(root),
        "leverage": [budget.rounded(row, 4) for row in leverage.T],
        "loading": budget.rounded(surface.loading(_step_ending(surface, time), x), 4),
    }


def _span(nodes: Floats, is_inside: Bools, count: int) -> Floats:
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
    """Carry values on rows by columns to x by y, flat beyond the ends."""
    for nodes, points in ((rows, x), (columns, y)):
        below, share = bracket(nodes, points)
        above = np.minimum(below + 1, len(nodes) - 1)
        values = values[below].T * (1 - share) + values[above].T * share
    return values
