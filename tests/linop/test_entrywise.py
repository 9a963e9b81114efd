"""Arrays large enough for the compiled loops, beside NumPy."""

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

import torch_l1pareto as l1
from torch_l1pareto import operators as ops
from torch_l1pareto.linop import entrywise
from torch_l1pareto.linop.host import array_maps

pytestmark = pytest.mark.usefixtures("two_threads")

N = 2**17 + 3


def draw(shape, dtype, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def assert_same(found, expected):
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    assert (abs(found - expected) <= 2 * np.finfo(expected.dtype).eps * abs(expected)).all()


@pytest.mark.parametrize("name", ["add", "multiply"])
@pytest.mark.parametrize("dtypes", ["ff", "FF", "fF", "Dd"])
@pytest.mark.parametrize(
    "shapes",
    [
        ((N,), (N,)),
        ((3, N), (N,)),
        ((N,), (3, N)),
        ((2, 3, N), (1, 3, N)),
        ((2, 3, N), (2, 1, N)),
        ((3, N), (3, 1)),
        ((3, 1, N), (2, N)),
        ((N, 3), (3,)),
        ((N,), (1, N)),
        ((0, N), (N,)),
    ],
)
def test_sums_and_products_broadcast(name, dtypes, shapes):
    a, b = map(draw, shapes, dtypes, (0, 1))
    before = a.copy(), b.copy()
    assert_same(getattr(entrywise, name)(a, b), getattr(np, name)(a, b))
    assert np.array_equal(a, before[0]) and np.array_equal(b, before[1])


@pytest.mark.parametrize("dtype", "fD")
@pytest.mark.parametrize("factor", [-0.3, 0.3 - 2j])
def test_a_factor_takes_the_precision_of_the_array(dtype, factor):
    a = draw((2, N), dtype)
    assert_same(entrywise.scale(a, factor), a * factor)


@pytest.mark.parametrize("dtypes", ["fff", "fFf"])
@pytest.mark.parametrize("batch", [(), (3,), (2, 2)])
def test_parts_are_joined(dtypes, batch):
    parts = [draw((*batch, n), dtype) for n, dtype in zip((N, 1, 2 * N), dtypes, strict=True)]
    assert_same(entrywise.concatenate(parts), np.concatenate(parts, -1))


@pytest.mark.parametrize("n", [10, N])
def test_the_positive_part_keeps_nan(n):
    a = draw((2, n), "f")
    a[1, :3] = np.nan, np.inf, -np.inf
    assert np.array_equal(entrywise.positive_part(a), np.maximum(a, 0), equal_nan=True)


def test_arrays_may_be_strided():
    whole = draw((2, 3 * N), "f")
    a, b = whole[:, :N], whole[:, N::2]
    assert_same(entrywise.add(a, b), a + b)
    assert_same(entrywise.multiply(a.copy(), b), a * b)
    assert_same(entrywise.scale(b, 2.0), 2 * b)
    assert_same(entrywise.positive_part(b), np.maximum(b, 0))
    assert_same(entrywise.concatenate([a, b]), np.concatenate([a, b], -1))


class Calls(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.seen.append(function)
        return function(*args, **(kwargs or {}))


def test_planned_combinations_leave_torch_and_its_threads_alone():
    d, x = draw((N,), "f"), draw((2 * N,), "f", 1)
    D = ops.Diagonal(d)
    A = l1.hstack(2 * D, D + ops.Identity(N))
    forward, adjoint = array_maps(A._plan(torch.float32, torch.device("cpu")))
    with Calls() as calls:
        found = adjoint(forward(x))
    assert calls.seen == []
    y = 2 * d * x[:N] + (d + 1) * x[N:]
    np.testing.assert_allclose(found, np.concatenate([2 * d * y, (d + 1) * y]), atol=1e-4)
