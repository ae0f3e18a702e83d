"""How much memory a rank may use, and block widths that stay within it."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import psutil

from pde_m3c.errors import InputError
from pde_m3c.linalg.launch import ranks_on_node

_BLOCK_BYTES = 64 * 2**20


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The memory limits of this process's control group and of every group above it.

    A container sees its own at the top. Slurm puts one on the job, some levels above the task.
    """
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        lines = []
    for line in [*lines, "0::/", "0:memory:/"]:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount = root / "sys/fs/cgroup" / ("memory" if controllers else "")
        name, below = "memory.limit_in_bytes" if controllers else "memory.max", Path(group[1:])
        for level in (below, *below.parents):
            with suppress(OSError, ValueError):  # Absent, or "max".
                yield int((mount / level / name).read_text())


@cache
def _node_memory() -> int:
    return min([psutil.virtual_memory().total, *cgroup_limits()])


def memory_per_rank() -> int:
    """This rank's share of the node's (or the container's or job's) memory, in bytes."""
    return _node_memory() // ranks_on_node()


def require_memory(needed: float, what: str, remedy: str = "") -> None:
    """Refuse `what` before anything is allocated if `needed` bytes cannot fit."""
    if needed > memory_per_rank():
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, but a rank has "
            f"{memory_per_rank() / 1e9:,.1f} GB" + (f"; {remedy}" if remedy else "")
        )


def block_width(rows: int, most: int = 64) -> int:
    """How many columns of `rows` numbers to work on at once."""
    return max(1, min(most, _BLOCK_BYTES // (8 * max(rows, 1))))


@cache
def keep_freed_blocks() -> None:
    """Have the allocator reuse the memory of blocks, where it would ask the system for each anew.

    glibc does so for sizes up to the largest that it has seen freed, and at most for 32 MB.
    """
    np.empty(31 * 2**20, dtype=np.uint8)
