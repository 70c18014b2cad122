"""Empty batches give empty results, and absurd sizes our own errors, never another library's."""

import numpy as np
import pytest
import scipy.sparse
import torch
from instances import INSTANCES, targets
from support import outputs, regression_data

import torch_ssn as ssn
from torch_ssn import atoms, nn, operators
from torch_ssn import functional as F

A, B = regression_data()
HUGE = 10**12
LABELS = [0, 1, 2] * 4


@pytest.mark.parametrize("batch", [(0,), (2, 0)])
@pytest.mark.parametrize("name", INSTANCES)
def test_an_empty_batch_has_an_empty_solution_and_gradient(name, batch):
    b = torch.zeros(*batch, 12, dtype=torch.float64, requires_grad=True)
    solution = INSTANCES[name](b)
    assert solution.status.shape == batch == solution.x.shape[: len(batch)]
    if name != "multinomial":  # whose classes are counted from the labels
        assert solution.x.shape[len(batch) :] == INSTANCES[name](targets()).x.shape[1:]
    assert torch.autograd.grad(outputs(solution).sum(), b)[0].shape == b.shape


def test_an_empty_batch_of_images_or_tensors():
    empty = torch.zeros(0, 4, 4, 3, requires_grad=True)
    kernel = torch.ones(2, 2, requires_grad=True)
    blurred = operators.Convolution(kernel, "zero")(empty)
    assert blurred.shape == F.tensor_correction(empty).shape == empty.shape
    assert operators.Radon([0.0])(empty).shape[:3] == (0, 4, 1)
    blurred.sum().backward()
    assert not kernel.grad.any() and empty.grad.shape == empty.shape


def with_term(shape, atom, op=None):
    return ssn.solve(ssn.Problem(shape, terms=[ssn.Term(atom, op)]))


def with_label(label):
    return F.multinomial_lasso(A, [label, *LABELS[1:]], 0.1)


REFUSED = {
    "y holds the label 1000000000000,": lambda: with_label(HUGE),
    "y holds the label 1000000000000, and": lambda: with_label(1e12),
    "y holds the label 9223372036854775808": lambda: F.multinomial_lasso(
        A, np.array([2**63, *LABELS[1:]], np.uint64), 0.1
    ),
    "y holds the label": lambda: F.lambda_max(A, [HUGE, *LABELS[1:]], loss="multinomial"),
    r"y holds 1e\+30": lambda: with_label(1e30),
    "classes is 1000000000000": lambda: F.multinomial_lasso(A, LABELS, 0.1, classes=HUGE),
    r"groups holds 2e\+30": lambda: F.group_lasso(A, B, 0.1, [0, 0, 1e30, 1e30, 2e30, 2e30]),
    "sizes add up to 18446744073709551622": lambda: with_term(
        6, atoms.SOC([2**63 - 1, 2**63 - 1, 8])
    ),
    r"shape \(100000000, 100000000\)": lambda: with_term(
        (10**8, 10**8), atoms.L1(), operators.Sampling([True])
    ),
    r"shape \(1000000000000, 1000000000000\)": lambda: with_term(
        (HUGE, HUGE), atoms.L1(), operators.MatrixFree(torch.neg)
    ),
    r"shape \(1000000000000,\)": lambda: F.lasso(operators.Identity(), B, 0.1, shape=HUGE),
    "1,000,000,000,000 variables": lambda: F.lambda_max(scipy.sparse.coo_array((12, HUGE)), B),
    "S needs at least 2 axes, none of them empty": lambda: F.graphical_lasso(torch.ones(0, 0), 1),
    "the batch is empty": lambda: nn.Lasso(learn=True).init_lam(A, B.expand(0, -1)),
}


@pytest.mark.parametrize("words", REFUSED)
def test_the_error_names_the_cause(words):
    with pytest.raises(ValueError, match=words):
        REFUSED[words]()
