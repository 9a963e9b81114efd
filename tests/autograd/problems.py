import numpy as np
import torch
from torch.utils._pytree import tree_leaves

import torch_l1pareto as l1

TIGHT = {"tol": 1e-11, "gap_tol": 1e-11}
FORMS = {"bpdn": l1.bpdn, "lasso": l1.lasso, "penalized": l1.penalized}
DOUBLE = [torch.float64, torch.complex128]


def sparse_problem(m=6, n=10, k=3, batch=(), dtype=torch.float64, noise=0.05):
    """A, b and the sparse x behind b."""
    A = torch.randn(m, n, dtype=dtype) / m**0.5
    x = torch.randn(*batch, n, dtype=dtype).sgn() * (1 + torch.rand(*batch, n))
    x = x * (torch.rand(*batch, n).argsort(-1) < k)
    return A, x @ A.T + noise * torch.randn(*batch, m, dtype=dtype) / m**0.5, x


def parameter_for(form):
    """A σ, τ or λ at which the default problem's solution is sparse, but not zero."""
    return torch.tensor({"bpdn": 0.5, "lasso": 2.0, "penalized": 0.2}[form], dtype=torch.float64)


def outputs(solution):
    return solution.x, solution.residual, solution.tau, solution.residual_norm


def check_gradients(function, *inputs, fast_mode=True):
    inputs = [tensor.detach().clone().requires_grad_() for tensor in inputs]

    def joined(*arguments):  # gradcheck repeats its solves for each output, and twice for a complex one
        results = function(*arguments)
        parts = [torch.view_as_real(t) if t.is_complex() else t for t in tree_leaves(results)]
        return torch.cat([part.flatten() for part in parts])

    options = {"eps": 1e-4, "atol": 1e-5 if fast_mode else 1e-4, "rtol": 1e-4, "nondet_tol": 1e-12}
    assert torch.autograd.gradcheck(joined, inputs, fast_mode=fast_mode, check_undefined_grad=False, **options)


def gradients(function, *inputs):
    """Those of a scalar function."""
    inputs = [tensor.detach().clone().requires_grad_() for tensor in inputs]
    return torch.autograd.grad(function(*inputs), inputs)


def on_support(A, x, x_bar):
    """The gradient at b of a penalized solve, whose x is the fit on its support less a constant."""
    support = x.detach().numpy() != 0
    return torch.from_numpy(np.linalg.pinv(A.double().numpy()[:, support]).T @ x_bar.double().numpy()[support])


def distance(a, b):
    return ((a - b).norm() / b.norm()).item()


class Counted(l1.LinearOp):
    """A user's operator with a plain attribute, which counts the vectors that it is given."""

    def __init__(self, M):
        super().__init__(M.shape[-1], M.shape[-2])
        self.M, self.seen = M, []

    def forward(self, x):
        self.seen.append(x[..., 0].numel())
        return (self.M @ x.unsqueeze(-1)).squeeze(-1)

    def adjoint(self, y):
        self.seen.append(y[..., 0].numel())
        return (self.M.mH @ y.unsqueeze(-1)).squeeze(-1)


def closing_over(M):
    return l1.FunctionOp(lambda x: x @ M.T, lambda y: y @ M.conj(), M.shape[1], M.shape[0])
