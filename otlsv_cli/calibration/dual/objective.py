"""The smooth part of the dual: phi(0, 0, v0) as a function of the multipliers.

Each option is divided by its vega, so that the gradient, its price, moves one for one with vol.
"""

from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.dual import hjb
from otlsv_cli.calibration.dual.hessian import Chain, Linearised
from otlsv_cli.calibration.settings import SolverSettings
from otlsv_cli.market import black
from otlsv_cli.market.quotes import Targets
from otlsv_cli.numerics import mesh as axes
from otlsv_cli.numerics.european import averaged_payoffs, floored_vega
from otlsv_cli.numerics.forward import douglas_sweep
from otlsv_cli.numerics.mesh import Mesh

# MERGED calibration.dual.objective

_NO_MASS = 1e-12


class Dual:
    """Holds the control and the forward weights of the last evaluation.

    The targets come in order of maturity. `centre`, (n, nx) or (n, nx, nv), is the control at
    which the cost is least, as a multiple of Heston's.
    """

    def __init__(
        self,
        mesh: Mesh,
        targets: Targets,
        p: float,
        iteration: hjb.Iteration,
        centre: Floats | None = None,
        exact_hessian: bool = False,
    ) -> None:
        self.mesh, self.targets, self.iteration = mesh, targets, iteration
        self.centre = np.atleast_3d(np.ones(mesh.shape[:2]) if centre is None else centre)
        self._crude_count = len(mesh.w) if exact_hessian else thresholds.CRUDE_V_NODES
        share = mesh.heston.eta_bar**2
        coupling = np.ones(mesh.shape[:2]) if mesh.coupling is None else mesh.coupling
        span = (1 - share) * mesh.v[:, None] * (coupling[:, :, None] * self.centre)
        self.cost = hjb.Cost(p, share * mesh.v, coupling, span)
        self.policy = hjb.Policy.reference(self.cost)
        self.weights = np.zeros(mesh.shape)
        self.vega = floored_vega(targets.k, targets.maturity, targets.vol)
        self.payoffs = averaged_payoffs(mesh.x, targets.k) / self.vega[:, None]
        self.ends: Ints = np.searchsorted(mesh.t, targets.maturity) - 1
        steps, self._starts = np.unique(self.ends, return_index=True)
        self._smiles = list(zip(steps, np.split(self.payoffs, self._starts[1:]), strict=True))
        self._jump_at = np.full(len(mesh.dt), -1)
        self._jump_at[steps] = np.arange(len(steps))

    def evaluate(self, multipliers: Floats) -> tuple[float, Floats]:
        """Return the value and its gradient: one HJB solve, and one forward sweep."""
        parts = zip(np.split(multipliers, self._starts[1:]), self._smiles, strict=True)
        jumps = np.array([part @ payoffs for part, (_, payoffs) in parts])
        value = hjb.solve(self.mesh, self.cost, jumps, self._jump_at, self.iteration, self.policy)
        laws = douglas_sweep(self.mesh, self.policy.sigma2, self.weights)
        return value, self.prices(laws)

    def prices(self, laws: Floats) -> Floats:
        """Return each option's price under the laws of x at the end of each step, (n, nx)."""
        return np.concatenate([payoffs @ laws[step] for step, payoffs in self._smiles])

    def reset(self) -> None:
        """Forget the last control, which the next policy iteration would start from."""
        self.policy = hjb.Policy.reference(self.cost)

    def transport_cost(self) -> float:
        """Return the expected H of the last control, whatever the centre's values."""
        running = self.cost.running(self.centre * self.policy.u)
        return float(np.einsum("k,kij,kij->", self.mesh.dt, np.maximum(self.weights, 0), running))

    def linearised(self, response: Floats | None = None) -> Linearised:
        """`response` stands in for the cost's own."""
        response = self.cost.response(self.policy.u) if response is None else response
        stiffness = np.maximum(self.weights, 0.0) * response
        return Linearised(self.mesh, self.policy.sigma2, stiffness)

    def preconditioner(self, rows: Ints) -> Chain:
        """Return the Hessian on a grid that keeps only a few of the variance nodes."""
        mesh, kept = self.mesh, self._crude_nodes()
        crude = replace(mesh, w=mesh.w[kept])
        sigma2 = self.policy.sigma2.take(np.resize(kept, crude.shape[2]), axis=2)
        weights = np.empty(crude.shape)
        douglas_sweep(crude, sigma2, weights)
        cost = replace(self.cost, span=self.cost.span[:, :, kept])
        response = cost.response(self.policy.u[:, :, kept])
        stiffness = (weights * (weights > _NO_MASS))[:, :, : len(kept)] * response
        linearised = Linearised(crude, sigma2[:, :, : len(kept)].copy(), stiffness)
        cutoff = thresholds.CRUDE_CUTOFF if len(kept) < len(mesh.w) else thresholds.CRUDE_CUTOFF**2
        return linearised.hessian(self.payoffs[rows], self.ends[rows], cutoff)

    def _crude_nodes(self) -> Ints:
        w, pin = self.mesh.w, self.mesh.origin[1]
        if len(w) <= self._crude_count:
            return np.arange(len(w))
        top = max(int(np.searchsorted(w, thresholds.CRUDE_TOP * w[-1])), pin + 1)
        return np.unique(np.round(axes.through(0, pin, top, self._crude_count)).astype(np.int64))


# MERGED calibration.dual.penalty
# The weight on each squared multiplier, which decides who bears what cannot be matched.
#
# A quote is missed by its weight times its multiplier, as measured from the anchor: its pull.


@dataclass(frozen=True, eq=False)
class Penalty:
    """A change that changes nothing returns the same object."""

    base: Floats  # (m,)
    stiffness: Floats  # (m,) multiplies the base
    spared: Bools  # (m,) never stiffened, since a repaired neighbour bears the miss
    adapts: bool  # not if the user gave one
    gave_way: bool = False  # on quotes that the correlation floor puts out of reach

    @classmethod
    def chosen(cls, targets: Targets, settings: SolverSettings, repairs: Floats) -> "Penalty":
        """`repairs` is how far each target was moved, in vol."""
        adapts = settings.penalty is None and not settings.stops_on_prices
        given = np.full(len(targets), settings.penalty or 0.0)
        # A repair leaves a quote near the edge of arbitrage, which no diffusion quite reaches. A
        # lone one bears that in place of its neighbours, the more so the farther it was moved.
        lone = (repairs > 0) & ~_beside(targets, repairs > 0) & adapts
        return cls(
            base=thresholds.PENALTY_WEIGHT * _bend(targets) if adapts else given,
            stiffness=np.clip(
                lone * (repairs / thresholds.SLIGHT_REPAIR) ** 3, 1.0, thresholds.MOST_DISTRUST
            ),
            spared=_beside(targets, lone | _beside(targets, lone)),
            adapts=adapts,
        )

    @property
    def weights(self) -> Floats:
        return self.base * self.stiffness

    @property
    def lasting(self) -> Floats:
        """The weights that still act on a finished calibration."""
        return self.weights * np.where(
            self.adapts & (self.stiffness == 1), thresholds.LEFT_BY_ANCHOR, 1.0
        )

    def shelter(self, targets: Targets) -> Floats:
        """Return how far, from 0 to 1, a neighbouring strike gives way in each quote's place."""
        giving, same_smile = 1 - 1 / self.stiffness, np.diff(targets.maturity) == 0
        below, above = np.append(0, giving[:-1] * same_smile), np.append(giving[1:] * same_smile, 0)
        return np.asarray(np.maximum(below, above))

    def stiffened(self, rows: Bools) -> "Penalty":
        """Raise these quotes' weights, up to a limit."""
        rows = rows & ~self.spared & (self.stiffness < thresholds.STIFFEST) & self.adapts
        if not rows.any():
            return self
        return replace(self, stiffness=self.stiffness * np.where(rows, thresholds.STIFFENING, 1.0))

    def giving_way(self, pull: Floats) -> "Penalty":
        """Stiffen the quotes that pull hardest.

        On a quote out of reach, a larger multiplier tears the surface for next to no gain.
        """
        excess = np.abs(pull) / self.stiffness / thresholds.HARDEST_PULL * self.adapts
        if excess.max() <= 1:
            return self
        stiffness = self.stiffness * np.where(excess > 1, 2 * excess, 1.0)
        return replace(self, stiffness=stiffness, gave_way=True)

    def may_pull_again(self, pull: Floats) -> Bools:
        """Return whose anchor may move: the stiffened only if every quote is within reach."""
        free: Bools = (self.stiffness == 1) | (np.abs(pull).max() < thresholds.WITHIN_REACH)
        return free & self.adapts


def _bend(targets: Targets) -> Floats:
    """Return how far a unit multiplier bends the control.

    That is far more in the wings and at short maturities, where an even weight would let one bad
    quote tear the surface.
    """
    reach = thresholds.FARTHEST_BEND * targets.deviation
    k = np.clip(targets.k, -reach, reach)
    vega = black.vega(k, targets.maturity, targets.vol)
    bend: Floats = targets.vol * np.exp(np.minimum(k, 0.0)) / (vega * np.sqrt(targets.maturity))
    return bend


def _beside(targets: Targets, rows: Bools) -> Bools:
    """Mark the strikes next to these, for targets in order of maturity and strike."""
    same_smile = np.diff(targets.maturity) == 0
    beside: Bools = np.append(False, rows[:-1] & same_smile)
    beside[:-1] |= rows[1:] & same_smile
    return beside
