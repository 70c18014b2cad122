"""The factors that the dense kernel leaves for backward."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._compiled import ABSENT, NO_VECTOR, Found, differentiate, for_backward, records
from ..._core import from_host, host_array
from ..kernels import crew
from .kept_factor import Adjoints, KeptFactor


class KernelFactor(KeptFactor):
    def __init__(
        self, data: records.LeastSquaresData | records.QuadraticData, found: Found
    ) -> None:
        """`data` is private to it."""
        self.data = for_backward(data, data.A)
        self.found = found
        self.is_dual = isinstance(data, records.QuadraticData)

    @property
    def entries(self) -> int:
        return 0  # the kernel has kept within the same bound

    def adjoints(self, x_cotangent: Tensor, y_cotangent: Tensor | None) -> Adjoints:
        answers, factors, _ = self.found
        has_duals = y_cotangent is not None and answers.y.size > 0
        given = records.Cotangents(
            host_array(x_cotangent, answers.x.shape),
            -host_array(y_cotangent, answers.y.shape) if has_duals else ABSENT,
            NO_VECTOR,
            NO_VECTOR,
        )
        gradients, _ = differentiate(self.data, self.found, given, (), crew())
        verdict = gradients.verdict[:, None]
        is_left = verdict == records.LEFT
        in_x = in_w = np.where(is_left, 0.0, gradients.adjoint)
        if self.is_dual:
            in_w = np.where(is_left, 0.0, gradients.lower) + np.where(is_left, 0.0, gradients.upper)
        signs = np.where(factors.states == records.POSITIVE, 1.0, -1.0)
        if not factors.states.size:  # a program without rows or bounds has one infinite pair
            in_w = signs = np.zeros(verdict.shape)
        dtype, device = x_cotangent.dtype, x_cotangent.device
        return Adjoints(
            of_x=from_host(in_x, dtype, device),
            of_w=from_host(in_w, dtype, device),
            w=from_host(signs, dtype, device),
            is_left=from_host(is_left, torch.bool, device),
            ambiguous=int((verdict == records.AMBIGUOUS).sum()),
        )
