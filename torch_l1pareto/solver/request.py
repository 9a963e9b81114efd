"""From the user's arguments to a problem in tensors, with errors that name the argument."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.kernels.choice import has_double
from torch_l1pareto.linop import LinearOp, as_operator, as_tensor
from torch_l1pareto.linop.computed import evaluated
from torch_l1pareto.linop.convert import Shape, broadcast_batches, with_precision
from torch_l1pareto.linop.sparse import unsorted
from torch_l1pareto.norms import NonNegativeL1, Norm, _WeightedSum
from torch_l1pareto.solver.forms import Form
from torch_l1pareto.solver.solution import Solution, name_item


@dataclass(frozen=True, eq=False)
class Request:
    """A problem as posed: shapes and devices are checked, values are not, and gradients still flow."""

    form: type[Form]
    A: LinearOp
    b: Tensor
    parameter: Tensor  # σ, τ or λ
    norm: Norm | None  # None is the plain one-norm
    real: bool
    x0: Tensor | None
    y0: Tensor | None
    batch: Shape  # of all arguments together, less any batch that a user's operator hides
    unversioned: bool = False  # for the backward pass: whether A can change without autograd's noticing

    @property
    def weights(self) -> Tensor | None:
        return self.norm.weights if isinstance(self.norm, _WeightedSum) else None


def weights_batch(norm: Norm | None, shape: Shape) -> Shape:
    """The batch that the weights of `norm` bring along, for vectors of `shape`."""
    if not isinstance(norm, _WeightedSum):
        return ()
    item = norm._weight_shape(shape)
    given = () if norm.weights is None else tuple(norm.weights.shape)
    if any(size not in (1, wanted) for size, wanted in zip(given[::-1], item[::-1], strict=False)):
        raise ValueError(f"weights has shape {given}, but must broadcast against (..., {', '.join(map(str, item))})")
    return given[: max(len(given) - len(item), 0)]


def _on_device_of(b: Tensor, value: Any, name: str) -> Tensor:
    """Numbers, lists and arrays follow b. A tensor elsewhere is a mistake, unless it is a single number."""
    tensor = as_tensor(value, name)
    if tensor.device == b.device:
        return tensor
    if isinstance(value, Tensor) and tensor.ndim:
        raise ValueError(f"{name} is on {tensor.device}, but b is on {b.device}; move one with .to(device)")
    return (tensor if has_double(b.device) else with_precision(tensor, torch.float32)).to(b.device)


def pose(form: type[Form], A: Any, b: Any, parameter: Any, norm: Norm | None, real: bool, x0: Any) -> Request:
    """Convert the arguments and check that they fit together."""
    A, b = evaluated(as_operator(unsorted(A))), as_tensor(b, "b")
    if not (norm is None or isinstance(norm, Norm)):
        raise TypeError(f"norm must be an instance of Norm, such as L1(), but is {norm!r}")
    norm = None if norm is None else evaluated(norm)
    parameter = _on_device_of(b, parameter, form.parameter_name)
    if parameter.is_complex():
        raise TypeError(f"{form.parameter_name} must be real, but has dtype {parameter.dtype}")
    batches = {"b": A._batch_of(b, A.out_shape, "b"), form.parameter_name: tuple(parameter.shape)}
    if norm is not None:
        batches["weights"] = weights_batch(norm, A.in_shape)
    y0 = None
    if isinstance(x0, Solution):
        x0, y0 = x0.x, x0.dual
    if x0 is not None:
        x0 = _on_device_of(b, x0, "x0").detach()
        batches["x0"] = A._batch_of(x0, A.in_shape, "x0")
    if y0 is not None and y0.shape != (*batches["x0"], *A.out_shape):  # from an operator with other measurements
        y0 = None
    try:
        batch = broadcast_batches(*batches.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in batches.items() if shape)
        raise ValueError(f"the batch shapes do not broadcast: {listed}") from None
    request = Request(form, A, b, parameter, norm, bool(real) or isinstance(norm, NonNegativeL1), x0, y0, batch)
    if request.weights is not None and request.weights.device not in (b.device, torch.device("cpu")):
        _on_device_of(b, request.weights, "weights")
    return request


def _first(bad: Tensor, item_ndim: int) -> str:
    batch = tuple(bad.shape[: max(bad.ndim - item_ndim, 0)])
    flat = int(bad.reshape(math.prod(batch), -1).any(1).nonzero()[0])
    return f" in {name_item(flat, batch)}" if batch else ""


def check_finite(tensor: Tensor, name: str, item_ndim: int) -> None:
    """Raise if the tensor holds NaN or Inf."""
    if not tensor.detach().sum().isfinite() and (bad := ~tensor.isfinite()).any():  # a sum needs no memory
        raise ValueError(f"{name} must be finite, but has NaN or Inf{_first(bad, item_ndim)}")


def check_sign(tensor: Tensor, name: str, item_ndim: int, *, zero: bool) -> None:
    """Raise unless every entry is finite and positive, or zero if that is allowed."""
    values = tensor.detach().cpu().numpy()
    good = ((values >= 0) if zero else (values > 0)) & (values < math.inf)
    if not good.all():
        value, where = np.extract(~good, values)[0], _first(torch.as_tensor(~good), item_ndim)
        raise ValueError(
            f"{name} must be finite and {'non-negative' if zero else 'positive'}, but has {value:g}{where}"
        )
