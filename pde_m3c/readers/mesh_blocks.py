"""What a mesh file holds before it is checked: points, and blocks of elements."""

import string
from dataclasses import dataclass

from pde_m3c.linalg.arrays import Array, Indices

DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2}
DIMENSIONS |= dict.fromkeys(("tetra", "hexahedron", "wedge", "pyramid"), 3)
CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4}
CORNERS |= {"tetra": 4, "hexahedron": 8, "wedge": 6, "pyramid": 5}


@dataclass(frozen=True)
class Block:
    """Elements of one shape: rows of point indices, corners first, and a tag for each or None.

    `tag_set` names where the tags are from, in a file that can hold unrelated sets of them.
    """

    shape: str
    nodes: Indices
    tags: Indices | None
    tag_set: str = ""


@dataclass(frozen=True)
class MeshFile:
    """`names` maps the dimension and tag of a group to its name. `notes` say what is left out."""

    points: Array
    blocks: list[Block]
    names: dict[tuple[int, int], str]
    notes: tuple[str, ...] = ()


def shape_and_nodes(meshio_type: str) -> tuple[str, int]:
    """("triangle", 6) for "triangle6", and ("triangle", 3) for "triangle"."""
    shape = meshio_type.rstrip(string.digits)
    return shape, int(meshio_type.removeprefix(shape) or CORNERS[shape])
