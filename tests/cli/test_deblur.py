import numpy as np
import pytest
import pywt.data
import scipy.ndimage
import tifffile
from PIL import Image

from tests.cli.scans import l1pareto, report
from torch_l1pareto.io import read_image, write_image

FRAME = np.s_[130:210, 220:310]  # cut out after blurring, so that light from outside enters as in a real photograph
SCENE = pywt.data.camera() / 255


def rms(difference):
    return np.sqrt(np.mean(np.square(np.asarray(difference))))


@pytest.mark.parametrize(("blur", "noise"), [("gaussian", 0.0), ("gaussian", 0.01), ("kernel", 0.005)])
def test_sharper_up_to_the_borders(blur, noise):
    kernel = np.tril(np.ones((7, 5))) * np.eye(7, 5, -1) + np.eye(7, 5) * np.arange(5)  # lopsided, and not normalised
    np.savetxt("psf.csv", kernel, delimiter=",")
    if blur == "gaussian":
        clean, option = scipy.ndimage.gaussian_filter(SCENE, 1.5)[FRAME], 1.5
    else:
        clean, option = scipy.ndimage.convolve(SCENE, kernel / kernel.sum())[FRAME], "psf.csv"
    write_image("in.png", clean + noise * np.random.default_rng(0).standard_normal(clean.shape))
    assert l1pareto("deblur", "in.png", f"--{blur}", option, "-o", "out.png") == 0
    before, after = (read_image(name).numpy() - SCENE[FRAME] for name in ("in.png", "out.png"))
    border = np.pad(np.zeros((70, 80), bool), 5, constant_values=True)
    assert rms(after) < 0.75 * rms(before) and rms(after[border]) < 0.85 * rms(before[border])
    assert report("out.report.json")["noise"][0] == pytest.approx(rms(read_image("in.png").numpy() - clean), rel=0.4)
    assert read_image("out.preview.png").shape == (80, 180)


@pytest.mark.parametrize("subject", ["grass", "stars"])
def test_fine_detail_is_not_taken_for_noise(subject):
    draws = np.random.default_rng(0).random((2, 96, 96))
    scene = SCENE[392:488, 392:488] if subject == "grass" else 0.05 + 0.9 * draws[0] * (draws[1] < 0.005)
    write_image("in.png", scipy.ndimage.gaussian_filter(scene, 0.6))
    assert l1pareto("deblur", "in.png", "--gaussian", 0.6, "-o", "out.png") == 0
    before, after = (read_image(name).numpy() - scene for name in ("in.png", "out.png"))
    assert rms(after) < 0.7 * rms(before)


def test_smooth_noise_on_a_clear_sky_is_not_taken_for_texture():
    sky, noise = SCENE[:64, 300:364], scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(64, 64)), 0.8)
    write_image("in.png", scipy.ndimage.gaussian_filter(sky, 1) + 0.02 * noise / noise.std())
    assert l1pareto("deblur", "in.png", "--gaussian", 1, "-o", "out.png") == 0
    assert rms(read_image("out.png").numpy() - sky) < 0.7 * rms(read_image("in.png").numpy() - sky)


@pytest.mark.parametrize("shape", [(8, 8), (8, 300), (300, 9)])
def test_the_smallest_pictures(shape):
    write_image("in.png", scipy.ndimage.gaussian_filter(SCENE, 1)[150 : 150 + shape[0], 200 : 200 + shape[1]])
    assert l1pareto("deblur", "in.png", "--gaussian", 1, "-o", "out.png") == 0
    assert 1e-3 < report("out.report.json")["noise"][0] < 1e-2


def test_a_jpeg_s_artefacts_are_not_amplified():
    Image.fromarray(np.uint8(255 * scipy.ndimage.gaussian_filter(SCENE, 2)[FRAME] + 0.5)).save("in.jpg", quality=80)
    assert l1pareto("deblur", "in.jpg", "--gaussian", 2, "-o", "out.npy") == 0
    assert rms(np.load("out.npy") - SCENE[FRAME]) < 0.9 * rms(read_image("in.jpg").numpy() - SCENE[FRAME])


def test_sixteen_bit_colour_with_an_empty_channel_and_a_given_sigma():
    blurred = scipy.ndimage.gaussian_filter(SCENE, 1)[150:182, 240:272]
    write_image("in.tif", np.stack([blurred, 0 * blurred, blurred.T]), bits=16)
    for options in ([], ["--noise", 0.01], ["--sigma", 0.2]):
        assert l1pareto("deblur", "in.tif", "--gaussian", 1, *options, "-o", "out.tif") == 0
        result = tifffile.imread("out.tif")
        assert result.dtype == np.uint16 and not result[..., 1].any()
        np.testing.assert_allclose(result[..., 0] / 65535, result[..., 2].T / 65535, atol=0.05)
    assert report("out.report.json")["items"][0]["residual_norm"] == pytest.approx(0.2, rel=0.02)


@pytest.mark.parametrize("dtype", ["int8", "int16", "int32", "uint32", "int64"])
def test_signed_and_wide_integers_keep_their_values(dtype, capsys):
    scene = 200 * SCENE - (0 if dtype == "uint32" else 100)
    blurred = np.rint(scipy.ndimage.gaussian_filter(scene, 1.5)[FRAME])
    tifffile.imwrite("in.tif", blurred.astype(dtype))
    assert l1pareto("deblur", "in.tif", "--gaussian", 1.5, "-o", "out.tif") == 0
    result = tifffile.imread("out.tif")
    assert result.dtype == dtype and rms(result - scene[FRAME]) < 0.75 * rms(blurred - scene[FRAME])
    assert read_image("out.preview.png").max() == 1 and "warning" not in capsys.readouterr().err
    assert l1pareto("deblur", "in.tif", "--gaussian", 1.5, "-o", "out.png") == 0
    assert "are black in a PNG" in capsys.readouterr().err


@pytest.mark.parametrize("dtype", ["int16", "uint16", "int64", "uint64"])
def test_overshoots_stop_at_the_ends_of_the_range(dtype):
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    tifffile.imwrite("in.tif", np.array([[low] * 12 + [high] * 12] * 24, dtype))
    assert l1pareto("deblur", "in.tif", "--gaussian", 1, "--noise", 0.01, "-o", "out.tif") == 0
    result = tifffile.imread("out.tif")
    assert (result[:, 11] == low).all() and (result[:, 12] > 0.999999 * high).all()


@pytest.mark.parametrize(("pedestal", "corner"), [(30000, 0), (0, 65535)])
def test_a_pedestal_or_a_hot_pixel_is_not_taken_for_contrast(pedestal, corner):
    blurred = np.rint(500 * scipy.ndimage.gaussian_filter(SCENE, 1.5)[FRAME]) + pedestal
    blurred[0, 0] = corner or blurred[0, 0]
    tifffile.imwrite("in.tif", blurred.astype("u2"))
    assert l1pareto("deblur", "in.tif", "--gaussian", 1.5, "-o", "out.tif") < 2
    before, after = ((p - (500 * SCENE[FRAME] + pedestal))[30:, 30:] for p in (blurred, tifffile.imread("out.tif")))
    assert rms(after) < 0.75 * rms(before)


def test_a_flat_picture_stays_flat():
    np.save("in.npy", np.full((40, 40), 0.37))
    assert l1pareto("deblur", "in.npy", "--gaussian", 0.6, "-o", "out.npy") == 0
    np.testing.assert_allclose(np.load("out.npy"), 0.37, rtol=1e-6)


def test_three_grey_pages_stay_pages():
    tifffile.imwrite("in.tif", SCENE[:48, :20].reshape(3, 16, 20).astype("f4"), photometric="minisblack")
    assert l1pareto("deblur", "in.tif", "--gaussian", 1, "-o", "out.tif") == 0
    assert tifffile.imread("out.tif").shape == (3, 16, 20)


def test_noise_in_counts():
    np.save("in.npy", 5000 * SCENE[FRAME])
    assert l1pareto("deblur", "in.npy", "--gaussian", 1, "--noise", 30, "-o", "out.npy") == 0
    assert report("out.report.json")["noise"] == [30]


def test_refusals(refused):
    write_image("in.png", SCENE[FRAME])
    np.save("edge.npy", [[1.0, -1.0]])
    np.save("wide.npy", np.ones((3, 200)))
    np.save("faint.npy", 1e-50 * SCENE[FRAME])
    assert "white is 1" in refused("deblur", "in.png", "--gaussian", 1, "--noise", 30, "-o", "out.png")
    assert "single precision" in refused("deblur", "faint.npy", "--gaussian", 1, "-o", "out.npy")
    assert "is an input" in refused("deblur", "in.png", "--gaussian", 1, "-o", "in.png")
    assert "positive sum" in refused("deblur", "in.png", "--kernel", "edge.npy", "-o", "out.png")
    assert "within (80, 90)" in refused("deblur", "in.png", "--kernel", "wide.npy", "-o", "out.png")
    assert "at most a quarter" in refused("deblur", "in.png", "--gaussian", 1e9, "-o", "out.png")
    assert "one real picture" in refused("deblur", "edge.npy", "--gaussian", 1, "-o", "out.png")
