"""The backward solve by a Cholesky factor, beside NumPy's pseudo-inverse and beside the iteration."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_l1pareto as l1
from tests.autograd.problems import FORMS, TIGHT, distance, gradients, on_support, outputs, sparse_problem


@pytest.mark.parametrize("at_once", [1, 2**18])
@pytest.mark.parametrize("matrices", [(), (1, 1), (2, 1), (2, 3)])
def test_default_tolerances_give_the_exact_gradient(matrices, at_once, monkeypatch):
    monkeypatch.setattr("torch_l1pareto._factored._AT_ONCE", at_once)
    A = torch.randn(*matrices, 30, 80, dtype=torch.float64) * torch.logspace(-1, 0, 80) / 30**0.5
    b, lam = torch.randn(2, 3, 30, dtype=torch.float64, requires_grad=True), torch.tensor([0.2, 0.6, 99.0])
    x, x_bar = l1.penalized(A, b, lam).x, torch.randn(2, 3, 80, dtype=torch.float64)
    (found,) = torch.autograd.grad(x, b, x_bar)
    assert len(x.count_nonzero(-1).unique()) > 2
    for item in np.ndindex(2, 3):
        expected = on_support(A.expand(2, 3, 30, 80)[item], x.detach()[item], x_bar[item])
        assert_close(found[item], expected, rtol=0, atol=1e-11)


def test_items_that_cannot_be_factored_iterate_beside_the_others(monkeypatch, with_or_without_qr):
    monkeypatch.setattr("torch_l1pareto._factored._WORK", 20 * 6**2)
    A = (
        torch.linalg.qr(torch.randn(20, 20, dtype=torch.float64)).Q
        @ (torch.eye(20) + 0.02 * torch.randn(20, 20)).double()
    )
    A[:, 1] = A[:, 0]
    truth = torch.zeros(3, 20, dtype=torch.float64)
    truth[0, :4], truth[1, 5:9], truth[2, 5:] = 1, 1, 1
    b, x_bar = (truth @ A.T).requires_grad_(), torch.randn_like(truth)
    x = l1.penalized(A, b, 0.05, method="spg", **TIGHT).x
    assert torch.equal(x != 0, truth != 0)
    expected = torch.stack([on_support(A, *pair) for pair in zip(x.detach(), x_bar, strict=True)])
    assert_close(torch.autograd.grad(x, b, x_bar)[0], expected)


@pytest.mark.parametrize("norm", [l1.L1, l1.NonNegativeL1])
@pytest.mark.parametrize("form, parameter", [("bpdn", 0.3), ("lasso", 4.0), ("penalized", 0.1)])
def test_the_iteration_agrees(form, parameter, norm, request):
    A, _, truth = sparse_problem(20, 40, 5, (4,))
    inputs = A, truth.abs() @ A.T, torch.tensor(parameter).double(), 0.5 + torch.rand(40).double()

    def loss(A, b, parameter, w):
        return sum(field.sin().sum() for field in outputs(FORMS[form](A, b, parameter, norm=norm(w), **TIGHT)))

    factored = gradients(loss, *inputs)
    request.getfixturevalue("iterative")
    assert max(map(distance, gradients(loss, *inputs), factored)) < 1e-6
