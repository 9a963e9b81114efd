"""Test problems and sample images that need no download."""

from torch_l1pareto.problems._images import coil_maps, phantom, sample_image
from torch_l1pareto.problems._sparco import SPARCO_NAMES, Problem, sparco

__all__ = ["SPARCO_NAMES", "Problem", "coil_maps", "phantom", "sample_image", "sparco"]
