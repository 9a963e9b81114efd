import math

import pytest
import torch

import torch_l1pareto as l1
from tests.operators.catalogue import CATALOGUE, build
from torch_l1pareto import operators as ops
from torch_l1pareto.solver import chunk_sizes, solve

BATCH = (2, 3)


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def hidden(M):
    """An operator that does not declare its batch."""
    return l1.FunctionOp(lambda x: (M @ x[..., None])[..., 0], lambda y: (M.mT @ y[..., None])[..., 0], 24, 10)


OPERATORS = {
    "shared": lambda: randn(10, 24),
    "per item": lambda: randn(3, 10, 24),
    "composed": lambda: ops.Matrix(randn(2, 1, 10, 24)) @ ops.DCT(24),
    "hidden": lambda: hidden(randn(*BATCH, 10, 24)),
}


def assert_same(chunked, whole):
    assert type(chunked) is type(whole) and whole.converged.all()
    for name, value in vars(whole).items():
        if name not in ("history", "n_products"):  # a batch shares some of its products
            torch.testing.assert_close(getattr(chunked, name), value, rtol=1e-6, atol=1e-6, equal_nan=True)


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("max_memory", [1, 90_000])
def test_chunks_give_the_same_solution_and_history(operator, max_memory):
    arguments = OPERATORS[operator](), randn(*BATCH, 10), torch.tensor([0.6, 0.8, 1.0])
    options = {"norm": l1.L1(1 + randn(2, 1, 24).abs()), "x0": 0.01 * randn(3, 24), "history": True}
    whole, chunked = (l1.bpdn(*arguments, **options, max_memory=limit) for limit in (None, max_memory))
    assert_same(chunked, whole)
    torch.testing.assert_close(vars(chunked.history), vars(whole.history), rtol=1e-6, atol=1e-6)


def test_the_analysis_form_and_its_warm_start():
    arguments = randn(3, 10, 24), randn(*BATCH, 10), 1.0, ops.FiniteDifference(24)
    start = l1.bpdn_analysis(*arguments, max_iter=20, on_failure="ignore", max_memory=1)
    norm = l1.L1(1 + randn(3, 1, 24).abs())
    assert_same(*(l1.bpdn_analysis(*arguments, norm=norm, x0=start, max_memory=limit) for limit in (1, math.inf)))


@pytest.mark.parametrize("batch", [(), (4,)])
def test_gradients_flow_through_chunks(batch):
    A, b = torch.nn.Parameter(randn(*batch, 10, 24)), randn(4, 10).requires_grad_()
    gradients = [torch.autograd.grad(l1.lasso(A, b, 1.0, max_memory=limit).x.sum(), (A, b)) for limit in (1, None)]
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("name", [name for name in CATALOGUE if build(name).batch_shape])
def test_each_item_gets_its_own_part_of_the_operator_both_ways(name):
    A = build(name)
    b = A(randn(2, 2, *A.in_shape)).requires_grad_()
    solutions = [l1.penalized(A, b, 0.05, tol=1e-10, max_memory=limit).x for limit in (1, None)]
    torch.testing.assert_close(*solutions, rtol=1e-4, atol=1e-4)
    seed = torch.randn_like(solutions[0]).transpose(0, 1)
    torch.testing.assert_close(*(torch.autograd.grad(x, b, seed) for x in solutions), rtol=1e-3, atol=1e-3)


@pytest.fixture
def chunks_of(monkeypatch):
    """The items in each chunk of a solve, on one thread with a cache for four items of 24 and 24 entries."""
    monkeypatch.setattr(chunk_sizes, "_CACHED", 4 * 48 * 8)
    monkeypatch.setattr(chunk_sizes, "_SHARING", 6)
    monkeypatch.setattr(chunk_sizes, "_ALONE", 24 * 24 * 8)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    sizes, at_once = [], solve._solve_at_once
    monkeypatch.setattr(solve, "_solve_at_once", lambda part, *rest: sizes.append(part.batch) or at_once(part, *rest))

    def run(A, **options):
        sizes.clear()
        l1.lasso(A, randn(12, *A.out_shape), 1.0, max_iter=0, on_failure="ignore", **options)
        return [size for (size,) in sizes]

    return run


def test_a_cpu_takes_chunks_that_suit_its_caches(chunks_of):
    assert chunks_of(ops.DCT(24)) == chunks_of(ops.DCT(24), max_memory=2**40) == [4, 4, 4]
    assert chunks_of(ops.Diagonal(randn(12, 24), ndim=1)) == [4, 4, 4]
    assert chunks_of(ops.DCT(8)) == [12] and chunks_of(ops.DCT(200)) == 12 * [1]


def test_threads_get_whole_items(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    A, found, cpu = ops.Identity(1000), solve.Survey(torch.float32, (100,), True, 0), torch.device("cpu")

    def size(fitting):
        monkeypatch.setattr(chunk_sizes, "_CACHED", fitting * 8000 // 4)
        return chunk_sizes.chunk_size(solve.Options(), found, cpu, A)

    assert [size(fitting) for fitting in (3, 7, 45, 99, 100)] == [3, 4, 36, 52, 100]


def test_items_share_the_reads_of_a_matrix_and_a_large_one_of_their_own_goes_alone(chunks_of):
    assert chunks_of(ops.Matrix(randn(24, 24)) @ ops.DCT(24)) == [6, 6]
    assert chunks_of(ops.Matrix(randn(12, 24, 24))) == 12 * [1]
    assert chunks_of(ops.Matrix(randn(12, 23, 24))) == [12]


def test_what_keeps_a_batch_whole(chunks_of):
    assert chunks_of(ops.DCT(24), max_memory=math.inf) == chunks_of(ops.DCT(24), callback=lambda _: False) == [12]
    assert chunks_of(l1.FunctionOp(torch.neg, torch.neg, 24, 24)) == [12]
    assert chunks_of(ops.Matrix(randn(12, 24, 24).to_sparse())) == [12]


def test_the_callback_sees_the_whole_batch():
    A, b, seen = randn(10, 24), randn(*BATCH, 10), []
    solution = l1.lasso(A, b, 1.0, max_memory=1, callback=seen.append)
    assert [progress.iteration for progress in seen] == list(range(1, solution.iterations.sum() + 1))
    assert seen[0].x[0, 0].any() and not seen[0].x[1].any()
    torch.testing.assert_close(seen[0].residual_norm[1], b[1].norm(dim=1))
    torch.testing.assert_close(seen[-1].x, solution.x)


def test_a_stop_ends_the_chunks_that_have_not_begun():
    b = randn(4, 10)
    solution = l1.bp(randn(10, 24), b, max_memory=1, callback=lambda progress: progress.iteration == 2)
    assert (solution.status == l1.Status.STOPPED).all() and solution.iterations.tolist() == [2, 0, 0, 0]
    torch.testing.assert_close(solution.residual[1:], b[1:])


def test_one_bar_one_warning_and_errors_that_name_the_true_item(capsys):
    A, b = randn(10, 24), randn(4, 10)
    with pytest.warns(l1.ConvergenceWarning, match="4 of 4 items") as caught:
        l1.bp(A, b, max_memory=1, max_iter=1, progress=True)
    assert len(caught) == 1 and "4/4" in capsys.readouterr().err
    assert l1.bp(A, torch.full((4, 10), 1e308, dtype=torch.float64), max_memory=1, on_failure="ignore").x.any()
    b[3, 0] = math.nan
    with pytest.raises(ValueError, match="item 3"):
        l1.bp(A, b, max_memory=1)


@pytest.mark.parametrize("value", [0, -1, "1GB", math.nan])
def test_bad_budgets(value):
    with pytest.raises(ValueError, match="max_memory must"):
        l1.bp(randn(10, 24), randn(10), max_memory=value)
