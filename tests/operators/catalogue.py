"""One or more small instances of every operator, built from the tensors that `draw(*shape)` supplies."""

import numpy as np
import torch

from torch_l1pareto import operators as ops
from torch_l1pareto.linop import block_diag, hstack, vstack


def complex_draw(draw, *shape):
    return torch.complex(draw(*shape), draw(*shape))


def pattern(*shape):
    return np.random.default_rng(0).random(shape) < 0.6


# Operators with a batch of their own have the batch (2,).
CATALOGUE = {
    "matrix": lambda draw: ops.Matrix(draw(5, 7)),
    "matrix-complex": lambda draw: ops.Matrix(complex_draw(draw, 7, 5)),
    "matrix-transposed": lambda draw: ops.Matrix(draw(9, 6).T),
    "matrix-per-item": lambda draw: ops.Matrix(draw(2, 3, 4)),
    "matrix-per-item-complex": lambda draw: ops.Matrix(complex_draw(draw, 2, 2, 2)),
    "identity": lambda draw: ops.Identity((2, 3)),
    "diagonal": lambda draw: ops.Diagonal(complex_draw(draw, 2, 3)),
    "diagonal-per-item": lambda draw: ops.Diagonal(draw(2, 3), ndim=1),
    "reshape": lambda draw: ops.Reshape((2, 3), 6),
    "restriction": lambda draw: ops.Restriction((3, 4), [7, 0, 7, 2]),
    "restriction-per-item": lambda draw: ops.Restriction(5, [[0, 1], [4, 2]]),
    "dct": lambda draw: ops.DCT(8),
    "dct-3d": lambda draw: ops.DCT((3, 1, 6)),
    "windowed-dct": lambda draw: ops.WindowedDCT(13, 6, 4),
    "windowed-dct-tapered": lambda draw: ops.WindowedDCT(9, draw(4), 2),
    "fourier": lambda draw: ops.Fourier(6),
    "fourier-centred": lambda draw: ops.Fourier((3, 4), centered=True),
    "wavelet-1d": lambda draw: ops.Wavelet(13, "db4", 3),
    "wavelet-2d": lambda draw: ops.Wavelet((5, 7), "bior2.2", 2),
    "wavelet-3d": lambda draw: ops.Wavelet((3, 4, 5), "db2", 2),
    "undecimated-1d": lambda draw: ops.UndecimatedWavelet(7, "db2", 2),
    "undecimated-2d": lambda draw: ops.UndecimatedWavelet((3, 5)),
    "undecimated-3d": lambda draw: ops.UndecimatedWavelet((2, 3, 2), level=1),
    "curvelet": lambda draw: ops.Curvelet((4, 3), scales=2),
    "curvelet-real": lambda draw: ops.Curvelet((3, 7), scales=3, real=True),
    "convolution": lambda draw: ops.Convolution((4, 5), draw(3, 2)),
    "convolution-zero": lambda draw: ops.Convolution(6, complex_draw(draw, 4), "zero", origin=0),
    "convolution-reflect": lambda draw: ops.Convolution((3, 2, 4), draw(2, 5, 3), "reflect"),
    "convolution-per-item": lambda draw: ops.Convolution(5, draw(2, 3), "reflect"),
    "blur-gaussian": lambda draw: ops.Blur.gaussian((4, 6), 0.6, boundary="zero"),
    "difference": lambda draw: ops.FiniteDifference((3, 4)),
    "difference-circular": lambda draw: ops.FiniteDifference((2, 1, 3), boundary="circular"),
    "sense": lambda draw: ops.Sense(complex_draw(draw, 2, 3, 4), pattern(3, 4)),
    "sense-lines": lambda draw: ops.Sense(draw(2, 4, 5), pattern(5)),
    "sense-per-item": lambda draw: ops.Sense(complex_draw(draw, 2, 3, 2, 3), pattern(2, 2, 3)),
    "sense-mask-per-item": lambda draw: ops.Sense(complex_draw(draw, 3, 2, 3), draw(2, 2, 3)),
    "sense-3d": lambda draw: ops.Sense(complex_draw(draw, 2, 3, 2, 3), pattern(3, 2, 3)),
    "product": lambda draw: ops.Blur((4, 4), draw(2, 3, 3)) @ ops.Wavelet((4, 4), "haar").H,
    "sum": lambda draw: ops.DCT(4) - 2j * ops.Matrix(draw(2, 4, 4)),
    "multiple": lambda draw: complex_draw(draw) * ops.DCT(3),
    "gram": lambda draw: (0.5 * ops.Sense(complex_draw(draw, 2, 2, 4), pattern(4)) @ ops.DCT((2, 4))).gram,
    "hstack": lambda draw: hstack([ops.DCT((2, 3)).H, ops.Identity((2, 3))]),
    "vstack": lambda draw: vstack([ops.Fourier(4), ops.Matrix(draw(2, 3, 4)), ops.FiniteDifference(4)]),
    "block-diag": lambda draw: block_diag([ops.Wavelet((2, 3)), ops.Diagonal(draw(2, 3), ndim=1)]),
}


def build(name, dtype=torch.float64, device="cpu"):
    return CATALOGUE[name](lambda *shape: torch.randn(shape, dtype=dtype, device=device))


def assert_close(actual, expected, tol=1e-13):
    """Equal shapes, and values within `tol` of the largest."""
    actual, expected = (a.numpy(force=True) if torch.is_tensor(a) else np.asarray(a) for a in (actual, expected))
    assert actual.shape == expected.shape
    assert abs(actual - expected).max() <= tol * abs(expected).max()
