"""`torch.jit.trace` cannot follow a solve, so it is refused, and nothing else is disturbed."""

import pytest
import stored_cases
import torch
from instances import INSTANCES, points, tall, targets
from support import close, small_lasso

from torch_ssn import functional as F
from torch_ssn import nn, operators

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace:DeprecationWarning"
)
OTHERS = {
    "a user's layer": lambda b: stored_cases.Denoiser()(b[:, :8]),
    "a prepared call": lambda b: F.lasso(stored_cases.A, stored_cases.B, b[0, 0].abs()).x,
    "lambda_max": lambda b: F.lambda_max(*tall(b)),
    "lam_path": lambda b: F.lam_path(*tall(b), count=2, progress=False).x,
    "rho_path": lambda b: F.rho_path(*tall(b), [4.0], progress=False).x,
    "knn_edges": lambda b: F.knn_edges(points(b)[0][0], 2),
    "tensor_correction": lambda b: F.tensor_correction(b.view(2, 2, 2, 3)),
    "qpth": lambda b: stored_cases.qp_function()(torch.eye(12), b, None, None, None, None),
}


def check_refusal(function, *inputs):
    with pytest.raises(RuntimeError, match="torch.jit.trace cannot record.*torch.compile"):
        torch.jit.trace(function, inputs, check_trace=False)


@pytest.mark.parametrize("name", INSTANCES)
def test_every_model_and_warm_layer_refuses(name):
    instance, b = INSTANCES[name], targets().detach()
    layer = instance.layer(warm_start=True)
    expected = layer(*instance.data(b))
    check_refusal(lambda b: instance(b).x, b)
    check_refusal(lambda b: layer(*instance.data(b)), b)
    close(layer(*instance.data(b)), expected, 1e-4)


@pytest.mark.parametrize("name", OTHERS)
def test_the_other_calls_refuse(name):
    check_refusal(OTHERS[name], targets().detach())


def test_a_cvxpy_layer_refuses():
    pytest.importorskip("cvxpy", minversion="1.9")
    check_refusal(stored_cases.cvxpy_layer("quadratic"), stored_cases.A, stored_cases.B)


def test_a_layer_that_is_traced_as_a_module_refuses():
    layer, (A, b) = nn.Lasso(1.5, learn=True, warm_start=True), small_lasso()
    layer(A, b)
    check_refusal(layer, A, b)
    close(layer(A, 2 * b), [5.5, 1.5])


@pytest.mark.parametrize("op", [operators.Convolution([[1.0, 2, 3]]), operators.Radon([0, 30.0])])
def test_an_operator_on_images_traces_right(op):
    images = stored_cases.numbers(2, 4, 3)
    close(torch.jit.trace(lambda x: op(x), images[0])(images[1]), op(images[1]))
