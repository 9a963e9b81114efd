"""BART's pair of files: a text header of sizes, and bare column-major complex64."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from torch_l1pareto.io.guard import Refusal, atomic
from torch_l1pareto.io.stored import Shape, Stack, Stored, mapped, narrowed
from torch_l1pareto.io.text import decode

AXES = 16
COIL, MAP_SET = 3, 4
_DTYPE = np.dtype("<c8")


def pair(path: Path) -> tuple[Path, Path]:
    """The header and the data file, from a name with either suffix or none."""
    if path.suffix in (".CFL", ".HDR"):
        return path.with_suffix(".HDR"), path.with_suffix(".CFL")
    stem = path.with_suffix("") if path.suffix in (".cfl", ".hdr") else path
    return Path(f"{stem}.hdr"), Path(f"{stem}.cfl")


def open_cfl(path: Path, files: ExitStack) -> Stored:
    """The array, with BART's axes in BART's order, less trailing axes of size one."""
    header, data = pair(path)
    with header.open("rb") as stream:
        shape = _dimensions(decode(stream.read(2**16)), header.name)
    needed, held = math.prod(shape) * _DTYPE.itemsize, data.stat().st_size
    if held > needed:
        raise Refusal(f"does not match its header: shape {shape} is {needed} bytes, but it holds {held}")
    return mapped(files.enter_context(data.open("rb")), 0, shape, _DTYPE, "F")


def _dimensions(text: str, name: str) -> Shape:
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    titles = ["".join(line.split()).lower() for line in lines]
    if "#dimensions" not in titles[:-1]:
        raise Refusal(f"has no BART header: {name} lacks a line '# Dimensions' followed by the sizes")
    line = lines[titles.index("#dimensions") + 1]
    if not all(word.isdecimal() and len(word) < 19 for word in line.split()):
        raise Refusal(f"has a damaged header: the sizes in {name} are {line[:80]!r}, not whole numbers")
    sizes = [int(word) for word in line.split()]
    while len(sizes) > 1 and sizes[-1] == 1:
        sizes.pop()
    if len(sizes) > AXES:
        raise Refusal(f"has a damaged header: {name} lists {len(sizes)} sizes, and BART has {AXES} axes")
    return tuple(sizes)


def write_cfl(path: Path, stack: Stack, axes: Sequence[int] | None = None) -> None:
    """Write a pair. `axes` is the BART axis of each axis; the item's ascend, and lie below the batch's.

    By default the item takes the first axes, the last batch axis is BART's slice, and any others end at its time.
    """
    if axes is None:
        axes = (*range(12 - len(stack.batch), 11), *([13] if stack.batch else []), *range(len(stack.item)))
    if len(stack.shape) > AXES:
        raise ValueError(f"array has {len(stack.shape)} axes, but a BART file holds at most {AXES}")
    sizes = dict(zip(axes, stack.shape, strict=True))
    # Column-major order wants the batch axis of the highest number outermost.
    order = np.arange(math.prod(stack.batch)).reshape(stack.batch).transpose(np.argsort(axes[: len(stack.batch)])[::-1])
    header, data = pair(path)
    with atomic(header) as new_header, atomic(data) as new_data:
        new_header.write_text("# Dimensions\n" + " ".join(str(sizes.get(axis, 1)) for axis in range(AXES)) + "\n")
        with new_data.open("wb") as stream:
            for index in order.flat:
                stream.write(narrowed(stack.get(int(index)), _DTYPE).tobytes(order="F"))
