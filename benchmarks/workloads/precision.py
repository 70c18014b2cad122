"""Float32 data with the default `mixed_precision`, against the same solve without it."""

from __future__ import annotations

import numpy as np

import torch_ssn as ssn

from .. import gaps
from ..model import Case, Context, Run, Solver, Verdict, Workload, within
from ..targets import faster, right
from .regression import GAP

_PLAIN = "float64 throughout"
# The model, A's shape, and lam over ‖Aᵀb‖∞
_INSTANCES = {
    "logistic-1000x250": ("logistic_lasso", 1000, 250, 3e-4),
    "logistic-3000x600": ("logistic_lasso", 3000, 600, 3e-4),
    "logistic-6000x900": ("logistic_lasso", 6000, 900, 3e-4),
    "lasso-3000x1500": ("lasso", 3000, 1500, 1e-5),
    "lasso-500x80000": ("lasso", 500, 80000, 0.2),
}


def _case(instance: str, context: Context) -> Case:
    (model, m, n, share), rng = _INSTANCES[instance], np.random.default_rng(0)
    A = rng.standard_normal((m, n), np.float32)
    A += 0.3 * A[:, :1]
    b = A @ rng.standard_normal(n) / n**0.5 + 0.3 * rng.standard_normal(m)
    b = (b if model == "lasso" else np.sign(b)).astype(np.float32).astype(np.float64)
    wide = A.astype(np.float64)
    lam = share * abs(b @ wide).max()

    def solver(is_mixed: bool | None) -> Solver:
        def prepare(tol: None) -> Run:
            given = context.tensor(A), context.tensor(b).float(), lam
            solve = context.ours(getattr(ssn.functional, model), tol)
            return lambda: solve(*given, mixed_precision=is_mixed).x.double()

        return Solver(prepare)

    def check(x: np.ndarray) -> Verdict:
        """Rounding x to float32 blurs the gap, so the objective is compared with a proven one."""
        exact = getattr(ssn.functional, model)(wide, b, lam, tol=1e-9).x.numpy()
        if model == "lasso":
            gap, loss = gaps.lasso(wide, b, exact, lam, GAP)[1], lambda z: (z - b) ** 2 / 2
        else:
            gap, loss = gaps.logistic(wide, b, exact, lam), lambda z: np.logaddexp(0, -b * z)
        ours, least = (loss(wide @ v).sum() + lam * abs(v).sum() for v in (x, exact))
        return within(gap + ours / least - 1, GAP)

    return Case(solver(None), check, yardsticks={_PLAIN: solver(False)})


WORKLOADS = [
    Workload(
        "mixed-precision",
        "regression",
        "Float32 data with correlated columns; forward. The error bounds the objective's.",
        _case,
        [right(), faster(1.0, _PLAIN, mean=True), faster(0.9, _PLAIN)],
        list(_INSTANCES),
        needs_data=False,
    )
]
