"""Markdown tables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from .model import Result, Row, Workload
from .targets import ran, short, speedup


def rows_table(workload: Workload, rows: list[Row]) -> str:
    others = list(dict.fromkeys(name for row in rows for name in row.others))
    figures = list(dict.fromkeys(name for row in rows for name in row.figures))
    lines = [
        [
            row.instance,
            cell(row.ours),
            *(cell(row.others[name]) if name in row.others else "" for name in others),
            str(speedup(row) or ""),
            *(short(row.figures[name]) if name in row.figures else "" for name in figures),
            ", ".join(f"{stage} {steps}" for stage, steps in row.ours.route.items()),
        ]
        for row in rows
    ]
    header = ["instance", "torch_ssn", *others, "fastest other / ours", *figures, "route"]
    return f"## {workload.name}\n\n{workload.about}\n\n{table(header, lines)}\n"


def targets_table(results: Iterable[tuple[Workload, list[Row]]]) -> str:
    lines = []
    for workload, rows in results:
        reused = any(result.reused for row in rows for result in row.others.values())
        for target in [*workload.targets, *map(ran, workload.stages)]:
            measured, met = target.judge(rows)
            verdict = {True: "met", False: "**missed**", None: "unknown"}[met]
            lines.append([workload.name + " †" * reused, target.text, measured, verdict])
    note = "\n† Peers' results reused from an earlier run.\n" * any("†" in x[0] for x in lines)
    return f"## Targets\n\n{table(['workload', 'target', 'measured', ''], lines)}\n{note}"


def cell(result: Result) -> str:
    """The time, then in brackets the error that the check found and the settings."""
    seconds = result.seconds
    time = f"{short(1e3 * seconds)} ms" if seconds < 1 else f"{short(seconds)} s"
    text = {"right": time, "wrong": f"**wrong** {time}", "stopped": f"stopped at {time}"}
    details = ["" if math.isnan(result.error) else f"{result.error:.0e}", result.note]
    inside = ", ".join(filter(None, details)).replace("|", "/")
    return (
        text.get(result.state, "**failed**") + f" ({inside})" * bool(inside) + " †" * result.reused
    )


def table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *lines])
