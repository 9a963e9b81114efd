"""Projection on the one-norm ball beside spgl1.oneprojector, and beside one copy of the array. Double precision."""

from __future__ import annotations

from functools import partial

import numpy as np
import spgl1
import torch
from common import best_time, header, headline, parser, require, row

import torch_l1pareto as l1


def peer(c: np.ndarray, tau: float) -> np.ndarray:
    if not np.iscomplexobj(c):
        return spgl1.oneprojector(c, 1, tau)
    moduli = abs(c)  # Algorithm 3 around its real projection
    return c * (spgl1.oneprojector(moduli, 1, tau) / moduli)


def main() -> None:
    device = parser(__doc__).parse_args().device
    header("n", "Type", "Ours, µs", "spgl1, µs", "Speed-up", "NumPy copy, µs", "Copies", "torch.clone, µs", "Clones")
    speedups, copies, clones = [], [], []
    for n in (2**16, 2**20):
        for dtype in (torch.float64, torch.complex128):
            c = torch.randn(n, dtype=dtype, generator=torch.Generator().manual_seed(0))
            tau, array, c = 0.1 * c.abs().sum().item(), c.numpy(), c.to(device)
            l1.project_l1_ball(c, tau)
            seconds, x = best_time(partial(l1.project_l1_ball, c, tau), 1)
            peer_seconds, peer_x = best_time(partial(peer, array, tau), 1)
            require(np.allclose(x.cpu().numpy(), peer_x, rtol=0, atol=1e-10), "the projections differ")
            copy, clone = best_time(array.copy, 1)[0], best_time(c.clone, 1)[0]
            speedups.append(peer_seconds / seconds)
            copies.append(seconds / copy)
            clones.append(seconds / clone)
            against = f"{1e6 * peer_seconds:,.0f}", f"{speedups[-1]:.0f}", f"{1e6 * copy:.0f}", f"{copies[-1]:.1f}"
            kind = "complex" if dtype.is_complex else "real"
            row(f"{n:,}", kind, f"{1e6 * seconds:,.0f}", *against, f"{1e6 * clone:.0f}", f"{clones[-1]:.1f}")
    headline("Projection, speed-up over spgl1 (the least)", min(speedups), at_least=50)
    headline("Projection, in NumPy copies (the most)", max(copies), at_most=6)
    headline("Projection, in threaded torch copies (the most)", max(clones), at_most=6)


if __name__ == "__main__":
    main()
