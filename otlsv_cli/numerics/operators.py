"""Three-point stencils. Each is an array (..., 3, n) of weights on the node below, at and above.

Those of the mixed term are two such, stacked: (..., 6, n).
"""

import numpy as np

from otlsv_cli.arrays import Floats, Ints


def first_derivative(nodes: Floats) -> Floats:
    """Return the central d/dz, which is 0 on both ends."""
    stencil, below, above = _blank(nodes)
    stencil[..., 0, 1:-1] = -above / (below * (below + above))
    stencil[..., 2, 1:-1] = below / (above * (below + above))
    stencil[..., 1, :] = -stencil[..., 0, :] - stencil[..., 2, :]
    return stencil


def second_derivative(nodes: Floats) -> Floats:
    """Return the central d2/dz2, which is 0 on both ends."""
    stencil, below, above = _blank(nodes)
    stencil[..., 0, 1:-1] = 2 / (below * (below + above))
    stencil[..., 2, 1:-1] = 2 / (above * (below + above))
    stencil[..., 1, :] = -stencil[..., 0, :] - stencil[..., 2, :]
    return stencil


def _blank(nodes: Floats) -> tuple[Floats, Floats, Floats]:
    """Return a stencil of zeros on nodes (..., n), and the gaps below and above the inner ones."""
    gaps = nodes[..., 1:] - nodes[..., :-1]
    return np.zeros((*nodes.shape[:-1], 3, nodes.shape[-1])), gaps[..., :-1], gaps[..., 1:]


def gamma(x: Floats) -> Floats:
    """Return (S^2 / 2) d2/dS2 on the nodes S = e^x.

    Taken in S it is an M-matrix and is 0 on linear payoffs, so forward and parity are exact.
    """
    spot = np.exp(x)
    stencil: Floats = second_derivative(spot) * (spot**2 / 2)[..., None, :]
    return stencil


def mixed_term(nodes: Floats, first: Floats, sign: float = 1.0) -> Floats:
    """Return one axis's part of the mixed term: two stencils, (6, n).

    They are the central difference `first`, and half the gap between the one-sided differences.
    The mixed term is the product of the two axes' first stencils plus that of their second ones.
    With the correlation's sign, this is the seven-point stencil that lies along the correlation.
    The nine-point one would put negative mass in the thin wing.
    """
    gaps = nodes[1:] - nodes[:-1]
    half = np.zeros(len(nodes))
    half[1:-1] = np.sqrt(gaps[1:] * gaps[:-1]) / 2
    return np.concatenate([first, sign * half * second_derivative(nodes)])


def coupled(slope: Floats, coupling: Floats | None) -> Floats:
    """Return sqrt(C) times the slope for each row of C. With no C, one row serves every step."""
    return slope[None] if coupling is None else slope * np.sqrt(coupling)[:, None]


def convection_diffusion(nodes: Floats, drift: Floats, diffusion: Floats) -> Floats:
    """Return drift d/dz + diffusion d2/dz2 for each row of coefficients: (n, nz) -> (n, 3, nz).

    Where central weights would turn negative, just enough diffusion is added to keep them at 0.
    On the two ends only an inward drift acts.
    """
    stencil = np.zeros((len(drift), 3, len(nodes)))
    if len(nodes) == 1:
        return stencil
    gaps = nodes[1:] - nodes[:-1]
    below, above, speed = gaps[:-1], gaps[1:], drift[:, 1:-1]
    rising, falling = speed * above, speed * -below
    spread = np.maximum(2 * diffusion[:, 1:-1], np.maximum(rising, falling))
    np.divide(spread - rising, below * (below + above), out=stencil[:, 0, 1:-1])
    np.divide(spread - falling, above * (below + above), out=stencil[:, 2, 1:-1])
    stencil[:, 2, 0] = np.maximum(drift[:, 0], 0) / gaps[0]
    stencil[:, 0, -1] = np.maximum(-drift[:, -1], 0) / gaps[-1]
    stencil[:, 1] = -stencil[:, 0] - stencil[:, 2]
    return stencil


def transpose(stencil: Floats) -> Floats:
    """Return the stencil of the transposed matrix."""
    flipped = np.zeros(stencil.shape)
    flipped[..., 0::3, 1:] = stencil[..., 2::3, :-1]
    flipped[..., 1::3, :] = stencil[..., 1::3, :]
    flipped[..., 2::3, :-1] = stencil[..., 0::3, 1:]
    return flipped


def by_node(stencil: Floats) -> Floats:
    """Return the transposed stencil, with a row of weights for each node."""
    return np.ascontiguousarray(transpose(stencil).swapaxes(-1, -2))


def coupled_by_node(slope: Floats, coupling: Floats | None) -> Floats:
    """Return `by_node` of `coupled`, in fewer passes over the result."""
    rows = by_node(slope)
    if coupling is None:
        return rows[None]
    sources = np.arange(len(rows))[:, None] + np.tile([-1, 0, 1], 2)
    weights: Floats = np.sqrt(coupling).take(sources, axis=1, mode="clip")
    weights *= rows
    return weights


def bracket(nodes: Floats, points: Floats) -> tuple[Ints, Floats]:
    """Return the node below each point, and the weight of the next one in linear interpolation.

    The interpolation is flat beyond the ends.
    """
    position = np.interp(points, nodes, np.arange(len(nodes), dtype=float))
    below = np.minimum(position.astype(np.int64), max(len(nodes) - 2, 0))
    return below, position - below
