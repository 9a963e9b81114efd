"""Triton programs for the weighted one-norm, real or complex."""

# ruff: noqa: ANN001, ANN201, ANN202  (Triton reads annotations as the types of a launch)
# mypy: ignore-errors

import triton
import triton.language as tl

from torch_l1pareto.kernels.triton_tiles import (
    dot,
    load,
    modulus_of,
    per_row,
    program,
    put,
    quotient_of,
    share,
    slot,
    store,
    tile,
    weights_at,
)

MAX_PIECES = tl.constexpr(512)


@program
def dual_norm(
    g, w, w_rows, sums, items, n, pieces, span, ROWS: tl.constexpr, BLOCK: tl.constexpr, COMPLEX: tl.constexpr
):
    """max |g|/w, and NaN if g holds one."""
    rows, live, start, stop = share(items, n, pieces, span, ROWS)
    largest = tl.full((ROWS, BLOCK), 0.0, g.dtype.element_ty)
    while start < stop:
        at, columns, mask = tile(rows, live, start, stop, n, BLOCK)
        re, im = load(g, at, mask, COMPLEX)
        ratio = modulus_of(re, im, COMPLEX)
        if w is not None:
            ratio = quotient_of(ratio, weights_at(w, w_rows, at, columns, mask, ratio))
        largest = tl.where((ratio > largest) | (ratio != ratio), ratio, largest)
        start += BLOCK
    lost = largest != largest  # a GPU's maximum drops NaN, where a sum keeps it
    result = tl.max(tl.where(lost, 0.0, largest), 1) + tl.sum(tl.where(lost, largest, 0.0), 1)
    tl.store(sums + slot(0, rows, items, pieces), result.to(tl.float64), live)


@triton.jit
def _above(
    c, w, w_rows, theta, rows, live, start, stop, n, ROWS: tl.constexpr, BLOCK: tl.constexpr, COMPLEX: tl.constexpr
):
    """Σ w|c| and Σ w² over the entries with |c| > θw."""
    mass = tl.full((ROWS, BLOCK), 0.0, tl.float64)
    slope = mass
    while start < stop:
        at, columns, mask = tile(rows, live, start, stop, n, BLOCK)
        re, im = load(c, at, mask, COMPLEX)
        modulus = modulus_of(re, im, COMPLEX).to(tl.float64)
        weight = weights_at(w, w_rows, at, columns, mask, modulus)
        above = mask & (modulus > theta[:, None] * weight)
        mass += tl.where(above, weight * modulus, 0.0)
        slope += tl.where(above, weight * weight, 0.0)
        start += BLOCK
    return tl.sum(mass, 1), tl.sum(slope, 1)


@triton.jit
def _newton(theta, mass, slope, radius, from_guess):
    """The next θ, and whether it needs a pass. Only a guess can lie right of the root."""
    root = (mass - radius) / slope  # NaN or -inf with nothing above θ
    floor = tl.where(from_guess, 0.0, theta)
    return tl.where(root > floor, root, floor), (root > floor) | from_guess


@triton.jit
def _resume(before, radius, done, rows, live, items, pieces):
    """`_newton` from the pieces that `newton_pass` left. Every program of a row comes to the same result."""
    first, plane, piece = before + rows * pieces, items.to(tl.int64) * pieces, tl.arange(0, MAX_PIECES)[None, :]
    mask = live[:, None] & (piece < pieces)
    mass = tl.sum(tl.load(first[:, None] + plane + piece, mask, 0.0), 1)
    slope = tl.sum(tl.load(first[:, None] + 2 * plane + piece, mask, 0.0), 1)
    return _newton(tl.load(first, live, 0.0), mass, slope, tl.load(radius + rows, live, 0.0), live & (done == 1))


@program
def newton_pass(
    c,
    w,
    w_rows,
    radius,
    guess,
    done,
    before,
    after,
    items,
    n,
    pieces,
    span,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
    COMPLEX: tl.constexpr,
):
    """One of Newton's steps on rows in pieces, after `done` others. A row that has its root is not read again.

    `before` and `after` hold θ and the two sums of `_above` for each piece.
    """
    rows, live, start, stop = share(items, n, pieces, span, ROWS)
    if done == 0:
        theta, moved = tl.load(guess + rows, live, 0.0), live
    else:
        theta, moved = _resume(before, radius, done, rows, live, items, pieces)
    stop = tl.where(tl.max(moved.to(tl.int32), 0) > 0, stop, start)
    # A row at its root leaves sums of zero, from which no later step moves it.
    mass, slope = _above(c, w, w_rows, theta, rows, moved, start, stop, n, ROWS, BLOCK, COMPLEX)
    tl.store(after + slot(0, rows, items, pieces), theta, live)
    tl.store(after + slot(1, rows, items, pieces), mass, live)
    tl.store(after + slot(2, rows, items, pieces), slope, live)


@program
def threshold(
    out,
    c,
    w,
    w_rows,
    radius,
    guess,
    done,
    before,
    split,
    items,
    n,
    pieces,
    span,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
    COMPLEX: tl.constexpr,
):
    """Newton's method to its end on whole rows, from the `guess` or after `done` passes over `split` pieces."""
    rows, live, start, stop = share(items, n, pieces, span, ROWS)
    tau = tl.load(radius + rows, live, 0.0)
    if before is None:
        theta, moved, from_guess = tl.load(guess + rows, live, 0.0), live, live
    else:
        theta, moved = _resume(before, radius, done, rows, live, items, split)
        from_guess = rows < 0
    while tl.max(moved.to(tl.int32), 0) > 0:
        mass, slope = _above(c, w, w_rows, theta, rows, moved, start, stop, n, ROWS, BLOCK, COMPLEX)
        theta, moved = _newton(theta, mass, slope, tau, from_guess)
        from_guess = rows < 0
    tl.store(out + rows, theta, live)


@triton.jit
def _rescaled(re, im, modulus, kept, COMPLEX: tl.constexpr):
    """The entries with their phases, and the moduli `kept`."""
    if COMPLEX:
        factor = tl.where(kept == 0, 0.0, quotient_of(kept, modulus))
        re, im = re * factor, im * factor
    else:
        re = tl.where(re < 0, -kept, kept)
    return re, im


@triton.jit
def _progress(new, current, previous, momentum):
    """The terms of a `Step`'s three last sums."""
    move = new - current
    step = move - momentum * (current - previous)
    return dot(step, step), dot(step, move), dot(new, new)


@program
def shrink(
    out,
    c,
    w,
    w_rows,
    theta,
    x0,
    x1,
    momentum,
    sums,
    items,
    n,
    pieces,
    span,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
    COMPLEX: tl.constexpr,
):
    """Soft thresholding and the norm of the result; with the iterates x0 and x1, all the sums of a `Step`."""
    rows, live, start, stop = share(items, n, pieces, span, ROWS)
    cut = per_row(theta, rows, live, sums)
    norm = tl.full((ROWS, BLOCK), 0.0, tl.float64)
    length2, alignment, size2 = norm, norm, norm
    while start < stop:
        at, columns, mask = tile(rows, live, start, stop, n, BLOCK)
        re, im = load(c, at, mask, COMPLEX)
        modulus = modulus_of(re, im, COMPLEX)
        weight = weights_at(w, w_rows, at, columns, mask, norm)
        over = modulus.to(tl.float64) - cut * weight
        kept = tl.where((over < 0) | ~mask, 0.0, over).to(modulus.dtype)  # NaN stays
        re, im = _rescaled(re, im, modulus, kept, COMPLEX)
        store(out, at, mask, re, im, COMPLEX)
        norm += dot(kept, weight)
        if x0 is not None:
            beta = per_row(momentum, rows, live, out)
            re0, im0 = load(x0, at, mask, COMPLEX)
            re1, im1 = load(x1, at, mask, COMPLEX)
            length, along, size = _progress(re, re0, re1, beta)
            length2, alignment, size2 = length2 + length, alignment + along, size2 + size
            if COMPLEX:
                length, along, size = _progress(im, im0, im1, beta)
                length2, alignment, size2 = length2 + length, alignment + along, size2 + size
        start += BLOCK
    put(sums, 0, norm, rows, live, items, pieces)
    if x0 is not None:
        put(sums, 1, length2, rows, live, items, pieces)
        put(sums, 2, alignment, rows, live, items, pieces)
        put(sums, 3, size2, rows, live, items, pieces)


@program
def clip(
    out, p, z, step, w, w_rows, items, n, pieces, span,
    ROWS: tl.constexpr, BLOCK: tl.constexpr, COMPLEX: tl.constexpr, RELAXATION: tl.constexpr,
):  # fmt: skip
    """As `Kernels.clip`."""
    rows, live, start, stop = share(items, n, pieces, span, ROWS)
    length = per_row(step, rows, live, out)
    while start < stop:
        at, columns, mask = tile(rows, live, start, stop, n, BLOCK)
        p_re, p_im = load(p, at, mask, COMPLEX)
        z_re, z_im = load(z, at, mask, COMPLEX)
        re, im = p_re + length * z_re, p_im + length * z_im
        modulus = modulus_of(re, im, COMPLEX)
        weight = weights_at(w, w_rows, at, columns, mask, modulus)
        re, im = _rescaled(re, im, modulus, tl.where(modulus > weight, weight, modulus), COMPLEX)
        store(out, at, mask, p_re + RELAXATION * (re - p_re), p_im + RELAXATION * (im - p_im), COMPLEX)
        start += BLOCK
