"""Write the paper's simulated examples and the manual's chains: simulate.py FOLDER."""

import sys
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from otlsv_cli.market.black import implied_vol, intrinsic, otm_price
from otlsv_cli.model.heston import Heston, heston_prices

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


def vendor_chain() -> str:
    """Return an invented index's options as an exchange lays them out, with one stale put."""
    today, spot, rate, dividend = date(2026, 3, 2), 5000.0, 0.04, 0.015
    market = Heston(kappa=2.0, theta=0.045, xi=0.6, eta_bar=-0.6, v0=0.025)
    strike = np.arange(3600.0, 6301.0, 100.0)
    lines = [
        "ACME 500 Index (simulated),Spot: 5000.00",
        f"Date: {today:%b %d %Y}",
        "Expiration Date,Call Bid,Call Ask,Strike,Put Bid,Put Ask",
    ]
    for expiry in (date(2026, 4, 17), date(2026, 6, 19), date(2026, 9, 18), date(2027, 3, 19)):
        years = np.full(len(strike), (expiry - today).days / 365)
        forward = spot * np.exp((rate - dividend) * years)
        k = np.log(strike / forward)
        # A steeper put wing than Heston's gives the calibration something to do.
        vol = implied_vol(heston_prices(market, years, k), k, years) + 0.1 * np.minimum(k, 0) ** 2
        sides = []
        for is_call in (True, False):
            mid = (
                forward * np.exp(-rate * years) * (otm_price(k, years, vol) + intrinsic(k, is_call))
            )
            if not is_call and expiry.month == 9:
                mid[strike == 4500] += 12.0
            half = 0.15 + 0.004 * mid
            sides += [
                np.maximum(np.floor(20 * (mid - half)), 0) / 20,
                np.ceil(20 * (mid + half)) / 20,
            ]
        for row in zip(*sides[:2], strike, *sides[2:], strict=True):
            lines.append(f"{expiry:%m/%d/%Y}," + ",".join(f"{value:.2f}" for value in row))
    return "\n".join(lines) + "\n"


def stock_chain() -> str:
    """Return an invented stock's American options, priced by QuantLib under Heston."""
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(2, 3, 2026)
    rate, none = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, level, ql.Actual365Fixed()))
        for level in (0.045, 0.0)
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(80.0))
    model = ql.HestonModel(ql.HestonProcess(rate, none, spot, 0.08, 2.0, 0.09, 0.5, -0.5))
    dividends = ql.DividendVector([ql.Date(14, 5, 2026), ql.Date(12, 11, 2026)], [1.2, 1.2])
    engine = ql.FdHestonVanillaEngine(model, dividends, 100, 150, 30)
    lines = ["date,underlying,underlying price,expiry,strike,type,bid,ask"]
    for day, month, year in ((17, 4, 2026), (17, 7, 2026), (16, 10, 2026), (19, 3, 2027)):
        expiry = ql.Date(day, month, year)
        for strike in range(60, 106, 5):
            for name, side in (("call", ql.Option.Call), ("put", ql.Option.Put)):
                payoff = ql.PlainVanillaPayoff(side, strike)
                option = ql.VanillaOption(payoff, ql.AmericanExercise(today, expiry))
                option.setPricingEngine(engine)
                mid = option.NPV()
                half = 0.02 + 0.003 * mid
                row = f"{expiry.ISO()},{strike},{name},{max(mid - half, 0):.2f},{mid + half:.2f}"
                lines.append(f"{today.ISO()},BOLT,80.00,{row}")
    return "\n".join(lines) + "\n"


def earnings_vols() -> str:
    """Return an invented stock's vols. 6 May has 12 weekdays of variance, and a Saturday 0.1."""
    today, market = date(2026, 4, 27), Heston(kappa=1.0, theta=0.09, xi=0.3, eta_bar=-0.4, v0=0.09)
    days = [today + timedelta(n) for n in range(1, 82)]
    weights = {date(2026, 5, 6): 12.0, date(2026, 5, 25): 0.5, date(2026, 6, 19): 0.5}
    weights[date(2026, 7, 3)] = 0.5
    tau = np.cumsum([weights.get(day, 0.1 if day.weekday() > 4 else 1.0) for day in days]) / 270
    lines = ["date,spot,rate,dividend yield,expiry,strike,implied_vol"]
    for n in (4, 11, 18, 53, 81):
        strike = np.round(100 * np.exp(0.3 * np.sqrt(tau[n - 1]) * np.linspace(-1.5, 1.5, 5)), 1)
        k, years = np.log(strike / 100) - 0.04 * n / 365, np.full(5, n / 365)
        vol = implied_vol(heston_prices(market, np.full(5, tau[n - 1]), k), k, years)
        rows = zip(strike, vol, strict=True)
        lines += [f"{today},100,0.04,0,{days[n - 1]},{level:g},{each:.5f}" for level, each in rows]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    for name, model in MODELS.items():
        Path(sys.argv[1], f"{name}.csv").write_text(quote_file(model))
    Path(sys.argv[1], "acme_chain.csv").write_text(vendor_chain())
    Path(sys.argv[1], "bolt_chain.csv").write_text(stock_chain())
    Path(sys.argv[1], "earnings_vols.csv").write_text(earnings_vols())
