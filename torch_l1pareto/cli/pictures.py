"""The pictures that the commands draw."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_l1pareto.io import write_image
from torch_l1pareto.io.guard import atomic
from torch_l1pareto.io.images import tile
from torch_l1pareto.io.stored import Stack

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PREVIEW_PLANES = 16


def figure(width: float, height: float, **options: Any) -> Figure:
    """A figure that needs no screen, and leaves pyplot's state alone."""
    from matplotlib.figure import Figure

    return Figure((width, height), dpi=100, layout="constrained", **options)


def save(drawing: Figure, path: Path) -> None:
    with atomic(path) as temporary:
        drawing.savefig(temporary, format="png", pil_kwargs={"optimize": True})


def preview_slices(path: Path, magnitudes: Stack) -> None:
    """Evenly spaced planes side by side, on one grey scale that a few bright pixels do not darken."""
    depth = int(np.prod(magnitudes.item[:-2]))
    count = int(np.prod(magnitudes.shape[:-2]))
    shown = min(count, _PREVIEW_PLANES)
    chosen = [divmod((2 * n + 1) * count // (2 * shown), depth) for n in range(shown)]
    planes = [magnitudes.get(item).reshape(-1, *magnitudes.item[-2:])[plane].copy() for item, plane in chosen]
    picture = np.nan_to_num(tile(planes))
    write_image(path, picture / (np.quantile(planes, 0.999) or picture.max() or 1))
