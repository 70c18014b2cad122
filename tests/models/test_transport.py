"""Entropic optimal transport, in its primal and its dual form."""

import dataclasses

import numpy as np
import pytest
import torch
from conic_programs import check_along_a_line
from support import TIGHT, close, tensor
from transport import COSTS, dual, instance, primal, sinkhorn

import torch_ssn as ssn
from torch_ssn import atoms
from torch_ssn.testing import bind

both_forms = pytest.mark.parametrize("form", [primal, dual])


@pytest.mark.parametrize(
    ("kind", "m", "n", "epsilon"),
    [
        *((kind, 5, 7, 1e-3) for kind in COSTS),
        ("line", 9, 6, 0.1),
        ("squared", 20, 24, 1e-3),
        ("ties", 30, 12, 1e-3),
    ],
)
def test_agrees_with_sinkhorn(kind, m, n, epsilon):
    data = instance(kind, m, n)
    expected = sinkhorn(*data, epsilon, tol=1e-7)
    for form in (primal, dual):
        assert abs(form(*data, epsilon)[0].numpy() - expected).sum() < 1e-5


@both_forms
def test_units_of_cost_and_mass_and_a_batch_of_epsilons(form):
    (C, a, b), epsilons = instance("uniform", 6, 5), tensor([1e-1, 1e-3])
    scaled = 1e6 * (epsilons if form is primal else epsilons[:, None])
    plans = form(1e6 * C, 1e-7 * a, 1e-7 * b, scaled)[0]
    close(1e7 * plans, np.stack([sinkhorn(C, a, b, float(own)) for own in epsilons]))


@both_forms
@pytest.mark.parametrize("epsilon", [1e-1, 1e-3])
def test_two_derivatives(form, epsilon):
    C, a, b = instance("squared", 3, 4)

    def solve(C, a, b, factor):
        own = epsilon * (factor if form is primal else factor[:, None])
        marginals = a / a.sum(-1, keepdim=True), b / b.sum(-1, keepdim=True)
        plan, solution = form(10 * epsilon * C, *marginals, own, **TIGHT)
        return dataclasses.replace(solution, x=plan, duals=())  # the potentials are not unique

    check_along_a_line(solve, {"C": C, "a": a, "b": b, "factor": 1.0})


def test_marginals_of_unequal_mass_are_infeasible():
    C, a, b = instance("uniform", 4, 5)
    solution = primal(C, a, 1.1 * b, 1e-2, on_failure="ignore")[1]
    assert solution.status == ssn.Status.INFEASIBLE


def test_the_prox_of_the_entropy_over_extreme_scales():
    x, step = 10.0 ** torch.cartesian_prod(*[tensor([-100, -30, -9, -1, 0, 4, 9, 30, 100])] * 2).T
    found = bind(atoms.NegEntropy(), (81,)).prox((x + step * (1 + x.log()))[None], step[None])
    close(found[0] / x, 1, 1e-11)
