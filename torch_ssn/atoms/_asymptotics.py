"""How bound atoms behave far from the origin, which certificates of failure rest on.

An atom that is not listed counts as finite everywhere and as growing faster than any line. That
can hide an infeasible or unbounded problem, but never yields a false certificate.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._core import largest, norm, split
from ._base import Atom
from ._box import Box
from ._calculus import BlockSum, Clipped, OnOrthant, Shifted, Zero
from ._fused import Fused
from ._group import Group
from ._l1 import L1
from ._l2 import L2, L2Ball
from ._linf import L1Ball, Linf, LinfBall
from ._logarithm import NegLog
from ._mixed import L12, L1Inf
from ._second_order import SOC
from ._semidefinite import PSD, Fantope
from ._simplex import Max, Simplex
from ._singular import Nuclear, Spectral, TensorNuclear
from ._sorted import SortedL1
from ._top_k import TopKAbsSum, TopKSum

_HUGE = 1e20
_HOMOGENEOUS = (L1, L2, Linf, Max, TopKSum, TopKAbsSum, SortedL1, Fused, Group, L12, L1Inf)
_HOMOGENEOUS_SPECTRAL = (Nuclear, Spectral, TensorNuclear)


def without_huge(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Bounds with the customary stand-ins for infinity made infinite."""
    lower = lower.masked_fill(lower <= -_HUGE, -math.inf)
    return lower, upper.masked_fill(upper >= _HUGE, math.inf)


def support(atom: Atom, w: Tensor) -> tuple[Tensor, Tensor]:
    """(terms, excess) such that ⟨w − excess, x⟩ ≤ Σ terms for every x in the domain."""
    if isinstance(atom, BlockSum):
        return _by_blocks([support(*own) for own in zip(atom.parts, split(w, atom.sizes))])
    if isinstance(atom, Shifted):
        terms, excess = support(atom.atom, w)
        return torch.cat([terms, (w - excess) * atom.shift], -1), excess
    if isinstance(atom, Box | Clipped):
        lower, upper = without_huge(atom.lower, atom.upper)
        side = torch.where(w > 0, upper, lower)
        return side.nan_to_num(0, 0, 0) * w, w * side.isinf()
    nothing = torch.zeros_like(w[:, :1])
    if isinstance(atom, OnOrthant | NegLog):
        return nothing, w.relu()
    if isinstance(atom, SOC | PSD):
        return nothing, _project_on_cone(atom, w)
    bound = _bounded_support(atom, w)
    return (nothing, w) if bound is None else (bound, torch.zeros_like(w))


def _bounded_support(atom: Atom, w: Tensor) -> Tensor | None:
    if isinstance(atom, L2Ball):
        return atom.radius * norm(w)
    if isinstance(atom, L1Ball):
        return atom.radius * largest(w)
    if isinstance(atom, LinfBall):
        return atom.radius * w.abs()
    if isinstance(atom, Simplex):
        return atom.total * w.amax(-1, keepdim=True)
    if isinstance(atom, Fantope):
        eigenvalues = torch.linalg.eigvalsh(atom.matrices(w))[:, 0].flip(-1)
        places = torch.arange(eigenvalues.shape[-1], device=w.device)
        return eigenvalues * (atom.rank - places).clamp(0, 1)
    return None


def horizon(atom: Atom, d: Tensor) -> tuple[Tensor, Tensor]:
    """(terms, ray): a direction near d along which the atom grows with a slope of Σ terms."""
    if isinstance(atom, BlockSum):
        return _by_blocks([horizon(*own) for own in zip(atom.parts, split(d, atom.sizes))])
    if isinstance(atom, Shifted):
        return horizon(atom.atom, d)
    nothing = torch.zeros_like(d[:, :1])
    if isinstance(atom, OnOrthant):
        return horizon(atom.atom, d.relu())
    if isinstance(atom, Box | Clipped):
        lower, upper = without_huge(atom.lower, atom.upper)
        ray = d * torch.where(d > 0, upper, lower).isinf()
        return horizon(atom.atom, ray) if isinstance(atom, Clipped) else (nothing, ray)
    if isinstance(atom, Zero):
        return nothing, d
    if isinstance(atom, SOC | PSD):
        return nothing, _project_on_cone(atom, d)
    is_norm = isinstance(atom, _HOMOGENEOUS + _HOMOGENEOUS_SPECTRAL)
    if is_norm and atom.finite and getattr(atom, "ridge", None) is None:
        return atom.value(d).unsqueeze(-1), d
    return nothing, torch.zeros_like(d)


def _project_on_cone(atom: SOC | PSD, v: Tensor) -> Tensor:
    step = torch.ones_like(v[:, :1])  # a smoothed subclass has another prox
    return SOC.prox(atom, v, step) if isinstance(atom, SOC) else PSD.prox(atom, v, step)


def _by_blocks(pairs: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    terms, vectors = zip(*pairs)
    return torch.cat(terms, -1), torch.cat(vectors, -1)
