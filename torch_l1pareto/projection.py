"""Projection onto the one-norm ball."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto._projected import Projected, onto_support
from torch_l1pareto._support import unit_of
from torch_l1pareto._transforms import in_forward_mode, tracked, transforms_active, uncompiled
from torch_l1pareto.kernels.choice import kernels_for, numba_for_one
from torch_l1pareto.linop.convert import Shape, as_tensor, broadcast_batches, real_dtype
from torch_l1pareto.linop.host import is_eager
from torch_l1pareto.solver.request import _on_device_of, check_finite, check_sign

__all__ = ["project_l1_ball"]

# Between these and their reciprocals, the kernels' squares, products and sums neither overflow nor vanish.
_MODERATE = {torch.float32: 1e12, torch.complex64: 1e12, torch.float64: 1e60, torch.complex128: 1e60}


@np.errstate(all="ignore")
def _project_rows(c: Tensor, tau: Tensor | float, w: Tensor | None) -> tuple[Tensor, np.ndarray, bool]:
    """The projection; on the host, its threshold; and whether all went well, which NaN and Inf in c rule out too."""
    kernels = kernels_for(c.device, c.shape[0])
    xp, vector = kernels.xp, kernels.from_tensor(c)
    radius = xp.from_tensor(tau) if isinstance(tau, Tensor) else xp.full(vector, tau)
    x, theta, norm = kernels.project(vector, None if w is None else kernels.from_tensor(w), radius)
    sound = np.count_nonzero(xp.read(theta + norm < _MODERATE[c.dtype])) == len(vector)
    x = kernels.select(theta > 0, x, vector)  # inside the ball, keep even the entries whose squares vanish
    return c.clone() if x is vector else kernels.to_tensor(x), xp.read(theta), sound


def _project_alone(c: Tensor, tau: float) -> Tensor | None:
    """`_project_rows` for one vector on the CPU, in less Python; None if anything is out of the ordinary."""
    if (kernels := numba_for_one()) is None:
        return None
    array = c.numpy()
    x, theta, norm = kernels.project_one(array.ravel()[None], tau)
    if not theta + norm < _MODERATE[c.dtype]:
        return None
    return torch.from_numpy(x.reshape(array.shape) if theta > 0 else array.copy())


def _is_plain_call(c: Any, tau: Any, ndim: Any) -> bool:
    """Whether nothing needs converting, broadcasting or differentiating, which takes as long as a few copies of c."""
    if not (type(c) is Tensor and c.dtype in _MODERATE and type(ndim) is int and isinstance(tau, float | int)):
        return False
    if c.requires_grad or transforms_active() or in_forward_mode() or c.is_conj() or c.is_neg():
        return False
    limit = _MODERATE[c.dtype]
    return 1 / limit < tau < limit and 0 < ndim <= c.ndim and c.layout is torch.strided and c.numel() > 0


def _project(c: Tensor, tau: Tensor, w: Tensor | None, batch: Shape, ndim: int) -> tuple[Tensor, np.ndarray]:
    """The projection of ordinary, detached tensors as rows, and its threshold up to a factor."""
    items, item, limit = math.prod(batch), c.shape[c.ndim - ndim :], _MODERATE[c.dtype]
    rows = (c if c.shape == batch + item else c.expand(batch + item)).reshape(items, -1).contiguous()
    radii = (tau if items == 1 else tau.expand(batch)).reshape(items)
    low, high = (radii.item(),) * 2 if items == 1 else map(float, radii.aminmax())
    if not (moderate := 1 / limit < low <= high < limit):
        check_sign(tau, "tau", 0, zero=True)
    if w is not None:
        low, high = map(float, w.aminmax())
        if not 1 / limit < low <= high < limit:
            check_sign(w, "weights", ndim, zero=False)
            moderate = False
        shared = math.prod(w.shape[: max(w.ndim - ndim, 0)]) == 1
        w = w.expand(((1,) * len(batch) if shared else batch) + item).reshape(-1, rows.shape[1]).contiguous()
    if moderate:
        x, theta, sound = _project_rows(rows, radii, w)
        if sound:
            return x, theta
    check_finite(c, "c", ndim)
    unit = unit_of(rows)
    radii = radii / unit[:, 0]
    if w is not None:
        w_unit = unit_of(w)
        w, radii = w / w_unit, radii / w_unit[:, 0]
    x, theta, _ = _project_rows(rows * (1 / unit), radii, w)
    return torch.where(torch.from_numpy(theta > 0).to(c.device).unsqueeze(1), x * unit, rows), theta


class _Projection(torch.autograd.Function):
    """The projection and which items it moves, as constants, under any function transform."""

    @staticmethod
    def forward(c: Tensor, tau: Tensor, w: Tensor | None, batch: Shape, ndim: int) -> tuple[Tensor, Tensor]:
        x, theta = _project(c, tau, w, batch, ndim)
        return x.reshape(*batch, -1), torch.from_numpy(theta > 0).to(c.device).reshape(batch)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *arguments: Any) -> tuple[Any, int]:
        *tensors, batch, ndim = arguments
        for position, (dim, rank) in enumerate(zip(in_dims, (ndim, 0, ndim), strict=False)):
            if dim is not None:
                moved = tensors[position].movedim(dim, 0)
                tensors[position] = moved.reshape(
                    len(moved), *(1,) * (len(batch) + rank + 1 - moved.ndim), *moved.shape[1:]
                )
        return _Projection.apply(*tensors, (info.batch_size, *batch), ndim), 0


def _real(c: Tensor, value: Any, name: str) -> Tensor:
    tensor = _on_device_of(c, value, name)
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, but has dtype {tensor.dtype}")
    return tensor


@uncompiled
def project_l1_ball(c: Any, tau: Any, weights: Any = None, ndim: int = 1) -> Tensor:
    """The nearest point x to `c` with Σ w|x| ≤ τ over the last `ndim` axes, real or complex.

    The axes before those are a batch, with which `tau` broadcasts. The positive `weights` broadcast against `c`. The
    result has the precision of `c`, and derivatives of any order in `c`, `tau` and `weights`.

    >>> project_l1_ball([3, -4], 5).tolist()
    [2.0, -3.0]
    """
    if weights is None and _is_plain_call(c, tau, ndim):
        if ndim == c.ndim and c.is_cpu and (alone := _project_alone(c, tau)) is not None:
            return alone
        x, _, sound = _project_rows(c.contiguous().view(-1, c.shape[-ndim:].numel()), tau, None)
        if sound:
            return x.view_as(c)
    c = as_tensor(c, "c")
    if not (isinstance(ndim, int | np.integer) and 1 <= ndim <= c.ndim):
        raise ValueError(
            f"ndim is {ndim!r}, but must count 1 or more of the axes of c, whose shape is {tuple(c.shape)}"
        )
    tau, w = _real(c, tau, "tau"), None if weights is None else _real(c, weights, "weights").to(real_dtype(c.dtype))
    item = tuple(c.shape[-ndim:])
    try:
        shape = broadcast_batches(c.shape, (*tau.shape, *item), () if w is None else w.shape)
    except ValueError:
        shape = ()
    if shape[-ndim:] != item:
        given = f"tau {tuple(tau.shape)}" + ("" if w is None else f" and weights {tuple(w.shape)}")
        raise ValueError(f"c has the batch {tuple(c.shape[:-ndim])} and items {item}, which {given} must fit")
    if 0 in shape:
        return c.expand(shape).clone()
    batch, derivatives = shape[:-ndim], torch.is_grad_enabled() or in_forward_mode()
    derivatives = derivatives and (tracked(c) or tracked(tau) or (w is not None and tracked(w)))
    constants = (c.detach(), tau.detach(), None if w is None else w.detach(), batch, ndim)
    if not (derivatives or transforms_active()):
        return _project(*constants)[0].view(shape)
    x, outside = _Projection.apply(*constants)
    if derivatives:
        size = math.prod(item)
        x, rows, outside = x.reshape(-1, size), c.expand(shape).reshape(-1, size), outside.reshape(-1, 1)
        radii, w_rows = tau.expand(batch).reshape(-1, 1), None if w is None else w.expand(shape).reshape(-1, size)
        if w is None and is_eager():
            return Projected.apply(rows, radii, x, outside).reshape(shape)
        smooth = onto_support(rows, radii, w_rows, x != 0, outside)
        x = x + (smooth - smooth.detach())  # the kernels' value, which is sure to be in the ball
    return x.reshape(shape)
