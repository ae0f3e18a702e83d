"""Fields on a mesh as XDMF with HDF5, for ParaView."""

from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

import h5py
import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.model.space import Layout

_TOPOLOGIES = {
    "line": "Polyline",
    "triangle": "Triangle",
    "quad": "Quadrilateral",
    "tetra": "Tetrahedron",
    "hexahedron": "Hexahedron",
}


def write_xdmf(path: Path, layout: Layout, **fields: Array) -> None:
    """Write the `fields` at the vertices or in the cells, with their components and times.

    meshio's writer does not serve: it locks the HDF5 file, which many cluster file systems refuse.
    """
    assert layout.cells is not None
    cells, heavy, in_cells = layout.cells, path.with_suffix(".h5"), layout.corners is not None
    shown = slice(len(cells) if in_cells else cells.max() + 1)
    points = layout.places.coordinates[shown] if layout.corners is None else layout.corners
    root = Element("Xdmf", Version="3.0")
    parent = SubElement(root, "Domain")
    if layout.times is not None:
        parent = SubElement(
            parent, "Grid", Name="History", GridType="Collection", CollectionType="Temporal"
        )
    with h5py.File(heavy, "w", locking=False) as file:

        def stored(values: np.ndarray) -> Element:
            name = f"data{len(file)}"
            file[name] = values
            item = Element(
                "DataItem",
                DataType="Float" if values.dtype.kind == "f" else "Int",
                Dimensions=" ".join(map(str, values.shape)),
                Format="HDF",
                Precision="8",
            )
            item.text = f"{heavy.name}:/{name}"
            return item

        geometry, topology = stored(_in_3d(points)), stored(cells.astype(np.int64))
        for frame, time in enumerate([None] if layout.times is None else layout.times):
            grid = SubElement(parent, "Grid", Name="Grid")
            if time is not None:
                SubElement(grid, "Time", Value=repr(float(time)))
            SubElement(grid, "Geometry", GeometryType="XYZ").append(geometry)
            SubElement(
                grid,
                "Topology",
                TopologyType=_TOPOLOGIES[layout.cell_type],
                NumberOfElements=str(len(cells)),
                NodesPerElement=str(cells.shape[1]),
            ).append(topology)
            for name, whole in fields.items():
                for label, kind, values in _attributes(name, layout.frames(whole)[frame, shown]):
                    centre = "Cell" if in_cells else "Node"
                    attribute = SubElement(
                        grid, "Attribute", Name=label, AttributeType=kind, Center=centre
                    )
                    attribute.append(stored(values))
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _in_3d(rows: Array) -> Array:
    return np.pad(rows, ((0, 0), (0, 3 - rows.shape[1])))


def _attributes(name: str, values: Array) -> list[tuple[str, str, Array]]:
    """XDMF's vectors have three components, so more than that are written one by one."""
    if (count := values.shape[1]) in (2, 3):
        return [(name, "Vector", _in_3d(values))]
    return [(name + f"[{k}]" * (count > 1), "Scalar", values[:, k]) for k in range(count)]
