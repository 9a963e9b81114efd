import copy
import pickle

import pytest
import torch
from torch.testing import assert_close

import torch_l1pareto as l1
from tests.autograd.problems import DOUBLE, TIGHT, check_gradients, distance, sparse_problem
from torch_l1pareto import operators as ops

LAYERS = [
    (l1.nn.BPDN, l1.bpdn, "sigma", 0.5),
    (l1.nn.Lasso, l1.lasso, "tau", 2.0),
    (l1.nn.Penalized, l1.penalized, "lam", 0.2),
]


@pytest.mark.parametrize("learnable", [False, True])
@pytest.mark.parametrize("kind, form, name, value", LAYERS)
def test_a_layer_is_its_form(kind, form, name, value, learnable):
    A, b, _ = sparse_problem(batch=(3,))
    norm = l1.L1(torch.rand(10) + 0.5)
    layer = kind(A, value, learnable=learnable, norm=norm, **TIGHT)
    assert_close(layer(b), form(A, b, value, norm=norm, **TIGHT).x)
    assert getattr(layer, name).item() == pytest.approx(value)
    assert [key for key, _ in layer.named_parameters()] == [f"log_{name}"] * learnable
    assert f"{name}={value:g}" in repr(layer)


@pytest.mark.parametrize("kind, form, name, value", LAYERS)
def test_the_parameter_is_learned(kind, form, name, value):
    A, b, _ = sparse_problem(batch=(3,))
    target, layer = form(A, b, value).x, kind(A, 1.5 * value, learnable=True)
    optimiser = torch.optim.Rprop(layer.parameters(), lr=0.1)
    for _ in range(20):
        optimiser.zero_grad()
        (layer(b) - target).square().sum().backward()
        optimiser.step()
    assert getattr(layer, name).item() == pytest.approx(value, rel=0.02)


def test_the_parameter_stays_positive_after_any_step():
    layer = l1.nn.Penalized(torch.eye(2), 1.0, learnable=True)
    layer(torch.tensor([3.0, 4.0])).sum().neg().backward()
    torch.optim.SGD(layer.parameters(), lr=1e4).step()
    assert 0 < layer.lam < 1e-30


def test_parameters_of_the_operator_and_the_norm_are_the_layers():
    A, b, _ = sparse_problem()
    layer = l1.nn.Lasso(torch.nn.Parameter(A), 2.0, norm=l1.L1(torch.nn.Parameter(torch.ones(10))))
    layer(b).square().sum().backward()
    assert {name: bool(p.grad.any()) for name, p in layer.named_parameters()} == {
        "A.matrix": True,
        "norm.weights": True,
    }


@pytest.mark.parametrize("build", [lambda A: l1.nn.BPDN(A, 0.5), lambda A: l1.nn.UnrolledSPG(A, 3)])
def test_an_operator_for_each_call(build):
    A, b, _ = sparse_problem(dtype=torch.float32)
    expected = build(A)(b)
    assert_close(build(None)(b, A), expected)
    assert_close(build(2 * A)(b, A), expected)
    with pytest.raises(TypeError, match="each call needs one"):
        build(None)(b)


def test_warm_start():
    A, b, _ = sparse_problem(20, 50, 4, batch=(3,))
    layer, cold = l1.nn.BPDN(A, 0.1, learnable=True, warm_start=True), l1.nn.BPDN(A, 0.1, learnable=True)
    with torch.inference_mode():
        first = layer.solve(b)
    second = layer.solve(b)
    second.x.sum().backward()
    assert (second.iterations < first.iterations / 4).all()
    assert layer.state_dict().keys() == cold.state_dict().keys()
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_close(twin.solve(b).iterations, first.iterations)
    for other in (b[:1], b[0], b[:2], b[:2].float(), b[:2] * 1j, b):
        assert distance(layer(other), cold(other)) < 0.01
    layer.reset()
    assert_close(layer.solve(b).iterations, first.iterations)


@pytest.mark.parametrize(
    "build, error, message",
    [
        (lambda A: l1.nn.BPDN(A, -1), ValueError, "sigma must be finite and non-negative"),
        (lambda A: l1.nn.BPDN(A, 0, learnable=True), ValueError, "sigma must be finite and positive"),
        (lambda A: l1.nn.Penalized(A, 0), ValueError, "lam must be finite and positive"),
        (lambda A: l1.nn.Lasso(A, 1j), TypeError, "tau must be real"),
        (lambda A: l1.nn.Lasso(A, 1, learnable=True).type(torch.cfloat)(A[:, 0]), TypeError, "tau must be real"),
        (lambda A: l1.nn.Lasso(A, 1, tolerance=1), TypeError, "unexpected keyword 'tolerance'"),
        (lambda A: l1.nn.Lasso(A, 1, tol=-1), ValueError, "tol must be"),
        (lambda A: l1.nn.Lasso(A, 1, norm="l1"), TypeError, "norm must be"),
        (lambda A: l1.nn.Lasso(A, 1, x0=[0, 0]), TypeError, "x0 belongs to a call"),
        (lambda A: l1.nn.UnrolledSPG(A, 0), ValueError, "steps must be"),
        (lambda A: l1.nn.UnrolledSPG(A, 3, tau=[1, 2]), ValueError, "tau has shape"),
        (lambda A: l1.nn.UnrolledSPG(A, 3, between=[torch.nn.ReLU()]), ValueError, "3 steps need 2"),
        (lambda A: l1.nn.UnrolledSPG(A, 3, between=abs), TypeError, "between must be"),
        (lambda A: l1.nn.UnrolledSPG(A, 2, between=torch.nn.Linear(2, 1))(A), ValueError, "between returned shape"),
        (lambda A: l1.nn.UnrolledSPG(A, 2)(torch.ones(3)), ValueError, r"b has shape \(3,\)"),
    ],
)
def test_bad_arguments(build, error, message):
    with pytest.raises(error, match=message):
        build(torch.eye(2))


EYE, LN2 = [[1.0, 0.0], [0.0, 1.0]], 0.6931472
# As version 0.1 saved them. Add to these; never edit them.
RELEASED = [
    (lambda A: l1.nn.BPDN(A, 9, tol=1e-6), {"sigma": 1.4142135, "A.matrix": EYE}, [2, 3]),
    (lambda A: l1.nn.BPDN(A, 9, learnable=True, tol=1e-6), {"log_sigma": 0.3465736, "A.matrix": EYE}, [2, 3]),
    (lambda A: l1.nn.Lasso(A, 9, warm_start=True), {"tau": 5.0, "A.matrix": EYE}, [2, 3]),
    (lambda A: l1.nn.Lasso(A, 9, learnable=True), {"log_tau": 1.609438, "A.matrix": EYE}, [2, 3]),
    (lambda A: l1.nn.Penalized(A, 9, learnable=True), {"log_lam": LN2, "A.matrix": EYE}, [1, 2]),
    (
        lambda A: l1.nn.Penalized(A, 9, norm=l1.L1(torch.ones(2))),
        {"lam": 1.0, "A.matrix": EYE, "norm.weights": [1.0, 2.0]},
        [2, 2],
    ),
    (
        lambda A: l1.nn.UnrolledSPG(A, 2, tau=9, between=torch.nn.PReLU()),
        {"log_steps": [0.0, LN2], "log_radii": [0.0, 1.609438], "A.matrix": EYE, "between.weight": [0.25]},
        [2, 3],
    ),
    (
        lambda A: l1.nn.UnrolledSPG(A, 2, between=[torch.nn.PReLU()]),
        {"log_steps": [0.0, 0.0], "log_radii": [0.0, -LN2], "A.matrix": EYE, "between.0.weight": [0.25]},
        [1.25, 2.25],
    ),
]


@pytest.mark.parametrize("build, state, expected", RELEASED)
def test_released_state_dicts_load(build, state, expected):
    layer = build(torch.zeros(2, 2))
    layer.load_state_dict({key: torch.tensor(value) for key, value in state.items()})
    assert layer(torch.tensor([3.0, 4.0])).tolist() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("dtype, real", [(torch.float64, False), (torch.complex128, False), (torch.complex128, True)])
def test_enough_unrolled_steps_solve_the_lasso(dtype, real):
    A, b, _ = sparse_problem(20, 50, 4, batch=(2, 2), dtype=dtype)
    x = l1.nn.UnrolledSPG(A, 150, tau=3.0, real=real)(b)
    assert_close(x, l1.lasso(A, b, 3.0, real=real, **TIGHT).x, atol=1e-5, rtol=0)


@pytest.mark.parametrize("dtype", DOUBLE)
def test_unrolled_gradients(dtype):
    A, b, _ = sparse_problem(batch=(2,), dtype=dtype)
    layer = l1.nn.UnrolledSPG(A, 3, between=torch.nn.Linear(10, 10, dtype=dtype))

    def run(A, b, steps, radii, bias):
        state = {"A.matrix": A, "log_steps": steps, "log_radii": radii, "between.bias": bias}
        return torch.func.functional_call(layer, state, b)

    check_gradients(run, A, b, layer.log_steps, layer.log_radii - 0.5, layer.between.bias)


def test_unrolled_items_are_independent_and_scale():
    A, b, _ = sparse_problem(dtype=torch.complex64)
    layer, scales = l1.nn.UnrolledSPG(A, 4), torch.tensor([[0.0], [1e-12], [1e13]])
    x = layer(b * scales)
    assert_close(x[1:] / scales[1:], layer(b).expand(2, 10), atol=1e-4, rtol=0)
    torch.view_as_real(x).sum().backward()
    assert not x[0].any() and layer.log_steps.grad.isfinite().all() and layer.log_radii.grad.isfinite().all()


@pytest.mark.parametrize("dtype", DOUBLE)
@pytest.mark.parametrize("batch", [(), (3,), (0,)])
def test_unrolled_is_the_same_on_every_path(dtype, batch):
    A = ops.Blur.gaussian((96, 96), 1.0) @ ops.Wavelet((96, 96)).H
    layer, b = l1.nn.UnrolledSPG(A, 4, tau=200.0).double(), torch.randn(*batch, 96, 96, dtype=dtype)

    def loss(state):
        return (torch.func.functional_call(layer, state, b) - b).abs().square().sum()

    state = dict(layer.named_parameters())
    gradients, value = torch.func.grad_and_value(loss)(state)  # plain torch, and a fixed number of passes
    assert_close(loss(state), value)
    assert_close(torch.autograd.grad(loss(state), list(state.values())), list(gradients.values()))


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64, *DOUBLE])
def test_round_off_does_not_choose_an_untrained_gradient(dtype):
    A, b, _ = sparse_problem(20, 50, 4, batch=(64,), dtype=dtype)
    layer = l1.nn.UnrolledSPG(A, 1)
    x = layer(b)
    size = x.abs().square().sum()
    size.backward()
    assert_close(layer.log_steps.grad[0], 2 * size)  # as no item is projected
    assert not layer.log_radii.grad.any()


def test_unrolled_survives_values_that_are_not_finite():
    A, b, _ = sparse_problem(batch=(3,))
    layer, spoiled = l1.nn.UnrolledSPG(A, 3), b * torch.tensor([[1.0], [torch.nan], [torch.inf]])
    x = layer(spoiled)
    assert_close(x[0], layer(b[0]))
    assert not x[1:].isfinite().all(1).any()


def test_unrolled_reads_no_values():
    layer = l1.nn.UnrolledSPG(torch.randn(6, 10), 3).to("meta")
    layer(torch.empty(4, 6, device="meta")).sum().backward()
    assert layer.log_radii.grad.is_meta


def test_unrolled_is_one_graph():
    A = ops.Sense(torch.randn(2, 4, 4, dtype=torch.complex64), torch.rand(4, 4) < 0.5)
    layer, b = l1.nn.UnrolledSPG(A, 2), A(torch.randn(3, 4, 4))
    assert_close(torch.compile(layer, fullgraph=True, backend="eager")(b), layer(b))


@pytest.mark.parametrize("kind", [float, torch.tensor])
@pytest.mark.parametrize("learnable", [False, True])
def test_a_number_that_is_assigned_is_used_saved_and_still_learned(learnable, kind):
    layer, other = (l1.nn.Penalized(torch.eye(2), 1.0, learnable=learnable) for _ in range(2))
    layer.lam = kind(0.25)
    other.load_state_dict(layer.state_dict())
    for each in layer, other:
        x = each(torch.tensor([3.0, -4.0]))
        assert x.tolist() == pytest.approx([2.75, -3.75]) and x.requires_grad == learnable
    with pytest.raises(ValueError, match="lam must be finite and positive"):
        layer.lam = 0
    assert layer.lam.item() == pytest.approx(0.25)
