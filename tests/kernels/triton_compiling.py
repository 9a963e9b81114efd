"""Run by test_triton.py. Each launch becomes a compilation, with the specialisation that its arguments would get."""

import re
from types import SimpleNamespace

import pytest
import torch
import triton
from triton.backends.compiler import GPUTarget

from tests.solver.simulated_device import DEVICE, SimulatedDevice
from torch_l1pareto.kernels import triton_linear, triton_norm
from torch_l1pareto.kernels.triton_check import exercise
from torch_l1pareto.kernels.triton_kernels import TritonKernels

PROGRAMS = {
    name
    for module in (triton_linear, triton_norm)
    for name, value in vars(module).items()
    if isinstance(value, triton.JITFunction) and "pieces" in value.do_not_specialize
}


class Compiling(TritonKernels):
    def __init__(self, capability):
        super().__init__(torch.device("cpu"))
        self.compiled, target = [], GPUTarget("cuda", capability, 32)
        driver = SimpleNamespace(
            get_current_device=lambda: capability, get_current_stream=lambda _: 0, get_current_target=lambda: target
        )
        triton.runtime.driver.set_active(driver)

    def _launch(self, program, layout, *arguments, **kind):
        self.compiled.append(program.warmup(*arguments, *layout, **kind, grid=(1,)))


@pytest.mark.parametrize("capability, short, long", [(80, 1, 9000), (90, 100, 16384)])
@pytest.mark.parametrize("real, complex_", [(torch.float32, torch.complex64), (torch.float64, torch.complex128)])
def test_every_kernel_compiles(capability, short, long, real, complex_):
    kernels = Compiling(capability)
    exercise(kernels, real, (3, short), 0)
    exercise(kernels, complex_, (2, long), 2)
    assert {kernel.name for kernel in kernels.compiled} == PROGRAMS
    for kernel in kernels.compiled:
        assert kernel.asm["cubin"] and f".target sm_{capability}" in kernel.asm["ptx"]
        assert not re.search(r"arith\.muli .*i32", kernel.asm["ttir"]), "an offset could overflow 32 bits"


def test_the_host_never_waits_between_launches(monkeypatch):
    monkeypatch.setattr(TritonKernels, "_launch", lambda *_, **__: None)
    with SimulatedDevice() as device:
        exercise(TritonKernels(DEVICE), torch.complex64, (2, 9000), 2)
    assert [line.split(":")[0] for line in device.waits.elements()] == ["exercise"]  # which sends its data once
