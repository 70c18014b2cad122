"""Random problems with every part of the model at once, against CVXPY and finite differences."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from support import METHODS, TIGHT, check_gradients, close, minimum, tensor

import torch_ssn as ssn
from torch_ssn import atoms, operators

FORMS = {
    "dense": lambda matrix: matrix,
    "sparse": lambda matrix: operators.Sparse(matrix.detach().to_sparse(), values=matrix.flatten()),
    "matrix-free": lambda matrix: operators.MatrixFree(lambda x: x.flatten(1) @ matrix.T),
}


def random_data(seed):
    rng = np.random.default_rng(seed)
    shapes = {"A": (5, 8), "b": 5, "B": (3, 8), "d": 3, "C": (3, 8), "E": (1, 8), "root": (3, 8)}
    data = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    data |= {"c": 2 * rng.normal(size=8), "centre": 0.3 * rng.normal(size=8), "level": 0.1}
    data |= {"lower": -0.5 * rng.random(3), "upper": 0.5 * rng.random(3), "lam": 0.7, "mu": 0.5}
    return data | {"low": -0.3 - rng.random(8), "high": 0.3 + rng.random(8)}


def one_block(form, A, b, B, d, C, E, root, c, centre, level, lower, upper, lam, mu, low, high):
    return ssn.Problem(
        (8,),
        p=ssn.Term(atoms.L1(lam), shift=centre),
        terms=[ssn.Term(atoms.SquaredL2(), form(A), b), ssn.Term(atoms.L2(mu), form(B), d)],
        constraints=[ssn.Constraint(form(C), lower, upper), ssn.Constraint(form(E), level, level)],
        c=c,
        Q=form(root.T @ root),
        bounds=(low, high),
    )


def two_blocks(form, A, b, B, d, C, E, root, c, centre, level, lower, upper, lam, mu, low, high):
    """A 2×2 block u and a vector v, with no Q between them."""

    def halves(matrix):
        return {"u": form(matrix[:, :4]), "v": form(matrix[:, 4:])}

    def split(vector):
        return {"u": vector[:4].reshape(2, 2), "v": vector[4:]}

    return ssn.Problem(
        {"u": (2, 2), "v": 4},
        p={"u": ssn.Term(atoms.L1(lam), shift=split(centre)["u"]), "v": atoms.Linf(lam)},
        terms=[ssn.Term(atoms.SquaredL2(), halves(A), b), ssn.Term(atoms.L2(mu), halves(B), d)],
        constraints=[
            ssn.Constraint(halves(C), lower, upper),
            ssn.Constraint(halves(E), level, level),
        ],
        c=split(c),
        Q={"v": form(root[:, 4:].T @ root[:, 4:])},
        bounds={name: (split(low)[name], split(high)[name]) for name in "uv"},
    )


@cache
def reference(build, seed):
    """x, the multipliers and the objective."""
    g, x = random_data(seed), cp.Variable(8)
    fit, rest = cp.Variable(5), cp.Variable(3)
    if build is one_block:
        own = g["lam"] * cp.norm1(x - g["centre"]) + cp.sum_squares(g["root"] @ x) / 2
    else:
        own = g["lam"] * (cp.norm1((x - g["centre"])[:4]) + cp.norm_inf(x[4:]))
        own += cp.sum_squares(g["root"][:, 4:] @ x[4:]) / 2
    sides = [g["C"] @ x <= g["upper"], g["C"] @ x >= g["lower"]]
    ties = [g["E"] @ x == g["level"], g["A"] @ x - g["b"] == fit, g["B"] @ x - g["d"] == rest]
    objective = own + g["c"] @ x + cp.sum_squares(fit) / 2 + g["mu"] * cp.norm(rest)
    value = minimum(objective, [*sides, *ties, x >= g["low"], x <= g["high"]])
    duals = [sides[0].dual_value - sides[1].dual_value, *(tie.dual_value for tie in ties)]
    return x.value, duals, value


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("build", [one_block, two_blocks])
@pytest.mark.parametrize("seed, form", list(enumerate([*FORMS, "dense", "dense"])))
def test_agrees_with_cvxpy(seed, form, build, method):
    data = {name: tensor(value) for name, value in random_data(seed).items()}
    solution = ssn.solve(build(FORMS[form], **data), method=method)
    x, duals, value = reference(build, seed)
    if build is one_block:
        close(solution.x, x, 2e-4)
    else:
        close(solution.x["u"], x[:4].reshape(2, 2), 2e-4)
        close(solution.x["v"], x[4:], 2e-4)
    close(solution.objective, value)
    for dual, expected in zip(solution.duals, duals, strict=True):
        close(dual, expected, 5e-4)


@pytest.mark.parametrize(
    "build, form", [*((one_block, form) for form in FORMS), (two_blocks, "dense")]
)
def test_gradients_reach_every_tensor(build, form):
    data = random_data(1)
    start = ssn.solve(build(FORMS[form], **{name: tensor(v) for name, v in data.items()}), **TIGHT)
    check_gradients(
        lambda **given: ssn.solve(build(FORMS[form], **given), warm_start=start, **TIGHT), data
    )
