"""The grid that the dual is solved on, chosen from the quotes where the user gives none."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.centre import ramp
from otlsv_cli.calibration.settings import MAX_GRID_NODES, GridSettings
from otlsv_cli.errors import InputError
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.market.quotes import Targets
from otlsv_cli.model.heston import Heston
from otlsv_cli.numerics import mesh as axes
from otlsv_cli.numerics.lanes import padded
from otlsv_cli.numerics.mesh import Mesh

# "Deviations" are standard deviations of the log spot, at a quote's own vol.
_V_NODES = 16  # for a weak correlation; the correction removes the bias of so few
_MAX_V_NODES = 32  # for a strong one
_MIN_STEPS = 5  # between maturities: two fully implicit ones, and three others
_EXTRA_STEPS = 5  # before the first maturity, where the law spreads from a point

_X_MARGIN = 7.0  # deviations beyond the outermost strikes, since Heston's tails are fat
_MAX_X_NODES = 1000  # bounds the time on chains whose strikes nearly coincide
_CELL_GROWTH = 0.15  # from cell to cell away from the strikes; the stencil stays of second order
_MIN_CELLS_PER_DEVIATION = 5.0  # keeps the bias smooth in the strike
_MAX_CELLS_PER_DEVIATION = 80.0  # however close the strikes
_MAX_CELLS_WITH_SPREAD = 16.0  # likewise, where a bid and ask allow a smoother smile
_LEVERAGE_CELL = 0.09  # in asinh(x / the first deviation): four cells to each knot of the leverage

_DENSE_SMILE = 25  # strikes; more are usually noisy, and need more cells between them
_LARGE_SURFACE = 250  # quotes; with this many, the extra cells would be too slow
_NOISE_RANGE = (0.3 * BASIS_POINT, 1.5 * BASIS_POINT)  # in the vols, from smooth to noisy
_SMOOTH_CELL_SHARE = 0.4  # of the cells, for smooth vols; barriers then move by 0.1% or less
_NOISE_WINDOW = 7  # strikes, whose highest divided difference measures the noise


def build_mesh(targets: Targets, heston: Heston, settings: GridSettings) -> Mesh:
    times, implicitness = _time_axis(targets, settings)
    horizon, count = float(times[-1]), settings.v_nodes or _v_nodes(heston)
    if settings.v_max is not None and settings.v_max <= heston.v0:
        raise InputError(
            f"grid.v_max: {settings.v_max:g} is not above v0 = {heston.v0:g}, so the grid is too "
            "narrow. Raise it, or leave it out to have it chosen."
        )
    top = None if settings.v_max is None else settings.v_max / heston.v0
    if settings.spacing == "uniform":
        w = axes.through(0.0, 1.0, top or axes.factor_top(heston, horizon), count)
    else:
        w = axes.factor_axis(heston, horizon, count, top=top)
    mesh = Mesh(heston, times, _x_axis(targets, settings), w, implicitness, top is None)
    if (size := math.prod(mesh.shape)) > MAX_GRID_NODES:
        raise InputError(
            f"grid: these quotes and settings need {size:,} nodes over {len(times) - 1:,} steps, "
            f"and the limit is {MAX_GRID_NODES:,}. Lower grid.x_nodes, grid.v_nodes or "
            "grid.steps_per_maturity, or quote fewer maturities."
        )
    return mesh


def leverage_mesh(targets: Targets, heston: Heston) -> Mesh:
    """Return a grid for a leverage with no sharp features, whatever the user's own grid is."""
    times, implicitness = _time_axis(targets, GridSettings())
    scale = 1.3 * targets.deviation.min()
    low, high = np.arcsinh(np.array(_x_range(targets)) / scale)
    count = int((high - low) / _LEVERAGE_CELL) + 3
    x = scale * np.sinh(axes.through(low, 0.0, high, count))
    return Mesh(
        heston, times, x, axes.factor_axis(heston, times[-1], _v_nodes(heston)), implicitness
    )


def _v_nodes(heston: Heston) -> int:
    """The law of V given x, which the nodes must resolve, narrows as sqrt(1 - eta_bar^2)."""
    needed = (_V_NODES - 3) / math.sqrt(1 - heston.eta_bar**2)
    return min(padded(math.ceil(needed)), _MAX_V_NODES)


def _time_axis(targets: Targets, settings: GridSettings) -> tuple[Floats, Floats]:
    """Return the times, and ADI's theta: 1 on the two steps after 0 and before each maturity."""
    times, implicitness = [np.zeros(1)], []
    for rows in targets.smiles():
        start, end = times[-1][-1], targets.maturity[rows[0]]
        farthest = np.max(np.abs(targets.k[rows]) / targets.deviation[rows])
        count = settings.steps_per_maturity or _step_count(start / end, farthest)
        widths = np.ones(count)
        if settings.time_spacing == "graded":
            # The law spreads as sqrt(t), and the control is sharpest just before a maturity.
            widths = np.diff(np.linspace(np.sqrt(start), np.sqrt(end), count + 1) ** 2)
            widths[-2:] *= np.array([0.6, 0.35])[-count:]
        inner = start + (end - start) * np.cumsum(widths[:-1]) / widths.sum()
        times.append(np.r_[inner, end])
        implicitness.append(np.where(np.arange(count) < count - 2, 0.5, 1.0))
    implicitness[0][:2] = 1.0
    return np.concatenate(times), np.concatenate(implicitness)


def _step_count(elapsed: float, farthest: float) -> int:
    """Return more steps for a period that starts early, and whose strikes lie far out."""
    extra = _EXTRA_STEPS * np.clip(farthest / 2, 1.0, 2.0) ** 2
    return _MIN_STEPS + int(extra * (1 - np.sqrt(elapsed)) + 0.25)


def _x_axis(targets: Targets, settings: GridSettings) -> Floats:
    low, high = settings.x_range or _x_range(targets)
    if not low < min(targets.k.min(), 0.0) <= max(targets.k.max(), 0.0) < high:
        raise InputError(
            f"grid.x_range: [{low:g}, {high:g}] is too narrow for the quotes, whose "
            f"ln(strike / forward) runs from {targets.k.min():.3g} to {targets.k.max():.3g}. "
            "Widen it on both sides of 0, or leave it out to have it chosen."
        )
    knots, widths = _cell_widths(targets)
    scale = 3 * widths.min()
    probe = scale * np.sinh(
        axes.through(np.arcsinh(low / scale), 0.0, np.arcsinh(high / scale), 2000)
    )
    # The least of width + growth |x - knot| over the knots, by a running minimum from each side.
    width = np.full(len(probe), np.inf)
    np.minimum.at(width, np.minimum(np.searchsorted(probe, knots), len(probe) - 1), widths)
    rise = _CELL_GROWTH * probe
    width = np.minimum(
        np.minimum.accumulate(width - rise) + rise,
        np.minimum.accumulate((width + rise)[::-1])[::-1] - rise,
    )
    if settings.spacing == "uniform":
        width[:] = width.min()
    cells = np.r_[0.0, np.cumsum(2 * np.diff(probe) / (width[1:] + width[:-1]))]
    count = settings.x_nodes or min(int(cells[-1]) + 2, _MAX_X_NODES)
    mapped = axes.through(0.0, cells[np.argmin(np.abs(probe))], cells[-1], count)
    nodes = np.interp(mapped, cells, probe)
    nodes[np.argmin(np.abs(nodes))] = 0.0
    return np.asarray(nodes)


def _x_range(targets: Targets) -> tuple[float, float]:
    margin = _X_MARGIN * targets.deviation
    low, high = np.minimum(targets.k, 0) - margin, np.maximum(targets.k, 0) + margin
    return float(low.min()), float(high.max())


def _cell_widths(targets: Targets) -> tuple[Floats, Floats]:
    """Return the strikes and the forward, and the widest cell allowed at each."""
    widths, share = targets.deviation / _MIN_CELLS_PER_DEVIATION, _share_needed(targets)
    at_forward, has_spread = widths.min(), targets.low < targets.high
    max_cells = np.where(has_spread, _MAX_CELLS_WITH_SPREAD, _MAX_CELLS_PER_DEVIATION)
    for rows in targets.smiles():
        gaps = np.diff(targets.k[rows], prepend=-np.inf, append=np.inf)
        cells = share * _cells_per_gap(len(rows), len(targets))
        wanted = np.minimum(gaps[:-1], gaps[1:]) / cells
        widths[rows] = np.clip(wanted, targets.deviation[rows] / max_cells[rows], widths[rows])
    return np.r_[targets.k, 0.0], np.r_[widths, at_forward]


def _cells_per_gap(strikes: int, quotes: int) -> float:
    """Return the cells between neighbouring strikes, for a smile and a surface of these sizes."""
    if strikes <= _DENSE_SMILE:
        return 4.0
    return 7.0 if quotes < _LARGE_SURFACE else 3.0


def _share_needed(targets: Targets) -> float:
    """Return the share of those cells that a large surface needs, given the noise in its vols."""
    smiles = [rows for rows in targets.smiles() if len(rows) >= _NOISE_WINDOW]
    if len(targets) < _LARGE_SURFACE or not smiles:
        return 1.0
    rows = np.concatenate([sliding_window_view(smile, _NOISE_WINDOW) for smile in smiles])
    gaps = targets.k[rows, None] - targets.k[rows[:, None]]
    weights = 1 / np.where(gaps == 0, 1.0, gaps).prod(axis=2)  # of the divided difference
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    within_spread = np.sum(np.abs(weights) * (targets.high - targets.low)[rows], axis=1) / 2
    noise = np.maximum(np.abs(np.sum(weights * targets.vol[rows], axis=1)) - within_spread, 0.0)
    rough = ramp(np.sqrt(np.mean(noise**2)), *_NOISE_RANGE)
    return float(_SMOOTH_CELL_SHARE + (1 - _SMOOTH_CELL_SHARE) * rough)
