"""A mesh file as a DOLFINx mesh."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pde_m3c.io.readers.meshes import read_mesh_data
from pde_m3c.linalg.team import mesh_comm

if TYPE_CHECKING:
    from pde_m3c.fem.meshes import TaggedMesh


def read_mesh(path: str | PathLike[str], comm: Any = None) -> "TaggedMesh":
    """Read a Gmsh 2.2 or 4.1 file, or XDMF, onto `comm`: by default, a copy on every rank."""
    from pde_m3c.fem.meshes import from_arrays

    return from_arrays(read_mesh_data(Path(path)), mesh_comm() if comm is None else comm)
