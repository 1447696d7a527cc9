"""A chain that looks American draws a warning, and a European one does not."""

from pathlib import Path

import numpy as np
import pytest
import yaml

from otlsv_cli.market import black

CHAIN = Path(__file__).with_name("american_unannounced.csv")


def european_chain(rate, seed):
    noise, rows = np.random.default_rng(seed), ["maturity,strike,type,bid,ask"]
    for years in (0.25, 1.0, 2.0):
        forward = 100 * np.exp((rate - 0.01) * years)
        for strike in range(70, 135, 5):
            k = np.log(strike / forward)
            for side in ("call", "put"):
                price = black.otm_price(k, years, 0.25) + black.intrinsic(k, side == "call")
                mid = forward * np.exp(-rate * years) * price + noise.uniform(-0.03, 0.03)
                rows.append(f"{years},{strike},{side},{max(mid - 0.04, 0):.2f},{mid + 0.05:.2f}")
    return "\n".join(rows)


def test_the_warning_names_the_key_and_saying_european_ends_it(otlsv, write_config):
    sections = {"table": CHAIN.read_text(), "market": {"spot": 100}}
    assert "set quotes.exercise" in otlsv("check", write_config(**sections)).stderr
    stated = {"file": "quotes.csv", "exercise": "european"}
    assert "look American" not in otlsv("check", write_config(quotes=stated, **sections)).stderr


def test_init_writes_the_key(otlsv):
    otlsv("init", CHAIN, "--out", "draft.yaml")
    assert yaml.safe_load(Path("draft.yaml").read_text())["quotes"]["exercise"] == "american"


@pytest.mark.parametrize("rate", [-0.005, 0.0, 0.05])
@pytest.mark.parametrize("seed", range(3))
def test_noisy_europeans_draw_no_alarm(otlsv, write_config, rate, seed):
    result = otlsv("check", write_config(european_chain(rate, seed), market={"spot": 100}))
    assert result.exit_code == 0
    assert "American" not in result.stderr
