"""State saved by version 0.1. Every later version must load it, so never edit an entry."""

import math
from collections import OrderedDict

import pytest
import torch
from instances import INSTANCES, targets
from support import close, small_lasso, tensor

from torch_ssn import Constraint, nn

LOG_2 = torch.tensor(math.log(2))
LAM = {"penalties.lam.initial": tensor(0.4), "penalties.lam.log_factor": LOG_2}
LAM1_LAM2 = {
    "penalties.lam1.initial": tensor(0.4),
    "penalties.lam1.log_factor": LOG_2,
    "penalties.lam2.initial": tensor(0.3),
}
WEIGHTS = {"penalties.weights.initial": tensor([1, 2, 1, 2, 1, 2])}
ONE_TWO = [1, 2] * 3

# By instance: the saved state, and the arguments that it stands for. The first one is learned.
SAVED = {
    "lasso": (LAM | WEIGHTS, {"lam": 0.8, "weights": ONE_TWO}),
    "elastic_net": (LAM1_LAM2 | WEIGHTS, {"lam1": 0.8, "lam2": 0.3, "weights": ONE_TWO}),
    "group": (
        LAM | {"penalties.weights.initial": tensor([1, 3]), "held.groups": torch.tensor(ONE_TWO)},
        {"lam": 0.8, "weights": [1, 3], "groups": ONE_TWO},
    ),
    "sparse_group": (
        {
            "penalties.lam_group.initial": tensor(0.4),
            "penalties.lam_group.log_factor": LOG_2,
            "penalties.lam_l1.initial": tensor(0.3),
        },
        {"lam_group": 0.8, "lam_l1": 0.3},
    ),
    "fused": (LAM1_LAM2, {"lam1": 0.8, "lam2": 0.3}),
    "slope": (LAM, {"lam": 0.8}),
    "topk": (LAM, {"lam": 0.8}),
    "logistic": (LAM | WEIGHTS, {"lam": 0.8, "weights": ONE_TWO}),
    "intercept": (LAM | {"penalties.delta.initial": tensor(0.3)}, {"lam": 0.8, "delta": 0.3}),
    "sqrt_group": (
        LAM | {"penalties.lam_group.initial": tensor(0.1)},
        {"lam": 0.8, "lam_group": 0.1},
    ),
    "basis_pursuit": (
        {
            "penalties.weights.initial": tensor([1, 4] * 6),
            "penalties.weights.log_factor": LOG_2.repeat(12),
        },
        {"weights": [2, 8] * 6},
    ),
    "bpdn": (
        {"penalties.rho.initial": tensor(0.4), "penalties.rho.log_factor": LOG_2},
        {"rho": 0.8},
    ),
    "l1_ball": (
        {"penalties.radius.initial": tensor(0.4), "penalties.radius.log_factor": LOG_2},
        {"radius": 0.8},
    ),
    "qp": ({"penalties.l1.initial": tensor(0.4), "penalties.l1.log_factor": LOG_2}, {"l1": 0.8}),
    "lp": ({}, {}),
    "conic": ({}, {}),
    "sparse_pca": (LAM, {"lam": 0.8}),
    "graphical": (LAM, {"lam": 0.8}),
    "matrix_completion": (LAM, {"lam": 0.8}),
    "robust_pca": (LAM, {"lam": 0.8}),
    "tensor_completion": (LAM | {"penalties.bound.initial": tensor(2)}, {"lam": 0.8, "bound": 2}),
    "clustering": (
        {"penalties.gamma.initial": tensor(0.4), "penalties.gamma.log_factor": LOG_2},
        {"gamma": 0.8},
    ),
    "denoising": (LAM, {"lam": 0.8}),
    "conv_codes": (
        LAM | {"held.filters": torch.eye(6).view(2, 3, 2, 3)},
        {"lam": 0.8, "filters": torch.eye(6).view(2, 3, 2, 3).tolist()},
    ),
    "multi_task": (LAM, {"lam": 0.8}),
    "multinomial": (LAM, {"lam": 0.8}),
    "poisson": (LAM, {"lam": 0.8}),
    "quantile": (LAM, {"lam": 0.8}),
}


def test_every_module_has_a_saved_state():
    assert {INSTANCES[name].module for name in SAVED} == {i.module for i in INSTANCES.values()}


@pytest.mark.parametrize("name", SAVED)
def test_saved_state_loads(name):
    instance, (state, meaning) = INSTANCES[name], SAVED[name]
    blank = {key: torch.ones_like(torch.tensor(value)) for key, value in meaning.items()}
    blank = {key: value if key == "groups" else value.tolist() for key, value in blank.items()}
    layer = instance.module(**instance.arguments | blank, learn=list(meaning)[:1])
    layer.load_state_dict(state)
    data = instance.data(targets())
    close(layer(*data), instance.module._function(*data, **instance.arguments | meaning).x, 1e-4)


def test_saved_positive_loads():
    positive = nn.Positive(1.0)
    positive.load_state_dict({"initial": tensor(0.4), "log_factor": LOG_2})
    close(positive(), 0.8)


def test_saved_bounds():
    layer = nn.LP(bounds=(torch.zeros(2), torch.nn.Parameter(torch.ones(2))))
    layer.load_state_dict(
        {"held.lower_bound": tensor([-1, -2]), "held.upper_bound": tensor([3, 4])}
    )
    close(layer(tensor([1, -1]), None, None, None), [-1, 4])


@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("metadata", [None, {"": {"version": 1}, "held": {"version": 1}}])
def test_state_without_the_tensors_inside_options(assign, metadata):
    cap = Constraint(tensor([[1, 0]]), upper=torch.nn.Parameter(tensor([1])))
    layer, state = nn.Lasso(5.0, learn=True, constraints=[cap]), OrderedDict(LAM)
    state._metadata = metadata
    layer.load_state_dict(state, assign=assign)
    close(layer(*small_lasso()), [1, 1.6])
    assert layer.lam.shape == () and state.keys() == LAM.keys() and LOG_2.shape == ()


def test_saved_constraints():
    layer = nn.Lasso(5.0, learn=True, constraints=[Constraint(torch.ones(1, 2), 0, torch.ones(1))])
    inner = {"op_matrix": tensor([[2, 0]]), "box_upper": tensor([2])}
    state = {f"held.constraints_0_{key}": value for key, value in inner.items()}
    layer.load_state_dict(state | LAM | {"penalties.lam.log_factor": LOG_2.reshape(1)})
    close(layer(*small_lasso()), [1, 1.6])
