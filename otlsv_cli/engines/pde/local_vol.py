"""The local vol sqrt(E[sigma2 | S]), as a table for bilinear interpolation in time and spot.

With it, a one-factor model has the same law at every time (Gyongy 1986). That holds step by step
on the grid as well: summed over v, a step of the forward scheme moves the law by
dt gamma^T sum(sigma2 q), where q is the mass in the middle of the step, to second order.

It is solved on a fine level of the grids for Europeans. The table keeps the times of the
coarsest level, with a line fitted to the fine steps between them, so that it loses no variance.
With cash dividends it is still the spot's own: that of X, times (S - D) / S.
"""

from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.engines.pde.plan import Grid
from otlsv_cli.engines.pde.stepper import Forward
from otlsv_cli.errors import SolverError
from otlsv_cli.model.leverage import cut_at_ex_dates, finite_x, moving_share
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics import mesh as axes
from otlsv_cli.numerics.european import MAX_TOTAL_MASS, EuropeanLevels
from otlsv_cli.numerics.mesh import Mesh
from otlsv_cli.numerics.operators import bracket
from otlsv_cli.numerics.richardson import SUBDIVISIONS

_TAIL = 1e-8  # the probability on each side beyond which the mean is not trusted
_NET_SHARE = 0.5  # of a sum of absolute masses; where less is left, the scheme oscillates
_LEVELS = (4, 3, 2)  # the finest that is affordable, or else the last
_SHORTEST_OPTION = 1 / 52  # years; resolved even if the surface's first step is longer
_JUMP = 1e-6  # years that the table takes to cross a jump of the leverage
_CELLS_PER_DEVIATION = 24.0
_CELLS_PER_KINK = 8.0  # between two of the surface's nodes
_MIN_SPOTS, _MAX_SPOTS = 200, 4000
_MAX_VALUES = 250_000


@dataclass(frozen=True, eq=False)
class LocalVol:
    times: Floats  # (n,) years, from 0 to the end of the surface
    spots: Floats  # (m,) increasing
    vol: Floats  # (n, m) positive, per calendar year


def local_vol(surface: Surface) -> LocalVol:
    model = cut_at_ex_dates(surface)
    surface = model.in_variance_time
    ends = np.array([min(surface.t[1], _SHORTEST_OPTION), surface.t[-1]])
    levels = EuropeanLevels(surface, ends, np.zeros(2))
    parts = SUBDIVISIONS[next(filter(levels.affords, _LEVELS), _LEVELS[-1])]
    mesh = levels.mesh(parts)
    variance, reach = conditional_variance(surface.pure, mesh)

    knots = np.r_[mesh.t[:-1:parts], surface.t[-1]]
    years = model.calendar_time(knots)
    speed = np.sqrt(model.clock_rate((years[1:] + years[:-1]) / 2))[:, None]
    jumps = _jumps(surface, knots) | ~np.isclose(speed[1:, 0], speed[:-1, 0], rtol=1e-9, atol=0)
    middles = mesh.t[:-1] + mesh.dt / 2
    drift = np.log(surface.forward_at(middles) / surface.spot)
    span = reach + drift[:, None]
    if surface.cash:
        span = np.log(surface.spot_of(reach, middles[:, None]) / surface.spot)
    count = max(_MAX_VALUES // (len(knots) + int(jumps.sum())), _MIN_SPOTS)
    z = _log_spots(surface, span.min(), span.max(), min(count, _MAX_SPOTS))
    x, share = z - drift[:, None], np.ones(1)
    if surface.cash:
        x = finite_x(surface, surface.spot * np.exp(z), middles[:, None])
        share = moving_share(surface, x.clip(reach[:, :1], reach[:, 1:]), middles[:, None])
    steps = [np.interp(points, mesh.x, row) for points, row in zip(x, variance, strict=True)]
    first, last = _fit_lines((share * np.sqrt(steps)).reshape(-1, parts, len(z)))
    times, vol = _join(years, jumps, speed * first, speed * last)
    return LocalVol(times, surface.spot * np.exp(z), vol)


def conditional_variance(surface: Surface, mesh: Mesh) -> tuple[Floats, Floats]:
    """Return E[sigma2 | x] in the middle of each step, (n, nx), and its range of x, (n, 2).

    Beyond that range the model has negligible probability, and the values are flat.
    """
    still = np.zeros(len(mesh.t))  # x is measured from the forward, so nothing drifts
    mass = mesh.work(1)
    mass[0, mesh.origin[0], mesh.origin[1] + 1] = 1.0
    stepper = Forward(Grid(surface, mesh, still, still))
    variance, reach = np.empty(mesh.shape[:2]), np.empty((len(mesh.dt), 2))
    payout = np.maximum(np.exp(mesh.x), 1.0)  # a call pays in proportion to the spot
    for k in range(len(mesh.dt)):
        stepper.carry(mass, k, k + 1)
        middle = stepper.middle[:, 1:-1]
        law, gross = middle.sum(axis=1), np.abs(middle).sum(axis=1)
        flow = np.einsum("ij,ij->i", stepper.sigma2, middle)
        tail = np.minimum(law.cumsum(), (law * payout)[::-1].cumsum()[::-1])
        known = (tail > _TAIL) & (law > _NET_SHARE * gross) & (flow > 0)
        known[[0, -1]] = False  # the ends absorb
        if not (gross.sum() < MAX_TOTAL_MASS and known.any()):
            raise SolverError(
                f"The forward equation of this surface is unstable at {mesh.t[k]:.3g} years, so it "
                "gives no local vol. Check that sigma2 stays above eta_bar^2 v times any coupling, "
                "or calibrate again."
            )
        variance[k] = np.interp(mesh.x, mesh.x[known], flow[known] / law[known])
        reach[k] = mesh.x[known][[0, -1]]
    return variance, reach


def _jumps(surface: Surface, knots: Floats) -> Bools:
    """Return whether sigma2 changes, or a dividend goes ex, at each inner knot."""
    changes = np.any(surface.sigma2[1:] != surface.sigma2[:-1], axis=(1, 2))
    changes |= np.any(np.abs(surface.t[1:-1, None] - surface.cash.ex) <= SAME_TIME, axis=1)
    passed = np.searchsorted(surface.t[1:-1][changes], (knots[1:] + knots[:-1]) / 2)
    return np.diff(passed) > 0


def _log_spots(surface: Surface, low: float, high: float, max_count: int) -> Floats:
    """Return nodes of ln(S / spot) that follow the law, and the leverage's kinks, as they drift."""
    times = np.geomspace(min(_SHORTEST_OPTION, surface.t[-1] / 4), surface.t[-1], 64)
    deviation = surface.typical_deviation(times)[:, None]
    scale = deviation[0, 0]
    samples = scale * np.sinh(np.linspace(np.arcsinh(low / scale), np.arcsinh(high / scale), 4000))
    x = samples - np.log(surface.forward_at(times) / surface.spot)[:, None]
    smooth = np.hypot(x, deviation) / _CELLS_PER_DEVIATION
    kinked = np.diff(surface.x)[bracket(surface.x, x)[0]] / _CELLS_PER_KINK
    width = np.clip(kinked, smooth / 32, smooth).min(axis=0)
    cells = np.r_[0.0, np.cumsum(np.diff(samples) / width[1:])]
    today = float(np.interp(0.0, samples, cells))
    mapped = axes.through(0.0, today, cells[-1], min(int(cells[-1]) + 3, max_count))
    return np.asarray(np.interp(mapped, cells, samples))


def _fit_lines(vol: Floats) -> tuple[Floats, Floats]:
    """Return both ends, each (cells, m), of a line in time through `vol`: (cells, steps, m).

    It has the cell's mean variance, and the slope of least squares as far as keeps it positive.
    """
    place = (2 * np.arange(vol.shape[1]) + 1) / vol.shape[1] - 1
    square = np.mean(vol**2, axis=1)
    limit = np.sqrt(square) / 2
    rise = np.clip(place @ vol / (place @ place), -limit, limit)
    middle = np.sqrt(square - rise**2 / 3)
    return middle - rise, middle + rise


def _join(knots: Floats, jumps: Bools, first: Floats, last: Floats) -> tuple[Floats, Floats]:
    """Return the table's times and rows. A jump has two: just before its knot, and on it."""
    widths = np.diff(knots)
    before, after = widths[:-1, None], widths[1:, None]
    # Weighted by width, what one cell gains at a shared end the other loses.
    shared = (before * last[:-1] + after * first[1:]) / (before + after)
    on = np.vstack([first[:1], np.where(jumps[:, None], first[1:], shared), last[-1:]])
    early = knots[1:-1] - np.minimum(_JUMP, widths[:-1] / 10)
    where = np.flatnonzero(jumps) + 1
    return np.insert(knots, where, early[jumps]), np.insert(on, where, last[:-1][jumps], axis=0)
