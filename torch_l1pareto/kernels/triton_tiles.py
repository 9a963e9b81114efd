"""How the Triton programs walk over a batch of contiguous rows of `n` entries.

A program takes `ROWS` rows and one of their `pieces`, `span` entries long, in tiles of `BLOCK` columns: many short rows
share a program, and a long row is shared among many. It writes its sums to `sums[:, row, piece]`, in double precision
and without atomics, so that results are reproducible. Complex entries are pairs of reals. Weights `w` may be None, and
have a row for each item if `w_rows` is one.
"""

# ruff: noqa: ANN001, ANN201  (Triton reads annotations as the types of a launch)
# mypy: ignore-errors

import triton
import triton.language as tl

# Triton would otherwise compile anew whenever one of these counts is one or a multiple of 16.
program = triton.jit(do_not_specialize=["items", "pieces", "split", "w_rows", "done"])


@triton.jit
def share(items, n, pieces, span, ROWS: tl.constexpr):
    """This program's rows, which of them exist, and its range of columns. Offsets made of these have 64 bits."""
    index = tl.program_id(0).to(tl.int64)
    rows = index // pieces * ROWS + tl.arange(0, ROWS)
    start = index % pieces * span
    return rows, rows < items, start, tl.minimum(start + span, n)


@triton.jit
def tile(rows, live, start, stop, n, BLOCK: tl.constexpr):
    columns = tl.multiple_of(start, BLOCK) + tl.arange(0, BLOCK)[None, :]
    return rows[:, None] * n + columns, columns, live[:, None] & (columns < stop)


@triton.jit
def slot(k, rows, items, pieces):
    return (k * items.to(tl.int64) + rows) * pieces + tl.program_id(0) % pieces


@triton.jit
def put(sums, k, terms, rows, live, items, pieces):
    tl.store(sums + slot(k, rows, items, pieces), tl.sum(terms, 1), live)


@triton.jit
def per_row(numbers, rows, live, like):
    """A number for each row, in the precision of the array `like`."""
    return tl.load(numbers + rows, live, 0.0).to(like.dtype.element_ty)[:, None]


@triton.jit
def load(v, at, mask, COMPLEX: tl.constexpr):
    """Real and imaginary parts."""
    if COMPLEX:
        re, im = tl.split(tl.load(v + 2 * at[:, :, None] + tl.arange(0, 2)[None, None, :], mask[:, :, None], 0.0))
    else:
        re = tl.load(v + at, mask, 0.0)
        im = tl.full(re.shape, 0.0, re.dtype)
    return re, im


@triton.jit
def store(v, at, mask, re, im, COMPLEX: tl.constexpr):
    if COMPLEX:
        tl.store(v + 2 * at[:, :, None] + tl.arange(0, 2)[None, None, :], tl.join(re, im), mask[:, :, None])
    else:
        tl.store(v + at, re, mask)


@triton.jit
def modulus_of(re, im, COMPLEX: tl.constexpr):
    if not COMPLEX:
        modulus = tl.abs(re)
    elif re.dtype == tl.float32:  # where the plain root and quotient are approximations
        modulus = tl.sqrt_rn(re * re + im * im)
    else:
        modulus = tl.sqrt(re * re + im * im)
    return modulus


@triton.jit
def quotient_of(a, b):
    if a.dtype == tl.float32:  # noqa: SIM108
        quotient = tl.div_rn(a, b)
    else:
        quotient = a / b
    return quotient


@triton.jit
def weights_at(w, w_rows, at, columns, mask, like):
    if w is None:
        weights = tl.full(like.shape, 1.0, like.dtype)
    else:
        weights = tl.load(w + columns + (at - columns) * w_rows, mask, 1.0).to(like.dtype)
    return weights


@triton.jit
def dot(a, b):
    return a.to(tl.float64) * b.to(tl.float64)
