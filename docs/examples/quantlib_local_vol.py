"""Reprice a calibration's quotes in QuantLib, on the exported local vol. It does not need otlsv.

Usage: python quantlib_local_vol.py out.npz out.errors.csv local-vol.csv
"""

import sys

import numpy as np
import QuantLib as ql
from quantlib_market import TODAY, Market

TIME_STEPS, SPOT_NODES, DAMPING_STEPS = 400, 400, 0

if len(sys.argv) != 4:
    sys.exit(__doc__)
market = Market(*sys.argv[1:3])

time, level, vol = np.loadtxt(sys.argv[3], delimiter=",", skiprows=1, unpack=True)
times, spots = np.unique(time).tolist(), np.unique(level).tolist()
matrix = ql.Matrix(vol.reshape(len(times), len(spots)).T.tolist())  # a row for each spot
local_vol = ql.FixedLocalVolSurface(TODAY, times, spots, matrix, market.day_count)


def engine_for(market_vol, days):
    # On a clock the vol jumps from day to day, so no step may straddle two days.
    steps = days * (TIME_STEPS // days + 1) if "clock_t" in market.surface else TIME_STEPS
    # The engine uses the Black vol only to choose the width of its grid.
    process = market.process(1.5 * market_vol, ql.LocalVolTermStructureHandle(local_vol))
    return ql.FdBlackScholesVanillaEngine(
        process, steps, SPOT_NODES, DAMPING_STEPS, ql.FdmSchemeDesc.Douglas(), True
    )


market.reprice(engine_for)
