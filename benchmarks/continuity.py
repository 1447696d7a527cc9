"""How smoothly exotic prices follow the market: continuity.py [CONFIG] [--move ...] [--range ...].

Each step moves the quotes, calibrates from cold, and prices three one-year trades whose terms stay
put. A jump shows as a large second difference.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import otlsv_cli
from otlsv_cli import Trade
from otlsv_cli.api.calibrate import load_job

CONFIG = Path(__file__).parents[1] / "configs" / "eurusd_2012-08-23.yaml"
# The first and last value, and the step: a factor on the vols or the spot, or days gone by.
RANGES = {"vols": (0.8, 1.0, 0.01), "spot": (0.98, 1.02, 0.002), "date": (0, 14, 1)}


def book(spot, deviation, maturity):
    lower, upper = spot * np.exp([-1.2 * deviation, 1.2 * deviation])
    options = {"product": "knock_out", "strike": spot, "maturity": maturity}
    return [
        Trade(id="up-and-out call", type="call", upper=upper, **options),
        Trade(id="down-and-out put", type="put", lower=lower, **options),
        Trade(
            id="double no-touch", product="no_touch", lower=lower, upper=upper, maturity=maturity
        ),
    ]


def moved_config(job, path, model, vols=1.0, spot=1.0, date=0.0):
    """Write the kept quotes as vols by strike, and return a config for them."""
    market, targets = job.prepared.market, job.prepared.targets
    strikes = market.forward(targets.maturity) * np.exp(targets.k)
    rows = np.c_[targets.maturity - date / 365, strikes, targets.vol * vols]
    header = "maturity,strike,implied_vol"
    np.savetxt(path, rows[rows[:, 0] > 0], "%.12f", ",", header=header, comments="")
    curves = {
        name: {"tenors": curve.tenors, "values": curve.integral(curve.tenors) / curve.tenors}
        for name, curve in (("rate", market.rate), ("dividend", market.dividend))
    }
    kept = {name: job.settings.config[name] for name in ("heston", "mixing", "solver")}
    return kept | {"model": model, "quotes": path, "market": {"spot": market.spot * spot} | curves}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", nargs="?", default=CONFIG)
    parser.add_argument("--move", choices=RANGES, default="vols")
    parser.add_argument("--range", nargs=3, type=float, metavar=("FIRST", "LAST", "STEP"))
    parser.add_argument("--model", default="transport")
    parser.add_argument("--rows", action="store_true", help="print every step")
    args = parser.parse_args()
    first, last, step = args.range or RANGES[args.move]
    job = load_job(args.config)
    targets = job.prepared.targets
    maturity = min(1.0, targets.maturity.max())
    vol = targets.vol[np.argmin(np.abs(targets.k) + np.abs(targets.maturity - maturity))]
    prices = []
    with tempfile.TemporaryDirectory() as folder:
        for value in np.arange(first, last + step / 2, step):
            config = moved_config(job, Path(folder, "q.csv"), args.model, **{args.move: value})
            result = otlsv_cli.calibrate(config)
            left = maturity - (value / 365 if args.move == "date" else 0.0)
            trades = book(job.prepared.market.spot, vol * np.sqrt(maturity), left)
            prices.append([v.price for v in otlsv_cli.price(result, trades, accuracy=5e-4)])
            if args.rows:
                summary = result.summary
                facts = summary["centre_weight"], summary["heston"]["eta_bar"], *prices[-1]
                print(f"{value:.3f} {result.status:10}", *(f"{fact:10.5g}" for fact in facts))
    bends = 100 * np.abs(np.diff(prices, 2, axis=0)) / np.array(prices)[1:-1]
    print("| trade | largest second difference, % of price | median |\n|---|---|---|")
    for trade, column in zip(trades, bends.T, strict=True):
        print(f"| {trade.id} | {column.max():.2f} | {np.median(column):.2f} |")


if __name__ == "__main__":
    main()
