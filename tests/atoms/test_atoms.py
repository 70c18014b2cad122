"""Every atom keeps the contract, and its prox agrees with CVXPY."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from atom_cases import CASES, FALLING, GROUPS, PIXELS, N

from torch_ssn import atoms
from torch_ssn.testing import bind, check_atom

BATCHED = {
    "exp": (atoms.Exp, (N,)),
    "entropy": (atoms.NegEntropy, (N,)),
    "neg_log": (atoms.NegLog, (N,)),
    "log_sum_exp": (atoms.LogSumExp, (N,)),
    "log_sum_exp_slices": (lambda lam: atoms.LogSumExp(lam, dim=1), (2, 3, 2)),
    "pinball": (lambda lam: atoms.Pinball(lam / 2, lam), (N,)),
    "hinge": (lambda lam: atoms.Hinge(lam=lam), (N,)),
    "huber": (lambda lam: atoms.Huber(lam + 0.5, lam), (N,)),
    "logistic": (lambda lam: atoms.Logistic(lam=lam), (N,)),
    "l2": (atoms.L2, (N,)),
    "linf": (atoms.Linf, (N,)),
    "max": (atoms.Max, (N,)),
    "top_k": (lambda lam: atoms.TopKSum(2, lam), (N,)),
    "top_k_abs": (lambda lam: atoms.TopKAbsSum(2, lam), (N,)),
    "sorted": (lambda lam: atoms.SortedL1(lam, FALLING), (N,)),
    "fused": (lambda lam: atoms.Fused(0.3, lam), (N,)),
    "fused_both": (lambda lam: atoms.Fused(lam / 2, lam), (N,)),
    "fused_single": (lambda lam: atoms.Fused(0.3, lam), (1,)),
    "sparse_group": (lambda lam: atoms.SparseGroup(lam, lam / 2, GROUPS), (N,)),
    "l12": (lambda lam: atoms.L12(1.0, lam[:, None, None] * PIXELS, dim=1), (3, 2, 2)),
    "l1inf": (lambda lam: atoms.L1Inf(lam, [1, math.inf, 0]), (3, 2)),
    "simplex": (atoms.Simplex, (N,)),
    "l1_ball": (atoms.L1Ball, (N,)),
    "l2_ball": (atoms.L2Ball, (N,)),
    "linf_ball": (atoms.LinfBall, (N,)),
    "power_cone": (lambda lam: atoms.PowerCone(0.2 + lam[:, None] / 3), (6,)),
    "log_det": (atoms.NegLogDet, (2, 2, 2)),
    "nuclear": (atoms.Nuclear, (3, 3)),
    "spectral": (atoms.Spectral, (4, 3)),
    "tensor": (atoms.TensorNuclear, (2, 2, 2)),
    "tensor_flat": (atoms.TensorNuclear, (2, 3, 1)),
}


def test_every_atom_has_a_case():
    public = [getattr(atoms, name) for name in atoms.__all__]
    kinds = {kind for kind in public if isinstance(kind, type) and issubclass(kind, atoms.Atom)}
    assert kinds - {atoms.Atom} == {type(atom) for atom, _, _ in CASES.values()}


@pytest.mark.parametrize("name", CASES)
def test_contract(name):
    check_atom(*CASES[name][:2])


@pytest.mark.parametrize("name", BATCHED)
def test_contract_with_batched_and_zero_parameters(name):
    make, shape = BATCHED[name]
    check_atom(make(np.array([0.6, 0.0, 1.9])), shape, seed=1, through_solve=False)


@pytest.mark.parametrize("name", CASES)
def test_prox_and_value_agree_with_cvxpy(name):
    atom, shape, formula = CASES[name]
    size, rng = math.prod(shape), np.random.default_rng(0)
    bound = bind(atom, shape)
    u = torch.tensor(rng.normal(size=(1, size)) * 1.5)
    step = bound.tie(torch.tensor(rng.uniform(0.5, 1.5, size=(1, size))))
    x = bound.prox(u, step)

    flat = cp.Variable(size)
    function = formula(cp.reshape(flat, shape, order="C") if len(shape) == 2 else flat)
    distance = cp.sum(cp.square(flat - u[0].numpy()) / (2 * step[0].numpy()))
    optimum = cp.Problem(cp.Minimize(function + distance)).solve(cp.CLARABEL)
    np.testing.assert_allclose(x[0], flat.value, atol=5e-4)
    ours = bound.value(x) + ((x - u).square() / (2 * step)).sum()
    assert ours.item() == pytest.approx(optimum, abs=1e-6)
