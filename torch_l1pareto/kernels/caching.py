"""Numba's cache on disk, made to watch what a kernel's file imports from this package as well as that file.

Helpers and constants are compiled into their callers. Left alone, the cache would keep a caller whose helper an update
has since corrected.
"""

from __future__ import annotations

import hashlib
import re
import sys
from contextlib import suppress
from functools import cache
from typing import Any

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


def cached(kernel: Any) -> Any:
    """Turn on the cache of a Numba function that is not yet compiled, unless there is nowhere to write it."""
    with suppress(RuntimeError, OSError):  # the latter in a frozen program, whose own file Numba watches
        kernel.enable_caching()
        index = kernel._cache._cache_file
        index._source_stamp = index._source_stamp, _stamp(kernel.__module__)
    return kernel
