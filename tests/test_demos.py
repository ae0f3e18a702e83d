"""The scripts in demos/ give the numbers that they are meant to."""

import json
import runpy

import numpy as np
import pytest
from launching import ROOT

import pde_m3c as m3c
from pde_m3c.cli import main


def demo(name, fem=False):
    if fem:
        pytest.importorskip("pde_m3c.fem", exc_type=ImportError)
    return runpy.run_path(ROOT / "demos" / f"{name}.py")


def assert_recovers(result, error, **truth):
    assert result.converged
    assert result.relative_error < error
    for name, value in truth.items():
        name = name.replace("_", ".")
        assert abs(result.theta[name] - value) < 3 * result.theta_std[name] < value


def test_advection_diffusion():
    assert_recovers(
        demo("advection_diffusion", fem=True)["main"](cells=24), 0.2, forward_amplitude=0.2
    )


def test_poisson_source():
    drawn = np.mean((0.002 * np.random.default_rng(1).standard_normal(400)) ** 2)
    assert_recovers(
        demo("poisson_source", fem=True)["main"](), 0.07, forward_reaction=20, noise_variance=drawn
    )


@pytest.mark.slow
def test_heat_3d():
    result = demo("heat_3d", fem=True)["main"](cells=7)
    assert result.converged and result.relative_error < 0.3
    assert result.theta["forward.diffusivity"] == pytest.approx(0.05, rel=0.15)


@pytest.mark.slow
def test_buildings():
    assert_recovers(demo("buildings", fem=True)["main"](), 0.2, forward_amplitude=0.5)


@pytest.mark.slow
def test_traction():
    result = demo("traction", fem=True)["main"]()
    assert result.converged and result.relative_error < 0.2


def test_heat_flux():
    assert_recovers(demo("heat_flux", fem=True)["main"](), 0.05, noise_variance=4e-6)


@pytest.mark.slow
def test_release(tmp_path):
    result, total, error = demo("release", fem=True)["main"](cells=16)
    assert result.converged and result.relative_error < 0.35
    assert abs(total - 20 * np.pi**1.5 * 0.12**2 * 0.15) < 3 * error < 0.05
    file = ROOT / "demos" / "release" / "release.toml"
    assert main(["run", str(file), "--out", str(tmp_path)]) == 0
    stored = m3c.load(tmp_path).posterior
    peak = np.argmax(stored.mean)
    assert np.linalg.norm(stored.coordinates[peak] - [0.35, 0.4]) < 0.08
    assert stored.times[peak * len(stored.times) // len(stored.mean)] == 0.4


@pytest.mark.slow
def test_photoacoustics_leaves_the_basin_that_it_starts_in():
    result = demo("photoacoustics", fem=True)["main"](cells=14)
    assert result.converged and result.relative_error < 0.3
    assert result.theta["forward.speed"] == pytest.approx(1.15, rel=0.01)


@pytest.mark.slow
def test_sphere():
    result = demo("sphere", fem=True)["main"](count=2000)
    assert result.converged and result.relative_error < 0.2


def test_seismic():
    assert_recovers(demo("seismic")["main"](size=48), 0.07, noise_variance=1.0762e-4)


@pytest.mark.slow
def test_super_resolution():
    script = demo("super_resolution")
    result = script["main"](size=32)
    assert result.converged and result.relative_error < 0.2
    assert np.linalg.norm(result.theta["forward.warps"] - script["WARPS"]) < 0.12 * np.linalg.norm(
        script["WARPS"]
    )


def test_majorant(tmp_path):
    below, above = demo("majorant")["main"](
        tmp_path / "m.png", points=5, size=12, sources=8, receivers=9
    )
    gap = (above - below).ravel()
    assert gap[6] == pytest.approx(0, abs=1e-8) and np.delete(gap, 6).min() > 0
    assert (tmp_path / "m.png").stat().st_size > 10_000


def test_the_survey_finds_its_layers(tmp_path):
    assert (
        main(["run", str(ROOT / "demos" / "survey" / "survey.toml"), "--out", str(tmp_path)]) == 0
    )
    truth = {"noise.variance": 0.15**2, "prior.std": 0.5, "prior.length": [4, 0.8], "prior.mean": 7}
    for name, (lower, upper) in m3c.load(tmp_path).theta_interval.items():
        assert np.all((lower < truth[name]) & (truth[name] < upper))


@pytest.mark.parametrize(
    ("arguments", "files"),
    [
        ("advection-diffusion --mesh 12 --sensors 5 --forces 2 --steps 4 --plot-objective", 6),
        ("advection-diffusion --mesh 16 --sensors 8 --steps 4 --method saa", 6),
        ("seismic --size 12 --sources 8 --receivers 9 --prior spde --solver ksp", 6),
        ("super-resolution --size 16 --frames 1 --factor 2 --widen", 5),
    ],
)
@pytest.mark.slow_after_first
def test_the_built_in_demos_converge_with_their_options(tmp_path, arguments, files):
    if files == 6:
        pytest.importorskip("pde_m3c.fem", exc_type=ImportError)
    assert main(["demo", *arguments.split(), "--out", str(tmp_path)]) == 0
    assert len(list(tmp_path.glob("[a-z]*"))) == files
    assert 0 < json.loads((tmp_path / "result.json").read_text())["relative_error"] < 0.5


@pytest.mark.slow
def test_pumping():
    result = demo("pumping", fem=True)["main"](cells=25)
    assert_recovers(result, 0.03, noise_variance=0.02**2)


@pytest.mark.slow
def test_positive_source():
    result, mass, std = demo("positive_source", fem=True)["main"](cells=24)
    assert_recovers(result, 0.15, forward_amplitude=0.2)
    bumps = np.pi * (0.28**2 + 0.6 * 0.22**2)
    assert result.posterior.interval().min() > 0 and abs(mass - bumps - 0.04) < 4 * std < 0.02
