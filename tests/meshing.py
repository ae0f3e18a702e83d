"""Meshes for the tests."""

from dataclasses import dataclass

import meshio
import numpy as np
from hypothesis import strategies as st


def write_box(path, lower, upper, cells):
    """A rectangle of triangles as a Gmsh file."""
    axes = [np.linspace(a, b, n + 1) for a, b, n in zip(lower, upper, cells, strict=True)]
    points = np.stack(np.meshgrid(*axes, [0.0], indexing="ij"), axis=-1).reshape(-1, 3)
    row = cells[1] + 1
    first = np.arange(len(points)).reshape(-1, row)[:-1, :-1].reshape(-1, 1)
    triangles = np.vstack([first + np.array([0, row, row + 1]), first + np.array([0, row + 1, 1])])
    meshio.Mesh(points, [("triangle", triangles)]).write(path, "gmsh", binary=True)
    return points[:, :2]


def unit_space(cells, dimension=2, degree=1, cell_type=None, comm=None):
    from pde_m3c import fem

    import dolfinx  # isort: skip

    make = [
        dolfinx.mesh.create_unit_interval,
        dolfinx.mesh.create_unit_square,
        dolfinx.mesh.create_unit_cube,
    ]
    options = {"cell_type": getattr(dolfinx.mesh.CellType, cell_type)} if cell_type else {}
    mesh = make[dimension - 1](comm or fem.mesh_comm(), *[cells] * dimension, **options)
    return dolfinx.fem.functionspace(mesh, ("Lagrange", degree))


def nodes(space):
    return space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]


CELLS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


@dataclass(frozen=True)
class Recipe:
    """An awkward mesh of the box [0, 1]ᵈ, whose last axis is then squeezed by `flat`."""

    cell: str
    cells: int
    jitter: float
    grading: float
    flat: float
    seed: int

    @property
    def extent(self):
        return np.r_[np.ones(CELLS[self.cell] - 1), 1 / self.flat]

    def space(self, degree=1, unit=1.0, shift=0.0, shuffled=False):
        """The space, in other units, somewhere else, or with its points and cells renumbered."""
        from pde_m3c import fem

        import basix.ufl, dolfinx, ufl  # isort: skip  # noqa: E401

        dimension, generator = CELLS[self.cell], np.random.default_rng(self.seed)
        regular = unit_space(self.cells, dimension, 1, self.cell if dimension > 1 else None).mesh
        points, cells = regular.geometry.x[:, :dimension], regular.geometry.dofmaps[0]
        moves = generator.uniform(-1, 1, points.shape) * self.jitter / self.cells
        points = (points + moves * (np.abs(points - 0.5) < 0.499)).clip(0) ** self.grading
        if shuffled:
            order = generator.permutation(len(points))
            points, cells = points[order], generator.permutation(np.argsort(order)[cells])
        domain = ufl.Mesh(basix.ufl.element("Lagrange", self.cell, 1, shape=(dimension,)))
        points = unit * (points * self.extent + shift)
        mesh = dolfinx.mesh.create_mesh(fem.mesh_comm(), cells.astype(np.int64), domain, points)
        return dolfinx.fem.functionspace(mesh, ("Lagrange", degree))

    def points(self, count, stream=0):
        generator = np.random.default_rng([self.seed, stream])
        return generator.uniform(0, 1, (count, CELLS[self.cell])) * self.extent


def recipes(cell):
    return st.builds(
        Recipe,
        st.just(cell),
        st.integers(3, {1: 60, 2: 10, 3: 4}[CELLS[cell]]),
        st.sampled_from([0.2, 0.0]),
        st.sampled_from([1.0, 2.0]),
        st.sampled_from([1.0, 100.0]),
        st.integers(0, 999),
    )
