import socket

import pytest
import torch

torch.set_num_threads(1)


@pytest.fixture
def gloo_on_loopback(monkeypatch):
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", loopback)
