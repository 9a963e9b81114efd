import json

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy.interpolate import CubicHermiteSpline

import torch_l1pareto as l1


def exact_curve(b, tau):
    """φ for A = I, where the solution is b soft-thresholded."""
    moduli = np.abs(np.asarray(b))
    knots = np.r_[np.sort(moduli)[::-1], 0]
    theta = np.interp(tau, np.maximum(moduli - knots[:, None], 0).sum(1), knots)
    return np.linalg.norm(np.minimum(moduli, np.asarray(theta)[..., None]), axis=-1), theta


def identity_problem(*batch, dtype=torch.float64):
    return l1.operators.Identity(40), torch.randn(*batch, 40, dtype=dtype) * torch.logspace(0, -2, 40)


def curve_through(tau, phi, slope):
    numbers = [torch.tensor(values, dtype=torch.float64) for values in (tau, phi, slope)]
    return l1.ParetoCurve(*numbers, *[torch.zeros(len(tau), dtype=torch.int64)] * 3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("by", ["sigma", "tau", "lam"])
def test_samples_lie_on_the_curve_and_are_evenly_spread(by, batched, dtype):
    A, b = identity_problem(dtype=dtype)
    curve = l1.pareto_curve(A, b, 8, by, batched=batched)
    phi, theta = exact_curve(b, curve.tau.numpy())
    assert curve.x.shape == (8, 40) and curve.x.dtype == dtype and curve.tau[0] == 0
    np.testing.assert_allclose(curve.residual_norm, phi, rtol=2e-3)
    np.testing.assert_allclose(curve.slope, -theta / phi, rtol=3e-2)
    np.testing.assert_allclose(curve.x.abs().sum(1), curve.tau, rtol=1e-5)
    np.testing.assert_allclose(curve(curve.tau), curve.residual_norm, rtol=1e-5)
    steps = {"sigma": curve.residual_norm, "tau": curve.tau, "lam": curve.lam}[by].diff()
    np.testing.assert_allclose(steps, steps.mean(), rtol=1e-2)


def test_ten_samples_give_the_published_curve_of_blocksig(data):
    published = json.loads((data / "sparco_curves.json").read_text())["blocksig"]
    problem = l1.problems.sparco("blocksig")
    curve = l1.pareto_curve(problem.A, problem.b, 10)
    tau, phi = published["tau"], published["residual_norm"]
    assert len(curve.tau) == 10 and len(tau) == 50
    np.testing.assert_allclose(curve(tau), phi, atol=0.01 * problem.b.norm().item(), rtol=0)


def test_a_convex_cubic_is_kept_and_another_becomes_a_quadratic():
    t = np.linspace(0, 1, 11)
    cubic = curve_through([0, 1], [3, 1], [-3, -0.5])
    np.testing.assert_allclose(cubic(t), CubicHermiteSpline([0, 1], [3, 1], [-3, -0.5])(t))
    np.testing.assert_allclose(curve_through([0, 1], [3, 1], [-2.1, -0.5])(t), 3 - 2.1 * t + 0.1 * t**2)
    np.testing.assert_allclose(curve_through([0, 1], [3, 1], [-9, -1.9])(t), 3 - 2.1 * t + 0.1 * t**2)


def test_extrapolation():
    curve, tau = curve_through([0, 1], [3, 1], [-3, -1]), [1, 1.5, 2, 3, 9]
    np.testing.assert_allclose(curve(tau, extrapolation="linear"), [1, 0.5, 0, 0, 0])
    np.testing.assert_allclose(curve(tau, extrapolation="quadratic"), [1, 0.5625, 0.25, 0, 0])
    np.testing.assert_allclose(curve(2, extrapolation=0.2), 0.05)


def test_the_interpolant_is_convex_and_falls():
    curve = l1.pareto_curve(torch.randn(20, 50, dtype=torch.float64), torch.randn(20, dtype=torch.float64), 6)
    steps = curve(torch.linspace(0, 2 * curve.tau[-1], 500, dtype=torch.float64)).diff()
    assert steps.max() <= 0 and steps.diff().min() > -1e-10


def test_refinement_lowers_the_error():
    A, b = identity_problem()
    tau = np.linspace(0, b.abs().sum().item(), 200)
    coarse, fine = (l1.pareto_curve(A, b, 2, refine=count) for count in (0, 8))
    errors = [np.abs(curve(tau).numpy() - exact_curve(b, tau)[0]).max() for curve in (coarse, fine)]
    assert len(fine.tau) == 10 and errors[1] < min(errors[0] / 10, 0.004 * b.norm())


@pytest.mark.parametrize("by", ["sigma", "tau", "lam"])
@pytest.mark.parametrize("batched", [False, True])
def test_each_item_gets_its_own_curve(by, batched):
    A, b = identity_problem(2, 3)
    b[0, 0], b[1] = 0, b[1] * 1e6
    curve = l1.pareto_curve(A, b, 5, by, refine=1, batched=batched)
    alone = l1.pareto_curve(A, b[1, 2], 5, by, refine=1)
    tau = torch.linspace(0, 1.1 * alone.tau[-1], 7)
    values = curve(tau[:, None, None])
    assert curve.tau.shape == (6, 2, 3) and values.shape == (7, 2, 3) and not values[:, 0, 0].any()
    torch.testing.assert_close(values[:, 1, 2], alone(tau), rtol=0, atol=2e-3 * b[1, 2].norm().item())


def test_given_values_reach_basis_pursuit_and_keywords_reach_the_solver():
    A, b = identity_problem()
    curve = l1.pareto_curve(A, b, [0, 0.5, 0.1], norm=l1.L1(2.0))
    np.testing.assert_allclose(curve.residual_norm, [b.norm(), 0.5, 0.1, 0], atol=1e-3)
    assert curve.tau[-1].item() == pytest.approx(2 * b.abs().sum().item(), rel=1e-3) and curve(1e3) == 0


def test_samples_are_not_wasted_below_the_least_squares_residual():
    A, b = torch.randn(60, 10, dtype=torch.float64), torch.randn(60, dtype=torch.float64)
    least = (b - A @ torch.linalg.lstsq(A, b).solution).norm()
    curve = l1.pareto_curve(A, b)
    assert len(curve.tau) == 10 and (curve.status == l1.Status.INFEASIBLE).sum() == 1
    for tau in (0.1, 0.4, 3.0):
        exact = l1.lasso(A, b, tau).residual_norm
        assert abs(curve(tau) - exact) < 0.01 * (b.norm() - least)


def test_failures_give_one_warning_or_an_error():
    A, b = torch.randn(20, 50), torch.randn(20)
    with pytest.warns(l1.ConvergenceWarning, match="of 10 samples .* MAX_ITER") as caught:
        l1.pareto_curve(A, b, max_iter=1)
    assert len(caught) == 1
    with pytest.raises(l1.ConvergenceError):
        l1.pareto_curve(A, b, max_iter=1, on_failure="raise")


@pytest.mark.parametrize("gain", [None, 1.0])
def test_the_curve_is_flat_past_an_exact_fit(gain):
    M = torch.randn(20, 50, dtype=torch.float64)
    A, b = M if gain is None else gain * l1.as_operator(M), M[:, :3].sum(1)
    curve = l1.pareto_curve(A, b, [1.0, 2.0, 10.0], by="tau")
    assert (curve.slope.diff() > -1e-3).all() and curve.slope[-1] == 0
    assert (l1.pareto_curve(A, b, refine=2).slope.diff() > -0.05).all()


def test_a_callback_stops_the_whole_curve():
    assert len(l1.pareto_curve(torch.randn(20, 50), torch.randn(20), refine=3, callback=lambda _: True).tau) < 10


@pytest.mark.parametrize(
    "name, value", [("points", 0), ("points", 2.5), ("points", []), ("points", [[1.0]]), ("by", "mu"), ("refine", -1)]
)
def test_bad_arguments(name, value):
    with pytest.raises(ValueError, match=f"{name} must"):
        l1.pareto_curve(*identity_problem(), **{name: value})


def test_bad_evaluations():
    curve = l1.pareto_curve(*identity_problem(2), points=1)
    for tau, extrapolation, message in ((-1, 0, "non-negative"), ([1, 2, 3], 0, "broadcast"), (1, "cubic", "linear")):
        with pytest.raises(ValueError, match=message):
            curve(tau, extrapolation=extrapolation)
    assert torch.equal(curve(0), curve.residual_norm[0])


def test_plot_draws_every_item():
    curve = l1.pareto_curve(*identity_problem(2), points=4)
    lines = curve.plot(Figure().subplots(), color="red").get_lines()
    assert len(lines) == 6 and {line.get_color() for line in lines} == {"red"}
    np.testing.assert_array_equal(lines[5].get_xydata().T, [curve.tau[:, 1], curve.residual_norm[:, 1]])
