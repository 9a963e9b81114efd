"""A forward product, the residual and the adjoint product in one pass, which a host plan may offer."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from numpy import ndarray

from torch_l1pareto.linop.host import ArrayMap, attached, unchanged


class RoundTrip(NamedTuple):
    """For A = BC, of which B works piece by piece.

    `through(image, work)` hands each piece of B·image to `kernels.numba_turn.turn` while it is in the cache. It returns
    each item's sums, and Bᴴ of what goes back. The image is contiguous, with the whole batch and the residuals' dtype.
    """

    through: Callable[[ndarray, Any], tuple[ndarray, ndarray]]
    before: ArrayMap = unchanged  # C
    after: ArrayMap = unchanged  # Cᴴ

    def around(self, forward: ArrayMap, adjoint: ArrayMap) -> RoundTrip:
        """The trip of A times another operator."""
        return self._replace(before=lambda x: self.before(forward(x)), after=lambda y: adjoint(self.after(y)))


def offering(forward: ArrayMap, trip: RoundTrip) -> ArrayMap:
    """A plan's forward map, from which `offered` gets the trip."""
    copy: Any = partial(forward)
    copy.round_trip = trip
    return copy  # type: ignore[no-any-return]


def offered(forward: Any) -> RoundTrip | None:
    """The trip of a plan's forward map on tensors, if it has one."""
    return attached(forward, "round_trip")
