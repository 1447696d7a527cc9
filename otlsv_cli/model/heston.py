"""The Heston reference model: its parameters, and its European prices by Fourier inversion.

The formula is Lewis's (2001), along Im u = -1/2, with Black's price at the same total variance
taken out of the integrand so that what is left is small and smooth.
"""

import math
from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from otlsv_cli.arrays import Floats
from otlsv_cli.market import black

Complexes = NDArray[np.complex128]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_PHASE_PER_PANEL = 8.0  # radians of e^(-iuk) that a panel integrates to about 1e-12
_MAX_PANELS = 2000
_DOUBLINGS = np.append(0.0, 2.0 ** np.arange(32))  # the integral's ranges, in units of the first


@dataclass(frozen=True)
class Heston:
    """dV = kappa (theta - V) dt + xi sqrt(V) dB, with correlation eta_bar to the spot."""

    kappa: float
    theta: float
    xi: float
    eta_bar: float
    v0: float

    def __post_init__(self) -> None:
        if not all(math.isfinite(value) for value in astuple(self)):
            raise ValueError("the Heston parameters must be finite")
        if min(self.kappa, self.theta, self.xi) < 0 or self.v0 <= 0 or abs(self.eta_bar) >= 1:
            raise ValueError("Heston needs kappa, theta, xi >= 0, v0 > 0 and -1 < eta_bar < 1")

    def mean_variance(self, time: ArrayLike) -> Floats:
        """Return E[V] at each time."""
        decay = np.exp(-self.kappa * np.asarray(time, float))
        mean: Floats = self.theta * (1 - decay) + self.v0 * decay
        return mean

    def reversion_time(self, time: ArrayLike) -> Floats:
        """Return (1 - exp(-kappa t)) / kappa, which is t at kappa = 0."""
        years: Floats = np.asarray(time, float)
        if self.kappa == 0:
            return years
        span: Floats = -np.expm1(-self.kappa * years) / self.kappa
        return span

    def total_variance(self, time: ArrayLike) -> Floats:
        """Return the integral of E[V] from 0 to each time."""
        excess = (self.v0 - self.theta) * self.reversion_time(time)
        total: Floats = self.theta * np.asarray(time, float) + excess
        return total


def heston_prices(heston: Heston, maturity: Floats, k: Floats, accuracy: float = 1e-13) -> Floats:
    """Return out-of-the-money prices, undiscounted and over the forward, at log-moneyness k."""
    expiries, smile = np.unique(maturity, return_inverse=True)
    variances, integral = heston.total_variance(expiries), np.empty(len(k))
    ends = np.minimum(0.5, 0.25 / np.sqrt(variances))[:, None] * _DOUBLINGS
    tails = np.abs(_excess(heston, expiries[:, None], variances[:, None], ends)) * ends
    for n, (expiry, variance) in enumerate(zip(expiries, variances, strict=True)):
        rows = smile == n
        edges = ends[n, : np.flatnonzero(tails[n] > accuracy).max(initial=0) + 2]
        drift = abs(heston.eta_bar) * np.sqrt(variance)  # the function's own oscillation
        u, weights = _quadrature(edges, np.abs(k[rows]).max() + drift)
        weighted, phase = _excess(heston, expiry, variance, u) * weights, np.outer(k[rows], u)
        integral[rows] = np.cos(phase) @ weighted.real + np.sin(phase) @ weighted.imag
    base = black.otm_price(k, maturity, np.sqrt(variances / expiries)[smile])
    return np.maximum(base - np.exp(k / 2) * integral / np.pi, 0.0)


def characteristic(heston: Heston, expiry: float | Floats, u: Floats) -> Complexes:
    """Return E[exp((iu + 1/2) X)], in a form with no branch cut that also holds as xi -> 0."""
    if heston.xi < 1e-9:
        return np.exp(-0.5 * (u**2 + 0.25) * heston.total_variance(expiry)).astype(complex)
    return np.exp(_Exponent(heston, expiry, u).value)


def log_characteristic_slopes(
    heston: Heston, expiry: Floats, u: Floats
) -> tuple[Complexes, list[Complexes]]:
    """Return the log of `characteristic`, and its derivative in each parameter, for xi > 0."""
    exponent = _Exponent(heston, expiry, u)
    by_reversion, by_xi = exponent.slope(1.0, 0.0), exponent.slope(0.0, 1.0)
    shifted_u = 1j * u + 0.5
    return exponent.value, [
        by_reversion + heston.theta * exponent.level,
        heston.kappa * exponent.level,
        by_xi - heston.eta_bar * shifted_u * by_reversion,
        -heston.xi * shifted_u * by_reversion,
        exponent.start,
    ]


class _Exponent:
    """The log of the characteristic function is kappa theta level + v0 start.

    In Heston's notation, `reversion` is kappa - rho xi i u, `root` is d, and `start` is D.
    """

    def __init__(self, heston: Heston, expiry: float | Floats, u: Floats) -> None:
        self.heston, self.expiry, self.square = heston, expiry, u**2 + 0.25
        self.reversion = heston.kappa - heston.eta_bar * heston.xi * (1j * u + 0.5)
        self.root = np.sqrt(self.reversion**2 + heston.xi**2 * self.square)
        self.limit = -self.square / (self.reversion + self.root)
        self.rise = -np.expm1(-self.root * expiry)
        self.change = change = heston.xi**2 * self.limit * self.rise / (2 * self.root)
        # NumPy's complex log1p loses small arguments.
        self.log = np.where(np.abs(change) < 1e-5, change * (1 - change / 2), np.log(1 + change))
        self.level = self.limit * expiry - 2 * self.log / heston.xi**2
        self.start = -self.square * self.rise / (2 * self.root * (1 + change))
        self.value: Complexes = heston.kappa * heston.theta * self.level + heston.v0 * self.start

    def slope(self, reversion: float, xi: float) -> Complexes:
        """Return the derivative of `value` as `reversion` and xi move at these rates."""
        heston = self.heston
        root = (reversion * self.reversion + xi * heston.xi * self.square) / self.root
        # These three are changes in logs: of the limit, of rise / root, and of xi^2.
        limit = -(reversion + root) / (self.reversion + self.root)
        ratio = root * (self.expiry * (1 - self.rise) / self.rise - 1 / self.root)
        xi_squared = 2 * xi / heston.xi
        log = (xi_squared + limit + ratio) * self.change / (1 + self.change)
        level = self.limit * limit * self.expiry - 2 * (log - xi_squared * self.log) / heston.xi**2
        start = self.start * (ratio - log)
        slope: Complexes = heston.kappa * heston.theta * level + heston.v0 * start
        return slope


def _excess(
    heston: Heston, expiry: float | Floats, variance: float | Floats, u: Floats
) -> Complexes:
    """Return Lewis's integrand at the money, less Black's."""
    square = u**2 + 0.25
    return (characteristic(heston, expiry, u) - np.exp(-0.5 * square * variance)) / square


def _quadrature(edges: Floats, frequency: float) -> tuple[Floats, Floats]:
    """Return nodes and weights between these edges, for an integrand of this frequency."""
    parts = np.ceil((edges[1:] - edges[:-1]) * frequency / _PHASE_PER_PANEL)
    ends = np.append(0, parts.clip(1, _MAX_PANELS).cumsum())
    edges = np.interp(np.arange(ends[-1] + 1), ends, edges)
    half = (edges[1:] - edges[:-1])[:, None] / 2
    return (edges[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()
