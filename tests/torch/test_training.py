"""A layer inside a network, under the tools that training loops use."""

import copy
import gc
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from instances import INSTANCES, tall, targets, weighed_sum
from support import close, small_lasso, tensor
from torch.utils.checkpoint import checkpoint

import torch_ssn as ssn
from torch_ssn import atoms, nn
from torch_ssn import functional as F

SOME = ("lasso", "sparse", "bpdn", "qp", "sparse_pca", "deblurring")
some_models = pytest.mark.parametrize("name", SOME)


class Network(torch.nn.Module):
    def __init__(self, name, **options):
        super().__init__()
        self.data, self.gain = INSTANCES[name].data, torch.nn.Parameter(torch.ones(12).double())
        self.layer = INSTANCES[name].layer(learn=True, warm_start=True, tol=1e-9, **options)

    def forward(self, b):
        return self.layer(*self.data(self.gain * b)).sin()


def two_steps(network, call):
    """Outputs and gradients, from a cold start and then from a warm one."""
    found = []
    for scale in (1.0, 1.05):
        network.zero_grad()
        b = targets()
        x = call(scale * b)
        weighed_sum(x).backward()
        found += [x.detach(), b.grad, *(parameter.grad for parameter in network.parameters())]
    return torch.cat([part.flatten() for part in found])


def check_same(name, wrap):
    plain, other = Network(name), Network(name)
    close(two_steps(other, wrap(other)), two_steps(plain, plain), 1e-6)


@pytest.mark.parametrize("name", ["lasso", "qp", "sparse_pca"])
def test_compiled_network(name):
    torch.compiler.reset()
    check_same(name, lambda network: torch.compile(network, backend="aot_eager"))


def test_compiled_functions():
    def loss(b):
        fit = ssn.Term(atoms.SquaredL2(), shift=F.lasso(*tall(b), 1.0, intercept=True).x)
        return ssn.solve(ssn.Problem(6, p=atoms.L1(0.1), terms=[fit])).x.sin().sum()

    b = targets()
    expected = torch.autograd.grad(loss(b), b)[0]
    close(torch.autograd.grad(torch.compile(loss, backend="aot_eager")(b), b)[0], expected)


@some_models
@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing(name, reentrant):
    check_same(name, lambda network: lambda b: checkpoint(network, b, use_reentrant=reentrant))


@some_models
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_evaluation_between_training_steps(name, mode):
    def evaluating_first(network):
        def call(b):
            with mode():
                evaluated = network(b)
            x = network(b)
            assert not evaluated.requires_grad
            close(evaluated, x, 1e-6)
            return x

        return call

    check_same(name, evaluating_first)


@pytest.mark.parametrize("name", ["intercept", "bpdn", "sparse_pca", "graphical", "clustering"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
def test_autocast_changes_nothing_inside_a_layer(name, dtype):
    instance, found = INSTANCES[name], []
    data = instance.data(targets(dtype))
    leaves = [part for part in data if torch.is_tensor(part) and part.requires_grad]
    for enabled in (False, True):
        with torch.autocast("cpu", enabled=enabled):
            x = instance.layer(compute_dtype=torch.float32)(*data)
            found.append([x, *torch.autograd.grad(weighed_sum(x), leaves)])
    assert x.dtype == dtype and all(map(torch.equal, *found))
    close(x, instance(targets()).x, 0.05)


def test_autocast_still_serves_the_network_in_a_composite_layer():
    class Encoded(nn.CompositeLayer):
        def problem(self, b):
            code = b @ torch.eye(12)  # of mixed dtypes
            return ssn.Problem(12, p=atoms.L1(), terms=[ssn.Term(atoms.SquaredL2(), shift=code)])

    b = targets(torch.bfloat16)
    with torch.autocast("cpu"):
        close(Encoded()(b), torch.nn.functional.softshrink(b, 1.0), 0.01)


def test_grad_scaler_skips_overflows_and_then_steps():
    A, b = (part.half() for part in small_lasso())
    layer = nn.Lasso(1.5, learn=True, warm_start=True)
    optimiser = torch.optim.SGD(layer.parameters(), lr=0.1)
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**17)
    for expected in (0, 0, 0.1):  # 2¹⁷ and 2¹⁶ overflow in the half-precision x
        optimiser.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = layer(A, b).float().sum()
        scaler.scale(loss).backward()
        scaler.step(optimiser)
        scaler.update()
        close(next(layer.parameters()), expected)


def test_backward_warns_where_there_is_no_derivative():
    c = tensor([1, 1, 4], grad=True)  # any change to the tie makes x jump
    x = F.lp(c, [[1, 1, 1]], 1, 1, bounds=(0, None)).x
    with pytest.warns(ssn.SolverWarning, match="gradient.*inaccurate"):
        x[0].backward()
    assert c.grad.isfinite().all()


def live_objects():
    objects = gc.get_objects()
    tensors = [item for item in objects if type(item) is torch.Tensor and not item.is_sparse_csr]
    return len(objects), len(tensors), sum(item.numel() for item in tensors)


def test_two_thousand_steps_hold_no_more_memory():
    """With the cycle collector off: what waits for it can fill a GPU first."""
    A, b = (part.requires_grad_() for part in small_lasso())
    layer = nn.Lasso(1.0, learn=True, warm_start=True)
    optimiser = torch.optim.SGD(layer.parameters(), lr=1e-3)

    def train(steps):
        for _ in range(steps):
            optimiser.zero_grad()
            (layer(A, b)[0] - 2.5).square().backward()
            optimiser.step()
        return live_objects()

    gc.disable()
    try:
        before, after = train(20), train(2000)
    finally:
        gc.enable()
    assert after[1:] == before[1:] and after[0] - before[0] < 500


def test_threads_with_separate_layers():
    def train(name):
        network = Network(name)
        return two_steps(network, network)

    expected, filters = [train(name) for name in SOME], list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        for found, alone in zip(pool.map(train, SOME), expected):
            close(found, alone, 1e-9)
    assert warnings.filters == filters


def global_state():
    return (
        torch.get_rng_state().tolist(),
        torch.get_default_dtype(),
        torch.get_default_device(),
        torch.get_num_threads(),
        torch.is_grad_enabled(),
        torch.is_inference_mode_enabled(),
        torch.get_float32_matmul_precision(),
        torch.are_deterministic_algorithms_enabled(),
        torch.sparse.check_sparse_tensor_invariants.is_enabled(),
        list(warnings.filters),
    )


@pytest.mark.parametrize("instance", INSTANCES.values(), ids=INSTANCES)
def test_a_step_leaves_no_trace(instance):
    """Neither in torch's global state nor in the state_dict, and the warm layer can be copied."""
    layer = instance.layer(warm_start=True)
    before, state = global_state(), copy.deepcopy(layer.state_dict())
    x = layer(*instance.data(targets()))
    weighed_sum(x).backward()
    assert global_state() == before
    torch.testing.assert_close(layer.state_dict(), state)
    close(copy.deepcopy(layer)(*instance.data(targets())), x, 1e-4)
