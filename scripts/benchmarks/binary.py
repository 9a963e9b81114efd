"""A dense 1200 x 4096 pattern as signs and as zeros and ones, float64: BPDN beside spgl1, then total variation."""

from __future__ import annotations

import logging
from functools import partial

import numpy as np
import spgl1
import torch
from common import best_time, header, headline, parser, require, row

import torch_l1pareto as l1
from torch_l1pareto import operators as ops


def main() -> None:
    device, rng = parser(__doc__).parse_args().device, np.random.default_rng(0)
    logging.disable()  # the peer's remarks on its line search
    pattern, noise = rng.integers(0, 2, (1200, 4096)).astype(float), 0.01 * rng.standard_normal(1200)
    truth, sigma = rng.standard_normal(4096) * (rng.random(4096) < 0.04), np.linalg.norm(noise)
    header("Entries", "Ours, ms", "spgl1, ms", "Speed-up", "Products", "spgl1's", "Our error in x", "spgl1's")
    speedups = []
    for name, A in ("±1", 2 * pattern - 1), ("0 and 1", pattern):
        b = A @ truth + noise
        solve = partial(l1.bpdn, torch.from_numpy(A).to(device), torch.from_numpy(b).to(device), sigma)
        solve()
        seconds, solution = best_time(solve, 2)
        peer = partial(spgl1.spg_bpdn, A, b, sigma, iter_lim=9000)  # reaching its default limit raises an error
        peer_seconds, (peer_x, _, _, info) = best_time(peer, 2)
        errors = [np.linalg.norm(x - truth) / np.linalg.norm(truth) for x in (solution.x.cpu().numpy(), peer_x)]
        require(solution.converged and errors[0] <= 1.02 * errors[1], "error {:g} against {:g}".format(*errors))
        speedups.append(peer_seconds / seconds)
        times = f"{1e3 * seconds:,.0f}", f"{1e3 * peer_seconds:,.0f}", f"{speedups[-1]:.1f}"
        row(name, *times, int(solution.n_products), info["nprodA"] + info["nprodAt"], *(f"{e:.1e}" for e in errors))
    headline("Zeros and ones, speed-up over spgl1 (which stops unsolved)", speedups[-1])

    shape, image = (64, 64), l1.problems.phantom(64).real.double().to(device)
    header("Entries, under total variation", "Ours, ms", "Products", "Error in x")
    for name, A in ("±1", 2 * pattern - 1), ("0 and 1", pattern):
        camera = l1.as_operator(torch.from_numpy(A).to(device)) @ ops.Reshape(shape, (4096,))
        data = camera(image) + torch.from_numpy(noise).to(device)
        solve = partial(l1.bpdn_analysis, camera, data, sigma, ops.FiniteDifference(shape), norm=l1.GroupL1(dim=0))
        solve()
        seconds, solution = best_time(solve, 2)
        error = float((solution.x - image).norm() / image.norm())
        require(solution.converged and error < 0.01, f"error {error:g} under total variation")
        row(name, f"{1e3 * seconds:,.0f}", int(solution.n_products), f"{error:.1e}")


if __name__ == "__main__":
    main()
