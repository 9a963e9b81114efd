"""Coordinate descent: under a sparse matrix, and under a dense one with complex data or groups."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

import torch_l1pareto as l1
from tests.solver.oracles import FORMS, assert_proved, cone_solution, sparse_problem
from torch_l1pareto.solver.accelerated import Accelerated
from torch_l1pareto.solver.coordinate_descent import CoordinateDescent

PARAMETERS = {"bpdn": 0.1, "lasso": 1.0, "penalized": 0.02}


def refuse(monkeypatch, method):
    monkeypatch.setattr(method, "__init__", lambda *_: pytest.fail(f"{method.__name__} was started"))


@pytest.fixture
def alone(monkeypatch):
    refuse(monkeypatch, Accelerated)


def thinned(m=40, n=120, k=6, dtype=torch.float64, noise=0.01, seed=0):
    """As `sparse_problem`, with four in five entries of the matrix zero, and some of its columns."""
    A, x, b = sparse_problem(m, n, k, dtype, noise, seed)
    kept = torch.rand(m, n, generator=torch.Generator().manual_seed(seed + 1)) < 0.2
    M = 2 * A * kept * (torch.arange(n) % 17 > 0)
    return M, x, b + (M - A) @ x


def by_gradient_steps(M):
    return 1.0 * l1.as_operator(M)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["sparse", "sparse complex", "dense complex", "by columns", "real unknown"])
def test_each_form_agrees_with_a_cone_solver(form, kind, alone):
    A, _, b = thinned(dtype=torch.float64 if kind == "sparse" else torch.complex128)
    M = A.to_sparse() if "sparse" in kind else A.T.contiguous().T if kind == "by columns" else A
    real = kind == "real unknown"
    parameter = 0.8 * b.norm().item() if real and form == "bpdn" else PARAMETERS[form]
    sol = FORMS[form](M, b, parameter, real=real, tol=1e-9)
    assert sol.converged
    assert_proved(form, A, b, parameter, sol, tol=1e-9, real=real)
    torch.testing.assert_close(sol.x, cone_solution(form, A, b, parameter, real=real), atol=3e-4, rtol=0)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("positive", [False, True])
def test_weights_and_signs_agree_with_a_cone_solver(form, positive, alone):
    import cvxpy as cp

    A, x, b = thinned()
    b, w = b + A @ (x.abs() - x), 0.3 + torch.rand(120, dtype=torch.float64)
    norm = (l1.NonNegativeL1 if positive else l1.L1)(weights=w)
    sol = FORMS[form](A.to_sparse(), b, PARAMETERS[form], norm=norm, tol=1e-9)
    expected = cone_solution(form, A, b, PARAMETERS[form], lambda x: (w.numpy() @ cp.abs(x), [x >= 0] * positive))
    assert sol.converged
    torch.testing.assert_close(sol.x, expected, atol=3e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_basis_pursuit_agrees_with_a_linear_program(dtype, alone):
    A, _, b = thinned(60, 200, noise=0.0)
    sol = l1.bp(A.to(dtype).to_sparse(), b.to(dtype))
    parts = scipy.optimize.linprog(np.ones(400), A_eq=torch.hstack([A, -A]).numpy(), b_eq=b.numpy()).x
    assert sol.converged
    assert_proved("bpdn", A.to(dtype), b.to(dtype), 0.0, sol)
    np.testing.assert_allclose(sol.x, parts[:200] - parts[200:], atol=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_x_is_accurate_at_the_default_tolerance_wherever_the_steps_fall(form, alone):
    """A point near the path of solutions has a gap of second order, and must not pass on that account."""
    A, _, b = thinned()
    lam = (A.T @ b).abs().max() * torch.logspace(-1.2, -0.3, 200, dtype=torch.float64)
    exact = l1.penalized(A, b, lam)
    parameter = {"bpdn": exact.residual_norm, "lasso": exact.tau, "penalized": lam}[form]
    error = (FORMS[form](A.to_sparse(), b, parameter).x - exact.x).norm(dim=1) / exact.x.norm(dim=1)
    assert error.max() < 2e-3


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shared", [True, False])
def test_items_are_solved_as_they_are_alone(form, shared, alone, two_threads):
    problems = [thinned(60, 200, 2 + 2 * i, torch.complex128, seed=0 if shared else i) for i in range(5)]
    A, _, b = map(torch.stack, zip(*problems, strict=True))
    b[2], w = 0, 0.5 + torch.rand(5, 200, dtype=torch.float64)
    sol = FORMS[form](A[0].to_sparse() if shared else A, b, PARAMETERS[form], norm=l1.L1(weights=w))
    for i in range(5):
        one = FORMS[form](A[i].to_sparse() if shared else A[i], b[i], PARAMETERS[form], norm=l1.L1(weights=w[i]))
        assert (one.iterations, one.status) == (sol.iterations[i], l1.Status.CONVERGED)
        torch.testing.assert_close(sol.x[i], one.x)


@pytest.mark.parametrize("kind", ["scattered", "zeros and ones", "blur"])
def test_it_takes_a_fraction_of_the_products_of_gradient_steps(kind, no_working_set):
    rng = np.random.default_rng(0)
    if kind == "blur":
        M = scipy.sparse.diags_array(np.hanning(19), offsets=range(-9, 10), shape=(2000, 2000)).tocsr()[::2]
    else:
        values = rng.standard_normal if kind == "scattered" else lambda size: np.ones(size)
        M = scipy.sparse.random_array((300, 2000), density=0.1, rng=rng, data_sampler=values)
    b = M @ (rng.standard_normal(2000) * (rng.random(2000) < 0.01)) + 0.05 * rng.standard_normal(M.shape[0])
    lam = abs(M.T @ b).max() / 100
    sol, plain = (l1.penalized(A, b, lam, tol=1e-6) for A in (M, by_gradient_steps(M)))
    assert sol.converged
    assert_proved("penalized", M.toarray(), b, lam, sol, tol=1e-6)
    assert 2 * sol.iterations < sol.n_products < plain.n_products / 4


def test_an_image_under_tomography_keeps_the_smooth_answer_of_gradient_steps(monkeypatch):
    """All non-negative images with these projections have the same one-norm."""
    size, image = 24, l1.problems.sample_image("camera", 24).double().flatten()
    down, across = np.indices((size, size)).reshape(2, -1)
    views = down, across, down + across, down - across + size, down + 2 * across, 2 * down + across
    M = scipy.sparse.vstack([scipy.sparse.coo_array((np.ones(size**2), (v, np.arange(size**2)))) for v in views])
    b = torch.from_numpy(M @ image.numpy())
    refuse(monkeypatch, CoordinateDescent)
    sol = l1.bpdn(M, b, 0.01 * b.norm(), norm=l1.NonNegativeL1())
    assert sol.converged
    assert (sol.x - image).norm() < 0.25 * image.norm()


def test_a_batch_is_divided_between_the_methods():
    M = scipy.sparse.diags_array(np.hanning(9), offsets=range(-4, 5), shape=(400, 400))
    b = torch.from_numpy(M @ np.column_stack([np.ones(400), np.arange(400) == 200])).T
    sol = l1.bpdn(M, b, 0.05 * b.norm(dim=1))
    assert sol.converged.all()
    for x, measured, A in zip(sol.x, b, (by_gradient_steps(M), M), strict=True):
        torch.testing.assert_close(x, l1.bpdn(A, measured, 0.05 * measured.norm()).x)


@pytest.mark.parametrize(("form", "parameter"), [("bpdn", 0.0), ("lasso", 100.0)])
def test_a_support_that_fills_the_rows_is_left_to_gradient_steps(form, parameter):
    A, _, b = thinned(k=60)
    sol, plain = (FORMS[form](M, b, parameter) for M in (A.to_sparse(), by_gradient_steps(A)))
    assert sol.converged
    assert_proved(form, A, b, parameter, sol)
    assert sol.n_products < 200 + 2 * plain.n_products


def test_a_sigma_out_of_reach_is_infeasible_at_the_least_residual():
    A, _, b = thinned(120, 30, noise=0.1)
    least = np.linalg.norm(b - A @ np.linalg.lstsq(A, b, rcond=None)[0])
    sol = l1.bpdn(A.to_sparse(), b, 0.8 * least, on_failure="ignore")
    assert sol.status == l1.Status.INFEASIBLE
    assert sol.residual_norm.item() == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("start", ["near", "exact fit", "on empty columns"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_warm_starts(form, start, dtype):
    A, x, b = thinned(dtype=dtype, noise=0.0)
    M, parameter = A.to_sparse(), PARAMETERS[form]
    cold = FORMS[form](M, b, parameter, tol=1e-7)
    near = FORMS[form](M, b, 1.01 * parameter).x
    x0 = {"near": near, "exact fit": x, "on empty columns": near + 0.01 * (A == 0).all(0)}[start]
    sol = FORMS[form](M, b, parameter, x0=x0, tol=1e-7)
    assert sol.converged
    torch.testing.assert_close(sol.x, cold.x, atol=1e-4, rtol=0)
    assert start != "near" or sol.iterations < cold.iterations


@pytest.mark.parametrize("form", FORMS)
def test_a_matrix_without_entries(form):
    sol = FORMS[form](scipy.sparse.csr_array((3, 5)), np.ones(3), 0.5, on_failure="ignore")
    assert not sol.x.any()
    assert sol.status == (l1.Status.INFEASIBLE if form == "bpdn" else l1.Status.CONVERGED)


def test_watching_changes_nothing_and_a_limit_holds(alone):
    A, _, b = thinned()
    M, seen = A.to_sparse(), []
    sol = l1.bpdn(M, b, 0.05, history=True, callback=lambda progress: seen.append(progress.x))
    assert torch.equal(sol.x, l1.bpdn(M, b, 0.05).x)
    assert len(seen) == len(sol.history.tau) - 1 == sol.iterations
    cut = l1.bpdn(M, b, 0.05, max_iter=2, on_failure="ignore")
    assert cut.status == l1.Status.MAX_ITER
    assert torch.equal(cut.x, seen[1])


def test_max_iter_bounds_the_work_too():
    M = scipy.sparse.diags_array(np.hanning(61), offsets=range(-30, 31), shape=(8000, 8000))
    b = M @ np.random.default_rng(0).standard_normal(8000)
    sol = l1.penalized(M, b, 1e-4, max_iter=20, on_failure="ignore")
    assert sol.status == l1.Status.MAX_ITER
    assert sol.n_products < 300


def test_round_off_ends_a_step(alone):
    A, x, _ = sparse_problem(100, 30, 12, torch.complex128)
    sol = l1.bp(A, A @ x, tol=1e-9, gap_tol=1e-3)
    assert sol.converged
    assert sol.n_products < 500


def test_max_memory_forbids_the_copy_of_a_dense_matrix(monkeypatch):
    A, _, b = sparse_problem(dtype=torch.complex128)
    refuse(monkeypatch, CoordinateDescent)
    assert l1.bpdn(A, b, 0.1, max_memory=A.nbytes / 2).converged


def grouped(m=40, n=120, dtype=torch.float64, seed=0):
    """Scattered groups of uneven sizes, one of them of empty columns and one of equal ones, and a b made of three."""
    A = thinned(m, n, dtype=dtype, seed=seed)[0]
    generator = torch.Generator().manual_seed(seed)
    labels = torch.randint(n // 4, (n,), generator=generator).unique(return_inverse=True)[1]
    A[:, labels == 3], A[:, labels == 0] = 0, A[:, 1:2].clone()
    x, noise = (torch.randn(size, dtype=dtype, generator=generator) for size in (n, m))
    return A, labels, A @ (x * (labels < 3)) + 0.01 * noise


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["dense", "sparse", "complex", "real unknown"])
def test_groups_agree_with_a_cone_solver(form, kind, alone):
    import cvxpy as cp

    A, labels, b = grouped(dtype=torch.float64 if kind in ("dense", "sparse") else torch.complex128)
    w, real = 0.5 + torch.rand(int(labels.max()) + 1, dtype=torch.float64), kind == "real unknown"
    parameter = 0.8 * b.norm().item() if real and form == "bpdn" else PARAMETERS[form]
    norm = l1.GroupL1(groups=7 * labels - 20, weights=w)
    sol = FORMS[form](A.to_sparse() if kind == "sparse" else A, b, parameter, norm=norm, real=real, tol=1e-9)

    def value(x):
        return sum(weight * cp.norm2(x[np.flatnonzero(labels == i)]) for i, weight in enumerate(w.tolist())), []

    assert sol.converged
    torch.testing.assert_close(sol.x, cone_solution(form, A, b, parameter, value, real=real), atol=3e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_items_with_groups_are_solved_as_they_are_alone(dtype, alone, two_threads):
    A, labels, b = grouped(60, 200)
    A, b = torch.stack([A, A.flip(0), -2 * A]).to(dtype), torch.stack([b, 0 * b, 3 * b]).to(dtype)
    w = 0.5 + torch.rand(3, int(labels.max()) + 1, dtype=dtype)
    sol = l1.penalized(A, b, 0.05, norm=l1.GroupL1(groups=labels, weights=w))
    assert sol.converged.all()
    for i in range(3):
        one = l1.penalized(A[i], b[i], 0.05, norm=l1.GroupL1(groups=labels, weights=w[i]))
        torch.testing.assert_close(sol.x[i], one.x)


def test_groups_under_a_wide_matrix_take_a_fraction_of_the_products():
    A, _, b = sparse_problem(50, 4000, noise=0.01)
    norm = l1.GroupL1(groups=torch.arange(4000) // 5)
    lam = norm.dual(b[None] @ A)[0] / 50
    sol, plain = (l1.penalized(M, b, lam, norm=norm, tol=1e-8) for M in (A, by_gradient_steps(A)))
    assert sol.n_products < plain.n_products / 5
    torch.testing.assert_close(sol.x, plain.x, atol=1e-5, rtol=0)


def test_basis_pursuit_with_dependent_groups_is_left_to_gradient_steps():
    A, _, b = thinned(k=20, noise=0.0)
    A, norm = A + 0.9 * A.roll(1, 1) + 0.8 * A.roll(2, 1), l1.GroupL1(groups=torch.arange(120) // 4)
    sol, plain = (l1.bp(M, b, norm=norm) for M in (A, by_gradient_steps(A)))
    assert sol.converged
    assert sol.n_products < 500 + 2 * plain.n_products


@pytest.mark.parametrize("norm", [l1.GroupL1(groups=torch.arange(50) // 17), l1.GroupL1(dim=0)])
def test_large_groups_keep_to_gradient_steps(norm, monkeypatch):
    A, _, b = sparse_problem()
    refuse(monkeypatch, CoordinateDescent)
    assert l1.penalized(A, b, 0.1, norm=norm).converged
