"""Second derivatives through eigenvalues and singular values, against finite differences."""

import numpy as np
import pytest
import torch
from torch.func import grad, jacfwd, jacrev, jvp, vmap
from torch.testing import assert_close

import torch_ssn as ssn
from torch_ssn import atoms, operators
from torch_ssn import functional as F
from torch_ssn.atoms import _taylor
from torch_ssn.atoms._internal import dual_norm, smoothed, traced
from torch_ssn.testing import bind

TOL = {"tol": 1e-11}
MODES = [(outer, inner) for outer in (jacrev, jacfwd) for inner in (jacrev, jacfwd)]


def draw(*shape, seed=0):
    """By NumPy, because `vmap` refuses the random functions of torch."""
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def number(value):
    return torch.tensor(value, dtype=torch.float64)


def with_spectrum(values, columns=None):
    """Symmetric with these eigenvalues or, given `columns`, wide with these singular values."""
    order = len(values)
    left = torch.linalg.qr(draw(order, order, seed=3)).Q
    right = left if columns is None else torch.linalg.qr(draw(columns, order, seed=4)).Q
    return left * number(values) @ right.T


def gradient(function, at, create_graph=False):
    value = function(*at)
    return torch.autograd.grad(value, at, create_graph=create_graph, materialize_grads=True)


def hessian_times(function, at, moves):
    at = [part.clone().requires_grad_() for part in at]
    slope = sum((g * move).sum() for g, move in zip(gradient(function, at, True), moves))
    return torch.autograd.grad(slope, at, materialize_grads=True)


def check_hessian(function, *at, h=1e-5, tol=1e-5):
    moves = [draw(*part.shape, seed=7 + k) for k, part in enumerate(at)]

    def difference(h):
        points = ([part + t * move for part, move in zip(at, moves)] for t in (h, -h))
        ahead, behind = (gradient(function, [v.requires_grad_() for v in own]) for own in points)
        return [(one - other) / (2 * h) for one, other in zip(ahead, behind)]

    if tol < 1e-6:  # a step splits ties by h, which costs eps/h², so extrapolate from longer ones
        expected = [(4 * near - far) / 3 for near, far in zip(*map(difference, (1e-4, 2e-4)))]
    else:
        expected = difference(h)
    assert_close(hessian_times(function, at, moves), expected, atol=tol, rtol=tol)


def scalar(values):
    return ((values + 0.3).sin() * draw(*values.shape, seed=5).to(values)).sum()


def everything(solution):
    return scalar(solution.x) + solution.objective.sum()


EIGENVALUES = [2.0, 2.0, 0.7, 0.7, -1.0, -1.0]
SINGULAR = with_spectrum([2.0, 2.0, 1.2, 0.1, 0.0, 0.0], 7)
TUBES = torch.stack([with_spectrum([2.0, 2.0, 0.0], 4)] * 4, -1) * number([1, 0.3, 0, 0.1])

# An atom as a function of its parameter, and a point with ties and zeros that are no kinks.
ATOMS = {
    "psd": (lambda _: atoms.PSD(), with_spectrum(EIGENVALUES)),
    "psd blocks": (lambda _: atoms.PSD(), torch.stack([torch.eye(3), -torch.eye(3), draw(3, 3)])),
    "fantope": (lambda t: atoms.Fantope(2 + t), with_spectrum([3.0, 3, 0.7, 0.7, 0.6, 0, 0])),
    "log det": (atoms.NegLogDet, with_spectrum([2.0, 2.0, 0.0, 0.0, -1.0])),
    "nuclear": (atoms.Nuclear, SINGULAR),
    "tall nuclear": (atoms.Nuclear, SINGULAR.T),
    "nuclear at 0": (atoms.Nuclear, 0 * SINGULAR),
    "tensor": (atoms.TensorNuclear, TUBES),
    "odd tensor": (atoms.TensorNuclear, draw(3, 2, 3) / 2),
    "spectral": (atoms.Spectral, SINGULAR),
    "wider tie": (lambda t: atoms.Spectral(5 * t), SINGULAR.T),
    "spectral to 0": (lambda t: atoms.Spectral(50 * t), SINGULAR),
}
every_atom = pytest.mark.parametrize("make, point", ATOMS.values(), ids=ATOMS)


def prox_of(make, shape, mu=None):
    def function(u, t, step):
        atom = smoothed(bind(make(t), shape, u.dtype), mu)
        return scalar(traced(atom).prox(u.flatten(1), step))

    return function


@every_atom
def test_the_prox_in_its_argument_its_parameter_and_its_step(make, point):
    u = torch.stack([point, draw(*point.shape)])
    check_hessian(prox_of(make, point.shape), u, number(0.6), number([[0.9], [1.3]]), tol=1e-7)


def test_the_smoothed_cone():
    u, mu = with_spectrum([2.0, 2.0, 0.0, 0.0]).expand(1, 2, 4, 4), number([[0.1]])
    function = prox_of(lambda _: atoms.PSD(), (2, 4, 4), mu)

    def stepped(u, steps):
        return function(u, None, steps.repeat_interleave(16, -1))

    check_hessian(stepped, u, number([[0.9, 1.3]]), tol=1e-7)


@every_atom
def test_single_precision(make, point):
    at = point[None], number(0.6), number([[0.9]])
    function, moves = prox_of(make, point.shape), [draw(*part.shape) for part in at]
    found = hessian_times(function, *([t.float() for t in ts] for ts in (at, moves)))
    assert_close(found, [t.float() for t in hessian_times(function, at, moves)], atol=1e-3, rtol=0)


@every_atom
def test_kinks_and_failed_items_leave_it_finite(make, point):
    u = torch.stack([0 * point, point, point * torch.nan])
    at, function = (u, number(0.0), number([[1.0]])), prox_of(make, point.shape)
    assert all(t.isfinite().all() for t in hessian_times(function, at, [1.0, 1.0, 1.0]))


def fit(make, as_term=False, **settings):
    def solution(M, t):
        shape = M.shape
        gains = operators.Diagonal(1 + draw(*shape, seed=1) / 20)
        terms = [ssn.Term(atoms.SquaredL2(), gains, shift=M)]
        p, terms = (None, [*terms, ssn.Term(make(t))]) if as_term else (make(t), terms)
        return ssn.solve(ssn.Problem(shape, p=p, terms=terms), **TOL, **settings)

    return solution


@every_atom
@pytest.mark.parametrize("as_term", [False, True])
def test_a_solution_and_its_objective(make, point, as_term):
    solution = fit(make, as_term)
    check_hessian(lambda M, t: everything(solution(M, t)), point, number(0.6))


def covariance(A):
    return A.mT @ A / A.shape[-2]


def components(rank):
    def function(A, lam):
        found = F.sparse_pca(covariance(A), lam, rank=rank, **TOL)
        return everything(found) + scalar(found.loadings) + scalar(found.explained_variance)

    return function


def sdp(**settings):
    def function(C, t):
        c = torch.cat([C.flatten(), t[None]])
        A = torch.cat([torch.eye(16)[::5].double(), draw(4, 1) / 9], -1)
        cones = [("psd", 4), ("nonneg", 1)]
        return everything(F.conic(c, A, 1 + t, 1 + t, cones, **TOL, **settings))

    return function


def mask(*shape):
    return draw(*shape, seed=2) > -0.8


SPIKED = draw(30, 12) + draw(30, 1, seed=1) * number([2, 2, -1.5] + [0] * 9)
LOW_RANK = draw(8, 1) @ draw(1, 7, seed=1) + 3 * (draw(8, 7, seed=2) > 1.5) + draw(8, 7) / 10
MODELS = {
    "sparse pca": (components(1), draw(2, 9, 5), 0.1),
    "sparse pca on a submatrix": (components(1), SPIKED, 0.8),
    "sparse pca of rank 2": (components(2), draw(9, 5), 0.1),
    "sparse pca of rank 3": (components(3), SPIKED, 0.15),
    "graphical lasso": (
        lambda A, lam: everything(F.graphical_lasso(covariance(A), lam, **TOL)),
        draw(2, 9, 4),
        0.15,
    ),
    "matrix completion": (
        lambda M, lam: everything(F.matrix_completion(M, mask(4, 5), lam, **TOL)),
        draw(2, 4, 5),
        1.0,
    ),
    "robust pca": (lambda D, lam: everything(F.robust_pca(D, lam, **TOL)), LOW_RANK, 0.35),
    "tensor completion": (
        lambda T, lam: everything(
            F.tensor_completion(T, mask(3, 3, 4), lam, correction="auto", **TOL)
        ),
        draw(3, 3, 4),
        2.0,
    ),
    "correction": (lambda T, t: scalar(F.tensor_correction(T + t, 0.4)), draw(2, 4, 3, 4), 0.1),
    "correction at ties": (
        lambda T, t: scalar(F.tensor_correction(T * (1 + t))),
        with_spectrum([3.0, 1.0, 1.0], 4)[..., None],
        0.1,
    ),
    "sdp": (sdp(), draw(4, 4), 0.9),
    "smoothed sdp": (sdp(smoothing=0.05), draw(4, 4), 0.9),
}


@pytest.mark.parametrize("function, data, t", MODELS.values(), ids=MODELS)
def test_models(function, data, t):
    check_hessian(function, data, number(t), tol=1e-4)


@pytest.mark.parametrize(
    "name", ["sparse pca of rank 2", "graphical lasso", "matrix completion", "correction"]
)
def test_all_modes_agree(name):
    function, data, t = MODELS[name]

    def along(s):
        return function(data + s[0] * draw(*data.shape, seed=6), t + s[1])

    origin = number([0.0, 0.0])
    expected = torch.autograd.functional.hessian(along, origin)
    for outer, inner in MODES:
        assert_close(outer(inner(along))(origin), expected, atol=1e-6, rtol=1e-6)
    both = vmap(jacfwd(grad(along)))(torch.stack([origin, origin + 1e-3]))
    assert_close(both[0], expected, atol=1e-6, rtol=1e-6)


def test_the_dual_of_the_nuclear_norm_is_the_largest_singular_value():
    move, atom = draw(1, 12, seed=1), bind(atoms.Nuclear(), (3, 4))
    found, expected = (
        hessian_times(function, [draw(1, 12)], [move])
        for function in (lambda u: dual_norm(atom, u).sum(), lambda u: u.view(3, 4).svd().S[0])
    )
    assert_close(found, expected, atol=1e-5, rtol=0)


def test_vhp_works_and_hvp_points_to_it():
    function, data, t = MODELS["tensor completion"]
    at, moves = (data, number(t)), (draw(*data.shape, seed=1), number(1.0))
    found = torch.autograd.functional.vhp(function, at, moves)[1]
    assert_close(found, hessian_times(function, at, moves))
    with pytest.raises(NotImplementedError, match="vhp gives the same product"):
        torch.autograd.functional.hvp(function, at, moves)


def test_log_det_beside_an_item_outside_its_domain():
    x = torch.stack([torch.eye(3), -torch.eye(3)]).double().flatten(1)
    atom, move = bind(atoms.NegLogDet(), (3, 3)), covariance(draw(2, 4, 3)).flatten(1)
    (found,) = hessian_times(lambda x: atom.value(x)[0], [x], [move])
    assert_close(found, move * number([[1.0], [0.0]]))


@pytest.mark.parametrize("name", ["sparse pca of rank 2", "tensor completion"])
def test_first_derivatives_do_no_second_order_work(name, monkeypatch):
    monkeypatch.setattr(_taylor, "_hessian_times", lambda *_: pytest.fail("it was not asked for"))
    function, data, t = MODELS[name]
    t, one = number(t), number(1.0)
    (expected,) = gradient(lambda t: function(data, t), [t.clone().requires_grad_()], True)
    assert_close(grad(function, 1)(data, t), expected)
    assert_close(jvp(lambda t: function(data, t), (t,), (one,))[1], expected)


@pytest.mark.parametrize("name", ["sparse pca", "graphical lasso", "correction", "smoothed sdp"])
@pytest.mark.parametrize("mode", [jacrev, jacfwd])
def test_a_third_derivative_is_an_error(name, mode):
    function, data, t = MODELS[name]
    with pytest.raises(NotImplementedError, match="first and second derivatives only"):
        mode(mode(mode(lambda t: function(data, t))))(number(t))


class Doubled(atoms.Nuclear):
    """It has a prox of its own, so the second derivatives of its parent would be wrong."""

    def value(self, x):
        return 2 * super().value(x)

    def linearize(self, u, step):
        return super().linearize(u, 2 * step)

    def prox(self, u, step):
        return super().prox(u, 2 * step)


@pytest.mark.parametrize("outer, inner", MODES)
def test_an_untraceable_atom_of_a_user_has_first_derivatives_only(outer, inner):
    def function(t):
        return everything(fit(Doubled)(draw(3, 3), t))

    with pytest.raises(NotImplementedError, match="Doubled has first derivatives only"):
        outer(inner(function))(number(0.3))
