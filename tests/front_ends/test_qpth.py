"""qpth's call."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_ssn as ssn
from torch_ssn.interop.qpth import QPFunction, QPSolvers

EMPTY = torch.Tensor()


def data(batch=3, n=5, m=4, k=2):
    rng = np.random.default_rng(0)
    root, G, A = (rng.normal(size=(batch, rows, n)) for rows in (n, m, k))
    Q = root @ root.swapaxes(1, 2) + np.eye(n)
    p, h, b = 5 * rng.normal(size=(batch, n)), rng.uniform(size=(batch, m)), np.zeros((batch, k))
    return [torch.from_numpy(own) for own in (Q, p, G, h, A, b)]


def reference(Q, p, G, h, A, b):
    x = cp.Variable(len(p))
    rows = [G.numpy() @ x <= h.numpy()] if G.numel() else []
    rows += [A.numpy() @ x == b.numpy()] if A.numel() else []
    objective = cp.Minimize(cp.quad_form(x, Q.numpy()) / 2 + p.numpy() @ x)
    cp.Problem(objective, rows).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    return torch.from_numpy(x.value)


@pytest.mark.parametrize("absent", [(), (2, 3), (4, 5), (2, 3, 4, 5)])
@pytest.mark.parametrize("shared", [(), (0, 2), (1, 4, 5)])
def test_solutions(absent, shared):
    given = [
        EMPTY if k in absent else own[0] if k in shared else own for k, own in enumerate(data())
    ]
    x = QPFunction()(*given)
    for item in range(3):
        own = [t if k in absent + shared else t[item] for k, t in enumerate(given)]
        torch.testing.assert_close(x[item], reference(*own), atol=1e-7, rtol=0)


def test_empty_tensors_may_have_shapes():
    Q, p, G, h, A, b = data()
    assert torch.equal(
        QPFunction()(Q, p, G, h, A[:, :0], b[:, :0]), QPFunction()(Q, p, G, h, EMPTY, EMPTY)
    )


def test_there_is_always_a_batch_axis_and_the_dtype_is_kept():
    function = QPFunction(1e-12, -1, 3, 20, QPSolvers.CVXPY, False)
    x = function(*(own[0].float() for own in data()))
    assert (x.shape, x.dtype) == ((1, 5), torch.float32)
    torch.testing.assert_close(
        x[0].double(), reference(*(own[0] for own in data())), atol=1e-5, rtol=0
    )


def test_a_shared_input_gets_the_true_gradient():
    Q, p, G, h, A, b = data()
    given = [own.clone().requires_grad_() for own in (Q[0], p, G[0], h[0], A, b[0])]
    assert torch.autograd.gradcheck(QPFunction(), given, fast_mode=True)


def test_a_linear_program_with_a_small_q_reaches_the_default_tolerance():
    p, identity = data(n=6)[1], torch.eye(6, dtype=torch.float64)
    x = QPFunction()(
        1e-6 * identity, p, -identity, 0 * p[0], identity.sum(0)[None], identity[0, :1]
    )
    torch.testing.assert_close(x, identity[p.argmin(-1)])


def test_failures_warn_unless_silenced():
    clash = torch.eye(1), torch.zeros(1), torch.tensor([[1.0], [-1]]), -torch.ones(2), EMPTY, EMPTY
    with pytest.warns(ssn.SolverWarning, match="INFEASIBLE"):
        QPFunction()(*clash)
    with pytest.raises(ssn.SolverError):
        QPFunction(on_failure="raise")(*clash)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        QPFunction(verbose=-1)(*clash)


def test_bad_input():
    Q, p, G, h, A, b = data()
    for given, message in [
        ((Q, p, G, EMPTY, A, b), "G and h"),
        ((Q, p, G, h, EMPTY, b), "A and b"),
        ((Q, p, G, h[:, :1], A, b), "G and h"),
        ((-Q, p, G, h, A, b), "Q must be positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            QPFunction()(*given)
