"""A batch whose items are solved side by side, each on one thread."""

import math
import sys
import threading

import pytest
import torch
from torch.testing import assert_close

import torch_l1pareto as l1
from torch_l1pareto import operators as ops
from torch_l1pareto.solver import chunk_sizes, chunks, driver
from torch_l1pareto.solver.options import Options
from torch_l1pareto.solver.survey import Survey

pytestmark = [pytest.mark.usefixtures("two_threads"), pytest.mark.skipif(sys.platform != "linux", reason="Linux only")]

SHAPE, BATCH = (48, 48), (2, 3)


@pytest.fixture
def lanes(monkeypatch):
    """Lets small items into lanes, and lists the number of lanes of each divided solve."""
    counts, run = [], chunks.side_by_side
    monkeypatch.setattr(chunk_sizes, "_LANE_LEAST", 0)
    monkeypatch.setattr(chunks, "side_by_side", lambda *arguments: counts.append(arguments[-1]) or run(*arguments))
    return counts


def measured(A, batch=BATCH):
    clean = A(l1.problems.sample_image("camera", SHAPE).float() * (1 + torch.rand(*batch, 1, 1)))
    noise = 0.01 * torch.randn_like(clean) * (clean != 0)
    return clean + noise, noise.flatten(len(batch)).norm(dim=-1)


def over_wavelets(A, *arguments, **keywords):
    return l1.bpdn(A @ ops.Wavelet(SHAPE).H, *arguments, **keywords)


def variation(A, *arguments, **keywords):
    return l1.bpdn_analysis(A, *arguments, ops.FiniteDifference(SHAPE), norm=l1.GroupL1(dim=0), **keywords)


def grouped(A, *arguments, **keywords):
    labels = torch.arange(math.prod(SHAPE)).view(SHAPE) // 2
    return over_wavelets(A, *arguments, norm=l1.GroupL1(groups=labels), **keywords)


OPERATORS = {
    "blur": lambda: ops.Blur.gaussian(SHAPE, 1.0),
    "coils": lambda: ops.Sense(l1.problems.coil_maps(2, SHAPE[0]), l1.mri.line_mask(SHAPE, 2, calibration=8)),
    "per item": lambda: ops.Diagonal(0.5 + torch.rand(3, *SHAPE), ndim=2),
}


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("solve", [over_wavelets, variation, grouped])
def test_each_item_gets_the_very_answer_that_it_gets_alone_on_one_thread(operator, solve, lanes):
    A = OPERATORS[operator]()
    b, sigma = measured(A)
    whole = solve(A, b, sigma, history=True)
    assert lanes == [2] and whole.converged.all()
    torch.set_num_threads(1)
    for i, j in [(0, 0), (0, 2), (1, 1), (1, 2)]:
        own = ops.Diagonal(A.diagonal[j], ndim=2) if A.batch_shape else A
        alone = solve(own, b[i, j], sigma[i, j], history=True)
        for name, value in vars(alone).items():
            if name != "history":
                assert_close(getattr(whole, name)[i, j], value, rtol=0, atol=0, equal_nan=True)
        assert torch.equal(whole.history.tau[: len(alone.history.tau), i, j], alone.history.tau)


def test_items_with_data_off_the_mask_do_not_share_what_is_known_of_the_packed_operator(lanes):
    A = OPERATORS["coils"]()
    b, sigma = measured(A, (4,))
    b[1::2] += 1e-5
    whole, options = over_wavelets(A, b, sigma), {"max_memory": math.inf}
    torch.set_num_threads(1)
    assert all(torch.equal(whole.x[i], over_wavelets(A, b[i], sigma[i], **options).x) for i in range(4))


def test_gradients_a_bar_and_inference_mode(lanes, capsys):
    A = OPERATORS["per item"]()
    b = measured(A)[0].double().requires_grad_()
    solutions = [l1.penalized(A, b, 0.1, tol=1e-9, max_memory=limit, progress=True).x for limit in (None, math.inf)]
    assert lanes == [2] and "6/6" in capsys.readouterr().err
    assert_close(*(torch.autograd.grad(x.square().sum(), b) for x in solutions), rtol=1e-3, atol=1e-3)
    with torch.inference_mode():
        x = l1.penalized(A, b.clone(), 0.1, tol=1e-9).x
    assert x.is_inference() and torch.equal(x, solutions[0])


def test_an_error_in_one_item_ends_a_long_solve_of_another(lanes, monkeypatch):
    steps, together, iterate = [], threading.Barrier(2, timeout=60), driver.Driver._iterate

    def failing(self, method, record):
        if record.iterations == 0 and together.wait():
            raise MemoryError("no room")
        steps.append(record.iterations)
        if len(steps) == 1:
            iterate(self, method, record)  # and then never again, so that only being cancelled ends it
        assert len(steps) < 10**6

    monkeypatch.setattr(driver.Driver, "_iterate", failing)
    A = OPERATORS["blur"]()
    with pytest.raises(MemoryError, match="no room"):
        over_wavelets(A, *measured(A))
    assert len(steps) < 10**6


class OwnNorm(l1.L1):
    pass


def test_when_there_are_lanes(monkeypatch):
    def count(A, items=64, threads=4, norm=None, device="cpu", **options):
        monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
        found = Survey(torch.float32, (items,), not A.batch_shape, 0)
        size, lanes = chunk_sizes.divide(Options(**options), found, torch.device(device), norm, A)
        assert lanes == 1 or size == 1
        return lanes

    A = ops.Identity((512, 512))
    assert count(A) == count(A, 8) == count(A, norm=l1.NonNegativeL1()) == count(A, max_memory=2**30) == 4
    assert count(A, 7) == count(A, threads=1) == count(A, threads=8) == count(A, device="meta") == 1
    assert count(A, max_memory=2**28) == count(A, max_memory=math.inf) == count(A, callback=print) == 1
    assert count(ops.Identity((256, 256)), threads=2) == 2 and count(ops.Identity((2048, 2048))) == 1
    assert count(A, norm=OwnNorm()) == count(l1.FunctionOp(torch.neg, torch.neg, (512, 512), (512, 512))) == 1
    assert count(ops.Matrix(torch.ones(1, 2**19))) == 1
    with l1.use_kernels("torch"):
        assert count(A) == 1
