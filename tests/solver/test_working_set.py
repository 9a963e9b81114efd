"""The exact finish under any operator: spikes among similar columns, and attempts that must change nothing."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d

import torch_l1pareto as l1
from tests.solver.oracles import FORMS, assert_proved, cone_solution
from tests.solver.test_working_newton import echoes
from torch_l1pareto import operators as ops
from torch_l1pareto.solver import gram, working_set, working_start
from torch_l1pareto.solver.working_columns import Columns

PARAMETERS = {"bpdn": 0.001 * 300**0.5, "lasso": 7.0, "penalized": 0.002}
every_form = pytest.mark.parametrize("form", FORMS)


def spikes(n=300, count=8, batch=(), noise=0.001, dtype=torch.float64):
    """A wide pulse, its matrix, and the noisy echo of some spikes."""
    A = ops.Convolution((n,), torch.exp(-(torch.arange(-40.0, 41, dtype=dtype) ** 2) / 72), "zero")
    places = torch.rand(*batch, n).topk(count).indices
    x = torch.zeros(*batch, n, dtype=dtype).scatter(-1, places, 0.5 + torch.rand(*batch, count, dtype=dtype))
    return A, A.to_dense(dtype=dtype), A(x) + noise * torch.randn(*batch, n, dtype=dtype)


@every_form
@pytest.mark.parametrize("positive", [False, True])
def test_spikes_are_a_cone_solvers(form, positive):
    (A, M, b), weights = spikes(), 1 + torch.rand(300, dtype=torch.float64) / 1000
    norm = (l1.NonNegativeL1 if positive else l1.L1)(weights)
    sol = FORMS[form](A, b, PARAMETERS[form], norm=norm, gap_tol=1e-4)
    assert sol.iterations <= 300 and sol.gap < 1e-8
    cone = (lambda x: (weights.numpy() @ x, [x >= 0])) if positive else (lambda x: (weights.numpy() @ cp.abs(x), []))
    torch.testing.assert_close(sol.x, cone_solution(form, M, b, PARAMETERS[form], cone), atol=0.01, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("noise", [0, 0.001])
def test_a_long_signal_is_proved_through_the_gram_matrix(dtype, noise, no_local_finish, monkeypatch):
    compressed, compress = [], gram.Compressed
    monkeypatch.setattr(gram, "Compressed", lambda *a: compressed.append(1) or compress(*a))
    A, M, b = spikes(2000, 30, noise=noise, dtype=dtype)
    sol = l1.bpdn(A, b, 1.05 * noise * 2000**0.5, gap_tol=1e-4)
    assert compressed and sol.iterations <= 2700
    assert_proved("bpdn", M, b, 1.05 * noise * 2000**0.5, sol)


def stars(dtype):
    x = torch.zeros(128, 128, dtype=dtype)
    x.view(-1)[torch.randperm(x.numel())[:8]] = 0.5 + torch.rand(8, dtype=dtype)
    return ops.Blur.gaussian(x.shape, 3.0), x


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("by_fft", [False, True])
def test_stars_are_finished_on_sparse_columns(dtype, by_fft, no_local_finish):
    A, x = stars(dtype)
    if by_fft:  # whose zeros are round-off
        point = torch.zeros_like(x)
        point[64, 64] = 1
        spectrum = torch.fft.rfft2(torch.fft.ifftshift(A(point))).real
        A = l1.FunctionOp(*[lambda v: torch.fft.irfft2(torch.fft.rfft2(v) * spectrum)] * 2, x.shape, x.shape)
    noise = torch.randn_like(x) * 0.003 * A(x).norm() / 128
    b, sigma = A(x) + noise, noise.norm()
    sol = l1.bpdn(A, b, sigma, norm=l1.NonNegativeL1(), gap_tol=1e-4, max_memory=2**24)  # under 50 dense columns
    y = sol.dual
    assert sol.iterations <= 300 and (sol.x - x).norm() < 0.02 * x.norm() and sol.x.min() == 0
    assert (b - A(sol.x)).norm() <= 1.001 * sigma
    assert (b * y).sum() - sigma * y.norm() >= (1 - 1e-4) * sol.x.sum() * A.H(y).max()


def test_columns_that_are_sparse_only_where_sampled_end_the_attempt(no_local_finish, monkeypatch, request):
    monkeypatch.setattr(working_start, "sparse_fill", lambda problem, index: 2)
    blur, x = stars(torch.float64)
    solve = partial(l1.bp, blur, blur(x), norm=l1.NonNegativeL1(), gap_tol=1e-4, max_iter=310, on_failure="ignore")
    tried = solve()
    request.getfixturevalue("no_working_set")
    plain = solve()
    assert tried.x.equal(plain.x) and 0 < tried.n_products - plain.n_products < 10


@pytest.mark.parametrize("sparse", [False, True])
def test_the_gram_matrix_follows_columns_that_come_and_go(sparse, monkeypatch):
    grams, factor_of = [], gram.factor_of
    monkeypatch.setattr(gram, "factor_of", lambda upper: grams.append(upper) or factor_of(upper))
    A, M, b = spikes()

    def shuffle(problem, layout, *_):
        columns = Columns(problem, layout, sparse)
        for new, kept in ([5, 90, 7, 200], [0, 2, 3]), ([6, 299], [1, 2, 4]), ([0], [0, 1, 2, 3]):
            assert columns.add(np.array(new), np.inf) and columns.compressed()
            columns.keep(np.array(kept))
        assert columns.index.tolist() == [7, 200, 299, 0]

    monkeypatch.setattr(working_set, "_optimum", shuffle)
    l1.penalized(A, b, 0.002, max_iter=100, on_failure="ignore")
    torch.testing.assert_close(grams[-1], (M.T @ M)[[7, 200, 299, 0]][:, [7, 200, 299, 0]].triu())


def test_a_real_x_under_complex_measurements():
    M = torch.fft.fft(torch.eye(200, dtype=torch.float64), norm="ortho")[:12]
    b = M[:, [20, 31, 90, 150]].sum(1) + 1e-4 * torch.randn(12, dtype=M.dtype)
    sol = l1.penalized(1.0 * ops.Matrix(M), b, 1e-4, real=True)
    assert sol.iterations <= 300 and sol.gap < 1e-9
    assert_proved("penalized", M, b, 1e-4, sol, real=True)


@pytest.mark.parametrize("norm", [l1.L1(), l1.NonNegativeL1()])
def test_scaled_columns_are_finished_in_the_callers_units(norm, monkeypatch):
    monkeypatch.setattr(working_set, "_FIRST", 200)
    (A, M, b), gains = spikes(), torch.ones(300, dtype=torch.float64).index_fill(0, torch.arange(0, 300, 50), 40)
    sol = l1.penalized(A @ ops.Diagonal(gains), b, 0.002, norm=norm)
    assert sol.gap < 1e-8
    torch.testing.assert_close(sol.x, l1.penalized(M * gains, b, 0.002, norm=norm).x, atol=1e-5, rtol=0)


@pytest.mark.parametrize("own", [False, True])
def test_each_item_of_a_batch_is_finished_and_watched(own):
    (A, M, b), gains = spikes(batch=(4,)), 1 + own * torch.rand(4, 300, dtype=torch.float64) / 10
    A, M = (ops.Diagonal(gains, ndim=1) @ A, gains[..., None] * M) if own else (A, M)
    sol = l1.penalized(A, b, 0.002, gap_tol=1e-8, history=True)
    assert sol.gap.max() < 1e-8 and sol.history.tau[-1].equal(sol.tau)
    assert_proved("penalized", M, b, 0.002, sol)


def test_a_users_operator_gets_its_usual_shapes_and_every_product_is_counted():
    (_, M, b), seen = spikes(), []
    A = l1.FunctionOp(lambda x: seen.append(x.shape) or M @ x, lambda y: seen.append(y.shape) or M.T @ y, 300, 300)
    with torch.no_grad():
        sol = l1.penalized(A, b, 0.002)
    assert sol.gap < 1e-8 and set(seen) == {(300,)} and sol.n_products == len(seen)


def test_a_batch_that_is_too_large_for_the_rescue_is_proved_like_its_items_alone():
    rng = np.random.default_rng(0)
    A = torch.tensor(gaussian_filter1d(rng.standard_normal((601, 320)), 2, 1))
    b = torch.tensor(rng.standard_normal((9, 320)) * (rng.random((9, 320)) < 0.15)) @ A.T
    sol = l1.bp(A, b, gap_tol=1e-4)
    assert_proved("bpdn", A, b, 0.0, sol)
    assert sol.converged.all() and sol.tau[-1].item() == pytest.approx(l1.bp(A, b[-1]).tau.item(), rel=1e-2)


@every_form
def test_a_smooth_shape_is_not_turned_into_a_comb_of_spikes(form):
    (A, _, _), t = spikes(), torch.arange(300, dtype=torch.float64)
    x = torch.exp(-((t - 100) ** 2) / 200) + torch.exp(-((t - 200) ** 2) / 450)
    noise = 0.01 * torch.randn_like(x)
    parameter = {"bpdn": noise.norm(), "lasso": 0.999 * x.sum(), "penalized": A.H(noise).abs().max()}[form]
    sol = FORMS[form](A, A(x) + noise, parameter, gap_tol=100 * 1e-6, max_iter=1000, on_failure="ignore")
    assert (sol.x - x).norm() < 0.2 * x.norm()


def test_a_tight_gap_asks_for_the_comb():
    (A, M, _), t = spikes(), torch.arange(300, dtype=torch.float64)
    b = A(torch.exp(-((t - 100) ** 2) / 200)) + 0.01 * torch.randn_like(t)
    sol = l1.penalized(A, b, 0.1, gap_tol=1e-9)
    assert sol.iterations <= 900 and sol.x.count_nonzero() < 20
    assert_proved("penalized", M, b, 0.1, sol, tol=1e-8)


@pytest.mark.parametrize(("signal", "sigma", "max_iter"), [(spikes, 0.05, 950), (echoes, 0.03, 350)])
def test_attempts_at_a_sigma_below_the_noise_leave_gradient_steps_undisturbed(signal, sigma, max_iter, request):
    A, _, b = signal(noise=0.01)
    solve = partial(l1.bpdn, A, b, sigma, gap_tol=1e-4, max_iter=max_iter, on_failure="ignore")
    tried = solve()
    request.getfixturevalue("no_working_set")
    plain = solve()
    assert tried.x.equal(plain.x) and tried.status == plain.status and tried.n_products > plain.n_products


def test_columns_that_exceed_max_memory_are_not_gathered():
    A, _, b = spikes()
    assert l1.penalized(A, b, 0.002, max_iter=350, max_memory=10**5, on_failure="ignore").iterations == 350


def test_the_gradient_is_that_of_finite_differences():
    (A, _, b), direction, weights = spikes(), torch.randn(300, dtype=torch.float64), torch.randn(300)

    def loss(b):
        return (l1.penalized(A, b, 0.002).x * weights).sum()

    expected = (loss(b + 1e-7 * direction) - loss(b - 1e-7 * direction)) / 2e-7
    (gradient,) = torch.autograd.grad(loss(b.requires_grad_()), b)
    assert (gradient @ direction).item() == pytest.approx(expected.item(), rel=0.02)
