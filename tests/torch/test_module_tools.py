"""What a layer holds, under the tools that move, copy, save and rewrite a module."""

import copy
import io
import pickle

import pytest
import torch
from instances import image, tall, targets, underdetermined
from support import close, small_lasso, tensor
from torch.nn import Parameter
from torch.nn.utils import parametrize, prune

import torch_ssn as ssn
from torch_ssn import atoms, nn, operators
from torch_ssn._core import devices

A, B = small_lasso()


def replica(module, monkeypatch):
    """By `DataParallel`'s own code, with copies on the CPU in place of those on a GPU."""
    source = torch.nn.parallel.replicate.__globals__
    monkeypatch.setitem(source, "_get_device_index", lambda *_: 0)
    monkeypatch.setitem(
        source, "_broadcast_coalesced_reshape", lambda all_, *_, **__: [[t.clone() for t in all_]]
    )
    return torch.nn.parallel.replicate(module, [0])[0]


def parametrized(module, _):
    for part in list(module.modules()):
        for name in [*dict(part.named_parameters(recurse=False)), *part._buffers]:
            parametrize.register_parametrization(part, name, torch.nn.Identity())
    return module


def pruned(module, _):
    for part in module.modules():
        for name in dict(part.named_parameters(recurse=False)):
            prune.identity(part, name)
    return module


def bounded_qp():
    sides = Parameter(tensor([0])), Parameter(tensor([1]))
    return nn.QP(bounds=sides), (tensor([[1]]), tensor([-5])), [1]


def weighted_lasso():
    shares = Parameter(tensor([1, 0, 1]))
    return nn.Lasso(0.5, learn=True, sample_weight=shares), (A, B), [2.5, 0.5]


def constrained_lasso():
    cap = ssn.Constraint(tensor([[1, 0]]), upper=Parameter(tensor([1])))
    return nn.Lasso(1.0, learn=True, constraints=[cap]), (A, B), [1, 1.5]


@pytest.mark.parametrize("make", [bounded_qp, weighted_lasso, constrained_lasso])
@pytest.mark.parametrize("tool", [replica, parametrized, pruned])
def test_options_outlive_tools_that_take_parameters_away(make, tool, monkeypatch):
    layer, data, x = make()
    parameters = list(layer.parameters())
    expected = torch.autograd.grad(layer(*data).sum(), parameters)
    changed = tool(layer, monkeypatch)
    for _ in range(2):  # what a tool computes must be computed anew
        close(found := changed(*data), x)
        gradients = torch.autograd.grad(found.sum(), parameters)
        torch.testing.assert_close(gradients, expected)


def test_a_parametrized_option_reads_and_assigns():
    layer, data, _ = bounded_qp()
    parametrize.register_parametrization(layer.held, "upper_bound", torch.nn.Sigmoid())
    close(layer.bounds[1], tensor([1]).sigmoid())
    close(layer(*data), layer.bounds[1])
    layer.bounds = (0, 2)
    close(layer(*data), [2])
    assert not layer.state_dict()


def test_a_parametrized_penalty_takes_the_value_assigned():
    layer = nn.Lasso(0.5, learn=True)
    parametrize.register_parametrization(layer.penalties["lam"], "log_factor", torch.nn.Sigmoid())
    layer.lam = 1.5
    close(layer(A, B), [2.5, 0.5])


def rows(k):
    return tensor([[1, k, 0, 0, 0, 0], [0, 0, k, 1, 0, 0]])


def linear_map(k):
    module = torch.nn.Linear(6, 2, bias=False).double()
    module.load_state_dict({"weight": rows(k)})
    return operators.MatrixFree(module)


def constrained(op):
    return lambda k: nn.Lasso(0.5, constraints=[ssn.Constraint(op(k), upper=tensor([k, -k]))]), tall


# Each builds a layer from a number, which only tensors inside an option depend on.
NESTED = {
    "dense": constrained(rows),
    "coo": constrained(lambda k: rows(k).to_sparse()),
    "csr": constrained(lambda k: rows(k).to_sparse_csr()),
    "csc": constrained(lambda k: rows(k).to_sparse_csc()),
    "sampling": constrained(lambda k: operators.Sampling([0, k])),
    "module": constrained(linear_map),
    "operator": (
        lambda k: nn.TVRestore(0.3, op=operators.Convolution(tensor([[0.1, k, 0.2]]))),
        image,
    ),
    "atom": (
        lambda k: nn.BPDN(1.0, penalty=atoms.Group(1.0, torch.arange(12) // k % 2, tensor([1, k]))),
        underdetermined,
    ),
}
every_nested = pytest.mark.parametrize("make, data", NESTED.values(), ids=NESTED)


@every_nested
def test_tensors_inside_options_are_saved(make, data):
    saved, other, file = make(1), make(2), io.BytesIO()
    data = data(targets().detach())
    x = saved(*data)
    assert (other(*data) - x).norm() > 0.01
    torch.save(saved.state_dict(), file)
    file.seek(0)
    other.load_state_dict(torch.load(file))
    for layer in (other, copy.deepcopy(saved), pickle.loads(pickle.dumps(saved))):
        close(layer(*data), x)


@every_nested
def test_tensors_inside_options_move(make, data):
    layer, data = make(1), data(targets().detach())
    x, state = layer(*data), layer.state_dict()
    assert all(value.is_meta for value in layer.to("meta").state_dict().values())
    layer.to_empty(device="cpu").load_state_dict(state)
    close(layer(*data), x)


def test_an_option_reads_as_it_was_moved_and_the_callers_stays(monkeypatch):
    cap = ssn.Constraint(tensor([[1, 0]]), upper=tensor([1]))
    layer = nn.Lasso(1.0, constraints=[cap])
    layer.load_state_dict({key: 2 * value for key, value in layer.state_dict().items()})
    monkeypatch.setitem(devices._TRAITS, "meta", devices._TRAITS["mps"])
    moved = layer.to("meta").constraints[0].op.matrix
    assert moved.is_meta and moved.dtype == torch.float32
    assert cap.op.matrix.tolist() == [[1, 0]] and cap.box.upper == 1


def test_a_layer_sees_an_edit_of_a_tensor_inside_a_constraint():
    cap = tensor([1])
    layer = nn.Lasso(0.0, constraints=[ssn.Constraint(tensor([[1, 0]]), upper=cap)])
    cap.fill_(2)
    assert layer(torch.eye(2).double(), tensor([5, 5]))[0] == pytest.approx(2)


def test_new_state_must_hold_the_tensors_inside_options():
    layer = constrained_lasso()[0]
    state = layer.state_dict()
    del state["held.constraints_0_box_upper"]
    with pytest.raises(RuntimeError, match="Missing.*constraints_0_box_upper"):
        layer.load_state_dict(state)


def test_a_learned_scalar_has_an_axis_but_reads_without():
    layer = nn.Lasso(1.5, learn=True)
    assert [p.shape for p in layer.parameters()] == [(1,)]
    assert layer.lam.shape == () and layer(A, B).shape == (2,)


@pytest.mark.parametrize("learn", [False, True])
def test_penalties_are_made_on_the_default_device(learn):
    with torch.device("meta"):
        layer = nn.Lasso(0.6, weights=[1e-9, 1], learn=learn)
        unknown = nn.Lasso(0.6, weights=torch.ones(2), learn=learn)
    for built in (layer, unknown):
        assert all(value.is_meta for value in built.state_dict().values()) and repr(built)
        for penalty in built.to_empty(device="cpu").penalties.values():
            penalty.reset_parameters()
    close(layer(A, B), [3.2, 0.6])
    with pytest.raises(ValueError, match="weights contains NaN"):
        unknown(A, B)
    with torch.device("meta"), pytest.raises(ValueError, match="lam must not be negative"):
        nn.Lasso(-1.0, learn=learn)
