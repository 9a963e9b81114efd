"""The compiled loops behind `linop.entrywise`, in the arrays' own precision. Tasks are as in `numba_loops`."""

from __future__ import annotations

from typing import Any

from torch_l1pareto.kernels.linked import define
from torch_l1pareto.kernels.numba_scalars import Array, is_complex, part, span, times
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, pieces_for, threads_for


def launch(loop: Threaded, out: Array, a: Array, *others: Any) -> None:
    """Run one of these loops over the rows of a."""
    threads = threads_for(a.size)
    loop(threads, pieces_for(len(a), threads), out, a, *others)


def _product(a: Any, b: Any) -> Any:
    """ab, in which a real factor stays real."""


define(_product)(
    lambda a, b: (
        (lambda a, b: times(a, b))
        if not is_complex(a)
        else (lambda a, b: a * b)
        if is_complex(b)
        else (lambda a, b: times(b, a))
    )
)


@helper
def _add(task: int, pieces: int, out: Array, a: Array, b: Array) -> None:
    item, lo, hi = span(task, pieces, a.shape[1])
    o, p, q = out[item, lo:hi], a[item, lo:hi], part(b, item, lo, hi)
    for j in range(o.size):
        o[j] = p[j] + q[j]


@Threaded
def add(team: int, pieces: int, out: Array, a: Array, b: Array) -> None:
    """b may be one row for all."""
    spread(team, len(a) * pieces, _add, (pieces, out, a, b))


@helper
def _multiply(task: int, pieces: int, out: Array, a: Array, b: Array) -> None:
    item, lo, hi = span(task, pieces, a.shape[1])
    o, p, q = out[item, lo:hi], a[item, lo:hi], part(b, item, lo, hi)
    for j in range(o.size):
        o[j] = _product(p[j], q[j])


@Threaded
def multiply(team: int, pieces: int, out: Array, a: Array, b: Array) -> None:
    """b may be one row for all."""
    spread(team, len(a) * pieces, _multiply, (pieces, out, a, b))


@helper
def _scale(task: int, pieces: int, out: Array, a: Array, factor: complex) -> None:
    item, lo, hi = span(task, pieces, a.shape[1])
    o, p = out[item, lo:hi], a[item, lo:hi]
    for j in range(o.size):
        o[j] = _product(p[j], factor)


@Threaded
def scale(team: int, pieces: int, out: Array, a: Array, factor: complex) -> None:
    spread(team, len(a) * pieces, _scale, (pieces, out, a, factor))


@helper
def _place(task: int, pieces: int, out: Array, a: Array, start: int) -> None:
    item, lo, hi = span(task, pieces, a.shape[1])
    o, p = out[item, start + lo : start + hi], a[item, lo:hi]
    for j in range(o.size):
        o[j] = p[j]


@Threaded
def place(team: int, pieces: int, out: Array, a: Array, start: int) -> None:
    """Copy a into the columns of `out` from `start`."""
    spread(team, len(a) * pieces, _place, (pieces, out, a, start))


@helper
def _positive_part(task: int, pieces: int, out: Array, a: Array) -> None:
    item, lo, hi = span(task, pieces, a.shape[1])
    o, p, zero = out[item, lo:hi], a[item, lo:hi], a.dtype.type(0)
    for j in range(o.size):
        o[j] = zero if p[j] < zero else p[j]


@Threaded
def positive_part(team: int, pieces: int, out: Array, a: Array) -> None:
    """NaN stays."""
    spread(team, len(a) * pieces, _positive_part, (pieces, out, a))
