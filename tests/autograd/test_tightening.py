"""Gradients among similar columns, where a proved x may use a neighbour that the minimiser does not."""

import warnings

import pytest
import torch
from torch.testing import assert_close

import torch_l1pareto as l1
from tests.autograd.problems import FORMS
from torch_l1pareto import _backward
from torch_l1pareto import operators as ops

pytestmark = pytest.mark.filterwarnings("ignore:the gradient may be far off")


def tones(items):
    """Sums of tones from a grid four times as fine as 40 samples resolve, and a gradient at x for each."""
    A = torch.exp(2j * torch.pi * torch.outer(torch.arange(40.0), torch.arange(160.0)) / 160) / 40**0.5
    x = torch.randn(items, 160, dtype=A.dtype) * (torch.rand(items, 160) < 0.08)
    return A, x @ A.T + 0.01 * torch.randn(items, 40, dtype=A.dtype), torch.randn_like(x)


def spikes(items):
    A = ops.Convolution((300,), torch.exp(-(torch.arange(-30.0, 31) ** 2) / 32), "zero")
    x = torch.zeros(items, 300).scatter(1, torch.rand(items, 300).topk(8).indices, 0.5 + torch.rand(items, 8))
    return A, A(x) + 3e-3 * torch.randn(items, 300), torch.randn(items, 300)


def pulled_back(form, A, b, parameter, v, **keywords):
    b = b.clone().requires_grad_()
    return torch.autograd.grad(FORMS[form](A, b, parameter, **keywords).x, b, v)[0]


def by_dense_algebra(A, x, lam, v):
    """The gradient at b of the penalized form at its minimiser x, over real and imaginary parts."""
    A, v, x = A[:, x != 0], v[x != 0], x[x != 0]
    M = torch.cat([torch.cat([A.real, -A.imag], 1), torch.cat([A.imag, A.real], 1)])
    across = torch.cat([torch.diag(-x.sgn().imag), torch.diag(x.sgn().real)])
    p = torch.linalg.solve(M.T @ M + across * (lam / x.abs()) @ across.T, torch.cat([v.real, v.imag]))
    return torch.complex(*(M @ p).chunk(2))


def errors_on_tones(items=32):
    A, b, v = tones(items)
    best = l1.penalized(A.cdouble(), b.cdouble(), 0.03, tol=1e-11)
    expected = torch.stack(
        [by_dense_algebra(A.cdouble(), x, 0.03, w) for x, w in zip(best.x, v.cdouble(), strict=True)]
    )
    return (pulled_back("penalized", A, b, 0.03, v) - expected).norm(dim=1) / expected.norm(dim=1)


def test_tones_have_the_gradient_of_the_minimiser():
    errors = errors_on_tones()
    assert errors.max() < 1 and errors.quantile(0.9) < 0.05


def test_where_nothing_settles_the_gradient_keeps_a_sane_size(monkeypatch):
    monkeypatch.setattr(_backward, "_revise", lambda *arguments: None)
    assert 1 < errors_on_tones(items=64).max() < 100


def test_default_bpdn_on_complex_spikes_has_the_gradient_at_its_own_sigma():
    A, errors = ops.Convolution((128,), torch.exp(-(torch.arange(-20.0, 21).double() ** 2) / 18), "zero"), []
    for _ in range(12):
        x = torch.zeros(128, dtype=torch.cdouble).scatter(
            0, torch.randperm(128)[:4], torch.randn(4, dtype=torch.cdouble)
        )
        noise, v, direction = 0.002 * A(x).norm() * torch.randn_like(x), torch.randn_like(x), torch.randn_like(x)
        b, sigma = A(x) + noise, noise.norm()
        up, down = (l1.bpdn(A, b + h * direction, sigma, tol=1e-11, gap_tol=1e-11).x for h in (1e-7, -1e-7))
        found = torch.vdot(pulled_back("bpdn", A, b, sigma, v), direction).real
        errors.append(abs(found / (torch.vdot(v, up - down).real / 2e-7) - 1))
    assert sorted(errors)[-2] < 0.1


def test_default_bpdn_on_spikes_has_about_the_gradient_of_the_minimiser():
    A, b, v = spikes(8)
    M, step, sigma = A.to_dense().double(), 1e-8 * torch.eye(300).double(), 0.055
    moved = l1.bpdn(M, torch.stack([b[:, None] + step, b[:, None] - step]), sigma).x
    expected = ((moved[0] - moved[1]) * v[:, None]).sum(2) / 2e-8
    errors = (pulled_back("bpdn", A, b, sigma, v) - expected).norm(dim=1) / expected.norm(dim=1)
    assert errors.max() < 1 and errors.median() < 0.05


@pytest.fixture
def tightenings(monkeypatch):
    """The number of items in each."""
    sizes, tightened = [], _backward.tightened
    monkeypatch.setattr(_backward, "tightened", lambda *a: sizes.append(len(a[-1])) or tightened(*a))
    return sizes


@pytest.mark.parametrize("form, parameter", [("bpdn", 0.1), ("lasso", 2.0), ("penalized", 0.03)])
def test_unlike_columns_need_no_second_solve(form, parameter, tightenings):
    A, x = torch.randn(60, 120, dtype=torch.complex64) / 60**0.5, torch.randn(16, 120) * (torch.rand(16, 120) < 0.04)
    assert pulled_back(form, A, x.cfloat() @ A.T + 0.01 * torch.randn(16, 60), parameter, x.cfloat() + 1).any()
    assert not tightenings


def test_a_nearly_full_support_needs_no_second_solve(tightenings):
    A, b = torch.randn(60, 160, dtype=torch.complex64) / 60**0.5, torch.randn(16, 60, dtype=torch.complex64)
    assert pulled_back("penalized", A, b, 1e-3, torch.randn(16, 160, dtype=b.dtype)).any()
    assert not tightenings


def test_each_item_keeps_its_own_operator_weights_and_parameter(tightenings):
    A, b, v = tones(12)
    scales, weights, lam = 1 + torch.rand(12, 1, 1), 1 + 0.01 * torch.rand(12, 160), 0.003 + 0.003 * torch.rand(12)
    v[::3] = 0

    def found(*tensors, **keywords):
        A, b, lam, w = leaves = [t.unflatten(0, (3, 4)).requires_grad_() for t in tensors]
        x = l1.penalized(A, b, lam, norm=l1.L1(w), **keywords).x
        return [g.flatten(0, 1).reshape(12, -1) for g in torch.autograd.grad(x, leaves, v.view(x.shape).to(x.dtype))]

    given = found(A * scales, b, lam, weights)
    assert len(tightenings) == 1 and 0 < tightenings[0] <= 8
    exact = found((A * scales).cdouble(), b.cdouble(), lam.double(), weights.double(), tol=1e-11)
    for gradient, expected in zip(given, exact, strict=True):
        assert ((gradient - expected).norm(dim=1) <= 0.3 * expected.norm(dim=1)).all()


def test_a_users_operator_sees_single_precision_alone(tightenings, no_working_set):
    (A, b, v), seen = spikes(4), set()
    own = l1.FunctionOp(lambda x: seen.add(x.dtype) or A(x), lambda y: seen.add(y.dtype) or A.H(y), (300,), (300,))
    assert pulled_back("bpdn", own, b, 0.055, v).isfinite().all()
    assert tightenings and seen == {torch.float32}


def test_the_answer_and_the_callback_are_left_alone(tightenings, no_working_set):
    (A, b, v), calls = spikes(2), []
    x = l1.bpdn(A, b.requires_grad_(), 0.055, callback=calls.append).x
    before, count = x.detach().clone(), len(calls)
    first, second = (torch.autograd.grad(x, b, v, retain_graph=True)[0] for _ in range(2))
    assert tightenings and torch.equal(x, before) and len(calls) == count
    assert_close(first, second)


def complex_twins():
    """A matrix whose columns come in nearly equal pairs, and eight items of data."""
    M = torch.randn(40, 30, dtype=torch.complex64) / 40**0.5
    M = torch.cat([M, M + 2e-4 * torch.randn_like(M)], 1)
    return M, (torch.randn(8, 60, dtype=torch.complex64) * (torch.rand(8, 60) < 0.1)) @ M.T


def test_complex_twins_have_about_the_gradient_of_the_minimiser():
    (M, b), v = complex_twins(), torch.randn(8, 60, dtype=torch.complex64)
    given = pulled_back("penalized", 1.0 * ops.Matrix(M), b, 0.05, v)
    M, b, v = M.cdouble(), b.cdouble(), v.cdouble()
    direction = torch.randn_like(b)
    up, down = (l1.penalized(1.0 * ops.Matrix(M), b + h * direction, 0.05, tol=1e-11).x for h in (1e-5, -1e-5))
    expected = (v.conj() * (up - down)).real.sum(1) / 2e-5
    assert ((given.conj() * direction).real.sum(1) / expected - 1).abs().median() < 0.02


@pytest.mark.parametrize("on_failure", ["warn", "raise", "ignore"])
def test_a_doubt_that_remains_is_a_warning_and_never_an_error(on_failure, no_working_set):
    M, b = complex_twins()
    A, b = 1.0 * ops.Matrix(M), b.requires_grad_()
    loss = (l1.penalized(A, b, 0.05, on_failure=on_failure).x * torch.randn(60)).real.sum()
    if on_failure == "ignore":
        with warnings.catch_warnings(action="error"):  # a mark would lose to the module's
            loss.backward()
    else:
        with pytest.warns(l1.ConvergenceWarning, match=r"may be far off in \d of 8 items"):
            loss.backward()
    assert b.grad.isfinite().all()


@pytest.mark.parametrize("max_memory", [None, 1e5])
def test_some_items_of_an_operator_that_hides_its_batch(max_memory, tightenings):
    A, b, v = spikes(4)
    scales, v[0] = 1 + torch.rand(4, 1), 0
    hiding = l1.FunctionOp(lambda x: A(x) * scales, lambda y: A.H(y * scales), 300, 300)
    found = pulled_back("bpdn", hiding, b * scales, 0.055 * scales[:, 0], v, max_memory=max_memory) * scales
    assert 0 < sum(tightenings) < 4 and (max_memory is None or max(tightenings) == 1)
    expected = pulled_back("bpdn", A.to_dense().double(), b.double(), 0.055, v.double())
    # Such an operator gets no exact finish, so only the last item, whose spikes lie apart, can be settled.
    assert not found[0].any() and found.isfinite().all() and (found - expected)[3].norm() < 0.01 * expected[3].norm()


def test_a_linear_solve_that_grows_too_long_is_not_spoilt_at_its_end(monkeypatch):
    monkeypatch.setattr(_backward, "_revise", lambda *arguments: None)
    A = torch.randn(40, 30, dtype=torch.complex128) / 40**0.5
    A = torch.cat([A, A + 1e-3 * torch.randn_like(A) / 40**0.5], 1)
    b, v = (torch.randn(64, 60, dtype=A.dtype) * (torch.rand(64, 60) < 0.1)) @ A.T, torch.randn(64, 60, dtype=A.dtype)
    found = pulled_back("penalized", 1.0 * ops.Matrix(A), b, 0.05, v)
    # Columns that differ by 10⁻³ amplify v by about the reciprocal of that.
    assert (found.norm(dim=1) < v.norm(dim=1) / 1e-3).all()
