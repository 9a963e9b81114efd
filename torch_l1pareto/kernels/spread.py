"""`spread`, with which a Numba kernel runs tasks on several threads.

A `prange` loop has Numba optimise its body three times over, and again for a serial twin: half of all compiling. So
there is one such loop, in `team`, to which `spread` hands a pointer to the body.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_l1pareto.kernels.team import CODE, TASK, WORD

_TEAM = ir.FunctionType(ir.VoidType(), [WORD.as_pointer(), WORD, WORD, WORD])


def _entry(context: Any, module: Any, compiled: Any, layout: Any) -> Any:
    """A C function that runs one task from a frame of this `layout`: the arguments, and a flag to raise on failure."""
    function = ir.Function(module, TASK, module.get_unique_name("task"))
    function.linkage = "internal"
    builder = ir.IRBuilder(function.append_basic_block())
    frame = builder.inttoptr(function.args[1], layout.as_pointer())
    arguments = cgutils.unpack_tuple(builder, builder.load(cgutils.gep_inbounds(builder, frame, 0, 0)))
    status, _ = context.call_internal_no_propagate(
        builder, compiled.fndesc, compiled.signature, [function.args[0], *arguments]
    )
    with builder.if_then(status.is_error, likely=False):
        builder.store(WORD(1), cgutils.gep_inbounds(builder, frame, 0, 1))
    builder.ret_void()
    return function


@intrinsic
def _spread(_: Any, address: Any, tasks: Any, body: Any, arguments: Any) -> Any:
    kinds = tuple(map(types.unliteral, arguments))
    body.dispatcher.compile((types.int64, *kinds))
    compiled = body.dispatcher.overloads[types.int64, *kinds]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, tasks, _, arguments = values
        context.add_linking_libs([compiled.library])
        contents = cgutils.make_anonymous_struct(builder, [arguments, WORD(0)])
        slot, entry = (
            cgutils.alloca_once_value(builder, contents),
            _entry(context, builder.module, compiled, contents.type),
        )
        frame = builder.ptrtoint(slot, WORD)
        with builder.if_else(builder.icmp_signed("==", address, WORD(0))) as (alone, together):
            with alone, cgutils.for_range(builder, tasks) as loop:
                builder.call(entry, [loop.index, frame])
            with together:
                ledger = builder.inttoptr(address, WORD.as_pointer())
                team = builder.inttoptr(builder.load(builder.gep(ledger, [WORD(CODE)])), _TEAM.as_pointer())
                builder.call(team, [ledger, entry.ptrtoint(WORD), frame, tasks])
        failed = builder.load(cgutils.gep_inbounds(builder, slot, 0, 1))
        with builder.if_then(builder.icmp_signed("!=", failed, WORD(0)), likely=False):
            context.call_conv.return_user_exc(builder, MemoryError, ("a compiled kernel ran out of memory",))
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, body, types.BaseTuple.from_types(kinds)), emit


# spread(address, n, body, arguments) is body(task, *arguments) for each task under n: on the threads of the `team`
# whose ledger is at that address, or on the caller's if it is zero. A body can fail only by running out of memory.
spread: Any = _spread
