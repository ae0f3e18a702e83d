"""Checkpoints, resuming, and what protects an output folder."""

import errno
import json
import os
import shutil
from dataclasses import fields

import numpy as np
import pytest
from cases import Deblurring
from launching import ROOT

import pde_m3c as m3c
from pde_m3c.problem_files.problem import read_problem
from pde_m3c.storage.checkpoints import Checkpoint
from pde_m3c.storage.folder import claimed

FORMAT_1 = ROOT / "tests" / "fixtures" / "format_1"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def small(**options):
    return Deblurring(data=60, size=40, **options)


def test_load_gives_back_the_whole_result(tmp_path):
    case = small(unknown=Deblurring.TRUE, truth=np.ones(40))
    result = m3c.estimate(case.problem, "m3c", out=tmp_path)
    loaded = m3c.load(str(tmp_path))
    for field in fields(result)[:-1]:
        np.testing.assert_equal(getattr(loaded, field.name), getattr(result, field.name))
    for name in ("mean", "std", "coordinates", "residuals", "std_cost", "parts", "_left_out"):
        np.testing.assert_equal(getattr(loaded.posterior, name), getattr(result.posterior, name))
    assert str(loaded) == str(result)


class Killed(BaseException):
    pass


@pytest.mark.parametrize("method", ["exact", "m3c", "saa", "m3c-plain"])
@pytest.mark.slow_after_first
def test_resuming_after_every_iteration_ends_at_the_same_theta(tmp_path, method):
    options = {"step_tolerance": 0.05, "samples": 2, "max_rank": 20}
    whole = m3c.estimate(small().without_coarse_model().problem, method, **options)

    def kill(line):
        if "|" in line:
            raise Killed

    for _ in whole.history:
        with pytest.raises(Killed):
            m3c.estimate(
                small().without_coarse_model().problem,
                method,
                out=tmp_path,
                resume=True,
                progress=kill,
                **options,
            )
    resumed = m3c.estimate(
        small().without_coarse_model().problem, method, out=tmp_path, resume=True, **options
    )
    assert resumed.theta == pytest.approx(whole.theta, rel=1e-8)
    assert (resumed.status, len(resumed.history)) == (whole.status, len(whole.history))
    assert resumed.counts["prior"] > whole.counts["prior"]
    assert m3c.load(tmp_path).theta == resumed.theta


@pytest.mark.parametrize(
    "change",
    [
        "the data",
        "the forward model",
        "the prior covariance",
        "the prior mean",
        "seed",
        "method",
        "the start of prior.std",
        "the hyperprior of prior.std",
    ],
)
def test_resuming_something_else_is_refused_by_name(tmp_path, change):
    m3c.estimate(small().problem, "m3c", out=tmp_path, max_iterations=1)
    before, problem, options = contents(tmp_path), small().problem, {"method": "m3c"}
    match change:
        case "the data":
            problem.data[7] += 1e-4
        case "the forward model":
            problem.forward.width *= 1.001
        case "the prior covariance":
            problem.prior.nu = 1.5
        case "the prior mean":
            problem.prior.settings["mean"] = 2.1
        case "the start of prior.std":
            problem.parameters["prior.std"].start *= 2
        case "the hyperprior of prior.std":
            problem.parameters["prior.std"].prior = m3c.Exponential(1.0)
        case _:
            options[change] = {"seed": 1, "method": "saa"}[change]
    with pytest.raises(m3c.InputError, match=f"cannot resume.*{change}"):
        m3c.estimate(problem, out=tmp_path, resume=True, **options)
    assert contents(tmp_path) == before


def test_a_finished_result_stays_unless_overwriting_is_asked_for(tmp_path):
    first = m3c.estimate(small().problem, out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(m3c.InputError, match="already holds a result"):
        m3c.estimate(small(seed=1).problem, out=tmp_path)
    assert m3c.estimate(small().problem, out=tmp_path, resume=True).theta == first.theta
    assert contents(tmp_path) == before
    assert (
        m3c.estimate(small(seed=1).problem, out=tmp_path, overwrite=True).theta
        == m3c.load(tmp_path).theta
        != first.theta
    )


def test_an_unusable_or_busy_folder_is_found_before_any_product(tmp_path):
    problem = small().problem
    problem.forward.apply = problem.forward.adjoint = None
    (tmp_path / "file").touch()
    with pytest.raises(m3c.InputError, match="cannot be written"):
        m3c.estimate(problem, out=tmp_path / "file" / "out")
    with (
        claimed(tmp_path, resume=False, overwrite=False),
        pytest.raises(m3c.InputError, match="another run"),
    ):
        m3c.estimate(problem, out=tmp_path)


@pytest.mark.parametrize("name", ["checkpoint.npz", "summary.png", "result.json"])
def test_a_full_disk_loses_no_earlier_file(tmp_path, monkeypatch, name):
    m3c.estimate(small().problem, out=tmp_path, max_iterations=1)
    before, sync = contents(tmp_path), os.fsync

    def full(descriptor):
        if (tmp_path / ".staging" / name).exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left"):
        m3c.estimate(small().problem, out=tmp_path, resume=True)
    monkeypatch.undo()
    changed = {key for key, value in contents(tmp_path).items() if before.get(key) != value}
    assert changed == (set() if name == "checkpoint.npz" else {"checkpoint.npz"})
    assert m3c.estimate(small().problem, out=tmp_path, resume=True).converged


def test_format_1_still_opens_and_resumes(tmp_path):
    stored = m3c.load(FORMAT_1 / "finished")
    record = json.loads((FORMAT_1 / "finished" / "result.json").read_text())
    np.testing.assert_equal(stored.theta, record["theta"])
    assert stored.converged and stored.posterior.mean.shape == stored.posterior.std.shape == (45,)
    shutil.copytree(FORMAT_1 / "interrupted", tmp_path / "out")
    problem = read_problem(FORMAT_1 / "problem.toml")
    problem.between_nodes = False  # The model that the run was made with.
    resumed = m3c.estimate(problem, "m3c", out=tmp_path / "out", resume=True)
    assert resumed.converged and "earlier release" not in str(resumed)
    np.testing.assert_equal(resumed.history[:2], stored.history[:2])
    for name, value in stored.theta.items():
        assert np.all(np.abs(resumed.theta[name] - value) < 0.3 * stored.theta_std[name])


@pytest.mark.parametrize("name", ["interrupted", "finished"])
def test_format_1_resumes_from_its_theta_under_a_corrected_model_and_says_so(tmp_path, name):
    shutil.copytree(FORMAT_1 / name, tmp_path, dirs_exist_ok=True)
    old, problem = Checkpoint.read(tmp_path), read_problem(FORMAT_1 / "problem.toml")
    before, lines = contents(tmp_path), []
    resumed = m3c.estimate(problem, "m3c", out=tmp_path, resume=True, progress=lines.append)
    assert resumed.converged and resumed.warnings[-1] in lines
    assert "the variance between the nodes has been corrected" in resumed.warnings[-1]
    first = resumed.history[len(old.state.history)]["theta"]
    np.testing.assert_allclose(problem.vector(first), old.box.theta(old.state.estimate))
    least = m3c.objective(problem, m3c.estimate(problem, "exact").theta)
    assert m3c.objective(problem, resumed.theta) - least < 0.1
    # A finished result is replaced only on request.
    assert (before.items() <= contents(tmp_path).items()) == (name == "finished")
    again = m3c.estimate(problem, "m3c", out=tmp_path, resume=True, overwrite=True)
    np.testing.assert_equal(m3c.load(tmp_path).theta, again.theta)
    assert Checkpoint.read(tmp_path).format == 2


def test_format_2_resumes_with_its_knee(tmp_path):
    shutil.copytree(FORMAT_1.with_name("format_2"), tmp_path, dirs_exist_ok=True)
    assert Checkpoint.read(tmp_path).box.knee.any()
    problem = read_problem(FORMAT_1 / "problem.toml")
    resumed = m3c.estimate(problem, "m3c", out=tmp_path, resume=True)
    least = m3c.objective(problem, m3c.estimate(problem, "exact").theta)
    assert resumed.converged and m3c.objective(problem, resumed.theta) - least < 0.1


def test_a_newer_format_and_a_damaged_file_are_named(tmp_path):
    shutil.copytree(FORMAT_1 / "finished", tmp_path, dirs_exist_ok=True)
    (tmp_path / "fields.npz").write_bytes(b"PK")
    with pytest.raises(m3c.InputError, match=r"fields\.npz: it is missing or damaged"):
        m3c.load(tmp_path)
    (tmp_path / "result.json").write_text('{"format": 99}')
    with pytest.raises(m3c.InputError, match="has format 99"):
        m3c.load(tmp_path)
