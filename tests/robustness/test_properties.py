"""Random compositions of atoms, operators, constraints and batch shapes.

Half of the `Program`s have integer data, which puts solutions on kinks, and some have no solution.
Answers are compared with CVXPY's, and gradients with finite differences. For a long run:

    PYTHONPATH=tests/helpers python tests/robustness/test_properties.py --seeds 0:2000 [-v]
"""

import argparse
import sys
import warnings
from collections import Counter
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from regression_models import group, sorted_l1
from support import TIGHT, close, minimum, seed_range, tensor

import torch_ssn as ssn
from torch_ssn import Status, atoms, operators
from torch_ssn import functional as F

N = 6


def labels(size):
    return np.arange(size) % 2


def per_item(scale):
    return scale[..., None] if torch.is_tensor(scale) else scale


def ordered(size):
    return np.linspace(2, 1, size)


# Each maps a size and a scale s to the atom u ↦ s² f(u/s), and u to f(u) or to a set's constraints.
# Every set holds 0, so that every problem is feasible.
ATOMS = [
    (lambda n, s: atoms.L1(s), cp.norm1),
    (lambda n, s: atoms.L2(s), cp.norm),
    (lambda n, s: atoms.Linf(s), cp.norm_inf),
    (lambda n, s: atoms.Max(s), cp.max),
    (lambda n, s: atoms.SquaredL2(), lambda u: cp.sum_squares(u) / 2),
    (lambda n, s: atoms.Huber(s / 2), lambda u: cp.sum(cp.huber(u, 0.5)) / 2),
    (lambda n, s: atoms.TopKAbsSum(2, s), lambda u: cp.sum_largest(cp.abs(u), 2)),
    (lambda n, s: atoms.Fused(s / 2, s), lambda u: cp.norm1(u) / 2 + cp.norm1(cp.diff(u))),
    (lambda n, s: atoms.Group(s, labels(n)), lambda u: group(u, 1, labels(u.size))),
    (lambda n, s: atoms.SortedL1(s, ordered(n)), lambda u: sorted_l1(u, 1, ordered(u.size))),
    (lambda n, s: atoms.Box(-per_item(s), per_item(s) / 2), lambda u: [u >= -1, u <= 0.5]),
    (lambda n, s: atoms.L1Ball(s), lambda u: [cp.norm1(u) <= 1]),
    (lambda n, s: atoms.L2Ball(s), lambda u: [cp.norm(u) <= 1]),
    (lambda n, s: atoms.SOC(), lambda u: [cp.norm(u[1:]) <= u[0]]),
]


def random_operator(rng):
    """An operator and its matrix."""
    dense, diagonal, eye = rng.normal(size=(4, N)), rng.normal(size=N), np.eye(N)
    sparse = dense * (rng.random((4, N)) < 0.6)
    choices = [
        (dense, dense),
        (scipy.sparse.csr_array(sparse), sparse),
        (None, eye),
        (operators.Diagonal(diagonal), np.diag(diagonal)),
        (operators.Difference(), np.diff(eye, axis=0)),
        (operators.Sampling([4, 0, 1]), eye[[4, 0, 1]]),
        (operators.MatrixFree(lambda x: x.cumsum(-1)), np.tri(N)),
    ]
    return choices[rng.integers(len(choices))]


@dataclass
class Composition:
    """p(x − inner) + Σ f(op (x − inner)) + ½‖x − point‖², whose solution is unique."""

    p: tuple
    terms: list
    inner: np.ndarray
    point: np.ndarray

    @staticmethod
    def random(seed):
        rng = np.random.default_rng(seed)
        p, *others = (ATOMS[i] for i in rng.integers(len(ATOMS), size=rng.integers(2, 4)))
        batch = [(), (3,), (2, 2)][seed % 3]
        terms = [(atom, *random_operator(rng)) for atom in others]
        return Composition(p, terms, rng.normal(size=N), 4 * rng.normal(size=(*batch, N)))

    def solve(self, scale=1.0, item=(), **settings):
        inner = scale * self.inner
        terms = [ssn.Term(f(len(M), scale), op, M @ inner) for (f, _), op, M in self.terms]
        terms.append(ssn.Term(atoms.SquaredL2(), shift=tensor(scale * self.point[item])))
        p = ssn.Term(self.p[0](N, scale), shift=inner)
        return ssn.solve(ssn.Problem(N, p=p, terms=terms), **settings)

    def reference(self, item):
        x = cp.Variable(N)
        parts = [self.p[1](x - self.inner), cp.sum_squares(x - self.point[item]) / 2]
        parts += [f(M @ (x - self.inner)) for (_, f), _, M in self.terms]
        sets = [rule for part in parts if isinstance(part, list) for rule in part]
        return minimum(sum(part for part in parts if not isinstance(part, list)), sets), x.value


@pytest.mark.parametrize("seed", range(24))
def test_composition(seed):
    composition = Composition.random(seed)
    last = (-1,) * (composition.point.ndim - 1)
    cold = composition.solve()
    objective, x = composition.reference(last)
    close(cold.objective[last], objective)
    close(cold.x[last], x, 2e-4)
    for scale in (1e-6, 1e6):
        close(composition.solve(scale).x / scale, cold.x, 1e-4)
    close(composition.solve(item=last).x, cold.x[last], 1e-4)

    composition.point = -0.5 * composition.point
    close(composition.solve(warm_start=cold).x, composition.solve().x, 1e-4)


# Like `ATOMS` at a scale of 1, but a set need not hold 0. The repeats of ℓ1 make kinks common.
OTHER_ATOMS = [
    (lambda n, s: atoms.Hinge(lam=s), lambda u: cp.sum(cp.pos(1 - u))),
    (lambda n, s: atoms.Pinball(0.25, s), lambda u: cp.sum(cp.maximum(u / 4, -3 * u / 4))),
    (lambda n, s: atoms.Logistic(lam=s), lambda u: cp.sum(cp.logistic(-u))),
    (lambda n, s: atoms.NegLog(s), lambda u: -cp.sum(cp.log(u))),
    (lambda n, s: atoms.Simplex(s), lambda u: [u >= 0, cp.sum(u) == 1]),
    (lambda n, s: atoms.Nonnegative(), lambda u: [u >= 0]),
    *[ATOMS[0]] * 3,
]
SIDES = {
    "equal": lambda side: (side, side),
    "dependent": lambda side: (side, side),
    "upper": lambda side: (None, side),
    "range": lambda side: (side - 1, side),
    "elastic": lambda side: (side - 1, side),
}
REPEAT = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0], [2.0, 0.0]])
STEPS = (1e-5, -1e-5)


class Program:
    """p(x) + Σ f(op x − shift) + ⟨c, x⟩ under constraints and bounds, with ½‖x‖² or without.

    `data` holds the inputs that are differentiated. The first word of a name is its kind.
    """

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([seed, 1])
        self.is_integer = seed % 2 == 0
        self.square = rng.choice(["Q", "term", "none"], p=[0.45, 0.3, 0.25])
        self.data = {"c": 2 * self.draw(N), "scale": np.array(1.0)}
        choices = ATOMS + OTHER_ATOMS
        self.p = choices[rng.integers(len(choices))] if rng.random() < 0.6 else None
        self.has_bounds = rng.random() < 0.3
        if self.has_bounds:
            self.data["side of x"] = np.zeros(N)

        self.terms = []
        for k in range(rng.choice([0, 0, 1, 1, 2])):
            op, matrix = random_operator(rng)
            if rng.random() < 0.5:
                op = matrix = self.data[f"matrix of term {k}"] = self.draw(3, N)
            self.data[f"side of term {k}"] = self.draw(len(matrix))
            self.terms.append((choices[rng.integers(len(choices))], op, matrix))

        self.kinds = rng.choice(list(SIDES), rng.choice([0, 1, 1, 2])).tolist()
        for k in range(len(self.kinds)):
            self.data[f"matrix {k}"] = self.draw(2, N) * (rng.random((2, N)) < 0.5)
            self.data[f"side {k}"] = self.draw(2) * (rng.random() < 0.6)

    def __str__(self):
        used = [self.p, *(term[0] for term in self.terms)]
        p, *terms = (pair and type(pair[0](N, 1.0)).__name__ for pair in used)
        return f"p {p}, terms {terms}, rows {self.kinds}, bounds {self.has_bounds}, {self.square}"

    def draw(self, *shape):
        values = self.rng.normal(size=shape)
        return values.round() if self.is_integer else values

    def solve(self, data, **settings):
        scale = data["scale"]
        terms = [
            ssn.Term(
                f(len(M), scale), data.get(f"matrix of term {k}", op), data[f"side of term {k}"]
            )
            for k, ((f, _), op, M) in enumerate(self.terms)
        ]
        terms += [ssn.Term(atoms.SquaredL2())] * int(self.square == "term")
        constraints = []
        for k, kind in enumerate(self.kinds):
            mix = tensor(REPEAT if kind == "dependent" else np.eye(2))
            sides = SIDES[kind](data[f"side {k}"] @ mix.T)
            penalty = 2.0 if kind == "elastic" else None
            constraints.append(ssn.Constraint(mix @ data[f"matrix {k}"], *sides, penalty=penalty))
        problem = ssn.Problem(
            N,
            p=self.p and self.p[0](N, scale),
            terms=terms,
            constraints=constraints,
            c=data["c"],
            Q=np.eye(N) if self.square == "Q" else None,
            bounds=(data["side of x"], data["side of x"] + 1) if self.has_bounds else None,
        )
        return ssn.solve(problem, on_failure="ignore", **settings)

    def reference(self):
        """CVXPY's status, objective and x. The status is None where it is unsure."""
        x, data = cp.Variable(N), self.data
        parts = [data["c"] @ x, cp.sum_squares(x) / 2 if self.square != "none" else 0]
        parts += [self.p[1](x)] if self.p else []
        parts += [
            f(M @ x - data[f"side of term {k}"]) for k, ((_, f), _, M) in enumerate(self.terms)
        ]
        parts += [[x >= 0, x <= 1]] * self.has_bounds
        for k, kind in enumerate(self.kinds):
            image = data[f"matrix {k}"] @ x
            lower, upper = SIDES[kind](data[f"side {k}"])
            if kind == "elastic":
                parts.append(2 * cp.sum(cp.pos(lower - image) + cp.pos(image - upper)))
            elif lower is upper:
                parts.append([image == upper])
            else:
                parts.append([image <= upper] + ([] if lower is None else [image >= lower]))
        rules = [rule for part in parts if isinstance(part, list) for rule in part]
        objective = sum(part for part in parts if not isinstance(part, list))
        problem = cp.Problem(cp.Minimize(objective), rules)
        statuses = {
            "optimal": Status.SOLVED,
            "infeasible": Status.INFEASIBLE,
            "unbounded": Status.UNBOUNDED,
        }
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
                status, value, point = statuses.get(problem.status), problem.value, x.value
                if status == Status.UNBOUNDED:  # its ray does not show that there is a point
                    rest = cp.Problem(cp.Minimize(0), rules + objective.domain)
                    status = status if rest.solve(cp.CLARABEL) == 0 else Status.INFEASIBLE
        except cp.SolverError:
            return None, None, None
        return status, value, point

    def judge_answer(self, solution):
        status, value, x = self.reference()
        ours = Status(int(solution.status))
        if ours not in (Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED):
            return "unsolved" if status == Status.SOLVED else "no certificate"
        # Clarabel stops far out where the infimum is not attained, as under −log.
        if status is None or status == Status.SOLVED and abs(x).max() > 1e4:
            return "no reference"
        if ours != status:
            return f"WRONG: {ours.name} for {status.name}"
        if ours == Status.SOLVED:
            if abs(solution.objective.item() - value) > 1e-4 * (1 + abs(value)):
                return "WRONG: objective"
            if self.square != "none" and abs(solution.x.detach().numpy() - x).max() > 2e-3:
                return "WRONG: x"
        return "right"

    def slopes(self, kinds, reads):
        """A direction for each of the `kinds`, and the slopes of the `reads` on its two sides."""
        directions = [
            {
                name: tensor(self.rng.normal(size=value.shape) * name.startswith(kind))
                for name, value in self.data.items()
            }
            for kind in kinds
        ]
        moved = {
            name: torch.stack(
                [tensor(value), *(tensor(value) + h * d[name] for d in directions for h in STEPS)]
            )
            for name, value in self.data.items()
        }
        near = self.solve(moved, max_iter=200, **TIGHT)
        values = torch.stack([read(near).where(near.solved, torch.nan) for read in reads])
        return directions, (values[:, 1:] - values[:, :1]).unflatten(1, (-1, 2)) / tensor(STEPS)

    def judge_gradients(self, solution, leaves):
        """Of the objective and of a loss on x, along one direction for each kind of input."""
        weights = tensor(self.rng.normal(size=N))
        reads = [lambda found: found.objective, lambda found: found.x @ weights]
        kinds = sorted({name.split()[0] for name in leaves})
        directions, slopes = self.slopes(kinds, reads)
        for read, pairs in zip(reads, slopes):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", ssn.SolverWarning)
                found = torch.autograd.grad(
                    read(solution), [*leaves.values()], retain_graph=True, materialize_grads=True
                )
            for kind, direction, pair in zip(kinds, directions, pairs):
                slope = sum((g * direction[name]).sum() for name, g in zip(leaves, found))
                if not slope.isfinite():
                    yield f"WRONG: gradient in {kind} is {slope}"
                elif not agree(*pair):
                    yield "no derivative"
                elif agree(pair[0], slope, 2e-3):
                    yield "gradient right" + ", warned" * bool(caught)
                elif not all(agree(*other) for other in self.slopes([kind] * 8, [read])[1][0]):
                    yield "no derivative"  # one line can miss a kink
                elif caught:
                    yield "gradient off, warned"
                else:
                    yield f"WRONG: gradient in {kind} is {slope:.4g} for {pair[0]:.4g}"


def agree(first, second, tol=1e-3):
    return abs(first - second) < tol * (1 + abs(first))


def verdicts(seed):
    program = Program(seed)
    leaves = {name: tensor(value, grad=True) for name, value in program.data.items()}
    solution = program.solve(leaves, max_iter=300)
    found = [program.judge_answer(solution)]
    if found == ["right"] and solution.solved:
        found += program.judge_gradients(solution, leaves)
    return found


@pytest.mark.parametrize(
    "seed", [*range(80), 110, 111, 118, 1594, 1699, 1802, 1942, 3404, 3508, 9218]
)
def test_program(seed):
    found = verdicts(seed)
    assert not any(v.startswith(("WRONG", "unsolved")) for v in found), f"{Program(seed)}: {found}"


def violation(A, b, lam, x, shares=1.0):
    """Of the nonnegative Lasso's optimality conditions, relative to lam."""
    slack = ((b - x @ A.T) * shares) @ A / lam - 1
    return slack.where(x == 0, slack.abs()).max()


def test_every_item_of_a_large_masked_batch_is_optimal():
    rng = np.random.default_rng(0)
    A, b = tensor(rng.normal(size=(16, 12)) + 0.3), tensor(rng.random((1000, 16)))
    seen = tensor(rng.random(b.shape) < 0.5)
    x = F.lasso(A, b, 0.05, sample_weight=seen, positive=True).x
    assert violation(A, b, 0.05, x, seen) < 1e-3


@pytest.mark.parametrize("scale", [1e4, 1e8, 1e12])
def test_far_start_is_not_mistaken_for_a_solution(scale):
    rng = np.random.default_rng(0)
    A, b = tensor(rng.normal(size=(4, 12))), tensor(rng.normal(size=(8, 4)))
    far = F.lasso(A, scale * b, scale * 0.05, positive=True)
    assert violation(A, b, 0.05, F.lasso(A, b, 0.05, positive=True, warm_start=far).x) < 1e-3


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=seed_range, default="0:200", help="first:end, or one seed")
    parser.add_argument("-v", "--verbose", action="store_true", help="print right answers too")
    given = parser.parse_args()

    counts = Counter()
    for seed in given.seeds:
        try:
            found = verdicts(seed)
        except Exception as raised:  # the input is valid, and a long run should go on
            found = [f"CRASH: {raised!r}"]
        counts.update(verdict.split(":")[0] for verdict in found)
        notable = {v for v in found if v not in ("right", "gradient right", "no derivative")}
        if given.verbose or notable:
            print(seed, Program(seed), sorted(notable), flush=True)
    for verdict, count in counts.most_common():
        print(f"{verdict:25}{count:8}")
    return int(counts["WRONG"] + counts["CRASH"] > 0)


if __name__ == "__main__":
    sys.exit(main())
