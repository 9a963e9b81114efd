"""The private parts of Numba that our way of compiling rests on, so that a change there shows here."""

import gc
import importlib
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.extending import overload

from torch_l1pareto.kernels import caching, threads
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import allocating, helper


@helper
def doubled(value):
    return 2 * value


@allocating
def fill(task, out, size):
    room = np.empty(size, out.dtype)
    room[0] = doubled(out[task])
    out[task] = room[0] + task


@numba.njit
def kernel(out, size):
    spread(0, len(out), fill, (out, size))


@pytest.mark.parametrize("dtype", [np.int64, np.float64])
def test_a_helper_has_no_machine_code_but_its_callers(dtype):
    out = np.array([1, 2, 3], dtype)
    kernel(out, 1)
    assert out.tolist() == [2, 5, 8]
    result = doubled.overloads[numba.from_dtype(dtype),]
    assert result.fndesc.mangled_name in result.library.get_llvm_str()
    assert not result.library.codegen._engine.is_symbol_defined(result.fndesc.mangled_name)


def test_a_helper_called_from_python_raises():
    with pytest.raises(KeyError):
        doubled(1)


# Numba itself does not release the arguments of a function that raises.
@pytest.mark.parametrize("no_kernel_keeps_an_array", ["unchecked"])
def test_a_task_that_cannot_allocate_raises():
    with pytest.raises(MemoryError, match="ran out of memory"):
        kernel(np.zeros(2), 2**58)


@pytest.mark.parametrize("enabled", [True, False])
def test_the_collector_pauses_while_a_kernel_compiles_or_fails_to(enabled, monkeypatch):
    seen = []

    def probe(value):
        pass

    @overload(probe)
    def _(value):
        seen.append(gc.isenabled())
        return (lambda value: value + 1) if isinstance(value, numba.types.Integer) else None

    monkeypatch.setattr(threads, "cached", lambda kernel: kernel)
    probed = threads.serial(lambda value: probe(value))
    (gc.enable if enabled else gc.disable)()
    try:
        assert probed(1) == 2
        with pytest.raises(numba.TypingError):
            probed(1.0)
        assert gc.isenabled() == enabled
    finally:
        gc.enable()
    assert set(seen) == {False}


SOURCES = {
    "constants": "STEP = 1",
    "steps": """
from torch_l1pareto.kernels import constants
from torch_l1pareto.kernels.threads import helper
advanced = helper(lambda value: value + constants.STEP)
""",
    "caller": """
from torch_l1pareto.kernels.steps import (
    advanced,
)
from torch_l1pareto.kernels.threads import serial
@serial
def kernel(value):
    return advanced(value)
""",
}
# Each pass imports the modules afresh, as a new process would.
UPDATES = """
import importlib, pathlib, sys
from torch_l1pareto import kernels
from torch_l1pareto.kernels import caching
kernels.__path__.append(".")
for step in 1, 1, 2, 2:
    pathlib.Path("constants.py").write_text(f"STEP = {step}")
    kernel = importlib.import_module("torch_l1pareto.kernels.caller").kernel
    print(kernel(10), len(kernel.stats.cache_hits))
    for name in "constants", "steps", "caller":
        del sys.modules[f"torch_l1pareto.kernels.{name}"], vars(kernels)[name]
    caching._stamp.cache_clear()
"""


def test_a_cached_kernel_is_compiled_again_only_when_a_file_that_it_draws_on_changes(tmp_path):
    for name, source in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(source)
    output = subprocess.check_output([sys.executable, "-B", "-c", UPDATES], cwd=tmp_path, text=True)
    assert output.splitlines() == ["11 0", "11 1", "12 0", "12 1"]


RECORD = """
from typing import NamedTuple
from torch_l1pareto.kernels.threads import serial
class {0}(NamedTuple):
    value: int
@serial
def kernel(record):
    return record.value + 1
result = kernel({0}(10)), len(kernel.stats.cache_hits)
"""


def test_a_cache_that_cannot_be_read_is_replaced(tmp_path, monkeypatch):
    """After an update that renames the type of an argument, and after a crash that leaves empty files."""

    def run(name):
        (tmp_path / "renaming.py").write_text(RECORD.format(name))
        caching._stamp.cache_clear()
        importlib.invalidate_caches()
        importlib.import_module("renaming")
        return sys.modules.pop("renaming").result

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert run("Old") == run("Renamed") == (11, 0)
    (code,) = tmp_path.rglob("*.nbc")
    code.write_bytes(b"")
    assert [run("Renamed"), run("Renamed")] == [(11, 0), (11, 1)]


CACHED_SOLVE = """
import sys, torch, torch_l1pareto as l1
torch.manual_seed(0), torch.set_num_threads(2)
A = l1.operators.Blur.gaussian((192, 192), 1.0)
solution = l1.penalized(A, A(torch.randn(192, 192) ** 9), 10.0)
print(solution.converged.item(), solution.tau.item(), "numba.np.linalg" in sys.modules)
"""


def test_a_later_process_does_not_set_up_the_compiler():
    first, later = (subprocess.check_output([sys.executable, "-c", CACHED_SOLVE], text=True).split() for _ in range(2))
    assert later == ["True", first[1], "False"]
