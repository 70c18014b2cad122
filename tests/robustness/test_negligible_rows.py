"""A row of rounding errors is named in a warning; a row in small units is not."""

import numpy as np
import pytest
import scipy.sparse
import torch
from support import close, tensor

import torch_ssn as ssn
from torch_ssn import functional as F

NOISY = np.array([[0, 0.64, -0.48], [-2.2e-16, -4.2e-17, 0], [0, -0.48, 0.36]])
POINT = tensor([1, 2, 3])
EYE = np.eye(3)
MODELS = {
    "qp": lambda N: F.qp(EYE, -POINT, N, 0, 0),
    "inequalities": lambda N: F.qp(EYE, -POINT, N, lower=0),
    "lp": lambda N: F.lp(-POINT, N, 0, 0, bounds=(-1, 1)),
    "conic": lambda N: F.conic(-POINT, N, 0, 0, [("soc", 2), ("free", 1)], Q=EYE),
    "blocks": lambda N: ssn.solve(
        ssn.Problem(
            {"u": 3, "v": 3},
            Q={"u": EYE, "v": EYE},
            constraints=[ssn.Constraint({"u": N, "v": N}, 0, 0)],
        )
    ),
}


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_array])
@pytest.mark.parametrize("model", MODELS)
def test_the_row_is_named(model, form):
    with pytest.warns(ssn.SolverWarning, match="row 1 of the matrix of constraint 0"):
        MODELS[model](form(NOISY))


def test_in_one_item_of_a_batch_and_in_float32():
    batch = torch.tensor([[1, 1, 1], [1, 3e-8, 1]]).diag_embed()
    with pytest.warns(ssn.SolverWarning, match="row 1 of"):
        F.qp(torch.eye(3), -POINT.float(), batch, 0, 0)
    with pytest.warns(ssn.SolverWarning, match="row 1 of"):
        torch.vmap(lambda N: F.qp(torch.eye(3), -POINT.float(), N, 0, 0).x)(batch)


def test_the_remedy_gives_the_projection():
    close(F.qp(EYE, -POINT, NOISY.round(12), 0, 0).x, [1, 2.16, 2.88])


@pytest.mark.parametrize("lower", [0.0, 0.5, -np.inf])
def test_a_row_in_small_units_with_sides_to_match(lower):
    units = np.array([1e-20, 1])
    x = F.qp(EYE, -POINT, units[:, None] * EYE[:2], units * lower, units * 0.5).x
    close(x, [0.5, 0.5, 3])


def test_a_whole_matrix_in_small_units():
    close(F.qp(EYE, -POINT, 1e-20 * EYE[:2], 0, 0).x, [0, 0, 3])
