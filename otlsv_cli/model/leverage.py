"""A surface in terms of the spot: options on it, and its leverage as a table.

With cash dividends the surface describes X, the log of (S - D) over its forward, where D is the
value of the dividends to come. The spot's own leverage is then that of X times (S - D) / S.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.model.surface import Model, Surface, clock_of

_MIN_X = -50.0  # no grid reaches it
_ROUNDING = 1e-6  # a surface may have been stored in single precision
_TOLERANCE = 5e-5  # of the table's leverage, which is 0.1 bp of a vol of 20%
_MAX_TABLE_VALUES = 500_000
_TABLE_DEVIATIONS, _MAX_TABLE_X = 12.0, 12.0  # how far the table reaches, with cash dividends
_JUMP_YEARS = 1e-6  # that the table takes to cross a jump of the leverage


@dataclass(frozen=True, eq=False)
class PureOptions:
    """Options on the spot, as options on exp(X). Both are out of the money on the same side."""

    k: Floats  # the strikes in x
    scale: Floats  # turns a price over the forward of S - D into one over F


def pure_options(surface: Surface, maturity: Floats, k: Floats) -> PureOptions:
    """Restate options on the spot, with k = ln(strike / F), as options on exp(X)."""
    if not surface.cash:
        return PureOptions(k, np.ones(len(k)))
    forward = surface.forward_at(maturity)
    x = finite_x(surface, forward * np.exp(k), maturity)
    return PureOptions(x, surface.pure.forward_at(maturity) / forward)


def finite_x(surface: Surface, spot: ArrayLike, time: ArrayLike) -> Floats:
    """Return the x of a spot. One at or below D gets an x beyond every grid, rather than -inf."""
    return np.asarray(np.maximum(surface.x_of(spot, time), _MIN_X))


def moving_share(surface: Surface, x: ArrayLike, time: ArrayLike) -> Floats:
    """Return (S - D) / S, which is the spot's vol over that of X."""
    return np.asarray(1 - surface.escrow_at(time) / surface.spot_of(x, time))


def cut_at_ex_dates(surface: Surface, *, and_curves: bool = True) -> Surface:
    """Return the same model, with no ex date, or bend of the curves or the clock, within a step.

    Without `and_curves`, its curves are right only at the ends of the steps.
    """
    ex, t = surface.cash.ex, surface.curve_times() if and_curves else surface.t
    clock = clock_of(surface)
    for cuts in (ex, clock.changes()) if clock and and_curves else (ex,):
        is_new = (np.abs(cuts[:, None] - t).min(axis=1) > SAME_TIME) & (cuts < t[-1])
        t = np.union1d(t, cuts[is_new])
    steps = surface.in_variance_time.slices(surface.variance_time(t))
    coupling = None if surface.coupling is None else surface.coupling[steps]
    arrays = surface.sigma2[steps], surface.forward_at(t), surface.discount_at(t)
    cut = Surface(
        t, surface.x, surface.v, *arrays, surface.heston, surface.maturities, coupling, surface.cash
    )
    return replace(Model.of(cut, None), clock=clock)


@dataclass(frozen=True, eq=False)
class LeverageTable:
    times: Floats  # (n,) years, from 0 to the end of the surface
    spots: Floats  # (n, m) increasing along each row
    leverage: Floats  # (n, m) times sqrt(V), the vol per calendar year
    tolerance: float  # the relative error of interpolation that the table's size allowed


def is_classical(surface: Surface) -> bool:
    """Whether L is free of v, and the correlation is the constant eta_bar or has no effect."""
    leverage, heston = surface.leverage(), surface.heston
    is_flat = np.allclose(leverage, leverage[:, :, :1], rtol=_ROUNDING, atol=0)
    is_constant = np.allclose(surface.eta(), heston.eta_bar, rtol=0, atol=_ROUNDING)
    return bool(is_flat and (is_constant or heston.xi == 0))


def leverage_table(surface: Surface) -> LeverageTable:
    """Return sqrt(L) of a surface that `is_classical`, for linear interpolation in spot and time.

    The surface's L is linear in x between nodes that move with the forward, and jumps in time. So
    each time has its own spots, and cells and steps are cut until straight lines follow the root.
    """
    surface = cut_at_ex_dates(surface)
    x, squares = surface.x, surface.leverage()[:, :, 0]
    step_errors = _step_errors(surface, squares)
    if surface.cash:  # (S - D) / S is not flat beyond the nodes
        reach = min(_TABLE_DEVIATIONS * surface.typical_deviation(surface.t[-1:])[0], _MAX_TABLE_X)
        x = np.r_[min(-reach, x[0] - 1), x, max(reach, x[-1] + 1)]
        squares = np.pad(squares, ((0, 0), (1, 1)), mode="edge")
    cell_errors = _cell_errors(x, squares, bool(surface.cash))
    tolerance = _TOLERANCE
    while True:
        cells, steps = _parts(cell_errors, tolerance), _parts(step_errors, tolerance)
        count = int(cells.sum(axis=1).max())
        if count * (steps + 1).sum() <= _MAX_TABLE_VALUES or max(cells.max(), steps.max()) == 1:
            break
        tolerance *= 1.5
    times, nodes, values = [], [], []
    for k, (begin, end) in enumerate(zip(surface.t[:-1], surface.t[1:], strict=True)):
        early = 0.0 if k == len(steps) - 1 else min(_JUMP_YEARS, (end - begin) / 10)
        cuts = _cut(x, cells[k], count)
        times.append(np.linspace(begin, end - early, steps[k] + 1))
        nodes += [cuts] * len(times[-1])
        values += [np.sqrt(np.interp(cuts, x, squares[k]))] * len(times[-1])
    t = np.concatenate(times)
    # The last row ends a step, so it comes before any drop at that time.
    escrow = np.append(surface.escrow_at(t[:-1]), surface.escrow_at(t[-1], just_before=True))
    pure = surface.pure.forward_at(t)[:, None] * np.exp(nodes)
    spots = pure + escrow[:, None]
    leverage = pure / spots * values * np.sqrt(surface.clock_rate(t))[:, None]
    # QuantLib clips every spot to the range of the last time, so all times share their two ends.
    ends = ((0, 0), (spots.min() / 2, 2 * spots.max()))
    spots = np.pad(spots, ((0, 0), (1, 1)), constant_values=ends)
    return LeverageTable(t, spots, np.pad(leverage, ((0, 0), (1, 1)), mode="edge"), tolerance)


def _cell_errors(x: Floats, squares: Floats, has_cash: bool) -> Floats:
    """Return a bound on each cell's relative error, if it were not cut: (n, nx - 1)."""
    change = np.abs(np.diff(squares)) / np.minimum(squares[:, 1:], squares[:, :-1])
    cell_errors = change**2 / 32 + change * np.diff(x) / 16  # by the root, and by the log
    by_share = np.diff(x) ** 2 / 16 + change * np.diff(x) / 8
    return np.asarray(cell_errors + has_cash * by_share)


def _step_errors(surface: Surface, squares: Floats) -> Floats:
    """Return each step's relative error, from the drift of its nodes across a cell: (n,)."""
    x, roots = surface.x, np.sqrt(squares)
    slopes = np.pad(np.diff(roots) / np.diff(x), ((0, 0), (1, 1)))
    curvature = np.abs(np.diff(slopes)) / (np.gradient(x) * roots)
    pure, t = surface.pure.forward, surface.t
    interest = surface.escrow_at(t[1:], just_before=True) - surface.escrow_at(t[:-1])
    drift = np.diff(np.log(pure)) + interest / pure[1:]
    return np.asarray(curvature.max(axis=1) * drift**2 / 8)


def _parts(errors: Floats, tolerance: float) -> Ints:
    """Return the number of parts that brings each second-order error under the tolerance."""
    return np.maximum(np.ceil(np.sqrt(errors / tolerance)), 1).astype(np.int64)


def _cut(x: Floats, parts: Ints, count: int) -> Floats:
    """Cut the cells into `count` in all, and each into at least its `parts`."""
    ends = np.append(0, np.cumsum(parts))
    ends = ends * count // ends[-1]
    return np.asarray(np.interp(np.arange(count + 1), ends, x))
