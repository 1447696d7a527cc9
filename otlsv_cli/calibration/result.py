"""What a calibration reports while it runs and when it ends."""

from dataclasses import dataclass

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.matching.quotes import Matching
from otlsv_cli.calibration.record import DualRecord
from otlsv_cli.model.surface import Surface


@dataclass(frozen=True)
class Progress:
    stage: str  # a few words for a person
    evaluations: int  # HJB solves so far
    worst_bp: float  # the largest miss


@dataclass(frozen=True, eq=False)
class Fit:
    """A model and how well it matches. Every number is finite, also where it did not converge.

    Arrays follow the order of the targets. Prices are those of `market.black`: out of the money,
    undiscounted, over the forward.
    """

    surface: Surface
    multipliers: Floats  # (m,) cost per unit of implied vol
    model_price: Floats  # (m,) of the saved model, solved accurately
    model_vol: Floats  # (m,) its implied vol
    uncertainty: Floats  # (m,) the estimated error of model_vol
    grid_price: Floats  # (m,) on the calibration grid
    bias: Floats  # (m,) the vol by which the grid's targets were lowered
    converged: bool  # the optimiser reached its optimum, whether or not that matches every quote
    causes: tuple[str, ...]  # why quotes were missed or the solver stopped, each with its cure
    warnings: tuple[str, ...]  # worth telling even where every quote is matched
    evaluations: int  # HJB solves
    cost: float  # the transport cost from the Heston reference
    centre_weight: float  # of the smooth leverage in the cost's centre, from 0 to 1
    warm: bool  # it began from an earlier calibration
    record: DualRecord
    history: Floats  # (evaluations,) the largest miss on the grid after each solve, in bp
    matching: Matching | None = None  # of exotics, if that was asked for
