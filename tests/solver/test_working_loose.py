"""The working-set finish for BPDN at its default gap: early unless x may have a shape, and as a last resort."""

from functools import partial

import cvxpy as cp
import pytest
import torch

import torch_l1pareto as l1
from tests.solver.oracles import assert_proved, cone_solution
from tests.solver.test_working_newton import N, echoes
from tests.solver.test_working_set import spikes
from torch_l1pareto import operators as ops
from torch_l1pareto.solver import last_resort, working_pivots, working_set

T = torch.arange(300, dtype=torch.float64)


def bump(centre, std):
    return torch.exp(-((T - centre) ** 2) / (2 * std**2))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_spikes_are_a_cone_solvers(dtype):
    (A, M, _), x = spikes(dtype=dtype), torch.zeros(300, dtype=dtype)
    x[[40, 100, 125, 190, 260]] = torch.tensor([1, 0.5, -1, 1.5, 1], dtype=dtype)
    sol = l1.bpdn(A, b := A(x) + 0.003 * torch.randn_like(x), sigma := 0.0033 * 300**0.5)
    expected = cone_solution("bpdn", M.double(), b.double(), sigma, lambda x: (cp.norm1(x), []))
    assert sol.iterations <= 900
    torch.testing.assert_close(sol.x.double(), expected, atol=0.01, rtol=0)


def test_a_lone_spike_is_finished():
    A, x, noise = spikes()[0], 1.0 * (T == 150), 0.001 * torch.randn_like(T)
    sol = l1.bpdn(A, A(x.double()) + noise, 1.02 * noise.norm(), norm=l1.NonNegativeL1())
    assert sol.iterations == 300 and (sol.x - x).norm() < 0.05


def test_complex_spikes_are_finished_early_too():
    (A, M, b), sigma = echoes(noise=1e-5), 1.1e-5 * N**0.5
    sol = l1.bpdn(A, b, sigma)
    assert sol.iterations == 300 and sol.gap < 1e-8
    assert_proved("bpdn", M, b, sigma, sol)


def test_snapshots_that_share_their_directions_are_finished_early():
    sines = torch.linspace(-1, 1, 181, dtype=torch.float64)[:-1]
    M, x = torch.exp(1j * torch.pi * torch.arange(16)[:, None] * sines), torch.zeros(4, 180, dtype=torch.complex128)
    x[:, [40, 100, 130]] = torch.randn(4, 3, dtype=x.dtype)
    A, noise = l1.FunctionOp(lambda v: v @ M.T, lambda y: y @ M.conj(), (4, 180), (4, 16)), torch.randn_like(x[:, :16])
    sol = l1.bpdn(A, A(x) + 1e-3 * noise, 1.05e-3 * noise.norm(), norm=l1.GroupL1(dim=0))
    assert sol.iterations <= 900 and sol.gap < 1e-8 and (sol.x - x).norm() < 0.02 * x.norm()


def test_a_solve_that_ends_within_300_iterations_makes_no_attempt(monkeypatch):
    monkeypatch.setattr(working_set, "_optimum", lambda *_: pytest.fail("it would mostly be in vain"))
    A, _, b = spikes(noise=1e-4)
    assert l1.bpdn(A, b, 1e-4 * 300**0.5, max_iter=299, on_failure="ignore").iterations == 299


def beside_a_bright_spike():
    return spikes()[0], bump(100, 10) + 200 * (T == 250), 1e-4


def under_a_pulse_without_a_mean():
    t = torch.arange(-30.0, 31, dtype=torch.float64)
    return ops.Convolution((300,), (1 - t**2 / 36) * torch.exp(-(t**2) / 72), "zero"), bump(100, 8) - bump(200, 6), 1e-4


def under_a_band_limit():
    return ops.Restriction((300,), torch.arange(-30, 31) % 300) @ ops.Fourier((300,)), bump(150.3, 2.5) + 0j, 1e-4


def narrower_than_the_pulse():
    return spikes()[0], (bump(80, 2) + bump(220, 2)) / 5 + (T == 150), 3e-3


def whose_centre_keeps_a_tooth():
    A = ops.Convolution((300,), torch.exp(-(torch.arange(-20.0, 21, dtype=torch.float64) ** 2) / 32), "zero")
    return A, sum(bump(centre, 1) for centre in (80, 150, 220)) / 2.5 + (T == 30) + (T == 270), 3e-3


def of_decay_rates():
    decays = torch.exp(-torch.outer(torch.logspace(-3, 1.5, 100, dtype=torch.float64), 10 ** (T / 100 - 1)))
    return l1.FunctionOp(lambda x: x @ decays.T, lambda y: y @ decays, 300, 100), bump(150, 10), 1e-2


@pytest.mark.parametrize(
    "shape",
    [
        beside_a_bright_spike,
        under_a_pulse_without_a_mean,
        under_a_band_limit,
        narrower_than_the_pulse,
        whose_centre_keeps_a_tooth,
        of_decay_rates,
    ],
)
def test_a_smooth_shape_is_left_to_gradient_steps(shape, monkeypatch, request):
    monkeypatch.setattr(working_set, "_PATIENCE", 100)  # some would end before any attempt
    A, x, level = shape()
    noise = torch.randn_like(A(x))
    noise *= level * A(x).norm() / noise.norm()
    solve = partial(l1.bpdn, A, A(x) + noise, 1.05 * noise.norm(), max_iter=950, on_failure="ignore")
    tried = solve()
    request.getfixturevalue("no_working_set")
    plain = solve()
    assert tried.x.equal(plain.x) and tried.n_products > plain.n_products


def test_a_plain_shape_is_refused_before_any_round(monkeypatch):
    monkeypatch.setattr(working_pivots.Pivots, "advance", lambda *_: pytest.fail("the gradient steps show the shape"))
    A, noise = spikes()[0], 1e-4 * torch.randn_like(T)
    sol = l1.bpdn(A, A(bump(100, 10) + bump(200, 15)) + noise, noise.norm(), max_iter=950, on_failure="ignore")
    assert sol.iterations > 900


@pytest.mark.parametrize(("growth", "taken"), [(1.0, True), (1.3, False)])
def test_a_minimiser_far_above_the_iterates_norm_is_not_taken(growth, taken, monkeypatch):
    def as_if_smaller(problem, record, point, *rest, **keywords):
        return optima(problem, record, point._replace(norm=point.norm / growth), *rest, **keywords)

    optima, (A, _, b) = working_set.optima, echoes(noise=1e-5)
    monkeypatch.setattr(working_set, "optima", as_if_smaller)
    assert l1.bpdn(A, b, 1.1e-5 * N**0.5, max_iter=310, on_failure="ignore").converged == taken


def test_the_cosines_between_short_columns_count_against_max_memory(monkeypatch):
    sizes, (_, M, b) = [], spikes(noise=1e-4)
    monkeypatch.setattr(working_set, "_optimum", lambda *a: sizes.append(len(a[3].first)))
    A = 1.0 * ops.Matrix(M[::10])
    solve = partial(l1.bpdn, A, b[::10], 1e-4 * 30**0.5, max_iter=310, on_failure="ignore")
    solve()
    solve(max_memory=(24 * 30 + 32 * sizes[0]) * sizes[0])  # the columns, and half of what their cosines need
    assert len(sizes) == 1


def test_in_a_batch_the_spikes_are_finished_and_the_shape_is_not():
    A, x = spikes()[0], torch.stack([1.0 * (T % 100 == 50), bump(100, 10) + bump(200, 15)])
    noise = 0.001 * torch.randn_like(x)
    sol = l1.bpdn(A, A(x) + noise, 1.05 * noise.norm(dim=1), max_iter=950, on_failure="ignore")
    assert sol.gap[0] < 1e-8 < sol.gap[1].abs() and ((sol.x - x).norm(dim=1) < 0.1 * x.norm(dim=1)).all()


@pytest.fixture
def few_are_many(monkeypatch, last_resort_only):
    """A `max_iter` at which the last resort is tried."""
    monkeypatch.setattr(last_resort, "_MANY", 1000)
    return 1000


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_bpdn_at_its_defaults_is_proved_when_the_iterations_run_out(dtype, last_resort_only):
    A = ops.Convolution((500,), torch.exp(-(torch.arange(-40.0, 41, dtype=dtype) ** 2) / 128), "zero")
    M, x = A.to_dense(dtype=dtype), torch.zeros(500, dtype=dtype)
    x[[60, 75, 200, 220, 300, 400, 413]] = 1
    noise = 1e-4 * torch.randn_like(x)
    sol = l1.bpdn(A, b := A(x) + noise, sigma := noise.norm(), norm=l1.NonNegativeL1())
    assert sol.iterations == 10_000 and (sol.x - x).norm() < 0.1 * x.norm()
    M, b, found, y = (tensor.double() for tensor in (M, b, sol.x, sol.dual))
    assert (b - M @ found).norm() <= sigma + 1e-6 * b.norm() and found.min() == 0
    assert b @ y - sigma * y.norm() >= 0.99 * found.sum() * (y @ M).max()


def test_the_last_resort_changes_only_an_x_that_cannot_be_proved(few_are_many, request):
    (A, M, b), sigmas = spikes(batch=(12,), noise=0.003), 0.003 * 300**0.5 * torch.tensor([1.1, 1.1, 30]).repeat(4)
    solve = partial(l1.bpdn, A, b, sigmas, norm=l1.NonNegativeL1(), max_iter=few_are_many, on_failure="ignore")
    tried = solve()
    request.getfixturevalue("no_working_set")
    plain = solve()
    kept, rescued = (tried.x == plain.x).all(1), tried.converged & ~plain.converged
    assert kept[~rescued].all() and (rescued & kept).any() and (rescued & ~kept).any()
    assert tried.n_products[plain.converged].equal(plain.n_products[plain.converged])
    assert (tried.n_products > plain.n_products)[rescued].all() and tried.iterations.equal(plain.iterations)
    optimum = l1.bpdn(M, b, sigmas, norm=l1.NonNegativeL1()).tau
    assert (tried.tau * (1 - tried.gap) <= optimum * (1 + 1e-9)).all() and (tried.gap[rescued] < 0.01).all()
    assert kept[(plain.residual_norm <= sigmas) & (plain.tau < 1.009 * optimum)].all()
    assert ((b - A(tried.x)).norm(dim=1) < 1.001 * sigmas)[rescued].all()


def test_the_last_resort_sees_a_shape_beside_a_bright_spike(few_are_many):
    A = spikes()[0]
    x, noise = ((T - 100).abs() < 12) + 30.0 * (T == 200), 1e-4 * torch.randn(6, 300, dtype=torch.float64)
    b, norm = A(x.double()) + noise, l1.NonNegativeL1()
    sol = l1.bpdn(A, b, noise.norm(dim=1), norm=norm, max_iter=few_are_many, on_failure="ignore")
    assert (sol.iterations == few_are_many).all() and (sol.x - x)[:, :150].norm(dim=1).max() < 0.5 * x[:150].norm()


def test_a_smaller_max_iter_gets_no_last_resort(monkeypatch, last_resort_only):
    monkeypatch.setattr(working_set, "_optimum", lambda *_: pytest.fail("the iterations were to end the solve"))
    A, _, b = spikes(noise=1e-4)
    assert l1.bpdn(A, b, 1e-4 * 300**0.5, max_iter=1000, on_failure="ignore").status == l1.Status.MAX_ITER


def test_complex_spikes_get_the_last_resort(few_are_many):
    (A, M, b), sigma = echoes(noise=1e-5), 1.1e-5 * N**0.5
    sol = l1.bpdn(A, b, sigma, max_iter=1000)
    assert sol.iterations == 1000 and sol.tau.item() == pytest.approx(4, rel=0.01)
    assert_proved("bpdn", M, b, sigma, sol)
