"""The effective correlation: the mean of eta, weighted by the variance that the spot accrues."""

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.model.surface import Surface
from otlsv_cli.pde.dynamics.stability import check_stable
from otlsv_cli.pde.european import EuropeanLadder
from otlsv_cli.pde.forward import Carrier


def effective_correlation(surface: Surface, maturities: Floats, level: int = 1) -> Floats:
    """Return E[integral of eta sigma2] / E[integral of sigma2], from today to each maturity."""
    mesh = EuropeanLadder(surface, maturities, np.zeros(len(maturities))).mesh(level)
    carrier, slices = Carrier(surface, mesh, keeps_sigma2=True), surface.slices(mesh.t)
    loadings = {step: surface.loading(step, mesh.x) for step in np.unique(slices).tolist()}
    sums, roots = np.empty((2, len(slices))), np.sqrt(mesh.v)
    for k, step in enumerate(slices):
        carrier.advance(k, k + 1)
        vol = np.sqrt(carrier.sigma2)
        flow = vol * carrier.middle
        # eta is the loading times sqrt(v), over the vol.
        sums[:, k] = loadings[step] @ flow @ roots[k], np.vdot(flow, vol)
    check_stable(carrier.mass)
    weighted, variance = np.cumsum(sums * mesh.dt, axis=1)
    ends = np.abs(mesh.t[1:, None] - maturities).argmin(axis=0)
    return np.asarray(weighted[ends] / variance[ends])
