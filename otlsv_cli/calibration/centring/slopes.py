"""The slopes of the quotes' vols in the smooth leverage's coefficients, a smile at a time.

A smile's coefficients reach later quotes only through the law of x, so the normal equations are a
`Chain`, and their time is linear in the smiles.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.centring.basis import KNOTS
from otlsv_cli.calibration.dual.chain import Chain, Link

_UNIT = np.eye(len(KNOTS))
# The roughness is a quadratic form: across each smile's knots, and from each smile to the next.
_ACROSS = sum(
    np.diff(_UNIT, order, axis=0).T @ np.diff(_UNIT, order, axis=0) / size**2
    for order, size in enumerate(thresholds.USUAL_DIFFERENCES)
)
_ALONG = _UNIT / thresholds.USUAL_CHANGE**2


class Smile(NamedTuple):
    """Each maps a change to the one that it causes. The law's is a mix of a few shapes."""

    carried: Floats  # (shapes, earlier shapes) from the last smile's law to this one's
    bumped: Floats  # (shapes, knots) from the coefficients to the law
    priced: Floats  # (quotes, shapes) from the law to the vols


def newton_step(smiles: Sequence[Smile], weights: Floats, errors: Floats, here: Floats) -> Floats:
    """Return Gauss-Newton's step for the weighted squares of the errors plus the roughness."""
    links, slopes, end = [], [], len(errors)
    last, knots = smiles[-1].bumped.shape
    curvature, slope = np.zeros((last, last)), np.zeros(last)  # of the later squares, in the law
    for n, (carried, bumped, priced) in reversed(list(enumerate(smiles))):
        rows, end = slice(end - len(priced), end), end - len(priced)
        weighted = priced.T * weights[rows]
        curvature, slope = curvature + weighted @ priced, slope + weighted @ errors[rows]
        # A link passes on the law, and its own coefficients for the roughness.
        relay = np.zeros((carried.shape[1] + knots, len(carried) + knots))
        earlier, onward = len(relay) * (n > 0), relay.shape[1] * (n + 1 < len(smiles))
        relay[:-knots, :-knots], pushed = carried.T, curvature @ bumped
        own = bumped.T @ pushed + _ACROSS + (bool(earlier) + bool(onward)) * _ALONG
        send, receive = np.hstack([bumped.T, _UNIT]), np.vstack([carried.T @ pushed, -_ALONG])
        links.append(Link(own, send[:, :onward], receive[:earlier], relay[:earlier, :onward]))
        slopes.append(slope @ bumped)
        curvature, slope = carried.T @ curvature @ carried, slope @ carried
    return -Chain.of(links[::-1]).solver()(np.concatenate(slopes[::-1]) + roughness_times(here))


def roughness_times(coefficients: Floats) -> Floats:
    """Multiply by the roughness's matrix, along the last axis."""
    by_smile = coefficients.reshape(*coefficients.shape[:-1], -1, len(KNOTS))
    product, changes = by_smile @ _ACROSS, np.diff(by_smile, axis=-2) @ _ALONG
    product[..., 1:, :] += changes
    product[..., :-1, :] -= changes
    return np.asarray(product.reshape(coefficients.shape))


def dense_slopes(smiles: Sequence[Smile]) -> Floats:
    """Return them all: (quotes, coefficients)."""
    changes, rows = np.zeros((0, len(smiles) * len(KNOTS))), []
    for n, (carried, bumped, priced) in enumerate(smiles):
        changes = carried @ changes
        changes[:, n * len(KNOTS) : (n + 1) * len(KNOTS)] = bumped
        rows.append(priced @ changes)
    return np.vstack(rows)
