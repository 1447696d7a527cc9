"""What a user may choose about the grid and the solver."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Literal

MOST_GRID_NODES = 100_000_000  # over all the steps; 800 MB for each array of that shape


@dataclass(frozen=True)
class Reference:
    """The Heston model to stay near, before mixing. Whatever is None is fitted to the quotes."""

    kappa: float | None = None
    theta: float | None = None
    xi: float | None = None
    eta_bar: float | None = None
    v0: float | None = None
    mixing: float = 1.0  # scales xi and eta_bar

    def given(self) -> dict[str, float]:
        values = asdict(self)
        return {name: v for name, v in values.items() if v is not None and name != "mixing"}

    def mixed(self, parameters: Mapping[str, float] | None = None) -> dict[str, float]:
        """Return these parameters, or else the given ones, after mixing."""
        parameters = self.given() if parameters is None else parameters
        scales = {"xi": self.mixing, "eta_bar": self.mixing}
        return {name: value * scales.get(name, 1.0) for name, value in parameters.items()}


@dataclass(frozen=True)
class GridSettings:
    """The grid that the dual is solved on. Whatever is None is chosen from the quotes."""

    x_nodes: int | None = None
    v_nodes: int | None = None
    x_range: tuple[float, float] | None = None  # of ln(S / forward), either side of 0
    v_max: float | None = None  # above v0
    spacing: Literal["concentrated", "uniform"] = "concentrated"
    steps_per_maturity: int | None = None
    time_spacing: Literal["graded", "uniform"] = "graded"


@dataclass(frozen=True)
class SolverSettings:
    p: float = 4.0  # the cost's exponent, above 1
    algorithm: Literal["policy_iteration", "single_pass"] = "policy_iteration"
    preconditioner: Literal["hessian", "none"] = "hessian"
    correction: bool = True  # remove the grid's bias
    smoothing: int = 0  # rounds of re-centring on a blurred copy of the surface
    tolerance_bp: float = 1.0  # a quote is matched when the saved model is this close in vol
    price_tolerance: float | None = None  # stop on the grid's price errors, as the paper does
    penalty: float | None = None  # on the squared multipliers; None is chosen from the quotes
    max_evaluations: int = 400  # HJB solves
