"""The content of a file that may be compressed."""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pde_m3c.errors import InputError
from pde_m3c.linalg.memory import require_memory

_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_OTHERS = {
    rb"\x28\xb5\x2f\xfd": "Zstandard",
    rb"7z\xbc\xaf": "7-Zip",
    rb"Rar!\x1a": "RAR",
    rb"(?s).{257}ustar": "tar",
}
_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_CHUNK = 2**24


def plain_suffix(path: Path) -> str:
    """That of its format, in lower case: ".csv" for "A.CSV.gz"."""
    return (Path(path.stem) if is_packed(path) else path).suffix.lower()


def is_packed(path: Path) -> bool:
    """Whether its name says so."""
    return path.suffix.lower() in _SUFFIXES


def unpacked(path: Path, memory_per_byte: float) -> bytes:
    """Known by its first bytes: gzip, bzip2, xz, a zip archive of one file, or none of them."""
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((one for mark, one in _OPENERS.items() if re.match(mark, start)), None)
    if opener is None:
        opener = _only_member if start.startswith(b"PK\x03\x04") else lambda name: name.open("rb")
    require_memory(memory_per_byte * path.stat().st_size, f"reading {path}")
    chunks = []
    with opener(path) as file:
        while chunk := file.read(_CHUNK):
            chunks.append(chunk)
            require_memory(memory_per_byte * sum(map(len, chunks)), f"unpacking {path}")
    for mark, kind in _OTHERS.items():
        if chunks and re.match(mark, chunks[0]):
            raise InputError(f"{path} is packed by {kind}, which is not read; unpack it first")
    return b"".join(chunks)


def _only_member(path: Path) -> Any:
    archive = zipfile.ZipFile(path)
    names = [
        name for name in archive.namelist() if not re.search(r"/$|(^|/)(__MACOSX|\.DS_Store)", name)
    ]
    if len(names) != 1:
        archive.close()
        raise InputError(
            f"{path} is an archive of {len(names)} files, such as {names[:3]}; unpack it first"
        )
    with archive:  # The member keeps the file open.
        return archive.open(names[0])
