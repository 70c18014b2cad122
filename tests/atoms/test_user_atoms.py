"""An atom written with public names alone gets the stages that a built-in one gets."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from support import TIGHT, check_gradients, close, minimum, regression_data, route, tensor

import torch_ssn as ssn
from torch_ssn import Status, atoms, jacobians
from torch_ssn import functional as F
from torch_ssn.testing import check_atom


class Set(atoms.Atom):
    indicator, finite = True, False

    def value(self, x):
        return x.new_zeros(len(x))


class PlainOrthant(Set):
    separable = True

    def linearize(self, u, step):
        return u * (u > 0), jacobians.Diagonal((u > 0).to(u.dtype))


class BoxOrthant(PlainOrthant):
    def bind(self, shape, frame):
        return super().bind(shape, frame).replace(lower=frame.tensor([[0.0]]))

    def as_box(self):
        return self.lower, self.lower + math.inf


def rounded_ramp(t, strength):
    """The prox of −strength log t, and its slope."""
    root = (t.square() + 4 * strength).sqrt()
    larger = (root + torch.where(t < 0, -t, t)) / 2
    x = torch.where(t < 0, strength / larger, larger)
    return x, x / root


class SmoothOrthant(PlainOrthant):
    def smooth_prox(self, u, step, mu):
        x, slope = rounded_ramp(u, step * mu)
        return x, jacobians.Diagonal(slope)


class CertifiedOrthant(PlainOrthant):
    def domain_support(self, w):
        return torch.zeros_like(w[:, :1]), w.relu()

    def recession(self, d):
        return torch.zeros_like(d[:, :1]), d.relu()


class HalfSpace(Set):
    """Σ x ≤ level, which couples its entries."""

    parameters = {"level": atoms.SCALAR}

    def __init__(self, level):
        self.level = atoms.real_input(level, "level")

    def linearize(self, u, step):
        return self._with_slack(u, lambda t: (t * (t > 0), (t > 0).to(u.dtype)))

    def smooth_prox(self, u, step, mu):
        return self._with_slack(u, lambda t: rounded_ramp(t, step[:, :1] * mu))

    def barrier_degree(self):
        return 1

    def _with_slack(self, u, ramp):
        root = u.shape[-1] ** 0.5
        slack = (self.level - u.sum(-1, keepdim=True)) / root
        moved, slope = ramp(slack)
        ones, labels = torch.ones_like(u), torch.zeros_like(u[:1], dtype=torch.long)
        jacobian = jacobians.Segments(ones, labels, 1, (ones / root,), (ones * slope,))
        return u + (slack - moved) / root, jacobian


class Semidefinite(Set):
    """Its prox is flat along the antisymmetric matrices."""

    def bind(self, shape, frame):
        return super().bind(shape, frame).replace(cone=atoms.PSD().bind(shape, frame))

    def linearize(self, u, step):
        return self.cone.linearize(u, step)

    def smooth_prox(self, u, step, mu):
        return self.cone.smooth_prox(u, step, mu)

    def barrier_degree(self):
        return self.shape[-1]


class PlainPinball(atoms.Atom):
    parameters = {"right": atoms.SCALAR, "left": atoms.SCALAR}
    separable = homogeneous = True

    def __init__(self, quantile, lam=1.0):
        self.right = atoms.real_input(lam * quantile, "right")
        self.left = atoms.real_input(lam * (quantile - 1), "left")

    def value(self, x):
        return torch.where(x > 0, self.right * x, self.left * x).sum(-1)

    def linearize(self, u, step):
        high, low = step * self.right, step * self.left
        x = torch.where(u > high, u - high, torch.where(u < low, u - low, 0.0))
        return x, jacobians.Diagonal(((u > high) | (u < low)).to(u.dtype))


class Pinball(PlainPinball):
    def as_kink(self):
        return atoms.Kink(self.left, self.right)


class SievedPinball(PlainPinball):
    def restrict(self, index):
        return self.replace(shape=(len(index),))


def pinball(v, quantile):
    return cp.sum(cp.maximum(quantile * v, (quantile - 1) * v))


def penalised(p, A, b, **settings):
    fit = ssn.Term(atoms.SquaredL2(), A, b)
    return ssn.solve(ssn.Problem(A.shape[-1], p=p, terms=[fit]), **settings)


def program(p, c, A, b, **settings):
    rows = [ssn.Constraint(A, b, b)]
    return ssn.solve(ssn.Problem(A.shape[-1], p=p, c=c, constraints=rows), **settings)


def standard_form(seed=0, m=6, n=15, batch=3):
    """c, A and b of feasible and bounded programs over x ≥ 0."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n))
    return rng.random((batch, n)) + rng.normal(size=(batch, m)) @ A, A, rng.random((batch, n)) @ A.T


def solved_on_the_path(solution):
    """The first path reached the tolerance, so that at most a polish followed."""
    first, *rest = solution.trace
    return first.name == "path" and len(rest) <= 1 and sum(r.steps for r in rest) <= 2


@pytest.mark.parametrize(
    "atom",
    [
        BoxOrthant(),
        SmoothOrthant(),
        CertifiedOrthant(),
        HalfSpace(0.5),
        Pinball(0.3),
        SievedPinball(0.3),
    ],
    ids=lambda atom: type(atom).__name__,
)
def test_contract(atom):
    check_atom(atom, (5,))


@pytest.mark.parametrize("kind", [BoxOrthant, SmoothOrthant])
@pytest.mark.parametrize("scale", [1.0, 1e4])
def test_a_barrier_gives_path_following(kind, scale):
    c, A, b = standard_form()
    solution = program(kind(), c, A, scale * b)
    assert solved_on_the_path(solution) and solution.x.min() >= 0
    for own, cost, side in zip(solution.x, c, b):
        x = cp.Variable(15)
        minimum(cost @ x, [A @ x == side, x >= 0])
        close(own / scale, x.value, 1e-4)


def test_no_barrier_gives_no_path():
    c, A, b = standard_form()
    solution = program(PlainOrthant(), c, A, b)
    assert "path" not in route(solution)
    close(solution.objective, F.lp(c, A, b, b, bounds=(0, None)).objective)


def test_a_path_that_is_cut_short_ends_in_the_domain():
    solution = program(SmoothOrthant(), *standard_form(m=20, n=50), max_iter=8, on_failure="ignore")
    assert route(solution) == ["path"] and not solution.solved.any()
    assert solution.x.min() >= 0


def test_a_barrier_on_matrices():
    C = np.random.default_rng(0).normal(size=(5, 5))
    diagonal, X = ssn.Constraint(np.eye(25)[::6], 1, 1), cp.Variable((5, 5), PSD=True)
    solution = ssn.solve(ssn.Problem((5, 5), p=Semidefinite(), c=C, constraints=[diagonal]))
    assert solved_on_the_path(solution)
    close(solution.objective, minimum(cp.trace(C @ X), [cp.diag(X) == 1]))


def test_a_coupling_barrier_in_a_term():
    c = standard_form(m=3, n=8)[0]
    problem = ssn.Problem(
        8, c=-abs(c[0]), bounds=(0, 1), terms=[ssn.Term(HalfSpace(2.5), shift=0.1)]
    )
    solution, x = ssn.solve(problem), cp.Variable(8)
    assert solved_on_the_path(solution)
    minimum(-abs(c[0]) @ x, [x >= 0, x <= 1, cp.sum(x - 0.1) <= 2.5])
    close(solution.x, x.value)


@pytest.mark.parametrize("kind", [BoxOrthant, SmoothOrthant])
def test_a_barrier_gives_smoothing(kind):
    c = tensor([1.0, 2.0, 4.0], grad=True)
    x = ssn.solve(ssn.Problem(3, p=kind(), c=c), smoothing=0.1, **TIGHT).x
    close(x, 0.1 / c)
    close(torch.autograd.grad(x.sum(), c)[0], -0.1 / c**2)

    c, A, b = standard_form(batch=1)
    solution, x = program(kind(), c[0], A, b[0], smoothing=0.1), cp.Variable(15)
    minimum(c[0] @ x - 0.1 * cp.sum(cp.log(x)), [A @ x == b[0]])
    assert "path" in route(solution)
    close(solution.x, x.value, 1e-4)


def test_smoothing_keeps_a_subclass_that_calls_super():
    class Raised(atoms.Box):
        """The box, moved up by 1."""

        def linearize(self, u, step):
            return self.prox(u, step), super().linearize(u - 1, step)[1]

        def prox(self, u, step):
            return super().prox(u - 1, step) + 1

    c = tensor([1.0, 2.0, 4.0])
    problem = ssn.Problem(3, p=Raised(lower=0), c=c)
    close(ssn.solve(problem).x, [1, 1, 1])
    close(ssn.solve(problem, smoothing=0.1).x, 1 + 0.1 / c)


@pytest.mark.backend("torch")
def test_a_subclass_with_its_own_prox_does_not_inherit_the_kink():
    class Doubled(atoms.L1):
        def value(self, x):
            return 2 * super().value(x)

        def linearize(self, u, step):
            return super().linearize(u, 2 * step)

        def prox(self, u, step):
            return super().prox(u, 2 * step)

    class Renamed(atoms.L1):
        pass

    A, b = regression_data()
    doubled, renamed = penalised(Doubled(1.0), A, b), penalised(Renamed(2.0), A, b)
    assert "active-set" in route(renamed) and "active-set" not in route(doubled)
    close(doubled.x, renamed.x)


def test_a_subclass_with_a_larger_domain_is_not_called_infeasible():
    class Lowered(atoms.Box):
        def linearize(self, u, step):
            return self.prox(u, step), super().linearize(u + 100, step)[1]

        def prox(self, u, step):
            return super().prox(u + 100, step) - 100

    settings = {"tol": 1e-30, "on_failure": "ignore"}  # out of reach, so a certificate is sought
    solution = program(Lowered(lower=0), [1.0, 2], tensor([[1, 3.3]]), [-1.0], **settings)
    assert solution.status < Status.INFEASIBLE
    close(solution.x, [-100, 30])


def test_a_subclass_with_a_smaller_domain_is_not_called_unbounded():
    class Capped(atoms.Box):
        def linearize(self, u, step):
            return self.prox(u, step), jacobians.Diagonal(((u > 0) & (u < 1e8)).to(u.dtype))

        def prox(self, u, step):
            return super().prox(u, step).clamp_max(1e8)

    solution = program(Capped(lower=0), [-1.0, -2], tensor([[1, -1]]), [1.0], on_failure="ignore")
    assert solution.status < Status.INFEASIBLE


@pytest.mark.backend("torch")
def test_a_kink_gives_active_set_steps():
    A, b = regression_data()
    solution, x = penalised(Pinball(0.3, 2.0), A, b), cp.Variable(6)
    minimum(cp.sum_squares(A.numpy() @ x - b.numpy()) / 2 + 2 * pinball(x, 0.3))
    assert route(solution)[-1] == "active-set"
    assert "active-set" not in route(penalised(PlainPinball(0.3, 2.0), A, b))
    close(solution.x, x.value)
    check_gradients(
        lambda b, quantile: penalised(Pinball(quantile, 2.0), A, b, **TIGHT),
        {"b": b, "quantile": 0.3},
    )


@pytest.mark.backend("torch")
def test_a_box_gives_active_set_steps():
    A, b = regression_data()
    problem = ssn.Problem(6, Q=A.T @ A, c=-b @ A, terms=[ssn.Term(BoxOrthant(), A[:4], 0.5)])
    solution, x, A = ssn.solve(problem), cp.Variable(6), A.numpy()
    minimum(cp.sum_squares(A @ x - b.numpy()), [A[:4] @ x >= 0.5])
    assert route(solution)[-1] == "active-set" and solution.duals[0].any()
    close(solution.x, x.value)


def test_a_kink_gives_path_following():
    _, A, (b,) = standard_form(batch=1)
    solution, x = program(Pinball(0.3), None, A, b), cp.Variable(15)
    minimum(pinball(x, 0.3), [A @ x == b])
    assert solved_on_the_path(solution)
    close(solution.x, x.value)


def test_restrict_gives_a_working_set():
    A, b = regression_data(100, 4000)
    solution = penalised(SievedPinball(0.3, 60.0), A, b)
    assert route(solution)[0] == "sieve"
    assert "sieve" not in route(penalised(PlainPinball(0.3, 60.0), A, b))
    x, pull = solution.x, (b - A @ solution.x) @ A
    assert x.any() and pull.max() <= 18 + 1e-4 and pull.min() >= -42 - 1e-4
    close(pull[x != 0], torch.where(x > 0, 18, -42)[x != 0])


@pytest.mark.parametrize("kind", [BoxOrthant, CertifiedOrthant])
def test_certificates(kind):
    A = tensor([[[1, 1]], [[1, 1]], [[1, -1]]])
    solution = program(kind(), [-1.0, -2], A, [[1.0], [-1], [1]], on_failure="ignore")
    assert solution.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED]
    close(solution.x[0], [0, 1])
    close(solution.duals[0][1], [1])
    close(solution.x[2], [1, 1])


def test_without_them_no_certificate_is_claimed():
    settings = {"on_failure": "ignore", "max_iter": 30}
    solution = program(PlainOrthant(), [1.0, 2], tensor([[1, 1]]), [-1.0], **settings)
    assert solution.status in (Status.MAX_ITER, Status.INACCURATE)


def spoilt(kind, *arguments, **members):
    return type("Spoilt", (kind,), members)(*arguments)


def smooth_prox_with(change):
    def smooth_prox(self, u, step, mu):
        x, slope = change(u, step, mu)
        return x, jacobians.Diagonal(slope)

    return spoilt(PlainOrthant, smooth_prox=smooth_prox)


FAULTS = {
    "as_box": spoilt(BoxOrthant, as_box=lambda f: (f.lower, f.lower + 1)),
    "as_kink": spoilt(Pinball, 0.3, as_kink=lambda f: atoms.Kink(-f.right, -f.left)),
    "smooth_prox does not tend": smooth_prox_with(lambda u, s, mu: rounded_ramp(u + 1, s * mu)),
    "smooth_prox depends": smooth_prox_with(lambda u, s, mu: rounded_ramp(u, mu)),
    "Jacobian of smooth_prox": smooth_prox_with(
        lambda u, s, mu: (rounded_ramp(u, s * mu)[0], rounded_ramp(u, 2 * s * mu)[1])
    ),
    "barrier_degree": spoilt(SmoothOrthant, barrier_degree=lambda f: 0),
    "domain_support": spoilt(PlainOrthant, domain_support=lambda f, w: (0 * w, 0 * w)),
    "recession leaves": spoilt(PlainOrthant, recession=lambda f, d: (0 * d, d)),
    "recession understates": spoilt(Pinball, 0.3, recession=lambda f, d: (0 * d, d)),
    "homogeneous": spoilt(atoms.Huber, 1.0, homogeneous=True),
    "on_submatrix": spoilt(
        atoms.Fantope, 1, on_submatrix=lambda f, k: f.replace(shape=(k, k), rank=2 * f.rank)
    ),
}


@pytest.mark.parametrize("message", FAULTS)
def test_the_contract_finds_a_wrong_member(message):
    with pytest.raises(AssertionError, match=message):
        check_atom(FAULTS[message], (4, 4), through_solve=False)
