"""Meshes written by Gmsh, meshio and DOLFINx."""

import meshio
import numpy as np
import pytest
from launching import ROOT, run_code

from pde_m3c.errors import InputError
from pde_m3c.readers.meshes import read_mesh_data

FIXTURES = ROOT / "tests" / "fixtures" / "meshes"
FORMATS = ["22_text", "22_binary", "41_text", "41_binary"]
SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
HALVES = [[0, 1, 2], [0, 2, 3]]


def area(mesh):
    x, y = mesh.points[mesh.cells].T
    return np.abs((x * np.roll(y, 1, axis=0) - y * np.roll(x, 1, axis=0)).sum(axis=0)).sum() / 2


def lengths(mesh):
    """The length of the boundary that has each tag."""
    each = np.linalg.norm(np.diff(mesh.points[mesh.facets], axis=1)[:, 0], axis=1)
    return {tag: round(each[mesh.facet_tags == tag].sum(), 9) for tag in set(mesh.facet_tags)}


def test_the_shipped_meshes():
    mesh = read_mesh_data(ROOT / "meshes" / "buildings.msh")
    assert mesh.names == {"left": 1, "right": 2, "bottom": 3, "top": 4, "buildings": 5}
    assert area(mesh) == pytest.approx(0.9)
    assert lengths(mesh) == {1: 1, 2: 1, 3: 1, 4: 1, 5: 1.8}
    for tag, axis, value in [(1, 0, 0), (2, 0, 1), (3, 1, 0), (4, 1, 1)]:
        assert (mesh.points[mesh.facets[mesh.facet_tags == tag], axis] == value).all()
    mesh = read_mesh_data(ROOT / "meshes" / "l_shape.msh")
    assert (mesh.names, lengths(mesh)) == ({"outer": 1, "notch": 2}, {1: 6, 2: 2})
    assert area(mesh) == pytest.approx(3)


@pytest.mark.parametrize(
    "name",
    [*(f"tagged_{label}" for label in FORMATS), "parametric", "partitioned", "triangle6", "quad9"],
)
def test_a_tagged_plate(name):
    mesh = read_mesh_data(FIXTURES / f"{name}.msh")
    assert mesh.cell_type == ("quad" if name == "quad9" else "triangle")
    assert mesh.points.shape == (len(np.unique(mesh.cells)), 2)
    assert mesh.cells.dtype == mesh.facets.dtype == np.int64
    assert area(mesh) == pytest.approx(2)
    assert (mesh.names, lengths(mesh)) == ({"left": 1, "long sides": 2}, {1: 1, 2: 4})
    assert set(mesh.cell_tags) == {7}


@pytest.mark.parametrize("label", FORMATS)
def test_groups(label):
    reference = meshio.gmsh.read(FIXTURES / "tagged_41_text.msh")
    untagged, save_all, two_groups = meshes = [
        read_mesh_data(FIXTURES / f"{name}_{label}.msh")
        for name in ("untagged", "save_all", "two_groups")
    ]
    for mesh in meshes:
        np.testing.assert_allclose(mesh.points, reference.points[:, :2])
        np.testing.assert_array_equal(mesh.cells, reference.cells_dict["triangle"])
    assert (untagged.cell_tags, untagged.facets.shape, untagged.names) == (None, (0, 2), {})
    # With SaveAll, Gmsh writes no groups in format 2.2.
    assert (save_all.names, lengths(save_all)) == (
        ({"left": 1}, {1: 1}) if label.startswith("41") else ({}, {})
    )
    assert (lengths(two_groups), set(two_groups.cell_tags)) == ({1: 1, 2: 4, 3: 6}, {7})


@pytest.mark.parametrize(("name", "cell_type"), [("tetra10", "tetra"), ("hexahedron",) * 2])
def test_a_box(name, cell_type):
    mesh = read_mesh_data(FIXTURES / f"{name}.msh")
    reference = meshio.gmsh.read(FIXTURES / f"{name}.msh")
    corners = reference.cells_dict[name][:, : mesh.cells.shape[1]]
    np.testing.assert_array_equal(mesh.points[mesh.cells], reference.points[corners])
    assert (mesh.cell_type, mesh.names, set(mesh.cell_tags)) == (cell_type, {"inlet": 4}, {9})
    assert len(mesh.facets) == len(reference.cells[0]) and not mesh.points[mesh.facets, 0].any()


def test_gmsh_text_saved_on_windows(tmp_path):
    text = (FIXTURES / "tagged_41_text.msh").read_text()
    (tmp_path / "a.MSH").write_text(text, encoding="utf-16", newline="\r\n")
    assert lengths(read_mesh_data(tmp_path / "a.MSH")) == {1: 1, 2: 4}


@pytest.mark.parametrize("label", FORMATS)
def test_truncated(tmp_path, label, capfd):
    content = (FIXTURES / f"tagged_{label}.msh").read_bytes()
    for length in range(40, len(content) - 2, 23):
        (tmp_path / "cut.msh").write_bytes(content[:length])
        with pytest.raises(InputError, match=r"cut\.msh.*truncated"):
            read_mesh_data(tmp_path / "cut.msh")
    assert capfd.readouterr() == ("", "")


def test_faulty_gmsh_files(tmp_path):
    with pytest.raises(InputError, match=r"no 2D or 3D cells.*physical group"):
        read_mesh_data(FIXTURES / "boundary_only.msh")
    text = (FIXTURES / "tagged_22_text.msh").read_text()
    for old, new, message in [
        ("$Nodes\n8", f"$Nodes\n{10**14}", "GB of memory"),
        ("$Nodes\n8\n1 ", "$Nodes\n8\n77 ", "uses node 1"),
        ("2.2 0 8", "4 0 8", "format 4;"),
    ]:
        (tmp_path / "a.msh").write_text(text.replace(old, new))
        with pytest.raises(InputError, match=message):
            read_mesh_data(tmp_path / "a.msh")


@pytest.mark.parametrize("storage", ["HDF", "XML"])
def test_xdmf_from_meshio(tmp_path, storage):
    points = np.vstack([[9, 9, 9], SQUARE + 5e6])
    cells = [("vertex", [[0]]), ("line", [[1, 2], [2, 4]]), ("triangle", np.add(HALVES, 1))]
    data = {"gmsh:physical": [[1], [5, 6], [7, 8]], "gmsh:geometrical": [[1], [1, 1], [1, 1]]}
    meshio.Mesh(points, cells, cell_data=data).write(tmp_path / "a.xdmf", data_format=storage)
    mesh = read_mesh_data(tmp_path / "a.xdmf")
    np.testing.assert_array_equal(mesh.points, SQUARE[:, :2] + 5e6)
    assert (mesh.cells.tolist(), mesh.cell_tags.tolist()) == (HALVES, [7, 8])
    assert (mesh.facets.tolist(), mesh.facet_tags.tolist()) == ([[0, 1]], [5])


def test_xdmf_without_its_heavy_data(tmp_path):
    meshio.Mesh(SQUARE, [("triangle", HALVES)]).write(tmp_path / "a.xdmf")
    (tmp_path / "a.h5").unlink()
    with pytest.raises(InputError, match=r"a\.xdmf.*a\.h5 does not exist"):
        read_mesh_data(tmp_path / "a.xdmf")


def test_xdmf_from_dolfinx(tmp_path):
    run_code(
        """
        import importlib.util, sys
        if not importlib.util.find_spec("dolfinx"):
            sys.exit()
        from mpi4py import MPI
        from dolfinx import fem, io, mesh

        for encoding, cell in [("HDF5", "triangle"), ("ASCII", "quadrilateral")]:
            square = mesh.create_unit_square(MPI.COMM_SELF, 3, 2, mesh.CellType[cell])
            left = mesh.locate_entities_boundary(square, 1, lambda x: x[0] == 0)
            square.topology.create_connectivity(1, 2)
            with io.XDMFFile(square.comm, f"{cell}.xdmf", "w", io.XDMFFile.Encoding[encoding]) as f:
                f.write_mesh(square)
                f.write_meshtags(mesh.meshtags(square, 1, left, 7), square.geometry)
                if encoding == "HDF5":
                    f.write_function(fem.Function(fem.functionspace(square, ("DG", 0))))
        """,
        cwd=tmp_path,
    )
    if not list(tmp_path.iterdir()):
        pytest.skip("DOLFINx is not installed")
    for name, count in [("triangle", 12), ("quadrilateral", 6)]:
        mesh = read_mesh_data(tmp_path / f"{name}.xdmf")
        assert (len(mesh.cells), mesh.cell_tags, lengths(mesh)) == (count, None, {7: 1})
        assert area(mesh) == pytest.approx(1)
        assert not mesh.points[mesh.facets, 0].any()


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (SQUARE, [("triangle", HALVES), ("quad", [[0, 1, 2, 3]])], r"mixed.*\(quad, triangle\)"),
        (SQUARE[:, [0, 2, 1]], [("triangle", HALVES)], "not flat"),
        (SQUARE, [("triangle", [[0, 1, 2], [0, 2, 2]])], "degenerate.*cell 2"),
        (SQUARE[:, [0, 0]] + 5e6, [("triangle", HALVES)], "2 degenerate"),
        (SQUARE, [("quad", [[0, 1, 3, 2]])], "degenerate"),
        (SQUARE, [("tetra", [[0, 1, 2, 3]])], "degenerate"),
        (SQUARE, [("triangle", [[0, 1, 4]])], "corrupt"),
        (SQUARE, [("pyramid", [[0, 1, 2, 3, 0]])], "pyramid cells"),
    ],
)
def test_unusable_meshes(tmp_path, points, cells, message):
    meshio.Mesh(points, cells).write(tmp_path / "a.xdmf")
    with pytest.raises(InputError, match=rf"a\.xdmf.*{message}"):
        read_mesh_data(tmp_path / "a.xdmf")


def test_periodic_boundaries_are_warned_of(tmp_path):
    text = (FIXTURES / "tagged_22_text.msh").read_text()
    (tmp_path / "a.msh").write_text(text + "$Periodic\n1\n1 2 4\n1\n2 1\n$EndPeriodic\n")
    with pytest.warns(UserWarning, match="periodic boundaries are not supported"):
        read_mesh_data(tmp_path / "a.msh")
