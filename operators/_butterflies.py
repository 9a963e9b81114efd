"""A mixed-radix complex FFT of a strip: n vectors, each of which holds the same row of several columns.

So every butterfly is full width at any length.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from torch_l1pareto.kernels.simd import (
    Pointer,
    deinterleave,
    factor,
    interleave,
    lanes,
    load,
    repeat,
    store,
    times_factor,
    times_i,
    will_read,
    zero,
)
from torch_l1pareto.kernels.threads import helper
from torch_l1pareto.operators._fft_recipes import HEAD

_CACHED = 400  # vectors that stay in the first-level cache

# Consecutive vectors that the caller will read next, and their number. An FFT fetches them as it goes: asked for all at
# once, they would hold up the processor for as long as reading them does. For a strip's scattered rows it does not pay.
Later = tuple[Pointer, Any]
NO_VECTORS = np.int64(0)  # a literal would have the stages compiled once more


@helper
def _fetch(later: Later, first: int) -> None:
    if later[1] > 0:
        will_read(later[0], first * lanes(later[0]))
        will_read(later[0], (first + 1) * lanes(later[0]))


@helper
def _put(at: Pointer, v: Any, roots: Pointer, power: int) -> None:
    if power:
        v = times_factor(v, factor(roots + 2 * power))
    store(at, lanes(at), v)


@helper
def _turned(angle: int, by: int, n: int) -> int:
    """An offset into the n complex roots of unity, moved on by less than a turn."""
    return angle + by - (2 * n if angle + by >= 2 * n else 0)


@helper
def _butterfly_of_four(at: Pointer, gap: int) -> tuple[Any, ...]:
    V = lanes(at)
    a, b, c, d = load(at, V), load(at + gap, V), load(at + 2 * gap, V), load(at + 3 * gap, V)
    odd = times_i(d - b)
    return (a + c) + (b + d), (a - c) + odd, (a + c) - (b + d), (a - c) - odd


@helper
def _stage_of_four(strip: Pointer, n: int, runs: int, span: int, roots: Pointer, later: Later) -> None:
    """As `_stage`, by the commonest radix, with the twiddles held in registers. Each butterfly fetches two vectors."""
    V = lanes(strip)
    gap, turn = (span >> 2) * V, n // span
    for run in range(runs):
        at = strip + run * span * V
        _fetch(later, 2 * run)
        a, b, c, d = _butterfly_of_four(at, gap)
        store(at, V, a)
        store(at + gap, V, b)
        store(at + 2 * gap, V, c)
        store(at + 3 * gap, V, d)
    for j in range(1, span >> 2):
        w = 2 * j * turn
        first, second, third = factor(roots + w), factor(roots + 2 * w), factor(roots + 3 * w)
        for run in range(runs):
            at = strip + (run * span + j) * V
            _fetch(later, 2 * (j * runs + run))
            a, b, c, d = _butterfly_of_four(at, gap)
            store(at, V, a)
            store(at + gap, V, times_factor(b, first))
            store(at + 2 * gap, V, times_factor(c, second))
            store(at + 3 * gap, V, times_factor(d, third))


@helper
def _stage(strip: Pointer, n: int, runs: int, span: int, p: int, roots: Pointer, spare: Pointer) -> None:
    """Decimation in frequency by a prime radix p, in place, on `runs` of `span` vectors, for an FFT of n."""
    V = lanes(strip)
    m, unit = span // p, 2 * (n // p)
    gap, turn = m * V, n // span
    for j in range(m):
        w = j * turn
        for run in range(runs):
            at = strip + (run * span + j) * V
            a, b = load(at, V), load(at + gap, V)
            if p == 2:
                store(at, V, a + b)
                _put(at + gap, a - b, roots, w)
            elif p == 3:
                c = load(at + 2 * gap, V)
                even, odd = a + (b + c) * repeat(roots + unit), times_i(b - c) * repeat(roots + unit + 1)
                store(at, V, a + (b + c))
                _put(at + gap, even + odd, roots, w)
                _put(at + 2 * gap, even - odd, roots, 2 * w)
            elif p == 5:
                c, d, e = load(at + 2 * gap, V), load(at + 3 * gap, V), load(at + 4 * gap, V)
                store(at, V, a + (b + e) + (c + d))
                for k in range(1, 3):
                    even = a + (b + e) * repeat(roots + k * unit) + (c + d) * repeat(roots + 2 * k * unit)
                    odd = times_i((b - e) * repeat(roots + k * unit + 1) + (c - d) * repeat(roots + 2 * k * unit + 1))
                    _put(at + k * gap, even + odd, roots, k * w)
                    _put(at + (5 - k) * gap, even - odd, roots, (5 - k) * w)
            else:  # any odd radix: inputs r and p - r share a cosine and a sine, and so do outputs k and p - k
                even = a
                for r in range(1, (p + 1) >> 1):
                    b, c = load(at + r * gap, V), load(at + (p - r) * gap, V)
                    store(spare + (2 * r - 2) * V, V, b + c)
                    store(spare + (2 * r - 1) * V, V, times_i(b - c))
                    even += b + c
                store(at, V, even)
                # Two outputs share the loads. If one is left over, its partner is its mirror image.
                for k in range(1, (p + 1) >> 1, 2):
                    even, odd, next_even, next_odd, angle, next_angle = a, zero(strip), a, zero(strip), 0, 0
                    for r in range(p >> 1):
                        angle, next_angle = _turned(angle, k * unit, n), _turned(next_angle, (k + 1) * unit, n)
                        b, c = load(spare + 2 * r * V, V), load(spare + (2 * r + 1) * V, V)
                        even += b * repeat(roots + angle)
                        odd += c * repeat(roots + angle + 1)
                        next_even += b * repeat(roots + next_angle)
                        next_odd += c * repeat(roots + next_angle + 1)
                    _put(at + k * gap, even + odd, roots, k * w)
                    _put(at + (p - k) * gap, even - odd, roots, (p - k) * w)
                    _put(at + (k + 1) * gap, next_even + next_odd, roots, (k + 1) * w)
                    _put(at + (p - k - 1) * gap, next_even - next_odd, roots, (p - k - 1) * w)


@helper
def _stages(strip: Pointer, n: int, head: Pointer, roots: Pointer, spare: Pointer, later: Later) -> None:
    """All the stages of a `Recipe` that are taken directly."""
    V, part, stage, prime, factors = lanes(strip), n, 0, head[0], head + 1
    while part > max(_CACHED, prime):  # such a part goes through all its stages before the next
        part, stage = part // factors[stage], stage + 1
    for start in range(0, n, part):
        span, stage = n, 0
        while span > prime:
            runs = part // span or int(start % span == 0)
            if runs and factors[stage] == 4:
                _stage_of_four(strip + start * V, n, runs, span, roots, later)
                later = later[0] + (runs * span >> 1) * V, later[1] - (runs * span >> 1)
            elif runs:
                _stage(strip + start * V, n, runs, span, factors[stage], roots, spare)
            span, stage = span // factors[stage], stage + 1


@helper
def _rader(at: Pointer, p: int, steps: Pointer, spectrum: Pointer, spare: Pointer) -> None:
    """The DFT of a prime number of vectors, in place, as a cyclic convolution (Rader, 1968)."""
    V, m, entering, leaving, positions = lanes(at), steps[0], steps + 1, steps + p, steps + (2 * p - 1)
    head, roots, product, first = positions + m, spectrum + 2 * m, spare + m * V, load(at, V)
    for j in range(m):
        store(spare + j * V, V, load(at + entering[j] * V, V) if j < p - 1 else zero(at))
    _stages(spare, m, head, roots, product + m * V, (at, NO_VECTORS))
    store(at, V, first + load(spare, V))
    for k in range(m):
        store(product + k * V, V, times_factor(load(spare + positions[k] * V, V), factor(spectrum + 2 * k)))
    store(product, V, first + load(product, V))  # which adds it to every result
    _stages(product, m, head, roots, product + m * V, (at, NO_VECTORS))
    for k in range(1, p):
        store(at + k * V, V, load(product + leaving[k - 1] * V, V))


@helper
def transform_strip(strip: Pointer, n: int, steps: Pointer, roots: Pointer, spare: Pointer, later: Later) -> None:
    """The FFT in place, by a `Recipe`, with the results left at its `positions`."""
    _stages(strip, n, steps, roots, spare, later)
    prime = steps[0]
    if prime > 1:
        for start in range(0, n, prime):
            _rader(strip + start * lanes(strip), prime, steps + HEAD, roots + 2 * n, spare)


@helper
def load_line(a: Pointer, b: Pointer, reals: tuple[int, int], k: int, width: int) -> tuple[Any, Any]:
    """Two vectors of a complex line, from entry k on, with zeros past its end.

    At `width` 2 the line is a. At 1, a and b are its real and imaginary parts. `reals` has the lengths of both.
    """
    at, left, V = a + width * k, reals[0] - width * k, lanes(a)
    if width == 1:
        return interleave(load(at, left), load(b + k, reals[1] - k), 1)
    return load(at, left), load(at + V, left - V)


@helper
def store_line(a: Pointer, b: Pointer, reals: tuple[int, int], k: int, width: int, u: Any, v: Any) -> None:
    """The reverse of `load_line`."""
    at, left, V = a + width * k, reals[0] - width * k, lanes(a)
    if width == 1:
        real, imaginary = deinterleave(u, v, 1)
        store(at, left, real)
        store(b + k, reals[1] - k, imaginary)
    else:
        store(at, left, u)
        store(at + V, left - V, v)
