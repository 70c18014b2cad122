"""A matrix acts on a matrix variable from the left."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from support import TIGHT, check_gradients, close, minimum, tensor

import torch_ssn as ssn
from torch_ssn import atoms, operators
from torch_ssn._core import Frame

RNG = np.random.default_rng(0)
A, B = (
    tensor(RNG.normal(size=(7, 4)) * (RNG.random((7, 4)) < 0.7)),
    tensor(RNG.normal(size=(7, 3))),
)
KINDS = {
    "dense": lambda: (operators.Dense(A), A[None]),
    "sparse": lambda: (operators.Sparse(A.to_sparse_csr()), A[None]),
    "batched": lambda: (operators.Dense(both := torch.stack([A, A.cos()])), both),
}


@pytest.mark.parametrize("kept", [None, [3, 4, 5, 9, 10, 11], [1, 3, 5, 10]], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_it_is_the_kronecker_product(kind, kept):
    (given, matrices), like = KINDS[kind](), torch.zeros(2, 1).double()
    assert given.output_shape((4, 3)) == (7, 3)
    op = given.bind((4, 3), Frame.of(given.inputs((4, 3))))
    matrix = torch.kron(matrices, torch.eye(3)[None])
    if kept is not None:
        op, matrix = op.restrict(torch.tensor(kept)), matrix[..., kept]
        close(op.restrict(torch.tensor([1, 2])).to_dense(like), matrix[..., 1:3])
    x, y = (tensor(RNG.normal(size=(5, 2, size))) for size in reversed(op.size))
    close(op.forward(x), (matrix @ x[..., None])[..., 0])
    close(op.adjoint(y), (matrix.mT @ y[..., None])[..., 0])
    close(op.squared(like).to_dense(like), matrix.square())
    rows, columns, values = op.entries(like)
    listed = torch.zeros_like(matrix)
    listed[:, rows, columns] = values
    close(listed, matrix)


def problem(A, B, Q, sums):
    fit = ssn.Term(atoms.Huber(0.7), A, shift=B)
    rows = ssn.Constraint(torch.ones(1, 4), sums, sums)
    return ssn.Problem((4, 3), p=atoms.L1(0.3), terms=[fit], constraints=[rows], Q=Q)


INPUTS = {"A": A, "B": B, "Q": A[:4].T @ A[:4] + torch.eye(4), "sums": tensor([1, 0.5, -2])}


@pytest.mark.parametrize("solver", ["auto", "dense", "sparse", "cg"])
def test_terms_constraints_and_Q_agree_with_cvxpy(solver):
    solution, X = ssn.solve(problem(**INPUTS), linear_solver=solver), cp.Variable((4, 3))
    bend = sum(cp.quad_form(column, INPUTS["Q"].numpy()) for column in X.T)
    value = cp.sum(cp.huber(A.numpy() @ X - B.numpy(), 0.7)) + bend + 0.6 * cp.sum(cp.abs(X))
    close(solution.objective, minimum(value / 2, [cp.sum(X, 0) == [1, 0.5, -2]]))
    close(solution.x, X.value)
    assert [dual.shape for dual in solution.duals] == [(1, 3), (7, 3)]


def test_gradients():
    check_gradients(lambda **inputs: ssn.solve(problem(**inputs), **TIGHT), INPUTS)


def test_other_widths_keep_their_meaning():
    assert operators.Dense(A).output_shape((2, 2)) == (7,)
    assert operators.Dense(A).output_shape((4, 1)) == (7,)
    with pytest.raises(ValueError, match=r"has 4 columns.*\(3, 4\)"):
        operators.Dense(A).output_shape((3, 4))
