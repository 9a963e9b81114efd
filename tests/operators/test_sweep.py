"""The fused half step under total variation, against the differences in torch and clipping in NumPy."""

import itertools

import numpy as np
import pytest
import torch

from torch_l1pareto import operators as ops

CPU = torch.device("cpu")
PLANES = [(1, (1, 16)), (3, (2, 17)), (1, (301, 67)), (3, (101, 64))]
VOLUMES = [(2, (1, 1, 19)), (1, (1, 700, 17)), (1, (5, 63, 33)), (3, (3, 41, 32))]


def sweep_of(L):
    return L._plan(torch.float32, CPU)[0].on_arrays.sweep


@pytest.mark.parametrize(
    "dtype, cases, stacked, weighted",
    [
        (torch.float64, PLANES, True, True),
        (torch.float64, PLANES, False, True),
        (torch.complex64, PLANES, True, True),
        (torch.float32, VOLUMES, True, False),
        (torch.complex128, VOLUMES, False, True),
    ],
)
def test_a_sweep_is_its_parts(dtype, cases, stacked, weighted, two_threads):
    for (items, shape), boundary in itertools.product(cases, ["reflect", "circular"]):
        L = ops.FiniteDifference(shape, boundary=boundary)
        forward, adjoint = L._torch_plan(dtype.to_real(), CPU)
        z, v, p = (torch.randn(items, *size, dtype=dtype) for size in (shape, shape, L.out_shape))
        step, length = (0.1 + torch.rand(2, items, dtype=torch.float64)).numpy()
        w = torch.randn(items if len(shape) == 2 else 1, *p[0, : 1 if stacked else None].shape).relu().to(z.real)
        c = p.numpy() + np.einsum("i,i...->i...", step, forward(z).numpy())
        moduli = np.linalg.norm(c, axis=1, keepdims=True) if stacked else abs(c)
        new_p = torch.from_numpy(1.5 * c * np.minimum(1, (w.numpy() if weighted else 1) / moduli)) - 0.5 * p
        new_v = adjoint(new_p)
        x = z - torch.from_numpy(np.einsum("i,i...->i...", length, (new_v - v).numpy()))

        state = tuple(vector.flatten(1).numpy().copy() for vector in (z, p, v))
        found = sweep_of(L)(state, step, 1.5, length, w.flatten(1).numpy() if weighted else None, stacked)
        for ours, expected in zip((*found, *state), (new_p, new_v, x, z, p, v), strict=True):
            np.testing.assert_allclose(ours, expected.flatten(1), rtol=0, atol=100 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("size, step, weight", [(1e25, 1, 1), (1e-25, 1, 1e-25), (1, 1e-44, 1)])
def test_a_sweep_declines_what_single_precision_cannot_hold(size, step, weight):
    z, p = (size * torch.randn(1, n * 64, dtype=torch.complex64).numpy() for n in (1, 2))
    weights = np.full((1, 64), weight, np.float32)
    assert sweep_of(ops.FiniteDifference((2, 32)))((z, p, z), step, 1.5, 1.0, weights, True) is None
