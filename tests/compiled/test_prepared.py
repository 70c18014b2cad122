"""Every way in reaches the kernel without the plan, and loses none of the general way's care."""

import copy
import dataclasses
import gc
import math
import pickle
import weakref
from importlib import import_module
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest
import torch
from instances import weighed_sum
from support import (
    check_gradients,
    close,
    minimum,
    outputs,
    regression_data,
    route,
    small_lasso,
    tensor,
)

import torch_ssn as ssn
from torch_ssn import Status, atoms, estimators
from torch_ssn import functional as F
from torch_ssn._problem.prepared import signatures
from torch_ssn._solver import kernels
from torch_ssn.interop.qpth import QPFunction

pytestmark = pytest.mark.backend("auto")
solving = import_module("torch_ssn._problem.solve")

A, B = regression_data(batch=(3,))
Q, C, G = A.T @ A, -B @ A, A[:4]
H = tensor([0.3, 0.5, 0.2, 0.4])


@pytest.fixture
def no_plan():
    with patch.object(solving, "minimize", side_effect=AssertionError("it took the general way")):
        yield


class OwnLasso(ssn.nn.CompositeLayer):
    def problem(self, b):
        return ssn.Problem(6, p=atoms.L1(2.0), terms=[ssn.Term(atoms.SquaredL2(0.5), A, b)])


class OwnNonnegative(ssn.nn.CompositeLayer):
    def problem(self, b):
        return ssn.Problem(6, p=atoms.Nonnegative(), terms=[ssn.Term(atoms.SquaredL2(), A, b)])


class OwnQP(ssn.nn.CompositeLayer):
    def problem(self, b):
        rows = [ssn.Constraint(G, upper=H), ssn.Constraint(A[4:5], 0.1, 0.1)]
        return ssn.Problem(6, Q=Q, c=-b @ A, constraints=rows, bounds=(-1, None))


DOORS = {
    "lasso": lambda b: F.lasso(A, b, 2.0).x,
    "arrays": lambda b: F.lasso(A.numpy(), b, 2, weights=np.arange(6), intercept=True).x,
    "elastic_net": lambda b: F.elastic_net(A, b, lam2=0.5, lam1=2.0, positive=True).x,
    "lists": lambda b: F.lasso(A.tolist(), b, [1.0, 2, 3]).x,
    "qp": lambda b: F.qp(Q, -b @ A, G, None, H, bounds=(-1, 1)).x,
    "nn.Lasso": lambda b: ssn.nn.Lasso(2.0, learn=True, warm_start=True)(A, b),
    "nn.QP": lambda b: ssn.nn.QP(A=G, upper=H)(Q, -b @ A),
    "QPFunction": lambda b: QPFunction()(Q, -b @ A, G, H, A[4:5], H[:1]),
    "own lasso": lambda b: OwnLasso()(b),
    "own nonnegative": lambda b: OwnNonnegative()(b),
    "own qp": lambda b: OwnQP()(b),
}


@pytest.mark.parametrize("name", DOORS)
def test_each_way_in(name, monkeypatch, request):
    def step():
        b = tensor(B, grad=True)
        x = DOORS[name](b)
        return x, *torch.autograd.grad(weighed_sum(x), b)

    monkeypatch.setenv("TORCH_SSN_BACKEND", "torch")
    expected = step()
    monkeypatch.setenv("TORCH_SSN_BACKEND", "auto")
    request.getfixturevalue("no_plan")
    first, second = step(), step()
    assert all(map(torch.equal, first, second))
    close(torch.cat(first, -1), torch.cat(expected, -1), 1e-8)


def test_estimators(no_plan):
    from sklearn import linear_model

    X, y = A.numpy(), B[0].numpy()
    for name in ("Lasso", "ElasticNet"):
        ours, theirs = getattr(estimators, name)(0.1), getattr(linear_model, name)(0.1, tol=1e-12)
        close(ours.fit(X, y).predict(X), theirs.fit(X, y).predict(X))


def test_a_compiled_layer():
    layer, b = ssn.nn.Lasso(2.0, learn=True), tensor(B, grad=True)
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    compiled(A, b)
    with patch.object(solving, "minimize", side_effect=AssertionError):
        found, expected = (torch.autograd.grad(weighed_sum(f(A, b)), b) for f in (compiled, layer))
    close(*found, *expected, 1e-12)


def test_a_problem_written_otherwise_reaches_the_kernel_through_the_plan():
    def solve(A, b, ridge, cost):
        terms = [ssn.Term(atoms.SquaredL2(), A, b), ssn.Term(atoms.SquaredL2(ridge))]
        solution = ssn.solve(ssn.Problem(6, p=atoms.Pinball(0.3, 4.0), c=cost, terms=terms))
        assert route(solution) == ["dense-kernel"]
        return solution

    def project(v, h):
        rows = [ssn.Constraint(G, upper=h), ssn.Constraint(None, -0.5, 0.7)]
        solution = ssn.solve(ssn.Problem(6, Q=ssn.operators.Identity(), c=-v, constraints=rows))
        assert route(solution) == ["dense-kernel"]
        return solution

    check_gradients(solve, {"A": A, "b": B, "ridge": 0.4, "cost": 0.2})
    check_gradients(project, {"v": -C / 10, "h": H})


def test_singular_Q_and_repeated_rows(no_plan):
    def solve(root, c, G, h):
        rows, sides = torch.cat([G, G[:2]]), torch.cat([h, h[:2]])
        return F.qp(root.T @ root, c, rows, None, sides, bounds=(-1, 1))

    data = {"root": A[6:9], "c": C[0] / 10, "G": G, "h": H}
    x = cp.Variable(6)
    objective = cp.sum_squares(A[6:9].numpy() @ x) / 2 + data["c"].numpy() @ x
    close(solve(**data).objective, minimum(objective, [G.numpy() @ x <= H.numpy(), cp.abs(x) <= 1]))
    check_gradients(solve, data, lambda s: torch.cat([s.x, s.objective[None]]))


def test_dependent_columns_warn_only_of_a_loss_that_tells_them_apart(no_plan):
    twins, b = torch.cat([A, A[:, :1]], 1), tensor(B, grad=True)
    x = F.lasso(twins, b, 2.0).x
    (found,) = torch.autograd.grad(weighed_sum(x @ twins.T), b, retain_graph=True)
    close(found, *torch.autograd.grad(weighed_sum(F.lasso(A, b, 2.0).x @ A.T), b), 1e-9)
    with pytest.warns(ssn.SolverWarning, match="not unique"):
        torch.autograd.grad(x[:, 0].sum(), b)


def test_an_item_that_is_left_goes_on_to_the_plan():
    rows, upper = tensor([[1, 0], [-1, 0]]), tensor([[2, -1], [0, -1], [3, -2]], grad=True)
    with pytest.warns(ssn.SolverWarning, match="INFEASIBLE for 1 of 3"):
        solution = F.qp(torch.eye(2), tensor([0, -1]), rows, None, upper)
    assert solution.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.SOLVED]
    assert [record.items for record in solution.trace[:2]] == [3, 1]
    solution.x.sum().backward()
    close(solution.x[::2], [[1, 1], [2, 1]])
    close(upper.grad, [[0, -1], [0, 0], [0, -1]])


def test_a_support_too_large_for_the_kernel_goes_on_to_the_plan(monkeypatch):
    expected = F.lasso(A, B, 0.1).x
    monkeypatch.setattr(kernels, "KERNEL_ACTIVE", 2)
    monkeypatch.setattr(signatures, "cache", {})
    solution = F.lasso(A, B, 0.1)
    assert route(solution)[0] == "dense-kernel" and len(solution.trace) > 1
    close(solution.x, expected)


def test_factors_that_do_not_fit_are_made_again_in_backward(monkeypatch):
    monkeypatch.setattr(kernels.KernelSizes, "room_for_factors", lambda _: 4)
    monkeypatch.setattr(signatures, "cache", {})
    check_gradients(F.lasso, {"A": A, "b": B, "lam": 2.0})


# Checks


def spoilt(good, value):
    bad = good.clone()
    bad.view(-1)[-1] = value
    return bad


FIT = {"A": A, "b": B, "lam1": tensor([1, 2, 3]), "lam2": tensor([0.5])}
FIT |= {"weights": torch.ones(6).double(), "sample_weight": torch.ones(3, 12).double()}
PROGRAM = {"Q": Q, "c": C, "A": G, "lower": -H, "upper": H}


def complaint(model, **arguments):
    try:
        return model(**arguments, on_failure="ignore").status.tolist()
    except (TypeError, ValueError) as error:
        return repr(error)


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf, -1e3])
@pytest.mark.parametrize("name", [*FIT, *(f"qp {name}" for name in PROGRAM)])
def test_a_bad_value_gets_the_error_of_the_torch_path(name, value):
    model, data = (F.qp, PROGRAM) if name.startswith("qp") else (F.elastic_net, FIT)
    name = name.removeprefix("qp ")
    assert route(model(**data)) == ["dense-kernel"]
    data = data | {name: spoilt(data[name], value)}
    for options in [{}] if model is F.qp else [{}, {"intercept": True}, {"positive": True}]:
        assert complaint(model, **data, **options) == complaint(
            model, **data, **options, backend="torch"
        )


def test_a_layer_of_ones_own_keeps_its_checks():
    with pytest.raises(ValueError, match="shift contains NaN"):
        OwnLasso()(spoilt(B, math.nan))

    class Unused(OwnLasso):
        def problem(self, b):
            atoms.L1(b)
            return super().problem(b)

    with pytest.raises(ValueError, match="lam must not be negative"):
        Unused()(B)


@pytest.mark.parametrize(
    "good, bad", [({"max_iter": 50}, {"max_iter": 50.0}), ({"positive": True}, {"positive": 1})]
)
def test_an_equal_value_of_a_wrong_type_is_not_taken_for_a_known_signature(good, bad):
    F.lasso(A, B, 1.0, **good)
    with pytest.raises(TypeError, match=next(iter(bad))):
        F.lasso(A, B, 1.0, **bad)


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(signatures, "cache", {})
    monkeypatch.setattr(signatures, "CAPACITY", 3)
    for rows in range(2, 9):
        assert F.lasso(A[:rows], B[:, :rows], 1.0).solved.all()
    assert len(signatures.cache) == 3


# The caller's tensors, and autograd's promises


def test_inputs_stay_resizable_and_results_share_no_memory(no_plan):
    matrix, b = A.clone(), tensor(B, grad=True)
    solution = F.lasso(matrix, b, 2.0)
    expected = torch.autograd.grad(solution.x.sum(), b, retain_graph=True)
    arguments, loss = solution.arguments, solution.x.sum()
    with torch.no_grad():
        for result in (solution.x, *solution.duals, solution.objective, b):
            result.fill_(math.nan)
    close(*torch.autograd.grad(loss, b), *expected, 0)
    close(*solution.arguments, *arguments, 0)
    assert matrix.untyped_storage().resizable() and b.untyped_storage().resizable()


def test_a_matrix_that_changes_before_backward_is_an_error_unless_it_was_copied():
    b = tensor(B, grad=True)
    wide, narrow = A.clone(), A.float()
    losses = [F.lasso(matrix, b, 2.0).x.sum() for matrix in (wide, narrow)]
    (expected,) = torch.autograd.grad(losses[1], b, retain_graph=True)
    wide.zero_(), narrow.zero_()
    close(*torch.autograd.grad(losses[1], b, retain_graph=True), expected, 0)
    for loss, create_graph in zip(losses, (False, True)):
        with pytest.raises(RuntimeError, match="inplace operation"):
            torch.autograd.grad(loss, b, create_graph=create_graph)


@pytest.mark.parametrize("read", [vars, repr, copy.copy, pickle.dumps, dataclasses.replace])
def test_fields_that_are_made_late_are_all_there(read):
    solution = F.lasso(A, B, 2.0)
    with torch.inference_mode():
        found = read(solution)
    assert type(solution) is ssn.Solution and not solution.status.is_inference()
    assert set(vars(solution)) == {field.name for field in dataclasses.fields(ssn.Solution)}
    if read is not vars and read is not repr:
        twin = pickle.loads(found) if read is pickle.dumps else found
        assert type(twin) is ssn.Solution and torch.equal(twin.residual, solution.residual)


def test_backward_frees_the_inputs():
    b = tensor(B, grad=True) * 2
    alive, loss = weakref.ref(b), F.lasso(A, b, 2.0).x.sum()
    del b
    loss.backward()
    gc.collect()
    assert alive() is None
    with pytest.raises(RuntimeError, match="second time"):
        loss.backward()


def test_second_derivatives_with_one_tensor_in_two_slots():
    def solve(b, lam):
        return outputs(F.elastic_net(A, b, lam, lam, intercept=True))

    inputs = tensor(B[0], grad=True), tensor(2.0, grad=True)
    assert torch.autograd.gradcheck(solve, inputs)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)


def test_a_warm_start_spares_rounds_and_passes_between_back_ends():
    matrix, b = regression_data(40, 120, (4,))
    cold = F.lasso(matrix, b, 1.0)
    for backend in ("auto", "torch"):
        start = copy.deepcopy(F.lasso(matrix, b, 1.0, backend=backend))
        warm = F.lasso(matrix, b, 1.0, warm_start=start)
        assert (warm.iterations == 1).all() and (cold.iterations > 2).all()
        close(warm.x, cold.x, 1e-10)
    assert route(F.lasso(matrix, b, 1.0, warm_start=cold, backend="torch")) == ["active-set"]


# The setting


def test_backend(monkeypatch):
    data = *small_lasso(), 1.5
    assert route(F.lasso(*data, backend="compiled")) == route(F.lasso(*data)) == ["dense-kernel"]
    monkeypatch.setenv("TORCH_SSN_BACKEND", "torch")
    assert "dense-kernel" not in route(F.lasso(*data)) and ssn.nn.Lasso().backend == "torch"
    assert route(F.lasso(*data, backend="auto")) == ["dense-kernel"]
    with pytest.raises(ValueError, match="backend must be one of"):
        F.lasso(*data, backend="numba")
    monkeypatch.setenv("TORCH_SSN_BACKEND", "fast")
    with pytest.raises(ValueError, match="TORCH_SSN_BACKEND must be one of"):
        F.lasso(*data)


@pytest.mark.parametrize(
    "call",
    [
        lambda **s: F.fused_lasso(A, B, 1.0, 1.0, **s),
        lambda **s: F.qp(Q, C, l1=1.0, **s),
        lambda **s: F.lasso(A, B, 1.0, method="alm", **s),
        lambda **s: F.lasso(A, B, 1.0, compute_dtype=torch.float32, **s),
    ],
)
def test_compiled_is_an_error_where_no_kernel_applies(call):
    assert "dense-kernel" not in route(call())
    with pytest.raises(ValueError, match="no kernel applies"):
        call(backend="compiled")


def test_compiled_overrules_the_thresholds(monkeypatch):
    monkeypatch.setattr(kernels, "KERNEL_ENTRIES", 10)
    monkeypatch.setattr(signatures, "cache", {})
    assert "dense-kernel" not in route(F.lasso(A, B, 1.0))
    assert route(F.lasso(A, B, 1.0, backend="compiled")) == ["dense-kernel"]
