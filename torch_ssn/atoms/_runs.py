"""The runs of equal entries in a total-variation or monotone fit, by whole-array passes.

The running sum of the fit is a taut string in a tube round the running sum of the data, and the fit
jumps where the string touches the tube. Between two true contacts, the point where the straight
string leaves the tube farthest is a contact too. So bisection from no contacts is exact, never
takes one back, and ends after a number of passes that is typically logarithmic.

A guess saves most passes, but its wrong contacts must be released, which could cycle. An item that
has not settled after `_PATIENCE` passes therefore starts again without the guess.
"""

from __future__ import annotations

from itertools import count

import torch
from torch import Tensor

_PATIENCE = 12
_LONG = 4096  # entries, from which it pays to correct even a guess first


def run_labels(ends: Tensor) -> Tensor:
    """The run of each entry, given the mask of the entries that end one."""
    ends = ends.long()
    return ends.cumsum(-1) - ends


def run_totals(values: Tensor, labels: Tensor) -> Tensor:
    """For each entry, the sum of `values` over its run."""
    return torch.zeros_like(values).scatter_add(-1, labels, values).gather(-1, labels)


@torch.no_grad()
def find_jumps(
    sums: Tensor,
    sizes: Tensor,
    allowed: Tensor,
    penalty: Tensor | None,
    guess: Tensor | None,
    cuts: Tensor | None = None,
) -> Tensor:
    """The sign of the jump after each entry of the fit to sums/sizes, weighted by `sizes`.

    A jump costs `penalty` times its height; with None, falls are free and rises are forbidden. The
    fit may jump only where `allowed`, which is false after the last entry. Without a penalty,
    `cuts` marks the entries after which an independent fit begins.
    """
    jumps = torch.zeros_like(sums) if guess is None else (guess * allowed).to(sums.dtype)
    patience = 0 if guess is None else _PATIENCE
    if penalty is not None and (guess is None or sums.shape[-1] >= _LONG):
        jumps = _with_sure_jumps(jumps, sums, sizes, allowed, penalty)
    # Excesses below the rounding error of the running sum would flicker.
    slack = torch.finfo(sums.dtype).eps * sums.abs().sum(-1, keepdim=True)
    reach = torch.where(allowed, slack if penalty is None else penalty + slack, torch.inf)
    for passes in count(1):
        contacts = jumps != 0 if cuts is None else cuts | (jumps != 0)
        labels = run_labels(contacts)
        pulled = (
            sums if penalty is None else torch.addcmul(sums, penalty, jumps - jumps.roll(1, -1))
        )
        fit = run_totals(pulled, labels) / run_totals(sizes, labels)
        string = (fit * sizes - sums).cumsum(-1)
        excess = ((-string if penalty is None else string.abs()) - reach).masked_fill_(contacts, 0)
        worst = torch.zeros_like(excess).scatter_reduce_(-1, labels, excess, "amax")
        changes = (excess > 0) & (excess == worst.gather(-1, labels))
        if passes <= patience:
            changes |= jumps * (fit.roll(-1, -1) - fit) < -slack
        if not changes.any():
            break
        jumps = torch.where(changes, string.sign().masked_fill_(contacts, 0), jumps)
        if passes == patience:
            jumps = jumps.masked_fill(changes.any(-1, keepdim=True), 0)
    return jumps


def _with_sure_jumps(
    jumps: Tensor, sums: Tensor, sizes: Tensor, allowed: Tensor, penalty: Tensor
) -> Tensor:
    """No entry moves by more than 2·penalty/size, so neighbours further apart must stay so."""
    means, reach = sums / sizes, 2 * penalty / sizes
    rise = means.roll(-1, -1) - means
    return torch.where(allowed & (rise.abs() > reach + reach.roll(-1, -1)), rise.sign(), jumps)
