"""The price and its Greeks, as weights on the values around today's spot and variance."""

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.model.surface import Surface
from otlsv_cli.pde import operators
from otlsv_cli.pde.plan import Grid

PRICE, DELTA, GAMMA, THETA, V0 = range(5)  # the order of every array of measures
MEASURES = 5


def probes(grid: Grid, count: int = MEASURES) -> Floats:
    """Return fields whose products with today's value are the first `count` measures."""
    (i, j), fields = grid.mesh.origin, grid.mesh.work(count)
    fields[PRICE, i, j + 1] = 1.0
    if count > 1:
        fields[1:, i - 1 : i + 2, j : j + 3] = _greek_weights(grid)[: count - 1]
    return fields


def _greek_weights(grid: Grid) -> list[Floats]:
    """Theta comes from the pricing equation itself: r u minus the generator applied to u."""
    mesh, surface, h = grid.mesh, grid.surface, grid.surface.heston
    i, j = mesh.origin
    spots, factors = np.exp(mesh.x[i - 1 : i + 2]), h.v0 * mesh.w[j - 1 : j + 2]
    here = np.array([0.0, 1.0, 0.0])
    d_s, d_v = (operators.first_derivative(nodes)[:, 1] for nodes in (spots, factors))
    d_ss, d_vv = (operators.second_derivative(nodes)[:, 1] for nodes in (spots, factors))
    rate, carry = short_rates(surface)
    pure = surface.pure.spot
    carry += rate * float(surface.escrow_at(0.0)) / pure  # at a fixed spot, D's growth lowers S - D
    along_spot = carry * d_s + spot_variance(surface) / 2 * d_ss - rate * here
    along_v = h.kappa * (h.theta - h.v0) * d_v + h.xi**2 * h.v0 / 2 * d_vv
    mixed = surface.covariance_today() * np.outer(d_s, d_v)
    return [
        np.outer(d_s, here) / pure,
        np.outer(d_ss, here) / pure**2,
        -(np.outer(along_spot, here) + np.outer(here, along_v) + mixed),
        np.outer(here, d_v),
    ]


def short_rates(surface: Surface) -> tuple[float, float]:
    """Return today's interest rate, and the rate at which the forward of S - D grows."""
    surface = surface.pure
    discounting, growth = np.log([surface.discount[:2], surface.forward[:2]]) @ [-1.0, 1.0]
    return float(-discounting / surface.t[1]), float(growth / surface.t[1])


def spot_variance(surface: Surface) -> float:
    """Return sigma2 today, at the spot and v0."""
    v0 = surface.heston.v0
    column = [np.interp(0.0, surface.x, values) for values in surface.sigma2[0].T[1:]]
    return float(v0 * np.interp(v0, surface.v[1:], column / surface.v[1:]))
