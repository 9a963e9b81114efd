"""Running jobs side by side, each on one thread from start to end: a lane.

Threads that share every pass must wait for each other and for Python, and hand data between their caches. Lanes do not.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from contextvars import ContextVar, copy_context
from queue import SimpleQueue
from threading import Event, Semaphore, Thread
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


class _Lanes:
    def __init__(self, work: Callable[[Any], None], jobs: Iterator[Any]) -> None:
        from torch_l1pareto.kernels.baton import new_baton  # importing Numba takes a while

        self.work, self.jobs, self.baton = work, jobs, new_baton()
        self.inference = torch.is_inference_mode_enabled()
        self.ready, self.go, self.cancelled = Semaphore(0), Event(), Event()
        self.outcomes: SimpleQueue[BaseException | None] = SimpleQueue()
        self.threads: list[Thread] = []

    def _lane(self) -> None:
        torch.get_num_threads()  # or else a thread's first operation would reset its count
        torch.set_num_threads(1)
        self.ready.release()
        self.go.wait()
        baton.set(self.baton.ctypes.data)
        _cancelled.set(self.cancelled)
        try:
            with torch.inference_mode(self.inference), iterating(torch.device("cpu")):
                for job in self.jobs:
                    check_cancelled()
                    self.work(job)
        except BaseException as error:
            self.outcomes.put(error)
        else:
            self.outcomes.put(None)

    def start(self, count: int) -> None:
        """Start up to that many. The system may refuse a thread, as may Python while it shuts down."""
        before = torch.get_num_threads()
        try:
            with suppress(RuntimeError):
                for _ in range(count):
                    thread = Thread(target=copy_context().run, args=(self._lane,), name="l1pareto")
                    thread.start()
                    self.threads.append(thread)
                    self.ready.acquire()
        finally:
            torch.set_num_threads(before)  # each thread has its own count, but the last that was set is the default
            self.go.set()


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
            for thread in lanes.threads:
                thread.join()
    for job in pending:  # if there were no lanes
        work(job)
