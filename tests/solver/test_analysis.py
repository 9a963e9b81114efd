import itertools
import math
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_l1pareto as l1
from torch_l1pareto import Status
from torch_l1pareto import operators as ops
from torch_l1pareto.solver import analysis

TIGHT = {"tol": 1e-7, "gap_tol": 1e-6, "max_iter": 30_000}
BOTH_STEPS = pytest.mark.parametrize("proximal", [False, True], ids=["dual step", "proximal map"])


def steps(m=20, n=30, noise=0.05, dtype=torch.float64, seed=0, proximal=False):
    """Random measurements of a piecewise constant signal: A, b, σ, L. A factor hides the `proximal` map of L."""
    generator = torch.Generator().manual_seed(seed)
    A, levels, error = (torch.randn(shape, dtype=dtype, generator=generator) for shape in ((m, n), 3, m))
    b = A @ levels.repeat_interleave(n // 3)
    sigma = noise * b.norm().item()
    L = ops.FiniteDifference(n)
    return A, b + error * (sigma / error.norm()), sigma, L if proximal else 1.0 * L


def cone_solution(A, b, sigma, L, weights=1.0, groups=1, real=False):
    """The optimum and the minimiser, for `groups` equal blocks of rows of L that share two-norms."""
    A, L = (l1.as_operator(M).to_dense().numpy() for M in (A, L))
    x = cp.Variable(A.shape[1], complex=b.is_complex() and not real)
    moduli = cp.abs(L @ x) if groups == 1 else cp.norm(cp.reshape(L @ x, (groups, -1), order="C"), axis=0)
    residual = A @ x - b.flatten().numpy()
    fit = cp.norm(residual) <= sigma if sigma else residual == 0
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(weights, moduli))), [fit]).solve(cp.CLARABEL), x.value


@pytest.mark.parametrize("kernels, proximal", [("numba", False), ("numba", True), ("torch", True)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("noise", [0.1, 0.001, 0])
def test_agrees_with_a_cone_solver(noise, dtype, kernels, proximal):
    A, b, sigma, L = steps(noise=noise, dtype=dtype, proximal=proximal)
    optimum, x = cone_solution(A, b, sigma, L)
    with l1.use_kernels(kernels):
        default, tight = (l1.bpdn_analysis(A, b, sigma, L, **keywords) for keywords in ({}, TIGHT))
    assert default.tau == pytest.approx(optimum, rel=2e-3)
    assert tight.tau == pytest.approx(optimum, rel=1e-5)
    np.testing.assert_allclose(tight.x, x, atol=1e-3)
    assert (b - A @ default.x).norm() <= sigma + 1e-4 * max(sigma, b.norm() / 100)
    assert default.converged and default.gap.isnan() and default.x.dtype == dtype


@pytest.mark.parametrize("isotropic", [False, True])
def test_total_variation_deblurring_with_some_weights_zero(isotropic):
    image = torch.zeros(9, 8, dtype=torch.float64)
    image[2:6, 3:7], image[4:, :3] = 1, 2
    A, L = ops.Blur.gaussian((9, 8), 0.7), ops.FiniteDifference((9, 8))
    b = A(image) + 0.05 * torch.randn_like(image)
    weights = torch.rand((9, 8) if isotropic else (2, 9, 8), dtype=torch.float64)
    weights[weights < 0.2] = 0
    norm = l1.GroupL1(dim=0, weights=weights) if isotropic else l1.L1(weights)
    optimum, _ = cone_solution(A, b, 0.4, L, weights.flatten().numpy(), groups=1 + isotropic)
    assert l1.bpdn_analysis(A, b, 0.4, L, norm=norm, **TIGHT).tau == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("isotropic", [False, True])
def test_the_fused_pass_of_total_variation_takes_the_steps_of_the_torch_kernels(isotropic):
    A, L = ops.Blur.gaussian((20, 24), 1.0), ops.FiniteDifference((20, 24))
    b = torch.randn(3, 20, 24, dtype=torch.float64).cumsum(-1)
    weights = 0.5 + torch.rand(3, *L.out_shape[isotropic:], dtype=torch.float64)
    norm, found = l1.GroupL1(dim=0, weights=weights) if isotropic else l1.L1(weights), []
    for kernels in ("numba", "torch"):
        with l1.use_kernels(kernels):
            found.append(l1.bpdn_analysis(A, b, torch.tensor([15, 20, 30]), L, norm=norm, tol=1e-2))
    assert found[0].converged.all() and torch.equal(found[0].iterations, found[1].iterations)
    torch.testing.assert_close(found[0].x, found[1].x)


def test_a_users_own_norm():
    class Two(l1.Norm):
        def value(self, x):
            return x.flatten(1).norm(dim=1)

        def shrink(self, x, threshold):
            return x * (1 - threshold / self.value(x)).clamp(min=0)[:, None, None]

    A, b, sigma, L = steps()
    optimum, _ = cone_solution(A, b, sigma, L, groups=30)
    assert l1.bpdn_analysis(A, b, sigma, L, norm=Two()).tau == pytest.approx(optimum, rel=2e-3)


def test_a_real_unknown_under_complex_data_and_a_complex_transform():
    A, b, _, _ = steps(m=8, dtype=torch.complex128)
    L = torch.randn(40, 30, dtype=torch.complex128)
    solution = l1.bpdn_analysis(A, b, 1.0, L, real=True, **TIGHT)
    assert solution.x.dtype == torch.float64
    assert solution.tau == pytest.approx(cone_solution(A, b, 1.0, L, real=True)[0], rel=1e-5)


def test_the_identity_transform_gives_bpdn_and_its_multipliers():
    A, b, sigma, _ = steps(noise=0.3)
    ours, theirs = l1.bpdn_analysis(A, b, sigma, ops.Identity(30), **TIGHT), l1.bpdn(A, b, sigma, **TIGHT)
    for field in ("x", "residual", "dual", "tau", "lam"):
        torch.testing.assert_close(getattr(ours, field), getattr(theirs, field), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("of_A", "of_b", "of_L"), [(1, 1e-12, 1), (1, 1e13, 1), (1e6, 1, 1), (1e-6, 1, 1e5)])
def test_units_change_nothing(of_A, of_b, of_L, device):
    A, b, sigma, L = steps(dtype=torch.float32)
    A, b = A.to(device), b.to(device)
    plain, scaled = l1.bpdn_analysis(A, b, sigma, L), l1.bpdn_analysis(of_A * A, of_b * b, of_b * sigma, of_L * L)
    torch.testing.assert_close(scaled.x * (of_A / of_b), plain.x, rtol=0, atol=1e-3)
    assert abs(scaled.iterations - plain.iterations) <= 8 and scaled.x.dtype == torch.float32


def test_each_item_gets_its_solo_answer_status_and_count():
    problems = [steps(m=40, noise=noise, seed=seed) for seed, noise in enumerate([0.1, 0, 0.02, 0.3, 0.1, 0.1])]
    A, b = (torch.stack([problem[i] for problem in problems]) for i in (0, 1))
    sigma = torch.tensor([problem[2] for problem in problems], dtype=torch.float64) * torch.tensor(
        [1, 1, 1, 0.1, 20, 1]
    )
    weights, scales, L = torch.rand(6, 1, 30).double() + 0.5, torch.rand(6, 30).double() + 1, problems[0][3]

    def solve(i):
        transform = L @ ops.Diagonal(scales[i], ndim=1)
        return l1.bpdn_analysis(
            ops.Matrix(A[i]), b[i], sigma[i], transform, norm=l1.L1(weights[i]), on_failure="ignore"
        )

    together = solve(slice(None))
    assert together.status.tolist() == [0, 0, 0, Status.INFEASIBLE, 0, 0] and together.iterations[4] == 0
    for i in range(6):
        alone = solve(i)
        torch.testing.assert_close(together.x[i], alone.x, rtol=0, atol=1e-6)
        assert (together.iterations[i], together.n_products[i]) == (alone.iterations, alone.n_products)


def test_trivial_problems():
    A, b, _, L = steps()
    solution = l1.bpdn_analysis(A, torch.stack([0 * b, b]), torch.tensor([0, 1.01]) * b.norm(), L)
    assert solution.converged.all() and not solution.x.any() and not solution.iterations.any()
    assert l1.bpdn_analysis(A, b.expand(0, -1), 1.0, L).x.shape == (0, 30)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_optimum_of_zero_is_recognised(dtype):
    b = 5 + 0.1 * torch.randn(12, 12, dtype=dtype)
    solution = l1.bpdn_analysis(ops.Identity((12, 12)), b, 3.0, ops.FiniteDifference((12, 12)))
    assert solution.x.std() < 1e-3 and solution.residual_norm <= 3.001
    free = l1.bpdn_analysis(ops.Identity((12, 12)), b, 0.1, ops.Identity((12, 12)), norm=l1.L1(0.0))
    assert free.tau == 0 and free.residual_norm <= 0.1001


@BOTH_STEPS
def test_an_unreachable_sigma_is_reported_soon_with_the_least_residual(proximal):
    A, b, _, L = steps(m=60, noise=0.2, proximal=proximal)
    least = (b - A @ torch.linalg.lstsq(A, b).solution).norm().item()
    with pytest.warns(l1.ConvergenceWarning, match="INFEASIBLE"):
        solution = l1.bpdn_analysis(A, b, 0.8 * least, L)
    assert solution.iterations < 300 and solution.residual_norm == pytest.approx(least, rel=1e-2)
    blind = l1.bpdn_analysis([[1.0], [0.0]], [0.0, 1.0], 0.5, [[1.0]], on_failure="ignore")
    assert blind.status == Status.INFEASIBLE and blind.residual_norm == 1


def test_ill_conditioning_is_not_taken_for_infeasibility():
    solution = l1.bpdn_analysis(np.diag([1, 1e-2]), [1.0, 1.0], 0.1, np.eye(2))
    assert solution.x[1] == pytest.approx(90, rel=1e-3)
    worse = l1.bpdn_analysis(np.diag([1, 1e-3]), [1.0, 1.0], 0.1, np.eye(2), max_iter=1000, on_failure="ignore")
    assert worse.status != Status.INFEASIBLE


@BOTH_STEPS
def test_every_exit_reports_its_true_numbers(proximal):
    A, b, sigma, L = steps(proximal=proximal)
    for status, keywords in [
        (Status.MAX_ITER, {"max_iter": 0}),
        (Status.MAX_ITER, {"max_iter": 7}),
        (Status.STOPPED, {"callback": lambda progress: progress.iteration == 3}),
        (Status.STALLED, {"gap_tol": 1e-30}),
    ]:
        solution = l1.bpdn_analysis(A, b, sigma, L, on_failure="ignore", **keywords)
        assert solution.status == status
        torch.testing.assert_close(solution.residual, b - A @ solution.x)
        torch.testing.assert_close(solution.tau, L(solution.x).abs().sum())
    with pytest.raises(l1.ConvergenceError, match="MAX_ITER"):
        l1.bpdn_analysis(A, b, sigma, L, max_iter=2, on_failure="raise")


@pytest.mark.parametrize("norm", [None, l1.GroupL1(dim=0)], ids=repr)
def test_slow_progress_in_single_precision_is_no_stall(norm):
    """So large a σ leaves a nearly flat image, whose last steps are close to round-off."""
    b = l1.problems.sample_image("camera", 48) + 0.009 * torch.randn(48, 48)
    solution = l1.bpdn_analysis(ops.Identity(b.shape), b, 0.47 * b.norm(), ops.FiniteDifference(b.shape), norm=norm)
    assert solution.converged and solution.iterations > 300


def test_a_sigma_that_a_flat_image_meets_gives_one():
    mask = (torch.rand(48, 48) < 0.6).float()
    b = mask * l1.problems.sample_image("aero", 48)
    solution = l1.bpdn_analysis(ops.Diagonal(mask), b, 0.5 * b.norm(), ops.FiniteDifference(b.shape), max_iter=1500)
    assert solution.converged and solution.x.std() < 1e-3 * solution.x.mean()


@pytest.mark.parametrize("buffers", [1, 2])
@pytest.mark.parametrize("kernels", ["auto", "torch"])
def test_operators_may_reuse_the_memory_of_their_results(kernels, buffers):
    A, b, sigma, L = steps()

    def reusing(f):
        memory, turns = {}, itertools.cycle(range(buffers))
        return lambda x: memory.setdefault(((y := f(x)).shape, next(turns)), y).copy_(y)

    with l1.use_kernels(kernels):
        found = l1.bpdn_analysis(A, b, sigma, l1.FunctionOp(reusing(L), reusing(L.H), L.in_shape, L.out_shape))
        torch.testing.assert_close(found.x, l1.bpdn_analysis(A, b, sigma, L).x)
        maps = (lambda x: x @ A.T), (lambda y: y @ A)
        plain, found = (l1.bpdn(l1.FunctionOp(*pair, 30, 20), b, sigma) for pair in (maps, map(reusing, maps)))
        assert found.converged and torch.equal(found.x, plain.x)


def test_the_norm_is_not_computed_while_the_end_is_far():
    A, b, sigma, L = steps()
    calls, counts = [], []
    counted = l1.FunctionOp(lambda x: calls.append(1) or L(x), L.H, L.in_shape, L.out_shape)
    for max_iter in (0, 0, 20):  # the first solve also checks the adjoint
        calls.clear()
        l1.bpdn_analysis(A, b, sigma, counted, max_iter=max_iter, tol=1e-7, on_failure="ignore")
        counts.append(len(calls))
    assert counts[2] - counts[1] == 20


@BOTH_STEPS
def test_a_nan_in_one_items_operator_harms_no_other(proximal):
    A, b, sigma, L = steps(proximal=proximal)
    broken = torch.stack([A, A * math.nan])
    solution = l1.bpdn_analysis(ops.Matrix(broken), b, sigma, L, on_failure="ignore")
    assert solution.status.tolist() == [Status.CONVERGED, Status.NONFINITE] and solution.x.isfinite().all()


@BOTH_STEPS
def test_history_follows_the_iterates(proximal):
    A, b, sigma, L = steps(proximal=proximal)
    seen = []
    solution = l1.bpdn_analysis(A, b, sigma, L, history=True, callback=lambda now: seen.append(L(now.x).abs().sum()))
    torch.testing.assert_close(solution.history.tau[1:], torch.stack(seen))
    assert solution.history.residual_norm[-1] == solution.residual_norm


@BOTH_STEPS
def test_warm_starts(proximal):
    A, b, sigma, L = steps(proximal=proximal)
    cold = l1.bpdn_analysis(A, b, sigma, L, **TIGHT)
    assert l1.bpdn_analysis(A, b, sigma, L, x0=cold).iterations <= 4
    other = l1.bpdn_analysis(A, b, sigma, ops.Identity(30))
    for start in (other, l1.bpdn(A, b, sigma), torch.full((30,), 10.0), torch.zeros(30)):
        assert l1.bpdn_analysis(A, b, sigma, L, x0=start).tau == pytest.approx(cold.tau.item(), rel=2e-3)


@pytest.mark.parametrize("exact", [False, True])
def test_a_warm_start_is_left_as_it_was(exact):
    """Under the identity, the transform's products are their own arguments."""
    A, b, sigma, _ = steps()
    problem = A, b, 0.0 if exact else sigma, l1.FunctionOp(lambda x: x, lambda p: p, 30, 30)
    start = l1.bpdn_analysis(*problem, max_iter=5, on_failure="ignore")
    before = [tensor.clone() for tensor in (start.x, start.dual, start._p)]
    solution = l1.bpdn_analysis(*problem, x0=start)
    assert solution.tau == pytest.approx(l1.bpdn(*problem[:3], **TIGHT).tau.item(), rel=2e-3)
    assert all(map(torch.equal, before, (start.x, start.dual, start._p)))


@pytest.mark.parametrize("too_low", [(0.2, 1), (1, 0.2)])
def test_underestimated_norms_are_corrected(too_low, monkeypatch):
    A, b, sigma, L = steps()
    expected, estimate = l1.bpdn_analysis(A, b, sigma, L).tau.item(), analysis.curvatures
    monkeypatch.setattr(analysis, "curvatures", lambda *given: (tuple(np.multiply(estimate(*given)[0], too_low)), None))
    assert l1.bpdn_analysis(A, b, sigma, L).tau == pytest.approx(expected, rel=2e-3)


@BOTH_STEPS
@pytest.mark.parametrize("share", [0.992, 0.999])
def test_a_norm_that_is_barely_too_low_is_corrected(share, proximal, monkeypatch):
    """Basis pursuit takes reflected steps, which have no margin."""
    A, b, _, L = steps(noise=0.5, proximal=proximal)
    true, estimate = torch.linalg.matrix_norm(A, 2).item() ** 2, analysis.curvatures
    monkeypatch.setattr(analysis, "curvatures", lambda *at: ((np.float64(share * true), estimate(*at)[0][1]), None))
    solution = l1.bpdn_analysis(A, b, 0.0, L, tol=1e-8)
    assert solution.converged and solution.tau == pytest.approx(cone_solution(A, b, 0.0, L)[0], rel=1e-5)


def test_a_users_operators_are_counted_and_their_adjoints_checked():
    A, b, sigma, L = steps()
    calls = []
    counted = l1.FunctionOp(lambda x: calls.append(1) or x @ A.T, lambda y: calls.append(1) or y @ A, 30, 20)
    solution = l1.bpdn_analysis(counted, b, sigma, l1.FunctionOp(L, L.H, L.in_shape, L.out_shape))
    assert solution.n_products == len(calls)
    with pytest.raises(ValueError, match="adjoint"):
        l1.bpdn_analysis(A, b, sigma, l1.FunctionOp(lambda x: x.cumsum(-1), lambda y: y.cumsum(-1), 30, 30))


@pytest.mark.parametrize("learned", range(5))
def test_a_backward_pass_is_refused(learned):
    A, b, sigma, _ = steps()
    inputs = [A, b, torch.tensor(sigma), torch.eye(30).double(), torch.ones(30).double()]
    inputs[learned].requires_grad_()
    solution = l1.bpdn_analysis(*inputs[:4], norm=l1.L1(inputs[4]))
    with pytest.raises(RuntimeError, match="bpdn_analysis is not differentiable"):
        (solution.x.sum() + inputs[learned].sum()).backward()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"transform": ops.FiniteDifference(29)}, ValueError, r"transform .* takes shape \(29,\)"),
        ({"sigma": -1.0}, ValueError, "sigma must be"),
        ({"b": torch.full((20,), math.nan)}, ValueError, "b must be finite"),
        ({"norm": l1.L1(-torch.ones(30))}, ValueError, "weights must be finite and non-negative"),
        ({"norm": l1.L1(torch.ones(7))}, ValueError, "weights has shape"),
        ({"norm": l1.L1(torch.ones(3, 1, 30)), "sigma": [1.0, 2.0]}, ValueError, "do not broadcast"),
        ({"norm": l1.NonNegativeL1()}, TypeError, "finite everywhere"),
        ({"method": "spg"}, ValueError, "method must be 'auto'"),
        ({"steps": 3}, TypeError, "unexpected keyword 'steps'"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        l1.bpdn_analysis(**dict(zip(("A", "b", "sigma", "transform"), steps(), strict=True)) | change)


@pytest.mark.parametrize("warm", [False, True])
def test_an_offset_does_not_make_the_objective_pass_for_zero(warm):
    t = torch.linspace(0, 1, 100, dtype=torch.float64)
    b = (t - 0.3).abs() + 0.01 * torch.randn_like(t)
    solve = partial(l1.bpdn_analysis, ops.Identity(100), sigma=0.1, transform=torch.eye(100).double().diff(2, 0))
    raised = solve(b + 1000, x0=b + 1000 if warm else None)
    assert raised.tau.item() == pytest.approx(solve(b).tau.item(), rel=0.02)


def test_a_faintly_noisy_line_has_no_second_differences():
    line, error = torch.linspace(0, 1, 200, dtype=torch.float64), 1e-4 * torch.randn(200, dtype=torch.float64)
    sol = l1.bpdn_analysis(ops.Identity(200), line + error, 1.1 * error.norm(), torch.eye(200).double().diff(2, 0))
    assert sol.converged and sol.tau < 0.01 * error.diff(2).abs().sum()
