"""The structured Jacobians against dense linear algebra."""

import numpy as np
import pytest
import torch

from torch_ssn import atoms
from torch_ssn.jacobians import BlockDiagonal
from torch_ssn.testing import bind, check_jacobian

ONE = torch.ones(1, 1, dtype=torch.float64)


def linearize(atom, u):
    u = torch.tensor(np.asarray(u, dtype=float))
    return bind(atom, tuple(u.shape)).linearize(u.reshape(1, -1), ONE)[1]


def with_singular_values(values, shape):
    left, _, right = np.linalg.svd(np.random.default_rng(0).normal(size=shape), False)
    return (left * values) @ right


@pytest.mark.parametrize("values", [[3, 3, 0, 0], [3, 3, 3, 3], [4, 0.5, 0.5, 0], [0, 0, 0, 0]])
@pytest.mark.parametrize("shape", [(4, 4), (4, 6), (5, 4)])
@pytest.mark.parametrize("kind", [atoms.Nuclear, atoms.Spectral, atoms.TensorNuclear])
def test_repeated_and_zero_singular_values(kind, shape, values):
    u = with_singular_values(values, shape)
    if kind is atoms.TensorNuclear:  # each Fourier slice is u times a phase
        u = np.stack([0 * u, u, 0 * u, 0 * u], -1)
    atom, point = bind(kind(), u.shape), torch.tensor(u).reshape(1, -1)
    moves = 1e-6 * torch.eye(u.size, dtype=point.dtype)
    differences = (atom.prox(point + moves, ONE) - atom.prox(point - moves, ONE)) / 2e-6
    matrix = check_jacobian(linearize(kind(), u), moves[:1] * 1e6, 2 * ONE)
    torch.testing.assert_close(matrix[0], differences, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "atom, u, width",
    [
        (atoms.Fused(0.5, 0.2), [5, 5.1, 5, 0, 0.1, 0, -3, -3.1], 2),
        (atoms.SortedL1(1, [3, 2, 1, 1, 1]), [0.1, 9, -5, 0, 5.1], 2),
        (atoms.Linf(3), [5, -5.5, 4.9, 0.1], 2),
        (atoms.Group(1, [0, 1, 0, 1, 2]), [3, 0.1, 4, 0.1, 0], 2),
        (atoms.L12(1, dim=0), [[3, 0.1, 0], [4, 0.1, 0]], 2),
        (atoms.Nuclear(1), with_singular_values([4, 3, 0.5, 0.1, 0], (5, 8)), 2 * (5 + 8 - 2)),
    ],
)
def test_factors_are_as_thin_as_the_rank(atom, u, width):
    jacobian = linearize(atom, u)
    matrix = check_jacobian(jacobian, torch.tensor(np.ravel(u))[None])
    assert jacobian.factor().width == torch.linalg.matrix_rank(matrix[0], atol=1e-9) == width


def test_ties_that_do_not_bind_leave_the_identity():
    for atom in (atoms.TopKSum(2), atoms.TopKAbsSum(2), atoms.SortedL1(1, [1, 1, 0, 0])):
        matrix = check_jacobian(linearize(atom, [5, 5, 0, 0]), ONE.expand(1, 4))
        torch.testing.assert_close(matrix[0], torch.eye(4, dtype=matrix.dtype))


def test_blocks_of_mixed_forms():
    rng = np.random.default_rng(1)
    cases = [(atoms.L1(), (3,)), (atoms.L12(), (2, 2)), (atoms.Nuclear(), (2, 3))]
    points = [2 * rng.normal(size=shape) for _, shape in cases]
    parts = tuple(linearize(atom, u) for (atom, _), u in zip(cases, points))
    blocks = [check_jacobian(part, ONE.expand(1, u.size))[0] for part, u in zip(parts, points)]
    whole = check_jacobian(BlockDiagonal(parts, (3, 4, 6)), ONE.expand(1, 13), 3 * ONE)
    torch.testing.assert_close(whole[0], torch.block_diag(*blocks))


@pytest.mark.parametrize("kind, shape", [(atoms.Nuclear, (7, 9)), (atoms.TensorNuclear, (7, 5, 4))])
def test_the_estimated_diagonal_is_near_the_true_one(kind, shape):
    u = np.random.default_rng(2).normal(size=shape)
    jacobian = linearize(kind(3.0), u)
    exact = check_jacobian(jacobian, ONE.expand(1, u.size))[0].diagonal()
    assert (jacobian.diagonal()[0] - exact).norm() < 0.2 * exact.norm()
