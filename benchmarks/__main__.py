"""Run workloads beside their peers, check every answer, and print Markdown tables."""

from __future__ import annotations

import argparse
import json
import math
import sys
from collections.abc import Sequence
from contextlib import closing
from fnmatch import fnmatchcase
from pathlib import Path

import torch

from .model import Context, Workload
from .report import cell, rows_table, targets_table
from .runner import Runner
from .sittings import record
from .worker import Worker
from .workloads import all_workloads


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", help="workloads or groups (default: all that have their data)")
    add("--list", action="store_true", help="list the workloads and their instances")
    add("--data", type=Path, metavar="DIR", help="holds regression/, spca/, qp/ and the others")
    add("--device", default="cpu", help="for us and for the peers written in torch")
    add(
        "--repeats", type=int, default=3, metavar="N", help="rounds in which the solvers take turns"
    )
    add("--only", nargs="+", metavar="INSTANCE", help="names or glob patterns")
    add("--peers", nargs="+", metavar="NAME", help="run only these peers")
    add("--no-peers", dest="peers", action="store_const", const=[], help="run no peer")
    add("--peer-limit", type=float, default=60.0, metavar="S", help="for one run of a peer")
    add("--time-limit", type=float, default=60.0, metavar="S", help="for one of our solves")
    add("--cutoff", type=float, default=math.inf, metavar="R", help="stop a peer at R× our time")
    add("--save", type=Path, metavar="FILE", help="add the peers' results to FILE")
    add("--reuse", type=Path, metavar="FILE", help="take the peers' results from FILE")
    add(
        "--record",
        type=Path,
        metavar="FILE",
        help="add this sitting to FILE; see benchmarks.sittings",
    )
    return parser


def _instances(workload: Workload, data: Path | None, only: list[str] | None) -> list[str]:
    names = workload.instances
    if callable(names):
        names = names(data) if data else []
    return [name for name in names if not only or any(fnmatchcase(name, p) for p in only)]


def _choose(parser: argparse.ArgumentParser, args: argparse.Namespace) -> list[Workload]:
    workloads = list(all_workloads().values())
    if unknown := set(args.names) - {key for w in workloads for key in (w.name, w.group)}:
        parser.error(f"no workload or group is called {', '.join(sorted(unknown))}; see --list")
    if args.data and not args.data.is_dir():
        parser.error(f"--data {args.data} is not a folder")
    chosen = [w for w in workloads if not args.names or {w.name, w.group} & set(args.names)]
    starved = [w.name for w in chosen if w.needs_data and not (args.data or args.list)]
    if starved and args.names:
        parser.error(f"--data is needed for {', '.join(starved)}")
    if starved:
        print(f"Without --data, skipping {', '.join(starved)}.", file=sys.stderr)
    return [w for w in chosen if w.name not in starved]


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    plan = [(w, _instances(w, args.data, args.only)) for w in _choose(parser, args)]
    if args.list:
        for workload, instances in plan:
            print(
                f"{workload.name} ({workload.group}): {workload.about}\n    {' '.join(instances)}"
            )
        return
    plan = [(workload, instances) for workload, instances in plan if instances]
    if not plan:
        parser.error("no instance matches; see --list")

    context = Context(args.data, args.device, args.time_limit)
    known = json.loads(args.reuse.read_text()) if args.reuse else {}
    print(
        f"torch {torch.__version__} on {args.device}, {torch.get_num_threads()} threads, ", end=""
    )
    print(f"best of {args.repeats} rounds. In brackets: the error that the check found.")
    print("A route lists the stages of our solver that ran, each with its steps.\n")
    results = []
    with closing(Worker(context)) as worker:
        options = args.repeats, args.peer_limit, args.cutoff, args.peers
        runner = Runner(context, worker, *options, known)
        for workload, instances in plan:
            rows = []
            for instance in instances:
                rows.append(runner.row(workload, instance))
                print(f"{workload.name} {instance}: {cell(rows[-1].ours)}", file=sys.stderr)
                if args.record:
                    record(args.record, workload.name, rows[-1])
                if args.save:
                    saved = json.loads(args.save.read_text()) if args.save.exists() else {}
                    args.save.write_text(json.dumps(saved | known, indent=1))
            print(rows_table(workload, rows), flush=True)
            results.append((workload, rows))
    print(targets_table(results))


if __name__ == "__main__":
    main()
