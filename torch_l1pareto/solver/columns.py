"""The norms of an operator's columns, estimated from Aᴴ of random vectors."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.kernels.numbers import upload
from torch_l1pareto.kernels.torch_kernels import real_view
from torch_l1pareto.solver.products import Products
from torch_l1pareto.solver.survey import Findings

_PROBES = 8
_OUTSIZED = 4.0  # times the median column; so few probes overestimate one column in a million by 2.5
_RUN = 16  # neighbouring columns that are often alike, as within a band of wavelets
_BYTE_RMS = (127 * 129 / 3) ** 0.5  # of the odd numbers from −127 to 127


def odd_bytes(size: int, seed: int) -> np.ndarray:
    """Gaussian entries would cost about a product. Signs alone could cancel in every probe of a short column."""
    return np.random.PCG64(seed).random_raw(size // 8 + 1).view(np.int8)[:size] | 1


def probe_squares(products: Products, like: Tensor, probes: int) -> Tensor:
    """The mean of |Aᴴz|²: one row, or a row for each item's operator. `like` holds a measurement for each item.

    All items get the same z. Everything is done in place, as fresh memory would take longer than the products.
    """
    kernels = products.kernels
    probed, like = products.for_probes(like, probes)
    z, total = torch.empty_like(like), None
    parts, scale = real_view(z), 1 / (_BYTE_RMS * (2 if z.is_complex() else 1) ** 0.5)
    for seed in range(probes):
        parts.copy_(upload(odd_bytes(parts.shape[1], seed), z.device)).mul_(scale)
        g = kernels.to_tensor(probed.adjoint(kernels.from_tensor(z)))
        values = real_view(g)
        total = values.square() if total is None else total.addcmul_(values, values)
    assert total is not None
    return (total[:, ::2] + total[:, 1::2] if g.is_complex() else total).div_(probes)


def glance(products: Products, like: Tensor) -> tuple[Tensor, Tensor]:
    """From one probe: about the trace of AᴴA, and the kurtosis of the entries that are not zero."""
    squares = probe_squares(products, like, 1)
    trace = squares.sum(1, keepdim=True)
    return trace[:, 0], torch.linalg.vector_norm(squares.div_(trace), dim=1) ** 2 * squares.sign_().sum(1)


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


def known_squares(products: Products, like: Tensor) -> Tensor:
    """`column_squares`, unless the products' `findings` have them. They must not be modified."""
    return products.once("squares", partial(column_squares, products, like))


def only_squares(findings: Findings) -> Findings:
    """What `known_squares` has left there, which is one vector at most for each form of the operator."""
    return {key: found for key, found in findings.items() if key[0] == "squares"}


def has_outsized(norms: Tensor) -> Tensor:
    """For each row of estimates, whether the largest is surely above most others."""
    largest = norms.amax(1, keepdim=True)
    short = (norms < largest / _OUTSIZED).sum(1, keepdim=True, dtype=torch.int32)
    return (short >= (norms.shape[1] + 1) // 2) & largest.isfinite()
