"""The backward solve on the support's entries alone."""

import pytest
import torch

import torch_l1pareto as l1
from tests.autograd.problems import FORMS, TIGHT, check_gradients, closing_over, distance, outputs, sparse_problem
from torch_l1pareto import _narrowing
from torch_l1pareto import operators as ops


@pytest.fixture
def narrowed(monkeypatch):
    """The shape of each index that a backward solve narrows to."""
    shapes, start = [], _narrowing._Columns.__init__

    def watched(self, inner, index, *rest):
        shapes.append(index.shape)
        start(self, inner, index, *rest)

    monkeypatch.setattr(_narrowing._Columns, "__init__", watched)
    return shapes


@pytest.mark.parametrize("dtype, real", [(torch.float64, False), (torch.complex128, False), (torch.complex128, True)])
@pytest.mark.parametrize("form", FORMS)
def test_supports_of_different_sizes_against_finite_differences(form, dtype, real, narrowed, monkeypatch):
    monkeypatch.setattr(_narrowing, "_LONG", 0)
    monkeypatch.setattr(_narrowing, "_SHARE", 1)
    A, b, _ = sparse_problem(6, 16, batch=(3,), dtype=dtype)
    parameter = torch.tensor({"bpdn": [0.3, 1, 99], "lasso": [3, 1, 0.01], "penalized": [0.1, 0.6, 99]}[form]).double()

    def solve(A, b, parameter, w):
        return outputs(FORMS[form](closing_over(A), b, parameter, norm=l1.L1(w), real=real, **TIGHT))

    check_gradients(solve, A, b, parameter, 0.5 + torch.rand(16, dtype=torch.float64))
    assert narrowed[0][0] == 3 and narrowed[0][1] < 16
    assert min(narrowed)[0] < 3  # items that end early are dropped


def test_an_operator_that_returns_its_argument(narrowed):
    """The solution is then a soft threshold, whose derivative picks the support."""
    b, towards = torch.randn(2, 2, 10_000, dtype=torch.float64)
    x = l1.penalized(ops.Identity(10_000), b.requires_grad_(), torch.tensor([1.5, 2.5])).x
    torch.testing.assert_close(torch.autograd.grad(x, b, towards)[0], towards * (x != 0))
    assert narrowed[0] == (2, x[0].count_nonzero())


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_an_image_gets_the_gradient_of_the_whole_vectors(dtype, narrowed, monkeypatch, two_threads):
    shape = (192, 192)
    blur, image = ops.Blur.gaussian(shape, 1.0), l1.problems.sample_image("camera", 192).to(dtype)
    b = (blur(image) + 0.01 * torch.randn_like(image)).requires_grad_()
    x, towards = l1.penalized(blur @ ops.Wavelet(shape).H, b, 0.02).x, torch.randn_like(image)
    (found,) = torch.autograd.grad(x, b, towards, retain_graph=True)
    monkeypatch.setattr(_narrowing, "_SHARE", 0)
    assert distance(found, torch.autograd.grad(x, b, towards)[0]) < 1e-3
    assert len(narrowed) == 1


def test_an_operator_may_keep_its_arguments(narrowed):
    """One that remembers its last product would otherwise take every later vector for the same."""
    blur, kept = ops.Blur.gaussian((128, 128), 1.0), []

    def forward(x):
        kept.append((x, x.clone()))
        return blur(x)

    b = blur(torch.randn(blur.in_shape, dtype=torch.float64) ** 3).requires_grad_()
    x = l1.penalized(l1.FunctionOp(forward, blur.H, blur.in_shape, blur.out_shape), b, 1.0).x
    kept.clear()
    torch.autograd.grad(x, b, torch.randn_like(x))
    assert narrowed and len(kept) > 3
    assert all(torch.equal(*pair) for pair in kept)
