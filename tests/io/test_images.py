import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from torch_l1pareto.io import FileError, read_image, write_image


def samples(shape, bits):
    return np.random.default_rng(0).integers(0, 2**bits, shape).astype(f"u{bits // 8}")


def png(width, height, rows):
    """A 16-bit RGB PNG, straight from the specification."""
    chunks = [b"IHDR" + struct.pack(">IIBBBBB", width, height, 16, 2, 0, 0, 0), b"IDAT" + zlib.compress(rows), b"IEND"]
    framed = (struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize("shape", [(5, 3), (3, 5, 4)])
def test_every_bit_survives(tmp_path, name, bits, shape):
    expected = samples(shape, bits)
    write_image(tmp_path / name, expected / (2**bits - 1), bits=bits)
    np.testing.assert_array_equal((read_image(tmp_path / name) * (2**bits - 1)).round(), expected)
    with Image.open(tmp_path / name) as picture:  # which gives the high byte of 16-bit colour
        seen = np.asarray(picture)
    np.testing.assert_array_equal(seen, expected if len(shape) == 2 else np.moveaxis(expected >> (bits - 8), 0, -1))


def test_sixteen_bit_colour_from_other_writers(tmp_path):
    expected = samples((4, 5, 3), 16)
    (tmp_path / "a.png").write_bytes(png(5, 4, b"".join(b"\0" + row.astype(">u2").tobytes() for row in expected)))
    tifffile.imwrite(tmp_path / "a.tif", expected, compression="lzw", byteorder=">")
    tifffile.imwrite(tmp_path / "b.tif", expected.transpose(2, 0, 1), photometric="rgb", planarconfig="separate")
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal((read_image(path) * 65535).round(), expected.transpose(2, 0, 1))


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("mode", ["1", "LA", "P", "RGBA"])
def test_other_modes(tmp_path, name, mode):
    picture = Image.fromarray(samples((6, 5, 3), 8)).convert(mode)
    picture.save(tmp_path / name)
    expected = np.asarray(picture.convert("L" if mode in ("1", "LA") else "RGB")) / 255
    expected = np.moveaxis(expected, -1, 0) if expected.ndim == 3 else expected
    np.testing.assert_allclose(read_image(tmp_path / name), expected, atol=4e-3)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_photograph_is_turned_upright(tmp_path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(samples((6, 9), 8)).save(tmp_path / "a.jpg", exif=exif)
    with Image.open(tmp_path / "a.jpg") as picture:
        np.testing.assert_array_equal((read_image(tmp_path / "a.jpg") * 255).round(), ImageOps.exif_transpose(picture))


@pytest.mark.parametrize("shape", [(5, 6, 7), (2, 6, 7, 3)])
def test_a_stack_that_was_written_page_by_page(tmp_path, shape):
    pages = samples(shape, 16)
    for page in pages:
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    expected = pages if len(shape) == 3 else np.moveaxis(pages, -1, 1)
    np.testing.assert_array_equal((read_image(tmp_path / "a.tif") * 65535).round(), expected)


@pytest.mark.parametrize(
    ("shape", "options"), [((6, 7), {}), ((12, 14), {"subfiletype": 1}), ((5, 12, 14), {"truncate": True})]
)
def test_a_thumbnail_or_another_stack_is_no_page(tmp_path, shape, options):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(samples((12, 14), 8))
        file.write(samples(shape, 8), **options)
    assert read_image(tmp_path / "a.tif").shape == (12, 14)


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw", "jpeg"])
def test_ycbcr_becomes_rgb(tmp_path, compression):
    picture = Image.new("RGB", (16, 16), (230, 40, 110))
    picture.convert("YCbCr").save(tmp_path / "a.tif", compression=compression)
    np.testing.assert_allclose(255 * read_image(tmp_path / "a.tif").movedim(0, -1), picture, atol=3.1)


def test_bands_that_are_dropped_are_a_warning(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", samples((4, 6, 7), 8), photometric="minisblack", planarconfig="separate")
    with pytest.warns(UserWarning, match="has 4 bands"):
        assert read_image(tmp_path / "a.tif").shape == (3, 6, 7)


def test_float_tiff_and_stacks(tmp_path):
    image = np.linspace(-3, 900, 20, dtype="f4").reshape(4, 5)
    write_image(tmp_path / "a.tiff", image, bits=32)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tiff"), image)
    tifffile.imwrite(tmp_path / "b.tif", np.stack([image, -image]))
    np.testing.assert_array_equal(read_image(tmp_path / "b.tif"), [image, -image])


@pytest.mark.parametrize("side", [9000, 12_000, 10**6])
def test_huge_pictures_are_refused_unread(tmp_path, side):
    (tmp_path / "a.png").write_bytes(png(side, side, bytes(100)))
    with pytest.raises(FileError, match="limit"):
        read_image(tmp_path / "a.png")


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_truncated_pictures(tmp_path, name):
    write_image(tmp_path / name, samples((3, 40, 40), 16), bits=16)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:4000])
    with pytest.raises(FileError, match="truncated"):
        read_image(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "image", "bits", "cause"),
    [
        ("a.png", np.ones((4, 5, 3)), 8, r"shape \(4, 5, 3\)"),
        ("a.png", np.ones((4, 5)), 32, "bits is 32"),
        ("a.gif", np.ones((4, 5)), 8, "must end in"),
        ("a.tif", np.full((4, 5), np.nan), 8, "NaN"),
    ],
)
def test_bad_arguments_write_nothing(tmp_path, name, image, bits, cause):
    with pytest.raises(ValueError, match=cause):
        write_image(tmp_path / name, image, bits=bits)
    assert not list(tmp_path.iterdir())
