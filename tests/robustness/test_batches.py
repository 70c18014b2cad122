"""A batch whose items finish at different times equals its items solved alone, with gradients.

Each seed draws the sizes, the settings, and the side of each threshold that the problem falls on.
For a long run:

    PYTHONPATH=tests/helpers python tests/robustness/test_batches.py --seeds 0:20
        [--models lasso qp] [-v]
"""

import argparse
import sys
import traceback
import warnings
import zlib
from collections import Counter
from contextlib import ExitStack, contextmanager
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
import torch
from instances import weighed_sum
from uneven_batches import MODELS, Draw, as_leaves

from torch_ssn import SolverWarning, Status
from torch_ssn import functional as F
from torch_ssn._core import Batched
from torch_ssn._problem.prepared import signatures
from torch_ssn._solver.methods import Method

EQUAL, WARNED, UNSOLVED, WRONG = VERDICTS = "equal", "warned", "unsolved", "WRONG"
X_ERROR, GRADIENT_ERROR = 1e-5, 1e-3

# Groups of constants, with values that put a small problem on their other side.
OTHER_SIDES = {
    "no kernel": {"KERNEL_ENTRIES": 0, "KERNEL_ORDER": 0},
    "small kernel": {"KERNEL_ACTIVE": 3, "KERNEL_ROUNDS": 2},
    "kernel on a Gram matrix": {"KERNEL_GRAM_WORK": 0},
    "sieve": {"SIEVE_COLUMNS": 0, "SIEVE_COST": 0, "MOST_NEW": 1, "_LARGE": 0},
    "submatrix": {"GUESSED_ORDER": 4, "SUBMATRIX_ORDER": 4},
    "unreduced": {"LARGEST_ORDER": 0, "LARGEST_DUAL": 0},
    "large reduced": {"SMALL_REDUCED": 0, "CROWD": 2},
    "no Hessian": {"GRAM_PER_TASK": 0, "SMALL_HESSIAN": 0, "HESSIAN_ENTRIES": 0},
    "admm": {"LEAST_PIXELS": 0, "LEAST_ENTRIES": 0, "LEAST_GRAPH": 0},
    "products": {"LEAST_MATRIX_FREE": 2},
    "detours": {"QUICK_STEPS": 2, "UNLIFTED_STEPS": 1, "STEPS_ON_FIT": 1},
    "costly path": {"INTERIOR_ON_FIT": 0, "POLISH_COST": 0},
    "stays sparse": {"SMALL_MATRIX": 0, "_HOST_OVERHEAD": 0},
    "chunks": {"CHUNK_ENTRIES": 8000, "KEPT_ENTRIES": 0, "KEPT_PER_DATUM": 0},
    "buckets": {"_LEAST_BATCH": 2, "_LEAST_SAVING": 0, "_LEAST_SHARE": 0},
    "subspaces": {"_LEAST_ORDER": 0},
    "screening": {"_SCREEN_FROM": 0, "_LONG": 0},
}
SETTINGS = [{}] * 6 + [
    {"method": "alpdsn"},
    {"method": "alm"},
    {"linear_solver": "cg"},
    {"mixed_precision": True},
]


class Outcome(NamedTuple):
    verdict: str
    report: str
    stages: frozenset = frozenset()
    is_uneven: bool = False


class Answer(NamedTuple):
    solution: object
    gradients: dict
    has_warned: bool


def holders_of(constant):
    modules = [module for name, module in sys.modules.items() if name.startswith("torch_ssn.")]
    return [module for module in modules if constant in vars(module)]


@contextmanager
def patched(groups):
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(signatures, "cache", {}))
        for group in groups:
            for constant, value in OTHER_SIDES[group].items():
                for module in holders_of(constant):
                    stack.enter_context(mock.patch.object(module, constant, value))
        yield


def uncut_state(value, count, path, seen):
    """The paths to tensors that still have `count` items."""
    if torch.is_tensor(value):
        return [path] if value.ndim > 1 and len(value) == count else []
    if id(value) in seen or callable(value):
        return []
    seen.add(id(value))
    if isinstance(value, list | tuple):
        parts = dict(enumerate(value))
    else:
        parts = value if isinstance(value, dict) else getattr(value, "__dict__", {})
    named = ((f"{path}.{name}", part) for name, part in parts.items() if name != "_cache")
    return [found for name, part in named for found in uncut_state(part, count, name, seen)]


@contextmanager
def watching_departures():
    """Lists the methods that some items leave early, and checks that their state is cut."""
    names = []

    def select(method, items):
        names.append(method.name)
        part = Batched.select(method, items)
        assert not (found := uncut_state(part, len(method.like), method.name, set())), found
        return part

    with mock.patch.object(Method, "select", select):
        yield names


def answer(batch, own, settings, is_batch):
    leaves = as_leaves(own)
    solution = batch.function(**leaves, **batch.shared, **settings, on_failure="ignore")
    loss = sum(map(weighed_sum, solution.x)) if is_batch else weighed_sum(solution.x)
    reals = {name: leaf for name, leaf in leaves.items() if leaf.requires_grad}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SolverWarning)
        gradients = torch.autograd.grad(loss, list(reals.values()), materialize_grads=True)
    has_warned = any(warning.category is SolverWarning for warning in caught)
    return Answer(solution, dict(zip(reals, gradients)), has_warned)


def distance(mine, theirs):
    return float((mine - theirs).detach().abs().max() / (0.1 + theirs.detach().abs().max()))


def compare(together, alone, k):
    """The verdict on item k, and its reason."""
    statuses = Status(int(together.solution.status[k])), Status(int(alone.solution.status))
    if statuses != (Status.SOLVED, Status.SOLVED):
        is_false = {Status.INFEASIBLE, Status.UNBOUNDED} & set(statuses)
        return WRONG if is_false else UNSOLVED, f"{statuses[0].name}, alone {statuses[1].name}"
    if not (error := distance(together.solution.x[k], alone.solution.x)) <= X_ERROR:
        return WRONG, f"x is off by {error:.1e}"
    for name, gradient in alone.gradients.items():
        if not (error := distance(together.gradients[name][k], gradient)) <= GRADIENT_ERROR:
            has_warned = together.has_warned or alone.has_warned
            return WARNED if has_warned else WRONG, f"the gradient in {name} is off by {error:.1e}"
    return EQUAL, ""


def judge(model, seed, scales=(1, 2, 3), counts=(3, 5, 7)):
    rng = np.random.default_rng([seed, zlib.crc32(model.encode())])
    draw = Draw(rng, int(rng.choice(counts)), int(rng.choice(scales)))
    batch = MODELS[model](draw)
    settings = {"tol": 1e-8} | draw.pick(*SETTINGS)
    groups = [group for group in OTHER_SIDES if rng.random() < 0.4]
    title = f"{model} {seed}: {draw.count} of scale {draw.scale}, {draw.notes}, {groups}"
    try:
        with patched(groups), watching_departures() as departures:
            together = answer(batch, batch.own, settings, is_batch=True)
            items = ({name: v[k] for name, v in batch.own.items()} for k in range(draw.count))
            alone = [answer(batch, own, settings, is_batch=False) for own in items]
    except Exception:  # the input is valid, and a long run should go on
        return Outcome(WRONG, f"{title}; {traceback.format_exc()}")
    verdicts = [(*compare(together, own, k), k) for k, own in enumerate(alone)]
    verdict, reason, k = max(verdicts, key=lambda found: VERDICTS.index(found[0]))
    stages = frozenset(record.name for record in together.solution.trace)
    is_uneven = bool(departures) or len(together.solution.iterations.unique()) > 1
    return Outcome(verdict, f"{title}; item {k}: {reason}", stages, is_uneven)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("model", MODELS)
def test_a_batch_equals_its_items(model, seed):
    outcome = judge(model, seed, scales=(1, 2), counts=(3,))
    assert outcome.verdict == EQUAL, outcome.report


def test_every_model_is_drawn():
    drawn = {build(Draw(np.random.default_rng(0), 2, 1)).function for build in MODELS.values()}
    others = {"knn_edges", "lam_path", "lambda_max", "rho_path", "tensor_correction"}
    assert drawn >= {getattr(F, name) for name in set(F.__all__) - others if name.islower()}


def test_every_patched_constant_exists():
    assert all(holders_of(name) for group in OTHER_SIDES.values() for name in group)


def seed_range(text):
    first, _, end = text.partition(":")
    return range(int(first), int(end or int(first) + 1))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=seed_range, default="0:20", help="first:end, or one seed")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS, metavar="MODEL")
    parser.add_argument("-v", "--verbose", action="store_true", help="print equal batches too")
    given = parser.parse_args()

    counts = {model: Counter() for model in given.models}
    stages = Counter()
    for seed in given.seeds:
        for model, count in counts.items():
            outcome = judge(model, seed)
            count.update({outcome.verdict: 1, "uneven": int(outcome.is_uneven)})
            stages.update(outcome.stages)
            if given.verbose or outcome.verdict != EQUAL:
                print(f"{outcome.verdict:9}{outcome.report}", flush=True)
    total = sum(counts.values(), Counter())
    columns = (*VERDICTS, "uneven")
    print("\n" + " " * 20 + "".join(f"{column:>10}" for column in columns))
    for model, count in (counts | {"all": total}).items():
        print(f"{model:20}" + "".join(f"{count[column]:10}" for column in columns))
    print("\nBatches by stage:", dict(stages))
    return int(total[WRONG] > 0)


if __name__ == "__main__":
    sys.exit(main())
