"""Random compositions of atoms, operators and batch shapes."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from regression_models import group, sorted_l1
from support import close, minimum, tensor

import torch_ssn as ssn
from torch_ssn import atoms, operators
from torch_ssn import functional as F

N = 6


def labels(size):
    return np.arange(size) % 2


def ordered(size):
    return np.linspace(2, 1, size)


# Each maps a size and a scale s to the atom u ↦ s² f(u/s), and u to f(u) or to a set's constraints.
# Every set holds 0, so that every problem is feasible.
ATOMS = [
    (lambda n, s: atoms.L1(s), cp.norm1),
    (lambda n, s: atoms.L2(s), cp.norm),
    (lambda n, s: atoms.Linf(s), cp.norm_inf),
    (lambda n, s: atoms.Max(s), cp.max),
    (lambda n, s: atoms.SquaredL2(), lambda u: cp.sum_squares(u) / 2),
    (lambda n, s: atoms.Huber(s / 2), lambda u: cp.sum(cp.huber(u, 0.5)) / 2),
    (lambda n, s: atoms.TopKAbsSum(2, s), lambda u: cp.sum_largest(cp.abs(u), 2)),
    (lambda n, s: atoms.Fused(s / 2, s), lambda u: cp.norm1(u) / 2 + cp.norm1(cp.diff(u))),
    (lambda n, s: atoms.Group(s, labels(n)), lambda u: group(u, 1, labels(u.size))),
    (lambda n, s: atoms.SortedL1(s, ordered(n)), lambda u: sorted_l1(u, 1, ordered(u.size))),
    (lambda n, s: atoms.Box(-s, s / 2), lambda u: [u >= -1, u <= 0.5]),
    (lambda n, s: atoms.L1Ball(s), lambda u: [cp.norm1(u) <= 1]),
    (lambda n, s: atoms.L2Ball(s), lambda u: [cp.norm(u) <= 1]),
    (lambda n, s: atoms.SOC(), lambda u: [cp.norm(u[1:]) <= u[0]]),
]


def random_operator(rng):
    """An operator and its matrix."""
    dense, diagonal, eye = rng.normal(size=(4, N)), rng.normal(size=N), np.eye(N)
    sparse = dense * (rng.random((4, N)) < 0.6)
    choices = [
        (dense, dense),
        (scipy.sparse.csr_array(sparse), sparse),
        (None, eye),
        (operators.Diagonal(diagonal), np.diag(diagonal)),
        (operators.Difference(), np.diff(eye, axis=0)),
        (operators.Sampling([4, 0, 1]), eye[[4, 0, 1]]),
        (operators.MatrixFree(lambda x: x.cumsum(-1)), np.tri(N)),
    ]
    return choices[rng.integers(len(choices))]


@dataclass
class Composition:
    """p(x − inner) + Σ f(op (x − inner)) + ½‖x − point‖², whose solution is unique."""

    p: tuple
    terms: list
    inner: np.ndarray
    point: np.ndarray

    @staticmethod
    def random(seed):
        rng = np.random.default_rng(seed)
        p, *others = (ATOMS[i] for i in rng.integers(len(ATOMS), size=rng.integers(2, 4)))
        batch = [(), (3,), (2, 2)][seed % 3]
        terms = [(atom, *random_operator(rng)) for atom in others]
        return Composition(p, terms, rng.normal(size=N), 4 * rng.normal(size=(*batch, N)))

    def solve(self, scale=1.0, item=(), **settings):
        inner = scale * self.inner
        terms = [ssn.Term(f(len(M), scale), op, M @ inner) for (f, _), op, M in self.terms]
        terms.append(ssn.Term(atoms.SquaredL2(), shift=tensor(scale * self.point[item])))
        p = ssn.Term(self.p[0](N, scale), shift=inner)
        return ssn.solve(ssn.Problem(N, p=p, terms=terms), **settings)

    def reference(self, item):
        x = cp.Variable(N)
        parts = [self.p[1](x - self.inner), cp.sum_squares(x - self.point[item]) / 2]
        parts += [f(M @ (x - self.inner)) for (_, f), _, M in self.terms]
        sets = [rule for part in parts if isinstance(part, list) for rule in part]
        return minimum(sum(part for part in parts if not isinstance(part, list)), sets), x.value


@pytest.mark.parametrize("seed", range(24))
def test_composition(seed):
    composition = Composition.random(seed)
    last = (-1,) * (composition.point.ndim - 1)
    cold = composition.solve()
    objective, x = composition.reference(last)
    close(cold.objective[last], objective)
    close(cold.x[last], x, 2e-4)
    for scale in (1e-6, 1e6):
        close(composition.solve(scale).x / scale, cold.x, 1e-4)
    close(composition.solve(item=last).x, cold.x[last], 1e-4)

    composition.point = -0.5 * composition.point
    close(composition.solve(warm_start=cold).x, composition.solve().x, 1e-4)


def violation(A, b, lam, x, shares=1.0):
    """Of the nonnegative Lasso's optimality conditions, relative to lam."""
    slack = ((b - x @ A.T) * shares) @ A / lam - 1
    return slack.where(x == 0, slack.abs()).max()


def test_every_item_of_a_large_masked_batch_is_optimal():
    rng = np.random.default_rng(0)
    A, b = tensor(rng.normal(size=(16, 12)) + 0.3), tensor(rng.random((1000, 16)))
    seen = tensor(rng.random(b.shape) < 0.5)
    x = F.lasso(A, b, 0.05, sample_weight=seen, positive=True).x
    assert violation(A, b, 0.05, x, seen) < 1e-3


@pytest.mark.parametrize("scale", [1e4, 1e8, 1e12])
def test_far_start_is_not_mistaken_for_a_solution(scale):
    rng = np.random.default_rng(0)
    A, b = tensor(rng.normal(size=(4, 12))), tensor(rng.normal(size=(8, 4)))
    far = F.lasso(A, scale * b, scale * 0.05, positive=True)
    assert violation(A, b, 0.05, F.lasso(A, b, 0.05, positive=True, warm_start=far).x) < 1e-3
