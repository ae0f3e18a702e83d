"""XDMF meshes as meshio and DOLFINx write them.

meshio's reader does not serve: DOLFINx puts tags in further grids, which it refuses.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import h5py
import numpy as np
from meshio.xdmf.common import xdmf_idx_to_meshio_type, xdmf_to_meshio_type
from scipy import sparse

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Indices
from pde_m3c.linalg.memory import require_memory
from pde_m3c.readers.mesh_blocks import Block, MeshFile, shape_and_nodes, tagged_blocks
from pde_m3c.readers.text import read_text, reading

_TYPES = {name.lower(): meshio_type for name, meshio_type in xdmf_to_meshio_type.items()}
_POINTED_NAME = re.compile(r"""@Name=['"](.*?)['"]""")


def read_xdmf(path: Path, name: str | None = None, sets: Sequence[str] | None = None) -> MeshFile:
    """The mesh of that `name`, or the first, with the tag `sets` of these names, or all of its."""
    grids = [g for g in fromstring(read_text(path).lstrip()).iter("Grid") if _has(g, "Topology")]
    meshes: dict[str | None, Element] = {}
    for grid in grids:
        if _has(grid, "Geometry/DataItem"):
            meshes.setdefault(grid.findtext("Geometry/DataItem"), grid)
    if not meshes:
        raise InputError(f"{path} holds no mesh: it has no Grid with a Geometry")
    names = [grid.get("Name", "") for grid in meshes.values()]
    if name is not None and name not in names:
        raise InputError(f"{path} has no mesh called {name!r}; it has {names}")
    source, mesh = list(meshes.items())[0 if name is None else names.index(name)]
    (geometry, *_), blocks = mesh.findall("Geometry"), _blocks(path, mesh, sets)
    layout = geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
    if layout.upper() not in ("XY", "XYZ"):
        raise InputError(f"{path} has geometry type {layout}; only XY and XYZ are supported")
    points, cells = _data(path, geometry).astype(np.float64).reshape(-1, len(layout)), [*blocks]
    for grid in grids:
        if grid is mesh or grid.findtext("Geometry/DataItem", source) != source:
            continue
        # A grid of tags points to its mesh by name, or only to "a Grid", which fits them all.
        pointers = " ".join(item.get("xpointer", "") + item.get("Reference", "") for item in grid)
        owner, more = _POINTED_NAME.search(pointers), _blocks(path, grid, sets)
        if len(meshes) == 1 or (
            owner[1] == mesh.get("Name") if owner else all(_lies_in(b, cells) for b in more)
        ):
            blocks += more
    if missing := set(sets or ()) - {block.tag_set for block in blocks}:
        known = sorted({a.get("Name", "") for grid in grids for a in grid.findall("Attribute")})
        raise InputError(
            f"{path}: its mesh has no tags called {min(missing)!r}; the file has {known}"
        )
    return MeshFile(points, blocks, {})


def _has(grid: Element, child: str) -> bool:
    return grid.find(child) is not None


def _lies_in(block: Block, cells: list[Block]) -> bool:
    """Whether each element of `block` has all its nodes in one of the `cells`."""
    size = 1 + max(item.nodes.max(initial=0) for item in (block, *cells))

    def incidence(nodes: Indices) -> Any:
        starts = np.arange(0, nodes.size + 1, nodes.shape[1])
        return sparse.csr_array((np.ones(nodes.size), nodes.ravel(), starts), (len(nodes), size))

    if min(item.nodes.min(initial=0) for item in (block, *cells)) < 0:
        raise ValueError("a cell uses a negative point number")
    shared = incidence(block.nodes) @ sparse.vstack([incidence(item.nodes) for item in cells]).T
    return bool(np.all(shared.max(axis=1).toarray() == block.nodes.shape[1]))


def _data(path: Path, parent: Element) -> Any:
    item = parent.find("DataItem")
    if item is None:
        raise InputError(f"{path}: its {parent.tag} has no DataItem")
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    if storage == "XML":
        # Not the declared precision: DOLFINx declares none, which would mean 32 bits.
        shape = [int(length) for length in item.get("Dimensions", "-1").split()]
        return np.array(text.split(), dtype=np.float64).reshape(shape)
    if storage != "HDF":
        raise InputError(f"{path} stores its data as {storage}; write it as HDF or XML")
    name, _, dataset = text.rpartition(":")
    heavy = path.parent / name
    try:
        with reading(heavy, "HDF5"), h5py.File(heavy, "r", locking=False) as file:
            require_memory(16 * file[dataset].size, f"{dataset} in {heavy}")
            return file[dataset][()]
    except InputError as error:
        raise InputError(f"{path} keeps its data in another file, and {error}") from None


def _blocks(path: Path, grid: Element, sets: Sequence[str] | None) -> list[Block]:
    topology = grid.findall("Topology")[0]
    kind = topology.get("TopologyType") or topology.get("Type") or ""
    if kind.lower() not in (*_TYPES, "mixed"):
        raise InputError(f"{path} has cells of type {kind!r}, which is not supported")
    nodes = _data(path, topology).astype(np.int64)
    if kind.lower() == "mixed":
        runs = _mixed(path, nodes.ravel().tolist())
    else:
        shape, width = shape_and_nodes(_TYPES[kind.lower()])
        runs = [(shape, nodes if nodes.ndim == 2 else nodes.reshape(-1, width))]
    on_cells = (item for item in grid.findall("Attribute") if item.get("Center") == "Cell")
    return tagged_blocks(path, runs, {x.get("Name", ""): _data(path, x) for x in on_cells}, sets)


def _mixed(path: Path, values: list[int]) -> list[tuple[str, Indices]]:
    """Runs of one type from a list in which each element is its type and then its nodes."""
    runs: list[tuple[str, list[list[int]]]] = []
    at, previous = 0, None
    while at < len(values):
        code = values[at]
        if code not in xdmf_idx_to_meshio_type:
            raise InputError(f"{path} has cells of XDMF type {code}, which is not supported")
        shape, width = shape_and_nodes(xdmf_idx_to_meshio_type[code])
        # Polyvertices and polylines also give their number of nodes.
        at += 1 + (code in (1, 2)) + width
        if at > len(values):
            raise ValueError("the last cell is incomplete")
        if code != previous:
            runs.append((shape, []))
        runs[-1][1].append(values[at - width : at])
        previous = code
    return [(shape, np.array(nodes)) for shape, nodes in runs]
