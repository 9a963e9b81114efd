"""Conventions, which an adjoint test misses: values against SciPy, NumPy, PyWavelets and curvelets."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.ndimage
import scipy.signal
import torch

from tests.operators.catalogue import assert_close
from torch_l1pareto import operators as ops
from torch_l1pareto.linop import check_adjoint
from torch_l1pareto.operators import curvelet

MODES = {"circular": "grid-wrap", "zero": "constant", "reflect": "reflect"}


@pytest.fixture
def normal():
    return np.random.default_rng(0).standard_normal


@pytest.fixture(params=["fast", "torch"])
def apply(request, record_products):
    """Applies an operator to an array, by the CPU kernels or by plain torch."""
    record_products("torch")
    return lambda op, x: op(torch.tensor(x, requires_grad=request.param == "torch")).detach().numpy()


def centred_fft(x, axes):
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(x, axes), axes=axes, norm="ortho"), axes)


@pytest.mark.parametrize(
    "shape", [(1,), (2,), (3,), (1000,), (1024,), (5, 8), (8, 8, 1), (45, 56), (131, 24), (9, 14, 11)]
)
def test_dct(shape, normal, apply):
    x = normal(shape)
    assert_close(apply(ops.DCT(shape), x), scipy.fft.dctn(x, norm="ortho"), 2e-15)
    assert_close(apply(ops.DCT(shape).H, x), scipy.fft.idctn(x, norm="ortho"), 2e-15)


def test_dct_of_a_list():
    assert_close(ops.DCT(3)([1, 2, 3]), [12**0.5, -(2**0.5), 0], 1e-15)


@pytest.mark.parametrize(
    ("length", "size", "hop", "frames"), [(20, 8, 4, 4), (21, 8, 3, 6), (3, 5, 5, 1), (700, 30, 11, 62)]
)
def test_windowed_dct(length, size, hop, frames, normal, apply):
    x, taper = normal(length), normal(size)
    pieces = np.stack([np.pad(x, (0, size))[i * hop : i * hop + size] for i in range(frames)])
    assert_close(apply(ops.WindowedDCT(length, size, hop), x), scipy.fft.dct(pieces, norm="ortho"))
    assert_close(apply(ops.WindowedDCT(length, taper, hop), x), scipy.fft.dct(pieces * taper, norm="ortho"))


@pytest.mark.parametrize("shape", [(5,), (6, 7), (3, 4, 1), (4096, 4), (5, 2 * 7 * 11 * 13), (4, 23 * 29)])
def test_fourier(shape, normal):
    x = normal(shape) + 1j * normal(shape)
    assert_close(ops.Fourier(shape)(x), np.fft.fftn(x, norm="ortho"))
    assert_close(ops.Fourier(shape, centered=True)(x), centred_fft(x, range(len(shape))))


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("wavelet", ["haar", "db3", "db4", "sym8", "coif5", "bior2.2", "rbio3.5", "dmey"])
@pytest.mark.parametrize("shape", [(64,), (16, 40), (8, 4, 12)])
def test_wavelet(shape, wavelet, normal, apply):
    x, W = normal(shape), ops.Wavelet(shape, wavelet, 2)
    assert_close(apply(W, x), pywt.coeffs_to_array(pywt.wavedecn(x, wavelet, "periodization", 2))[0])
    assert check_adjoint(W) < 1e-13


def test_every_discrete_wavelet(normal):
    x = normal(32)
    for wavelet in pywt.wavelist(kind="discrete"):
        assert_close(ops.Wavelet(32, wavelet, 1)(x), np.concatenate(pywt.dwt(x, wavelet, "periodization")))


@pytest.mark.parametrize("level", [None, 0, 9])
@pytest.mark.parametrize("wavelet", ["haar", "db4"])
@pytest.mark.parametrize("shape", [(1,), (2,), (3,), (5, 7), (9, 1), (8, 8, 1), (1, 6, 3), (230, 180)])
def test_wavelet_is_unitary_at_every_size(shape, wavelet, level, normal, apply):
    x, W = normal(shape), ops.Wavelet(shape, wavelet, level)
    assert_close(apply(W.H, apply(W, x)), x, 4e-15)
    assert_close(apply(W, apply(W.H, x)), x, 4e-15)


def test_default_level_is_that_of_pywavelets():
    assert ops.Wavelet((256, 64)).level == pywt.dwtn_max_level((256, 64), "db4")


@pytest.mark.parametrize("wavelet", ["haar", "db3"])
@pytest.mark.parametrize("shape", [(16,), (8, 12), (4, 8, 4)])
def test_undecimated_wavelet(shape, wavelet, normal, apply):
    x, W = normal(shape), ops.UndecimatedWavelet(shape, wavelet, 2)
    coarse, *levels = pywt.swtn(x, wavelet, 2, trim_approx=True, norm=True)
    assert_close(apply(W, x), np.stack([coarse, *(bands[key] for bands in levels for key in sorted(bands))]))
    assert W.band_levels == (2,) * 2 ** len(shape) + (1,) * (2 ** len(shape) - 1)


@pytest.mark.parametrize("shape", [(1,), (3,), (5, 7), (8, 8, 1), (23, 18)])
def test_undecimated_wavelet_is_tight_at_every_size(shape, normal, apply):
    x = normal(shape) + 1j * normal(shape)
    for W in ops.UndecimatedWavelet(shape), ops.UndecimatedWavelet(shape, "db4", 2):
        assert_close(apply(W.H, apply(W, x)), x)


@pytest.mark.parametrize("kind", ["real", "complex"])
def test_curvelet(kind, normal, apply):
    frame = pytest.importorskip("curvelets.numpy").UDCT((16, 32), num_scales=4, transform_kind=kind)
    real = kind == "real"
    x = normal((16, 32)) if real else normal((16, 32)) + 1j * normal((16, 32))
    assert_close(apply(ops.Curvelet(x.shape, real=real), x), frame.vect(frame.forward(x)))
    for C in (
        ops.Curvelet((13, 21), real=real),
        ops.Curvelet((5, 8, 6), scales=3, real=real),
        ops.Curvelet((20, 9), scales=2, real=real),
    ):
        x = normal(C.in_shape)
        assert_close(apply(C.H, apply(C, x)), x)


def test_the_tables_of_a_curvelet_last_as_long_as_it_does():
    pytest.importorskip("curvelets")
    C, x = copy.deepcopy(ops.Curvelet((16, 32))), torch.randn(16, 32)
    assert torch.equal(C(x), pickle.loads(pickle.dumps(C))(x))
    routing = weakref.ref(curvelet._ROUTINGS[C._windows.weight][torch.float32][0])
    C(x)
    assert routing() is not None
    del C
    gc.collect()
    assert routing() is None


@pytest.mark.parametrize("items", [1, 2, 3])
def test_curvelets_large_enough_for_threads(items, normal, apply, two_threads):
    frame = pytest.importorskip("curvelets.numpy").UDCT((128, 256), num_scales=4)
    C, x = ops.Curvelet((128, 256), real=True), normal((items, 128, 256))
    coefficients = np.stack([frame.vect(frame.forward(image)) for image in x])
    assert_close(apply(C, x), coefficients)
    assert_close(apply(C.H, coefficients), x)


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize(
    ("shape", "size"),
    [
        ((9,), (4,)),
        ((300,), (200,)),
        ((9000,), (6,)),
        ((7, 8), (3, 4)),
        ((20, 21), (16, 15)),
        ((130, 203), (16, 15)),
        ((4, 5, 1), (2, 3, 1)),
    ],
)
def test_convolution(shape, size, boundary, normal, apply):
    x, kernel = normal(shape), normal(size)
    expected = scipy.ndimage.convolve(x, kernel, mode=MODES[boundary])
    assert_close(apply(ops.Convolution(shape, kernel, boundary), x), expected)
    assert_close(apply(ops.Blur(shape, kernel, boundary), x), expected)


@pytest.mark.parametrize("origin", [None, (1, 2)])
@pytest.mark.parametrize("axes", [(0,), (1,), (0, 1), ((0, 1),)])
def test_adjoint_of_a_mirrored_signal_under_each_symmetry(axes, origin, normal):
    """Only a kernel that is symmetric about its origin along every axis makes the operator its own adjoint."""
    kernel, basis = normal((5, 5)), np.eye(42).reshape(42, 6, 7)
    for axis in axes:
        kernel = kernel + np.flip(kernel, axis)
    C = ops.Convolution((6, 7), kernel, "reflect", origin)
    assert_close(C.H(basis).flatten(1), C(basis).flatten(1).T)


@pytest.mark.parametrize(("boundary", "mode"), [("circular", "wrap"), ("zero", "constant"), ("reflect", "symmetric")])
@pytest.mark.parametrize("origin", [0, 4, 10])
def test_kernel_longer_than_the_signal(boundary, mode, origin, normal, apply):
    x, kernel = normal(3), normal(11)
    C = ops.Convolution(3, kernel, boundary, origin)
    assert_close(apply(C, x), scipy.signal.convolve(np.pad(x, (10 - origin, origin), mode), kernel, "valid"))
    assert check_adjoint(C) < 1e-13


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("std", [1.3, (0, 2.0)])
def test_gaussian_blur(std, boundary, normal, apply):
    x = normal((20, 24))
    B = ops.Blur.gaussian(x.shape, std, boundary=boundary)
    assert_close(apply(B, x), scipy.ndimage.gaussian_filter(x, std, mode=MODES[boundary]))
    assert B(x.astype(np.float32)).dtype == torch.float32
    assert check_adjoint(B) < 1e-13


@pytest.mark.parametrize("shape", [(5,), (4, 5), (2, 3, 4)])
def test_finite_difference(shape, normal, apply):
    x, axes = normal(shape), range(len(shape))
    assert_close(apply(ops.FiniteDifference(shape), x), [np.diff(x, axis=a, append=x.take([-1], a)) for a in axes])
    assert_close(apply(ops.FiniteDifference(shape, boundary="circular"), x), [np.roll(x, -1, a) - x for a in axes])


@pytest.mark.parametrize("shape", [(6, 8), (5, 7), (1, 9), (46, 60), (64, 35), (101, 20), (4, 5, 6)])
@pytest.mark.parametrize("constant_axis", [None, 0, -1])
def test_sense(shape, constant_axis, normal, apply):
    maps, x = normal((3, *shape)) + 1j * normal((3, *shape)), normal(shape) + 1j * normal(shape)
    mask = normal(shape) > -0.5
    if constant_axis is not None:
        mask = mask.take([0], constant_axis).repeat(shape[constant_axis], constant_axis)
    S = ops.Sense(maps, mask, ndim=len(shape))
    kspace = mask * centred_fft(maps * x, range(1, maps.ndim))
    image = (maps.conj() * centred_fft(kspace.conj(), range(1, maps.ndim)).conj()).sum(0)
    assert_close(apply(S, x), kspace)
    assert_close(apply(S.H, kspace), image)
    assert_close(apply(S.gram, x), image)
    assert_close(S._plan_gram(torch.float64, torch.device("cpu"))(torch.tensor(x)), image)


def test_restriction(normal, apply):
    x = normal((3, 4))
    assert_close(apply(ops.Restriction(x.shape, x > 0), x), x[x > 0])
    assert_close(apply(ops.Restriction(x.shape, [5, -1, 5]), x), x.ravel()[[5, -1, 5]])
    assert_close(apply(ops.Restriction(3, [2, 0, 2]).H, [1.0, 2.0, 3.0]), [2, 0, 4])
    assert_close(apply(ops.Restriction(2, [[True, False], [False, True]]), [5.0, 6.0]), [[5], [6]])
