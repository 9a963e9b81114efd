"""The gauges of the built-in norms, beside NumPy and beside the norms' own methods."""

import numpy as np
import pytest
import torch

import torch_l1pareto as l1
from torch_l1pareto.kernels import pool
from torch_l1pareto.kernels.numba_kernels import NumbaKernels
from torch_l1pareto.kernels.torch_kernels import TorchKernels
from torch_l1pareto.solver.gauge import GainGauge, Gauge
from torch_l1pareto.solver.norm_gauges import NormGauge, gauge_of

CPU = torch.device("cpu")
SHAPE = (3, 5, 2100)  # an item is worth two threads, and its last axis is no whole number of runs
GROUPINGS = [0, 1, 2, (0, 1), (0, 2), (1, 2), (0, 1, 2), "labels"]


def grouping(dim):
    """The keywords of a GroupL1, a label for each entry, and the shape of the weights."""
    if dim == "labels":
        labels = np.random.default_rng(0).permutation(np.prod(SHAPE)).reshape(SHAPE) % 4001
        return {"groups": 3 * labels - 7}, labels.ravel(), (4001,)
    others = tuple(size for axis, size in enumerate(SHAPE) if axis not in np.atleast_1d(dim))
    labels = np.expand_dims(np.arange(np.prod(others, dtype=int)).reshape(others), dim)
    return {"dim": dim}, np.broadcast_to(labels, SHAPE).ravel(), others


def both_gauges(norm, items, precision):
    for kernels in (NumbaKernels(items == 1), TorchKernels(CPU, on_host=True)):
        yield kernels, gauge_of(kernels, norm, SHAPE, (items,), precision, CPU)


def assert_near(found, expected, dtype):
    expected = np.asarray(expected)
    assert np.abs(np.asarray(found) - expected).max() <= 300 * torch.finfo(dtype).eps * np.abs(expected).max()


@pytest.mark.parametrize("dtype, items, weighted", [(torch.float64, 1, False), (torch.complex64, 3, True)])
@pytest.mark.parametrize("dim", GROUPINGS, ids=str)
@pool.pooling()
def test_groups_are_those_of_numpy(dim, dtype, items, weighted, two_threads):
    keywords, labels, weight_shape = grouping(dim)
    weights = 0.5 + torch.rand(items, *weight_shape) if weighted else None
    c = torch.randn(items, len(labels), dtype=dtype) * torch.from_numpy(labels % 7 != 1)  # some groups are zero
    w, values = weights.reshape(items, -1).double().numpy() if weighted else 1.0, c.numpy().copy()
    moduli = np.stack([np.bincount(labels, abs(row).astype(float) ** 2) for row in values]) ** 0.5
    theta = 0.6 * (moduli / w).max(1)
    kept = np.maximum(moduli - theta[:, None] * w, 0)

    def resized(wanted):
        return values * (wanted / np.maximum(moduli, 1e-300))[:, labels]

    for kernels, gauge in both_gauges(l1.GroupL1(**keywords, weights=weights), items, dtype.to_real()):
        vector, numbers = kernels.from_tensor(c), kernels.xp.from_host
        assert_near(gauge.value(vector), (w * moduli).sum(1), dtype)
        assert_near(gauge.dual(vector), (moduli / w).max(1), dtype)
        for found in (gauge.shrink(vector, numbers(theta)), gauge.project(vector, numbers((w * kept).sum(1)))):
            for field, expected in zip(found, (resized(kept), theta, (w * kept).sum(1)), strict=True):
                assert_near(field, expected, dtype)
        steps = np.arange(1.0, items + 1) / 4
        start = kernels.combine((numbers(1 - 2 * steps), vector))
        clipped = gauge.clip(start, kernels.combine((2.0, vector)), numbers(steps), 1.5)
        assert_near(clipped, 1.5 * resized(np.minimum(moduli, w)) - 0.5 * (1 - 2 * steps[:, None]) * values, dtype)
    assert np.array_equal(c.numpy(), values)


@pytest.mark.parametrize("shape, dim", [((2, 400_000), 1), ((400_000, 2), 0), ((50_000, 16), 0)])
def test_long_groups_keep_single_precision(shape, dim):
    x = np.full((1, 800_000), 0.1, np.float32)
    gauge = gauge_of(NumbaKernels(True), l1.GroupL1(dim=dim), shape, (), torch.float32, CPU)
    assert gauge.dual(x) == pytest.approx(0.1 * shape[dim] ** 0.5, rel=2e-7)


@pytest.mark.parametrize("radius", [None, 0.0, 300.0, 1e9])
@pytest.mark.parametrize("norm", [l1.NonNegativeL1(0.5 + torch.arange(2100) / 2100), l1.GroupL1(dim=1)], ids=repr)
@np.errstate(invalid="ignore")
def test_a_step_is_that_of_the_norms_own_methods(norm, radius, two_threads):
    tensors = torch.randn(4, 2, np.prod(SHAPE), dtype=torch.float64)
    for kernels, gauge in both_gauges(norm, 2, torch.float64):
        x, old_x, g, old_g = map(kernels.from_tensor, tensors)
        numbers = [None if value is None else kernels.xp.full(x, value) for value in (0.7, 0.4, 1.5, radius)]
        plain = NormGauge(kernels, gauge.weights, norm, SHAPE)
        found, expected = (each.step((x, old_x), (g, old_g), *numbers) for each in (gauge, plain))
        for ours, theirs in zip((*found, gauge.dual(g)), (*expected, plain.dual(g)), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
@pytest.mark.parametrize(("items", "weighted"), [(1, False), (3, True)])
@np.errstate(invalid="ignore")
def test_gains_act_as_scaled_columns_do(dtype, items, weighted, two_threads):
    n, real, kernels = 40_003, dtype.to_real(), NumbaKernels(items == 1)
    D, w = (2.0 ** torch.randint(4, (items, n))).to(real), 0.5 + torch.rand(1, n, dtype=real)
    gauge = GainGauge(Gauge(kernels, w.numpy() if weighted else None), D.square().float().numpy())
    scaled = Gauge(TorchKernels(CPU, on_host=True), D * w if weighted else D)
    envelope = 0.02 + torch.sin(torch.linspace(0, 30, n)) ** 40
    points, gradients = torch.randn(2, 2, items, n, dtype=dtype) * envelope
    points = points * (envelope > 0.5)
    results = []
    for each, unit in ((gauge, torch.ones_like(D)), (scaled, D)):
        vector, full = each.kernels.from_tensor, each.kernels.xp.full
        x, g = tuple(map(vector, points / unit)), tuple(map(vector, gradients * unit))
        half, one, radius = (full(x[0], value) for value in (0.5, 1, 2e3))
        numbers = [*map(each.dual, g), each.norm2((half, x[0]), (-1.0, each.direction(g[1])))]
        compared = each.compare(*x, (half, g[0]), ((one, x[1]), (-half, x[0])))
        sums = [torch.as_tensor(getattr(compared, name)).flatten() for name in compared.NAMES]
        numbers.append(torch.stack(sums))  # together, as an inner product is only as accurate as the norms
        c, blended = each.blend((half, each.kernels.spendable(x[0])), ((one, x[1]), (half, g[0]), (one, x[0])), one)
        steps = [each.step(x, g, half, half, one, limit) for limit in (None, radius)]
        outcomes = [*steps, each.shrink(x[0], half), each.project(x[0], radius / 4), blended, (c,)]
        numbers += [number for outcome in outcomes for number in outcome[1:]]
        results.append([*numbers, *(torch.as_tensor(outcome[0]) * unit for outcome in outcomes)])
    for ours, theirs in zip(*results, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=30 * torch.finfo(dtype).eps * theirs.abs().max())


@pytest.mark.parametrize("norm", [l1.NonNegativeL1(), l1.GroupL1(dim=0), l1.GroupL1(dim=2)], ids=repr)
def test_nan_is_never_hidden(norm):
    c = torch.randn(2, np.prod(SHAPE), dtype=torch.float64)
    c[0, 77] = torch.nan
    for kernels, gauge in both_gauges(norm, 2, torch.float64):
        vector, one = kernels.from_tensor(c), kernels.xp.full(c, 1)
        for numbers in (gauge.dual(vector), gauge.shrink(vector, one).norm, gauge.project(vector, one).norm):
            assert np.isnan(kernels.xp.read(numbers)).tolist() == [True, False]


def test_a_subclass_keeps_its_own_methods():
    class Doubled(l1.GroupL1):
        def _moduli(self, x):
            return 2 * super()._moduli(x)

    kernels, x = NumbaKernels(True), np.array([[3.0, 4.0]])
    assert gauge_of(kernels, Doubled(dim=0), (2,), (), torch.float64, CPU).value(x) == 10


def test_labels_that_were_replaced_are_an_error():
    norm = l1.GroupL1(groups=[0, 0, 1])
    norm.groups = torch.tensor([0, 5, 1])
    with pytest.raises(ValueError, match="changed after it was built"):
        l1.bpdn(torch.eye(3), torch.ones(3), 0.1, norm=norm)
