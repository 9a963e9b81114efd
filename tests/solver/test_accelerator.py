"""The path that a GPU takes, on fake CUDA tensors and on a simulated device."""

import copy
import functools
import math
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_l1pareto as l1
from tests.operators.catalogue import CATALOGUE, build
from tests.solver.oracles import assert_proved
from tests.solver.simulated_device import DEVICE, SimulatedDevice
from torch_l1pareto import operators as ops
from torch_l1pareto._conjugate import _ConjugateResiduals
from torch_l1pareto.kernels.numbers import TensorNumbers
from torch_l1pareto.kernels.torch_kernels import TorchKernels
from torch_l1pareto.linop.planned import Constant
from torch_l1pareto.solver import analysis, chunk_sizes, solve, stages
from torch_l1pareto.solver.driver import Driver
from torch_l1pareto.solver.products import Products

OUTSIDE_THE_LOOP = 7  # sending and checking σ, checking weights, scaling b, first and last looks, reporting failures


@pytest.fixture
def simulate(monkeypatch):
    """Makes a `SimulatedDevice`, which also counts the iterations."""
    # Operators keep their constants on a device, except while torch's operations are being watched, as they are here.
    monkeypatch.setattr(Constant, "to", functools.cache(Constant.to))
    iterate = Driver._iterate

    def make(double=True):
        device = SimulatedDevice(double)
        device.iterations = 0

        def counted(*arguments):
            device.iterations += 1
            iterate(*arguments)

        monkeypatch.setattr(Driver, "_iterate", counted)
        for name, module in list(sys.modules.items()):
            if name.startswith("torch_l1pareto.") and "has_double" in vars(module):
                monkeypatch.setattr(module, "has_double", lambda _: double)
        return device

    return make


def batch_of(densities, dtype=torch.float64, own_matrices=False):
    """40 measurements of 100 unknowns. An item is the harder, the denser it is."""
    A = torch.randn(*[len(densities)] * own_matrices, 40, 100, dtype=dtype)
    x = torch.randn(len(densities), 100, dtype=dtype) * (torch.rand(100) < torch.tensor(densities)[:, None])
    return A, (A @ x.unsqueeze(2)).squeeze(2)


def fetched(solution):
    return type(solution)(**{name: v.cpu() if torch.is_tensor(v) else v for name, v in vars(solution).items()})


LABELLED = l1.GroupL1(groups=np.arange(100) // 4)


def labelled(device):
    """Made beforehand, as counting labels needs their values."""
    norm = copy.copy(LABELLED)
    norm._buffers = {**norm._buffers, "groups": torch.arange(100, device=device) // 4}
    return norm


SOLVES = {
    "bpdn": lambda A, b: l1.bpdn(A, b, 3.0),
    "spg": lambda A, b: l1.bpdn(A, b, 3.0, method="spg"),
    "lasso": lambda A, b: l1.lasso(A, b, 3.0, norm=l1.L1(np.linspace(1, 2, 100))),
    "penalized": lambda A, b: l1.penalized(A, b, 9.0, norm=labelled(b.device)),
    "non-negative": lambda A, b: l1.lasso(A, b, 1.0, norm=l1.NonNegativeL1()),
    "groups": lambda A, b: l1.lasso(A @ ops.Reshape((4, 25), 100), b, 1.0, norm=l1.GroupL1(dim=0)),
    # The factor hides a proximal map that only the CPU has, so that both take the same steps.
    "analysis": lambda A, b: l1.bpdn_analysis(A, b, 9.0, 1.0 * ops.FiniteDifference(100), tol=1e-3),
}


@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.parametrize("dtype", [torch.complex128, torch.float32], ids=["double", "single-only"])
def test_the_device_gives_the_hosts_answers_and_is_seldom_waited_for(simulate, name, dtype, iterative):
    A, b = batch_of([0.05, 0.1], dtype)
    expected = SOLVES[name](ops.Matrix(A), b)
    with simulate(double=dtype == torch.complex128) as device:
        arguments = ops.Matrix(A.to(DEVICE)), b.to(DEVICE)
        device.waits.clear()
        solution = SOLVES[name](*arguments)
        waits, solution = device.waits.copy(), fetched(solution)
    assert waits.total() <= OUTSIDE_THE_LOOP + device.iterations / 8, waits
    assert solution.converged.all() and solution.x.dtype == expected.x.dtype
    assert (solution.x - expected.x).norm() <= (1e-6 if dtype == torch.complex128 else 1e-2) * expected.x.norm()
    torch.testing.assert_close(solution.tau, expected.tau, rtol=1e-3, atol=0)


@pytest.mark.parametrize("analysis_form", [False, True])
@pytest.mark.parametrize("rows", [16, 1])
def test_a_device_keeps_only_the_measured_points(simulate, monkeypatch, analysis_form, rows):
    maps, mask = l1.problems.coil_maps(8, 16), torch.rand(3, rows, 16) < torch.tensor([0.2, 0.25, 0.3])[:, None, None]
    b = ops.Sense(maps, mask, ndim=2)(torch.randn(3, 16, 16) ** 3)

    def run(A, b):
        return l1.bpdn_analysis(A, b, 4.0, ops.Identity((16, 16)), tol=1e-3) if analysis_form else l1.bpdn(A, b, 4.0)

    def remote():
        with simulate(double=False) as device:
            arguments = ops.Sense(maps.to(DEVICE), mask.to(DEVICE), ndim=2), b.to(DEVICE)
            solution = run(*arguments)
            return fetched(solution), device.peak, device.waits

    solution, peak, waits = remote()
    monkeypatch.setattr(ops.Sense, "_measured", lambda *_: None)
    expected, whole_peak, _ = remote()
    assert solution.converged.all() and peak < 0.8 * whole_peak
    assert sum(count for place, count in waits.items() if "packed" in place or "packing_of" in place) == 2, waits
    for name in "x", "residual", "dual":
        assert (getattr(solution, name) - getattr(expected, name)).norm() <= 0.02 * getattr(expected, name).norm()


def test_a_hard_batch_waits_once_in_eight_iterations_all_told(simulate):
    """Through every stage, with items dropped as they finish, an operator for each, and an outsized column."""
    A, b = batch_of([0.03, 0.1, 0.15, 0.3, 0.3], own_matrices=True)
    A[..., -1] *= 30
    with simulate() as device:
        arguments = A.to(DEVICE), b.to(DEVICE)
        device.waits.clear()
        solution = l1.bp(*arguments)
        waits, solution = device.waits.copy(), fetched(solution)
    assert waits.total() <= device.iterations / 8, waits
    assert solution.converged.all() and len(set(solution.iterations.tolist())) > 3
    torch.testing.assert_close(solution.tau, l1.bp(A, b).tau, rtol=1e-2, atol=0)


@pytest.mark.parametrize(("form", "parameter"), [(l1.bpdn, 1.0), (l1.penalized, 0.3)])
def test_the_backward_pass_waits_once_in_eight_iterations_all_told(simulate, monkeypatch, form, parameter):
    (A, b), steps, step = batch_of([0.3, 0.35], torch.complex128), [], _ConjugateResiduals.step
    A, b = A * torch.logspace(0, -0.5, 40)[:, None], b.requires_grad_()
    known = form(A, b, parameter, tol=1e-8)
    (expected,) = torch.autograd.grad(known.x.real.sum(), b)
    monkeypatch.setattr(_ConjugateResiduals, "step", lambda self: steps.append(1) or step(self))
    with simulate() as device:
        remote = b.detach().to(DEVICE).requires_grad_()
        start = replace(known, x=known.x.detach().to(DEVICE), dual=known.dual.to(DEVICE))  # simulating is slow
        loss = form(A.to(DEVICE), remote, parameter, tol=1e-8, x0=start).x.real.sum()
        device.waits.clear()
        device.iterations = 0
        (found,) = torch.autograd.grad(loss, remote)
        waits, found = device.waits.copy(), found.cpu()
    assert waits.total() <= (device.iterations + len(steps)) / 8, (waits, device.iterations, len(steps))
    assert (found - expected).norm() <= 1e-2 * expected.norm()


def test_a_device_without_float64_proves_basis_pursuit(simulate):
    A, b = batch_of([0.15], torch.float32)
    with simulate(double=False):
        solution = fetched(l1.bp(A.to(DEVICE), 1e13 * b[0].to(DEVICE)))
    assert_proved("bpdn", A, 1e13 * b[0], 0.0, solution)


def test_the_simulation_notices_every_kind_of_wait_and_mistake(simulate):
    with simulate(double=False) as device:
        v = torch.ones(3, device=DEVICE)
        waits = (v.cpu, v.tolist, v.sum().item, v.nonzero, lambda: bool(v.any()), lambda: v[v > 0])
        for count, wait in enumerate((*waits, lambda: v[torch.arange(2)], lambda: torch.ones(3).to(DEVICE)), 1):
            wait()
            assert device.waits.total() == count
        with pytest.raises(RuntimeError, match="mixes"):
            v + torch.ones(3)
        with pytest.raises(TypeError, match="float64"):
            v.double()


@pytest.mark.parametrize("name", CATALOGUE)
def test_operators_never_wait_once_planned(simulate, name):
    A = build(name, torch.float32)
    with simulate(double=False) as device:
        kernels, y = TorchKernels(DEVICE, on_host=False), torch.ones(2, math.prod(A.out_shape), device=DEVICE)
        products = Products(kernels, A.to(DEVICE, torch.float32), (2,), not A.batch_shape, y.dtype, DEVICE)
        products.apply(0, products.adjoint(y), None)
        device.waits.clear()
        products = products.take(kernels, np.array([1]))
        assert products.apply(0, products.adjoint(y[1:]), None).device == DEVICE
    assert not device.waits


@pytest.mark.parametrize("name", SOLVES)
def test_fake_cuda_tensors_pass_through_the_set_up_and_each_method(monkeypatch, name, fake_cuda):
    """Fake tensors have no values. So every look at them finds all items running, and then all stalled."""
    stepped = []

    def run(self, method, record, give_up=None):
        for _ in range(4):  # the primal-dual methods review every fourth step
            self._iterate(method, record)
        self._apply_limits(method.problem, record, give_up)
        stepped.append(type(method).__name__)
        return record

    monkeypatch.setattr(Driver, "run", run)
    monkeypatch.setattr(TensorNumbers, "read", lambda self, values: np.ones(values.shape[0]))
    monkeypatch.setattr(chunk_sizes, "_free_memory", lambda device: 2**30)
    monkeypatch.setattr(stages, "rescale", lambda problem, record, _: (problem, record))
    monkeypatch.setattr("torch_l1pareto.kernels.torch_kernels.COLD_PASSES", 2)  # fake operations are slow
    for module in (solve, analysis):
        monkeypatch.setattr(module, "_check_values", lambda _: None)
    for module in ("autograd", "analysis"):
        monkeypatch.setattr(f"torch_l1pareto.{module}.report_failures", lambda *_, **__: None)
    with FakeTensorMode(allow_non_fake_inputs=True):
        A, b = (torch.empty(shape, dtype=torch.complex64, device="cuda") for shape in ((2, 40, 100), (2, 40)))
        solution = SOLVES[name](ops.Matrix(A), b)
    assert {value.device.type for value in vars(solution).values() if torch.is_tensor(value)} == {"cuda"}
    assert {"bpdn": "PrimalDual", "spg": "Spg", "analysis": "Nested"}.get(name, "Accelerated") in stepped


@pytest.mark.parametrize("name", ["blocksig", "cosspike", "dcthdr"])
def test_the_warm_passes_are_enough(monkeypatch, name):
    problem, threshold, errors = l1.problems.sparco(name), TorchKernels.threshold, []
    sigma, exact = 1e-3 * problem.b.norm(), TorchKernels(torch.device("cpu"), on_host=True)

    def compared(self, *arguments):
        found, root = threshold(self, *arguments), threshold(exact, *arguments)
        errors.append(((root - found) / root).nan_to_num().item())
        return found

    monkeypatch.setattr(TorchKernels, "threshold", compared)
    monkeypatch.setattr(solve, "kernels_for", lambda device, items: TorchKernels(device, on_host=False))
    solution = l1.bpdn(problem.A, problem.b, sigma)
    assert solution.converged and len(errors) >= solution.iterations and np.abs(errors).max() < 1e-12


@pytest.mark.parametrize("form", ["bp", "analysis"])
def test_memory_stays_within_the_budget(simulate, form):
    """In the last stage, with the batch being cut; complex, which the estimate has no margin for."""
    A, b = batch_of([0.02, *[0.4] * 7] * 2, torch.complex64)
    entries = 140 if form == "bp" else 240
    budget = 8 * 8 * (chunk_sizes._VECTORS * entries + chunk_sizes._INSIDE_PRODUCTS * 100)  # for eight items
    with simulate() as device:
        arguments, options = (A.to(DEVICE), b.to(DEVICE), 0.0), {"on_failure": "ignore", "max_memory": budget}
        if form == "bp":
            solution = l1.bpdn(*arguments, max_iter=140, **options)
        else:
            solution = l1.bpdn_analysis(*arguments, ops.FiniteDifference(100), max_iter=16, **options)
        assert solution.x.shape == (16, 100)
        assert budget / 4 < device.peak - device.memory <= budget


def test_the_default_budget_on_cuda_is_half_of_what_the_result_leaves(monkeypatch):
    A, found = ops.Identity(1000), solve.Survey(torch.complex64, (100,), True, 0)

    def size(free, max_memory=None, device="cuda"):
        monkeypatch.setattr(chunk_sizes, "_free_memory", lambda _: free)
        return chunk_sizes.chunk_size(solve.Options(max_memory=max_memory), found, torch.device(device), A)

    assert 1 == size(0) < size(2 * 10**7) == size(0, 8.4e6) < size(10**9) == size(0, math.inf) == size(0, device="cpu")
