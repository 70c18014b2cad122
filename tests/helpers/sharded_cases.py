"""What each of two processes runs for test_sharded.py. Each case returns what is to be checked."""

import sys
import time
import warnings
from contextlib import nullcontext
from datetime import timedelta
from functools import partial

import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_ssn as ssn
from torch_ssn import functional as F

# Odd sizes make the shards unequal. "sieved" has a working set, and "column" an empty shard.
SHAPES = {"tall": (301, 13), "wide": (9, 21), "sieved": (41, 7501), "column": (9, 1)}
MODELS = {
    "lasso tall": {},
    "lasso wide": {},
    "lasso sieved": {},
    "lasso column": {},
    "lasso tall intercept": {"intercept": True, "positive": True},
    "elastic_net wide intercept": {"intercept": True},
    "group_lasso tall": {},
    "group_lasso sieved": {},
    "logistic_lasso tall intercept": {"intercept": True},
    "logistic_lasso sieved": {},
}
MEASURED = ["lasso tall", "lasso sieved"]  # for their largest tensor
# The plain Lassos run by rows and by columns, and the others take turns.
RUNS = [(case, axis) for case in list(MODELS)[:4] for axis in (0, 1)]
RUNS += [(case, k % 2) for k, case in enumerate(list(MODELS)[4:], 1)]


def draw(*shape, seed):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def inputs(case):
    model, shape = case.split()[:2]
    m, n = SHAPES[shape]
    A, batch = draw(m, n, seed=0), (2,) if shape in ("tall", "wide") else ()
    b = A[:, :: max(n // 3, 1)].sum(1) + draw(*batch, m, seed=1)
    given = {"A": A + 3 * ("intercept" in case), "b": b, "lam": 0.3 * (b @ A).abs().max()}
    given["weights"] = 1 + draw(-(-n // 4) if model == "group_lasso" else n, seed=2).abs() / 9
    if model in ("logistic_lasso", "group_lasso"):
        given["lam"] = given["lam"] / (4 if model == "logistic_lasso" else 1)
    if "intercept" in case:
        given["sample_weight"] = 0.5 + draw(m, seed=3).abs()
    return given


def loss_and_solution(case, A, b, lam, **options):
    model = case.split()[0]
    more = {"elastic_net": (0.5,), "group_lasso": (torch.arange(A.shape[1]) // 4,)}.get(model, ())
    b = b.detach().sign() if model == "logistic_lasso" else b
    found = getattr(F, model)(A, b, lam, *more, tol=1e-10, **options, **MODELS[case])
    terms = found.x, found.duals[0], found.intercept, found.objective / 100
    return sum((term * draw(*term.shape, seed=4)).sum() for term in terms), found


class Largest(TorchDispatchMode):
    """The most entries in any plain tensor that an operation returns."""

    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        sizes = [t.numel() for t in tree_leaves(result) if type(t) is torch.Tensor and t.ndim > 1]
        self.entries = max([self.entries, *sizes])
        return result


def solved(case, spread):
    given = {name: value.requires_grad_() for name, value in inputs(case).items()}
    given["A"] = spread(given["A"].detach()).requires_grad_()
    largest = Largest()
    with largest if case in MEASURED else nullcontext():
        loss, found = loss_and_solution(case, **given)
        loss.backward()
    gradients = {name: value.grad for name, value in given.items() if value.grad is not None}
    assert gradients["A"].placements == given["A"].placements
    gradients["A"] = gradients["A"].full_tensor()
    return {"solution": found, "gradients": gradients, "largest": largest.entries}


def trained(spread):
    A, b, *_ = inputs("lasso tall").values()
    layer = ssn.nn.Lasso(learn=True, warm_start=True, intercept=True).double()
    layer.init_lam(spread(A), b)
    optimiser = torch.optim.SGD(layer.parameters(), lr=0.5)
    for _ in range(2):
        optimiser.zero_grad()
        (layer(spread(A), b) - 1).square().sum().backward()
        optimiser.step()
    return layer.lam.detach()


def unlike_processes(spread):
    """One is late and has another clock, and each has a loss of its own."""
    A, b, lam, _ = inputs("lasso sieved").values()
    A, rank = spread(A), dist.get_rank()
    time.sleep(0.05 * rank)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        hurried = F.lasso(A, b, lam / 100, time_limit=[1e-3, 1e3][rank])
    x = F.lasso(A, b, lam.requires_grad_(), time_limit=[1e3, 0][rank]).x
    (x.sum() * (1 + 2 * rank)).backward()
    return hurried, [note.category for note in caught], lam.grad


def in_float32(spread):
    A, b, lam, _ = inputs("lasso sieved").values()
    return F.lasso(spread(A.float()), spread(b.float(), 0), lam).x


def errors(spread):
    from torch.distributed.tensor import DTensor, Partial, Shard

    (A, b, *_), rank = inputs("lasso tall").values(), dist.get_rank()
    sharded, lam = spread(A), torch.tensor(1.0, requires_grad=True)
    broken = A.clone()
    broken[-1, -1] = torch.nan
    of_local = partial(DTensor.from_local, device_mesh=sharded.device_mesh)
    calls = {
        "A contains NaN": lambda: F.lasso(spread(broken), b, 1.0),
        "b must have shape": lambda: F.lasso(sharded, b[:, 1:], 1.0),
        "b differs between ranks": lambda: F.lasso(sharded, b.roll(rank, -1), 1.0),
        "lam differs between ranks": lambda: F.lasso(sharded, b, lam.detach() if rank else lam),
        "A differs between": lambda: F.lasso(of_local(A[rank:], placements=[Shard(0)]), b, 1.0),
        "redistribute it": lambda: F.lasso(of_local(A, placements=[Partial()]), b, 1.0),
        "one real floating matrix": lambda: F.lasso(spread(A.expand(2, -1, -1)), b, 1.0),
        "constraints cannot": lambda: F.lasso(sharded, b, 1, constraints=[ssn.Constraint(A, 0)]),
        "a complex b cannot": lambda: F.lasso(sharded, 1j * b, 1.0),
        "A is a DTensor": lambda: F.sqrt_lasso(sharded, b, 1.0),
        "MAX_ITER": lambda: F.lasso(sharded, b, 1.0, max_iter=0, on_failure="raise"),
        "only first derivatives": lambda: torch.autograd.grad(
            F.lasso(sharded, b, lam).x.sum(), lam, create_graph=True
        ),
    }
    raised = dict.fromkeys(calls, "nothing")
    for words, call in calls.items():
        try:
            call()
        except (ValueError, TypeError, RuntimeError) as error:
            raised[words] = str(error)
    return raised


def work(rank, folder):
    results = {"imported": "torch.distributed.tensor" in sys.modules}
    from torch.distributed.tensor import Replicate, Shard, distribute_tensor, init_device_mesh

    torch.set_num_threads(1)
    store = dist.FileStore(str(folder / "store"), 2)
    dist.init_process_group("gloo", None, timedelta(seconds=120), 2, rank, store)
    mesh = init_device_mesh("cpu", (2,))

    def cutting(usual):
        def spread(A, axis=usual):
            placement = Replicate() if axis is None else Shard(axis)
            return distribute_tensor(A, mesh, [placement], src_data_rank=None)

        return spread

    results |= {(case, axis): solved(case, cutting(axis)) for case, axis in RUNS}
    results["trained"] = [trained(cutting(axis)) for axis in (0, None)]
    results |= {run.__name__: run(cutting(1)) for run in (unlike_processes, in_float32, errors)}
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()
