"""Turn published files into the benchmark's data folder. docs/benchmark-data.md lists them."""

from __future__ import annotations

import argparse
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from . import formats
from .data import Program
from .peers import conic

_TABLES = {"regression": formats.libsvm, "farm-ads": formats.libsvm, "colon": formats.expression}
_PROGRAMS = {"qp": formats.mps, "lp": formats.mps, "socp": formats.sedumi, "sdp": formats.sdpa}


def save_table(kind: str, source: Path, folder: Path) -> Path:
    X, y = _TABLES[kind](source)
    if kind == "colon":
        return _save(folder / "spca" / "colon.npz", X=X)
    if kind == "farm-ads":
        parts = {"data": X.data, "indices": X.indices, "indptr": X.indptr, "shape": X.shape}
        return _save(folder / "regression" / "farm_ads.npz", **parts, format=b"csr", y=y)
    X = X.toarray()
    low, width = X.min(0), np.ptp(X, axis=0)
    X = np.divide(2 * (X - low) - width, width, out=np.zeros_like(X), where=width > 0)
    return _save(folder / "regression" / f"{_name(source).removesuffix('_scale')}.npz", X=X, y=y)


def save_program(p: Program, path: Path) -> Path:
    fields = {key: getattr(p, key) for key in ("c", "const", "lower", "upper", "status", "opt")}
    for name, matrix in (("A", p.A), ("Q", p.Q)):
        if matrix is not None:
            parts = ("data", "indices", "indptr", "shape")
            fields |= {f"{name}_{part}": getattr(sp.csr_matrix(matrix), part) for part in parts}
    if p.bounds is not None:
        fields["l"], fields["u"] = p.bounds
    if p.cones is not None:
        fields["cone_kinds"], fields["cone_sizes"] = zip(*p.cones)
    return _save(path, **fields)


def with_optimum(p: Program, listed: str | None) -> Program:
    """As `listed`, or else as Clarabel finds it."""
    if listed in ("infeasible", "unbounded"):
        return replace(p, status=listed, opt=math.nan)
    if listed is not None:
        return replace(p, status="solved", opt=float(listed))
    x, claim = conic.solver("Clarabel", p).prepare(1e-8)()
    if claim == "unfinished":
        raise ValueError("Clarabel did not solve it; give its optimum in --optima")
    opt = p.c @ x + p.const + (0 if p.Q is None else x @ (p.Q @ x) / 2)
    return replace(p, status=claim, opt=opt if claim == "solved" else math.nan)


def _name(source: Path) -> str:
    """Without the endings of its format. A dot may be part of a name, as in vtp.base."""
    endings = (".gz", ".bz2", ".mps", ".qps", ".sif", ".mat", ".dat-s", ".txt")
    while source.suffix.lower() in endings:
        source = source.with_suffix("")
    return source.name


def _save(path: Path, **arrays: object) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez_compressed(path, **arrays)
    return path


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.convert", description=__doc__)
    add = parser.add_argument
    add("kind", choices=[*_TABLES, *_PROGRAMS])
    add("files", nargs="+", type=Path)
    add("--data", type=Path, metavar="DIR", required=True, help="the folder to write in")
    add("--optima", type=Path, metavar="FILE", help="lines of a name, then its optimum or status")
    args = parser.parse_args(argv)
    lines = args.optima.read_text().splitlines() if args.optima else []
    optima = dict(line.split() for line in lines if line.strip())
    for source in args.files:
        try:
            if args.kind in _TABLES:
                print(save_table(args.kind, source, args.data))
            else:
                p = with_optimum(_PROGRAMS[args.kind](source), optima.get(_name(source)))
                print(save_program(p, args.data / args.kind / f"{_name(source)}.npz"))
        except (OSError, ValueError) as error:
            parser.error(f"{source}: {error}")


if __name__ == "__main__":
    main()
