"""Batches of small problems, as in a training step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_ssn as ssn
from torch_ssn.interop.qpth import QPFunction

from .. import data, gaps, references
from ..model import OUR_TOLERANCES, Case, Context, Run, Solver, Target, Verdict, Workload, within
from ..peers import layers as peers
from ..peers import regression
from ..peers.layers import Layer
from ..targets import faster, right
from ..training_step import ABOUT_TRAINING, X_ERROR, relative, training_case, training_step

_ENGINES = {"diffcp": ("DIFFCP", (1e-6, 1e-7, 1e-8)), "Moreau": ("MOREAU", (1e-8, 1e-10))}
_GRID_ROWS = {3: 4, 10: 20, 40: 60, 100: 150}  # by n


def _warm(
    context: Context,
    before: Sequence[Tensor],
    after: Sequence[Tensor],
    model: Callable[..., ssn.Solution],
    reference: Layer,
) -> Case:
    def prepare(warm: bool, tol: float | None) -> Run:
        solve = context.ours(model, tol)
        start = solve(*map(context.tensor, before)) if warm else None
        given = [context.tensor(t) for t in after]
        return lambda: solve(*given, warm_start=start).x

    return Case(
        Solver(partial(prepare, True), OUR_TOLERANCES),
        lambda x: within(relative(x, reference(*after)), X_ERROR),
        yardsticks={"our cold forward": Solver(partial(prepare, False))},
    )


def _cvxpylayers(layer: Callable[..., Layer], *sizes: int) -> dict:
    return {
        f"cvxpylayers, {name}": (partial(layer, *sizes, solver), tolerances)
        for name, (solver, tolerances) in _ENGINES.items()
    }


def _lasso(sizes: tuple[int, int, int], shared: bool, _: str, context: Context) -> Case:
    rivals = {"FISTA": (peers.fista, (1e-6, 3e-7, 1e-7, 1e-8))} | _cvxpylayers(
        peers.cvxpy_lasso, *sizes[1:]
    )
    inputs = data.lasso_batch(*sizes, shared=shared)
    return training_case(context, inputs, ssn.functional.lasso, references.lasso, rivals)


def _lasso_warm(_: str, context: Context) -> Case:
    A, *rest = data.lasso_batch()
    moved = A + 1e-3 * torch.from_numpy(np.random.default_rng(1).standard_normal(A.shape))
    return _warm(context, (A, *rest), (moved, *rest), ssn.functional.lasso, references.lasso)


def _lasso_tiny(_: str, context: Context) -> Case:
    A, b, lam = data.lasso_batch(1, 20, 40)

    def check(x: np.ndarray) -> Verdict:
        return within(relative(x, references.lasso(A, b, lam)[0]), X_ERROR)

    return _beside_scikit_learn(A.numpy(), b[0].numpy(), float(lam), check, context)


def _lasso_tall(instance: str, context: Context) -> Case:
    A, b = data.correlated_regression(*map(int, instance.split("x")))
    lam = 0.01 * abs(b @ A).max()

    def check(x: np.ndarray) -> Verdict:
        return within(gaps.lasso(A, b, x, lam, 1e-6)[1], 1e-6)

    return _beside_scikit_learn(A, b, lam, check, context)


def _beside_scikit_learn(
    A: np.ndarray, b: np.ndarray, lam: float, check: Callable, context: Context
) -> Case:
    def prepare(tol: float | None) -> Run:
        solve, given = context.ours(ssn.functional.lasso, tol), (*map(context.tensor, (A, b)), lam)
        return lambda: solve(*given).x

    return Case(Solver(prepare, OUR_TOLERANCES), check, regression.scikit_learn_lasso(A, b, lam))


def _spca(_: str, context: Context) -> Case:
    inputs = data.spca_batch()
    rivals = _cvxpylayers(peers.cvxpy_sparse_pca, inputs[0].shape[-1])
    return training_case(
        context, inputs, ssn.functional.sparse_pca, references.sparse_pca, rivals, True
    )


def qp(Q: Tensor, c: Tensor, G: Tensor, h: Tensor, *equal: Tensor, **settings: Any) -> ssn.Solution:
    """Our layer on the inputs of `data.qp_batch`."""
    if not equal:
        return ssn.functional.qp(Q, c, G, None, h, **settings)
    E, e = equal
    lower, upper = torch.cat([torch.full_like(h, -torch.inf), e], 1), torch.cat([h, e], 1)
    return ssn.functional.qp(Q, c, torch.cat([G, E], 1), lower, upper, **settings)


def _qp_case(inputs: Sequence[Tensor], context: Context) -> Case:
    _, c, _, h, *equal = inputs
    moreau = partial(peers.moreau_qp, *c.shape, h.shape[1], equal[1].shape[1] if equal else 0)
    tolerances = (1e-4, 1e-6, 1e-8, 1e-10)
    rivals = {
        "Moreau": (partial(moreau, "auto"), tolerances),
        "Moreau, IPM": (partial(moreau, "ipm"), tolerances[1:]),
        "proxsuite": (peers.proxsuite_qp, tolerances),
        "qpth": (peers.qpth_qp, tolerances),
    }
    return training_case(context, inputs, qp, references.qp, rivals, True)


def _qp(_: str, context: Context) -> Case:
    return _qp_case(data.qp_batch(), context)


def _qp_grid(instance: str, context: Context) -> Case:
    batch, n = map(int, instance.split("x"))
    return _qp_case(data.qp_batch(batch, n, _GRID_ROWS[n], 0), context)


def _qp_single(instance: str, context: Context) -> Case:
    inputs = data.qp_batch(1, int(instance), _GRID_ROWS[int(instance)], 0)

    def ours(tol: float | None) -> Run:
        solve, given = context.ours(qp, tol), [context.tensor(t[0]) for t in inputs]
        return lambda: solve(*given).x

    def daqp(tol: float) -> Run:
        from daqp import solve

        Q, c, G, h = (t[0].numpy() for t in inputs)
        lower, sense = np.full(len(h), -1e30), np.zeros(len(h), np.intc)
        return lambda: solve(Q, c, G, h, lower, sense, primal_tol=tol)[0]

    return Case(
        Solver(ours, OUR_TOLERANCES),
        lambda x: within(relative(x, references.qp(*inputs)[0]), X_ERROR),
        {"DAQP": Solver(daqp, (1e-6, 1e-9))},
    )


class _OwnQP(ssn.nn.CompositeLayer):
    def problem(self, Q: Tensor, c: Tensor, G: Tensor, h: Tensor) -> ssn.Problem:
        return ssn.Problem(c.shape[-1], Q=Q, c=c, constraints=[ssn.Constraint(G, upper=h)])


def _named_layer() -> Layer:
    layer = ssn.nn.QP()
    return lambda Q, c, G, h: layer(Q, c, G, None, h)


_INTERFACES: dict[str, Callable[[], Layer]] = {
    "function": lambda: lambda *inputs: qp(*inputs).x,
    "nn.QP": _named_layer,
    "CompositeLayer": _OwnQP,
    "QPFunction": lambda: lambda *inputs: QPFunction()(*inputs, None, None),
    "torch.compile": lambda: torch.compile(_named_layer(), backend="aot_eager"),
}


def _qp_interface(instance: str, context: Context) -> Case:
    inputs = data.qp_batch(32, 10, _GRID_ROWS[10], 0)

    def prepare(_: None) -> Run:
        return partial(training_step, _INTERFACES[instance](), list(map(context.tensor, inputs)))

    return replace(_qp_case(inputs, context), ours=Solver(prepare))


def _qp_warm(_: str, context: Context) -> Case:
    return _warm(context, data.qp_batch(), data.qp_batch(moved=True), qp, references.qp)


def _workload(
    name: str,
    about: str,
    build: Callable,
    *targets: Target,
    instances: Sequence[str] = ("batch",),
    stages: Sequence[str] = ("dense-kernel",),
) -> Workload:
    judged = [right(), *targets]
    return Workload(name, "layers", about, build, judged, instances, False, stages=stages)


WORKLOADS = [
    _workload(
        "lasso-shared",
        "128 Lassos with one 64×256 matrix." + ABOUT_TRAINING,
        partial(_lasso, (128, 64, 256), True),
        faster(70, "FISTA"),
    ),
    _workload(
        "lasso-batched",
        "64 Lassos, each with its own 50×100 matrix." + ABOUT_TRAINING,
        partial(_lasso, (64, 50, 100), False),
        faster(25, "cvxpylayers"),
        faster(30, "FISTA"),
    ),
    _workload(
        "lasso-warm",
        "lasso-shared, forward, after A moves by N(0, 1e-6).",
        _lasso_warm,
        faster(2, "our cold"),
    ),
    _workload(
        "lasso-tiny",
        "One Lasso, forward. Right: x within 1e-5 of the exact one.",
        _lasso_tiny,
        faster(1.5, "scikit-learn"),
        instances=["20x40"],
    ),
    _workload(
        "lasso-tall",
        "One Lasso, forward; columns i and j have the correlation 0.7^|i − j|, and lam = "
        "0.01‖Aᵀb‖∞. Right: a relative duality gap of 1e-6.",
        _lasso_tall,
        faster(1, "scikit-learn, Gram"),
        instances=["100000x100", "5000x2000"],
        stages=(),
    ),
    _workload(
        "spca",
        "16 sparse PCAs, n = 30." + ABOUT_TRAINING,
        _spca,
        faster(50, "cvxpylayers"),
        stages=(),
    ),
    _workload(
        "qp",
        "128 QPs, n = 50, 50 inequalities, 10 equalities." + ABOUT_TRAINING,
        _qp,
        faster(6, "Moreau"),
    ),
    _workload(
        "qp-warm",
        "qp, forward, after all its data move by N(0, 1e-6).",
        _qp_warm,
        faster(2, "our cold"),
    ),
    _workload(
        "qp-grid",
        "QPs without equalities, named batch × n, with 4, 20, 60 and 150 rows." + ABOUT_TRAINING,
        _qp_grid,
        faster(4, "Moreau", mean=True),
        faster(1.5, "Moreau"),
        faster(2, "qpth"),
        instances=[f"{batch}x{n}" for batch in (1, 32, 512) for n in _GRID_ROWS],
    ),
    _workload(
        "qp-single",
        "One QP of qp-grid, forward, named by n. Right: x within 1e-5 of the exact one.",
        _qp_single,
        instances=list(map(str, _GRID_ROWS)),
    ),
    _workload(
        "qp-interfaces",
        "32 QPs of qp-grid with n = 10, by each way in." + ABOUT_TRAINING,
        _qp_interface,
        instances=list(_INTERFACES),
        stages=(),
    ),
]
