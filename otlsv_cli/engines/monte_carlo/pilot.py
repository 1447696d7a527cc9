"""Find how many steps a rough surface needs, before any trade is priced on it.

A path that crosses several kinks of the leverage in one step has a bias that no standard error
shows. So a pilot run prices a few Europeans and a variance swap, and steps are added to the rough
slices until it agrees with the PDE engine, whose values enter no price.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.engines.monte_carlo.controls import UNCONTROLLED
from otlsv_cli.engines.monte_carlo.leverage import Leverage
from otlsv_cli.engines.monte_carlo.scales import payoff_sizes, rule_of
from otlsv_cli.engines.monte_carlo.simulation import Simulation, standard_error
from otlsv_cli.errors import SurfaceError
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics.european import european_prices, log_contract
from otlsv_cli.products.paths import PathRule
from otlsv_cli.products.trade import Trade

_PATHS = 2**14
_EXTRA_STEPS = (0, 250, 1000, 4000, 16000)
_SAFETY, _MOST_STEPS = 8, 32000  # barriers and variance swaps feel more than the pilot does
_DEVIATIONS = np.array([-1.5, 0.0, 1.5])
_MOST_DATES = 8
_ERRORS = 4.0  # standard errors, which chance all but never reaches
_NEGLIGIBLE = 1e-3  # of a price
_VOL_TOLERANCE = 2e-4  # about as much, at the money
_SEED = 2**63  # no user's


def with_enough_steps(surface: Surface, leverage: Leverage, trades: Sequence[Trade]) -> Leverage:
    """Return the leverage with its extra steps set. Raise SurfaceError if no number will do."""
    surface = surface.pure  # the steps are those of X, which cash dividends leave alone
    dates = np.unique([trade.maturity for trade in trades])
    roughness = _roughness(surface) * (surface.t[:-1] < dates[-1])
    if not roughness.any():
        return leverage
    dates = dates[np.unique(np.linspace(0, len(dates) - 1, _MOST_DATES).round().astype(int))]
    probes, shares = _probes(surface, dates), roughness / roughness.sum()
    for extra in _EXTRA_STEPS:
        trial = leverage._replace(extra_steps=extra * shares)
        *europeans, swap = _agrees(surface, trial, probes)
        # The swap feels the most. Once it has asked for steps, the engine measures what is left.
        if all(europeans) and (swap or extra):
            return leverage._replace(extra_steps=min(_SAFETY * extra, _MOST_STEPS) * shares)
    raise SurfaceError(
        f"the surface is too rough for Monte Carlo, which misprices Europeans on it even with "
        f"{_EXTRA_STEPS[-1]:,} steps. Use the method pde, or calibrate to fewer strikes or to bids "
        "and asks."
    )


class _Probes(NamedTuple):
    rules: list[PathRule]
    price: Floats  # by the PDE
    allowed: Floats  # its error, and a miss too small to matter
    size: Floats  # of a payoff


def _probes(surface: Surface, dates: Floats) -> _Probes:
    """Return options around the money on each date, and then a variance swap."""
    k = np.outer(surface.typical_deviation(dates), _DEVIATIONS).ravel()
    maturity = np.repeat(dates, len(_DEVIATIONS))
    forward = surface.forward_at(maturity)
    trades = [
        Trade(type="call" if side > 0 else "put", strike=strike, maturity=date)
        for date, side, strike in zip(maturity, k, forward * np.exp(k), strict=True)
    ]
    trades.append(Trade(id="pilot", product="variance_swap", maturity=dates[-1]))
    options = european_prices(surface, maturity, k, _VOL_TOLERANCE)
    swap, swap_error = log_contract(surface, dates[-1], _NEGLIGIBLE / 2)
    scale = forward * surface.discount_at(maturity)
    price = np.append(scale * options.price, swap)
    allowed = np.append(scale * options.error, swap_error) + _NEGLIGIBLE * price / 2
    return _Probes(list(map(rule_of, trades)), price, allowed, payoff_sizes(surface, trades))


def _agrees(surface: Surface, leverage: Leverage, probes: _Probes) -> Bools:
    start = [(0.0, surface.heston.v0)]
    pilot = Simulation(surface, leverage, probes.rules, _PATHS, _SEED, start, fineness=UNCONTROLLED)
    pilot.extend(_PATHS)
    prices = pilot.prices()[0]
    # The spread of a far strike that few paths reach understates its error.
    stderr = standard_error(prices) + probes.size / _PATHS
    return np.asarray(
        np.abs(prices.mean(axis=0) - probes.price) <= _ERRORS * stderr + probes.allowed
    )


def _roughness(surface: Surface) -> Floats:
    """Weigh each slice by how fast a likely path runs through changes of ln L: (n,).

    The floor's changes count too, as a share of L, since the scheme moves it and the rest apart.
    """
    x, dt = surface.x, np.diff(surface.t)
    nearest = np.abs(surface.v[1:] - surface.heston.mean_variance(surface.t[1:, None])).argmin(
        axis=1
    )
    sigma2 = surface.sigma2[np.arange(len(dt)), :, nearest + 1]
    level = (sigma2[:, 1:] + sigma2[:, :-1]) / (2 * surface.v[nearest + 1, None])
    leaps = np.maximum(np.abs(np.diff(np.log(sigma2))), np.abs(np.diff(surface.floor())) / level)
    deviation = surface.typical_deviation(surface.t[1:])[:, None]
    density = 1 / (deviation * (1 + ((x[1:] + x[:-1]) / (2 * deviation)) ** 2) ** 2)
    rate = np.sum(density * np.where(leaps > 1e-12, leaps, 0.0) ** 2 / np.diff(x), axis=1)
    weight: Floats = dt * rate ** (2 / 3)  # the best share for a scheme of second order
    return weight
