"""Calls on a later period's return under Heston, by Lewis's formula."""

import numpy as np


def _transform(heston, u, start, length):
    """Return E exp(i u x) of the period's log return x over its forward."""
    kappa, theta, xi = heston.kappa, heston.theta, heston.xi
    b = kappa - 1j * heston.eta_bar * xi * u
    d = np.sqrt(b * b + xi**2 * (u * u + 1j * u))
    g, decay = (b - d) / (b + d), np.exp(-d * length)
    loading = (b - d) / xi**2 * (1 - decay) / (1 - g * decay)
    own = kappa * theta / xi**2 * ((b - d) * length - 2 * np.log((1 - g * decay) / (1 - g)))
    # V at the start is a scaled noncentral chi-square.
    shrink = 1 - loading * xi**2 * -np.expm1(-kappa * start) / (2 * kappa)
    mean = loading * heston.v0 * np.exp(-kappa * start) / shrink
    return np.exp(own + mean - 2 * kappa * theta / xi**2 * np.log(shrink))


def clipped_returns(heston, dates, floor, cap):
    """Return the mean sum of the clipped returns, with no carry."""
    u = np.sinh(grid := np.linspace(0, 11, 20001))
    weights = np.cosh(grid) * grid[1] / (u * u + 0.25) / np.pi
    weights[0] /= 2
    spread = sum(
        sign * np.sqrt(1 + level) * np.exp(-1j * u * np.log1p(level))
        for sign, level in ((1, cap), (-1, floor))
    )
    with np.errstate(under="ignore"):
        return sum(
            floor + weights @ (spread * _transform(heston, u - 0.5j, start, end - start)).real
            for start, end in zip([0, *dates], dates, strict=False)
        )
