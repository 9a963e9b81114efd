"""The working-set finish under local operators: long trains of spikes and fields of stars."""

from functools import partial
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.optimize import nnls

import torch_l1pareto as l1
from tests.solver.oracles import FORMS, cone_solution
from torch_l1pareto import operators as ops
from torch_l1pareto.kernels.numba_local import descend
from torch_l1pareto.solver import last_resort, working_local, working_set, working_set_budget, working_start

TIGHT = {"gap_tol": 1e-5}
every_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def pulse(std, dtype=torch.float64):
    return torch.exp(-((torch.arange(-4 * std, 4 * std + 1, dtype=dtype) / std) ** 2) / 2)


def measured(A, count, noise=0.003, dtype=torch.float64):
    """So many spikes, their echo with this share of noise, and the norm of that."""
    x = torch.zeros(A.in_shape, dtype=dtype)
    x.view(-1)[torch.randperm(x.numel())[:count]] = 0.5 + torch.rand(count, dtype=dtype)
    e = torch.randn_like(A(x))
    e *= noise * A(x).norm() / e.norm()
    return x, A(x) + e, e.norm().item()


def train(n=4000, std=4, count=80, noise=0.003, dtype=torch.float64):
    A = ops.Convolution((n,), pulse(std, dtype), "zero")
    return A, *measured(A, count, noise, dtype)


def assert_minimiser(A, b, sigma, sol, positive=False):
    """BPDN's proof at the tight gap, recomputed in double precision."""
    x, y, b = sol.x.double(), *(v.to(torch.promote_types(v.dtype, torch.float64)) for v in (sol.dual, b))
    g = A.H(y).real
    assert (b - A(x)).norm() <= sigma + 4e-6 * b.norm() and (x.min() >= 0 or not positive)
    assert (b.conj() * y).sum().real - sigma * y.norm() >= (1 - 1e-5) * x.abs().sum() * (
        g if positive else g.abs()
    ).max()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("positive", [False, True])
def test_a_train_is_a_cone_solvers(form, positive, begun):
    (A, _, b, sigma), weights = train(1500, 3, 40), 1 + torch.rand(1500, dtype=torch.float64) / 100
    parameter = {"bpdn": sigma, "lasso": 38.0, "penalized": 0.003}[form]
    sol = FORMS[form](A, b, parameter, norm=(l1.NonNegativeL1 if positive else l1.L1)(weights), **TIGHT)
    assert len(begun) == 1 and sol.iterations == 100 and sol.gap < 1e-8
    cone = (lambda x: (weights.numpy() @ x, [x >= 0])) if positive else (lambda x: (weights.numpy() @ cp.abs(x), []))
    expected = cone_solution(form, A.to_dense(dtype=b.dtype), b, parameter, cone)
    torch.testing.assert_close(sol.x, expected, atol=0.005, rtol=0)


def camera(dtype):
    pixels = torch.zeros(160, 160, dtype=torch.bool)
    pixels[::2, ::2] = True
    return ops.Restriction((160, 160), pixels) @ ops.Blur.gaussian((160, 160), 2.0)


def by_fft(dtype):
    spectrum = torch.fft.rfft(torch.nn.functional.pad(pulse(3, dtype), (0, 6000 - 25)).roll(-12)).real
    return l1.FunctionOp(*[lambda v: torch.fft.irfft(torch.fft.rfft(v) * spectrum)] * 2, 6000, 6000)


FIELDS = {
    "stars": (lambda dtype: ops.Blur.gaussian((160, 120), 2.0), 150),
    "a camera's pixels": (camera, 150),
    "a volume": (lambda dtype: ops.Blur.gaussian((8, 64, 64), 1.2), 60),
    "a wide pulse": (lambda dtype: ops.Convolution((12000,), pulse(16, dtype), "circular"), 60),
    "a function": (by_fft, 150),
}


@every_dtype
@pytest.mark.parametrize("field", FIELDS)
def test_fields_are_proved(field, dtype, begun):
    make, count = FIELDS[field]
    _, b, sigma = measured(A := make(dtype), count, 0.01, dtype)
    sol = l1.bpdn(A, b, sigma, norm=l1.NonNegativeL1(), max_iter=300, **TIGHT)
    assert begun[-1].finished
    assert_minimiser(A, b, sigma, sol, positive=True)


def test_a_convolution_needs_few_probes(begun):
    A = ops.Convolution((160, 160), torch.outer(pulse(2), pulse(2)), "circular")
    _, b, sigma = measured(A, 200)
    sol = l1.bpdn(A, b, sigma, **TIGHT)
    assert begun and sol.iterations == 100 and sol.n_products < 300
    assert_minimiser(A, b, sigma, sol)


def test_products_do_not_grow_with_the_signal():
    for n in 3000, 30_000:
        A, _, b, sigma = train(n, count=n // 50)
        sol = l1.bpdn(A, b, sigma, **TIGHT)
        assert sol.iterations == 100 and sol.n_products < 400
        assert_minimiser(A, b, sigma, sol)
    assert sol.x.count_nonzero() > 1000


@every_dtype
def test_spikes_without_noise_are_recovered(dtype):
    A, x, b, _ = train(noise=0, dtype=dtype)
    sol = l1.bp(A, b, max_iter=100, **TIGHT)
    assert (sol.x - x).norm() < 0.01 * x.norm()


def test_a_lasso_ends_when_its_residual_vanishes(begun):
    A, x, b, _ = train(noise=0)
    sol = l1.lasso(A, b, 1.001 * x.sum(), max_iter=100, **TIGHT)
    assert begun[-1].finished and (b - A(sol.x)).norm() < 1e-6 * b.norm()


@every_dtype
def test_a_real_x_under_a_complex_pulse(dtype, begun):
    A = ops.Convolution((4000,), pulse(4, dtype) * torch.exp(0.1j * torch.arange(33)), "zero")
    _, b, sigma = measured(A, 80, dtype=dtype)
    assert_minimiser(A, b, sigma, l1.bpdn(A, b, sigma, real=True, max_iter=100, **TIGHT))
    assert begun


@pytest.mark.parametrize("boundary", ["zero", "circular", "uneven"])
@pytest.mark.parametrize("shape", [(2000,), (3, 600), (40, 50)])
def test_the_gram_matrix_is_the_operators(shape, boundary, monkeypatch):
    A = ops.Convolution(
        shape, torch.rand([3, 5][-len(shape) :], dtype=torch.float64) + 0.1, boundary.replace("uneven", "zero")
    )
    if boundary == "uneven":  # which a stencil would almost fit
        A = ops.Diagonal(1 + 1e-4 * (torch.rand(shape) < 0.05).double()) @ A
    M, b, grams = A.to_dense(dtype=torch.float64), measured(A, 9)[1], []

    def fill(problem, layout, start, intake, budget, *_):
        grams.append(gram := working_start.tools(problem, layout, intake, budget)[0])
        budget.left = np.inf
        for new in torch.randperm(layout.size)[:300].split([200, 1, 99]):
            assert gram.add(new.numpy(), np.inf)

    monkeypatch.setattr(working_set, "_FIRST", 20)
    monkeypatch.setattr(working_set, "_optimum", fill)
    monkeypatch.setattr(working_set, "affordable", lambda *a: working_start.affordable(*a[:4], True, a[5])[:1])
    l1.penalized(A, b, 1e-6, gap_tol=1e-14, max_iter=20, on_failure="ignore")
    columns = M[:, grams[0].index]
    np.testing.assert_allclose(grams[0].matrix.toarray(), columns.T @ columns, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("positive", [False, True])
def test_the_sweeps_solve_a_gram_matrix_that_is_larger_than_a_block(positive):
    rng = np.random.default_rng(0)
    M = rng.standard_normal((600, 200))
    b, price, x = M @ rng.uniform(-0.2, 1, 200), rng.uniform(5, 10, 200), np.zeros(200)
    G, g, moves = sp.csr_array(M.T @ M), M.T @ b, np.zeros(200)
    descend((G.indptr, G.indices, G.data), G.diagonal(), price, positive, (x, moves, g), 1e-10, 1e-11, 1e10)
    np.testing.assert_allclose(g, M.T @ (b - M @ x), atol=1e-9)
    np.testing.assert_allclose(moves, x, atol=1e-13)
    # With the signs known, the price is a shift of b.
    signs = np.where(x != 0, np.sign(x), 1 if positive else np.sign(g))
    expected = nnls(M * signs, b - np.linalg.pinv(M.T) @ (signs * price))[0] * signs
    assert np.count_nonzero(x) > 140 and (x.min() < 0) != positive
    np.testing.assert_allclose(x, expected, atol=1e-8)


@pytest.mark.parametrize("norm", [l1.L1(), l1.NonNegativeL1()])
def test_scaled_columns_are_finished_in_the_callers_units(norm, begun, monkeypatch):
    monkeypatch.setattr(working_set, "_FIRST", 200)
    (blur, _, b, sigma), gains = train(), torch.ones(4000, dtype=torch.float64)
    gains[::50] = 40
    sol = l1.bpdn(A := blur @ ops.Diagonal(gains), b, sigma, norm=norm, max_iter=200, **TIGHT)
    assert begun[-1].finished
    assert_minimiser(A, b, sigma, sol, positive=isinstance(norm, l1.NonNegativeL1))


@every_dtype
def test_each_item_of_a_batch_has_its_own_pulse(dtype, begun):
    pulses = torch.stack([pulse(4, dtype), pulse(4, dtype) ** 2, pulse(4, dtype) ** 0.8])
    singles = [ops.Convolution((8000,), one, "zero") for one in pulses]
    _, b, sigma = zip(*(measured(A, 160, dtype=dtype) for A in singles), strict=True)
    sol = l1.bpdn(ops.Convolution((8000,), pulses, "zero"), torch.stack(b), torch.tensor(sigma), max_iter=300, **TIGHT)
    assert len(begun) >= 3
    for item, A in enumerate(singles):
        assert_minimiser(A, b[item], sigma[item], SimpleNamespace(x=sol.x[item], dual=sol.dual[item]))


def test_a_users_operator_gets_its_usual_input_and_every_product_is_counted(begun):
    (blur, _, b, sigma), seen = train(std=3, noise=0.01, dtype=torch.float32), []
    A = l1.FunctionOp(*[lambda v: seen.append((v.shape, v.dtype)) or blur(v)] * 2, 4000, 4000)
    with torch.no_grad():
        sol = l1.bpdn(A, b, sigma, **TIGHT)
    assert begun[-1].finished and set(seen) == {((4000,), torch.float32)} and sol.n_products == len(seen)


def test_probes_in_double_precision_are_counted(monkeypatch):
    (A, _, b, sigma), made, apply = train(dtype=torch.float32), [], l1.solver.products.Products.apply
    monkeypatch.setattr(l1.solver.products.Products, "apply", lambda *a: made.append(a[2].dtype) or apply(*a))
    assert l1.bpdn(A, b, sigma, **TIGHT).n_products == len(made) > made.count(np.float64) > 20


def test_a_rough_answer_gives_way_to_an_exact_one(begun, monkeypatch):
    monkeypatch.setattr(working_local, "_PATIENCE", 0)
    monkeypatch.setattr(working_local, "_ROUGH", np.inf)
    monkeypatch.setattr(working_set, "_FIRST", 900)
    A, _, b, _ = train(1000, count=10)
    assert l1.penalized(A, b, 0.001, gap_tol=1e-8, max_iter=900).converged and begun[-1]._error > 1e-3


@pytest.mark.parametrize(("n", "noise", "gap"), [(500, 3e-6, 1e-7), (20_000, 3e-6, 1e-5), (4000, 0.01, 1e-12)])
def test_a_lasso_gets_the_digits_that_its_gap_needs(n, noise, gap):
    A, x, b, _ = train(n, 4, n // 50, noise)
    sol = l1.lasso(A, b, x.sum(), gap_tol=gap, max_iter=300)
    bound = ((b * sol.dual).sum() - x.sum() * A.H(sol.dual).abs().max()) / sol.dual.norm()
    assert (b - A(sol.x)).norm() * (1 - gap) <= bound + 1e-14 * b.norm()


def test_a_matrix_is_not_copied_for_its_probes(begun):
    blur, _, b, sigma = train(2000, count=40, dtype=torch.float32)
    A = 1.0 * ops.Matrix(sp.csr_array(blur.to_dense().numpy()))
    assert l1.bpdn(A, b, sigma, **TIGHT).converged and begun[-1]._columns.error > 1e-7


def hidden(A):
    return l1.FunctionOp(A, A.H, A.in_shape, A.out_shape)


def test_a_users_wide_pulse_in_single_precision_does_not_overshoot(begun):
    A, _, b, sigma = train(20_000, 16, 100, 0.01, torch.float32)
    assert l1.bpdn(hidden(A), b, sigma, gap_tol=5e-5, max_iter=300).converged and begun[-1].finished


def test_rounds_that_gain_nothing_end(begun, monkeypatch):
    monkeypatch.setattr("torch_l1pareto.kernels.numba_local.descend", lambda *_: 0.0)
    monkeypatch.setattr(working_set, "_FIRST", 2000)
    A, _, b, _ = train(20_000, 16, 100)
    l1.penalized(A, b, 0.01, max_iter=2000, on_failure="ignore", **TIGHT)
    assert not begun[-1].finished and begun[-1]._budget.left > 0.5 * begun[-1]._budget._allowance


def test_an_attempt_that_gains_digits_outlasts_its_allowance(begun, monkeypatch):
    monkeypatch.setattr(working_set_budget, "_CREDIT", -10)
    A = ops.Blur.gaussian((160, 160), 1.0)
    _, b, sigma = measured(A, 1000, 0.01)
    solve = partial(l1.bpdn, A, b, sigma, max_iter=100, on_failure="ignore", **TIGHT)
    assert solve().converged
    monkeypatch.setattr(working_set_budget, "_RESTORED", 0)
    assert not solve().converged and len(begun) == 2


def test_steps_that_are_near_their_end_are_left_to_it(begun):
    A = ops.Convolution((20_000,), torch.randn(33, dtype=torch.float64), "circular")
    assert 100 < l1.penalized(A, measured(A, 1000, 0.03)[1], 0.1, gap_tol=1e-7).iterations < 200 and not begun


def test_a_window_that_was_misjudged_gives_no_wrong_answer(begun):
    blur, far = train()[0], torch.zeros(4000, dtype=torch.float64)
    far[500:1500] = 0.2  # a stretch with a second echo, which none of the three samples has
    forward, adjoint = lambda x: blur(x + (far * x).roll(300, -1)), lambda y: blur(y) + far * blur(y).roll(-300, -1)
    A = l1.FunctionOp(forward, adjoint, 4000, 4000)
    _, b, sigma = measured(A, 80)
    assert_minimiser(A, b, sigma, l1.bpdn(A, b, sigma, **TIGHT))
    assert begun


def beside_plain_steps(request, *arguments, **keywords):
    solve = partial(l1.bpdn, *arguments, on_failure="ignore", **keywords)
    tried = solve()
    request.getfixturevalue("no_working_set")
    return tried, solve()


def test_an_operator_that_is_not_local_pays_two_products(begun, request):
    A = ops.Restriction((20_000,), torch.arange(2500)) @ ops.DCT((20_000,))
    tried, plain = beside_plain_steps(request, A, *measured(A, 300)[1:], max_iter=110, **TIGHT)
    assert not begun and tried.x.equal(plain.x) and tried.n_products - plain.n_products == 2 + 2  # and as many to thin


def test_too_little_memory_ends_the_attempt_before_its_probes(begun, request):
    A, _, b, sigma = train(20_000, count=800)
    tried, plain = beside_plain_steps(request, A, b, sigma, max_iter=110, max_memory=2**20, **TIGHT)
    assert begun and tried.x.equal(plain.x) and tried.n_products - plain.n_products <= 8


def test_a_sigma_out_of_reach_leaves_the_steps_alone(begun, request):
    A, _, b, sigma = train()
    tried, plain = beside_plain_steps(request, A, b, 0.8 * sigma, norm=l1.NonNegativeL1(), max_iter=310, **TIGHT)
    assert len(begun) == 2 and tried.x.equal(plain.x)


@pytest.mark.parametrize("shape", [0, 1])
def test_the_last_resort_takes_spikes_but_keeps_a_shape(shape, begun, last_resort_only, monkeypatch, request):
    monkeypatch.setattr(last_resort, "_MANY", 600)
    A, x = ops.Convolution((8000,), pulse(6), "zero"), torch.zeros(8000, dtype=torch.float64)
    x[50:7000:100] = 1
    x[7400:7801] = shape * pulse(50) / 4
    e = 1e-4 * torch.randn_like(x)
    tried, plain = beside_plain_steps(request, A, A(x) + e, e.norm(), max_iter=600)
    assert begun[-1].finished and not plain.converged
    assert tried.x.equal(plain.x) if shape else tried.converged and (tried.x - x).norm() < 0.01 * x.norm()
