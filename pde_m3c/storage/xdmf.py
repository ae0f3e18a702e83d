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
    """Write the `fields` at the vertices.

    meshio's writer does not serve: it locks the HDF5 file, which many cluster file systems refuse.
    """
    assert layout.cells is not None
    vertices, heavy = slice(layout.cells.max() + 1), path.with_suffix(".h5")
    root = Element("Xdmf", Version="3.0")
    grid = SubElement(SubElement(root, "Domain"), "Grid", Name="Grid")
    with h5py.File(heavy, "w", locking=False) as file:

        def add(tag: str, values: np.ndarray, **attributes: str) -> None:
            name = f"data{len(file)}"
            file[name] = values
            SubElement(
                SubElement(grid, tag, attributes),
                "DataItem",
                DataType="Float" if values.dtype.kind == "f" else "Int",
                Dimensions=" ".join(map(str, values.shape)),
                Format="HDF",
                Precision="8",
            ).text = f"{heavy.name}:/{name}"

        points = layout.coordinates[vertices]
        add("Geometry", np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), GeometryType="XYZ")
        add(
            "Topology",
            layout.cells.astype(np.int64),
            TopologyType=_TOPOLOGIES[layout.cell_type],
            NumberOfElements=str(len(layout.cells)),
            NodesPerElement=str(layout.cells.shape[1]),
        )
        for name, values in fields.items():
            add("Attribute", values[vertices], Name=name, AttributeType="Scalar", Center="Node")
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
