"""Whatever a kernel accepts passes the solver's own test, and has the torch path's gradient.

For a long run:

    PYTHONPATH=tests/helpers python tests/compiled/test_accepted.py 0 2000
"""

import math
import sys
import warnings
from collections import Counter
from importlib import import_module
from unittest.mock import patch

import numpy as np
import pytest
import torch
from instances import weighed_sum
from support import outputs

import torch_ssn as ssn
from torch_ssn import functional as F
from torch_ssn._solver import Iterate
from torch_ssn._solver.goal import Goal
from torch_ssn._solver.verify import judge

pytestmark = pytest.mark.backend("auto")
solving = import_module("torch_ssn._problem.solve")

KINDS = ["generic", "generic", "repeated", "integer", "scaled", "correlated"]


class Draw:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.kind = KINDS[seed % len(KINDS)]
        self.batch = [(), (3,), (2, 2)][rng.integers(3)]
        self.m, self.n = rng.integers(1, [6, 20, 70][rng.integers(3)], 2)

    def flip(self, chance=0.5):
        return bool(self.rng.random() < chance)

    def shape(self, *item):
        """Shared, batched, or batched along the last axis alone."""
        return [(), self.batch, self.batch[-1:]][self.rng.integers(3)] + item

    def normal(self, *item):
        values = self.rng.normal(size=self.shape(*item))
        return values.round() if self.kind == "integer" else values

    def positive(self, *item):
        values = self.rng.uniform(0.2, 2, self.shape(*item))
        return np.round(values) if self.kind == "integer" else np.asarray(values)

    def units(self, count):
        return 10 ** self.rng.uniform(-4, 4, count) if self.kind == "scaled" else np.ones(count)


def fit(d):
    """The function, its inputs, those in which the gradient is unique, and what is unique."""
    A, units = d.normal(d.m, d.n), d.units(d.n)
    if d.kind == "correlated":
        A = 0.03 * A + A[..., :1]
    data = {"A": A * units, "b": d.normal(d.m), "lam1": d.positive() * d.rng.choice([0.02, 0.5])}
    if d.flip(0.3) and d.kind != "repeated":
        data["lam2"] = d.positive()
    if d.flip() or d.kind == "scaled":
        data["weights"] = d.positive(d.n) * units
        if d.flip(0.3) and d.m > 3:
            data["weights"][..., -1] = d.rng.choice([0, math.inf])
    if d.flip(0.3):
        data["sample_weight"] = d.positive(d.m) + 0.5
        data["sample_weight"][..., 1:2] *= d.flip()
    if d.kind == "repeated":
        for name in {"A", "weights"} & set(data):
            data[name] = np.concatenate([data[name], data[name][..., :3]], -1)
    options = {"intercept": d.flip(0.3), "positive": d.flip(0.3)}
    if options["positive"] and d.m > d.n + 3 and d.flip():
        data["lam1"] = 0 * data["lam1"]

    def model(A, b, lam1, lam2=None, **rest):
        if lam2 is None:
            return F.lasso(A, b, lam1, **options, **rest)
        return F.elastic_net(A, b, lam1, lam2, **options, **rest)

    if d.kind == "repeated":
        return model, data, ["b", "lam1"], lambda s: s.duals[0] + s.objective[..., None]
    return model, data, list(data), outputs


def program(d):
    n, m = d.n, d.m * d.flip(0.9)
    is_singular = n > 1 and d.flip(0.3)
    root, units, row_units = (
        d.normal(n, (n + 1) // 2 if is_singular else 2 * n),
        d.units(n),
        d.units(m),
    )
    if d.kind == "correlated":
        root = 0.03 * root + root[..., :1, :]
    Q = root @ root.swapaxes(-1, -2) + (not is_singular) * 0.01 * np.eye(n)
    A, inside = d.normal(m, n), np.round(d.rng.normal(size=n), 0 if d.kind == "integer" else 9)
    if d.kind == "integer" and m and d.flip():  # bounds, written as rows
        A[..., : min(m, n), :] = -np.eye(n)[:m]
        inside = 0 * inside
    is_equality = (np.arange(m) < n // 3) & d.flip()
    below = np.where(d.rng.random(m) < 0.5, math.inf, d.positive(m))
    data = {"Q": Q * np.outer(units, units), "c": 3 * d.normal(n) * units}
    if m:
        data["A"] = A * units * row_units[:, None]
        data["centre"] = A @ inside * row_units
        data["below"] = np.where(is_equality, 0, below) * row_units
        data["above"] = np.where(is_equality, 0, d.positive(m)) * row_units
    if is_singular or d.flip():
        data["low"], data["high"] = ((inside + s * d.positive(n)) / units for s in (-1, 1))

    def model(Q, c, A=None, centre=None, below=None, above=None, low=None, high=None, **rest):
        lower = upper = None
        if m:
            mask = torch.tensor(~is_equality)
            lower, upper = centre - below.where(mask, 0), centre + above.where(mask, 0)
        if m and d.kind == "repeated":
            A = torch.cat([A, 2 * A[..., :3, :]], -2)
            lower, upper = (torch.cat([v, 2 * v[..., :3]], -1) for v in (lower, upper))
        return F.qp(Q, c, A, lower, upper, bounds=None if low is None else (low, high), **rest)

    if d.kind == "repeated":
        return model, data, list(data), lambda s: s.x + s.objective[..., None]
    return model, data, list(data), outputs


def trial(make, seed):
    """Returns "accepted" or "left", if nothing is amiss."""
    d = Draw(seed)
    model, data, compared, read = make(d)
    dtype = torch.float32 if d.kind in ("generic", "integer") and d.flip(0.3) else torch.float64
    leaves = {
        name: torch.tensor(value, dtype=dtype).requires_grad_() for name, value in data.items()
    }
    tol = d.rng.choice([1e-3, 1e-6, 1e-6, 1e-9])
    start = None
    if d.flip():  # from a problem that is near, or far
        name = "b" if make is fit else "c"
        noise = torch.tensor(d.rng.normal(size=data[name].shape)) * d.rng.choice([1e-3, 1])
        moved = leaves | {name: leaves[name] * (1 + noise.to(dtype))}
        start = model(**moved, backend="auto" if d.flip() else "torch", on_failure="ignore")

    with patch.object(solving, "minimize", side_effect=LookupError):
        try:
            solution = model(**leaves, tol=float(tol), warm_start=start)
        except LookupError:
            return "left"
    with patch.object(solving, "minimize", wraps=solving.minimize) as minimize:
        reference = model(**leaves, tol=1e-10, backend="torch", on_failure="ignore")
    task, _, _, rounding, _ = minimize.call_args.args
    with torch.inference_mode():
        point = Iterate(*solution._state[:3])
        verdict = judge(task.model, task.like, point, None, None, Goal(tol, rounding=rounding))
    assert (verdict.status == ssn.Status.SOLVED).all(), verdict.residual
    assert solution.x.dtype == dtype and solution.solved.all()
    if not reference.solved.all():
        return "accepted"
    torch.testing.assert_close(solution.objective, reference.objective, rtol=1e-5, atol=1e-7)
    if d.kind == "integer":  # it lies on kinks
        return "accepted"

    inputs = [leaves[name] for name in compared]
    mine = torch.autograd.grad(weighed_sum(read(solution)), inputs)
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        theirs = torch.autograd.grad(weighed_sum(read(reference)), inputs)
    for name, found, expected in zip(compared, mine, () if doubts else theirs):
        size = expected.abs().max() + 1e-6 * max(float(g.abs().max()) for g in theirs)
        assert (found - expected).abs().max() <= 1e-4 * size + 1e-9, name
    return "accepted"


@pytest.mark.parametrize("make", [fit, program])
@pytest.mark.parametrize("first", range(0, 120, 30))
def test_what_is_accepted_is_right(make, first):
    outcomes = Counter(trial(make, seed) for seed in range(first, first + 30))
    assert outcomes["accepted"] >= 26


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("error", ssn.SolverWarning)
    for make in (fit, program):
        counts = Counter()
        for seed in range(*map(int, sys.argv[1:])):
            try:
                outcome = trial(make, seed)
            except (AssertionError, ssn.SolverWarning) as error:
                outcome = "FAILED"
                print(make.__name__, seed, Draw(seed).kind, repr(error)[:200], flush=True)
            counts[outcome if outcome == "accepted" else (outcome, Draw(seed).kind)] += 1
        print(make.__name__, dict(counts))
