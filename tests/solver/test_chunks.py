import math

import pytest
import torch

import torch_l1pareto as l1
from torch_l1pareto import operators as ops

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


def test_gradients_flow_through_chunks():
    A, b = randn(10, 24).requires_grad_(), randn(4, 10).requires_grad_()
    gradients = [torch.autograd.grad(l1.lasso(A, b, 1.0, max_memory=limit).x.sum(), (A, b)) for limit in (1, None)]
    torch.testing.assert_close(*gradients)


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
    b[3, 0] = math.nan
    with pytest.raises(ValueError, match="item 3"):
        l1.bp(A, b, max_memory=1)


@pytest.mark.parametrize("value", [0, -1, "1GB", math.nan])
def test_bad_budgets(value):
    with pytest.raises(ValueError, match="max_memory must"):
        l1.bp(randn(10, 24), randn(10), max_memory=value)
