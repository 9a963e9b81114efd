import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import backends

import torch_l1pareto as l1
from torch_l1pareto.kernels.precision import full_precision

CUDA = torch.device("cuda")
SETTINGS = (backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul, backends.mkldnn.conv)
CHOICES = {
    "defaults": lambda: None,
    "allow_tf32": lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "newer, for matmul": lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32"),
    "newer, for cuda": lambda: setattr(backends.cudnn, "fp32_precision", "tf32"),
    "newer, for all": lambda: setattr(backends, "fp32_precision", "tf32"),
}


def newer():
    return [setting.fp32_precision for setting in SETTINGS]


def older():
    values = []
    for read in (torch.get_float32_matmul_precision, lambda: SETTINGS[0].allow_tf32, lambda: backends.cudnn.allow_tf32):
        try:
            values.append(read())
        except RuntimeError:
            values.append(None)
    return values


@pytest.fixture(autouse=True)
def _defaults():
    yield
    torch.set_float32_matmul_precision("highest")
    for setting in (backends, backends.cudnn, *SETTINGS):
        setting.fp32_precision = "none"
    backends.cudnn.allow_tf32 = True


@pytest.mark.parametrize("choice", CHOICES)
def test_either_interface_is_overridden_and_restored(choice):
    CHOICES[choice]()
    before = newer(), older()
    with pytest.raises(KeyError), full_precision(CUDA):
        assert set(newer()) <= {"ieee", "none"} and older() == ["highest", False, False]
        raise KeyError
    assert (newer(), older()) == before


def test_the_last_thread_out_restores():
    CHOICES["high"]()
    before, entered, left = newer(), threading.Event(), threading.Event()

    def overlap():
        with full_precision(CUDA):
            entered.set()
            assert left.wait(30)
            return newer()

    with ThreadPoolExecutor(1) as pool:
        with full_precision(CUDA):
            late = pool.submit(overlap)
            assert entered.wait(30)
        left.set()
        assert "tf32" not in late.result() and newer() == before


def test_solves_and_the_backward_solve_are_guarded():
    CHOICES["medium"]()
    M, b, seen = torch.randn(8, 20), torch.randn(8, requires_grad=True), []

    def forward(x):
        seen.append(torch.get_float32_matmul_precision())
        return x.double().matmul(M.double().T).float()

    A = l1.FunctionOp(forward, lambda y: y.double().matmul(M.double()).float(), 20, 8)
    with torch.no_grad():
        l1.bpdn_analysis(A, b, 1.0, l1.operators.FiniteDifference(20))
        l1.bpdn(A, b, 1.0)
    assert set(seen) == {"highest"}
    x = l1.lasso(A, b, 1.0).x
    seen.clear()
    x.square().sum().backward()
    assert set(seen) == {"highest"} and torch.get_float32_matmul_precision() == "medium"
