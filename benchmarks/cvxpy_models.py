"""CVXPY problems of the kinds that cvxpylayers shows in its examples, with seeded data.

Each function takes a generator and the batch shape. Parameters that a network would learn are
shared, and those that it would be fed have the batch shape.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.random import Generator

Batch = tuple[int, ...]


class Model(NamedTuple):
    problem: cp.Problem
    values: dict[cp.Parameter, Any]
    variable: cp.Variable
    gp: bool = False


def deviations(rng: Generator, batch: Batch, m: int = 30, n: int = 10) -> Model:
    """Nonnegative least absolute deviations."""
    x, A, b = cp.Variable(n), cp.Parameter((m, n)), cp.Parameter(m)
    problem = cp.Problem(cp.Minimize(0.5 * cp.pnorm(A @ x - b, p=1)), [x >= 0])
    return Model(problem, {A: rng.normal(size=(*batch, m, n)), b: rng.normal(size=(*batch, m))}, x)


def relu(rng: Generator, batch: Batch, n: int = 20) -> Model:
    """A linear layer and its activation, as a projection."""
    z, x, W, b = cp.Variable(n), cp.Parameter(n), cp.Parameter((n, n)), cp.Parameter(n)
    fed = cp.Variable(n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - W @ fed - b)), [z >= 0, fed == x])
    weights = rng.normal(size=(n, n)) / n**0.5
    return Model(problem, {W: weights, b: rng.normal(size=n), x: rng.normal(size=(*batch, n))}, z)


def sparsemax(rng: Generator, batch: Batch, n: int = 50) -> Model:
    """The projection on a simplex with caps."""
    y, x, cap = cp.Variable(n), cp.Parameter(n), cp.Parameter(n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.sum(y) == 1, y >= 0, y <= cap])
    return Model(problem, {x: rng.normal(size=(*batch, n)), cap: rng.uniform(0.1, 0.4, n)}, y)


def qp(rng: Generator, batch: Batch, n: int = 30, m: int = 30, k: int = 5) -> Model:
    """A dense QP whose data all belong to the item."""
    x, root, q = cp.Variable(n), cp.Parameter((n, n)), cp.Parameter(n)
    G, h, A, b = cp.Parameter((m, n)), cp.Parameter(m), cp.Parameter((k, n)), cp.Parameter(k)
    objective = cp.sum_squares(root @ x) / 2 + q @ x
    values = {own: rng.normal(size=batch + own.shape) for own in (root, q, G, A)}
    inside = rng.normal(size=(*batch, n, 1))
    values[root] = values[root] / (2 * n**0.5) + np.eye(n)
    values[h] = (values[G] @ inside)[..., 0] + rng.uniform(size=(*batch, m))
    values[b] = (values[A] @ inside)[..., 0]
    return Model(cp.Problem(cp.Minimize(objective), [G @ x <= h, A @ x == b]), values, x)


def elastic_net(rng: Generator, batch: Batch, m: int = 60, n: int = 30) -> Model:
    """A regression with an intercept and two learned penalties."""
    w, offset, X, y = cp.Variable(n), cp.Variable(), cp.Parameter((m, n)), cp.Parameter(m)
    l1, l2 = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    objective = cp.sum_squares(X @ w + offset - y) / m + l1 * cp.norm1(w) + l2 * cp.sum_squares(w)
    features = rng.normal(size=(*batch, m, n))
    targets = features[..., :5].sum(-1) + rng.normal(size=(*batch, m))
    return Model(cp.Problem(cp.Minimize(objective)), {X: features, y: targets, l1: 0.2, l2: 0.1}, w)


def denoising(rng: Generator, batch: Batch, n: int = 100) -> Model:
    """Smoothing of a signal, with a learned metric."""
    y, metric, target = cp.Variable(n), cp.Parameter((n, n)), cp.Parameter(n)
    lam = cp.Parameter(nonneg=True)
    objective = cp.sum_squares(metric @ y - target) + lam * cp.sum_squares(cp.diff(y))
    waves = np.cos(rng.uniform(1, 3, (*batch, 1)) * np.linspace(0, 2 * np.pi, n))
    values = {
        metric: np.eye(n) + rng.normal(size=(n, n)) / n,
        target: waves + 0.3 * rng.normal(size=waves.shape),
        lam: 2.0,
    }
    return Model(cp.Problem(cp.Minimize(objective)), values, y)


def _dynamics(rng: Generator, n: int, m: int) -> tuple[np.ndarray, np.ndarray]:
    A = rng.normal(size=(n, n))
    return A / abs(np.linalg.eigvals(A)).max(), rng.normal(size=(n, m))


def policy(rng: Generator, batch: Batch, n: int = 8, m: int = 3) -> Model:
    """One step of control, with a learned value function and a limit on the input's length."""
    (A, B), state, root = _dynamics(rng, n, m), cp.Parameter(n), cp.Parameter((n, n))
    u, after = cp.Variable(m), cp.Variable(n)
    objective = cp.sum_squares(u) + cp.sum_squares(root @ after)
    problem = cp.Problem(cp.Minimize(objective), [after == A @ state + B @ u, cp.norm(u) <= 0.5])
    values = {state: rng.normal(size=(*batch, n)), root: np.eye(n) + 0.1 * rng.normal(size=(n, n))}
    return Model(problem, values, u)


def mpc(rng: Generator, batch: Batch, n: int = 6, m: int = 2, steps: int = 10) -> Model:
    """Model predictive control with learned costs of the states."""
    (A, B), start, costs = _dynamics(rng, n, m), cp.Parameter(n), cp.Parameter(n, nonneg=True)
    x, u = cp.Variable((steps + 1, n)), cp.Variable((steps, m))
    objective, constraints = costs @ cp.square(x[0]), [x[0] == start]
    for t in range(steps):
        objective += costs @ cp.square(x[t + 1]) + cp.sum_squares(u[t])
        constraints += [x[t + 1] == A @ x[t] + B @ u[t], cp.norm(u[t], "inf") <= 0.5]
    values = {start: 2 * rng.normal(size=(*batch, n)), costs: rng.uniform(0.5, 2, n)}
    return Model(cp.Problem(cp.Minimize(objective), constraints), values, u)


def markowitz(rng: Generator, batch: Batch, n: int = 20) -> Model:
    """Rebalancing with costs of trading and of short positions."""
    w, held, mean, root = cp.Variable(n), cp.Parameter(n), cp.Parameter(n), cp.Parameter((n, n))
    costs = 0.01 * cp.norm1(w - held) + 0.02 * cp.sum(cp.neg(w))
    problem = cp.Problem(cp.Maximize(mean @ w - cp.sum_squares(root @ w) - costs), [cp.sum(w) == 1])
    values = {
        held: rng.dirichlet(np.ones(n), batch),
        mean: 0.05 * rng.normal(size=n),
        root: 0.4 * np.eye(n) + 0.05 * rng.normal(size=(n, n)),
    }
    return Model(problem, values, w)


def robust(rng: Generator, batch: Batch, n: int = 20) -> Model:
    """The best long portfolio for the worst returns in an ellipsoid."""
    w, mean, axes = cp.Variable(n), cp.Parameter(n), cp.Parameter((n, n))
    problem = cp.Problem(cp.Maximize(mean @ w - cp.norm(axes @ w)), [cp.sum(w) == 1, w >= 0])
    values = {mean: rng.normal(size=(*batch, n)), axes: 2 * np.eye(n) + rng.normal(size=(n, n)) / 4}
    return Model(problem, values, w)


def lqr(rng: Generator, batch: Batch, n: int = 5, m: int = 2) -> Model:
    """The value function of a linear regulator, as a semidefinite program."""
    (A, B), P = _dynamics(rng, n, m), cp.Variable((n, n), PSD=True)
    q, r = cp.Parameter(n), cp.Parameter(m)
    bellman = cp.bmat(
        [[cp.diag(r) + B.T @ P @ B, B.T @ P @ A], [A.T @ P @ B, cp.diag(q) + A.T @ P @ A - P]]
    )
    values = {q: rng.uniform(0.5, 2, (*batch, n)), r: rng.uniform(0.5, 2, (*batch, m))}
    return Model(cp.Problem(cp.Maximize(cp.trace(P)), [bellman >> 0]), values, P)


def correlation(rng: Generator, batch: Batch, n: int = 15) -> Model:
    """The nearest correlation matrix."""
    X, C = cp.Variable((n, n), PSD=True), cp.Parameter((n, n))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [cp.diag(X) == 1])
    return Model(problem, {C: rng.uniform(-1, 1, (*batch, n, n))}, X)


def logistic(rng: Generator, batch: Batch, m: int = 50, n: int = 5) -> Model:
    """A classifier as a function of its training points, as in data poisoning."""
    w, offset, X, labels = cp.Variable(n), cp.Variable(), cp.Parameter((m, n)), np.arange(m) % 2
    scores = X @ w + offset
    likelihood = cp.sum(cp.multiply(labels, scores) - cp.logistic(scores)) / m
    problem = cp.Problem(cp.Maximize(likelihood - 0.02 * cp.norm1(w) - 0.1 * cp.sum_squares(w)))
    return Model(problem, {X: rng.normal(size=(*batch, m, n)) + labels[:, None] / 2}, w)


def top_k(rng: Generator, batch: Batch, n: int = 20, k: int = 4) -> Model:
    """A soft choice of k entries, by binary entropy."""
    y, x = cp.Variable(n), cp.Parameter(n)
    objective = x @ y + cp.sum(cp.entr(y) + cp.entr(1 - y))
    problem = cp.Problem(cp.Maximize(objective), [cp.sum(y) == k])
    return Model(problem, {x: 2 * rng.normal(size=(*batch, n))}, y)


def transport(rng: Generator, batch: Batch, n: int = 8) -> Model:
    """Entropic optimal transport between two marginals of one mass."""
    plan, cost = cp.Variable((n, n)), cp.Parameter((n, n))
    a, b, eps = cp.Parameter(n), cp.Parameter(n - 1), cp.Parameter(nonneg=True)
    objective = cp.sum(cp.multiply(cost, plan)) - eps * cp.sum(cp.entr(plan))
    constraints = [cp.sum(plan, axis=1) == a, cp.sum(plan, axis=0)[1:] == b]
    marginals = rng.dirichlet(np.full(n, 5.0), (2, *batch))
    values = {cost: rng.uniform(size=(*batch, n, n)), a: marginals[0], b: marginals[1, ..., 1:]}
    return Model(cp.Problem(cp.Minimize(objective), constraints), values | {eps: 0.2}, plan)


def allocation(rng: Generator, batch: Batch, n: int = 10) -> Model:
    """A budget spread over uses with saturating returns."""
    y, budget, rates = cp.Variable(n), cp.Parameter(), cp.Parameter(n)
    objective = cp.sum(cp.exp(-cp.multiply(rates, y)))
    problem = cp.Problem(cp.Minimize(objective), [cp.sum(y) == budget, y >= 0])
    return Model(problem, {budget: rng.uniform(1, 5, batch), rates: rng.uniform(0.2, 2, n)}, y)


def sizing(rng: Generator, batch: Batch, n: int = 8) -> Model:
    """The sizes of a chain of gates, as a geometric program."""
    x, load, area = cp.Variable(n, pos=True), cp.Parameter(pos=True), cp.Parameter(n, pos=True)
    delay = x[0] + cp.sum(x[1:] / x[:-1]) + load / x[-1]
    problem = cp.Problem(cp.Minimize(delay), [cp.sum(cp.multiply(area, x)) <= 4 * n, x >= 1])
    values = {load: rng.uniform(20, 200, batch), area: rng.uniform(0.5, 1.5, n)}
    return Model(problem, values, x, gp=True)
