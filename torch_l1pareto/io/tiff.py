"""The samples of a TIFF file, as grey or RGB."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torch_l1pareto.io.guard import Refusal, check_expansion, check_pixels, check_size

ORIENTATION_TAG = 274
_JPEG = (6, 7, 33007, 34892)  # the compressions whose decoder gives RGB
_FROM_YCBCR = np.array([[1, 1, 1], [0, -0.344136, 1.772], [1.402, -0.714136, 0]], np.float32)  # BT.601, in full range


@contextmanager
def _logged_damage() -> Iterator[None]:
    """tifffile logs what is broken and returns what it can; here that is a refusal. One bad tag does no harm."""
    thread, damage = threading.get_ident(), []

    def divert(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        if (
            record.thread == thread
            and "TiffTag" not in message
            and (record.levelno >= logging.ERROR or "failed" in message)
        ):
            damage.append(message)
        return record.thread != thread

    logging.getLogger("tifffile").addFilter(divert)
    try:
        yield
    finally:
        logging.getLogger("tifffile").removeFilter(divert)
    if damage:
        raise Refusal(f"is damaged or truncated ({damage[0].partition('> ')[2][:200]})")


def _layout(series: Any) -> tuple[Any, ...]:
    page = series.keyframe
    palette = None if page.colormap is None else page.colormap.tobytes()
    return series.shape, series.axes, series.dtype, page.photometric, page.bitspersample, palette


def _read_pages(file: Any, path: Path) -> np.ndarray:
    """The first series as `(*pages, H, W, channels)`. Pages that were written one at a time are a series each."""
    if not file.series:
        raise Refusal("is damaged or truncated: it holds no image")
    first, size = file.series[0], path.stat().st_size
    whole = [series for series in file.series[1:] if not (series.keyframe.is_reduced or series.keyframe.is_subifd)]
    alike = len(first) == 1 and all(_layout(series) == _layout(first) for series in whole)
    chosen = [first, *whole] if alike else [first]
    pages = (len(chosen),) * (len(chosen) > 1)
    check_pixels(pages + tuple(n for n, axis in zip(first.shape, first.axes, strict=True) if axis != "S"), 1, path)
    for shape in (pages + first.shape, first.keyframe.chunks):
        check_expansion(check_size(shape, 4, "an image"), 4 * size)
    for frame in (frame for series in chosen for frame in series):
        ends = [] if frame is None else [a + b for a, b in zip(frame.dataoffsets, frame.databytecounts, strict=True)]
        if not ends or max(ends) > size:
            raise Refusal("is truncated: its image data runs past the end of the file")
    parts = [series.asarray(maxworkers=1) for series in chosen]
    samples = np.stack(parts) if pages else parts[0]
    return np.moveaxis(samples, len(pages) + first.axes.index("S"), -1) if "S" in first.axes else samples[..., None]


def decode_tiff(path: Path) -> tuple[np.ndarray, int, int]:
    """Samples `(*pages, H, W, channels)`, the value of white, and the orientation tag."""
    import tifffile

    # Without these flags, metadata could name other files to read.
    with _logged_damage(), tifffile.TiffFile(path, is_ome=False, is_mmstack=False, is_ndtiff=False) as file:
        samples = _read_pages(file, path)
        page: Any = file.series[0].keyframe
        if samples.dtype.kind == "c" or int(page.photometric) not in (0, 1, 2, 3, 6):
            raise Refusal("holds neither grey nor RGB samples")
        white = 1 if samples.dtype.kind == "f" else 2 ** (page.bitspersample - (samples.dtype.kind == "i")) - 1
        if samples.shape[-1] > 3 + any(page.extrasamples):  # which marks transparency
            warnings.warn(f"{path}: has {samples.shape[-1]} bands; the first three are read, as RGB", stacklevel=1)
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
            samples, white = page.colormap.T[samples[..., 0].astype(np.intp)], 65535
        elif page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
            samples = white - samples
        elif page.photometric == tifffile.PHOTOMETRIC.YCBCR and page.compression not in _JPEG and samples.shape[-1] > 2:
            centred = samples[..., :3] - np.array([0, 1, 1], np.float32) * (white + 1) / 2
            samples = np.rint(centred @ _FROM_YCBCR).clip(0, white).astype(samples.dtype)
        return samples, white, int(page.tags.valueof(ORIENTATION_TAG, 1))
