"""A Numba pipeline for functions that only other compiled code calls.

By default such a function is optimised and turned into machine code by itself, and then again inside each caller, and
each caller's caller. Here it stays plain LLVM IR until a kernel links it in, which saves a third of all compiling.
"""

from __future__ import annotations

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import overload


class _Unbuilt(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Linked(Compiler):
    def compile_extra(self, function: Any) -> Any:
        context = self.state.targetctx
        self.state.flags.no_compile = True
        self.state.library = _Unbuilt(context.codegen(), function.__qualname__)
        result = super().compile_extra(function)
        # Callers find the code by its entry point, which must be a built-in of its own. This one only raises.
        entry: Any = {}.popitem
        context.insert_user_function(entry, result.fndesc, [result.library])
        return result._replace(entry_point=entry)


def linked(counted: bool) -> Any:
    """The options of `njit` or `overload` for such a function. One that allocates must count references."""
    return {"pipeline_class": _Linked, "no_cpython_wrapper": True, "_nrt": counted}


def define(function: Any, inline: bool = False) -> Any:
    """Numba's `overload`, with those options.

    One that returns an array must be `inline`: the result of a call is counted, and a `helper` would never release it.
    """
    return overload(function, jit_options=linked(counted=inline), inline="always" if inline else "never")
