"""Circular convolution by the CPU kernels' complex FFTs of the whole signal."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from torch import Tensor

from torch_l1pareto.linop import entrywise
from torch_l1pareto.linop.convert import Shape, broadcast_batches, real_dtype
from torch_l1pareto.linop.host import ArrayMap, leading_axes, to_array
from torch_l1pareto.operators.fourier import Fourier


def spectral_plan(shape: Shape, kernel: Tensor) -> tuple[ArrayMap, ArrayMap] | None:
    """For a kernel that is wrapped onto `shape`. None if the FFTs would be torch's."""
    if (transforms := Fourier(shape)._host_plan(real_dtype(kernel.dtype))) is None:
        return None
    (there, back), own, real = transforms, kernel.shape[: -len(shape)], not kernel.is_complex()

    def convolve(response: np.ndarray, x: np.ndarray) -> np.ndarray:
        full = broadcast_batches(leading_axes(x, shape), own) + shape
        spectrum = there(x if x.shape == full else np.broadcast_to(x, full).copy())
        y = back(entrywise.multiply(spectrum, response))
        return y.real.copy() if real and x.dtype.kind == "f" else y

    response = there(to_array(kernel)) * math.sqrt(math.prod(shape))
    return partial(convolve, response), partial(convolve, response.conj())
