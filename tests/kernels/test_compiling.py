"""The private parts of Numba that `linked` and `spread` rest on, so that a change in Numba shows here first."""

import numba
import numpy as np
import pytest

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
