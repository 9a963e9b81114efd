"""Gradients of exact spikes under a blur, beside finite differences and NumPy's SVD."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torch_l1pareto as l1
from tests.autograd.problems import FORMS, distance, gradients, on_support
from tests.autograd.test_orthogonal import gradient_at_b
from tests.solver.test_working_local import TIGHT, every_dtype, hidden, measured, pulse, train
from torch_l1pareto import _local
from torch_l1pareto import operators as ops
from torch_l1pareto._banded import Band
from torch_l1pareto.solver.products import Products


@pytest.fixture
def confirmed(monkeypatch):
    """For each item that was tried, whether the factor gave its gradient."""
    found, solve = [], _local._solve_item
    monkeypatch.setattr(_local, "_solve_item", lambda *a: found.append(solve(*a)) or found[-1])
    return found


@pytest.fixture
def optima(monkeypatch):
    """For each item that was tried, the entries of x that count, and their optimum. Round-off may let others in."""
    found, settle = [], _local._Support.settle

    def noting(self, *arguments):
        settled = settle(self, *arguments)
        found.append((torch.from_numpy(self.index), torch.from_numpy(settled[0])))
        return settled

    monkeypatch.setattr(_local._Support, "settle", noting)
    return found


def without_round_off(x, index, optimum):
    kept = optimum.new_zeros(x.numel()).index_copy(0, index, optimum).view(x.shape)
    assert distance(kept, x) < 0.01 and kept.count_nonzero() >= 0.99 * x.count_nonzero()
    return kept


def expected(A, x, x_bar):
    """The gradient at b of a penalized solve, from the support's columns in double precision."""
    used = x.flatten().nonzero()[:, 0]
    units = torch.nn.functional.one_hot(used, x.numel()).double().view(-1, *A.in_shape)
    return on_support(A(units).flatten(1).T, x.flatten()[used], x_bar.flatten()[used]).view(A.out_shape)


def returning(monkeypatch, solution, x, A, b):
    """Have the next solve return this x in place of its own."""
    fields = {"x": x, "residual": b - A(x), "tau": x.abs().sum()}
    monkeypatch.setattr("torch_l1pareto.autograd.solve", lambda *_: replace(solution, **fields))


FIELDS = {
    "a wide pulse": (lambda dtype: ops.Convolution((4000,), pulse(6, dtype), "zero"), 80),
    "a ring": (lambda dtype: ops.Convolution((3000,), pulse(5, dtype), "circular"), 100),
    "stars": (lambda dtype: ops.Convolution((90, 110), torch.outer(pulse(2, dtype), pulse(2, dtype)), "zero"), 100),
}


@every_dtype
@pytest.mark.parametrize("field", FIELDS)
def test_the_gradient_is_that_of_the_support(field, dtype, confirmed, optima):
    make, count = FIELDS[field]
    b, x_bar = measured(A := make(dtype), count, dtype=dtype)[1], torch.randn(A.in_shape, dtype=torch.float64)
    x, found = gradient_at_b(lambda b: l1.penalized(A, b, 0.003, **TIGHT), b, x_bar)
    assert confirmed == [True] and distance(found, expected(A, without_round_off(x, *optima[0]), x_bar)) < 1e-5


@every_dtype
@pytest.mark.parametrize("norm", [l1.L1, l1.NonNegativeL1])
@pytest.mark.parametrize("form", FORMS)
def test_every_input_has_its_derivative(form, norm, dtype, confirmed):
    _, x, b, sigma = train(1200, 5, 30, 0.01)
    parameter = torch.tensor({"bpdn": sigma, "lasso": 0.995 * x.sum().item(), "penalized": 0.02}[form])
    inputs = [t.float().to(dtype) for t in (pulse(5), b, parameter, 1 + torch.rand(1200) / 1000)]
    x_bar, r_bar = torch.randn(1200), 10 * torch.randn(1200)

    def loss(kernel, b, parameter, w, gap=1e-5):
        sol = FORMS[form](ops.Convolution((1200,), kernel, "zero"), b, parameter, norm=norm(w), gap_tol=gap)
        return (sol.x * x_bar).sum() + (sol.residual * r_bar).sum() + 10 * (sol.tau + sol.residual_norm)

    for position, found in enumerate(gradients(loss, *inputs)):
        step = (1e-8 * inputs[position].abs().max() / found.norm() * found).double()
        moved = [[t.double() + (h * step if i == position else 0) for i, t in enumerate(inputs)] for h in (1, -1)]
        change = (loss(*moved[0], 1e-9) - loss(*moved[1], 1e-9)) / 2
        assert float((found * step).sum()) == pytest.approx(float(change), rel=0.01)
    assert confirmed == [True]


def test_products_do_not_grow_with_the_signal(monkeypatch):
    made, apply = [], Products.apply
    for n in 4000, 40_000:
        A, _, b, sigma = train(n, 5, n // 50)
        x = l1.bpdn(A, b.requires_grad_(), sigma, **TIGHT).x
        with monkeypatch.context() as patch:
            patch.setattr(Products, "apply", lambda *a: made.append(1) or apply(*a))
            x.backward(torch.randn_like(x))
        assert len(made) < 250
        made.clear()


def test_a_real_x_under_a_complex_pulse(confirmed):
    A = ops.Convolution((2000,), pulse(5) * torch.exp(0.05j * torch.arange(41)), "zero")
    b, x_bar, M = measured(A, 50)[1].requires_grad_(), torch.randn(2000).double(), A.to_dense(dtype=torch.complex128)
    (x := l1.penalized(A, b, 0.003, real=True, **TIGHT).x).backward(x_bar)
    parts = on_support(torch.cat([M.real, M.imag]), x, x_bar)
    assert confirmed == [True] and distance(b.grad, torch.complex(*parts.chunk(2))) < 1e-6


def test_an_exact_fit_has_no_signs_to_confirm_its_support(confirmed):
    A, truth, x_bar = train(2000)[0], torch.zeros(2000, dtype=torch.float64), torch.randn(2000).double()
    for offset in 0, 3, 7, 9, 14:
        truth[50 + offset : 1950 : 97] = 1 + torch.rand(20)
    found = gradient_at_b(lambda b: l1.bp(A, b, x0=truth, **TIGHT), A(truth), x_bar)[1]
    assert not confirmed and found.norm() < 10 * expected(A, truth, x_bar).norm()


@every_dtype
def test_each_item_has_its_own_pulse_and_method(dtype, confirmed, optima):
    pulses = torch.stack([pulse(6, dtype) ** power for power in (1, 200, 1.2, 1, 1)])
    singles = [ops.Convolution((6000,), one, "zero") for one in pulses]
    b = torch.stack([measured(A, 150, dtype=dtype)[1] for A in singles])
    x_bar, lam = torch.randn(5, 6000) * torch.tensor([[1], [1], [1], [0], [1]]), torch.tensor([3e-3] * 4 + [1e3])
    x, found = gradient_at_b(
        lambda b: l1.penalized(ops.Convolution((6000,), pulses, "zero"), b, lam, **TIGHT), b, x_bar
    )
    assert confirmed == [True, True] and not found[3:].any()
    assert distance(found[1], expected(singles[1], x[1], x_bar[1])) < 3e-3
    for item, optimum in zip((0, 2), optima, strict=True):
        assert distance(found[item], expected(singles[item], without_round_off(x[item], *optimum), x_bar[item])) < 1e-5


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_the_scale_of_b_does_not_matter(scale, confirmed):
    (A, _, b, _), x_bar = train(2000, 6, 40), torch.randn(2000).double()
    x, found = gradient_at_b(lambda b: l1.penalized(A, b, 0.003 * scale, **TIGHT), b * scale, x_bar)
    assert confirmed == [True] and distance(found, expected(A, x, x_bar)) < 1e-6


@pytest.mark.parametrize("fault", ["a neighbour too many", "an entry too few", "far off"])
def test_only_the_minimisers_support_counts(fault, confirmed, monkeypatch):
    (A, _, b, _), x_bar = train(2000, 6, 40), torch.randn(2000).double()
    solution = l1.penalized(A, b, 0.003, **TIGHT)
    x = solution.x.clone()
    if fault == "a neighbour too many":
        spare = A.H(solution.residual).where(x == 0, 0)
        x[spare.abs().argmax()] = 1e-6 * spare[spare.abs().argmax()].sign()
    elif fault == "an entry too few":
        x[x.abs().where(x != 0, 1).argmin()] = 0
    else:
        x *= 1.1
    returning(monkeypatch, solution, x, A, b)
    found = gradient_at_b(lambda b: l1.penalized(A, b, 0.003, on_failure="ignore", **TIGHT), b, x_bar)[1]
    assert confirmed == [fault == "a neighbour too many"]
    assert not confirmed[0] or distance(found, expected(A, solution.x, x_bar)) < 1e-6


def test_duplicates_keep_the_pseudo_inverse(confirmed, monkeypatch):
    blur, _, b, _ = train(2000, 3, 40)
    A = l1.FunctionOp(lambda x: blur(x.sum(-1)), lambda y: torch.stack([blur(y)] * 2, -1), (2000, 2), 2000)
    solution, x_bar = l1.penalized(A, b, 0.03, **TIGHT), torch.randn(2000, 2).double()
    returning(monkeypatch, solution, solution.x.mean(1, keepdim=True).repeat(1, 2), A, b)
    x, found = gradient_at_b(lambda b: l1.penalized(A, b, 0.03, tol=1e-6), b, x_bar)
    assert confirmed == [False] and distance(found, expected(A, x, x_bar)) < 1e-3


def test_a_window_that_was_misjudged_gives_no_wrong_gradient(confirmed):
    blur, far = train(2000)[0], torch.zeros(2000, dtype=torch.float64)
    far[200:600] = 0.9  # a stretch with a second echo, which none of the three samples has
    forward, adjoint = lambda x: blur(x + (far * x).roll(150, -1)), lambda y: blur(y) + far * blur(y).roll(-150, -1)
    b, x_bar = measured(A := l1.FunctionOp(forward, adjoint, 2000, 2000), 40)[1], torch.randn(2000).double()
    x, found = gradient_at_b(lambda b: l1.penalized(A, b, 0.01, tol=1e-6, **TIGHT), b, x_bar)
    assert confirmed == [False] and distance(found, expected(A, x, x_bar)) < 1e-3


@every_dtype
def test_a_users_operator_sees_its_usual_type(dtype, confirmed):
    (blur, _, b, _), seen, x_bar = train(2000, 3, 40, 0.01, dtype), set(), torch.randn(2000).double()
    A = l1.FunctionOp(*[lambda v: seen.add(v.dtype) or blur(v)] * 2, 2000, 2000)
    x, found = gradient_at_b(lambda b: l1.penalized(A, b, 0.01, **TIGHT), b, x_bar)
    assert seen == {dtype} and confirmed == [True] * (dtype == torch.float64)
    assert distance(found, expected(blur, x, x_bar)) < (1e-6 if confirmed else 0.05)


def test_columns_that_are_unlike_need_no_factor(confirmed):
    A = hidden(ops.Convolution((8000,), torch.randn(65, dtype=torch.float64), "circular"))
    b, x_bar = measured(A, 100, 0.01)[1], torch.randn(8000).double()
    x, found = gradient_at_b(lambda b: l1.penalized(A, b, 1.0, **TIGHT), b, x_bar)
    assert not confirmed and distance(found, expected(A, x, x_bar)) < 3e-3


def test_a_mild_blur_over_many_stars_needs_no_factor(confirmed):
    A = ops.Blur.gaussian((128, 128), 1.0)
    b = measured(A, 1000, 0.03)[1]
    assert gradient_at_b(lambda b: l1.penalized(A, b, 3e-3, **TIGHT), b, torch.randn_like(b))[1].any() and not confirmed


def test_the_band_does_not_wrap_around_with_the_window(monkeypatch):
    grams = []
    monkeypatch.setattr(_local, "Band", lambda gram: grams.append(gram) or Band(gram))
    A, x = FIELDS["stars"][0](torch.float64), 1.0 * (torch.rand(90, 110) < 0.01).double()
    x[[1, -2], 50] = 1
    b = A(x) + 0.003 * torch.randn_like(x)
    gradient_at_b(lambda b: l1.penalized(A, b, 0.01, **TIGHT), b, torch.randn_like(b))
    entries = grams[0].tocoo()
    assert abs(entries.row - entries.col).max() < 0.3 * entries.shape[0]  # a column reaches 16 of the 90 rows


def test_the_factor_keeps_to_max_memory(confirmed, monkeypatch):
    monkeypatch.setattr(_local, "_NEIGHBOUR", 0)
    A, peaks, solve = ops.Blur.gaussian((128, 128), 1.5), [], _local._solve_item
    b = measured(A, 300)[1]
    start = l1.penalized(A, b, 3e-5, **TIGHT).x

    def measuring(*arguments):
        tracemalloc.start()
        holds, _ = solve(*arguments), peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        return holds

    budgets = 2**28, 4_000_000, 2_000_000
    for budget in budgets:
        gradient_at_b(lambda b, most=budget: l1.penalized(A, b, 3e-5, x0=start, max_memory=most, **TIGHT), b, b)
        monkeypatch.setattr(_local, "_solve_item", measuring)  # now that all is imported
    assert confirmed == [True, True, False] and all(map(np.less, peaks, budgets[1:]))


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_band_solves_on_the_rows_that_are_kept(shuffled):
    rng = np.random.default_rng(0)
    M = sp.diags_array(list(rng.standard_normal((4, 200))), offsets=range(4), shape=(200, 203)).toarray()
    M, kept, side = rng.permutation(M) if shuffled else M, rng.random(200) < 0.9, rng.standard_normal(200)
    band, solution = Band(sp.csr_array(M @ M.T)), np.zeros(200)
    solution[kept] = np.linalg.solve(M[kept] @ M[kept].T, side[kept])
    assert band.width <= (6 if shuffled else 4) and band.factor(kept)
    np.testing.assert_allclose(band.solve(side), solution, atol=1e-8)
    assert not Band(sp.csr_array(M @ M.T - 3 * np.eye(200))).factor(kept)
