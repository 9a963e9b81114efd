import math

import numpy as np
import pytest

from torch_l1pareto.kernels import pool

GUARD = 4096


@pytest.fixture
def guarded(monkeypatch):
    """The kernels check no bounds. Their memory starts as NaN, between margins that must stay as they are."""
    wholes = []

    def empty(shape, dtype):
        whole = np.full(math.prod(shape) + 2 * GUARD, 7, dtype)
        whole[GUARD:-GUARD] = np.nan
        wholes.append(whole)
        return whole[GUARD:-GUARD].reshape(shape)

    monkeypatch.setattr(pool, "empty", empty)
    yield
    assert wholes
    assert all((whole[:GUARD] == 7).all() and (whole[-GUARD:] == 7).all() for whole in wholes)
