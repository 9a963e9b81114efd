"""PNG, TIFF and JPEG. Pillow would cut 16-bit colour to 8 bits, so libpng and tifffile handle that."""

import io
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.io.detect import PICTURES, detect
from torch_l1pareto.io.guard import MAX_PIXELS, PathLike, Refusal, atomic, check_pixels, check_size, reading
from torch_l1pareto.io.stored import Stack, narrowed, to_numpy
from torch_l1pareto.io.tiff import ORIENTATION_TAG, decode_tiff

SUFFIXES = (".png", ".tif", ".tiff")
BYTE, WORD, FLOAT = map(np.dtype, ("uint8", "uint16", "float32"))  # the usual samples; a PNG holds the first two


def read_image(path: PathLike) -> Tensor:
    """Read a PNG, TIFF or JPEG as float32: `(H, W)` if grey, `(3, H, W)` if colour.

    Integer samples are scaled so that the largest possible is 1, and floating-point ones kept. Transparency is dropped,
    a camera's orientation tag is obeyed, and the pages of a TIFF stack become a leading axis.
    """
    with reading(path):
        return torch.from_numpy(load_picture(path)[0])


def load_picture(path: PathLike) -> tuple[np.ndarray, np.dtype[Any], bool]:
    """The image as `read_image` gives it, the type of sample to write it back in, and whether it has colour."""
    kind, path = detect(path)
    if kind not in PICTURES:
        raise Refusal(f"is no PNG, TIFF or JPEG image: its content is {kind}")
    samples, white, orientation = decode_tiff(path) if kind == "tiff" else _decode_with_pillow(path)
    colour = samples.shape[-1] >= 3
    image = np.moveaxis(samples[..., :3], -1, -3) if colour else samples[..., 0]
    if orientation in (5, 6, 7, 8):
        image = image.swapaxes(-1, -2)
    image = image[..., :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]
    dtype = FLOAT if samples.dtype.kind == "f" else np.min_scalar_type(-white if samples.dtype.kind == "i" else white)
    return np.ascontiguousarray(image, np.float32) / np.float32(white), dtype, colour


def _decode_with_pillow(path: Path) -> tuple[np.ndarray, int, int]:
    """Samples `(H, W, channels)`, the value of white, and the orientation tag."""
    from PIL import Image

    try:
        # From memory, a chunk that claims gigabytes costs nothing.
        check_size((path.stat().st_size,), 1, "a file")
        data = path.read_bytes()
        with warnings.catch_warnings(action="ignore"):
            picture = Image.open(io.BytesIO(data), formats=("PNG", "JPEG"))
            check_pixels((picture.height, picture.width), len(picture.getbands()), path)
            picture.verify()  # the checksums, which decoding skips
            picture = Image.open(io.BytesIO(data), formats=("PNG", "JPEG"))
            orientation = picture.getexif().get(ORIENTATION_TAG, 1)
            picture.load()  # which finds damage without writing to the terminal, as libpng may
            if picture.format == "PNG" and data[24] == 16:
                import imagecodecs

                return np.atleast_3d(imagecodecs.png_decode(data)), 65535, orientation
            grey = picture.mode in ("1", "L", "LA")
            return np.atleast_3d(np.asarray(picture.convert("L" if grey else "RGB"))), 255, orientation
    except Image.DecompressionBombError:
        raise Refusal(f"is too large: the limit is {MAX_PIXELS:,} pixels") from None


def write_image(path: PathLike, image: Any, *, bits: int = 8) -> None:
    """Write `(H, W)` or `(3, H, W)` as PNG or TIFF, atomically, with 8 or 16 `bits` a sample.

    Floating-point values are clipped to [0, 1]; uint8 and uint16 span their type's range. A TIFF also takes `bits=32`,
    which keeps floating-point values as they are.
    """
    array = to_numpy(image, "image")
    if array.ndim == 3 and len(array) == 1:
        array = array[0]
    if not (array.ndim == 2 or (array.ndim == 3 and len(array) == 3)) or array.size == 0:
        raise ValueError(f"image has shape {array.shape}, but must be (H, W) or (3, H, W)")
    if array.dtype in (np.uint8, np.uint16):
        array = array / np.iinfo(array.dtype).max
    if array.dtype.kind not in "fb":
        raise TypeError(f"image has dtype {array.dtype}, but must be real floating point, uint8 or uint16")
    if (suffix := Path(path).suffix.lower()) not in SUFFIXES:
        raise ValueError(f"path is {str(path)!r}, but an image's name must end in {', '.join(SUFFIXES)}")
    if bits not in (8, 16) and (bits != 32 or suffix == ".png"):
        raise ValueError(f"bits is {bits!r}, but must be 8 or 16, or 32 for a TIFF")
    write_pictures(Path(path), Stack.of(array), {8: BYTE, 16: WORD, 32: FLOAT}[bits], colour=array.ndim == 3)


def write_pictures(path: Path, stack: Stack, dtype: np.dtype[Any], *, colour: bool, white: float = 1.0) -> None:
    """Write the planes of a real stack: as the pages of a TIFF, or side by side in one PNG."""
    plane = stack.item[-3:] if colour else stack.item[-2:]
    planes = (np.moveaxis(one, 0, -1) if colour else one for item in stack for one in item.reshape(-1, *plane))
    pages = (_quantise(one, dtype, white) for one in planes)
    with atomic(path) as temporary:
        if path.suffix.lower() == ".png":
            import imagecodecs

            temporary.write_bytes(imagecodecs.png_encode(tile(list(pages))))
        else:
            import tifffile

            large = math.prod(stack.shape) * dtype.itemsize > 2**32 - 2**25
            with tifffile.TiffWriter(temporary, bigtiff=large) as file:
                for page in pages:
                    file.write(page, photometric="rgb" if colour else "minisblack", contiguous=True)


def _quantise(plane: np.ndarray, dtype: np.dtype[Any], white: float) -> np.ndarray:
    if dtype.kind == "f":
        return narrowed(plane, dtype)
    if np.isnan(plane).any():
        raise ValueError("image has NaN values, which integer samples cannot hold")
    limits = np.iinfo(dtype)
    top = np.nextafter(float(limits.max), 0)  # at 64 bits, the limit itself rounds up
    return np.rint(np.clip(plane.astype(np.float64) / white * limits.max, limits.min, top)).astype(dtype)


def tile(planes: list[np.ndarray]) -> np.ndarray:
    """Planes of one shape in a near-square grid, row by row."""
    columns = math.ceil(math.sqrt(len(planes)))
    planes = planes + [np.zeros_like(planes[0])] * (-len(planes) % columns)
    rows = [np.concatenate(planes[start : start + columns], axis=1) for start in range(0, len(planes), columns)]
    return np.ascontiguousarray(np.concatenate(rows))
