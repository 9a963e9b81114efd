"""Simulated scans, and BART as a peer."""

import shutil
import subprocess

import numpy as np
import pytest
import torch

needs_bart = pytest.mark.skipif(shutil.which("bart") is None, reason="BART is not installed")


def to_kspace(images, ndim=2):
    axes = tuple(range(-ndim, 0))
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(images, axes), axes=axes, norm="ortho"), axes)


def to_images(kspace, ndim=2):
    return to_kspace(np.conj(kspace), ndim).conj()


def noise_like(array, level, seed=0):
    parts = np.random.default_rng(seed).standard_normal((2, *np.shape(array)))
    return level * (parts[0] + 1j * parts[1]) / np.sqrt(2)


def simulate(shape=(48, 40), coils=4, noise=0.01, seed=0):
    """Ellipses with a smooth phase, seen by a ring of coils: image, maps of unit norm, and full k-space."""
    rng = np.random.default_rng(seed)
    grid = np.stack(np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij"), -1)
    image = 1.0 * (np.linalg.norm(grid, axis=-1) < 0.75)
    for _ in range(4):
        offset = (grid - rng.uniform(-0.3, 0.3, len(shape))) / rng.uniform(0.12, 0.3, len(shape))
        image += rng.uniform(-0.3, 0.6) * (np.linalg.norm(offset, axis=-1) < 1)
    image = image * np.exp(1j * grid[..., 0] * (1 + grid[..., 1]))
    angles = 2 * np.pi * (np.arange(coils) + rng.random()) / coils
    along = [grid[..., -1] * np.cos(angle) + grid[..., -2] * np.sin(angle) for angle in angles]
    maps = np.stack([np.exp((1.5 + 1j) * distance + 1j * angle) for distance, angle in zip(along, angles, strict=True)])
    maps /= np.linalg.norm(maps, axis=0)
    kspace = to_kspace(maps * image, len(shape))
    return tuple(array.astype(np.complex64) for array in (image, maps, kspace + noise_like(kspace, noise, seed)))


def error(image, truth):
    """The relative error of the magnitudes, after the best scalar fit."""
    image, truth = (torch.as_tensor(array).abs().cpu().double().flatten() for array in (image, truth))
    return float((image * (image @ truth) / (image @ image) - truth).norm() / truth.norm())


def read_cfl(stem):
    """A slice as (coils, H, W), or (H, W) if it has one coil."""
    sizes = [int(size) for size in stem.with_suffix(".hdr").read_text().splitlines()[1].split()]
    array = np.fromfile(stem.with_suffix(".cfl"), np.complex64).reshape(sizes, order="F").squeeze()
    return np.moveaxis(array, -1, 0) if array.ndim == 3 else array


def bart(folder, command, *inputs):
    """Run a BART command on slices (coils, H, W) and return its output."""
    for index, array in enumerate(inputs):
        array = np.moveaxis(np.asarray(array, np.complex64), 0, -1)[None]
        (folder / f"in{index}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
        array.ravel("F").tofile(folder / f"in{index}.cfl")
    names = [f"in{index}" for index in range(len(inputs))]
    subprocess.run(["bart", *command.split(), *names, "out"], cwd=folder, check=True, capture_output=True)
    return read_cfl(folder / "out")
