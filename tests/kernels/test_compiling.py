"""The private parts of Numba that our way of compiling rests on, so that a change there shows here."""

import gc
import importlib
import os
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


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Imports a source as a new process would, with its cache in `tmp_path`."""

    def load(source):
        sys.modules.pop("changing", None)
        (tmp_path / "changing.py").write_text(source)
        os.utime(tmp_path / "changing.py", (10**9, 10**9))  # Numba may take a new time for a new source
        caching._stamp.cache_clear()
        importlib.invalidate_caches()
        return importlib.import_module("changing")

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    yield load
    del sys.modules["changing"]


def test_a_cache_that_cannot_be_read_is_replaced(fresh, tmp_path):
    """After an update that renames the type of an argument, and after a crash that leaves empty files."""

    def run(name):
        return fresh(RECORD.format(name)).result

    assert run("Old") == run("Renamed") == (11, 0)
    (code,) = tmp_path.rglob("*.nbc")
    code.write_bytes(b"")
    assert [run("Renamed"), run("Renamed")] == [(11, 0), (11, 1)]


ADDING = """
from torch_l1pareto.kernels.threads import serial
STEP = {0}
@serial
def kernel(values):
    return values[0] + STEP
"""


@pytest.mark.parametrize(("step", "dtype"), [(1, np.float32), (2, np.float64)], ids=["other types", "other source"])
def test_code_that_the_index_does_not_mean_is_not_run(step, dtype, fresh, tmp_path):
    """As when two processes save at once, or one is killed between writing the index and the code."""
    fresh(ADDING.format(step)).kernel(np.ones(2, dtype))
    (code,) = tmp_path.rglob("*.nbc")
    (index,) = tmp_path.rglob("*.nbi")
    wrong = code.read_bytes()
    index.unlink()
    fresh(ADDING.format(1)).kernel(np.ones(2))
    code.write_bytes(wrong)
    for hits in 0, 1:
        kernel = fresh(ADDING.format(1)).kernel
        assert (kernel(np.full(2, 10.0)), len(kernel.stats.cache_hits)) == (11, hits)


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
