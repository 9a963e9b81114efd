"""A user's operator takes the dtypes that a plain matrix takes."""

import pytest
import torch
from torch.nn.functional import conv1d, conv_transpose1d

import torch_l1pareto as l1
from tests.solver.oracles import FORMS, sparse_problem


class Dense(l1.LinearOp):
    def __init__(self, M):
        super().__init__(M.shape[1], M.shape[0])
        self.M = M

    def forward(self, x):
        return x @ self.M.T

    def adjoint(self, y):
        return torch.einsum("...m,mn->...n", y, self.M.conj())


def closure(M):
    return l1.FunctionOp(lambda x: x @ M.T, lambda y: y @ M.conj(), M.shape[1], M.shape[0])


@pytest.mark.parametrize("wrap", [Dense, closure])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("of_A", "of_b", "real"),
    [
        (torch.float32, torch.float64, False),
        (torch.float64, torch.complex128, False),
        (torch.float32, torch.complex128, False),
        (torch.complex128, torch.complex128, True),
    ],
)
def test_answers_and_gradients_are_those_of_the_matrix(wrap, form, of_A, of_b, real):
    M, _, b = sparse_problem(12, 8, 3, of_b, noise=0.01)
    M = (M if of_A.is_complex else M.real).to(of_A)
    parameter, found = {"bpdn": 0.9 * b.norm(), "lasso": 0.3, "penalized": 0.1}[form], []
    for build in (wrap, l1.as_operator):
        inputs = M.clone().requires_grad_(), b.clone().requires_grad_()
        x = FORMS[form](build(inputs[0]), inputs[1], parameter, real=real, tol=1e-10).x
        found.append((x, *torch.autograd.grad(x.real.square().sum(), inputs)))
    torch.testing.assert_close(*found, atol=1e-4, rtol=1e-4)


def test_convolutions_are_promoted_without_loss():
    kernel, x = torch.randn(1, 1, 3), torch.randn(1, 6, dtype=torch.complex128)
    A = l1.FunctionOp(lambda v: conv1d(v, kernel), lambda v: conv_transpose1d(v, kernel), (1, 6), (1, 4))
    torch.testing.assert_close(A(x), conv1d(x, kernel.to(x.dtype)), atol=1e-15, rtol=0)
    assert A.H(A(x)).dtype == x.dtype


def test_probes_keep_to_the_operators_own_precision():
    P, Q = torch.randn(2, 5, 5)
    rounded = P @ Q
    assert 0 < l1.check_adjoint(l1.FunctionOp(lambda x: x @ Q.T @ P.T, lambda y: y @ rounded, 5, 5)) < 1e-5


def test_other_errors_come_through():
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        l1.FunctionOp(lambda x: x @ torch.eye(3), lambda y: y, 2, 2)(torch.ones(2, 2))
