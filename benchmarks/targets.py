"""Judging a workload's rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from statistics import geometric_mean
from typing import NamedTuple

from .model import Row, Target

_COUNTED = ("right", "stopped")


class Speedup(NamedTuple):
    factor: float
    is_bound: bool  # the peer was not right yet, so the true factor is larger

    def __str__(self) -> str:
        return f"{'> ' * self.is_bound}{short(self.factor)}×"


def short(number: float) -> str:
    return f"{number:.0f}" if number >= 999.5 else f"{number:.3g}"


def speedup(
    row: Row, peers: Sequence[str] = (), states: Sequence[str] = _COUNTED
) -> Speedup | None:
    """Over the fastest of `peers` (or of all) that ended in one of `states`."""
    rivals = [
        result
        for name, result in row.others.items()
        if result.state in states and (not peers or name.startswith(tuple(peers)))
    ]
    if not rivals or row.ours.state != "right":
        return None
    best = min(rivals, key=lambda result: result.seconds)
    return Speedup(best.seconds / row.ours.seconds, best.state != "right")


def faster(
    factor: float, *peers: str, mean: bool = False, states: Sequence[str] = _COUNTED, only: str = ""
) -> Target:
    """At least `factor` times as fast: on every row, or in the geometric mean.

    `peers` are the starts of names. A factor below 1 reads "within 1/factor times". `only` is
    a glob pattern for the instances.
    """
    rival = " or ".join(peers) or "the fastest peer"
    text = f"{factor:g}× {rival}" if factor >= 1 else f"within {short(1 / factor)}× of {rival}"

    def judge(rows: list[Row]) -> tuple[str, bool | None]:
        rows = [row for row in rows if fnmatchcase(row.instance, only or "*")]
        found = [s for row in rows if (s := speedup(row, peers, states))]
        if not found:
            return "not measured", None
        result = min(found)
        if mean:
            result = Speedup(geometric_mean(s.factor for s in found), any(s[1] for s in found))
        shown = str(result)
        if factor < 1:
            shown = f"{'< ' * result.is_bound}{short(1 / result.factor)}× its time"
        met = result.factor >= factor
        return f"{shown} ({len(found)} of {len(rows)} rows)", met or (None if result[1] else False)

    text += ", geometric mean" if mean else ", worst row"
    return Target(text + f" of {only}" * bool(only), judge)


def right(
    text: str = "every answer right",
    misses: int = 0,
    of: int = 0,
    among: Callable[[Row], bool] = bool,
    seconds: float = math.inf,
) -> Target:
    """All but `misses` of the rows that `among` picks are right, each within `seconds`.

    The whole set has `of` such rows.
    """

    def judge(rows: list[Row]) -> tuple[str, bool | None]:
        rows = [row for row in rows if among(row)]
        if not rows:
            return "not measured", None
        ours = sum(row.ours.state == "right" and row.ours.seconds <= seconds for row in rows)
        counts: dict[str, int] = {}
        for row in rows:
            for name, result in row.others.items():
                counts[name] = counts.get(name, 0) + (result.state == "right")
        peers = "".join(f"; {name} {count}" for name, count in counts.items())
        met = len(rows) - ours <= misses
        is_partial = met and len(rows) < of
        return f"{ours} of {len(rows)}{peers if of else ''}", None if is_partial else met

    return Target(text, judge)


def at_most(figure: str, limit: float) -> Target:
    """A column of `figures`, in every row."""

    def judge(rows: list[Row]) -> tuple[str, bool | None]:
        found = [row.figures[figure] for row in rows if figure in row.figures]
        if not found:
            return "not measured", None
        return f"{short(max(found))} ({len(found)} of {len(rows)} rows)", max(found) <= limit

    return Target(f"{figure} at most {limit:g}, worst row", judge)


def ran(stage: str) -> Target:
    """The stage is on our route in every row, so that the times are those of the code meant."""

    def judge(rows: list[Row]) -> tuple[str, bool | None]:
        without = [row.instance for row in rows if stage not in row.ours.route]
        shown = f"{len(rows) - len(without)} of {len(rows)}"
        return shown + f"; not {', '.join(without)}" * bool(without), not without

    return Target(f"the {stage} stage runs", judge)
