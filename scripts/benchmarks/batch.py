"""256 right-hand sides of a dense 600 x 2560 matrix, 40 nonzeros each, float64, beside a loop over spgl1."""

from __future__ import annotations

from functools import partial

import numpy as np
import spgl1
import torch
from common import best_time, header, headline, parser, require, row

import torch_l1pareto as l1


def loop(A: np.ndarray, b: np.ndarray, sigma: float) -> np.ndarray:
    return np.stack([spgl1.spg_bpdn(A, item, sigma)[0] for item in b])


def main() -> None:
    device, rng = parser(__doc__).parse_args().device, np.random.default_rng(0)
    A = rng.standard_normal((600, 2560)) / 600**0.5
    truth = rng.standard_normal((256, 2560)) * (rng.random((256, 2560)).argsort(1) < 40)
    header("Noise in each entry", "Ours, s", "spgl1, s", "Speed-up", "Our error in x", "spgl1's")
    speedups = []
    for noise in (0.005, 0):
        b, sigma = truth @ A.T + noise * rng.standard_normal((256, 600)), noise * 600**0.5
        solve = partial(l1.bpdn, torch.from_numpy(A).to(device), torch.from_numpy(b).to(device), sigma)
        solve()
        (seconds, solution), (peer_seconds, peer_x) = best_time(solve, 2), best_time(partial(loop, A, b, sigma))
        error, peer_error = (
            np.linalg.norm(x - truth) / np.linalg.norm(truth) for x in (solution.x.cpu().numpy(), peer_x)
        )
        require(solution.converged.all() and error <= 1.02 * peer_error, f"error {error:g} against {peer_error:g}")
        speedups.append(peer_seconds / seconds)
        row(noise, f"{seconds:.2f}", f"{peer_seconds:.2f}", f"{speedups[-1]:.1f}", f"{error:.2e}", f"{peer_error:.2e}")
    headline("256 right-hand sides, speed-up over spgl1 (the lesser)", min(speedups), at_least=5)


if __name__ == "__main__":
    main()
