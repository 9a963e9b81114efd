"""The penalized form on dense matrices beside celer, both to a relative duality gap of 1e-6."""

from __future__ import annotations

from functools import partial

import celer
import numpy as np
import torch
from common import best_time, header, headline, parser, require, row

import torch_l1pareto as l1


def compare(m: int, n: int, device: str) -> dict[int, float]:
    """Print the rows for one matrix, and return the speed-ups by λmax/λ."""
    rng = np.random.default_rng(0)
    A = np.asfortranarray(rng.standard_normal((m, n)) / m**0.5)  # the order that celer prefers
    b = A @ (rng.standard_normal(n) * (rng.random(n) < m / n / 10)) + 0.05 * rng.standard_normal(m)
    speedups = {}
    for divisor in (20, 100):
        lam = abs(A.T @ b).max() / divisor
        solve = partial(l1.penalized, torch.from_numpy(A).to(device), torch.from_numpy(b).to(device), lam, tol=1e-6)

        def objective(x: np.ndarray, lam: float = lam) -> float:
            return np.sum((b - A @ x) ** 2) / 2 + lam * abs(x).sum()

        optimum = objective(solve(tol=1e-10).x.cpu().numpy())
        # celer's tolerance is on the gap over ‖b‖², and its objective is ours over the number of rows.
        peer = celer.Lasso(lam / len(b), fit_intercept=False, tol=1e-6 * optimum / (b @ b))
        (seconds, solution), (peer_seconds, _) = best_time(solve, 2), best_time(partial(peer.fit, A, b), 2)
        x = solution.x.cpu().numpy()
        require(max(objective(x), objective(peer.coef_)) <= (1 + 1e-6) * optimum, "an objective is too high")
        speedups[divisor] = peer_seconds / seconds
        times = f"{1e3 * seconds:.0f}", f"{1e3 * peer_seconds:.0f}", f"{speedups[divisor]:.2f}"
        row(f"{m:,} x {n:,}", f"λmax/{divisor}", np.count_nonzero(x), *times)
    return speedups


def main() -> None:
    device = parser(__doc__).parse_args().device
    header("Matrix", "λ", "Nonzeros", "Ours, ms", "celer, ms", "Speed-up")
    speedups, wide = compare(1000, 5000, device), compare(200, 40_000, device)
    for divisor, speedup in speedups.items():
        headline(f"Penalized at λmax/{divisor}, speed-up over celer", speedup)
    headline("Penalized under a very wide matrix, speed-up over celer (the lesser)", min(wide.values()))


if __name__ == "__main__":
    main()
