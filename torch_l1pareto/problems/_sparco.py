"""The sixteen Sparco problems of van den Berg and Friedlander (2008), from this package's operators."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pywt.data
import torch
from numpy.random import Generator
from torch import Tensor

from torch_l1pareto import operators as ops
from torch_l1pareto.linop import LinearOp, as_tensor, hstack
from torch_l1pareto.linop.base import Map
from torch_l1pareto.operators._common import as_count, one_of
from torch_l1pareto.problems._signals import Signals

_Instance = tuple[LinearOp, Any]


@dataclass(frozen=True, repr=False)
class Problem:
    """An operator `A` and float64 data `b`. `stand_ins` describes the signals, if any, that replace Sparco's own."""

    name: str
    A: LinearOp
    b: Tensor
    stand_ins: tuple[str, ...] = ()

    def __repr__(self) -> str:
        note = f", stand-in signal: {' and '.join(self.stand_ins)}" if self.stand_ins else ""
        return f"Problem({self.name!r}, A={self.A!r}, b of shape {tuple(self.b.shape)}{note})"


class _Mixture(LinearOp):
    """One synthesis for each source, and a matrix that mixes the sources into channels."""

    _declares_batch = True

    def __init__(self, mixing: np.ndarray, synthesis: LinearOp) -> None:
        super().__init__((mixing.shape[1], *synthesis.in_shape), (mixing.shape[0], *synthesis.out_shape))
        self.mixing, self.synthesis = ops.Matrix(mixing), synthesis

    def forward(self, x: Tensor) -> Tensor:
        return self.mixing(self.synthesis(x).mT).mT

    def adjoint(self, y: Tensor) -> Tensor:
        return self.synthesis.adjoint(self.mixing.adjoint(y.mT).mT)

    def _plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        synthesise, analyse = self.synthesis._plan(dtype, device)
        mixing = self.mixing.matrix.to(device, dtype)
        return (lambda x: mixing.to(x.dtype) @ synthesise(x)), (lambda y: analyse(mixing.T.to(y.dtype) @ y))

    def __repr__(self) -> str:
        return f"Mixture({self.in_shape[0]} x {self.synthesis!r})"


def _spikes(rng: Generator, n: int, heights: np.ndarray) -> np.ndarray:
    signal = np.zeros(n)
    signal[rng.choice(n, heights.size, replace=False)] = heights
    return signal


def _haar(*shape: int) -> LinearOp:
    return ops.Wavelet(shape, "haar", 5).H


def _blur(n: int) -> LinearOp:
    weights = 1 / (1 + (np.mgrid[-4:5, -4:5] ** 2).sum(0))
    return ops.Blur((n, n), weights / weights.sum())


def _waves_and_spikes(rng: Generator, count: int, waves: dict[int, int]) -> tuple[LinearOp, np.ndarray]:
    cosines = np.zeros(1024)
    cosines[list(waves)] = np.sqrt(512) * np.array(list(waves.values()))
    x = np.concatenate([cosines, _spikes(rng, 1024, rng.standard_normal(count))])
    return hstack(ops.DCT(1024).H, ops.Identity(1024)), x


def _inpainting(image: np.ndarray, kept: np.ndarray) -> _Instance:
    return ops.Restriction(image.shape, kept) @ ops.Curvelet(image.shape, real=True).H, image[kept]


def _single_pixel_camera(matrix: np.ndarray) -> LinearOp:
    return ops.Matrix(matrix) @ ops.Reshape((64, 64), 4096) @ _haar(64, 64)


def _separation(signals: Signals, mixing: list[list[float]], *names: str) -> _Instance:
    sources, matrix = np.stack([signals(name) for name in names]) / 2**15, np.array(mixing)
    return _Mixture(matrix, ops.WindowedDCT(sources.shape[1], 512, 256).H), matrix @ sources


def _blocksig(rng: Generator, signals: Signals) -> _Instance:
    return _haar(1024), pywt.data.demo_signal("Blocks", 1024)


def _blurrycam(rng: Generator, signals: Signals) -> _Instance:
    blur = _blur(256)
    noise = np.sqrt(2) / 256 * rng.standard_normal((256, 256))
    return blur @ _haar(256, 256), blur(signals("camera") / 256).numpy() + noise


def _blurspike(rng: Generator, signals: Signals) -> _Instance:
    blur, shape = _blur(128), (128, 128)
    signs = np.sign(rng.standard_normal(shape))
    blurred = blur(np.where(rng.random(shape) <= 0.01, signs, 0)).numpy()
    return blur, blurred + 5e-4 * rng.standard_normal(shape)


def _cosspike(rng: Generator, signals: Signals) -> _Instance:
    A, x = _waves_and_spikes(rng, 120, {4: 4, 12: 2})
    return A, A(x)


def _dcthdr(rng: Generator, signals: Signals) -> _Instance:
    x = _spikes(rng, 8192, np.geomspace(1000, 1, 300) * np.sign(rng.standard_normal(300)))
    A = ops.Restriction(8192, rng.choice(8192, 2000, replace=False)) @ ops.DCT(8192)
    return A, A(x)


def _finger(rng: Generator, signals: Signals) -> _Instance:
    scan = signals("finger")
    ridges = (scan.max() - scan) / (scan.max() - scan.min())
    ends = rng.uniform(0, 127, (100, 2, 2))
    scratches = np.linspace(ends[:, 0], ends[:, 1], 256).round().astype(int)
    kept = np.ones(scan.shape, bool)
    kept[scratches[..., 0], scratches[..., 1]] = False
    return _inpainting((4 * ridges - 1.5).clip(0, 1), kept)


def _gcosspike(rng: Generator, signals: Signals) -> _Instance:
    dictionary, x = _waves_and_spikes(rng, 60, {3: 2, 9: 3, 20: -1})
    gaussian = rng.standard_normal((300, 1024))
    A = ops.Matrix(gaussian / np.linalg.norm(gaussian, axis=0)) @ dictionary
    return A, A(x)


def _jitter(rng: Generator, signals: Signals) -> _Instance:
    times = (5 * np.arange(200) + rng.integers(-2, 3, 200)) % 1000
    A = ops.Restriction(1000, times) @ ops.DCT(1000).H
    return A, A(_spikes(rng, 1000, rng.standard_normal(3)))


def _p3poly(rng: Generator, signals: Signals) -> _Instance:
    breaks = np.round(2048 * np.array([0, *sorted(rng.random(4)), 1])).astype(int)
    cubics = [np.polyval(rng.standard_normal(4), np.linspace(-3, 3, length)) for length in np.diff(breaks)]
    M = ops.Matrix(rng.standard_normal((600, 2048)))
    return M @ ops.Wavelet(2048, "db4", 5).H, M(np.concatenate(cubics))


def _seismic(rng: Generator, signals: Signals) -> _Instance:
    traces = np.isin(np.arange(256), rng.choice(250, 162, replace=False))
    return _inpainting(np.pad(signals("seismic"), [(0, 0), (0, 6)]), np.tile(traces, (256, 1)))


def _sgnspike(rng: Generator, signals: Signals) -> _Instance:
    A = ops.Matrix(np.linalg.qr(rng.standard_normal((2560, 600))).Q.T.copy())
    return A, A(_spikes(rng, 2560, np.sign(rng.standard_normal(20))))


def _soccer1(rng: Generator, signals: Signals) -> _Instance:
    patterns = np.where(rng.random((3200, 4096)) < 0.5, 1.0, 0.0)
    return _single_pixel_camera(patterns), patterns @ signals("ball").ravel() / 256


def _spiketrn(rng: Generator, signals: Signals) -> _Instance:
    squares = (np.linspace(-1, 1, 1024)[467:] / 0.05) ** 2
    pulse = (squares - 1) * np.exp(-squares / 2)
    A = ops.Convolution(1024, pulse / pulse[0], "zero", origin=0)
    signs = np.sign(rng.standard_normal(12))
    return A, A(_spikes(rng, 1024, signs * (0.1 + abs(rng.standard_normal(12)))))


def _srcsep1(rng: Generator, signals: Signals) -> _Instance:
    return _separation(signals, [[0.1375, 0.7250], [0.9905, 0.6888]], "guitar", "piano")


def _srcsep2(rng: Generator, signals: Signals) -> _Instance:
    return _separation(signals, [[0.6118, 0.9648, 0.2360], [0.7910, 0.2629, 0.9718]], "guitar", "piano", "piano_late")


def _yinyang(rng: Generator, signals: Signals) -> _Instance:
    slow = abs(np.fft.fftfreq(64)) <= 0.025
    background = np.fft.ifft2(np.fft.fft2(rng.standard_normal((64, 64))) * slow * slow[:, None]).real
    position = np.arange(1, 65) / 64
    image = background + (position >= 15 * (position[:, None] - 0.5) ** 3 + 0.4)
    patterns = np.sign(rng.standard_normal((1024, 4096))) / 64
    return _single_pixel_camera(patterns), patterns @ image.ravel() + 1e-3 * rng.standard_normal(1024)


_BUILDERS: dict[str, Callable[[Generator, Signals], _Instance]] = {
    build.__name__[1:]: build
    for build in (
        *(_blocksig, _blurrycam, _blurspike, _cosspike, _dcthdr, _finger, _gcosspike, _jitter),
        *(_p3poly, _seismic, _sgnspike, _soccer1, _spiketrn, _srcsep1, _srcsep2, _yinyang),
    )
}
SPARCO_NAMES = tuple(_BUILDERS)


def sparco(name: str, seed: int = 0, data: str | os.PathLike[str] | None = None) -> Problem:
    """The problem `name`, one of `SPARCO_NAMES`, with its random parts drawn from `seed`.

    Six problems rest on recorded signals. `data` is the file `sparco.npz` that holds them, or its folder. Without it
    they use stand-ins, which the result lists in `stand_ins`.
    """
    build, signals = _BUILDERS[one_of(name, "name", *SPARCO_NAMES)], Signals(data)
    A, b = build(np.random.default_rng(as_count(seed, "seed", 0)), signals)
    return Problem(name, A, as_tensor(b, "b"), tuple(signals.stand_ins))
