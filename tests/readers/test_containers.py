"""Workbooks, compressed files, NetCDF, MATLAB's structs, and the meshes of other programs."""

import bz2
import gzip
import lzma
import tarfile
import zipfile

import h5py
import meshio
import numpy as np
import pytest
import xarray
import xlsxwriter
from launching import ROOT
from scipy import sparse
from scipy.io import savemat

from pde_m3c import InputError
from pde_m3c.errors import InputWarning
from pde_m3c.linalg import memory
from pde_m3c.readers.arrays import read_array, read_matrix, read_vector, variables
from pde_m3c.readers.meshes import read_mesh_data
from pde_m3c.readers.tables import read_table

TEXT = "depth;Größe\n1,5;2\n2,25;-3\n"
MESH = ROOT / "tests" / "fixtures" / "meshes" / "tagged_22_text.msh"


def write_book(path, **sheets):
    with xlsxwriter.Workbook(path) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 1, row)
    return path


def test_a_sheet_is_read_as_a_text_table_is(tmp_path):
    rows = [["Survey of 3 May"], [], ["x", "Ort", "value"], ["m", "", "ns"]]
    rows += [[1.234, "Zürich", 1e-9], [2, "東京都内", "3.5"], [0.1 + 0.2, 7, None]]
    table = read_table(write_book(tmp_path / "a.xlsx", empty=[], readings=rows))
    np.testing.assert_allclose(table.numbers("x"), [1.234, 2, 0.3])
    np.testing.assert_array_equal(table.numbers("value", gaps=True), [1e-9, 3.5, np.nan])
    assert table.labels("ort") == ["Zürich", "東京都内", "7"]
    with pytest.raises(InputError, match="row 7, column 'value': the value is missing"):
        table.numbers("value")


def test_a_sheet_is_chosen_by_name_or_number_and_never_by_guess(tmp_path):
    path = write_book(tmp_path / "a.xlsx", one=[[1], [2]], two=[[3.5], [4]])
    for sheet in ("two", 2):
        assert read_table(path, sheet=sheet).numbers(2).tolist() == [3.5, 4]
    for sheet, message in ((None, "choose one with `sheet`"), (3, "no sheet 3; its sheets")):
        with pytest.raises(InputError, match=message):
            read_table(path, sheet=sheet)


def test_a_stray_cell_far_away_is_refused_before_it_fills_the_memory(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write("A1", 1)
        sheet.write("XFD1048576", 1)
    with pytest.raises(InputError, match="stray cells"):
        read_table(tmp_path / "a.xlsx")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_a_compressed_table_is_the_plain_one(tmp_path, encoding):
    content = TEXT.encode(encoding)
    for name, module in (("a.csv.gz", gzip), ("a.bz2", bz2), ("misnamed.csv", lzma)):
        (tmp_path / name).write_bytes(module.compress(content))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("folder/a.csv", content)
        archive.writestr("__MACOSX/folder/._a.csv", b"\0")
    for path in tmp_path.iterdir():
        assert read_vector(path, column="depth").tolist() == [1.5, 2.25]
        assert read_table(path).names == ["depth", "Größe"]


def test_other_archives_are_refused_with_the_remedy(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text(TEXT * 1000, encoding="utf-8")
    with tarfile.open(tmp_path / "a.tar.gz", "w:gz") as archive:
        archive.add(tmp_path / "a.csv")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", TEXT)
        archive.writestr("b.csv", TEXT)
    (tmp_path / "a.npy.gz").write_bytes(gzip.compress(b"\x93NUMPY"))
    for name in ("a.tar.gz", "a.zip", "a.npy.gz"):
        with pytest.raises(InputError, match="unpack it first"):
            read_array(tmp_path / name)
    (tmp_path / "b.gz").write_bytes(gzip.compress(b"1\n" * 10**6))
    monkeypatch.setattr(memory, "memory_per_rank", lambda: 10**6)
    with pytest.raises(InputError, match=r"unpacking .* needs about"):
        read_table(tmp_path / "b.gz")


@pytest.mark.parametrize(
    "text",
    [
        "x,t\n-,-\n1,2\n3,4\n",
        "x;t\n—;—\n1;2\n3;4\n",
        "x,t\nm,-\n1,2\n3,4\n",
        "x   t\n--- ---\n1   2\n3   4\n",
        "=====\nx t\n=====\n1 2\n3 4\n",
        "| x | t |\n|--:|---|\n| 1 | 2 |\n| 3 | 4 |\n",
    ],
)
def test_dashes_under_the_header_are_no_data(tmp_path, text):
    (tmp_path / "a.txt").write_text(text, encoding="utf-8")
    assert read_table(tmp_path / "a.txt").numbers("t", gaps=True).tolist() == [2, 4]


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_is_unpacked_as_xarray_unpacks_it(tmp_path, engine):
    values = np.array([[280.5, np.nan, 281], [290, 291.25, 279]])
    packing = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 280, "_FillValue": -99}
    stored = xarray.Dataset({"t": (("lat", "lon"), values)}, {"lat": [1, 2], "lon": [5.0, 6, 7]})
    stored.to_netcdf(tmp_path / "a.nc", engine=engine, encoding={"t": packing})
    np.testing.assert_array_equal(read_array(tmp_path / "a.nc", variable="t", gaps=True), values)
    assert variables(tmp_path / "a.nc") == {"t": (2, 3), "lat": (2,), "lon": (3,)}
    with pytest.raises(InputError, match="'t' has 1 NaN"):
        read_array(tmp_path / "a.nc", variable="t")


@pytest.mark.parametrize("compressed", [False, True])
def test_a_structs_fields_are_variables(tmp_path, compressed):
    inner = {"angles": np.arange(3.0), "name": "disc", "A": sparse.eye_array(3, 4), "none": []}
    scan = {"sinogram": np.arange(6, dtype=np.int16).reshape(2, 3), "setup": inner}
    savemat(path := tmp_path / "a.mat", {"scan": scan, "other": 1}, do_compression=compressed)
    assert read_array(path, variable="scan.sinogram").tolist() == [[0, 1, 2], [3, 4, 5]]
    assert read_vector(path).tolist() == [0, 1, 2]
    assert read_matrix(path, "scan.setup.A").sum() == 3
    with pytest.raises(
        InputError, match=r"'scan' is not a numeric array.*'scan\.sinogram' \(2, 3\)"
    ):
        read_array(path, variable="scan")


def test_so_are_those_of_version_7_3(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file.create_group("scan").attrs["MATLAB_class"] = np.bytes_("struct")
        file.create_dataset("scan/b", data=[[1.0, 2, 3]]).attrs["MATLAB_class"] = np.bytes_(
            "double"
        )
    assert read_array(tmp_path / "a.mat", variable="scan.b").tolist() == [[1], [2], [3]]


def assert_same_mesh(path, **options):
    found, expected = read_mesh_data(path, **options), read_mesh_data(MESH)
    np.testing.assert_allclose(found.points[found.cells], expected.points[expected.cells])
    return found, expected


def test_gmshs_version_may_have_more_digits_and_the_file_be_compressed(tmp_path):
    text = MESH.read_text().replace("2.2 0 8", "2.200000 0 8")
    assert "2.200000" in text
    (tmp_path / "a.msh.gz").write_bytes(gzip.compress(text.encode()))
    assert_same_mesh(tmp_path / "a.msh.gz")


@pytest.mark.parametrize(("name", "binary"), [("a.vtu", True), ("a.vtk", True), ("a.vtk", False)])
def test_a_vtk_mesh_has_its_cells_and_tags(tmp_path, name, binary):
    data = read_mesh_data(MESH)
    cells = [("line", data.facets), (data.cell_type, data.cells)]
    tags = {
        "CellEntityIds": [data.facet_tags, data.cell_tags],
        "rank": [data.facet_tags * 0, data.cell_tags * 0],
    }
    meshio.Mesh(np.pad(data.points, ((0, 0), (0, 1))), cells, cell_data=tags).write(
        tmp_path / name, binary=binary
    )
    found, expected = assert_same_mesh(tmp_path / name)
    np.testing.assert_array_equal(found.facet_tags, expected.facet_tags)
    np.testing.assert_array_equal(found.cell_tags, expected.cell_tags)
    assert not read_mesh_data(tmp_path / name, tags=["rank"]).cell_tags.any()


@pytest.mark.parametrize("tags", ["facet", "physical"])
def test_a_dolfin_mesh_is_read_and_its_unread_tags_are_named(tmp_path, tags):
    data = read_mesh_data(MESH)
    meshio.dolfin.write(
        str(tmp_path / "a.xml"), meshio.Mesh(data.points, [("triangle", data.cells)])
    )
    (tmp_path / "b.xml.gz").write_bytes(gzip.compress((tmp_path / "a.xml").read_bytes()))
    assert_same_mesh(tmp_path / "b.xml.gz")
    (tmp_path / f"a_{tags}_region.xml").write_text("<dolfin/>")
    with pytest.warns(InputWarning, match="tags .* are not read"):
        assert_same_mesh(tmp_path / "a.xml")
