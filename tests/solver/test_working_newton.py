"""The working-set finish for complex entries and groups."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d

import torch_l1pareto as l1
from tests.solver.oracles import FORMS, assert_proved, cone_solution
from torch_l1pareto import operators as ops
from torch_l1pareto.solver import last_resort, working_set

N = 150
PARAMETERS = {"bpdn": 0.001 * N**0.5, "lasso": 3.9, "penalized": 0.002}
every_form = pytest.mark.parametrize("form", FORMS)


def echoes(batch=(), noise=0.001, dtype=torch.complex128):
    """A wide pulse on a carrier, its matrix, and the noisy echo of four spikes whose norm is 4."""
    t = torch.arange(-30.0, 31, dtype=dtype.to_real())
    A, x = ops.Convolution((N,), torch.exp(-(t**2) / 50 + 0.7j * t), "zero"), torch.zeros(*batch, N, dtype=dtype)
    x[..., [30, 42, 80, 120]] = torch.randn(*batch, 4, dtype=dtype).sgn()
    return A, A.to_dense(dtype=dtype), A(x) + noise * torch.randn(*batch, N, dtype=dtype)


def similar_columns(labels, dtype, m=40):
    """A smooth matrix, and the noisy measurements of three groups with a norm of 4."""
    M = torch.tensor(gaussian_filter1d(torch.randn(m, len(labels), dtype=dtype).numpy(), 3, 1))
    x = torch.randn(len(labels), dtype=dtype) * torch.isin(labels, labels.unique()[[2, 9, 17]])
    return M, M @ (4 * x / l1.GroupL1(groups=labels).value(x[None])) + 0.001 * torch.randn(m, dtype=dtype)


def group_norm(labels, weights):
    groups = [np.flatnonzero(labels == label) for label in labels.unique()]
    return lambda x: (sum(w * cp.norm2(x[group]) for w, group in zip(weights.tolist(), groups, strict=True)), [])


@every_form
def test_complex_spikes_are_a_cone_solvers(form):
    (A, M, b), weights = echoes(), 1 + torch.rand(N, dtype=torch.float64) / 1000
    sol = FORMS[form](A, b, PARAMETERS[form], norm=l1.L1(weights), gap_tol=1e-5)
    assert sol.iterations <= 900 and sol.gap < 1e-8
    assert_proved(form, M, b, PARAMETERS[form], sol, weights=weights)
    expected = cone_solution(form, M, b, PARAMETERS[form], lambda x: (weights.numpy() @ cp.abs(x), []))
    torch.testing.assert_close(sol.x, expected, atol=0.01, rtol=0)


@every_form
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_scattered_groups_of_any_size_are_a_cone_solvers(form, dtype):
    labels = 3 * torch.randint(30, (90,))
    (M, b), weights = similar_columns(labels, dtype), 1 + torch.rand(len(labels.unique()), dtype=torch.float64) / 10
    parameter = {"bpdn": 0.0065, "lasso": 3.8, "penalized": 1e-3}[form]
    sol = FORMS[form](1.0 * ops.Matrix(M), b, parameter, norm=l1.GroupL1(groups=labels, weights=weights), gap_tol=1e-9)
    assert sol.iterations <= 900
    torch.testing.assert_close(
        sol.x, cone_solution(form, M, b, parameter, group_norm(labels, weights)), atol=0.01, rtol=0
    )


def test_groups_of_one_in_any_order_are_the_weighted_one_norm():
    labels, weights = torch.randperm(90), 1 + torch.rand(90, dtype=torch.float64)
    M, b = similar_columns(labels, torch.float64)
    sol = l1.penalized(1.0 * ops.Matrix(M), b, 1e-4, norm=l1.GroupL1(groups=labels, weights=weights), gap_tol=1e-9)
    assert sol.iterations <= 300
    torch.testing.assert_close(sol.x, l1.penalized(M, b, 1e-4, norm=l1.L1(weights[labels])).x)


def test_two_real_channels_are_one_complex_signal():
    pulse = torch.exp(-(torch.arange(-30.0, 31, dtype=torch.float64) ** 2) / 50)
    A, x = ops.Convolution((N,), pulse, "zero"), torch.zeros(N, dtype=torch.complex128)
    x[[30, 42, 80]] = torch.randn(3, dtype=x.dtype).sgn()
    b = A(x) + 0.001 * torch.randn_like(x)
    both = ops.Convolution((2, N), pulse[None], "zero")
    grouped = l1.penalized(both, torch.view_as_real(b).T, 0.002, norm=l1.GroupL1(dim=0))
    assert grouped.iterations <= 300 and grouped.gap < 1e-8
    assert_proved("penalized", A.to_dense(dtype=x.dtype), b, 0.002, plain := l1.penalized(A, b, 0.002))
    torch.testing.assert_close(torch.complex(*grouped.x), plain.x, atol=1e-5, rtol=0)


def test_scaled_groups_are_finished_in_the_callers_units(monkeypatch):
    monkeypatch.setattr(working_set, "_FIRST", 200)
    labels = torch.arange(90) // 3
    M, b = similar_columns(labels, torch.complex128)
    M, norm = M * torch.where(labels % 10 == 0, 40, 1), group_norm(labels, torch.ones(30))
    sol = l1.penalized(1.0 * ops.Matrix(M), b, 1e-3, norm=l1.GroupL1(groups=labels), gap_tol=1e-9)
    assert sol.iterations <= 600
    torch.testing.assert_close(sol.x, cone_solution("penalized", M, b, 1e-3, norm), atol=0.01, rtol=0)


def test_an_operator_that_conjugates_needs_a_product_for_each_part():
    (_, M, b), seen = echoes(), []

    def solve(flip):
        A = l1.FunctionOp(
            lambda x: seen.append(x.shape) or M @ flip(x), lambda y: seen.append(y.shape) or flip(M.mH @ y), N, N
        )
        seen.clear()
        with torch.no_grad():
            sol = l1.penalized(A, b, 0.002)
        assert sol.gap < 1e-8 and set(seen) == {(N,)} and sol.n_products == len(seen)
        return flip(sol.x), sol.n_products - 2 * sol.iterations

    (x, products), (expected, fewer) = solve(torch.conj), solve(torch.clone)
    assert products > 1.5 * fewer
    torch.testing.assert_close(x, expected, atol=1e-6, rtol=0)


@every_form
def test_single_precision_is_finished_too(form):
    (A, M, b), parameter = (
        echoes(noise=0.01, dtype=torch.complex64),
        {"bpdn": 0.125, "lasso": 3.9, "penalized": 0.05}[form],
    )
    sol = FORMS[form](A, b, parameter, gap_tol=2e-5)
    assert sol.iterations <= 900 and sol.x.dtype == torch.complex64
    assert_proved(form, M, b, parameter, sol)


def test_the_dual_point_of_a_vanishing_residual_is_sharp():
    A, M, b = echoes(noise=0)
    sol = l1.bp(A, b, tol=1e-8, gap_tol=1e-6)
    assert sol.iterations == 100 and sol.tau.item() == pytest.approx(4, rel=1e-6)
    assert_proved("bpdn", M, b, 0.0, sol, tol=1e-8)


def test_a_lasso_with_room_ends_when_the_residual_vanishes():
    A, M, b = echoes(noise=0, dtype=torch.complex64)
    sol = l1.lasso(A, b, 4.2, gap_tol=1e-5)
    assert sol.iterations <= 300 and sol.tau.item() == pytest.approx(4, rel=1e-3)
    assert_proved("lasso", M, b, 4.2, sol)


def test_complex_stars_are_finished_on_sparse_columns():
    x = torch.zeros(96, 96, dtype=torch.complex128)
    x.view(-1)[torch.randperm(x.numel())[:6]] = torch.randn(6, dtype=x.dtype).sgn()
    A = ops.Blur.gaussian(x.shape, 2.5)
    noise = torch.randn_like(x) * 0.003 * A(x).norm() / 96
    b, lam = A(x) + noise, 2 * A.H(noise).abs().max()
    sol = l1.penalized(A, b, lam, max_memory=2**24)  # under 40 dense columns
    g, used = A.H(b - A(sol.x)), sol.x != 0
    assert sol.iterations <= 900 and g.abs().max() < lam * (1 + 1e-8)
    torch.testing.assert_close(g[used] / lam, sol.x[used].sgn())


@every_form
def test_each_item_of_a_batch_is_finished_under_its_own_operator(form):
    (A, M, b), gains = echoes(batch=(2,)), 1 + torch.rand(2, N, dtype=torch.float64) / 1000
    A, M = A @ ops.Diagonal(gains, ndim=1), M * gains[:, None]
    parameters = PARAMETERS[form] * torch.tensor([1.0, 1.01])
    sol = FORMS[form](A, b, parameters, gap_tol=1e-8)
    assert sol.converged.all() and sol.iterations.max() <= 2700
    assert_proved(form, M, b, parameters, sol)


@every_form
@pytest.mark.parametrize(("ramp", "spike"), [(0.7, 0), (1.0, 0), (1.0, 20)])
def test_a_smooth_shape_is_not_turned_into_a_comb_whatever_its_phase(form, ramp, spike, monkeypatch):
    monkeypatch.setattr(last_resort, "_MANY", 1000)
    (A, _, _), t = echoes(), torch.arange(N, dtype=torch.float64)
    shape = torch.exp(-((t - 50) ** 2) / 200 + 1j * ramp * t)
    x, noise = shape + spike * (t == 120), 1e-4 * torch.randn_like(shape)
    parameter = {"bpdn": noise.norm(), "lasso": 0.99 * x.abs().sum(), "penalized": 0.05}[form]
    sol = FORMS[form](A, A(x) + noise, parameter, max_iter=1000, on_failure="ignore")
    assert (sol.x - x)[:100].norm() < 0.3 * shape.norm()


def test_a_shape_under_a_band_limit_is_left_to_gradient_steps(request):
    A, t = ops.Restriction((256,), torch.arange(-32, 32) % 256) @ ops.Fourier((256,)), torch.arange(256.0).double()
    shapes = [A(torch.exp(-((t - 128.3) ** 2) / spread + 0.05j * t)) for spread in (12, 16, 20, 24)]
    solves = [partial(l1.penalized, A, b + 0.005 * torch.randn_like(b), 0.02, max_iter=200) for b in shapes]
    tried = [solve(on_failure="ignore").x for solve in solves]
    request.getfixturevalue("no_working_set")
    assert all(x.equal(solve(on_failure="ignore").x) for x, solve in zip(tried, solves, strict=True))


def test_tones_between_the_points_of_a_fine_grid_are_finished_at_the_default_gap():
    A = ops.Restriction((256,), torch.arange(32)) @ ops.Fourier((256,))
    tones = torch.tensor([40.5, 100.5, 190.5], dtype=torch.float64) / 256
    b = torch.exp(-2j * torch.pi * torch.arange(32)[:, None] * tones).sum(1)
    sol = l1.penalized(A, b := b + 0.01 * torch.randn_like(b), 0.01)
    assert sol.iterations <= 300 and sol.gap < 1e-8 and sol.x.count_nonzero() >= 6
    assert_proved("penalized", A.to_dense(dtype=b.dtype), b, 0.01, sol)


def test_the_gradient_is_that_of_finite_differences():
    (A, _, b), direction, weights = echoes(), torch.randn(N, dtype=torch.complex128), torch.randn(N)

    def loss(b):
        return (l1.penalized(A, b, 0.002).x * weights).sum().real

    expected = (loss(b + 1e-7 * direction) - loss(b - 1e-7 * direction)) / 2e-7
    (gradient,) = torch.autograd.grad(loss(b.requires_grad_()), b)
    assert torch.vdot(gradient, direction).real.item() == pytest.approx(expected.item(), rel=0.02)
