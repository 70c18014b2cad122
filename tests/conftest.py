"""A test that reaches a kernel runs a second time without, unless it is marked with a `backend`."""

import os
import socket
from importlib.metadata import version
from unittest.mock import patch

import pytest
import torch
from _pytest.runner import runtestprotocol

import torch_ssn
from torch_ssn._compiled.dense import calls

torch.set_num_threads(1)

# `interop.cvxpy` needs CVXPY 1.9, and so NumPy 2, which the oldest supported versions lack.
HAS_OLD_CVXPY = tuple(map(int, version("cvxpy").split(".")[:2])) < (1, 9)
collect_ignore_glob = ["*/test_cvxpy_*.py", "*/test_cone_terms.py"] if HAS_OLD_CVXPY else []


def pytest_sessionstart(session):
    if not hasattr(session.config, "workerinput"):  # once, and not in each worker
        torch_ssn.precompile()


def pytest_runtest_protocol(item, nextitem):
    marker = item.get_closest_marker("backend")
    item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
    if _run(item, nextitem, marker.args[0] if marker else "auto") and not marker:
        _run(item, nextitem, "torch")
    item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
    return True


def _run(item, nextitem, backend):
    """Returns whether a kernel ran."""
    reached, run = [], calls.run

    def noted(*arguments):
        reached.append(True)
        return run(*arguments)

    with patch.dict(os.environ, TORCH_SSN_BACKEND=backend), patch.object(calls, "run", noted):
        for report in runtestprotocol(item, log=False, nextitem=nextitem):
            if report.failed:
                report.sections.append(("backend", backend))
            item.ihook.pytest_runtest_logreport(report=report)
    return bool(reached)


@pytest.fixture
def gloo_on_loopback(monkeypatch):
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", loopback)
