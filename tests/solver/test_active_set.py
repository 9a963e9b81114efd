"""The active-set method: exact on small dense matrices, degenerate ones included, watched or not."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import linprog

import torch_l1pareto as l1
from tests.solver.oracles import FORMS, assert_proved, cone_solution, sparse_problem
from torch_l1pareto.solver import rescue

PARAMETERS = {"bpdn": 0.05, "lasso": 4.0, "penalized": 0.005}
every_form = pytest.mark.parametrize("form", FORMS)


@every_form
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_default_answer_is_exact(form, dtype):
    A, _, b = sparse_problem(25, 60, 12, noise=0.02)
    sol = FORMS[form](A.to(dtype), b.to(dtype), PARAMETERS[form])
    assert sol.iterations < 100 and sol.gap < (1e-12 if dtype == torch.float64 else 1e-5)
    torch.testing.assert_close(sol.x.double(), cone_solution(form, A, b, PARAMETERS[form]), atol=2e-4, rtol=0)


@pytest.mark.parametrize(("form", "parameter"), [("bpdn", 0.1), ("lasso", 4.0), ("penalized", 0.005)])
def test_a_non_negative_answer_is_exact(form, parameter):
    A, _, b = sparse_problem(25, 90, 12, noise=0.02)
    weights = 1 + torch.rand(90, dtype=torch.float64)
    sol = FORMS[form](A, b, parameter, norm=l1.NonNegativeL1(weights), x0=torch.randn(90))
    expected = cone_solution(form, A, b, parameter, lambda x: (weights.numpy() @ x, [x >= 0]))
    assert sol.iterations < 50 and sol.gap < 1e-11 and sol.x.min() == 0
    torch.testing.assert_close(sol.x, expected, atol=2e-4, rtol=0)


def test_a_batch_under_an_ill_conditioned_matrix_is_proved_like_its_items_alone():
    rng = np.random.default_rng(0)
    A = torch.tensor(gaussian_filter1d(rng.standard_normal((601, 223)), 2, 1))
    b = torch.tensor(rng.standard_normal((9, 223)) * (rng.random((9, 223)) < 0.15)) @ A.T
    sol = l1.bp(A, b, history=True)
    assert sol.iterations.max() == 1001 and len(sol.history.tau) == 1002
    assert l1.bp(A, b, callback=lambda progress: progress.iteration == 1000).iterations.max() == 1000
    assert_proved("bpdn", A, b, 0.0, sol)
    assert sol.tau[-1].item() == pytest.approx(l1.bp(A, b[-1]).tau.item(), rel=1e-2)


def test_a_rescue_that_fails_leaves_gradient_steps_undisturbed(monkeypatch):
    rng = np.random.default_rng(0)
    A = torch.tensor(gaussian_filter1d(rng.standard_normal((601, 223)), 2, 1))
    b = torch.tensor(rng.standard_normal((9, 223))) @ A.T + 0.01 * torch.tensor(rng.standard_normal((9, 601)))
    solve = partial(l1.bp, A, b, max_iter=150, on_failure="ignore")
    plain = solve()
    monkeypatch.setattr(rescue, "_PATIENCE", 100)
    tried = solve()
    assert tried.x.equal(plain.x) and tried.status.equal(plain.status) and tried.iterations.equal(plain.iterations)
    assert (tried.n_products > plain.n_products).all()


@pytest.mark.parametrize("seed", range(8))
def test_basis_pursuit_on_degenerate_matrices(seed):
    rng = np.random.default_rng(seed)
    A = rng.integers(-1, 2, (10, 24)).astype(float)
    A[:, 1], A[:, 2], A[:, 3], A[-1] = A[:, 0], 0, A[:, 4] + A[:, 5], A[0]
    b = A @ rng.integers(-2, 3, 24)
    sol = l1.bp(A, b)
    assert sol.tau == pytest.approx(linprog(np.ones(48), A_eq=np.hstack([A, -A]), b_eq=b).fun, rel=1e-4)
    assert_proved("bpdn", A, b, 0.0, sol)


@pytest.mark.parametrize(("form", "parameter"), [("bpdn", 0.05), ("lasso", 30.0), ("penalized", 0.005)])
def test_columns_enter_together(form, parameter):
    A, _, b = sparse_problem(150, 400, 50, noise=0.01)
    sol = FORMS[form](A, b, parameter)
    assert sol.iterations < sol.x.count_nonzero() / 3 and sol.gap < 1e-10
    assert_proved(form, A, b, parameter, sol)


@pytest.mark.parametrize("seed", range(4))
def test_a_faint_residual_still_proves_a_tight_tolerance(seed):
    A, x, b = sparse_problem(40, 100, 6, seed=seed)
    sol = l1.bp(A, b, tol=1e-10, max_iter=20, on_failure="raise")
    torch.testing.assert_close(sol.x, x, atol=1e-10, rtol=0)
    assert_proved("bpdn", A, b, 0.0, sol, tol=1e-10)


def test_a_lasso_in_single_precision_is_proved_at_a_faint_residual():
    A, x = torch.randn(250, 900) / 16, torch.randn(12, 900).sign() * (torch.rand(12, 900) < 0.04)
    b, tau = x @ A.T + 4e-5 * torch.randn(12, 250), x.abs().sum(1)
    assert_proved("lasso", A, b, tau, l1.lasso(A, b, tau, max_iter=50, on_failure="raise"))


@pytest.mark.parametrize("seed", range(4))
def test_an_exact_fit_keeps_no_entries_of_round_off(seed):
    A, x, b = sparse_problem(100, 200, 12, seed=seed)
    assert torch.equal(l1.lasso(A, b, 10 * x.abs().sum()).x != 0, x != 0)


def test_basis_pursuit_under_a_blur_of_condition_30_000():
    rng = np.random.default_rng(0)
    A = np.exp(-((np.linspace(0, 80, 60)[:, None] - np.arange(80)) ** 2) / 8)
    b = (rng.standard_normal((40, 80)) * (rng.random((40, 80)) < 0.2)) @ A.T
    assert_proved("bpdn", A, b, 0.0, l1.bp(A, b, max_iter=650, on_failure="raise"))


@every_form
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_very_wide_matrix_is_solved_exactly(form, dtype):
    A, _, b = sparse_problem(30, 6000, 12, dtype, noise=0.02)
    parameter = {"lasso": 1.0}.get(form, PARAMETERS[form])
    sol = FORMS[form](A, b, parameter, max_iter=40, on_failure="raise")
    assert sol.x.count_nonzero() <= 30 and sol.gap < (1e-12 if dtype == torch.float64 else 1e-5)
    assert_proved(form, A, b, parameter, sol)


@pytest.mark.parametrize("strided", [False, True])
def test_a_huge_matrix_is_taken_only_where_it_needs_no_copy(strided, monkeypatch):
    monkeypatch.setattr("torch_l1pareto.solver.active_set_choice._LARGE", 2**17)
    A, _, b = sparse_problem(30, 6000, 12, noise=0.02)
    sol = l1.penalized(A.repeat_interleave(2, 1)[:, ::2] if strided else A, b, 0.005, on_failure="raise")
    assert (sol.iterations > 40) == strided


@every_form
@pytest.mark.parametrize("by_columns", [False, True])
def test_threads_share_the_reads_of_a_larger_matrix(form, by_columns, two_threads):
    A, _, b = sparse_problem(203, 701, 12, noise=0.002)
    sol = FORMS[form](A.T.contiguous().T if by_columns else A, b, PARAMETERS[form], max_iter=20)
    assert sol.converged and sol.gap < 1e-12
    assert_proved(form, A, b, PARAMETERS[form], sol)


@pytest.mark.parametrize(("form", "parameter"), [("bpdn", 0.05), ("lasso", 200.0), ("penalized", 0.005)])
def test_a_support_that_outgrows_the_method_goes_to_gradient_steps(form, parameter):
    A, _, full = sparse_problem(600, 900, 400, noise=0.002)
    b = torch.stack([full, A[:, :5].sum(1) + 0.002 * torch.randn(600)])
    parameter = torch.tensor([parameter, 4.0 if form == "lasso" else parameter], dtype=torch.float64)
    sol, watched = (FORMS[form](A, b, parameter, history=history, on_failure="raise") for history in (False, True))
    assert sol.x[0].count_nonzero() > 300 and sol.gap[1] < 1e-10
    assert_proved(form, A, b, parameter, sol)
    assert_proved(form, A, b, parameter, watched)
    assert_proved(form, A, b, parameter, FORMS[form](A, b, parameter, x0=0.9 * sol.x, on_failure="raise"))


@pytest.mark.parametrize("shape", [(25, 60), (25, 25), (60, 25), (1, 9), (9, 1), (3, 25, 60)])
def test_the_order_in_memory_changes_nothing(shape):
    A, b = torch.randn(shape, dtype=torch.float64), torch.randn(shape[:-1], dtype=torch.float64)
    expected = l1.penalized(A, b, 0.01)
    assert_proved("penalized", A, b, 0.01, expected)
    for stored in A.mT.contiguous().mT, A.repeat_interleave(2, -1)[..., ::2]:
        sol = l1.penalized(stored, b, 0.01)
        assert torch.equal(sol.iterations, expected.iterations)
        torch.testing.assert_close(sol.x, expected.x)


@every_form
def test_watching_changes_nothing(form):
    A, _, b = sparse_problem(25, 60, 12, noise=0.02)
    b, seen = torch.stack([b, b.flip(0) / 3, 0 * b]), []
    plain, watched = (
        FORMS[form](A, b, PARAMETERS[form], **k) for k in ({}, {"history": True, "callback": seen.append})
    )
    torch.testing.assert_close(watched.x, plain.x)
    assert torch.equal(watched.iterations, plain.iterations)
    assert len(seen) == len(watched.history.tau) - 1 == plain.iterations.max()


@every_form
def test_any_start_leads_to_the_same_answer(form):
    A, _, b = sparse_problem(25, 60, 12, noise=0.02)
    dense = torch.linalg.lstsq(A, b).solution
    torch.testing.assert_close(FORMS[form](A, b, PARAMETERS[form], x0=dense).x, FORMS[form](A, b, PARAMETERS[form]).x)


def test_a_mixed_batch_of_matrices_gets_its_solo_answers(two_threads):
    A, b = torch.randn(8, 1, 30, 70, dtype=torch.float64), torch.randn(8, 30, dtype=torch.float64)
    A[0, 0, -1] = 0
    sigma = torch.tensor([0, 1e-3, 0.1, 0.5, 1, 2, 4, 9])
    together = l1.bpdn(A, b, sigma, on_failure="ignore")
    assert set(together.status.flatten().tolist()) == {l1.Status.CONVERGED, l1.Status.INFEASIBLE}
    for i, j in np.ndindex(8, 8):
        alone = l1.bpdn(A[i, 0], b[j], sigma[j], on_failure="ignore")
        assert alone.status == together.status[i, j]
        if alone.converged:
            torch.testing.assert_close(alone.x, together.x[i, j])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_basis_pursuit_on_a_larger_matrix_is_finished_early(dtype, gradient_first):
    A, x, b = sparse_problem(200, 800, 15, dtype)
    weights = 1 + torch.rand(800, dtype=dtype) / 4
    sol, watched = (l1.bp(A, b, norm=l1.L1(weights), history=history) for history in (False, True))
    hidden = l1.bp(l1.FunctionOp(lambda v: v @ A.T, lambda v: v @ A, 800, 200), b, norm=l1.L1(weights))
    assert sol.iterations < hidden.iterations / 2 and sol.iterations == watched.iterations
    torch.testing.assert_close(sol.x, x, atol=1e-5, rtol=0)
    assert_proved("bpdn", A, b, 0.0, sol, weights=weights)


def test_items_that_cannot_be_finished_go_on(two_threads, gradient_first):
    A, _, sparse = sparse_problem(200, 800, 15)
    noisy = sparse + 1e-3 * torch.randn(200)  # looks sparse at first, but is not
    b, sigma = torch.stack([sparse, noisy, noisy, torch.randn(200), 0 * sparse]), torch.tensor([0, 0, 0.015, 0, 0])
    sol = l1.bpdn(A, b, sigma)
    assert sol.converged.all()
    assert_proved("bpdn", A, b, sigma, sol)
    for item in range(len(b)):
        assert sol.tau[item].item() == pytest.approx(l1.bpdn(A, b[item], sigma[item]).tau.item(), rel=1e-2)
    for max_iter in range(8, 48, 3):
        assert l1.bp(A, noisy, max_iter=max_iter, on_failure="ignore").iterations == max_iter
