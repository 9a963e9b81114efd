"""A product that runs on the host while its input records a gradient."""

import pytest
import torch
from torch.nn.utils import parametrize
from torch.utils.checkpoint import checkpoint

from tests.operators.catalogue import assert_close
from torch_l1pareto import operators as ops

SHAPE = (256, 256)


def leaf(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, requires_grad=True)


def on_host(y):
    return type(y.grad_fn).__name__ == "_HostProductBackward"


def test_it_is_taken_where_only_the_input_needs_a_gradient():
    x, kernel = leaf(*SHAPE), leaf(3, 3)
    assert on_host(ops.Wavelet(SHAPE)(x)) and on_host(ops.Blur(SHAPE, kernel.detach())(x))
    assert not on_host(ops.Blur(SHAPE, kernel)(x))


@pytest.mark.parametrize(
    "build",
    [
        lambda: ops.Blur(SHAPE, torch.rand(21, 21)),
        lambda: ops.Sense(torch.randn(3, *SHAPE, dtype=torch.complex128), torch.rand(2, *SHAPE) < 0.5),
        lambda: ops.WindowedDCT(100, torch.rand(16), 8),
        lambda: ops.Fourier(SHAPE, centered=True),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_gradient_is_that_of_the_operator_as_it_was(build, dtype):
    A = build()
    x = leaf(*A.in_shape, dtype=dtype)
    y = A(x)
    assert on_host(y)
    expected = 2 * A.H(y.detach()).reshape(-1, *A.in_shape).sum(0)
    A.load_state_dict(build().state_dict())
    y *= 2
    y.backward(y.detach() / 2)
    assert_close(x.grad, expected if dtype.is_complex else expected.real)


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_a_sparse_matrix(layout):
    dense, x = torch.randn(90, 100, dtype=torch.float64).relu(), leaf(3, 100)
    A = ops.Matrix(dense.to_sparse(layout=layout))
    y = A(x)
    assert on_host(y)
    A.matrix.mul_(2)
    assert_close(torch.autograd.grad(y, x, y)[0], x @ dense.T @ dense)


def test_an_operator_from_inference_mode_and_a_checkpoint():
    with torch.inference_mode():
        operators = ops.Blur(SHAPE, torch.rand(3, 3)), ops.Matrix(torch.rand(90, 100).to_sparse())
    for A in operators:
        x = leaf(*A.in_shape)
        for y in A(x), checkpoint(A, x, use_reentrant=False):
            assert_close(torch.autograd.grad(y, x, y.detach())[0], A.gram(x.detach()))


def test_a_frozen_parametrization():
    A, x = ops.Blur(SHAPE, torch.rand(3, 3, dtype=torch.float64)), leaf(*SHAPE)
    parametrize.register_parametrization(A, "kernel", torch.nn.Softplus())
    y = A(x)
    assert_close(torch.autograd.grad(y, x, y.detach())[0], A.gram(x.detach()))
