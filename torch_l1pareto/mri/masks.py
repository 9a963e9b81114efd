"""Cartesian undersampling patterns."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.linop.convert import Shape, as_shape
from torch_l1pareto.mri._scan import central, radius
from torch_l1pareto.operators._common import as_count, one_of

_EDGE_SPACING = 3.0  # how much farther apart Poisson-disc samples are at the edge of k-space than at its centre


def _plane(shape: Sequence[int]) -> Shape:
    shape = as_shape(shape, "shape")
    if len(shape) != 2:
        raise ValueError(f"shape must be (H, W), but is {shape}")
    return shape


def _centre(shape: Shape, calibration: int) -> np.ndarray:
    size = as_count(calibration, "calibration", 0)
    mask = np.zeros(shape, bool)
    mask[central(shape, size)] = True
    return mask


def _budget(centre: np.ndarray, acceleration: float) -> int:
    """How many samples are left to place outside the centre."""
    if not 1 <= acceleration < math.inf:
        raise ValueError(f"acceleration must be a finite number of at least 1, but is {acceleration!r}")
    total, used = max(round(centre.size / acceleration), 1), int(centre.sum())
    if used > total:
        raise ValueError(
            f"calibration takes {used} of {centre.size} positions, but acceleration {acceleration} keeps only {total}; "
            "lower one of them"
        )
    return total - used


def line_mask(
    shape: Sequence[int], acceleration: float, *, calibration: int = 24, pattern: str = "random", seed: int = 0
) -> Tensor:
    """A boolean mask `(H, W)` of whole columns: the `calibration` central ones, and others by `pattern`.

    `"random"` draws columns until W / `acceleration` are kept in all. `"equispaced"` keeps every `acceleration`-th
    column and the centre besides, as scanners count it.
    """
    height, width = _plane(shape)
    columns = _centre((width,), calibration)
    if one_of(pattern, "pattern", "random", "equispaced") == "random":
        budget = _budget(columns, acceleration)
        columns[np.random.default_rng(seed).choice(np.flatnonzero(~columns), budget, replace=False)] = True
    else:
        _budget(np.zeros(width, bool), acceleration)
        lines = width // 2 + np.floor(np.arange(-width, width) * acceleration + 0.5).astype(int)
        columns[lines[(lines >= 0) & (lines < width)]] = True
    return torch.from_numpy(columns).repeat(height, 1)


def _throw_darts(order: list[tuple[int, int]], spacing: np.ndarray) -> list[tuple[int, int]]:
    """The points of `order` that lie no closer to an earlier kept point than that point's `spacing`."""
    reach = math.ceil(spacing.max())
    distance = np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1])
    blocked = np.zeros([n + 2 * reach for n in spacing.shape], bool)
    kept = []
    for i, j in order:
        if not blocked[i + reach, j + reach]:
            blocked[i : i + 2 * reach + 1, j : j + 2 * reach + 1] |= distance < spacing[i, j]
            kept.append((i, j))
    return kept


def poisson_disc_mask(shape: Sequence[int], acceleration: float, *, calibration: int = 24, seed: int = 0) -> Tensor:
    """A boolean variable-density Poisson-disc mask `(H, W)` with a full centre, `calibration` points wide.

    It keeps H·W / `acceleration` points, to the nearest one.
    """
    shape = _plane(shape)
    mask = _centre(shape, calibration)
    budget = _budget(mask, acceleration)
    generator = np.random.default_rng(seed)
    order = [(i, j) for i, j in generator.permutation(np.argwhere(~mask)).tolist()]
    # Distances on a grid take few values; without the jitter the density would fall in visible rings.
    profile = (1 + (_EDGE_SPACING - 1) * radius(shape).numpy()) * generator.uniform(0.8, 1.2, shape)
    low, high, kept = 0.0, math.sqrt(mask.size / max(budget, 1)), order
    while budget and len(kept) > 1.02 * budget and high - low > 1e-3 * high:
        scale = (low + high) / 2
        trial = _throw_darts(order, scale * profile)
        low, high, kept = (scale, high, trial) if len(trial) >= budget else (low, scale, kept)
    for point in kept[:budget]:
        mask[point] = True
    return torch.from_numpy(mask)
