"""Whether a point lies on the same smooth piece as the solution, which its gradient needs.

A point within `tol` may lie across a kink from the solution, and then has another Jacobian. The
second difference of a prox vanishes to first order unless it straddles a kink, so one random probe
as long as the point's likely error shows the doubt, for any atom.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import Status, norm, random_like
from .job import SETTLING, Job, Outcome
from .model import Iterate, Model, Task
from .plan import FURTHER, allowance_to_settle
from .scaling import lengthened, metric_for
from .working_sets import Submatrix, has_submatrices, used_submatrix

_REACH = 10  # the least error of a point over its residual; each step that was needed adds one
_ALLOWED = 100.0  # the error of a gradient, over tol
_EXACT = 0.575  # a power of eps, 1e-9 in float64: a point this near a kink lies at it


def doubt(model: Model, at: Iterate, reach: Tensor, tol: float) -> Tensor:
    """About how much a gradient changes within the `reach` of each point. Both are relative."""
    if has_submatrices(model):  # as in backward
        part = Submatrix(used_submatrix(model, at.x, at.z, tol), model.p.shape[-1])
        model, at = part.model(model), part.point(at)
    metric = lengthened(model, metric_for(model, torch.zeros_like(reach), at), at)
    x_root, z_root = metric.roots()
    size = torch.hypot(norm(at.x / x_root), norm(at.y * z_root)) / sum(model.K.size) ** 0.5
    bends, slopes = [], []
    for atom, point, force, root in (
        (model.p, at.x, model.pull(at.y, at.x), x_root),
        (model.g, at.z, -at.y, z_root),
    ):
        step, signs = root.square(), random_like(reach, point.shape[-1]).sign()
        probe = reach * size * root * signs
        centre = torch.addcmul(point, step, force)
        ahead, middle, behind = (atom.prox(centre + k * probe, step) for k in (1, 0, -1))
        bends.append(norm((ahead + behind - 2 * middle) / root))
        slopes.append(norm((ahead - behind) / root))
    return (torch.hypot(*bends) / torch.hypot(*slopes)).nan_to_num_(0.0, 1.0)


def settled(task: Task, found: Outcome, job: Job, steps: int) -> Outcome:
    """`found`, with the items that are in doubt solved further.

    The `steps` that it took, of any kind, show how ill-conditioned the problem is.
    """
    exact = torch.finfo(task.like.dtype).eps ** _EXACT

    def in_doubt(above: float) -> Tensor:
        is_open = (found.status == Status.SOLVED) & (found.residual > max(above, exact))
        if is_open.any():
            reach = ((_REACH + steps) * found.residual).clamp_max_(1.0).where(is_open, 0.0)
            is_open &= doubt(task.model, found.iterate, reach, job.tol) > _ALLOWED * job.tol
        return is_open

    ledger, faces, statuses = job.ledger, found.faces, found.statuses
    tolerances = [max(job.tol / factor, exact) for factor in FURTHER]
    with ledger.restricted(*allowance_to_settle(found, steps)):
        for number, tol in enumerate(tolerances):
            items = in_doubt(tol)[:, 0].nonzero()[:, 0]
            if not len(items) or ledger.limit_reached():
                break
            old = found.select(items)
            part = task.select(items).replace(start=old.iterate)
            new = job.solve(part, tol=tol, place=((number, SETTLING),))
            is_better = (new.residual < old.residual) & (new.status < Status.INFEASIBLE)
            spent = old.iterations + new.iterations
            new = new.where(is_better, old).replace(status=old.status, iterations=spent)
            found = found.updated(items, new)
            for face in faces:
                face.mark_stale((task.like > 0).index_copy_(0, items, is_better))
    count = int(in_doubt(tolerances[0]).sum())
    return found.replace(faces=faces, statuses=statuses, in_doubt=count)
