import socket
from importlib.metadata import version

import pytest
import torch

torch.set_num_threads(1)

# `interop.cvxpy` needs CVXPY 1.9, and so NumPy 2, which the oldest supported versions lack.
HAS_OLD_CVXPY = tuple(map(int, version("cvxpy").split(".")[:2])) < (1, 9)
collect_ignore_glob = ["*/test_cvxpy_*.py", "*/test_cone_terms.py"] if HAS_OLD_CVXPY else []


@pytest.fixture
def gloo_on_loopback(monkeypatch):
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", loopback)
