"""Reprice a calibration's quotes in QuantLib, on the exported local vol. It does not need otlsv.

Usage: python quantlib_local_vol.py out.npz out.errors.csv local-vol.csv
"""

import csv
import sys
from pathlib import Path

import numpy as np
import QuantLib as ql

TIME_STEPS, SPOT_NODES, DAMPING_STEPS = 400, 400, 0

if len(sys.argv) != 4:
    sys.exit(__doc__)
surface_file, errors_file, local_vol_file = sys.argv[1:]
surface = np.load(surface_file)
with Path(errors_file).open(encoding="utf-8") as file:
    quotes = [row for row in csv.DictReader(file) if row["status"] != "dropped"]

# QuantLib's options expire on dates, so count days in the way that makes the maturities whole.
today = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2020)  # any date will do
years = np.array([float(quote["maturity"]) for quote in quotes])
for year, day_count in (360, ql.Actual360()), (365, ql.Actual365Fixed()):  # noqa: B007
    if np.allclose(years * year, np.round(years * year)):
        break
else:
    sys.exit("These maturities are not whole days, on Act/360 or on Act/365.")


def curve(discounts):
    days = np.arange(round(years.max() * year) + 2)
    daily = np.exp(np.interp(days / year, surface["t"], np.log(discounts)))
    dates = [today + int(day) for day in days]
    return ql.YieldTermStructureHandle(ql.DiscountCurve(dates, daily.tolist(), day_count))


spot = float(surface["forward"][0])
rates = curve(surface["discount"])
dividends = curve(surface["discount"] * surface["forward"] / spot)

time, level, vol = np.loadtxt(local_vol_file, delimiter=",", skiprows=1, unpack=True)
times, spots = np.unique(time).tolist(), np.unique(level).tolist()
matrix = ql.Matrix(vol.reshape(len(times), len(spots)).T.tolist())  # a row for each spot
local_vol = ql.FixedLocalVolSurface(today, times, spots, matrix, day_count)

errors = []
print("maturity     strike  market vol  QuantLib vol  error bp")
for quote, maturity in zip(quotes, years, strict=True):
    strike, market_vol = float(quote["strike"]), float(quote["market_vol"])
    # The engine uses this Black vol only to choose the width of its grid.
    width = ql.BlackConstantVol(today, ql.NullCalendar(), 1.5 * market_vol, day_count)
    process = ql.GeneralizedBlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        dividends,
        rates,
        ql.BlackVolTermStructureHandle(width),
        ql.LocalVolTermStructureHandle(local_vol),
    )
    side = ql.Option.Call if quote["type"] == "call" else ql.Option.Put
    expiry = ql.EuropeanExercise(today + round(maturity * year))
    option = ql.VanillaOption(ql.PlainVanillaPayoff(side, strike), expiry)
    option.setPricingEngine(
        ql.FdBlackScholesVanillaEngine(
            process, TIME_STEPS, SPOT_NODES, DAMPING_STEPS, ql.FdmSchemeDesc.Douglas(), True
        )
    )
    implied = option.impliedVolatility(option.NPV(), process, 1e-8)
    errors.append(1e4 * (implied - market_vol))
    print(f"{maturity:8.4f} {strike:10.4f} {market_vol:11.4%} {implied:13.4%} {errors[-1]:9.2f}")
print(f"Worst of {len(errors)} quotes: {np.abs(errors).max():.2f} bp")
