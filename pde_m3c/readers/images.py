"""Grey values from PNG, TIFF and JPEG files."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import ImageOps, JpegImagePlugin, PngImagePlugin, TiffImagePlugin
from PIL.ExifTags import Base as Tag

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.memory import require_memory
from pde_m3c.readers.text import first_bytes, reading

IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg")

# ITU-R BT.601, in whole thousandths so that a grey pixel keeps its exact value.
_LUMINANCE = np.array([299.0, 587.0, 114.0])
_PNG_DEPTH_BYTE = 24


def is_image(path: Path) -> bool:
    """By its name or its first bytes."""
    return path.suffix.lower() in IMAGE_SUFFIXES or first_bytes(path).startswith(
        (b"\x89PNG", b"\xff\xd8", b"II*", b"MM\0")
    )


def read_image(path: Path) -> Array:
    """One image in the file's own units, shape (rows, columns), the top row first.

    Colour becomes luminance, alpha is ignored and an EXIF orientation is applied.
    """
    pages = _read_pages(path)
    if len(pages) > 1:
        raise InputError(f"{path} has {len(pages)} pages, but one image is needed")
    return pages[0]


def read_frames(paths: Sequence[Path]) -> Array:
    """Every page of every file in order, shape (frames, rows, columns)."""
    frames: list[tuple[str, Array]] = []
    for path in paths:
        pages = _read_pages(path)
        for number, page in enumerate(pages, start=1):
            frames.append((f"{path}, page {number}" if len(pages) > 1 else str(path), page))
            first_name, first = frames[0]
            if page.shape != first.shape:
                raise InputError(
                    f"{frames[-1][0]} has shape {page.shape}, but {first_name} has shape "
                    f"{first.shape}; all frames must have the same"
                )
        require_memory(2 * len(frames) * pages[0].nbytes, f"the frames up to {path}")
    if not frames:
        raise InputError("the list of image files is empty")
    return np.stack([page for _, page in frames])


def _read_pages(path: Path) -> list[Array]:
    start = first_bytes(path)
    with reading(path, "an image"), _no_library_output(), path.open("rb") as file:
        if start.startswith(b"\x89PNG"):
            # Decoding alone does not look at the checksums.
            PngImagePlugin.PngImageFile(file).verify()
            file.seek(0)
            return [_grey(path, PngImagePlugin.PngImageFile(file), start[_PNG_DEPTH_BYTE])]
        if start.startswith(b"\xff\xd8"):
            return [_grey(path, JpegImagePlugin.JpegImageFile(file), 8)]
        if start.startswith((b"II", b"MM")):
            return _tiff_pages(path, file)
    raise InputError(f"{path} is not a PNG, TIFF or JPEG image")


def _tiff_pages(path: Path, file: IO[bytes]) -> list[Array]:
    # Pillow only warns of a cut-off page directory, and would return fewer pages.
    warnings.filterwarnings("error", message=".*(corrupt|truncated)")
    try:
        image = TiffImagePlugin.TiffImageFile(file)
    except SyntaxError as error:
        if "pixel mode" not in str(error):
            raise
        raise InputError(
            f"{path} has an unsupported kind of pixel, such as 64-bit floats; save it as grey "
            "with 8 or 16 bits or 32-bit floats"
        ) from None
    pages: list[Array] = []
    for number in range(image.n_frames):
        image.seek(number)
        tags = image.tag_v2
        if number and tags.get(Tag.NewSubfileType, 0) & 1:  # a thumbnail
            continue
        bits, signed = max(tags.get(Tag.BitsPerSample, (1,))), 2 in tags.get(Tag.SampleFormat, ())
        page = _grey(path, image, bits, image.n_frames)
        # Pillow takes every 8-bit integer for unsigned, and every 32-bit one for signed.
        if bits == 8 and signed:
            page[page > 127] -= 256
        elif image.mode == "I" and not signed:
            page %= 2**32
        pages.append(page)
    return pages


def _grey(path: Path, image: Any, bits: int, pages: int = 1) -> Array:
    rows, columns = image.height, image.width
    require_memory((8 * pages + 32) * rows * columns, f"the {rows} × {columns} image {path}")
    is_grey = image.mode in ("1", "L", "F") or image.mode.startswith("I")
    if bits > 8 and not is_grey:
        raise InputError(
            f"{path} has {bits}-bit colour or alpha, of which only 8 bits could be read; "
            f"save it as {bits}-bit grey"
        )
    image.load()
    image = ImageOps.exif_transpose(image)
    if not is_grey:
        return np.asarray(image.convert("RGBA"))[..., :3] @ _LUMINANCE / 1000
    values = np.asarray(image).astype(np.float64)
    if len(faults := np.argwhere(~np.isfinite(values))):
        row, column = faults[0] + 1
        raise InputError(
            f"{path} has {len(faults)} NaN or infinite pixel(s), the first at row {row}, "
            f"column {column} (counted from 1)"
        )
    return values


@contextmanager
def _no_library_output() -> Iterator[None]:
    """libtiff writes its complaints to the process's standard error, past `sys.stderr`."""
    saved = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
