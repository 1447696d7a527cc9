import numpy as np
import pytest
from scipy.optimize import linprog

from otlsv_cli.cleaning.arbitrage import DENSITY_MARGIN, VARIANCE_MARGIN, repair
from otlsv_cli.market import black
from otlsv_cli.market.quotes import Targets


def exact(maturity, strike, vol):
    maturity, strike, vol = np.broadcast_arrays(np.array(maturity, float), strike, vol)
    return Targets.exact(maturity, np.log(strike), vol)


def calls(targets):
    k = targets.k
    return black.otm_price(k, targets.maturity, targets.vol) + black.intrinsic(k, True)


def a_martingale_matches(targets):
    """Look for the laws themselves, on the quoted strikes: convex call prices that rise in time."""
    strike = np.exp(targets.k)
    grid, times = np.r_[0, np.unique(strike), 1e3], np.unique(targets.maturity)
    n, slopes = len(grid), np.diff(np.eye(len(grid)), axis=0) / np.diff(grid)[:, None]
    shape = np.vstack([-np.diff(slopes, axis=0), -slopes[:1]])
    rows = [
        np.kron(np.eye(len(times)), shape),
        np.kron(-np.diff(np.eye(len(times)), axis=0), np.eye(n)),
    ]
    limits = np.r_[np.tile(np.r_[np.zeros(n - 2), 1], len(times)), np.zeros(len(rows[1]))]
    bounds = np.tile([0.0, 1.0], (len(times), n, 1))
    bounds[:, 0], bounds[:, -1] = 1, 0
    at = np.searchsorted(times, targets.maturity), np.searchsorted(grid, strike)
    bounds[at] = calls(targets)[:, None]
    cost = np.zeros(len(times) * n)
    return linprog(cost, np.vstack(rows), limits, bounds=bounds.reshape(-1, 2)).success


def test_detection_and_repair_agree_with_a_search_for_the_laws():
    random, verdicts = np.random.default_rng(1), []
    for _ in range(60):
        maturity = random.choice([0.8, 0.9, 1.0], 7)
        targets = exact(maturity, random.uniform(0.7, 1.4, 7), random.normal(0.25, 0.01, 7))
        verdicts.append(a_martingale_matches(targets))
        result = repair(targets)
        assert (not result.violations) == verdicts[-1] == (not result.moved.any())
        assert a_martingale_matches(result.targets)
    assert 10 < sum(verdicts) < 50


def test_a_butterfly_moves_its_body_and_keeps_a_margin():
    result = repair(exact(1, [1.05, 1.0, 0.95], [0.2, 0.25, 0.2]))
    (violation,) = result.violations
    assert (violation.kind, violation.rows) == ("butterfly", (2, 1, 0))
    assert 100 * violation.size == pytest.approx(-3.470155, abs=1e-6)
    assert result.moved.tolist() == [False, True, False]
    lognormal = calls(exact(1, [1.05, 1.0, 0.95], 0.25)) @ [1, -2, 1]
    assert calls(result.targets) @ [1, -2, 1] == pytest.approx(DENSITY_MARGIN * lognormal)


def test_a_falling_total_variance_is_made_to_rise():
    result = repair(exact([1, 1.1], 1.0, [0.3, 0.2]))
    assert result.violations[0].kind == "calendar spread"
    assert np.diff(result.targets.deviation**2)[0] > 0.8 * VARIANCE_MARGIN * 0.1 * 0.3**2


@pytest.mark.parametrize(
    ("maturity", "strike", "vol", "kind"),
    [
        (1, [1.2, 1.3], [0.2, 0.3], "call spread"),
        (1, [0.7, 0.8], [0.4, 0.2], "put ratio spread"),
        ([1, 1.1, 1.1], [1.0, 0.95, 1.05], [0.25, 0.2, 0.2], "calendar spread"),
        ([1, 1, 1.1], [0.9, 1.0, 1.05], [0.25, 0.25, 0.2], "calendar spread"),
        ([1, 1.05, 1.1], [1.0, 2.0, 1.0], [0.25, 0.3, 0.2], "calendar spread"),
    ],
)
def test_each_kind_is_found_and_removed(maturity, strike, vol, kind):
    result = repair(exact(maturity, strike, vol))
    assert result.violations[0].kind == kind
    assert repair(result.targets).violations == ()


@pytest.mark.parametrize("row", [4, 8, 12])
@pytest.mark.parametrize("fault", [-0.04, 0.04])
def test_one_bad_quote_moves_alone(row, fault):
    z = np.linspace(-2.5, 2, 21)
    vol = 0.2 - 0.02 * z + 0.003 * z**2 + fault * (np.arange(21) == row)
    assert np.flatnonzero(repair(exact(0.5, np.exp(0.14 * z), vol)).moved).tolist() == [row]


def test_clean_quotes_inside_the_margin_stay_even_beside_a_repair():
    strike = [0.95, 1.0, 1.05]
    price = calls(exact(1, strike, 0.2))
    almost_flat = black.implied_vol((price[0] + price[2]) / 2 - 1e-6, 0.0, 1.0)
    clean = exact(1, strike, [0.2, almost_flat, 0.2])
    assert repair(clean).targets is clean
    both = exact([1, 1, 1, 3, 3, 3], strike * 2, [*clean.vol, 0.2, 0.25, 0.2])
    assert np.flatnonzero(repair(both).moved).tolist() == [4]


@pytest.mark.parametrize("bad_quote", [0.0, 0.03, -0.03])
def test_noisy_mids_move_inside_their_spreads_and_one_bad_quote_spoils_no_other(bad_quote):
    maturity = np.repeat([0.25, 0.27, 0.5], 40)
    k = np.tile(np.linspace(-2, 2, 40), 3) * 0.2 * np.sqrt(maturity)
    vol = 0.2 + np.random.default_rng(0).uniform(-0.002, 0.002, 120)
    vol[60] += bad_quote
    given = Targets(maturity, k, vol, vol - 0.003, vol + 0.003)
    result = repair(given)
    fixed, still = result.targets, ~result.moved
    assert np.flatnonzero(result.moved).tolist() == ([60] if bad_quote else [])
    assert np.array_equal(
        [fixed.low[still], fixed.high[still]], [given.low[still], given.high[still]]
    )
    assert repair(Targets.exact(maturity, k, vol)).violations
    assert not repair(Targets.exact(maturity, k, fixed.vol)).violations
