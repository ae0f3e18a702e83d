"""DOLFINx meshes from arrays, and the few that the built-in problems make."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl

from pde_m3c.errors import InputError
from pde_m3c.fem.spaces import CELL_NAMES, CORNER_ORDER
from pde_m3c.linalg.arrays import Array, whole_number
from pde_m3c.linalg.memory import require_memory

_BYTES_PER_VERTEX = 2000


@dataclass(frozen=True)
class TaggedMesh:
    """A `mesh`, its DOLFINx `facet_tags` and `cell_tags`, and the `names` of the facet tags."""

    mesh: Any
    _facet_tags: Any
    _cell_tags: Any
    names: dict[str, int]
    _groups: dict[int, Any]
    _mixed: dict[str, str]

    def _unless_mixed(self, name: str, value: Any) -> Any:
        """Not at reading, since the mesh is of use without its tags."""
        if name in self._mixed:
            raise InputError(self._mixed[name])
        return value

    @property
    def facet_tags(self) -> Any:
        return self._unless_mixed("facet_tags", self._facet_tags)

    @property
    def cell_tags(self) -> Any:
        return self._unless_mixed("cell_tags", self._cell_tags)

    def facets(self, *groups: int | str) -> Any:
        """The facets in these groups, each given by its name or its tag."""
        tags = [
            self.names.get(group, group) if isinstance(group, str) else group for group in groups
        ]
        if unknown := [tag for tag in tags if tag not in list(self._groups)]:
            known = [*self.names, *self._groups] or "none"
            raise InputError(f"the mesh has no boundary group {unknown[0]!r}; it has {known}")
        found = [self._unless_mixed("facets", self._groups[int(tag)]) for tag in tags]
        return np.unique(np.concatenate([np.empty(0, dtype=np.int32), *found]))


def from_arrays(data: Any, comm: Any) -> TaggedMesh:
    """The mesh of a `MeshData` that every rank has read."""
    name = next(key for key, value in CELL_NAMES.items() if value == data.cell_type)
    element = basix.ufl.element("Lagrange", name, 1, shape=(data.points.shape[1],))
    mine = slice(None if comm.rank == 0 else 0)
    cells = data.cells[mine][:, CORNER_ORDER.get(data.cell_type, slice(None))]
    # With ghost cells, which integrals over interior facets need.
    split = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    mesh = dolfinx.mesh.create_mesh(
        comm,
        np.ascontiguousarray(cells),
        ufl.Mesh(element),
        data.points[mine],
        split if comm.size > 1 else None,
    )
    dimension = mesh.topology.dim
    mesh.topology.create_connectivity(dimension - 1, dimension)

    def tagged(chosen: Any) -> Any:
        facets = np.ascontiguousarray(data.facets[chosen][mine])
        values = data.facet_tags[chosen][mine].astype(np.int32)
        local, values = dolfinx.io.distribute_entity_data(mesh, dimension - 1, facets, values)
        entities = dolfinx.graph.adjacencylist(local.astype(np.int32))
        return dolfinx.mesh.meshtags_from_entities(mesh, dimension - 1, entities, values)

    # One by one too, since a facet can be in several groups but has only one tag.
    groups = {
        int(tag): tagged(data.facet_tags == tag).indices for tag in np.unique(data.facet_tags)
    }
    cell_tags = None
    if data.cell_tags is not None:
        values = data.cell_tags[mesh.topology.original_cell_index].astype(np.int32)
        cell_tags = dolfinx.mesh.meshtags(
            mesh, dimension, np.arange(len(values), dtype=np.int32), values
        )
    facet_tags = tagged(slice(None)) if groups else None
    return TaggedMesh(mesh, facet_tags, cell_tags, data.names, groups, data.mixed)


def rectangle(comm: Any, lower: float, upper: float, cells: int) -> Any:
    """The square [lower, upper]² with `cells` × `cells` pairs of triangles."""
    cells = whole_number(cells, "the number of cells along a side")
    require_memory(_BYTES_PER_VERTEX * float(cells) ** 2 / comm.size, f"a {cells} × {cells} mesh")
    return dolfinx.mesh.create_rectangle(comm, [[lower, lower], [upper, upper]], [cells, cells])


def lagrange_space(mesh: Any, degree: int = 1) -> Any:
    """Continuous scalar elements on `mesh`."""
    return dolfinx.fem.functionspace(mesh, ("Lagrange", degree))


def zero_on(space: Any, facets: Any) -> Any:
    """The Dirichlet condition u = 0 on `facets`."""
    dofs = dolfinx.fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, facets)
    return dolfinx.fem.dirichletbc(0.0, dofs, space)


def zero_at(space: Any, where: Callable[[Array], Any]) -> Any:
    """The Dirichlet condition u = 0 on the part of the boundary that `where(x)` marks."""
    mesh = space.mesh
    return zero_on(space, dolfinx.mesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, where))
