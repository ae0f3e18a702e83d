"""Meshes from Gmsh, XDMF, VTK and DOLFIN files, as plain checked arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from warnings import warn

import numpy as np

from pde_m3c.errors import InputError, InputWarning
from pde_m3c.linalg.arrays import Array, Indices
from pde_m3c.readers.mesh_blocks import CORNERS, DIMENSIONS, Block, MeshFile
from pde_m3c.readers.mesh_gmsh import read_gmsh
from pde_m3c.readers.mesh_others import SUFFIXES, read_other
from pde_m3c.readers.mesh_xdmf import read_xdmf
from pde_m3c.readers.text import reading
from pde_m3c.readers.unpacking import plain_suffix

_FACET_SHAPE = {"triangle": "line", "quad": "line", "tetra": "triangle", "hexahedron": "quad"}
_FACETS: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)],
    "hexahedron": [
        *[(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4)],
        *[(1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
    ],
}
# A corner and its neighbours, ordered so that all corners of a valid cell turn the same way.
_CORNER_FRAMES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1, 2)],
    "quad": [(0, 1, 3), (1, 2, 0), (2, 3, 1), (3, 0, 2)],
    "tetra": [(0, 1, 2, 3)],
    "hexahedron": [
        *[(0, 1, 3, 4), (1, 2, 0, 5), (2, 3, 1, 6), (3, 0, 2, 7)],
        *[(4, 7, 5, 0), (5, 4, 6, 1), (6, 5, 7, 2), (7, 6, 4, 3)],
    ],
}
_ROUNDING = 16 * np.finfo(np.float64).eps


@dataclass(frozen=True, eq=False)
class MeshData:
    """A mesh of one cell type, with points and cells in the order of the file.

    Attributes:
        points: (n, dim), only those that are a corner of some cell.
        cells: (c, k) indices of points, in meshio's vertex order.
        cell_type: "triangle", "quad", "tetra" or "hexahedron".
        cell_tags: (c,), or None if no cell is in a group. A cell in no group has 0, and a cell
            in several has the lowest.
        facets: (f, j), the tagged facets. One that is in several groups is listed once for each.
        facet_tags: (f,).
        names: The tag of each named group of facets.
        mixed: An error message for "cell_tags", "facet_tags" or "facets" if they come from sets of
            tags that contradict each other.
    """

    points: Array
    cells: Indices
    cell_type: str
    cell_tags: Indices | None
    facets: Indices
    facet_tags: Indices
    names: dict[str, int]
    mixed: dict[str, str]


def read_mesh_data(
    path: Path, name: str | None = None, tags: Sequence[str] | None = None
) -> MeshData:
    """Higher-order cells keep their corners."""
    with reading(path, "a mesh"):
        if (suffix := plain_suffix(path)) in (".xdmf", ".xmf"):
            file = read_xdmf(path, name, tags)
        elif suffix not in (".msh", ".msh2", *SUFFIXES):
            raise InputError(
                f"{path} is not a mesh file: its name must end in .msh, .xdmf, .vtk, .vtu or .xml"
            )
        elif name is not None or (tags is not None and suffix not in SUFFIXES):
            raise InputError(
                f"{path} has one mesh and one set of tags; `name` and `tags` are for XDMF"
            )
        else:
            file = read_other(path, tags) if suffix in SUFFIXES else read_gmsh(path)
        data = _assemble(path, file)
    for note in file.notes:
        warn(note, InputWarning, stacklevel=3)
    return data


def _assemble(path: Path, file: MeshFile) -> MeshData:
    cell_type = _cell_type(path, file.blocks)
    cells, cell_tags = _cells([block for block in file.blocks if block.shape == cell_type])
    if cells.min() < 0 or cells.max() >= len(file.points):
        raise InputError(f"{path} is corrupt: a cell uses a point that is not in the file")
    facets, facet_tags = _tagged_facets(file.blocks, cells, cell_type)
    used = np.unique(cells)
    points = _coordinates(path, file.points[used], DIMENSIONS[cell_type])
    cells, facets = np.searchsorted(used, cells), np.searchsorted(used, facets)
    _refuse_degenerate(path, points, cells, cell_type)
    names = {
        name: tag
        for (dimension, tag), name in file.names.items()
        if dimension == DIMENSIONS[cell_type] - 1 and tag in facet_tags
    }
    mixed = dict(_contradictions(path, file.blocks, cell_type))
    return MeshData(points, cells, cell_type, cell_tags, facets, facet_tags, names, mixed)


def _contradictions(path: Path, blocks: list[Block], cell_type: str) -> Iterator[tuple[str, str]]:
    """Sets of tags can be joined only if they have neither an element nor a number in common."""
    for kind, shape in (("cell", cell_type), ("facet", _FACET_SHAPE[cell_type])):
        tagged = [block for block in blocks if block.shape == shape and block.tags is not None]
        if len({block.tag_set for block in tagged}) < 2:
            continue
        sets: dict[str, dict[tuple[int, ...], int]] = {}
        for block in tagged:
            assert block.tags is not None
            elements = map(tuple, np.sort(_corners(block), axis=1).tolist())
            sets.setdefault(block.tag_set, {}).update(
                zip(elements, block.tags.tolist(), strict=True)
            )
        message = (
            f"{path} has several sets of {kind} tags, {list(sets)}, which cannot be joined; "
            "choose one with `tags`"
        )
        for one, other in combinations(sets.values(), 2):
            numbers = set(one.values()) & set(other.values())
            if one != other and (numbers or one.keys() & other.keys()):
                yield f"{kind}_tags", message
                if kind == "facet" and numbers:
                    yield "facets", message


def _cell_type(path: Path, blocks: list[Block]) -> str:
    shapes = {block.shape for block in blocks if len(block.nodes)}
    dimension = max((DIMENSIONS[shape] for shape in shapes), default=0)
    if dimension < 2:
        raise InputError(
            f"{path} has no 2D or 3D cells. Once there is a physical group, Gmsh saves only "
            "what is in one: put the surface or volume in a group too"
        )
    highest = sorted(shape for shape in shapes if DIMENSIONS[shape] == dimension)
    if len(highest) > 1:
        raise InputError(f"{path} has mixed cell types ({', '.join(highest)}); use only one")
    if highest[0] not in _FACETS:
        raise InputError(f"{path} has {highest[0]} cells; supported are {', '.join(_FACETS)}")
    return highest[0]


def _corners(block: Block) -> Indices:
    return block.nodes[:, : CORNERS[block.shape]]


def _identify(rows: Indices) -> Indices:
    """For each row, the position of the first row with the same numbers in the same order."""
    order = np.lexsort(rows.T)
    new = np.ones(len(rows), dtype=bool)
    new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    first = np.empty(len(rows), dtype=np.int64)
    first[order] = order[new][np.cumsum(new) - 1]
    return first


def _cells(blocks: list[Block]) -> tuple[Indices, Indices | None]:
    """Each cell once, though a file repeats it for every group that it is in."""
    cells = np.concatenate([_corners(block) for block in blocks])
    first = _identify(np.sort(cells, axis=1))
    kept = np.unique(first)
    if all(block.tags is None for block in blocks):
        return cells[kept], None
    none = np.iinfo(np.int64).max
    tags = np.concatenate(
        [np.full(len(block.nodes), none) if block.tags is None else block.tags for block in blocks]
    )
    np.minimum.at(tags, first, tags.copy())
    return cells[kept], np.where(tags[kept] == none, 0, tags[kept])


def _tagged_facets(blocks: list[Block], cells: Indices, cell_type: str) -> tuple[Indices, Indices]:
    """The tagged elements that are a side of some cell, and their tags."""
    shape = _FACET_SHAPE[cell_type]
    tagged = [
        np.column_stack([_corners(block), block.tags])
        for block in blocks
        if block.shape == shape and block.tags is not None
    ]
    rows = np.concatenate([np.empty((0, CORNERS[shape] + 1), dtype=np.int64), *tagged])
    facets, tags = rows[:, :-1], rows[:, -1]
    sides = cells[:, _FACETS[cell_type]].reshape(-1, CORNERS[shape])
    sides = sides[np.isin(sides, facets).all(axis=1)]
    side = _identify(np.sort(np.concatenate([sides, facets]), axis=1))[len(sides) :]
    once = _identify(np.column_stack([side, tags])) == np.arange(len(tags))
    kept = once & (side < len(sides))
    return facets[kept], tags[kept]


def _coordinates(path: Path, points: Array, dimension: int) -> Array:
    if not np.isfinite(points).all():
        raise InputError(f"{path} has a point with a NaN or infinite coordinate")
    if points.shape[1] < dimension:
        raise InputError(f"{path} has 3D cells, but its points have two coordinates")
    if points.shape[1] > dimension:
        low, high = points[:, 2].min(), points[:, 2].max()
        if high - low > 1e-9 * np.ptp(points, axis=0).max() + _ROUNDING * abs(high):
            raise InputError(
                f"{path} is a surface that is not flat in the x-y plane: z runs from {low:g} to "
                f"{high:g}. If it bounds a volume, mesh that in 3D and put it in a physical group"
            )
    return np.ascontiguousarray(points[:, :dimension])


def _refuse_degenerate(path: Path, points: Array, cells: Indices, cell_type: str) -> None:
    positive, negative = np.zeros((2, len(cells)), dtype=bool)
    for corner, *neighbours in _CORNER_FRAMES[cell_type]:
        origin = points[cells[:, corner]]
        edges = points[cells[:, neighbours]] - origin[:, None]
        size = np.abs(edges).max(axis=(1, 2))
        # The volume that rounding of the coordinates alone could give a flat cell.
        noise = _ROUNDING * (np.abs(origin).max(axis=1) + size) * size ** (len(neighbours) - 1)
        volume = np.linalg.det(edges)
        positive |= volume > noise
        negative |= volume < -noise
    repeated = (np.diff(np.sort(cells, axis=1)) == 0).any(axis=1)
    if len(faulty := np.flatnonzero((positive == negative) | repeated)):
        centre = ", ".join(f"{x:.9g}" for x in points[cells[faulty[0]]].mean(axis=0))
        raise InputError(
            f"{path} has {len(faulty)} degenerate (flat or folded) {cell_type} cell(s); "
            f"the first is cell {faulty[0] + 1}, at ({centre})"
        )
