"""Small inputs that break comparable libraries. P is A = I, b = (3, 4), whose answer is (2, 3) in every form."""

import numpy as np
import pytest
import torch

import torch_l1pareto as l1
from tests.solver.oracles import FORMS, assert_proved, sparse_problem
from torch_l1pareto import operators as ops

EYE, B, X = torch.eye(2).double(), torch.tensor([3.0, 4.0]).double(), torch.tensor([2.0, 3.0]).double()
P = {"bpdn": 2**0.5, "lasso": 5.0, "penalized": 1.0}
every_form = pytest.mark.parametrize("form", FORMS)


@pytest.fixture
def solve(method):
    return lambda form, *arguments, **keywords: FORMS[form](*arguments, method=method, **keywords)


def assert_near(actual, expected, tol=1e-3):
    torch.testing.assert_close(actual, torch.as_tensor(expected, dtype=actual.dtype), rtol=tol, atol=tol)


@every_form
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_units_change_nothing_but_the_units(solve, form, dtype):
    plain = solve(form, EYE.to(dtype), B.to(dtype), P[form])
    for a, b in ((1, 1e-12), (1, 1e-5), (1, 1e13), (1, 1e-30), (1, 1e30), (1e6, 1), (1e-6, 1)):
        parameter = P[form] * {"bpdn": b, "lasso": b / a, "penalized": a * b}[form]
        sol = solve(form, a * EYE.to(dtype), b * B.to(dtype), parameter)
        assert sol.converged and sol.iterations == plain.iterations and sol.x.dtype == dtype
        assert_near(sol.x * a / b, X)


@every_form
@pytest.mark.parametrize(("dtype", "power"), [(torch.float32, 50), (torch.float64, 200)])
def test_a_long_solve_is_the_same_at_both_ends_of_the_range_of_scales(form, dtype, power):
    pulse, x = torch.exp(-(torch.arange(-20, 21, dtype=dtype) ** 2) / 32) / 10, torch.zeros(200, dtype=dtype)
    x[[50, 100, 115]] = 1
    b = ops.Convolution((200,), pulse)(x) + 0.001 * torch.randn_like(x)
    plain, *scaled = (
        FORMS[form](
            ops.Convolution((200,), a * pulse), b, {"bpdn": 0.015, "lasso": 2.9 / a, "penalized": a / 1000}[form]
        )
        for a in (1.0, 2.0**power, 2.0**-power)
    )
    for sol, a in zip(scaled, (2.0**power, 2.0**-power), strict=True):
        assert sol.iterations == plain.iterations >= 100
        assert_near(a * sol.x, plain.x)


@every_form
def test_running_out_of_iterations_is_no_success(solve, form):
    A, _, b = sparse_problem(noise=0.01)
    with pytest.warns(l1.ConvergenceWarning, match="MAX_ITER.*raise max_iter") as caught:
        sol = solve(form, A, b.expand(3, -1), {"lasso": 2.0}.get(form, 0.05), max_iter=1)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert (sol.status == l1.Status.MAX_ITER).all() and (sol.iterations == 1).all() and not sol.converged.any()
    torch.testing.assert_close(sol.residual, b - sol.x @ A.T)


def test_failure_can_raise_and_keeps_the_solution():
    A, _, b = sparse_problem()
    with pytest.raises(l1.ConvergenceError, match="MAX_ITER") as caught:
        l1.bp(A, b, max_iter=2, on_failure="raise")
    assert l1.Status(caught.value.solution.status) is l1.Status.MAX_ITER
    assert all(status.message for status in l1.Status)


@every_form
@pytest.mark.parametrize("seed", [0, 11])
def test_a_tolerance_below_round_off_stalls(solve, form, seed):
    A, _, b = sparse_problem(noise=0.01, seed=seed)
    sol = solve(form, A.float(), b.float(), {"lasso": 2.0}.get(form, 0.1), tol=1e-30, on_failure="ignore")
    assert sol.iterations < 2000 and sol.status in (l1.Status.STALLED, l1.Status.CONVERGED)
    assert sol.gap < 1e-4


def test_a_proof_beyond_the_precision_stalls(iterative):
    A, _, b = sparse_problem(40, 10, noise=0.01)
    with pytest.warns(l1.ConvergenceWarning, match="STALLED.*float64"):
        sol = l1.lasso(A.float(), b.float(), 1e9)  # the gap is τ times the round-off in Aᴴr
    assert sol.iterations < 1000
    assert_near(sol.x, torch.linalg.lstsq(A, b).solution, 1e-5)


@every_form
def test_a_broken_item_harms_no_other(solve, form):
    A = EYE.repeat(3, 1, 1)
    A[1, 0, 0] = torch.nan
    with pytest.warns(l1.ConvergenceWarning, match="NONFINITE in 1 of 3 items, first item 1"):
        sol = solve(form, A, B, P[form])
    assert sol.status.tolist() == [0, l1.Status.NONFINITE, 0] and sol.x.isfinite().all()
    assert_near(sol.x[::2], X.expand(2, 2))


@pytest.mark.parametrize(
    ("form", "b", "parameter"),
    [
        *((form, 0 * B, P[form]) for form in FORMS),
        ("bpdn", 0 * B, 0),
        ("bpdn", B, 5),
        ("lasso", B, 0),
        ("penalized", B, 4),
    ],
)
def test_trivial_problems_end_at_once(solve, form, b, parameter):
    sol = solve(form, EYE, b, parameter)
    assert sol.converged and sol.iterations == 0 and not sol.x.any() and sol.gap == 0
    assert torch.equal(sol.residual, b) and sol.dual.isfinite().all() and sol.lam.isfinite()


@every_form
def test_an_empty_batch(form):
    sol = FORMS[form](l1.operators.Fourier((4, 4)), torch.zeros(3, 0, 4, 4), 1.0)
    assert (
        sol.x.shape == (3, 0, 4, 4) and sol.status.shape == (3, 0) and sol.converged.all() and "Solution" in repr(sol)
    )


def test_an_infeasible_item_says_so_soon(solve):
    with pytest.warns(l1.ConvergenceWarning, match="INFEASIBLE in 1 of 2 items, first item 1 .residual_norm 1.:"):
        sol = solve("bpdn", [[1.0], [0.0]], [[1.0, 0.0], [1.0, 1.0]], 0.5)
    assert sol.status.tolist() == [l1.Status.CONVERGED, l1.Status.INFEASIBLE] and sol.iterations.max() < 50
    assert_near(sol.x[0], [0.5])
    assert_near(sol.residual_norm[1], 1.0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("share", [0.0, 0.8, 0.99])
def test_a_sigma_under_the_least_squares_residual(solve, dtype, share):
    A, _, b = sparse_problem(80, 30, noise=0.1)
    least = (b - A @ torch.linalg.lstsq(A, b).solution).norm()
    sol = solve("bpdn", A.to(dtype), b.to(dtype), share * least, on_failure="ignore")
    assert sol.status == l1.Status.INFEASIBLE and sol.iterations < 300
    assert sol.residual_norm == pytest.approx(least.item(), rel=1e-3)


@pytest.mark.parametrize("share", [0.0, 0.7])
def test_a_curve_that_flattens_out_is_infeasible(share):
    blur, noise = l1.operators.Blur.gaussian((64, 64), 2.0), 0.01 * torch.randn(64, 64)
    b = blur(l1.problems.phantom((64, 64)).abs().float()) + noise
    sol = l1.bpdn(blur @ l1.operators.Wavelet((64, 64)).H, b, share * noise.norm(), on_failure="ignore")
    assert sol.status == l1.Status.INFEASIBLE and sol.iterations <= 512


def test_ill_conditioning_is_not_infeasibility(iterative):
    sol = l1.bpdn(torch.diag(torch.tensor([1, 1e-4], dtype=torch.float64)), [1.0, 1.0], 0.5)
    assert sol.converged and sol.tau == pytest.approx(5001, rel=1e-2)


@every_form
def test_items_do_not_mix(solve, form):
    scale = torch.tensor([1.0, 100.0]).double()
    assert_near(solve(form, EYE, scale[:, None] * B, scale * P[form]).x, scale[:, None] * X)


@every_form
def test_a_stale_start_is_forgotten(solve, form):
    x0 = torch.tensor([10.0, 10.0]).double()
    sol = solve(form, EYE, B, P[form], x0=x0)
    assert_near(sol.x, X)
    assert torch.equal(sol.residual, B - sol.x) and x0.tolist() == [10, 10]


@pytest.mark.parametrize(
    ("A", "b", "tau", "real", "x"),
    [
        (np.eye(2), [3 + 0j, -4 + 0j], 5, False, [2 + 0j, -3 + 0j]),
        (np.eye(3), [3 + 4j, 0, 1], 2, False, [1.2 + 1.6j, 0, 0]),
        ([[1]], [1 + 1j], 10, True, [1.0]),
        (1j * np.eye(2), [3.0, 4.0], 5, False, [-2j, -3j]),
    ],
)
def test_complex_data(solve, A, b, tau, real, x):
    torch.testing.assert_close(solve("lasso", A, b, tau, real=real).x, torch.tensor(np.array(x)), atol=1e-3, rtol=0)


def test_groups_keep_their_phases(solve):
    b = torch.tensor([[3j, 4], [0.3, 0.4j]], dtype=torch.complex128)
    sol = solve("lasso", l1.operators.Identity((2, 2)), b, 2.5, norm=l1.GroupL1(dim=1))
    assert_near(sol.x, [[1.5j, 2], [0, 0]])


@every_form
@pytest.mark.parametrize(
    ("A", "b", "dtype"),
    [
        (EYE, B.to(torch.complex128), torch.complex128),
        (EYE.float(), B, torch.float64),
        (EYE, B.float(), torch.float64),
        (EYE.half(), B.half(), torch.float32),
        (EYE.bfloat16(), B.bfloat16(), torch.float32),
        (EYE.long(), B.long(), torch.float64),
        (EYE.tolist(), [3, 4], torch.float64),
        (EYE.numpy(), np.array([4.0, 3.0])[::-1], torch.float64),
        (EYE.to_sparse(), B.to(torch.complex128).conj(), torch.complex128),
        (EYE.T, B.repeat_interleave(2)[::2], torch.float64),
        (EYE.expand(3, 2, 2), B.expand(3, 2), torch.float64),
        (l1.FunctionOp(lambda x: x @ EYE, lambda y: y @ EYE, 2, 2), B.float(), torch.float64),
    ],
)
def test_mixed_inputs_are_promoted(form, A, b, dtype):
    sol = FORMS[form](A, b, P[form], tol=1e-6 if dtype == torch.float32 else 1e-15)
    assert sol.x.dtype == sol.residual.dtype == dtype and sol.tau.dtype == dtype.to_real()
    assert_near(sol.x, X.expand_as(sol.x), 1e-4 if dtype == torch.float32 else 1e-13)


@every_form
def test_a_wrong_adjoint_is_an_error(form):
    M = torch.tensor([[1.0, 2.0], [0.0, 1.0]]).double()
    with pytest.raises(ValueError, match="adjoint of FunctionOp.* is wrong"):
        FORMS[form](l1.FunctionOp(lambda x: x @ M.T, lambda y: y @ M.T, 2, 2), B, P[form])


@every_form
@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"b": [[1, 2], [1, np.nan]]}, ValueError, "b must be finite.* item 1"),
        ({"b": [[[1j, 2]], [[np.inf, 2]]]}, ValueError, r"b must be finite.* item \(1, 0\)"),
        ({"b": [1, 2, 3]}, ValueError, r"b has shape \(3,\), but Matrix\(2 x 2\) needs \(..., 2\)"),
        ({"b": "text"}, TypeError, "b must be"),
        ({"b": B.to("meta")}, ValueError, "b is on meta, but Matrix.* is on cpu"),
        ({"parameter": [1, -2]}, ValueError, "(sigma|tau|lam) must be finite and .* -2 in item 1"),
        ({"parameter": np.nan}, ValueError, "(sigma|tau|lam) must be finite"),
        ({"parameter": 1j}, TypeError, "must be real"),
        ({"parameter": [1, 2, 3], "b": torch.ones(2, 2)}, ValueError, r"do not broadcast: b \(2,\), \w+ \(3,\)"),
        ({"parameter": torch.ones(1, device="meta")}, ValueError, "is on meta, but b is on cpu"),
        ({"norm": l1.L1([[1, 1], [1, -1]])}, ValueError, "weights must be finite and positive.* item 1"),
        ({"norm": l1.L1([1, 0])}, ValueError, "weights must be finite and positive"),
        ({"norm": l1.L1([1, 2, 3])}, ValueError, r"weights has shape \(3,\)"),
        ({"norm": l1.GroupL1(dim=1)}, ValueError, "distinct axes of the unknown"),
        ({"norm": l1.GroupL1(groups=[0, 1, 1])}, ValueError, r"groups has shape \(3,\)"),
        ({"norm": l1.L1}, TypeError, "instance of Norm"),
        ({"x0": [1, np.inf]}, ValueError, "x0 must be finite"),
        ({"x0": [1, 2, 3]}, ValueError, "x0 has shape"),
        ({"tol": 0}, ValueError, "tol must be"),
        ({"gap_tol": -1}, ValueError, "gap_tol must be"),
        ({"max_iter": 1.5}, ValueError, "max_iter must be"),
        ({"method": "fista"}, ValueError, "method must be"),
        ({"on_failure": "pass"}, ValueError, "on_failure must be"),
        ({"callback": 3}, TypeError, "callback must be"),
        ({"iter_lim": 3}, TypeError, "unexpected keyword 'iter_lim'"),
    ],
)
def test_bad_arguments_are_named(form, changes, error, message):
    keywords = {"b": B, "parameter": P[form], "callback": pytest.fail, **changes}
    with pytest.raises(error, match=message):
        FORMS[form](EYE, keywords.pop("b"), keywords.pop("parameter"), **keywords)


@pytest.mark.parametrize("form", ["lasso", "penalized"])
def test_single_precision_proves_a_small_residual(solve, form):
    M, x, b = sparse_problem(60, 200, 8, torch.float32, noise=1e-4)
    single_only = l1.FunctionOp(lambda v: v @ M.T, lambda v: v @ M, 200, 60)
    parameter = 0.995 * x.abs().sum() if form == "lasso" else 3e-4
    sol = solve(form, single_only, b, parameter, max_iter=30_000)  # the paper's method is slow at so small a λ
    assert sol.converged and sol.x.dtype == torch.float32
    assert_proved(form, M, b, parameter, sol)


@pytest.mark.parametrize("form", ["lasso", "penalized"])
def test_a_stalled_refinement_starts_afresh(form):
    M, x, b = map(
        torch.stack, zip(*(sparse_problem(30, 80, 4, torch.float32, 1e-4, seed) for seed in range(24)), strict=True)
    )
    parameter = 0.995 * x.abs().sum(-1) if form == "lasso" else 5e-4
    sol = FORMS[form](l1.operators.Matrix(M), b, parameter, method="spg", max_iter=30_000)
    assert sol.converged.all()
    assert_proved(form, M, b, parameter, sol)


def test_one_huge_column_does_not_set_the_pace(iterative):
    A, _, b = sparse_problem(40, 60, 12, noise=0.02)
    A[:, 0] *= 3000
    for form, parameter in (("bpdn", 0.15), ("lasso", 5.0), ("penalized", 0.02)):
        sol = FORMS[form](A, b, parameter, max_iter=1500)
        assert sol.converged
        assert_proved(form, A, b, parameter, sol)


@pytest.mark.parametrize(("std", "noise", "most"), [(1, 0.003, 280), (2, 0.003, 450), (2, 0.01, 220)])
def test_a_faintly_noisy_image_needs_no_primal_dual_finish(std, noise, most):
    """That finish would start the descent over."""
    blur, W = l1.operators.Blur.gaussian((128, 128), std), l1.operators.Wavelet((128, 128))
    b = blur(l1.problems.sample_image("camera", 128)) + noise * torch.randn(128, 128)
    sol = l1.bpdn(blur @ W.H, b, 1.01 * noise * 128)
    assert sol.converged and sol.n_products < most
