"""The active-set method where columns are dependent beyond what their Gram matrix can tell."""

import numpy as np
import pytest
import torch

import torch_l1pareto as l1
from tests.solver.oracles import FORMS, assert_proved
from torch_l1pareto.solver import active_set


def decays(m, n):
    return np.exp(-np.linspace(0, 1, m)[:, None] * np.logspace(-1, 2.5, n))


def graded(m, n, decades, seed=0):
    """A matrix whose singular values fall evenly over so many decades."""
    rng, k = np.random.default_rng(seed), min(m, n)
    left, right = (np.linalg.qr(rng.standard_normal((size, k)))[0] for size in (m, n))
    return left * np.logspace(0, -decades, k) @ right.T


def mixture(A, k, seed, noise=0.0):
    """A, a positive k-sparse x, and its measurements with that share of noise."""
    rng, (m, n) = np.random.default_rng(seed), A.shape
    x = np.zeros(n)
    x[rng.choice(n, k, replace=False)] = 1 + rng.random(k)
    b = A @ x
    return (
        torch.tensor(A),
        torch.tensor(x),
        torch.tensor(b + noise * np.linalg.norm(b) / m**0.5 * rng.standard_normal(m)),
    )


def parameter_of(form, A, x, b):
    """One that all but interpolates b."""
    return {"bpdn": 0.0, "lasso": x.sum(), "penalized": 1e-11 * (b @ A).abs().max()}[form]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("norm", [l1.L1, l1.NonNegativeL1])
def test_a_sum_of_decays_is_proved(form, norm):
    for seed in range(8):
        A, x, b = mixture(decays(64, 200), 5, seed)
        sol = FORMS[form](A, b, parameter := parameter_of(form, A, x, b), norm=norm(), tol=1e-6, max_iter=1000)
        assert sol.converged and sol.tau <= x.sum() * (1 + 1e-6)
        if norm is l1.L1:
            assert_proved(form, A, b, parameter, sol, tol=1e-6)


def test_basis_pursuit_inverts_a_matrix_of_condition_a_billion():
    A, x, b = mixture(graded(40, 40, 9), 40, 0)
    torch.testing.assert_close(l1.bp(A, b, tol=1e-11, gap_tol=1e-2).x, x, atol=1e-2, rtol=0)


def test_uneven_weights_are_not_taken_for_amplified_noise():
    for seed in range(20):
        A, _, b = mixture(decays(64, 200), 5, seed)
        weights = 10 ** torch.tensor(np.random.default_rng(seed).uniform(-1, 1, 200))
        assert l1.bp(A, b, norm=l1.NonNegativeL1(weights), tol=1e-6, max_iter=500).converged


def test_a_lasso_stays_in_its_ball():
    for seed in range(30):
        A, x, b = mixture(decays(32, 60), 4, seed, noise=1e-6)
        assert l1.lasso(A, b, tau := 3 * x.sum(), tol=1e-6).x.abs().sum() <= tau * (1 + 2e-15)


@pytest.mark.parametrize("A", [decays(64, 200), graded(40, 100, 10)], ids=["out of reach", "within reach"])
def test_too_small_a_sigma_is_not_met_by_amplifying_noise(A):
    A, x, b = mixture(A, 5, 0, noise=1e-4)
    sol = l1.bpdn(A, b, 0.1 * (b - A @ x).norm(), max_iter=300, on_failure="ignore")
    assert not sol.converged and sol.tau < 300 * x.sum()


def test_noise_within_the_tolerance_is_not_fitted():
    for seed in range(12):
        A, x, b = mixture(graded(40, 100, 10), 5, seed, noise=8e-7)
        assert l1.bp(A, b).tau < 1.1 * x.sum()


def test_noise_within_the_tolerance_is_not_called_infeasible():
    for seed in range(12):
        A, _, b = mixture(decays(64, 200), 5, seed, noise=8e-7)
        assert l1.bp(A, b, max_iter=300, on_failure="ignore").status != l1.Status.INFEASIBLE


def test_the_rounding_of_a_low_rank_matrix_in_single_precision_gives_no_room_to_fit_noise():
    rng = np.random.default_rng(0)
    M = rng.standard_normal((60, 20)) @ rng.standard_normal((20, 200))
    A, x, b = zip(*(mixture(M, 3, seed, noise=3e-5) for seed in range(100)), strict=True)
    x = torch.stack(x).float()
    sol = l1.lasso(A[0].float(), torch.stack(b).float(), 2 * x.sum(1))
    assert sol.converged.all() and (sol.tau < 1.5 * x.sum(1)).all()


def test_a_gradient_that_the_tighter_solve_contradicts_comes_with_a_warning():
    rng, A, x = np.random.default_rng(19), torch.tensor(decays(64, 200)), torch.zeros(200, dtype=torch.float64)
    x[rng.choice(200, 4, replace=False)] = 1
    noise = 1e-4 * torch.tensor(rng.standard_normal(64))
    loss = l1.bpdn(A, (A @ x + noise).requires_grad_(), noise.norm()).x @ torch.tensor(rng.standard_normal(200))
    with pytest.warns(l1.ConvergenceWarning, match="may be far off"):
        loss.backward()


def test_a_sigma_that_is_plainly_out_of_reach_gets_no_second_run(monkeypatch):
    monkeypatch.setattr(active_set, "Orthonormal", None)
    assert (
        l1.bp(torch.randn(60, 10).double(), torch.randn(60).double(), on_failure="ignore").status
        == l1.Status.INFEASIBLE
    )


def test_only_the_items_that_need_it_get_a_second_run_and_watching_sees_it(two_threads):
    A, _, b = mixture(decays(64, 200), 5, 1)
    sigmas = torch.tensor([0.1, 0.0, 0.01, 1e-7]) * b.norm()
    sol, watched = (l1.bpdn(A, b, sigmas, tol=1e-6, history=history) for history in (False, True))
    assert sol.converged.all() and watched.converged.all()
    assert len(watched.history.tau) == watched.iterations.max() + 1
    for item, sigma in enumerate(sigmas):
        assert sol.iterations[item] == l1.bpdn(A, b, sigma, tol=1e-6).iterations


@pytest.mark.parametrize(("shape", "items"), [((20_000, 100), 1), ((4000, 60), 12)])
def test_a_tall_matrix_gives_back_the_digits_that_its_reduction_lacks(shape, items):
    A, x, b = mixture(decays(*shape), 4, 1)
    lam = parameter_of("penalized", A, x, b) * torch.linspace(1, 2, items)
    sol = l1.penalized(A, b, lam, tol=1e-8, max_iter=500)
    assert sol.converged.all()
    torch.testing.assert_close(sol.x, x.expand(items, -1), atol=1e-2, rtol=0)
