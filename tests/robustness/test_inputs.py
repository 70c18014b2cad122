"""Inputs as people have them give the clean result, and bad ones an error that names them."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from regression_models import MODELS
from support import close, outputs, regression_data, small_lasso, tensor

import torch_ssn as ssn
from torch_ssn import atoms, nn
from torch_ssn import functional as F

A, B = small_lasso()
NAN, INF = math.nan, math.inf


def read_only(values):
    array = values.numpy().copy()
    array.flags.writeable = False
    return array


FORMS = {
    "list": lambda values: values.tolist(),
    "integer tensor": lambda values: values.long(),
    "unsigned array": lambda values: values.numpy().astype(np.uint8),
    "pandas": lambda values: (pd.DataFrame if values.ndim == 2 else pd.Series)(values.numpy()),
    "nullable pandas": lambda values: FORMS["pandas"](values).convert_dtypes(),
    "strided": lambda values: torch.stack([values, values], -1)[..., 0],
    "reversed": lambda values: values.flip(0).numpy()[::-1],
    "big-endian": lambda values: values.numpy().astype(">f8"),
    "long double": lambda values: values.numpy().astype(np.longdouble),
    "read-only": read_only,
    "list of tensors": list,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_forms_of_data(form):
    ones = form(tensor([1, 1, 1]))
    close(F.lasso(form(A), form(B), 1.5, weights=form(A[1]), sample_weight=ones).x, [2.5, 0.5])
    close(F.lambda_max(form(A), form(B), intercept=True), 5 / 3)
    close(F.bpdn(form(A), form(B), 1.5**0.5).x, [2.5, 0.5], 1e-4)
    close(F.qp(form(A.T @ A), form(B @ A), l1=1.5).x, [-2.5, -0.5])
    close(F.sparse_pca(form(A.T @ A), 0.1).loadings, [[0.5**0.5]] * 2)


def test_boolean_matrices():
    for matrix in (A.bool(), A.bool().numpy(), scipy.sparse.csr_matrix(A.bool().numpy())):
        close(F.lasso(matrix, B, 1.5).x, [2.5, 0.5])


def test_expanded_batch():
    close(F.lasso(A.expand(2, 3, 2), B, tensor(1.5).expand(2)).x, [[2.5, 0.5]] * 2)


CALLS = {name: MODELS[name] for name in ("lasso", "sqrt", "logistic", "slope")} | {
    "intercept": lambda A, b: F.sqrt_lasso(A, b, 0.5, intercept=True, sample_weight=[1.0] * 12),
    "intercept block": lambda A, b: F.huber_lasso(A, b, 0.5, 1.0, intercept=True),
    "bpdn": lambda A, b: F.bpdn(A, b, 3.0),
    "qp": lambda A, b: F.qp(A.T @ A, -b @ A, A[:2], -1, 1),
    "sparse_pca": lambda A, b: F.sparse_pca(A.T @ A * b[..., :1, None].abs(), 0.3),
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@every_call
def test_empty_batch(call):
    A, b = regression_data(batch=(0,))
    solution = call(A.requires_grad_(), b)
    assert solution.x.shape[:2] == (0, 6) and solution.status.shape == (0,)
    solution.x.sum().backward()
    assert not A.grad.any()


@every_call
def test_float32_in_float32_out_and_inputs_untouched(call):
    data = regression_data(batch=(2,))
    single = [part.float().requires_grad_() for part in data]
    solution = call(*single)
    solution.x.square().sum().backward()
    assert outputs(solution).dtype == solution.residual.dtype == torch.float32
    assert single[0].grad.isfinite().all()
    close(solution.x, call(*data).x, 1e-4)
    for used, fresh in zip(data, regression_data(batch=(2,))):
        assert torch.equal(used, fresh) and used._version == fresh._version


@every_call
def test_tensors_follow_the_inputs_device(call):
    A, b = regression_data(batch=(2,))
    with torch.device("meta"):
        call(A.requires_grad_(), b).x.square().sum().backward()
    assert A.grad.isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(dtype):
    x = F.lasso(A.to(dtype), B.to(dtype), 1.5).x
    assert x.dtype == dtype
    close(x, [2.5, 0.5])


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("name", ["lasso", "sqrt", "huber"])
def test_duplicate_constant_and_zero_columns(name, sparse):
    A, b = regression_data()
    A[:, 3], A[:, 4], A[:, 5] = A[:, 0], 0.1, 0.0
    b.requires_grad_()
    solution = MODELS[name](A.to_sparse() if sparse else A, b, weights=None, intercept=True)
    clean = MODELS[name](A[:, :3], b, weights=None, intercept=True)
    assert not solution.x[4:].any()
    totals = solution.x[:4].sum(), clean.x.sum()
    close(*totals, 1e-4)
    close(*(torch.autograd.grad(total, b)[0] for total in totals), 1e-4)


@pytest.mark.parametrize("name", ["lasso", "fused", "sqrt", "huber"])
def test_one_feature(name):
    options = {"weights": None} if "weights" in MODELS[name].reals else {}
    x = MODELS[name]([[2.0]], [3.0], **options).x
    close(x, [{"lasso": 1.25, "fused": 1.35, "sqrt": 1.5, "huber": 1.375}[name]])


BAD_VALUES = [
    (r"b must have shape \(..., 3\)", lambda: F.lasso(A, B[:2], 1)),
    (r"b must have shape.*\(3, 1\)", lambda: F.lasso(A, B[:, None], 1)),
    ("A must have shape", lambda: F.lasso(B, B, 1)),
    ("A needs at least one row", lambda: F.lasso(A[:0], B[:0], 1)),
    ("weights has shape", lambda: F.lasso(A, B, 1, weights=[1, 1, 1])),
    ("weights.*read as a batch", lambda: F.lasso(A, B, 1, weights=[[1], [1]])),
    (r"b \(2,\), lam \(4,\)", lambda: F.lasso(A, B.expand(2, 3), torch.ones(4))),
    ("sample_weight must have shape", lambda: F.lasso(A, B, 1, sample_weight=[1, 1])),
    ("A contains NaN", lambda: F.lasso(A * NAN, B, 1)),
    ("A contains inf", lambda: F.lasso(scipy.sparse.eye(3) * INF, B, 1)),
    ("b contains inf", lambda: F.lasso(A, [1, INF, 1], 1)),
    ("b contains NaN", lambda: F.lasso(A, [1, None, 1], 1)),
    ("b has masked", lambda: F.lasso(A, np.ma.masked_equal([1, 2, 3], 2), 1)),
    ("lam contains NaN", lambda: F.lasso(A, B, NAN)),
    ("lam must not be negative", lambda: F.lasso(A, B, -1)),
    ("lam must not be negative", lambda: nn.Lasso(-1)),
    ("lam2 must not be negative", lambda: F.elastic_net(A, B, 1, -1)),
    ("sample_weight must not be negative", lambda: F.lasso(A, B, 1, sample_weight=-B)),
    ("rho must not be negative", lambda: F.bpdn(A, B, -1)),
    ("delta must", lambda: F.huber_lasso(A, B, 1, -1)),
    ("groups needs one label", lambda: F.group_lasso(A, B, 1, [0, 1, 2])),
    ("weights", lambda: F.slope(A, B, 1, [1, 2])),
    ("y must hold the labels", lambda: F.logistic_lasso(A, B, 1)),
    ("lam_group and groups", lambda: F.sqrt_lasso(A, B, 1, lam_group=1)),
    ("norm must be", lambda: F.bpdn(A, B, 1, norm=1)),
    ("A is on cpu but b is on meta", lambda: F.lasso(A, B.to("meta"), 1)),
    ("lam is on meta", lambda: F.lasso(A, B, torch.ones(2, device="meta"))),
    ("Q must be positive semidefinite", lambda: F.qp([[1, 0], [0, -1]], [0, 0])),
    ("Q must be square", lambda: F.qp(A, [0, 0])),
    (r"Q has 2 columns.*shape \(1,\)", lambda: F.qp(torch.eye(2), [[0], [0]])),
    ("lower has shape", lambda: F.qp(torch.eye(2), [0, 0], A, lower=[0, 0])),
    ("lower contains NaN", lambda: F.qp(torch.eye(2), [0, 0], A, lower=NAN)),
    ("A is None", lambda: F.qp(torch.eye(2), [0, 0], lower=0)),
    ("S must have shape", lambda: F.sparse_pca(A, 1)),
    ("rank", lambda: F.sparse_pca(torch.eye(2), 1, rank=3)),
    ("penalty", lambda: F.lambda_max(A, B, penalty=atoms.Fused(0, 1))),
    ("penalty", lambda: F.lambda_max(A, B, penalty=atoms.Fused(1, 1), positive=True)),
    ("method must be one of", lambda: F.lasso(A, B, 1, method="newton")),
    ("tol must be positive", lambda: nn.Lasso(tol=0)),
    ("lam must start positive", lambda: nn.Lasso(0, learn=True)),
    ("learn names", lambda: nn.Lasso(learn="weights")),
    ("p takes no operator", lambda: ssn.Problem(2, p=ssn.Term(atoms.L1(), A))),
    (r"c names \['v'\]", lambda: ssn.Problem({"u": 2}, c={"v": 1})),
]
BAD_TYPES = [
    ("b is complex", lambda: F.sqrt_lasso([[1]], [3 + 4j], 1)),
    ("A is complex", lambda: F.sqrt_lasso(A.cfloat(), B, 1)),
    ("A must hold real numbers", lambda: F.lasso([["a"]], [1], 1)),
    ("A must be a rectangular array", lambda: F.lasso([[1, 2], [3]], [1, 1], 1)),
    ("b must be a rectangular array", lambda: F.lasso(A, [B, B[:2]], 1)),
    ("lam must be a number", lambda: F.lasso(A, B, None)),
    ("unknown argument 'tolerance'", lambda: F.lasso(A, B, 1, tolerance=1)),
    ("unknown argument 'fit_intercept'.*intercept,", lambda: F.lasso(A, B, 1, fit_intercept=1)),
    ("unknown argument 'alpha'", lambda: nn.Lasso(alpha=1)),
    ("unknown argument 'intercept'", lambda: nn.BPDN(1, intercept=True)),
    ("intercept must be True or False", lambda: F.lasso(A, B, 1, intercept=2.5)),
    ("max_iter must be an integer", lambda: F.lasso(A, B, 1, max_iter=2.5)),
    ("warm_start must be a Solution", lambda: F.lasso(A, B, 1, warm_start=True)),
    ("warm_start must be a Solution", lambda: F.bpdn(A, B, 1, warm_start=True)),
    ("warm_start is True or False", lambda: nn.Lasso(warm_start=B)),
    ("constraints must hold Constraint", lambda: F.lasso(A, B, 1, constraints=[A])),
    ("penalty must be a norm", lambda: F.lambda_max(A, B, penalty=atoms.L1Ball(1))),
    ("penalty must be a norm", lambda: F.bpdn(A, B, 1, penalty="l1")),
    ("p must be an instance", lambda: ssn.Problem(2, p=atoms.L1)),
    ("bounds must be a pair", lambda: ssn.Problem(2, bounds=0)),
]


@pytest.mark.parametrize(
    "error, message, call",
    [(ValueError, *row) for row in BAD_VALUES] + [(TypeError, *row) for row in BAD_TYPES],
)
def test_bad_input(error, message, call):
    with pytest.raises(error, match=message):
        call()


def test_expanded_tensors_reach_the_fft():
    constant = tensor(2.0).expand(2, 3, 4)
    close(F.tensor_correction(constant), F.tensor_correction(constant.contiguous()))
    close(F.tv_restore(constant, 0.1, kernel=tensor(1 / 6).expand(3, 4)).x, torch.ones(2, 3, 4))
