"""Write the quotes of the paper's two simulated examples: python data/simulate.py FOLDER."""

import sys
from pathlib import Path

import numpy as np

from otlsv_cli.market.black import implied_vol
from otlsv_cli.model.fourier import heston_prices
from otlsv_cli.model.heston import Heston

SPOT, RATE = 100.0, 0.05
MATURITIES = [0.2, 0.4, 0.6, 0.8, 1.0]
STRIKES = np.round(SPOT * np.exp(0.032 * np.arange(-9, 9)), 8)
MODELS = {
    "heston_example1": Heston(kappa=0.5, theta=0.04, xi=0.16, eta_bar=-0.4, v0=0.04),
    "heston_example2": Heston(kappa=2.0, theta=0.09, xi=0.1, eta_bar=-0.6, v0=0.04),
}


def quote_file(heston: Heston) -> str:
    maturity, strike = np.repeat(MATURITIES, len(STRIKES)), np.tile(STRIKES, len(MATURITIES))
    k = np.log(strike / SPOT) - RATE * maturity
    vol = implied_vol(heston_prices(heston, maturity, k), k, maturity)
    rows = (f"{t},{s},call,{v:.9f}\n" for t, s, v in zip(maturity, strike, vol, strict=True))
    return "maturity,strike,type,implied_vol\n" + "".join(rows)


if __name__ == "__main__":
    for name, model in MODELS.items():
        Path(sys.argv[1], f"{name}.csv").write_text(quote_file(model))
