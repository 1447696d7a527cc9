"""Each trade as the claims that the PDE solves, and the values that need no solve."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.pde.refinement import Estimate
from otlsv_cli.engines.pde.sweeps import DELTA, MEASURES, PRICE, THETA, short_rates
from otlsv_cli.errors import InputError
from otlsv_cli.model.surface import Surface
from otlsv_cli.products.declaration import Claim, Leg
from otlsv_cli.products.trade import Trade, product_of


def legs_of(surface: Surface, trade: Trade) -> Sequence[Leg]:
    declared = product_of(trade).pde
    if declared is None or "pde" not in product_of(trade).engines_for(trade):
        raise InputError(f"product: the PDE cannot price {trade.product}. Use Monte Carlo.")
    last = float(surface.t[-1])  # the trade may end later by a rounding
    return declared(trade if trade.maturity <= last else replace(trade, maturity=last))


def vanilla_of(claim: Claim) -> Claim:
    """Return the claim without its barriers, early exercise or conditions."""
    if claim.payoff == "deposit":  # left alone, it is worth what is lent
        return Claim("cash", claim.watched.start)
    return replace(claim, lower=0.0, upper=math.inf, american=False, watch=None, conditions=())


def out_of_the_money(surface: Surface, claim: Claim) -> Claim:
    """Return the call or put of the same strike that has no intrinsic value against the forward."""
    return replace(claim, sign=1.0 if claim.strike > surface.forward_at(claim.maturity) else -1.0)


def by_parity(surface: Surface, claim: Claim, other: Estimate) -> Estimate:
    """Return a plain call from the put of the same strike, or the put from the call."""
    paid = cash(surface, claim.maturity)
    if claim.payoff == "digital":
        return Estimate.exact(paid) - other
    rate, carry = short_rates(surface)
    pure, (escrow_now, escrow_then) = surface.pure, surface.escrow_at([0.0, claim.maturity])
    prepaid = float(pure.forward_at(claim.maturity) * surface.discount_at(claim.maturity))
    delta = prepaid / pure.spot
    theta = (rate - carry) * prepaid - rate * escrow_now * delta
    asset = np.zeros(MEASURES)  # S - D at maturity
    asset[[PRICE, DELTA, THETA]] = prepaid, delta, theta
    return other + Estimate.exact(claim.sign * (asset - (claim.strike - escrow_then) * paid))


def cash(surface: Surface, maturity: float) -> Floats:
    """Return the measures of 1 paid at maturity. What is paid today earns nothing."""
    measures, rate = np.zeros(MEASURES), short_rates(surface)[0] if maturity else 0.0
    measures[[PRICE, THETA]] = surface.discount_at(maturity) * np.array([1, rate])
    return measures
