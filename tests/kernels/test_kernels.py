"""The Numba kernels against the torch kernels, and both against a sort."""

import operator
import weakref

import numpy as np
import pytest
import torch

import torch_l1pareto as l1
from torch_l1pareto.kernels import peaks, pool
from torch_l1pareto.kernels.choice import kernels_for
from torch_l1pareto.kernels.comparison import Comparison
from torch_l1pareto.kernels.numba_groups import Stacked
from torch_l1pareto.kernels.numba_kernels import NumbaKernels
from torch_l1pareto.kernels.torch_kernels import TorchKernels

CPU = torch.device("cpu")
DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]


def implementations(items):
    return NumbaKernels(items == 1), TorchKernels(CPU, on_host=True)


def sorted_threshold(moduli, weights, radius):
    order = np.argsort(-moduli / weights)
    return max(((np.cumsum((moduli * weights)[order]) - radius) / np.cumsum(weights[order] ** 2)).max(), 0)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [1, 37, 20_001])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_threshold_is_that_of_a_sort(dtype, n, weighted):
    c = torch.randn(4, n, dtype=dtype) * torch.randn(n).mul(2).exp()
    weights = 0.1 + torch.rand(4, n, dtype=dtype.to_real()) if weighted else None
    plain = weights.double().numpy() if weighted else np.ones((4, n))
    radius = torch.tensor([0, 1e-3, 0.5, 2]) * (c.abs().double() * torch.from_numpy(plain)).sum(1)
    expected = list(map(sorted_threshold, c.abs().double().numpy(), plain, radius.numpy()))
    for kernels in implementations(4):
        vectors = kernels.from_tensor(c), kernels.from_tensor(weights) if weighted else None
        for guess in (None, 0.0, 0.3, 1e9):
            start = None if guess is None else kernels.xp.full(c, guess)
            theta = kernels.threshold(*vectors, kernels.xp.from_tensor(radius), start)
            np.testing.assert_allclose(kernels.xp.read(theta), expected, rtol=100 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("n", [300, 40_001])
def test_a_projection_goes_on_past_a_threshold_that_only_looks_final(dtype, n, two_threads):
    """Moduli crowd towards the root, so that Newton's last moves are tiny and yet pass entries."""
    kernels = NumbaKernels(True)
    for crowd in (1e-3, 1e-6, 1e-9):
        moduli = 1 + crowd * torch.randn(n, dtype=torch.float64)
        c, radius = (moduli * torch.randn(n, dtype=dtype).sgn()).numpy()[None], 0.01 * crowd * n
        expected = sorted_threshold(abs(c[0]), np.ones(n), radius)
        for x, theta, _ in (kernels.project(c, None, np.float64(radius)), kernels.project_one(c, radius)):
            assert theta == pytest.approx(expected, rel=0, abs=1e-13)
            assert abs(x).sum() <= radius * (1 + 1e-12)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "size, step, weight",
    [(1, 1, None), (1, 1, 1), (1e25, 1, 1), (1e25, 1, 1e25), (1e-25, 1, 1e-25), (1e-25, 1, 1), (1e-8, 1e-44, 1e-8)],
)
@pytest.mark.parametrize("group", [1, 3, 17])
def test_clipping_holds_at_any_scale(dtype, size, step, weight, group, two_threads):
    inside = min(size, weight or 1)  # as p always is, nearly
    p, z = (torch.randn(2, group * 40_001, dtype=dtype).numpy() * factor for factor in (inside, size / step))
    weights = None if weight is None else torch.randn(1, 40_001, dtype=dtype.to_real()).relu().numpy() * weight
    steps = np.array([0.5, 2.0]) * step
    c = (p + steps[:, None] * z).reshape(2, group, -1)
    expected = c * np.minimum(1, (1 if weights is None else weights) / np.linalg.norm(c, axis=1, keepdims=True))
    expected = 1.5 * expected - 0.5 * p.reshape(c.shape)
    kernels = NumbaKernels(False) if group == 1 else Stacked(group, 40_001)
    found = kernels.clip(p, z, steps, weights, 1.5).reshape(c.shape)
    assert abs(found - expected).max() <= 20 * torch.finfo(dtype).eps * abs(expected).max()
    assert (
        weights is None or not kernels.clip(0 * p, z, steps, weights, 1.5).reshape(c.shape)[..., weights[0] == 0].any()
    )


def test_long_groups_are_clipped_to_single_precision():
    p = np.full((1, 16 * 50_000), 0.1, np.float32)
    np.testing.assert_allclose(Stacked(50_000, 16).clip(0 * p, p, np.ones(1), None, 1.0), 50_000**-0.5, rtol=2e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("gain", [1e-24, 1.0, 1e24])
def test_a_step_holds_under_an_operator_of_any_norm(dtype, gain):
    x, g = (tuple(torch.randn(2, 1, 1001, dtype=dtype).numpy() * factor) for factor in (1 / gain, gain))
    now, then = (a + np.float64(gain**-2) * b.astype(complex) for a, b in zip(x, g, strict=True))
    c = 1.5 * now - 0.5 * then
    found = NumbaKernels(True).step(x, g, 0.5, gain**-2, None, 1 / gain, None).x
    np.testing.assert_allclose(found, c * np.maximum(1 - 1 / abs(gain * c), 0), rtol=0, atol=3e-6 / gain)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(1, 50), (3, 50), (1, 40_001), (3, 11_001)])
@pytest.mark.parametrize("weighted", [False, True])
def test_numba_and_torch_agree(dtype, shape, weighted, two_threads):
    tensors, numbers = torch.randn(4, *shape, dtype=dtype), 0.1 + torch.rand(3, shape[0], dtype=torch.float64)
    weight = 0.5 + torch.rand(1, shape[1], dtype=dtype.to_real())
    before, results = tensors.clone(), []
    for kernels in implementations(shape[0]):
        a, b, c, d = map(kernels.from_tensor, tensors)
        s, t, u = map(kernels.xp.from_tensor, numbers)
        w = kernels.from_tensor(weight) if weighted else None
        values = [
            kernels.combine((s, a), (-2.0, b), (t, c)),
            kernels.update((s, kernels.spendable(a)), (t, b)),
            kernels.update((s, kernels.spendable(a)), (t, b), (-1.0, c), (u, a)),
            kernels.select(s > 0.6, a, b),
            kernels.norm2((s, a), (t, b)),
            *kernels.measure(a, b),
            kernels.dual_norm(a, w),
            *kernels.shrink(a, w, s),
            kernels.one_norm(a, w),
            *kernels.project(a, w, s * shape[1] / 4),
            *kernels.step((a, b), (c, d), s, t, w, u, None),
            *kernels.step((a, b), (c, d), s, t, w, u, u * shape[1] / 4),
            kernels.clip(a, b, s, w, 1.5),
            *kernels.describe_step(kernels.shrink(a, w, s), (b, c), t),
            kernels.multiply(a, kernels.from_tensor(weight if weighted else tensors[0].abs())),
            *kernels.residual(a, b, (c, d), s),
            kernels.patch(s > 0.3, kernels.combine((1.0, a)), b),
            *kernels.ascend(a, b, s, (t, c)),
            *kernels.ascend(a, b, s, (t, c), (-u, d)),
        ]
        blended, shrunk = kernels.blend((s, kernels.combine((1.0, a))), ((t, b), (-1.0, c), (u, d)), w, s)
        values += [blended, *shrunk]
        for v in [(t, d)], [(t, d), (-u, a)]:
            values += operator.attrgetter(*Comparison.NAMES)(kernels.compare(a, b, (s, c), v))
        results.append([np.atleast_1d(np.asarray(value)) for value in values])
    for ours, theirs in zip(*results, strict=True):
        scale = np.abs(theirs).max() + (shape[1] if theirs.ndim == 1 else 0) ** 0.5
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=100 * torch.finfo(dtype).eps * scale)
    assert torch.equal(tensors, before)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex64])
@pytest.mark.parametrize("items", [1, 3])
@pytest.mark.parametrize("weighted", [False, True])
@np.errstate(invalid="ignore")
@pool.pooling()
def test_steps_that_skip_blocks_are_those_that_do_not(dtype, items, weighted, two_threads):
    """Gradients come in clusters that move, while the radius jumps and guesses are off, and some items stay behind."""
    n, (fast, plain) = 40_001, implementations(items)
    weight = 0.5 + torch.rand(1, n, dtype=dtype.to_real()) if weighted else None
    w = fast.from_tensor(weight) if weighted else None

    def gradient(turn):
        envelope = 0.02 + torch.sin(torch.linspace(0, 30, n) + turn / 4) ** 40
        g = fast.from_tensor(torch.randn(items, n, dtype=dtype) * envelope)
        fast.dual_norm(g, w)
        return g

    x, g = (fast.from_tensor(torch.zeros(items, n, dtype=dtype)),) * 2, (gradient(0),) * 2
    turns = [(1, 99), (1, 99), (9, 99), (1, 3e3), (0, 9), (1, None), (1, 1e9), (1, 0), *[(1, 99), (2, 9)] * 5]
    for turn, (guess, radius) in enumerate(turns):
        for scratch in [pool.empty(x[0].shape, x[0].dtype) for _ in range(turn % 3)]:  # as an operator would
            scratch.fill(np.nan)
        numbers = [None if v is None else torch.full((items,), float(v)).double() for v in (0.8, 0.9, guess, radius)]
        momentum, alpha, *rest = (v if v is None else fast.xp.from_tensor(v) for v in numbers)
        found = fast.step(x, g, momentum, alpha, w, *rest)
        expected = plain.step(
            *(tuple(map(fast.to_tensor, pair)) for pair in (x, g)), *numbers[:2], weight, *numbers[2:]
        )
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(
                ours, theirs, rtol=0, atol=1e3 * torch.finfo(dtype).eps * (1 + theirs.abs().max())
            )
        assert turn not in (1, 5) or (peaks.recall(found.x, w) == 0).mean() > 0.5
        moved = fast.xp.from_tensor(torch.arange(items).double()) != 1 + turn % 2
        x = fast.patch(moved, found.x, x[0]), fast.select(moved, *x)
        g = gradient(turn), fast.select(moved, *g)


def test_nan_is_never_hidden():
    c = torch.tensor([[1.0, torch.nan, 3.0], [1.0, 2.0, 3.0]], dtype=torch.float64)
    for kernels in implementations(2):
        vector, one = kernels.from_tensor(c), kernels.xp.full(c, 1)
        step = kernels.step((vector, vector), (vector, vector), one, one, None, one, one)
        for numbers in (kernels.dual_norm(vector, None), kernels.project(vector, None, one).norm, step.norm):
            assert np.isnan(kernels.xp.read(numbers)).tolist() == [True, False]


def test_the_pool_reuses_only_what_nothing_refers_to():
    arguments = (1, 100_000), np.dtype(float)
    with pool.pooling():
        view = torch.from_numpy(pool.empty(*arguments)[:, 5:])
        other = pool.empty(*arguments)
        assert not np.shares_memory(other, view.numpy())
        other[:], address = 7, other.ctypes.data
        del other
        again = pool.empty(*arguments)
    assert again.ctypes.data == address and address % 64 == 0 and (again == 7).all()


def test_the_pool_lets_go_of_a_batch_once_it_is_cut():
    with pool.pooling():
        used, free, other = (pool.empty(shape, np.dtype(float)) for shape in ((8, 20_000), (8, 20_000), (8, 30_000)))
        buffers = [weakref.ref(array.base) for array in (used, free, other)]
        del free, other
        pool.empty((5, 20_000), np.dtype(float))
        del used
        assert [buffer() is not None for buffer in buffers] == [True, False, True]


def test_marks_last_as_long_as_the_contents_that_they_describe():
    shape, dtype = (2, 50_000), np.dtype(float)
    with pool.pooling():
        first, second = pool.marked(shape, dtype, 5), pool.marked(shape, dtype, 5)
        assert np.isinf(first[1]).all() and first[1].shape == (2, 5)
        for values in (*first, *second):
            values.fill(3)
        del first, second, values
        for scratch in [pool.empty(shape, dtype) for _ in range(3)]:  # these may take all but one
            scratch.fill(7)
        del scratch
        kept, fresh = pool.marked(shape, dtype, 5), pool.marked(shape, dtype, 5)
        assert (kept[0] == 3).all() and (kept[1] == 3).all() and np.isinf(fresh[1]).all()
        del kept
        assert np.isinf(pool.marked((4, 25_000), dtype, 5)[1]).all()


def test_an_item_of_unknown_peaks_does_not_hide_those_of_the_others():
    kernels, mask = implementations(2)[0], np.array([True, False])
    known, unknown = np.ones((2, 20_000)), np.zeros((2, 20_000))
    kernels.dual_norm(known, None)
    for merge in (kernels.select, kernels.patch):
        merged = merge(mask, known, unknown)
        found = peaks.recall(merged, None)
        assert (found[0] == 1).all() and np.isinf(found[1]).all()


def test_the_choice_of_kernels(monkeypatch):
    monkeypatch.delenv("L1PARETO_KERNELS", raising=False)
    assert isinstance(kernels_for(CPU, 1), NumbaKernels)
    monkeypatch.setenv("L1PARETO_KERNELS", "torch")
    assert isinstance(kernels_for(CPU, 1), TorchKernels)
    with l1.use_kernels("numba"):
        assert isinstance(kernels_for(CPU, 1), NumbaKernels)
    with pytest.raises(ValueError, match="'fast', but must be one of"), l1.use_kernels("fast"):
        pass
