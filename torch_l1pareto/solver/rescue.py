"""A try of the active-set method on the items of a batch that gradient steps have not proved for a long time."""

from __future__ import annotations

import numpy as np

from torch_l1pareto.solver.active_set import run_active_set
from torch_l1pareto.solver.driver import Driver
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import CONVERGED, STOPPED, Record

_PATIENCE = 1000  # gradient steps; well-conditioned problems take fewer, and the try costs about as much as 500


class Rescuing(Driver):
    """The try starts from zero with a record of its own, so an item on which it fails goes on undisturbed."""

    def __init__(self, driver: Driver, problem: Problem) -> None:
        super().__init__(driver.max_iter, driver.monitor)
        self._whole, self._untried = problem, np.ones(len(problem.b), bool)
        self._proved: list[tuple[np.ndarray, Record]] = []

    def _places(self, problem: Problem) -> np.ndarray:
        """Where these items stand in the whole, which may itself be a part of the caller's batch."""
        return np.asarray(np.searchsorted(self._whole.item, problem.item))

    def interlude(self, problem: Problem, record: Record) -> None:
        if record.iterations.max() < _PATIENCE or (self.monitor and self.monitor.stop):
            return
        items = self._places(problem)
        due = np.flatnonzero(record.running & (record.iterations >= _PATIENCE) & self._untried[items])
        if not len(due):
            return
        self._untried[items[due]] = False
        part = self._whole.take(problem.kernels, items[due])
        part.products.spent()  # forgets those that were charged elsewhere
        tried = Record(part, np.zeros((len(due), record.x.shape[1]), part.b.dtype))
        tried.iterations, tried.products = record.iterations[due], record.products[due]
        tried = run_active_set(Driver(self.max_iter, None), part, tried, whole=True)
        tried.iterations = record.iterations[due] + 1  # which is all that a callback or the history sees of it

        proved, done = tried.status == CONVERGED, np.zeros(len(items), bool)
        done[due], record.products = proved, record.products.copy()
        record.products[due] = tried.products
        record.finish(problem, done, STOPPED)  # until `merged`
        if proved.any():
            index = np.flatnonzero(proved)
            self._keep(part.take(problem.kernels, index), tried.take(problem.kernels, index))

    def _keep(self, problem: Problem, record: Record) -> None:
        self._proved.append((self._places(problem), record))
        if self.monitor:
            gap = problem.form.gap(record.objective, record.bound)
            self.monitor.observe(problem, record, record.point, gap, ~record.running)

    def merged(self, record: Record) -> Record:
        """The record of the whole batch, with the answers of the tries."""
        if not (parts := self._proved):
            return record
        kernels = self._whole.kernels
        others = np.setdiff1d(np.arange(len(record.x)), np.concatenate([index for index, _ in parts]))
        return Record.merge(kernels, [(others, record.take(kernels, others)), *parts])
