"""Large, extreme and degenerate arguments, sieving, bad parameters, and the suite's own teeth."""

import math

import numpy as np
import pytest
import torch
from sklearn.isotonic import isotonic_regression

from torch_ssn import atoms
from torch_ssn.atoms import _runs
from torch_ssn.jacobians import Diagonal
from torch_ssn.testing import bind, check_atom

ONE = torch.ones(1, 1, dtype=torch.float64)
GROUPS = np.arange(12) % 4


def signals(rng, n):
    spikes = rng.normal(size=n) * np.where(rng.random(n) < 0.02, 10, 0.1)
    ramp = np.linspace(-3, 3, n)
    walk = rng.normal(size=n).cumsum() / 10
    return torch.tensor(np.stack([spikes, ramp, walk, walk.round(), rng.normal(size=n)]))


def naive_sorted(u, weights):
    order = np.argsort(-abs(u))
    x = np.empty_like(u)
    x[order] = isotonic_regression(abs(u)[order] - weights, increasing=False).clip(0)
    return np.sign(u) * x


@pytest.mark.parametrize("patience", [1, 12])
def test_fused_is_exact_from_any_guess(patience, monkeypatch):
    monkeypatch.setattr(_runs, "_PATIENCE", patience)
    rng, n = np.random.default_rng(0), 1500
    variation, fused = bind(atoms.Fused(0, 1), (n,)), bind(atoms.Fused(0.4, 1), (n,))
    for step in (0.01, 30.0, 1.0, 1.05, 0.2):
        u = signals(rng, n)
        x = variation.prox(u, step * ONE)
        # The dual certificate: within the tube, and on its wall at each jump.
        dual, jumps = (x - u).cumsum(-1) / step, x.diff()
        assert dual.abs().max() < 1 + 1e-8 and dual[:, -1].abs().max() < 1e-8
        assert ((dual[:, :-1] - jumps.sign()) * jumps).abs().max() < 1e-8
        expected = x.sign() * (x.abs() - 0.4 * step).relu()
        torch.testing.assert_close(fused.prox(u, step * ONE), expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("items", [slice(0, 1), slice(None)], ids=["screened", "batch"])
@pytest.mark.parametrize("patience", [1, 12])
def test_sorted_is_exact_from_any_guess(patience, items, monkeypatch):
    monkeypatch.setattr(_runs, "_PATIENCE", patience)
    rng, n = np.random.default_rng(1), 1500
    for weights in (np.linspace(1, 0, n), np.arange(1, n + 1) ** -0.3, 1.0 * (np.arange(n) < 40)):
        atom = bind(atoms.SortedL1(1, weights), (n,))
        for step in (0.01, 30.0, 1.0, 1.05, 0.3, 3.0):
            u = signals(rng, n)[items]
            expected = [naive_sorted(row, step * weights) for row in u.numpy()]
            np.testing.assert_allclose(atom.prox(u, step * ONE), expected, atol=1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", [atoms.Exp, atoms.Logistic, atoms.NegLog, atoms.LogSumExp])
def test_smooth_proxes_converge_for_data_of_any_size(kind, dtype):
    sizes = torch.logspace(-8, 8, 65, dtype=dtype)
    step = torch.logspace(-8, 8, 49, dtype=dtype)[:, None]
    u = torch.cat([sizes, -sizes]).expand(len(step), -1)
    if kind is atoms.LogSumExp:
        u, step = sizes[:, None] * u.new_tensor([1, 0.99, 0, -2]), step.repeat(2, 1)[:65].flip(0)
    with torch.no_grad():
        x, jacobian = bind(kind(), u.shape[-1:], dtype).linearize(u, step)
    leaf = x.double().requires_grad_()
    (gradient,) = torch.autograd.grad(bind(kind(), u.shape[-1:]).value(leaf).sum(), leaf)
    if kind is atoms.LogSumExp:
        gradient = x.double().softmax(-1)  # autograd's loses digits for large x
    # One more Newton step estimates the error.
    error = jacobian.apply((leaf.detach() + step * gradient - u).to(dtype))
    scale = x.abs() + jacobian.diagonal() * (u.abs() + (x - u).abs())
    if kind is atoms.LogSumExp:
        scale = (u.abs() + step).amax(-1, keepdim=True)
    assert (error.abs() <= 100 * torch.finfo(dtype).eps * scale).all()


NORMS = [
    (atoms.L2(), (12,)),
    (atoms.Linf(), (12,)),
    (atoms.Max(), (12,)),
    (atoms.TopKSum(4), (12,)),
    (atoms.TopKAbsSum(4), (12,)),
    (atoms.SortedL1(1, np.linspace(2, 0, 12)), (12,)),
    (atoms.Fused(0.2, 0.5), (12,)),
    (atoms.SparseGroup(0.5, 0.2, GROUPS), (12,)),
    (atoms.SOC([3, 4, 5]), (12,)),
    (atoms.L12(), (4, 3)),
    (atoms.L1Inf(), (4, 3)),
    (atoms.Nuclear(), (4, 3)),
    (atoms.Spectral(), (4, 3)),
    (atoms.TensorNuclear(), (2, 2, 3)),
]


@pytest.mark.parametrize("atom, shape", NORMS, ids=lambda x: type(x).__name__)
def test_homogeneous_atoms_are_scale_free_in_float32(atom, shape):
    u = torch.tensor(np.random.default_rng(2).normal(size=(1, 12)))
    x, jacobian = bind(atom, shape).linearize(u, ONE)
    scales = torch.tensor([[1e-6], [1.0], [1e6]])
    scaled, scaled_jacobian = bind(atom, shape, torch.float32).linearize(scales * u.float(), scales)
    v = u.flip(-1)
    results = torch.stack([scaled / scales, scaled_jacobian.apply(v.float().expand(3, -1))])
    expected = torch.stack([x, jacobian.apply(v)]).float().expand_as(results)
    torch.testing.assert_close(results, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("lam", [1e-1, 1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize("shape", [(30, 40), (40, 30, 4)])
def test_nuclear_prox_keeps_its_accuracy_for_small_thresholds(shape, lam):
    rng, depth = np.random.default_rng(3), (*shape, 1)[2]
    left, _, right = np.linalg.svd(np.fft.fft(rng.normal(size=(depth, *shape[:2])), axis=0), False)
    singular = np.logspace(0, -14, 30)

    def build(values):
        return np.fft.ifft((left * values) @ right, axis=0).real.transpose(1, 2, 0).reshape(1, -1)

    atom = bind((atoms.Nuclear if depth == 1 else atoms.TensorNuclear)(lam), shape)
    u = torch.tensor(build(singular))
    for x in (atom.prox(u, ONE), atom.linearize(u, ONE)[0]):
        np.testing.assert_allclose(x, build((singular - lam).clip(0)), atol=1e-12, rtol=0)


@pytest.mark.parametrize(
    "atom",
    [
        atoms.Group(1.0, GROUPS, [1, 2, 0.5, 1.5]),
        atoms.SparseGroup(0.5, 0.5, GROUPS),
        atoms.SortedL1(1.0, np.linspace(2, 0.5, 12)),
        atoms.TopKAbsSum(5),
        atoms.L1Ball(2.0),
        atoms.Fused(1.0, 0.5),
    ],
    ids=lambda atom: type(atom).__name__,
)
def test_restriction_to_the_support_has_the_same_prox(atom):
    atom = bind(atom, (12,))
    u = torch.tensor([[0.1, 5, -0.1, 0, 0.05, 0.1, 0, -0.1, 0.1, 0, -4, 0.1]]).double()
    x = atom.prox(u, ONE)
    index = atom.widen(x[0] != 0).nonzero()[:, 0]
    assert 0 < len(index) < 12
    torch.testing.assert_close(atom.restrict(index).prox(u[:, index], ONE), x[:, index])


def test_fused_clips_to_uniform_bounds_and_sieves_only_with_lam1():
    atom = bind(atoms.Fused(0.0, 1.0), (3,))
    assert atom.clips_to(0 * ONE, ONE.expand(1, 3))
    assert not atom.clips_to(0 * ONE, torch.tensor([[1.0, 2.0, 1.0]]))
    assert atom.restrict(torch.tensor([0])) is None


@pytest.mark.parametrize(
    "make, shape, message",
    [
        (lambda: atoms.L2(-1), (3,), "lam must not be negative"),
        (lambda: atoms.Huber(0), (3,), "delta must be positive"),
        (lambda: atoms.Logistic([0, 1, 1]), (3,), "labels must be 1 or -1"),
        (lambda: atoms.TopKSum(0), (3,), "k must be at least 1"),
        (lambda: atoms.TopKSum(1.5), (3,), "k must be an integer"),
        (lambda: atoms.TopKAbsSum(4), (3,), "k must be at most"),
        (lambda: atoms.SortedL1(1, [1, 2, 3]), (3,), "weights must not increase"),
        (lambda: atoms.SortedL1(1, [2, 1]), (3,), "each of the 3 entries"),
        (lambda: atoms.Fused(), (2, 2), "needs a vector"),
        (lambda: atoms.Group(1), (3,), "groups must be"),
        (lambda: atoms.Group(1, [0, 0.5, 1]), (3,), "groups must hold integers"),
        (lambda: atoms.Group(1, [0, 1]), (3,), "one label per entry"),
        (lambda: atoms.Group(1, [0, 1, 1], [1, 1, 1]), (3,), "each of the 2 groups"),
        (lambda: atoms.SparseGroup(-1, 1, [0]), (1,), "lam_group must not be negative"),
        (lambda: atoms.L12(dim=2), (2, 2), "dim is 2"),
        (lambda: atoms.L12(1, [1, 2, 3]), (2, 3), "weights has shape"),
        (lambda: atoms.SOC([2, 0]), (2,), "at least 1"),
        (lambda: atoms.SOC([2, 2]), (3,), "sizes add up to 4"),
        (lambda: atoms.Simplex(math.nan), (3,), "total contains NaN"),
        (lambda: atoms.Nuclear(), (3,), "needs a matrix"),
        (lambda: atoms.TensorNuclear(), (3, 3), "three axes"),
        (lambda: atoms.NegLogDet(), (2, 3), "square"),
    ],
)
def test_bad_parameters_are_named(make, shape, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bind(make(), shape)


class DiagonalOnly(atoms.Linf):
    def linearize(self, u, step):
        x, jacobian = super().linearize(u, step)
        return x, Diagonal(jacobian.diagonal())


class IgnoresStep(atoms.Linf):
    def linearize(self, u, step):
        return super().linearize(u, torch.ones_like(step))


class DetachesLam(atoms.Linf):
    def value(self, x):
        return self.lam[:, 0].detach() * x.abs().amax(-1)


class NaNAtZero(atoms.L2):
    def value(self, x):
        return self.lam[:, 0] * x.square().sum(-1).sqrt()


class Boasts(atoms.Max):
    sign_symmetric = True


@pytest.mark.parametrize(
    "kind, message",
    [
        (DiagonalOnly, "finite differences"),
        (IgnoresStep, "does not minimise"),
        (DetachesLam, "derivative in lam"),
        (NaNAtZero, "gradient of value"),
        (Boasts, "sign_symmetric"),
    ],
)
def test_the_suite_finds_faults(kind, message):
    with pytest.raises(AssertionError, match=message):
        check_atom(kind(2.0), (6,), through_solve=False)


@pytest.mark.parametrize("lam2", [0.0, 0.3, 2.0])
def test_screening_leaves_the_fused_prox_of_a_long_vector_unchanged(lam2, monkeypatch):
    u = torch.randn(3, 5000, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    u[0, :3] += 2
    u[1, 100:160] -= 1.5
    u[2, 700::90] *= 100
    screened = bind(atoms.Fused(0.9, lam2), (5000,)).prox(u, ONE)
    monkeypatch.setattr("torch_ssn.atoms._fused._SCREEN_FROM", 10**9)
    torch.testing.assert_close(screened, bind(atoms.Fused(0.9, lam2), (5000,)).prox(u, ONE))
