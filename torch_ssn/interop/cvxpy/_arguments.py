"""Checking and translating what cvxpylayers' users pass."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import cvxpy as cp
import torch
from cvxpy.atoms import QuadForm
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from torch import Tensor
from torch.func import debug_unwrap

from .._tolerance import reachable

# The options of diffcp, SCS, ECOS, Clarabel and Moreau.
_TOLERANCES = {"eps", "eps_abs", "eps_rel", "abstol", "reltol", "feastol"}
_TOLERANCES |= {"tol_feas", "tol_gap_abs", "tol_gap_rel"}
_RENAMED = {"max_iters": "max_iter", "time_limit_secs": "time_limit"}
_IGNORED = {"solve_method", "mode", "n_jobs_forward", "n_jobs_backward", "raise_on_error"}
_IGNORED |= {"acceleration_interval", "acceleration_lookback", "adaptive_scale", "alpha", "scale"}
_IGNORED |= {"eps_infeas", "normalize", "rho_x", "use_indirect", "gpu"}
_IGNORED |= {"solver", "device", "ipm_settings"}


def settings_of(solver_args: Mapping[str, Any], dtype: torch.dtype) -> dict[str, Any]:
    """The settings of `solve`, for data of `dtype`. It refuses the names that are left unknown."""
    settings = {
        _RENAMED.get(name, name): value
        for name, value in solver_args.items()
        if name not in _TOLERANCES and name not in _IGNORED
    }
    # A tolerance of 0 switches that test off.
    if asked := [value for name, value in solver_args.items() if name in _TOLERANCES and value]:
        settings.setdefault("tol", reachable(min(asked), settings.get("compute_dtype") or dtype))
    return settings


def check_problem(problem: Any, parameters: Any, variables: Any, gp: bool) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}")
    is_dpp: Any = problem.is_dpp  # CVXPY's annotation of it lacks the arguments
    for name, given, kind in (
        ("parameters", parameters, cp.Parameter),
        ("variables", variables, cp.Variable),
    ):
        if not isinstance(given, list | tuple) or not all(isinstance(own, kind) for own in given):
            raise ValueError(f"{name} must be a list or tuple of cvxpy.{kind.__name__} objects")
    if not (is_dpp("dgp") if gp else is_dpp() or is_dpp(quad_form_dpp="qp")):
        raise ValueError(f"problem must be DPP, by the rules of {'DGP' if gp else 'DCP'}")
    if not gp and _has_buried_form(problem.objective.expr):
        raise ValueError(
            "problem has quad_form(x, P) with a parameter in P under cumsum or an atom that is not "
            "affine, where CVXPY would fix P; write sum_squares(R @ x) with a parameter R"
        )
    cones = [own for own in problem.constraints if isinstance(own, cp.PowCone3D | cp.PowConeND)]
    if any(own.alpha.parameters() for own in cones):
        raise ValueError("problem has a parameter in a power cone's alpha, which must be constant")
    if problem.is_mixed_integer():
        raise ValueError("problem has integer variables, so it is not convex")
    if not problem.variables():
        raise ValueError("problem has no variables")
    if any(
        leaf.is_complex()
        for leaf in problem.variables() + problem.parameters() + problem.constants()
    ):
        raise NotImplementedError("problem is complex; write it in real and imaginary parts")
    if sorted(own.id for own in parameters) != sorted(own.id for own in problem.parameters()):
        raise ValueError("parameters must list each of problem.parameters() exactly once")
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    known = {own.id for own in problem.variables() + duals}
    for variable in variables:
        if variable.id not in known:
            raise ValueError(
                f"variables holds {variable}, which is neither one of problem.variables() "
                "nor a dual variable of one of its constraints"
            )


def _has_buried_form(expression: Any, is_buried: bool = False) -> bool:
    """Whether a parameter is in the P of a `quad_form` that cannot become a part of Q.

    That passes CVXPY's test for DPP, but its cone holds a factor of P's present value.
    """
    if isinstance(expression, QuadForm) and is_buried and expression.args[1].parameters():
        return True
    is_buried = is_buried or type(expression) in CANON_METHODS
    return any(_has_buried_form(own, is_buried) for own in expression.args)


class Declared(NamedTuple):
    """What the checks need of a parameter. `sign` is 1 or −1 if it has one, and else 0."""

    label: str
    shape: tuple[int, ...]
    sign: int

    @staticmethod
    def of(place: int, parameter: Any) -> Declared:
        sign = int(parameter.is_nonneg()) - int(parameter.is_nonpos())
        return Declared(f"parameter {place} ({parameter.name()})", parameter.shape, sign)


def blame_values(tensors: Sequence[Tensor], declared: Sequence[Declared], gp: bool) -> None:
    """Name the parameter behind data that `solve` has refused, if one is to blame."""
    for tensor, (label, _, sign) in zip(map(debug_unwrap, tensors), declared):
        if tensor.isnan().any():
            raise ValueError(f"{label} has NaN")
        if (sign * tensor < 0).any() or gp and sign and (tensor == 0).any():
            raise ValueError(f"{label} has an entry without the sign that it was declared with")


def check_tensors(
    tensors: Sequence[Any], declared: Sequence[Declared]
) -> tuple[list[tuple[int, ...]], torch.dtype]:
    """Gives their batch shapes and the results' dtype."""
    if len(tensors) != len(declared):
        raise ValueError(
            f"the layer has {len(declared)} parameters, but got {len(tensors)} tensors"
        )
    batches = []
    for tensor, (label, shape, _) in zip(tensors, declared):
        if not isinstance(tensor, Tensor) or tensor.is_complex() or tensor.layout != torch.strided:
            raise TypeError(f"{label} must be a dense, real tensor")
        axes = tensor.ndim - len(shape)
        if axes < 0 or tensor.shape[axes:] != shape:
            raise ValueError(
                f"{label} must have shape {shape} after any batch axes, not {tuple(tensor.shape)}"
            )
        if tensor.device != tensors[0].device:
            raise ValueError(f"{label} is on {tensor.device}, but the first on {tensors[0].device}")
        batches.append(tuple(tensor.shape[:axes]))
    if len(set(batches) - {()}) > 1:
        raise ValueError(
            f"the batched parameters must have one batch shape, but they have {batches}"
        )
    dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    return batches, reduce(torch.promote_types, dtypes or [torch.float64])
