"""The penalized form on explicit matrices beside celer, both to a relative duality gap of 1e-6."""

from __future__ import annotations

from functools import partial
from typing import Any

import celer
import numpy as np
import torch
from common import best_time, header, headline, parser, require, row
from scipy import sparse

import torch_l1pareto as l1


def problem(m: int, n: int, density: float, size: int) -> tuple[Any, np.ndarray]:
    """A Gaussian matrix, stored by columns as celer prefers, and noisy measurements of about m/10 nonzeros.

    Those come in groups of `size` neighbours.
    """
    rng = np.random.default_rng(0)
    if density == 1:
        A = np.asfortranarray(rng.standard_normal((m, n)) / m**0.5)
    else:
        A = sparse.random(m, n, density, "csc", random_state=rng, data_rvs=rng.standard_normal) / (density * m) ** 0.5
    x = rng.standard_normal(n) * (rng.random(n // size) < m / n / 10).repeat(size)
    return A, A @ x + 0.05 * rng.standard_normal(m)


def compare(m: int, n: int, density: float, device: str, size: int = 1) -> dict[int, float]:
    """Print the rows for one matrix, and return the speed-ups by λmax/λ."""
    A, b = problem(m, n, density, size)
    ours = torch.from_numpy(A) if density == 1 else l1.as_operator(A)
    norm = l1.L1() if size == 1 else l1.GroupL1(groups=torch.arange(n) // size).to(device)
    estimator = celer.Lasso if size == 1 else partial(celer.GroupLasso, groups=size)

    def moduli(x: np.ndarray) -> np.ndarray:
        return np.linalg.norm(x.reshape(-1, size), axis=1)

    speedups = {}
    for divisor in (20, 100):
        lam = moduli(A.T @ b).max() / divisor
        solve = partial(l1.penalized, ours.to(device), torch.from_numpy(b).to(device), lam, norm=norm, tol=1e-6)

        def objective(x: np.ndarray, lam: float = lam) -> float:
            return np.sum((b - A @ x) ** 2) / 2 + lam * moduli(x).sum()

        optimum = objective(solve(tol=1e-10).x.cpu().numpy())
        # celer's tolerance is on the gap over ‖b‖², and its objective is ours over the number of rows.
        peer = estimator(alpha=lam / len(b), fit_intercept=False, tol=1e-6 * optimum / (b @ b))
        (seconds, solution), (peer_seconds, _) = best_time(solve, 2), best_time(partial(peer.fit, A, b), 2)
        x = solution.x.cpu().numpy()
        require(max(objective(x), objective(peer.coef_)) <= (1 + 1e-6) * optimum, "an objective is too high")
        speedups[divisor] = peer_seconds / seconds
        times = f"{1e3 * seconds:.0f}", f"{1e3 * peer_seconds:.0f}", f"{speedups[divisor]:.2f}"
        row(f"{m:,} x {n:,}", f"{density * m:.0f}", size, f"λmax/{divisor}", np.count_nonzero(x), *times)
    return speedups


def main() -> None:
    device = parser(__doc__).parse_args().device
    header("Matrix", "Entries in a column", "In a group", "λ", "Nonzeros in x", "Ours, ms", "celer, ms", "Speed-up")
    plain, wide = (compare(m, n, 1, device) for m, n in ((1000, 5000), (200, 40_000)))
    thin = [min(compare(m, n, 10 / m, device).values()) for m, n in ((500, 5000), (2000, 50_000), (20_000, 500_000))]
    groups = [min(compare(m, n, 1, device, 5).values()) for m, n in ((100, 400), (1000, 5000), (200, 40_000))]
    for divisor, speedup in plain.items():
        headline(f"Penalized at λmax/{divisor}, speed-up over celer", speedup)
    headline("Penalized under a very wide matrix, speed-up over celer (the lesser)", min(wide.values()))
    headline("Penalized under a sparse matrix, speed-up over celer (the least)", min(thin))
    headline("Penalized with groups, speed-up over celer (the least)", min(groups))


if __name__ == "__main__":
    main()
