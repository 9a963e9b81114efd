"""Triton programs for linear combinations and their sums. They see complex rows as real ones of twice the length."""

# ruff: noqa: ANN001, ANN201, ANN202  (Triton reads annotations as the types of a launch)
# mypy: ignore-errors

import triton
import triton.language as tl

from torch_l1pareto.kernels.triton_tiles import dot, per_row, program, put, share, tile


@program
def combine(out, a0, v0, a1, v1, a2, v2, a3, v3, sums, items, n, pieces, span, ROWS: tl.constexpr, BLOCK: tl.constexpr):
    """out = Σ aᵢvᵢ over the terms that are not None, and ‖out‖²."""
    rows, live, start, stop = share(items, n, pieces, span, ROWS)
    norm2 = tl.full((ROWS, BLOCK), 0.0, tl.float64)
    while start < stop:
        at, _, mask = tile(rows, live, start, stop, n, BLOCK)
        total = per_row(a0, rows, live, out) * tl.load(v0 + at, mask, 0.0)
        if v1 is not None:
            total += per_row(a1, rows, live, out) * tl.load(v1 + at, mask, 0.0)
        if v2 is not None:
            total += per_row(a2, rows, live, out) * tl.load(v2 + at, mask, 0.0)
        if v3 is not None:
            total += per_row(a3, rows, live, out) * tl.load(v3 + at, mask, 0.0)
        tl.store(out + at, total, mask)
        if sums is not None:
            norm2 += tl.where(mask, dot(total, total), 0.0)
        start += BLOCK
    if sums is not None:
        put(sums, 0, norm2, rows, live, items, pieces)


@program
def measure(u, v, sums, items, n, pieces, span, ROWS: tl.constexpr, BLOCK: tl.constexpr):
    """‖u‖² and ⟨u, v⟩."""
    rows, live, start, stop = share(items, n, pieces, span, ROWS)
    norm2 = tl.full((ROWS, BLOCK), 0.0, tl.float64)
    along = norm2
    while start < stop:
        at, _, mask = tile(rows, live, start, stop, n, BLOCK)
        first = tl.load(u + at, mask, 0.0)
        norm2 += dot(first, first)
        along += dot(first, tl.load(v + at, mask, 0.0))
        start += BLOCK
    put(sums, 0, norm2, rows, live, items, pieces)
    put(sums, 1, along, rows, live, items, pieces)


@triton.jit
def _ahead(current, previous, momentum, at, mask):
    now = tl.load(current + at, mask, 0.0)
    return now + momentum * (now - tl.load(previous + at, mask, 0.0))


@program
def gradient_point(
    out, x0, x1, g0, g1, momentum, alpha, items, n, pieces, span, ROWS: tl.constexpr, BLOCK: tl.constexpr
):
    """As `Kernels.gradient_point`."""
    rows, live, start, stop = share(items, n, pieces, span, ROWS)
    beta, length = per_row(momentum, rows, live, out), per_row(alpha, rows, live, out)
    while start < stop:
        at, _, mask = tile(rows, live, start, stop, n, BLOCK)
        tl.store(out + at, _ahead(x0, x1, beta, at, mask) + length * _ahead(g0, g1, beta, at, mask), mask)
        start += BLOCK


@program
def residual(out, b, Ax, r0, r1, momentum, sums, items, n, pieces, span, ROWS: tl.constexpr, BLOCK: tl.constexpr):
    """As `Kernels.residual`."""
    rows, live, start, stop = share(items, n, pieces, span, ROWS)
    beta = per_row(momentum, rows, live, out)
    norm2 = tl.full((ROWS, BLOCK), 0.0, tl.float64)
    along_b, change2 = norm2, norm2
    while start < stop:
        at, _, mask = tile(rows, live, start, stop, n, BLOCK)
        data = tl.load(b + at, mask, 0.0)
        r = data - tl.load(Ax + at, mask, 0.0)
        tl.store(out + at, r, mask)
        change = r - _ahead(r0, r1, beta, at, mask)
        norm2 += dot(r, r)
        along_b += dot(r, data)
        change2 += dot(change, change)
        start += BLOCK
    put(sums, 0, norm2, rows, live, items, pieces)
    put(sums, 1, along_b, rows, live, items, pieces)
    put(sums, 2, change2, rows, live, items, pieces)
