"""Coil maps by ESPIRiT (Uecker et al., Magn. Reson. Med. 71, 2014)."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.analysis import ordinary, undifferentiated
from torch_l1pareto.kernels.precision import full_precision
from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.linop.host import is_eager, is_plain, to_array
from torch_l1pareto.mri._scan import Scan, as_scan, power
from torch_l1pareto.mri.coils import principal_coils
from torch_l1pareto.mri.noise import outer_noise
from torch_l1pareto.operators._common import as_count

Box = tuple[tuple[int, int], ...]  # start and stop on each axis

_NARROWEST = 5  # a narrower centre holds too few shifts of any kernel to show how the coils are related
_WIDEST, _THRESHOLD = 24, 0.02
_CROP = 0.4  # lower than is usual: the prior keeps the background quiet, and faint edges are not cut off
# Whether to scale the vectors, at the start and after each of 12 power steps. No eigenvalue exceeds 1.
_SCALED = np.isin(np.arange(13), (0, 11, 12))
_CHUNK = 2**19  # entries of coil-by-coil matrices, or of their series, held at once on a CPU, to stay in its cache


def _within(array: Any, box: Sequence[tuple[int, int]]) -> Any:
    return array[(..., *(slice(*side) for side in box))]


def _full_box(measured: np.ndarray, middle: Sequence[int], limit: int) -> Box:
    """Grow a box of measured points about the `middle`, side by side, to at most `limit` points an axis."""
    box = [(at, at + 1) for at in middle]
    if not measured[tuple(start for start, _ in box)]:
        return tuple((start, start) for start, _ in box)
    for _, (before, after), axis in itertools.product(range(limit), ((1, 0), (0, 1)), range(len(box))):
        start, stop = box[axis][0] - before, box[axis][1] + after
        trial = [*box[:axis], (start, stop), *box[axis + 1 :]]
        fits = start >= 0 and stop <= measured.shape[axis] and stop - start <= limit
        if fits and _within(measured, trial).all():
            box = trial
    return tuple(box)


def _is_narrow(box: Box, shape: Shape) -> bool:
    return any(stop - start < min(_NARROWEST, n) for (start, stop), n in zip(box, shape, strict=True))


def _full_centre(kspace: Tensor, mask: Tensor, limit: int) -> Box:
    """One item's calibration region: about the grid's centre, or about an echo that lies well away from that."""
    measured, strength = mask.cpu().numpy(), power(kspace).sum(0)
    middle, peak = [n // 2 for n in mask.shape], list(map(int, np.unravel_index(int(strength.argmax()), mask.shape)))
    usual = _full_box(measured, middle, limit)
    if all(abs(a - b) <= limit // 4 for a, b in zip(middle, peak, strict=True)):
        return usual
    moved = _full_box(measured, peak, limit)
    if _is_narrow(moved, mask.shape):
        return usual
    if _is_narrow(usual, mask.shape):
        return moved if all(a < at < b - 1 or b - a < 3 for at, (a, b) in zip(peak, moved, strict=True)) else usual
    # Medians, as the peak may be a spike.
    return moved if _within(strength, moved).median() > 2 * _within(strength, usual).median() else usual


def _signal_projector(centre: Tensor, kernel: Shape, threshold: float, noise: Tensor) -> Tensor:
    """The projector onto the span of the centre's patches, as `(items, coils, *kernel, coils, *kernel)`."""
    patches, ndim = centre, len(kernel)
    for axis, size in enumerate(kernel):
        patches = patches.unfold(2 + axis, size, 1)
    patches = patches.movedim(1, 1 + ndim).flatten(1, ndim).flatten(2).mT  # one patch a column
    rows, columns = patches.shape[1:]
    energy, basis = torch.linalg.eigh(patches @ patches.mH if rows <= columns else patches.mH @ patches)
    singular = energy.clamp_min(0).sqrt()
    largest = singular[:, -1:]
    # Pure noise has singular values up to this edge, which is within three times their median. The estimate of the
    # noise may be far too high, as beside a bright point, hence the caps; their quantile allows for dead coils.
    cap = torch.minimum(0.2 * largest, 10 * singular[:, int(0.7 * singular.shape[1]), None])
    edge = torch.minimum(noise[:, None] * (math.sqrt(rows) + math.sqrt(columns)), cap)
    kept = singular > torch.maximum(threshold * largest, edge)
    rank = max(int(kept.sum(1).max()), 1)
    basis = (basis * kept[:, None])[..., -rank:]
    if rows > columns:
        basis = patches @ basis / torch.where(kept, singular, 1)[:, None, -rank:]
    return (basis @ basis.mH).reshape(len(centre), *2 * (centre.shape[1], *kernel))


def _correlations(projector: Tensor, kernel: Shape) -> Tensor:
    """Average the projector over the patches that hold a point: a convolution `(items, coils, coils, *lags)`."""
    ndim = len(kernel)
    blocks = projector.movedim(2 + ndim, 1)  # the column's coil first, so that a column is contiguous
    total = blocks.new_zeros(*blocks.shape[:3], *(2 * size - 1 for size in kernel))
    for offset in itertools.product(*map(range, kernel)):
        lags = tuple((size - 1 - at, 2 * size - 1 - at) for size, at in zip(kernel, offset, strict=True))
        column: Any = (..., *offset)
        _within(total, lags).add_(blocks[column])
    return total / math.prod(kernel)


def _waves(first: int, count: int, n: int, like: Tensor) -> Tensor:
    """The rows of a centred inverse DFT of size n for `count` frequencies from `first`."""
    turns = torch.outer(torch.arange(first, first + count), torch.arange(n) - n // 2) % n
    return torch.exp(turns.double() * (2j * math.pi / n)).to(like)


def _to_lines(coefficients: Tensor, waves: list[Tensor]) -> Tensor:
    """Evaluate a short Fourier series over all its axes but the last, as `(..., lines, lags)`."""
    for matrix in waves:
        coefficients = coefficients.movedim(-len(waves) - 1, -1) @ matrix
    return coefficients.flatten(-len(waves)).mT


def _top_eigenvectors(series: Tensor, waves: Tensor, vectors: Tensor, on_host: bool) -> tuple[Tensor, Tensor]:
    """Power iteration from `(items, coils, lines, width)`; `series @ waves` has a column axis before the coils."""
    least = torch.finfo(vectors.dtype).tiny ** 0.5
    if on_host:
        from torch_l1pareto.mri._power_kernels import iterate

        arrays = [to_array(tensor.contiguous()) for tensor in (series.movedim(3, 1), waves, vectors)]
        values = iterate(arrays[0], arrays[1], arrays[2], _SCALED, least)
        return torch.from_numpy(arrays[2]), torch.from_numpy(values).unsqueeze(1)
    matrices = series @ waves
    for step, scaled in enumerate(_SCALED):
        if step:
            product = matrices[:, 0] * vectors[:, :1]
            for coil in range(1, vectors.shape[1]):
                product.addcmul_(matrices[:, coil], vectors[:, coil : coil + 1])
            vectors = product
        if scaled:
            lengths = power(vectors).sum(1, keepdim=True).sqrt()
            vectors = vectors * lengths.clamp_min(least).reciprocal()
    return vectors, lengths


def _maps_from_centre(
    centre: Tensor, box: Box, shape: Shape, kernel: Shape, threshold: float, crop: float, noise: Tensor
) -> Tensor:
    items, coils = centre.shape[:2]
    correlations = _correlations(_signal_projector(centre, kernel, threshold, noise), kernel)
    lag_waves = [_waves(1 - size, 2 * size - 1, n, centre) for size, n in zip(kernel, shape, strict=True)]
    # Blurred coil images are nearly the eigenvectors already, so few power steps are needed.
    blur_waves = [
        _waves(start - n // 2, stop - start, n, centre)
        * torch.bartlett_window(stop - start + 2, periodic=False).to(centre)[1:-1, None]
        for (start, stop), n in zip(box, shape, strict=True)
    ]
    reference = principal_coils(centre, 1)
    maps = centre.new_empty(items, coils, *shape)
    on_host = is_eager() and is_plain(centre)  # where no matrix is kept, only its series for each line
    line = coils * (coils * len(lag_waves[-1]) + shape[-1]) if on_host else coils**2 * shape[-1]
    budget = _CHUNK if centre.device.type == "cpu" else 64 * _CHUNK
    rows = max(budget // (line * math.prod(shape[1:-1])), 1)
    together = max(rows // shape[0], 1)
    for first, top in itertools.product(range(0, items, together), range(0, shape[0], rows)):
        some, part = slice(first, first + together), slice(top, top + rows)
        series = _to_lines(correlations[some], [lag_waves[0][:, part], *lag_waves[1:-1]])
        start = _to_lines(centre[some], [blur_waves[0][:, part], *blur_waves[1:-1]]) @ blur_waves[-1]
        vectors, values = (t.flatten(2) for t in _top_eigenvectors(series, lag_waves[-1], start, on_host))
        turn = torch.exp(-1j * (reference[some] @ vectors).angle())
        maps[some, :, part] = (vectors * (turn * (values > crop))).unflatten(-1, (-1, *shape[1:]))
    return maps


def estimate_maps(
    scan: Scan,
    calibration: int = _WIDEST,
    kernel: int | None = None,
    threshold: float = _THRESHOLD,
    crop: float = _CROP,
) -> Tensor:
    """`espirit` for a flat batch."""
    if scan.kspace.shape[1] == 1:
        return torch.ones_like(scan.kspace)
    groups: dict[Box, list[int]] = defaultdict(list)
    for item, (kspace, mask) in enumerate(zip(scan.kspace, scan.mask, strict=True)):
        if mask.any():
            groups[_full_centre(kspace, mask, calibration)].append(item)
    for box, items in groups.items():
        if _is_narrow(box, scan.shape):
            sizes = tuple(stop - start for start, stop in box)
            raise ValueError(
                f"{scan.describe(items[0])} has no calibration region: its fully sampled centre is {sizes}, but coil "
                f"maps need {_NARROWEST} points or more along each axis; pass maps, as from a reference scan"
            )
    maps, noise = torch.zeros_like(scan.kspace), outer_noise(scan.kspace, scan.mask)
    widest = kernel or (6 if len(scan.shape) == 2 else 4)
    for box, items in groups.items():
        centre = _within(scan.kspace, box)[items]
        sizes = tuple(min(widest, max((size + 1) // 3, 1)) for size in centre.shape[2:])
        maps[items] = _maps_from_centre(centre, box, scan.shape, sizes, threshold, crop, noise[items])
    return maps


@ordinary
def espirit(
    kspace: Any,
    mask: Any = None,
    *,
    ndim: int = 2,
    calibration: int = _WIDEST,
    kernel: int | None = None,
    threshold: float = _THRESHOLD,
    crop: float = _CROP,
) -> Tensor:
    """Coil maps with the shape of `kspace`, `(*batch, coils, *image)`, from each item's fully sampled centre.

    The maps have unit root sum of squares where their eigenvalue exceeds `crop`, and are zero elsewhere. Their phase is
    relative to the strongest combination of coils. At most `calibration` points an axis are used. `kernel` defaults to
    6 for slices and 4 for volumes, and is at most a third of the centre's width. Singular values below `threshold`
    times the largest, or within the noise, are dropped. One coil gets a map of ones.
    """
    for name, value in (("threshold", threshold), ("crop", crop)):
        if not 0 <= value < 1:
            raise ValueError(f"{name} must be at least 0 and below 1, but is {value!r}")
    calibration = as_count(calibration, "calibration", _NARROWEST)
    kernel = None if kernel is None else as_count(kernel, "kernel", 2)
    scan = as_scan(kspace, mask, ndim)
    with full_precision(scan.peak.device):
        maps = estimate_maps(scan, calibration, kernel, threshold, crop)
    return undifferentiated("espirit", scan.unflatten(maps), [kspace])
