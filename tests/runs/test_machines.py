"""Batch systems and cluster file systems, by stand-ins for them."""

import errno
import os
import signal
import stat
import subprocess

import pytest
from cases import Deblurring
from launching import ROOT, run, start

import pde_m3c as m3c
from pde_m3c.linalg.memory import cgroup_limits

DEMO = "-m pde_m3c demo advection-diffusion --sensors 6 --steps 3 --samples 3".split()  # noqa: SIM905


@pytest.mark.parametrize(
    ("line", "mount", "name", "unlimited"),
    [("0::", "", "memory.max", "max"), ("4:cpu,memory:", "memory", "memory.limit_in_bytes", 2**63)],
)
def test_the_memory_limit_is_found_on_the_job_above_the_task(
    tmp_path, line, mount, name, unlimited
):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"7:pids:/other\n{line}/slurm/job_7/step_0/task_0\n")
    task = tmp_path / "sys/fs/cgroup" / mount / "slurm/job_7/step_0/task_0"
    task.mkdir(parents=True)
    (task / name).write_text(f"{unlimited}\n")
    (task.parents[1] / name).write_text("4000000000\n")
    assert min(cgroup_limits(tmp_path)) == 4e9


def test_a_folder_that_refuses_fsync_is_still_written(tmp_path, monkeypatch):
    def refuse(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))

    monkeypatch.setattr(os, "fsync", refuse)
    result = m3c.estimate(Deblurring(data=30, size=20).problem, out=tmp_path)
    assert m3c.load(tmp_path).theta == result.theta


@pytest.mark.slow
def test_a_file_system_without_locks_gets_its_result(tmp_path):
    pytest.importorskip("pde_m3c.fem", exc_type=ImportError)
    source = "#include <errno.h>\nint flock(int f, int h) { errno = ENOLCK; return -1; }"
    compiler = ["cc", "-shared", "-fPIC", "-x", "c", "-", "-o", tmp_path / "refuse.so"]
    subprocess.run(compiler, input=source, text=True, check=True)
    environment = {"LD_PRELOAD": str(tmp_path / "refuse.so")}
    done = run([*DEMO, "--mesh", 8, "--out", tmp_path], environment=environment)
    assert done.returncode == 0, done.stderr
    assert len(m3c.load(tmp_path).posterior.mean) == 81
    assert m3c.read_mesh(tmp_path / "fields.xdmf").mesh.geometry.x.shape == (81, 3)


def test_sigterm_stops_a_finite_element_run_in_order(tmp_path):
    pytest.importorskip("pde_m3c.fem", exc_type=ImportError)
    process = start([*DEMO, "--mesh", 24, "--out", tmp_path])
    next(line for line in process.stdout if line.startswith("  0 "))
    process.send_signal(signal.SIGTERM)
    errors = process.communicate(timeout=60)[1]
    assert (process.returncode, errors.count("\n"), "--resume" in errors) == (143, 1, True)


def test_the_job_script_stops_its_step_and_requeues_at_the_time_limit(tmp_path):
    scripts = {
        "srun": 'trap "echo stopped; exit 143" TERM; echo started; for _ in $(seq 300); do sleep 0.1; done',  # noqa: E501
        "scontrol": 'echo "$@"',
    }
    for name, text in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{text}\n")
        (tmp_path / name).chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
    command = ["bash", ROOT / "docs" / "job.sbatch"]
    job = subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
    assert job.stdout.readline() == "started\n"
    job.send_signal(signal.SIGUSR1)
    assert job.communicate(timeout=60)[0] == "stopped\nrequeue 7\n"
