"""Total variation under patterns whose entries share a mean, as those of a single-pixel camera do."""

import cvxpy as cp
import pytest
import torch

import torch_l1pareto as l1
from torch_l1pareto import operators as ops

SHAPE = (16, 16)
D = ops.FiniteDifference(SHAPE)
TRUTH = l1.problems.phantom(16).real.double()


def measured(M, noise=0.1):
    """The operator, b and σ."""
    A, error = ops.Matrix(M) @ ops.Reshape(SHAPE, (256,)), noise * torch.randn(M.shape[:-1], dtype=M.dtype)
    return A, A(TRUTH.to(M.dtype)) + error, error.norm(dim=-1)


def optimum(M, b, sigma):
    x, L = cp.Variable(256), D.to_dense(dtype=torch.float64).numpy()
    fit = cp.norm(M.numpy() @ x - b.numpy()) <= sigma.item()
    return cp.Problem(cp.Minimize(cp.norm1(L @ x)), [fit]).solve(cp.CLARABEL)


@pytest.mark.parametrize(("dtype", "kernels"), [(torch.float32, "numba"), (torch.float64, "torch")])
@pytest.mark.parametrize("mean", [1, 30])
def test_a_mean_costs_few_more_steps_and_the_answer_is_optimal(mean, dtype, kernels):
    signs = torch.randint(2, (100, 256)).to(dtype) * 2 - 1
    with l1.use_kernels(kernels):
        plain = l1.bpdn_analysis(*measured(signs), D)
        A, b, sigma = measured(signs + mean)
        sol = l1.bpdn_analysis(A, b, sigma, D)
    assert sol.iterations < 2.5 * plain.iterations
    assert (A(sol.x) - b).norm() <= sigma + 2e-6 * b.norm() + 32 * torch.finfo(dtype).eps * b.norm() + 1e-4 * sigma
    assert sol.tau.item() == pytest.approx(optimum(signs + mean, b, sol.residual_norm), rel=3e-3)
    assert l1.bpdn_analysis(A, b, sigma, D, x0=sol).iterations < sol.iterations


@pytest.mark.parametrize("budget", [None, 1])
@pytest.mark.parametrize("means", [torch.ones(1, 1, 1), torch.tensor([0.0, 3, 0, 1]).reshape(4, 1, 1)])
def test_each_item_gets_its_solo_answer(means, budget):
    M = torch.randn(100, 256, dtype=torch.float64) + means
    _, b, sigma = measured(M.expand(4, -1, -1))
    A, sigma = measured(M[0] if len(M) == 1 else M)[0], sigma * torch.tensor([1, 2, 8, 1])
    together = l1.bpdn_analysis(A, b, sigma, D, max_memory=budget)
    for item in range(4):
        alone = l1.bpdn_analysis(measured(M[item % len(M)])[0], b[item], sigma[item], D)
        assert together.iterations[item] == alone.iterations
        torch.testing.assert_close(together.x[item], alone.x, atol=1e-6, rtol=0)


def test_a_sigma_out_of_reach_is_still_found_out():
    A, b, sigma = measured(torch.rand(600, 256, dtype=torch.float64))
    assert l1.bpdn_analysis(A, b, 0.3 * sigma, D, on_failure="ignore").status == l1.Status.INFEASIBLE
