"""Meshes for the tests."""

import meshio
import numpy as np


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
