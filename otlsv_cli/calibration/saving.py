"""From a control on the calibration grid to the surface that is saved."""

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.market.curves import Market
from otlsv_cli.market.quotes import Targets
from otlsv_cli.model.surface import Gradient, Surface
from otlsv_cli.numerics.mesh import Mesh
from otlsv_cli.numerics.operators import bracket

_V_RATIO = 1.4  # between neighbouring nodes, over the range that E[V] moves through
_CURVE_ERROR = 1e-7  # in the log forward or discount, above which a curve's tenor gets a node
_MOST_TENORS = 50


def build_surface(mesh: Mesh, control: Floats, market: Market, targets: Targets) -> Surface:
    """Return the model whose sigma2 / v is C (eta_bar^2 + (1 - eta_bar^2) control)."""
    v = _fixed_axis(mesh)
    sigma2 = control @ _onto(mesh, v)
    sigma2 += mesh.heston.eta_bar**2 * v
    coupling = mesh.coupling
    if coupling is not None:
        sigma2 *= coupling[:, :, None]
    t = _with_tenors(mesh.t, market)
    if len(t) > len(mesh.t):
        steps = np.searchsorted(mesh.t, t[:-1], side="right") - 1
        sigma2, coupling = sigma2[steps], None if coupling is None else coupling[steps]
    if mesh.heston.eta_bar == 0:  # there is no covariance for it to scale
        coupling = None
    cash = market.cash.up_to(float(t[-1]))
    curves = market.forward(t), market.discount(t)
    return Surface(
        t, mesh.x, v, sigma2, *curves, mesh.heston, np.unique(targets.maturity), coupling, cash
    )


def control_gradient(mesh: Mesh, surface: Surface, gradient: Gradient) -> tuple[Floats, Floats]:
    """Carry a gradient back through `build_surface`: to the control, and to ln C with it held."""
    starts = np.searchsorted(surface.t, mesh.t[:-1])
    by_control = np.add.reduceat(gradient.sigma2, starts) @ _onto(mesh, surface.v).transpose(
        0, 2, 1
    )
    if mesh.coupling is not None:
        by_control *= mesh.coupling[:, :, None]
    by_coupling = gradient.log_coupling + np.einsum("kij,kij->ki", gradient.sigma2, surface.sigma2)
    return by_control, np.add.reduceat(by_coupling, starts)


def _onto(mesh: Mesh, v: Floats) -> Floats:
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
    worst = np.argsort(-bend)[:_MOST_TENORS]
    return np.union1d(t, tenors[worst[bend[worst] > _CURVE_ERROR]])
