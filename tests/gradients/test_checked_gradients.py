"""On real data, the gradient at the default tolerance is that at a tight one, or backward warns."""

from functools import cache, partial

import pytest
import torch
from skimage import data as images
from sklearn.datasets import load_diabetes, load_digits, load_iris

import torch_ssn as ssn
from torch_ssn import functional as F
from torch_ssn._solver import refinement


@cache
def digits():
    pixels, labels = load_digits(return_X_y=True)
    return torch.tensor(pixels) / 16, torch.tensor(labels)


def noise(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def features(seed, n=32):
    """Of 128 digits, after an untrained linear layer and a ReLU."""
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        layer = torch.nn.Linear(64, n, dtype=torch.float64).requires_grad_(False)
    return layer(digits()[0][128 * seed : 128 * (seed + 1)]).relu()


def patients(seed):
    A, b = (
        torch.tensor(part[40 * seed : 40 * seed + 80]) for part in load_diabetes(return_X_y=True)
    )
    return 20 * A, (b - b.mean()) / 80


def coding(seed):
    """A digit's middle rows, and those of 60 others to write it with."""
    pixels = digits()[0][61 * seed : 61 * (seed + 1), 16:48]
    pixels = pixels + 0.02 * noise(seed, *pixels.shape)
    return pixels[1:].T, pixels[0]


def photograph(seed, n):
    patch = images.camera()[100 + 30 * seed :: 4, 150::4][:n, :n]
    return torch.tensor(patch) / 255 + 0.02 * noise(seed, n, n)


def seen(seed, *shape):
    return noise(seed + 1, *shape) > -0.3


def regression(model, *penalties, source=patients, **options):
    return lambda seed: (partial(model, **options), (*source(seed), *penalties))


def with_targets(model, targets, lam):
    def build(seed):
        A, b = patients(seed)
        return lambda A, lam, **settings: model(A, targets(b), lam, **settings), (A, lam)

    return build


def portfolio(seed):
    returns = features(seed, 12)[:, features(seed, 12).std(0) > 0]
    ones = torch.ones(1, returns.shape[1])
    model = partial(F.qp, A=ones, lower=1.0, upper=1.0, bounds=(0, 0.3))
    return model, (returns.T.cov(), -0.02 * returns.mean(0))


def blend(seed):
    A, b = (part[:6] if part.ndim == 1 else part[:6, :20] for part in coding(seed))
    costs = 1 + noise(seed, 20).abs()
    return lambda A, b, **settings: F.lp(costs, A, b, b, **settings, bounds=(-9, 9)), (A, b)


def max_cut(seed):
    units = torch.eye(36)[::7]
    model = partial(F.conic, A=units, lower=1.0, upper=1.0, cones=[("psd", 6)])
    return model, (patients(seed)[0][:, :6].T.cov().flatten(),)


def clustering(seed):
    points = torch.tensor(load_iris().data[seed::5]) + 0.01 * noise(seed, 30, 4)
    edges = F.knn_edges(points, 4)
    return lambda X, gamma, **s: F.convex_clustering(X, edges, gamma, **s), (points, 0.3)


def completion(model, *shape):
    def build(seed):
        M, mask = photograph(seed, 18).flatten()[: torch.Size(shape).numel()], seen(seed, *shape)
        return lambda M, lam, **s: model(M, mask, lam, **s), (M.view(shape), 0.1)

    return build


def principal(rank):
    return lambda seed: (partial(F.sparse_pca, rank=rank), (features(seed).T.cov(), 0.005))


def restoration(**options):
    return lambda seed: (partial(F.tv_restore, **options), (photograph(seed, 16), 0.03))


PAIRS = torch.arange(10) // 2
MODELS = {
    "lasso": regression(F.lasso, 0.05, source=coding),
    "elastic_net": regression(F.elastic_net, 0.05, 0.1, source=coding),
    "group_lasso": regression(F.group_lasso, 5.0, groups=PAIRS),
    "sparse_group_lasso": regression(F.sparse_group_lasso, 3.0, 2.0, groups=PAIRS),
    "fused_lasso": regression(F.fused_lasso, 0.05, 0.05, source=coding),
    "slope": regression(F.slope, 0.1, weights=torch.linspace(1, 0.2, 60), source=coding),
    "topk_lasso": regression(F.topk_lasso, 5.0, k=4),
    "sqrt_lasso": regression(F.sqrt_lasso, 0.3, source=coding),
    "huber_lasso": regression(F.huber_lasso, 2.0, 0.5),
    "quantile_lasso": regression(F.quantile_lasso, 2.0, 0.7),
    "basis_pursuit": regression(F.basis_pursuit, source=coding),
    "bpdn": regression(F.bpdn, 0.5, source=coding),
    "l1_ball_regression": regression(F.l1_ball_regression, 1.0, source=coding),
    "logistic_lasso": with_targets(F.logistic_lasso, lambda b: b.sign(), 2.0),
    "poisson_lasso": with_targets(F.poisson_lasso, lambda b: (2 * b.abs()).round(), 2.0),
    "multinomial_lasso": with_targets(F.multinomial_lasso, lambda b: (b > 0).long() + (b > 1), 2.0),
    "multi_task_lasso": with_targets(F.multi_task_lasso, lambda b: torch.stack([b, b**2], 1), 9.0),
    "qp": portfolio,
    "lp": blend,
    "conic": max_cut,
    "convex_clustering": clustering,
    "matrix_completion": completion(F.matrix_completion, 18, 18),
    "tensor_completion": completion(F.tensor_completion, 9, 9, 3),
    "robust_pca": lambda seed: (F.robust_pca, (photograph(seed, 14), 0.25)),
    "graphical_lasso": lambda seed: (F.graphical_lasso, (coding(seed)[0][:16].corrcoef(), 0.1)),
    "sparse_pca": principal(1),
    "sparse_pca_3": principal(3),
    "sparse_pca_5": principal(5),
    "tv": restoration(),
    "tv_isotropic": restoration(isotropic=True),
    "tv_deblur": restoration(kernel=torch.tensor([[1.0, 2, 1], [2, 8, 2], [1, 2, 1]]) / 20),
}


def gradient(name, seed, dtype, **settings):
    """In all the inputs together, which hold float32 numbers in either dtype."""
    model, inputs = MODELS[name](seed)
    leaves = [torch.as_tensor(part).float().to(dtype).requires_grad_() for part in inputs]
    x = model(*leaves, **settings).x
    found = torch.autograd.grad(x, leaves, noise(seed, *x.shape).to(x.dtype))
    return torch.cat([(part * leaf.detach().norm()).flatten() for part, leaf in zip(found, leaves)])


def error(name, seed, dtypes=(torch.float32, torch.float64), **settings):
    tight = gradient(name, seed, torch.float64, tol=1e-10)
    misses = [(gradient(name, seed, dtype, **settings) - tight).norm() for dtype in dtypes]
    return float(max(misses) / tight.norm())


@pytest.mark.parametrize("name", MODELS)
def test_the_default_tolerance_gives_the_tight_gradient(name):
    assert error(name, seed=0) < 1e-4


@pytest.mark.parametrize("seed", range(1, 4))
@pytest.mark.parametrize("name", ["sparse_pca_3", "sparse_pca_5"])
def test_sparse_pca_of_learned_features(name, seed):
    assert error(name, seed, [torch.float64]) < 1e-4


@pytest.mark.parametrize("seed", range(6))
def test_at_degenerate_solutions_all_gradients_are_of_one_piece(seed):
    """Scaling S and lam alike changes nothing, whichever side of a kink rounding picks."""
    S = torch.stack([features(seed).T.cov() * (1 + k / 7) for k in range(4)]).requires_grad_()
    lam = (0.005 * (1 + torch.arange(4).to(S) / 7)).requires_grad_()
    x = F.sparse_pca(S, lam, rank=5, tol=1e-10).x
    in_S, in_lam = torch.autograd.grad(x, (S, lam), noise(seed, *x.shape))
    torch.testing.assert_close(in_lam * lam, -(in_S * S).sum((1, 2)), atol=1e-5, rtol=1e-5)


def near_a_kink(gap, **settings):
    """A Lasso whose last entry is `gap` from leaving 0, and the true derivative of that entry."""
    A = noise(0, 30, 12)
    x = torch.cat([noise(1, 11), A.new_tensor([max(gap, 0.0)])])
    pull = torch.cat([x[:11].sign(), A.new_tensor([1 + min(gap, 0.0)])])
    b = (A @ x + A @ torch.linalg.solve(A.T @ A, pull)).requires_grad_()
    terms = [ssn.Term(ssn.atoms.SquaredL2(), A, shift=b), ssn.Term(ssn.atoms.L1(1.0))]
    solution = ssn.solve(ssn.Problem(12, terms=terms), **settings)
    return solution, b, torch.linalg.pinv(A)[-1] * (gap > 0)


@pytest.mark.parametrize("method", ["auto", "alpdsn", "alm"])
@pytest.mark.parametrize("gap", [1e-5, -1e-5, 1e-6, -1e-6])
def test_a_kink_within_the_tolerance_is_resolved(gap, method):
    solution, b, expected = near_a_kink(gap, tol=1e-4, method=method)
    (found,) = torch.autograd.grad(solution.x[-1], b)
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=0)


ROUGH = {"tol": 1e-4, "linear_solver": "cg"}  # a factored Newton step would gain more digits


def test_only_a_solve_for_a_gradient_goes_further():
    b = photograph(0, 24)
    plain, tracked = (F.tv_restore(v, 0.03, **ROUGH) for v in (b, b.clone().requires_grad_()))
    assert tracked.residual < plain.residual / 10
    assert tracked.solved and len(tracked.trace) > len(plain.trace)


def test_backward_warns_if_the_doubt_stays(monkeypatch):
    monkeypatch.setattr(refinement, "allowance_to_refine", lambda *_: (0, 0))
    solution = F.tv_restore(photograph(0, 24).requires_grad_(), 0.03, **ROUGH)
    assert solution.solved
    with pytest.warns(ssn.SolverWarning, match="near a kink"):
        solution.x.square().sum().backward()
