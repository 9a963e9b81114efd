"""Compiling and launching Numba kernels: cached on disk, safe under fork and Python threads, within torch's threads."""

from __future__ import annotations

import gc
import os
import threading
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numba
import torch
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock

from torch_l1pareto.kernels.caching import cached
from torch_l1pareto.kernels.lanes import baton
from torch_l1pareto.kernels.linked import linked
from torch_l1pareto.kernels.team import SIGNATURE, THREADS, new_ledger, team

# Sums may be reordered so that they vectorise, but NaN and Inf keep their meaning: the solver watches for them.
_FAST = {"reassoc", "nsz", "arcp", "contract"}
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": _FAST, "no_cfunc_wrapper": True}
# With fewer array elements than this, waking a second thread costs more than it saves.
_GRAIN = 30_000
_MOST: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]

_pool = threading.Lock()  # Numba's fall-back thread pool aborts when two Python threads enter it
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _pool.acquire(blocking=False))  # OpenMP does not survive a fork
    # A child would inherit this lock from a thread that is compiling, but not the thread that is to release it.
    _release = global_compiler_lock.release
    os.register_at_fork(before=global_compiler_lock.acquire, after_in_parent=_release, after_in_child=_release)


def _uncollected(compile_: Callable[..., Any], *arguments: Any) -> Any:
    """Compile with the garbage collector paused. Numba's short-lived objects would have it scan all of torch's."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        return compile_(*arguments)
    finally:
        if enabled:
            gc.enable()


def serial(function: Callable[..., Any]) -> Any:
    """Compile a single-threaded kernel."""
    kernel: Any = numba.njit(function, **_OPTIONS)
    kernel._compiler.compile = partial(_uncollected, kernel._compiler.compile)
    return cached(kernel)


def helper(function: Callable[..., Any]) -> Any:
    """Compile code that allocates nothing and that only kernels call. It is built, and cached, as part of those."""
    return numba.njit(function, **_OPTIONS, **linked(counted=False))


def inlined(function: Callable[..., Any]) -> Any:
    """A `helper` that becomes part of each caller however large it is, so that its results stay in registers."""
    return numba.njit(function, forceinline=True, **_OPTIONS, **linked(counted=False))


def allocating(function: Callable[..., Any]) -> Any:
    """A `helper` that may allocate, and so pays for reference counts."""
    return numba.njit(function, **_OPTIONS, **linked(counted=True))


def threads_for(elements: int) -> int:
    """How many threads a pass over this many array elements deserves."""
    return 1 if elements < _GRAIN else min(torch.get_num_threads(), _MOST)


def pieces_for(items: int, threads: int) -> int:
    """Into how many pieces to cut each item, so that every thread has about the same work."""
    return threads if items % threads and items < 8 * threads else 1


class _Team:
    """The compiled `team` and its ledger, with the threads started, which code from the cache might not do."""

    def __init__(self) -> None:
        before = torch.get_num_threads()
        numba.get_num_threads()
        if torch.get_num_threads() != before:  # starting Numba's pool resets their shared OpenMP count
            torch.set_num_threads(before)
        self.function = cached(CFunc(team, SIGNATURE, {}, {"parallel": True}))
        self.function.compile()
        self.ledger = new_ledger(self.function.address, _MOST)
        self.address: int = self.ledger.ctypes.data


_team = cache(_Team)


class Threaded:
    """Decorates a kernel that hands its first argument to `spread`. Call it with a number of threads in that place."""

    def __init__(self, function: Any) -> None:
        self.compiled = serial(function)

    def __call__(self, threads: int, *arguments: Any) -> Any:
        if threads == 1 or not _pool.acquire(blocking=False):
            return self.compiled(baton.get(), *arguments)
        try:
            shared = _team()
            address, shared.ledger[THREADS] = shared.address, threads
            if threads == _MOST or (before := numba.get_num_threads()) == threads:  # asking takes a microsecond
                return self.compiled(address, *arguments)
            numba.set_num_threads(threads)
            try:
                return self.compiled(address, *arguments)
            finally:
                numba.set_num_threads(before)
        finally:
            _pool.release()
