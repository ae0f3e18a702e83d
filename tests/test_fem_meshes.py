"""Meshes from files, and sensors on them."""

import numpy as np
import pytest
from cases import adjoint_error
from launching import ROOT
from meshing import nodes, unit_space, write_box

import pde_m3c as m3c
from pde_m3c.io.readers.meshes import read_mesh_data

fem = pytest.importorskip("pde_m3c.fem", exc_type=ImportError)
meshes = pytest.importorskip("pde_m3c.fem.meshes")
dolfinx = pytest.importorskip("dolfinx")

L_SHAPE = ROOT / "meshes" / "l_shape.msh"
FILES = [
    path
    for path in sorted((ROOT / "tests" / "fixtures" / "meshes").glob("*.msh"))
    if path.stem != "boundary_only"
]


@pytest.mark.parametrize(
    ("dimension", "degree", "cell_type"),
    [(1, 1, None), (2, 1, None), (2, 2, "quadrilateral"), (3, 2, None), (3, 1, "hexahedron")],
)
def test_a_sensor_on_a_vertex_an_edge_or_the_boundary_counts_once(dimension, degree, cell_type):
    space = unit_space(4, dimension, degree, cell_type)
    points = np.array(
        [[0.5] * 3, [0] * 3, [1] * 3, [1, 0.3, 0.6], [0.375] * 3, [0.12, 0.77, 0.41]]
    )[:, :dimension]
    sensors = fem.Points(space, points)
    np.testing.assert_allclose(sensors.apply(nodes(space) ** degree + 1), points**degree + 1)
    assert adjoint_error(sensors) < 1e-12


def test_what_lies_outside_is_named_even_in_a_cells_bounding_box():
    space = meshes.lagrange_space(m3c.read_mesh(L_SHAPE).mesh)
    with pytest.raises(m3c.InputError, match=r"sensor 2 at \[0.001, -0.001\] is outside the mesh"):
        fem.Points(space, [(0, 0), (0.001, -0.001)])
    with pytest.raises(m3c.InputError, match=r"ray 1 from .* runs outside"):
        fem.Rays(space, [(-0.1, -0.9)], [(0.9, 0.1)])
    slanted = unit_space(2)
    slanted.mesh.geometry.x[:, 0] += slanted.mesh.geometry.x[:, 1]
    with pytest.raises(m3c.InputError, match="outside the mesh"):
        fem.Points(slanted, [(0.1, 0.2)])


def test_rays_integrate_a_linear_field_in_map_coordinates(tmp_path):
    write_box(tmp_path / "box.msh", (5e6, 4e5), (5e6 + 2, 4e5 + 1), (8, 5))
    space = meshes.lagrange_space(m3c.read_mesh(tmp_path / "box.msh").mesh)
    starts, ends, origin = (
        np.array([[0, 0], [0, 1], [0.3, 0.2]]),
        np.array([[2, 1], [2, 1], [1.1, 0.9]]),
        (5e6, 4e5),
    )
    rays = fem.Rays(space, starts + origin, ends + origin)
    expected = (starts + ends) / 2 * np.linalg.norm(ends - starts, axis=1)[:, None]
    np.testing.assert_allclose(rays.apply(nodes(space) - origin), expected, atol=1e-7)
    assert adjoint_error(rays) < 1e-12


def test_the_tags_of_the_l_shape_are_where_they_belong():
    site = m3c.read_mesh(L_SHAPE)
    notch, outer = (
        dolfinx.mesh.compute_midpoints(site.mesh, 1, site.facets(group)) for group in ("notch", 1)
    )
    assert np.all(np.isclose(notch[:, 0] * notch[:, 1], 0)) and np.allclose(
        np.abs(outer).max(axis=1), 1
    )
    assert len(site.facet_tags.find(2)) == len(notch) > 10
    with pytest.raises(m3c.InputError, match="no boundary group 'inlet'"):
        site.facets("inlet")


@pytest.mark.parametrize("path", FILES, ids=lambda p: p.name)
@pytest.mark.parametrize("degree", [1, 2])
def test_files_keep_the_order_of_the_mesh_file(path, degree):
    data = read_mesh_data(path)
    space = fem.Points(
        meshes.lagrange_space(m3c.read_mesh(path).mesh, degree), data.points[:1]
    ).space
    layout = space.layout()
    np.testing.assert_allclose(layout.coordinates[: len(data.points)], data.points, atol=1e-12)
    np.testing.assert_array_equal(layout.cells, data.cells)
    assert len(np.unique(layout.coordinates.round(9), axis=0)) == space.size
