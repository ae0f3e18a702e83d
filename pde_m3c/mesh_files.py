"""A mesh file as a DOLFINx mesh."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pde_m3c.linalg.team import mesh_comm

if TYPE_CHECKING:
    from pde_m3c.fem.meshes import TaggedMesh


def read_mesh(
    path: str | PathLike[str],
    comm: Any = None,
    *,
    name: str | None = None,
    tags: str | Sequence[str] | None = None,
) -> "TaggedMesh":
    """Read a mesh of Gmsh, XDMF, VTK or DOLFIN onto `comm`: by default, a copy on every rank.

    An XDMF file may hold several meshes, of which `name` picks one other than the first, and
    several sets of tags, of which `tags` names those to read.
    """
    from pde_m3c.fem.meshes import from_arrays
    from pde_m3c.readers.meshes import read_mesh_data

    data = read_mesh_data(Path(path), name, [tags] if isinstance(tags, str) else tags)
    return from_arrays(data, mesh_comm() if comm is None else comm)
