"""Entropic optimal transport as a `Problem` in either form, and by Sinkhorn's iteration."""

import numpy as np
import scipy.sparse
import torch

import torch_ssn as ssn
from torch_ssn import atoms

COSTS = ("uniform", "squared", "line", "ties")


def instance(kind, m, n, seed=0):
    """Costs between 0 and 1, and marginals whose entries differ tenfold."""
    rng = np.random.default_rng(seed)
    costs = {
        "uniform": rng.random((m, n)),
        "squared": np.square(rng.normal(size=(m, 1, 2)) - rng.normal(1, 0.5, (n, 2))).sum(-1),
        "line": abs(np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)),
        "ties": rng.integers(0, 4, (m, n)).astype(float),
    }[kind]
    a, b = rng.uniform(0.1, 1, m), rng.uniform(0.1, 1, n)
    return tuple(torch.tensor(v) for v in (costs / costs.max(), a / a.sum(), b / b.sum()))


def sums(m, n):
    """The rows' and then the columns' sums of a flat m × n matrix."""
    kron, eye = scipy.sparse.kron, scipy.sparse.identity
    return scipy.sparse.vstack(
        [kron(eye(m), np.ones((1, n))), kron(np.ones((1, m)), eye(n))]
    ).tocsr()


def primal(C, a, b, epsilon, **settings):
    """The plan, and the solution."""
    shape, marginals = C.shape[-2:], torch.cat([a, b], -1)
    rows = ssn.Constraint(sums(*shape), marginals, marginals)
    problem = ssn.Problem(shape, p=atoms.NegEntropy(epsilon), c=C, constraints=[rows])
    solution = ssn.solve(problem, **settings)
    return solution.x, solution


def dual(C, a, b, epsilon, **settings):
    """The same, from the potentials over epsilon. The plan is the term's multiplier."""
    shape = C.shape[-2:]
    term = ssn.Term(atoms.Exp(), sums(*shape).T, shift=C.flatten(-2) / epsilon)
    solution = ssn.solve(
        ssn.Problem(sum(shape), terms=[term], c=-torch.cat([a, b], -1)), **settings
    )
    return solution.duals[0].unflatten(-1, shape), solution


def sinkhorn(C, a, b, epsilon, tol=1e-9, steps=200_000):
    """In logarithms, with epsilon lowered in stages."""
    C, a, b = C.numpy(), a.numpy(), b.numpy()
    g = np.zeros(len(b))
    for own in epsilon * 2.0 ** np.arange(8, -1, -1):
        for step in range(steps if own == epsilon else 50):
            f = own * (np.log(a) - _log_sum_exp((g - C) / own))
            g = own * (np.log(b) - _log_sum_exp((f - C.T) / own))
            if step % 20 == 0:
                plan = np.exp((f[:, None] + g - C) / own)
                if has_converged := abs(plan.sum(1) / a - 1).max() < tol:
                    break
    assert has_converged
    return plan


def _log_sum_exp(v):
    top = v.max(1)
    return top + np.log(np.exp(v - top[:, None]).sum(1))
