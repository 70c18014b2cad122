"""Where decompositions, factorisations and users' functions run."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from pretend import pretend
from support import close, tensor

import torch_ssn as ssn
from torch_ssn import _core, atoms, operators
from torch_ssn import functional as F
from torch_ssn._core import decompositions
from torch_ssn._linalg import choice, sparse, stiff

ROOT = Path(ssn.__file__).parent


def random(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    "pattern, home",
    [
        (r"torch\.linalg\.(eig|svd|qr|pinv|lstsq)\w*", "decompositions.py"),
        (r"\.(kthvalue|nanmedian|quantile)\(|(?<!np)\.median\([^)]", "indexing.py"),
    ],
)
def test_routines_that_differ_by_device_have_one_home(pattern, home):
    files = [file for file in ROOT.rglob("*.py") if file.name != "testing.py"]
    assert [f.name for f in files if re.search(pattern, f.read_text(encoding="utf-8"))] == [home]


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("order", [5, 40])
def test_decompositions_rebuild_the_matrix_in_its_dtype(kind, dtype, order):
    tall = random(2, order, 4, dtype=dtype)
    gram = tall @ tall.mH
    with pretend(kind):
        (values, vectors), (U, s, Vh) = _core.eigh(gram), _core.svd(tall)
        Q, spectrum, singular = (
            _core.orthonormal_basis(tall),
            _core.eigvalsh(gram),
            _core.svdvals(tall),
        )
    for found, expected in [
        (vectors * values.unsqueeze(-2) @ vectors.mH, gram),
        (U * s.unsqueeze(-2) @ Vh, tall),
        (Q @ (Q.mH @ tall), tall),
        (spectrum[:, -4:].flip(-1), singular.square()),
    ]:
        torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize(
    "kind, order, loops, dtype, expected",
    [
        ("mps", 8, False, torch.float32, ("host", torch.float32)),
        ("cuda", 32, True, torch.float64, ("meta", torch.float64)),
        ("cuda", 33, True, torch.float64, ("host", torch.float64)),
        ("cuda", 33, False, torch.float64, ("meta", torch.float64)),
        ("cuda", 500, True, torch.float64, ("meta", torch.float64)),
        ("cuda", 8, True, torch.complex64, ("meta", torch.complex128)),
    ],
)
def test_where_eigh_runs(kind, order, loops, dtype, expected, monkeypatch):
    def routine(matrices):
        seen.append(("meta" if matrices.is_meta else "host", matrices.dtype))
        return matrices.real[..., 0], matrices

    seen, given = [], torch.empty(3, order, order, dtype=dtype, device="meta")
    monkeypatch.setitem(_core.devices._TRAITS, "meta", _core.devices._TRAITS[kind])
    monkeypatch.setattr(torch.Tensor, "cpu", lambda own: torch.zeros_like(own, device="cpu"))
    monkeypatch.setattr(torch.linalg, "eigh", routine)
    monkeypatch.setattr(decompositions, "_EIGH_LOOPS", loops)
    values, vectors = _core.eigh(given)
    assert seen == [expected] and values.is_meta and vectors.is_meta
    assert (values.dtype, vectors.dtype) == (given.real.dtype, dtype)


@pytest.mark.parametrize("kind", ["cpu", "cuda"])
def test_order_statistics(kind):
    values = random(3, 8)
    with pretend(kind):
        close(_core.median(values), values.median(-1, keepdim=True).values)
        close(_core.kth_smallest(values, 2), np.sort(values.numpy())[:, 1:2])
        close(_core.typical(tensor([[0, 5, torch.inf, 1, 3, -2, 4]])), [[3]])


def grid_flow(side):
    """Costs, the incidence matrix and the supplies of a flow on a grid."""
    nodes, rng = np.arange(side**2).reshape(side, side), np.random.default_rng(0)
    tails = np.r_[nodes[:, :-1].ravel(), nodes[:-1].ravel()]
    heads = np.r_[nodes[:, 1:].ravel(), nodes[1:].ravel()]
    arcs, signs = np.tile(np.arange(len(tails)), 2), np.repeat([1.0, -1.0], len(tails))
    A = scipy.sparse.csr_array((signs, (np.r_[tails, heads], arcs)))
    return rng.random(len(tails)), A, A @ rng.random(len(tails))


@pytest.mark.parametrize("side, batch, solver", [(40, 1, "sparse"), (4, 32, "dense")])
def test_a_gpu_sends_only_large_sparse_programs_to_the_host(side, batch, solver):
    c, A, supply = grid_flow(side)
    with pretend("cuda"):
        solution = F.lp(c * np.arange(1, batch + 1)[:, None], A, supply, supply, bounds=(0, 2))
    assert solution.trace[0].linear_solver == solver
    close(solution.objective[0], scipy.optimize.linprog(c, A_eq=A, b_eq=supply, bounds=(0, 2)).fun)


@pytest.mark.parametrize(
    "linear_solver, steps, visits", [("cg", 1, False), ("auto", 6000, False), ("auto", 4, True)]
)
def test_stiff_rows_go_to_the_host_only_after_a_trial(linear_solver, steps, visits, monkeypatch):
    def gradient():
        b = random(6, 6).requires_grad_()
        x = F.tv_restore(b, 0.4, linear_solver=linear_solver).x
        return torch.autograd.grad(x.cos().sum(), b)[0]

    expected, factors, factor = gradient(), [], stiff.HostFactor
    monkeypatch.setattr(stiff, "HostFactor", lambda own: factors.append(own) or factor(own))
    monkeypatch.setattr(choice._Choice, "direct", lambda *_: [])  # as on a large image
    monkeypatch.setattr(choice, "_STIFF_ROWS_PER_ENTRY", 1e12)
    monkeypatch.setattr(choice, "_DIAGONAL_STEPS", steps)
    with pretend("cuda"):
        close(gradient(), expected)
    assert bool(factors) == visits


def test_the_sparse_factorisation_where_numpy_counts_in_32_bits(monkeypatch):
    def arange(*ends, dtype=None):
        return np.arange(*ends, dtype=dtype or (np.int32 if type(ends[0]) is int else None))

    monkeypatch.setattr(sparse, "np", SimpleNamespace(**vars(np) | {"arange": arange}))
    n, c = 50000, random(50000)  # the system's order squared exceeds 2³¹
    Q = scipy.sparse.diags([-1.0, 3.0, -1.0], [-1, 0, 1], (n, n), "csr")
    solution = F.qp(Q, c, linear_solver="sparse", method="alpdsn", max_iter=10)
    assert solution.trace[0].linear_solver == "sparse"
    close(Q @ solution.x.numpy(), -c)


def watched(seen, scale=2.0):
    def function(x):
        image = x * scale
        seen.add((x.device.type, x.dtype))
        return image

    return operators.MatrixFree(function, function)


def fit(op, b, **settings):
    return ssn.solve(ssn.Problem((3, 3), terms=[ssn.Term(atoms.SquaredL2(), op, b)]), **settings)


def restore(op, b, **settings):
    return F.tv_restore(b, 0.1, op=op, **settings)


@pytest.mark.parametrize("model", [fit, restore])
def test_a_function_sees_only_the_dtype_of_the_solve(model):
    seen, b = set(), random(3, 3).requires_grad_()
    model(watched(seen), b, compute_dtype=torch.float32).x.sum().backward()
    assert seen == {("cpu", torch.float32)}


@pytest.mark.parametrize("model", [fit, restore])
def test_a_function_sees_only_the_device_of_the_data(model):
    seen = set()
    with pytest.raises(ValueError, match="meta device"):
        model(watched(seen), torch.ones(3, 3, device="meta"))
    assert seen == {("meta", torch.float64)}


def test_a_function_sees_only_the_device_of_its_own_tensors():
    seen = set()
    with pytest.raises(ValueError, match="meta device"):
        fit(watched(seen, torch.ones(3, device="meta")), np.ones((3, 3)))
    assert seen == {("meta", torch.float64)}
