"""The benchmark's problems, in float64. `folder` is the one given as `--data`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from torch import Tensor

Folder = str | Path


def lasso_batch(
    batch: int = 128, m: int = 64, n: int = 256, *, shared: bool = True, seed: int = 0
) -> tuple[Tensor, Tensor, Tensor]:
    """(A, b, lam), with ten nonzeros in the mean behind each b."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n) if shared else (batch, m, n)) / math.sqrt(m)
    x = rng.standard_normal((batch, n)) * (rng.random((batch, n)) < 10 / n)
    b = (A @ x[..., None])[..., 0] + 0.05 * rng.standard_normal((batch, m))
    return _tensors(A, b, 0.1)


def spca_batch(batch: int = 16, n: int = 30, *, seed: int = 0) -> tuple[Tensor, Tensor]:
    """(S, lam): covariances of 2n rows, with a spike on five entries."""
    rng = np.random.default_rng(seed)
    spike = (np.arange(n) < 5) / math.sqrt(5)
    rows = rng.standard_normal((batch, 2 * n, n))
    rows += 2 * rng.standard_normal((batch, 2 * n, 1)) * spike
    return _tensors(rows.transpose(0, 2, 1) @ rows / (2 * n), 0.2)


def qp_batch(
    batch: int = 128,
    n: int = 50,
    rows: int = 50,
    equalities: int = 10,
    *,
    seed: int = 0,
    moved: bool = False,
) -> tuple[Tensor, ...]:
    """(Q, c, G, h) with Gx ≤ h, then (E, e) with Ex = e if there are equalities.

    `moved` nudges every normal draw by 1e-3.
    """
    rng, noise = np.random.default_rng(seed), np.random.default_rng(seed + 1)

    def normal(*shape: int) -> np.ndarray:
        shape = (batch, *shape)
        return rng.standard_normal(shape) + 1e-3 * moved * noise.standard_normal(shape)

    L, c, G, E = normal(n, n), normal(n), normal(rows, n), normal(equalities, n)
    point = normal(n, 1)
    Q = L @ L.transpose(0, 2, 1) / n + 0.01 * np.eye(n)
    h, e = (G @ point)[..., 0] + rng.random((batch, rows)), (E @ point)[..., 0]
    return _tensors(Q, c, G, h, E, e) if equalities else _tensors(Q, c, G, h)


def safety_filters(batch: int, n: int, *, seed: int = 0) -> tuple[Tensor, ...]:
    """(u_ref, G, h, limit): robots in ℝⁿ, steered by velocity, each near three round obstacles.

    Gu ≤ h keeps each barrier ‖position − centre‖² − radius² from decaying faster than at rate 1.
    """
    rng = np.random.default_rng(seed)
    to_centres = rng.standard_normal((batch, 3, n))
    distances = np.linalg.norm(to_centres, axis=-1)
    radii = distances * rng.uniform(0.5, 0.95, distances.shape)
    wanted = rng.standard_normal((batch, n))
    return _tensors(wanted, 2 * to_centres, distances**2 - radii**2, np.ones(n))


def mpc_batch(batch: int = 64, *, seed: int = 0) -> tuple[Tensor, ...]:
    """(A, B, weights, start, limit): two driven masses on springs, sampled every 0.2 s.

    The state holds positions and velocities. `weights` are the costs of the inputs, then its own.
    """
    rates = np.zeros((6, 6))
    rates[:4] = [
        [0, 0, 1, 0, 0, 0],
        [0, 0, 0, 1, 0, 0],
        [-2, 1, -0.1, 0, 1, 0],
        [1, -2, 0, -0.1, 0, 1],
    ]
    step = scipy.linalg.expm(0.2 * rates)[:4]
    start = np.random.default_rng(seed).standard_normal((batch, 4))
    weights = np.array([0.1, 0.1, 1, 1, 1, 1])
    return _tensors(step[:, :4].copy(), step[:, 4:].copy(), weights, start, np.full(2, 0.5))


def correlated_regression(m: int, n: int, *, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """(A, b): columns i and j correlate by 0.7^|i − j|; a tenth of them make b, with noise 1."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    for j in range(1, n):
        A[:, j] = 0.7 * A[:, j - 1] + math.sqrt(1 - 0.7**2) * A[:, j]
    x = rng.standard_normal(n) * (rng.random(n) < 0.1)
    return A, A @ x + rng.standard_normal(m)


def _tensors(*arrays: np.ndarray | float) -> tuple:
    return tuple(torch.as_tensor(array, dtype=torch.float64) for array in arrays)


@lru_cache(maxsize=1)
def regression(folder: Folder, name: str) -> tuple:
    """(A, b) for "farm_ads" (CSR), or for a name such as "housing7": monomials up to degree 7."""
    if name == "farm_ads":
        path = Path(folder, "regression", "farm_ads.npz")
        return scipy.sparse.load_npz(path), np.load(path)["y"]
    if name.startswith("diabetes"):
        from sklearn.datasets import load_diabetes
        from sklearn.preprocessing import minmax_scale

        X, y = load_diabetes(return_X_y=True)
        return monomials(minmax_scale(X, (-1, 1)), int(name[-1])), y
    table = np.load(Path(folder, "regression", f"{name[:-1]}.npz"))
    return monomials(table["X"], int(name[-1])), table["y"]


def monomials(X: np.ndarray, degree: int) -> np.ndarray:
    """All monomials of the columns, by degree and then lexicographically; row-major."""
    m, d = X.shape
    A = np.empty((m, math.comb(d + degree, d)))
    A[:, 0] = 1
    # Of the last degree's monomials, those from starts[j] to `end` have no factor before j.
    starts, end = [0] * d, 1
    for _ in range(degree):
        at = end
        for j in range(d):
            count = end - starts[j]
            np.multiply(A[:, starts[j] : end], X[:, j : j + 1], out=A[:, at : at + count])
            starts[j], at = at, at + count
        end = at
    return A


def colon_correlation(folder: Folder, n: int) -> np.ndarray:
    """Of the n columns of log(colon) that vary most."""
    X = np.log(np.load(Path(folder, "spca", "colon.npz"))["X"])
    return np.corrcoef(X[:, np.argsort(-X.var(0))[:n]].T)


def few_samples_covariance(samples: int, n: int, *, seed: int = 0) -> np.ndarray:
    """Of standard normal rows; singular if they are few."""
    return np.cov(np.random.default_rng(seed).standard_normal((n, samples)))


def camera(n: int) -> np.ndarray:
    """The cameraman in [0, 1], averaged down to n×n, where n divides 512."""
    import skimage.data

    return skimage.data.camera().reshape(n, 512 // n, n, -1).mean((1, 3)) / 255


def coding_batch(n: int, codes: int, *, seed: int = 0) -> tuple[Tensor, Tensor]:
    """(filters, b): (3, codes, 3, 3) of unit length, and 8 standardised crops of a photograph."""
    import skimage.data

    rng = np.random.default_rng(seed)
    filters = rng.standard_normal((3, codes, 3, 3))
    filters /= np.sqrt(np.square(filters).sum((0, 2, 3), keepdims=True))
    picture = skimage.data.astronaut().reshape(128, 4, 128, 4, 3).mean((1, 3)).transpose(2, 0, 1)
    b = np.stack([picture[:, i : i + n, j : j + n] for i, j in rng.integers(128 - n, size=(8, 2))])
    return _tensors(filters, np.ascontiguousarray(b - b.mean()) / b.std())


def random_covariance(n: int = 1024, *, seed: int = 0) -> np.ndarray:
    """uuᵀ/‖u‖ + VVᵀ, with uᵢ = 1/i and V (n×n) uniform on [0, 1]."""
    u, V = 1 / np.arange(1, n + 1), np.random.default_rng(seed).random((n, n))
    return np.outer(u, u) / np.linalg.norm(u) + V @ V.T


@dataclass(frozen=True)
class Program:
    """min ½xᵀQx + cᵀx + const, lower ≤ Ax ≤ upper, x within `bounds` and in `cones`."""

    Q: scipy.sparse.csr_matrix | None
    c: np.ndarray
    const: float
    A: scipy.sparse.csr_matrix
    lower: np.ndarray
    upper: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None
    cones: list[tuple[str, int]] | None
    status: str  # "solved", "infeasible" or "unbounded"
    opt: float  # with const

    def blocks(self) -> list[tuple[str, int, slice]]:
        """Each cone's kind, size and entries of x."""
        found, start = [], 0
        for kind, size in self.cones or []:
            stop = start + (size * size if kind == "psd" else size)
            found.append((kind, size, slice(start, stop)))
            start = stop
        return found


def program_names(folder: Folder, family: str) -> list[str]:
    """The instances of "qp", "lp", "socp" or "sdp"."""
    return sorted(path.stem for path in Path(folder, family).glob("*.npz"))


def harder_names(folder: Folder) -> list[str]:
    """Each is "family-name"."""
    return sorted(f"{p.parent.name}-{p.stem}" for p in Path(folder, "harder").glob("*/*.npz"))


def program(folder: Folder, family: str, name: str) -> Program:
    file = dict(np.load(Path(folder, family, f"{name}.npz")))

    def matrix(key: str) -> scipy.sparse.csr_matrix:
        parts = tuple(file[f"{key}_{part}"] for part in ("data", "indices", "indptr"))
        return scipy.sparse.csr_matrix(parts, tuple(file[f"{key}_shape"]))

    kinds, sizes = file.get("cone_kinds"), file.get("cone_sizes")
    return Program(
        Q=matrix("Q") if "Q_data" in file else None,
        c=file["c"],
        const=float(file["const"]),
        A=matrix("A"),
        lower=file["lower"],
        upper=file["upper"],
        bounds=(file["l"], file["u"]) if "l" in file else None,
        cones=None if kinds is None else list(zip(kinds.tolist(), sizes.tolist())),
        status=str(file["status"]),
        opt=float(file["opt"]),
    )
