"""The compiled FFT and DCT at lengths of every kind, against SciPy in double precision."""

from functools import partial
from itertools import product

import numpy as np
import pytest
import scipy.fft
import torch

from tests.operators.catalogue import assert_close
from torch_l1pareto import operators as ops
from torch_l1pareto.operators import _line_dct_kernels, _line_fft_kernels
from torch_l1pareto.operators._fft_recipes import recipe

pytestmark = pytest.mark.usefixtures("guarded")

COMPLEX = [torch.complex64, torch.complex128]
# Smooth; with a prime for Rader's convolution, plain and padded; with two; with a prime too long for a strip.
LINES = [4096, 44_100, 12 * 769, 41 * 563, 131 * 137, 10_007, 2 * 8209]


def centred(transform, x, axes):
    return scipy.fft.fftshift(transform(scipy.fft.ifftshift(x, axes), axes=axes), axes)


def check(A, x, there, back):
    axes, before, tol = tuple(range(-len(A.in_shape), 0)), x.clone(), 10 * torch.finfo(x.dtype).eps
    for side, transform in (A, there), (A.H, back):
        assert_close(side(x), transform(x.numpy().astype(np.result_type(x.numpy(), np.float64)), axes=axes), tol)
    assert torch.equal(x, before)


def check_fourier(shape, x):
    plain = [partial(transform, norm="ortho") for transform in (scipy.fft.fftn, scipy.fft.ifftn)]
    assert ops.Fourier(shape)._host_plan(x.dtype.to_real())
    check(ops.Fourier(shape), x, *plain)
    check(ops.Fourier(shape, centered=True), x, *(partial(centred, transform) for transform in plain))


def check_dct(shape, x):
    check(ops.DCT(shape), x, partial(scipy.fft.dctn, norm="ortho"), partial(scipy.fft.idctn, norm="ortho"))


@pytest.mark.parametrize("dtype", COMPLEX)
def test_every_short_length(dtype):
    for n in range(4, 300):
        x = torch.randn(n, 17, dtype=dtype)
        check_fourier(x.shape, x)
        check_dct(x.shape, x)


@pytest.mark.parametrize("dtype", COMPLEX)
@pytest.mark.parametrize(("n", "convolution"), [(257, 256), (4 * 181, 180), (3 * 563, 1152), (2039, 4096), (89**2, 88)])
def test_a_large_prime_along_either_axis(n, convolution, dtype, two_threads):
    assert recipe(n).spare // 2 in range(convolution, convolution + 8)
    for shape in (n, 19), (21, n):
        x = torch.randn(*shape, dtype=dtype)
        check_fourier(shape, x)
        check_dct(shape, x)
        check_dct(shape, x.real)


@pytest.mark.parametrize("dtype", COMPLEX)
@pytest.mark.parametrize("n", LINES)
@pytest.mark.parametrize("batch", [(), (3,), (2, 1)])
def test_long_lines(n, batch, dtype, two_threads):
    x = torch.randn(*batch, n, 2, dtype=dtype)[..., 0]
    transform = _line_fft_kernels.line_transforms(n, x.numpy().dtype, False)[0]
    assert isinstance(transform, _line_fft_kernels._Chirped) == (n in LINES[-2:])
    for signal in x, x.real:
        check_fourier(n, signal)
        check_dct(n, signal)


@pytest.mark.parametrize("n", [2**13, 4099])
def test_a_line_that_is_longer_than_any_cached_plane(n, monkeypatch):
    monkeypatch.setattr(_line_fft_kernels, "LONGEST", 16)
    monkeypatch.setattr(_line_fft_kernels, "line_transforms", _line_fft_kernels.line_transforms.__wrapped__)
    check_fourier(n, torch.randn(n, dtype=torch.complex128))


@pytest.mark.parametrize("threads", [3, 7, 32])
def test_lines_are_shared_among_any_number_of_threads(threads, monkeypatch):
    for module, names in (_line_fft_kernels, ("_run", "_scale")), (_line_dct_kernels, ("_run_paired", "_run_whole")):
        monkeypatch.setattr(module, "threads_for", lambda _: threads)
        for name in names:  # by turns, on one thread
            kernel = getattr(module, name).compiled
            monkeypatch.setattr(module, name, lambda _, *arguments, kernel=kernel: kernel(0, *arguments))
    for n in 12 * 769, 10_007:
        for items in 1, 3, 25:
            x = torch.randn(items, n, dtype=torch.complex128)
            check_fourier(n, x)
            check_dct(n, x)
            check_dct(n, x.real)


@pytest.mark.parametrize("shape", [(45, 64, 3), (40, 37, 1), (1000, 2), (8209, 9)])
def test_the_dct_with_a_short_last_axis(shape):
    for batch, dtype in product([(), (2, 3)], [torch.float64, torch.complex64]):
        check_dct(shape, torch.randn(*batch, *shape, dtype=dtype))


@pytest.mark.parametrize(
    ("shape", "size", "kind"),
    [((10_007,), (9,), torch.cdouble), ((4096,), (4096,), torch.cdouble), ((131, 140), (131, 140), torch.double)],
)
@pytest.mark.parametrize(("own", "batch"), [((), ()), ((), (3,)), ((2,), ()), ((2, 1), (3,))])
def test_circular_convolution(shape, size, kind, own, batch):
    kernel, axes = torch.randn(*own, *size, dtype=kind), range(-len(shape), 0)
    A, response = ops.Convolution(shape, kernel, origin=0), scipy.fft.fftn(kernel.numpy(), shape)
    assert A._spectral_plan(torch.float64)
    for dtype in torch.float64, torch.complex128:
        x = torch.randn(*batch, *shape, dtype=dtype)
        for side, factors in (A, response), (A.H, response.conj()):
            assert side(x).dtype == torch.promote_types(dtype, kind)
            assert_close(side(x), scipy.fft.ifftn(scipy.fft.fftn(x.numpy(), axes=axes) * factors, axes=axes))


@pytest.mark.parametrize("n", [12 * 769, 10_007])
def test_a_nan_stays_in_its_line(n):
    A, x = ops.Fourier(n), torch.randn(5, n, dtype=torch.complex64)
    expected = A(x)[1::2]
    x[::2, 7] = torch.nan
    assert torch.equal(A(x)[1::2], expected)
    assert A(x)[::2].isnan().all()
