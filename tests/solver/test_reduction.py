"""Tall dense matrices: solved through the Gram matrix, and proved under the matrix itself."""

import dataclasses

import numpy as np
import pytest
import torch
from scipy.optimize import nnls
from scipy.signal import lfilter

import torch_l1pareto as l1
from tests.solver.oracles import FORMS, assert_proved, cone_solution
from torch_l1pareto.kernels import numba_gemm
from torch_l1pareto.solver import active_set, columns, gram, reduction
from torch_l1pareto.solver.products import Products

every_form = pytest.mark.parametrize("form", FORMS)


@pytest.fixture
def at_once(monkeypatch):
    """Reduce a matrix of any size without a step before, and fail if that does not end the solve."""
    conclude, calls = reduction.Reduction.conclude, []

    def checked(*arguments):
        calls.append(record := conclude(*arguments))
        assert not np.any(record.status == l1.Status.STALLED)
        return record

    monkeypatch.setattr(reduction, "cost_in_steps", lambda problem: 0)
    monkeypatch.setattr(reduction.Reduction, "conclude", checked)
    yield
    assert calls


def regression(m=200, n=12, dtype=torch.float64, batch=()):
    A, x = torch.randn(m, n, dtype=dtype) / m**0.5, torch.randn(*batch, n, dtype=dtype)
    return A, x @ A.T + torch.randn(*batch, m, dtype=dtype) / m**0.5 / 10


PARAMETERS = {"bpdn": 0.5, "lasso": 4.0, "penalized": 0.1}


def test_raw_features_are_solved_exactly():
    units, means = 10 ** (4 * torch.rand(100, dtype=torch.float64) - 1), 10 ** (3 * torch.rand(100))
    A = torch.randn(20000, 100, dtype=torch.float64) * units + means
    b = A @ (torch.randn(100) / units) + torch.randn(20000)
    sol = l1.penalized(A, b, 200.0)
    assert sol.iterations < 200 and sol.gap < 1e-6 and sol.x.count_nonzero() > 60
    # The terms of Aᴴy add up to 80,000λ and cancel, so no sum in double precision shows y feasible to under 10⁻¹¹.
    assert_proved("penalized", A, b, 200.0, dataclasses.replace(sol, dual=sol.dual * (1 - 2e-11)), tol=1e-6)


def test_a_batch_of_spectra_is_unmixed_as_by_scipy():
    A = torch.exp(-((torch.linspace(0, 40, 3000, dtype=torch.float64)[:, None] - torch.arange(40)) ** 2) / 4)
    b = (torch.randn(300, 40).clamp(min=0).double() @ A.T) + 0.01 * torch.randn(300, 3000)
    sol = l1.penalized(A, b, 1e-6, norm=l1.NonNegativeL1())
    assert sol.converged.all() and sol.iterations.max() < 50
    for item in (0, 299):
        np.testing.assert_allclose(sol.x[item], nnls(A.numpy(), b[item].numpy())[0], atol=1e-4)


@every_form
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
@pytest.mark.parametrize("by_columns", [False, True])
def test_the_answer_is_a_cone_solvers(form, dtype, by_columns, at_once):
    A, b = regression(dtype=dtype)
    A = A.T.contiguous().T if by_columns else A
    kept, sol = A.clone(), FORMS[form](A, b, PARAMETERS[form], gap_tol=1e-4)
    assert sol.x.dtype == sol.dual.dtype == dtype and sol.converged and A.equal(kept)
    assert_proved(form, A, b, PARAMETERS[form], sol)
    torch.testing.assert_close(sol.x, cone_solution(form, A, b, PARAMETERS[form]).to(dtype), atol=0.02, rtol=0)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("complex_matrix", [False, True])
def test_real_and_complex_parts_mix(real, complex_matrix, at_once):
    A, b = regression(dtype=torch.complex128)
    A = A if complex_matrix else A.real
    sol = l1.penalized(A, b, 0.1, real=real)
    assert sol.converged and sol.x.is_complex() != real
    assert_proved("penalized", A, b, 0.1, sol, real=real)


@every_form
def test_a_weighted_batch_under_dependent_columns_in_chunks(form, at_once):
    (A, b), weights = regression(batch=(6,)), 0.5 + torch.rand(6, 14, dtype=torch.float64)
    A = torch.cat([A, A[:, :1], 0 * A[:, :1]], 1)
    sol = FORMS[form](A, b, PARAMETERS[form], norm=l1.L1(weights), max_memory=300_000)
    assert sol.converged.all() and not sol.x[:, -1].any()
    assert_proved(form, A, b, PARAMETERS[form], sol, weights=weights)


def test_an_exact_fit_is_recovered(at_once):
    A, x = regression()[0], torch.randn(12, dtype=torch.float64)
    sol = l1.bp(A, A @ x)
    torch.testing.assert_close(sol.x, x, atol=1e-5, rtol=0)
    assert_proved("bpdn", A, A @ x, 0.0, sol)


def test_a_sigma_under_the_least_residual_is_infeasible(at_once):
    A, b = regression()
    sol = l1.bpdn(A, b, 0.01, on_failure="ignore")
    assert sol.status == l1.Status.INFEASIBLE
    torch.testing.assert_close(sol.x, torch.linalg.lstsq(A, b).solution, atol=1e-3, rtol=0)


def peaks(m, n):
    return torch.exp(-((torch.linspace(0, n, m, dtype=torch.float64)[:, None] - torch.arange(n)) ** 2) / 18)


@pytest.mark.parametrize("share", [1, 0.8])
def test_a_smooth_batch_stays_smooth_even_if_sigma_is_too_small(share):
    A, x = peaks(2000, 150), 1 + torch.sin(torch.linspace(0, 9, 150, dtype=torch.float64) + torch.rand(20, 1))
    noise = 0.05 * torch.randn(20, 2000, dtype=torch.float64)
    sol = l1.bpdn(A, x @ A.T + noise, share * noise.norm(dim=1), on_failure="ignore")
    assert sol.converged.all() == (share == 1) and (sol.x - x).norm() < 0.25 * x.norm()


def test_the_active_set_method_is_not_cut_short():
    t = (torch.linspace(0, 299, 1500, dtype=torch.float64)[:, None] - torch.arange(300)) / 2
    A, noise = (1 - t**2) * torch.exp(-(t**2) / 2), 0.01 * torch.randn(1500, dtype=torch.float64)
    sol = l1.bpdn(A, A[:, torch.randperm(300)[:30]].sum(1) + noise, noise.norm())
    assert sol.iterations < 200 and sol.gap < 1e-9


def test_a_close_fit_stays_under_the_matrix_itself(monkeypatch):
    monkeypatch.setattr(reduction, "reduce", lambda problem: pytest.fail("the matrix was squared"))
    A, x = regression(3000, 30)[0], torch.randn(40, 30, dtype=torch.float64)
    torch.testing.assert_close(l1.bp(A, x @ A.T).x, x, atol=1e-4, rtol=0)


def test_an_easy_batch_takes_no_active_set_steps(monkeypatch):
    monkeypatch.setattr(active_set, "pivot", None)
    A, b = regression(3000, 200, batch=(100,))
    assert_proved("penalized", A, b, 0.01, l1.penalized(A, b, 0.01))


def test_a_batch_with_small_supports_soon_takes_active_set_steps():
    A = torch.tensor(lfilter([1], [1, -0.9], np.random.default_rng(0).standard_normal((3000, 200))))
    b = (torch.rand(100, 200) < 0.05).double() @ A.T + torch.randn(100, 3000)
    sol = l1.penalized(A, b, 300.0)
    assert sol.iterations.max() < 45 and sol.gap.median() < 1e-10
    assert_proved("penalized", A, b, 300.0, sol)


@pytest.mark.parametrize("dtype, adjoints", [(torch.float64, 1), (torch.float32, 2)])
def test_a_reduction_makes_few_products_and_counts_them(dtype, adjoints, at_once, monkeypatch):
    calls = []
    for name in ("forward", "adjoint"):
        product = getattr(gram, name)
        monkeypatch.setattr(gram, name, lambda *a, name=name, product=product: calls.append(name) or product(*a))
    monkeypatch.setattr(Products, "apply", lambda self, *a, apply=Products.apply: calls.append("") or apply(self, *a))
    sol = l1.penalized(*regression(dtype=dtype), 0.1)
    assert (calls.count("forward"), calls.count("adjoint")) == (1, adjoints)
    assert sol.n_products == len(calls) + 2 * sol.iterations  # the active-set method's own are compiled


def test_raw_features_of_a_batch_are_scaled_by_their_exact_norms(monkeypatch):
    monkeypatch.setattr(reduction, "cost_in_steps", lambda problem: 0)
    monkeypatch.setattr(columns, "column_squares", lambda *_: pytest.fail("the norms were estimated"))
    A = torch.randn(3000, 150, dtype=torch.float64) * 10 ** (2 * torch.rand(150) - 1) + 3 * torch.rand(150)
    b = (torch.rand(20, 150) < 0.4).double() @ A.T + 0.1 * torch.randn(20, 3000)
    sol = l1.bpdn(A, b, 6.0, norm=l1.NonNegativeL1())
    assert sol.converged.all() and sol.iterations.max() < 2000


def test_a_matrix_with_a_batch_of_one_serves_every_item():
    A, b = regression(3000, 30, batch=(40,))
    sol = l1.penalized(A[None], b, 0.1)
    assert_proved("penalized", A, b, 0.1, sol)


def test_it_can_be_watched_stopped_and_cut_off(at_once):
    (A, b), seen = regression(), []
    sol = l1.penalized(A, b, 0.01, callback=seen.append, history=True)
    assert len(seen) == sol.iterations == len(sol.history.tau) - 1 > 2
    torch.testing.assert_close(seen[0].residual_norm, (b - A @ seen[0].x).norm())
    assert l1.penalized(A, b, 0.01, callback=lambda progress: True).status == l1.Status.STOPPED
    cut = l1.penalized(A, b, 0.01, max_iter=1, on_failure="ignore")
    assert cut.status == l1.Status.MAX_ITER and cut.iterations == 1
    torch.testing.assert_close(cut.x, seen[0].x)


@pytest.mark.parametrize("scale", [1e-145, 1e145])
def test_a_matrix_at_the_edge_of_the_range_is_still_solved(scale, monkeypatch):
    monkeypatch.setattr(reduction, "cost_in_steps", lambda problem: 0)
    A, b = regression()
    torch.testing.assert_close(l1.bpdn(scale * A, b, 0.5).x * scale, l1.bpdn(A, b, 0.5).x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_a_gram_matrix_grows_by_columns(dtype):
    M = torch.randn(4000, 150, dtype=dtype)
    double = M.to(torch.promote_types(dtype, torch.float64))
    torch.testing.assert_close(gram.upper_gram(M, gram.upper_gram(M[:, :70])), (double.mH @ double).triu())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(1, 1), (5, 3), (300, 8), (131, 13), (9000, 31), (700, 263)])
def test_the_compiled_gram_matrix_and_products_in_either_layout(shape, dtype, two_threads, monkeypatch):
    monkeypatch.setattr(gram, "_COMPILED", 0)
    monkeypatch.setattr(numba_gemm, "pays", lambda items, entries: items > 8)
    M = torch.randn(shape, dtype=dtype)
    expected = np.triu((precise := M.numpy().astype(np.longdouble)).T @ precise)
    for stored in (M, M.T.contiguous().T):
        assert abs(gram.upper_gram(stored).numpy() - expected).max() < 1e-14 * expected.max()
        for items in (1, 3, 7, 9):
            x, y = (torch.randn(items, size, dtype=torch.float64) for size in shape[::-1])
            torch.testing.assert_close(gram.forward(stored, x), x @ M.double().T, rtol=0, atol=1e-10)
            torch.testing.assert_close(gram.adjoint(stored, y), y @ M.double(), rtol=0, atol=1e-10)


@pytest.mark.parametrize("entries, reduced", [(2, False), (55, True)])
def test_a_penalized_fit_with_many_entries_is_reduced_at_once_and_stays_exact(entries, reduced, monkeypatch):
    rows, pivot = [], active_set.pivot
    monkeypatch.setattr(active_set, "pivot", lambda problem, *a: rows.append(problem.b.shape[1]) or pivot(problem, *a))
    A = regression(20000, 60)[0]
    b = A[:, :entries].sum(1) + 1e-3 * torch.randn(20000)
    sol = l1.penalized(A, b, 0.3)
    assert rows == [61 if reduced else 20000] and sol.gap < 1e-10 and sol.x.count_nonzero() == entries
    assert_proved("penalized", A, b, 0.3, sol)


def test_a_small_support_under_wide_peaks_keeps_its_exact_gradient():
    t = torch.linspace(0, 1, 20000, dtype=torch.float64)
    A, v = torch.exp(-((t[:, None] - torch.linspace(0, 1, 60)) ** 2) / 0.005), torch.randn(60, dtype=torch.float64)
    b = (A[:, ::8].sum(1) + 1e-3 * torch.randn(20000)).requires_grad_()
    x = l1.penalized(A, b, 1e-8 * (b.detach() @ A).max()).x
    expected = torch.linalg.pinv(A[:, x != 0]).T @ v[x != 0]
    assert (torch.autograd.grad(x @ v, b)[0] - expected).norm() < 0.05 * expected.norm()


def test_duplicate_columns_reach_a_gap_that_their_gram_matrix_cannot():
    A = regression(20000, 50)[0].repeat(1, 2)
    b = A[:, :5].sum(1)
    sol = l1.penalized(A, b, 1e-8, tol=1e-8)
    assert sol.converged and sol.iterations < 20


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_lifted_dual_point_loses_its_round_off(dtype, at_once):
    A = torch.randn(5000, 20, dtype=dtype) + 100
    b = A @ (1 + torch.rand(20)).to(dtype) + torch.randn(5000)
    compressed = gram.Compressed(A, gram.factor_of(gram.upper_gram(A)), b[None])
    g = torch.randn(1, 20, dtype=dtype)
    torch.testing.assert_close(compressed.with_adjoint(g) @ A.conj(), g, rtol=0, atol=1e-7)
    assert l1.penalized(A.real.contiguous(), b.real, 50.0).gap < 1e-9
