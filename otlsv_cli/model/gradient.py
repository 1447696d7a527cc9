"""How a price moves with a surface's own numbers."""

from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.model.surface import Surface


@dataclass(frozen=True, eq=False)
class Gradient:
    """One array, so that it adds and extrapolates as one: sigma2's nodes in v, and then ln C."""

    packed: Floats  # (n, nx, nv + 1)
    # How far a coarser grid or a wider band would move it. It has a sign, so a hedge can cancel it.
    doubt: Floats | float = 0.0

    @classmethod
    def zero(cls, surface: Surface) -> "Gradient":
        steps, nx, nv = surface.sigma2.shape
        return cls(np.zeros((steps, nx, nv + 1)))

    @property
    def sigma2(self) -> Floats:
        return self.packed[:, :, :-1]

    @property
    def log_coupling(self) -> Floats:
        """With sigma2 held. It is left at 0 on a surface with no coupling."""
        return self.packed[:, :, -1]

    def __add__(self, other: "Gradient") -> "Gradient":
        return Gradient(self.packed + other.packed, self.doubt + other.doubt)

    def __sub__(self, other: "Gradient") -> "Gradient":
        return Gradient(self.packed - other.packed, self.doubt - other.doubt)

    def __mul__(self, factor: float) -> "Gradient":
        return Gradient(factor * self.packed, factor * self.doubt)
