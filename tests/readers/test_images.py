"""Images keep their units and their orientation."""

import struct
import zlib

import numpy as np
import pytest
from PIL import Image

from pde_m3c.errors import InputError
from pde_m3c.readers.arrays import read_array
from pde_m3c.readers.images import read_frames, read_image

GREY = np.array([[0, 10, 20], [100, 200, 255]], dtype=np.uint8)


def png(rows, columns, bits, colour_type, pixels):
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    header = struct.pack(">IIBBBBB", columns, rows, bits, colour_type, 0, 0, 0)
    chunks = b"IHDR" + header, b"IDAT" + zlib.compress(pixels), b"IEND"
    return b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, chunks))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("a.png", GREY),
        ("a.png", GREY.astype(np.uint16) * 257),
        ("a.tif", GREY),
        ("a.tif", GREY.astype(np.uint16) * 257),
        ("a.tif", GREY.astype(np.int32) - 100),
        ("a.TIFF", GREY.astype(np.float32) * -1e-9),
    ],
)
def test_units(tmp_path, name, values):
    Image.fromarray(values).save(tmp_path / name)
    assert read_image(tmp_path / name).tolist() == values.tolist()
    assert read_array(tmp_path / name).tolist() == values.tolist()


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "LA", "P"])
def test_grey_in_other_modes(tmp_path, mode):
    Image.fromarray(GREY).convert(mode).save(tmp_path / "a.png")
    assert read_image(tmp_path / "a.png").tolist() == GREY.tolist()


def test_luminance(tmp_path):
    image = Image.fromarray(100 * np.eye(3, dtype=np.uint8)[None])
    for version in (image, image.quantize(3)):
        version.save(tmp_path / "a.png")
        assert read_image(tmp_path / "a.png").tolist() == [[29.9, 58.7, 11.4]]


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif"])
def test_orientation(tmp_path, name):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(GREY).save(
        tmp_path / name, exif=exif, **{"quality": 100} if "j" in name else {}
    )
    np.testing.assert_allclose(read_image(tmp_path / name), np.rot90(GREY, -1), atol=2)


def test_frames(tmp_path):
    stack, single, turned = tmp_path / "stack.tif", tmp_path / "single.png", tmp_path / "turned.png"
    Image.fromarray(GREY).save(stack, save_all=True, append_images=[Image.fromarray(GREY // 2)])
    Image.fromarray(GREY // 5).save(single)
    Image.fromarray(GREY.T).save(turned)
    np.testing.assert_array_equal(read_frames([stack, single]), [GREY, GREY // 2, GREY // 5])
    with pytest.raises(InputError, match=r"turned.png has shape \(3, 2\).*page 1.*\(2, 3\)"):
        read_frames([stack, turned])
    with pytest.raises(InputError, match="2 pages"):
        read_image(stack)


def test_a_cut_stack_never_loses_pages_silently(tmp_path, capfd):
    path, image = tmp_path / "stack.tif", Image.fromarray(GREY)
    image.save(path, save_all=True, append_images=[image, image], compression="tiff_lzw")
    content = path.read_bytes()
    for length in range(1, len(content) - 16, 7):
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match=r"stack\.tif"):
            read_frames([path])
    assert capfd.readouterr() == ("", "")


def test_refusals(tmp_path):
    (tmp_path / "deep.png").write_bytes(png(1, 1, 16, 2, bytes(7)))
    (tmp_path / "huge.png").write_bytes(png(10**7, 10**7, 8, 0, bytes(7)))
    (tmp_path / "cut.png").write_bytes(png(1, 1, 8, 0, bytes(2))[:45])
    Image.fromarray(np.array([[0, np.nan]], dtype=np.float32)).save(tmp_path / "hole.tif")
    for name, message in {
        "deep.png": "16-bit colour",
        "huge.png": "GB of memory",
        "cut.png": "truncated",
        "hole.tif": "row 1, column 2",
    }.items():
        with pytest.raises(InputError, match=f"{name}.*{message}"):
            read_image(tmp_path / name)
