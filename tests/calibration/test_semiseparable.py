"""Semiseparable matrices against the dense matrices that they represent."""

from itertools import pairwise

import numpy as np
import pytest

from otlsv_cli import SolverError
from otlsv_cli.calibration import smooth_leverage as slopes
from otlsv_cli.calibration.dual.hessian import Block, Semiseparable
from otlsv_cli.calibration.dual.quasi_newton import LowRankUpdate


def structured_and_dense(random):
    """The covariance of noisy views of a Markov chain, whose state changes size."""
    sizes, states = random.integers(1, 70, 9), [0, *random.integers(0, 8, 8), 0]
    blocks, views = [], []
    state = np.zeros((0, 0))  # in terms of all the noises so far
    for size, earlier, onward in zip(sizes, states, states[1:], strict=False):
        right, transfer = random.normal(size=(earlier, size)), random.normal(size=(earlier, onward))
        noise = np.eye(size, size + 3) + 0.05 * random.normal(size=(size, size + 3))
        view = np.hstack([right.T @ state, noise])
        state = np.hstack([transfer.T @ state / 3, random.normal(size=(onward, size + 3)) / 5])
        blocks.append(Block(view @ view.T, view @ state.T, right, transfer / 3))
        views.append(view)
    root = np.vstack(
        [np.pad(view, [(0, 0), (0, state.shape[1] - view.shape[1])]) for view in views]
    )
    return Semiseparable.of(blocks), root @ root.T


@pytest.mark.parametrize("seed", range(4))
def test_a_semiseparable_matrix_multiplies_and_solves_as_the_dense_one_does(seed):
    random = np.random.default_rng(seed)
    structured, matrix = structured_and_dense(random)
    unit, added = np.eye(len(matrix)), random.uniform(0.5, 2, len(matrix))
    assert len(structured.blocks) > 2
    np.testing.assert_allclose(structured @ unit, matrix, atol=1e-10)
    np.testing.assert_allclose(structured.diagonal(), np.diag(matrix))
    np.testing.assert_allclose(structured.solver()(matrix), unit, atol=1e-8)

    kept, terms = random.uniform(size=len(matrix)) < 0.4, random.normal(size=(len(matrix), 2)) / 50
    updated = LowRankUpdate.of(structured.plus(added)).updated(*terms.T).submatrix(kept)
    dense = matrix + np.diag(added) + terms * [1, -1] @ terms.T
    dense, right = dense[np.ix_(kept, kept)], added[kept]
    np.testing.assert_allclose(updated @ right, dense @ right, atol=1e-9)
    np.testing.assert_allclose(updated.solver()(right), np.linalg.solve(dense, right), atol=1e-9)


@pytest.mark.parametrize("shapes", [[0, 5], [0, 9, 20, 4, 12, 30, 7, 7]])
def test_the_smooth_leverage_takes_the_step_of_the_dense_normal_equations(shapes):
    random = np.random.default_rng(0)
    smiles = [
        slopes.Smile(*(random.normal(size=size) / 3 for size in ((now, then), (now, 17), (6, now))))
        for then, now in pairwise(shapes)
    ]
    jacobian = slopes.dense_slopes(smiles)
    weights, errors = random.uniform(size=(2, len(jacobian)))
    here = random.normal(size=jacobian.shape[1])
    roughness = slopes.roughness_times(np.eye(len(here)))
    normal = jacobian.T * weights @ jacobian + roughness
    expected = -np.linalg.solve(normal, (weights * errors) @ jacobian + roughness @ here)
    assert slopes.newton_step(smiles, weights, errors, here) == pytest.approx(expected)


def test_a_matrix_that_is_not_positive_is_refused():
    with pytest.raises(SolverError, match="curvature is not positive"):
        Semiseparable.block_diagonal(np.array([[1.0, 2.0], [2.0, 1.0]])).solver()
