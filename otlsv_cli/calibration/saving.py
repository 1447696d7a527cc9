"""From the dual's control on the calibration grid to the surface that is saved."""

from dataclasses import replace

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.control import local_mean, tail_weight
from otlsv_cli.calibration.dual.objective import Dual
from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.market.clock import Clock
from otlsv_cli.market.curves import Market
from otlsv_cli.market.quotes import Targets
from otlsv_cli.model.surface import Gradient, Model, Surface
from otlsv_cli.numerics import operators
from otlsv_cli.numerics.forward import Work, douglas_step
from otlsv_cli.numerics.mesh import Mesh
from otlsv_cli.numerics.operators import bracket

_V_RATIO = 1.4  # between neighbouring nodes, over the range that E[V] moves through
_CURVE_ERROR = 1e-7  # in the log forward or discount, above which a curve's tenor gets a node
_MAX_TENORS = 50

_CLASSICAL_PASSES = 3  # in each step; each cuts the error in E[V | x] several times
_MAX_MEAN_RATIO = 4.0  # between two nearby models' E[V | x]; more comes only of negative mass
# A Gaussian of three cells is enough to stop a sawtooth, and a wider one slows the correction.
_GAUSSIAN = np.exp(-0.5 * (np.arange(-9, 10) / 3) ** 2)
_GAUSSIAN /= _GAUSSIAN.sum()


def build_surface(
    mesh: Mesh, control: Floats, market: Market, targets: Targets, clock: Clock | None = None
) -> Surface:
    """Return the model whose sigma2 / v is C (eta_bar^2 + (1 - eta_bar^2) control).

    With a clock, the mesh and the targets are in its variance time, and the result is not.
    """
    own, maturities = mesh.t, np.unique(targets.maturity)
    if clock:
        own, maturities = clock.calendar_time(own), clock.calendar_time(maturities)
    v = _fixed_axis(mesh)
    sigma2 = control @ _control_to_sigma2(mesh, v)
    sigma2 += mesh.heston.eta_bar**2 * v
    coupling = mesh.coupling
    if coupling is not None:
        sigma2 *= coupling[:, :, None]
    t = _with_tenors(own, market)
    if len(t) > len(own):
        steps = np.searchsorted(own, t[:-1], side="right") - 1
        sigma2, coupling = sigma2[steps], None if coupling is None else coupling[steps]
    if mesh.heston.eta_bar == 0:  # there is no covariance for it to scale
        coupling = None
    cash = market.cash.up_to(float(t[-1]))
    nearest = t[1:][np.abs(cash.ex[:, None] - t[1:]).argmin(axis=1)]
    # The forward is net of a dividend that is a rounding error later, and the file must agree.
    cash = replace(cash, ex=np.where(np.abs(nearest - cash.ex) <= SAME_TIME, nearest, cash.ex))
    curves = market.forward(t), market.discount(t)
    members = t, mesh.x, v, sigma2, *curves, mesh.heston, maturities, coupling, cash
    return Model(*members, clock=clock) if clock else Surface(*members)


def classical_surface(dual: Dual, market: Market, clock: Clock | None) -> Surface:
    """Return the model sigma2 = L(t, x) V that gives x the same laws as the dual's control does.

    By Gyongy's theorem (1986), L is E[sigma2 | x] / E[V | x], with the second mean taken under
    the classical model itself. That holds step by step on the grid too. The ratio of the two
    models' E[V | x] is blurred, since its feedback through the covariance would grow a sawtooth.
    The correction removes the small change that this makes to the prices.
    """
    mesh, share = dual.mesh, dual.mesh.heston.eta_bar**2
    own = dual.cost.coupling * (share + (1 - share) * local_mean(dual, dual.control()))
    gamma, _, cross, along_v = mesh.by_node
    slope, weight = (
        operators.mixed_term(mesh.x, operators.first_derivative(mesh.x)),
        tail_weight(dual),
    )
    work, leverage = Work.today(mesh), np.empty_like(own)
    logs, limit, pad = np.zeros(len(mesh.x)), np.log(_MAX_MEAN_RATIO), len(_GAUSSIAN) // 2
    for k, (dt, v) in enumerate(zip(mesh.dt, mesh.v, strict=True)):
        start, wanted = work.mass.copy(), _log_mean_variance(dual.weights[k], v)
        # The mean is taken at the middle of the step, where the mass depends on L in turn.
        for _ in range(_CLASSICAL_PASSES):
            work.mass[:], leverage[k] = start, own[k] * np.exp(logs)
            scaled_slope = operators.by_node(slope * np.sqrt(leverage[k]))
            sigma2, implicit = leverage[k][:, None] * v, dt * mesh.implicitness[k]
            douglas_step(gamma, scaled_slope, cross, along_v[k], sigma2, dt, implicit, *work)
            logs = weight[k] * np.clip(wanted - _log_mean_variance(work.middle, v), -limit, limit)
            logs = np.convolve(logs, _GAUSSIAN)[pad:-pad]
    mesh = replace(mesh, coupling=leverage)
    return build_surface(mesh, np.ones(mesh.shape), market, dual.targets, clock)


def control_gradient(mesh: Mesh, surface: Surface, gradient: Gradient) -> tuple[Floats, Floats]:
    """The adjoint of `build_surface`: return the gradients in the control and in ln C."""
    gradient = _before_extension(surface.in_variance_time, gradient)
    # A time that has been to the calendar and back may be a rounding error short.
    starts = np.searchsorted(surface.in_variance_time.t, mesh.t[:-1] * (1 - 1e-11))
    to_sigma2 = _control_to_sigma2(mesh, surface.v)
    by_control = np.add.reduceat(gradient.sigma2, starts) @ to_sigma2.transpose(0, 2, 1)
    if mesh.coupling is not None:
        by_control *= mesh.coupling[:, :, None]
    by_coupling = gradient.log_coupling + np.einsum("kij,kij->ki", gradient.sigma2, surface.sigma2)
    return by_control, np.add.reduceat(by_coupling, starts)


def last_period_shares(surface: Surface) -> Floats:
    """Return each step's share of the time between the last two quoted maturities."""
    start, end = np.append(0.0, surface.maturities)[-2:]
    return np.asarray(np.diff(surface.t.clip(start, end)) / (end - start))


def _before_extension(surface: Surface, gradient: Gradient) -> Gradient:
    """Move the gradient in steps after the last quote to the steps of which they are the mean."""
    late = surface.t[1:] > surface.maturities.max(initial=0.0) * (1 + 1e-11)
    if late.all() or not late.any():
        return gradient
    moved = last_period_shares(surface)[:, None, None] * gradient.packed[late].sum(axis=0)
    if surface.coupling is not None:
        moved[:, :, -1] *= surface.coupling / surface.coupling[-1]
    return Gradient(np.where(late[:, None, None], 0.0, gradient.packed + moved))


def _log_mean_variance(mass: Floats, v: Floats) -> Floats:
    """Return ln E[V | x]. Any negative mass in a thin wing is left out."""
    positive = np.maximum(mass, 1e-300)
    return np.asarray(np.log(np.maximum(positive @ v / positive.sum(axis=1), 1e-300)))


def _control_to_sigma2(mesh: Mesh, v: Floats) -> Floats:
    """Return each step's map from the control to sigma2 above its floor, at the fixed nodes v."""
    first = 1 if len(mesh.w) > 1 else 0  # sigma2 is 0 at v = 0, whatever the control
    below, share = bracket(mesh.w[first:], v / mesh.scale[:, None])
    columns = np.arange(mesh.shape[2])[:, None] - first - below[:, None]
    weights = (columns == 0) * (1 - share[:, None]) + (columns == 1) * share[:, None]
    return np.asarray(weights * ((1 - mesh.heston.eta_bar**2) * v))


def _fixed_axis(mesh: Mesh) -> Floats:
    """Return variance nodes that cover the moving ones of every step."""
    low, high = mesh.scale.min(), mesh.scale.max()
    if len(mesh.w) == 1:
        return np.array([0.0, low, 2 * high])
    if high < 1.05 * low:
        return np.asarray(low * mesh.w)
    between = np.geomspace(low, high, 1 + int(np.ceil(np.log(high / low) / np.log(_V_RATIO))))
    return np.asarray(np.r_[low * mesh.w[mesh.w < 1], between, high * mesh.w[mesh.w > 1]])


def _with_tenors(t: Floats, market: Market) -> Floats:
    """Add the tenors at which the curves bend most, since the file is log-linear between times."""
    tenors = np.union1d(market.rate.tenors, market.dividend.tenors)
    tenors = np.union1d(tenors, market.cash.ex)
    tenors = tenors[tenors < t[-1]]
    bend = np.zeros(len(tenors))
    for curve in (market.rate, market.dividend):
        bend += np.abs(np.interp(tenors, t, curve.integral(t)) - curve.integral(tenors))
    if market.cash:  # beside a yield, the forward of S - D bends on each ex date
        nodes, exact = (np.log(market.forward(at) - market.escrow(at)) for at in (t, tenors))
        bend += np.abs(np.interp(tenors, t, nodes) - exact)
    worst = np.argsort(-bend)[:_MAX_TENORS]
    return np.union1d(t, tenors[worst[bend[worst] > _CURVE_ERROR]])
