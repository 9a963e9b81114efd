import pytest
import pywt.data
import torch

from torch_l1pareto import problems


def test_sample_image():
    assert torch.allclose(problems.sample_image("ascent", 512), torch.tensor(pywt.data.ascent()) / 255)
    assert problems.sample_image(size=(20, 30)).shape == (20, 30)
    with pytest.raises(ValueError, match="'camera'"):
        problems.sample_image("lena")


def test_phantom_is_upright_with_the_known_intensities():
    image = problems.phantom(200)
    air, skull, upper_lesion, brain, ventricle = image[[0, 11, 65, 135, 100], [0, 100, 100, 100, 78]].tolist()
    assert [air, skull, upper_lesion, brain, ventricle] == pytest.approx([0, 1, 0.3, 0.2, 0], abs=1e-6)


def test_coil_maps_are_normalised_and_distinct():
    maps = problems.coil_maps(4, (12, 10))
    assert torch.allclose(maps.abs().square().sum(0), torch.ones(12, 10))
    assert torch.linalg.matrix_rank(maps.flatten(1)) == 4
