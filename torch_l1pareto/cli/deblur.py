"""`l1pareto deblur`: a picture and its blur from files."""

import time
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto import operators as ops
from torch_l1pareto.cli import common
from torch_l1pareto.cli.common import Outputs, Source
from torch_l1pareto.cli.deconvolution import deblur, estimate_noise
from torch_l1pareto.distributed import _choose_device
from torch_l1pareto.io import arrays, images, write_array, write_image
from torch_l1pareto.io.detect import PICTURES, detect
from torch_l1pareto.io.guard import reading
from torch_l1pareto.io.stored import Stack

_SUFFIXES = (*images.SUFFIXES, ".npy", ".npz", ".mat", ".csv")
_PREVIEW_SIDE = 768
_SMALLEST = 8


def run(arguments: Namespace) -> int:
    device = _choose_device(arguments.device)
    sources = [Source.parse(text) for text in (arguments.input, arguments.kernel) if text]
    outputs = Outputs.plan(arguments.output, _SUFFIXES, arguments)
    picture, dtype, colour = _read_picture(sources[0], arguments.decimal)
    shape = tuple(picture.shape[-2:])
    if arguments.kernel:
        kernel = _read_kernel(sources[1], arguments.decimal, shape)
    else:
        kernel = gaussian_kernel(arguments.gaussian, shape)
    suffix = arrays.suffix_of(outputs.result)
    if suffix == ".csv" and picture.ndim > 2:
        raise ValueError(f"-o is {str(outputs.result)!r}, but a CSV file cannot hold a colour picture")
    if dtype.kind != "f" and (arguments.noise or 0) >= 1:
        raise ValueError(f"--noise is {arguments.noise:g}, but the picture's white is 1: give a share of that")
    written = _for_png(sources[0], picture, dtype) if suffix == ".png" else dtype
    common.prepare(outputs.files(), common.identities(sources))

    started = time.perf_counter()
    channels = picture.reshape(-1, *shape).to(device)
    kernel, quantum = kernel.to(device), 0.0 if dtype.kind == "f" else 1 / np.iinfo(dtype).max
    noise = (
        estimate_noise(channels, kernel, quantum) if arguments.noise is None else channels.new_tensor([arguments.noise])
    )
    options = common.solver_options(arguments) | {"progress": common.shows_progress(arguments)}
    sharp, solution = deblur(channels, kernel, noise, arguments.sigma, **options)
    sharp = sharp.reshape(picture.shape).cpu()
    seconds = time.perf_counter() - started

    if suffix in images.SUFFIXES:
        colour = sharp.ndim == 3 and (colour or suffix == ".png")
        images.write_pictures(outputs.result, Stack.of(sharp.numpy()), written, colour=colour)
    else:
        write_array(outputs.result, sharp, key="image")
    if outputs.preview:
        middle: Any = (..., *(slice(max(n - _PREVIEW_SIDE, 0) // 2, (n + _PREVIEW_SIDE) // 2) for n in shape))
        white = 1 if dtype in (images.BYTE, images.WORD) else max(float(picture.max()), 1e-30)
        write_image(outputs.preview, torch.cat([picture[middle], sharp[middle]], -1) / white)
    items = common.describe_items(solution, arguments.sigma or solution.residual_norm)
    common.write_report(outputs, "deblur", sources, items, noise=noise.expand(len(items)).tolist())
    return common.conclude(arguments, outputs.result, items, f"noise {noise.mean():.2g} a pixel, {seconds:.1f} s")


def _for_png(source: Source, picture: Tensor, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type of sample that stands for the picture's own in a PNG."""
    if dtype.kind == "f" and picture.max() > 2:
        raise ValueError(f"{source}: has values up to {picture.max():.4g}, and a PNG's white is 1; write a .tif")
    if dtype.kind != "f" and (dtype.itemsize > 2 or picture.min() < 0):
        loss = "negative values" if dtype.itemsize <= 2 else f"values under {np.iinfo(dtype).max >> 17:,}"
        warnings.warn(f"{source}: holds {dtype}, whose {loss} are black in a PNG; a .tif keeps them", stacklevel=1)
    return images.BYTE if dtype.itemsize == 1 else images.WORD


def _read_picture(source: Source, decimal: str | None) -> tuple[Tensor, np.dtype[Any], bool]:
    """The picture, the type of its samples, and whether three planes would be colours rather than pages."""
    with reading(source.path):
        is_picture = detect(source.path)[0] in PICTURES
        samples, dtype, colour = images.load_picture(source.path) if is_picture else (np.empty(0), images.FLOAT, True)
    picture = torch.from_numpy(samples) if is_picture else source.read(("image",), decimal)
    if picture.dtype == torch.uint8:
        picture, dtype = picture / 255, images.BYTE
    if not is_picture and picture.ndim == 3 and picture.shape[-1] == 3:
        picture = picture.movedim(-1, 0)
    if (
        picture.is_complex()
        or picture.shape[:-2] not in ((), (3,))
        or picture.ndim < 2
        or min(picture.shape[-2:]) < _SMALLEST
    ):
        raise ValueError(
            f"{source}: holds {picture.dtype} of shape {tuple(picture.shape)}, but must be one real picture, "
            f"grey or RGB, of at least {_SMALLEST} x {_SMALLEST}"
        )
    if not picture.isfinite().all():
        raise ValueError(f"{source}: has NaN or infinite values")
    single, peak = torch.finfo(torch.float32), float(picture.double().abs().max())
    if peak and not single.tiny < peak < single.max:
        raise ValueError(f"{source}: has values up to {peak:.3g}, beyond the range of single precision; rescale it")
    return picture.float(), dtype, colour


def _read_kernel(source: Source, decimal: str | None, shape: tuple[int, ...]) -> Tensor:
    """The kernel, scaled to keep the picture's brightness."""
    kernel = torch.atleast_2d(source.read(("kernel", "psf"), decimal))
    if (
        kernel.ndim == 3 and len(kernel) == 3 and torch.equal(kernel, kernel[:1].expand_as(kernel))
    ):  # grey, saved as RGB
        kernel = kernel[0]
    if kernel.ndim != 2 or kernel.is_complex() or any(k > n for k, n in zip(kernel.shape, shape, strict=True)):
        raise ValueError(
            f"{source}: has shape {tuple(kernel.shape)}, but a kernel must be real, grey, and within {shape}"
        )
    kernel = kernel.double()
    if not kernel.sum() > 1e-6 * kernel.abs().sum():
        raise ValueError(f"{source}: sums to {kernel.sum():.3g}, but a blur's kernel must have a positive sum")
    return (kernel / kernel.sum()).float()


def gaussian_kernel(std: float, shape: tuple[int, ...]) -> Tensor:
    if 4 * std > min(shape):
        raise ValueError(f"--gaussian is {std:g} pixels, but must be at most a quarter of the picture's {min(shape)}")
    return ops.Blur.gaussian(shape, std).kernel.float()
