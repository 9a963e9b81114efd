"""A problem in the solver's own terms: flat, detached, and with each item's b scaled to about one."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.kernels.interface import Kernels, Vector
from torch_l1pareto.kernels.numbers import Mask, Numbers
from torch_l1pareto.linop.convert import Shape, complex_dtype, real_dtype
from torch_l1pareto.solver.forms import Form
from torch_l1pareto.solver.gauge import Gauge
from torch_l1pareto.solver.items import PerItem
from torch_l1pareto.solver.norm_gauges import gauge_of
from torch_l1pareto.solver.options import Options
from torch_l1pareto.solver.products import Products
from torch_l1pareto.solver.request import Request, check_finite
from torch_l1pareto.solver.survey import Survey


class Problem(PerItem):
    """b, x, σ, τ and λ are the caller's divided by `unit`, a power of two, so that undoing it is exact."""

    rayleigh: Numbers  # ‖Aᴴb‖²/‖b‖²
    uneven: Mask | None = None  # whether the caller's weights differ, if there are any
    lightest: Numbers  # the least of them
    adjoint_b: Vector | None = None  # Aᴴb, where a reduction may want it
    gap_noise: Numbers | None = None  # in refinement, the most that a light weight makes of round-off

    def __init__(
        self, products: Products, gauge: Gauge, form: Form, b: Vector, unit: Numbers, eps: float, budget: float
    ) -> None:
        self.kernels = products.kernels
        self.products, self.gauge, self.form, self.b, self.unit = products, gauge, form, b, unit
        # Positions in the caller's flattened batch.
        self.item = self.kernels.xp.from_host(np.arange(len(b), dtype=float))
        self.eps = eps  # the relative error of a product
        self.budget = budget  # bytes of working memory


def flatten(kernels: Kernels, tensor: Tensor, batch: Shape, shape: Shape, dtype: torch.dtype) -> Vector:
    """A tensor that broadcasts to `(*batch, *shape)` as a vector of `dtype`."""
    tensor = tensor.detach()
    if tensor.dtype != dtype:
        tensor = (tensor if dtype.is_complex else tensor.real).to(dtype)
    if tensor.shape != batch + shape:
        tensor = tensor.expand(*batch, *shape)
    return kernels.from_tensor(tensor.reshape(math.prod(batch), -1).contiguous())


def _units(kernels: Kernels, b: Vector, request: Request, precision: torch.dtype) -> Numbers:
    parts = kernels.to_tensor(b)
    if parts.is_complex():  # a modulus might overflow
        b = kernels.from_tensor(torch.view_as_real(parts).flatten(1))
    peak = kernels.xp.read(kernels.dual_norm(b, None))
    if not np.isfinite(peak).all():
        check_finite(request.b, "b", len(request.A.out_shape))
    limit = 126 if precision == torch.float32 else 1022
    return kernels.xp.from_host(np.ldexp(1.0, np.maximum(np.minimum(np.frexp(peak)[1], limit), -limit)))


def _adjoint_of_b(products: Products, b: Vector, alike: bool) -> Vector:
    """Aᴴb, by one item's product if all are `alike` in both, as along a path."""
    kernels = products.kernels
    if not (alike and products.shared and len(b) > 1):
        return products.adjoint(b)
    single, first = products.for_probes(kernels.to_tensor(b), 1)
    g = kernels.to_tensor(single.adjoint(kernels.from_tensor(first)))
    return kernels.from_tensor(g.expand(len(b), -1).contiguous())


def prepare(kernels: Kernels, request: Request, found: Survey, options: Options) -> tuple[Problem, Vector]:
    """The problem, and Aᴴb."""
    A, batch, xp, device = request.A, found.batch, kernels.xp, request.b.device
    precision = real_dtype(found.dtype)
    b = flatten(kernels, request.b, batch, A.out_shape, found.dtype)
    unit = _units(kernels, b, request, precision)
    b = kernels.combine((1 / unit, b))

    products = Products(kernels, A, batch, found.shared, found.dtype, device)
    products.count, products.findings = found.products, found.findings
    g = _adjoint_of_b(products, b, alike=request.b.numel() == b.shape[1])
    x_dtype = complex_dtype(precision) if kernels.to_tensor(g).is_complex() else precision
    # Real data under a complex operator is complex, unless the operator's range is real, as a curvelet frame's is.
    if x_dtype.is_complex and not found.dtype.is_complex and kernels.to_tensor(products.apply(0, g, None)).is_complex():
        products.y_dtype = x_dtype
        b = kernels.from_tensor(kernels.to_tensor(b).to(x_dtype))
    products.x_dtype = precision if request.real else x_dtype
    if kernels.to_tensor(g).dtype != products.x_dtype:
        g = flatten(kernels, kernels.to_tensor(g), (len(g),), (g.shape[1],), products.x_dtype)

    eps, b_norm = torch.finfo(precision).eps, kernels.measure(b, b)[0] ** 0.5
    parameter = xp.from_tensor(request.parameter.detach().expand(batch).reshape(-1)) / unit
    form = request.form(xp, parameter, b_norm, eps, options)
    gauge = gauge_of(kernels, request.norm, A.in_shape, batch, precision, device)
    problem = Problem(products, gauge, form, b, unit, eps, options.max_memory or math.inf)
    problem.rayleigh = kernels.measure(g, g)[0] / b_norm**2
    if gauge.weights is not None:
        weights = kernels.to_tensor(gauge.weights)
        problem.lightest = xp.from_tensor(weights.amin(1).expand(len(b)))
        problem.uneven = xp.from_tensor(weights.amax(1).expand(len(b))) > problem.lightest
    return problem, g
