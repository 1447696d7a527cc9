"""What both examples need: a calibration's quotes and curves in QuantLib, and a table of errors."""

import csv
import sys
from pathlib import Path

import numpy as np
import QuantLib as ql

TODAY = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2020)  # any date will do


class Market:
    def __init__(self, surface_file, errors_file):
        self.surface = surface = np.load(surface_file)
        if "dividend_times" in surface:
            sys.exit("This surface has cash dividends, which these examples do not pass on.")
        with Path(errors_file).open(encoding="utf-8") as file:
            self.quotes = [row for row in csv.DictReader(file) if row["status"] != "dropped"]
        # QuantLib's options expire on dates, so count days in a way that makes maturities whole.
        self.years = np.array([float(quote["maturity"]) for quote in self.quotes])
        for self.year, self.day_count in (360, ql.Actual360()), (365, ql.Actual365Fixed()):
            if np.allclose(self.years * self.year, np.round(self.years * self.year)):
                break
        else:
            sys.exit("These maturities are not whole days, on Act/360 or on Act/365.")
        spot = float(surface["forward"][0])
        self.spot = ql.QuoteHandle(ql.SimpleQuote(spot))
        self.rates = self._curve(surface["discount"])
        self.dividends = self._curve(surface["discount"] * surface["forward"] / spot)

    def _curve(self, discounts):
        days = np.arange(round(self.years.max() * self.year) + 2)
        daily = np.exp(np.interp(days / self.year, self.surface["t"], np.log(discounts)))
        dates = [TODAY + int(day) for day in days]
        return ql.YieldTermStructureHandle(ql.DiscountCurve(dates, daily.tolist(), self.day_count))

    def process(self, vol, *local_vol):
        flat = ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, self.day_count)
        return ql.GeneralizedBlackScholesProcess(
            self.spot, self.dividends, self.rates, ql.BlackVolTermStructureHandle(flat), *local_vol
        )

    def reprice(self, engine_for):
        """Print each quote's error, under the engine from `engine_for(market_vol, days)`."""
        errors = []
        print("maturity     strike  market vol  QuantLib vol  error bp")
        for quote, maturity in zip(self.quotes, self.years, strict=True):
            strike, quoted = float(quote["strike"]), float(quote["market_vol"])
            side = ql.Option.Call if quote["type"] == "call" else ql.Option.Put
            days = round(maturity * self.year)
            expiry = ql.EuropeanExercise(TODAY + days)
            option = ql.VanillaOption(ql.PlainVanillaPayoff(side, strike), expiry)
            option.setPricingEngine(engine_for(quoted, days))
            found = option.impliedVolatility(option.NPV(), self.process(quoted), 1e-8)
            errors.append(1e4 * (found - quoted))
            print(f"{maturity:8.4f} {strike:10.4f} {quoted:11.4%} {found:13.4%} {errors[-1]:9.2f}")
        print(f"Worst of {len(errors)} quotes: {np.abs(errors).max():.2f} bp")
