"""How `lanes` take turns at Python's interpreter lock without sleeping.

A thread that finds the lock taken is put to sleep, and waking it can take longer than a kernel runs. So a lane that has
done its tasks first spins, for as long as another has the baton. The baton only advises: it guards no data, and it
lapses by itself if its holder is in a long call or has lost its core.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from numba.core.ccallback import CFunc

from torch_l1pareto.kernels.caching import cached
from torch_l1pareto.kernels.team import READ_CLOCK, SIGNATURE, UNTIL, new_ledger, now, run

_LAPSE = 300_000  # nanoseconds; more than the Python between two kernels of a step


def _solo(ledger: Any, function: int, frame: int, tasks: int) -> None:
    """In the place of `team`. The ledger's `UNTIL` is when the baton lapses."""
    ledger[UNTIL] = 0
    for task in range(tasks):
        run(function, task, frame)
    if ledger[READ_CLOCK]:
        while now(ledger) < ledger[UNTIL]:
            pass
        ledger[UNTIL] = now(ledger) + _LAPSE


@cache
def _compiled() -> Any:
    function = cached(CFunc(_solo, SIGNATURE, {}, {}))
    function.compile()
    return function


def new_baton() -> np.ndarray:
    """A ledger for some lanes to share."""
    return new_ledger(_compiled().address, 1)
