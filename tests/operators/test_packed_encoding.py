"""SENSE onto the measured points, against NumPy's FFT, by every readout axis and every way to share the work."""

from functools import partial

import numpy as np
import pytest
import torch

from tests.operators.catalogue import assert_close
from torch_l1pareto import operators as ops
from torch_l1pareto.kernels.numba_kernels import NumbaKernels
from torch_l1pareto.linop.round_trip import offered
from torch_l1pareto.operators import _packed_encoding, _sense_kernels


def check(maps, mask, batch, pointwise=True):
    shape, dtype = maps.shape[-mask.ndim + 1 :], maps.dtype
    axes, tol = tuple(range(-len(shape), 0)), 100 * torch.finfo(dtype).eps
    packing = ops.Sense(maps, mask, ndim=len(shape))._measured(dtype, pointwise)
    assert (packing.lines is None) == pointwise

    def centred(transform, v):
        return torch.from_numpy(np.fft.fftshift(transform(np.fft.ifftshift(v, axes), None, axes, "ortho"), axes)).to(
            dtype
        )

    x = torch.randn(*batch, *shape, dtype=dtype)
    spectrum = centred(np.fft.fftn, x.unsqueeze(axes[0] - 1) * maps) * mask[:, None]
    y = torch.randn(*batch, *packing.A.out_shape, dtype=dtype)
    whole = packing.unpack(y.expand(*spectrum.shape[: axes[0]], -1)) * mask[:, None]
    assert_close(packing.unpack(packing.from_points(packing.gather(spectrum), dtype)), spectrum, tol)
    for plan in packing.A._plan, packing.A._torch_plan:
        forward, adjoint = plan(dtype.to_real(), torch.device("cpu"))
        assert_close(packing.unpack(forward(x)), spectrum, tol)
        assert_close(adjoint(y), (centred(np.fft.ifftn, whole) * maps.conj()).sum(axes[0] - 1), tol)
    if packing.A._compiled and not pointwise:
        check_round_trip(packing.A, x.expand(*spectrum.shape[: axes[0] - 1], *shape).contiguous(), tol)


def check_round_trip(A, x, tol):
    """Against the torch plan, which `check` has compared with NumPy, and torch's arithmetic."""
    forward, adjoint = A._torch_plan(x.dtype.to_real(), x.device)
    Ax = forward(x)
    items = Ax.shape[:-2].numel()
    b, first, second = torch.randn(3, items, Ax.shape[-2:].numel(), dtype=x.dtype)
    k, r = torch.rand(items, 1, dtype=torch.float64), b - Ax.reshape(items, -1)
    kernels, arrays = NumbaKernels(single=False), (first.numpy(), second.numpy())
    through, numbers = partial(offered(A._plan(x.dtype.to_real(), x.device)[0]).through, x.numpy()), k[:, 0].numpy()

    def dot(u, v):
        return torch.linalg.vecdot(u.to(torch.complex128), v.to(torch.complex128)).real

    change, v = r - first - k * (first - second), (k * r + 2 * first - k * second).to(x.dtype)
    residual = kernels.residual_through(b.numpy(), through, arrays, numbers)
    ascent = kernels.ascend_through(b.numpy(), through, numbers, (2.0, arrays[0]), (-numbers, arrays[1]))
    for (found, returned), expected, back in (
        (residual, (r, dot(r, r), dot(b, r), dot(change, change)), r),
        (ascent, (r, dot(r, r), v, dot(v, v), dot(b, v)), v),
    ):
        for ours, theirs in zip((*found, returned), (*expected, adjoint(back.reshape(Ax.shape))), strict=True):
            assert_close(torch.from_numpy(ours.copy()), theirs, 10 * tol)


@pytest.mark.usefixtures("guarded")
@pytest.mark.parametrize("seed", range(60))
def test_any_shape_readout_and_sharing(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    ndim = 2 + seed % 2
    shape = tuple(rng.choice([4, 5, 8, 9, 14, 16, 23, 31, 46, 49][: 18 - 4 * ndim], ndim).tolist())
    if ndim == 3 and seed % 3 == 0:
        shape = tuple(rng.permutation([rng.integers(1, 3), *shape[1:]]).tolist())
    readout, threads = int(rng.integers(ndim)), int(rng.choice([1, 2, 3, 7, 32]))
    monkeypatch.setattr(_packed_encoding, "readout_of", lambda *_: readout)
    monkeypatch.setattr(_packed_encoding, "_BETWEEN", int(rng.choice([1, 2**13, 2**23])))
    monkeypatch.setattr(_packed_encoding, "threads_for", lambda _: threads)
    for name in "encode", "line_trip":  # by turns, on one thread
        kernel = getattr(_sense_kernels, name).compiled
        monkeypatch.setattr(_packed_encoding, name, lambda _, *arguments, kernel=kernel: kernel(0, *arguments))

    dtype = [torch.complex64, torch.complex128][seed // 2 % 2]
    maps = torch.randn(*[(), (2, 1)][rng.integers(2)], rng.integers(1, 6), *shape, dtype=dtype)
    shares = torch.tensor([[0.5], [0.5, 0.0, 0.1]][rng.integers(2)]).reshape(-1, *[1] * ndim)
    lines = torch.rand(len(shares), *shape).narrow(1 + readout, 0, 1) < rng.choice([0.5, 1.0])
    mask = (lines & (torch.rand(len(shares), *shape) < shares)) * (0.5 + torch.rand(shape))
    mask[0].view(-1)[-1] = 1
    batch = [(), (3,), (2, 3)][rng.integers(3)]
    check(maps, mask, batch)
    if shape[readout] > 1:
        check(maps, mask.narrow(1 + readout, -1, 1), batch, pointwise=False)


@pytest.mark.usefixtures("guarded", "two_threads")
@pytest.mark.parametrize("shape", [(127, 132), (130, 1, 113), (26, 35, 22), (263, 194), (97, 4, 131)])
@pytest.mark.parametrize(("coils", "batch"), [(1, ()), (3, (3,))])
def test_two_threads(shape, coils, batch):
    for constant in range(len(shape)):
        mask = (torch.rand(1, *shape) < 0.3).narrow(1 + constant, 0, 1)
        maps = torch.randn(coils, *shape, dtype=torch.complex64)
        check(maps, mask, batch)
        if shape[constant] >= min(64, max(shape)):
            check(maps, mask, batch, pointwise=False)


@pytest.mark.usefixtures("guarded")
@pytest.mark.parametrize("pointwise", [False, True])
@pytest.mark.parametrize("item", [1, 2])
def test_a_batch_that_has_lost_its_fullest_mask(pointwise, item):
    mask = torch.arange(40)[:, None] < torch.tensor([29, 3, 0])[:, None, None]
    sense = ops.Sense(torch.randn(2, 40, 44, dtype=torch.complex128), mask, ndim=2)
    A = sense._measured(torch.complex128, pointwise).A._select((3,), torch.tensor([item]))
    plans = (plan(torch.float64, torch.device("cpu")) for plan in (A._plan, A._torch_plan))
    for shape, ours, plain in zip((A.in_shape, A.out_shape), *plans, strict=True):
        v = torch.randn(1, *shape, dtype=torch.complex128)
        torch.testing.assert_close(ours(v), plain(v))


@pytest.mark.parametrize(
    ("shape", "varying", "readout"),
    [
        ((70, 80), (1, 80), 0),
        ((70, 80), (70, 1), 1),
        ((70, 80), (70, 80), 1),
        ((64, 9, 70), (1, 9, 70), 0),
        ((8, 70, 80), (1, 70, 80), 2),
    ],
)
def test_the_readout_is_the_long_axis_with_fewest_lines(shape, varying, readout):
    measured = (torch.rand(varying) < 0.4).expand(shape)
    assert _packed_encoding.readout_of(measured.numpy(), len(shape)) == readout


@pytest.mark.parametrize("masks", [1, 3])
def test_a_long_prime_axis_goes_through_torch(masks):
    maps, mask = torch.randn(2, 6, 8209, dtype=torch.complex128), torch.rand(masks, 6, 8209) < 0.3
    assert _packed_encoding.readout_of(mask.numpy(), 2) is None
    check(maps, mask, (3,))
    check(maps, mask[:, :1], (3,), pointwise=False)
