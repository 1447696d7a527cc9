"""Find how many time steps a rough surface needs, before any trade is priced on it.

A path that crosses several kinks of the leverage in one step has a bias that no standard error
shows. So a pilot run prices a few Europeans and a variance swap, and steps are added to the rough
slices until it agrees with the PDE engine, whose values enter no price.
"""

from collections.abc import Sequence

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.monte_carlo.leverage import Leverage, tabulate
from otlsv_cli.engines.monte_carlo.rules import payoff_sizes, rule_of
from otlsv_cli.engines.monte_carlo.simulation import Simulation, standard_error
from otlsv_cli.errors import SurfaceError
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics.european import european_prices, log_contract
from otlsv_cli.products.trade import Trade

_PATHS = 2**14
_SEED = 2**63  # one that no user will choose
_EXTRA_STEPS = (0, 250, 1000, 4000, 16000)  # tried in turn
_SAFETY_FACTOR = 8  # on the steps that pass, since other trades need more than the pilot's
_MAX_EXTRA_STEPS = 32000
_STRIKES = np.array([-1.5, 0.0, 1.5])  # in deviations from the forward
_MAX_DATES = 8
_STANDARD_ERRORS = 4.0  # chance almost never gives a larger miss
_PRICE_TOLERANCE = 1e-3  # of a price
_VOL_TOLERANCE = 2e-4  # about as much, at the money


def leverage_with_extra_steps(surface: Surface, trades: Sequence[Trade]) -> Leverage:
    """Return the leverage with the steps that it needs. Raise SurfaceError if none are enough."""
    leverage = tabulate(surface)
    surface = surface.pure  # the steps are those of X, which cash dividends leave alone
    dates = np.unique([trade.maturity for trade in trades])
    roughness = _roughness(surface) * (surface.t[:-1] < dates[-1])
    if not roughness.any():
        return leverage
    dates = dates[np.unique(np.linspace(0, len(dates) - 1, _MAX_DATES).round().astype(int))]
    probes, price, allowed = _probes(surface, dates)
    rules, shares = [rule_of(trade) for trade in probes], roughness / roughness.sum()
    # The spread of a far strike that few paths reach understates its error by one path's payoff.
    allowed += _STANDARD_ERRORS * payoff_sizes(surface, probes) / _PATHS
    for extra in _EXTRA_STEPS:
        run = Simulation(
            surface, leverage._replace(extra_steps=extra * shares), rules, _PATHS, _SEED
        )
        run.extend(_PATHS)
        found = run.prices()[0]
        miss = np.abs(found.mean(axis=0) - price)
        *options_agree, swap_agrees = miss <= _STANDARD_ERRORS * standard_error(found) + allowed
        # The swap is the most sensitive, and counts only in the first trial. Wherever steps are
        # added, the engine measures the bias that is left.
        if all(options_agree) and (swap_agrees or extra):
            total = min(_SAFETY_FACTOR * extra, _MAX_EXTRA_STEPS)
            return leverage._replace(extra_steps=total * shares)
    raise SurfaceError(
        f"the surface is too rough for Monte Carlo, which misprices Europeans on it even with "
        f"{_EXTRA_STEPS[-1]:,} steps. Use the method pde, or calibrate to fewer strikes or to bids "
        "and asks."
    )


def _probes(surface: Surface, dates: Floats) -> tuple[list[Trade], Floats, Floats]:
    """Return options on each date and then a variance swap, their PDE prices, and tolerances."""
    k = np.outer(surface.typical_deviation(dates), _STRIKES).ravel()
    maturity = np.repeat(dates, len(_STRIKES))
    forward = surface.forward_at(maturity)
    trades = [
        Trade(type="call" if side > 0 else "put", strike=strike, maturity=date)
        for date, side, strike in zip(maturity, k, forward * np.exp(k), strict=True)
    ]
    trades.append(Trade(id="pilot", product="variance_swap", maturity=dates[-1]))
    options = european_prices(surface, maturity, k, _VOL_TOLERANCE)
    swap, swap_error = log_contract(surface, dates[-1], _PRICE_TOLERANCE / 2)
    scale = forward * surface.discount_at(maturity)
    price = np.append(scale * options.price, swap)
    return (
        trades,
        price,
        np.append(scale * options.error, swap_error) + _PRICE_TOLERANCE * price / 2,
    )


def _roughness(surface: Surface) -> Floats:
    """Weigh each slice by how fast a likely path runs through changes of ln L: (slices,).

    The floor's changes count too, as a share of L, since the scheme moves it and the excess apart.
    """
    x, dt, mean_v = surface.x, np.diff(surface.t), surface.heston.mean_variance(surface.t[1:, None])
    nearest = 1 + np.abs(surface.v[1:] - mean_v).argmin(axis=1)
    sigma2 = surface.sigma2[np.arange(len(dt)), :, nearest]
    level = (sigma2[:, 1:] + sigma2[:, :-1]) / (2 * surface.v[nearest, None])
    changes = np.maximum(np.abs(np.diff(np.log(sigma2))), np.abs(np.diff(surface.floor())) / level)
    deviation = surface.typical_deviation(surface.t[1:])[:, None]
    density = 1 / (deviation * (1 + ((x[1:] + x[:-1]) / (2 * deviation)) ** 2) ** 2)
    rate = np.sum(density * np.where(changes > 1e-12, changes, 0.0) ** 2 / np.diff(x), axis=1)
    return np.asarray(dt * rate ** (2 / 3))  # the best share for a scheme of second order
