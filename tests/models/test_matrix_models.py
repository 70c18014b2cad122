"""The matrix, image and tensor models against CVXPY, an ADMM and finite differences."""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.ndimage
import torch
from sklearn.neighbors import kneighbors_graph
from support import TIGHT, check_gradients, close, minimum, tensor

import torch_ssn as ssn
from torch_ssn import functional as F
from torch_ssn import operators

RNG = np.random.default_rng(0)
M = RNG.normal(size=(6, 2)) @ RNG.normal(size=(2, 5)) + 0.3 * RNG.normal(size=(6, 5))
MASK = RNG.random((6, 5)) < 0.7
ROWS = RNG.normal(size=(3, 5)) * [1, 3, 0.3, 1, 2]
S = ROWS.T @ ROWS / 3  # singular
POINTS = np.repeat([[0, 0], [19, 1], [1, 19]], 3, 0) + 0.4 * RNG.normal(size=(9, 2))
EDGES = F.knn_edges(POINTS, 3)
IMAGE = (np.arange(6) > 2) * 0.8 + 0.2 * RNG.normal(size=(5, 6))
KERNEL = np.array([[0, 0.1, 0.05], [0.1, 0.5, 0.15], [0, 0.1, 0]])
T = np.einsum("ia,ja,ka->ijk", *(RNG.normal(size=(n, 2)) for n in (5, 4, 4)))
T += 0.1 * RNG.normal(size=T.shape)
SEEN = RNG.random(T.shape) < 0.7


def uniform(*shape):
    return np.random.default_rng(1).uniform(0.5, 1.5, shape)


def agrees(solution, variable, objective, constraints=()):
    close(solution.objective, minimum(objective, constraints), 1e-6)
    close(solution.x, variable.value.reshape(solution.x.shape), 3e-4)


@pytest.mark.parametrize("mask", [MASK, MASK * uniform(6, 5)], ids=["boolean", "weighted"])
def test_matrix_completion(mask):
    X = cp.Variable(M.shape)
    solution = F.matrix_completion(np.where(MASK, M, np.nan), mask, 0.7, tol=1e-8)
    agrees(solution, X, cp.sum_squares(cp.multiply(mask, X - M)) / 2 + 0.7 * cp.normNuc(X))


def test_nans_mark_the_missing_entries_and_get_no_gradient():
    holed = tensor(np.where(MASK, M, np.nan), grad=True)
    X = F.matrix_completion(holed, None, 0.7).x
    close(X, F.matrix_completion(M, MASK, 0.7).x)
    X.sum().backward()
    assert holed.grad.isfinite().all() and not holed.grad[~MASK].any()


def test_robust_pca():
    L = cp.Variable(M.shape)
    agrees(F.robust_pca(M, 0.5, tol=1e-8), L, cp.normNuc(L) + 0.5 * cp.sum(cp.abs(M - L)))


def test_robust_pca_recovers_a_large_matrix():
    rng = np.random.default_rng(2)
    low = rng.normal(size=(90, 3)) @ rng.normal(size=(3, 70))
    outliers = 10 * rng.normal(size=low.shape) * (rng.random(low.shape) < 0.05)
    close(F.robust_pca(low + outliers, tol=1e-8).x, low, 1e-6)


@pytest.mark.parametrize("diagonal", [False, True])
def test_graphical_lasso_of_a_singular_covariance(diagonal):
    X, w = cp.Variable((5, 5), symmetric=True), uniform(5, 5)
    solution = F.graphical_lasso(S, 0.2, weights=w, penalize_diagonal=diagonal, tol=1e-8)
    penalty = cp.sum(cp.multiply(w * (1 - np.eye(5) * (not diagonal)), cp.abs(X)))
    agrees(solution, X, -cp.log_det(X) + cp.trace(S @ X) + 0.2 * penalty)
    assert np.array_equal(solution.x == 0, abs(X.value) < 1e-6)
    close(-solution.duals[0], solution.x.inverse())


@pytest.mark.parametrize("q", [1, 2, math.inf])
def test_convex_clustering(q):
    X, w = cp.Variable(POINTS.shape), uniform(len(EDGES))
    solution = F.convex_clustering(POINTS, EDGES, 0.6, weights=w, q=q, tol=1e-8)
    fusion = sum(weight * cp.norm(X[i] - X[j], q) for weight, (i, j) in zip(w, EDGES.tolist()))
    agrees(solution, X, cp.sum_squares(X - POINTS) / 2 + 0.6 * fusion)


def test_cluster_labels_along_a_path_far_from_the_origin():
    weights = torch.where((EDGES // 3).diff()[:, 0] == 0, 1.0, 0.1)
    labels = F.convex_clustering(POINTS + 1e6, EDGES, [0.0, 1.0, 1e3], weights=weights).labels
    assert labels.tolist() == [list(range(9)), [0, 0, 0, 1, 1, 1, 2, 2, 2], [0] * 9]


def test_clustering_without_edges():
    solution = F.convex_clustering(POINTS, [], 1.0)
    close(solution.x, POINTS)
    assert solution.labels.tolist() == list(range(9))


def test_knn_edges():
    graph = kneighbors_graph(POINTS, 3).toarray()
    assert EDGES.tolist() == np.argwhere(np.triu(graph + graph.T)).tolist()


def variation(channels, weights, isotropic):
    h, w = channels[0].shape
    down, across = (np.vstack([np.diff(np.eye(n), axis=0), np.zeros(n)]) for n in (h, w))
    parts = [part for u in channels for part in (down @ u, u @ across.T)]
    stacked = cp.vstack([cp.vec(part, "C") for part in parts])
    return weights.ravel() @ cp.norm(stacked, 2 if isotropic else 1, axis=0)


@pytest.mark.parametrize("isotropic", [False, True])
def test_deblurring_with_a_map_and_a_range(isotropic):
    u, w = cp.Variable(IMAGE.shape), uniform(5, 6)
    units = np.eye(30).reshape(30, 5, 6)
    A = np.stack([scipy.ndimage.convolve(e, KERNEL, mode="wrap").ravel() for e in units], -1)
    options = {"kernel": KERNEL, "weights": w, "bounds": (0, 0.8), "isotropic": isotropic}
    misfit = cp.sum_squares(A @ cp.vec(u, "C") - IMAGE.ravel()) / 2
    objective = misfit + 0.05 * variation([u], w, isotropic)
    agrees(F.tv_restore(IMAGE, 0.05, **options, tol=1e-8), u, objective, [u >= 0, u <= 0.8])


@pytest.mark.parametrize("isotropic", [False, True])
def test_a_batch_of_colour_images_with_a_map_each(isotropic):
    b, w = IMAGE * uniform(2, 3, 5, 6), uniform(2, 1, 5, 6)
    x = F.tv_restore(b, 0.1, weights=w, color=True, isotropic=isotropic, tol=1e-8).x
    u = cp.Variable((15, 6))
    channels = [u[k : k + 5] for k in (0, 5, 10)]
    minimum(
        cp.sum_squares(u - b[1].reshape(15, 6)) / 2 + 0.1 * variation(channels, w[1], isotropic)
    )
    close(x[1], u.value.reshape(3, 5, 6), 3e-4)


def test_tomography():
    radon = operators.Radon([0.0, 50.0, 90.0, 130.0])
    sinogram = radon(tensor(IMAGE))
    A = radon(torch.eye(30).double().view(30, 5, 6)).flatten(1).T.numpy()
    u = cp.Variable(IMAGE.shape)
    misfit = cp.sum_squares(A @ cp.vec(u, "C") - sinogram.flatten().numpy()) / 2
    solution = F.tv_restore(sinogram, 0.1, op=radon, shape=(5, 6), bounds=(0, None), tol=1e-8)
    agrees(solution, u, misfit + 0.1 * variation([u], np.ones(30), False), [u >= 0])


def on_singular_values(X, function):
    U, s, Vh = np.linalg.svd(np.fft.fft(X).transpose(2, 0, 1), full_matrices=False)
    return np.fft.ifft(((U * function(s)[:, None]) @ Vh).transpose(1, 2, 0)).real


def tensor_admm(data, seen, lam, bound=np.inf, correction=0.0):
    Z = U = np.zeros(data.shape)
    for _ in range(1500):
        X = on_singular_values(Z - U, lambda s: np.maximum(s - lam / 0.3, 0))
        Z = ((seen * data + lam * correction + 0.3 * (X + U)) / (seen + 0.3)).clip(-bound, bound)
        U = U + X - Z
    assert abs(X - Z).max() < 1e-8
    return Z


@pytest.mark.parametrize("depth", [3, 4])
def test_tensor_completion_in_one_and_two_stages(depth):
    data, seen, bound = T[..., :depth], SEEN[..., :depth], 0.6 * abs(T[..., :depth]).max()
    first = tensor_admm(data, seen, 0.5, bound)
    x = F.tensor_completion(data, seen, 0.5, bound=bound, tol=1e-8).x
    close(x, first)
    assert x.abs().max() <= bound
    correction = on_singular_values(first, lambda s: 1.01 * s**2 / (s**2 + 0.01 * s.max() ** 2))
    close(F.tensor_correction(first), correction)
    x = F.tensor_completion(data, seen, 0.5, bound=bound, correction="auto", tol=1e-8).x
    close(x, tensor_admm(data, seen, 0.5, bound, correction))


def test_the_correction_has_gradients_at_repeated_and_zero_singular_values():
    estimate = np.diag([3.0, 1, 1, 0])[..., None] * [1, 0.5, 0.2]
    leaf = tensor(estimate, grad=True)
    assert torch.autograd.gradcheck(F.tensor_correction, leaf, eps=1e-8, fast_mode=True)


MODELS = {
    "MatrixCompletion": (F.matrix_completion, {"M": M, "lam": 0.7}, {"mask": MASK}),
    "RobustPCA": (F.robust_pca, {"D": M, "lam": 0.5, "weights": uniform(6, 5)}, {}),
    "GraphicalLasso": (F.graphical_lasso, {"S": S, "lam": 0.2, "weights": uniform(5, 5)}, {}),
    **{
        f"ConvexClustering-{q}": (
            F.convex_clustering,
            {"points": POINTS, "gamma": 0.2, "weights": uniform(len(EDGES))},
            {"edges": EDGES, "q": q},
        )
        for q in (1, 2, math.inf)
    },
    **{
        f"TVRestore-{isotropic}": (
            F.tv_restore,
            {"b": IMAGE, "lam": 0.05, "weights": uniform(5, 6), "kernel": KERNEL},
            {"isotropic": isotropic, "bounds": (0, 0.9)},
        )
        for isotropic in (False, True)
    },
    **{
        f"TensorCompletion-{correction}": (
            F.tensor_completion,
            {"T": T, "lam": 0.5, "bound": 0.6 * abs(T).max()},
            {"mask": SEEN, "correction": correction},
        )
        for correction in (None, "auto")
    },
}
each_model = pytest.mark.parametrize("name", MODELS)


def split(name):
    """The function, its first argument's name and value, its penalty's name, and the rest."""
    function, inputs, fixed = MODELS[name]
    (key, data), *rest = inputs.items()
    return function, key, tensor(data), rest[0][0], dict(rest) | fixed


@each_model
def test_gradients(name):
    function, inputs, fixed = MODELS[name]
    check_gradients(
        lambda **given: function(**given, **fixed, **TIGHT),
        inputs,
        read=lambda solution: torch.cat([solution.x.flatten(), solution.objective[None]]),
    )


@each_model
def test_batches_broadcast_and_keep_their_dtype(name):
    function, _, data, penalty, rest = split(name)
    batch, levels = torch.stack([data, 1.2 * data]).float(), rest[penalty] * tensor([[1], [1.1]])
    solution = function(batch, **rest | {penalty: levels})
    assert solution.x.dtype == solution.objective.dtype == torch.float32
    assert solution.x.shape == (2, 2, *data.shape)
    close(solution.x[0, 1], function(1.2 * data, **rest).x, 1e-4)


@each_model
def test_vmap_of_grad(name):
    function, _, data, _, rest = split(name)
    batch = torch.stack([data, 1.2 * data]).requires_grad_()

    def loss(data):
        return function(data, **rest, **TIGHT).x.square().sum()

    (expected,) = torch.autograd.grad(loss(batch), batch)
    close(torch.func.vmap(torch.func.grad(loss))(batch.detach()), expected)


@each_model
def test_modules_learn_their_penalty(name):
    function, _, data, penalty, rest = split(name)
    layer = getattr(ssn.nn, name.split("-")[0])(**rest, learn=penalty, warm_start=True)
    level = tensor(rest[penalty], grad=True)
    expected = function(data, **rest | {penalty: level}).x
    layer(data)
    x = layer(data)
    close(x, expected, 1e-4)
    (x.square().sum() + expected.square().sum()).backward()
    (parameter,) = layer.parameters()
    close(parameter.grad, level * level.grad, 1e-3)


def test_a_kernel_is_learned():
    layer = ssn.nn.TVRestore(0.05, kernel=torch.nn.Parameter(tensor(KERNEL)))
    layer(IMAGE).square().sum().backward()
    assert [p.grad.count_nonzero() for p in layer.parameters()] == [9]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: F.matrix_completion(M[0], None, 1), "M needs at least 2 axes"),
        (lambda: F.matrix_completion(M, MASK.T, 1), "mask has shape"),
        (lambda: F.matrix_completion(M * np.nan, MASK, 1), "marks as observed"),
        (lambda: F.robust_pca(M, -1), "lam must not be negative"),
        (lambda: F.graphical_lasso(M, 1), "S must have shape"),
        (lambda: F.graphical_lasso(S, 0), "S is singular"),
        (lambda: F.graphical_lasso(0 * S, 1), "variance"),
        (lambda: F.convex_clustering(POINTS, EDGES.T, 1), "edges must have shape"),
        (lambda: F.convex_clustering(POINTS, EDGES + 1, 1), "indices of points"),
        (lambda: F.convex_clustering(POINTS, EDGES, 1, q=3), "q must be"),
        (lambda: F.convex_clustering(POINTS, EDGES, -1), "gamma must not"),
        (lambda: F.knn_edges(POINTS, 9), "k must be less"),
        (lambda: F.tv_restore(IMAGE, uniform(5, 6)), "goes in weights"),
        (lambda: F.tv_restore(IMAGE, 1, op=operators.Radon([0, 90])), "give shape"),
        (lambda: F.tv_restore(IMAGE, 1, op=np.eye(30), kernel=KERNEL), "not both"),
        (lambda: F.tv_restore(IMAGE, 1, color=True), "b needs at least 3 axes"),
        (lambda: F.tv_restore(IMAGE, 1, weights=uniform(6, 5)), "weights has shape"),
        (lambda: F.tensor_completion(T, SEEN, 1, correction="yes"), "correction must be"),
        (lambda: F.tensor_completion(T, SEEN, 1, correction=M), "correction has shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
