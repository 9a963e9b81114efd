"""Weights that span many digits, as when a band is left nearly free, or in a round of reweighting."""

from dataclasses import replace

import cvxpy as cp
import pytest
import torch

import torch_l1pareto as l1
from tests.solver.oracles import FORMS, assert_proved
from torch_l1pareto import Status
from torch_l1pareto import operators as ops


def inpainting(light, dtype=torch.float64, size=32):
    """A with orthonormal rows, b, and weights that are `light` on the coarsest band."""
    torch.manual_seed(0)
    keep = ops.Restriction((size, size), torch.rand(size, size) < 0.5)
    b = keep(l1.problems.sample_image("camera", size).to(dtype))
    weights = torch.ones(size, size, dtype=dtype)
    weights[: size // 8, : size // 8] = light
    flat = ops.Reshape(size**2, (size, size))
    return keep @ ops.Wavelet((size, size), "db4", 3).H @ flat, b + 0.01 * torch.randn_like(b), weights.flatten()


@pytest.mark.parametrize("kernels", ["numba", "torch"])
@pytest.mark.parametrize(("form", "parameter", "most"), [("bpdn", 0.23, 300), ("penalized", 0.01, 1500)])
@pytest.mark.parametrize("light", [1e-4, 1e-8])
def test_a_nearly_free_band_is_proved_in_few_steps(light, form, parameter, most, kernels):
    A, b, weights = inpainting(light)
    with l1.use_kernels(kernels):
        solution = FORMS[form](A, b, parameter, norm=l1.L1(weights), max_iter=most)
    assert solution.converged
    # Recomputing Aᴴy has round-off, which the light weights magnify. A y that is a little shorter proves as much.
    solution = replace(solution, dual=(1 - 1e-7) * solution.dual)
    assert_proved(form, A.to_dense(dtype=b.dtype), b, parameter, solution, weights=weights)


def test_a_nearly_free_band_does_not_look_infeasible():
    A, b, weights = inpainting(1e-6, size=64)
    assert l1.bpdn(A, b, 0.46, norm=l1.L1(weights)).converged


def test_equal_weights_change_nothing_even_beside_uneven_ones():
    A, b, weights = inpainting(1e-4)
    plain = l1.bpdn(A, b, 0.23)
    both = l1.bpdn(A, b, 0.23, norm=l1.L1(torch.stack([torch.ones_like(weights), weights])))
    assert both.converged.all() and both.iterations[0] == plain.iterations
    torch.testing.assert_close(both.x[0], plain.x, atol=1e-6, rtol=0)


@pytest.mark.parametrize(("form", "parameter"), [("bpdn", 0.23), ("penalized", 0.01)])
def test_single_precision_stalls_at_a_good_answer_that_it_cannot_prove(form, parameter):
    A, b, weights = inpainting(1e-9, torch.float32)
    solution = FORMS[form](A, b, parameter, norm=l1.L1(weights), max_iter=3000, on_failure="ignore")
    precise = FORMS[form](A, b.double(), parameter, norm=l1.L1(weights))
    assert solution.status == Status.STALLED
    assert solution.tau.item() == pytest.approx(precise.tau.item(), rel=0.01)
    assert solution.residual_norm.item() == pytest.approx(precise.residual_norm.item(), rel=0.01)


@pytest.mark.parametrize(("dtype", "floor"), [(torch.float32, 1e-4), (torch.float64, 1e-8)])
@pytest.mark.parametrize("groups", [False, True])
def test_reweighted_total_variation_reaches_its_optimum(dtype, floor, groups):
    noise = 0.05 * torch.randn(200, dtype=dtype)
    b, sigma = (torch.randn(200) * (torch.rand(200) < 0.05)).cumsum(0) + noise, noise.norm().item()
    A, L = ops.Identity(200), ops.FiniteDifference(200)
    weights = 1 / (L(l1.bpdn_analysis(A, b, sigma, L).x)[0].abs() + floor)
    solution = l1.bpdn_analysis(A, b, sigma, L, norm=l1.GroupL1(dim=0, weights=weights) if groups else l1.L1(weights))
    x = cp.Variable(200)
    objective = cp.Minimize(weights[:-1].numpy() @ cp.abs(cp.diff(x)))
    optimum = cp.Problem(objective, [cp.norm(x - b.numpy()) <= sigma]).solve(cp.CLARABEL)
    assert solution.converged and solution.tau.item() == pytest.approx(optimum, rel=2e-3)


def test_an_objective_vanishes_where_the_jumps_are_free():
    truth = torch.randn(5, dtype=torch.float64).repeat_interleave(20)
    noise, L = 0.05 * torch.randn_like(truth), ops.FiniteDifference(100)
    weights = (L(truth) == 0) * 10 ** (4 * torch.rand_like(truth))
    solution = l1.bpdn_analysis(ops.Identity(100), truth + noise, noise.norm(), L, norm=l1.L1(weights))
    assert solution.converged and (L(solution.x).abs() * weights.sign()).sum() < 1e-3


def test_reweighting_under_correlated_columns_does_not_overshoot():
    A = 1.0 * ops.Matrix(torch.ones(256, 256, dtype=torch.float64).tril())
    x = (torch.rand(24, 256, dtype=torch.float64) + 0.5) * (torch.rand(24, 256) < 0.03)
    noise = torch.randn_like(x) * A(x).norm(dim=1, keepdim=True) / 1600
    solution = l1.bpdn(
        A, A(x) + noise, noise.norm(dim=1), norm=l1.L1(1 / (x + 0.02)), max_iter=2000, on_failure="ignore"
    )
    assert solution.converged.sum() >= 18  # a bolder Newton step leaves about 3
