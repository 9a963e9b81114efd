"""Single precision where its round-off drowns the last steps: more converges, and nothing falsely."""

import torch

import torch_l1pareto as l1
from torch_l1pareto import Status

EPS = torch.finfo(torch.float32).eps


def test_a_proof_that_rounding_x_undoes_is_withdrawn():
    """Ax is the difference of two terms that are 150 times its size."""
    A = torch.randn(64, 12, 3, generator=torch.Generator().manual_seed(0))
    A[..., 1] = A[..., 1] / 150 - A[..., 0]
    b = (A.double() @ torch.tensor([150, 150, 1.0]).double()).float()
    b_norm = b.norm(dim=1)
    op = l1.FunctionOp(lambda x: (A @ x[..., None])[..., 0], lambda y: (A.mT @ y[..., None])[..., 0], 3, 12)
    solution = l1.bpdn(op, b, 1e-5 * b_norm, tol=1e-6, max_iter=6000, on_failure="ignore")
    feasible = solution.residual_norm <= (1e-5 + 1e-6 / 100 + 32 * EPS) * b_norm
    assert solution.converged.any() and feasible[solution.converged].all()
    assert (solution.status == Status.STALLED).any()
