"""A small case of every atom, beside its formula in CVXPY."""

import math

import cvxpy as cp
import numpy as np
from cvxpy.transforms import indicator

from torch_ssn import atoms

N = 8
GROUPS = np.array([5, 5, -1, 20, 20, -1, 20, 7])
WEIGHTS = np.array([1.0, 0.5, 0.0, 2.0, 1.0, 0.3, 0.7, 1.5])
LABELS = np.array([1, -1, -1, 1, 1, -1, 1, 1])
FALLING = np.array([2.0, 1.5, 1.5, 1.0, 0.4, 0.1, 0.0, 0.0])
ALPHAS = np.array([0.3, 0.5, 0.9, 0.05])
PIXELS = np.array([[0.5, 0.0], [1.0, 0.2], [2.0, 0.7]])


def groups(x, weights=None):
    masks = [label == GROUPS for label in np.unique(GROUPS)]
    weights = weights or [math.sqrt(mask.sum()) for mask in masks]
    return sum(weight * cp.norm(x[mask]) for weight, mask in zip(weights, masks))


def cones(x):
    return indicator([x[0] >= 0, cp.abs(x[2]) <= x[1], cp.norm(x[4:]) <= x[3]])


def columns(x):
    return x[:, 0], x[:, 1], x[:, 2]


def semidefinite(x):
    return indicator([x == x.T, cp.lambda_min((x + x.T) / 2) >= 0])


def fantope(x):
    return semidefinite(x) + semidefinite(np.eye(4) - x) + indicator([cp.trace(x) == 2])


def tensor_nuclear(shape):
    """The Fourier slices are the blocks of the block-circulant matrix, once diagonalised."""
    rows, columns, depth = shape

    def function(x):
        faces = [cp.reshape(x[k::depth], (rows, columns), order="C") for k in range(depth)]
        blocks = [[faces[(i - j) % depth] for j in range(depth)] for i in range(depth)]
        return cp.normNuc(cp.bmat(blocks)) / depth

    return function


def pixel_norms(order):
    return lambda x: PIXELS.ravel() @ cp.norm(cp.reshape(x, (2, 6), order="C"), order, axis=0)


# The atom, its shape, and its formula; an argument of three axes comes flat.
CASES = {
    "squared": (atoms.SquaredL2(0.7, WEIGHTS), (N,), lambda x: 0.35 * WEIGHTS @ x**2),
    "exp": (atoms.Exp(0.7), (N,), lambda x: 0.7 * cp.sum(cp.exp(x))),
    "entropy": (atoms.NegEntropy(0.7), (N,), lambda x: -0.7 * cp.sum(cp.entr(x))),
    "neg_log": (atoms.NegLog(0.7), (N,), lambda x: -0.7 * cp.sum(cp.log(x))),
    "log_sum_exp": (atoms.LogSumExp(3.0), (N,), lambda x: 3 * cp.log_sum_exp(x)),
    "log_sum_exp_rows": (
        atoms.LogSumExp(3.0, WEIGHTS[:3], dim=-1),
        (3, 4),
        lambda x: 3 * WEIGHTS[:3] @ cp.log_sum_exp(x, axis=1),
    ),
    "log_sum_exp_pixels": (
        atoms.LogSumExp(2.0, PIXELS, dim=0),
        (2, 3, 2),
        lambda x: 2 * PIXELS.ravel() @ cp.log_sum_exp(cp.reshape(x, (2, 6), order="C"), axis=0),
    ),
    "pinball": (
        atoms.Pinball(0.3, 1.4, WEIGHTS),
        (N,),
        lambda x: 1.4 * WEIGHTS @ cp.maximum(0.3 * x, -0.7 * x),
    ),
    "hinge": (
        atoms.Hinge(LABELS, 1.4, WEIGHTS),
        (N,),
        lambda x: 1.4 * WEIGHTS @ cp.pos(1 - cp.multiply(LABELS, x)),
    ),
    "rising": (atoms.Monotone(), (N,), lambda x: indicator([cp.diff(x) >= 0])),
    "falling": (atoms.Monotone(decreasing=True), (N,), lambda x: indicator([cp.diff(x) <= 0])),
    "huber": (atoms.Huber(0.6, 1.4, WEIGHTS), (N,), lambda x: 0.7 * WEIGHTS @ cp.huber(x, 0.6)),
    "logistic": (
        atoms.Logistic(LABELS, 4.0, WEIGHTS),
        (N,),
        lambda x: 4 * WEIGHTS @ cp.logistic(-cp.multiply(LABELS, x)),
    ),
    "l1": (atoms.L1(0.7, WEIGHTS), (N,), lambda x: 0.7 * WEIGHTS @ cp.abs(x)),
    "elastic": (atoms.L1(0.7, ridge=2), (N,), lambda x: 0.7 * cp.norm1(x) + cp.sum_squares(x)),
    "l2": (atoms.L2(1.3), (N,), lambda x: 1.3 * cp.norm(x)),
    "frobenius": (atoms.Frobenius(1.3), (2, 3), lambda x: 1.3 * cp.norm(x, "fro")),
    "linf": (atoms.Linf(2.0), (N,), lambda x: 2 * cp.norm_inf(x)),
    "max": (atoms.Max(2.0), (N,), lambda x: 2 * cp.max(x)),
    "top_k": (atoms.TopKSum(3, 0.8), (N,), lambda x: 0.8 * cp.sum_largest(x, 3)),
    "top_all": (atoms.TopKSum(N, 0.8), (N,), lambda x: 0.8 * cp.sum(x)),
    "top_k_abs": (atoms.TopKAbsSum(3, 0.8), (N,), lambda x: 0.8 * cp.sum_largest(cp.abs(x), 3)),
    "sorted": (atoms.SortedL1(0.7, FALLING), (N,), lambda x: 0.7 * cp.dotsort(cp.abs(x), FALLING)),
    "sorted_flat": (atoms.SortedL1(0.7, np.ones(N)), (N,), lambda x: 0.7 * cp.norm1(x)),
    "fused": (atoms.Fused(0.3, 0.5), (N,), lambda x: 0.3 * cp.norm1(x) + 0.5 * cp.tv(x)),
    "variation": (atoms.Fused(0.0, 0.5), (N,), lambda x: 0.5 * cp.tv(x)),
    "group": (atoms.Group(0.7, GROUPS), (N,), lambda x: 0.7 * groups(x)),
    "group_weighted": (
        atoms.Group(0.7, GROUPS, [0, 2, math.inf, 1]),
        (N,),
        lambda x: 0.7 * groups(x, [0, 2, 0, 1]) + indicator([x[7] == 0]),
    ),
    "sparse_group": (
        atoms.SparseGroup(0.5, 0.3, GROUPS),
        (N,),
        lambda x: 0.5 * groups(x) + 0.3 * cp.norm1(x),
    ),
    "l12": (atoms.L12(1.1), (3, 4), lambda x: 1.1 * cp.sum(cp.norm(x, 2, axis=1))),
    "l12_pixels": (atoms.L12(1.0, PIXELS, dim=0), (2, 3, 2), pixel_norms(2)),
    "l1inf": (atoms.L1Inf(1.1), (3, 4), lambda x: 1.1 * cp.sum(cp.max(cp.abs(x), axis=1))),
    "l1inf_pixels": (atoms.L1Inf(1.0, PIXELS, dim=0), (2, 3, 2), pixel_norms("inf")),
    "box": (atoms.Box(-0.5, WEIGHTS), (N,), lambda x: indicator([x >= -0.5, x <= WEIGHTS])),
    "nonnegative": (atoms.Nonnegative(), (N,), lambda x: indicator([x >= 0])),
    "simplex": (atoms.Simplex(2.0), (N,), lambda x: indicator([x >= 0, cp.sum(x) == 2])),
    "l1_ball": (atoms.L1Ball(2.0), (N,), lambda x: indicator([cp.norm1(x) <= 2])),
    "l2_ball": (atoms.L2Ball(2.0), (N,), lambda x: indicator([cp.norm(x) <= 2])),
    "linf_ball": (atoms.LinfBall(0.8), (N,), lambda x: indicator([cp.abs(x) <= 0.8])),
    "cone": (atoms.SOC(), (4,), lambda x: indicator([cp.norm(x[1:]) <= x[0]])),
    "cones": (atoms.SOC([1, 2, 5]), (N,), cones),
    "exp_cone": (atoms.ExpCone(), (4, 3), lambda x: indicator([cp.ExpCone(*columns(x))])),
    "power_cone": (
        atoms.PowerCone(ALPHAS),
        (4, 3),
        lambda x: indicator([cp.PowCone3D(*columns(x), ALPHAS)]),
    ),
    "psd": (atoms.PSD(), (4, 4), semidefinite),
    "fantope": (atoms.Fantope(2), (4, 4), fantope),
    "log_det": (
        atoms.NegLogDet(0.7),
        (3, 3),
        lambda x: indicator([x == x.T]) - 0.7 * cp.log_det(x),
    ),
    "nuclear": (atoms.Nuclear(1.5), (3, 5), lambda x: 1.5 * cp.normNuc(x)),
    "nuclear_tall": (atoms.Nuclear(1.5), (4, 2), lambda x: 1.5 * cp.normNuc(x)),
    "spectral": (atoms.Spectral(2.0), (3, 4), lambda x: 2 * cp.sigma_max(x)),
    "tensor_even": (atoms.TensorNuclear(), (2, 3, 4), tensor_nuclear((2, 3, 4))),
    "tensor_odd": (atoms.TensorNuclear(), (3, 2, 3), tensor_nuclear((3, 2, 3))),
}

# Each gets a batch of three values, among them 0.
