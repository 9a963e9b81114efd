"""Running jobs side by side, each on one thread from start to end: a lane.

Threads that share every pass must wait for each other and for Python, and hand data between their caches. Lanes do not.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextvars import ContextVar, copy_context
from ctypes import CDLL
from functools import cache
from queue import SimpleQueue
from threading import Event, Thread
from typing import Any, TypeVar

import torch

from torch_l1pareto.kernels.mode import iterating

Job = TypeVar("Job")

baton: ContextVar[int] = ContextVar("baton", default=0)  # within a lane, the address for `spread`
_cancelled: ContextVar[Event | None] = ContextVar("cancelled", default=None)


def check_cancelled() -> None:
    """Within a lane, raise if another has failed or the caller was interrupted. Long loops call this."""
    if (cancelled := _cancelled.get()) and cancelled.is_set():
        raise CancelledError


@cache
def _thread_setters() -> list[Callable[[int], Any]]:
    """The calls that set torch's number of threads for the calling thread; none if its OpenMP is not found.

    `torch.set_num_threads` also sets the default, which any thread that started meanwhile would keep for good.
    """
    if os.name != "posix" or not torch.backends.openmp.is_available():
        return []
    own, preloaded = CDLL(getattr(torch._C, "__file__", None)), CDLL(None)
    setters = [getattr(library, "omp_set_num_threads", None) for library in (own, preloaded)]
    return list(filter(None, [*setters, getattr(own, "MKL_Set_Num_Threads_Local", None)])) if any(setters) else []


def has_lanes() -> bool:
    """Whether this build of torch lets a lane keep to one thread."""
    return bool(_thread_setters())


class _Lanes:
    def __init__(self, work: Callable[[Any], None], jobs: Iterator[Any]) -> None:
        from torch_l1pareto.kernels.baton import new_baton  # importing Numba takes a while

        self.work, self.jobs, self.baton = work, jobs, new_baton()
        self.inference, self.cancelled = torch.is_inference_mode_enabled(), Event()
        self.outcomes: SimpleQueue[BaseException | None] = SimpleQueue()
        self.threads: list[Thread] = []

    def _run(self) -> None:
        torch.get_num_threads()  # or else the thread's first operation would reset its count
        for set_threads in _thread_setters():
            set_threads(1)
        baton.set(self.baton.ctypes.data)
        _cancelled.set(self.cancelled)
        with torch.inference_mode(self.inference), iterating(torch.device("cpu")):
            for job in self.jobs:
                check_cancelled()
                self.work(job)

    def _report(self) -> None:
        try:
            self._run()
        except BaseException as error:
            self.outcomes.put(error)
        else:
            self.outcomes.put(None)

    def start(self, count: int) -> None:
        """Start up to that many. The system may refuse a thread, as may Python while it shuts down."""
        try:
            for _ in range(count):
                self.threads.append(Thread(target=copy_context().run, args=(self._report,), name="l1pareto"))
                self.threads[-1].start()  # once it is listed, as this may be interrupted
        except RuntimeError:
            self.threads.pop()


def side_by_side(work: Callable[[Job], None], jobs: Sequence[Job], count: int) -> None:
    """Do the `work` for each of the jobs, `iterating` in so many lanes. No lane outlives the call."""
    pending = iter(jobs)
    if count > 1:
        lanes = _Lanes(work, pending)
        try:
            lanes.start(count)
            for _ in lanes.threads:
                if error := lanes.outcomes.get():
                    raise error
        finally:
            lanes.cancelled.set()
            for thread in filter(Thread.is_alive, lanes.threads):
                thread.join()
    for job in pending:  # if there were no lanes
        work(job)
