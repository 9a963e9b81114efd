"""The sums by which a primal-dual method judges its progress."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

from torch_l1pareto.kernels.numbers import Numbers

if TYPE_CHECKING:
    from torch_l1pareto.kernels.interface import Kernels, Term, Vector


class Comparison:
    """Sums over an iterate x, the one before it, a term kg, and the sum v of one or two terms, which kg should equal.

    Each takes a pass when it is first read, unless the kernels have set them all.
    """

    NAMES = "size2", "moved2", "g_norm2", "along_g", "v_norm2", "along_v", "miss2", "apart2"

    def __init__(self, kernels: Kernels, x: Vector, previous: Vector, g: Term, v: tuple[Term, ...]) -> None:
        self._kernels, self._x, self._previous, self._g, self._terms = kernels, x, previous, g, v

    @cached_property
    def _with_g(self) -> tuple[Numbers, Numbers]:
        return self._kernels.measure(self._g[1], self._x)

    @cached_property
    def _with_v(self) -> tuple[Numbers, Numbers]:
        return self._kernels.measure(self._kernels.combine(*self._terms), self._x)

    @cached_property
    def size2(self) -> Numbers:
        """‖x‖²."""
        return self._kernels.measure(self._x, self._x)[0]

    @cached_property
    def moved2(self) -> Numbers:
        """‖x − previous‖²."""
        return self._kernels.norm2((1.0, self._x), (-1.0, self._previous))

    @cached_property
    def g_norm2(self) -> Numbers:
        return self._with_g[0]

    @cached_property
    def along_g(self) -> Numbers:
        """Re⟨g, x⟩."""
        return self._with_g[1]

    @cached_property
    def v_norm2(self) -> Numbers:
        return self._with_v[0]

    @cached_property
    def along_v(self) -> Numbers:
        """Re⟨v, x⟩."""
        return self._with_v[1]

    @cached_property
    def miss2(self) -> Numbers:
        """‖v − kg‖²."""
        return self._kernels.norm2(*self._terms, (-self._g[0], self._g[1]))

    @cached_property
    def apart2(self) -> Numbers:
        """The squared distance between the vectors of the terms of v."""
        return self._kernels.norm2((1.0, self._terms[0][1]), (-1.0, self._terms[-1][1]))
