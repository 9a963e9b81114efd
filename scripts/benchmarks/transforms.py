"""The DCT, the FFT and convolution beside SciPy, and beside our plain torch path. Single precision.

Ours are timed as a solve calls them: planned once, with recycled memory.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from common import best_time, header, headline, parser, require, row
from scipy import fft, ndimage, signal

from torch_l1pareto import LinearOp
from torch_l1pareto import operators as ops
from torch_l1pareto.kernels.mode import iterating

Peer = Callable[[np.ndarray], np.ndarray]


def centred_fft(x: np.ndarray) -> np.ndarray:
    return fft.fftshift(fft.fftn(fft.ifftshift(x), norm="ortho"))


def cases() -> Iterator[tuple[str, LinearOp, torch.dtype, list[Peer]]]:
    """A name, our operator, the type of its input, and SciPy's ways to apply it."""
    for shape in (256, 256), (1024, 1024), (683, 1024), (64, 64, 64), (2**20,), (100_003,):
        yield "DCT", ops.DCT(shape), torch.float32, [partial(fft.dctn, norm="ortho")]
    for shape in (320, 368), (181, 217), (1024, 1024):
        yield "centred FFT", ops.Fourier(shape, centered=True), torch.complex64, [centred_fft]
    for n in 44_100, 2**20, 100_003:
        yield "FFT", ops.Fourier(n), torch.complex64, [partial(fft.fft, norm="ortho")]
    for shape in (512, 512), (64, 64, 64):
        blur, peer = ops.Blur.gaussian(shape, 1.5, boundary="reflect"), partial(ndimage.gaussian_filter, sigma=1.5)
        yield "Gaussian blur, std 1.5, mirrored", blur, torch.float32, [peer]
    for shape, size in ((512, 512), 7), ((512, 512), 15), ((1000, 1500), 31):
        kernel = np.random.default_rng(0).random((size, size), np.float32)
        peers = [partial(convolve, in2=kernel, mode="same") for convolve in (signal.fftconvolve, signal.oaconvolve)]
        if size < 10:
            peers.append(partial(ndimage.convolve, weights=kernel, mode="constant"))
        yield f"{size} x {size} kernel, zeros outside", ops.Blur(shape, kernel, "zero"), torch.float32, peers
    kernel = np.random.default_rng(0).random(1001, np.float32)
    peers = [partial(convolve, in2=kernel, mode="same") for convolve in (signal.fftconvolve, signal.oaconvolve)]
    yield "1,001 taps, zeros outside", ops.Blur(2**20, kernel, "zero"), torch.float32, peers
    kernel = np.random.default_rng(0).random((16, 7, 7), np.float32)
    peers = [
        partial(signal.fftconvolve, in2=kernel, mode="same", axes=(1, 2)),
        lambda x: np.stack([ndimage.convolve(*pair, mode="constant") for pair in zip(x, kernel, strict=True)]),
    ]
    yield "a 7 x 7 kernel for each item, zeros outside", ops.Blur((128, 128), kernel, "zero"), torch.float32, peers


def main() -> None:
    device, speedups = torch.device(parser(__doc__).parse_args().device), []
    header(
        "Transform", "Shape", "Ours, ms", "Our adjoint, ms", "Plain torch, ms", "SciPy, ms", "Speed-up over the faster"
    )
    for name, A, dtype, peers in cases():
        shape = A.batch_shape + A.in_shape
        A, x = A.to(device), torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))
        (forward, adjoint), (plain, _) = A._plan(torch.float32, device), A._torch_plan(torch.float32, device)
        ours, array = [partial(product, x.to(device)) for product in (forward, adjoint, plain)], x.numpy()
        with iterating(device), fft.set_workers(torch.get_num_threads()):
            y, _, plain_y = (product().cpu().numpy() for product in ours)
            for answer in plain_y, *(peer(array) for peer in peers):
                require(np.linalg.norm(y - answer) < 1e-5 * np.linalg.norm(answer), f"{name} differs from a peer's")
            seconds = [best_time(product)[0] for product in ours]
            seconds.append(min(best_time(partial(peer, array))[0] for peer in peers))
        speedups.append(min(seconds[2:]) / seconds[0])
        row(name, " x ".join(map(str, shape)), *(f"{1e3 * s:.2f}" for s in seconds), f"{speedups[-1]:.1f}")
    headline("DCT, FFT and convolution, speed-up over SciPy and torch (the least)", min(speedups))


if __name__ == "__main__":
    main()
