"""Instances with a known answer, and the random choice of how to disguise them.

A generator picks the answer and its multipliers first, and then data that meet the optimality
conditions, with margins and a conditioning that keep the answer stable. A transformation changes
the data and says how to map a solution back. The families are in the `planted_*` modules.
"""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse
import torch

HUGE = 1e12
MARGIN = 0.8  # a multiplier that is inside its set stays within this share of it


@dataclass
class Case:
    """`function(**data)` has the solution `answer`, once that is mapped back to the first units."""

    function: Callable
    data: dict
    answer: np.ndarray
    facts: dict = field(default_factory=dict)
    """What a transformation must know of the answer, such as which entries are inactive."""
    allowance: float = 1e-4
    inverses: list = field(default_factory=list)

    def solve(self, **settings):
        return self.function(**self.data, **{"on_failure": "ignore", **settings})

    def restore(self, solution):
        """x in the units of `answer`. A regression's intercept comes last."""
        x = solution.x.double().numpy()
        if solution.intercept is not None:
            x = np.append(x, float(solution.intercept))
        for inverse in reversed(self.inverses):
            x = inverse(x)
        return x

    def error(self, solution):
        return float(abs(self.restore(solution) - self.answer).max() / abs(self.answer).max())

    def multiply(self, factor, *names):
        """Those of the named inputs that this model has."""
        for name in self.data.keys() & names:
            self.data[name] = self.data[name] * factor


class Plan:
    """Which transformations an instance gets, and how large they are.

    Each has its own random stream, so that `only` can leave some out and keep the rest the same.
    """

    def __init__(self, model, seed, only=None, digits=None):
        self.model, self.seed, self.only = model, seed, only
        self.digits = digits or self.stream("digits").choice([2, 4, 6, 6, 8])
        self.notes = []
        self.extent = 0.0  # the largest |log10| of a factor or an offset

    def stream(self, name):
        return np.random.default_rng([self.seed, zlib.crc32(f"{self.model} {name}".encode())])

    def has(self, name):
        share = 0.25 if name == "float32" else 0.45
        drawn = self.stream(f"has {name}").random() < share
        return drawn and (self.only is None or name in self.only)

    def __str__(self):
        return ", ".join(self.notes) or "plain"


class Draw:
    """The random sizes of one transformation, which it records in the plan.

    Factors are powers of 2. So rescaling is exact, and repeated rows stay exactly dependent after
    rounding: if they were only nearly so, they would be two constraints with another answer.
    """

    def __init__(self, plan, name):
        self.plan, self.name, self.rng = plan, name, plan.stream(name)

    def note(self, text=None):
        self.plan.notes.append(self.name if text is None else f"{self.name}({text})")

    def factor(self):
        return float(self.factors(1)[0])

    def factors(self, count, power=1):
        """All different, all alike, or all 1 but one. Their `power` is what scales the data."""
        rng, reach = self.rng, self.plan.digits * math.log2(10) / power
        far = rng.choice([-1, 1]) * rng.uniform(0.7, 1)
        kind = rng.choice(["each", "each", "one", "all"]) if count > 1 else "all"
        shares = {
            "each": rng.uniform(-1, 1, count),
            "one": far * (np.arange(count) == rng.integers(count)),
            "all": np.full(count, far),
        }[kind]
        factors = 2.0 ** np.trunc(reach * shares)
        low, high = factors.min() ** power, factors.max() ** power
        self._record(f"{low:.0e}" if kind == "all" else f"{kind} {low:.0e}..{high:.0e}", low, high)
        return factors

    def offset(self, case, what, shape=(), *, removable=True):
        """Large values of either sign, to add to data of size 1.

        Centring cannot take away an offset that is not `removable`. It makes the problem that much
        worse conditioned under a relative tolerance, so it is kept smaller and allowed for.
        """
        digits = self.plan.digits * self.rng.uniform(0.7, 1) / (1 if removable else 2)
        size = 10.0 if self.plan.has("float32") else 10.0**digits  # or rounding leaves no data
        if not removable:
            case.allowance += 3e-6 * size
        self._record(f"{what} {size:.0e}", size)
        return size * self.rng.uniform(0.3, 1, shape) * self.rng.choice([-1, 1], shape)

    def repeats(self, count):
        """An index that takes each of `count` things, and then some of them again."""
        again = self.rng.choice(count, self.rng.integers(1, count + 1))
        self.note(f"{count}+{len(again)}")
        return np.r_[np.arange(count), again]

    def pick(self, mask):
        """The index of one true entry."""
        return tuple(self.rng.choice(np.argwhere(mask)))

    def _record(self, text, *sizes):
        self.note(text)
        self.plan.extent = max(self.plan.extent, *(abs(math.log10(size)) for size in sizes))


@dataclass
class Model:
    plant: Callable
    """(rng, plan) to a `Case`, or to None if that draw is badly conditioned."""
    transformations: dict
    """Functions of (case, draw) by name, in the order in which they apply."""

    def build(self, plan):
        rng, case = plan.stream("instance"), None
        while case is None:
            plan.notes.clear()
            case = self.plant(rng, plan)
        for name, transform in (self.transformations | STORAGE).items():
            if plan.has(name):
                transform(case, Draw(plan, name))
        return case


def to_float32(case, draw):
    reals = {
        name: np.array(value)
        for name, value in case.data.items()
        if name not in ("norm", "q") and np.asarray(value).dtype == np.float64
    }
    sizes = abs(np.concatenate([value.ravel() for value in reals.values()]))
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    if sizes.min() < 1e-37 or sizes.max() > 1e37:  # several rescalings left float32's range
        return
    draw.note()
    case.data |= {name: value.astype(np.float32) for name, value in reals.items()}
    if "bounds" in reals:
        case.data["bounds"] = tuple(case.data["bounds"])


LAYOUTS = {
    "torch csr": lambda matrix: torch.tensor(matrix).to_sparse_csr(),
    "torch coo": lambda matrix: torch.tensor(matrix).to_sparse_coo(),
    "scipy csc": scipy.sparse.csc_array,
}


def to_sparse(case, draw):
    layout = draw.rng.choice(list(LAYOUTS))
    if names := case.data.keys() & {"A", "Q", "S", "op"}:
        draw.note(layout)
        case.data.update({name: LAYOUTS[layout](case.data[name]) for name in names})


STORAGE = {"float32": to_float32, "sparse": to_sparse}


def signed(rng, shape=()):
    """Values of size about 1, and well away from 0."""
    return rng.uniform(0.5, 1.5, shape) * rng.choice([-1, 1], shape)


def some(rng, count, chosen):
    """A mask with `chosen` true entries."""
    return rng.permutation(count) < chosen


def sign_or_inside(rng, x):
    """A subgradient of ‖x‖₁."""
    return np.where(x == 0, rng.uniform(-MARGIN, MARGIN, x.shape), np.sign(x))


def direction_or_inside(rng, x):
    """A subgradient of the 2-norm of each vector along the last axis."""
    size = np.linalg.norm(x, axis=-1, keepdims=True)
    inside = rng.uniform(-MARGIN, MARGIN, x.shape) / math.sqrt(x.shape[-1])
    return np.where(size == 0, inside, x / np.where(size == 0, 1, size))


def is_injective(matrix, least=0.2):
    rows, columns = matrix.shape
    return columns == 0 or (rows >= columns and np.linalg.svd(matrix)[1][-1] >= least)


def add_up_copies(index):
    """Maps x on repeated columns to the sum over each column's copies, which alone is unique."""
    return lambda x: np.bincount(index, x)
