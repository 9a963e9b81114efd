"""The four ways to pose a sparse-recovery problem."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypedDict, Unpack

from torch_l1pareto._transforms import uncompiled, warn_if_tracing
from torch_l1pareto.autograd import _differentiable_solve
from torch_l1pareto.norms import Norm
from torch_l1pareto.solver.forms import Bpdn, Form, Lasso, Penalized
from torch_l1pareto.solver.options import Options
from torch_l1pareto.solver.request import pose
from torch_l1pareto.solver.solution import Progress, Solution


class Keywords(TypedDict, total=False):
    """The keywords of every form; `bpdn` describes them."""

    norm: Norm | None
    real: bool
    x0: Any
    tol: float
    gap_tol: float | None
    max_iter: int
    method: str
    on_failure: str
    callback: Callable[[Progress], Any] | None
    progress: bool
    history: bool
    max_memory: float | None


def split_keywords(keywords: Keywords) -> tuple[Norm | None, bool, Any, Options]:
    """`norm`, `real`, `x0`, and the rest."""
    if unknown := keywords.keys() - Keywords.__optional_keys__:
        raise TypeError(f"unexpected keyword {min(unknown)!r}; the keywords are {', '.join(Keywords.__annotations__)}")
    rest: dict[str, Any] = dict(keywords)
    return rest.pop("norm", None), rest.pop("real", False), rest.pop("x0", None), Options(**rest)


@uncompiled
def _solve(form: type[Form], A: Any, b: Any, parameter: Any, keywords: Keywords) -> Solution:
    norm, real, x0, options = split_keywords(keywords)
    warn_if_tracing()
    return _differentiable_solve(pose(form, A, b, parameter, norm, real, x0), options)


def bpdn(A: Any, b: Any, sigma: Any, **keywords: Unpack[Keywords]) -> Solution:
    """Basis pursuit denoise: min ‖x‖₁ subject to ‖Ax − b‖₂ ≤ σ.

    `A` is a `LinearOp` or anything that `as_operator` takes. Axes of `b` before `A.out_shape` are the batch; they
    broadcast with the operator's own batch, with `sigma` and with the norm's weights.

    An item is `CONVERGED` when ‖b − Ax‖ ≤ σ + tol·max(σ, ‖b‖/100) + 32ε‖b‖, and y = `dual` proves ‖x‖₁ to be within
    `gap_tol` of the optimum: 1 − (Re⟨b, y⟩ − σ‖y‖)/(‖Aᴴy‖∞‖x‖₁) ≤ gap_tol.

    Keywords:
        norm: a `Norm` in place of the plain one-norm.
        real: keep x real under complex data.
        x0: a starting point, or an earlier `Solution`, whose dual point is then reused too.
        tol: the relative tolerance, 1e-4 by default.
        gap_tol: by default 100·tol, at most 0.1, as the bound is pessimistic; `tol` for `lasso` and `penalized`.
        max_iter: the limit for each item, 10,000 by default. An iteration is at most two products.
        method: "auto", or "spg" for the paper's algorithm.
        on_failure: "warn" (the default), "raise" or "ignore" when an item ends without a proof.
        callback: called with a `Progress` after each iteration; returning True stops the solve.
        progress: show a progress bar.
        history: keep the path of the iterates in `Solution.history`.
        max_memory: bytes of working memory, beyond the arguments and the result; a larger batch is solved in chunks.
            By default half of what is free on a CUDA device, and no limit elsewhere. Unless it is `math.inf`, a CPU
            also takes chunks that suit its caches.

    >>> bpdn([[1, 0], [0, 1]], [3, 4], 2**0.5).x.round(decimals=3).tolist()
    [2.0, 3.0]
    """
    return _solve(Bpdn, A, b, sigma, keywords)


def bp(A: Any, b: Any, **keywords: Unpack[Keywords]) -> Solution:
    """Basis pursuit: min ‖x‖₁ subject to Ax = b. This is `bpdn` at σ = 0."""
    return _solve(Bpdn, A, b, 0.0, keywords)


def lasso(A: Any, b: Any, tau: Any, **keywords: Unpack[Keywords]) -> Solution:
    """The Lasso: min ‖Ax − b‖₂ subject to ‖x‖₁ ≤ τ. The arguments are those of `bpdn`.

    `gap` is 1 − (Re⟨b, y⟩ − τ‖Aᴴy‖∞)/(‖y‖‖r‖), net of round-off, and zero once ‖r‖ ≤ tol·‖b‖/100.
    """
    return _solve(Lasso, A, b, tau, keywords)


def penalized(A: Any, b: Any, lam: Any, **keywords: Unpack[Keywords]) -> Solution:
    """The penalized form: min ½‖Ax − b‖₂² + λ‖x‖₁, for λ > 0. The arguments are those of `bpdn`.

    `dual` has ‖Aᴴy‖∞ ≤ λ, and `gap` is one less the ratio of Re⟨b, y⟩ − ½‖y‖² to the objective.
    """
    return _solve(Penalized, A, b, lam, keywords)
