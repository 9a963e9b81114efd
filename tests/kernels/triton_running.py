"""Run by test_triton.py: on a GPU if there is one, and otherwise in Triton's interpreter."""

import math

import numpy as np
import pytest
import torch

import torch_l1pareto as l1
from tests.solver.oracles import assert_proved, sparse_problem
from torch_l1pareto.kernels import triton_kernels
from torch_l1pareto.kernels.torch_kernels import TorchKernels
from torch_l1pareto.kernels.triton_check import compare_with_torch, disagreements
from torch_l1pareto.kernels.triton_kernels import TritonKernels, layout_of


@pytest.fixture
def kernels(device):
    with np.errstate(all="ignore"):
        yield TritonKernels(device)


@pytest.fixture
def short_pieces(monkeypatch):
    """Lets a row of a thousand entries count as long."""
    monkeypatch.setattr(triton_kernels, "_SHORTEST_PIECE", 512)
    layout_of.cache_clear()
    yield
    layout_of.cache_clear()


def test_the_first_use_check_passes(kernels):
    compare_with_torch(kernels)


@pytest.mark.parametrize(
    "dtype, shape, weight_rows",
    [
        (torch.float64, (1, 1), 0),
        (torch.float64, (19, 7), 19),
        (torch.complex64, (19, 33), 1),
        (torch.complex128, (2, 600), 0),
        (torch.float32, (2, 1100), 1),
    ],
)
def test_each_operation_agrees_with_torch(kernels, short_pieces, dtype, shape, weight_rows):
    assert not list(disagreements(kernels, dtype, shape, weight_rows))


@pytest.mark.parametrize("n", [20, 1100])
def test_the_threshold_is_exact_from_any_guess_after_any_number_of_passes(kernels, short_pieces, monkeypatch, n):
    monkeypatch.setattr(triton_kernels, "WARM_PASSES", 2)
    device = kernels.xp.device
    c = torch.randn(5, n, dtype=torch.float64, device=device) ** 3
    radius, guess = torch.tensor([[1, 1, 1, 0, 1e9], [0, 1e9, math.nan, 1, 1]], dtype=torch.float64, device=device)
    moduli = c.abs().sort(descending=True).values
    sorted_root = ((moduli.cumsum(1) - radius[:, None]) / torch.arange(1, n + 1, device=device)).amax(1).clamp(min=0)
    torch.testing.assert_close(kernels.threshold(c, None, radius, guess), sorted_root, rtol=1e-13, atol=0)


def test_nan_zero_and_strided_rows_stay_apart(kernels):
    c = torch.randn(3, 40, dtype=torch.complex64, device=kernels.xp.device)[:, ::2]
    c[0, 3], c[1] = math.nan, 0
    radius, reference = kernels.xp.full(c, 1)[:1].expand(3), TorchKernels(c.device, on_host=True)
    found, expected = ((*each.project(c, None, radius), each.dual_norm(c, None)) for each in (kernels, reference))
    torch.testing.assert_close([v[1:] for v in found], [v[1:] for v in expected], rtol=1e-5, atol=1e-6)
    assert found[2][0].isnan() and found[3][0].isnan()


@pytest.mark.parametrize("items, n", [(1, 2**33 + 1), (3, 2**20 + 1), (10**7, 3), (5000, 70_000), (1, 8191)])
def test_layouts_cover_each_row_once_and_fit_a_grid(items, n):
    layout = layout_of(items, n)
    assert (layout.pieces - 1) * layout.span < n <= layout.pieces * layout.span and layout.span % layout.block == 0
    assert layout.pieces <= 512 and layout_of(items, n, True).pieces == 1


@pytest.mark.parametrize(
    "form, parameter, dtype, options",
    [
        ("bpdn", 0.3, torch.float64, {}),
        ("bpdn", 0.3, torch.complex64, {"method": "spg"}),
        ("lasso", 1.0, torch.complex128, {"norm": l1.L1(torch.linspace(1, 2, 30))}),
        ("penalized", 0.3, torch.float32, {}),
    ],
)
def test_whole_solves_match_the_torch_kernels(device, form, parameter, dtype, options):
    A, _, b = sparse_problem(20, 30, 3, dtype)
    b, solutions = torch.stack([b, 1.5 * b]), []
    for name in ("triton", "torch"):
        with l1.use_kernels(name):
            solutions.append(getattr(l1, form)(A.to(device), b.to(device), parameter, **options))
    assert solutions[0].converged.all()
    assert_proved(form, A, b, parameter, solutions[0], weights=options["norm"].weights if "norm" in options else 1.0)
    torch.testing.assert_close(solutions[0].x, solutions[1].x, rtol=0, atol=1e4 * torch.finfo(dtype).eps)


def test_the_analysis_form_and_the_projection_match_the_torch_kernels(device):
    A, _, b = (tensor.to(device) for tensor in sparse_problem(20, 30, 3, torch.complex128))
    results = []
    for name in ("triton", "torch"):
        with l1.use_kernels(name):
            solution = l1.bpdn_analysis(A, b, 0.3, l1.operators.FiniteDifference(30), max_iter=16, on_failure="ignore")
            results.append((solution.x, l1.project_l1_ball(A, 1.0), l1.GroupL1(dim=0).project(A[None], b.abs()[:1])))
    torch.testing.assert_close(*results)
