"""Derivatives for the proxes that autograd must not see through, such as those built on eigh."""

from __future__ import annotations

from torch import Tensor

from ..jacobians import Jacobian
from ._base import Atom
from ._calculus import Wrapper, map_leaves
from ._taylor import Derivatives


def traced(atom: Atom) -> Atom:
    """The atom, with a prox that autograd can differentiate in its argument."""
    return map_leaves(atom, lambda leaf: leaf if leaf.traceable else _Traced(leaf))


class _Traced(Wrapper):
    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        x, jacobian = self.atom.linearize(u.detach(), step)
        jacobian, kind = jacobian.map_tensors(Tensor.detach), type(self.atom)
        skeleton, tensors = self.atom.taken_apart()
        given = [step, *tensors]
        places = [k for k, tensor in enumerate(given) if tensor.requires_grad]

        def expansion(u: Tensor, *varied: Tensor) -> Tensor:
            moved = dict(zip(places, varied))
            step, *own = (moved.get(k, tensor) for k, tensor in enumerate(given))
            return skeleton.with_tensors(own)._expansion(u, step)

        is_known = kind._expansion is not Atom._expansion
        rule = Derivatives(kind.__name__, x.shape, jacobian, expansion if is_known else None)
        return rule.attach(x, u, *(given[k] for k in places)), jacobian
