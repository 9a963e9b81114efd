"""Estimating the norms of the columns, and evening them out."""

import pytest
import torch
from torch.testing import assert_close

import torch_l1pareto as l1
from torch_l1pareto import operators as ops
from torch_l1pareto.kernels.choice import kernels_for
from torch_l1pareto.solver import stages
from torch_l1pareto.solver.columns import column_squares, probe_squares
from torch_l1pareto.solver.products import Products

CPU = torch.device("cpu")


def estimates(estimator, M, items=1, **keywords):
    products = Products(kernels_for(CPU, items), ops.Matrix(M), (items,), M.ndim == 2, M.dtype, CPU)
    return estimator(products, M.new_zeros(items, M.shape[-2]), **keywords), products.spent()


def deblurring(shape, std, basis=ops.Wavelet, noise=0.003):
    blur = ops.Blur.gaussian(shape, std, boundary="reflect")
    b = blur(l1.problems.sample_image("camera", shape)) + noise * torch.randn(shape)
    return blur @ basis(shape).H, b, 1.01 * noise * b.numel() ** 0.5


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("batch", [(), (3,)])
def test_many_probes_approach_the_true_norms(dtype, batch):
    M = torch.randn(*batch, 301, 20, dtype=dtype) * torch.logspace(-2, 2, 20)
    M[..., 0] = 1  # shows a probe whose mean is not zero
    found, spent = estimates(probe_squares, M, 3, probes=1000)
    assert spent == 1000
    assert_close(found, M.abs().square().sum(-2).reshape(-1, 20), rtol=0.2, atol=0)


def test_a_short_column_is_not_taken_for_zero():
    M = torch.eye(2000).repeat(2, 1)
    assert estimates(column_squares, M)[0].min() > 0.01


def test_neighbours_share_their_probes_but_for_those_that_differ():
    M = torch.randn(100, 1600) / 10
    M[:, 20], M[:, 50] = 30 * M[:, 20], M[:, 50] / 1000
    ratios = (estimates(column_squares, M)[0][0] / M.square().sum(0)).sqrt()
    assert ratios[64:].min() > 0.6 and ratios[20] > 0.5 and ratios[50] < 20


@pytest.mark.parametrize(
    ("shape", "basis", "share"),
    [((128, 128), ops.Wavelet, 0.7), ((100, 150), ops.Wavelet, 0.8), ((128, 128), ops.DCT, 0.7)],
)
def test_uneven_columns_are_rescaled_early(shape, basis, share, monkeypatch):
    A, b, sigma = deblurring(shape, 1.0, basis)
    early = l1.bpdn(A, b, sigma)
    monkeypatch.setattr(stages, "_EARLY", -1)
    late = l1.bpdn(A, b, sigma)
    assert early.converged and early.iterations < share * late.iterations
    assert_close(early.tau, late.tau, rtol=1e-3, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_even_columns_cost_one_product_however_many_are_zero(dtype, monkeypatch):
    used = torch.arange(2000) % 5 == 0
    M = torch.randn(150, 2000, dtype=dtype) * used
    A = l1.FunctionOp(lambda x: x @ M.T, lambda y: y @ M.conj(), 2000, 150)
    b = A(torch.randn(2000, dtype=dtype) * (torch.rand(2000) < 0.08))
    looked = l1.bpdn(A, b, 0.02 * b.norm())
    monkeypatch.setattr(stages, "_EARLY", -1)
    plain = l1.bpdn(A, b, 0.02 * b.norm())
    assert looked.n_products == plain.n_products + 1 and torch.equal(looked.x, plain.x)


@pytest.mark.parametrize("hidden", [False, True])
def test_a_column_in_other_units_does_not_pass_for_an_infeasible_sigma(hidden, gradient_first):
    M, x = torch.randn(200, 1000).double(), torch.randn(1000).double() * (torch.rand(1000) < 0.02)
    M[:, 7], x[7] = 1e5 * M[:, 7], 1e-5
    A, b = l1.FunctionOp(lambda x: x @ M.T, lambda y: y @ M, 1000, 200) if hidden else M, M @ x
    solution = l1.bpdn(A, b, 0.01 * b.norm())
    assert solution.converged and (solution.x - x).norm() < 0.1 * x.norm()


@pytest.mark.parametrize("kernels", ["auto", "torch"])
def test_each_item_is_judged_by_its_own_operator(kernels):
    taps = torch.exp(-0.5 * (torch.arange(-4.0, 5).double() / torch.tensor([[0.5], [1.5]])) ** 2)
    blurs = (taps[:, :, None] * taps[:, None]) / taps.sum(1)[:, None, None] ** 2
    W, image = ops.Wavelet((64, 64)).H, l1.problems.sample_image("camera", 64).double()
    b = ops.Blur((64, 64), blurs)(image) + 0.003 * torch.randn(2, 64, 64)
    with l1.use_kernels(kernels):
        together = l1.bpdn(ops.Blur((64, 64), blurs) @ W, b, 0.2)
        for item in range(2):
            alone = l1.bpdn(ops.Blur((64, 64), blurs[item]) @ W, b[item], 0.2)
            assert alone.converged and together.iterations[item] == alone.iterations > stages._EARLY
            assert_close(together.x[item], alone.x)


@pytest.mark.parametrize(("noise", "steps"), [(0.01, 1000), (0.0, 100)])
def test_gains_and_scaled_columns_take_the_same_steps(noise, steps):
    """The first case is polished, and the second reaches the primal-dual finish."""
    A, b, sigma = deblurring((64, 64), 1.5, noise=noise)
    found = []
    for kernels in ("numba", "torch"):
        with l1.use_kernels(kernels):
            found.append(l1.bpdn(A, b.double(), sigma, max_iter=steps, on_failure="ignore"))
    assert found[0].n_products == found[1].n_products and found[0].iterations > 40
    assert_close(found[0].x, found[1].x, rtol=0, atol=1e-5)
    assert_close(found[0].gap, found[1].gap, rtol=0, atol=1e-5)


@pytest.mark.parametrize(("kernels", "descend"), [("auto", True), ("auto", False), ("torch", False)])
def test_the_columns_of_a_group_are_scaled_together(request, kernels, descend):
    if not descend:
        request.getfixturevalue("gradient_first")
    M, x = (
        torch.randn(60, 200).double(),
        (torch.randn(50, 4) * (torch.arange(50) % 12 == 1)[:, None]).flatten().double(),
    )
    M[:, 4:8], x[4:8] = 1e5 * M[:, 4:8], 1e-5
    b, w, labels = M @ x * torch.tensor([[1], [-2]]), 0.5 + torch.rand(50).double(), torch.arange(200) // 4
    with l1.use_kernels(kernels):
        solution = l1.bpdn(M, b, 0.01 * b.norm(dim=1), norm=l1.GroupL1(groups=labels, weights=w))
    assert solution.converged.all() and (solution.x[0] - x).norm() < 0.1 * x.norm()
    assert_close(solution.tau, solution.x.view(2, 50, 4).norm(dim=2) @ w)
    y = solution.dual / ((solution.dual @ M).view(2, 50, 4).norm(dim=2) / w).amax(1, keepdim=True)
    assert ((y * b).sum(1) - 0.01 * b.norm(dim=1) * y.norm(dim=1) > 0.99 * solution.tau).all()


def test_colour_deblurring_is_rescaled_early(monkeypatch):
    (A, _, _), norm = deblurring((64, 64), 1.0), l1.GroupL1(dim=0)
    b = torch.stack([deblurring((64, 64), 1.0)[1] for _ in range(3)])
    A, sigma = l1.FunctionOp(A, A.H, (3, *A.in_shape), b.shape), 0.003 * b.numel() ** 0.5
    early = l1.bpdn(A, b, sigma, norm=norm)
    monkeypatch.setattr(stages, "_EARLY", -1)
    assert early.converged and early.iterations < 0.7 * l1.bpdn(A, b, sigma, norm=norm).iterations
