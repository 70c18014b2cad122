"""Arrays that change before backward, and sizes that no memory holds."""

import numpy as np
import pytest
import scipy.sparse
import torch
from instances import INSTANCES, A, B, targets, weighed_sum
from support import close, small_lasso, tensor

import torch_ssn as ssn
from torch_ssn import atoms, operators
from torch_ssn import functional as F
from torch_ssn._core import memory
from torch_ssn._problem.prepared import signatures

PENALIZED = [name for name, own in INSTANCES.items() if own.arguments.keys() & {"lam", "gamma"}]


def penalty_of(instance):
    return "lam" if "lam" in instance.arguments else "gamma"


def before_and_after(x, leaf, change):
    loss = weighed_sum(x)
    (before,) = torch.autograd.grad(loss, leaf, retain_graph=True)
    change()
    assert before.abs().sum() > 1e-3
    return before, torch.autograd.grad(loss, leaf)[0]


def scramble(*arrays):
    for array in arrays:
        if isinstance(array, np.ndarray) and array.dtype.kind == "f":
            array *= np.random.default_rng(0).uniform(2, 3, array.shape)


def as_numpy(value):
    return value.detach().to_dense().numpy().copy() if torch.is_tensor(value) else value


@pytest.mark.parametrize("name", PENALIZED)
def test_data_may_change_before_backward(name):
    instance = INSTANCES[name]
    data, key = list(map(as_numpy, instance.data(targets()))), penalty_of(instance)
    lam = tensor(instance.arguments[key], grad=True)
    solution = instance.module._function(*data, **instance.arguments | {key: lam})
    values = torch.cat([solution.x.flatten(), solution.objective])
    close(*before_and_after(values, lam, lambda: scramble(*data)), 1e-12)


def test_the_gradient_is_that_of_the_old_array():
    matrix, b = (part.numpy() for part in small_lasso())
    weights, lam = np.ones(2), tensor(1.0, grad=True)
    x = F.lasso(matrix, b, lam, weights=weights).x
    scramble(matrix, b, weights)
    close(torch.autograd.grad(x.sum(), lam)[0], -2 / 3)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_a_scipy_pattern_may_change_before_backward(layout):
    matrix, b = scipy.sparse.csr_array(A).asformat(layout), targets()

    def change():
        matrix.data[::2] = 0
        (matrix.col if layout == "coo" else matrix.indices)[:] = 0

    close(*before_and_after(F.lasso(matrix, b, 1.0).x, b, change), 1e-12)


def test_torch_func_reads_the_old_array():
    matrix = A.copy()
    x, pull = torch.func.vjp(lambda b: F.lasso(matrix, b, 1.0).x, tensor(B))
    (before,) = pull(x)
    scramble(matrix)
    close(pull(x)[0], before, 1e-12)


@pytest.mark.parametrize("needs_gradient, mode", [(False, True), (True, False), (True, True)])
def test_an_array_is_copied_only_for_a_gradient(needs_gradient, mode):
    seen = set()

    class Watched(operators.Dense):
        def adjoint(self, y):
            seen.add(self.matrix.data_ptr())
            return super().adjoint(y)

    with torch.set_grad_enabled(mode):
        F.lasso(Watched(A), tensor(B, grad=needs_gradient), 1.0)
    assert (A.ctypes.data in seen) != (needs_gradient and mode)


MANY = 10**6


@pytest.mark.parametrize("name", PENALIZED)
def test_a_column_of_penalties_against_a_batch(name):
    instance, lam = INSTANCES[name], torch.ones(1, 1).expand(10 * MANY, 1)
    data = instance.data(targets()[:1].expand(10**4, -1))
    with pytest.raises(ValueError, match=r"lam\w* has shape \(10000000, 1\).* GiB"):
        instance.module._function(*data, **instance.arguments | {penalty_of(instance): lam})


EMPTY = scipy.sparse.coo_array((MANY, MANY))
TOO_LARGE = {
    "cones cover 40000000000 ": lambda: F.conic([1.0], None, None, None, [("psd", 200000)]),
    "count": lambda: F.lam_path(A, B, count=MANY**2),
    "shape .* 1,000,000,000,000 variables": lambda: ssn.solve(
        ssn.Problem((MANY, MANY), p=atoms.PSD())
    ),
    "10,000,000,000,000 variables": lambda: F.lasso(
        scipy.sparse.coo_array((2, 10 * MANY**2)), [1, 2], 1
    ),
    r"b has shape \(1000000, 2\).* 1,000,000 problems of 1,000,000 variables": lambda: F.lasso(
        scipy.sparse.coo_array((2, MANY)), torch.ones(2).expand(MANY, 2), 1
    ),
    r"S, as a dense array of shape \(1000000, 1000000\)": lambda: F.sparse_pca(EMPTY, 1.0),
    "D, as a dense array": lambda: F.robust_pca(torch.ones(1).expand(MANY, MANY)),
    "c, as a dense array": lambda: F.lp(np.broadcast_to(1.0, (MANY, MANY))),
}


@pytest.mark.parametrize("message", TOO_LARGE)
def test_what_cannot_fit_is_named(message):
    with pytest.raises(ValueError, match=message):
        TOO_LARGE[message]()


def test_the_limit_is_the_devices_memory(monkeypatch):
    monkeypatch.setattr(memory, "_SURELY_FITS", 0)
    assert F.lasso(A, B, 1.0).solved.all()
    monkeypatch.setattr(memory, "capacity", lambda _: 500)
    monkeypatch.setattr(signatures, "cache", {})  # no real capacity changes
    with pytest.raises(ValueError, match="the cpu device has"):
        F.lasso(A, B, 1.0)
