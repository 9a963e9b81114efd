"""The working-set finish under operators so smooth that gradient steps smear x over too many entries to start from."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_l1pareto as l1
from tests.solver.oracles import FORMS
from torch_l1pareto import operators as ops
from torch_l1pareto.solver import last_resort, working_intake
from torch_l1pareto.solver.driver import Driver


def running_sum(n):
    return l1.FunctionOp(lambda x: x.cumsum(-1), lambda y: y.flip(-1).cumsum(-1).flip(-1), n, n)


def jumps(n, noise, batch=(), dtype=torch.float64):
    """A running sum, five jumps, their noisy staircase, and the norm of that noise."""
    A, x, e = running_sum(n), torch.zeros(*batch, n, dtype=dtype), noise * torch.randn(*batch, n, dtype=dtype)
    x[..., [n // 9, n // 4, n // 2, 5 * n // 8, 7 * n // 8]] = torch.tensor([1, 0.5, 1, 0.7, 1], dtype=dtype)
    return A, x, A(x) + e, e.norm(dim=-1)


def cone_jumps(form, b, parameter, weights=1):
    """The same problem in the staircase, whose matrix is sparse."""
    stairs = cp.Variable(len(b))
    norm, miss = cp.norm1(cp.multiply(np.asarray(weights), cp.diff(cp.hstack([0, stairs])))), stairs - b.numpy()
    objective, constraints = {
        "bpdn": (norm, [cp.norm(miss) <= parameter]),
        "lasso": (cp.norm(miss), [norm <= parameter]),
        "penalized": (cp.sum_squares(miss) / 2 + parameter * norm, []),
    }[form]
    cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
    return torch.from_numpy(np.diff(stairs.value, prepend=0))


@pytest.fixture
def thinned(monkeypatch):
    """Whether each operator that was tested is smooth."""
    found, thin_out = [], working_intake.Intake.thin_out
    monkeypatch.setattr(working_intake.Intake, "thin_out", lambda *a: found.append(thin_out(*a)) or found[-1])
    return found


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_jumps_are_a_cone_solvers(form, dtype, thinned):
    (A, _, b, sigma), weights = jumps(3000, 0.05, dtype=dtype), 1 + torch.linspace(0, 0.1, 3000, dtype=dtype)
    parameter = {"bpdn": 1.01 * sigma.item(), "lasso": 4.3, "penalized": 3.0}[form]
    sol = FORMS[form](A, b, parameter, norm=l1.L1(weights), gap_tol=5e-5, max_iter=900)
    assert thinned[-1]
    torch.testing.assert_close(sol.x.double(), cone_jumps(form, b.double(), parameter, weights), atol=0.01, rtol=0)


def test_each_item_of_a_batch_is_finished():
    A, _, b, sigma = jumps(2000, 0.02, batch=(3,))
    sol = l1.bpdn(A, b, sigma, gap_tol=1e-5, max_iter=2700)
    expected = torch.stack([cone_jumps("bpdn", *item) for item in zip(b, sigma.tolist(), strict=True)])
    torch.testing.assert_close(sol.x, expected, atol=0.01, rtol=0)


def relaxation(shape):
    """The decays of a map of two relaxation times."""
    K, L = (torch.exp(-torch.logspace(-2.3, 1.3, 30)[:, None] / torch.logspace(-2, 1, n)).double() for n in shape)
    return l1.FunctionOp(lambda x: K @ x @ L.T, lambda y: K.T @ y @ L, shape, (30, 30))


def test_peaks_in_a_map_are_proved(thinned):
    A, x, noise = relaxation((80, 60)), torch.zeros(80, 60, dtype=torch.float64), 1e-4 * torch.randn(30, 30).double()
    x[20, 40] = x[60, 15] = 1
    sol = l1.bpdn(A, b := A(x) + noise, sigma := noise.norm(), norm=l1.NonNegativeL1(), gap_tol=1e-5, max_iter=900)
    assert thinned[-1] and (sol.x - x).norm() < 0.1 and sol.x.min() == 0 and (b - A(sol.x)).norm() < 1.001 * sigma
    assert (b * sol.dual).sum() - sigma * sol.dual.norm() >= (1 - 1e-5) * sol.x.sum() * A.H(sol.dual).max()


@pytest.mark.parametrize("shape", [(4096,), (64, 64), (1, 4096), (4,) * 6])
def test_a_sharp_operator_pays_two_products_an_attempt_at_most(shape, thinned, request):
    blur = ops.Blur.gaussian((4096,), 2.0)
    A = l1.FunctionOp(lambda x: blur(x.flatten(-len(shape))), lambda y: blur.H(y).unflatten(-1, shape), shape, 4096)
    b = A(1 + torch.rand(shape, dtype=torch.float64))
    solve = partial(l1.bpdn, A, b, 1e-3 * b.norm(), gap_tol=1e-8, max_iter=350, on_failure="ignore")
    tried = solve()
    request.getfixturevalue("no_working_set")
    plain = solve()
    assert thinned == [False, False] and tried.x.equal(plain.x) and tried.n_products <= plain.n_products + 4


@pytest.mark.parametrize("form", FORMS)
def test_gradient_steps_go_on_at_the_default_gaps(form, thinned):
    A, _, b, sigma = jumps(3000, 0.05)
    sol = FORMS[form](A, b, {"bpdn": sigma, "lasso": 4.2, "penalized": 3.0}[form], max_iter=350, on_failure="ignore")
    assert sol.iterations == 350 and not thinned


def test_complex_entries_are_not_thinned(thinned):
    A, _, b, sigma = jumps(3000, 0.05)
    sol = l1.bpdn(A, (1 + 1j) * b, 1.5 * sigma, gap_tol=1e-5, max_iter=910, on_failure="ignore")
    assert sol.iterations == 910 and not thinned


@pytest.mark.parametrize(("shape", "cuts"), [((640,), (64,)), ((32, 1, 24), (8, 1, 8)), ((2, 40, 12), (2, 4, 4))])
def test_the_strongest_of_each_cell_is_chosen(shape, cuts):
    values = torch.randperm(int(np.prod(shape)))
    cells = values.view([part for size, count in zip(shape, cuts, strict=True) for part in (count, size // count)])
    chosen = working_intake._strongest(np.arange(len(values)), values.numpy(), shape, 64)
    assert sorted(values[chosen].tolist()) == sorted(cells.amax(tuple(range(1, cells.ndim, 2))).flatten().tolist())


@pytest.fixture
def at_the_last_resort(monkeypatch, last_resort_only, request):
    """Solves with it and without, after so many iterations."""

    def both(iterations, *arguments, **keywords):
        monkeypatch.setattr(last_resort, "_MANY", iterations)
        solve = partial(l1.bpdn, *arguments, max_iter=iterations, on_failure="ignore", **keywords)
        tried = solve()
        request.getfixturevalue("no_working_set")
        return tried, solve()

    return both


def test_an_x_that_has_gone_adrift_is_replaced(at_the_last_resort):
    A, _, b, sigma = jumps(3000, 0.05)
    tried, plain = at_the_last_resort(3000, A, b, sigma)
    assert tried.converged and plain.tau > 1.3 * tried.tau
    torch.testing.assert_close(tried.x, cone_jumps("bpdn", b, sigma.item()), atol=0.01, rtol=0)


def test_a_minimiser_that_is_no_spikier_is_taken(at_the_last_resort, monkeypatch):
    monkeypatch.setattr(last_resort, "_ADRIFT", np.inf)
    A, x, b, sigma = jumps(600, 1e-3)
    tried, plain = at_the_last_resort(2000, A, b, sigma)
    assert tried.converged and not plain.converged and (tried.x - x).norm() < 0.01


def test_a_smooth_map_stays(at_the_last_resort, thinned):
    A, bump = relaxation((64, 64)), torch.exp(-((torch.arange(64.0).double() - 30) ** 2) / 50)
    b, noise = A(torch.outer(bump, bump)), 1e-4 * torch.randn(30, 30, dtype=torch.float64)
    tried, plain = at_the_last_resort(1000, A, b + noise, noise.norm(), norm=l1.NonNegativeL1())
    assert thinned == [True] and tried.x.equal(plain.x) and tried.gap < plain.gap


@pytest.mark.parametrize(
    ("keywords", "hinted"),
    [
        ({}, True),
        ({"gap_tol": 1e-5}, False),
        ({"tol": 1e-6}, False),
        ({"method": "spg"}, False),
        ({"max_iter": 9}, False),
    ],
)
def test_the_warning_offers_a_tighter_gap_where_that_may_help(keywords, hinted, monkeypatch):
    monkeypatch.setattr("torch_l1pareto.solver.solve.Driver", lambda _, monitor: Driver(9, monitor))
    with pytest.warns(l1.ConvergenceWarning, match="MAX_ITER") as caught:
        l1.penalized(*jumps(300, 0.05)[:3:2], 1.0, **keywords)
    assert ("gap_tol=1e-5" in str(caught[0].message)) == hinted
