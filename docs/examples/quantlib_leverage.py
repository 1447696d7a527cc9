"""Reprice a classical calibration's quotes in QuantLib's Heston engine, with the exported leverage.

It does not need otlsv.

Usage: python quantlib_leverage.py out.npz out.errors.csv leverage.csv [STEPS SPOT_NODES V_NODES]
"""

import sys

import numpy as np
import QuantLib as ql
from quantlib_market import TODAY, Market

GRID = 240, 200, 50
DAMPING_STEPS = 0

if len(sys.argv) not in (4, 7):
    sys.exit(__doc__)
market = Market(*sys.argv[1:3])
if "clock_t" in market.surface:
    sys.exit("This surface has a clock, under which kappa and xi vary. QuantLib's are constant.")
grid = [int(count) for count in sys.argv[4:] or GRID]

table = np.loadtxt(sys.argv[3], delimiter=",", skiprows=1)
times = np.unique(table[:, 0]).tolist()
spots, values = (column.reshape(len(times), -1) for column in table.T[1:])
# Each time has its own spots, and is a column of the matrix.
leverage = ql.FixedLocalVolSurface(
    TODAY, times, spots.tolist(), ql.Matrix(values.T.tolist()), market.day_count
)

# The file's parameters are already mixed, so QuantLib's mixing factor stays at 1.
heston = [float(market.surface[key]) for key in ("v0", "kappa", "theta", "xi", "eta_bar")]
model = ql.HestonModel(ql.HestonProcess(market.rates, market.dividends, market.spot, *heston))
scheme = ql.FdmSchemeDesc.ModifiedCraigSneyd()
market.reprice(lambda *_: ql.FdHestonVanillaEngine(model, *grid, DAMPING_STEPS, scheme, leverage))
