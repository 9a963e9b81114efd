"""Single precision where its round-off drowns the last steps: more converges, and nothing falsely."""

import pytest
import torch

import torch_l1pareto as l1
from torch_l1pareto import Status
from torch_l1pareto import operators as ops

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


def on_a_background(level, dtype=torch.float32):
    """Blurred blocks on a bright background: A, b, σ, L."""
    image = torch.zeros(24, 24, dtype=dtype)
    image[4:15, 6:18], image[12:, :9] = 1, 2
    noise = 0.05 * torch.randn(24, 24, dtype=dtype, generator=torch.Generator().manual_seed(0))
    A = ops.Blur.gaussian((24, 24), 1.0)
    return A, A(image + level) + noise, noise.norm().item(), ops.FiniteDifference((24, 24))


@pytest.mark.parametrize("kernels", ["numba", "torch"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("isotropic", [False, True])
def test_total_variation_on_a_bright_background_meets_the_optimality_conditions(isotropic, dtype, kernels):
    A, b, sigma, L = on_a_background(200, dtype)
    with l1.use_kernels(kernels):
        solution = l1.bpdn_analysis(A, b, sigma, L, norm=l1.GroupL1(dim=0) if isotropic else None)
    assert solution.converged and {solution.x.dtype, solution.dual.dtype, solution._p.dtype} == {dtype}

    b, x, y, p = (t.to(torch.complex128) for t in (b, solution.x, solution.dual, solution._p))
    r, moduli = b - A(x), (lambda v: v.norm(dim=0)) if isotropic else torch.abs
    variation = moduli(L(x)).sum()
    assert r.norm() <= sigma + (1e-6 + 32 * EPS) * b.norm() and moduli(p).max() <= 1.001
    assert (A.H(y) - L.H(p)).norm() <= 2e-3 * A.H(y).norm()
    assert (p.conj() * L(x)).real.sum() == pytest.approx(variation.item(), rel=2e-3)
    assert (y.conj() * r).real.sum() == pytest.approx(sigma * y.norm().item(), abs=2e-3 * variation.item())
    assert solution.tau == pytest.approx(variation.item(), rel=1e-5)


def test_only_the_items_that_stall_are_refined():
    (A, dark, sigma, L), bright = on_a_background(0), on_a_background(1000)[1]
    b, weights = torch.stack([bright, dark, bright]), 0.5 + torch.rand(3, 2, 24, 24)
    together = l1.bpdn_analysis(A, b, sigma, L, norm=l1.L1(weights), history=True)
    precise = l1.bpdn_analysis(A, b.double(), sigma, L, norm=l1.L1(weights))
    assert together.converged.all() and len(together.history.tau) == together.iterations.max() + 1
    torch.testing.assert_close(together.tau.double(), precise.tau, rtol=5e-3, atol=0)
    assert together.iterations[1] == l1.bpdn_analysis(A, dark, sigma, L, norm=l1.L1(weights[1])).iterations
