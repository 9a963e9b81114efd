import random

import numpy as np
import pytest

from tests.io.writers import centred, header, lines, noise, shepp_logan, write_ismrmrd
from torch_l1pareto.io import FileError, open_kspace, read_kspace


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.h5"


def test_the_generator_s_file_gives_its_coil_images(path):
    phantom, maps = shepp_logan(path, "-m", 32, "-c", 3, "-n", 0)
    np.testing.assert_allclose(centred(np.fft.ifftn, read_kspace(path).numpy()), phantom * maps, atol=1e-5)


def test_the_generator_s_accelerated_file(path):
    phantom, maps = shepp_logan(path, "-m", 32, "-c", 3, "-a", 2, "-w", 8, "-C", "-n", 0.05)
    with open_kspace(path) as scan:
        assert (scan.shape, scan.voxel_size, scan.calibration()) == ((2, 3, 32, 32), (6, 9.375, 9.375), None)
        kspace, y = scan.read().numpy(), np.arange(32)
        for repetition in range(2):
            sampled = (y % 2 == repetition) | ((y >= 12) & (y < 20))
            np.testing.assert_array_equal(kspace[repetition].any(axis=(0, 2)), sampled)
            error = (kspace[repetition] - centred(np.fft.fftn, phantom * maps))[:, sampled]
            assert error.std() == pytest.approx(scan.noise.std().item(), rel=0.15)


@pytest.mark.parametrize("own_lines", [0, 2, 6])
def test_interleaved_repetitions_calibrate_together(path, own_lines):
    phantom, maps = shepp_logan(path, "-m", 16, "-c", 2, "-a", 2, "-w", own_lines, "-n", 0)
    with open_kspace(path) as scan:
        np.testing.assert_allclose(scan.calibration(1)[0], centred(np.fft.fftn, phantom * maps), atol=1e-5)


@pytest.mark.parametrize("counter", ["contrast", "phase", "repetition", "set"])
def test_counters_are_kept_apart_and_repeats_averaged_in_any_order(path, counter):
    kspace, offset = noise(2, 3, 2, 6, 8), noise(2, 6, 8, seed=1)
    readouts = [
        readout
        for a, b, average in np.ndindex(2, 3, 2)
        for readout in lines(kspace[a, b] + (-1) ** average * offset, slice=b + 4, average=average, **{counter: a})
    ]
    readouts += [(noise(2, 8), {"y": 1, "flags": [flag]}) for flag in (23, 24, *range(26, 32))]
    readouts += [(noise(1, 8), {"y": 1}), (noise(2, 8), {"y": 1, "encoding_space_ref": 1})]
    random.Random(0).shuffle(readouts)
    np.testing.assert_allclose(read_kspace(write_ismrmrd(path, header((8, 6, 1)), readouts)), kspace, atol=1e-6)


def test_partial_echo_partial_fourier_discards_and_reversal(path):
    kspace = noise(2, 10, 12)
    kspace[:, :3] = kspace[..., :2] = 0
    readouts = []
    for y in range(7):
        samples = np.concatenate([noise(2, 3), kspace[:, y + 3, 2:], noise(2, 1)], axis=1)
        fields = {"y": y, "center_sample": 7, "discard_pre": 3, "discard_post": 1}
        if y % 2:
            samples, fields = samples[:, ::-1], fields | {"flags": [22], "discard_pre": 1, "discard_post": 3}
        readouts.append((samples, fields))
    np.testing.assert_array_equal(
        read_kspace(write_ismrmrd(path, header((12, 10, 1), limits=(6, 2)), readouts)), kspace
    )
    narrow = read_kspace(write_ismrmrd(path, header((12, 10, 1), (6, 10, 1), limits=(6, 2)), readouts))
    np.testing.assert_array_equal(narrow != 0, kspace[..., ::2] != 0)


def test_a_volume_with_its_place_in_the_scanner(path):
    kspace = noise(2, 4, 6, 8)
    place = {"position": (10, 20, 30), "read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
    readouts = [readout for z in range(4) for readout in lines(kspace[:, z], z=z, **place)]
    with open_kspace(write_ismrmrd(path, header((8, 6, 4), (8, 4, 2)), readouts)) as scan:
        assert (scan.ndim, scan.image_shape, scan.voxel_size) == (3, (2, 4, 8), (5, 3, 2))
        np.testing.assert_array_equal(scan.read()[0], kspace)
        np.testing.assert_allclose(scan._affine @ [2, 4, 1, 1], [-10, -20, 30, 1])  # the centre voxel, in RAS
        np.testing.assert_allclose(scan._affine @ [2, 5, 1, 1], [-12, -20, 30, 1])


@pytest.mark.parametrize(("dwell", "scale"), [(2.0, 2.0), (0.0, 1.0)])
def test_noise_is_scaled_to_the_dwell_time(path, dwell, scale):
    samples = noise(2, 64)
    readouts = [(samples, {"flags": [19], "sample_time_us": 8}), (noise(5, 64), {"flags": [19]})]
    write_ismrmrd(path, header((8, 6, 1)), readouts + lines(noise(2, 6, 8), sample_time_us=dwell))
    with open_kspace(path) as scan:
        np.testing.assert_allclose(scan.noise, samples * scale)


def test_a_separate_reference_is_no_measurement(path):
    kspace, reference = noise(2, 6, 8), noise(2, 6, 8, seed=1)
    readouts = lines(kspace)[::2] + lines(reference, flags=[20])[2:5]
    with open_kspace(write_ismrmrd(path, header((8, 6, 1), calibration="separate"), readouts)) as scan:
        np.testing.assert_array_equal(scan.read()[0], kspace * (np.arange(6) % 2 == 0)[:, None])
        np.testing.assert_array_equal(scan.calibration()[0], reference * np.isin(range(6), [2, 3, 4])[:, None])


ENTITIES = '<!DOCTYPE a [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;">]>' + header((8, 6, 1), trajectory="&b;")


@pytest.mark.parametrize(
    ("xml", "fields", "cause"),
    [
        (header((8, 6, 1), trajectory="spiral"), {}, "'spiral' trajectory; only Cartesian"),
        (ENTITIES, {}, "entities"),
        (header((8, 6, 1))[:-9], {}, "damaged XML"),
        (header((60000, 60000, 1)), {}, "over the limit"),
        (header((8, 6, 1)), {"y": 900}, "far outside"),
        (header((8, 6, 1)), {"flags": [19]}, "no imaging readouts"),
        (header((8, 6, 1)), {"number_of_samples": 7}, r"claims \(2, 7\) samples, but has 16"),
        (header((8, 6, 1)), {"discard_pre": 8}, "no samples left"),
    ],
)
def test_refusals(path, xml, fields, cause):
    with pytest.raises(FileError, match=cause):
        read_kspace(write_ismrmrd(path, xml, lines(noise(2, 6, 8), **fields)))
