"""What a mesh file holds before it is checked: points, and blocks of elements."""

import re
import string
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, Indices

DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2}
DIMENSIONS |= dict.fromkeys(("tetra", "hexahedron", "wedge", "pyramid"), 3)
CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4}
CORNERS |= {"tetra": 4, "hexahedron": 8, "wedge": 6, "pyramid": 5}
_TAG_NAME = re.compile(
    r"physical|tag|marker|name_to_read|region|subdomain|entityid|material", re.IGNORECASE
)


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


def tagged_blocks(
    path: Path,
    runs: list[tuple[str, Indices]],
    attributes: dict[str, Any],
    sets: Sequence[str] | None,
) -> list[Block]:
    """`runs` of elements, tagged by one of their `attributes` that has whole numbers.

    It is the one among the `sets`; or without those, the one named like tags, or the only one.
    """
    found = {
        name: values.ravel().astype(np.int64)
        for name, values in attributes.items()
        if name != "gmsh:geometrical" and values.size == len(values) and (values % 1 == 0).all()
    }
    names = [name for name in found if _TAG_NAME.search(name)] or list(found)
    if sets is not None:
        names = [name for name in found if name in sets]
        if len(names) > 1:
            raise InputError(f"{path}: {names} all tag the same cells; choose one")
    elif "gmsh:physical" in names:
        names = ["gmsh:physical"]
    if len(names) != 1:
        return [Block(shape, nodes, None) for shape, nodes in runs]
    name, tags, counts = names[0], found[names[0]], [len(nodes) for _, nodes in runs]
    if len(tags) != sum(counts):
        raise InputError(f"{path}: {name!r} has {len(tags)} values for {sum(counts)} cells")
    return [
        # Gmsh's 0 means no group, whereas in DOLFINx it is a tag like any other.
        Block(shape, nodes, None if name == "gmsh:physical" and not part.any() else part, name)
        for (shape, nodes), part in zip(runs, np.split(tags, np.cumsum(counts)[:-1]), strict=True)
    ]
