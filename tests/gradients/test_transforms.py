"""Forward mode, torch.func, and the rest of what autograd promises."""

from functools import partial

import pytest
import torch
from atom_cases import CASES
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, hessian, jacfwd, jacrev, jvp, vmap
from torch.testing import assert_close

import torch_ssn as ssn
from torch_ssn import atoms, operators
from torch_ssn import functional as F

TOL = {"tol": 1e-11}


def draw(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


A, SLOPE, GROUPS = draw(6, 4), torch.tensor([1.0, 0.8, 0.5, 0.3]).double(), [0, 1, 0, 1]
LABELS = torch.tensor([1, 0, 0, 1, 1, 0])

# Each maps (A, b, lam) to a Solution.
MODELS = {
    "lasso": lambda A, b, lam: F.lasso(A, b, lam, intercept=True, **TOL),
    "group": lambda A, b, lam: F.group_lasso(A, b, lam, GROUPS, positive=True, **TOL),
    "fused": lambda A, b, lam: F.fused_lasso(A, b, lam, lam / 2, **TOL),
    "slope": lambda A, b, lam: F.slope(A, b, lam, SLOPE, **TOL),
    "sqrt": lambda A, b, lam: F.sqrt_lasso(A, b, lam, **TOL),
    "logistic": lambda A, b, lam: F.logistic_lasso(A, LABELS, lam, sample_weight=b.exp(), **TOL),
    "bpdn": lambda A, b, lam: F.bpdn(A.mT, b[..., :4], lam, **TOL),
    "qp": lambda A, b, lam: F.qp(A.mT @ A, b[..., :4], A[..., :2, :], upper=-lam, **TOL),
    "spca": lambda A, b, lam: F.sparse_pca(A.mT @ A + b[..., :4].diag_embed(), lam, **TOL),
}
every_model = pytest.mark.parametrize("name", MODELS)


def inputs(*batch):
    return A.clone(), draw(*batch, 6, seed=1), torch.tensor(0.3, dtype=torch.float64)


def loss_of(name):
    def loss(A, b, lam):
        solution = MODELS[name](A, b, lam)
        return solution.x.sin().sum() + solution.objective.sum()

    return loss


@every_model
def test_forward_mode_matches_finite_differences(name):
    arguments = [t.requires_grad_() for t in inputs(2)]
    assert gradcheck(
        loss_of(name), arguments, check_forward_ad=True, check_backward_ad=False, fast_mode=True
    )


@every_model
def test_jacobians_of_both_modes_match_autograd(name):
    def x(*arguments):
        return MODELS[name](*arguments).x

    arguments = inputs(2)
    expected = torch.autograd.functional.jacobian(x, arguments)
    assert_close(jacrev(x, (0, 1, 2))(*arguments), expected)
    assert_close(jacfwd(x, (0, 1, 2))(*arguments), expected)


@every_model
def test_vmap_gives_per_call_values_and_gradients(name):
    A, b, lam = inputs(3, 2)
    lams, loss = lam * torch.tensor([1.0, 0.5, 2.0]), loss_of(name)
    gradient = grad(loss, (0, 1, 2))
    looped = [gradient(A, b[k], lams[k]) for k in range(3)]
    assert_close(vmap(gradient, (None, 0, 0))(A, b, lams), tuple(map(torch.stack, zip(*looped))))
    total = grad(lambda A: vmap(loss, (None, 0, 0))(A, b, lams).sum())(A)
    assert_close(total, sum(each[0] for each in looped))


def test_vmap_is_one_native_batch(capsys):
    A, b, lam = inputs(5)
    x = vmap(lambda b: F.lasso(A, b, lam, verbose=True).x)(b)
    header, first, *_ = capsys.readouterr().out.splitlines()
    end = header.index("items") + len("items")  # the column is aligned to the right
    assert first[:end].split()[-1] == "5"
    assert_close(x, F.lasso(A, b, lam).x)


def test_checks_still_work_under_vmap():
    A, b, _ = inputs()
    with pytest.raises(ValueError, match="lam must not be negative"):
        vmap(lambda lam: F.lasso(A, b, lam).x)(torch.tensor([1.0, -1.0]))
    with pytest.warns(ssn.SolverWarning, match="INFEASIBLE"):
        x = vmap(lambda u: F.qp([[1.0]], [0.0], bounds=(1, u)).x)(torch.tensor([2.0, 0.0]))
    assert_close(x, torch.tensor([[1.0], [0.0]]).double())


@every_model
def test_second_derivatives(name):
    loss, arguments = loss_of(name), inputs(2)
    assert gradgradcheck(loss, [t.clone().requires_grad_() for t in arguments], fast_mode=True)
    expected = torch.autograd.functional.hessian(
        lambda lam: loss(*arguments[:2], lam), arguments[2]
    )
    assert_close(hessian(loss, 2)(*arguments), expected)
    assert_close(jacrev(jacfwd(loss, 2), 2)(*arguments), expected)
    assert_close(jacfwd(jacfwd(loss, 2), 2)(*arguments), expected)


ATOMS = {name: case[:2] for name, case in CASES.items()}


@pytest.mark.parametrize("atom, shape", ATOMS.values(), ids=ATOMS)
def test_second_derivatives_of_every_atom(atom, shape):
    def x(point, gains):
        fit = ssn.Term(atoms.SquaredL2(), operators.Diagonal(gains), shift=point)
        return ssn.solve(ssn.Problem(shape, p=atom, terms=[fit]), **TOL).x

    at = (2 * draw(*shape)).requires_grad_(), (1 + draw(*shape, seed=1) / 9).requires_grad_()
    assert gradgradcheck(x, at, eps=1e-5, fast_mode=True, check_undefined_grad=False)


DERIVED = {
    "l1": lambda A, b, w: F.lambda_max(A, b, weights=w, intercept=True),
    "group": lambda A, b, w: F.lambda_max(A, b, groups=GROUPS, weights=w[:2]),
    "infinite weight": lambda A, b, w: F.lambda_max(A, b, groups=GROUPS, weights=[1, torch.inf]),
    "sparse group": lambda A, b, w: F.lambda_max(A, b, penalty=SPARSE_GROUP(w[0], w[1] / 20)),
    "fused": lambda A, b, w: F.lambda_max(A, b, penalty=atoms.Fused(w[0], w[1])),
    "bpdn": lambda A, b, w: F.bpdn(A.mT, b[..., :4], w[0] / 3, **TOL).lam,
    "slack bpdn": lambda A, b, w: F.bpdn(A, b, 50.0, penalty=atoms.Group(w[0], GROUPS), **TOL).lam,
}
SPARSE_GROUP = partial(atoms.SparseGroup, groups=GROUPS)


@pytest.mark.parametrize("function", DERIVED.values(), ids=DERIVED)
def test_second_derivatives_of_lambda_max_and_of_the_lam_of_bpdn(function):
    def first(*arguments):
        return grad(lambda *given: function(*given).sum(), (0, 1, 2))(*arguments)

    at, h = (*inputs(2)[:2], SLOPE), 1e-5
    moves = tuple(draw(*part.shape, seed=2) for part in at)
    ahead, behind = ([part + t * move for part, move in zip(at, moves)] for t in (h, -h))
    slope = sum((part * move).sum() for part, move in zip(first(*at), moves))
    assert_close(slope, (function(*ahead) - function(*behind)).sum() / (2 * h))
    expected = [(one - other) / (2 * h) for one, other in zip(first(*ahead), first(*behind))]
    assert_close(jvp(first, at, moves)[1], expected, atol=1e-5, rtol=1e-5)


def test_third_derivative():
    def x(mu):  # 2/(1 + mu)
        return F.elastic_net([[1.0]], [3.0], 1.0, mu, **TOL).x.sum()

    assert_close(grad(grad(grad(x)))(torch.tensor(1.0).double()).item(), -12 / 16)


def test_jvp_of_a_module():
    layer, (A, b, _) = ssn.nn.Lasso(0.3, learn=True, warm_start=True, **TOL).double(), inputs()
    parameters = dict(layer.named_parameters())
    tangents = {name: torch.ones_like(value) for name, value in parameters.items()}
    call = torch.func.functional_call
    _, change = jvp(lambda given: call(layer, given, (A, b)), (parameters,), (tangents,))
    step = 1e-6
    expected = (F.lasso(A, b, 0.3 * (1 + step), **TOL).x - layer(A, b)) / step
    assert_close(change, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", ["lasso", "qp", "spca"])
def test_backward_is_linear_and_repeatable(name):
    arguments = [t.requires_grad_() for t in inputs(2)]
    x = MODELS[name](*arguments).x
    incoming = draw(*x.shape)

    def pull(scale):
        return torch.autograd.grad(x, arguments, scale * incoming, retain_graph=True)

    reference = pull(1.0)
    assert all(torch.equal(a, b) for a, b in zip(reference, pull(1.0)))
    assert not any(part.any() for part in pull(0.0))
    for scale in (1e-200, 65536.0, 1e200):
        assert_close([part / scale for part in pull(scale)], reference)
    for scale in (torch.inf, torch.nan):
        assert not any(part.isfinite().all() for part in pull(scale))


def test_a_non_unique_solution_has_right_gradients_for_what_is_unique():
    A, b, lam = (t.requires_grad_() for t in inputs())
    twice = torch.cat([A, A], -1).detach()
    expected = torch.autograd.grad((A @ F.lasso(A, b, lam, **TOL).x).sin().sum(), (b, lam))
    x = F.lasso(twice, b, lam, **TOL).x
    assert_close(
        torch.autograd.grad((twice @ x).sin().sum(), (b, lam), retain_graph=True), expected
    )
    with pytest.warns(ssn.SolverWarning, match="not unique"):
        assert torch.autograd.grad(x[:4].sum(), b)[0].isfinite().all()
