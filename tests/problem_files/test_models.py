"""Each model from a problem file is the one from Python."""

import numpy as np
import pytest
from kriging import GRID, KIT, KNOWN, NODES, SCALE, SENSORS, SIZE, TIMES, Survey
from meshing import write_box
from projects import solve, write_table
from scipy.io import savemat

import pde_m3c as m3c
from pde_m3c.cli import main
from pde_m3c.problem_files.problem import read_problem

ON_GRID = f"""
grid = {{ shape = [13, 11], spacing = {GRID.spacing.tolist()} }}
forward = {{ kind = "points", file = "d.csv", between_nodes = false }}
"""
PRIOR = 'prior = { std = "estimate", length = "estimate" }\n'
NOISE = 'noise = { variance = "estimate" }\n'
FILES = {
    "covariates": ON_GRID
    + PRIOR
    + NOISE
    + 'covariates = { level = 1, east = "east", kit = { groups = "kit", reference = 0 } }',
    "sum": ON_GRID
    + NOISE
    + """[prior]
    kind = "sum"
    broad = { nu = 2.5, std = "estimate", length = "estimate" }
    fine = { std = "estimate", length = 0.1 }""",
    "points and nu": NOISE
    + """unknowns = { file = "nodes.csv" }
    forward = { kind = "matrix", file = "a.mat", variable = "A" }
    prior = { nu = "estimate", std = "estimate", length = 0.3 }""",
    "angle and scale": ON_GRID
    + NOISE
    + """[prior]
    nu = 1.5
    std = "estimate"
    length = ["estimate", "estimate"]
    angle = "estimate"
    scale = { file = "nodes.csv", column = "scale" }""",
    "known correlation": ON_GRID
    + PRIOR
    + """[noise]
    variance = "estimate"
    groups = "kit"
    correlation = { file = "a.mat", variable = "C" }""",
    "noise in time": ON_GRID
    + PRIOR
    + 'noise = { variance = "estimate", positions = "t", length = "estimate", series = "kit" }',
    "missing": ON_GRID + PRIOR + NOISE,
}


def project(folder, text, data, missing=False):
    x, y = SENSORS.T
    write_table(folder / "d.csv", x=x, y=y, t=TIMES, kit=KIT, east=x + 500, b=data)
    write_table(folder / "nodes.csv", x=NODES[:, 0], y=NODES[:, 1], scale=SCALE)
    savemat(folder / "a.mat", {"A": m3c.point_matrix(GRID, SENSORS), "C": KNOWN})
    option = ', missing = "skip"' * missing
    (folder / "p.toml").write_text(f'data = {{ file = "d.csv", column = "b"{option} }}\n{text}')
    return folder / "p.toml"


@pytest.mark.parametrize("name", FILES)
def test_the_file_gives_the_same_objective(tmp_path, name):
    case = Survey(name)
    file = project(tmp_path, FILES[name], case.problem.as_given(case.data), name == "missing")
    assert m3c.objective(read_problem(file), case.true) == pytest.approx(case.objective(case.true))


def test_a_covariance_is_added_to_the_stated_variances(tmp_path):
    case, theta = Survey("known correlation"), {"prior.std": 1.0, "prior.length": 0.4}
    noise = 'noise = { std = "t", covariance = { file = "a.mat", variable = "C" } }'
    case.noise = lambda _: KNOWN + np.diag(TIMES**2)
    problem = read_problem(project(tmp_path, ON_GRID + PRIOR + noise, case.data))
    assert m3c.objective(problem, theta) == pytest.approx(case.objective(theta))


def test_gaps_as_people_write_them_are_skipped_on_request_and_else_name_the_option(
    tmp_path, capsys
):
    text = ON_GRID + PRIOR + 'noise = { std = "t", groups = "kit" }\ncovariates = { e = "east" }'
    file, table = project(tmp_path, text, np.ones(SIZE)), tmp_path / "d.csv"
    lines = table.read_text().splitlines()
    for row, mark in zip((1, 5, 9), ("", "NA", "#N/A"), strict=True):
        lines[row] = lines[row].rpartition(",")[0] + "," + mark
    lines[20] = "0.5,,NaN,,-,nan"
    table.write_text("\n".join(lines))
    assert main(["check", str(file)]) == 2
    message = capsys.readouterr().err
    assert "row 2, column 'b'" in message and 'missing = "skip"' in message
    file.write_text(file.read_text().replace('column = "b"', 'column = "b", missing = "skip"'))
    assert np.flatnonzero(~read_problem(file).kept).tolist() == [0, 4, 8, 19]
    table.write_text("\n".join([*lines[:-1], "0.5,,1,0,1,1"]))
    with pytest.raises(m3c.InputError, match="row 131, column 'y': the value is missing"):
        read_problem(file)


def test_stations_with_no_grid_and_a_comparison_of_their_folders(tmp_path, capsys):
    text = 'unknowns = { file = "d.csv" }\nforward = { kind = "points", file = "d.csv" }\n' + NOISE
    data, folders = Survey("covariates").data, []
    for name, length in (("round", '"estimate"'), ("long", '{ x = "estimate", y = 9 }')):
        folders.append(tmp_path / name)
        folders[-1].mkdir()
        model = f'prior = {{ std = "estimate", length = {length} }}\ncovariates = {{ level = 1 }}'
        result = solve(project(folders[-1], text + model, data))
    assert "prior.length_x" in result.theta and list(result.coefficients) == ["level"]
    np.testing.assert_array_equal(result.posterior.coordinates, SENSORS)
    assert main(["compare", *(str(folder / "out") for folder in folders)]) == 0
    assert capsys.readouterr().out.splitlines()[1].startswith(str(folders[0]))


def test_a_sum_on_a_mesh_writes_its_parts(tmp_path):
    pytest.importorskip("pde_m3c.fem", exc_type=ImportError)
    import meshio

    write_box(tmp_path / "box.msh", (0, 0), (1, 1), (8, 8))
    text = """mesh = { file = "box.msh" }
    forward = { kind = "points", file = "d.csv" }
    noise = { variance = 0.1 }
    [prior]
    kind = "sum"
    broad = { std = 1, length = 0.4 }
    grain = { kind = "white", std = 1 }"""
    posterior = solve(project(tmp_path, text, Survey("sum").data)).posterior
    stored = meshio.read(tmp_path / "out" / "fields.xdmf").point_data
    np.testing.assert_allclose(stored["part.broad"] + stored["part.grain"], posterior.mean)


@pytest.mark.parametrize(
    ("length", "names"),
    [
        ('[0.4, "estimate"]', ["prior.length_y"]),
        ('[{ start = 0.4 }, "estimate"]', ["prior.length_x", "prior.length_y"]),
        ('["estimate", "estimate"]', ["prior.length"]),
    ],
)
def test_a_list_of_lengths_may_mix_the_ways_to_write_one(tmp_path, length, names):
    (tmp_path / "d.csv").write_text("x,y,b\n0.1,0.1,1\n0.3,0.2,2\n")
    rest = 'data = { file = "d.csv", column = "b" }\nnoise = { variance = 1 }\n'
    (tmp_path / "p.toml").write_text(f"{ON_GRID}{rest}prior = {{ std = 1, length = {length} }}")
    assert list(read_problem(tmp_path / "p.toml").parameters) == names
