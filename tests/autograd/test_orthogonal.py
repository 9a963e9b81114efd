"""Gradients on nearly dependent columns of a dense matrix, beside finite differences and NumPy's SVD."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torch_l1pareto as l1
from tests.autograd.problems import FORMS, distance, gradients, on_support
from tests.solver.test_dependent_columns import graded
from torch_l1pareto import _orthogonal


def planted(m, n, decades, seed, lam, k=6):
    """A, b and the x that minimises the penalized form at λ. Its k columns have a condition of so many decades."""
    rng = np.random.default_rng(seed)
    C, signs = graded(m, k, decades, seed), np.ones(k)
    x, r = np.pad(1 + rng.random(k), (0, n - k)), lam * np.linalg.pinv(C).T @ signs
    others = rng.standard_normal((m, n - k)) / m**0.5
    others -= np.outer(r, r @ others) / (r @ r)
    A = np.hstack([C, others])
    return torch.tensor(A), torch.tensor(A @ x + r), torch.tensor(x)


def gradient_at_b(solve, b, x_bar):
    x = solve(b := b.clone().requires_grad_()).x
    return x.detach(), torch.autograd.grad(x, b, x_bar.to(x.dtype))[0].double()


@pytest.fixture
def confirmed(monkeypatch):
    """For each item that was tried, whether its support was taken for the minimiser's."""
    found = []

    def noting(*arguments):
        solved, holds = _orthogonal.solve_orthogonal(*arguments)
        found.extend(holds[arguments[5]].tolist())
        return solved, holds

    monkeypatch.setattr("torch_l1pareto._linear.solve_orthogonal", noting)
    return found


@pytest.mark.parametrize("norm", [l1.L1, l1.NonNegativeL1])
@pytest.mark.parametrize("form", ["bpdn", "lasso", "penalized"])
def test_single_precision_has_the_derivatives_of_double(form, norm):
    A, b, x = planted(30, 10, 4, 0, 1e-6)
    parameter = {"bpdn": (b - A @ x).norm(), "lasso": x.sum(), "penalized": torch.tensor(1e-6)}[form]
    inputs = [t.float() for t in (A, b, parameter, torch.ones(10))]
    x_bar, r_bar = torch.linspace(-1, 2, 10).square(), 1e3 * torch.linspace(0, 30, 30).sin()

    def loss(A, b, parameter, w, **options):
        sol = FORMS[form](A, b, parameter, norm=norm(w), **options)
        return (sol.x * x_bar).sum() + (sol.residual * r_bar).sum() + sol.tau

    for position, found in enumerate(gradients(loss, *inputs)):
        step = (1e-9 * inputs[position].abs().max() / found.norm() * found).double()
        moved = [[t.double() + (h * step if i == position else 0) for i, t in enumerate(inputs)] for h in (1, -1)]
        change = (loss(*moved[0], tol=1e-6) - loss(*moved[1], tol=1e-6)) / 2
        assert float((found * step).sum()) == pytest.approx(float(change), rel=0.02)


@pytest.mark.parametrize("m, n, decades, lam", [(30, 10, 7, 1e-11), (2000, 70, 6, 1e-9)])
@pytest.mark.parametrize("by_columns", [False, True])
def test_a_condition_of_millions_is_solved_for(m, n, decades, lam, by_columns):
    A, b, truth = planted(m, n, decades, 1, lam)
    A, x_bar = A.T.contiguous().T if by_columns else A, torch.randn(n, dtype=torch.float64)
    x, found = gradient_at_b(lambda b: l1.penalized(A, b, lam), b, x_bar)
    assert torch.equal(x != 0, truth != 0) and distance(found, on_support(A, x, x_bar)) < 1e-6


@pytest.mark.parametrize("at_once", [1, 2**18])
def test_items_have_their_own_matrices_and_supports(at_once, confirmed, monkeypatch):
    monkeypatch.setattr("torch_l1pareto._factored._AT_ONCE", at_once)
    cases = [planted(30, 10, decades, k, 1e-6, k) for decades, k in [(4, 3), (0, 5), (4, 8), (4, 6), (4, 4)]]
    A, b, _ = (torch.stack(tensors).float() for tensors in zip(*cases, strict=True))
    x_bar = torch.randn(5, 10) * torch.tensor([1, 1, 1, 0, 1]).unsqueeze(1)
    x, found = gradient_at_b(lambda b: l1.penalized(A, b, torch.tensor([1e-6, 1e-2, 1e-6, 1e-6, 1e-6])), b, x_bar)
    assert confirmed == [True] * 3 and not found[3].any()
    for item in (0, 1, 2, 4):
        assert distance(found[item], on_support(A[item], x[item], x_bar[item])) < 1e-4


def test_an_exact_fit_has_the_gradient_of_the_inverse():
    A, x_bar = torch.tensor(graded(12, 12, 7)), torch.randn(12, dtype=torch.float64)
    x, found = gradient_at_b(lambda b: l1.bp(A, b, tol=1e-11, gap_tol=1e-2), A.sum(1), x_bar)
    assert distance(found, torch.linalg.solve(A.T, x_bar)) < 1e-6


def test_a_lasso_with_room_has_the_gradient_of_least_squares():
    A, b, _ = planted(30, 6, 7, 0, 0.0)
    noise = torch.linalg.qr(A, mode="complete").Q[:, -1]
    x, found = gradient_at_b(lambda b: l1.lasso(A, b, 100.0), b + 1e-4 * noise, x_bar := torch.randn(6).double())
    assert x.all() and distance(found, on_support(A, x, x_bar)) < 1e-6


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_the_scale_of_b_does_not_matter(scale):
    A, b, _ = planted(30, 10, 7, 1, 1e-11)
    x_bar = torch.randn(10, dtype=torch.float64)
    x, found = gradient_at_b(lambda b: l1.penalized(A, b, 1e-11 * scale, tol=1e-7), b * scale, x_bar)
    assert distance(found, on_support(A, x, x_bar)) < 1e-6


@pytest.mark.parametrize("fault", [None, "a column too many", "a duplicate", "a column too few", "far off"])
def test_only_the_minimisers_support_is_confirmed(fault, confirmed):
    A, b, x = planted(30, 10, 3, 0, 1e-5)
    r, start = b - A @ x, l1.penalized(A, b, 1e-5)
    if fault == "a column too few":
        A[:, 6] += 1.001e-5 * r / (r @ r)
    elif fault == "far off":
        x[:6] += 0.5 * torch.linalg.svd(A[:, :6]).Vh[-1]
    elif fault:
        A[:, 6], x[6] = A[:, 0] if fault == "a duplicate" else A[:, 6], 1e-7
    sol = l1.penalized(A, b.requires_grad_(), 1e-5, x0=replace(start, x=x), gap_tol=0.1, on_failure="ignore")
    (sol.x * torch.randn(10)).sum().backward()
    assert sol.x.equal(x) and confirmed[0] is (fault is None)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_fit_under_columns_that_sum_to_zero_keeps_the_pseudo_inverse(dtype):
    A, x_bar = torch.randn(40, 300, 100, dtype=dtype), torch.randn(40, 100)
    A, x = A - A.mean(2, keepdim=True), torch.randn(40, 100, 1, dtype=dtype)
    found = gradient_at_b(lambda b: l1.lasso(A, b, 3 * x.abs().sum((1, 2))), (A @ x)[..., 0], x_bar)[1]
    assert distance(found, (x_bar.double().unsqueeze(1) @ torch.linalg.pinv(A.double(), rtol=1e-4))[:, 0]) < 0.01


def test_a_large_support_that_is_well_conditioned_is_not_factored(confirmed):
    A, x = torch.randn(1000, 100) / 1000**0.5, torch.randn(4, 100)
    gradient_at_b(lambda b: l1.penalized(A, b, 0.02), x @ A.T, x)
    assert not confirmed


def test_max_memory_is_kept_to(confirmed):
    A, b, _ = planted(30, 10, 7, 1, 1e-11)
    l1.penalized(A, b.requires_grad_(), 1e-11, max_memory=5000, on_failure="ignore").x.sum().backward()
    assert confirmed and not any(confirmed)
