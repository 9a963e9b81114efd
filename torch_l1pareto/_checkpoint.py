"""The finished chunks of a `map_batch` call on disk, and how a later call is known for the same."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import itertools
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torch_l1pareto.io.guard import FileError, atomic
from torch_l1pareto.linop import LinearOp, as_operator
from torch_l1pareto.linop.adapters import is_transparent
from torch_l1pareto.linop.probes import _sample


class Checkpoint:
    """Finished chunks, in files named after everything that went into them."""

    def __init__(
        self, folder: Path, function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any], device: Any
    ) -> None:
        self._folder, self.name = folder, _digest((function, arguments, keywords)).hex()[:24]
        folder.mkdir(parents=True, exist_ok=True)
        given = tree_leaves((function, arguments, sorted(keywords.items())))
        if products := [product for value in given for product in _hidden_products(value, torch.device(device))]:
            self.name = self._name_for(products)

    def _name_for(self, products: list[Tensor]) -> str:
        """The first name that has these products, or none yet. Their round-off varies, so they cannot be hashed."""
        names = (f"{self.name}_{number}" if number else self.name for number in itertools.count())
        while (path := self._folder / f"{(name := next(names))}.products").exists():
            known = _load(path)
            if len(known) == len(products) and all(map(_are_close, known, products)):
                return name
        _save(products, path)
        return name

    def _path(self, start: int, stop: int) -> Path:
        return self._folder / f"{self.name}-{start}-{stop}.pt"

    def ranges(self) -> list[tuple[int, int]]:
        """The finished ranges, none overlapping another."""
        names = (path.stem.split("-") for path in self._folder.glob(f"{self.name}-*-*.pt"))
        spans: list[tuple[int, int]] = []
        for start, stop in sorted((int(start), int(stop)) for _, start, stop in names):
            if not spans or start >= spans[-1][1]:
                spans.append((start, stop))
        return spans

    def save(self, start: int, stop: int, piece: Any) -> None:
        _save(piece, self._path(start, stop))

    def load(self, start: int, stop: int) -> Any:
        return _load(self._path(start, stop))


def _save(value: Any, path: Path) -> None:
    with atomic(path) as temporary, temporary.open("wb") as stream:
        torch.save(value, stream)


def _load(path: Path) -> Any:
    with path.open("rb") as stream:
        if not zipfile.is_zipfile(stream):  # which looks at the file's end
            stale = f"the files {path.stem}*" if path.suffix == ".products" else "it"
            raise FileError(f"{path}: is damaged or truncated; delete {stale} to have that work redone")
    return torch.load(path, weights_only=True)


def _hidden_products(value: Any, device: torch.device) -> list[Tensor]:
    """What `_identity` does not see: an opaque operator's products with a seeded vector, and a method's module."""
    if isinstance(owner := getattr(value, "__self__", None), torch.nn.Module):
        return [torch.tensor(list(_digest(owner)), dtype=torch.float64), *_hidden_products(owner, device)]
    if isinstance(value, torch.nn.Module) and not isinstance(value, LinearOp):
        return [product for child in value.children() for product in _hidden_products(child, device)]
    if hasattr(value, "matvec") or (isinstance(value, LinearOp) and not is_transparent(value)):
        with suppress(Exception):  # it may lack an adjoint, or refuse any data but the function's
            found = _sample(as_operator(value), None, None if device.type == "cpu" else device, torch.float64)
            return [product.to("cpu", copy=True) for product in found]
    return []


def _are_close(a: Tensor, b: Tensor) -> bool:
    if (a.shape, a.dtype) != (b.shape, b.dtype):
        return False
    roundoff = torch.finfo(a.dtype).eps ** 0.7 * float(a.abs().nan_to_num(0, 0).max())
    return torch.allclose(a, b, rtol=0, atol=roundoff, equal_nan=True)


def _digest(value: Any) -> bytes:
    digest = hashlib.sha256()
    for part in _identity(value):
        digest.update(hashlib.sha256(part).digest())
    return digest.digest()


def _identity(value: Any) -> Iterator[Any]:
    """Bytes that stand for a value, the same in every process and run. A function is known by its name alone."""
    yield type(value).__qualname__.encode()
    if isinstance(value, Tensor) and value.layout != torch.strided:
        entries = value.detach().to_sparse_coo().coalesce()
        yield from _identity((tuple(value.shape), entries.indices(), entries.values()))
    elif isinstance(value, Tensor):
        yield repr((value.dtype, value.shape)).encode()
        yield value.detach().resolve_conj().resolve_neg().cpu().contiguous().view(-1).view(torch.uint8).numpy()
    elif isinstance(value, np.ndarray):
        yield from (repr((value.dtype, value.shape)).encode(), value.tobytes())
    elif isinstance(value, dict | list | tuple):
        yield str(len(value)).encode()
        for entry in sorted(value.items(), key=lambda pair: repr(pair[0])) if isinstance(value, dict) else value:
            yield from _identity(entry)
    elif isinstance(value, torch.nn.Module):
        # Other private attributes are caches, which differ with what has been computed so far.
        stores = ("_parameters", "_buffers", "_modules")
        yield repr(value).encode()
        yield from _identity({name: v for name, v in vars(value).items() if name in stores or name[0] != "_"})
    elif isinstance(value, functools.partial):
        yield from _identity((value.func, value.args, value.keywords))
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield from _identity(vars(value))
    elif hasattr(value, "tocsr"):
        matrix = value.tocsr()
        yield from _identity((matrix.shape, matrix.data, matrix.indices, matrix.indptr))
    else:
        yield (value.__qualname__ if hasattr(value, "__qualname__") else repr(value)).encode()
