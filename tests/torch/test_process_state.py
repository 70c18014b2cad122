"""The library needs nothing of the process that another thread or a later torch may change."""

import subprocess
import sys
import threading
import warnings
from pathlib import Path

import pytest
import torch
from support import close, regression_data, small_lasso

import torch_ssn as ssn
from torch_ssn import functional as F
from torch_ssn._core import collected_warnings


def test_collecting_warnings_leaves_other_threads_alone():
    def unsolved():
        F.lasso(*regression_data(), 0.1, method="alm", max_iter=0)

    with pytest.warns(ssn.SolverWarning, match="MAX_ITER") as shown:
        with collected_warnings() as messages:
            unsolved()
            thread = threading.Thread(target=unsolved)
            thread.start()
            thread.join()
        unsolved()
    assert len(messages) == 1 and len(shown) == 2


def test_trial_solves_do_not_swap_the_filters(monkeypatch):
    callers, enter = [], warnings.catch_warnings.__enter__

    def recording(self):
        callers.append(sys._getframe(1).f_globals["__name__"])
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", recording)
    A, b = small_lasso()
    layer = ssn.nn.Lasso(weights=[1.0, 1.0], learn=True, sample_weight=torch.ones(3))
    layer.init_lam(A, b)
    close(torch.compile(layer, fullgraph=True, backend="aot_eager")(A, b), layer(A, b))
    assert not [name for name in callers if name.startswith("torch_ssn")]


WITHOUT_PRIVATE_NAMES = """
import torch, torch._dynamo
frames = torch._C._dynamo.eval_frame
hidden = vars(frames).pop("_FrameExecStrategy")
import torch_ssn as ssn
frames._FrameExecStrategy = hidden  # this release's compiler needs it
layer, b = ssn.nn.Lasso(1.0), torch.tensor([3.0, 0.5], requires_grad=True)
whole = torch.compile(layer, fullgraph=True, backend="aot_eager")
broken = torch.compile(lambda A, b: ssn.functional.lasso(A, b, 1.0).x, backend="aot_eager")
for call in layer, whole, broken:
    x = call(torch.eye(2), b)
    print(*x.tolist(), *torch.autograd.grad(x.sum(), b)[0].tolist())
"""


def test_it_works_without_the_private_names_of_dynamo():
    command, root = [sys.executable, "-c", WITHOUT_PRIVATE_NAMES], Path(ssn.__file__).parents[1]
    printed = subprocess.run(command, stdout=subprocess.PIPE, cwd=root, check=True).stdout
    close([float(word) for word in printed.split()], [2, 0, 1, 0] * 3)
