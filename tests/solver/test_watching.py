"""Warm starts, callback, history, progress bar, product counts and memory."""

import gc
import tracemalloc

import pytest
import torch

import torch_l1pareto as l1
from tests.solver.oracles import FORMS, sparse_problem


@pytest.fixture
def hard(iterative):
    A, _, b = sparse_problem(40, 100, 30)
    return A, 1e3 * b


@pytest.mark.parametrize(("form", "parameter"), [("bpdn", 0), ("bpdn", 300), ("lasso", 1e4), ("penalized", 50)])
def test_a_solution_restarts_with_its_proof(hard, form, parameter):
    cold = FORMS[form](*hard, parameter)
    assert cold.iterations > 20 and FORMS[form](*hard, parameter, x0=cold).iterations == 0


def test_a_nearby_solution_saves_products(method):
    A, _, b = sparse_problem(40, 100, 30)
    hard = A, 1e3 * b
    near = l1.bpdn(*hard, 202, method=method)
    assert l1.bpdn(*hard, 200, method=method, x0=near).n_products < l1.bpdn(*hard, 200, method=method).n_products


def test_the_callback_sees_iterates_in_the_callers_units(hard):
    A, b = hard
    seen = []
    sol = l1.bpdn(A, b, [[2000.0, 0.0]], callback=seen.append)
    assert [p.iteration for p in seen] == list(range(1, len(seen) + 1)) and len(seen) >= sol.iterations.max()
    for progress in seen[::25]:
        torch.testing.assert_close(progress.residual_norm, (b - progress.x @ A.T).norm(dim=-1))
        torch.testing.assert_close(progress.tau, progress.x.abs().sum(-1))
    torch.testing.assert_close(seen[-1].x, sol.x)


@pytest.mark.parametrize("stop", [3, 200])
def test_the_callback_can_stop_the_solve(hard, stop):
    A, b = hard
    sol = l1.bp(A, b, callback=lambda progress: progress.iteration == stop)
    assert sol.status == l1.Status.STOPPED and sol.iterations == stop
    torch.testing.assert_close(sol.residual, b - A @ sol.x)


def test_history_runs_from_zero_to_the_answer(hard):
    A, b = hard
    sol = l1.bpdn(A, b, [2000.0, 0.0, 100.0], history=True)
    history = sol.history
    assert history.tau.shape == history.gap.shape == (sol.iterations.max() + 1, 3)
    assert not history.tau[0].any() and history.residual_norm[0].tolist() == pytest.approx([b.norm().item()] * 3)
    for i in range(3):
        assert (history.tau[sol.iterations[i] :, i] == sol.tau[i]).all()
    assert l1.bpdn(A, b, 2000.0).history is None


def test_the_progress_bar_counts_iterations(hard, capsys):
    sol = l1.bpdn(*hard, 300, progress=True)
    assert f"{sol.iterations}it" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["auto", "spg"])
def test_every_product_is_counted(hard, method):
    M, b = hard
    calls = []
    A = l1.FunctionOp(lambda x: calls.append(1) or x @ M.T, lambda y: calls.append(1) or y @ M, 100, 40)
    assert l1.bpdn(A, b, 10, method=method).n_products == len(calls)


def test_repr_is_a_summary(hard):
    text = repr(l1.bpdn(*hard, [2000.0, 0.0], max_iter=50, on_failure="ignore"))
    assert text.startswith("Solution(1 CONVERGED, 1 MAX_ITER, x: (2, 100), tau=") and len(text) < 200


def test_memory_does_not_grow_with_iterations(request):
    A, b = l1.operators.Blur.gaussian((96, 96), 0.8), torch.randn(96, 96, dtype=torch.float64)

    def peak(iterations):
        tracemalloc.start()
        sol = l1.lasso(A, b, 1e5, tol=1e-14, max_iter=iterations, on_failure="ignore")
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert sol.iterations == iterations
        return size

    # Python's lists of free objects count as memory while they fill, and a full collection empties them.
    request.addfinalizer(gc.enable)
    gc.disable()
    for _ in range(2):
        peak(1000)
    # Whether the best point is also the latest decides on a vector or two.
    assert peak(1000) <= peak(200) + 2 * b.nbytes <= 20 * b.nbytes
