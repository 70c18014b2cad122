"""Safety filters and model predictive control.

Every solver gets the same variables, rows and bounds. Building them from the inputs is timed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_ssn as ssn

from .. import data, references
from ..model import Case, Context, Workload
from ..peers import layers as peers
from ..peers.layers import Layer
from ..targets import faster, right
from ..training_step import ABOUT_TRAINING, training_case

HORIZON = 20


class Control(NamedTuple):
    """min ½ Σ weights·z² + cᵀz with Az ≤ b or Az = b. The first entries of z are within ±limit."""

    weights: Tensor
    c: Tensor
    A: Tensor
    b: Tensor
    limit: Tensor
    is_equality: bool

    def bound_rows(self) -> tuple[Tensor, Tensor]:
        """The bounds as Gz ≤ h, for the solvers that take only rows."""
        pick = torch.eye(len(self.limit), len(self.weights)).to(self.A)
        return torch.cat([pick, -pick]), self.limit.repeat(2).expand(len(self.b), -1)


Formulation = Callable[..., Control]


def safety_filter(wanted: Tensor, G: Tensor, h: Tensor, limit: Tensor) -> Control:
    """min ‖u − wanted‖²."""
    return Control(torch.full_like(limit, 2), -2 * wanted, G, h, limit, False)


def mpc(A: Tensor, B: Tensor, weights: Tensor, start: Tensor, limit: Tensor) -> Control:
    """z is all the inputs and then all the states, and each row says that x⁺ − Ax − Bu = 0."""
    states, inputs = B.shape
    now = torch.eye(HORIZON, dtype=A.dtype, device=A.device)
    onward = torch.eye(HORIZON * states).to(A) - torch.kron(now.roll(1, 0).tril(), A)
    rows = torch.cat([-torch.kron(now, B), onward], 1)
    b = torch.nn.functional.pad(start @ A.T, (0, (HORIZON - 1) * states))
    costs = torch.cat([part.repeat(HORIZON) for part in weights.split([inputs, states])])
    return Control(costs, b.new_zeros(len(b), len(costs)), rows, b, limit.repeat(HORIZON), True)


def ours(formulate: Formulation, *inputs: Tensor, **settings: Any) -> ssn.Solution:
    weights, c, A, b, limit, is_equality = formulate(*inputs)
    limit = torch.nn.functional.pad(limit, (0, len(weights) - len(limit)), value=torch.inf)
    lower = b if is_equality else None
    return ssn.functional.qp(weights.diag(), c, A, lower, b, bounds=(-limit, limit), **settings)


def dense(layer: Layer, formulate: Formulation, *inputs: Tensor) -> Tensor:
    """By a layer that takes the inputs of `data.qp_batch`."""
    p = formulate(*inputs)
    G, h = p.bound_rows()
    Q, A, G = (matrix.expand(len(h), -1, -1) for matrix in (p.weights.diag(), p.A, G))
    if p.is_equality:
        return layer(Q, p.c, G, h, A, p.b)
    return layer(Q, p.c, torch.cat([A, G], 1), torch.cat([p.b, h], 1))


def _moreau(formulate: Formulation, inputs: Sequence[Tensor], method: str, tol: float) -> Layer:
    """It is told the sparsity, and shares the matrices that the batch shares."""
    first = formulate(*inputs)
    G, _ = first.bound_rows()
    used = first.A.reshape(-1, *first.A.shape[-2:]).any(0)
    places, signs = used.flatten().nonzero()[:, 0], G[G != 0].expand(*first.A.shape[:-2], -1)
    patterns = first.weights.diag() != 0, torch.cat([used, G != 0])
    solve = peers.moreau_solver(len(first.b), *patterns, len(used) * first.is_equality, method, tol)

    def layer(*given: Tensor) -> Tensor:
        weights, c, A, b, limit, _ = formulate(*given)
        values = torch.cat([A.flatten(-2)[..., places], signs.to(A)], -1)
        sides = torch.cat([b, limit.repeat(2).expand(len(b), -1)], 1)
        return solve(weights.expand(*A.shape[:-2], -1), values, c, sides)

    return layer


def _case(instance: str, context: Context) -> Case:
    formulate: Formulation = mpc if instance == "mpc" else safety_filter
    inputs = data.mpc_batch() if instance == "mpc" else data.safety_filters(256, int(instance[-1]))
    tolerances = (1e-4, 1e-6, 1e-8, 1e-10)
    rivals = {
        "Moreau": (partial(_moreau, formulate, inputs, "auto"), tolerances),
        "Moreau, IPM": (partial(_moreau, formulate, inputs, "ipm"), tolerances[1:]),
        "qpth": (lambda tol: partial(dense, peers.qpth_qp(tol), formulate), tolerances),
    }
    reference = partial(dense, references.qp, formulate)
    return training_case(context, inputs, partial(ours, formulate), reference, rivals)


WORKLOADS = [
    Workload(
        "control",
        "layers",
        "256 safety filters with 2, 3 or 4 bounded inputs and 3 barrier rows. 64 MPCs with 4 "
        "states, 2 bounded inputs and 20 steps, the dynamics as equalities." + ABOUT_TRAINING,
        _case,
        [right(), faster(4, "Moreau", only="filter-*"), faster(3, "Moreau", only="mpc")],
        ["filter-2", "filter-3", "filter-4", "mpc"],
        needs_data=False,
    )
]
