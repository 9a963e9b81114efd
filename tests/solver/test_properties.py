"""Random problems: CONVERGED survives an independent check, and nothing hangs or returns a silent NaN."""

import numpy as np
import pytest
import torch

import torch_l1pareto as l1
from tests.solver.oracles import FORMS, assert_proved
from torch_l1pareto import operators as ops


def random_operator(rng, n, dtype, batch):
    def normal(*shape):
        return torch.randn(*shape, dtype=dtype)

    def square():
        return [
            lambda: ops.DCT(n),
            lambda: ops.Diagonal(normal(n)),
            lambda: ops.Convolution(n, normal(3), boundary=rng.choice(["circular", "zero", "reflect"])),
            lambda: ops.Identity(n) + 0.3 * ops.Matrix(normal(n, n)),
            lambda: ops.Fourier(n),
        ][rng.integers(5)]()

    m = int(rng.integers(1, 2 * n))
    return [
        lambda: ops.Matrix(normal(m, n)),
        lambda: ops.Matrix(normal(*batch, m, n)) @ square(),
        lambda: ops.Matrix(normal(m, 2) @ normal(2, n)),
        lambda: ops.Matrix(normal(m, n) * torch.randn(n).mul(2).exp()),
        lambda: ops.Restriction(n, torch.randperm(n)[: min(m, n)]) @ square(),
        lambda: l1.hstack([square(), ops.Wavelet(n, "db2").H]),
        lambda: l1.vstack([square(), square()]),
    ][rng.integers(7)]()


def random_solve(seed):
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    dtype = [torch.float32, torch.float64, torch.complex64, torch.complex128][rng.integers(4)]
    batch = [(), (), (3,), (2, 2)][rng.integers(4)]
    A = 10.0 ** rng.integers(-6, 7) * random_operator(rng, int(rng.integers(2, 40)), dtype, batch)
    M = A.to_dense(dtype=torch.complex128)
    x = torch.randn(*batch, *A.in_shape, dtype=dtype) * (torch.rand(*batch, *A.in_shape) < rng.uniform(0.05, 0.6))
    x = x * 10.0 ** rng.integers(-8, 9)
    b = A(x)
    b = b + rng.choice([0, 0.02]) * b.abs().mean() * torch.randn_like(b)
    real = bool(rng.random() < 0.15)
    weights = 0.3 + torch.rand(*A.in_shape, dtype=dtype.to_real()) if rng.random() < 0.3 else None
    form = rng.choice(list(FORMS))
    parameter = {
        "bpdn": b.to(M.dtype).norm(dim=-1) * rng.choice([0, 1e-3, 0.03, 0.3]),
        "lasso": x.abs().sum(-1) * rng.choice([0.01, 0.5, 0.95, 3]),
        "penalized": (M.mH @ b.to(M.dtype)[..., None]).abs().amax((-1, -2)) * rng.choice([0.005, 0.05, 0.5]) + 1e-300,
    }[form]
    tol = rng.choice([1e-3, 1e-4, 1e-4, 1e-7 if dtype.to_real() == torch.float64 else 1e-4])
    method, before = rng.choice(["auto", "auto", "spg"]), b.clone()
    sol = FORMS[form](
        A, b, parameter, norm=l1.L1(weights), real=real, tol=tol, method=method, max_iter=2000, on_failure="ignore"
    )
    assert torch.equal(b, before)
    assert all(getattr(sol, name).isfinite().all() for name in ("x", "residual", "dual", "tau", "lam"))
    assert not sol.gap.isnan().any() and (sol.status != l1.Status.NONFINITE).all()
    assert_proved(form, M, b, parameter, sol, tol=tol, weights=1.0 if weights is None else weights, real=real)
    return sol, form, method, A, M, b, parameter, real


@pytest.mark.parametrize("first", range(0, 120, 20))
def test_converged_is_always_a_proof(first, request):
    if first % 40:
        request.getfixturevalue("iterative")
    solutions = [random_solve(seed)[0] for seed in range(first, first + 20)]
    assert sum(bool(sol.converged.all()) for sol in solutions) >= 12  # some draws are infeasible
