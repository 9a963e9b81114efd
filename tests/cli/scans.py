"""Small simulated scans, and running the command."""

import json

import numpy as np

from tests.io.writers import centred, noise
from torch_l1pareto import problems
from torch_l1pareto.cli import main


def simulate(slices, size=24, coils=3):
    """K-space `(slices, coils, size, size)` with a third of the outer lines missing, and the images."""
    images = problems.phantom(size).numpy() * np.arange(1, slices + 1, dtype=np.float32)[:, None, None]
    kspace = centred(np.fft.fftn, images[:, None] * problems.coil_maps(coils, size).numpy())
    columns = np.arange(size)
    sampled = (columns % 3 > 0) | (abs(columns - size // 2) < 7)
    return (kspace + 0.005 * noise(*kspace.shape)) * sampled, images


def error(image, truth):
    """The relative error of the magnitudes, after the best scalar fit."""
    image, truth = np.abs(np.asarray(image)).ravel(), np.abs(np.asarray(truth)).ravel()
    return np.linalg.norm(image * (image @ truth) / (image @ image) - truth) / np.linalg.norm(truth)


def l1pareto(*arguments):
    return main([*map(str, arguments), "--device", "cpu"])


def report(path):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    with open(path) as stream:
        return json.load(stream, parse_constant=refuse)
