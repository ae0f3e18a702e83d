"""Meshes from files, and sensors on them."""

import numpy as np
import pytest
from cases import adjoint_error
from launching import ROOT
from meshing import nodes, unit_space, write_box

import pde_m3c as m3c
from pde_m3c.readers.meshes import read_mesh_data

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


def test_a_ray_that_only_clips_a_hole_is_outside():
    space = meshes.lagrange_space(m3c.read_mesh(L_SHAPE).mesh)
    with pytest.raises(m3c.InputError, match="runs outside"):
        fem.Rays(space, [(-0.5, -0.501)], [(0.5, 0.499)])


def write_tags(file, mesh, name, dimension, values, first=0, **options):
    mesh.topology.create_connectivity(dimension, 2)
    places = first + np.arange(len(values), dtype=np.int32)
    tags = dolfinx.mesh.meshtags(mesh, dimension, places, np.int32(values))
    tags.name = name
    file.write_meshtags(tags, mesh.geometry, **options)


def test_sets_of_xdmf_tags_are_joined_only_if_they_have_nothing_in_common(tmp_path):
    mesh, path = unit_space(2).mesh, tmp_path / "a.xdmf"
    with dolfinx.io.XDMFFile(mesh.comm, path, "w") as file:
        file.write_mesh(mesh)
        write_tags(file, mesh, "rock", 2, [5] * 4 + [7] * 4)
        write_tags(file, mesh, "zone", 2, [1, 9] * 4)
        write_tags(file, mesh, "inlet", 1, [1])
        write_tags(file, mesh, "outlet", 1, [2, 2], first=3)
    site = m3c.read_mesh(path)
    assert sorted(site.facet_tags.values) == [1, 2, 2]
    with pytest.raises(m3c.InputError, match=r"sets of cell tags, \['rock', 'zone'\]"):
        _ = site.cell_tags
    chosen = m3c.read_mesh(path, tags=["zone", "inlet"])
    assert (set(chosen.cell_tags.values), list(chosen.facet_tags.values)) == ({1, 9}, [1])
    with pytest.raises(m3c.InputError, match="no tags called 'rocks'"):
        m3c.read_mesh(path, tags="rocks")


@pytest.mark.parametrize("pointer", ["Grid[@Name='coarse']", "Grid"])
def test_the_meshes_of_one_xdmf_file_stay_apart(tmp_path, pointer):
    fine, coarse, path = unit_space(4).mesh, unit_space(2).mesh, tmp_path / "a.xdmf"
    fine.name, coarse.name = "fine", "coarse"
    with dolfinx.io.XDMFFile(fine.comm, path, "w") as file:
        file.write_mesh(fine)
        file.write_mesh(coarse)
        write_tags(
            file, coarse, "rock", 2, [3] * 8, geometry_xpath=f"/Xdmf/Domain/{pointer}/Geometry"
        )
    first, second = read_mesh_data(path), read_mesh_data(path, "coarse")
    assert (len(first.cells), first.cell_tags, second.cell_tags.tolist()) == (32, None, [3] * 8)
    with pytest.raises(m3c.InputError, match=r"no mesh called 'c'; it has \['fine', 'coarse'\]"):
        read_mesh_data(path, "c")
