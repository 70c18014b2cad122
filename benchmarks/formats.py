"""Readers for the formats of the published data sets. Programs come without their optima."""

from __future__ import annotations

import gzip
import math
import re
import tempfile
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from .data import Program
from .mps import with_plain_names


def libsvm(path: Path) -> tuple:
    from sklearn.datasets import load_svmlight_file

    return load_svmlight_file(str(path), zero_based="auto")


def expression(path: Path) -> tuple:
    """A page of text or HTML with a line of numbers for each gene."""
    lines = re.sub(r"<[^>]*>", " ", _read(path).decode("latin-1")).splitlines()
    rows = [line.split() for line in lines if re.fullmatch(r"\s*\d[-+.eE\d\s]*", line)]
    return np.array(rows, float).T, None


def mps(path: Path) -> Program:
    """MPS, or QPS, which adds a quadratic section."""
    import highspy

    reader = highspy.Highs()
    reader.setOptionValue("output_flag", False)
    with tempfile.TemporaryDirectory() as folder:  # the reader goes by the file's ending
        (copy := Path(folder, "model.mps")).write_text(
            with_plain_names(_read(path).decode("latin-1"))
        )
        if reader.readModel(str(copy)) == highspy.HighsStatus.kError:
            raise ValueError("it is not in MPS form")
    model = reader.getModel()
    lp, n = model.lp_, model.lp_.num_col_

    def matrix(stored: Any, rows: int) -> sp.csr_matrix:
        return sp.csc_matrix((stored.value_, stored.index_, stored.start_), (rows, n)).tocsr()

    half = matrix(model.hessian_, n) if model.hessian_.dim_ else None
    sign = -1 if lp.sense_ == highspy.ObjSense.kMaximize else 1
    return Program(
        None if half is None else sign * (half + sp.tril(half, -1).T),
        sign * np.array(lp.col_cost_),
        sign * lp.offset_,
        matrix(lp.a_matrix_, lp.num_row_),
        np.array(lp.row_lower_),
        np.array(lp.row_upper_),
        (np.array(lp.col_lower_), np.array(lp.col_upper_)),
        None,
        "solved",
        math.nan,
    )


def sedumi(path: Path) -> Program:
    """A MATLAB file with A or At, b, c and the cones K: min cᵀx with Ax = b and x in K."""
    file = scipy.io.loadmat(BytesIO(_read(path)), simplify_cells=True)
    b, c = (np.ravel(v.toarray() if sp.issparse(v) else v) for v in (file["b"], file["c"]))
    A = sp.csr_matrix(file["A"] if "A" in file else file["At"], dtype=float)
    if np.any(file["K"].get("r", 0)):
        raise ValueError("it has rotated cones, which the benchmark does not take")
    kinds = {"f": "free", "l": "nonneg", "q": "soc", "s": "psd"}
    cones = [
        (kind, int(size))
        for key, kind in kinds.items()
        for size in np.ravel(file["K"].get(key, 0))
        if size
    ]
    return _standard_form(c, A if A.shape == (len(b), len(c)) else A.T.tocsr(), b, cones)


def sdpa(path: Path) -> Program:
    """SDPA's sparse form, as min ⟨−F₀, X⟩ with ⟨Fᵢ, X⟩ = cᵢ. That negates the published optimum."""
    lines = [line for line in _read(path).decode().splitlines() if line.strip()[:1] not in '"*']
    lines = [re.sub(r"[,(){}]", " ", line).split() for line in lines]
    m, count = int(lines[0][0]), int(lines[1][0])
    orders = np.array(lines[2][:count], int)  # negative for a diagonal block
    numbers = np.array([word for line in lines[3:] for word in line], float)
    entries = numbers[m:].reshape(-1, 5)
    row, (block, i, j) = entries[:, 0].astype(int), entries[:, 1:4].astype(int).T - 1
    starts = np.r_[0, np.cumsum(np.where(orders > 0, orders**2, -orders))]
    start, stride, off = starts[block], orders[block].clip(0), i != j
    columns = np.r_[start + i * stride + j, (start + j * stride + i)[off]]
    values = np.r_[entries[:, 4], entries[off, 4]]
    F = sp.csr_matrix((values, (np.r_[row, row[off]], columns)), (m + 1, starts[-1]))
    cones = [("psd" if order > 0 else "nonneg", abs(int(order))) for order in orders]
    return _standard_form(-F[0].toarray()[0], F[1:], numbers[:m], cones)


def _standard_form(c: np.ndarray, A: sp.csr_matrix, b: np.ndarray, cones: list) -> Program:
    c, b = c.astype(float), b.astype(float)
    return Program(None, c, 0.0, A, b, b, None, cones, "solved", math.nan)


def _read(path: Path) -> bytes:
    return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
