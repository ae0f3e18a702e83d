"""File locks, where the file system has them."""

import fcntl
from typing import IO


def lock(file: IO[str], *, wait: bool) -> bool:
    """Hold an open `file` until it is closed. False where there are no locks, as on some clusters.

    Without `wait`, a file that another holds raises `BlockingIOError`.
    """
    try:
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        raise
    except OSError:
        return False
    return True
