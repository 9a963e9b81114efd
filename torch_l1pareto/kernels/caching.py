"""Numba's cache on disk, made quick to load, and to watch what a kernel's file imports from this package.

Helpers and constants are compiled into their callers. Left alone, the cache would keep a caller whose helper an update
has since corrected.
"""

from __future__ import annotations

import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pickle import UnpicklingError
from typing import Any

from llvmlite.binding import parse_assembly
from numba.core.runtime import rtsys

_IMPORT = re.compile(rb"^from (torch_l1pareto[\w.]*) import (\w[\w, ]*|\([^)]*)", re.MULTILINE)


@cache
def _stamp(name: str) -> bytes:
    """A digest of a loaded module's source and of its imports'. Packages hold no kernels, and are left out."""
    module = sys.modules.get(name)
    if module is None or hasattr(module, "__path__"):
        return b""
    source = module.__loader__.get_data(module.__file__)  # type: ignore[union-attr]
    digest = hashlib.sha256(source)
    for parent, members in _IMPORT.findall(source):
        digest.update(_stamp(parent.decode()))
        for member in re.findall(rb"\w+", members):  # any of which may be a module
            digest.update(_stamp(f"{parent.decode()}.{member.decode()}"))
    return digest.digest()


def _load(store: Any, signature: Any, context: Any) -> Any:
    """As the `load_overload` of Numba, which first sets up the whole compiler: half a second that only a miss needs."""
    rtsys.initialize(context)
    with store._guard_against_spurious_io_errors():
        return store._load_overload(signature, context)


def _or_empty(empty: Callable[[], Any], read: Callable[..., Any], *arguments: Any) -> Any:
    """What is in a file of the cache, unless that is damaged, or names a type that an update has since removed."""
    try:
        return read(*arguments)
    except (AttributeError, EOFError, ImportError, UnpicklingError):
        return empty()


def _label_code(index: Any) -> None:
    """Have each file of code say what it is for, and ignore one that is not what the index means.

    Numba numbers those files, and writes the index first. So a process that is killed in between, or two that save at
    once, can leave it pointing to the code of another source or of other types, which would give wrong answers.
    """
    save, load, origin = index.save, index.load, (index._version, index._source_stamp)

    def load_labelled(key: Any) -> Any:
        stored = load(key)
        return stored[1] if stored and stored[0] == (origin, key) else None

    index.save, index.load = lambda key, code: save(key, ((origin, key), code)), load_labelled


def _entry_points(result: Any) -> bytes:
    """Bitcode that only names the wrappers by which a kernel is called."""
    wrappers = result.fndesc.llvm_cpython_wrapper_name, result.fndesc.llvm_cfunc_wrapper_name
    names = {function.name for function in result.library.get_defined_functions()}.intersection(wrappers)
    return bytes(parse_assembly("\n".join(f'@"{name}" = global i8 0' for name in names)).as_bitcode())


def _reduce(result: Any) -> tuple[Any, ...]:
    """What is saved, less two things that are slow to load.

    One is the kernel's bitcode, which only a compiled caller would need. The other is any environment that holds
    nothing: loading one would import the part of Numba it is from.
    """
    (name, kind, (machine_code, _)), *fields, environments = result._reduce()
    library = name, kind, (machine_code, _entry_points(result))
    return library, *fields, tuple(environment for environment in environments if environment.consts)


def cached(kernel: Any) -> Any:
    """Turn on the cache of a Numba function that is not yet compiled, unless there is nowhere to write it."""
    with suppress(RuntimeError, OSError):  # the latter in a frozen program, whose own file Numba watches
        kernel.enable_caching()
        store, index = kernel._cache, kernel._cache._cache_file
        index._source_stamp = index._source_stamp, _stamp(kernel.__wrapped__.__module__)
        store.load_overload, store._impl.reduce = partial(_load, store), _reduce
        index._load_index = partial(_or_empty, dict, index._load_index)
        index._load_data = partial(_or_empty, type(None), index._load_data)
        _label_code(index)
    return kernel
