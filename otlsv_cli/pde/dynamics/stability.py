"""The check on mass that was carried over a coarse grid."""

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.errors import SolverError
from otlsv_cli.pde.european import BLOWN_UP


def check_stable(mass: Floats) -> None:
    if not np.abs(mass).sum() < BLOWN_UP:
        raise SolverError(
            "The forward equation of this surface is unstable on a coarse grid, so there is no "
            "forward smile or effective correlation. Price a forward_start to see the first."
        )
