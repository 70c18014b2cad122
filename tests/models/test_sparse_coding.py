"""Convolutional sparse coding, and the route of every fit that is known only by its products."""

import pytest
import torch
from support import TIGHT, check_gradients, close, route
from torch.nn.functional import conv2d

import torch_ssn as ssn
from torch_ssn import Status, atoms, operators
from torch_ssn import functional as F

pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def matrix_of(filters, height, width):
    units = torch.eye(filters.shape[1] * height * width, dtype=filters.dtype)
    return conv2d(units.view(len(units), -1, height, width), filters, padding="same").flatten(1).T


@pytest.mark.parametrize("taps", [(3, 3), (2, 5), (4, 1), (9, 12)])
def test_codes_are_the_elastic_net_of_conv2ds_matrix(taps):
    filters, b = normal(2, 2, 3, *taps), normal(3, 1, 2, 4, 5, seed=1)
    solution = F.conv_sparse_coding(b, filters, 0.5, ridge=0.1, **TIGHT)
    matrices = torch.stack([matrix_of(own, 4, 5) for own in filters])
    wanted = F.elastic_net(matrices, b.flatten(-3), 0.5, 0.1, **TIGHT)
    assert solution.x.shape == (3, 2, 3, 4, 5)
    close(solution.x.flatten(-3), wanted.x, 1e-7)
    close(solution.duals[0][:, 1], conv2d(solution.x[:, 1], filters[1], padding="same") - b[:, 0])


def test_gradients_of_codes():
    inputs = {"b": normal(2, 2, 3, 4), "filters": normal(2, 3, 3, 2, seed=1), "lam": 0.5}
    inputs |= {"ridge": 0.1, "weights": [[[1.0]], [[2.0]], [[0.5]]]}
    check_gradients(lambda **given: F.conv_sparse_coding(**given, **TIGHT), inputs)
    check_gradients(
        lambda filters: F.conv_sparse_coding(inputs["b"][0], filters, 0.5, **TIGHT).x,
        {"filters": inputs["filters"]},
        read=torch.flatten,
        check=torch.autograd.gradgradcheck,
    )


def test_codes_under_transforms_and_of_no_images():
    filters, b = normal(2, 2, 3, 3, 3), normal(2, 4, 4, seed=1)

    def size(filters):
        return F.conv_sparse_coding(b, filters, 0.5).x.square().sum()

    leaf = filters.clone().requires_grad_()
    size(leaf).backward()
    close(torch.func.vmap(torch.func.grad(size))(filters), leaf.grad)
    assert F.conv_sparse_coding(b.expand(0, 2, 4, 4), filters[0], 0.5).x.shape == (0, 3, 4, 4)


@pytest.mark.parametrize(
    ("b", "filters", "message"),
    [
        (normal(4, 4), normal(1, 2, 3, 3), "b needs at least 3 axes"),
        (normal(2, 4, 4), normal(3, 2, 3, 3), r"b must have shape \(\.\.\., 3, H, W\)"),
        (normal(1, 4, 4), normal(2, 3, 3), "filters must have shape"),
        (normal(1, 4, 4), normal(1, 2, 3, 3) / 0, "filters contains inf"),
    ],
)
def test_bad_images_and_filters(b, filters, message):
    with pytest.raises(ValueError, match=message):
        F.conv_sparse_coding(b, filters, 0.1)


@pytest.mark.parametrize(("learn", "count"), [(True, 2), ("filters", 1), (["lam"], 1)])
def test_the_layer_learns(learn, count):
    filters, b = normal(2, 3, 3, 3).float(), normal(2, 2, 5, 5, seed=1).float()
    given, layer = filters.clone(), ssn.nn.ConvSparseCoding(filters, 1.0, learn=learn)
    optimizer, losses = torch.optim.SGD(layer.parameters(), 0.01), []
    for _ in range(2):
        optimizer.zero_grad()
        losses.append((conv2d(layer(b), layer.filters, padding=1) - b).square().sum())
        losses[-1].backward()
        optimizer.step()
    assert losses[1] < losses[0] and len(list(layer.parameters())) == count
    assert torch.equal(filters, given)
    other = ssn.nn.ConvSparseCoding(filters, 1.0, learn=learn)
    other.load_state_dict(layer.state_dict())
    close(other(b), layer(b))


M, N = 400, 480
A = normal(M, N) / M**0.5
B = (normal(2, N, seed=1) * (normal(2, N, seed=2) > 1)) @ A.T + 0.05 * normal(2, M, seed=3)
ROW_WEIGHTS = normal(M, seed=4).relu() + (torch.arange(M) > 20)


def by_functions(A):
    return operators.MatrixFree(lambda x: x @ A.T, lambda y: y @ A)


FITS = {
    "lasso": lambda A, b, **o: F.lasso(A, b, 0.1, **o),
    "weighted": lambda A, b, **o: F.lasso(A, b, 0.1, sample_weight=ROW_WEIGHTS, positive=True, **o),
    "intercept": lambda A, b, **o: F.lasso(A, b + 3, 0.1, intercept=True, **o),
    "groups": lambda A, b, **o: F.group_lasso(A, b, 0.1, torch.arange(N) // 4, **o),
    "bpdn": lambda A, b, **o: F.bpdn(A, b, 2.0, **o),
    "fused": lambda A, b, **o: ssn.solve(
        ssn.Problem(N, p=atoms.Fused(0.1, 0.05), terms=[ssn.Term(atoms.SquaredL2(), A, b)]), **o
    ),
    "huber": lambda A, b, **o: ssn.solve(
        ssn.Problem(N, p=atoms.L1(0.1), terms=[ssn.Term(atoms.Huber(0.2), A, b)]), **o
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_products_alone_give_the_solution_and_gradients_of_the_matrix(name):
    found = []
    for form in (by_functions, torch.clone):
        matrix, b = A.clone().requires_grad_(), B.clone().requires_grad_()
        solution = FITS[name](form(matrix), b, tol=1e-9)
        loss = (solution.x * normal(N, seed=5)).sum() + (solution.duals[0] * B.flip(0)).sum()
        found.append((solution.x, *torch.autograd.grad(loss, (matrix, b))))
        assert form is torch.clone or "newton" not in route(solution)
    for ours, wanted in zip(*found):
        close(ours, wanted, 1e-5)


def test_forward_mode_on_the_support():
    def change(A):
        def fit(b):
            solution = F.group_lasso(A, b, 0.1, torch.arange(N) // 4, tol=1e-9)
            return torch.cat([solution.x, solution.duals[0]])

        return torch.func.jvp(fit, (B[0],), (B[1],))[1]

    close(change(by_functions(A)), change(A), 1e-6)


def test_large_images_with_filters_of_their_own():
    filters, b = normal(2, 2, 3, 3, 3) / 4, normal(2, 2, 15, 15, seed=1)

    def jacobian(**settings):
        def totals(b):
            return F.conv_sparse_coding(b, filters, 0.5, tol=1e-9, **settings).x.sum((0, 2, 3))

        return torch.func.jacrev(totals)(b)

    assert route(F.conv_sparse_coding(b, filters, 0.5)) == ["gradient", "support"]
    close(jacobian(), jacobian(linear_solver="dense"))


def test_a_loose_tolerance_and_a_warm_start_save_steps():
    def steps(solution):
        assert solution.solved.all()
        return sum(record.steps for record in solution.trace)

    loose, tight = (F.lasso(by_functions(A), B, 0.02, tol=tol) for tol in (1e-2, 1e-12))
    assert route(loose) == ["gradient"] and route(tight) == ["gradient", "support"]
    assert steps(loose) < 0.7 * steps(tight)
    assert steps(F.lasso(by_functions(A), B, 0.02, warm_start=tight)) == 0


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_data_beyond_the_range_of_float32(scale):
    found = F.lasso(by_functions(scale * A), scale * B, 0.1 * scale**2)
    assert found.solved.all()
    close(found.x, F.lasso(A, B, 0.1).x)


def test_items_that_conjugate_gradients_leave_get_the_general_backward():
    """Twin columns make x ambiguous, but only for the item that uses them."""
    twins = torch.cat([A, A[:, :1]], 1)
    b = torch.stack([5 * A[:, 0], 5 * A[:, 1]]).requires_grad_()
    x = F.lasso(by_functions(twins), b, 1.0).x
    with pytest.warns(ssn.SolverWarning, match="gradient of 1 of"):
        x[:, :2].sum().backward()
    close(b.grad[1], A[:, 1] / A[:, 1].square().sum())


def test_an_ill_conditioned_fit_ends_with_newton_steps():
    sums = operators.MatrixFree(lambda x: x.cumsum(-1))
    solution = F.lasso(sums, B.cumsum(-1), 5.0)
    assert solution.solved.all() and "chunked" in route(solution)
    close(solution.x, F.lasso(torch.ones(M, M).tril(), B.cumsum(-1), 5.0).x)


def test_the_time_limit_stops_gradient_steps():
    solution = F.lasso(by_functions(A), B, 0.1, time_limit=1e-9, on_failure="ignore")
    assert (solution.status == Status.TIME_LIMIT).all()
