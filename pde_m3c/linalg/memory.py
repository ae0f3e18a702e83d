"""How much memory a rank may use, and block widths that stay within it."""

from functools import cache
from pathlib import Path

import psutil

from pde_m3c.errors import InputError
from pde_m3c.linalg.launch import ranks_on_node

_BLOCK_BYTES = 64 * 2**20
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def _node_memory() -> int:
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CONTAINER_LIMITS):
        if path.exists() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def memory_per_rank() -> int:
    """This rank's share of the node's (or the container's) memory, in bytes."""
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
