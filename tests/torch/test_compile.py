"""Layers under `torch.compile`, against the same layers run eagerly."""

import copy
import gc
import weakref

import pytest
import scipy.sparse
import torch
from instances import INSTANCES, covariance, points, tall, targets, weighed_sum
from support import close, regression_data, small_lasso, tensor
from torch._subclasses import FakeTensor, FakeTensorMode
from torch.utils.checkpoint import checkpoint

import torch_ssn as ssn
from torch_ssn import functional as F
from torch_ssn import nn, operators

A, B = small_lasso()
ONE_OF_EACH = {instance.module: name for name, instance in reversed(INSTANCES.items())}


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def whole(function, backend="eager", **options):
    return torch.compile(function, backend=backend, fullgraph=True, **options)


def check_like_eager(function, compiled, data, parameters=()):
    """Values and gradients, for the data that are made of `targets`."""
    found = []
    for call in (compiled, function):
        b = targets()
        value = call(*data(b))
        found.append([value, *torch.autograd.grad(weighed_sum(value), [b, *parameters])])
    torch.testing.assert_close(*found, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ONE_OF_EACH.values())
def test_every_layer_traces_without_values(name):
    """The compiler itself takes half a second for each."""
    layer, data = INSTANCES[name].layer(), INSTANCES[name].data(targets())
    expected = layer(*data)
    if "classes" in layer._option_names:  # or the labels' values would set the shape
        layer.classes = expected.shape[-1]
    twin = layer._twin(*layer._tensors())
    with FakeTensorMode(allow_non_fake_inputs=True):
        x = twin._traced(data, {}, whole=False)
    assert isinstance(x, FakeTensor) and x.requires_grad
    assert (x.shape, x.dtype) == (expected.shape, expected.dtype)


def test_a_network_trains_through_the_whole_solution():
    cap = ssn.Constraint(torch.eye(6)[:1].to_sparse_csr(), upper=torch.nn.Parameter(tensor([1])))
    layer = nn.Lasso(0.5, learn=True, intercept=True, constraints=[cap])

    def loss(A, b):
        fit = layer.solve(A.tanh(), 2 * b)
        return fit.x.sin().sum() + fit.intercept + fit.objective * layer.lam + fit.duals[0][:, 0]

    check_like_eager(loss, whole(loss, "aot_eager"), tall, list(layer.parameters()))


def test_solutions_leave_a_graph_whole():
    layer, data = nn.ConvexClustering(1.0), points(targets())
    found, expected = whole(layer.solve)(*data), layer.solve(*data)
    assert torch.equal(found.labels, expected.labels) and not found.residual.requires_grad
    layer, data = nn.SparsePCA(0.3, rank=2), covariance(targets())
    close(whole(layer.solve)(*data).loadings, layer.solve(*data).loadings)


def test_a_compiled_step_traces_nothing_of_backward():
    def step(b):
        fits = F.group_lasso(dense, b, 0.5, [0, 1] * 3).x, F.lambda_max(stored, b)
        loadings = F.sparse_pca(*covariance(b), 0.3).loadings
        sum(part.sum() for part in (*fits, loadings, layer(dense, b))).backward()

    def backend(graph, _):
        files.update(node.stack_trace or "" for node in graph.graph.nodes)
        return graph

    layer, files, b, same = nn.Lasso(0.5), set(), targets(), targets()
    dense = tall(b)[0]
    stored = scipy.sparse.csr_array(dense.numpy())
    torch.compile(step, backend=backend)(b)
    step(same)
    close(b.grad, same.grad)
    inside = [trace for trace in files if "torch_ssn" in trace]
    assert inside and not [trace for trace in inside if "_traced" not in trace]


@pytest.mark.skipif(not hasattr(torch._dynamo.config, "trace_autograd_ops"), reason="an old torch")
def test_one_graph_holds_forward_and_backward():
    layer = nn.Lasso(1.5, learn=True)
    with torch._dynamo.config.patch(trace_autograd_ops=True):
        whole(lambda: layer(A, B).sum().backward(), "aot_eager")()
    close(next(layer.parameters()).grad, [-1])


def test_batch_sizes_penalties_and_like_layers_share_a_graph():
    call = whole(lambda layer, A, b, lam: layer(A, b, lam2=lam), "aot_eager")
    first = nn.ElasticNet(0.5)
    layers = first, first, nn.ElasticNet(2.0), copy.deepcopy(first)
    for size, layer in zip((2, 3, 6, 12), layers):
        data, layer.tol = regression_data(batch=(size,)), 1e-7 / size
        lam = 1 / size if torch.__version__ >= (2, 13) else 0.5  # torch 2.7 fixes every float
        with torch.compiler.set_stance("default" if layer is first else "fail_on_recompile"):
            close(call(layer, *data, lam), layer(*data, lam2=lam))


def test_warm_starts_warnings_and_errors():
    layer, data = nn.Lasso(0.5, learn=True, warm_start=True, method="alm"), regression_data()
    solve = whole(layer.solve)
    first, second = (solve(*data).iterations for _ in range(2))
    layer.reset_warm_start()
    assert second < first == solve(*data).iterations
    with pytest.raises(ValueError, match="b contains NaN"):
        solve(data[0], data[1] * torch.nan)
    layer.lam = 1e3
    with pytest.warns(ssn.SolverWarning, match="init_lam"):
        solve(*data)
    layer.lam, layer.max_iter = 0.1, 0
    with pytest.warns(ssn.SolverWarning, match="MAX_ITER"):
        solve(*data)


def test_changes_to_a_layer_take_effect_in_order():
    def both():
        free = layer(A, -B)
        layer.positive = True
        return free, layer(A, -B)

    layer = nn.Lasso(1.5)
    close(torch.stack(torch.compile(both, backend="eager")()), [[-2.5, -0.5], [0, 0]])


def test_backward_reads_copies_and_frees_them():
    class Watched(nn.Lasso):
        def _solve(self, inputs, named, start):
            copies.append(weakref.ref(inputs[1]))
            return super()._solve(inputs, named, start)

    def loss(b):
        x = layer(A, scratch := b * 1)
        scratch.data.zero_()  # as a compiler that reuses its memory does
        return x.sum()

    layer, copies, b = Watched(1.5), [], B.clone().requires_grad_()
    compiled = whole(loss)
    compiled(b)
    gc.disable()
    try:
        value = compiled(b)
        assert copies[-1]() is not None
        value.backward()
        assert copies[-1]() is None
    finally:
        gc.enable()
    close(b.grad, [1 / 3, 2 / 3, 1 / 3])


def test_checkpointing_inside_and_outside_a_graph():
    layer = nn.Lasso(0.5)

    def repeated(function):
        return lambda *data: checkpoint(function, *data, use_reentrant=False).sin()

    for compiled in (whole(repeated(layer), "aot_eager"), repeated(whole(layer))):
        check_like_eager(repeated(layer), compiled, tall)


def test_second_derivatives_are_refused_and_torch_func_runs_eagerly():
    layer, b = nn.Lasso(1.5), B.clone().requires_grad_()
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(whole(layer)(A, b).sum(), b, create_graph=True)
    gradient = torch.compile(torch.func.grad(lambda b: layer(A, b).sum()), backend="aot_eager")
    close(gradient(B), [1 / 3, 2 / 3, 1 / 3])


def test_what_no_graph_can_hold_runs_eagerly(caplog):
    gain = tensor(2.0, grad=True)

    class Scaled(nn.Lasso):
        def _solve(self, inputs, named, start):
            return super()._solve((inputs[0], gain * inputs[1]), named, start)

    class Cut(nn.Lasso):
        def _solve(self, inputs, named, start):
            A, b, count = inputs
            return super()._solve((A[:, : int(count)], b), named, start)

    closure = ssn.Constraint(operators.MatrixFree(lambda x: gain * x), upper=1.0)
    for layer in (nn.Lasso(0.5, constraints=[closure]), Scaled(0.5)):
        check_like_eager(layer, torch.compile(layer, backend="eager"), tall, [gain])
    layer = Cut(0.5)
    check_like_eager(
        layer, torch.compile(layer, backend="eager"), lambda b: (*tall(b), torch.tensor(3))
    )
    assert "neither given" in caplog.text and "depends on values" in caplog.text
