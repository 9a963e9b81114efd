"""The hard small cases of tests/solver/test_cases.py, through every other way to reach a solver.

P is A = I, b = (3, 4), whose answer is (2, 3) at σ = √2, τ = 5 and λ = 1.
"""

import numpy as np
import pytest
import torch

import torch_l1pareto as l1
from tests.solver.oracles import sparse_problem
from torch_l1pareto import compat

EYE, B, X = torch.eye(2).double(), torch.tensor([3.0, 4.0]).double(), torch.tensor([2.0, 3.0]).double()
SIGMA = 2**0.5
# Each takes A, b, and the factors by which b and A were scaled, and returns x.
WAYS = {
    "bp": lambda A, b, s=1, a=1, **options: l1.bp(A, b, **options).x,
    "analysis": lambda A, b, s=1, a=1, **options: l1.bpdn_analysis(A, b, SIGMA * s, EYE.float(), **options).x,
    "curve": lambda A, b, s=1, a=1, **options: l1.pareto_curve(A, b, [SIGMA * s], **options).x[-1],
    "BPDN": lambda A, b, s=1, a=1, **options: l1.nn.BPDN(A, SIGMA * s, **options)(b),
    "Lasso": lambda A, b, s=1, a=1, **options: l1.nn.Lasso(A, 5 * s / a, **options)(b),
    "Penalized": lambda A, b, s=1, a=1, **options: l1.nn.Penalized(A, s * a, **options)(b),
    "compat": lambda A, b, s=1, a=1: torch.from_numpy(compat.spg_bpdn(A, b, SIGMA * s)[0]),
}
every_way = pytest.mark.parametrize("way", WAYS)
batched_ways = pytest.mark.parametrize("way", [way for way in WAYS if way != "compat"])


def assert_answer(way, x, factor=1):
    expected = ((B if way == "bp" else X) * factor).to(x.dtype)
    torch.testing.assert_close(x, expected, rtol=2e-3, atol=0)


@every_way
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("a", "s"), [(1, 1e-12), (1, 1e-5), (1, 1e13), (1e6, 1), (1e-6, 1)])
def test_units(way, dtype, a, s):
    assert_answer(way, WAYS[way](a * EYE.to(dtype), s * B.to(dtype), s, a), s / a)


@every_way
def test_zero_data_give_zero(way):
    assert WAYS[way](EYE, 0 * B).tolist() == [0, 0]


@batched_ways
def test_an_empty_batch(way):
    assert WAYS[way](EYE, B.expand(0, 2)).shape == (0, 2)


@pytest.mark.parametrize("way", ["bp", "analysis", "BPDN", "Lasso", "Penalized"])
def test_items_do_not_mix(way):
    scale = torch.tensor([1.0, 100.0]).double()
    assert_answer(way, WAYS[way](EYE, scale[:, None] * B, scale), scale[:, None])


@pytest.mark.parametrize("way", ["bp", "BPDN", "Lasso", "Penalized"])
def test_running_out_of_iterations_warns_once(way):
    A, _, b = sparse_problem(noise=0.01)
    with pytest.warns(l1.ConvergenceWarning, match="MAX_ITER") as caught:
        WAYS[way](A, 10 * b, max_iter=1, a=0.25)
    assert len(caught) == 1


def test_basis_pursuit_with_an_infeasible_item():
    sol = l1.bp([[1.0], [0.0]], [[1.0, 0.0], [1.0, 1.0]], on_failure="ignore")
    assert sol.status.tolist() == [l1.Status.CONVERGED, l1.Status.INFEASIBLE]
    assert sol.residual_norm.tolist() == pytest.approx([0, 1], abs=1e-3)


@pytest.mark.parametrize("way", ["bp", "analysis"])
def test_a_stale_start_is_forgotten(way):
    assert_answer(way, WAYS[way](EYE, B, x0=[10, 10]))


@every_way
def test_complex_by_dtype(way):
    x = WAYS[way](EYE, np.array([3 + 0j, -4 + 0j]))
    assert x.dtype == torch.complex128
    assert_answer(way, x, torch.tensor([1, -1]))


@batched_ways
def test_a_real_unknown(way):
    x = WAYS[way](EYE, B.to(torch.complex128), real=True)
    assert x.dtype == torch.float64
    assert_answer(way, x)


@every_way
@pytest.mark.parametrize("b", [B, B.long(), [3, 4], np.array([4.0, 3.0])[::-1], B.repeat_interleave(2)[::2]])
def test_mixed_inputs_are_promoted(way, b):
    x = WAYS[way](EYE.float(), b)
    assert x.dtype == torch.float64
    assert_answer(way, x)


@every_way
def test_a_wrong_adjoint_is_an_error(way):
    M = torch.tensor([[1.0, 2.0], [0.0, 1.0]]).double()
    with pytest.raises(ValueError, match="adjoint of .* is wrong"):
        WAYS[way](l1.FunctionOp(lambda x: x @ M.T, lambda y: y @ M.T, 2, 2), B)


@every_way
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
def test_torch_modes(way, mode):
    with mode():
        x = WAYS[way](EYE.float(), B.float())
    assert_answer(way, x)


@every_way
def test_a_matrix_changed_in_place_gives_the_new_answer(way):
    M = EYE.clone()
    A = l1.as_operator(M)
    WAYS[way](A, B)
    M.data.mul_(2)
    assert_answer(way, WAYS[way](A, B, a=2), 0.5)


@every_way
@pytest.mark.parametrize(("b", "message"), [([1, np.nan], "b must be finite"), ([1, 2, 3], "b has shape")])
def test_bad_data_are_named(way, b, message):
    with pytest.raises(ValueError, match=message):
        WAYS[way](EYE, b)


def test_a_tiny_backward_pass_repeats_to_the_last_bit():
    for _ in range(60):
        b, cotangent = torch.randn(2, 4).double().requires_grad_(), torch.randn(2, 7).double()
        x = l1.bpdn(torch.randn(4, 7).double(), b, 0.5, tol=1e-11).x
        first, *others = (torch.autograd.grad(x, b, cotangent, retain_graph=True)[0] for _ in range(8))
        assert all(torch.equal(first, other) for other in others)
