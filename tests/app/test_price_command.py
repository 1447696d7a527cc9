import json
import math
from datetime import date

import pytest


@pytest.fixture
def price(otlsv):
    def run(surface, *flags):
        result = otlsv("price", "--surface", surface, "--json", *flags)
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    return run


def test_with_no_trade_the_stored_quotes_are_repriced(price, eurusd):
    rows = price(eurusd[0])
    assert [row["id"] for row in rows] == [str(line) for line in range(2, 52)]
    assert max(abs(row["implied_vol"] - row["market_vol"]) for row in rows) < 1e-4


@pytest.mark.parametrize(
    ("strike", "maturity", "analytic"),
    [(100, "7d", 1.152084), (90, "1", 17.106937), (120, "1y", 2.193310)],
)
def test_a_file_with_only_the_required_keys_prices(price, heston_file, strike, maturity, analytic):
    [row] = price(heston_file(), "--strike", strike, "--maturity", maturity)
    assert row["price"] == pytest.approx(analytic, abs=1e-3)


def test_put_call_parity(price, heston_file):
    terms = (heston_file(), "--strike", 95, "--maturity", "6m")
    [call], [put] = price(*terms), price(*terms, "--type", "put")
    assert call["price"] - put["price"] == pytest.approx(100 - 95 * math.exp(-0.025))
    assert call["implied_vol"] == put["implied_vol"]


def test_a_worthless_option_has_no_vol(price, heston_file):
    [row] = price(heston_file(), "--strike", 200, "--maturity", "1d")
    assert 0 <= row["price"] < 1e-12
    assert row["implied_vol"] is None


def test_a_date_counts_from_the_valuation_date_and_a_poor_fit_is_told(
    otlsv, write_config, solver_returns
):
    solver_returns(miss_bp=5)
    market = {"spot": 100, "rate": 0, "dividend": 0, "valuation_date": date(2025, 1, 1)}
    otlsv("calibrate", write_config(market=market))
    result = otlsv("price", "--surface", "out.npz", "--strike", 100, "--maturity", "2025-03-15")
    assert result.stdout.splitlines()[1].split()[:5] == ["1", "european", "call", "0.2", "100"]
    assert "has status best_fit" in result.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "holds no quotes"),
        ("--strike 100", "both --strike and --maturity"),
        ("--type put", "both --strike and --maturity"),
        ("--strike 100 --maturity 1.001", "beyond the surface, which ends at 1 years"),
        ("--strike 100 --maturity 0", "maturity: 0 cannot be priced"),
        ("--strike nan --maturity 1", "strike: nan cannot be priced"),
        ("--strike 100 --maturity soon", "'soon' is not a maturity"),
        ("--product ko --strike 100 --maturity 1", "--lower, --upper: knock_out needs a barrier"),
        ("--product DNT --upper 140 --maturity 1", "--lower, --upper: DNT has two barriers"),
        ("--product double-ko --strike 100 --lower 80 --maturity 1", "has two barriers"),
        ("--product one_touch --upper 120", "needs --maturity"),
        ("--product one_touch --upper 120 --maturity 1 --type put", "--type: one_touch has none"),
        ("--product asain --strike 100 --maturity 1", "Did you mean asian?"),
        ("--product american --strike 100 --maturity 1 --method mc", "or choose pde"),
        ("--strike 100 --maturity 1 --upper 120", "--upper: european has none"),
        ("--strike 100 --maturity 1 --accuracy 0", "accuracy: 0 is out of range"),
        ("--strike 100 --maturity 1 --paths 0", "paths: 0 is not allowed"),
        ("--strike 100 --maturity 1 --seed -1", "seed: -1 is not allowed"),
        ("--strike 100 --maturity 1 --csv --json", "Choose one"),
        ("--strike 100 --trades book.csv", "Choose one"),
        ("--strike 100 --maturity 1 --quote-vegas v.csv", "holds no record"),
        ("--strike 100 --maturity 2030-01-01", "no valuation date"),
    ],
)
def test_a_bad_request_is_refused(otlsv, heston_file, flags, message):
    result = otlsv("price", "--surface", heston_file(), *flags.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
