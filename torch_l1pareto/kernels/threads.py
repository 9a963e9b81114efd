"""Compiling and launching Numba kernels: cached on disk, safe under fork and Python threads, within torch's threads."""

from __future__ import annotations

import os
import threading
import types
from collections.abc import Callable
from typing import Any

import numba
import torch

# Sums may be reordered so that they vectorise, but NaN and Inf keep their meaning: the solver watches for them.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "nsz", "arcp", "contract"}}
# With fewer array elements than this, waking a second thread costs more than it saves.
_GRAIN = 30_000

_pool = threading.Lock()  # Numba's fall-back thread pool aborts when two Python threads enter it
os.register_at_fork(after_in_child=lambda: _pool.acquire(blocking=False))  # OpenMP does not survive a fork


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    try:
        return numba.njit(function, cache=True, **_OPTIONS, **options)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(function, **_OPTIONS, **options)


def serial(function: Callable[..., Any]) -> Any:
    """Compile a single-threaded kernel. The cache watches only the kernel's own file: keep its helpers there."""
    return _compile(function)


def threads_for(elements: int) -> int:
    """How many threads a pass over this many array elements deserves."""
    return 1 if elements < _GRAIN else min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


class Threaded:
    """Decorates a kernel whose outer loop is a `numba.prange`; call it as `kernel(threads_for(n), *arguments)`.

    Threaded code compiles slowly, so the loop's body should be one call of a `serial` kernel.
    """

    def __init__(self, function: Any) -> None:
        self._serial = _compile(function)
        # The cache tells functions apart by name, not by compiler options.
        twin = types.FunctionType(function.__code__, function.__globals__, function.__name__)
        twin.__qualname__ = f"{function.__qualname__}_threaded"
        self._threaded = _compile(twin, parallel=True)

    def __call__(self, threads: int, *arguments: Any) -> Any:
        if threads == 1 or not _pool.acquire(blocking=False):
            return self._serial(*arguments)
        torch_threads = torch.get_num_threads()
        numba_threads = numba.get_num_threads()
        try:
            if numba_threads != threads:
                numba.set_num_threads(threads)
            return self._threaded(*arguments)
        finally:
            if numba_threads != threads:
                numba.set_num_threads(numba_threads)
            if (
                torch.get_num_threads() != torch_threads
            ):  # starting Numba's pool resets the OpenMP count that they share
                torch.set_num_threads(torch_threads)
            _pool.release()
