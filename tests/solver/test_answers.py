"""Answers against a cone solver and against published curves."""

import csv
import json

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torch_l1pareto as l1
from tests.solver.oracles import FORMS, assert_proved, cone_solution, sparse_problem

PARAMETERS = {"bpdn": 0.2, "lasso": 1.5, "penalized": 0.05}
every_form = pytest.mark.parametrize("form", FORMS)
real_and_complex = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=["real", "complex"])


@every_form
@real_and_complex
def test_forms_agree_with_a_cone_solver(form, method, dtype, device):
    A, _, b = sparse_problem(dtype=dtype, noise=0.03)
    expected = cone_solution(form, A, b, PARAMETERS[form])
    for tol, distance in ((1e-4, 1e-2), (1e-9, 2e-4)):
        sol = FORMS[form](A.to(device), b.to(device), PARAMETERS[form], method=method, tol=tol)
        assert sol.converged and sol.x.device.type == device.type
        assert (sol.x.cpu() - expected).norm() <= distance * expected.norm()
        assert_proved(form, A, b, PARAMETERS[form], sol, tol=tol)


@real_and_complex
def test_basis_pursuit_recovers_a_sparse_vector(method, dtype, device):
    A, x, b = sparse_problem(30, 60, dtype=dtype)
    sol = l1.bp(A.to(device), b.to(device), method=method)
    assert sol.converged
    torch.testing.assert_close(sol.x.cpu(), x, atol=1e-4, rtol=0)


def test_basis_pursuit_beyond_recovery_agrees_with_a_linear_program(method):
    A, _, b = sparse_problem(12, 30, k=30)
    optimum = linprog(np.ones(60), A_eq=torch.hstack([A, -A]).numpy(), b_eq=b.numpy()).fun
    sol = l1.bp(A, b, method=method, gap_tol=1e-3, max_iter=50_000)
    assert sol.converged and sol.tau == pytest.approx(optimum, rel=1e-3)
    assert_proved("bpdn", A, b, 0.0, sol)


def non_negative_batch(items, dtype):
    """Nearly as many nonzeros as can be recovered, so that solves reach the later stages."""
    A = torch.randn(items, 60, 128, dtype=dtype) / 60**0.5
    return A, torch.rand(items, 128, dtype=dtype) * (torch.rand(items, 128) < 0.22), 0.3 + torch.rand(128, dtype=dtype)


def assert_linear_programs_agree(A, b, weights, sol):
    assert sol.converged.all() and (sol.x >= 0).all()
    optima = [linprog(weights.numpy(), A_eq=M.numpy(), b_eq=v.numpy()).fun for M, v in zip(A, b, strict=True)]
    np.testing.assert_allclose((sol.x * weights).sum(1), optima, rtol=0.011)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_non_negative_basis_pursuit_does_not_diverge(dtype, iterative):
    """The primal-dual finish starts with steps that may be too long, and must notice that under x ≥ 0 too."""
    A, x, weights = non_negative_batch(24, dtype)
    b = (A @ x.unsqueeze(2)).squeeze(2)
    assert_linear_programs_agree(A, b, weights, l1.bp(A, b, norm=l1.NonNegativeL1(weights)))


@pytest.mark.parametrize("weighted", [False, True])
def test_non_negative_columns_of_very_different_sizes(weighted, iterative):
    A, x, weights = non_negative_batch(4, torch.float64)
    A, weights = A * torch.logspace(-1, 1, 128), weights if weighted else None
    b = (A @ x.unsqueeze(2)).squeeze(2)
    sol = l1.bp(A, b, norm=l1.NonNegativeL1(weights), max_iter=4000)
    assert_linear_programs_agree(A, b, weights if weighted else torch.ones(128), sol)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_non_negative_basis_pursuit_by_the_active_set_method(dtype):
    A, x, weights = non_negative_batch(8, dtype)
    b = (A @ x.unsqueeze(2)).squeeze(2)
    assert_linear_programs_agree(A, b, weights, l1.bp(A, b, norm=l1.NonNegativeL1(weights), max_iter=100))


WEIGHTS = np.linspace(0.5, 2, 48)
LABELS = np.arange(48) % 7 * 10 - 20


def _groups(x, members, weights):
    return sum(w * cp.norm2(x[np.flatnonzero(m)]) for m, w in zip(members, weights, strict=False)), []


class TwoNorm(l1.Norm):
    def value(self, x):
        return x.flatten(1).norm(dim=1)

    dual = value

    def project(self, x, tau):
        return x * (tau / self.value(x)).clamp(max=1).nan_to_num(0.0).reshape(-1, 1, 1)


NORMS = {
    "weighted": (l1.L1(WEIGHTS.reshape(16, 3)), lambda x: (WEIGHTS @ cp.abs(x), [])),
    "non-negative": (l1.NonNegativeL1(WEIGHTS.reshape(16, 3)), lambda x: (WEIGHTS @ x, [x >= 0])),
    "rows": (
        l1.GroupL1(dim=-1, weights=WEIGHTS[:16]),
        lambda x: _groups(x, [np.arange(48) // 3 == i for i in range(16)], WEIGHTS),
    ),
    "labels": (
        l1.GroupL1(groups=LABELS.reshape(16, 3), weights=WEIGHTS[:7]),
        lambda x: _groups(x, [label == LABELS for label in np.unique(LABELS)], WEIGHTS),
    ),
    "own": (TwoNorm(), lambda x: (cp.norm2(x), [])),
}


@every_form
@real_and_complex
@pytest.mark.parametrize("name", NORMS)
def test_norms_agree_with_a_cone_solver(form, dtype, name):
    M, x, _ = sparse_problem(20, 48, dtype=dtype)
    b, (norm, expression) = M @ x.abs().to(dtype), NORMS[name]
    parameter = {"bpdn": 0.2, "lasso": 0.4, "penalized": 0.1}[form]
    expected = cone_solution(form, M, b, parameter, expression, real=name == "non-negative")
    sol = FORMS[form](l1.as_operator(M) @ l1.operators.Reshape((16, 3), (48,)), b, parameter, norm=norm, tol=1e-8)
    assert sol.converged and sol.x.dtype == expected.dtype
    assert (sol.x.flatten() - expected).norm() <= 5e-4 * expected.norm()


@every_form
def test_a_real_unknown_agrees_with_a_cone_solver(form):
    A, x, _ = sparse_problem(dtype=torch.complex128)
    b = 3 * A @ x.real.to(A.dtype) + 0.01
    sol = FORMS[form](A, b, PARAMETERS[form], real=True, tol=1e-9)
    torch.testing.assert_close(sol.x, cone_solution(form, A, b, PARAMETERS[form], real=True), atol=2e-4, rtol=0)


def test_the_three_forms_meet():
    A, _, b = sparse_problem(noise=0.03)
    sol = l1.bpdn(A, b, 0.2, tol=1e-9)
    torch.testing.assert_close(l1.lasso(A, b, sol.tau, tol=1e-9).x, sol.x, atol=1e-6, rtol=0)
    torch.testing.assert_close(l1.penalized(A, b, sol.lam, tol=1e-9).x, sol.x, atol=1e-6, rtol=0)


def black_box(problem):
    """A reference problem's operator, known only through its products on one flat NumPy vector."""

    def wrap(product):
        return lambda v: torch.from_numpy(np.apply_along_axis(product, -1, v.numpy()))

    return l1.FunctionOp(wrap(problem.forward), wrap(problem.adjoint), problem.adjoint(problem.b).size, problem.b.size)


@pytest.mark.parametrize("name", ["blocksig", "srcsep1"])
def test_lasso_follows_the_published_curve(name, data, reference):
    curve, problem = json.loads((data / "sparco_curves.json").read_text())[name], reference.build(name)
    A, sol = black_box(problem), None
    for tau, published in zip(curve["tau"], curve["residual_norm"], strict=True):
        sol = l1.lasso(A, problem.b, tau, x0=sol)
        assert sol.residual_norm == pytest.approx(published, rel=3e-4, abs=1e-6 * np.linalg.norm(problem.b))


@pytest.mark.parametrize("name", ["blocksig", "cosspike", "dcthdr", "gcosspike", "jitter", "sgnspike", "spiketrn"])
@pytest.mark.parametrize("fraction", [0.1, 0.001, 0])
def test_sparco_proofs_hold_under_the_reference_operators(name, fraction, data, reference):
    ours, problem = l1.problems.sparco(name, seed=1, data=data), reference.build(name, seed=1)
    b_norm = np.linalg.norm(problem.b)
    sigma = fraction * b_norm
    sol = l1.bpdn(ours.A, ours.b, sigma)
    x, y = sol.x.numpy().ravel(), sol.dual.numpy().ravel()
    assert np.linalg.norm(problem.b - problem.forward(x)) <= sigma + 1.0001e-4 * max(sigma, b_norm / 100)
    assert (problem.b @ y - sigma * np.linalg.norm(y)) / abs(problem.adjoint(y)).max() >= 0.99 * abs(x).sum()


def test_spg_matches_the_incumbent_on_the_smaller_problems(data):
    with (data.parent / "reference" / "spgl1_baseline.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["problem"] in ("cosspike", "dcthdr", "gcosspike", "jitter")]
    ratios = []
    for row in rows:
        problem, residual = l1.problems.sparco(row["problem"]), float(row["residual_norm"])
        sigma = float(row["sigma_over_b"]) * problem.b.norm().item()
        tol = 1e-4 if sigma else 100 * residual / problem.b.norm().item()  # its tolerance at σ = 0 is absolute
        sol = l1.bpdn(problem.A, problem.b, sigma, method="spg", gap_tol=np.inf, tol=tol)
        assert sol.residual_norm <= 1.005 * residual and sol.tau <= 1.005 * float(row["one_norm"])
        ratios.append(sol.n_products.item() / int(row["products"]))
    assert len(ratios) == 12 and np.exp(np.log(ratios).mean()) <= 1.25
