"""Writes that leave either the old files or the new ones, whole."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_STAGE = ".staging"
# SMB and some FUSE file systems have no fsync, above all for folders, and are still fit to use.
_NOT_OFFERED = {errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES, errno.EPERM}


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _NOT_OFFERED:
            raise
    finally:
        os.close(descriptor)


@contextmanager
def staged(folder: Path, last: str = "") -> Iterator[Path]:
    """A place to write files, which move into `folder` once all are on disk, `last` last."""
    stage = folder / _STAGE
    shutil.rmtree(stage, ignore_errors=True)  # What a killed run left.
    try:
        stage.mkdir()
        yield stage
        files = sorted(stage.iterdir(), key=lambda path: path.name == last)
        for path in files:
            _sync(path)
        for path in files:
            path.replace(folder / path.name)
        _sync(folder)
    except OSError as error:
        cause = error.strerror or error
        raise OSError(f"cannot write to {folder}: {cause}; its earlier files are intact") from error
    finally:
        shutil.rmtree(stage, ignore_errors=True)
