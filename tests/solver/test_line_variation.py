"""Total variation of real signals, where the analysis form takes the exact proximal map."""

import cvxpy as cp
import pytest
import torch

import torch_l1pareto as l1
from torch_l1pareto import operators as ops


def sampled_steps(n, items=(), noise=0.1, dtype=torch.float64):
    """Noisy samples of three in ten entries of signals with eight levels: the mask, b and σ."""
    mask = (torch.rand(*items, n) < 0.3).to(dtype)
    error = noise * mask * torch.randn(*items, n, dtype=dtype)
    return mask, mask * torch.randn(*items, 8, dtype=dtype).repeat_interleave(n // 8, -1) + error, error.norm(dim=-1)


def optimum(mask, b, sigma, weights=None):
    x = cp.Variable(len(b))
    jumps = cp.diff(x) if weights is None else cp.multiply(weights[:-1].double().numpy(), cp.diff(x))
    fit = cp.norm(cp.multiply(mask.double().numpy(), x) - b.double().numpy()) <= float(sigma)
    return cp.Problem(cp.Minimize(cp.norm1(jumps)), [fit]).solve(cp.CLARABEL)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_long_flat_stretches_take_few_iterations(dtype):
    mask, b, sigma = sampled_steps(8192, dtype=dtype)
    solution = l1.bpdn_analysis(ops.Diagonal(mask), b, sigma, ops.FiniteDifference(8192), max_iter=500)
    assert solution.converged and solution.tau == pytest.approx(optimum(mask, b, sigma), rel=2e-3)


@pytest.mark.parametrize("grouped", [False, True])
def test_each_item_gets_its_solo_answer_under_its_own_weights(grouped):
    (mask, b, sigma), L = sampled_steps(64, (5,)), ops.FiniteDifference(64)
    weights = (torch.randn(5, 64, dtype=torch.float64) + 2).relu()

    def solve(i):
        norm = l1.GroupL1(dim=0, weights=weights[i]) if grouped else l1.L1(weights[i].unsqueeze(-2))
        return l1.bpdn_analysis(ops.Diagonal(mask[i], ndim=1), b[i], sigma[i], L, norm=norm, tol=1e-7)

    together = solve(slice(None))
    for i in range(5):
        assert together.tau[i] == pytest.approx(optimum(mask[i], b[i], sigma[i], weights[i]), rel=1e-5)
        alone = solve(i)
        torch.testing.assert_close(together.x[i], alone.x)
        assert together.iterations[i] == alone.iterations


def test_a_real_signal_under_complex_data():
    A, b = torch.randn(8, 30, dtype=torch.complex128), torch.randn(8, dtype=torch.complex128)
    x = cp.Variable(30)
    expected = cp.Problem(cp.Minimize(cp.tv(x)), [cp.norm(A.numpy() @ x - b.numpy()) <= 0.5]).solve(cp.CLARABEL)
    solution = l1.bpdn_analysis(A, b, 0.5, ops.FiniteDifference(30), real=True, tol=1e-7)
    assert solution.tau == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_change_nothing(unit):
    (mask, b, sigma), L = sampled_steps(256, dtype=torch.float32), ops.FiniteDifference(256)
    plain = l1.bpdn_analysis(ops.Diagonal(mask), b, sigma, L)
    scaled = l1.bpdn_analysis(ops.Diagonal(1e3 * mask), unit * b, unit * sigma, L, norm=l1.L1(1e-4))
    torch.testing.assert_close(mask * scaled.x * (1e3 / unit), mask * plain.x, rtol=0, atol=1e-3)
    assert abs(scaled.iterations - plain.iterations) <= 8


def test_a_bright_background_in_single_precision():
    mask, b, sigma = sampled_steps(2048, noise=0.01, dtype=torch.float32)
    solution = l1.bpdn_analysis(ops.Diagonal(mask), b + 100 * mask, sigma, ops.FiniteDifference(2048))
    assert solution.converged and solution.tau == pytest.approx(optimum(mask, b, sigma), rel=2e-3)


def test_a_sigma_that_a_constant_meets_gives_one():
    mask, b, _ = sampled_steps(256)
    b = b + 20 * mask
    solution = l1.bpdn_analysis(ops.Diagonal(mask), b, 0.5 * b.norm(), ops.FiniteDifference(256))
    assert solution.converged and solution.x.std() < 1e-6 * solution.x.mean()
