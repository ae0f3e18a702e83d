"""Meshes of VTK and of the old DOLFIN, by meshio."""

import io
import re
import tempfile
from collections.abc import Sequence
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.readers.mesh_blocks import CORNERS, MeshFile, tagged_blocks
from pde_m3c.readers.text import read_text
from pde_m3c.readers.unpacking import plain_suffix, unpacked

SUFFIXES = (".vtk", ".vtu", ".xml")
_LAGRANGE = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}


def read_other(path: Path, sets: Sequence[str] | None) -> MeshFile:
    """With the cell data of VTK as tags, chosen as for XDMF."""
    import meshio

    suffix, notes = plain_suffix(path), tuple[str, ...]()
    content = unpacked(path, 20)
    if suffix == ".xml":
        content = re.sub(r"^\s*<\?xml.*?\?>", "", read_text(path, 20)).encode()
        if b"<dolfin" not in content[:4096]:
            raise InputError(f"{path} is XML, but not a mesh of DOLFIN")
        stem = path.name.partition(".xml")[0]
        beside = [path.with_name(f"{stem}_{kind}_region.xml") for kind in ("facet", "physical")]
        if b"<mesh_value_collection" in content or any(map(Path.exists, beside)):
            notes = (f"The tags of {path} are not read; for tags, write the mesh as XDMF.",)
    if re.search(rb'DATASET +POLYDATA|type="PolyData"', content[:4096]):
        raise InputError(f"{path} is VTK's polygonal data; save it as an unstructured grid")
    # By itself, since meshio would read its neighbours too, and can neither unpack nor keep quiet.
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(said := io.StringIO()):
        (copy := Path(folder) / f"mesh{suffix}").write_bytes(content)
        mesh = {".vtk": meshio.vtk, ".vtu": meshio.vtu, ".xml": meshio.dolfin}[suffix].read(
            str(copy)
        )
    if "cannot handle" in (warning := " ".join(said.getvalue().split())):
        raise InputError(f"{path} has cells that are not supported ({warning[:120]})")
    runs = [_run(path, block) for block in mesh.cells]
    attributes = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()}
    blocks = tagged_blocks(path, runs, attributes, sets)
    if missing := set(sets or ()) - {block.tag_set for block in blocks}:
        raise InputError(f"{path} has no tags called {min(missing)!r}; it has {list(attributes)}")
    return MeshFile(np.asarray(mesh.points, dtype=float), blocks, {}, notes)


def _run(path: Path, block: Any) -> tuple[str, Any]:
    shape = re.sub(r"^vtk_lagrange_|\d+$", "", block.type.lower())
    if (shape := _LAGRANGE.get(shape, shape)) not in CORNERS:
        raise InputError(f"{path} has cells of type {block.type!r}, which is not supported")
    return shape, np.asarray(block.data, dtype=np.int64)
