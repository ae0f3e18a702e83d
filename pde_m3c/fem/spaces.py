"""A DOLFINx function space as the place of the unknowns."""

from typing import Any

import dolfinx
import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, Indices, real_array
from pde_m3c.model.space import Layout, Space

# DOLFINx numbers the corners of a square along each axis in turn, and meshio around it.
CORNER_ORDER = {"quad": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}
CELL_NAMES = {
    "interval": "line",
    "triangle": "triangle",
    "quadrilateral": "quad",
    "tetrahedron": "tetra",
    "hexahedron": "hexahedron",
}


class MeshSpace(Space):
    """The nodal values of a continuous P1 or P2 space. A rank holds the entries that it owns.

    In files the vertices come first, in the order in which the mesh was given, and then the
    other nodes in the order of their vertices. Neither depends on the partition.
    """

    def __init__(self, space: Any) -> None:
        if not isinstance(space, dolfinx.fem.FunctionSpace):
            raise InputError(f"a DOLFINx function space is needed, not {type(space).__name__}")
        element = space.ufl_element()
        lagrange = element.family_name == "P" and not element.discontinuous
        if not lagrange or element.degree > 2 or element.reference_value_shape:
            raise InputError(f"the space must be scalar, continuous P1 or P2, not {element}")
        self.dolfinx, self.mesh, self.comm = space, space.mesh, space.mesh.comm
        self.dimension = self.mesh.geometry.dim
        if self.dimension != self.mesh.topology.dim:
            raise InputError("the mesh is a surface in a higher dimension, which is not supported")
        self._map = space.dofmap.index_map
        self.size, self.rows = self._map.size_global, self._map.size_local
        keys = np.vstack(self.comm.allgather(self._vertices_of_nodes()[: self.rows]))
        self._all_numbers = np.empty(self.size, dtype=np.int64)
        self._all_numbers[np.lexsort(keys.T[::-1])] = np.arange(self.size)
        self.numbers = self._all_numbers[slice(*self._map.local_range)]

    def _vertices_of_nodes(self) -> Indices:
        """For each node: its entity's dimension, two lowest vertices and sum of vertices."""
        geometry, element = self.mesh.geometry, self.dolfinx.element.basix_element
        cells = np.asarray(geometry.input_global_indices)[geometry.dofmaps[0]]
        topology = self.mesh.ufl_domain().ufl_coordinate_element().reference_topology
        keys = np.zeros((self.rows + self._map.num_ghosts, 4), dtype=np.int64)
        for dimension, entities in enumerate(element.entity_dofs):
            for nodes, corners in zip(entities, topology[dimension], strict=True):
                if nodes:
                    ordered = np.sort(cells[:, corners], axis=1)
                    columns = [
                        0 * ordered[:, 0] + dimension,
                        *ordered[:, :2].T,
                        ordered.sum(axis=1),
                    ]
                    keys[self.dolfinx.dofmap.list[:, nodes[0]], : len(columns)] = np.transpose(
                        columns
                    )
        return keys

    def global_dofs(self, cells: Any) -> Indices:
        """DOLFINx's global numbers of the nodes of these `cells`."""
        local = self.dolfinx.dofmap.list[cells]
        return self._map.local_to_global(local.ravel()).reshape(local.shape)

    @property
    def first_row(self) -> int:
        """DOLFINx's global number of the first node that this rank owns."""
        return self._map.local_range[0]

    @property
    def coordinates(self) -> Array:
        return self.dolfinx.tabulate_dof_coordinates()[: self.rows, : self.dimension]

    def layout(self) -> Layout:
        topology = self.mesh.topology
        owned = np.arange(topology.index_map(topology.dim).size_local)
        name = CELL_NAMES[topology.cell_name()]
        corners = CORNER_ORDER.get(name, list(range(self.dimension + 1)))
        cells = self._all_numbers[self.global_dofs(owned)[:, corners]]
        order = np.concatenate(self.comm.allgather(topology.original_cell_index[owned]))
        cells = np.vstack(self.comm.allgather(cells))[np.argsort(order)]
        return Layout(self.gather(self.coordinates), cells=cells, cell_type=name)

    def function(self, values: Array, name: str) -> Any:
        function = dolfinx.fem.Function(self.dolfinx, name=name)
        function.x.array[: self.rows] = np.ravel(values)
        function.x.scatter_forward()
        return function

    def nodal_values(self, field: Any, name: str) -> Any:
        """This rank's values of a Function, or of a function of x; anything else as it is."""
        if isinstance(field, dolfinx.fem.Function) or callable(field):
            function = dolfinx.fem.Function(self.dolfinx)
            function.interpolate(field)
            return real_array(function.x.array[: self.rows], name)
        return field
