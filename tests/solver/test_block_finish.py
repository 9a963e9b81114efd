"""The exact finish for larger dense matrices: what it finds is the optimum, and a failed attempt changes nothing."""

import pytest
import torch

import torch_l1pareto as l1
from tests.solver.oracles import FORMS, assert_proved, cone_solution, sparse_problem
from torch_l1pareto.solver import block_finish

PARAMETERS = {"bpdn": 0.15, "lasso": 36.0, "penalized": 0.01}
pytestmark = pytest.mark.usefixtures("gradient_first")
every_form = pytest.mark.parametrize("form", FORMS)


@pytest.fixture
def attempts(monkeypatch):
    """For each attempt, the names of the gauge and the products that it ran on, and whether it succeeded."""
    made, optimum = [], block_finish._optimum

    def noting(problem, start):
        found = optimum(problem, start)
        made.append(({type(problem.gauge).__name__, type(problem.products).__name__}, found is not None))
        return found

    monkeypatch.setattr(block_finish, "_optimum", noting)
    return made


def problem(dtype=torch.float64, seed=0):
    A, _, b = sparse_problem(250, 600, 40, noise=0.03, seed=seed)
    return A.to(dtype), b.to(dtype)


def assert_optimal(A, sol, weights=1.0, tolerance=1e-9):
    """Aᵀr is λw·sign(x) on the support, and no larger off it."""
    g = (sol.residual.double()[..., None, :] @ A.double())[..., 0, :] / weights / sol.lam[..., None]
    assert g.abs().max() <= 1 + tolerance
    assert (g - sol.x.sign())[sol.x != 0].abs().max() <= tolerance


@every_form
def test_the_answer_is_a_cone_solvers(form, monkeypatch):
    A, b = problem()
    sol = FORMS[form](A, b, PARAMETERS[form], tol=1e-6)
    torch.testing.assert_close(sol.x, cone_solution(form, A, b, PARAMETERS[form]), atol=3e-4, rtol=0)
    assert_optimal(A, sol)
    monkeypatch.setattr(block_finish, "_MOST", 0)
    assert sol.iterations < 0.6 * FORMS[form](A, b, PARAMETERS[form], tol=1e-6).iterations


@every_form
@pytest.mark.parametrize("layout", ["by rows", "by columns", "strided"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_weights_and_layouts(form, layout, dtype, attempts):
    A, b = problem(dtype)
    A = {"by rows": A, "by columns": A.T.contiguous().T, "strided": A.repeat_interleave(2, 1)[:, ::2]}[layout]
    weights, kept = 0.8 + torch.rand(600, dtype=dtype) / 2, A.clone()
    sol = FORMS[form](A, b, PARAMETERS[form], norm=l1.L1(weights), tol=1e-5, gap_tol=1e-4)
    assert attempts[-1] == ({"Gauge", "Products"}, True) and sol.converged and torch.equal(A, kept)
    assert_optimal(A, sol, weights, 1e-9 if dtype == torch.float64 else 1e-3)
    assert_proved(form, A, b, PARAMETERS[form], sol, weights=weights)


@every_form
def test_a_non_negative_answer_is_a_cone_solvers(form, attempts):
    A, x, b = sparse_problem(250, 600, 40, noise=0.03)
    b = b + A @ (x.abs() - x)
    sol = FORMS[form](A, b, PARAMETERS[form], norm=l1.NonNegativeL1(), tol=1e-6)
    assert attempts[-1][1] and sol.gap < 1e-11 and (sol.x >= 0).all()
    expected = cone_solution(form, A, b, PARAMETERS[form], norm=lambda x: (x.sum(), [x >= 0]))
    torch.testing.assert_close(sol.x, expected, atol=3e-4, rtol=0)


@pytest.mark.parametrize("own_matrices", [False, True])
def test_each_item_of_a_batch_is_finished_by_itself(own_matrices, attempts, two_threads):
    A, b = map(torch.stack, zip(*(problem(seed=seed) for seed in range(3)), strict=True))
    A, weights = A if own_matrices else A[0], 0.8 + torch.rand(3, 600, dtype=torch.float64) / 2
    sol = l1.penalized(A, b, torch.tensor([0.01, 0.02, 0.04]), norm=l1.L1(weights), tol=1e-9)
    assert sum(found for _, found in attempts) == 3 and sol.converged.all()
    assert_optimal(A, sol, weights)


@pytest.mark.parametrize(
    ("dtype", "norm", "stage"),
    [
        (torch.float64, None, "GainGauge"),
        (torch.float64, l1.NonNegativeL1(), "Rescaled"),
        (torch.float32, None, "Refined"),
    ],
)
def test_later_stages_are_finished_too(dtype, norm, stage, attempts, monkeypatch):
    A, b = problem(dtype)
    A[:, :3] *= 300
    if stage == "Refined":
        monkeypatch.setattr("torch_l1pareto.solver.stages._run_and_refine", _refined_at_once)
    if norm is not None:  # so that its solution is the one-norm's
        A[:, l1.penalized(A, b, 0.01).x < 0] *= -1
    sol = l1.penalized(A, b, 0.01, norm=norm)
    assert stage in attempts[-1][0] and attempts[-1][1] and sol.converged
    assert_proved("penalized", A, b, 0.01, sol)


def _refined_at_once(method, driver, problem, record):
    return l1.solver.stages._refined(method, driver, problem, record)


@every_form
def test_dependent_columns_leave_the_gradient_steps_as_they_were(form, attempts, monkeypatch):
    A, b = problem()
    A = torch.cat([A, A[:, (b @ A).abs().topk(3).indices]], 1)
    tried = FORMS[form](A, b, PARAMETERS[form], tol=1e-6)
    assert attempts and not any(found for _, found in attempts) and len(attempts) < 10
    monkeypatch.setattr(block_finish, "_MOST", 0)
    assert tried.converged and torch.equal(tried.x, FORMS[form](A, b, PARAMETERS[form], tol=1e-6).x)


def test_the_history_ends_at_the_answer_and_products_are_counted(monkeypatch):
    A, b = problem()
    calls, apply = [], l1.solver.products.Products.apply
    monkeypatch.setattr(l1.solver.products.Products, "apply", lambda *a: calls.append(1) or apply(*a))
    plain = l1.penalized(A, b, 0.01)
    assert plain.n_products == len(calls)
    watched = l1.penalized(A, b, 0.01, history=True)
    assert torch.equal(watched.x, plain.x) and watched.history.tau[-1] == plain.tau and plain.gap < 1e-12


def test_a_support_that_exceeds_max_memory_is_not_factored(attempts):
    A, b = problem()
    assert l1.penalized(A, b, 0.01, max_memory=2**20).converged and not attempts
    assert l1.penalized(A, b, 0.01, max_memory=2**22).converged and attempts
