"""Checks that share no code with the solver: a cone solver, and the proofs recomputed in double precision."""

import numpy as np
import torch

import torch_l1pareto as l1

FORMS = {"bpdn": l1.bpdn, "lasso": l1.lasso, "penalized": l1.penalized}


def sparse_problem(m=20, n=50, k=4, dtype=torch.float64, noise=0.0, seed=0):
    """A Gaussian matrix, a k-sparse x, and its measurements."""
    generator = torch.Generator().manual_seed(seed)
    A = torch.randn(m, n, dtype=dtype, generator=generator) / m**0.5
    x = torch.zeros(n, dtype=dtype)
    x[torch.randperm(n, generator=generator)[:k]] = torch.randn(k, dtype=dtype, generator=generator)
    return A, x, A @ x + noise * torch.randn(m, dtype=dtype, generator=generator)


def cone_solution(form, A, b, parameter, norm=None, real=False):
    """x from Clarabel. `norm` maps a cvxpy variable to an expression and a list of constraints."""
    import cvxpy as cp

    A, b = A.numpy(), b.numpy()
    x = cp.Variable(A.shape[1], complex=np.iscomplexobj(A @ A.T @ b) and not real)
    size, constraints = norm(x) if norm else (cp.norm1(x), [])
    misfit = cp.norm2(A @ x - b)
    if form == "bpdn":
        objective, constraints = size, [*constraints, misfit <= parameter if parameter else A @ x == b]
    elif form == "lasso":
        objective, constraints = misfit, [*constraints, size <= parameter]
    else:
        objective = cp.sum_squares(A @ x - b) / 2 + parameter * size
    cp.Problem(cp.Minimize(objective), constraints).solve(solver=cp.CLARABEL)
    return torch.from_numpy(x.value)


def assert_proved(form, A, b, parameter, sol, *, tol=1e-4, weights=1.0, real=False):
    """The promise of every converged item, for a dense `(*batch, m, n)` matrix and flat vectors."""
    eps = torch.finfo(sol.x.dtype).eps
    A, b, x, y = (torch.as_tensor(t).cpu().to(torch.complex128) for t in (A, b, sol.x, sol.dual))
    parameter = torch.as_tensor(parameter, dtype=torch.float64).cpu()
    r, g = b - (A @ x[..., None])[..., 0], (A.mH @ y[..., None])[..., 0]
    b_norm, r_norm, y_norm = (torch.linalg.vector_norm(v, dim=-1) for v in (b, r, y))
    x_norm, g_norm = (weights * x.abs()).sum(-1), ((g.real if real else g).abs() / weights).amax(-1)
    along_b = (b.conj() * y).real.sum(-1)
    if form == "bpdn":
        feasible = r_norm <= parameter + tol * torch.maximum(parameter, b_norm / 100) + 32 * eps * b_norm
        optimal = (x_norm == 0) | (1 - (along_b - parameter * y_norm) / g_norm / x_norm <= min(100 * tol, 0.1))
    elif form == "lasso":
        feasible = x_norm <= parameter * (1 + 100 * eps)
        vanished = r_norm <= (tol / 100 + 32 * eps) * b_norm
        optimal = vanished | (r_norm - (along_b - parameter * g_norm) / y_norm <= tol * r_norm + 32 * eps * b_norm)
    else:
        feasible = g_norm <= parameter * (1 + 1000 * eps)
        objective = r_norm**2 / 2 + parameter * x_norm
        optimal = objective - (along_b - y_norm**2 / 2) <= (tol + 32 * eps) * objective
    converged = sol.converged.cpu()
    assert feasible.expand_as(converged)[converged].all(), "a converged item is infeasible"
    assert optimal.expand_as(converged)[converged].all(), "a converged item's dual point proves too little"
    error = torch.linalg.vector_norm(r - sol.residual.cpu(), dim=-1)
    assert (
        error <= 32 * eps * (b_norm + torch.linalg.vector_norm((A.abs() @ x.abs()[..., None])[..., 0], dim=-1))
    ).all()
