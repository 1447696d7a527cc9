"""What it takes to set up a finished calibration's dual again."""

from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.centre import Centre
from otlsv_cli.calibration.settings import MODELS, PARAMETERS, ModelKind
from otlsv_cli.market.quotes import Targets


@dataclass(frozen=True, eq=False)
class DualRecord:
    """Arrays of (m,) follow the kept quotes. Every field is an array, so that it saves as is."""

    t: Floats  # (n + 1,) the calibration grid, as in `pde.mesh.Mesh`
    x: Floats  # (nx,)
    w: Floats  # (nv,)
    implicitness: Floats  # (n,)
    centre: Floats  # (n, nx, 1) where the cost is least; (n, nx, padded nv) after smoothing
    scalars: Floats  # (3,) the cost's p, the passes of policy iteration, and Mesh.follows_mean
    quotes: Floats  # (5, m) the fields of the Targets that were aimed at
    multipliers: Floats  # (m,)
    bias: Floats  # (m,)
    finer: Floats  # (m,) the part of the bias, in vol, that only the finer pricing grids see
    penalty: Floats  # (m,) the miss per unit of multiplier that the last solve accepted
    pins: Floats  # (5,) 1 for each of Heston's parameters that was given, and 0 if it was fitted
    mixing: Floats  # ()
    moves: Floats  # (2,) 1 if the centre was moved to reach the quotes, and 1 if to smooth
    model_index: Floats  # () in MODELS
    weight: Floats  # () this and the next three are the Centre's, with no elements for None
    coupling: Floats
    smooth: Floats
    easing: Floats
    trial: Floats  # (m,) the multipliers of the paper's problem, which set that weight
    # These four have no elements unless exotics were matched.
    shift: Floats  # (n, nx, padded nv) what that added to ln(centre)
    shift_coefficients: Floats  # of `matching.shapes.Shapes`, which gave it
    held_exotics: Floats  # (exotics,) 1 for each that the model follows
    unmatched_multipliers: Floats  # (m,) of the vanillas alone, whose dual gave those shapes

    def __post_init__(self) -> None:
        steps, count = len(self.t) - 1, len(self.multipliers)
        shapes = [array.shape for array in (self.implicitness, self.scalars, self.quotes)]
        facts = [
            array.shape for array in (self.pins, self.mixing, self.moves, self.weight, self.easing)
        ]
        plane, padded = (steps, len(self.x)), -(-len(self.w) // 4) * 4
        sound = (
            shapes == [(steps,), (3,), (5, count)]
            and facts == [(5,), (), (2,), (), ()]
            and self.model_index in range(len(MODELS))
            and {self.coupling.shape, self.smooth.shape} <= {plane, (0,)}
            and np.all(self.coupling > 0)
            and (self.weight == 0 or (0 < self.weight <= 1 and self.smooth.size > 0))
            and self.trial.shape == (count,)
            and self.centre.shape in ((*plane, 1), (*plane, padded))
            and self.shift.shape in ((0,), (*plane, padded))
            and self.shift_coefficients.ndim == self.held_exotics.ndim == 1
            and self.unmatched_multipliers.shape in ((0,), (count,))
            and all(array.shape == (count,) for array in (self.bias, self.finer, self.penalty))
            and all(a.ndim == 1 and np.all(np.diff(a) > 0) for a in (self.t, self.x, self.w))
            and min(len(self.x) - 3, len(self.w), steps, count, self.centre.min(), self.p - 1) > 0
            and np.isin(self.targets.maturity, self.t).all()
        )
        if not sound:
            raise ValueError("its record of the dual is damaged")

    @property
    def p(self) -> float:
        return float(self.scalars[0])

    @property
    def model(self) -> ModelKind:
        return MODELS[int(self.model_index)]

    @property
    def whole_centre(self) -> Centre:
        optional = self.coupling, self.smooth, self.shift
        coupling, smooth, shift = (array if array.size else None for array in optional)
        values = None if np.all(self.centre == 1) else self.centre
        facts = self.recentred, self.smoothed, shift
        return Centre(coupling, values, float(self.weight), smooth, float(self.easing), *facts)

    @property
    def smoothed(self) -> bool:
        return bool(self.moves[1])

    @property
    def recentred(self) -> bool:
        return bool(self.moves[0])

    @property
    def pinned(self) -> list[str]:
        return [name for name, pin in zip(PARAMETERS, self.pins, strict=True) if pin]

    @property
    def passes(self) -> int:
        return int(self.scalars[1])

    @property
    def follows_mean(self) -> bool:
        return bool(self.scalars[2])

    @property
    def targets(self) -> Targets:
        return Targets(*self.quotes)
