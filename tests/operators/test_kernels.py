"""The CPU kernels against the plain torch path, at sizes that fill vectors, leave remainders and use threads."""

from functools import reduce
from itertools import product

import numpy as np
import pytest
import scipy.fft
import torch

from tests.operators.accurate_fft import AccurateFFT
from tests.operators.catalogue import assert_close
from torch_l1pareto import operators as ops
from torch_l1pareto.kernels import pool
from torch_l1pareto.linop import runs
from torch_l1pareto.operators import _fft_kernels
from torch_l1pareto.operators._host_convolution import _Convolver
from torch_l1pareto.operators.dct import _suits_lines

CPU = torch.device("cpu")


def compare(A, batch, dtype):
    precision = dtype.to_real()
    plans = zip(A._plan(precision, CPU), A._torch_plan(precision, CPU), (A.in_shape, A.out_shape), strict=True)
    for fast, plain, shape in plans:
        x = torch.randn(*batch, *shape, dtype=dtype)
        before = x.clone()
        with AccurateFFT():
            expected = plain(x)
        assert_close(fast(x), expected, 100 * torch.finfo(precision).eps)
        assert torch.equal(x, before)


def random_operator(kind, rng):
    ndim = rng.integers(2 if kind in ("sense", "fourier") else 1, 4)
    shape = tuple(rng.integers(1, [200, 50, 14][ndim - 1], ndim).tolist())
    wavelet = str(rng.choice(["haar", "db2", "db3", "bior4.4", "sym8"]))
    match kind:
        case "wavelet":
            return ops.Wavelet(shape, wavelet, int(rng.integers(1, 6)))
        case "undecimated":
            return ops.UndecimatedWavelet(shape, wavelet, int(rng.integers(1, 4)))
        case "convolution":
            size = rng.integers(1, 7, ndim)
            boundary = str(rng.choice(["circular", "zero", "reflect"]))
            return ops.Convolution(shape, rng.standard_normal(size), boundary, rng.integers(size))
        case "separable" | "symmetric":
            ndim, boundary = max(ndim, 2), str(rng.choice(["circular", "zero", "reflect"]))
            lines = [rng.integers(-8, 9, k) / 16 for k in rng.integers(1, 14, ndim)]
            shape = tuple(rng.integers(1, 90 if ndim == 2 else 20, ndim).tolist())
            if kind == "symmetric":
                return ops.Blur(shape, reduce(np.multiply.outer, [np.r_[k[:0:-1], k] for k in lines]), "reflect")
            kernel = reduce(np.multiply.outer, lines)
            return ops.Convolution(shape, kernel, boundary, rng.integers(kernel.shape))
        case "tiled":
            size, boundary = rng.integers(12, 36, 2), str(rng.choice(["circular", "zero", "reflect"]))
            shape = tuple(rng.integers(90, 300, 2).tolist())
            return ops.Convolution(shape, rng.standard_normal(size), boundary, rng.integers(size))
        case "short":  # a last axis of colours, or of a few slices
            shape = (*rng.integers(1, 9, ndim // 2).tolist(), int(rng.integers(60, 130)), int(rng.integers(1, 16)))
            if rng.random() < 0.4:
                return ops.Wavelet(shape, wavelet, int(rng.integers(1, 6)))
            size = np.where(rng.random(len(shape)) < 0.3, 1, rng.integers(1, 7, len(shape)))
            boundary, own = str(rng.choice(["circular", "zero", "reflect"])), (3, 1) * rng.integers(2)
            return ops.Convolution(shape, rng.standard_normal((*own, *size)), boundary, rng.integers(size))
        case "dct":
            return ops.DCT(tuple(rng.integers(1, [2000, 140, 30][ndim - 1], ndim).tolist()))
        case "frames":
            size = int(rng.integers(1, 70))
            window = rng.random(size) if rng.random() < 0.5 else size
            return ops.WindowedDCT(int(rng.integers(1, 1500)), window, int(rng.integers(size)) + 1)
        case "sense":
            return ops.Sense(torch.randn(2, *shape, dtype=torch.complex128), rng.random(shape) < 0.9, ndim=ndim)
        case "fourier":
            return ops.Fourier(shape, centered=rng.random() < 0.5)
        case "difference":
            return ops.FiniteDifference(shape, boundary=str(rng.choice(["circular", "reflect"])))


KINDS = "wavelet undecimated convolution separable symmetric tiled short dct frames sense fourier difference"


@pytest.mark.parametrize("kind", KINDS.split())
def test_random_shapes(kind):
    rng = np.random.default_rng(0)
    for _ in range(40):
        dtype = (torch.float32, torch.float64, torch.complex64, torch.complex128)[rng.integers(4)]
        compare(random_operator(kind, rng), (2,) * rng.integers(2), dtype)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("wavelet", ["db1", "db4", "db5", "db20"])
def test_wavelet_rows_that_end_anywhere_in_a_vector(wavelet, dtype):
    """The margins of the longest filter are wider than a vector, and than some rows of the second level."""
    for n in range(32, 99):
        for level in 1, 2:
            compare(ops.Wavelet((5, n), wavelet, level), (), dtype)


@pytest.mark.parametrize("dtype, tol", [(torch.float32, 2e-6), (torch.float64, 5e-15)])
@pytest.mark.parametrize("batch, shape", [((), (70_002,)), ((3, 25), (1018,)), ((1025,), (64,)), ((), (5, 20_000))])
def test_the_dct_of_real_lines_against_scipy(batch, shape, dtype, tol, two_threads):
    A, x, axes = ops.DCT(shape), torch.randn(*batch, *shape, 2, dtype=dtype)[..., 0], range(-len(shape), 0)
    assert _suits_lines(x.shape, x.numpy().dtype)
    before = x.clone()
    assert_close(A(x), scipy.fft.dctn(x.double().numpy(), axes=axes, norm="ortho"), tol)
    assert_close(A.H(before), scipy.fft.idctn(x.double().numpy(), axes=axes, norm="ortho"), tol)
    assert torch.equal(x, before)


@pytest.mark.parametrize("route", ["direct", "parts", "whole"])
@pytest.mark.parametrize("boundary", ["circular", "zero", "reflect"])
def test_every_route_of_a_convolution_with_kernels_for_each_item(route, boundary, monkeypatch, two_threads):
    monkeypatch.setattr(_Convolver, "route", lambda self, items: "direct" if items % 1000 == 0 else route)
    rng = np.random.default_rng(0)
    batches = [((), (2,)), ((1,), ()), ((3,), ()), ((3,), (2, 3)), ((2, 1), (3,)), ((2, 3), (2, 3)), ((3,), (1,))]
    for trial in range(42):
        (own, batch), ndim = batches[trial % 7], int(rng.integers(1, 3 if route == "parts" else 4))
        shape = tuple(rng.integers(1, [9000, 90, 20][ndim - 1], ndim).tolist())
        size = rng.integers(1, [700, 14, 8][ndim - 1], ndim)
        kernel = rng.standard_normal((*own, *size)) * (rng.random((*own, *size)) < 0.7) + (size.prod() < 9)
        if trial % 2:  # separable, each with a peak of its own
            lines = [rng.integers(1, 9, (*own, *np.where(np.arange(ndim) == a, size, 1))) / 8 for a in range(ndim)]
            kernel = reduce(np.multiply, lines)
        dtype = (torch.float32, torch.float64, torch.complex64, torch.complex128)[rng.integers(4)]
        compare(ops.Convolution(shape, kernel, boundary, rng.integers(size)), batch, dtype)


@pytest.mark.parametrize(
    "shape, size, items, route",
    [
        ((1009,), (601,), 1, "direct"),
        ((1000,), (601,), 256, "whole"),
        ((1009,), (601,), 256, "parts"),
        ((2**18,), (1001,), 1, "parts"),
        ((2**18,), (31,), 1, "direct"),
        ((32, 32), (15, 15), 1, "direct"),
        ((32, 32), (15, 15), 256, "whole"),
    ],
)
def test_the_route_of_a_convolution_follows_the_batch(shape, size, items, route):
    A = ops.Blur(shape, torch.rand(size))
    assert A._host_plan(torch.float32)[0].func.route(items) == route
    compare(A, (items,), torch.float32)


@pytest.mark.parametrize("shape, size", [((200, 200), (21, 21)), ((50, 50), (3, 3)), ((30_000,), (500,))])
def test_kernels_of_any_scale_do_not_disturb_each_other(shape, size):
    scales = torch.tensor([1e-15, 0, 1e15, 1]).reshape(4, *(1,) * len(size))
    kernel, x = torch.rand(size), torch.randn(4, *shape)
    x[3] = torch.nan
    y = ops.Blur(shape, scales * kernel, "reflect")(x)
    for item in range(3):
        assert_close(y[item], scales[item] * ops.Blur(shape, kernel, "reflect")(x[item]), 1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ops.Wavelet((601, 470)),
        lambda: ops.Wavelet((33, 40, 31), "db2"),
        lambda: ops.Wavelet((131, 90, 3)),
        lambda: ops.UndecimatedWavelet((50, 61)),
        lambda: ops.UndecimatedWavelet((131, 121), "db2"),
        lambda: ops.UndecimatedWavelet((71, 73, 3), "bior2.2", 2),
        lambda: ops.UndecimatedWavelet(15_001, "db3", 5),
        lambda: ops.Blur((201, 150, 3), torch.randn(21, 21, 1), "zero"),
        lambda: ops.Blur((90, 101), torch.randn(5, 5)),
        lambda: ops.Blur.gaussian((131, 150), (1, 2), boundary="zero"),
        lambda: ops.Sense(torch.randn(4, 92, 90), torch.rand(92, 90) < 0.5),
        lambda: ops.Sense(torch.randn(1, 135, 122), torch.rand(135, 122) < 0.5),
        lambda: ops.Sense(torch.randn(3, 92, 90), torch.rand(92, 90) < 0.5),
        lambda: ops.Blur.gaussian((20, 41, 50), 1, boundary="reflect"),
        lambda: ops.Blur((210, 333), torch.randn(17, 14), "reflect"),
        lambda: ops.Blur(40_001, torch.randn(9)),
        lambda: ops.DCT((135, 122)),
        lambda: ops.Fourier((135, 122), centered=True),
        lambda: ops.Fourier((6, 15, 14, 13)),
        lambda: ops.Restriction((201, 199), torch.randint(201 * 199, (30_001,))),
        lambda: ops.Restriction((201, 199), torch.randint(201 * 199, (30_001,)).sort().values),
        lambda: ops.Matrix(torch.randn(301, 405)),
        lambda: ops.FiniteDifference(40_001),
        lambda: ops.FiniteDifference((3, 9001), boundary="circular"),
        lambda: ops.FiniteDifference((33, 40, 31)),
    ],
)
def test_two_threads(make):
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        for batch in (), (3,):
            compare(make(), batch, torch.complex64)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("threads", [1, 2, 3, 7, 32])
def test_ffts_are_shared_among_any_number_of_threads(threads, monkeypatch):
    kernel = _fft_kernels._run_all.compiled
    monkeypatch.setattr(_fft_kernels, "threads_for", lambda _: threads)
    monkeypatch.setattr(_fft_kernels, "_run_all", lambda _, *arguments: kernel(0, *arguments))  # by turns, on one
    for shape, coils, batch, dtype in product([(9, 14), (5, 6, 7)], [1, 5], [(), (3,)], [torch.cfloat, torch.cdouble]):
        A = ops.Sense(torch.randn(coils, *shape, dtype=dtype), torch.rand(*batch, *shape) < 0.3, ndim=len(shape))
        compare(A, batch, dtype)
        compare(ops.Fourier(shape), batch, dtype)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ops.Fourier(1018, centered=True),
        lambda: ops.Sense(torch.randn(2, 4, 8209), torch.rand(4, 8209) < 0.5),
        lambda: ops.Blur((30, 31), torch.randn(5, 5, dtype=torch.complex64), "reflect"),
        lambda: ops.Blur((30, 31), torch.randn(7, 5, 5, dtype=torch.complex64)),
        lambda: ops.Blur((32, 32), torch.randn(63, 63)),
        lambda: ops.Blur(70_000, torch.randn(701), "zero"),
        lambda: ops.Blur(70_000, torch.randn(7, 701), "reflect"),
        lambda: ops.DCT(9000),
        lambda: ops.DCT(8209),
        lambda: ops.Fourier(8209),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex64])
def test_a_large_batch_is_taken_in_runs(make, dtype, monkeypatch):
    A = make()
    size = 2 * dtype.to_real().itemsize * np.prod(A.out_shape)
    monkeypatch.setattr(runs, "_MAPPED", 5 * size)
    monkeypatch.setattr(runs, "_RUN", 4 * size)
    assert len(runs.runs(21, size)) == 6
    with pool.pooling():
        compare(A, (3, 7), dtype)


def test_nan_spreads_without_a_warning():
    x = torch.full((16, 16), torch.inf)
    x[0] *= -1
    for A in ops.Wavelet(x.shape), 1j * ops.FiniteDifference(x.shape), ops.Blur.gaussian(x.shape, 1):
        assert A.gram(x).isnan().any()
    assert ops.Blur(4, [1, torch.nan])(torch.ones(4)).isnan().all()


@pytest.mark.parametrize(
    "make",
    [
        lambda: ops.DCT(128),
        lambda: ops.DCT((3, 64)),
        lambda: ops.DCT(8209),
        lambda: ops.DCT((33, 40, 1)),
        lambda: ops.WindowedDCT(96, 16, 8),
        lambda: ops.Blur((170, 340), torch.randn(15, 15)),  # in an odd number of tiles
    ],
)
def test_items_do_not_share_a_complex_transform(make):
    """Two real lines or tiles go through one FFT, in which a NaN in either reaches both."""
    A = make()
    for side in A, A.H:
        x = torch.randn(20, *side.in_shape)
        expected = side(x)[1::2]
        x[::2] = torch.nan
        assert torch.equal(side(x)[1::2], expected)


def test_a_tensor_of_another_shape_is_refused_not_read():
    S, M = ops.Sense(torch.ones(2, 8, 8)), ops.Matrix(torch.ones(3, 4))
    for A in S, M:
        with pytest.raises(ValueError, match="its tensors need items of shape"):
            A._plan(torch.float32, CPU)[0](torch.ones(2, 2))


@pytest.mark.parametrize("wrong", [-9, 8])
def test_a_loaded_index_out_of_range_is_refused_not_followed(wrong):
    R = ops.Restriction(8, [1, 2])
    R.load_state_dict({"index": torch.tensor([1, wrong])})
    with pytest.raises(ValueError, match="has 8 entries"):
        R.H(torch.ones(2))


def test_a_loaded_negative_index_counts_from_the_end():
    R = ops.Restriction(3, [0])
    R.load_state_dict({"index": torch.tensor([-1])})
    assert R(torch.arange(3.0)).tolist() == [2]
    assert R.H(torch.ones(1)).tolist() == [0, 0, 1]
