"""Smooth the surface and keep the fit.

The optimum has a spike at each strike just before its maturity. Centring the cost on a blurred
copy of the control lets the centre do the work, so the multipliers shrink, and the spikes too.
"""

import numpy as np

from otlsv_cli.calibration.descent import Descent
from otlsv_cli.calibration.recentring import HIGHEST_CENTRE, blurred
from otlsv_cli.market.black import BASIS_POINT

_PASSES = 72  # a Gaussian of six cells, which is about the gap between strikes
_FAR_PASSES = 8  # where the quotes need sharp features, the dual could not put back more
_GOAL = 2 * BASIS_POINT
_STEPS = 8
_LOWEST_CENTRE = 0.1  # or else rounds press rare, high variances against the floor


def smooth(descent: Descent) -> None:
    """Run the rounds that the settings ask for, unless the model is still its own centre."""
    passes = _FAR_PASSES if descent.recentred else _PASSES
    for _ in range(descent.settings.smoothing):
        descent.stage = "smoothing"
        if descent.exhausted or not descent.multipliers.any():
            return
        lowest = min(_LOWEST_CENTRE, descent.dual.centre.min())
        centre = np.clip(blurred(descent.control(), passes), lowest, HIGHEST_CENTRE)
        descent.restart(descent.dual.mesh, centre)
        descent.minimise(_GOAL, steps=_STEPS)
