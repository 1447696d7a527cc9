"""The backward sweep along paths, against differences of prices on the same paths."""

from dataclasses import astuple, replace

import numpy as np
import pytest

from models import EQUITY, FX, cash_surface, evolved, skewed_surface
from otlsv_cli.engines.monte_carlo.gradient import PathGradients, draw_pairs
from otlsv_cli.engines.monte_carlo.leverage import tabulate
from otlsv_cli.engines.monte_carlo.rules import (
    discounts_of,
    extrapolate_to_zero_band,
    rule_of,
    smoothed_rules,
    with_dividends,
)
from otlsv_cli.engines.monte_carlo.timeline import nodes_at
from otlsv_cli.products.paths import Cashflows
from otlsv_cli.products.payoffs import sqrt
from otlsv_cli.products.trade import Trade

PAIRS = 32
TARF = {"product": "tarf", "strike": 98, "target": 25, "gearing": 2}
BEGUN = {"past_fixings": 2, "accrued": 0.01, "last_fixing": 97}
TERMS = [
    {"product": "asian", "strike": 100, "past_fixings": 2, "past_average": 104},
    {"product": "lookback", "type": "put"},
    {"product": "lookback", "strike": 100, "past_extreme": 106},
    {"product": "cliquet", "local_floor": -0.05, "local_cap": 0.08, "global_floor": 0.0},
    {"product": "cliquet", "local_cap": 0.05, "accrued": 0.02, "last_fixing": 97},
    {"product": "variance_swap"},
    {"product": "volatility_swap", **BEGUN},
    TARF,
    TARF | {"type": "put", "strike": 105, "accrued": 10},
]


def geometric_mean(path):
    path.pay(sqrt(path.spots[0] * path.spots[1]), at=1.0)


RULES = [rule_of(Trade(maturity=1, fixings=4, **terms)) for terms in TERMS] + [
    rule_of(Trade(product="asian", type="put", strike=102, maturity=1, fixings=4)),
    rule_of(Trade(product="forward_start", strike=0.98, start=0.5, maturity=1)),
    Cashflows(dates=(0.5, 1.0), payoff=geometric_mean),
]


def payoff(surface, rule, spot_at):
    spots = spot_at(rule.dates)
    if isinstance(rule, Cashflows):
        bands = smoothed_rules(surface, with_dividends(surface, rule))
        paid = [discounts_of(surface, rule) @ band.pay(spots) for band in bands]
        return extrapolate_to_zero_band(paid)[0]
    strike = rule.strike * (spot_at([rule.start])[0] if rule.start else 1.0)
    return surface.discount_at(1.0) * np.maximum(rule.sign * (spots.mean(axis=0) - strike), 0)


def first_replicate(surface):
    paths = PathGradients(surface, tabulate(surface), RULES, 0)
    return next(paths.more(PAIRS, range(len(RULES))))


def prices(base, surface):
    """Price the first replicate's paths on another surface, by the engine's own scheme."""
    source = PathGradients(base, tabulate(base), RULES, 0)
    [(noise, weights)] = source.blocks(0, PAIRS)
    times = source.times
    moved = evolved(source.steps, surface, noise, base.heston.v0)
    spots = base.pure.forward_at(times)[:, None] * np.exp(moved.x) + base.escrow_at(times)[:, None]
    return np.array(
        [weights @ payoff(base, rule, lambda at: spots[nodes_at(times, at)]) for rule in RULES]
    )


def with_cash(heston):
    plain, skewed = cash_surface(heston), skewed_surface(heston, rate=0.04, dividend=0.0)
    return replace(skewed, forward=plain.forward_at(skewed.t), cash=plain.cash)


def uncoupled(heston):
    skewed = skewed_surface(heston)
    return replace(skewed, sigma2=skewed.sigma2 + heston.eta_bar**2 * skewed.v, coupling=None)


@pytest.mark.parametrize("surface", [uncoupled(FX), skewed_surface(FX), with_cash(EQUITY)])
def test_the_gradient_is_that_of_the_price_on_the_same_paths(surface):
    random, step = np.random.default_rng(1), 1e-6
    by_node = surface.sigma2 * random.normal(size=surface.sigma2.shape)
    in_log = random.normal(size=by_node.shape[:2]) * (surface.coupling is not None)

    def bumped(by):
        coupling = None if surface.coupling is None else surface.coupling * np.exp(by * in_log)
        return replace(surface, sigma2=surface.sigma2 + by * by_node, coupling=coupling)

    expected = (prices(surface, bumped(step)) - prices(surface, bumped(-step))) / (2 * step)
    found = [
        np.vdot(gradient.sigma2, by_node) + np.vdot(gradient.log_coupling, in_log)
        for gradient in first_replicate(surface)
    ]
    assert np.all(expected != 0)
    assert found == pytest.approx(expected, rel=1e-4)


def test_only_a_payoff_that_jumps_has_an_error_from_smoothing():
    gradients = first_replicate(uncoupled(FX))
    assert not np.any(astuple(gradients[1])[1])
    assert np.any(astuple(gradients[TERMS.index(TARF)])[1])


def test_the_weights_undo_the_choice_of_paths():
    surface = uncoupled(FX)
    steps = PathGradients(surface, tabulate(surface), RULES[:1], 0).steps
    noise, weights = draw_pairs(np.random.default_rng(0), steps, FX.v0, 20_000)
    drift = noise[0].sum(axis=0) / np.sqrt(noise.shape[1])  # standard normal, before the choice
    assert drift.mean() > 0.2
    moments = [weights @ drift**power / 20_000 for power in range(3)]
    assert moments == pytest.approx([1, 0, 1], abs=0.03)
