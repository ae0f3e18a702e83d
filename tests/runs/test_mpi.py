"""Real ranks: the same answer in every layout, and faults that end in order."""

import json
import os
import signal
import time

import numpy as np
import pytest
from launching import ROOT, run, run_code, start
from projects import points_project

import pde_m3c as m3c

pytest.importorskip("pde_m3c.fem", exc_type=ImportError)

DEMO = [
    "-m",
    "pde_m3c",
    "demo",
    "advection-diffusion",
    "--mesh",
    "8",
    "--sensors",
    "6",
    "--steps",
    "3",
    "--probes",
    "4",
    "--samples",
    "3",
]
SLOW = ["-m", "pde_m3c", "demo", "seismic", "--size", "48", "--sources", "12", "--receivers", "20"]


def finished(arguments, out, ranks=1, **options):
    done = run([*arguments, "--out", out], ranks, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("converged (") == 1
    return m3c.load(out)


def assert_same(result, expected, rtol):
    for name, value in expected.theta.items():
        np.testing.assert_allclose(result.theta[name], value, rtol=rtol)
    for name in ("mean", "std", "coordinates"):
        values = getattr(expected.posterior, name)
        np.testing.assert_allclose(
            getattr(result.posterior, name), values, atol=rtol * np.abs(values).max()
        )


@pytest.fixture(scope="module")
def serial_demo(tmp_path_factory):
    return finished(DEMO, tmp_path_factory.mktemp("serial"))


@pytest.mark.parametrize(
    ("ranks", "per_mesh", "solver"),
    [
        (2, 1, "auto"),
        (2, 2, "auto"),
        pytest.param(4, 2, "auto", marks=pytest.mark.slow),
        pytest.param(2, 2, "iterative", marks=pytest.mark.slow),
    ],
)
def test_the_demo_has_one_answer_in_every_layout(serial_demo, tmp_path, ranks, per_mesh, solver):
    result = finished(
        [*DEMO, "--ranks-per-mesh", per_mesh, "--linear-solver", solver], tmp_path, ranks
    )
    assert_same(result, serial_demo, 1e-5)
    assert result.counts == pytest.approx(serial_demo.counts, rel=0.02)


INFORMATIVE = """
import informative, numpy as np
import pde_m3c as m3c
from pde_m3c import fem
from pde_m3c.methods.evaluation.coarse import Coarse

Coarse._is_stored = lambda self, size: size <= 400
result = m3c.estimate(informative.{}, "m3c", samples=32)
std = result.posterior.whole(result.posterior.std)
m3c.linalg.team.on_root(lambda: print(*result.theta.values(), *std[::97]))
"""


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "problem",
    ["points()", "rays()", "blur()", "on_a_mesh(fem.mesh_comm())", "on_a_mesh(MPI.COMM_WORLD)"],
)
def test_ranks_choose_the_same_preconditioner_and_find_the_same_answer(problem):
    code = "from mpi4py import MPI" + INFORMATIVE.format(problem)
    one, two = (np.loadtxt([run_code(code, ranks)]) for ranks in (1, 2))
    np.testing.assert_allclose(two, one, rtol=1e-3)


EVERY_KIND = """
from mpi4py import MPI
import numpy as np
import pde_m3c as m3c
from pde_kinds import KINDS, drawn_problem
from pde_m3c import fem

for name in {names}:
    problem = drawn_problem(KINDS[name](4, fem.mesh_comm({per_mesh})), 0, m3c.Parameter)
    result = m3c.estimate(problem, "exact", scan=0, max_iterations=3)
    fields = [result.posterior.whole(x) for x in (result.posterior.mean, result.posterior.std)]
    cells = result.posterior.layout().cells
    corners = [] if cells is None else np.sort(cells).flat
    found = [*result.theta.values(), *np.concatenate(fields), *corners]
    m3c.linalg.team.on_root(lambda: print(*found))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    ["traction stokes discontinuous", "subdomain darcy sphere", "varying fluxes waves"],
)
def test_every_kind_of_pde_has_one_answer_in_every_layout(names):
    serial, *others = (
        run_code(EVERY_KIND.format(names=names.split(), per_mesh=per_mesh), ranks).splitlines()
        for ranks, per_mesh in ((1, 1), (2, 1), (2, 2))
    )
    for lines in others:
        for line, expected in zip(lines, serial, strict=True):
            np.testing.assert_allclose(np.loadtxt([line]), np.loadtxt([expected]), 1e-4, 1e-5)


NONLINEAR = """
from mpi4py import MPI
import numpy as np
import coefficients
import pde_m3c as m3c
from pde_m3c import fem

for name, method in {runs}:
    problem = coefficients.problem(name, comm=fem.mesh_comm({per_mesh}))
    if name == "elastic":
        model, space = problem.forward._model, problem.space
        unknown = dict(std=m3c.Parameter(), mean=m3c.Parameter())
        prior = fem.Matern(space.dolfinx, nu=1, length=0.4, **unknown)
        data = model.simulate(np.exp(problem.truth))
        problem = m3c.Problem(data, m3c.Positive(model), prior, m3c.Noise(std=0.01))
    result = m3c.estimate(problem, method, out="{out}/" + name, overwrite=True, scan=0)
    assert result.converged
    fields = [result.posterior.whole(x) for x in (result.posterior.mean, result.posterior.std)]
    found = [*result.theta.values(), result.linearization_error, *np.concatenate(fields)]
    m3c.linalg.team.on_root(lambda: print(*found))
"""


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "runs",
    [[("wells", "exact")], [("heated", "m3c"), ("electrodes", "exact"), ("elastic", "exact")]],
)
def test_a_nonlinear_model_has_one_answer_in_every_layout(runs, tmp_path):
    serial, *others = (
        run_code(NONLINEAR.format(runs=runs, per_mesh=per_mesh, out=tmp_path), ranks).splitlines()
        for ranks, per_mesh in ((1, 1), (2, 1), (2, 2))
    )
    for lines in others:
        for line, expected in zip(lines, serial, strict=True):
            np.testing.assert_allclose(np.loadtxt([line]), np.loadtxt([expected]), 1e-3, 1e-4)


SHARED_FLOW = """
from mpi4py import MPI
import numpy as np
from meshing import unit_space
from pde_m3c import Parameter, fem
from pde_m3c.fem.models import flow
from pde_m3c.linalg.team import in_step

flow._LEAST_SHARED_NODES, rank = 0, MPI.COMM_WORLD.rank
alone, shared = (
    fem.NavierStokes(unit_space(9).mesh, 0.02, [(0.4, 0.6)], Parameter(1.0)) for _ in range(2)
)
errors = []
for amplitude in (1.0, 2.0, 2.5):
    if amplitude == 2 and rank == 1:
        shared.solve({"amplitude": amplitude})
    alone.solve({"amplitude": amplitude})
    with in_step():
        shared.solve({"amplitude": amplitude})
        errors.append(shared.tangents("amplitude")[0] - alone.tangents("amplitude")[0])
    errors.append(shared.state.x.array - alone.state.x.array)
assert np.abs(errors).max() < 1e-7
assert ("_newton" in vars(shared._own)) == (rank == 1)
"""


def test_ranks_solve_a_flow_together_and_take_over_what_one_has_solved_alone():
    run_code(SHARED_FLOW, 2)


MANY_AXES = """
import numpy as np
import pde_m3c as m3c
from pde_m3c.problems.super_resolution import super_resolution

def say(line):
    if "curvature" in line:
        print(line)

result = m3c.estimate(super_resolution(32, 2, 2).problem, "m3c", progress=say)
assert result.converged
m3c.linalg.team.on_root(lambda: print(*result.theta_std["forward.warps"]))
"""


@pytest.mark.slow
def test_groups_share_the_axes_of_a_large_hessian_and_say_so():
    one, two = (run_code(MANY_AXES, ranks).splitlines() for ranks in (1, 2))
    assert "along 12 axes" in two[0]
    np.testing.assert_allclose(np.loadtxt(two[-1:]), np.loadtxt(one[-1:]), rtol=1e-4)


SPLIT = """
import json, sys
import numpy as np
import pde_m3c as m3c
from pde_m3c import fem
from pde_m3c.fem.meshes import lagrange_space, zero_on
import ufl

site = m3c.read_mesh({mesh!r}, fem.mesh_comm({per_mesh}))
space = lagrange_space(site.mesh, 2)
u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
operator = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
sensors, bcs = [(0, 0.5), (-1, 1), (-0.5, -0.5)], [zero_on(space, site.facets("notch"))]
model = fem.SteadyModel(operator, u * v * ufl.dx, sensors, bcs=bcs)
prior = fem.Matern(space, nu=1, std=1, length=0.5, mean=m3c.Parameter(0.0))
posterior = m3c.estimate(m3c.Problem([1, 3, 2], model, prior, m3c.Noise(0.01)), "exact").posterior
rows = site.mesh.comm.allreduce(len(posterior.mean), op=max) / model.shape[1]
draw = posterior.whole(posterior.samples(2)[:, 1])
if fem.mesh_comm({ranks}).rank == 0:
    print(json.dumps([rows, *draw[::97]]))
"""


@pytest.mark.slow
def test_four_ranks_split_a_tagged_p2_mesh_or_outnumber_the_columns():
    mesh = str(ROOT / "meshes" / "l_shape.msh")
    serial, columns, split = (
        json.loads(run_code(SPLIT.format(mesh=mesh, ranks=ranks, per_mesh=per_mesh), ranks))
        for ranks, per_mesh in ((1, 1), (4, 1), (4, 4))
    )
    assert columns[0] == 1 and split[0] < 0.3
    np.testing.assert_allclose([columns[1:], split[1:]], [serial[1:]] * 2, atol=1e-7)


@pytest.fixture(scope="module")
def serial_slow(tmp_path_factory):
    return finished(SLOW, tmp_path_factory.mktemp("slow"))


def family(process):
    import psutil

    return [*psutil.Process(process.pid).children(recursive=True), psutil.Process(process.pid)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "ranks", "cue"),
    [
        (signal.SIGKILL, 1, "  1 "),
        (signal.SIGKILL, 2, "computing"),
        (signal.SIGTERM, 2, "  2 "),
        (signal.SIGINT, 1, "  0 "),
    ],
)
def test_a_run_that_is_killed_resumes_on_another_rank_count(
    serial_slow, tmp_path, number, ranks, cue
):
    process = start([*SLOW, "--out", tmp_path], ranks)
    next(line for line in process.stdout if line.startswith(cue))
    for member in family(process) if number == signal.SIGKILL else [process]:
        os.kill(member.pid, number)
    errors = process.communicate(timeout=20)[1]
    assert not (tmp_path / "result.json").exists()
    assert "Traceback" not in errors and errors.count("--resume") == (number != signal.SIGKILL)
    result = finished([*SLOW, "--resume"], tmp_path, 3 - ranks)
    assert_same(result, serial_slow, 1e-6)
    assert result.counts["forward"] > serial_slow.counts["forward"]


FAULT = """
import sys, time
from mpi4py import MPI
import pde_m3c as m3c
from cases import Deblurring

problem, rank = Deblurring().problem, MPI.COMM_WORLD.rank
apply = problem.forward.apply

def fail(*_):
    print(time.time(), flush=True)
    raise KeyError("the " + "culprit")

def faulty(x):
    return fail() if x.shape[1] > 10 and rank in {ranks} else apply(x)

problem.forward.apply = faulty
m3c.estimate(problem, "m3c", progress=None if {ranks} else fail)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "ranks", [(1,), (1, 2), (0, 1, 2), ()], ids=["one", "two", "all", "callback"]
)
def test_an_exception_ends_all_ranks_with_its_message_once(ranks):
    done = run(["-c", FAULT.format(ranks=ranks)], 3, timeout=60)
    assert time.time() - float(done.stdout.split()[0][:15]) < 10
    assert done.returncode != 0
    assert done.stderr.count("the culprit") == 1


def test_data_that_differ_between_the_ranks_are_refused():
    code = """if True:
        import cases, pde_m3c
        pde_m3c.estimate(cases.Deblurring(seed=pde_m3c.linalg.launch.launched_rank()).problem)"""
    assert run(["-c", code], 2).stderr.count("InputError: the data differ between the ranks") == 1


def test_bad_input_under_mpirun_is_one_message_and_exit_2(tmp_path):
    file = points_project(
        tmp_path, model="prior = { std = -1, length = 1 }\nnoise = { variance = 1 }"
    )
    for arguments, message in (
        (["run", file], "must be positive"),
        ([*DEMO[2:], "--ranks-per-mesh", "3"], "does not divide"),
        (["ran"], "invalid choice"),
    ):
        done = run(["-m", "pde_m3c", *arguments], 2, cwd=tmp_path)
        assert (done.returncode, done.stderr.count(message), done.stderr.count("Traceback")) == (
            2,
            1,
            0,
        )


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_a_launcher_of_another_mpi_is_explained_and_nothing_is_written(tmp_path, variable):
    done = run([*SLOW, "--out", tmp_path / "out"], environment={variable: "2"})
    assert (
        done.returncode == 2
        and "use the mpirun that belongs to this Python environment" in done.stderr
    )
    assert not (tmp_path / "out").exists()


LEAKS = """
import numpy as np, psutil
import pde_m3c as m3c
from pde_m3c import fem
from mpi4py import MPI
from meshing import unit_space

space = unit_space(3, comm=fem.mesh_comm(MPI.COMM_WORLD.size))
flow = fem.NavierStokes(space.mesh, 1.0, [(0.5, 0.5)], m3c.Parameter(0.5))
sensors = [(0.3, 0.4), (0.7, 0.5)]
model = fem.advection_diffusion(space, flow.velocity, 0.1, sensors, times=1, steps=1)
prior = fem.Matern(space, nu=1, std=1, length=m3c.Parameter(0.3))
problem = m3c.Problem([1, 2], model, prior, m3c.Noise(0.1))

def spare_communicators():
    made = []
    try:
        while len(made) < 5000:
            made.append(MPI.COMM_WORLD.Dup())
    except MPI.Exception:
        pass
    return len([comm.Free() for comm in made])

marks = []
for count in ({count} // 3, {count}):  # The allocators settle in the first.
    for step in np.random.default_rng(count).uniform(size=count):
        theta = {{"prior.length": 0.3 + step, "forward.amplitude": step}}
        m3c.objective(problem, theta)
        if step < 0.1:
            model.gradient(np.ones((2, 1)), np.ones((model.space.rows, 1)), amplitude=step)
            problem.prior.derivatives(np.ones((model.space.rows, 1)), {{"length": 0.3 + step}})
    marks.append((spare_communicators(), psutil.Process().memory_info().rss))
if MPI.COMM_WORLD.rank == 0:
    print(*np.diff(marks, axis=0)[0])
"""


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "count"), [(1, 3000), (2, 500)])
def test_many_evaluations_leak_neither_memory_nor_communicators(ranks, count):
    communicators, memory = map(int, run_code(LEAKS.format(count=count), ranks).split())
    assert communicators == 0
    assert memory < 1e6


ON_A_FILES_MESH = """
import json
from mpi4py import MPI
import dolfinx, numpy as np, ufl
import pde_m3c as m3c
from pde_m3c import fem

mesh = m3c.read_mesh({mesh!r}, fem.mesh_comm(MPI.COMM_WORLD.size)).mesh
space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
u, v, n = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(mesh)
jumps = 0.01 * ufl.jump(ufl.grad(u), n) * ufl.jump(ufl.grad(v), n) * ufl.dS
operator = (ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx + jumps
points = np.random.default_rng(0).uniform(-1, 0, (30, 2))
found = list(fem.SteadyModel(operator, u * v * ufl.dx, points[:2]).simulate(lambda x: x[0]))
field = np.sin(40 * space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, :1])
found += list(fem.Rays(space, points[:2], -points[2:4] * [-1, 1]).apply(field)[:, 0])
prior = fem.Matern(space, std=1, length=m3c.Parameter())
sensors, data = fem.Points(space, points), np.sin(9 * points[:, 0])
problem = m3c.Problem(data, sensors, prior, m3c.Noise(0.01), between_nodes=True)
found.append(m3c.objective(problem, {{"prior.length": 0.3}}))
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""


def test_interior_facets_rays_and_points_are_the_same_on_a_split_mesh():
    code = ON_A_FILES_MESH.format(mesh=str(ROOT / "meshes" / "l_shape.msh"))
    np.testing.assert_allclose(*(json.loads(run_code(code, ranks)) for ranks in (2, 1)), rtol=1e-8)


@pytest.mark.slow
def test_the_scan_and_the_starts_are_shared_and_end_where_one_rank_does():
    code = """if True:
        import cases, pde_m3c
        result = pde_m3c.estimate(cases.Shifted([0.11]).problem(), "m3c", starts=4)
        if pde_m3c.linalg.team.is_root():
            print(*result.theta["forward.shift"], result.theta["prior.length"])"""
    shared, alone = (np.array(run_code(code, ranks).split(), float) for ranks in (2, 1))
    assert shared[0] == pytest.approx(0.11, abs=0.002)
    np.testing.assert_allclose(shared, alone, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_priors_that_are_dropped_on_a_split_mesh_give_their_memory_back(solver):
    code = f"""if True:
        import gc, numpy as np, psutil
        from meshing import unit_space
        from pde_m3c import fem
        space, used = unit_space(50, comm=fem.mesh_comm(2)), []
        for _ in range(30):
            prior = fem.Matern(space, nu=1, std=1, length=0.2, solver={solver!r})
            prior.correlate(np.ones((prior.space.rows, 1)), {{"length": 0.2}})
            del prior
            gc.collect()
            used.append(psutil.Process().memory_info().rss)
        print(np.median(np.diff(used[5:])))"""
    assert max(map(float, run_code(code, 2).split())) < 1e5


EVERY_MODEL = """
import json
import numpy as np
import pde_m3c as m3c
from kriging import MATRIX, MODELS, Survey

found = []
for name in MODELS:
    result = m3c.estimate(Survey(name).problem, "m3c")
    answers = result.posterior.predict(MATRIX[:3]), result.posterior.leave_one_out()
    found += [*result.theta.values(), result.log_evidence, *(x[1:3] for a in answers for x in a)]
if m3c.linalg.team.is_root():
    print(json.dumps(np.hstack(found).tolist()))
"""

ON_A_SPLIT_MESH = """
import json
from mpi4py import MPI
import numpy as np
import pde_m3c as m3c
from meshing import unit_space
from pde_m3c import fem

space, free = unit_space(8, comm=fem.mesh_comm(MPI.COMM_WORLD.size)), m3c.Parameter
generator = np.random.default_rng(0)
points = generator.uniform(0, 1, (40, 2))
data = np.sin(7 * points[:, 0] + 3 * points[:, 1]) + 0.3 * generator.standard_normal(40)
data[3] = np.nan
shape = {"nu": 1, "length": [0.6, 0.3], "angle": free(), "scale": lambda x: 1 + x[0]}
broad = fem.Matern(space, std=free(), **shape)
prior = m3c.Sum(broad=broad, fine=m3c.White(std=0.1))
noise = m3c.Noise(free(), positions=np.arange(40), length=1.0)
options = {"covariates": {"level": 1}, "missing": "skip", "between_nodes": True}
result = m3c.estimate(m3c.Problem(data, fem.Points(space, points), prior, noise, **options))
posterior = result.posterior
others = fem.Points(space, points[:2] / 2)
found = [*result.theta.values(), *posterior.predict(others, {"level": 1})]
found += [posterior.whole(x)[::9] for x in (posterior.std, *posterior.parts.values())]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(np.hstack(found).tolist()))
"""


@pytest.mark.slow
@pytest.mark.parametrize("code", [EVERY_MODEL, ON_A_SPLIT_MESH], ids=["columns", "split mesh"])
def test_every_model_and_answer_is_the_same_on_two_ranks(code):
    shared, alone = (json.loads(run_code(code, ranks)) for ranks in (2, 1))
    np.testing.assert_allclose(shared, alone, rtol=1e-3, atol=1e-4)
