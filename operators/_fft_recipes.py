"""The tables by which `_butterflies` takes an FFT of any length, and a model of what that costs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

Array = np.ndarray

HEAD = 32  # steps that every recipe has
LONGEST = 8192  # vectors of a strip that stays in the cache
LONG_LINE = 4096  # entries, from which `_line_fft_kernels` mostly beats torch, on many lines too
_LARGEST_RADIX = 127  # of a smooth length

# Costs are counted in vectors that go through a stage of radix four.
_STAGE_COSTS = {2: 1.0, 3: 1.6, 4: 1.0, 5: 2.6}
COPY = 1.0


@lru_cache(maxsize=4096)
def radices(n: int) -> tuple[int, ...]:
    """The factors of n, largest prime last, where its stage needs no twiddles."""
    factors = []
    for p in (4, 2, *range(3, math.isqrt(n) + 1, 2)):
        while n % p == 0:
            factors.append(p)
            n //= p
    return (*factors, n) if n > 1 else tuple(factors)


def is_smooth(n: int) -> bool:
    """Whether n has no large prime factor."""
    return max(radices(n), default=1) <= _LARGEST_RADIX


def padded_lengths(least: int) -> list[int]:
    """For each small odd part, the first length from `least` on that has it."""
    return [odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15, 25, 27, 45, 75, 81, 125, 135)]


def _direct_cost(factors: tuple[int, ...]) -> float:
    """For each vector."""
    return sum(_STAGE_COSTS.get(p, 2.4 + p / 6) for p in factors)


@lru_cache(maxsize=1024)
def _last_stage(p: int) -> tuple[float, int]:
    """The cost for each vector, and the length of the convolution that takes the stage, or 0 for none."""
    lengths = [p - 1, *padded_lengths(2 * p - 3)] if p > 5 else []
    return min([(_direct_cost((p,)), 0), *((m / p * (2 * _direct_cost(radices(m)) + 3 * COPY), m) for m in lengths)])


def strip_cost(n: int) -> float:
    """Of an FFT of n > 1 vectors."""
    return n * (_direct_cost(radices(n)[:-1]) + _last_stage(radices(n)[-1])[0])


def _powers_of_a_generator(p: int) -> Array:
    """1, g, g², … modulo the prime p, which are all of 1 to p − 1."""
    primes = {2 if q == 4 else q for q in radices(p - 1)}
    g = next(g for g in range(2, p) if all(pow(g, (p - 1) // q, p) != 1 for q in primes))
    return np.array([pow(g, q, p) for q in range(p - 1)])


class Recipe(NamedTuple):
    """An FFT of one length. Its arrays must not be modified.

    The `HEAD` of `steps` has the prime p that is left to Rader's convolution, or 1, and then the radices. `roots`
    starts with the roots of unity. What follows in each is for that convolution, of m vectors: m, the p − 1 rows that
    enter it, the p − 1 that leave it, and its FFT's positions and head; the kernel's spectrum, and that FFT's roots.
    """

    steps: Array
    roots: Array
    positions: Array  # where each frequency ends up: the digit reversal
    spare: int  # vectors that it needs besides its own


def _direct(n: int, prime: int = 1) -> Recipe:
    factors, head = radices(n), np.zeros(HEAD, np.int64)
    head[: 1 + len(factors)] = prime, *factors
    positions = np.arange(n).reshape(factors).T.ravel()
    return Recipe(head, np.exp(-2j * np.pi * np.fft.fftfreq(n)), positions, max(factors, default=1))


@lru_cache(maxsize=64)
def recipe(n: int) -> Recipe:
    """The cheapest for a length."""
    if n == 1 or not (m := _last_stage(p := radices(n)[-1])[1]):
        return _direct(n)
    outer, inner, powers, q = _direct(n, p), _direct(m), _powers_of_a_generator(p), np.arange(p - 1)
    # With ω the pth root of unity, frequency g⁻ᵏ is x₀ + Σ x[gʲ]·ω^(gʲ⁻ᵏ). A second forward FFT leaves it at −k.
    kernel, lags = np.zeros(m, np.complex128), np.arange(2 - p, p - 1)
    kernel[lags] = np.exp(-2j * np.pi / p * powers[-lags])
    leaving = np.empty(p - 1, np.int64)
    leaving[powers[-q] - 1] = inner.positions[-q]
    steps = np.concatenate([outer.steps, [m], powers, leaving, inner.positions, inner.steps])
    roots = np.concatenate([outer.roots, np.fft.fft(kernel, norm="forward"), inner.roots])
    return Recipe(steps, roots, outer.positions, 2 * m + inner.spare)


def stacked(rows: Sequence[Array]) -> Array:
    """Tables as the rows of one, filled up with zeros."""
    table = np.zeros((len(rows), max(map(len, rows))), np.result_type(*rows))
    for row, values in zip(table, rows, strict=True):
        row[: len(values)] = values
    return table
