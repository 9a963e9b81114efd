"""The numerics of `l1pareto deblur`: total variation, on a scene larger than the picture."""

import math
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import max_pool2d

from torch_l1pareto import FunctionOp, GroupL1, Solution
from torch_l1pareto import operators as ops
from torch_l1pareto.solver.analysis import pose_analysis, solve_analysis
from torch_l1pareto.solver.analysis_record import Analysis, PenalizedAnalysis
from torch_l1pareto.solver.options import Options

_BANDS = 16
_ROUNDOFF = 1e-6  # of a blur in single precision
_WEIGHT = 0.3  # within 1 dB or so of the best, over three photographs under several blurs and noise levels


def _contrast(channels: Tensor) -> Tensor:
    """The range of each channel's values, without the single hot or dead pixels that no blur leaves."""
    least, most = -max_pool2d(-channels, 2, 1), max_pool2d(channels, 2, 1)  # of every 2 x 2 pixels
    return least.amax((-2, -1)) - most.amin((-2, -1))


def _envelopes(amplitudes: Tensor, frequency: Tensor) -> tuple[Tensor, Tensor]:
    """Two power laws through each scene's strongest amplitudes, which are last.

    One falls as 1/f, which bounds most photographs. The other falls as slowly as a texture or a star field shows.
    """
    count = max(len(frequency) // 100, 8)
    middle = min(6 * count, len(frequency) // 2)
    low, high = slice(-count, None), slice(-2 * middle, -middle)
    first, second = (amplitudes[:, part].median(1, keepdim=True).values for part in (low, high))
    start = frequency[low].median()
    slope = ((first / second).log() / (frequency[high].median() / start).log()).nan_to_num(1.0).clamp(0, 1)
    steep = (amplitudes * frequency)[:, low].median(1, keepdim=True).values / frequency
    return steep, first * (start / frequency) ** slope


def _loudest_noise(observed: Tensor, expected: Tensor) -> Tensor:
    """The largest of the bands' `observed` amplitudes that the scene does not explain; the faintest band's at least."""
    signal = torch.stack([band.amax(1) for band in expected.tensor_split(_BANDS, 1)], 1)
    return torch.maximum(observed[:, 0], (observed * (observed > 2 * signal)).amax(1))


def estimate_noise(channels: Tensor, kernel: Tensor, quantum: float) -> Tensor:
    """The noise's standard deviation in each of `(channels, H, W)`: what the spectrum has that the blur cannot leave.

    Cameras and JPEG remove the finest noise, so the loudest such band of frequencies counts, not the quietest.
    The result is at least the error of rounding samples to multiples of the `quantum`.
    """
    height, width = channels.shape[-2:]
    rows, columns = (torch.hann_window(n + 2, periodic=False)[1:-1].to(channels) for n in (height, width))
    window = rows[:, None] * columns  # or the jump between opposite borders would reach every frequency
    centred = channels - channels.mean((-2, -1), keepdim=True)
    spectrum = torch.fft.rfft2(centred * window).abs().flatten(1)[:, 1:] / window.norm()
    frequency = torch.hypot(torch.fft.fftfreq(height)[:, None], torch.fft.rfftfreq(width)).to(channels)
    frequency, gain = frequency.flatten()[1:], torch.fft.rfft2(kernel, (height, width)).abs().flatten()[1:] + 1e-6
    order = (gain / frequency).argsort()  # the faintest first
    spectrum, frequency, gain = spectrum[:, order], frequency[order], gain[order]
    observed = torch.stack([band.median(1).values for band in spectrum.tensor_split(_BANDS, 1)], 1)
    most, sure = (_loudest_noise(observed, gain * scene) for scene in _envelopes(spectrum / gain, frequency))
    # What lies between the two is texture, unless the noise is seen to grow towards low frequencies.
    level = torch.minimum(most, sure * (sure / observed[:, 0]).nan_to_num(1.0))
    level = level / math.sqrt(math.log(2))  # from the median of a Rayleigh variable
    least = torch.maximum(1e-3 * _contrast(channels), _ROUNDOFF * channels.abs().amax((-2, -1)))
    return torch.maximum(level, least).clamp_min(quantum / math.sqrt(12))


def deblur(
    channels: Tensor, kernel: Tensor, noise: Tensor, sigma: float | None, **options: Any
) -> tuple[Tensor, Solution]:
    """Solve for a scene larger than the picture, since light from outside the frame was blurred into it.

    Assuming instead that the scene wraps round or is mirrored is what makes borders ring.
    """
    shape = channels.shape[-2:]
    scene = tuple(next_fast_len(n + k + 7, real=True) for n, k in zip(shape, kernel.shape, strict=True))
    top, left = ((s - n) // 2 for s, n in zip(scene, shape, strict=True))
    frame: Any = (..., slice(top, top + shape[0]), slice(left, left + shape[1]))
    margins = (left, scene[1] - shape[1] - left, top, scene[0] - shape[0] - top)
    crop = FunctionOp(lambda x: x[frame], lambda y: torch.nn.functional.pad(y, margins), scene, shape)
    start = torch.nn.functional.pad(channels, margins, mode="replicate")
    # A σ that is 5% too low ruins the picture, while λ need only be right to a factor. Its form is the most probable
    # image's under a Laplace prior on the gradient: the noise's variance over the gradient's mean size.
    gradient = ops.FiniteDifference(shape)(torch.nn.functional.avg_pool2d(channels, 3, 1, 1, count_include_pad=False))
    slope = torch.hypot(*gradient.unbind(1)).mean((-2, -1))
    lam = torch.where(noise > 0, _WEIGHT * noise * (noise / torch.maximum(slope, 0.1 * noise)), 1)
    form, parameter = (PenalizedAnalysis, lam) if sigma is None else (Analysis, sigma)
    A, transform = crop @ ops.Blur(scene, kernel), ops.FiniteDifference(scene)
    request = pose_analysis(form, A, channels, parameter, transform, GroupL1(dim=0), False, start)
    solution = solve_analysis(request, Options(**{"tol": 1e-3, "max_iter": 3000, **options}))
    return solution.x[frame], solution
