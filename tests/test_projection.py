import numpy as np
import pytest
import torch
from torch.func import grad, vmap
from torch.testing import assert_close

import torch_l1pareto as l1

DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]


@pytest.fixture(params=["numba", "torch"])
def kernels(request):
    with l1.use_kernels(request.param):
        yield


def by_sorting(c, tau, w):
    c, w = c.numpy().astype(complex).ravel(), w.double().numpy().ravel()
    order = np.argsort(-abs(c) / w)
    theta = max(((np.cumsum((w * abs(c))[order]) - tau) / np.cumsum(w[order] ** 2)).max(), 0)
    return torch.from_numpy(np.maximum(abs(c) - theta * w, 0) * np.exp(1j * np.angle(c)))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("dtype", DTYPES)
def test_against_sorting(dtype, weighted, kernels):
    c, tau = torch.randn(3, 7, 5, dtype=dtype).mT, torch.tensor([[0.5], [12.0], [1e3], [0.0]])
    w = torch.rand(3, 1, 7) + 0.2 if weighted else torch.ones(3, 1, 7)
    x = l1.project_l1_ball(c, tau, w if weighted else None, ndim=2)
    assert x.shape == (4, 3, 5, 7) and x.dtype == dtype
    for i, j in np.ndindex(4, 3):
        expected = by_sorting(c[j], tau[i].item(), w[j].expand(5, 7))
        assert (x[i, j].flatten() - expected).abs().max() < 20 * torch.finfo(dtype).eps


@pytest.mark.parametrize("tracked", [False, True])
@pytest.mark.parametrize(
    "c, tau, weights, expected",
    [
        ([0.2, -0.3], 1, None, [0.2, -0.3]),
        ([0.2, -0.3], 0, None, [0, 0]),
        ([1.0, 1, 1], 1.5, None, [0.5, 0.5, 0.5]),
        ([3.0, 4], 4, [1, 2], [1.6, 1.2]),
        ([3 + 0j, -4], 5, None, [2, -3]),
        ([3 + 4j, 0, 1], 2, None, [1.2 + 1.6j, 0, 0]),
        ([1e-200j, 1], 2, None, [1e-200j, 1]),
        ([0.0, 0], 0, None, [0, 0]),
    ],
)
def test_edges(c, tau, weights, expected, tracked, kernels):
    c = torch.from_numpy(np.array(c)).requires_grad_(tracked)
    x = l1.project_l1_ball(c, tau, weights)
    assert_close(x, torch.tensor(expected, dtype=c.dtype), atol=0, rtol=1e-15)
    assert x.data_ptr() != c.data_ptr()


@pytest.mark.parametrize("tracked", [False, True])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_radius_below_round_off(dtype, tracked, kernels):
    c = (1e8 * torch.randn(50, dtype=dtype)).requires_grad_(tracked)
    for tau in (1e-30, 1e-9, 1e-3, 3.0):
        assert l1.project_l1_ball(c, tau).abs().sum() <= tau * (1 + 1e-6)


@pytest.mark.parametrize("dtype", DTYPES)
def test_any_magnitude(dtype, kernels):
    c, w = torch.tensor([3, -4, 0.5], dtype=dtype) * (0.6 + 0.8j if dtype.is_complex else 1), torch.tensor([1, 2, 1.0])
    w, extreme = w.to(dtype.to_real()), torch.finfo(dtype).max / 8
    expected = l1.project_l1_ball(c, 4, w)
    for scale in (extreme, extreme**0.6, extreme**-0.6, 1 / extreme):
        leaf = (c * scale).requires_grad_()
        for given in (leaf.detach(), leaf):
            assert_close(l1.project_l1_ball(given, 4 * scale, w) * (1 / scale), expected)
        assert_close(l1.project_l1_ball(c, 4 * scale, w * scale), expected)
        assert torch.equal(l1.project_l1_ball(c * (1 / extreme), 5.0), c * (1 / extreme))
        assert l1.project_l1_ball(c * extreme, 5.0).abs().sum() <= 5.001


@pytest.mark.filterwarnings("ignore:`torch.jit.script`")  # in torch's own forward-mode rules
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_derivatives(dtype):
    c, w = torch.randn(2, 5, dtype=dtype), torch.rand(5, dtype=torch.float64) + 0.5
    inputs = [t.requires_grad_() for t in (c, torch.tensor([1.5, 100.0], dtype=torch.float64), w)]
    assert torch.autograd.gradcheck(l1.project_l1_ball, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(l1.project_l1_ball, inputs, fast_mode=True)


@pytest.mark.parametrize("tau", [0.0, 1e-41, 1e-24, 1.0, 10.0])
@pytest.mark.parametrize("size", [3, 4])
@pytest.mark.parametrize("weighted", [False, True])
def test_gradients_are_finite_where_moduli_underflow(size, tau, weighted):
    c = torch.tensor([0, 1e-23, 1e-40, 3 + 4j][:size], dtype=torch.complex64)
    inputs = [t.requires_grad_() for t in (c, torch.tensor(tau), torch.ones(size))][: 2 + weighted]
    found = torch.autograd.grad(l1.project_l1_ball(*inputs).real.sum(), inputs)
    assert all(gradient.isfinite().all() for gradient in found)


@pytest.mark.parametrize("dtype", DTYPES)
def test_without_weights_the_derivatives_are_those_under_ones(dtype):
    def derivatives(c, tau, weights):
        c, tau = c.clone().requires_grad_(), tau.clone().requires_grad_()
        x = l1.project_l1_ball(c, tau * c.abs().sum(-1), weights).mul_(2)
        first = torch.autograd.grad(x, (c, tau), directions[0], retain_graph=True)
        batched = torch.autograd.grad(x, (c, tau), directions, retain_graph=True, is_grads_batched=True)
        mapped = vmap(lambda v: torch.autograd.grad(x, c, v, retain_graph=True))(directions)
        kept = torch.autograd.grad((x - directions[0]).abs().square().sum(), (c, tau), create_graph=True)
        return x, first, batched, mapped, kept, torch.autograd.grad(kept, (c, tau), (directions[1], 1 + 0 * tau))

    c, directions = torch.randn(4, 9, dtype=dtype), torch.randn(2, 4, 9, dtype=dtype)
    c[:, 0], tol = 0, 2000 * torch.finfo(dtype).eps
    for tau in torch.tensor([0.0, 0.2, 0.7, 3.0]), torch.tensor(0.4), torch.tensor(2.0):
        tau = tau.to(dtype.to_real())
        assert_close(derivatives(c, tau, None), derivatives(c, tau, torch.ones(9)), atol=tol, rtol=tol)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_derivatives_without_weights(dtype):
    inputs = [t.requires_grad_() for t in (torch.randn(2, 5, dtype=dtype), torch.tensor([1.5, 100.0]).double())]
    assert torch.autograd.gradcheck(l1.project_l1_ball, inputs, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(l1.project_l1_ball, inputs, check_batched_grad=True)
    with torch.autograd.graph.save_on_cpu():
        assert torch.autograd.gradgradcheck(lambda c: l1.project_l1_ball(c, 1.5), inputs[:1], fast_mode=True)


def test_vmap():
    c, tau, w = torch.randn(4, 6), torch.tensor([0.5, 2.0, 90.0]), torch.rand(6, 3) + 0.5
    assert_close(vmap(l1.project_l1_ball, (None, 0, 1))(c, tau, w), l1.project_l1_ball(c, tau[:, None], w.T[:, None]))
    derivative = grad(lambda c: l1.project_l1_ball(c, 1.0).square().sum())
    assert_close(vmap(derivative)(c), derivative(c))


@pytest.mark.parametrize("wrap", [np.asarray, torch.from_numpy])
def test_a_complex_array_that_is_aligned_only_to_its_parts(wrap):
    room = np.zeros(19)
    c = room[1 - room.ctypes.data // 8 % 2 :][:18].view(complex)
    c[:] = 3 + 4j
    assert c.ctypes.data % 16 == 8
    for tau in (0.0, 9.0):
        assert_close(l1.project_l1_ball(wrap(c), tau), torch.full((9,), tau * (3 + 4j) / 45, dtype=torch.complex128))


def test_empty_and_converted_inputs():
    assert l1.project_l1_ball(torch.zeros(0, 3), 1.0).shape == (0, 3)
    assert l1.project_l1_ball(np.array([3, -4]), 5).tolist() == [2, -3]
    assert l1.project_l1_ball(torch.tensor([3j, 4]).conj(), 5).tolist() == [-2j, 3]


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        (([[1, 2], [3, np.nan]], 1), ValueError, "c must be finite.* item 1"),
        (([1j, np.inf], 1), ValueError, "c must be finite"),
        (([1, 2], [1, -1]), ValueError, "tau must be finite and non-negative, but has -1 in item 1"),
        (([1, 2], np.nan), ValueError, "tau must be finite"),
        (([1, 2], 1j), TypeError, "tau must be real"),
        (([1, 2], 1, [1, 0]), ValueError, "weights must be finite and positive"),
        (([1, 2], 1, [1, 2, 3]), ValueError, r"weights \(3,\)"),
        (([1], 1, [1, 2, 3]), ValueError, r"weights \(3,\)"),
        (([[1, 2], [3, 4]], [1, 2, 3]), ValueError, r"tau \(3,\)"),
        (([1, 2], 1, None, 2), ValueError, "ndim is 2"),
        (([1, 2], 1, torch.ones(2, device="meta")), ValueError, "weights is on meta"),
    ],
)
def test_bad_arguments(arguments, error, message, kernels):
    with pytest.raises(error, match=message):
        l1.project_l1_ball(*arguments)
