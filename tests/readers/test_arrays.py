"""Matrices and vectors in every format."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from launching import shared_file

from pde_m3c.errors import InputError
from pde_m3c.readers.arrays import read_array, read_matrix, read_vector

MATRIX = np.array([[1.0, 0, 2.5], [0, -3, 0]])
SPARSE = scipy.sparse.csc_array(MATRIX)
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def save_version_73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if scipy.sparse.issparse(value):
                item = file.create_group(name)
                item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                item["data"] = value.data
                item["ir"], item["jc"] = value.indices.astype("u8"), value.indptr.astype("u8")
            else:
                item = file.create_dataset(name, data=value.T)
            item.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = {
    "plain.mat": lambda path, value: scipy.io.savemat(path, {"A": value, "note": "text"}),
    "packed.mat": lambda path, value: scipy.io.savemat(path, {"A": value}, do_compression=True),
    "hdf5.mat": lambda path, value: save_version_73(path, A=value),
    "market.mtx": scipy.io.mmwrite,
}
DENSE = WRITERS | {
    "named.npz": lambda path, value: np.savez(path, A=value, scale=2.0),
    "single.npy": np.save,
    "rows.txt": np.savetxt,
    "rows.csv": lambda path, value: np.savetxt(path, value, delimiter=","),
}
SPARSE_WRITERS = WRITERS | {"sparse.npz": scipy.sparse.save_npz}


@pytest.mark.parametrize("name", DENSE)
def test_dense(tmp_path, name):
    path = tmp_path / name
    for value in (MATRIX, MATRIX.astype(np.float32), MATRIX.astype(np.int16)):
        DENSE[name](path, value)
        assert read_matrix(path).dtype == np.float64
        assert read_matrix(path).tolist() == read_array(path).tolist() == value.tolist()
    with pytest.raises(InputError, match=rf"{name}.*must be a vector.*\(2, 3\)"):
        read_vector(path)
    for value in (MATRIX[:1], MATRIX[:1].T):
        DENSE[name](path, value)
        assert read_vector(path).tolist() == [1, 0, 2.5]
    DENSE[name](path, np.where(MATRIX == 2.5, np.nan, MATRIX))
    with pytest.raises(InputError, match=f"{name}.*row 1, column 3"):
        read_matrix(path)
    DENSE[name](path, MATRIX * (1 + 1j))
    with pytest.raises(InputError, match=f"{name}.*complex"):
        read_matrix(path)


@pytest.mark.parametrize("name", SPARSE_WRITERS)
def test_sparse(tmp_path, name):
    path = tmp_path / name
    SPARSE_WRITERS[name](path, SPARSE)
    assert read_matrix(path).toarray().tolist() == read_array(path).tolist() == MATRIX.tolist()
    SPARSE_WRITERS[name](path, scipy.sparse.csc_array(np.where(MATRIX < 0, np.inf, MATRIX)))
    with pytest.raises(InputError, match=f"{name}.*row 2, column 2"):
        read_matrix(path)


@pytest.mark.parametrize("layout", ["csr", "coo", "bsr", "dia"])
def test_sparse_layouts(tmp_path, layout):
    scipy.sparse.save_npz(tmp_path / "A.npz", SPARSE.asformat(layout))
    assert read_matrix(tmp_path / "A.npz").toarray().tolist() == MATRIX.tolist()


@pytest.mark.parametrize("name", ["plain.mat", "hdf5.mat", "sparse.npz"])
@pytest.mark.parametrize("part", ["indices", "indptr"])
def test_corrupt_sparse_indices(tmp_path, name, part):
    broken = SPARSE.copy()
    broken.has_sorted_indices = True
    getattr(broken, part)[1] = 10**6
    SPARSE_WRITERS[name](tmp_path / name, broken)
    with pytest.raises(InputError, match=f"{name}.*corrupt"):
        read_matrix(tmp_path / name)


@pytest.mark.parametrize("name", [name for name in DENSE if not name.startswith("rows")])
def test_truncated(tmp_path, name):
    path = tmp_path / name
    DENSE[name](path, np.arange(400.0).reshape(20, 20))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=f"{name}.*truncated"):
        read_matrix(path)


def test_a_matlab_part_of_unknown_type(tmp_path):
    path = tmp_path / "A.mat"
    scipy.io.savemat(path, {"A": MATRIX})
    content = bytearray(path.read_bytes())
    content[-MATRIX.nbytes - 8] = 200
    path.write_bytes(content)
    with pytest.raises(InputError, match="corrupt"):
        read_matrix(path)


def test_choice_of_variable(tmp_path):
    path = tmp_path / "all.mat"
    scipy.io.savemat(path, {"A": SPARSE, "b": [1, 2], "x": [3, 4, 5], "options": {"n": 1}})
    assert read_matrix(path).shape == (2, 3)
    assert read_vector(path, variable="x").tolist() == [3, 4, 5]
    for options, message in [
        ({}, r"'b' \(1, 2\), 'x' \(1, 3\), 'options.n' \(1, 1\); choose one with `variable`"),
        ({"variable": "B"}, "no variable 'B'.*'b'"),
        ({"variable": "options"}, "not a numeric array"),
        ({"column": "b"}, "`column` is only for tables"),
    ]:
        with pytest.raises(InputError, match=message):
            read_vector(path, **options)


def test_choice_of_column(tmp_path):
    path = tmp_path / "times.csv"
    path.write_text("x;time\n1;2,5\n")
    assert read_vector(path, column="time").tolist() == read_array(path, column=2).tolist() == [2.5]
    with pytest.raises(InputError, match="'x', 'time'; choose one with `column`"):
        read_vector(path)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "A.npy", np.array([{}]))
    np.savez(tmp_path / "A.npz", A=np.array([{}]))
    with pytest.raises(InputError, match="pickled"):
        read_matrix(tmp_path / "A.npy")
    with pytest.raises(InputError, match="not a numeric array"):
        read_matrix(tmp_path / "A.npz", "A")


def test_a_size_that_cannot_fit(tmp_path):
    with (tmp_path / "A.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
        np.lib.format.write_array_header_1_0(file, header)
    (tmp_path / "entries.mtx").write_text(f"{BANNER}5 5 {10**13}\n1 1 1\n")
    (tmp_path / "rows.mtx").write_text(f"{BANNER}{10**13} 5 1\n1 1 1\n")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=f"{path.name}.*GB of memory"):
            read_matrix(path)


@pytest.mark.parametrize(
    ("entry", "message"),
    [("1 1 1,5", "line 3: '1,5'"), ("1 1 1 5", "line 3 has more"), ("3 1 1", "out of bounds")],
)
def test_faulty_matrix_market_entries(tmp_path, entry, message):
    (tmp_path / "A.mtx").write_text(f"{BANNER}2 2 1\n{entry}\n")
    with pytest.raises(InputError, match=message):
        read_matrix(tmp_path / "A.mtx")


def test_symmetric_matrix_market_from_windows(tmp_path):
    text = BANNER.replace("general", "symmetric") + "% a note\n2 2 2\n1 1 +1e+1\n2 1 .5"
    (tmp_path / "A.mtx").write_text(text, encoding="utf-16", newline="\r\n")
    assert read_array(tmp_path / "A.mtx").tolist() == [[10, 0.5], [0.5, 0]]


def test_the_seismic_problem_as_matlab_stores_it():
    path = shared_file("irtools_seismic_32.mat")
    matrix, data = read_matrix(path), read_vector(path, variable="b")
    noise = data - matrix @ read_vector(path, variable="x_true")
    assert matrix.shape == (1440, 1024)
    assert np.linalg.norm(noise) / np.linalg.norm(data) == pytest.approx(0.02, rel=0.01)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("sample", ["testmatlabstring_7_WIN64", "sqr"])
def test_a_matlab_object_beside_the_numbers_is_passed_over(tmp_path, sample, compressed):
    """SciPy ships files that MATLAB wrote, with a string and with a function."""
    source = Path(scipy.io.matlab.__file__).parent / "tests" / "data" / f"{sample}.mat"
    if not source.exists():
        pytest.skip("this SciPy has no test data")
    scipy.io.savemat(tmp_path / "a.mat", {"b": np.arange(4.0)}, do_compression=compressed)
    numbers = (tmp_path / "a.mat").read_bytes()
    (tmp_path / "a.mat").write_bytes(numbers[:128] + source.read_bytes()[128:] + numbers[128:])
    assert read_vector(tmp_path / "a.mat").tolist() == [0, 1, 2, 3]
