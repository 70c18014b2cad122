"""Layers as torch modules: learning, warm starts, copies and saved state."""

import copy
import io
import math
import pickle

import pytest
import torch
from regression_models import MODELS
from support import close, regression_data, small_lasso, tensor

import torch_ssn as ssn
from torch_ssn import atoms, nn
from torch_ssn import functional as F

A, B = small_lasso()


def train(layer, target, steps, rate):
    optimiser = torch.optim.SGD(layer.parameters(), lr=rate)
    for _ in range(steps):
        optimiser.zero_grad()
        ((layer(A, B)[0] - target) ** 2 / 2).backward()
        optimiser.step()


def test_dead_start_warns_and_init_lam_revives_it():
    layer = nn.Lasso(10.0, learn=True, warm_start=True)
    with pytest.warns(ssn.SolverWarning, match="lambda_max.*init_lam"):
        layer(A, B).sum().backward()
    assert next(layer.parameters()).grad == 0
    close(layer.init_lam(A, B), 7)
    close(layer.lam, 0.7)
    train(layer, 2.5, steps=30, rate=3)
    close(layer.lam, 1.5, 1e-3)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_init_lam_gives_a_gradient(model):
    A, b = regression_data(batch=(3,))
    b = model.targets(1e-3 * b)
    layer = model.layer(learn=True, intercept=True)
    layer.init_lam(A, b)
    layer(A, b).square().sum().backward()
    assert any(parameter.grad.any() for parameter in layer.parameters())


@pytest.mark.parametrize("rate", [1, 1e6])
def test_lam_stays_positive_on_its_way_to_zero(rate):
    layer = nn.Lasso(1.0, learn=True, warm_start=True)
    train(layer, 4.0, steps=20, rate=rate)
    assert 0 < layer.lam < 0.5


def test_learn_names_some_penalties():
    layer = nn.Lasso(1.0, weights=[0, 1, math.inf, 1, 1, 1], learn="weights")
    (parameter,) = layer.parameters()
    layer(*regression_data()).sum().backward()
    assert parameter.grad.isfinite().all() and parameter.grad[1] != 0
    torch.optim.SGD([parameter], lr=1).step()
    assert layer.lam == 1 and layer.weights[0] == 0 and layer.weights[2] == math.inf


def test_a_call_overrides_what_the_layer_holds():
    lam = tensor([1.5, 5.0], grad=True)
    x = nn.Lasso(0.1)(A, B, lam=lam)
    x.sum().backward()
    close(x, [[2.5, 0.5], [1, 0]])
    close(lam.grad, [-2 / 3, -1 / 2])


def test_assigned_values_take_effect():
    layer = nn.Lasso(0.1, positive=True)
    layer.lam, layer.weights, layer.positive = 0.6, [0, 1], False
    close(layer(A, -B), [-3.2, -0.6])
    layer.lam = [0.6, 0.0]
    close(layer(A, B), [[3.2, 0.6], [3, 1]])
    layer.max_iter, layer.method, layer.on_failure = 0, "alm", "ignore"
    assert not layer.solve(A, B).solved.any()


def test_assigned_tensor_keeps_its_graph_and_is_never_written_to():
    lam = tensor(1.5, grad=True)
    fixed, learned = nn.Lasso(), nn.Lasso(lam, learn=True)
    fixed.lam = lam
    fixed(A, B).sum().backward()
    close(lam.grad, -2 / 3)
    fixed.lam = learned.lam = 0.2
    assert lam == 1.5
    with pytest.raises(ValueError, match="lam is learned"):
        learned.lam = lam
    with pytest.raises(ValueError, match="lam.*shape"):
        learned.lam = [1.0, 2.0]


def test_parameters_of_the_caller_are_registered():
    lam, shares = torch.nn.Parameter(torch.tensor(1.5)), torch.nn.Parameter(torch.ones(3))
    layer = nn.Lasso(lam, sample_weight=shares)
    assert {id(parameter) for parameter in layer.parameters()} == {id(lam), id(shares)}
    layer(A, B).sum().backward()
    close(lam.grad, -2 / 3)


WARM_LAYERS = {
    "lasso": lambda **options: nn.Lasso(1.0, intercept=True, **options),
    "sqrt": lambda **options: nn.SqrtLasso(0.5, **options),
    "bpdn": lambda **options: nn.BPDN(3.0, **options),
}


@pytest.mark.parametrize("make", WARM_LAYERS.values(), ids=WARM_LAYERS)
def test_warm_start_copes_with_any_change(make):
    warm, cold = make(warm_start=True), make()
    changes = [((3,), 6, 1), ((3,), 6, 1e3), ((5,), 6, 1), ((), 6, 1), ((2, 2), 6, 1), ((0,), 6, 1)]
    for seed, (batch, n, scale) in enumerate([*changes, ((2,), 9, 1), ((2,), 9, 1)]):
        A, b = regression_data(n=n, batch=batch, seed=seed)
        close(warm(scale * A, b) * scale, cold(scale * A, b) * scale, 1e-4)


def test_warm_start_saves_steps_until_it_is_reset():
    layer, data = nn.Lasso(0.5, warm_start=True, method="alm"), regression_data()
    first, second = (layer.solve(*data).iterations for _ in range(2))
    layer.reset_warm_start()
    assert second < first == layer.solve(*data).iterations


def test_warm_start_from_inference_mode_serves_training():
    layer = nn.Lasso(1.5, learn=True, warm_start=True)
    with torch.inference_mode():
        layer(A, B)
    layer(A, B).sum().backward()
    close(next(layer.parameters()).grad, -1)


def reloaded(layer):
    file, fresh = io.BytesIO(), nn.Lasso(9.0, learn=True, warm_start=True)
    torch.save(layer.state_dict(), file)
    file.seek(0)
    fresh.load_state_dict(torch.load(file))
    return fresh


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)), reloaded]
)
def test_copies_are_equal_and_independent(clone):
    layer = nn.Lasso(1.0, learn=True, warm_start=True)
    train(layer, 2.5, steps=1, rate=1)
    x, other = layer(A, B), clone(layer)
    close(other(A, B), x)
    other.lam = 5.0
    close(other(A, B), [1, 0])
    close(layer(A, B), x)


def test_state_dict_of_version_0_1_loads():
    state = {
        "penalties.lam.log_factor": torch.tensor(math.log(2)),
        "penalties.lam.initial": tensor(0.5),
        "penalties.weights.initial": tensor([1.0, 1.0]),
        "held.groups": torch.tensor([0, 0, 1, 1]),
    }
    layer = nn.GroupLasso(7.0, torch.tensor([0, 1, 0, 1]), weights=[2, 3], learn="lam")
    layer.load_state_dict(state)
    close(layer(torch.eye(4), [3, 4, 0, 0]), [2.4, 3.2, 0, 0])


def test_composite_layer():
    class Shrink(nn.CompositeLayer):
        def __init__(self):
            super().__init__(warm_start=True, tol=1e-8)
            self.lam = nn.Positive(0.5)

        def problem(self, point):
            return ssn.Problem(point.shape[-1], p=atoms.L1(self.lam()), Q=torch.eye(2), c=-point)

    layer = Shrink()
    x = layer(torch.tensor([[2.0, 0.1], [1.0, -3.0]]))
    x.sum().backward()
    close(x, [[1.5, 0], [0.5, -2.5]])
    close(layer.lam.log_factor.grad, -0.5)
    with pytest.raises(NotImplementedError, match="problem"):
        nn.CompositeLayer()(A)


def test_repr_shows_penalties_and_options():
    text = repr(nn.Lasso(0.25, learn=True, intercept=True, tol=1e-8))
    assert all(part in text for part in ("0.25", "learn=True", "intercept=True", "tol=1e-08"))


def test_every_model_has_a_module():
    modules = [getattr(nn, name) for name in nn.__all__]
    wrapped = {module._function for module in modules if hasattr(module, "_function")}
    functions = [getattr(F, name) for name in F.__all__ if name.islower()]
    assert wrapped == {f for f in functions if f.__annotations__["return"].endswith("Solution")}


TRANSFORMED = {
    "logistic": lambda A, b: F.logistic_lasso(A, b > 0, b.abs().mean() / 4).objective,
    "bpdn": lambda A, b: F.bpdn(A, b, 3.0, penalty=atoms.Fused(1, b.abs().mean())).lam,
    "sparse bpdn": lambda A, b: F.bpdn(SPARSE, b, 3.0).lam,
    "lambda_max": lambda A, b: F.lambda_max(A, b, weights=b[:6].abs(), intercept=True),
    "loadings": lambda A, b: F.sparse_pca(A.T @ A + b[:6].diag(), 0.3, rank=2).loadings.sum(),
}
SPARSE = regression_data()[0].to_sparse()


@pytest.mark.parametrize("function", TRANSFORMED.values(), ids=TRANSFORMED)
def test_models_with_steps_of_their_own_under_vmap(function):
    A, b = regression_data(batch=(2,))
    mapped = torch.func.vmap(torch.func.grad(function, 1), (None, 0))(A, b)
    sum(function(A, row) for row in b.requires_grad_()).backward()
    close(mapped, b.grad, 1e-4)


def test_a_warm_layer_survives_vmap():
    layer = nn.Lasso(1.5, learn=True, warm_start=True)
    close(torch.func.vmap(lambda b: layer(A, b))(torch.stack([B, -B])), [[2.5, 0.5], [-2.5, -0.5]])
    close(copy.deepcopy(layer)(A, B), [2.5, 0.5])


def test_a_compiled_model_trains_like_the_plain_one():
    model = nn.Lasso(1.5, learn=True, warm_start=True)
    compiled = torch.compile(lambda b: model(A, 2 * b).sum(), backend="eager")
    for _ in range(2):
        compiled(B / 2).backward()
    close(next(model.parameters()).grad, -2)


def test_bounds_are_trained_moved_and_replaced():
    upper = torch.nn.Parameter(torch.tensor([1.0, 5.0]))
    layer = nn.QP(bounds=(torch.zeros(2), upper)).double()
    assert list(layer.parameters()) == [upper] and layer.bounds[0].dtype == torch.float64
    data = torch.eye(2).double(), tensor([-2, -2]), None, None, None
    layer(*data).sum().backward()
    close(upper.grad, [1, 0])
    layer.bounds = None
    assert not layer.state_dict()
    close(layer(*data), [2, 2])
