"""Keeping float32 products in float32. TF32 has ten bits of mantissa, with which no residual or proof would hold."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import backends

_LOWERED = ("tf32", "bf16")


class _Switch:
    """Holds some of torch's settings at full precision from the first thread's entry to the last one's exit.

    The settings are global, and torch has two interfaces to them. Reading the older one raises while it contradicts
    the newer, and torch's own code reads it, so both are changed together.
    """

    def __init__(
        self, settings: tuple[Any, ...], read: Callable[[], Any], write: Callable[[Any], None], off: Any
    ) -> None:
        self._settings, self._read, self._write, self._off = settings, read, write, off
        self._lock, self._inside = threading.Lock(), 0
        self._saved: tuple[Any, list[str]] | None = None

    def __enter__(self) -> None:
        with self._lock:
            if self._saved is None:
                values = [setting.fp32_precision for setting in self._settings]
                if any(value in _LOWERED for value in values):
                    self._saved = self._turn_off(), values
            self._inside += 1

    def _turn_off(self) -> Any:
        """Returns the older interface's value."""
        try:
            older = self._read()
        except RuntimeError:  # the user has set the newer one
            older = self._off
        if older != self._off:
            self._write(self._off)
        for setting in self._settings:
            if setting.fp32_precision in _LOWERED:
                setting.fp32_precision = "ieee"
        return older

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside or self._saved is None:
                return
            (older, values), self._saved = self._saved, None
            if older != self._off:
                self._write(older)
            for setting, value in zip(self._settings, values, strict=True):
                for choice in ("none", value):  # a value that was inherited from a more general setting stays so
                    if setting.fp32_precision != value:
                        setting.fp32_precision = choice


_MATMUL = _Switch(
    (backends.cuda.matmul, backends.mkldnn.matmul, backends.mkldnn.conv),  # type: ignore[attr-defined]
    torch.get_float32_matmul_precision,
    torch.set_float32_matmul_precision,
    "highest",
)
_CUDNN = _Switch(
    (backends.cudnn.conv, backends.cudnn.rnn),  # type: ignore[attr-defined]
    partial(getattr, backends.cudnn, "allow_tf32"),
    partial(setattr, backends.cudnn, "allow_tf32"),
    False,
)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Within the block, matrix products and convolutions on `device` use neither TF32 nor bfloat16 for float32."""
    with _MATMUL, _CUDNN if device.type == "cuda" else nullcontext():
        yield
