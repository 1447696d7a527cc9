"""QuantLib's Heston SLV calibration on the EUR/USD example.

    python benchmarks/quantlib_slv.py SETTING [--reprice]

Prints one JSON line. The seconds cover the local vol and the leverage. This script reads the
example's files itself and imports nothing of otlsv, so its whole process can be timed too.
"""

import csv
import json
import math
import sys
import time
from pathlib import Path

import numpy as np
import QuantLib as ql
import yaml

CONFIG = Path(__file__).parents[1] / "configs" / "eurusd_2012-08-23.yaml"
TODAY = ql.Date(23, 8, 2012)
MONTHS = ql.Thirty360(ql.Thirty360.BondBasis)  # makes n months n / 12 years
SCHEME = ql.FdmSchemeDesc.ModifiedCraigSneyd()
# The best of about 100 tried on these very quotes; nearby values can be far worse. The columns are
# the x and v nodes, the first and last steps a year and their decay, the x and v tails, the least
# v, and the nodes' density there.
SETTINGS = {
    "fastest": ("andreasen_huge", 31, 101, 300, 12, 3.0, 1e-3, 1e-7, 1e-10, 1e-8),
    "fast": ("andreasen_huge", 41, 151, 400, 15, 2.0, 1e-3, 1e-7, 1e-10, 1e-8),
    "medium": ("andreasen_huge", 51, 151, 500, 30, 3.0, 1e-3, 1e-7, 1e-10, 1e-8),
    "fine": ("dupire", 51, 601, 500, 30, 3.0, 1e-3, 1e-9, 1e-11, 5e-9),
}


class Example:
    def __init__(self):
        ql.Settings.instance().evaluationDate = TODAY
        config = yaml.safe_load(CONFIG.read_text())
        market, heston = config["market"], config["heston"]
        self.spot = market["spot"]
        self.handle = ql.QuoteHandle(ql.SimpleQuote(self.spot))
        self.curves = [self._curve(**market[name]) for name in ("rate", "dividend")]
        parameters = (heston[name] for name in ("v0", "kappa", "theta", "xi", "eta_bar"))
        self.model = ql.HestonModel(ql.HestonProcess(*self.curves, self.handle, *parameters))
        with (CONFIG.parent / config["quotes"]).open() as file:
            self.quotes = [self._quote(row) for row in csv.DictReader(file)]
        self.dates = sorted({option.exercise().lastDate() for option, _, _ in self.quotes})

    @staticmethod
    def _curve(tenors, values):
        dates = [TODAY + ql.Period(tenor) for tenor in tenors]
        pairs = zip(values, dates, strict=True)
        factors = [math.exp(-rate * MONTHS.yearFraction(TODAY, date)) for rate, date in pairs]
        curve = ql.DiscountCurve([TODAY, *dates], [1.0, *factors], MONTHS)
        curve.enableExtrapolation()
        return ql.YieldTermStructureHandle(curve)

    @staticmethod
    def _quote(row):
        side = ql.Option.Call if row["type"] == "call" else ql.Option.Put
        payoff = ql.PlainVanillaPayoff(side, float(row["strike"]))
        exercise = ql.EuropeanExercise(TODAY + ql.Period(row["maturity"]))
        return ql.VanillaOption(payoff, exercise), payoff, float(row["implied_vol"])

    def andreasen_huge(self):
        basket = ql.CalibrationSet()
        for option, _, vol in self.quotes:
            basket.push_back((option, ql.SimpleQuote(vol)))
        kind = ql.AndreasenHugeVolatilityInterpl
        fitted = kind(basket, self.handle, *self.curves, kind.CubicSpline, kind.CallPut)
        return ql.AndreasenHugeLocalVolAdapter(fitted)

    def dupire(self):
        """Put every smile on one row of strikes, by a spline in variance that levels off."""
        from scipy.interpolate import CubicSpline

        strikes = self.spot * np.exp(0.15 * np.sinh(np.linspace(-3, 3, 81)))
        vols = np.empty((len(strikes), len(self.dates)))
        for column, date in zip(vols.T, self.dates, strict=True):
            smile = [(p.strike(), v) for o, p, v in self.quotes if o.exercise().lastDate() == date]
            quoted, vol = np.array(sorted(smile)).T
            variance = CubicSpline(np.log(quoted), vol**2, bc_type="natural")
            inside, span = np.clip(strikes, *quoted[[0, -1]]), np.log(quoted[-1] / quoted[0])
            beyond = span * np.tanh(np.log(strikes / inside) / span)
            column[:] = np.sqrt(variance(np.log(inside)) + beyond * variance(np.log(inside), 1))
        table = self.dates, strikes.tolist(), ql.Matrix(vols.tolist())
        black = ql.BlackVarianceSurface(TODAY, ql.NullCalendar(), *table, MONTHS)
        black.setInterpolation("bicubic")
        black.enableExtrapolation()
        handle = ql.BlackVolTermStructureHandle(black)
        return ql.NoExceptLocalVolSurface(handle, *self.curves, self.handle, 0.12)

    def leverage(self, setting):
        source, nx, nv, *steps, x_tail, v_tail, v_min, density = SETTINGS[setting]
        local_vol = getattr(self, source)()
        local_vol.enableExtrapolation()
        mesh = nx, nv, *steps, 0, 2, 0.1, x_tail, 10000, 1e-5, v_tail, v_min, 0.01, density, 1.0
        methods = ql.FdmHestonGreensFct.Gaussian, ql.FdmSquareRootFwdOp.Power, SCHEME
        parameters = ql.HestonSLVFokkerPlanckFdmParams(*mesh, 1e-5, *methods)
        return ql.HestonSLVFDMModel(
            local_vol, self.model, self.dates[-1], parameters
        ).leverageFunction()

    def worst_error_bp(self, leverage):
        engine = ql.FdHestonVanillaEngine(self.model, 200, 200, 100, 0, SCHEME, leverage)
        worst = 0.0
        for option, payoff, vol in self.quotes:
            option.setPricingEngine(engine)
            date = option.exercise().lastDate()
            discount, carry = (curve.discount(date) for curve in self.curves)
            root = math.sqrt(MONTHS.yearFraction(TODAY, date))
            terms = payoff.optionType(), payoff.strike(), self.spot * carry / discount
            found = ql.blackFormulaImpliedStdDev(
                *terms, option.NPV(), discount, 0, vol * root, 1e-10
            )
            worst = max(worst, 1e4 * abs(found / root - vol))
        return worst


def main():
    example = Example()
    import scipy.interpolate  # noqa: F401  (loading code is not part of the solve)

    start = time.perf_counter()
    leverage = example.leverage(sys.argv[1])
    seconds = time.perf_counter() - start
    error = example.worst_error_bp(leverage) if "--reprice" in sys.argv else None
    print(json.dumps({"seconds": seconds, "max_error_bp": error}))


if __name__ == "__main__":
    main()
