"""Random CVXPY expression trees give the same through `CvxpyLayer` and `SSN` as through Clarabel.

A tree is a sum of convex atoms of affine expressions, under affine atoms that keep it convex, with
parameters in both. ‖X − T‖² is added, so the solution is unique. For a long run:

    python tests/front_ends/test_cvxpy_trees.py --seeds 0:2000
"""

import argparse
import sys
import warnings
from collections import Counter

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import BinaryOperator
from cvxpy.atoms.affine.unary_operators import UnaryOperator

import torch_ssn as ssn
from torch_ssn.interop.cvxpy import SSN, CvxpyLayer

VERDICTS = RIGHT, WRONG, UNSOLVED, CRASHED, NO_REFERENCE = (
    "right",
    "wrong",
    "unsolved",
    "crashed",
    "no reference",
)
TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-9)
LARGEST = 40  # entries of a node


def matrix(e):
    return e if e.ndim == 2 else cp.reshape(e, (e.shape[0] if e.ndim else 1, -1), order="F")


def vector(e):
    return cp.vec(e, order="F")


def square(e):
    """The leading square block, or a diagonal matrix."""
    side = min(matrix(e).shape)
    return matrix(e)[:side, :side] if side > 1 else cp.diag(cp.hstack([vector(e)[:3], 1.0]))


def cube(e):
    return cp.stack([matrix(e), 2 * matrix(e)], axis=1)


def doubled(e):
    """A 4×4 matrix, for the atoms of composite systems."""
    return cp.kron(np.array([[1.0, 0.5], [0.0, 2.0]]), square(e)[:2, :2])


def along_an_axis(atom, **choices):
    def apply(t, e):
        options = {name: t.pick(values) for name, values in choices.items()}
        return atom(e, axis=t.pick([None, *range(-e.ndim, e.ndim)]), **options)

    return apply


# Each maps a `Tree` and an expression to an expression. These keep a convex one convex.
MONOTONE = {
    "add": lambda t, e: e + t.data(t.pick([(), e.shape, e.shape[-1:]])),
    "add to itself": lambda t, e: e + cp.sum(e) / 4,
    "negate twice": lambda t, e: -(t.data(()) - e),
    "scale": lambda t, e: t.factor((), e) * e,
    "multiply": lambda t, e: cp.multiply(t.factor(t.pick([e.shape, e.shape[-1:]]), e), e),
    "divide": lambda t, e: e / t.rng.uniform(0.5, 2, t.pick([(), e.shape])),
    "matmul left": lambda t, e: t.factor((2, matrix(e).shape[0]), e) @ matrix(e),
    "matmul right": lambda t, e: matrix(e) @ t.factor((matrix(e).shape[1], 2), e),
    "sparse matmul": lambda t, e: scipy.sparse.csr_array(t.numbers((3, e.size), e)) @ vector(e),
    "vdot": lambda t, e: cp.vdot(t.factor(e.shape, e), e),
    "outer": lambda t, e: cp.outer(t.numbers((2,), e), vector(e)),
    "einsum": lambda t, e: cp.einsum("ij,jk->ki", t.numbers((2, matrix(e).shape[0]), e), matrix(e)),
    "kron left": lambda t, e: cp.kron(t.numbers((2, 1), e), matrix(e)),
    "kron right": lambda t, e: cp.kron(matrix(e), t.numbers((1, 2), e)),
    "convolve": lambda t, e: cp.convolve(t.numbers((2,), e), vector(e)),
    "conv": lambda t, e: cp.conv(t.numbers((2,), e), vector(e)),
    "sum": along_an_axis(cp.sum, keepdims=[False, True]),
    "sum of two axes": lambda t, e: cp.sum(cube(e), axis=(0, 2)),
    "mean": lambda t, e: cp.mean(matrix(e), axis=t.pick([None, 0, 1])),
    "cumsum": lambda t, e: along_an_axis(cp.cumsum)(t, e if e.ndim else vector(e)),
    "slice": lambda t, e: matrix(e)[:: t.pick([-1, 1, 2]), t.pick([0, -1, slice(None)])],
    "fancy index": lambda t, e: vector(e)[t.rng.integers(e.size, size=3)],
    "mask": lambda t, e: vector(e)[np.arange(e.size) % 2 == 0],
    "reshape": lambda t, e: cp.reshape(e, e.shape[::-1], order=t.pick("CF")),
    "flatten": lambda t, e: e.flatten(order=t.pick("CF")),
    "squeeze": lambda t, e: cp.squeeze(matrix(e)),
    "transpose": lambda t, e: e.T,
    "permute": lambda t, e: cp.transpose(cube(e), axes=tuple(t.rng.permutation(3).tolist())),
    "swapaxes": lambda t, e: cp.swapaxes(cube(e), 0, 2),
    "moveaxis": lambda t, e: cp.moveaxis(cube(e), [0], [2]),
    "promote": lambda t, e: cp.promote(cp.sum(e), (2, 2)),
    "broadcast": lambda t, e: cp.broadcast_to(e, (2, *e.shape)),
    "hstack": lambda t, e: cp.hstack([vector(e), vector(t.like(e))]),
    "vstack": lambda t, e: cp.vstack([matrix(e), t.data(matrix(e).shape)]),
    "bmat": lambda t, e: cp.bmat([[matrix(e), t.data(matrix(e).shape)], [matrix(e), matrix(e)]]),
    "concatenate": lambda t, e: cp.concatenate([matrix(e)] * 2, axis=t.pick([None, 0, 1])),
    "stack": lambda t, e: cube(e),
    "diag of a vector": lambda t, e: cp.diag(vector(e)[:3], k=t.pick([-1, 0, 1])),
    "diag of a matrix": lambda t, e: cp.diag(square(e), k=t.pick([-1, 0, 1])),
    "trace": lambda t, e: cp.trace(square(e)),
    "trace of a product": lambda t, e: cp.trace(t.factor(matrix(e).shape[::-1], e) @ matrix(e)),
    "upper_tri": lambda t, e: cp.upper_tri(square(e)),
    "vec_to_upper_tri": lambda t, e: cp.vec_to_upper_tri(vector(e)[np.arange(3) % e.size]),
    "partial_trace": lambda t, e: cp.partial_trace(doubled(e), (2, 2), t.pick([0, 1])),
    "partial_transpose": lambda t, e: cp.partial_transpose(doubled(e), (2, 2), t.pick([0, 1])),
    "conj": lambda t, e: cp.conj(e),
    "nonneg_wrap": lambda t, e: wraps.nonneg_wrap(e) if e.is_nonneg() else e,
    "nonpos_wrap": lambda t, e: -wraps.nonpos_wrap(-e) if e.is_nonneg() else e,
    "symmetric wraps": lambda t, e: t.pick(SYMMETRIC_WRAPS)(square(e) + square(e).T),
}
SYMMETRIC_WRAPS = [wraps.symmetric_wrap, wraps.hermitian_wrap, wraps.psd_wrap, wraps.nsd_wrap]
AFFINE = MONOTONE | {
    "negate": lambda t, e: -e,
    "diff": lambda t, e: cp.diff(cp.hstack([vector(e), 1.0])),
    "skew wrap": lambda t, e: wraps.skew_symmetric_wrap(square(e) - square(e).T),
}
# The rewriting knows all but the last five.
CONVEX = {
    "abs": lambda t, e: cp.abs(e),
    "square": lambda t, e: cp.square(e),
    "power": lambda t, e: cp.power(e, 2, approx=False),
    "logistic": lambda t, e: cp.logistic(e),
    "exp": lambda t, e: cp.exp(e / 4),
    "log": lambda t, e: -cp.log(t.positive(e)),
    "entr": lambda t, e: -cp.entr(t.positive(e)),
    "norm1": along_an_axis(cp.norm1, keepdims=[False, True]),
    "norm2": lambda t, e: along_an_axis(cp.pnorm, keepdims=[False, True])(t, matrix(e)),
    "frobenius": lambda t, e: cp.norm(matrix(e), "fro"),
    "sum_squares": along_an_axis(cp.sum_squares, keepdims=[False, True]),
    "quad_over_lin": lambda t, e: cp.quad_over_lin(e, t.rng.uniform(0.5, 3)),
    "no entries": lambda t, e: t.pick([cp.sum_squares, cp.norm1])(vector(e)[:0]),
    "huber": lambda t, e: cp.huber(e),
    "pos": lambda t, e: cp.pos(e),
    "max": lambda t, e: cp.max(e),
    "nested": lambda t, e: cp.square(cp.abs(e)),
    "quad_form": lambda t, e: cp.quad_form(vector(e), np.eye(e.size) + 0.5),
}


class Tree:
    """The problem of one seed. Every constraint and domain holds strictly at X = 0 and y = 0."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.steps = []
        kind = self.pick([{}, {}, {}, {"symmetric": True}, {"bounds": [-1, 1]}])
        shape = (3, 3) if "symmetric" in kind else self.pick([(4,), (3, 2), (2, 3), (2, 2, 2)])
        self.variables = [cp.Variable(shape, **kind), cp.Variable(self.pick([(), (2,)]))]
        for variable in self.variables:
            variable.value = np.zeros(variable.shape)
        objective = sum(
            cp.sum_squares(own - self.parameter(2 * self.rng.normal(size=own.shape)))
            for own in self.variables
        )
        for _ in range(self.rng.integers(1, 4)):
            objective += cp.sum(self.convex()) / 4
        constraints = [self.constraint() for _ in range(self.pick([0, 0, 1, 2]))]
        sense = self.pick([cp.Minimize(objective), cp.Maximize(-objective)])
        self.problem = cp.Problem(sense, constraints)
        self.forget_values()

    def forget_values(self):
        """With values, CVXPY evaluates atoms as it compiles, and gets `upper_tri`'s shape wrong."""
        for variable in self.variables:
            variable.value = None

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def parameter(self, value, **attributes):
        return cp.Parameter(np.shape(value), value=value, **attributes)

    def data(self, shape):
        value = self.rng.normal(size=shape) / 2
        return self.parameter(value) if self.rng.random() < 0.3 else cp.Constant(value)

    def numbers(self, shape, e):
        """Factors for `e`, of a sign that keeps it convex. Some are 0, and some are all alike."""
        values = self.rng.uniform(0.2, 1.2, self.pick([(), shape, shape]))
        if e.is_affine() and self.is_inner:
            values = values * self.rng.choice([-1, 1], shape)
        return np.broadcast_to(values, shape) * (self.rng.random(shape) > self.pick([0, 0, 0.3]))

    def factor(self, shape, e):
        values = self.numbers(shape, e)
        if self.rng.random() < 0.5:
            return cp.Constant(values)
        return self.parameter(values, nonneg=bool((values >= 0).all()))

    def positive(self, e):
        return e + (1 - e.value)

    def like(self, e):
        return self.pick(self.variables) if self.is_inner else self.convex(depth=1)

    def grown(self, e, table, count, is_inner):
        """After `count` steps from `table`. One that breaks the rules of DPP is drawn again."""
        while count:
            self.is_inner = is_inner
            name = self.pick(list(table))
            try:
                new = table[name](self, e)
            except (ValueError, NotImplementedError):  # CVXPY refuses the shape
                continue
            if new.size <= max(LARGEST, e.size) and new.is_convex() and new.is_dpp():
                self.steps.append(name)
                e = new
                count -= 1
        return e

    def affine(self, depth=3):
        variable = self.variables[self.rng.random() < 0.2]
        return self.grown(variable, AFFINE, self.rng.integers(depth), True)

    def convex(self, depth=4):
        atom = self.grown(self.affine(), CONVEX, 1, True)
        return self.grown(atom, MONOTONE, self.rng.integers(depth), False)

    def constraint(self):
        e = self.affine()
        kind = self.pick(["abs", "norm_inf", "side", "equal", "convex"])
        self.steps.append(f"constraint: {kind}")
        if kind == "equal":
            return cp.sum(e) == self.parameter(np.sum(e.value))
        if kind == "convex":
            e = self.convex(depth=2)
        elif kind != "side":
            e = cp.abs(e) if kind == "abs" else along_an_axis(cp.norm_inf)(self, matrix(e))
        value = self.pick([np.max(e.value), e.value]) + self.rng.uniform(0.2, 1)
        return e <= self.pick([value, self.parameter(value)])


def by_layer(tree):
    parameters = tree.problem.parameters()
    tensors = [torch.tensor(own.value, dtype=torch.float64) for own in parameters]
    for own in parameters:  # the layer must not depend on the values that it was built with
        own.value = own.value + 1
    try:
        layer = CvxpyLayer(tree.problem, parameters, tree.variables)
    finally:
        for own, given in zip(parameters, tensors):
            own.value = given.numpy()
    solution = layer.solve(*tensors, solver_args={"on_failure": "ignore", "time_limit": 20})
    x = np.concatenate([own.flatten() for own in solution.x])
    return solution.status == ssn.Status.SOLVED, solution.objective.item(), x


def by_solver(tree, solver, **options):
    tree.problem.solve(solver=solver, **options)
    if tree.problem.status != cp.OPTIMAL:
        return False, None, None
    x = np.concatenate([np.ravel(own.value) for own in tree.variables])
    return True, tree.problem.solution.opt_val, x


FRONT_ENDS = {"layer": by_layer, "SSN": lambda tree: by_solver(tree, SSN(time_limit=20))}


def judge(seed, front_ends=tuple(FRONT_ENDS)):
    """A verdict and a report for each front end."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CVXPY's, of its back ends and deprecated atoms
        try:
            tree = Tree(seed)
            is_solved, value, x = by_solver(tree, cp.CLARABEL, **TIGHT)
        except Exception as error:  # CVXPY cannot evaluate or compile all that it lets one write
            return dict.fromkeys(front_ends, (NO_REFERENCE, repr(error)))
        if not is_solved:
            return dict.fromkeys(front_ends, (NO_REFERENCE, tree.problem.status))
        return {name: compared(FRONT_ENDS[name], tree, value, x) for name in front_ends}


def compared(front_end, tree, value, x):
    steps = ", ".join(tree.steps)
    tree.forget_values()
    try:
        is_solved, own_value, own_x = front_end(tree)
    except cp.SolverError:
        is_solved = False
    except Exception as error:
        return CRASHED, f"{error!r} on {steps}"
    if not is_solved:
        return UNSOLVED, steps
    gap = abs(own_value - value) / max(1, abs(value))
    distance = abs(own_x - x).max()
    verdict = RIGHT if gap < 1e-4 and distance < 2e-3 else WRONG
    return verdict, f"value off by {gap:.1e} and x by {distance:.1e} on {steps}"


@pytest.mark.parametrize("first", range(0, 60, 10))
def test_trees(first):
    found = {seed: judge(seed, ["layer"])["layer"] for seed in range(first, first + 10)}
    assert not {seed: own for seed, own in found.items() if own[0] not in (RIGHT, NO_REFERENCE)}
    assert sum(verdict == RIGHT for verdict, _ in found.values()) >= 5


@pytest.mark.filterwarnings("ignore")
def test_the_steps_cover_every_affine_atom():
    def family(kind):
        return {kind}.union(*map(family, kind.__subclasses__()))

    tree = Tree(0)
    tree.is_inner = True
    steps = [*AFFINE.values()] * 20
    met = {atom for step in steps for atom in step(tree, cp.Variable((3, 3), nonneg=True)).atoms()}
    abstract = {AffAtom, BinaryOperator, UnaryOperator, wraps.Wrap}
    # CVXPY compiles these only in geometric or complex problems.
    assert family(AffAtom) - met == abstract | {cp.cumprod, cp.real, cp.imag}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", default="0:200", help="first:end, or one seed")
    parser.add_argument("--front-ends", nargs="+", choices=FRONT_ENDS, default=list(FRONT_ENDS))
    parser.add_argument("-v", "--verbose", action="store_true", help="print every verdict")
    given = parser.parse_args()
    first, _, end = given.seeds.partition(":")

    counts = {name: Counter() for name in given.front_ends}
    for seed in range(int(first), int(end or int(first) + 1)):
        for name, (verdict, report) in judge(seed, given.front_ends).items():
            counts[name][verdict] += 1
            if given.verbose or verdict not in (RIGHT, NO_REFERENCE):
                print(f"seed {seed}, {name}: {verdict}; {report}", flush=True)
    print("\n" + " " * 10 + "".join(f"{verdict:>15}" for verdict in VERDICTS))
    for name, count in counts.items():
        print(f"{name:10}" + "".join(f"{count[verdict]:15}" for verdict in VERDICTS))
    return int(any(count[WRONG] + count[UNSOLVED] + count[CRASHED] for count in counts.values()))


if __name__ == "__main__":
    sys.exit(main())
