"""Another device's routes and PyTorch's global switches, for the length of a `with`."""

from contextlib import contextmanager
from unittest.mock import patch

import torch

from torch_ssn._core import devices


def pretend(kind):
    """CPU tensors take the routes of that type of device."""
    return patch.dict(devices._TRAITS, cpu=devices._TRAITS[kind])


@contextmanager
def deterministic():
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


@contextmanager
def tf32():
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")
