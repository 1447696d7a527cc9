"""The HJB equation, solved backward by Douglas's scheme with policy iteration.

With sigma2 = floor + span u, the cost is H(u) = (p - 1) u^(1 + p) + (p + 1) u^(1 - p) - 2p, and
N(phi) = sup over u of {sigma2 gamma(phi) - H} is reached at u^p = y + sqrt(y^2 + 1), where
y = span gamma(phi) / (2 (p^2 - 1)). One step from U is

    Z = U + theta dt [(A0 + A2) U + N(Z)]
    (I - theta dt A2) (U_new - U) = (Z - U) / theta

The control belongs to Z, so the transposed scheme gives this discrete value's exact gradient.
"""

from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.numerics import adi
from otlsv_cli.numerics.jit import kernel
from otlsv_cli.numerics.lanes import (
    WIDTH,
    if_less,
    load,
    magnitude,
    power,
    spread,
    sqrt,
    store,
    total,
)
from otlsv_cli.numerics.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Cost:
    """H is least at sigma2 = floor + span, and infinite at the floor."""

    p: float
    floor: Floats  # (n, nv) eta_bar^2 v
    coupling: Floats  # (n, nx) C, which multiplies the floor
    span: Floats  # (n, nx, nv) (1 - eta_bar^2) C v, times the centre

    def running(self, u: Floats) -> Floats:
        """Return H(u)."""
        p, raised = self.p, self._raised(u)
        return np.asarray(u * ((p - 1) * raised + (p + 1) / raised) - 2 * p)

    def response(self, u: Floats) -> Floats:
        """Return N'': the change of the optimal sigma2 per unit of gamma(phi)."""
        p, raised = self.p, self._raised(u)
        return np.asarray(self.span**2 * u / (p * (p**2 - 1) * (raised + 1 / raised)))

    def _raised(self, u: Floats) -> Floats:
        return np.asarray(np.square(np.square(u)) if self.p == 4 else u**self.p)


@dataclass(frozen=True, eq=False)
class Policy:
    """A control on every step and node, (n, nx, nv). A solve starts from it and overwrites it."""

    u: Floats
    running: Floats  # H(u)
    sigma2: Floats

    @classmethod
    def reference(cls, cost: Cost) -> "Policy":
        floor = cost.coupling[:, :, None] * cost.floor[:, None]
        return cls(np.ones_like(cost.span), np.zeros_like(cost.span), floor + cost.span)


@dataclass(frozen=True)
class Iteration:
    """Policy iteration ends once no control changes by more than `tolerance` of itself."""

    passes: int  # 0 takes the control from the later time's phi: the paper's algorithm 1
    tolerance: float


def solve(
    mesh: Mesh, cost: Cost, jumps: Floats, jump_at: Ints, iteration: Iteration, policy: Policy
) -> float:
    """Return phi today. It jumps by jumps[jump_at[k]], (nx,), at the end of step k unless -1."""
    work = mesh.work(4)
    nv = mesh.shape[2]
    _solve(
        *mesh.stencils,
        mesh.dt,
        mesh.implicitness,
        float(cost.p),
        cost.floor,
        cost.coupling,
        cost.span,
        jumps,
        jump_at,
        iteration.passes,
        iteration.tolerance,
        work,
        np.empty((3, nv)),
        np.empty((nv, WIDTH)),
        policy.u,
        policy.running,
        policy.sigma2,
    )
    return float(work[0, mesh.origin[0], mesh.origin[1] + 1])


@kernel
def _improve(
    gamma: Floats,
    p: float,
    floor: Floats,
    coupling: Floats,
    k: int,
    span: Floats,
    phi: Floats,
    tolerance: float,
    control: Floats,
    running: Floats,
    sigma2: Floats,
) -> float:
    """Set the control that is optimal for phi, and count the nodes where it moved."""
    nx, nv = span.shape
    moved = spread(0.0)
    scale = 0.5 / (p * p - 1.0)
    for i in range(nx):
        below, above = max(i - 1, 0), min(i + 1, nx - 1)
        lower, upper = scale * gamma[0, i], scale * gamma[2, i]
        for j in range(0, nv, WIDTH):
            here, width = load(phi, i, j + 1), load(span, i, j)
            y = width * (
                lower * (load(phi, below, j + 1) - here) + upper * (load(phi, above, j + 1) - here)
            )
            root = sqrt(y * y + 1.0)
            size = root + magnitude(y)
            raised = if_less(y, 0.0, 1.0 / size, size)  # y + root would cancel
            u = sqrt(sqrt(raised)) if p == 4.0 else power(raised, 1.0 / p)
            moved = moved + if_less(tolerance * u, magnitude(u - load(control, i, j)), 1.0, 0.0)
            store(control, i, j, u)
            store(running, i, j, 2.0 * u * (p * root - y) - 2.0 * p)
            store(sigma2, i, j, coupling[k, i] * load(floor, k, j) + width * u)
    return total(moved)


@kernel
def _evaluate(
    gamma: Floats,
    weight: float,
    sigma2: Floats,
    running: Floats,
    phi: Floats,
    explicit: Floats,
    ratios: Floats,
    z: Floats,
) -> None:
    """Solve (I - weight sigma2 gamma) z = phi + explicit - weight H."""
    nx, nv = sigma2.shape
    for i in range(nx):
        below, lower, upper = max(i - 1, 0), weight * gamma[0, i], weight * gamma[2, i]
        for j in range(0, nv, WIDTH):
            variance = load(sigma2, i, j)
            a, c = lower * variance, upper * variance
            pivot = 1.0 / (1.0 + a + c - a * load(ratios, below, j + 1))
            known = load(phi, i, j + 1) + load(explicit, i, j + 1) - weight * load(running, i, j)
            store(ratios, i, j + 1, c * pivot)
            store(z, i, j + 1, (known + a * load(z, below, j + 1)) * pivot)
    for i in range(nx - 2, -1, -1):
        for j in range(0, nv, WIDTH):
            inflow = load(ratios, i, j + 1) * load(z, i + 1, j + 1)
            store(z, i, j + 1, load(z, i, j + 1) + inflow)


@kernel
def _solve(
    gamma: Floats,
    slope: Floats,
    cross: Floats,
    along_v: Floats,
    dt: Floats,
    implicitness: Floats,
    p: float,
    floor: Floats,
    coupling: Floats,
    span: Floats,
    jumps: Floats,
    jump_at: Ints,
    passes: int,
    tolerance: float,
    work: Floats,
    factors: Floats,
    columns: Floats,
    control: Floats,
    running: Floats,
    sigma2: Floats,
) -> None:
    phi, explicit, ratios, z = work[0], work[1], work[2], work[3]
    steps, nx, nv = span.shape
    for k in range(steps - 1, -1, -1):
        if jump_at[k] >= 0:
            for i in range(nx):
                for j in range(0, nv, WIDTH):
                    store(phi, i, j + 1, load(phi, i, j + 1) + jumps[jump_at[k], i])
        weight, width = dt[k] * implicitness[k], span[k]
        u, h, variance = control[k], running[k], sigma2[k]
        adi.apply_v(slope[min(k, len(slope) - 1)], cross, along_v[k], weight, weight, phi, explicit)
        if passes == 0:
            _improve(gamma, p, floor, coupling, k, width, phi, tolerance, u, h, variance)
            _evaluate(gamma, weight, variance, h, phi, explicit, ratios, z)
        for _ in range(passes):
            _evaluate(gamma, weight, variance, h, phi, explicit, ratios, z)
            moved = _improve(gamma, p, floor, coupling, k, width, z, tolerance, u, h, variance)
            if moved == 0.0:
                break
        for i in range(nx):
            for j in range(0, nv, WIDTH):
                store(z, i, j + 1, load(z, i, j + 1) - load(phi, i, j + 1))
        adi.factor_v(along_v[k], weight, factors)
        adi.solve_v(factors, z, columns, z)
        scale = 1.0 / implicitness[k]
        for i in range(nx):
            for j in range(0, nv, WIDTH):
                store(phi, i, j + 1, load(phi, i, j + 1) + scale * load(z, i, j + 1))
