"""The compiled proximal gradient step, which spends little on the blocks of a vector where x stays zero.

One pass lists the runs of blocks in which x is or may become nonzero, and writes their gradient point into the result.
Of the other blocks it reads only the gradients, and only if `peaks` leave a doubt; it does not clear one that is zero
already. The search for the threshold and the shrinking then visit the runs alone.

Tasks and precision are as in `numba_loops`, but a row's pieces are interleaved, as nonzeros cluster, and the move from
x to the gradient point is in the precision of the vectors.

Given `gains`, each entry's step length, and so its threshold, is multiplied by its gain, and squares are divided by it.
"""

from __future__ import annotations

import numpy as np

from torch_l1pareto.kernels import simd
from torch_l1pareto.kernels.numba_scalars import Array, inner, modulus, newton, row, soft, times, wide
from torch_l1pareto.kernels.peaks import BLOCK
from torch_l1pareto.kernels.simd import lanes, load, pointer, rounded, store, where_less, width_of, zero
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper

Four = tuple[Array, Array, Array, Array]

_STRIPE = 32  # consecutive blocks of one piece

# The columns of `numbers`; the first three are those of `newton`. Entries under the cut are taken for zero.
RADIUS, THETA, COUNT, MOMENTUM, ALPHA, CUT, PHASE = range(7)
# The phases of an item. SEEKING and GIVEN, for a known θ, write the gradient point and go on as the next phase does.
# WIDENING is SEEKING again under a lower cut, and writes only the blocks that this adds.
SEEKING, WIDENING, TAIL, GIVEN, SHRINK, DONE = range(6)


@helper
def _peak(peaks: Array, item: int, block: int) -> float:
    return peaks[item, block] if len(peaks) else np.inf


@helper
def _entry(array: Array, j: int) -> float:
    return 1.0 if array is None else np.float64(array[j])


@helper
def _exceeds(k: Array, g: Array, old_g: Array, w: Array, start: int, stop: int) -> bool:
    """Whether a step from zero may take one of these entries over the cut. NaN does."""
    p, q, width = pointer(g), pointer(old_g), width_of(g)
    momentum, scale, one, big = rounded(p, k[MOMENTUM]), rounded(p, k[ALPHA] / k[CUT]), rounded(p, 1.0), zero(p)
    for i in range(width * start, width * stop, lanes(p)):
        n = width * stop - i
        slope = load(p + i, n)
        ratio = scale * (slope + momentum * (slope - load(q + i, n))) / simd.factors_at(w, i, n, g)
        big = where_less(simd.squared_moduli(ratio, g), one, big, one)
    return bool(simd.total(big, g) != 0)


@helper
def _ahead(
    k: Array, runs: Array, out: Array, w: Array, gains: Array, m: Array, vectors: Four, peaks: Four, found: Array,
    item: int, piece: int, pieces: int,
) -> None:  # fmt: skip
    """Write the gradient point, and its moduli if there is an m. `runs` gets their number, then starts and stops."""
    x, old_x = pointer(vectors[0][item]), pointer(vectors[1][item])
    g, old_g, c, width = pointer(vectors[2][item]), pointer(vectors[3][item]), pointer(out), width_of(out)
    ahead, behind, alpha, cut = 1 + k[MOMENTUM], k[MOMENTUM], k[ALPHA], k[CUT]
    momentum, root = rounded(c, behind), rounded(c, np.sqrt(alpha))  # α itself may not fit in single precision
    blocks, count, zeros = -(-out.size // BLOCK), 0, -1
    for stripe in range(piece * _STRIPE, blocks, pieces * _STRIPE):
        inside = False
        for block in range(stripe, min(stripe + _STRIPE, blocks)):
            start, stop = block * BLOCK, min((block + 1) * BLOCK, out.size)
            written = k[PHASE] == WIDENING and found[block] != 0
            live = written or _peak(peaks[0], item, block) + _peak(peaks[1], item, block) != 0
            if not live and zeros < 0:
                zeros = start
            back = 0 if live else width * (zeros - start)  # empty blocks are alike, and the first is in the cache
            reach = alpha * (ahead * _peak(peaks[2], item, block) + behind * _peak(peaks[3], item, block))
            live = live or (not reach < cut and _exceeds(k, vectors[2][item], vectors[3][item], w, start, stop))
            if live and not written:
                for i in range(width * start, width * stop, lanes(c)):
                    n = width * stop - i
                    here, slope = load(x + (i + back), n), load(g + i, n)
                    slope = root * (slope + momentum * (slope - load(old_g + i, n)))
                    slope = slope * simd.factors_at(gains, i, n, out)
                    store(c + i, n, here + (momentum * (here - load(old_x + (i + back), n)) + root * slope))
                if m is not None:
                    for j in range(np.uint64(start), np.uint64(stop)):
                        m[j] = modulus(out[j])
            elif not live and found[block]:
                for i in range(width * start, width * stop, lanes(c)):
                    store(c + i, width * stop - i, zero(c))
            found[block] = np.inf if live else 0.0
            if live and not inside:
                count += 1
                runs[2 * count - 1] = start
            if live:
                runs[2 * count] = stop
            inside = live
    runs[0] = count


@helper
def _tail(k: Array, runs: Array, sums: Array, c: Array, w: Array, gains: Array, m: Array) -> None:
    theta, mass, slope, count = k[THETA], 0.0, 0.0, 0
    for run in range(runs[0]):
        for j in range(np.uint64(runs[2 * run + 1]), np.uint64(runs[2 * run + 2])):
            value, weight = modulus(c[j]) if m is None else np.float64(m[j]), _entry(w, j)
            level = weight * _entry(gains, j)
            above = value > theta * level
            count += above
            if w is None and gains is None:
                mass += value if above else 0.0
            else:
                counted = weight if above else 0.0  # two sums under one condition would not vectorise
                mass += value * counted
                slope += level * counted
    sums[0], sums[1], sums[2] = mass, count if w is None and gains is None else slope, count


@helper
def _shrink(
    k: Array, runs: Array, sums: Array, out: Array, w: Array, gains: Array, m: Array, x: Array, old: Array, found: Array
) -> None:
    theta, momentum, norm, length2, alignment, size2 = k[THETA], k[MOMENTUM], 0.0, 0.0, 0.0, 0.0
    for run in range(runs[0]):
        start, stop = runs[2 * run + 1], runs[2 * run + 2]
        for j in range(np.uint64(start), np.uint64(stop)):
            size, weight, gain = modulus(out[j]) if m is None else np.float64(m[j]), _entry(w, j), _entry(gains, j)
            excess, inverse = size - theta * (weight * gain), 1 / gain
            kept = 0.0 if excess < 0 else excess
            out[j] = value = soft(out[j], size, kept)
            move = value - wide(x[j])
            d = move - times(momentum, wide(x[j]) - wide(old[j]))
            norm += weight * kept
            length2 += inner(times(inverse, d), d)
            alignment += inner(times(inverse, d), move)
            size2 += inverse * kept * kept
        for at in range(start, stop, BLOCK):
            nonzeros = 0
            for j in range(np.uint64(at), np.uint64(min(at + BLOCK, stop))):
                nonzeros += out[j] != 0
            found[at // BLOCK] = np.inf if nonzeros else 0.0
    sums[0], sums[1], sums[2], sums[3] = norm, length2, alignment, size2


@helper
def _next_phase(item: int, pieces: int, sums: Array, numbers: Array) -> bool:
    """Move an item on after a pass, and say whether it needs another."""
    k = numbers[item]
    if k[PHASE] > TAIL:
        k[PHASE] = DONE
    elif newton(item, pieces, sums, numbers):
        k[PHASE] = TAIL
    else:
        k[PHASE] = SHRINK
        if k[THETA] < k[CUT]:  # so entries are missing, and those can only raise θ
            k[CUT], k[COUNT], k[PHASE] = k[THETA], 0, WIDENING
    return bool(k[PHASE] != DONE)


@helper
def _work(
    task: int, pieces: int, sums: Array, numbers: Array, runs: Array,
    out: Array, weights: Array, all_gains: Array, moduli: Array, vectors: Four, peaks: Four, found: Array,
) -> None:  # fmt: skip
    """One pass over a piece; or all of them if it is a whole row, while that is in the cache."""
    item, piece = divmod(task, pieces)
    k, o, w, gains, m = numbers[item], out[item], row(weights, item), row(all_gains, item), row(moduli, item)
    while k[PHASE] != DONE:
        if k[PHASE] in (SEEKING, WIDENING, GIVEN):
            _ahead(k, runs[task], o, w, gains, m, vectors, peaks, found[item], item, piece, pieces)
        if k[PHASE] <= TAIL:
            _tail(k, runs[task], sums[task], o, w, gains, m)
        else:
            _shrink(k, runs[task], sums[task], o, w, gains, m, vectors[0][item], vectors[1][item], found[item])
        if pieces > 1 or not _next_phase(item, pieces, sums, numbers):
            break


@Threaded
def step(
    team: int, pieces: int, sums: Array, numbers: Array,
    out: Array, weights: Array, gains: Array, moduli: Array, vectors: Four, peaks: Four, found: Array,
) -> None:  # fmt: skip
    """`Kernels.step` from the `vectors` x, previous x, g and previous g, and their `peaks`.

    `found` has the peaks of `out`, before and after, where any that is not zero counts as infinite. For complex
    vectors, `moduli` is room for those, so that no pass but one takes square roots.
    """
    runs, unfinished = np.empty((len(sums), found.shape[1] // pieces + _STRIPE + 4), np.int64), True
    arguments = pieces, sums, numbers, runs, out, weights, gains, moduli, vectors, peaks, found
    while unfinished:
        spread(team, len(sums), _work, arguments)
        unfinished = False
        for item in range(len(numbers)):
            unfinished |= _next_phase(item, pieces, sums, numbers)
