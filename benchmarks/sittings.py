"""The range of each time and ratio over the sittings that `--record` added to a file."""

from __future__ import annotations

import argparse
import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from fnmatch import fnmatchcase
from pathlib import Path

from .model import Result, Row
from .report import table
from .targets import Speedup, short, speedup

Ratios = dict[tuple[str, str], list[Speedup]]  # by row and peer, one for each sitting


def record(path: Path, workload: str, row: Row) -> None:
    with path.open("a", encoding="utf-8") as file:
        print(json.dumps({"workload": workload, **asdict(row)}), file=file)


def load(path: Path) -> dict[str, list[Row]]:
    """The sittings of each "workload/instance"."""
    found = defaultdict(list)
    for line in map(json.loads, path.read_text(encoding="utf-8").splitlines()):
        others = {name: Result(**result) for name, result in line["others"].items()}
        row = Row(line["instance"], Result(**line["ours"]), others, line["figures"])
        found[f"{line['workload']}/{row.instance}"].append(row)
    return found


def ratios(sittings: dict[str, list[Row]]) -> Ratios:
    """Each is taken within one sitting."""
    found = defaultdict(list)
    for name, rows in sittings.items():
        for row in rows:
            for peer, result in row.others.items():
                if ratio := speedup(Row(row.instance, row.ours, {peer: result}, {})):
                    found[name, peer].append(ratio)
    return found


def summary(sittings: dict[str, list[Row]]) -> str:
    found, lines = ratios(sittings), []
    for name, rows in sittings.items():
        times = [1e3 * row.ours.seconds for row in rows if row.ours.state == "right"]
        peers = [
            f"{peer} {'> ' * any(r.is_bound for r in own)}{_range([r.factor for r in own])}×"
            for (row, peer), own in found.items()
            if row == name
        ]
        lines.append([name, f"{len(times)} of {len(rows)}", _range(times), "; ".join(peers)])
    return table(["row", "right", "ours, ms", "peer's time over ours"], lines)


def _range(values: list[float]) -> str:
    return "–".join(dict.fromkeys(map(short, (min(values), max(values))))) if values else ""


def plot(found: Ratios, path: Path) -> None:
    """Each row beside its fastest peer. An arrow marks a peer that was stopped."""
    import matplotlib.pyplot as plt

    fastest: dict[str, tuple[str, list[Speedup]]] = {}
    for (name, peer), own in found.items():
        if name not in fastest or min(own) < min(fastest[name][1]):
            fastest[name] = peer, own
    figure, axes = plt.subplots(figsize=(8, 1 + 0.24 * len(fastest)), layout="constrained")
    for place, (_, own) in enumerate(fastest.values()):
        factors = sorted(ratio.factor for ratio in own)
        colour, marker = "C0" if factors[0] >= 1 else "C3", ">" if min(own).is_bound else "o"
        axes.plot(factors, [place] * len(own), marker=marker, color=colour, markersize=5)
    labels = [f"{name.removesuffix('/batch')}: {peer}" for name, (peer, _) in fastest.items()]
    axes.set_yticks(range(len(labels)), labels, fontsize=8)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel="the fastest peer's time over ours", ylim=(len(labels), -1))
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=110)
    plt.close(figure)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.sittings", description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--only", nargs="+", default=["*"], help="patterns of workload/instance")
    parser.add_argument("--plot", type=Path, metavar="PNG")
    args = parser.parse_args(argv)
    if not args.file.is_file():
        parser.error(f"{args.file} is not a file; `python -m benchmarks --record` writes one")
    sittings = {
        name: rows
        for name, rows in load(args.file).items()
        if any(fnmatchcase(name, pattern) for pattern in args.only)
    }
    print(summary(sittings))
    if args.plot:
        plot(ratios(sittings), args.plot)


if __name__ == "__main__":
    main()
