"""Published problems and field data, where `../shared/data` has them."""

import json
import runpy

import numpy as np
import pytest
from launching import ROOT, shared_file
from projects import solve
from scipy.io import loadmat

import pde_m3c as m3c
from pde_m3c.cli import main
from pde_m3c.problem_files.problem import read_problem
from pde_m3c.problems.seismic import seismic, unknown


@pytest.fixture
def irtools():
    return loadmat(shared_file("irtools_seismic_32.mat"), spmatrix=False)


@pytest.fixture
def problem(irtools):
    prior = m3c.GridMatern((32, 32), 1 / 31, std=unknown(0.25), length=unknown(1.0))
    return m3c.Problem(
        irtools["b"], irtools["A"], prior, m3c.Noise(unknown(3.0)), truth=irtools["x_true"]
    )


@pytest.mark.parametrize(
    ("theta", "value"), [((3, 0.25, 1), 798.88598802), ((1.0762e-4, 0.07, 0.2), -5493.41211791)]
)
def test_the_objective_has_the_published_values(problem, theta, value):
    assert m3c.objective(
        problem, dict(zip(problem.parameters, theta, strict=True))
    ) == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize(("method", "tolerance"), [("exact", 1e-4), ("m3c", 0.1), ("saa", 0.25)])
@pytest.mark.slow
def test_the_seismic_optimum_is_reached_and_its_ridge_is_named(problem, method, tolerance):
    result = m3c.estimate(problem, method)
    assert result.converged
    assert m3c.objective(problem, result.theta) == pytest.approx(-5690.0108, abs=tolerance)
    assert result.relative_error == pytest.approx(0.04956, abs=2e-4)
    assert "prior.std^2 / prior.length is known" in result.warnings[0]


def test_our_rays_are_those_of_ir_tools(irtools):
    ours = seismic(size=32).problem
    matrix = ours.forward.apply(np.eye(1024))
    # Their pixels run down each column from the top, and ours up.
    theirs = irtools["A"].toarray().reshape(-1, 32, 32)[:, :, ::-1].reshape(-1, 1024)
    weights = np.random.default_rng(0).uniform(size=1024)
    np.testing.assert_allclose(*(a[np.argsort(a @ weights)] for a in (matrix, theirs)), atol=1e-9)


RADAR = """
data = {{ file = {file}, column = "time" }}
forward = {{ kind = "rays", file = {file} }}
prior = {{ mean = 7.0, std = "estimate", length = "estimate" }}
noise = {{ variance = "estimate" }}
"""


def run_radar(folder, domain):
    file = json.dumps(str(shared_file("crosshole_radar.csv")))
    (folder / "radar.toml").write_text(RADAR.format(file=file) + domain)
    assert main(["run", str(folder / "radar.toml"), "--out", str(folder), "--samples", "8"]) == 0
    return m3c.load(folder)


def test_the_radar_survey_on_a_grid_has_the_reference_values(tmp_path):
    theta = run_radar(
        tmp_path, "grid = { shape = [51, 111], spacing = 0.1, origin = [0, 1] }"
    ).theta
    assert theta["noise.variance"] == pytest.approx(0.055, rel=0.15)
    assert theta["prior.std"] ** 2 / theta["prior.length"] == pytest.approx(0.265, rel=0.1)


@pytest.mark.slow
def test_the_radar_survey_on_a_mesh_warns_of_the_boundary(tmp_path):
    pytest.importorskip("pde_m3c.fem", exc_type=ImportError)
    from meshing import write_box

    write_box(tmp_path / "site.msh", (0, 1), (5, 12), (25, 55))
    result = run_radar(tmp_path, 'mesh = { file = "site.msh" }')
    assert any("the boundary affects the prior" in warning for warning in result.warnings)
    assert result.theta["noise.variance"] == pytest.approx(0.055, rel=0.3)


@pytest.mark.slow
def test_the_radar_surveys_modelling_error_gives_layers(tmp_path):
    stored = json.dumps(str(shared_file("crosshole_radar.mat")))
    rays = json.dumps(str(shared_file("crosshole_radar.csv")))
    (tmp_path / "p.toml").write_text(f"""
        data = {{ file = {stored}, variable = "d_obs" }}
        grid = {{ shape = [26, 56], spacing = 0.2, origin = [0, 1] }}
        forward = {{ kind = "rays", file = {rays} }}
        prior = {{ mean = 7.0, std = "estimate", length = ["estimate", "estimate"] }}
        [noise]
        std = "d_std"
        covariance = {{ file = {stored}, variable = "Ct" }}""")
    assert main(["run", str(tmp_path / "p.toml"), "--out", str(tmp_path), "--samples", "8"]) == 0
    assert m3c.load(tmp_path).theta["prior.length"] == pytest.approx([34, 5], rel=0.15)


def test_hippylibs_coefficient_problem_has_its_data_and_its_posterior():
    stored = np.load(shared_file("hippylib_coefficient.npz"))
    pytest.importorskip("pde_m3c.fem", exc_type=ImportError)
    tutorial = runpy.run_path(ROOT / "benchmarks" / "coefficient_problem.py")
    model = tutorial["model"](stored["sensors"])
    truth = tutorial["at_our_nodes"]("truth", model.space.coordinates)
    np.testing.assert_allclose(model.simulate(truth), stored["clean"], atol=1e-4)
    result = m3c.estimate(tutorial["problem"](given=True))
    distance, ratio = tutorial["distance_from_hippylib"](result.posterior)
    assert result.converged and distance < 0.3 and ratio == pytest.approx(1, abs=0.1)


def test_a_field_survey_through_pygimli_has_the_reference_theta(tmp_path):
    file = shared_file("ert_gallery.dat")
    pytest.importorskip("pygimli")
    result = runpy.run_path(ROOT / "demos" / "resistivity.py")["main"](str(file), tmp_path)
    variance, std, length = result.theta.values()
    assert result.converged
    assert [variance**0.5, std, length] == pytest.approx([0.0062, 1.06, 2.9], rel=0.1)


ESTIMATED = """
prior = { mean = 7.0, std = "estimate", length = "estimate" }
noise = { variance = "estimate" }
"""


def published(folder, name, data, forward, model=ESTIMATED):
    file = json.dumps(str(shared_file(name)))
    text = f"data = {{ file = {file}, {data} }}\nforward = {{ {forward} }}\n{model}"
    (folder / "problem.toml").write_text(text)
    return folder / "problem.toml"


def test_the_radar_survey_is_the_same_from_each_of_its_files(tmp_path):
    columns = "columns = { source_x = 1, source_y = 2, receiver_x = 3, receiver_y = 4 }"
    first, *others = (
        read_problem(published(tmp_path, f"crosshole_radar.{suffix}", data, 'kind = "rays"' + more))
        for suffix, data, more in (
            ("csv", "column = 5", ""),
            ("eas", "column = 5", f", {columns}"),
            ("mat", 'variable = "d_obs"', ""),
        )
    )
    for other in others:
        np.testing.assert_allclose(other.data, first.data, rtol=1e-5)
        assert abs(other.forward._entries() - first.forward._entries()).max() < 1e-9


@pytest.mark.slow
def test_weather_stations_run_from_their_own_file(tmp_path):
    model = ESTIMATED.replace("7.0", '"estimate"')
    result = solve(
        published(
            tmp_path, "texas_wind.csv", 'column = "air_temperature_c"', 'kind = "points"', model
        )
    )
    assert 0.9 < result.scores["coverage"] < 0.99 and result.scores["rmse"] < 2
    assert result.theta["prior.length"] > 1e5
