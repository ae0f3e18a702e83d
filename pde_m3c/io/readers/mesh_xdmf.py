"""XDMF meshes as meshio and DOLFINx write them.

meshio's reader does not serve: DOLFINx puts tags in further grids, which it refuses.
"""

import re
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import h5py
import numpy as np
from meshio.xdmf.common import xdmf_idx_to_meshio_type, xdmf_to_meshio_type

from pde_m3c.errors import InputError
from pde_m3c.io.readers.mesh_blocks import Block, MeshFile, shape_and_nodes
from pde_m3c.io.readers.text import read_text, reading
from pde_m3c.linalg.arrays import Indices
from pde_m3c.linalg.memory import require_memory

_TYPES = {name.lower(): meshio_type for name, meshio_type in xdmf_to_meshio_type.items()}
_TAG_NAME = re.compile(r"physical|tag|marker|name_to_read|region|subdomain", re.IGNORECASE)


def read_xdmf(path: Path) -> MeshFile:
    """The first mesh in the file, with the tags of every grid that shares its points."""
    grids = list(fromstring(read_text(path).lstrip()).iter("Grid"))
    geometry = next((item for grid in grids for item in grid.findall("Geometry")), None)
    if geometry is None:
        raise InputError(f"{path} holds no mesh: it has no Grid with a Geometry")
    layout = geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
    if layout.upper() not in ("XY", "XYZ"):
        raise InputError(f"{path} has geometry type {layout}; only XY and XYZ are supported")
    points = _data(path, geometry).astype(np.float64).reshape(-1, len(layout))
    source = geometry.findtext("DataItem")
    blocks = []
    for grid in grids:
        topology = grid.find("Topology")
        if topology is not None and grid.findtext("Geometry/DataItem", source) == source:
            blocks += _blocks(path, grid, topology)
    return MeshFile(points, blocks, {})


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


def _blocks(path: Path, grid: Element, topology: Element) -> list[Block]:
    kind = topology.get("TopologyType") or topology.get("Type") or ""
    if kind.lower() not in (*_TYPES, "mixed"):
        raise InputError(f"{path} has cells of type {kind!r}, which is not supported")
    nodes = _data(path, topology).astype(np.int64)
    if kind.lower() == "mixed":
        runs = _mixed(path, nodes.ravel().tolist())
    else:
        shape, width = shape_and_nodes(_TYPES[kind.lower()])
        runs = [(shape, nodes if nodes.ndim == 2 else nodes.reshape(-1, width))]
    name, tags = _tags(path, grid)
    counts = [len(nodes) for _, nodes in runs]
    if tags is None:
        return [Block(shape, nodes, None) for shape, nodes in runs]
    if len(tags) != sum(counts):
        raise InputError(f"{path}: {name!r} has {len(tags)} values for {sum(counts)} cells")
    parts = np.split(tags, np.cumsum(counts)[:-1])
    return [
        # Gmsh's 0 means no group, whereas in DOLFINx it is a tag like any other.
        Block(shape, nodes, None if name == "gmsh:physical" and not part.any() else part)
        for (shape, nodes), part in zip(runs, parts, strict=True)
    ]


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


def _tags(path: Path, grid: Element) -> tuple[str, Indices | None]:
    """The cell attribute of whole numbers that is named like tags, or else the only one."""
    found = {}
    for attribute in grid.findall("Attribute"):
        name = attribute.get("Name", "")
        if attribute.get("Center") == "Cell" and name != "gmsh:geometrical":
            values = _data(path, attribute)
            if values.size == len(values) and (values % 1 == 0).all():
                found[name] = values.ravel().astype(np.int64)
    names = [name for name in found if _TAG_NAME.search(name)] or list(found)
    if "gmsh:physical" in names:
        names = ["gmsh:physical"]
    return (names[0], found[names[0]]) if len(names) == 1 else ("", None)
