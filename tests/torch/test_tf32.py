"""Solves ignore the switches that round float32 products, and leave them as they were."""

import multiprocessing
import threading

import pytest
import torch
from instances import weighed_sum
from pretend import tf32
from support import close
from torch import backends
from torch.utils._python_dispatch import TorchDispatchMode

import torch_ssn as ssn
from torch_ssn import atoms, operators
from torch_ssn import functional as F
from torch_ssn._core import full_precision, rounding

IS_TREE = hasattr(backends, "fp32_precision")
SINGLE = {"compute_dtype": torch.float32}


def products_are_rounded():
    if IS_TREE:
        return backends.cuda.matmul.fp32_precision == "tf32"
    return backends.cuda.matmul.allow_tf32


def convolutions_are_rounded():
    return backends.cudnn.conv.fp32_precision == "tf32" if IS_TREE else backends.cudnn.allow_tf32


class TensorCores(TorchDispatchMode):
    """Where the switches allow it, factors keep only 10 bits of their mantissa, as on a GPU."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.overloadpacket.__name__
        if name.startswith("convolution") and convolutions_are_rounded():
            args = *map(shortened, args[:2]), *args[2:]
        elif name.rstrip("_").endswith("mm") and products_are_rounded():
            args = *args[:-2], *map(shortened, args[-2:])
        return operation(*args, **(kwargs or {}))


def shortened(factor):
    if factor.dtype != torch.float32:
        return factor
    return (factor.view(torch.int32) & -(1 << 13)).view(torch.float32)


@pytest.fixture
def with_cuda(monkeypatch):
    monkeypatch.setattr(rounding, "_uses_cuda", lambda: True)


def random(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(len(shape)))


def filtered(b):
    kernel = random(2, 1, 3)
    op = operators.MatrixFree(lambda x: torch.conv1d(x.unsqueeze(1), kernel))
    terms = [ssn.Term(atoms.SquaredL2(), shift=b), ssn.Term(atoms.L1(0.1), op)]
    return ssn.solve(ssn.Problem(12, terms=terms), **SINGLE)


MODELS = {
    "lasso": lambda b: F.lasso(random(12, 20), b, 1.0, **SINGLE),
    "groups": lambda b: F.group_lasso(random(12, 6), b, 1.0, [0, 1, 2] * 2, **SINGLE),
    "qp": lambda b: F.qp(torch.eye(12), b, random(5, 12), -1, 1, **SINGLE),
    "convolution": filtered,
}


def derivatives(model):
    b = random(4, 12).requires_grad_()
    x = model(b).x
    (first,) = torch.autograd.grad(weighed_sum(x), b, retain_graph=True)
    (traced,) = torch.autograd.grad(weighed_sum(x.square()), b, create_graph=True)
    return x, first, traced, torch.autograd.grad(weighed_sum(traced), b)[0]


def test_the_imitation_rounds():
    matrix, signal = random(8, 8), random(1, 1, 9)
    with tf32(), TensorCores():
        product, image = matrix @ matrix, torch.conv1d(signal, signal)
    assert 1e-4 < (product - matrix @ matrix).abs().max() < 0.1
    assert 1e-4 < (image - torch.conv1d(signal, signal)).abs().max() < 0.1


@pytest.mark.parametrize("name", MODELS)
def test_solutions_and_derivatives_keep_full_precision(name, with_cuda):
    expected = derivatives(MODELS[name])
    with tf32(), TensorCores():
        found = derivatives(MODELS[name])
        assert products_are_rounded() and convolutions_are_rounded()
    for mine, theirs in zip(found, expected):
        close(mine, theirs, 1e-6)


def test_an_error_puts_the_switches_back():
    with tf32():
        with pytest.raises(ValueError, match="lam"):
            F.lasso(random(3, 2), random(3), -1.0)
        assert products_are_rounded()


def test_the_last_thread_to_leave_puts_them_back():
    entered, may_leave = threading.Event(), threading.Event()

    def stay():
        with full_precision:
            entered.set()
            may_leave.wait(30)

    thread = threading.Thread(target=stay)
    with tf32():
        with full_precision:
            thread.start()
            entered.wait(30)
        in_between = products_are_rounded()
        may_leave.set()
        thread.join()
        assert products_are_rounded() and not in_between


OLDER = [
    "pass",
    "torch.set_float32_matmul_precision('medium')",
    "backends.cuda.matmul.allow_tf32 = True",
    "backends.cuda.matmul.allow_tf32 = True; backends.cudnn.allow_tf32 = False",
]
NEWER = [
    "backends.fp32_precision = 'tf32'",
    "backends.cudnn.fp32_precision = 'tf32'",
    "backends.cuda.matmul.fp32_precision = backends.cudnn.conv.fp32_precision = 'tf32'",
    "backends.mkldnn.set_flags(_fp32_precision='bf16')",
    "backends.cuda.matmul.allow_tf32 = True; backends.mkldnn.conv.fp32_precision = 'bf16'",
]
READINGS = [
    "torch.get_float32_matmul_precision()",
    "backends.cuda.matmul.allow_tf32",
    "backends.cudnn.allow_tf32",
    "backends.fp32_precision",
    *(
        f"backends.{name}.fp32_precision"
        for name in ("cuda.matmul", "cudnn.conv", "cudnn.rnn", "mkldnn.matmul", "mkldnn.conv")
    ),
]
# What a switch inherits from shows only when its parents change.
LATER = ["pass"] + IS_TREE * [
    "backends.fp32_precision = 'ieee'",
    "backends.cudnn.fp32_precision = 'ieee'; backends.mkldnn.set_flags(_fp32_precision='ieee')",
]


def read(expression):
    try:
        return eval(expression)
    except (RuntimeError, AttributeError):  # the two kinds of switch disagree, or one is absent
        return None


def readings(setting, is_guarded):
    def child():
        exec(setting)
        inside, seen = None, []
        if is_guarded:
            with full_precision:
                inside = list(map(read, READINGS))
        for change in LATER:
            exec(change)
            seen.append(list(map(read, READINGS)))
        return inside, seen

    return in_a_child(child)


def in_a_child(work):
    """In a process of its own, since some initial values cannot be written back."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=lambda: sender.send(work()))
    process.start()
    process.join(60)
    assert process.exitcode == 0
    return receiver.recv()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("setting", OLDER + IS_TREE * NEWER)
def test_every_kind_of_switch_is_off_inside_and_untouched_afterwards(setting, with_cuda):
    inside, afterwards = readings(setting, is_guarded=True)
    assert afterwards == readings(setting, is_guarded=False)[1]
    assert inside[:2] == ["highest", False] and not inside[2]
    assert not {"tf32", "bf16"} & {*inside[3:6], *inside[7:]}


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("setting", OLDER + IS_TREE * NEWER[:2])
def test_a_function_may_use_the_flags_of_cudnn(setting, with_cuda):
    def child():
        exec(setting)
        before, rounded = list(map(read, READINGS)), []

        def doubled(x):
            with backends.cudnn.flags(enabled=False):
                image = 2 * x
            rounded.append(convolutions_are_rounded())
            return image

        b = torch.tensor([3.0, 0.25], requires_grad=True)
        x = F.lasso(operators.MatrixFree(doubled), b, 1.0, shape=2).x
        x.sum().backward()
        return x.tolist(), b.grad.tolist(), any(rounded), before, list(map(read, READINGS))

    x, gradient, was_rounded, before, afterwards = in_a_child(child)
    close([x, gradient], [[1.25, 0], [0.5, 0]])
    assert not was_rounded and afterwards == before
