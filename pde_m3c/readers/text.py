"""Files as bytes or text, and the guard that turns a reader's failure into an `InputError`."""

import codecs
import re
import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pde_m3c.errors import InputError
from pde_m3c.readers.unpacking import unpacked

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Without a mark, the zero bytes of two leading ASCII characters tell the encoding.
_UNMARKED = {
    rb"([^\0]\0\0\0){2}": "utf-32-le",
    rb"(\0\0\0[^\0]){2}": "utf-32-be",
    rb"([^\0]\0){2}": "utf-16-le",
    rb"(\0[^\0]){2}": "utf-16-be",
}
# From the escapes for bytes that are not UTF-8. Unassigned bytes stay distinct.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_DAMAGED = ": it is missing or damaged"


@contextmanager
def reading(path: Path, kind: str = "") -> Iterator[None]:
    """Check that `path` is a file with content, and blame it for whatever fails inside.

    Libraries report a damaged file with almost any exception, so all are caught. `kind` says what
    a user's file was taken for; the package's own have none.
    """
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path} is a folder, not a file")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is not a regular file")
        if not status.st_size:
            raise InputError(f"{path} is empty")
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path} does not exist") from None
    except PermissionError:
        raise InputError(f"{path} cannot be read: permission denied") from None
    except MemoryError:
        raise InputError(f"{path} does not fit in memory, or is corrupt") from None
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        fault = f" cannot be read as {kind}; it may be truncated or corrupt"
        raise InputError(f"{path}{fault if kind else _DAMAGED} ({cause})") from error


def first_bytes(path: Path, count: int = 128) -> bytes:
    """The start of a file, by which its format is known."""
    with reading(path, "a file"), path.open("rb") as file:
        start = file.read(count)
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the data; run `git lfs pull`")
    return start


def read_text(path: Path, memory_per_byte: float = 4) -> str:
    """The text of a file, with "\\n" for every line end and no byte-order mark.

    UTF-8, UTF-16 and UTF-32 are recognized. Any other byte is taken as Windows-1252, so
    numbers and ASCII names are right in every code page. A compressed file is unpacked, if what
    the caller makes of each byte fits in memory.
    """
    first_bytes(path)
    with reading(path, "text"):
        content = unpacked(path, memory_per_byte)
        if encoding := _unicode_encoding(content):
            text = content.decode(encoding)
        else:
            text = content.decode(errors="surrogateescape").translate(_WINDOWS_1252)
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path} is not a text file, or is corrupt: line {line} has a NUL byte")
    if not text or text.isspace():
        raise InputError(f"{path} is empty")
    return text


def is_unicode(path: Path) -> bool:
    """False if `read_text` has to assume a code page."""
    with reading(path, "text"):
        return _unicode_encoding(unpacked(path, 1)) is not None


def _unicode_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    for pattern, encoding in _UNMARKED.items():
        if re.match(pattern, content):
            return encoding
    try:
        content.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"
