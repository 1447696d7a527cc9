"""European prices under pure Heston, by Fourier inversion.

The formula is Lewis's (2001), along Im u = -1/2, with Black's price at the same total variance
taken out of the integrand so that what is left is small and smooth.
"""

import numpy as np
from numpy.typing import NDArray

from otlsv_cli.arrays import Floats
from otlsv_cli.market import black
from otlsv_cli.model.heston import Heston

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_TURN_PER_PANEL = 8.0  # radians of e^(-iuk) that a panel integrates to about 1e-12
_MOST_PANELS = 2000


def heston_prices(heston: Heston, maturity: Floats, k: Floats, accuracy: float = 1e-13) -> Floats:
    """Return out-of-the-money prices, undiscounted and over the forward, at log-moneyness k."""
    prices = np.empty(len(k))
    for expiry in np.unique(maturity):
        rows = maturity == expiry
        prices[rows] = _smile(heston, float(expiry), k[rows], accuracy)
    return prices


def characteristic(heston: Heston, expiry: float, u: Floats) -> NDArray[np.complex128]:
    """Return E[exp((iu + 1/2) X)], in a form with no branch cut that also holds as xi -> 0."""
    square = u**2 + 0.25
    if heston.xi < 1e-9:
        return np.exp(-0.5 * square * heston.total_variance(expiry)).astype(complex)
    pull = heston.kappa - heston.eta_bar * heston.xi * (1j * u + 0.5)
    root = np.sqrt(pull**2 + heston.xi**2 * square)
    limit = -square / (pull + root)
    rise = -np.expm1(-root * expiry)
    change = heston.xi**2 * limit * rise / (2 * root)
    # NumPy's complex log1p loses small arguments.
    log = np.where(np.abs(change) < 1e-5, change * (1 - change / 2), np.log(1 + change))
    level = heston.kappa * heston.theta * (limit * expiry - 2 * log / heston.xi**2)
    value: NDArray[np.complex128] = np.exp(
        level - heston.v0 * square * rise / (2 * root * (1 + change))
    )
    return value


def _smile(heston: Heston, expiry: float, k: Floats, accuracy: float) -> Floats:
    variance = float(heston.total_variance(expiry))

    def excess(u: Floats) -> NDArray[np.complex128]:
        square = u**2 + 0.25
        return (characteristic(heston, expiry, u) - np.exp(-0.5 * square * variance)) / square

    edges = np.r_[0.0, min(0.5, 0.25 / np.sqrt(variance)) * 2.0 ** np.arange(32)]
    matters = np.flatnonzero(np.abs(excess(edges)) * edges > accuracy)
    edges = edges[: matters.max(initial=0) + 2]
    drift = abs(heston.eta_bar) * np.sqrt(variance)  # the characteristic function turns too
    parts = np.ceil(np.diff(edges) * (np.abs(k).max() + drift) / _TURN_PER_PANEL)
    ends = np.r_[0, np.cumsum(np.clip(parts, 1, _MOST_PANELS))]
    edges = np.interp(np.arange(ends[-1] + 1), ends, edges)
    half = np.diff(edges)[:, None] / 2
    u = (edges[:-1, None] + half * (1 + _NODES)).ravel()
    weighted = excess(u) * (half * _WEIGHTS).ravel()
    phase = np.outer(k, u)
    integral = np.cos(phase) @ weighted.real + np.sin(phase) @ weighted.imag
    base = black.otm_price(k, expiry, np.sqrt(variance / expiry))
    return np.maximum(base - np.exp(k / 2) * integral / np.pi, 0.0)
