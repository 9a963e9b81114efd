"""The recordings behind the Sparco problems, or stand-ins of the same size, range and kind."""

from __future__ import annotations

import os
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from torch_l1pareto.problems._images import phantom, sample_image

_AUDIO_SAMPLES = 14_583


def _notes(pitches: tuple[float, ...], decay: float, peak: float) -> np.ndarray:
    """Evenly spaced notes at 8 kHz, each six decaying harmonics."""
    time = np.arange(_AUDIO_SAMPLES) / 8000
    harmonic = np.arange(1, 7)[:, None]
    signal = np.zeros_like(time)
    for i, pitch in enumerate(pitches):
        age = np.maximum(time - time[-1] * i / len(pitches), 0)
        signal += (np.sin(2 * np.pi * pitch * harmonic * age) * np.exp(-decay * harmonic * age) / harmonic).sum(0)
    return np.round(signal * peak / abs(signal).max())


def _whorl() -> np.ndarray:
    y, x = np.mgrid[-64:64, -64:64]
    ridges = np.hypot(x + 6 * np.sin(y / 25), 0.8 * y) * 2 * np.pi / 7 + np.arctan2(y, x)
    return np.round(180 + 60 * np.cos(ridges) * np.exp(-(x**2 + y**2) / 90**2))


def _shot_gather() -> np.ndarray:
    time, offset = np.mgrid[:256, -125:125]
    events = ((30, 1.1, 9), (70, 1.3, -6), (105, 1.5, 5), (150, 1.8, 4), (190, 2.2, -3))  # depth, speed, strength
    gather = np.zeros(time.shape)
    for depth, speed, strength in events:
        delay = ((time - np.hypot(depth, offset / speed)) / 2.5) ** 2
        gather += strength * (1 - 2 * delay) * np.exp(-delay)  # a Ricker pulse along a hyperbola
    return gather


_STAND_INS: dict[str, tuple[tuple[int, ...], str, Callable[[], np.ndarray]]] = {
    "camera": ((256, 256), "PyWavelets' camera image", lambda: np.round(255 * sample_image().double().numpy())),
    "ball": ((64, 64), "a head phantom", lambda: np.round(255 * phantom(64).double().numpy())),
    "finger": ((128, 128), "a generated whorl", _whorl),
    "seismic": ((256, 250), "a generated shot gather", _shot_gather),
    "guitar": ((_AUDIO_SAMPLES,), "generated plucked notes", lambda: _notes((110, 146.8, 196, 164.8), 2.5, 20_000)),
    "piano": ((_AUDIO_SAMPLES,), "generated struck notes", lambda: _notes((261.6, 329.6, 392), 1.5, 15_000)),
    "piano_late": ((_AUDIO_SAMPLES,), "generated quiet notes", lambda: _notes((440, 349.2), 1.0, 2_500)),
}


class Signals:
    """Hands out signals by name, from the archive `data` if there is one, and notes each stand-in that it used."""

    def __init__(self, data: str | os.PathLike[str] | None) -> None:
        self.stand_ins: list[str] = []
        self._path = None if data is None else Path(data)
        if self._path is not None:
            if self._path.is_dir():
                self._path /= "sparco.npz"
            if not self._path.is_file():
                raise FileNotFoundError(f"data must be sparco.npz or its folder, but {self._path} does not exist")
            if not zipfile.is_zipfile(self._path):
                raise ValueError(f"data must be sparco.npz or its folder, but {self._path} is not an .npz archive")

    def __call__(self, name: str) -> np.ndarray:
        shape, description, generate = _STAND_INS[name]
        if self._path is None:
            self.stand_ins.append(description)
            return generate()
        with np.load(self._path) as archive:
            signal = archive.get(name)
        if signal is None or signal.shape != shape:
            raise ValueError(f"data ({self._path}) must hold an array {name!r} of shape {shape}, but does not")
        return signal.astype(np.float64)
