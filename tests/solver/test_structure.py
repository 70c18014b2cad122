"""The structure as a key, and the plan as a table over it."""

import pickle
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from instances import INSTANCES, targets
from support import close, regression_data, route

import torch_ssn as ssn
from benchmarks.launches import count
from torch_ssn import functional as F
from torch_ssn._solver import forms, loop, plan, routes
from torch_ssn._solver.goal import Goal
from torch_ssn._solver.methods import Method
from torch_ssn._solver.step import Step
from torch_ssn._solver.structure import analyse

pytestmark = pytest.mark.backend("torch")

A, B = regression_data(batch=(3,))
WIDE, WIDE_B = regression_data(100, 4000)


class Caught(Exception):
    pass


def task_of(call):
    """What the solver is first given."""

    def catch(task):
        raise Caught(task)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Caught) as caught:
        patch.setattr(loop, "analyse", catch)
        call()
    return caught.value.args[0]


def structure_of(model, *arguments, **options):
    return analyse(task_of(lambda: model(*arguments, **options)))


def test_a_structure_depends_on_shapes_and_not_on_values():
    first = structure_of(F.lasso, A, B, 1.0)
    assert {first: "found"}[structure_of(F.lasso, 2 * A, -B, 0.1)] == "found"
    assert (first.batch, first.rows, first.columns, first.dtype) == (3, 12, 6, torch.float64)
    assert first != structure_of(F.lasso, A, B[:2], 1.0)
    assert first != structure_of(F.lasso, A.to_sparse(), B, 1.0, linear_solver="sparse")


@pytest.mark.parametrize("name", INSTANCES)
def test_analysis_never_waits_for_the_device(name):
    task = task_of(lambda: INSTANCES[name](targets()))
    assert count(lambda: hash(analyse(task))).waits == 0


FORMS = {
    "lasso": ((F.lasso, A, B, 1.0), {"SmoothFit", "DenseLeastSquares"}),
    "logistic": ((F.logistic_lasso, A, B > 0, 1.0), {"SmoothFit"}),
    "multi-task": (
        (F.multi_task_lasso, A, B.T, 1.0),
        {"SmoothFit", "MultiResponseFit"},
    ),
    "matrix-free": (
        (F.lasso, ssn.operators.MatrixFree(lambda x: x.cumsum(-1)), B, 1.0),
        {"SmoothFit", "MatrixFreeFit"},
    ),
    "definite qp": ((F.qp, A.T @ A, B @ A, A[:4], -1, 1), {"QuadraticProgram", "DefiniteQP"}),
    "singular qp": ((F.qp, torch.diag(A[0].relu()), B @ A, A, -1, 1), {"QuadraticProgram"}),
    "lp": ((F.lp, B @ A, A, -1, 1), set()),
    "bpdn": ((F.bpdn, A, B, 1.0), {"ResidualBall"}),
    "sparse pca": ((F.sparse_pca, A.T @ A, 0.3), {"PenalisedFantope", "MatrixModel"}),
}


@pytest.mark.parametrize("name", FORMS)
def test_forms(name):
    call, expected = FORMS[name]
    assert {form.__name__ for form in structure_of(*call).forms} == {"Composite", *expected}


def test_the_goal_picks_the_rows():
    structure = structure_of(F.lasso, WIDE, WIDE_B, 30.0)
    direct = Goal(1e-6).without("sieve")
    for goal, first in (
        (Goal(1e-6), routes.by_sieve),
        (direct, routes.by_active_set),
        (replace(direct, backend="compiled"), routes.by_kernel),
        (replace(direct, verify=False), routes.first_order_alone),
        (replace(direct, method="alm"), routes.newton_alone),
    ):
        assert plan.plan(structure, goal)[0].route is first


def test_the_items_that_a_row_leaves_go_on_from_its_point(monkeypatch):
    exact = F.lasso(A, B, 1.0, tol=1e-12).x
    nearly = exact * exact.new_tensor([[1.0], [1.001], [1.0]])

    class Guess(Method):
        name = "guess"

        def step(self):
            self.finished = True
            return 1

        def point(self):
            return self.model.fit_at(nearly)

    row = plan.Row(
        forms.DenseLeastSquares, lambda *_: True, lambda *_: iter([Step(Guess, 1)]), is_final=False
    )
    monkeypatch.setattr(plan, "TABLE", (row, *plan.TABLE))
    solution = F.lasso(A, B, 1.0)
    assert route(solution) == ["guess", "active-set"]  # a cold start would take first-order steps
    assert [record.items for record in solution.trace] == [3, 1]
    close(solution.x, exact)


def test_every_form_in_the_plan_is_analysed_and_documented():
    page = (Path(__file__).parents[2] / "docs/method.md").read_text(encoding="utf-8")
    for row in plan.TABLE:
        assert row.form in forms.FORMS and f"`{row.form.__name__}`" in page


def test_records_in_older_pickles_are_found():
    assert pickle.loads(b"ctorch_ssn._solver.job\nStageRecord\n.") is ssn.StageRecord
