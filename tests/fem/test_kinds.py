"""Vector, mixed and discontinuous states, parts of a mesh, sources in time, and waves."""

import numpy as np
import pytest
from cases import adjoint_error, gradient_orders, taylor_order

import pde_m3c as m3c

fem = pytest.importorskip("pde_m3c.fem", exc_type=ImportError)

from mpi4py import MPI  # noqa: E402

import dolfinx  # noqa: E402
import pde_kinds  # noqa: E402
import ufl  # noqa: E402
from pde_kinds import KINDS, SENSORS, TIMES, drawn_problem, functions, kind, square  # noqa: E402
from scipy.special import erfc, eval_legendre  # noqa: E402

from pde_m3c.fem.models import timeline  # noqa: E402

QUICK = ("traction", "varying", "waves")
each_kind = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in KINDS]
)


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_the_data_are_those_of_dolfinxs_own_solve(name):
    case = kind(name)
    np.testing.assert_allclose(case.model.simulate(case.truth), case.reference(), atol=1e-9)


@each_kind
def test_the_order_of_convergence(name):
    cases = [kind(name, cells) for cells in (4, 16)]
    coarse, fine = (np.linalg.norm(x.model.simulate(x.truth) - x.exact) for x in cases)
    assert np.log(coarse / fine) / np.log(4) > cases[0].order - 0.3
    assert fine < 0.03 * np.linalg.norm(cases[0].exact)


@each_kind
def test_the_adjoint_and_the_derivatives(name):
    model, generator = kind(name).model, np.random.default_rng(0)
    assert adjoint_error(model, c=1.1) < 1e-10
    x, y = (generator.standard_normal((size, 2)) for size in model.shape[::-1])
    slope = model.gradient(y, x, c=1.1)["c"][0]
    assert taylor_order(lambda h: np.sum(y * model.apply(x, c=1.1 + h), axis=0), slope) > 1.9
    if model.offset() is not None:
        slope = model.offset_gradient(y, c=1.1)["c"][0]
        moved = model.offset(c=1.1 + 1e-5) @ y - model.offset(c=1.1 - 1e-5) @ y
        np.testing.assert_allclose(slope, moved / 2e-5, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_the_gradient_of_the_objective(name):
    problem = drawn_problem(kind(name), 0, m3c.Parameter)
    m3c.check(problem)
    assert min(gradient_orders(problem)) > 1.8


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_intervals_cover_the_unknown_over_draws_from_the_prior(name):
    case, inside = kind(name), []
    model = case.model
    matrix, offset = model.apply(np.eye(model.shape[1])), model.offset()
    for seed in range(60):
        drawn = drawn_problem(case, seed)
        data = drawn.data - (0 if offset is None else offset)
        posterior = m3c.estimate(m3c.Problem(data, matrix, drawn.prior, drawn.noise)).posterior
        inside.append(np.abs(posterior.mean - drawn.truth) < 1.96 * posterior.std)
    assert 0.9 < np.mean(inside) < 0.99


def test_a_half_space_under_a_steady_flux():
    mesh = dolfinx.mesh.create_interval(MPI.COMM_SELF, 200, [0, 8])
    space, u, v = functions(mesh, ("P", 2))
    depths, flux = np.array([0, 0.1, 0.5]), fem.Points(space, [[0.0]])
    forms = u * v * ufl.dx, u.dx(0) * v.dx(0) * ufl.dx
    scaled, root = depths / 2 / np.sqrt(TIMES)[:, None], np.sqrt(TIMES)[:, None]
    exact = 2 * root / np.sqrt(np.pi) * np.exp(-(scaled**2)) - depths * erfc(scaled)
    for source_times, history in ((None, lambda t: 1), ([0.0], [1.0]), ([0, 0.3, 1], [1, 1, 1])):
        options = {"times": TIMES, "steps": 100, "source": flux, "source_times": source_times}
        model = fem.TransientModel(*forms, depths[:, None], **options)
        np.testing.assert_allclose(model.simulate(history), exact.ravel(), atol=1e-4)
        assert model.total().apply(np.ones((model.shape[1], 1))) == pytest.approx(1)


def string(steps, **options):
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 60)
    space, u, v = functions(mesh, ("P", 2))
    t, end = dolfinx.fem.Constant(mesh, 0.0), dolfinx.fem.Constant(mesh, 0.0)
    dofs = dolfinx.fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)

    def set_time(now):
        t.value, end.value = now, 1 - np.cos(3 * now)

    if options.pop("driven", False):
        options |= {"time": set_time, "source": u * v * ufl.dx}
    bcs, forms = (
        [dolfinx.fem.dirichletbc(end, dofs, space)],
        (u * v * ufl.dx, u.dx(0) * v.dx(0) * ufl.dx),
    )
    return fem.WaveModel(*forms, [[0.4], [1.0]], steps=steps, bcs=bcs, **options)


def test_waves_are_not_damped():
    swings = string(2000, times=np.linspace(396, 400, 400)).simulate(
        lambda x: np.sin(np.pi * x[0] / 2)
    )
    assert np.abs(swings).max() == pytest.approx(1, abs=0.015)


def test_a_string_that_is_driven_at_its_end_and_along_its_length():
    def error(steps):
        model = string(steps, times=TIMES, driven=True)
        found = model.simulate(
            lambda x, t: np.cos(np.pi * x[0]) * (np.pi**2 + (9 - np.pi**2) * np.cos(3 * t))
        )
        assert adjoint_error(model) < 1e-10
        return np.abs(
            found - np.outer(1 - np.cos(3 * TIMES), np.cos(np.pi * np.array([0.4, 1]))).ravel()
        ).max()

    assert error(40) < error(20) / 3.5 < 0.01


def test_a_sensors_march_gives_its_rows_of_a_wave_at_all_times():
    model = kind("waves").model
    rows = model._sensor_rows(slice(2, 5))
    expected = model.adjoint(np.eye(model.shape[0])).reshape(-1, len(TIMES), len(SENSORS))[
        :, :, 2:5
    ]
    np.testing.assert_allclose(rows, expected.swapaxes(1, 2).reshape(rows.shape), atol=1e-12)


@pytest.mark.parametrize("name", ["varying", "waves"])
@pytest.mark.parametrize("memory", [1, 30_000])
def test_states_and_factors_that_do_not_fit_are_made_again(name, memory, monkeypatch):
    roomy = kind(name).model
    x, y = (np.random.default_rng(0).standard_normal((size, 3)) for size in roomy.shape[::-1])
    expected = roomy.gradient(y, x)["c"]
    monkeypatch.setattr(timeline, "_MOST_FACTORS", 3)
    tight = KINDS[name](4, MPI.COMM_SELF, memory=memory).model
    np.testing.assert_allclose(tight.gradient(y, x)["c"], expected, rtol=1e-10)
    assert tight._room(1) < tight._march.count


def test_a_model_in_time_follows_a_later_change_of_a_coefficient():
    mesh, _, _, _ = square(3, MPI.COMM_SELF)
    _, u, v = functions(mesh, ("P", 1))
    t, rate = dolfinx.fem.Constant(mesh, 0.0), dolfinx.fem.Constant(mesh, 1.0)
    forms = u * v * ufl.dx, rate * t * u * v * ufl.dx
    model = fem.TransientModel(*forms, [[0.5, 0.5]], times=1.0, steps=40, time=t)
    for rate.value in (1.0, 3.0):
        assert model.simulate(np.ones(16)) == pytest.approx(np.exp(-rate.value / 2), rel=1e-3)


def covariance(prior):
    return prior.correlate(np.eye(prior.space.size), prior.settings)


def test_the_prior_on_a_sphere_is_the_sum_over_harmonics():
    space = dolfinx.fem.functionspace(pde_kinds.sphere_mesh(3000, MPI.COMM_SELF), ("P", 1))
    prior, degrees = fem.Matern(space, nu=1, std=1, length=0.6), np.arange(400)[:, None]
    points, weights = (
        prior.space.coordinates,
        (2 * degrees + 1) / (2 / 0.36 + degrees * (degrees + 1)) ** 2,
    )
    found = prior.correlate(np.eye(3000, 1, -1234), prior.settings)[:, 0]
    expected = np.sum(weights * eval_legendre(degrees, (points @ points[1234]).clip(-1, 1)), axis=0)
    np.testing.assert_allclose(found, expected / weights.sum(), atol=0.02)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("element", "on_top"),
    [
        (("DG", 0), False),
        (("P", 1, (2,)), True),
        (("P", 3), False),
        (("DG", 1), False),
        (("DG", 0, (2,)), True),
    ],
)
def test_the_prior_has_the_kernel_of_its_own_dimension_on_any_lagrange_space(element, on_top):
    from kriging import matern

    mesh = square(100 if on_top else 30 // (element[1] + 1), MPI.COMM_SELF)[0]
    if on_top:
        mesh = dolfinx.mesh.create_submesh(
            mesh, 1, pde_kinds.boundary(mesh, lambda x: x[1] > 1 - 1e-9)
        )[0]
    space, nu = dolfinx.fem.functionspace(mesh, element), 1.5 if on_top else 1
    prior = fem.Matern(space, nu=nu, std=1, length=0.2)
    points, count = prior.space.coordinates, prior.space.components
    inner = np.abs(points[:, : 2 - on_top] - 0.5).max(axis=1) < 0.3
    same = np.equal.outer(*[np.arange(len(points)) % count] * 2)
    found = covariance(prior)
    assert np.abs(found - same * matern(points, nu, 0.2))[np.ix_(inner, inner)].max() < 0.07
    draws = prior.sample([np.random.default_rng(k) for k in range(2000)], prior.settings)
    assert np.sqrt(np.mean((draws @ draws.T / 2000 - found) ** 2)) < 0.03


def test_experiments_are_stacked_with_a_noise_each():
    mesh, c, *_ = square(8, MPI.COMM_SELF)
    space, u, v = functions(mesh, ("P", 1))
    other = fem.constant(mesh, "c", m3c.Parameter(1.0, (0.1, 5)))

    def experiment(rate):
        return fem.SteadyModel(
            (0.01 * ufl.dot(ufl.grad(u), ufl.grad(v)) + rate * u * v) * ufl.dx,
            u * v * ufl.dx,
            points,
        )

    generator = np.random.default_rng(0)
    points = generator.random((150, 2))
    shared = m3c.Stack(one=experiment(c), two=experiment(c), direct=fem.Points(space, points))
    apart = m3c.Stack(one=experiment(c), two=experiment(other))
    assert list(shared.parameters) == ["c"] and list(apart.parameters) == ["one.c", "two.c"]
    assert adjoint_error(apart) < 1e-10
    prior = fem.Matern(space, nu=1, std=1, length=0.4)
    stds = np.repeat([0.01, 0.3, 0.05], 150)
    data = shared.apply(prior.sample([generator], prior.settings), c=2.0)[:, 0]
    data += stds * generator.standard_normal(450)
    problem = m3c.Problem(data, shared, prior, m3c.Noise(m3c.Parameter(), groups=shared.groups))
    assert min(gradient_orders(problem)) > 1.8
    m3c.check(m3c.Problem(data[:300], apart, prior, m3c.Noise(0.1)))
    result = m3c.estimate(problem, "exact", scan=0)
    np.testing.assert_allclose(
        np.sqrt(result.theta["noise.variance"]), [0.05, 0.01, 0.3], rtol=0.25
    )
    assert result.theta["forward.c"] == pytest.approx(2, rel=0.05)


def test_what_is_not_supported_is_refused_by_name():
    mesh, *_ = square(3, MPI.COMM_SELF)
    (space, u, v), (edges, w, z) = functions(mesh, ("P", 1)), functions(mesh, ("RT", 1))
    mass, t = u * v * ufl.dx, dolfinx.fem.Constant(mesh, 0.0)
    foreign = functions(square(4, MPI.COMM_SELF)[0], ("P", 1))[1]
    history = fem.TransientModel(mass, mass, SENSORS, times=1.0, steps=2, source=mass)
    nowhere = ufl.ds(5, subdomain_data=dolfinx.mesh.meshtags(mesh, 1, np.empty(0, np.int32), 5))

    def in_time(sensors=SENSORS, times=1.0, **options):
        return fem.TransientModel(mass, mass, sensors, times=times, **options)

    def with_prior(prior):
        return m3c.Problem(np.ones(14), history, prior, m3c.Noise(1.0))

    for message, attempt in {
        "must be in a Lagrange space": lambda: fem.Matern(edges, std=1, length=1),
        "only a PDE's state": lambda: fem.SteadyModel(mass, w[0] * v * ufl.dx, SENSORS),
        "no part of the one": lambda: fem.SteadyModel(mass, foreign * v * ufl.dx(mesh), SENSORS),
        "not in the null space": lambda: fem.SteadyModel(
            mass, mass, SENSORS, null_space=[space]
        ).prepare(),
        "must be linear in one": lambda: fem.Points(space, SENSORS, z),
        "no linear value": lambda: fem.Points(space, SENSORS, u**2),
        "is over nothing": lambda: fem.Integrals(v * nowhere),
        "changes with time": lambda: in_time(fem.Points(space, SENSORS, t * u), time=t),
        "2 lists of times for 14": lambda: in_time(times=[[1, 2], [1]]),
        "need an unknown `source`": lambda: in_time(initial=1.0),
        "source_times must rise": lambda: in_time(source=mass, source_times=[0, 1, 1]),
        "Constant that stands for t": lambda: in_time(time=0.5),
        "history at 3 times": lambda: with_prior(fem.Matern(space, std=1, length=1)),
        "prior's times are not": lambda: with_prior(
            m3c.SpaceTime(m3c.White(std=1), [0, 0.4, 1], time_scale=1)
        ),
        "rays cannot run": lambda: fem.Rays(
            kind("sphere").model.space.dolfinx, [[1, 0, 0]], [[0, 1, 0]]
        ),
        "outside the mesh": lambda: fem.Points(kind("sphere").model.space.dolfinx, [[0.3, 0, 0]]),
    }.items():
        with pytest.raises(m3c.InputError, match=message):
            attempt()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["varying", "traction", "discontinuous", "sphere"])
def test_vtk_reads_the_components_and_the_times(name, tmp_path):
    readers = pytest.importorskip("vtkmodules.vtkIOXdmf2")
    from vtkmodules.util.numpy_support import vtk_to_numpy

    m3c.estimate(drawn_problem(kind(name), 0), out=tmp_path, scan=0)
    stored, reader = m3c.load(tmp_path).posterior, readers.vtkXdmfReader()
    reader.SetFileName(str(tmp_path / "fields.xdmf"))
    reader.UpdateInformation()
    times = reader.GetOutputInformation(0).Get(reader.GetExecutive().TIME_STEPS()) or [0]
    np.testing.assert_allclose(times, [0] if stored.times is None else stored.times)
    shape = len(times), -1, stored.components
    for time, mean, std in zip(
        times, stored.mean.reshape(shape), stored.std.reshape(shape), strict=True
    ):
        reader.UpdateTimeStep(time)
        grid = reader.GetOutputDataObject(0)
        points, places = (
            vtk_to_numpy(grid.GetPoints().GetData()),
            stored.coordinates[: mean.size : shape[2]],
        )
        fields = grid.GetCellData() if name == "discontinuous" else grid.GetPointData()
        if name == "discontinuous":
            points = points[
                vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(-1, 3)
            ].mean(1)
        np.testing.assert_allclose(points[:, : places.shape[1]], places, atol=1e-6)
        for key, values in (("mean", mean), ("std", std)):
            found = vtk_to_numpy(fields.GetArray(key)).reshape(len(values), -1)
            np.testing.assert_allclose(found[:, : shape[2]], values)
