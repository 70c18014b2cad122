"""Every operator against its dense matrix."""

import math
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
import torch
from torch.autograd import gradcheck, gradgradcheck

import torch_ssn as ssn
from torch_ssn import operators as ops
from torch_ssn._core import Frame
from torch_ssn.operators import _radon
from torch_ssn.operators._convert import as_operator
from torch_ssn.operators._grid import Grid

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* (beta state|implicitly disabled)")
close = torch.testing.assert_close
B = 2
FRAME = Frame((B,), torch.float64, torch.device("cpu"), torch.float64)


def randn(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def matrix_of(function, shape):
    """The (m, n) matrix of a function of one item."""
    units = torch.eye(math.prod(shape), dtype=torch.float64)
    return torch.stack([torch.as_tensor(function(u.view(shape))).flatten() for u in units], -1)


class Case(NamedTuple):
    op: object
    shape: tuple
    matrix: torch.Tensor
    exact_square: bool = True

    def bound(self):
        return self.op if isinstance(self.op, Grid) and not self.shape else self.bind()

    def bind(self):
        return as_operator(self.op, "op").bind(self.shape, FRAME)


def by_function(op, shape, function, exact_square=True):
    return Case(op, shape, matrix_of(function, shape), exact_square)


def convolution(boundary, mode, kernel, shape):
    def matrix(k):
        k = k.view((1,) * (len(shape) - 2) + k.shape)
        return matrix_of(lambda x: scipy.ndimage.convolve(x, k, mode=mode), shape)

    matrices = torch.stack([matrix(k) for k in kernel.view(-1, *kernel.shape[-2:])])
    return Case(ops.Convolution(kernel, boundary), shape, matrices, boundary != "reflect")


def ray_sums(image, angles, bins):
    """Walk each ray through the rows or the columns, interpolating in the other direction."""
    (h, w), sums = image.shape, np.zeros((len(angles), bins))
    ys, xs = (h - 1) / 2 - np.arange(h), np.arange(w) - (w - 1) / 2
    for (a, k), _ in np.ndenumerate(sums):
        cos, sin, t = (
            np.cos(np.radians(angles[a])),
            np.sin(np.radians(angles[a])),
            k - (bins - 1) / 2,
        )
        if abs(cos) >= abs(sin):
            at = [np.arange(h), (t - ys * sin) / cos + (w - 1) / 2]
        else:
            at = [(h - 1) / 2 - (t - xs * cos) / sin, np.arange(w)]
        line = scipy.ndimage.map_coordinates(image, at, order=1, mode="grid-constant")
        sums[a, k] = line.sum() / max(abs(cos), abs(sin))
    return sums


def radon(shape):
    angles = [0.0, 45.0, 110.0]
    op = ops.Radon(angles)
    bins = op.output_shape(shape)[-1]
    slices = lambda x: np.stack([ray_sums(s, angles, bins) for s in x.view(-1, *shape[-2:])])  # noqa: E731
    return by_function(op, shape, slices)


def gradient(x):
    return torch.stack([x.diff(dim=-2, append=x[..., -1:, :]), x.diff(append=x[..., -1:])])


def grid():
    blocks = {(0, 0): (M, 5), (0, 1): (MS[:, :, :2].to_sparse(), 2), (1, 1): (M[:3, :2], 2)}
    bound = {at: as_operator(m, "op").bind((n,), FRAME) for at, (m, n) in blocks.items()}
    matrix = torch.zeros(B, 7, 7, dtype=torch.float64)
    matrix[:, :4, :5], matrix[:, :4, 5:], matrix[:, 4:, 5:] = M, MS[:, :, :2], M[:3, :2]
    return Case(Grid.of(bound, (4, 3), (5, 2)), (), matrix)


def conv2d():
    module = torch.nn.Conv2d(1, 2, 2, bias=False)
    module.weight.data = randn(2, 1, 2, 2).float()
    twin = lambda x: torch.conv2d(x, module.weight.detach().double())  # noqa: E731
    return by_function(ops.MatrixFree(module), (1, 3, 3), twin, False)


def fourier():
    response = torch.fft.rfft(randn(4))
    function = lambda x: torch.fft.irfft(torch.fft.rfft(x) * response)  # noqa: E731
    return by_function(ops.MatrixFree(function), (4,), function, False)


def scatter_in_float32(x):
    out = torch.zeros(*x.shape[:-1], 6, device=x.device)
    out[..., torch.tensor([4, 0, 1], device=x.device)] = x.float() * torch.from_numpy(
        np.float32([1, 2, 4])
    )
    return out


M = randn(4, 5) * (randn(4, 5, seed=1) > 0)
MS = randn(B, 4, 5) * (randn(B, 4, 5, seed=2) > 0.3)
EVEN = torch.stack([M, M.flip(0)])  # batched CSR needs equal counts
REPEATS = [[2, 0, 2, 1], [1, 3, 1, 0]]
SUMMED = scipy.sparse.coo_array(([1.0, 2, 3, 4], REPEATS), (3, 4))
SUMMED_DENSE = torch.from_numpy(SUMMED.toarray())
MASK = randn(2, 3) > 0
CASES = {
    "identity": lambda: by_function(None, (2, 2), lambda x: x),
    "dense": lambda: Case(M, (5,), M),
    "dense-batch": lambda: Case(MS.numpy(), (5,), MS),
    "coo": lambda: Case(M.to_sparse(), (5,), M),
    "csr": lambda: Case(M.to_sparse_csr(), (5,), M),
    "csc": lambda: Case(M.to_sparse_csc(), (5,), M),
    "bsr": lambda: Case(M.to_sparse_bsr((2, 1)), (5,), M),
    "coo-batch": lambda: Case(MS.to_sparse(), (5,), MS),
    "csr-batch": lambda: Case(EVEN.to_sparse_csr(), (5,), EVEN),
    "csc-batch": lambda: Case(EVEN.to_sparse_csc(), (5,), EVEN),
    "uncoalesced": lambda: Case(
        torch.sparse_coo_tensor(REPEATS, [1.0, 2, 3, 4], (3, 4)), (2, 2), SUMMED_DENSE
    ),
    "empty": lambda: Case((0 * M).to_sparse(), (5,), 0 * M),
    "scipy-csr": lambda: Case(scipy.sparse.csr_matrix(M), (5,), M),
    "scipy-csc": lambda: Case(scipy.sparse.csc_array(M), (5,), M),
    "scipy-lil": lambda: Case(scipy.sparse.lil_array(M.numpy()), (5,), M),
    "scipy-repeats": lambda: Case(SUMMED, (4,), SUMMED_DENSE),
    "scipy-unsorted": lambda: Case(
        scipy.sparse.csr_array(([2, 4, 1, 3], [3, 0, 1, 1], [0, 1, 2, 4]), (3, 4)),
        (4,),
        SUMMED_DENSE,
    ),
    "sparse-values": lambda: Case(
        ops.Sparse(SUMMED, values=[[1, 2, 3, 4], [2, 4, 6, 8]]),
        (4,),
        torch.stack([SUMMED_DENSE, 2 * SUMMED_DENSE]),
    ),
    "diagonal": lambda: Case(ops.Diagonal(randn(B, 3)), (3,), randn(B, 3).diag_embed()),
    "scaling": lambda: by_function(ops.Diagonal(2), (2, 2), lambda x: 2 * x),
    "difference": lambda: by_function(ops.Difference(), (4,), torch.diff),
    "difference-0": lambda: by_function(ops.Difference(0), (3, 2), lambda x: x.diff(dim=0)),
    "gradient": lambda: by_function(ops.Gradient2D(), (2, 2, 3), gradient),
    "mask": lambda: by_function(ops.Sampling(MASK), (2, 3), lambda x: x[MASK]),
    "indices": lambda: by_function(ops.Sampling([3, -1, 3]), (5,), lambda x: x[[3, -1, 3]]),
    "stack": lambda: Case(
        ops.Stack([MS, None, M.to_sparse()]),
        (5,),
        torch.cat([MS, torch.eye(5).expand(B, 5, 5), M.expand(B, 4, 5)], 1),
    ),
    "grid": grid,
    "circular": lambda: convolution("circular", "wrap", randn(B, 2, 3), (2, 3, 3)),
    "zero": lambda: convolution("zero", "constant", randn(3, 4), (4, 3)),
    "reflect": lambda: convolution("reflect", "mirror", randn(3, 4), (3, 4)),
    "radon": lambda: radon((2, 2, 3)),
    "radon-unstored": lambda: radon((3, 4)),
    "functions": lambda: Case(ops.MatrixFree(lambda x: x @ M.T, lambda y: y @ M), (5,), M, False),
    "module": conv2d,
    "fourier": fourier,
    "float32-inside": lambda: by_function(
        ops.MatrixFree(scatter_in_float32), (3,), lambda x: scatter_in_float32(x).double(), False
    ),
}


@pytest.fixture(params=CASES)
def case(request, monkeypatch):
    if request.param == "radon-unstored":
        monkeypatch.setattr(_radon, "_STORED_LIMIT", 0)
        monkeypatch.setattr(_radon, "_CHUNK", 48)
    case = CASES[request.param]()
    return case._replace(matrix=case.matrix.expand(B, -1, -1))


def assert_is(op, matrix):
    assert op.size == matrix.shape[1:]
    for lead in ((), (3,)):
        x, y = (randn(*lead, len(matrix), size) for size in reversed(op.size))
        close(op.forward(x), torch.einsum("bmn,...bn->...bm", matrix, x), rtol=0, atol=1e-12)
        close(op.adjoint(y), torch.einsum("bmn,...bm->...bn", matrix, y), rtol=0, atol=1e-12)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_products(case, mode):
    with mode():
        op = case.bound()
        assert_is(op, case.matrix)
        assert_is(op.select(torch.tensor([1])), case.matrix[1:])
    assert all(t.shape[0] in (1, B) and t.dtype == torch.float64 for t in op.tensors())


def test_structure(case):
    op, like = case.bound(), randn(B, 1)
    assert op.cost > 0
    if case.exact_square:
        assert_is(op.squared(like), case.matrix.square())
    else:
        assert (op.squared(like).forward(like.new_ones(B, op.size[1])) > 0).all()
    for index in (torch.tensor([[2, 0, 2]]), torch.tensor([[0, 2], [1, 1]])):
        wanted = torch.stack([m.T[i] for m, i in zip(case.matrix, index.expand(B, -1))])
        close(op.columns(index, like).expand_as(wanted), wanted)
    for index in (torch.tensor([0, op.size[1] - 1]), torch.tensor([1])):
        if (part := op.restrict(index)) is not None:
            assert_is(part, case.matrix[..., index])
    if (entries := op.entries(like)) is not None:
        flat = like.new_zeros(B, math.prod(op.size))
        flat.index_add_(
            1, entries.rows * op.size[1] + entries.columns, entries.values.expand(B, -1)
        )
        close(flat.view_as(case.matrix), case.matrix)


@pytest.mark.parametrize("learned", [False, True])
def test_derivatives(case, learned):
    op = case.bound()

    def products(x, y, *tensors):
        own = op.with_tensors(tensors) if learned else op
        return own.forward(x), own.adjoint(y)

    given = [randn(B, op.size[1]), randn(B, op.size[0])] + (op.tensors() if learned else [])
    given = [t.detach().clone().requires_grad_() for t in given]
    assert gradcheck(products, given, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(products, given, fast_mode=True)
    for transform in (torch.func.jacrev, torch.func.jacfwd):
        by_x, by_y = (transform(products, k)(*given)[k][1, :, 1] for k in (0, 1))
        close((by_x, by_y.T), (case.matrix[1], case.matrix[1]))


def test_tensors_follow_the_frame(case):
    x = randn(B, case.matrix.shape[-1])
    with torch.device("meta"):
        op = case.bound()
        image = op.adjoint(op.forward(x))
    close(image, (case.matrix.mT @ case.matrix @ x.unsqueeze(-1)).squeeze(-1))


@pytest.mark.parametrize("name", [name for name in CASES if name != "grid"])
def test_a_solve_agrees_with_the_dense_matrix(name):
    case = CASES[name]()
    n, results = case.matrix.shape[-1], []
    for op, shape in ((case.op, case.shape), (case.matrix, (n,))):
        b = randn(B, n).requires_grad_()
        fit = ssn.Term(ssn.atoms.SquaredL2(), shift=b.view(B, *shape))
        problem = ssn.Problem(shape, terms=[fit, ssn.Term(ssn.atoms.L1(0.1), op)])
        x = ssn.solve(problem, tol=1e-10).x.flatten(1)
        results.append((x, *torch.autograd.grad(x, b, randn(B, n, seed=1))))
    close(*results, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda w: ops.Sparse(SUMMED, values=w.flatten()),
        lambda w: ops.Stack([ops.Diagonal(w), ops.Convolution(w, "zero")]),
        lambda w: ops.MatrixFree(lambda x: x @ w),
        lambda w: ops.MatrixFree(lambda x: x @ w, lambda y: y @ w.T),
    ],
)
def test_gradient_through_a_solve(build):
    def layer(w):
        terms = [ssn.Term(ssn.atoms.SquaredL2(), build(w), shift=1.0)]
        problem = ssn.Problem((2, 2), p=ssn.atoms.SquaredL2(), terms=terms)
        return ssn.solve(problem, tol=1e-11).x

    assert gradcheck(layer, randn(2, 2).requires_grad_())


def loss_of(op, shape):
    inputs = list(as_operator(op, "op").inputs(shape))
    bound = as_operator(op, "op").bind(shape, Frame.of(inputs))
    return bound.adjoint(bound.forward(randn(B, math.prod(shape)))).square().sum()


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc])
@pytest.mark.parametrize("matrix", [M, M.float(), EVEN])
def test_sparse_leaf_gets_its_gradient_on_the_pattern(layout, matrix):
    dense, leaf = matrix.clone().requires_grad_(), matrix.to_sparse(layout=layout).requires_grad_()
    (wanted,), (got,) = (torch.autograd.grad(loss_of(m, (5,)), m) for m in (dense, leaf))
    assert got.layout == layout
    close(got.to_dense(), wanted * (matrix != 0))


@pytest.mark.parametrize(
    "build",
    [
        lambda v: torch.sparse_coo_tensor(REPEATS, v, (3, 4)),
        lambda v: torch.sparse_csr_tensor([0, 1, 2, 4], [3, 0, 1, 2], v, (3, 4)),
        lambda v: torch.sparse_csc_tensor([0, 1, 2, 2, 4], [2, 0, 1, 2], v, (3, 4)),
        lambda v: ops.Sparse(SUMMED, values=v),
    ],
)
def test_gradient_reaches_the_values_of_a_sparse_matrix(build):
    assert gradcheck(lambda v: loss_of(build(v), (4,)), randn(4).requires_grad_())


def test_sparse_is_quiet_and_never_dense():
    code = """if True:
        import scipy.sparse, torch
        from torch_ssn import _core, operators
        op = operators.Sparse(2 * scipy.sparse.eye(10**6))
        op = op.bind((10**6,), _core.Frame.of(op.inputs((10**6,))))
        assert op.adjoint(op.forward(torch.ones(1, 10**6).double())).eq(4).all()"""
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", code], check=True)


def test_gradient_reaches_a_float32_module():
    module = conv2d().op.functions[0].function
    weight = module.weight.detach().double().requires_grad_()
    dense = matrix_of(lambda x: torch.conv2d(x, weight), (1, 3, 3))
    (wanted,) = torch.autograd.grad(loss_of(dense, (1, 3, 3)), weight)
    loss_of(ops.MatrixFree(module), (1, 3, 3)).backward()
    close(module.weight.grad, wanted.float())


def test_bound_function_keeps_its_tensors_when_the_module_changes():
    case = conv2d()
    op = case.bound()
    case.op.functions[0].function.weight = torch.nn.Parameter(torch.zeros(2, 1, 2, 2))
    assert_is(op, case.matrix.unsqueeze(0))


class Scale(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x, w: x * w)


W = randn(5).requires_grad_()


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: (M / 0).to_sparse(), ValueError, "A contains NaN"),
        (lambda: scipy.sparse.eye(5) * np.inf, ValueError, "A contains inf"),
        (lambda: scipy.sparse.eye(5) * 1j, TypeError, "A is complex"),
        (lambda: (M * 1j).to_sparse_csr(), TypeError, "A is complex"),
        (lambda: M.T.to_sparse(), ValueError, "A has 4 columns"),
        (lambda: M.to_sparse(1), ValueError, "A has dense axes"),
        (lambda: ops.Sparse(SUMMED, values=[1.0]), ValueError, "stores 4 entries"),
        (lambda: torch.flip, TypeError, "MatrixFree"),
        (lambda: ops.Difference, TypeError, "instance"),
        (lambda: ops.Difference(1), ValueError, "dim=1"),
        (ops.Gradient2D, ValueError, "two axes"),
        (lambda: ops.Sampling([5]), ValueError, "outside"),
        (lambda: ops.Sampling([0.0, 1.0]), TypeError, "boolean mask"),
        (lambda: ops.Sampling(M > 0), ValueError, "Diagonal"),
        (lambda: ops.Stack([]), ValueError, "empty"),
        (lambda: ops.Convolution(M, "wrap"), ValueError, "boundary"),
        (lambda: ops.Radon(W), ValueError, "no gradient"),
        (lambda: ops.MatrixFree(lambda x: x + 1), ValueError, "not linear"),
        (lambda: ops.MatrixFree(torch.relu), ValueError, "not linear"),
        (lambda: ops.MatrixFree(lambda x: x / 0), ValueError, "contains"),
        (lambda: ops.MatrixFree(lambda x: x * M), ValueError, "batch axes"),
        (lambda: ops.MatrixFree(lambda x: x.cumsum(0)), ValueError, "mixes"),
        (lambda: ops.MatrixFree(torch.fft.fft), TypeError, "real"),
        (lambda: ops.MatrixFree(torch.neg, out_shape=(4,)), ValueError, r"not \(4,\)"),
        (lambda: ops.MatrixFree(torch.neg, torch.clone), ValueError, "not the adjoint"),
        (lambda: ops.MatrixFree(lambda x: Scale.apply(x, W)), ValueError, "cannot be followed"),
    ],
)
def test_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        as_operator(build(), "A").bind((5,), FRAME)
