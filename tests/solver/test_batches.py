"""Each item gets the answer that it would get alone, and stops costing work once it has it."""

import pytest
import torch

import torch_l1pareto as l1
from tests.solver.oracles import FORMS, assert_proved, sparse_problem
from torch_l1pareto import operators as ops
from torch_l1pareto.kernels.numba_kernels import NumbaKernels
from torch_l1pareto.solver.accelerated import Accelerated


@pytest.mark.parametrize("kernels", ["auto", "torch"])
def test_64_mixed_items_get_their_solo_answers(kernels, device, iterative):
    generator = torch.Generator().manual_seed(1)
    A = torch.randn(41, 90, dtype=torch.float64, generator=generator)
    A[-1] = 0  # nothing explains the last measurement
    x = torch.randn(64, 90, dtype=torch.float64, generator=generator)
    x *= torch.rand(64, 90, generator=generator) < torch.linspace(0, 0.4, 64)[:, None]
    b = x @ A.T * torch.logspace(-8, 8, 64)[torch.randperm(64, generator=generator), None]
    sigma = b.norm(dim=1) * torch.tensor([0.3, 0.05, 0.001, 0, 2, 0.1, 0.01, 0.5]).repeat(8)
    b[5::16, -1] = b[5::16].norm(dim=1)
    A, b, sigma = A.to(device), b.to(device), sigma.to(device)
    with l1.use_kernels(kernels):
        together = l1.bpdn(A, b, sigma, on_failure="ignore")
    assert set(together.status.tolist()) == {l1.Status.CONVERGED, l1.Status.INFEASIBLE}
    assert_proved("bpdn", A, b, sigma, together)
    for i in range(64):
        alone = l1.bpdn(A, b[i], sigma[i], on_failure="ignore")
        assert alone.status == together.status[i]
        assert abs(alone.residual_norm - together.residual_norm[i]) <= 1e-4 * b[i].norm()
        if alone.converged:
            assert (alone.x - together.x[i]).norm() <= 1e-3 * alone.x.norm()
    assert together.n_products.min() < together.n_products.max() / 100


SHAPE = 48, 48
# The adjoint of the last is a view of its argument.
SHARING = {
    "blur": lambda: ops.Blur.gaussian(SHAPE, 1.0) @ ops.Wavelet(SHAPE).H,
    "coils": lambda: ops.Sense(l1.problems.coil_maps(2, SHAPE[0]), l1.mri.line_mask(SHAPE, 2, calibration=8)),
    "view": lambda: ops.Reshape(SHAPE, (SHAPE[0] * SHAPE[1],)),
}


@pytest.mark.parametrize("operator", SHARING)
@pytest.mark.parametrize("form", ["bpdn", "lasso", "penalized"])
def test_working_in_place_spares_the_record_and_changes_no_bit(operator, form, monkeypatch):
    A = SHARING[operator]()
    b = A(torch.randn(4, *SHAPE) ** 3 * (torch.rand(4, *SHAPE) < 0.2))
    parameter = {"bpdn": 0.5, "lasso": 300, "penalized": 0.01}[form] * (1 + torch.rand(4))

    def watched(self, record, step=Accelerated.step):
        held = [(vector, vector.tobytes()) for vector in (record.x, record.r, record.y)]
        result = step(self, record)
        assert all(vector.tobytes() == before for vector, before in held)
        return result

    def solve():
        return vars(getattr(l1, form)(A, b, parameter, tol=1e-6, max_iter=100, on_failure="ignore"))

    monkeypatch.setattr(Accelerated, "step", watched)
    in_place = solve()
    monkeypatch.setattr(NumbaKernels, "patch", lambda self, mask, a, b, held=(): self.select(mask, a, b))
    torch.testing.assert_close(in_place, solve(), rtol=0, atol=0)


def test_finished_items_leave_the_batch(no_working_set):
    M, _, b = sparse_problem(40, 100, 30)
    rows = []

    def forward(x):
        rows.append(len(x))
        return x @ M.T

    sigma = torch.cat([torch.zeros(1), 0.8 * b.norm().expand(99)])
    with torch.no_grad():
        sol = l1.bpdn(l1.FunctionOp(forward, lambda y: y @ M, 100, 40), b, sigma)
    assert sol.converged.all() and sol.iterations[0] > 200 and set(rows[30:]) == {1}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["matrix", "closure", "rigid"])
def test_operator_parameter_and_weights_broadcast(form, kind):
    M = torch.randn(3, 1, 12, 30, dtype=torch.float64)
    b, weights = torch.randn(4, 12, dtype=torch.float64), 0.5 + torch.rand(4, 30, dtype=torch.float64)
    parameter = torch.tensor([0.1, 0.7, 1.5], dtype=torch.float64)[:, None]
    A = l1.FunctionOp(lambda x: (M @ x[..., None])[..., 0], lambda y: (M.mT @ y[..., None])[..., 0], 30, 12)
    if kind == "rigid":  # takes the whole batch or nothing
        flat = M.expand(3, 4, 12, 30).flatten(0, 1)
        A = l1.FunctionOp(
            lambda x: torch.bmm(flat, x.reshape(12, 30, 1)).reshape(3, 4, 12),
            lambda y: torch.bmm(flat.mT, y.reshape(12, 12, 1)).reshape(3, 4, 30),
            30,
            12,
        )
    sol = FORMS[form](M if kind == "matrix" else A, b, parameter, norm=l1.L1(weights), tol=1e-7)
    assert sol.converged.all() and sol.x.shape == (3, 4, 30) and sol.gap.shape == (3, 4)
    assert_proved(form, M, b, parameter, sol, tol=1e-7, weights=weights)


def test_a_hidden_batch_extends_the_problem():
    scale = torch.tensor([[1.0], [2.0]]).double()
    sol = l1.bpdn(l1.FunctionOp(lambda x: scale * x, lambda y: scale * y, 2, 2), [3.0, 4.0], 2**0.5)
    torch.testing.assert_close(sol.x, torch.tensor([2.0, 3.0]) / scale, atol=1e-3, rtol=0)


@pytest.mark.parametrize("descend", [True, False])
def test_group_weights_follow_their_items(request, descend):
    if not descend:
        request.getfixturevalue("gradient_first")
    M, _, b = sparse_problem(20, 48, 20)
    weights, labels = 0.5 + torch.rand(2, 12, dtype=torch.float64), torch.arange(48) // 4
    sigma = torch.tensor([0.9, 0.01]) * b.norm()
    together = l1.bpdn(M, b, sigma, norm=l1.GroupL1(groups=labels, weights=weights), tol=1e-8)
    for i in range(2):
        alone = l1.bpdn(M, b, sigma[i], norm=l1.GroupL1(groups=labels, weights=weights[i]), tol=1e-8)
        torch.testing.assert_close(together.x[i], alone.x, atol=1e-5, rtol=0)


@pytest.mark.parametrize("seed", range(4))
def test_300_steps_hardly_magnify_round_off(iterative, seed):
    """A batch's products differ from a single item's in their last digits, as these right-hand sides do."""
    A, _, b = sparse_problem(40, 90, 30, seed=seed)
    A = A * torch.logspace(0, -0.5, 40)[:, None]
    near = b * (1 + 1e-15 * torch.randn(8, 40, dtype=torch.float64))
    sol = l1.lasso(A, near, 0.97 * l1.bp(A, b).tau, tol=1e-8, max_iter=300, on_failure="ignore")
    assert (sol.iterations == 300).all() and (sol.x - sol.x[0]).norm() < 1e-8 * sol.x.norm()


@pytest.mark.parametrize("kernels", ["auto", "torch"])
@pytest.mark.parametrize("shared", [True, False])
def test_polishing_leaves_out_the_items_that_it_cannot_help(kernels, shared):
    """Only one item comes near enough to its answer to be polished."""
    mask = l1.operators.Diagonal((torch.rand(128, 128) < 0.4).double())
    A, noise = mask @ l1.operators.Wavelet((128, 128)).H, mask(0.01 * torch.randn(128, 128))
    b, sigma = mask(l1.problems.phantom(128).double()) + noise, noise.norm() * (torch.arange(8) == 3)
    each = A if shared else l1.operators.Diagonal(torch.ones(8, 128, 128), ndim=2) @ A
    with l1.use_kernels(kernels):
        together, alone = l1.bpdn(each, b, sigma, max_iter=59, on_failure="ignore"), l1.bpdn(A, b, sigma[3])
    assert together.converged[3] and together.n_products[3] > 2 * together.iterations[3] + 15
    assert together.n_products[sigma == 0].max() < 2 * 59 + 10
    torch.testing.assert_close(together.dual[3], alone.dual)
    torch.testing.assert_close(together.gap[3], alone.gap)


def test_a_path_takes_the_adjoint_of_its_one_b_once():
    M, b, seen = torch.randn(20, 50, dtype=torch.float64), torch.randn(20, dtype=torch.float64), []
    A = l1.FunctionOp(lambda x: x @ M.T, lambda y: seen.append(y.shape[:-1].numel()) or y @ M, 50, 20)
    lams = torch.tensor([[2.0], [4.0]]) * torch.tensor([1.0, 1.1, 1.2])
    with torch.no_grad():
        path = l1.penalized(A, b, lams)
        assert seen[:3] == [1, 1, 6]  # the first is the probe of an unknown operator
        repeated = l1.penalized(A, b.repeat(2, 3, 1), lams)
    assert path.n_products.equal(repeated.n_products)
    torch.testing.assert_close(path.x, repeated.x)
