"""Watching a solve: the callback, the history and the progress bar."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.kernels.numbers import Mask, Numbers, ScalarNumbers
from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.solver.options import Options
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import Point, Record
from torch_l1pareto.solver.solution import History, Progress


class Monitor:
    """Keeps the latest iterate of the whole batch in the caller's units, while the driver works on parts of it."""

    def __init__(self, options: Options, problem: Problem, record: Record, batch: Shape, shape: Shape) -> None:
        self.options, self.batch, self.shape = options, batch, shape
        self.stop, self._steps = False, 0
        self.follows_steps = bool(options.callback or options.history)
        self._x = torch.zeros_like(problem.kernels.to_tensor(record.x)[:, : None if options.callback else 0])
        self._numbers = self._x.real.new_zeros((len(self._x), 3))
        self._trail: list[tuple[Tensor, Tensor, Tensor]] = []
        self._bar: Any = None
        if options.progress:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="solving", unit="it")
        gap = problem.form.gap(record.objective, record.bound)
        self._note(problem, record, record.point, gap, record.iterations == 0)

    def _note(self, problem: Problem, record: Record, point: Point, gap: Numbers, active: Mask) -> None:
        kernels, tensor = problem.kernels, problem.kernels.xp.to_tensor
        if isinstance(kernels.xp, ScalarNumbers) and not self.options.history:  # one item, with nothing to merge
            row = [[point.norm * problem.unit, point.rnorm * problem.unit, gap]]
            self._numbers = torch.from_numpy(np.array(row)).to(self._numbers.dtype)
            self._x = self._in_callers_units(problem, point)
            return
        rows, changed = tensor(problem.item).long(), tensor(active).unsqueeze(1)
        numbers = torch.stack([tensor(point.norm * problem.unit), tensor(point.rnorm * problem.unit), tensor(gap)], 1)
        numbers = torch.where(changed, numbers.to(self._numbers.dtype), self._numbers[rows])
        self._numbers = self._numbers.index_copy(0, rows, numbers)
        if self.options.history:
            self._trail.append((tensor(record.iterations).long(), rows, numbers))
        if self.options.callback:
            x = self._in_callers_units(problem, point)
            self._x = self._x.index_copy(0, rows, torch.where(changed, x, self._x[rows]))

    def _in_callers_units(self, problem: Problem, point: Point) -> Tensor:
        x = problem.kernels.combine((problem.unit, problem.products.original(point.x)))
        return problem.kernels.to_tensor(x).to(self._x.dtype)

    def observe(self, problem: Problem, record: Record, point: Point, gap: Numbers, active: Mask) -> None:
        """Note one iteration of the `active` items."""
        xp, callback = problem.kernels.xp, self.options.callback
        if callback and not xp.read(active).any():
            return
        self._steps += 1
        if self.follows_steps:
            self._note(problem, record, point, gap, active)
        if self._bar is not None:
            if self._steps % 16 == 1:
                running = xp.read(record.running)
                worst = xp.read(gap)[running].max(initial=0)
                self._bar.set_postfix_str(f"{running.sum()} running, gap {worst:.1e}", refresh=False)
            self._bar.update()
        if callback:
            numbers = self._numbers.reshape(*self.batch, 3).unbind(-1)
            answer = callback(Progress(self._steps, self._x.reshape(self.batch + self.shape), *numbers))
            self.stop = self.stop or bool(answer)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def history(self) -> History | None:
        """Each item's numbers by its own count of iterations."""
        if not self.options.history:
            return None
        steps, rows, numbers = map(torch.cat, zip(*self._trail, strict=True))
        length = int(steps.max()) + 1
        table = self._numbers.expand(length, math.prod(self.batch), 3).clone()
        table[steps, rows] = numbers
        return History(*(column.reshape(length, *self.batch) for column in table.unbind(2)))
