"""The two smooth terms of the dual objective: phi(0, 0, v0), and the penalty on the multipliers.

Each option is divided by its vega, so that phi's gradient, its price, moves one for one with vol.
"""

from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.calibration.centre import HESTON_CENTRE, Centre
from otlsv_cli.calibration.dual import hjb
from otlsv_cli.calibration.dual.hessian import Linearised, Semiseparable
from otlsv_cli.calibration.settings import SolverSettings
from otlsv_cli.market import black
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.market.quotes import Targets
from otlsv_cli.numerics import mesh as axes
from otlsv_cli.numerics.european import averaged_payoffs, floored_vega
from otlsv_cli.numerics.forward import douglas_sweep
from otlsv_cli.numerics.mesh import Mesh

# The preconditioner is the Hessian on a coarse variance axis.
_COARSE_V_NODES = 8  # keep it within a factor of 5 of the true one, and mostly of 1.5
_COARSE_TOP = 0.3  # the share of the axis that they cover; there is next to no mass above it
_COARSE_CUTOFF = 3e-3  # for `Linearised.hessian`; its effect is below that of the coarse axis
_NO_MASS = 1e-12

# The penalty
_BASE_WEIGHT = 3e-8  # misses a matchable quote by about a basis point, until the anchor moves
_MAX_DEVIATIONS = 3.0  # the weight grows no more beyond this, or the wings would go unmatched
_STIFFENING_FACTOR, _MAX_STIFFNESS = 4.0, 16.0  # where the control jumps beside a quote
_SMALL_REPAIR = 7.5 * BASIS_POINT  # a quote that was moved by less is treated like any other
_MAX_REPAIR_STIFFNESS = 400.0  # at which a quote has next to no effect
_SMALL_MISS = 4 * BASIS_POINT  # if no accepted miss is larger, a full match leaves sigma2 smooth
_UNREACHABLE_MISS = 10 * BASIS_POINT  # at the base weight
_SHARE_LEFT_BY_ANCHOR = 1 / 16  # of a weight, once the anchor has moved a few times


class Dual:
    """Holds the control and the forward weights of the last evaluation.

    The targets come in order of maturity.
    """

    def __init__(
        self,
        mesh: Mesh,
        targets: Targets,
        p: float,
        iteration: hjb.Iteration,
        centre: Centre = HESTON_CENTRE,
    ) -> None:
        self.mesh = mesh = replace(mesh, coupling=centre.coupling)
        self.targets, self.iteration, self.centre = targets, iteration, centre
        ones, values = np.ones(mesh.shape[:2]), centre.shifted_values
        self.centre_values = ones[:, :, None] if values is None else values
        share, coupling = mesh.heston.eta_bar**2, ones if mesh.coupling is None else mesh.coupling
        span = (1 - share) * mesh.v[:, None] * (coupling[:, :, None] * self.centre_values)
        self.cost = hjb.Cost(p, share * mesh.v, coupling, span)
        self.policy = hjb.Policy.reference(self.cost)
        self.weights = np.zeros(mesh.shape)
        self.vega = floored_vega(targets.k, targets.maturity, targets.vol)
        self.payoffs = averaged_payoffs(mesh.x, targets.k) / self.vega[:, None]
        # The step that ends at each option's maturity.
        self.ends: Ints = np.searchsorted(mesh.t, targets.maturity) - 1
        steps, self._starts = np.unique(self.ends, return_index=True)
        self._smiles = list(zip(steps, np.split(self.payoffs, self._starts[1:]), strict=True))
        self._jump_at = np.full(len(mesh.dt), -1)
        self._jump_at[steps] = np.arange(len(steps))

    def around(self, centre: Centre, mesh: Mesh | None = None) -> "Dual":
        """Return the same problem with another centre or grid, not yet evaluated."""
        return Dual(mesh or self.mesh, self.targets, self.cost.p, self.iteration, centre)

    def evaluate(self, multipliers: Floats) -> tuple[float, Floats]:
        """Return the value and its gradient: one HJB solve, and one forward sweep."""
        parts = zip(np.split(multipliers, self._starts[1:]), self._smiles, strict=True)
        jumps = np.array([part @ payoffs for part, (_, payoffs) in parts])
        value = hjb.solve(self.mesh, self.cost, jumps, self._jump_at, self.iteration, self.policy)
        return value, self.sweep_forward()

    def sweep_forward(self) -> Floats:
        """Update the forward weights for the current control, and return the prices under it."""
        return self.prices(douglas_sweep(self.mesh, self.policy.sigma2, self.weights))

    def prices(self, laws: Floats) -> Floats:
        """Return each option's price under the laws of x at the end of each step, (n, nx)."""
        return np.concatenate([payoffs @ laws[step] for step, payoffs in self._smiles])

    def control(self) -> Floats:
        """Return u times the centre's values, which is 1 where sigma2 = C V: (n, nx, nv)."""
        return self.centre_values * self.policy.u

    def reset(self) -> None:
        """Forget the last control, which the next policy iteration would start from."""
        self.policy = hjb.Policy.reference(self.cost)

    def transport_cost(self) -> float:
        """Return the expected integral of H, measured from sigma2 = C V."""
        running = self.cost.running(self.control())
        return float(np.einsum("k,kij,kij->", self.mesh.dt, np.maximum(self.weights, 0), running))

    def linearised(self, response: Floats | None = None) -> Linearised:
        """Return the dual around its last control. `response` replaces `Cost.response`."""
        response = self.cost.response(self.policy.u) if response is None else response
        curvature = np.maximum(self.weights, 0.0) * response
        return Linearised(self.mesh, self.policy.sigma2, curvature)

    def preconditioner(self, rows: Ints) -> Semiseparable:
        """Return the Hessian on a grid that keeps only a few of the variance nodes."""
        mesh, kept = self.mesh, self._coarse_nodes()
        coarse = replace(mesh, w=mesh.w[kept])
        sigma2 = self.policy.sigma2.take(np.resize(kept, coarse.shape[2]), axis=2)
        weights = np.empty(coarse.shape)
        douglas_sweep(coarse, sigma2, weights)
        cost = replace(self.cost, span=self.cost.span[:, :, kept])
        response = cost.response(self.policy.u[:, :, kept])
        curvature = (weights * (weights > _NO_MASS))[:, :, : len(kept)] * response
        linearised = Linearised(coarse, sigma2[:, :, : len(kept)].copy(), curvature)
        cutoff = _COARSE_CUTOFF if len(kept) < len(mesh.w) else _COARSE_CUTOFF**2
        return linearised.hessian(self.payoffs[rows], self.ends[rows], cutoff)

    def _coarse_nodes(self) -> Ints:
        w, start = self.mesh.w, self.mesh.origin[1]
        if len(w) <= _COARSE_V_NODES:
            return np.arange(len(w))
        top = max(int(np.searchsorted(w, _COARSE_TOP * w[-1])), start + 1)
        return np.unique(np.round(axes.through(0, start, top, _COARSE_V_NODES)).astype(np.int64))


@dataclass(frozen=True, eq=False)
class Penalty:
    """The weight on each squared multiplier, which decides the quotes that bear any error.

    It accepts a miss on each quote of the weight times the multiplier, as measured from the anchor.
    Raising a weight ("stiffening") gives up some of that quote's fit for a smoother surface.
    Arrays are (m,), by maturity and strike. A method that changes nothing returns self.
    """

    base: Floats
    stiffness: Floats  # multiplies the base
    exempt: Bools  # from stiffening, since a repaired neighbour bears the miss
    is_automatic: bool  # False if the user set it
    stiffened_for_floor: bool = False  # some quotes need sigma2 below the correlation floor

    @classmethod
    def initial(cls, targets: Targets, settings: SolverSettings, repairs: Floats) -> "Penalty":
        """`repairs` is how far each target was moved to remove arbitrage, in vol."""
        is_automatic = settings.penalty is None and not settings.stops_on_prices
        given = np.full(len(targets), settings.penalty or 0.0)
        # A repair leaves a quote at the edge of arbitrage, which no diffusion quite reaches. An
        # isolated one should bear that miss in place of its neighbours, the more so if moved far.
        isolated = (repairs > 0) & (_neighbours(targets, repairs > 0) == 0) & is_automatic
        nearby = isolated | (_neighbours(targets, isolated) > 0)
        return cls(
            base=base_weights(targets) if is_automatic else given,
            stiffness=np.clip(isolated * (repairs / _SMALL_REPAIR) ** 3, 1, _MAX_REPAIR_STIFFNESS),
            exempt=_neighbours(targets, nearby) > 0,
            is_automatic=is_automatic,
        )

    @property
    def weights(self) -> Floats:
        return self.base * self.stiffness

    @property
    def final_weights(self) -> Floats:
        """The weights that still act on a finished calibration, whose anchor has moved."""
        anchor_moves = self.is_automatic & (self.stiffness == 1)
        return self.weights * np.where(anchor_moves, _SHARE_LEFT_BY_ANCHOR, 1.0)

    def neighbour_stiffening(self, targets: Targets) -> Floats:
        """Return how stiff each quote's stiffer neighbour is, from 0 (not at all) to 1."""
        return _neighbours(targets, 1 - 1 / self.stiffness)

    def stiffened(self, rows: Bools) -> "Penalty":
        """Raise these quotes' weights, up to a limit."""
        rows = rows & ~self.exempt & (self.stiffness < _MAX_STIFFNESS) & self.is_automatic
        if not rows.any():
            return self
        return replace(self, stiffness=self.stiffness * np.where(rows, _STIFFENING_FACTOR, 1.0))

    def stiffened_where_unreachable(self, accepted_miss: Floats) -> "Penalty":
        """Raise the weights of quotes whose multipliers only roughen the surface, for no gain."""
        excess = np.abs(accepted_miss) / self.stiffness / _UNREACHABLE_MISS * self.is_automatic
        if excess.max() <= 1:
            return self
        stiffness = self.stiffness * np.where(excess > 1, 2 * excess, 1.0)
        return replace(self, stiffness=stiffness, stiffened_for_floor=True)

    def anchor_may_move(self, accepted_miss: Floats) -> Bools:
        """Mark the quotes whose anchor may move: stiffened ones only if every miss is small."""
        free: Bools = (self.stiffness == 1) | (np.abs(accepted_miss).max() < _SMALL_MISS)
        return free & self.is_automatic


def base_weights(targets: Targets) -> Floats:
    """Return weights in proportion to the change in the control per unit of multiplier.

    That change is far larger in the wings and at short maturities, where a uniform weight would
    let one bad quote make the surface rough.
    """
    limit = _MAX_DEVIATIONS * targets.deviation
    k = np.clip(targets.k, -limit, limit)
    vega = black.vega(k, targets.maturity, targets.vol)
    change = targets.vol * np.exp(np.minimum(k, 0.0)) / (vega * np.sqrt(targets.maturity))
    return np.asarray(_BASE_WEIGHT * change)


def _neighbours(targets: Targets, values: Floats | Bools) -> Floats:
    """Return the greater of the values at the strikes on either side. None may be negative."""
    same_smile = np.diff(targets.maturity) == 0
    below, above = np.append(0.0, values[:-1] * same_smile), np.append(values[1:] * same_smile, 0.0)
    return np.asarray(np.maximum(below, above))
