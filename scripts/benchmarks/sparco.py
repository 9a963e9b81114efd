"""The paper's 48 instances beside spgl1 at its defaults, which runs on the reference's NumPy operators.

Both answers are checked with those operators, from reference/sparco.py beside the data folder.
"""

from __future__ import annotations

import logging
import runpy
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
import spgl1
from common import best_time, header, headline, parser, require, row
from scipy.sparse.linalg import LinearOperator

import torch_l1pareto as l1


def proved_gap(problem: Any, sigma: float, x: np.ndarray, y: np.ndarray) -> float:
    bound = (problem.b @ y - sigma * np.linalg.norm(y)) / abs(problem.adjoint(y)).max()
    return 1 - bound / abs(x).sum()


def run_peer(problem: Any, sigma: float, name: str) -> tuple[np.ndarray, np.ndarray, int]:
    sample = problem.adjoint(problem.b)
    A = LinearOperator((problem.b.size, sample.size), problem.forward, problem.adjoint, dtype=sample.dtype)
    # The limits only cut short what would run for hours, and its time to them is what counts.
    limits = {"iter_lim": 4000 if name == "soccer1" else 20_000, "iscomplex": np.iscomplexobj(sample)}
    x, r, _, info = spgl1.spgl1(A, problem.b, sigma=sigma, **limits)
    return x, r, info["nprodA"] + info["nprodAt"]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--problems", nargs="+", default=l1.problems.SPARCO_NAMES, metavar="NAME")
    options.add_argument("--seed", type=int, default=0)
    arguments = options.parse_args()
    logging.disable()  # the peer's remarks on its line search
    build = runpy.run_path(str(arguments.data.parent / "reference" / "sparco.py"))["build"]
    header("Problem", "σ/‖b‖", "Ours, ms", "spgl1, ms", "Speed-up", "Products", "spgl1's", "Proved gap", "spgl1's")
    speedups, products = [], []
    for name in arguments.problems:
        problem, ours = build(name, arguments.seed), l1.problems.sparco(name, arguments.seed, arguments.data)
        A, b, b_norm = ours.A.to(arguments.device), ours.b.to(arguments.device), np.linalg.norm(problem.b)
        l1.bp(A, b, max_iter=160, on_failure="ignore")  # loads the kernels of every stage
        for share in (0.1, 0.001, 0):
            sigma = share * b_norm
            seconds, solution = best_time(partial(l1.bpdn, A, b, sigma))
            peer_seconds, (peer_x, peer_r, peer_products) = best_time(partial(run_peer, problem, sigma, name))
            x, y = (vector.cpu().numpy().ravel() for vector in (solution.x, solution.dual))
            gap, excess = proved_gap(problem, sigma, x, y), np.linalg.norm(problem.b - problem.forward(x)) - sigma
            require(gap <= 0.01 and excess <= 1.000001e-4 * max(sigma, b_norm / 100), f"{name} at {share} is unproved")
            peer_gap = f"{proved_gap(problem, sigma, peer_x, peer_r):.1%}"
            if np.linalg.norm(peer_r) > 1.01 * sigma + 1e-4:
                peer_gap = "misses σ"
            speedups.append(peer_seconds / seconds)
            products.append(int(solution.n_products) / peer_products)
            times = f"{1e3 * seconds:,.1f}", f"{1e3 * peer_seconds:,.1f}", f"{speedups[-1]:.1f}"
            row(name, share, *times, int(solution.n_products), peer_products, f"{gap:.2%}", peer_gap)
    headline("Sparco, speed-up over spgl1 (geometric mean)", geometric_mean(speedups), at_least=3)
    headline("Sparco, products over spgl1's (geometric mean)", geometric_mean(products), at_most=1)


if __name__ == "__main__":
    main()
