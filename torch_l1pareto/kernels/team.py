"""The one parallel loop, which calls any task through a pointer, and leaves the threads out while they lose time.

A launch ends with its last thread. If other work holds that thread's core, the rest wait for a whole time slice, and
a solve can take several times as long as on one thread. So a ledger keeps the time that threads have saved. When that
is spent, they rest, for longer after each trial that fails. The tasks are the same either way, and so are the answers.
"""

from __future__ import annotations

import ctypes
import time
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, prange, types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_l1pareto.kernels.linked import linked

WORD = ir.IntType(64)
TASK = ir.FunctionType(ir.VoidType(), [WORD, WORD])  # of a task's number, and the address of its arguments
SIGNATURE = (types.CPointer(types.int64), types.int64, types.int64, types.int64), types.void

# The words of a ledger: the address of the compiled `team`, and of `clock_gettime` with its clock; the number of
# threads; the time saved, the length of the next rest and the end of the last; then each thread's last time at work.
CODE, READ_CLOCK, CLOCK, THREADS, SAVED, REST, UNTIL, WORKED = range(8)

# In nanoseconds. A stray stall costs an idle machine no rest, and on a busy one the trials take a few percent.
_TRIAL, _MOST_SAVED = 3_000_000, 50_000_000
_SHORTEST_REST, _LONGEST_REST = 10_000_000, 320_000_000


def new_ledger(code: int, threads: int) -> np.ndarray:
    """A ledger for the `team` compiled at that address, and for up to so many threads."""
    ledger = np.zeros(WORKED + threads, np.int64)
    ledger[[CODE, THREADS, SAVED, REST]] = code, threads, _TRIAL, _SHORTEST_REST
    if hasattr(time, "CLOCK_MONOTONIC"):
        ledger[READ_CLOCK] = ctypes.cast(ctypes.CDLL(None).clock_gettime, ctypes.c_void_p).value or 0
        ledger[CLOCK] = time.CLOCK_MONOTONIC
    return ledger


@intrinsic
def _read_clock(_: Any, ledger: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, clock = (builder.load(builder.gep(values[0], [WORD(word)])) for word in (READ_CLOCK, CLOCK))
        moment, integer = cgutils.alloca_once_value(builder, ir.ArrayType(WORD, 2)([0, 0])), ir.IntType(32)
        with builder.if_then(builder.icmp_signed("!=", address, WORD(0)), likely=True):
            function = builder.inttoptr(address, ir.FunctionType(integer, [integer, moment.type]).as_pointer())
            builder.call(function, [builder.trunc(clock, integer), moment])
        seconds, nanoseconds = cgutils.unpack_tuple(builder, builder.load(moment))
        return builder.add(builder.mul(seconds, WORD(10**9)), nanoseconds)

    return types.int64(ledger), emit


@intrinsic
def _call(_: Any, function: Any, task: Any, frame: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.call(builder.inttoptr(values[0], TASK.as_pointer()), values[1:])
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64), emit


now: Any = _read_clock  # in nanoseconds. Without a clock it is always 0, and the threads never rest
run: Any = _call
_part: Any = njit(error_model="numpy", **linked(counted=False) | {"no_cfunc_wrapper": True})  # as `threads.helper`


@_part
def _alone(ledger: Any, function: int, frame: int, tasks: int) -> int:
    """Run tasks for as long as the threads rest, or the only one that is left, and return how many."""
    done = 0
    while done < tasks and (done == tasks - 1 or now(ledger) < ledger[UNTIL]):
        run(function, done, frame)
        done += 1
    return done


@_part
def _share(ledger: Any, function: int, frame: int, done: int, tasks: int, share: int) -> None:
    start, left, threads = now(ledger), tasks - done, ledger[THREADS]
    for task in range(done + share * left // threads, done + (share + 1) * left // threads):
        run(function, task, frame)
    ledger[WORKED + share] = now(ledger) - start


@_part
def _settle(ledger: Any, start: int) -> None:
    """Enter what a launch has saved, which is the threads' work less the time since its start."""
    end = now(ledger)
    saved = ledger[SAVED] - (end - start)
    for share in range(ledger[THREADS]):
        saved += ledger[WORKED + share]
    if saved < 0:
        saved, ledger[UNTIL] = _TRIAL, end + ledger[REST]
        if ledger[REST] < _LONGEST_REST:
            ledger[REST] *= 2
    elif saved > _MOST_SAVED:
        saved, ledger[REST] = _MOST_SAVED, _SHORTEST_REST
    ledger[SAVED] = saved


def team(ledger: Any, function: int, frame: int, tasks: int) -> None:
    """To be compiled as a parallel C function."""
    done = _alone(ledger, function, frame, tasks)
    if done < tasks:
        start = now(ledger)
        for share in prange(ledger[THREADS]):
            _share(ledger, function, frame, done, tasks, np.int64(share))
        _settle(ledger, start)
