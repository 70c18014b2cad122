"""Cones of affine expressions, as terms: the path must not stall short of the tolerance."""

import pytest
import torch

import torch_ssn as ssn
from torch_ssn import atoms


def path_steps(solution):
    return sum(record.steps for record in solution.trace if record.name == "path")


@pytest.mark.parametrize("seed", range(3))
def test_exponential_cones_with_constant_rows(seed):
    """min Σ exp(−rᵢyᵢ) with Σ yᵢ = 3, by the triples (−rᵢyᵢ, 1, tᵢ)."""
    n, generator = 10, torch.Generator().manual_seed(seed)
    rates = 0.2 + 2 * torch.rand(n, dtype=torch.float64, generator=generator)
    rows, each = torch.zeros(n, 3, 2 * n, dtype=torch.float64), torch.arange(n)
    rows[each, 0, each], rows[each, 2, n + each] = -rates, 1.0
    is_t = (torch.arange(2 * n) >= n).double()
    cones = ssn.Term(atoms.ExpCone(), rows.flatten(0, 1), torch.tensor([0.0, -1, 0]).repeat(n))
    budget = ssn.Constraint(1 - is_t[None], 3, 3)
    solution = ssn.solve(ssn.Problem(2 * n, c=is_t, terms=[cones], constraints=[budget]))
    marginal = rates * (-rates * solution.x[:n]).exp()
    torch.testing.assert_close(marginal, marginal.mean().expand(n))
    assert 0 < path_steps(solution) <= 15


def test_a_semidefinite_term_on_a_free_matrix():
    """The projection on the cone, with t = X − C as variables of their own."""
    n, generator = 8, torch.Generator().manual_seed(0)
    C = torch.randn(8, n, n, dtype=torch.float64, generator=generator)
    C, identity = C + C.mT, torch.eye(n * n, dtype=torch.float64)
    problem = ssn.Problem(
        {"X": (n, n), "t": (n, n)},
        Q={"t": identity},
        terms=[ssn.Term(atoms.PSD(), {"X": None})],
        constraints=[ssn.Constraint({"X": identity, "t": -identity}, C.flatten(1), C.flatten(1))],
    )
    solution, (values, vectors) = ssn.solve(problem), torch.linalg.eigh(C)
    torch.testing.assert_close(solution.x["X"], vectors * values.relu()[:, None] @ vectors.mT)
    assert 0 < path_steps(solution) <= 15
