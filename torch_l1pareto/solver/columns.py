"""The norms of an operator's columns, estimated from Aᴴ of random vectors."""

from __future__ import annotations

from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.kernels.numbers import upload
from torch_l1pareto.solver.products import Products

_PROBES = 8
_OUTSIZED = 4.0  # times the median column; so few probes overestimate one column in a million by 2.5
_RUN = 16  # neighbouring columns that are often alike, as within a band of wavelets
_BYTE_RMS = (127 * 129 / 3) ** 0.5  # of the odd numbers from −127 to 127


def _probe(like: Tensor, seed: int) -> Tensor:
    """The same random row for each item, with a mean square of one.

    Gaussian entries would cost about a product. Signs alone could cancel in every probe of a short column.
    """
    parts = 2 if like.is_complex() else 1
    size = parts * like.shape[1]
    odd = np.random.PCG64(seed).random_raw(size // 8 + 1).view(np.int8)[:size] | 1
    row = (odd * np.float32(1 / (_BYTE_RMS * parts**0.5))).view(np.complex64 if parts == 2 else np.float32)
    return upload(row, like.device).to(like.dtype).expand_as(like).contiguous()


def probe_squares(products: Products, like: Tensor, probes: int) -> Tensor:
    """The mean of |Aᴴz|²: one row, or a row for each item's operator. `like` holds a measurement for each item."""
    kernels, probed = products.kernels, products
    if products.shared and len(like) > 1:
        probed, like = products.replace(batch=(1,)), like[:1]
        products.count += probes

    def squares(seed: int) -> Tensor:
        g = kernels.to_tensor(probed.adjoint(kernels.from_tensor(_probe(like, seed))))
        return g.real.square().addcmul_(g.imag, g.imag) if g.is_complex() else g.square()

    # In place, as the allocator may keep what temporaries have freed.
    return reduce(Tensor.add_, map(squares, range(probes))).div_(probes)


def column_squares(products: Products, like: Tensor) -> Tensor:
    """Estimates of ‖Aeᵢ‖², shaped as `probe_squares`. They err upwards, as one that is too low would spoil a scaling.

    A run that scatters little more than its probes explain gets its mean. In any other, entries only rise towards that.
    """
    squares = probe_squares(products, like, _PROBES)
    runs = squares[:, : squares.shape[1] // _RUN * _RUN].unflatten(1, (-1, _RUN))
    mean = runs.mean(2, keepdim=True)
    alike = (runs / mean).square_().mean(2, keepdim=True) < 1 + 6 / _PROBES  # equal columns give 1 + 2/_PROBES
    # Not one column in a million is underestimated a hundredfold.
    runs.copy_(mean.clamp(runs * ~alike, runs * torch.where(alike, 100, 3)))
    return squares


def has_outsized(norms: Tensor) -> Tensor:
    """For each row of estimates, whether the largest is surely above most others."""
    largest = norms.amax(1, keepdim=True)
    return (2 * (_OUTSIZED * norms < largest).sum(1, keepdim=True) >= norms.shape[1]) & largest.isfinite()
