"""Random programs with a known outcome, and checks of answers that do not use the solver."""

import cvxpy as cp
import numpy as np
import torch
from support import close, minimum, tensor

import torch_ssn as ssn
from torch_ssn import functional as F

MIXED = [("psd", 2), ("soc", 3), ("free", 1), ("psd", 3), ("nonneg", 3), ("soc", 4), ("psd", 2)]


def blocks(cones):
    start = 0
    for kind, size in cones:
        length = size**2 if kind == "psd" else 3 if kind == "pow" else size
        yield kind, size, slice(start, start := start + length)


def _inside_triple(kind, alpha, rng, dual):
    a, b, t = *rng.uniform(0.3, 2, 2), rng.uniform(-0.9, 0.9)
    if kind == "exp":
        x, y, z = 2 * t * a, a, a * np.exp(2 * t) + b
        return [-y, -y - x, z] if dual else [x, y, z]
    z = t * a**alpha * b ** (1 - alpha)
    return [a * alpha, b * (1 - alpha), z] if dual else [a, b, z]


def _outside_triple(kind, alpha, part, dual):
    """The least of some shifts along an interior direction that bring it inside."""
    u, v, w = part
    if dual:
        part = [u - v, -u, w] if kind == "exp" else [u / alpha, v / (1 - alpha), w]
    for shift in np.logspace(-14, 14, 57):
        x, y, z = part + shift * np.array([-1, 1, 1] if kind == "exp" else [1, 1, 0])
        if kind == "exp" and min(y, z) > 0 and x <= y * np.log(z / y):
            break
        if kind == "pow" and min(x, y) > 0 and x**alpha * y ** (1 - alpha) >= abs(z):
            break
    return shift


def inside(cones, rng, dual=False):
    """A point in the interior of the cones, or of their duals."""
    parts = []
    for kind, size, _ in blocks(cones):
        if kind in ("exp", "pow"):
            parts.append(_inside_triple(kind, size, rng, dual))
            continue
        v, M = rng.normal(size=size), rng.normal(size=(size, size))
        choices = {
            "free": v * (not dual),
            "nonneg": abs(v) + 0.1,
            "soc": np.r_[np.linalg.norm(v[1:]) + 0.5, v[1:]],
            "psd": (M @ M.T / size + 0.1 * np.eye(size)).ravel(),
        }
        parts.append(choices[kind])
    return np.concatenate(parts)


def program(cones, m, seed=0, rank=None):
    """Strictly feasible on both sides. The rows are in turn =, ≤, ≥ and two-sided."""
    rng = np.random.default_rng(seed)
    x = inside(cones, rng)
    A = rng.normal(size=(m, len(x))) * (rng.random((m, len(x))) < 0.8)
    kind, slack = np.arange(m) % 4, rng.uniform(0.1, 1, (2, m))
    lower = np.where(kind == 1, -np.inf, A @ x - slack[0] * (kind > 0))
    upper = np.where(kind == 2, np.inf, A @ x + slack[1] * (kind > 0))
    nu = rng.uniform(0.1, 1, m) * np.where(kind == 2, -1, 1)
    data = {"c": inside(cones, rng, dual=True) - A.T @ nu, "A": A, "lower": lower, "upper": upper}
    if rank is None:
        return data | {"cones": cones}
    L = rng.normal(size=(len(x), rank))
    floor = np.concatenate([[-np.inf if kind == "free" else 0.0] * size for kind, size in cones])
    return data | {"Q": L @ L.T, "bounds": (floor, np.inf)}


def solve(data, **settings):
    function = F.conic if "cones" in data else F.qp if "Q" in data else F.lp
    return function(**data, **settings)


def reference(data, mu=0):
    """(x, objective) by CVXPY; with `mu`, of the barrier problem."""
    x = cp.Variable(len(data["c"]))
    objective, constraints, slacks, logs = data["c"] @ x, [], [], []
    if "Q" in data:
        objective += cp.quad_form(x, cp.psd_wrap(data["Q"])) / 2
    if "l1" in data:
        objective += data["l1"] * cp.norm1(x)
    sides = [(data["A"] @ x, data["lower"], data["upper"])]
    for value, lower, upper in sides + ([(x, *data["bounds"])] if "bounds" in data else []):
        lower, upper = (np.broadcast_to(side, value.shape) for side in (lower, upper))
        if (equal := lower == upper).any():
            constraints.append(value[equal] == lower[equal])
        for sign, side in ((1, lower), (-1, upper)):
            if (own := (abs(side) < 1e20) & ~equal).any():
                slacks.append(sign * (value[own] - side[own]))
    for kind, size, own in blocks(data.get("cones", [])):
        if kind == "nonneg" or (kind != "free" and size == 1):
            slacks.append(x[own])
        elif kind == "soc":
            root = cp.Variable()  # √(t² − ‖z‖²)
            constraints.append(cp.norm(cp.hstack([x[own][1:], root])) <= x[own][0])
            logs += [cp.log(root)] if mu else []
        elif kind == "exp":
            room, (u, v, w) = cp.Variable(), (x[k] for k in range(own.start, own.stop))
            constraints.append(cp.ExpCone(u + room if mu else u, v, w))
            logs += [cp.log(room), cp.log(v), cp.log(w)]
        elif kind == "pow":
            mean, (u, v, w) = cp.Variable(), (x[k] for k in range(own.start, own.stop))
            constraints.append(cp.PowCone3D(u, v, mean if mu else w, size))
            logs += [cp.log(mean - w), cp.log(mean + w), (1 - size) * cp.log(u), size * cp.log(v)]
        elif kind == "psd":
            X = cp.Variable((size, size), PSD=True)
            constraints.append(cp.vec(X, order="C") == x[own])
            logs.append(cp.log_det(X))
    if mu:
        minimum(objective - mu * sum(logs + [cp.sum(cp.log(s)) for s in slacks]), constraints)
    else:
        minimum(objective, constraints + [slack >= 0 for slack in slacks])
    return x.value, objective.value


def outside(x, cones, dual=False):
    """How far x is from the cones, or from their duals."""
    worst = 0.0
    for kind, size, own in blocks(cones):
        part = x[own]
        if kind == "free":
            miss = abs(part).max() * dual
        elif kind == "nonneg":
            miss = -part.min()
        elif kind == "soc":
            miss = np.linalg.norm(part[1:]) - part[0]
        elif kind in ("exp", "pow"):
            miss = _outside_triple(kind, size, part, dual)
        else:
            X = part.reshape(size, size)
            miss = max(-np.linalg.eigvalsh(X + X.T)[0] / 2, abs(X - X.T).max() * (not dual))
        worst = max(worst, miss)
    return worst


def proves(status, x, nu, c, A, lower, upper, cones, tol=1e-6):
    """Whether the ray in `nu` shows infeasibility, or the one in x unboundedness."""
    if status == ssn.Status.INFEASIBLE:
        side = np.where(nu > 0, upper, lower)
        known = np.isfinite(side)
        miss = max(outside(A.T @ nu, cones, dual=True), abs(nu * ~known).max())
        return miss < -tol * (side[known] @ nu[known])
    image = A @ x
    misses = np.r_[image * np.isfinite(upper), -image * np.isfinite(lower), outside(x, cones)]
    return status == ssn.Status.UNBOUNDED and misses.max() < -tol * (c @ x)


def check_along_a_line(function, inputs, h=1e-5):
    """Two derivatives of a solution against central differences, as all the inputs move at once.

    The three points of the line are one batch, so this takes one solve.
    """
    rng, t, moved = np.random.default_rng(0), tensor([-h, 0, h], grad=True), {}
    for name, value in inputs.items():
        direction = tensor(rng.normal(size=np.shape(value)))
        moved[name] = tensor(value) + t.view(3, *[1] * direction.ndim) * direction
    solution = function(**moved)
    parts = [part.reshape(3, -1) for part in (solution.x, *solution.duals, solution.objective)]
    value = sum(part @ tensor(rng.normal(size=part.shape[1])) for part in parts)
    (slope,) = torch.autograd.grad(value.sum(), t, create_graph=True)
    (bend,) = torch.autograd.grad(slope.sum(), t)
    close(slope[1], (value[2] - value[0]) / (2 * h), 1e-4)
    close(bend[1], (slope[2] - slope[0]) / (2 * h), 1e-3)
