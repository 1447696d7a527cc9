"""What a user may choose about the Heston reference, the grid and the solver."""

from dataclasses import dataclass, fields
from typing import Literal, get_args

from otlsv_cli.model.heston import Heston

ModelKind = Literal["transport", "classical", "paper"]
MODELS: tuple[ModelKind, ...] = get_args(ModelKind)
PARAMETERS = tuple(field.name for field in fields(Heston))
MAX_GRID_NODES = 100_000_000  # over all the steps; 800 MB for each array of that shape


@dataclass(frozen=True)
class Reference:
    """The Heston model to stay near, before mixing. Whatever is None is fitted to the quotes."""

    kappa: float | None = None
    theta: float | None = None
    xi: float | None = None
    eta_bar: float | None = None
    v0: float | None = None
    mixing: float = 1.0  # scales xi and eta_bar
    fitted: tuple[str, ...] = ()  # the parameters above whose values came from the quotes

    def given(self) -> dict[str, float]:
        """Return the parameters that have values."""
        return {name: value for name in PARAMETERS if (value := getattr(self, name)) is not None}

    @property
    def unpinned(self) -> tuple[str, ...]:
        """The parameters that the user did not give."""
        return tuple(name for name in PARAMETERS if name in self.fitted or name not in self.given())

    def mixed(self) -> dict[str, float]:
        """Return the given parameters after mixing."""
        scales = {"xi": self.mixing, "eta_bar": self.mixing}
        return {name: value * scales.get(name, 1.0) for name, value in self.given().items()}

    def heston(self) -> Heston:
        """Return the model, once every parameter is known."""
        return Heston(**self.mixed())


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

    @property
    def chooses_variance_axis(self) -> bool:
        return (self.v_nodes, self.v_max, self.spacing) == (None, None, "concentrated")


@dataclass(frozen=True)
class SolverSettings:
    model: ModelKind = "transport"
    p: float = 4.0  # the cost's exponent, above 1
    algorithm: Literal["policy_iteration", "single_pass"] = "policy_iteration"
    preconditioner: Literal["hessian", "none"] = "hessian"
    correction: bool = True  # remove the grid's bias
    smoothing: int = 0  # rounds of re-centring on a blurred copy of the surface
    tolerance_bp: float = 1.0  # a quote is matched when the saved model is this close in vol
    price_tolerance: float | None = None  # stop on the grid's price errors, as the paper does
    penalty: float | None = None  # on the squared multipliers; None is chosen from the quotes
    max_evaluations: int = 400  # HJB solves

    @property
    def stops_on_prices(self) -> bool:
        """Whether `price_tolerance` applies. It cannot where a correction moves the targets."""
        return self.price_tolerance is not None and not self.correction
