"""The solver as network layers."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Unpack

import torch
from torch import Tensor
from torch.nn import Module, Parameter
from torch.utils._pytree import tree_map

from torch_l1pareto import api
from torch_l1pareto._projected import Projected, onto_support
from torch_l1pareto._transforms import transforms_active, uncompiled
from torch_l1pareto.kernels.choice import has_double, kernels_for
from torch_l1pareto.kernels.interface import Kernels
from torch_l1pareto.kernels.torch_kernels import TorchKernels
from torch_l1pareto.linop import LinearOp, as_operator, as_tensor
from torch_l1pareto.linop.convert import broadcast_batches, real_dtype
from torch_l1pareto.linop.host import is_eager, is_host_memory
from torch_l1pareto.norms import Norm
from torch_l1pareto.solver import Solution
from torch_l1pareto.solver.request import check_sign

__all__ = ["BPDN", "Lasso", "Penalized", "UnrolledSPG"]


class _Layer(Module):
    """A module from b to x, with an operator of its own or one for each call."""

    A: LinearOp | None

    def __init__(self, A: Any) -> None:
        super().__init__()
        self.register_module("A", None if A is None else as_operator(A))

    def _operator(self, A: Any) -> LinearOp:
        if A is not None:
            return as_operator(A)
        if self.A is None:
            raise TypeError(f"this {type(self).__name__} was built with A=None, so each call needs one: layer(b, A)")
        return self.A

    def _checked(self, value: Any, name: str, *, zero: bool) -> Tensor:
        """A real tensor that is positive, or zero if allowed. Python numbers take the operator's precision."""
        tensor = as_tensor(value, name)
        if tensor.is_complex():
            raise TypeError(f"{name} must be real, but has dtype {tensor.dtype}")
        if not hasattr(value, "shape") and not tensor.requires_grad:
            held = [] if self.A is None else self.A._tensors()
            double = any(real_dtype(t.dtype) == torch.float64 for t in held)
            device = next((t.device for t in held if t.device.type != "cpu"), None)
            tensor = tensor.to(device, torch.float64 if double else torch.get_default_dtype())
        if not tensor.is_meta:
            check_sign(tensor, name, 0, zero=zero)
        return tensor


class _Solver(_Layer):
    """A form with its parameter, which is held as `<name>` if fixed, and as `log_<name>` if learned."""

    _name: ClassVar[str]
    _form: ClassVar[Callable[..., Solution]]
    norm: Norm | None

    def __init__(self, A: Any, value: Any, learnable: bool, warm_start: bool, keywords: api.Keywords) -> None:
        super().__init__(A)
        norm, _, x0, _ = api.split_keywords(keywords)
        if x0 is not None:
            raise TypeError("x0 belongs to a call, not to the layer: use layer(b, x0=...), or warm_start=True")
        if not (norm is None or isinstance(norm, Norm)):
            raise TypeError(f"norm must be an instance of Norm, such as L1(), but is {norm!r}")
        self.register_module("norm", norm)
        tensor = self._checked(value, self._name, zero=not learnable and self._name != "lam")
        if learnable:
            self.register_parameter(f"log_{self._name}", Parameter(tensor.detach().log()))
        elif isinstance(tensor, Parameter):
            self.register_parameter(self._name, tensor)
        else:  # a copy, as load_state_dict writes into it
            self.register_buffer(self._name, tensor.clone())
        self.warm_start = warm_start
        self._keywords = {name: option for name, option in keywords.items() if name not in ("norm", "x0")}
        self._last: Solution | None = None

    def __getattr__(self, name: str) -> Any:
        if name == self._name and hasattr(self, f"log_{name}"):
            logarithm = getattr(self, f"log_{name}")
            if logarithm.is_complex():  # by `.to(dtype)`; the solve names the fault
                return logarithm.exp()
            return logarithm.exp().clamp(min=torch.finfo(logarithm.dtype).tiny)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        """A number for the parameter goes where that is held, so that it is still saved, and learned if it was."""
        learned = name == self._name and hasattr(self, f"log_{name}")
        if learned and getattr(value, "shape", None) == () and not getattr(value, "requires_grad", False):
            value = value.item()
        if name != self._name or not isinstance(value, numbers.Real):
            super().__setattr__(name, value)
            return
        self._checked(value, name, zero=not learned and name != "lam")
        vars(self).pop(name, None)
        held = getattr(self, f"log_{name}" if learned else name)
        if isinstance(held, Parameter):
            with torch.no_grad():
                held.fill_(math.log(value) if learned else float(value))
        else:
            super().__setattr__(name, torch.full_like(held, float(value)))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_last": None}

    def forward(self, b: Any, A: Any = None, *, x0: Any = None) -> Tensor:
        """x for the data `b`. An operator given here replaces the layer's own for this call."""
        return self.solve(b, A, x0=x0).x

    @uncompiled
    def solve(self, b: Any, A: Any = None, *, x0: Any = None) -> Solution:
        """As calling the layer, but returns the whole `Solution`."""
        A, b, parameter = self._operator(A), as_tensor(b, "b"), getattr(self, self._name)
        remember, last = self.warm_start and not transforms_active(), self._last
        if remember and x0 is None and last is not None and last.x.device == b.device:
            batch = broadcast_batches(A._batch_of(b, A.out_shape, "b"), parameter.shape)
            x0 = last if last.x.shape == batch + A.in_shape and last.status.shape == batch else None
            repeated = torch.is_grad_enabled() and torch._C._current_graph_task_id() >= 0  # within a backward pass
            if repeated and x0 is not None and not last.converged.all():
                message = (
                    "checkpointing repeats a warm-started solve from where that ended unconverged, so the gradients "
                    "are those of another x; turn warm_start off, or pass x0"
                )
                warnings.warn(message, RuntimeWarning, stacklevel=1)
        solution = type(self)._form(A, b, parameter, norm=self.norm, x0=x0, **self._keywords)
        if remember:
            self._last = tree_map(lambda field: field.detach().clone(), solution)
        return solution

    def reset(self) -> None:
        """Forget the solution that the next call would start from."""
        self._last = None

    def extra_repr(self) -> str:
        value = getattr(self, self._name)
        shown = f"{value.item():.4g}" if value.numel() == 1 and not value.is_meta else f"shape {tuple(value.shape)}"
        flags = {"learnable": hasattr(self, f"log_{self._name}"), "warm_start": self.warm_start}
        options = {name: flag for name, flag in flags.items() if flag} | self._keywords
        return ", ".join([f"{self._name}={shown}", *(f"{name}={option!r}" for name, option in options.items())])


class BPDN(_Solver):
    """b ↦ argmin ‖x‖₁ subject to ‖Ax − b‖₂ ≤ σ, with the gradients of `bpdn`, whose `keywords` it takes.

    `A` may be None if each call brings its own: `layer(b, A)`. With `learnable`, σ is trained through its logarithm
    and so stays positive; `layer.sigma` is its value. With `warm_start`, a call starts from the previous call's
    solution if the shapes are the same.

    >>> BPDN(torch.eye(2), 2**0.5)(torch.tensor([3.0, 4.0])).round(decimals=3).tolist()
    [2.0, 3.0]
    """

    _name, _form = "sigma", api.bpdn

    def __init__(
        self, A: Any, sigma: Any, *, learnable: bool = False, warm_start: bool = False, **keywords: Unpack[api.Keywords]
    ) -> None:
        super().__init__(A, sigma, learnable, warm_start, keywords)


class Lasso(_Solver):
    """b ↦ argmin ‖Ax − b‖₂ subject to ‖x‖₁ ≤ τ. The arguments are those of `BPDN`."""

    _name, _form = "tau", api.lasso

    def __init__(
        self, A: Any, tau: Any, *, learnable: bool = False, warm_start: bool = False, **keywords: Unpack[api.Keywords]
    ) -> None:
        super().__init__(A, tau, learnable, warm_start, keywords)


class Penalized(_Solver):
    """b ↦ argmin ½‖Ax − b‖₂² + λ‖x‖₁. The arguments are those of `BPDN`."""

    _name, _form = "lam", api.penalized

    def __init__(
        self, A: Any, lam: Any, *, learnable: bool = False, warm_start: bool = False, **keywords: Unpack[api.Keywords]
    ) -> None:
        super().__init__(A, lam, learnable, warm_start, keywords)


class UnrolledSPG(_Layer):
    """A fixed number of spectral projected gradient steps from x = 0, with a learned length and radius for each.

    Step k projects x + αₖAᴴ(b − Ax) onto the one-norm ball of radius τₖ. αₖ is exp(`log_steps[k]`) times the item's
    Barzilai-Borwein step. τₖ is exp(`log_radii[k]`), which starts at `tau`; without `tau` it is a multiple of the
    one-norm of the item's first unprojected step, so that the layer scales with b.

    `between` maps x to x after every step but the last: one module, or a sequence of `steps - 1`. It receives
    `(items, *A.in_shape)`. `real` keeps x real under complex data. `A` may be None if each call brings its own.
    Nothing here waits for a device, so values are not checked.
    """

    steps: int
    real: bool
    between: Module | None
    log_steps: Parameter
    log_radii: Parameter
    _relative: bool

    def __init__(
        self,
        A: Any,
        steps: int,
        *,
        tau: float | None = None,
        between: Module | Sequence[Module] | None = None,
        real: bool = False,
    ) -> None:
        super().__init__(A)
        if not (isinstance(steps, numbers.Integral) and steps >= 1):
            raise ValueError(f"steps must be a positive integer, but is {steps!r}")
        radii = self._checked(1.0 if tau is None else tau, "tau", zero=False).detach()
        if radii.shape not in ((), (steps,)):
            raise ValueError(
                f"tau has shape {tuple(radii.shape)}, but must be a number, or one for each of {steps} steps"
            )
        if isinstance(between, Sequence):
            between = torch.nn.ModuleList(between)
        if not (between is None or isinstance(between, Module)):
            raise TypeError(f"between must be a Module or a sequence of them, but is a {type(between).__name__}")
        if isinstance(between, torch.nn.ModuleList) and len(between) != steps - 1:
            raise ValueError(f"between has {len(between)} modules, but {steps} steps need {steps - 1}")
        self.steps, self.real, self._relative, self.between = int(steps), real, tau is None, between
        self.log_steps = Parameter(radii.new_zeros(self.steps))
        self.log_radii = Parameter(radii.log().expand(self.steps).clone())

    def forward(self, b: Any, A: Any = None) -> Tensor:
        """x for the data `b`. An operator given here replaces the layer's own for this call."""
        A, b = self._operator(A), as_tensor(b, "b")
        A._batch_of(b, A.out_shape, "b")
        AH, n, m = A.H, math.prod(A.in_shape), math.prod(A.out_shape)
        shape = (g := AH(b)).shape

        def as_rows(g: Tensor) -> Tensor:
            return (g.real if self.real else g).reshape(-1, n)

        b = b.expand(*shape[: len(shape) - len(A.in_shape)], *A.out_shape)
        r, g = b.reshape(-1, m), as_rows(g)
        precision = real_dtype(g.dtype)
        factors, radii = self.log_steps.exp().to(precision), self.log_radii.exp().to(precision)
        noise = 100 * torch.finfo(precision).eps * _lengths(g)
        alpha = _spectral_step(r, g, noise, torch.ones_like(noise))
        reference = (alpha * g).abs().sum(1, keepdim=True) if self._relative else torch.ones_like(alpha)
        x, theta = torch.zeros_like(g), None
        for k in range(self.steps - 1):
            x, theta = _project(x + factors[k] * alpha * g, radii[k] * reference, theta)
            x = self._refined(k, x.reshape(-1, *A.in_shape)).reshape(-1, n)
            residual = b - A(x.reshape(shape))
            previous, r, g = (r, g), residual.reshape(-1, m), as_rows(AH(residual))
            alpha = _spectral_step(r - previous[0], g - previous[1], noise, alpha)
        return _project(x + factors[-1] * alpha * g, radii[-1] * reference, None)[0].reshape(shape)

    def _refined(self, k: int, x: Tensor) -> Tensor:
        if self.between is None:
            return x
        refined = (self.between[k] if isinstance(self.between, torch.nn.ModuleList) else self.between)(x)
        if refined.shape != x.shape:
            raise ValueError(f"between returned shape {tuple(refined.shape)}, but must keep {tuple(x.shape)}")
        return refined.to(torch.promote_types(refined.dtype, x.dtype))  # autocast may have halved its precision

    def extra_repr(self) -> str:
        return f"steps={self.steps}"


def _lengths(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(torch.view_as_real(rows).flatten(1) if rows.is_complex() else rows, 2, 1, True)


def _spectral_step(dr: Tensor, dg: Tensor, noise: Tensor, previous: Tensor) -> Tensor:
    """‖Δr‖²/‖AᴴΔr‖², the shorter Barzilai-Borwein step. The longer one is unbounded, and needs a line search."""
    change = _lengths(dg)
    moved = change > noise
    return torch.where(moved, (_lengths(dr) / torch.where(moved, change, 1)).square(), previous)


def _project(c: Tensor, radius: Tensor, guess: Any) -> tuple[Tensor, Any]:
    """The projection of rows, and its threshold as the next `guess`.

    Where looking at numbers would wait for a device or break a graph, the search takes a fixed number of passes.
    """
    if is_eager() and is_host_memory(c) and len(c):
        kernels = kernels_for(c.device, len(c))
        theta, _, outside = _threshold(kernels, c, radius, guess)
        x = kernels.shrink(kernels.from_tensor(c.detach().contiguous()), None, theta).x
        return Projected.apply(c, radius, kernels.to_tensor(x), outside), theta
    kernels = TorchKernels(c.device, on_host=False, double=has_double(c.device))
    theta, moduli, outside = _threshold(kernels, c, radius, guess)
    return onto_support(c, radius, None, moduli > theta.unsqueeze(1), outside), theta


def _threshold(kernels: Kernels, c: Tensor, radius: Tensor, guess: Any) -> tuple[Any, Tensor, Tensor]:
    """The threshold in the kernels' own numbers, the moduli of c, and a column of which rows lie outside the ball."""
    moduli, xp = c.detach().abs().contiguous(), kernels.xp
    theta = kernels.threshold(kernels.from_tensor(moduli), None, xp.from_tensor(radius.detach()[:, 0]), guess)
    # An untrained first step lies on the sphere, at a kink. Summed as its radius was, it always counts as inside.
    return theta, moduli, (xp.to_tensor(theta).unsqueeze(1) > 0) & (moduli.sum(1, keepdim=True) > radius)
