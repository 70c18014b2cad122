"""Gradients where the multipliers are not unique, or the entries differ greatly in size."""

import numpy as np
import pytest
import torch
from support import METHODS, close, tensor
from torch.func import jacfwd, jacrev, vmap

import torch_ssn as ssn
from torch_ssn import atoms
from torch_ssn import functional as F

EYE = np.eye(2)
CG = {"linear_solver": "cg"}


def pinned_lasso(v, b=(0.5, 3.0), rows=EYE[:1], **settings):
    fit = ssn.Term(atoms.SquaredL2(), np.eye(len(b)), b)
    constraints = [ssn.Constraint(rows, v, v)]
    problem = ssn.Problem(len(b), p=atoms.L1(1.0), terms=[fit], constraints=constraints)
    return ssn.solve(problem, **settings)


@pytest.mark.parametrize("jacobian", [torch.autograd.functional.jacobian, jacrev, jacfwd])
@pytest.mark.parametrize("method", METHODS)
def test_a_constraint_moves_x_off_a_kink(method, jacobian):
    def x(v):
        return pinned_lasso(v, method=method).x

    v = tensor([0.0])
    close(jacobian(x)(v) if jacobian in (jacrev, jacfwd) else jacobian(x, v), [[1], [0]])


def test_items_on_and_off_the_kink():
    v = tensor([[0.0], [1.0], [0.0], [-2.0]])
    close(vmap(jacrev(lambda v: pinned_lasso(v).x))(v)[..., 0], [[1, 0]] * 4)
    pinned_lasso(v.requires_grad_()).x.sum().backward()
    close(v.grad, torch.ones(4, 1))


def test_many_entries_are_pinned():
    v = torch.zeros(12, dtype=torch.float64, requires_grad=True)
    x = pinned_lasso(v, np.linspace(-2, 2, 15), np.eye(15)[:12]).x
    (x @ torch.arange(15.0).double()).backward()
    close(v.grad, np.arange(12))


def test_the_gradient_is_that_of_one_side():
    """x₁ + x₂ = v moves x₁ for v > 0, at a slope of 0.1, and x₂ for v < 0, at one of −0.2."""
    v = tensor([0.0], grad=True)
    found = pinned_lasso(v, (0.9, -0.8), np.ones((1, 2)))
    outputs = (*found.x, found.objective)
    slopes = [torch.autograd.grad(own, v, retain_graph=True)[0].item() for own in outputs]
    close(slopes, [1, 0, 0.1] if slopes[0] > 0.5 else [0, 1, -0.2])


def test_the_stronger_of_two_kinks_carries_x():
    shift = tensor([0.0], grad=True)
    terms = [ssn.Term(atoms.SquaredL2(), shift=0.5), ssn.Term(atoms.L1(10.0), shift=shift)]
    ssn.solve(ssn.Problem(1, p=atoms.L1(1.0), terms=terms)).x.backward()
    close(shift.grad, [1])


@pytest.mark.parametrize("settings", [{}, {"backend": "torch"}, {"method": "alpdsn"}])
@pytest.mark.parametrize("cost", [-1.0, 0.0, 1.0])
def test_an_equality_on_a_bound(cost, settings):
    v = tensor([0.0], grad=True)
    F.qp(EYE, tensor([cost, -1]), EYE[:1], v, v, bounds=(0, None), **settings).x[0].backward()
    close(v.grad, [1])


@pytest.mark.parametrize("settings", [{}, {"backend": "torch"}, {"method": "alpdsn"}, CG])
@pytest.mark.parametrize("start", [None, "row"])
def test_ties_that_cannot_let_go_together(start, settings):
    """x ≥ 0 and x₁ + x₂ ≤ 0 leave only 0, though the row alone may carry the whole force."""
    c = tensor([-1, -1], grad=True)
    row = np.ones((1, 2))
    earlier = start and F.qp(EYE, c.detach(), row, upper=0.0)
    x = F.qp(EYE, c, row, upper=0.0, bounds=(0, None), warm_start=earlier, **settings).x
    x[0].backward()
    close(c.grad, [0, 0])


def test_an_iterative_backward_warns_only_on_the_kink():
    v = tensor([[0.0], [1.0], [-2.0]], grad=True)
    with pytest.warns(ssn.SolverWarning, match="1 of 3 items.*more constraints and kinks"):
        pinned_lasso(v, **CG).x.sum().backward()
    close(v.grad[1:], [[1], [1]], 1e-4)


def test_several_kinks_whose_sides_differ_warn():
    """Along v, the pairs go to opposite sides, so not every choice of sides is a piece."""
    v = tensor(0.0, grad=True)
    x = pinned_lasso(v * tensor([1, -1]), (0.9, -0.8) * 2, np.kron(EYE, np.ones(2))).x
    with pytest.warns(ssn.SolverWarning, match="more constraints and kinks"):
        x[0].backward()


def test_a_group_that_is_held_at_zero_warns():
    v = tensor([0.0, 0.0], grad=True)
    problem = ssn.Problem(
        3,
        p=atoms.Group(1.0, [0, 0, 1]),
        terms=[ssn.Term(atoms.SquaredL2(), shift=tensor([0.1, 0.2, 3]))],
        constraints=[ssn.Constraint(np.eye(3)[:2], v, v)],
    )
    with pytest.warns(ssn.SolverWarning, match="more constraints and kinks.*detach"):
        ssn.solve(problem).x.sum().backward()


@pytest.mark.parametrize("settings", [{}, {"backend": "torch"}, {"linear_solver": "cg"}])
@pytest.mark.parametrize("jacobian", [jacrev, jacfwd])
def test_dependent_equalities_are_no_cause_for_a_warning(jacobian, settings):
    rows = tensor([[1, 1], [2, 2]])
    found = jacobian(lambda b: F.qp(EYE, [0, 1], rows, b, b, **settings).x)(tensor([1, 2]))
    close(found @ tensor([1, 2]), [0.5, 0.5])


def test_a_loss_on_one_of_many_duals_names_a_remedy_that_every_model_has():
    b = tensor([1, 2], grad=True)
    dual = F.qp(EYE, tensor([0, 1]), tensor([[1, 1], [2, 2]]), b, b).duals[0][0]
    with pytest.warns(ssn.SolverWarning, match="Use only what is unique") as caught:
        dual.backward()
    assert "ridge" not in str(caught[0].message)


@pytest.mark.parametrize("large", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("place", ["p", "term", "rows"])
def test_entries_of_unlike_size(place, large):
    """min cᵀx − Σ log x has x = 1/c."""
    c = tensor([large, 1, 3], grad=True)
    terms = {
        "p": [],
        "term": [ssn.Term(atoms.NegLog())],
        "rows": [ssn.Term(atoms.NegLog(), 2 * np.eye(3))],
    }
    problem = ssn.Problem(3, c=c, p=atoms.NegLog() if place == "p" else None, terms=terms[place])
    ssn.solve(problem).x.log().sum().backward()
    close(c.grad * c, [-1, -1, -1], 1e-4)


@pytest.mark.parametrize("large", [1e6, 1e9])
def test_entries_of_unlike_size_that_a_row_couples(large):
    """On Σx = 1, x = 1/(c + ν), and dν = −Σ x² dc / Σ x²."""
    c = tensor([large, 1, 3], grad=True)
    constraints = [ssn.Constraint(np.ones((1, 3)), 1, 1)]
    x = ssn.solve(ssn.Problem(3, c=c, terms=[ssn.Term(atoms.NegLog())], constraints=constraints)).x
    x.log().sum().backward()
    close(c.grad / x, x * x.sum() / x.square().sum() - 1, 1e-4)


@pytest.mark.parametrize("shift", [10.0, 20.0])
def test_exponentials_of_unlike_size(shift):
    """min Σ exp(x) − cᵀx has x = log c."""
    c = tensor([np.exp(shift), 1], grad=True)
    ssn.solve(ssn.Problem(2, c=-c, terms=[ssn.Term(atoms.Exp())])).x.sum().backward()
    close(c.grad * c, [1, 1], 1e-4)
