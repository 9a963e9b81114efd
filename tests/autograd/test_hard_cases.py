"""Degenerate, inexact and failed solutions, and the derivatives that do not exist."""

import warnings

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d
from torch.autograd import forward_ad
from torch.testing import assert_close

import torch_l1pareto as l1
from tests.autograd.problems import (
    DOUBLE,
    FORMS,
    TIGHT,
    Counted,
    closing_over,
    distance,
    gradients,
    parameter_for,
    sparse_problem,
)
from torch_l1pareto import _backward, _linear
from torch_l1pareto import operators as ops
from torch_l1pareto.kernels.numbers import TensorNumbers
from torch_l1pareto.kernels.torch_kernels import TorchKernels

B = torch.tensor([3.0, 4.0], dtype=torch.float64)
EYE = torch.eye(2, dtype=torch.float64)


def number(value):
    return torch.tensor(value, dtype=torch.float64)


def jacobian(function, b):
    return torch.autograd.functional.jacobian(function, b)


@pytest.mark.parametrize(
    "form, b, parameter",
    [("bpdn", 0 * B, 1), ("bpdn", 0 * B, 0), ("bpdn", B, 5), ("bpdn", B, 9), ("lasso", B, 0), ("lasso", 0 * B, 1)]
    + [("penalized", B, 4), ("bpdn", B.expand(0, 2), 1), ("lasso", B * 1j, 0)],
)
def test_a_zero_solution_has_zero_gradients(form, b, parameter):
    def loss(A, b, parameter, w):
        solution = FORMS[form](A, b, parameter, norm=l1.L1(w))
        return solution.x.real.sum() + solution.tau.sum()

    assert not any(gradient.any() for gradient in gradients(loss, EYE, b, number(parameter), B))


def test_the_residual_of_a_zero_solution_is_b():
    assert_close(gradients(lambda b: l1.bpdn(EYE, b, 9).residual_norm, B)[0], B / 5)


@pytest.mark.parametrize("form, parameter", [("bpdn", 0.0), ("bpdn", 2**0.5), ("lasso", 5.0), ("penalized", 1.0)])
def test_duplicate_columns_share_the_change(form, parameter, method):
    single = jacobian(lambda b: FORMS[form](EYE, b, parameter, **TIGHT).x, B)
    shared = jacobian(lambda b: FORMS[form](EYE[:, [0, 0, 1]], b, parameter, **TIGHT).x, B)
    used = (FORMS[form](EYE[:, [0, 0, 1]], B, parameter, **TIGHT).x[:2] != 0).double()
    assert_close(shared, single[[0, 0, 1]] * torch.cat([used / used.sum(), number([1])])[:, None])


@pytest.mark.parametrize("dtype", [torch.float32, *DOUBLE])
def test_more_nonzeros_than_rows_give_the_smallest_change(dtype, iterative):
    A, b, v = torch.randn(20, 40, dtype=dtype), torch.randn(20, dtype=dtype), torch.randn(40, dtype=dtype)
    x = l1.lasso(A, b, 100.0).x
    at_A, at_b = gradients(lambda A, b: torch.vdot(v, l1.lasso(A, b, 100.0).x).real, A, b)
    assert distance(at_b, A.pinverse().mH @ v) < 0.02
    assert distance(at_A, -torch.outer(at_b, x.conj())) < 0.01


def test_a_redundant_frame_in_single_precision():
    frame, b = ops.UndecimatedWavelet((32, 32), level=2).H, l1.problems.phantom(32) + 0.02 * torch.randn(32, 32)
    v = torch.randn(frame.in_shape)
    (found,) = gradients(lambda b: (l1.bpdn(frame, b, 0.7).x * v).sum(), b)
    assert 0 < found.norm() < 100 * v.norm()


@pytest.mark.parametrize("dtype", DOUBLE)
@pytest.mark.parametrize("form, parameter", [("bpdn", 0.0), ("bpdn", 0.2), ("lasso", 13.0), ("penalized", 0.05)])
def test_default_tolerances_in_single_precision(form, parameter, dtype, either_backward):
    A, b, _ = sparse_problem(64, 256, 10, (4,), dtype, noise=0.2 if parameter else 0.0)
    v, single = torch.randn(4, 256, dtype=dtype), torch.complex64 if dtype.is_complex else torch.float32

    def loss(A, b, **keywords):
        return (FORMS[form](A, b, parameter, **keywords).x * v).real.sum()

    exact = gradients(lambda *a: loss(*a, tol=1e-8, gap_tol=1e-8), A, b)
    for found, expected in zip(gradients(loss, A.to(single), b.to(single)), exact, strict=True):
        assert distance(found, expected) < 0.03


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("data, gain", [(1e-12, 1), (1e13, 1), (1, 1e-6), (1, 1e6)])
def test_units(data, gain, dtype, either_backward):
    def loss(A, b, sigma):
        return l1.bpdn(A, b, sigma).x.real.sum()

    inputs, units = (*sparse_problem(dtype=dtype)[:2], torch.tensor(0.5)), (gain, data, data)
    scaled = gradients(loss, *(tensor * unit for tensor, unit in zip(inputs, units, strict=True)))
    for found, expected, unit in zip(scaled, gradients(loss, *inputs), units, strict=True):
        assert distance(found * (unit * gain / data), expected) < 0.01


def test_columns_of_very_different_sizes():
    d, b = torch.tensor([1e-3, 1.0, 1.0, 3.0]), torch.ones(4)
    (found,) = gradients(lambda b: l1.bp(ops.Diagonal(d), b, x0=b.detach() / d).x.sum(), b)
    assert_close(found, 1 / d, atol=0, rtol=0.02)


def test_entries_that_underflow(either_backward):
    b = torch.tensor([0, 1e-23, 1e-40, 3 + 4j], dtype=torch.complex64)
    for form, parameter in [(l1.bpdn, 0.0), (l1.bpdn, 1.0), (l1.lasso, 2.0), (l1.lasso, 9.0), (l1.penalized, 1e-30)]:
        for part in (b, b[:3]):
            inputs = [t.clone().requires_grad_() for t in (torch.eye(len(part)), part, torch.tensor(parameter))]
            solution = form(*inputs, on_failure="ignore")
            found = torch.autograd.grad(solution.x.real.sum() + solution.tau + solution.residual_norm, inputs)
            assert all(gradient.isfinite().all() for gradient in found)


@pytest.mark.parametrize("warm", [False, True])
def test_entries_that_have_yet_to_leave_do_not_blow_up_the_gradient(warm):
    # Nearly as many nonzeros as measurements, so that a few more make the columns dependent.
    mask, image = (torch.rand(64, 64) < 0.4).double(), l1.problems.sample_image("ascent", 64).double()
    A, b = ops.Diagonal(mask) @ ops.Wavelet((64, 64), "db2").H, mask * (image + 0.003 * torch.randn(64, 64))
    sigma, v = 0.003 * mask.norm(), torch.randn(64, 64, dtype=torch.float64)
    start = l1.bpdn(A, b, sigma) if warm else None

    def gradient(**keywords):
        return gradients(lambda b: (l1.bpdn(A, b, sigma, x0=start, **keywords).x * v).sum(), b)[0]

    found, exact = gradient(), gradient(tol=1e-7)
    assert found.norm() < 1.5 * exact.norm()
    assert (found * exact).sum() > 0.5 * found.norm() * exact.norm()


def test_an_item_without_a_cotangent_costs_nothing():
    M, b, _ = sparse_problem(batch=(4,))
    A, b = Counted(M), b.requires_grad_()
    x = l1.bpdn(A, b, 0.5).x
    A.seen.clear()
    assert not torch.autograd.grad(0 * x.sum(), b, retain_graph=True)[0].any() and not A.seen
    (gradient,) = torch.autograd.grad(x[0].sum(), b)
    assert gradient[0].any() and not gradient[1:].any() and set(A.seen) == {1}


def test_a_finished_item_stops_costing_work():
    M, b, _ = sparse_problem(30, 60, 12, (2,))
    A, b = Counted(M), torch.stack([b[0], M[:, 0]]).requires_grad_()
    x = l1.penalized(A, b, 0.05, **TIGHT).x
    A.seen.clear()
    x.sum().backward()
    assert A.seen.count(2) <= 10 < A.seen.count(1) - 10


def test_an_infeasible_item_has_the_gradient_of_its_least_squares_fit(either_backward):
    def loss(b, sigma):
        return l1.bpdn(EYE[:, :1], b, sigma, on_failure="ignore").x.sum()

    at_b, at_sigma = gradients(loss, number([[1, 0], [1, 1]]), number([0.5, 0.5]))
    assert_close((at_b, at_sigma), (number([[1, 0], [1, 0]]), number([-1, 0])), atol=1e-3, rtol=0)


def test_a_nonfinite_item_harms_no_other(either_backward):
    A = torch.stack([EYE, EYE * torch.nan])
    at_A, at_b = gradients(lambda A, b: l1.lasso(A, b, 5.0, on_failure="ignore").x.sum(0)[0], A, B)
    assert_close(at_b, number([0.5, -0.5]))
    assert at_A[0].isfinite().all() and not at_A[1].any()


@pytest.mark.parametrize("mapped", [False, True])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf, 1.7e308])
@pytest.mark.parametrize("first", [False, True])
def test_a_nonfinite_item_does_not_spoil_a_shared_factor(first, bad, mapped):
    def loss(d, M):
        A = ops.Matrix(M) @ ops.Diagonal(d) if first else ops.Diagonal(d) @ ops.Matrix(M)
        solution = l1.penalized(A, B, 0.1, on_failure="ignore")
        return solution.x.square().sum(), solution.status

    M, d = torch.stack([EYE + 0.25, number([[bad, 0], [bad, 1]])]), number([2, 3])
    gradient = torch.func.grad(loss, has_aux=True)
    found, status = torch.vmap(gradient, (None, 0))(d, M) if mapped else gradient(d, M)
    assert status.tolist() == [l1.Status.CONVERGED, l1.Status.NONFINITE]
    assert_close(found.sum(0) if mapped else found, gradient(d, M[0])[0])


def test_a_nonfinite_item_leaves_a_user_s_infinity_alone():
    class Capped(l1.LinearOp):
        def __init__(self, d):
            super().__init__(2, 2)
            self.d, self.cap = d, number(torch.inf)

        def forward(self, x):
            return x * torch.minimum(self.d, self.cap)

        adjoint = forward

    def at_d(M):
        return gradients(lambda d: l1.penalized(ops.Matrix(M) @ Capped(d), B, 0.1, on_failure="ignore").x.sum(), B)

    assert_close(at_d(torch.stack([EYE, EYE * torch.nan])), at_d(EYE))


def test_a_nonfinite_cotangent_stays_in_its_item(either_backward):
    b = B.repeat(2, 1).requires_grad_()
    l1.penalized(EYE, b, 1.0).x.backward(number([[1, 2], [torch.inf, 0]]))
    assert_close(b.grad[0], number([1, 2]))
    assert not b.grad[1].isfinite().all()


def test_an_unconverged_item_is_differentiated_on_the_support_it_reached(iterative):
    A, b, _ = sparse_problem(20, 40, 3)
    solution = l1.penalized(A, b.requires_grad_(), 0.2, callback=lambda progress: progress.iteration >= 4, **TIGHT)
    assert solution.status == l1.Status.STOPPED
    assert_close(torch.autograd.grad(solution.x.sum(), b)[0], A[:, solution.x != 0].pinverse().sum(0))


@pytest.mark.parametrize("max_iter", [0, 1, 5])
@pytest.mark.parametrize("form", FORMS)
def test_gradients_are_finite_after_any_number_of_iterations(form, max_iter):
    def loss(*arguments):
        return FORMS[form](*arguments, max_iter=max_iter, on_failure="ignore").x.square().sum()

    found = gradients(loss, *sparse_problem(20, 40, 3)[:2], parameter_for(form))
    assert all(gradient.isfinite().all() for gradient in found)


def test_a_failed_backward_solve_says_so(iterative):
    A, b, _ = sparse_problem(20, 40, 8, (2,))
    start, b = l1.lasso(A, b, 8.0, **TIGHT), b.requires_grad_()

    def backward(on_failure):
        l1.lasso(A, b, 8.0, x0=start, max_iter=2, on_failure=on_failure).x[1].square().sum().backward()

    with pytest.warns(l1.ConvergenceWarning, match="backward solve .* in 1 of 2 items, first item 1"):
        backward("warn")
    with pytest.raises(l1.ConvergenceError, match="backward solve"):
        backward("raise")
    backward("ignore")


@pytest.mark.parametrize("changed", ["A", "b", "sigma", "weights", "x"])
@pytest.mark.parametrize("wrap", [ops.Matrix, closing_over, Counted])
def test_a_change_in_place_before_backward_is_an_error(wrap, changed):
    leaf = B.clone().requires_grad_()
    given = {"A": EYE.clone(), "b": leaf * 1, "sigma": number(1.0), "weights": B.clone()}
    given["x"] = l1.bpdn(wrap(given["A"]), given["b"], given["sigma"], norm=l1.L1(given["weights"])).x
    with torch.no_grad():
        given[changed].mul_(1.001)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        given["x"].sum().backward()


@pytest.mark.parametrize("changed", ["mask", "maps"])
def test_so_is_a_change_to_an_array(changed):
    mask, maps = l1.mri.line_mask((16, 16), 2, calibration=4), l1.problems.coil_maps(2, 16)
    given = {"mask": mask, "maps": maps, "b": ops.Sense(maps, mask)(l1.problems.phantom(16))}
    given = {name: tensor.numpy().copy() for name, tensor in given.items()}
    x = l1.penalized(ops.Sense(given["maps"], given["mask"]), given["b"], number(0.1).requires_grad_()).x
    given[changed][:] = True if changed == "mask" else 1.01 * given[changed]
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        x.abs().sum().backward()


def test_an_array_for_b_may_be_refilled():
    b, sigma = B.numpy().copy(), number(2**0.5).requires_grad_()
    x = l1.bpdn(EYE.numpy(), b, sigma).x
    b[:] = 1e9
    assert_close(torch.autograd.grad(x.sum(), sigma)[0], number(-(2**0.5)))


def test_saved_tensors_may_be_compressed():
    b = (B + 0.123).requires_grad_()
    with torch.autograd.graph.saved_tensors_hooks(lambda t: (t.half(), t.dtype), lambda kept: kept[0].to(kept[1])):
        x = l1.penalized(EYE, b, 1.0).x
    assert_close(torch.autograd.grad(x[0], b)[0], EYE[0])


def test_an_x_that_underflows_is_no_change():
    b = (1e-30 * B).float().requires_grad_()
    l1.bp(1e12 * EYE.float().numpy(), b).x.sum().backward()
    assert_close(1e12 * b.grad, torch.ones(2))


def test_assigning_to_the_operator_before_backward_changes_nothing():
    A, b = ops.Matrix(EYE), B.clone().requires_grad_()
    x = l1.penalized(A, b, 1.0).x
    A.matrix = 2 * EYE
    assert_close(torch.autograd.grad(x[0], b)[0], EYE[0])


def test_an_adjoint_that_drops_the_gradient_is_an_error():
    M = EYE.clone().requires_grad_()
    with pytest.raises(RuntimeError, match="but its adjoint does not"):
        l1.bpdn(l1.FunctionOp(lambda x: x @ M.T, lambda y: y @ M.detach(), 2, 2), B, 1.0)


@pytest.mark.parametrize("learned", ["b", "scale"])
def test_a_users_norm_solves_but_refuses_a_gradient(learned):
    b, scale = B.clone().requires_grad_(learned == "b"), number(1.0).requires_grad_(learned == "scale")

    class Euclidean(l1.Norm):
        def value(self, x):
            return scale * x.norm(dim=1)

        def dual(self, g):
            return g.norm(dim=1) / scale

        def project(self, x, tau):
            return x * (tau / self.value(x)).clamp(max=1)[:, None]

    x = l1.lasso(EYE, b, 2.5, norm=Euclidean()).x
    assert_close(x, B / 2)
    with pytest.raises(NotImplementedError, match="norm=Euclidean has no gradient"):
        x.sum().backward()


def test_a_second_derivative_is_an_error():
    A, b = EYE.clone().requires_grad_(), B.clone().requires_grad_()
    at_A, at_b = torch.autograd.grad(l1.bpdn(A, b, 1.0).x[0], (A, b), create_graph=True)
    assert_close((at_A, at_b), gradients(lambda A, b: l1.bpdn(A, b, 1.0).x[0], A, b))
    for first, second in [(at_A, b), (at_b, b), (at_b, A)]:
        with pytest.raises(NotImplementedError, match="no second derivative"):
            torch.autograd.grad(first.sum(), second, retain_graph=True)
    with pytest.raises(NotImplementedError, match="no second derivative"):
        torch.func.jacrev(torch.func.grad(lambda b: l1.bpdn(EYE, b, 1.0).x[0]))(B)


def test_forward_mode_is_an_error():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch's own forward-mode rules use its deprecated scripting
        for transform in (torch.func.jacfwd, torch.func.hessian):
            with pytest.raises(NotImplementedError, match="no forward-mode derivative"):
                transform(lambda b: l1.bpdn(EYE, b, 1.0).tau)(B)
        for wrap in (ops.Matrix, closing_over):
            with torch.no_grad(), forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward-mode"):
                l1.bpdn(wrap(forward_ad.make_dual(EYE, EYE)), B, 1.0)


def test_batched_cotangents_of_the_old_vmap_are_an_error():
    with pytest.raises(NotImplementedError, match="use torch.func.jacrev"):
        torch.autograd.functional.jacobian(lambda b: l1.bpdn(EYE, b, 1.0).x, B, vectorize=True)


@pytest.mark.parametrize("dtype", DOUBLE)
def test_an_accelerator_is_read_once_in_sixteen_iterations(dtype, monkeypatch):
    M, b, _ = sparse_problem(40, 80, 25, (3,), dtype)
    A, b = Counted(M), b.requires_grad_()
    loss = l1.lasso(A, b, 18.0, tol=1e-10).x.real.sum()
    (expected,) = torch.autograd.grad(loss, b, retain_graph=True)
    reads, read = [], TensorNumbers.read
    monkeypatch.setattr(TensorNumbers, "read", lambda *arguments: reads.append(len(A.seen)) or read(*arguments))
    monkeypatch.setattr(_backward, "kernels_for", lambda device, items: TorchKernels(device, on_host=False))
    assert_close(torch.autograd.grad(loss, b)[0], expected)
    products_between = torch.tensor(reads[:-1]).diff()
    assert len(products_between) > 1 and (products_between == 2 * 16).all()


@pytest.mark.parametrize("scale", [2.0**-80, 2.0**80])
def test_single_precision_gradients_do_not_depend_on_the_units_of_b(scale):
    A, b = torch.randn(20, 50, requires_grad=True), torch.randn(3, 20, requires_grad=True)
    sigma = torch.tensor(0.5, requires_grad=True)
    losses = ((l1.bpdn(A, unit * b, unit * sigma).x / unit).square().sum() for unit in (scale, 1.0))
    torch.testing.assert_close(*(torch.autograd.grad(loss, (A, b, sigma)) for loss in losses))


@pytest.mark.parametrize("shape", [(40, 100), (100, 300)])
def test_an_exact_answer_on_coherent_atoms_has_its_exact_gradient(shape, with_or_without_qr):
    rng, lam = np.random.default_rng(0), 3e-5
    A = torch.tensor(gaussian_filter1d(rng.standard_normal(shape), 4, 1))
    A, v = A / A.norm(dim=0), torch.tensor(rng.standard_normal(shape[1]))
    b = torch.tensor(rng.standard_normal((6, shape[1])) * (rng.random((6, shape[1])) < 0.06)) @ A.T
    b = (b + 1e-4 * torch.tensor(rng.standard_normal(b.shape))).requires_grad_()
    x = l1.penalized(A, b, lam).x
    for found, support in zip(torch.autograd.grad((x @ v).sum(), b)[0], x != 0, strict=True):
        expected = torch.linalg.pinv(A[:, support]).T @ v[support]
        assert (found - expected).norm() < 0.05 * expected.norm()


@pytest.mark.parametrize("dense", [False, True])
def test_neighbouring_spikes_have_their_gradient_in_single_precision(dense, with_or_without_qr):
    A = ops.Convolution((300,), torch.exp(-(torch.arange(-40.0, 41) ** 2) / 72), "zero")
    M, x = A.to_dense(), torch.zeros(300).scatter(0, torch.rand(300).topk(8).indices, 0.5 + torch.rand(8))
    b, v, step = (A(x) + 1e-3 * torch.randn(300)).requires_grad_(), torch.randn(300), 1e-8 * torch.eye(300).double()
    moved = l1.bpdn(M.double(), torch.stack([b.detach() + step, b.detach() - step]), 0.018).x @ v.double()
    expected = (moved[0] - moved[1]) / 2e-8
    (found,) = torch.autograd.grad(l1.bpdn(M if dense else A, b, 0.018, gap_tol=1e-5).x @ v, b)
    assert (found - expected).norm() < 0.05 * expected.norm()


def test_duplicate_groups_get_no_finer_solve_in_single_precision(monkeypatch):
    solves, solve = [], _linear._least_squares
    monkeypatch.setattr(_linear, "_least_squares", lambda *a: solves.append(1) or solve(*a))
    A, x = torch.randn(40, 60).repeat(1, 2) / 40**0.5, torch.randn(100, 120) * (torch.rand(100, 120) < 0.04)
    b = (x @ A.T + 0.01 * torch.randn(100, 40)).requires_grad_()
    sol = l1.penalized(A, b, 0.05, norm=l1.GroupL1(groups=torch.arange(120) // 2))
    (sol.x * torch.randn(120)).sum().backward()
    assert (sol.gap.abs() < 4e-7).any() and len(solves) == 1


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128, torch.float32])
def test_duplicates_whose_phases_differ_a_little_have_a_modest_gradient(dtype):
    A = torch.randn(40, 30, dtype=dtype).repeat(1, 3) / 40**0.5
    x = torch.randn(400, 90, dtype=dtype) * (torch.rand(400, 90) < 0.06)
    b, v = x @ A.T + 0.01 * torch.randn(400, 40, dtype=dtype), torch.randn(400, 90, dtype=dtype)
    norm = l1.L1() if dtype.is_complex else l1.GroupL1(groups=torch.arange(90) // 2)
    (found,) = gradients(lambda b: (l1.penalized(A, b, 0.05, norm=norm).x * v).real.sum(), b)
    # Changes of the fit are no longer than those of b, and copies that share a change only shorten it.
    assert (found.norm(dim=1) < v.norm(dim=1) / torch.linalg.svdvals(A[:, :30])[-1]).all()
