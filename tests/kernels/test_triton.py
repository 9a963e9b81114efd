"""Triton decides on import whether it interprets or compiles, so each of the two suites gets a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_l1pareto as l1
from torch_l1pareto.kernels import choice
from torch_l1pareto.kernels.torch_kernels import TorchKernels

CPU, CUDA = torch.device("cpu"), torch.device("cuda", 0)


def run_suite(name, device, interpret):
    pytest.importorskip("triton")
    suite = Path(__file__).with_name(name)
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", str(suite), f"--device={device}"]
    environment = {**os.environ, "TRITON_INTERPRET": str(int(interpret))}
    result = subprocess.run(command, env=environment, cwd=suite.parents[2], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_kernels_run_on_the_gpu_or_in_the_interpreter(device):
    run_suite("triton_running.py", device if device.type == "cuda" else CPU, interpret=device.type != "cuda")


def test_the_kernels_compile():
    run_suite("triton_compiling.py", CPU, interpret=False)


class Sound(TorchKernels):
    """Stands in for the Triton kernels of a CUDA device, on the CPU."""

    def __init__(self, device):
        super().__init__(CPU, on_host=True)


class Wrong(Sound):
    def dual_norm(self, g, weights):
        return 1.001 * super().dual_norm(g, weights)


class Broken(Sound):
    def measure(self, u, v):
        raise RuntimeError("no C compiler")


@pytest.fixture(autouse=True)
def _unchecked(monkeypatch):
    monkeypatch.setattr(choice, "_trusted", {})
    monkeypatch.delenv("L1PARETO_KERNELS", raising=False)


def test_cuda_gets_the_triton_kernels_after_one_check(monkeypatch):
    checked, compare = [], choice.compare_with_torch
    monkeypatch.setattr(choice, "_triton_kernels", Sound)
    monkeypatch.setattr(choice, "compare_with_torch", lambda kernels: checked.append(compare(kernels)))
    assert [type(choice.kernels_for(CUDA, 1)) for _ in range(2)] == [Sound, Sound] and len(checked) == 1
    with l1.use_kernels("torch"):
        assert type(choice.kernels_for(CUDA, 1)) is TorchKernels


@pytest.mark.parametrize("kernels, cause", [(Wrong, "disagree.* dual_norm"), (Broken, "compiler"), (None, "package")])
def test_the_torch_kernels_take_over_with_one_warning(monkeypatch, kernels, cause):
    if kernels:
        monkeypatch.setattr(choice, "_triton_kernels", kernels)
    else:
        monkeypatch.setitem(sys.modules, "torch_l1pareto.kernels.triton_kernels", None)
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        chosen = [choice.kernels_for(CUDA, 1) for _ in range(2)]
    assert len(caught) == 1 and all(type(each) is TorchKernels and not each.xp.on_host for each in chosen)


def test_forcing_what_cannot_run_is_an_error(monkeypatch):
    monkeypatch.setenv("L1PARETO_KERNELS", "triton")
    if not pytest.importorskip("torch_l1pareto.kernels.triton_kernels", exc_type=ImportError).INTERPRETED:
        with pytest.raises(ValueError, match="TRITON_INTERPRET=1"):
            l1.bp([[1.0]], [1.0])
    monkeypatch.setitem(sys.modules, "torch_l1pareto.kernels.triton_kernels", None)
    with pytest.raises(ImportError, match="triton package"):
        choice.kernels_for(CUDA, 1)
