"""Against finite differences and closed forms."""

import pytest
import torch
from scipy.sparse.linalg import aslinearoperator
from torch.testing import assert_close

import torch_l1pareto as l1
from tests.autograd.problems import (
    DOUBLE,
    FORMS,
    TIGHT,
    Counted,
    check_gradients,
    closing_over,
    gradients,
    outputs,
    parameter_for,
    sparse_problem,
)
from torch_l1pareto import operators as ops
from torch_l1pareto.solver import columns

LABELS = torch.tensor([7, 2, 2, 7, 9, 9, 9, 4, 4, 0])
NORMS = {
    "weighted": (l1.L1, 10),
    "non-negative": (l1.NonNegativeL1, 10),
    "axis": (lambda w: l1.GroupL1(dim=0, weights=w), 5),
    "labels": (lambda w: l1.GroupL1(groups=LABELS, weights=w), 5),
}


@pytest.mark.parametrize("dtype", DOUBLE)
@pytest.mark.parametrize("form", FORMS)
def test_every_entry_of_the_jacobian(form, dtype, either_backward):
    A, b, _ = sparse_problem(3, 4, 2, dtype=dtype)
    check_gradients(lambda *a: outputs(FORMS[form](*a, **TIGHT)), A, b, parameter_for(form) / 2, fast_mode=False)


@pytest.mark.parametrize("dtype, real", [(torch.float64, False), (torch.complex128, False), (torch.complex128, True)])
@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("form", FORMS)
def test_every_norm(form, norm, dtype, real):
    A, _, _ = sparse_problem(dtype=dtype)
    b = (torch.rand(10) * 2).to(dtype) @ A.T + 0.05 * torch.randn(6, dtype=dtype)
    make, terms = NORMS[norm]

    def solve(A, b, parameter, w):
        A = ops.Matrix(A) @ ops.Reshape((2, 5), 10) if norm == "axis" else A
        return FORMS[form](A, b, parameter, norm=make(w), real=real, **TIGHT)

    inputs = (A, b, parameter_for(form), 0.5 + torch.rand(terms, dtype=torch.float64))
    assert solve(*inputs).tau > 0
    check_gradients(lambda *a: outputs(solve(*a)), *inputs)


@pytest.mark.parametrize("form", FORMS)
def test_batches_broadcast(form, either_backward):
    A = torch.randn(2, 1, 6, 10, dtype=torch.float64) / 6**0.5
    b, w = torch.randn(3, 6, dtype=torch.float64), 0.5 + torch.rand(3, 1, dtype=torch.float64)
    parameter = parameter_for(form) * torch.tensor([[1.0], [0.8]], dtype=torch.float64)
    check_gradients(lambda A, b, p, w: outputs(FORMS[form](A, b, p, norm=l1.L1(w), **TIGHT)), A, b, parameter, w)


@pytest.mark.parametrize("complex_part", ["A", "b"])
def test_real_and_complex_inputs_mix(complex_part):
    A, b, _ = sparse_problem(dtype=torch.complex128)
    A, b = (A, b.real) if complex_part == "A" else (A.real, b)
    check_gradients(lambda A, b: outputs(l1.bpdn(A, b, 0.5, **TIGHT)), A, b)


@pytest.mark.parametrize("dtype", DOUBLE)
@pytest.mark.parametrize("wrap", [closing_over, Counted, lambda M: Counted(M) @ ops.Identity(10)])
def test_tensors_that_a_users_operator_hides(wrap, dtype):
    A, b, _ = sparse_problem(batch=(2,), dtype=dtype)
    check_gradients(lambda M: outputs(l1.bpdn(wrap(M), b, 0.5, **TIGHT)), A)


def test_a_batch_that_a_users_operator_hides():
    A, b = torch.randn(3, 6, 10, dtype=torch.float64), torch.randn(6, dtype=torch.float64)
    check_gradients(lambda M, b: l1.bpdn(Counted(M), b, 0.5, **TIGHT).x[1:], A, b)


def test_b_through_an_operator_outside_torch():
    A, b, _ = sparse_problem()
    check_gradients(lambda b: outputs(l1.bpdn(aslinearoperator(A.numpy()), b, 0.5, **TIGHT)), b)


def test_a_parametrized_operator():
    A, b, _ = sparse_problem()
    operator = ops.Matrix(torch.nn.Parameter(A))
    torch.nn.utils.parametrize.register_parametrization(operator, "matrix", torch.nn.Tanh())
    found = torch.autograd.grad(l1.lasso(operator, b, 2.0, **TIGHT).x[0:5].sum(), list(operator.parameters()))
    assert_close(found, gradients(lambda A: l1.lasso(A.tanh(), b, 2.0, **TIGHT).x[0:5].sum(), A))


def test_sparse_matrix():
    A, b, _ = sparse_problem()
    (dense,) = gradients(lambda A: l1.bpdn(A, b, 0.5, **TIGHT).x.sum(), A)
    (sparse,) = gradients(lambda A: l1.bpdn(A.to_sparse(), b, 0.5, **TIGHT).x.sum(), A)
    assert_close(sparse, dense)


def test_blur_kernel():
    kernel, b = torch.rand(3, 3, dtype=torch.float64), torch.randn(2, 8, 8, dtype=torch.float64)
    W = ops.Wavelet((8, 8), "haar")
    check_gradients(lambda k, b: outputs(l1.lasso(ops.Blur((8, 8), k) @ W.H, b, 3.0, **TIGHT)), kernel, b)


def test_coil_maps_and_mask():
    maps, b = torch.randn(2, 2, 4, 4, dtype=torch.complex128), torch.randn(2, 4, 4, dtype=torch.complex128)
    mask, W = torch.rand(4, 4, dtype=torch.float64), ops.Wavelet((4, 4), "haar")
    check_gradients(lambda *a: outputs(l1.penalized(ops.Sense(*a) @ W.H, b, 0.3, **TIGHT)), maps, mask)


@pytest.mark.parametrize("dtype", DOUBLE)
def test_basis_pursuit_along_directions_that_keep_the_support(dtype, either_backward):
    A, _, x = sparse_problem(12, 16, 2, dtype=dtype)

    def solve(A, values, w):
        solution = l1.bp(A, A @ (values * (x != 0)), norm=l1.L1(w), **TIGHT)
        return solution.x, solution.residual, solution.tau

    check_gradients(solve, A, x, torch.ones(16, dtype=torch.float64))


@pytest.mark.parametrize("dtype", DOUBLE)
def test_basis_pursuit_with_a_square_matrix(dtype, either_backward):
    A, b = torch.randn(4, 4, dtype=dtype) + 4 * torch.eye(4), torch.randn(4, dtype=dtype)
    check_gradients(lambda A, b: outputs(l1.bp(A, b, **TIGHT))[:3], A, b)


def test_basis_pursuit_at_a_vertex(either_backward):
    A, b = torch.randn(4, 8, dtype=torch.float64), torch.randn(4, dtype=torch.float64)
    check_gradients(lambda A, b: outputs(l1.bp(A, b, **TIGHT))[:3], A, b)


@pytest.mark.parametrize("dtype", DOUBLE)
def test_lasso_whose_constraint_is_slack(dtype, either_backward):
    A, b = torch.randn(8, 3, dtype=dtype), torch.randn(8, dtype=dtype)
    check_gradients(lambda *a: outputs(l1.lasso(*a, **TIGHT)), A, b, torch.tensor(50.0, dtype=torch.float64))


@pytest.mark.parametrize("kernels", ["numba", "torch"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_jacobians_of_a_small_problem(dtype, kernels):
    A, b = torch.eye(2, dtype=dtype), torch.tensor([3.0, 4.0], dtype=dtype)

    def jacobians(form, parameter):
        inputs = (b, torch.tensor(parameter, dtype=dtype))
        return torch.autograd.functional.jacobian(lambda *a: form(A, *a, tol=1e-6).x, inputs)

    with l1.use_kernels(kernels):
        assert_close(jacobians(l1.bpdn, 2**0.5), (A, b.new_full((2,), -(0.5**0.5))), atol=1e-4, rtol=0)
        assert_close(jacobians(l1.lasso, 5.0), (A - 0.5, b.new_full((2,), 0.5)), atol=1e-4, rtol=0)
        assert_close(jacobians(l1.penalized, 1.0), (A, b.new_full((2,), -1.0)), atol=1e-4, rtol=0)


@pytest.mark.parametrize("batch", [(), (3,)])
def test_complex_gradients_are_the_same_on_numba_and_torch(batch):
    A, b, _ = sparse_problem(batch=batch, dtype=torch.complex128)
    found = []
    for kernels in "numba", "torch":
        with l1.use_kernels(kernels):
            x = l1.penalized(A, b.requires_grad_(), 0.05, **TIGHT).x
            found.append(torch.autograd.grad((x.real + 2 * x.imag).sum(), b)[0])
    assert found[0].norm() > 1
    assert_close(*found, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize(
    "build",
    [lambda t: 2 * t * torch.eye(2), lambda t: (2 * t) * ops.Identity(2), lambda t: closing_over(2 * t * torch.eye(2))],
)
def test_an_operator_that_is_no_leaf(build):
    t = torch.tensor(0.5, requires_grad=True)
    (gradient,) = torch.autograd.grad(l1.bpdn(build(t), torch.tensor([3.0, 4.0]), 2**0.5).x.sum(), t)
    assert gradient.item() == pytest.approx(-10, rel=1e-3)
    assert t.grad is None


def test_only_four_fields_carry_gradients():
    A, b, _ = sparse_problem()
    solution = l1.bpdn(A, b.requires_grad_(), 0.5)
    tracked = {name for name, value in vars(solution).items() if value is not None and value.requires_grad}
    assert tracked == {"x", "residual", "tau", "residual_norm"}
    assert not l1.bpdn(closing_over(A), b.detach(), 0.5).x.requires_grad


@pytest.mark.parametrize("requires_grad", [False, True])
def test_products_for_the_graph_are_counted(requires_grad):
    M, b, _ = sparse_problem()
    A = Counted(M.requires_grad_(requires_grad))
    assert l1.bpdn(A, b, 0.5).n_products == len(A.seen)


@pytest.mark.parametrize("max_memory", [None, 1])
@pytest.mark.parametrize("kind", ["shared", "per item", "measured points"])
def test_the_backward_pass_reuses_the_column_norms_of_a_shared_operator(kind, max_memory, monkeypatch):
    shape, probes, estimate = (32, 32), [], columns.column_squares
    monkeypatch.setattr(columns, "column_squares", lambda *given: probes.append(1) or estimate(*given))
    A = ops.Blur.gaussian(shape, 2.0) @ ops.Wavelet(shape).H
    if kind == "per item":
        A = ops.Diagonal(0.5 + torch.rand(2, *shape), ndim=2) @ A
    if kind == "measured points":
        A = ops.Sense(l1.problems.coil_maps(2, 32), l1.mri.line_mask(shape, 2, calibration=8)) @ A
    b, v = A(torch.randn(2, *shape, dtype=torch.float64) ** 3), torch.randn(2, *shape, dtype=torch.float64)

    def solve(b):
        return l1.penalized(A, b, 1e-3, max_memory=max_memory, real=True).x

    x = solve(b.requires_grad_())
    assert probes
    probes.clear()
    (found,) = torch.autograd.grad(x, b, v)
    assert bool(probes) == (kind == "per item")
    assert torch.equal(found, torch.func.vjp(solve, b.detach())[1](v)[0])  # which estimates them afresh
