"""The one loop: limits, stopping, and dropping finished items from the batch."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from torch_l1pareto.kernels.lanes import check_cancelled
from torch_l1pareto.kernels.numbers import Mask
from torch_l1pareto.solver.items import PerItem, worth_cutting
from torch_l1pareto.solver.monitor import Monitor
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import MAX_ITER, STALLED, STOPPED, Point, Record

_READ_EVERY = 16  # iterations between two looks at a device


class Method(PerItem):
    """The state of an iteration over a batch."""

    problem: Problem

    def step(self, record: Record) -> tuple[Point, Mask]:
        """Advance every item, without looking at any number, and offer the record what dual points come up.

        Returns the new point, and which items' steps are lost in round-off.
        """
        raise NotImplementedError


class Driver:
    def __init__(self, max_iter: int, monitor: Monitor | None) -> None:
        self.max_iter, self.monitor = max_iter, monitor

    def run(self, method: Method, record: Record, give_up: Callable[[Record, Problem], Mask] | None = None) -> Record:
        """Iterate until every item has a status. Those for which `give_up` holds count as stalled."""
        kernels, xp = method.problem.kernels, method.problem.kernels.xp
        index, finished = np.arange(len(record.x)), []
        wasted, stride = 0, 1 if xp.on_host else _READ_EVERY
        record.charge(method.problem)
        self._apply_limits(method.problem, record, give_up)
        while count := np.count_nonzero(running := xp.read(record.running)):
            wasted += stride * (len(index) - int(count))
            if worth_cutting(wasted, record.x) or (wasted and len(index) <= 2):
                keep, drop = np.flatnonzero(running), np.flatnonzero(~running)
                finished.append((index[drop], record.take(kernels, drop)))
                method, record, index, wasted = method.take(kernels, keep), record.take(kernels, keep), index[keep], 0
            check_cancelled()
            for _ in range(stride):
                self._iterate(method, record)
                self.interlude(method.problem, record)
                self._apply_limits(method.problem, record, give_up)
        return Record.merge(kernels, [*finished, (index, record)])

    def interlude(self, problem: Problem, record: Record) -> None:
        """What a subclass does between two iterations."""

    def _iterate(self, method: Method, record: Record) -> None:
        problem, active = method.problem, record.running
        record.iterations = problem.kernels.xp.where(active, record.iterations + 1, record.iterations)
        point, frozen = method.step(record)
        gap = record.offer(problem, point)
        record.watch(problem, frozen)
        if self.monitor:
            self.monitor.observe(problem, record, point, gap, active)

    def _apply_limits(
        self, problem: Problem, record: Record, give_up: Callable[[Record, Problem], Mask] | None
    ) -> None:
        if self.monitor and self.monitor.stop:
            record.finish(problem, record.running, STOPPED)
        record.finish(problem, record.iterations >= self.max_iter, MAX_ITER)
        if give_up:
            record.finish(problem, give_up(record, problem), STALLED)

    def retry(
        self, stage: Callable[[Driver, Problem, Record], Record], problem: Problem, record: Record, among: Mask = True
    ) -> Record:
        """Hand the stalled items, or those of them `among` some, to another stage, which starts from their record."""
        kernels = problem.kernels
        stalled = kernels.xp.read((record.status == STALLED) & among)
        if not stalled.any():
            return record
        chosen, parts = np.flatnonzero(stalled), []
        if not stalled.all():
            others = np.flatnonzero(~stalled)
            parts.append((others, record.take(kernels, others)))
            problem, record = problem.take(kernels, chosen), record.take(kernels, chosen)
        record.resume(problem)
        return Record.merge(kernels, [*parts, (chosen, stage(self, problem, record))])
