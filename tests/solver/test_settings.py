"""Limits, statuses and what is reported."""

import pytest
import torch
from support import METHODS, close, regression_data, route, small_lasso

import torch_ssn as ssn
from torch_ssn import Status
from torch_ssn import functional as F


def hard(**settings):
    return F.sqrt_lasso(*regression_data(10, 30, batch=(2,)), 0.3, **{"tol": 1e-12, **settings})


@pytest.mark.parametrize("method", METHODS)
def test_max_iter_warns_and_returns_a_start_to_go_on_from(method):
    with pytest.warns(ssn.SolverWarning, match="MAX_ITER for 2 of 2 items.*raise max_iter") as seen:
        solution = hard(max_iter=1, method=method)
    assert seen[0].filename == __file__
    assert (solution.status == Status.MAX_ITER).all() and (solution.iterations == 1).all()
    assert (solution.residual > 1e-12).all() and not solution.solved.any()
    close(hard(warm_start=solution, tol=1e-8).x, hard(tol=1e-8).x)


def test_time_limit():
    solution = hard(time_limit=0, on_failure="ignore")
    assert (solution.status == Status.TIME_LIMIT).all() and solution.x.isfinite().all()


@pytest.mark.parametrize(
    "limit, status", [({"time_limit": 0}, Status.TIME_LIMIT), ({"max_iter": 0}, Status.MAX_ITER)]
)
def test_bpdn_keeps_to_its_limits(limit, status):
    A, b = regression_data(10, 30)
    assert F.bpdn(A, b, 0.1, tol=1e-12, on_failure="ignore", **limit).status == status


def test_on_failure_raise():
    with pytest.raises(ssn.SolverError, match="MAX_ITER"):
        hard(max_iter=1, on_failure="raise")


def test_tolerance_out_of_reach_is_inaccurate():
    A, b = regression_data()
    solution = F.lasso(A, b, 1.0, tol=1e-30, on_failure="ignore")
    assert solution.status == Status.INACCURATE
    close(solution.x, F.lasso(A, b, 1.0).x)


def test_overflow_spoils_only_its_item():
    A, b = small_lasso()
    solution = F.lasso(torch.stack([A, 1e200 * A]), b, 1.5, on_failure="ignore")
    close(solution.x[0], [2.5, 0.5])
    assert solution.solved[0]
    assert not solution.solved[1] or (1e200 * solution.x[1]).allclose(b.new_tensor([3, 1]))
    again = F.lasso(torch.stack([A, A]), b, 1.5, warm_start=solution)
    close(again.x, [[2.5, 0.5]] * 2)


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
def test_residual_is_within_tol(tol):
    assert (hard(tol=tol).residual <= tol).all()


def test_verbose_prints_a_table_and_is_off_by_default(capsys):
    hard(tol=1e-6)
    assert capsys.readouterr() == ("", "")
    solution = hard(tol=1e-6, verbose=True, method="alm")
    header, *rows = capsys.readouterr().out.splitlines()
    assert "stage" in header and "steps" in header
    assert [row.split()[0] for row in rows] == route(solution) == ["newton"]


def test_float32_arithmetic():
    A, b = regression_data(batch=(4,))
    close(
        F.lasso(A.float(), b.float(), 1.0, compute_dtype=torch.float32).x, F.lasso(A, b, 1).x, 1e-3
    )


def test_global_state_is_left_alone():
    A, b = regression_data()
    state = torch.get_rng_state()
    F.bpdn(A.to_sparse(), b.requires_grad_(), 3.0).x.sum().backward()
    assert torch.equal(state, torch.get_rng_state())
    assert torch.get_default_dtype() == torch.float32 and torch.get_num_threads() == 1
