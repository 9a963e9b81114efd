"""Matrices whose entries share a mean, and so have one singular value far above the rest."""

import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close

import torch_l1pareto as l1
from tests.solver.oracles import FORMS, assert_proved, cone_solution
from torch_l1pareto import operators as ops
from torch_l1pareto.kernels.choice import kernels_for
from torch_l1pareto.solver import deflation
from torch_l1pareto.solver.deflated import Deflated
from torch_l1pareto.solver.gauge import GainGauge, Gauge

pytestmark = pytest.mark.usefixtures("iterative")


def measured(M, noise=0.01, positive=False):
    """x, b and σ."""
    x = torch.zeros(M.shape[-1], dtype=M.dtype)
    x[torch.randperm(len(x))[: M.shape[-2] // 10]] = torch.randn(M.shape[-2] // 10, dtype=M.dtype)
    x, error = x.abs() if positive else x, noise * torch.randn(M.shape[-2], dtype=M.dtype)
    return x, M @ x + error, error.norm()


@pytest.mark.parametrize("scaled", [False, True])
def test_a_step_is_the_minimiser_in_the_stiffer_metric(scaled):
    kernels, gamma, alpha, radius = kernels_for(torch.device("cpu"), 1), 500.0, 0.3, 4.0
    x, old_x, g, old_g, a, gains = (torch.randn(1, 30, dtype=torch.float64).numpy() for _ in range(6))
    gains = (abs(gains) * scaled + 1).astype("f")
    a = (a + 2) / ((a + 2) ** 2 * gains).sum() ** 0.5
    inner = GainGauge(Gauge(kernels, None), gains) if scaled else Gauge(kernels, None)
    step = Deflated(inner, a, gamma).step((x, old_x), (g, old_g), 0.5, alpha, 0.0, radius)

    new = cp.Variable(30)
    move = new - (1.5 * x - 0.5 * old_x)[0]
    length2 = cp.square(move) @ (1 / gains[0].astype("d")) + gamma * cp.square(a[0] @ move)
    objective = cp.Minimize(length2 / (2 * alpha) - (1.5 * g - 0.5 * old_g)[0] @ move)
    cp.Problem(objective, [cp.norm1(new) <= radius]).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    assert step.x[0] == pytest.approx(new.value, abs=1e-4)
    assert step.length2 == pytest.approx(length2.value, rel=1e-4)


@pytest.mark.parametrize(("dtype", "kernels"), [(torch.float32, "numba"), (torch.float64, "torch")])
@pytest.mark.parametrize("form", ["bp", *FORMS])
def test_zeros_and_ones_take_few_more_steps_than_signs(form, dtype, kernels):
    M, found = (torch.rand(300, 900) < 0.5).to(dtype), []
    for A in M - 0.5, M:
        torch.manual_seed(1)
        x, b, sigma = measured(A, 0.01 * (form != "bp"))
        name, parameter = {"lasso": (form, 0.99 * x.abs().sum()), "penalized": (form, 0.3)}.get(form, ("bpdn", sigma))
        with l1.use_kernels(kernels):
            found.append(FORMS[name](A, b, parameter))
        assert_proved(name, A, b, parameter, found[-1])
    assert found[1].iterations < 4 * found[0].iterations


NORMS = {
    "weights": lambda w: (l1.L1(w), lambda x: (w.numpy() @ cp.abs(x), [])),
    "non-negative": lambda w: (l1.NonNegativeL1(w), lambda x: (w.numpy() @ x, [x >= 0])),
    "groups": lambda w: (
        l1.GroupL1(groups=torch.arange(len(w)) // 2),
        lambda x: (cp.sum(cp.norm(cp.reshape(x, (-1, 2), order="C"), axis=1)), []),
    ),
}


@pytest.mark.parametrize("digits", [0, 2], ids=["even columns", "uneven columns"])
@pytest.mark.parametrize("name", NORMS)
def test_other_norms_beside_a_cone_solver(name, digits):
    A = (torch.randn(50, 120, dtype=torch.float64) + 10) * 10 ** (digits * torch.rand(60).repeat_interleave(2))
    (_, b, _), (norm, expression) = measured(A, positive=True), NORMS[name](0.5 + torch.rand(120, dtype=torch.float64))
    solution = l1.penalized(A, b, 10**digits, norm=norm, tol=1e-8, max_iter=1000)
    assert_close(solution.x, cone_solution("penalized", A, b, 10**digits, expression), atol=2e-4, rtol=0)


def test_only_some_items_of_a_batch_have_a_mean():
    A = torch.randn(4, 60, 150, dtype=torch.float64) + torch.tensor([0, 30, 0, 3])[:, None, None]
    _, b, sigma = map(torch.stack, zip(*(measured(M, positive=True) for M in A), strict=True))
    together = l1.bpdn(A, b, sigma, max_iter=500)
    assert_proved("bpdn", A, b, sigma, together)
    for item in range(4):
        assert_close(together.tau[item], l1.bpdn(A[item], b[item], sigma[item]).tau, rtol=2e-3, atol=0)


def test_a_single_pixel_camera_over_wavelets():
    basis = ops.Wavelet((32, 32), "haar")
    A = ops.Matrix((torch.rand(400, 1024) < 0.5).float()) @ ops.Reshape((32, 32), 1024) @ basis.H
    noise = 0.1 * torch.randn(400)
    assert l1.bpdn(A, A(basis(l1.problems.sample_image("camera", 32))) + noise, noise.norm(), max_iter=600).converged


def test_a_blur_is_left_alone(monkeypatch):
    monkeypatch.setattr(deflation, "Deflated", None)
    A = ops.Blur.gaussian((32, 32), 2.0)
    for image in torch.ones(32, 32), torch.randn(32, 32) ** 5:
        assert l1.bpdn(A, A(image), 0.01 * A(image).norm()).converged


def test_a_matrix_of_rank_one_has_no_second_value():
    A = torch.rand(40, 1, dtype=torch.float64) * torch.rand(90, dtype=torch.float64)
    b = A[:, 0] + 0.01 * torch.randn(40)
    assert l1.bpdn(A, b, 0.1).converged
    assert l1.bpdn(A, b, 0.01, on_failure="ignore").status == l1.Status.INFEASIBLE


def test_uneven_columns_do_not_hide_a_mean_that_b_lacks():
    gains = 10 ** (2 * torch.rand(900, dtype=torch.float64) - 1)
    M = (torch.randn(200, 900, dtype=torch.float64) + 2) * gains
    x = measured(M)[0]
    x[gains.argmax()] -= x @ M.mean(0) / M.mean(0)[gains.argmax()]
    b = M @ x
    assert_proved("bpdn", M, b, 0.01 * b.norm(), l1.bpdn(M, b, 0.01 * b.norm(), max_iter=600))
