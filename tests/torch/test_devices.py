"""What can be shown about other devices without one, and the same models on CUDA if it is there."""

import os
import re
from functools import cache
from pathlib import Path

import pytest
import torch
import torchgen
from instances import INSTANCES, covariance, points, tall, targets, weighed_sum
from pretend import deterministic, pretend, tf32
from support import close, route
from torch.utils._python_dispatch import TorchDispatchMode

import torch_ssn as ssn
from torch_ssn import atoms, nn
from torch_ssn import functional as F
from torch_ssn._core import decompositions, devices, inputs, running_max

os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # for its deterministic mode


pytestmark = pytest.mark.backend("torch")


def results_of(instance):
    def results(b, **settings):
        solution = instance(b, **settings)
        assert solution.solved.all()
        return torch.cat([solution.x.flatten(), solution.objective])

    return results


def clusters(b, **settings):
    cloud = points(b)[0]
    solution = F.convex_clustering(cloud, F.knn_edges(cloud[0], 2), 1.0, **settings)
    return solution.x + solution.labels[..., None]


def projected(atom):
    def results(b, **settings):
        distance = ssn.Term(atoms.SquaredL2(), shift=b)
        return ssn.solve(ssn.Problem(12, p=atom, terms=[distance]), **settings).x

    return results


CALLS = {name: results_of(instance) for name, instance in INSTANCES.items()} | {
    "lambda_max": lambda b, **s: F.lambda_max(*tall(b), groups=[0, 1] * 3, intercept=True, **s),
    "lam_path": lambda b, **s: F.lam_path(*tall(b), count=3, progress=False, **s).objective,
    "rho_path": lambda b, **s: F.rho_path(*tall(b), [4.0, 3.0], progress=False, **s).x,
    "loadings": lambda b, **s: F.sparse_pca(*covariance(b), 0.3, rank=2, **s).loadings,
    "labels": clusters,
    "monotone": projected(atoms.Monotone()),
}
# These raise on CUDA under `use_deterministic_algorithms`, in some supported release.
UNORDERED = re.compile(
    r"aten::(kthvalue|(nan)?median\.dim|put_?$|histc|\w*(pad|sampler)\w*_backward)"
)
# Decompositions go to the host, and the docs say what the oldest release lacks.
NOT_FOR_MPS = re.compile(r"aten::(_?linalg_(eigh|svd|qr)|index_copy)")
# This release's table may have these for MPS, but older ones do not.
LATE_ON_MPS = re.compile(r"aten::_?cum(max|min)|aten::scatter_reduce.* of integers")
DOUBLE = (torch.float64, torch.complex128)
every_call = pytest.mark.parametrize("name", CALLS)


def step(name, b, **settings):
    values = CALLS[name](b, **settings)
    return values.detach(), torch.autograd.grad(weighed_sum(values), b)[0]


@cache
def reference(name):
    return step(name, targets())


class Recorder(TorchDispatchMode):
    """The ATen operations that run, each with the layout of its operands, and their dtypes."""

    def __init__(self):
        super().__init__()
        self.operations, self.dtypes, self.labels = set(), {}, set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        layouts = {part.layout for part in args if torch.is_tensor(part)} - {torch.strided}
        self.operations.add((operation.name(), layouts.pop() if layouts else torch.strided))
        on_integers = args and torch.is_tensor(args[0]) and not args[0].is_floating_point()
        self.labels.add(operation.name() + " of integers" * bool(on_integers))
        for part in result if isinstance(result, tuple | list) else [result]:
            if torch.is_tensor(part):
                self.dtypes[part.dtype] = operation.name()
        return result


@cache
def kernels():
    """Each operation's dispatch keys, from the table that PyTorch is generated from."""
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    text = re.sub(r"#.*", "", table.read_text(encoding="utf-8"))
    keys, delegates = {}, {}
    for entry in text.split("\n- func: ")[1:]:
        name = "aten::" + entry[: entry.index("(")]
        listed = re.findall(r"^    ([\w, ]+):", entry, re.MULTILINE)
        keys[name] = set(re.findall(r"\w+", " ".join(listed)))
        if "ufunc_inner_loop" in entry:
            keys[name].add("CUDA")
        if delegate := re.search(r"structured_delegate: (\S+)", entry):
            delegates[name] = "aten::" + delegate[1]
        elif not keys[name]:
            keys[name].add("CompositeImplicitAutograd")
    return {name: own | keys.get(delegates.get(name), set()) for name, own in keys.items()}


def runs_on(device, name, layout):
    wanted = {torch.strided: "", torch.sparse_coo: "Sparse"}.get(layout, "SparseCsr") + device
    return any(key == wanted or key.startswith("Composite") for key in kernels()[name])


@pytest.fixture
def meta_by_default(monkeypatch):
    """A tensor that is made without its input's device has no values, and so fails."""
    run_backward = torch.autograd._engine_run_backward

    def run_on_meta(*args, **kwargs):  # the default device is suspended inside `backward`
        with torch.device("meta"):
            return run_backward(*args, **kwargs)

    monkeypatch.setattr(torch.autograd, "_engine_run_backward", run_on_meta)
    torch.set_default_device("meta")
    yield
    torch.set_default_device(None)


def test_the_table_holds_every_model():
    modules = {getattr(nn, name) for name in nn.__all__} - {nn.CompositeLayer, nn.Positive}
    assert {instance.module for instance in INSTANCES.values()} == modules


def test_the_wide_instance_is_sieved():
    assert route(INSTANCES["sieved"](targets()))[0] == "sieve"


def test_the_checks_can_fail(meta_by_default):
    assert not runs_on("CUDA", "aten::to_mkldnn", torch.strided)
    assert not runs_on("CUDA", "aten::cumsum.out", torch.sparse_csr)
    b, devices = targets(), []
    b.register_hook(lambda _: devices.append(torch.zeros(1).device.type))
    b.sum().backward()
    assert devices == ["meta"]


@every_call
def test_tensors_follow_the_input_and_operations_have_cuda_kernels(name, request):
    expected = reference(name)
    with deterministic(), pretend("cuda"), Recorder() as recorder:
        request.getfixturevalue("meta_by_default")
        found = step(name, targets())
    for mine, theirs in zip(found, expected):
        close(mine, theirs)
    assert not [operation for operation in recorder.operations if not runs_on("CUDA", *operation)]
    assert not [operation for operation, _ in recorder.operations if UNORDERED.match(operation)]


@every_call
def test_float32_alone_is_enough(name):
    with pretend("mps"), Recorder() as recorder:
        found = step(name, targets(torch.float32))
    lacking = {own for own, layout in recorder.operations if not runs_on("MPS", own, layout)}
    assert "sparse" in name or not [own for own in lacking if not NOT_FOR_MPS.match(own)]
    assert not list(filter(LATE_ON_MPS.match, recorder.labels))
    if name != "sparse_qp":  # its factorisation runs on the host, in float64
        assert not [culprit for dtype, culprit in recorder.dtypes.items() if dtype in DOUBLE]
    for mine, theirs in zip(found, reference(name)):
        assert (mine - theirs).norm() <= 3e-3 * theirs.norm()


def test_layers_on_a_device_without_float64():
    layer = nn.Lasso(0.5, weights=[1, 2, 1, 1, 1, 3], learn="lam", intercept=True, warm_start=True)
    assert layer.to("cpu").lam.dtype == torch.float64
    with pretend("mps"):
        layer.to("cpu")
    with pretend("mps"), Recorder() as recorder:
        layer.weights = [2, 1, 1, 1, 1, 1]
        layer.init_lam(*tall(targets(torch.float32)))
        layer(*tall(targets(torch.float32))).sum().backward()
    assert torch.float64 not in recorder.dtypes and next(layer.parameters()).grad != 0


@pytest.mark.parametrize("size", [1, 2, 7, 64, 65])
def test_the_running_maximum_without_cummax(size):
    values = torch.arange(3.0 * size).square().sin().view(3, size)
    with pretend("mps"):
        assert torch.equal(running_max(values), values.cummax(-1).values)


class OnMPS(torch.Tensor):
    """It says that it is on that device."""

    is_cpu, device = False, torch.device("mps")


def test_the_checks_of_a_layer_that_was_not_moved_send_no_float64():
    @inputs.checks_together
    def check(lam):
        inputs.real_input(torch.ones(2).as_subclass(OnMPS), "b")
        return inputs.real_input(torch.tensor(lam, dtype=torch.float64), "lam", positive=True)

    assert not devices.traits(OnMPS.device).has_float64
    assert check(1e-60) > 0 and check(1e60).isfinite()  # beyond float32
    with pytest.raises(ValueError, match="lam must be positive"):
        check(-1.0)


@pytest.mark.parametrize("limit", ["_MOST_MATRICES", "_MOST_ENTRIES"])
def test_a_large_batch_is_decomposed_in_chunks(limit, monkeypatch):
    roots = torch.arange(126.0, dtype=torch.float64).square().sin().view(2, 7, 3, 3)
    matrices, lengths, eigh = roots @ roots.mT, [], torch.linalg.eigh
    monkeypatch.setattr(decompositions, limit, 4 if limit == "_MOST_MATRICES" else 40)
    monkeypatch.setattr(torch.linalg, "eigh", lambda m: lengths.append(len(m)) or eigh(m))
    with pretend("cuda"):
        values, vectors = decompositions.eigh(matrices)
        close(decompositions.svdvals(roots).square().flip(-1), values)
    close(vectors * values.unsqueeze(-2) @ vectors.mT, matrices)
    assert lengths == [4, 4, 4, 2]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@every_call
def test_cuda_agrees_with_the_cpu(name, dtype):
    expected = reference(name)
    with deterministic(), tf32():
        found = step(name, targets(dtype, "cuda"), compute_dtype=dtype)
    for mine, theirs in zip(found, expected):
        assert mine.is_cuda and (mine.cpu() - theirs).norm() <= 3e-3 * theirs.norm()
