"""A problem in disguise gets the same answer, or a status that admits failure.

Each instance has a planted answer. It is rescaled by up to 1e±8, given an inactive entry of 1e12,
repeated rows and columns and offsets, rounded to float32 or made sparse. SOLVED must be right in
the first units, and within 1e±6 the status must be SOLVED. For a long run:

    PYTHONPATH=tests/helpers python tests/robustness/test_invariance.py --seeds 0:200
        [--models lasso qp] [--time-limit 5] [-v]

To study a failure, leave transformations out with `--only`, or call

    case, plan = build("qp", 17, only=["rows", "inactive"])
    solution = case.solve(verbose=True)
    print(plan, case.data, case.restore(solution), case.answer)
"""

import argparse
import math
import sys
import time
from collections import Counter
from typing import NamedTuple

import planted_matrices
import planted_programs
import planted_regression
import pytest
from planted import Plan
from support import seed_range

from torch_ssn import Status

MODELS = planted_regression.MODELS | planted_programs.MODELS | planted_matrices.MODELS
RIGHT, UNSOLVED, EXCUSED, WRONG = VERDICTS = "right", "unsolved<=1e6", "unsolved>1e6", "WRONG"


class Outcome(NamedTuple):
    verdict: str
    report: str


def build(model, seed, only=None, digits=None):
    """An instance and its plan.

    `only` keeps just those of the drawn transformations that it names, and `digits` replaces the
    drawn limit on their sizes.
    """
    plan = Plan(model, seed, only, digits)
    return MODELS[model].build(plan), plan


def judge(model, seed, only=None, digits=None, **settings):
    case, plan = build(model, seed, only, digits)
    began, error = time.perf_counter(), math.nan
    try:
        solution = case.solve(**settings)
    except Exception as raised:  # the input is valid, and a long run should go on
        verdict, status = WRONG, repr(raised)
    else:
        code, error = Status(int(solution.status)), case.error(solution)
        status = code.name
        if code == Status.SOLVED:
            verdict = RIGHT if error <= case.allowance else WRONG
        elif code in (Status.INFEASIBLE, Status.UNBOUNDED):
            verdict = WRONG
        else:
            verdict = UNSOLVED if plan.extent <= 6 else EXCUSED
    result = f"{status}, error {error:.1e} of {case.allowance:.0e}"
    seconds = time.perf_counter() - began
    return Outcome(verdict, f"{verdict:13} {model} {seed}: {plan}; {result}, {seconds:.2f} s")


@pytest.mark.parametrize("model", MODELS)
def test_planted_answer(model):
    verdict, report = judge(model, 0, only=())
    assert verdict == RIGHT, report


# Within 1e±6, but beyond the solver: entries of very different sizes under one atom. The README
# lists this limit. They must still not be SOLVED and wrong.
TOO_HARD = {
    ("convex_clustering", 3),
    ("fused_lasso", 5),  # rounding leaves its residual near tol, so the processor decides
    ("graphical_lasso", 5),
    ("l1_ball_1", 2),
    ("slope", 3),
    ("socp", 4),
    ("topk_lasso", 1),
}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("model", MODELS)
def test_right_or_not_solved(model, seed):
    verdict, report = judge(model, seed, max_iter=400)
    assert verdict != WRONG, report
    if verdict == UNSOLVED and (model, seed) in TOO_HARD:
        pytest.xfail(report)
    assert verdict != UNSOLVED, report


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=seed_range, default="0:20", help="first:end, or one seed")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS, metavar="MODEL")
    parser.add_argument("--only", nargs="*", help="the transformations to keep; none if empty")
    parser.add_argument("--digits", type=float, help="rescale by up to 1e±digits")
    parser.add_argument("--time-limit", type=float, default=5, help="seconds for each solve")
    parser.add_argument("--tol", type=float)
    parser.add_argument("-v", "--verbose", action="store_true", help="print right answers too")
    given = parser.parse_args()
    settings = {"time_limit": given.time_limit, "tol": given.tol}

    counts = {model: Counter() for model in given.models}
    for model, count in counts.items():
        for seed in given.seeds:
            verdict, report = judge(model, seed, given.only, given.digits, **settings)
            count[verdict] += 1
            if given.verbose or verdict != RIGHT:
                print(report, flush=True)
    total = sum(counts.values(), Counter())
    print("\n" + " " * 20 + "".join(f"{verdict:>15}" for verdict in VERDICTS))
    for model, count in (counts | {"all": total}).items():
        print(f"{model:20}" + "".join(f"{count[verdict]:15}" for verdict in VERDICTS))
    return int(total[WRONG] + total[UNSOLVED] > 0)


if __name__ == "__main__":
    sys.exit(main())
