"""Sizes at which ADMM, the sieve and the preconditioners take over, against independent answers."""

import numpy as np
import pytest
import torch
from support import TIGHT, close, route, tensor

from benchmarks import data
from benchmarks.workloads import matrices
from torch_ssn import functional as F
from torch_ssn import operators
from torch_ssn._solver import plan

RNG = np.random.default_rng(0)
PICTURE = tensor(np.kron(RNG.random((3, 4)), np.ones((7, 6))) + 0.1 * RNG.normal(size=(21, 24)))
KERNEL = tensor([[0, 0.1, 0.05], [0.1, 0.5, 0.15], [0, 0.1, 0]])
OPERATORS = {
    "none": lambda u: u,
    "circular": operators.Convolution(KERNEL),
    "reflect": operators.Convolution(KERNEL, "reflect"),
    "radon": operators.Radon(np.arange(0, 180, 18)),
}


def led_by_admm(solution):
    return route(solution)[0] == "admm" and set(route(solution)) <= {"admm", "newton"}


def check_slope(function, point, stage, **settings):
    """One directional derivative against a central difference."""
    rng = np.random.default_rng(1)
    leaf, direction = tensor(point, grad=True), tensor(rng.normal(size=point.shape))
    solution = function(leaf, **TIGHT, **settings)
    assert route(solution)[0] == stage
    x = solution.x
    probe = tensor(rng.normal(size=x.shape))
    (gradient,) = torch.autograd.grad(x, leaf, probe)
    ends = [function(leaf.detach() + h * direction, tol=1e-11).x for h in (1e-6, -1e-6)]
    close((gradient * direction).sum(), ((ends[0] - ends[1]) * probe).sum() / 2e-6, 1e-3)


@pytest.mark.parametrize("name", OPERATORS)
def test_images_close_the_duality_gap(name):
    measure, lam = OPERATORS[name], tensor([0.02, 0.2])
    b, op = measure(PICTURE), None if name == "none" else measure
    solution = F.tv_restore(b, lam, op=op, shape=(21, 24), bounds=(0.2, 0.8), tol=1e-8)
    assert led_by_admm(solution)
    for u, v, y, level in zip(solution.x, *solution.duals, lam):
        u, y = u.clone().requires_grad_(), y.clamp(-level, level)
        down, across = u.diff(dim=0), u.diff(dim=1)
        primal = (measure(u) - b).square().sum() / 2 + level * (
            down.abs().sum() + across.abs().sum()
        )
        pairing = (measure(u) * v).sum() + (down * y[0, :-1]).sum() + (across * y[1, :, :-1]).sum()
        (slope,) = torch.autograd.grad(pairing, u)
        dual = torch.minimum(0.2 * slope, 0.8 * slope).sum() - (v * (b + v / 2)).sum()
        assert u.min() >= 0.2 and u.max() <= 0.8
        close(primal, dual, 1e-6)


@pytest.mark.parametrize("isotropic", [False, True])
def test_image_gradients_by_preconditioned_cg(isotropic):
    def restore(b, **settings):
        return F.tv_restore(
            b, 0.05, kernel=KERNEL, isotropic=isotropic, bounds=(0.2, 1), **settings
        )

    check_slope(restore, torch.stack([PICTURE, PICTURE.flip(0) ** 2]), "admm", linear_solver="cg")


def test_an_image_out_of_time_says_so():
    assert not F.tv_restore(PICTURE, 0.1, time_limit=0, on_failure="ignore").solved


@pytest.mark.parametrize("shape", [(70, 50), (50, 52, 3)])
def test_completion(shape):
    M, mask, lam = matrices.completion_data(shape, rank=2)
    model = F.matrix_completion if len(shape) == 2 else F.tensor_completion
    solution = model(M, mask, lam, tol=1e-8)
    assert led_by_admm(solution)
    assert matrices.check_completion(M, mask, lam, 1e-8, solution.x.numpy()).right
    check_slope(lambda M, **settings: model(M, mask, 10 * lam, **settings), M, "admm")


@pytest.mark.parametrize("q", [1, 2, np.inf])
def test_clustering_closes_the_duality_gap(q):
    rng = np.random.default_rng(2)
    points = tensor(np.repeat(8 * rng.normal(size=(4, 3)), 50, 0) + rng.normal(size=(200, 3)))
    edges = F.knn_edges(points, 6)
    solution, (i, j) = F.convex_clustering(points, edges, 0.3, q=q, tol=1e-8), edges.T
    assert led_by_admm(solution)
    X, y = solution.x, solution.duals[1]
    y = y / (y.norm({1: np.inf, 2: 2, np.inf: 1}[q], -1, keepdim=True) / 0.3).clamp_min(1)
    force = torch.zeros_like(X).index_add(0, i, y).index_add(0, j, -y)
    primal = (X - points).square().sum() / 2 + 0.3 * (X[i] - X[j]).norm(q, -1).sum()
    close(primal, (force * (points - force / 2)).sum(), 1e-6)


def factor_model(n, signs=1.0):
    rng = np.random.default_rng(3)
    factors = rng.normal(size=(60, 2)) * [1.5, 1]
    loadings = np.zeros((2, n))
    loadings[0, :12], loadings[1, 20:30] = signs * np.linspace(1, 0.3, 12), np.linspace(1, 0.5, 10)
    rows = factors @ loadings + 0.5 * rng.normal(size=(60, n))
    return rows.T @ rows / 60


def test_graphical_lasso():
    S = factor_model(70)
    solution = F.graphical_lasso(S, 0.05)
    assert led_by_admm(solution)
    assert matrices.check_precision(S, 0.05, solution.x.numpy()).right


@pytest.mark.parametrize(("lam", "rank"), [(0.0, 1), (0.02, 1), (0.3, 1), (9.0, 1), (0.2, 2)])
def test_sieved_sparse_pca_has_a_certificate_and_matches_the_whole(lam, rank, monkeypatch):
    S = factor_model(70, signs=(-1.0) ** np.arange(12))
    solution = F.sparse_pca(S, lam, rank=rank, tol=1e-8)
    X, Y = solution.x.numpy(), solution.duals[0].numpy().clip(-lam, lam)
    close(lam * abs(X).sum() - np.vdot(S, X), -np.linalg.eigvalsh(S - Y)[-rank:].sum(), 1e-6)
    monkeypatch.setattr(plan, "GUESSED_ORDER", 10**9)
    whole = F.sparse_pca(S, lam, rank=rank, tol=1e-8)
    assert route(solution)[0] == "submatrix" and "submatrix" not in route(whole)
    if lam >= 0.2:  # with less, the solution has too many rows, and the stage gives up
        assert solution.trace[0].steps > 0
    close(X, whole.x)


def test_the_sieve_leaves_a_start_on_the_wrong_rows():
    S = factor_model(70)
    wrong = F.sparse_pca(S[::-1, ::-1], 0.3)
    warm = F.sparse_pca(S, 0.3, warm_start=wrong)
    assert route(warm)[0] == "submatrix" and warm.trace[0].steps > 1
    close(warm.x, F.sparse_pca(S, 0.3).x)


def test_sieved_sparse_pca_has_gradients():
    S = factor_model(70)
    check_slope(lambda S, **settings: F.sparse_pca(S, 0.3, **settings), S, "submatrix")
    check_slope(
        lambda lam, **settings: F.sparse_pca(S, lam, **settings), np.array(0.3), "submatrix"
    )


def test_a_loading_whose_square_is_below_tol_keeps_its_gradient():
    S, lam = data.spca_batch()
    leaf, probe = S[3].clone().requires_grad_(), tensor(RNG.normal(size=(30, 30)))
    rough, exact = (
        torch.autograd.grad(F.sparse_pca(leaf, lam, tol=tol).x, leaf, probe)[0]
        for tol in (1e-6, 1e-12)
    )
    close(rough, exact, 1e-3)
