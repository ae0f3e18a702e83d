"""Whatever is done to a file, our own parsers give a result or an `InputError`."""

import warnings
from contextlib import suppress

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from launching import ROOT
from projects import points_project
from scipy import sparse
from scipy.io import mmwrite, savemat

from pde_m3c import InputError
from pde_m3c.problem_files.problem import read_problem
from pde_m3c.readers.arrays import read_array
from pde_m3c.readers.meshes import read_mesh_data

MESHES = ROOT / "tests" / "fixtures" / "meshes"
PIECES = [
    b"",
    b"\n",
    b",",
    b'"',
    b" ",
    b"-",
    b"9" * 12,
    b"1e999",
    b"nan",
    b"\0",
    b"\xff\xff\xff\x7f",
]
PIECES += [b"#", b"$End", b"<", b".", b"0", b"[", b"\x0e", b"1" * 3000, b" " * 3000, b"-," * 1500]


def damaged(content, rng):
    """With a few pieces replaced, repeated, dropped or flipped."""
    for _ in range(rng.integers(1, 4)):
        at, length = rng.integers(len(content) + 1), int(rng.choice([0, 1, 1, 4, 30, 10**4]))
        piece, old = PIECES[rng.integers(len(PIECES))], content[at : at + length]
        new = [piece, 2 * old, rng.bytes(min(length, 4)), piece[: len(old)].ljust(len(old))]
        content = content[:at] + new[rng.integers(4)] + content[at + length :]
    return content


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    (folder / "a.csv").write_text('Title\nx;"y, m";t\n-;m;ns\n' + "1,5;2;3e-2\n4;5,25;6\n" * 4)
    (folder / "a.eas").write_text("title\n3\nx\ny\nt\n" + "1 2 3.5\n" * 5)
    savemat(folder / "a.mat", {"s": {"name": "a", "t": sparse.eye_array(3), "u": np.ones(3)}})
    mmwrite(folder / "a.mtx", sparse.eye_array(4))
    for name in ("tagged_22_text", "tagged_22_binary", "tagged_41_text", "tagged_41_binary"):
        (folder / f"{name}.msh").write_bytes((MESHES / f"{name}.msh").read_bytes())
    mesh = meshio.Mesh(np.eye(3, 2), [("triangle", [[0, 1, 2]])], cell_data={"tag": [[1]]})
    meshio.xdmf.write(folder / "a.xdmf", mesh, data_format="XML")
    points_project(folder)
    return {path: path.read_bytes() for path in sorted(folder.iterdir()) if path.stem != "readings"}


def read(path):
    choice = {
        ".csv": {"column": "t"},
        ".eas": {"column": 3},
        ".mat": {"variable": "s.t"},
        ".mtx": {},
    }
    if path.suffix in choice:
        return np.isfinite(read_array(path, **choice[path.suffix])).all()
    if path.suffix == ".toml":
        return np.isfinite(read_problem(path).data).all()
    mesh = read_mesh_data(path)
    return np.isfinite(mesh.points[mesh.cells]).all()


@given(st.integers(0, 2**32))
def test_a_damaged_file_gives_numbers_or_a_message(samples, seed):
    rng = np.random.default_rng(seed)
    for path, content in samples.items():
        path.write_bytes(content)
        assert read(path)
        for _ in range(15):
            path.write_bytes(damaged(content, rng))
            with suppress(InputError), warnings.catch_warnings(action="ignore"):
                assert read(path)
