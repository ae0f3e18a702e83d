"""A DOLFINx function space as the place of the unknowns or of a state."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import basix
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
    """The degrees of freedom of any real space. A rank holds the entries that it owns.

    Unknowns need a Lagrange space, continuous or not, of scalars or of vectors. In files its
    vertices come first, in the order in which the mesh was given, and then the other nodes in the
    order of their vertices; or if it is discontinuous, the nodes of one cell after another.
    Neither depends on the partition. A node's components stand together.

    Attributes:
        dimension, own_dimension: That of the coordinates, and that of the cells.
        is_nodal, is_continuous, degree, components: What kind of Lagrange space it is, if any.
    """

    def __init__(self, space: Any) -> None:
        if not isinstance(space, dolfinx.fem.FunctionSpace):
            raise InputError(f"a DOLFINx function space is needed, not {type(space).__name__}")
        if len(space.component()):
            raise InputError("this is a part of a space; give the whole, or what `collapse` makes")
        element = space.ufl_element()
        self.dolfinx, self.mesh, self.comm = space, space.mesh, space.mesh.comm
        self.dimension, self.own_dimension = self.mesh.geometry.dim, self.mesh.topology.dim
        self._map, self.components = space.dofmap.index_map, space.dofmap.index_map_bs
        self.is_nodal = not element.is_mixed and element.family_name == "P"
        self.is_nodal = self.is_nodal and space.element.interpolation_ident
        self.is_continuous = self.is_nodal and not element.discontinuous
        self.degree = element.embedded_superdegree
        self.size = self.components * self._map.size_global
        self.rows = self.components * self._map.size_local
        self._all_numbers = np.arange(self._map.size_global)
        if self.is_nodal:
            keys = np.vstack(self.comm.allgather(self._keys_of_nodes()[: self._map.size_local]))
            self._all_numbers[np.lexsort(keys.T[::-1])] = np.arange(len(keys))
        self.numbers = self._unrolled(self._all_numbers[slice(*self._map.local_range)])

    def _unrolled(self, nodes: Indices) -> Indices:
        each = self.components * nodes[..., None] + np.arange(self.components)
        return each.reshape(*nodes.shape[:-1], self.components * nodes.shape[-1])

    def require_usable(self) -> None:
        if not self.is_nodal:
            raise InputError(
                "the unknown must be in a Lagrange space, continuous or not, of scalars or of "
                f"vectors, and not in {self.dolfinx.ufl_element()}; only a PDE's state may be"
            )

    def _keys_of_nodes(self) -> Array:
        """For each node: its entity's dimension, two lowest vertices and sum of vertices; and a
        number that tells the nodes of one entity apart.
        """
        element, cells = self.dolfinx.element.basix_element, vertices_of_cells(self.mesh)
        linear = basix.create_element(basix.ElementFamily.P, element.cell_type, 1)
        marks = np.sin(1e3 * cells) @ linear.tabulate(0, element.points)[0, ..., 0].T
        keys, dofs = (
            np.zeros((self._map.size_local + self._map.num_ghosts, 5)),
            self.dolfinx.dofmap.list,
        )
        for dimension, entities in enumerate(element.entity_dofs):
            for nodes, corners in zip(
                entities, basix.topology(element.cell_type)[dimension], strict=True
            ):
                if not nodes:
                    continue
                ordered = np.sort(cells[:, corners], axis=1)
                first = dimension if self.is_continuous else cell_ranks(self.mesh)
                columns = np.broadcast_arrays(first, *ordered[:, :2].T, ordered.sum(axis=1))
                keys[dofs[:, nodes], : len(columns)] = np.transpose(columns)[:, None]
        keys[dofs, 4] = marks
        return keys

    def global_dofs(self, cells: Any) -> Indices:
        """DOLFINx's global numbers of the degrees of freedom of these `cells`."""
        return self._unrolled(self._global_nodes(cells))

    def _global_nodes(self, cells: Any) -> Indices:
        local = self.dolfinx.dofmap.list[cells]
        return self._map.local_to_global(local.ravel()).reshape(local.shape)

    @property
    def first_row(self) -> int:
        """DOLFINx's global number of the first degree of freedom that this rank owns."""
        return self.components * self._map.local_range[0]

    @property
    def coordinates(self) -> Array:
        self.require_usable()
        nodes = self.dolfinx.tabulate_dof_coordinates()[: self._map.size_local, : self.dimension]
        return np.repeat(nodes, self.components, axis=0)

    def layout(self) -> Layout:
        topology = self.mesh.topology
        owned = np.arange(topology.index_map(topology.dim).size_local)
        name = CELL_NAMES[topology.cell_name()]
        corners = CORNER_ORDER.get(name, list(range(self.own_dimension + 1)))
        coordinates = self.gather(self.coordinates)
        layout = Layout(coordinates, cell_type=name, components=self.components)
        if not self.degree:
            linear = MeshSpace(dolfinx.fem.functionspace(self.mesh, ("Lagrange", 1))).layout()
            return replace(layout, cells=linear.cells, corners=linear.coordinates)
        cells = self._all_numbers[self._global_nodes(owned)[:, corners]]
        order = np.concatenate(self.comm.allgather(cell_ranks(self.mesh)[owned]))
        return replace(layout, cells=np.vstack(self.comm.allgather(cells))[np.argsort(order)])

    def function(self, values: Array, name: str) -> Any:
        function = dolfinx.fem.Function(self.dolfinx, name=name)
        function.x.array[: self.rows] = np.ravel(values)
        function.x.scatter_forward()
        return function

    def nodal_values(self, field: Any, name: str) -> Any:
        """This rank's values of a Function, or of a function of x; anything else as it is."""
        if isinstance(field, dolfinx.fem.Function) and field.function_space == self.dolfinx:
            return real_array(field.x.array[: self.rows], name)
        if isinstance(field, dolfinx.fem.Function) or callable(field):
            function = dolfinx.fem.Function(self.dolfinx)
            function.interpolate(field)
            return real_array(function.x.array[: self.rows], name)
        return field


def vertices_of_cells(mesh: Any) -> Indices:
    """By their numbers in the mesh as it was given, which a part of it keeps."""
    geometry, count = mesh.geometry, mesh.ufl_cell().num_vertices
    return np.asarray(geometry.input_global_indices)[geometry.dofmaps[0][:, :count]]


def cell_ranks(mesh: Any) -> Indices:
    """Numbers that order the cells whatever the partition: as given, or else by their vertices."""
    with suppress(RuntimeError):  # A part of a mesh has no such numbers.
        return np.asarray(mesh.topology.original_cell_index)
    vertices = np.sort(vertices_of_cells(mesh), axis=1)
    every = mesh.comm.allgather(vertices)
    ranks = np.unique(np.vstack(every), return_inverse=True, axis=0)[1].ravel()
    return ranks[sum(map(len, every[: mesh.comm.rank])) :][: len(vertices)]
