"""Operators whose tensors torch computes from others, beside a plain operator that is given the result."""

import pytest
import torch
from torch.nn import Parameter, utils
from torch.nn.utils import parametrizations, parametrize, prune

import torch_l1pareto as l1
from torch_l1pareto import operators as ops

pytestmark = pytest.mark.filterwarnings("ignore:.*weight_norm.*:FutureWarning")

WRAPPERS = {
    "prune": lambda A: prune.l1_unstructured(A, "matrix", 0.3),
    "weight_norm hook": lambda A: utils.weight_norm(A, "matrix", dim=1),
    "spectral_norm hook": lambda A: utils.spectral_norm(A, "matrix"),
    "weight_norm": lambda A: parametrizations.weight_norm(A, "matrix", dim=1),
    "spectral_norm": lambda A: parametrizations.spectral_norm(A, "matrix"),
}


@pytest.fixture(params=WRAPPERS)
def make(request):
    return lambda: WRAPPERS[request.param](ops.Matrix(Parameter(torch.randn(8, 20, dtype=torch.float64))))


@parametrize.cached()
def dense(A):
    return A(torch.eye(20, dtype=torch.float64)).T


USES = {
    "solve": lambda A, b: l1.bpdn(A, b, 0.1).x,
    "solve with a multiple": lambda A, b: l1.bpdn(2 * A, b, 0.1, tol=1e-9).x,
    "transform": lambda A, b: l1.bpdn_analysis(ops.Identity(20), b.repeat(3)[:20], 0.1, A).x,
    "adjoint": lambda A, b: (2 * A).H(b),
    "norm": lambda A, b: A.norm(),
}


@pytest.mark.parametrize("use", USES)
@torch.no_grad()
def test_the_first_use_after_loading_sees_what_was_loaded(make, use):
    saved, loaded, b = make().eval(), make().eval(), torch.randn(8, dtype=torch.float64)
    loaded.load_state_dict(saved.state_dict())
    torch.testing.assert_close(USES[use](loaded, b), USES[use](ops.Matrix(dense(saved)), b))


def test_training_follows_the_tensor_as_it_changes(make):
    A, twin, b = make(), make(), torch.randn(3, 8, dtype=torch.float64)
    twin.load_state_dict(A.state_dict())
    optimiser = torch.optim.SGD([*A.parameters(), *twin.parameters()], 0.01)
    for _ in range(3):
        optimiser.zero_grad()
        for operator in A, dense(twin):
            l1.penalized(operator, b, 0.05).x.square().sum().backward()
        torch.testing.assert_close(*([parameter.grad for parameter in each.parameters()] for each in (A, twin)))
        optimiser.step()


def test_parametrized_weights_may_differ_between_items():
    A, b, raw = (torch.randn(shape, dtype=torch.float64) for shape in ((8, 20), (3, 8), (3, 20)))
    norm, raw = l1.L1(Parameter(raw.exp())), raw.exp().requires_grad_()
    parametrize.register_parametrization(norm, "weights", torch.nn.Softplus())
    for each in norm, l1.L1(torch.nn.functional.softplus(raw)):
        l1.bpdn(A, b, 0.1, norm=each).x.square().sum().backward()
    torch.testing.assert_close(norm.parametrizations.weights.original.grad, raw.grad)


class Layered(l1.LinearOp):
    def __init__(self):
        super().__init__(20, 8)
        self.layer = prune.l1_unstructured(torch.nn.Linear(20, 8, bias=False), "weight", 0.3)

    def forward(self, x):
        return self.layer(x)

    def adjoint(self, y):
        return y @ self.layer.weight


def test_an_adjoint_that_reads_the_weight_of_a_pruned_layer():
    A, y = Layered(), torch.randn(8)
    before = A.H(y)
    with torch.no_grad():
        A.layer.weight_orig *= 2
    torch.testing.assert_close(A.H(y), 2 * before)
