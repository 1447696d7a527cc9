"""The smooth part of the dual: phi(0, 0, v0) as a function of the multipliers.

Each option is divided by its vega, so that the gradient, its price, moves one for one with vol.
"""

from dataclasses import replace

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.calibration.centre import HESTON_CENTRE, Centre
from otlsv_cli.calibration.dual import hjb
from otlsv_cli.calibration.dual.hessian import Linearised, Semiseparable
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
