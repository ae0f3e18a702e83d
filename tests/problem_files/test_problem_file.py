"""`pde-m3c run` and `check`: every kind of forward model, any units, and bad input."""

import json

import meshio
import numpy as np
import pytest
from launching import ROOT
from meshing import write_box
from PIL import Image
from projects import points_project, solve, wavy_readings, write_table
from scipy.io import savemat

import pde_m3c as m3c
from pde_m3c.cli import main
from pde_m3c.problem_files.problem import read_problem
from pde_m3c.problems.super_resolution import super_resolution


def need_fem():
    return pytest.importorskip("pde_m3c.fem", exc_type=ImportError)


@pytest.mark.parametrize("domain", ["grid", "mesh"])
@pytest.mark.parametrize("method", ["exact", "m3c"])
@pytest.mark.slow_after_first
def test_units_and_map_coordinates_only_rescale_the_answer(tmp_path, method, domain):
    results = []
    for scale, offset in ((1, 0), (1e-9, 0), (1e6, 5e6)):
        mesh = None
        if domain == "mesh":
            need_fem()
            write_box(tmp_path / "box.msh", (offset, offset), (offset + 2, offset + 1), (20, 10))
            mesh = 'mesh = { file = "box.msh" }'
        result = solve(points_project(tmp_path, scale, offset, mesh), "--method", method)
        theta = np.array(list(result.theta.values())) / [scale**2, scale, 1, scale]
        results.append(np.r_[theta, result.posterior.mean / scale, result.posterior.std / scale])
    np.testing.assert_allclose(results[1:], [results[0]] * 2, rtol=1e-4)


def test_the_output_folder_has_the_promised_files_and_keys(tmp_path):
    solve(points_project(tmp_path), "--seed", "3")
    record = json.loads((tmp_path / "out" / "result.json").read_text())
    assert (record["format"], record["status"], record["method"], record["seed"]) == (
        1,
        "converged",
        "exact",
        3,
    )
    assert (
        record["theta"].keys()
        == record["theta_std"].keys()
        == {"noise.variance", "prior.std", "prior.length", "prior.mean"}
    )
    assert (
        record["counts"].keys()
        == record["std_cost"]["counts"].keys()
        == {"forward", "adjoint", "prior"}
    )
    assert (
        record["seconds"] > 0
        and record["history"]
        and record["versions"]["pde_m3c"] == m3c.__version__
    )
    with np.load(tmp_path / "out" / "fields.npz") as fields:
        assert fields["mean"].shape == fields["std"].shape == (231,)
        np.testing.assert_allclose(fields["coordinates"][[1, 11]], [[0, 0.1], [0.1, 0]])
    with Image.open(tmp_path / "out" / "summary.png") as picture:
        assert picture.width > 600


@pytest.mark.parametrize("domain", ["C", "F", "mesh"])
def test_a_matrix_and_a_mean_follow_the_users_order(tmp_path, domain):
    generator = np.random.default_rng(0)
    matrix, data, mean = (
        generator.standard_normal((9, 12)),
        generator.standard_normal(9),
        generator.standard_normal(12),
    )
    savemat(tmp_path / "it's $x$.mat", {"A": matrix, "b": data, "s": np.full(9, 0.5)})
    if domain == "mesh":
        need_fem()
        points, table = (
            write_box(tmp_path / "box.msh", (0, 0), (3, 2), (3, 2)),
            'mesh = { file = "box.msh" }',
        )
    else:
        points = np.indices((4, 3)).reshape(2, -1, order=domain).T
        table = f'grid = {{ shape = [4, 3], spacing = 1, order = "{domain}" }}'
    np.save(tmp_path / "mean.npy", mean if domain == "mesh" else mean.reshape(4, 3, order=domain))
    (tmp_path / "p.toml").write_text(f"""{table}
        data = {{ file = "it's $x$.mat", variable = "b" }}
        forward = {{ kind = "matrix", file = "it's $x$.mat", variable = "A" }}
        prior = {{ kind = "white", std = 2, mean = "mean.npy" }}
        noise = {{ std = "s" }}""")
    posterior = solve(tmp_path / "p.toml").posterior
    expected = mean + 4 * matrix.T @ np.linalg.solve(
        4 * matrix @ matrix.T + np.eye(9) / 4, data - matrix @ mean
    )
    np.testing.assert_allclose(posterior.mean, expected, atol=1e-7)
    np.testing.assert_allclose(posterior.coordinates, points, atol=1e-12)
    if domain == "mesh":
        stored = meshio.read(tmp_path / "out" / "fields.xdmf")
        np.testing.assert_allclose(
            np.c_[stored.points[:, :2], stored.point_data["mean"]],
            np.c_[points, expected],
            atol=1e-7,
        )


def test_each_sensor_group_gets_its_own_variance(tmp_path):
    file = points_project(
        tmp_path,
        model='prior = { std = 1, length = 1 }\nnoise = { variance = "estimate", groups = "kit" }',
    )
    x, y, _ = wavy_readings(600)
    kit = np.arange(600) % 2
    write_table(
        tmp_path / "readings.csv",
        x=x,
        y=y,
        kit=kit,
        value=x + (1 + 4 * kit) * np.random.default_rng(1).standard_normal(600),
    )
    assert solve(file).theta["noise.variance"] == pytest.approx([1, 25], rel=0.25)


def test_super_resolution_from_image_files(tmp_path):
    example = super_resolution(size=32, frames=2, factor=2)
    for k, frame in enumerate(example.problem.data.reshape(3, 16, 16)):
        Image.fromarray(frame.astype(np.float32)).save(tmp_path / f"{k}.tif")
    (tmp_path / "p.toml").write_text("""
        data = { file = ["0.tif", "1.tif", "2.tif"] }
        forward = { kind = "super-resolution", factor = 2 }
        prior = { kind = "white", std = 25 }
        noise = { std = 0.37 }""")
    warps = solve(tmp_path / "p.toml").theta["forward.warps"]
    np.testing.assert_allclose(warps, example.true_theta["forward.warps"], atol=0.01)


@pytest.mark.parametrize(
    ("wind", "name"),
    [
        ("velocity = { start = [0.1, 0.2] }", "forward.velocity"),
        (
            "flow = { viscosity = 0.05, centres = [[0.3, 0.6]], amplitude = { start = 0.5 }, "
            "walls = { left = [0, 1] } }",
            "forward.amplitude",
        ),
    ],
)
def test_advection_diffusion_from_a_file_passes_its_check(tmp_path, capsys, wind, name):
    need_fem()
    write_table(tmp_path / "s.csv", x=[0.1, 0.4, 0.9], y=[0.5, 0.7, 0.3])
    write_table(tmp_path / "b.csv", c=np.arange(6))
    (tmp_path / "p.toml").write_text(f"""
        data = {{ file = "b.csv" }}
        mesh = {{ file = {json.dumps(str(ROOT / "meshes" / "buildings.msh"))} }}
        prior = {{ nu = 1, std = 1, length = 0.2 }}
        noise = {{ variance = 0.1 }}
        [forward]
        kind = "advection-diffusion"
        file = "s.csv"
        times = [0.5, 1]
        steps = 4
        diffusivity = {{ start = 0.01 }}
        dirichlet = ["top", 3]
        {wind}""")
    assert main(["check", str(tmp_path / "p.toml")]) == 0
    printed = capsys.readouterr().out
    assert (
        f"ok     derivative in {name}" in printed
        and "ok     derivative in forward.diffusivity" in printed
    )


def test_a_spreadsheets_file_gives_the_clean_files_problem(tmp_path):
    file = points_project(tmp_path)
    clean = read_problem(file)
    rows = (tmp_path / "readings.csv").read_text().replace(",", ";").replace(".", ",").splitlines()
    (tmp_path / "readings.csv").write_bytes(
        "\r\n".join(["Survey März", "", " X ;Y; Value", *rows[1:], ""]).encode("utf-16")
    )
    file.write_bytes(file.read_text().encode("utf-8-sig"))
    np.testing.assert_array_equal(read_problem(file).data, clean.data)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("length =", "lenght =", "prior.lenght is not a known key; the nearest is 'length'"),
        ("noise =", "nosie =", "the nearest is 'noise'"),
        ('"points"', '"point"', "the nearest is 'points'"),
        ('"value"', '"valeu"', "readings.csv"),
        ('file = "readings.csv", c', 'file = "gone.csv", c', "gone.csv does not exist"),
        ("[21, 11]", "[100000, 100000]", "GB of memory"),
        ("[21, 11]", "[11, 11]", "is outside the grid"),
        ("[21, 11]", "[21.5, 11]", "whole number"),
        ("[21, 11]", "[[21], 11]", "grid.shape must be"),
        ("0.1,", '"0.1",', "grid.spacing must be a number"),
        ('std = "estimate"', "std = -1", "prior.std must be positive"),
        ('std = "estimate"', "std = nan", "NaN"),
        (
            'std = "estimate"',
            "std = { start = 5, bounds = [1, 2] }",
            "prior.std: the start 5.0 is outside its bounds",
        ),
        (
            'std = "estimate"',
            'std = { prior = { kind = "gamma", shape = 2 } }',
            "prior.std.prior.rate is missing",
        ),
        ('std = "estimate"', "std = \"__import__('os')\"", "prior.std must be numbers"),
        ('length = "estimate"', "length = [1, 2, 3]", "one number or 2 numbers"),
        (
            'mean = "estimate"',
            'mean = { file = "readings.csv", column = "x" }',
            "has shape (70,), but the unknowns have shape (21, 11)",
        ),
        ('variance = "estimate"', 'std = "estimate"', 'write variance = "estimate"'),
        ("grid =", "grid ", "not valid TOML"),
    ],
)
def test_bad_input_exits_with_2_names_the_cause_and_leaves_earlier_output(
    tmp_path, capsys, old, new, message
):
    file, out = points_project(tmp_path), tmp_path / "out"
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))
    out.mkdir()
    for name in ("result.json", "checkpoint.npz"):
        (out / name).write_text("earlier")
    assert main(["run", str(file), "--out", str(out), "--overwrite"]) == 2
    assert message in capsys.readouterr().err
    assert (out / "result.json").read_text() == (out / "checkpoint.npz").read_text() == "earlier"


def test_a_negative_std_names_its_row(tmp_path):
    file = points_project(tmp_path, model='prior = { std = 1, length = 1 }\nnoise = { std = "s" }')
    write_table(tmp_path / "readings.csv", x=[1, 1], y=[1, 1], value=[1, 2], s=[1, -3])
    with pytest.raises(
        m3c.InputError,
        match=r"readings.csv, row 3, column 's': a noise std must be positive, not -3",
    ):
        read_problem(file)


def test_not_converging_exits_with_3_and_still_writes(tmp_path, capsys):
    assert (
        main(
            [
                "run",
                str(points_project(tmp_path)),
                "--out",
                str(tmp_path / "o"),
                "--max-iterations",
                "1",
                "--quiet",
            ]
        )
        == 3
    )
    printed = capsys.readouterr()
    assert "not converged: iteration limit" in printed.err and not printed.out
    assert not m3c.load(tmp_path / "o").converged
