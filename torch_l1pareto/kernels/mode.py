"""The state of torch and NumPy in which iterations run."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
import torch

from torch_l1pareto.kernels.pool import pooling
from torch_l1pareto.kernels.precision import full_precision


@contextmanager
def iterating(device: torch.device) -> Iterator[None]:
    """No gradients, no lowered precision, recycled memory, and silence when masked-out items divide by zero."""
    casting = device.type != "meta" and torch.is_autocast_enabled(device.type)
    no_autocast = torch.autocast(device.type, enabled=False) if casting else nullcontext()
    with torch.no_grad(), no_autocast, full_precision(device), pooling(), np.errstate(all="ignore"):
        yield
