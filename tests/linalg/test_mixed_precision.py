"""Float32 factors and products give the answers and the gradients of float64 ones."""

import pytest
import torch
from sklearn.linear_model import Lasso
from torch.testing import assert_close

import torch_ssn as ssn
from torch_ssn import functional as F
from torch_ssn._core import Frame
from torch_ssn._linalg import Definite, MixedCholesky, Mixing
from torch_ssn.operators import _dense


def draw(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def solvers(solution):
    return {name for record in solution.trace for name in (record.linear_solver or "").split("+")}


def test_only_the_items_that_need_it_fall_back():
    basis = torch.linalg.qr(draw(6, 30, 30)).Q
    spectra = torch.stack([torch.logspace(0, -k, 30) for k in (1, 4, 9, 1, 1, 1)]).double()
    spectra *= spectra.new_tensor([1, 1, 1, 1e60, 1e-60, 1])[:, None]
    rows, x = basis * spectra.sqrt().unsqueeze(1), draw(6, 30, seed=1)
    x[5] = 0
    matrix = Definite(rows, None, rows.new_zeros(1, 1))
    factor = MixedCholesky(matrix, Mixing())
    errors = (factor.solve(matrix.apply(x.unsqueeze(1)).squeeze(1)) - x).abs().amax(-1)
    assert factor.is_double.tolist() == [False, False, True, True, True, False]
    assert (errors <= torch.tensor([1e-9, 1e-9, 1e-5, 1e-12, 1e-12, 0])).all()


def test_a_solve_stops_trying_after_setbacks():
    mixing, singular = Mixing(), Definite(draw(1, 9, 3), None, torch.full((1, 1), 1e-12).double())
    for _ in range(2):
        assert mixing.pays(9) and MixedCholesky(singular, mixing).name == "dense"
    assert not mixing.pays(9)


MODELS = {
    "tall lasso": ((40, 12), lambda A, b, **o: F.lasso(A, b, 1.0, **o)),
    "wide lasso": ((20, 70), lambda A, b, **o: F.lasso(A, b, 1.0, **o)),
    "wide net": ((9, 40), lambda A, b, **o: F.elastic_net(A, b, 0.01, 1.0, method="alpdsn", **o)),
    "logistic": ((40, 12), lambda A, b, **o: F.logistic_lasso(A, b.detach().sign(), 1.0, **o)),
    "shared matrix": ((40, 12), lambda A, b, **o: F.lasso(A[0], b, 1.0, method="alm", **o)),
    "qp": ((9, 14), lambda A, b, **o: F.qp(torch.eye(14), A.sum(-2), A, None, b, **o)),
}


@pytest.mark.parametrize("name", MODELS)
def test_solutions_and_gradients_are_those_of_float64(name):
    (shape, model), results = MODELS[name], []
    for is_mixed in (True, False):
        A, b = draw(3, *shape).requires_grad_(), draw(3, shape[0], seed=1)
        solution = model(A, b, tol=1e-10, mixed_precision=is_mixed)
        solution.x.sin().sum().backward()
        assert solution.solved.all() and ("mixed" in solvers(solution)) == is_mixed
        results.append((solution.x, A.grad))
    assert_close(*results)


def test_nearly_equal_columns_in_one_item():
    A, x = draw(3, 30, 6), draw(6, seed=1)
    A[1, :, 0] = A[1, :, 1] + 1e-4 * A[1, :, 0]
    solution = F.lasso(A, A @ x, 0.0, tol=1e-9, mixed_precision=True)
    assert solution.solved.all()
    assert_close(solution.x, x.expand(3, -1), atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("dtype", "n", "is_mixed"),
    [(torch.float32, 400, True), (torch.float32, 50, False), (torch.float64, 400, False)],
)
def test_the_default_is_for_large_float32_problems(dtype, n, is_mixed):
    A, b = draw(3 * n, n).to(dtype), draw(3 * n, seed=1).to(dtype)
    solution = F.logistic_lasso(A, b.sign(), 0.01)
    assert solution.solved and ("mixed" in solvers(solution)) == is_mixed


def test_the_setting_is_checked():
    with pytest.raises(TypeError, match="mixed_precision must be True or False"):
        F.lasso(draw(3, 2), draw(3), 1.0, mixed_precision="yes")


@pytest.fixture
def small_is_narrow(monkeypatch):
    monkeypatch.setattr(_dense, "_LEAST_NARROW", 1)
    monkeypatch.setattr(_dense, "_PIECE", 100)


@pytest.mark.parametrize(
    "A", [draw(23, 31).float(), draw(31, 23).float().T], ids=["rows", "columns"]
)
def test_a_narrow_matrix_multiplies_exactly(small_is_narrow, A):
    frame = Frame((2,), torch.float64, A.device, torch.float32)
    op, wide = ssn.operators.Dense(A).bind((31,), frame), A.double()
    x, y, index = draw(3, 2, 31), draw(2, 23), torch.tensor([[4, 1], [30, 4]])
    assert op.is_narrow
    for _ in range(5):  # in pieces at first, and then by a wide copy
        found = op.forward(x), op.adjoint(y), op.squared(y).adjoint(y), op.columns(index, y)
        expected = x @ wide.T, y @ wide, y @ wide.square(), wide.T[index]
        assert_close(found, expected, atol=1e-12, rtol=0)


@pytest.mark.parametrize("scale", [1.0, 1e30, 1e-30])
def test_a_sieve_on_a_narrow_matrix_against_scikit_learn(small_is_narrow, scale):
    A, b = (scale * draw(40, 8000)).float(), draw(40, seed=1)
    lam = 0.2 * float((b @ A.double()).abs().max())
    solution = F.lasso(A, b, lam, tol=1e-9, mixed_precision=True)
    peer = Lasso(lam / scale / 40, fit_intercept=False, tol=1e-12).fit(A.double() / scale, b)
    assert solution.solved and solution.trace[0].name == "sieve"
    assert_close(solution.x * scale, torch.tensor(peer.coef_))
