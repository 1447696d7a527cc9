"""Which claims share grids and sweeps. No claim's grids depend on the rest of its book."""

import math
from collections.abc import Iterable
from dataclasses import replace

from otlsv_cli.model.surface import Surface
from otlsv_cli.pde.window import deviation
from otlsv_cli.products.parts.claims import Claim


def is_on_final_spot(claim: Claim) -> bool:
    """Whether the law of the spot that lives to maturity is enough to price it."""
    return claim.payoff in ("option", "digital", "cash") and not (claim.is_dated or claim.american)


def stand_in(surface: Surface, claim: Claim) -> Claim:
    """Return the claim whose grids this one is solved on.

    A barrier option's nodes gather within a deviation of its strike, so the nearest whole number of
    deviations from the spot serves as well.
    """
    if claim.payoff != "option" or not (claim.has_barrier and is_on_final_spot(claim)):
        return claim
    width = min(deviation(surface, claim.maturity), 1.0)
    escrow, spot = float(surface.escrow_at(claim.maturity)), surface.pure.spot
    if claim.strike <= escrow:
        return claim
    away = round((math.log(claim.strike - escrow) - math.log(spot)) / width) * width
    return replace(claim, strike=escrow + math.exp(min(math.log(spot) + away, 700.0)), sign=1.0)


def families(surface: Surface, claims: Iterable[Claim], sweeps: int) -> list[list[Claim]]:
    """Group the claims that have one stand-in, where they are no fewer than the sweeps to share."""
    alike: dict[Claim, list[Claim]] = {}
    for claim in claims:
        alike.setdefault(stand_in(surface, claim), []).append(claim)
    shared = [family for family in alike.values() if len(family) >= sweeps]
    return shared + [[c] for family in alike.values() if len(family) < sweeps for c in family]
