"""Results as pictures, as NetCDF and as pickles."""

import pickle

import matplotlib
import numpy as np
import pytest
import xarray
from launching import ROOT

import pde_m3c as m3c

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


def survey(shape, spacing, order="C", **options):
    grid, rng = m3c.Grid(shape, spacing, origin=5, order=order), np.random.default_rng(0)
    places = 5 + rng.random((40, len(shape))) * (np.array(shape) - 1) * spacing
    data = np.sin(places @ (1.5 / grid.spacing / np.sqrt(shape))) + 0.1 * rng.normal(size=40)
    noise = m3c.Noise(m3c.Parameter(), groups=["$north", "_south"] * 20)
    prior = m3c.GridMatern(grid, nu=1.5, std=m3c.Parameter(), length=3 * grid.spacing)
    problem = m3c.Problem(data, m3c.point_matrix(grid, places), prior, noise, between_nodes=False)
    return m3c.estimate(problem, **options), places


def titled(figure, word):
    return [axes for axes in figure.axes if word in axes.get_title()]


def test_the_summary_shows_the_sensors_the_groups_and_theta_in_full_rows(tmp_path):
    _, places = survey((12, 9), 0.1, out=tmp_path)
    figure = m3c.plot(m3c.load(tmp_path))
    figure.savefig(tmp_path / "again.png")
    (std,), (residuals,) = titled(figure, "Posterior std"), titled(figure, "residuals")
    np.testing.assert_allclose(std.lines[0].get_xydata(), np.unique(places, axis=0))
    assert [x.get_text() for x in residuals.get_legend().get_texts()] == ["$north", "_south"]
    assert "noise.variance[$north]" in figure.get_suptitle() and titled(figure, "Posterior of θ")
    assert titled(figure, "Search")[0].get_position().x1 > 0.9


def test_a_volume_has_three_slices_with_the_right_values():
    result, _ = survey((5, 6, 7), 0.2, "F")
    field = result.posterior.coordinates @ [1, 10, 100]
    slices = titled(m3c.plot(result, field), " at ")
    assert [axes.get_title() for axes in slices] == [" at z = 5.6", " at y = 5.6", " at x = 5.4"]
    np.testing.assert_allclose(
        slices[1].collections[0].get_array(), field.reshape((5, 6, 7), order="F")[:, 3]
    )


def test_a_long_profile_fills_its_axes():
    aspects = [m3c.plot(survey((n, 6), 1.0)[0], "mean").axes[0].get_aspect() for n in (8, 60)]
    assert aspects == [1, "auto"]


def test_each_picture_can_be_drawn_alone_or_on_the_users_axes():
    result, _ = survey((30,), 0.1)
    axes = m3c.plot(result, "median").axes[0]
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), result.posterior.mean)
    for what in ("std", "residuals", "search", "theta"):
        assert m3c.plot(result, what, axes) is axes.figure
    pairs = m3c.plot(result, "theta").axes
    curve = pairs[-1].lines[0].get_xydata()
    ends = np.interp([-1.96, 1.96], np.linspace(-3, 3, len(curve)), curve[:, 0])
    assert len(pairs) == 6
    np.testing.assert_allclose(10**ends, result.theta_interval["prior.std"], rtol=1e-3)
    with pytest.raises(m3c.InputError, match="no picture 'men'"):
        m3c.plot(result, "men")


def test_a_result_of_the_first_release_can_be_drawn():
    figure = m3c.plot(m3c.load(ROOT / "tests" / "fixtures" / "format_1" / "finished"))
    assert titled(figure, "Posterior mean") and titled(figure, "Residuals")


@pytest.mark.parametrize(("shape", "order"), [((7, 5), "C"), ((4, 5, 3), "F"), ((20,), "C")])
def test_xarray_finds_each_value_at_its_place(tmp_path, shape, order):
    result, _ = survey(shape, 0.5, order, out=tmp_path)
    places = dict(zip("xyz", map(xarray.DataArray, result.posterior.coordinates.T), strict=False))
    with xarray.open_dataset(tmp_path / "fields.nc") as stored:
        assert stored["mean"].dims == tuple("xyz"[: len(shape)][::-1])
        np.testing.assert_array_equal(stored["std"].sel(places), result.posterior.std)
        np.testing.assert_array_equal(stored.noise_variance, result.theta["noise.variance"])


def test_a_result_on_a_mesh_can_be_pickled_and_then_drawn():
    pytest.importorskip("pde_m3c.fem", exc_type=ImportError)
    from coefficients import problem

    result = m3c.estimate(problem("electrodes"))
    again = pickle.loads(pickle.dumps(result))
    assert str(again) == str(result)
    for name in ("mean", "std", "coordinates"):
        np.testing.assert_array_equal(
            getattr(again.posterior, name), getattr(result.posterior, name)
        )
    drawn = (m3c.plot(x, "mean").axes[0].collections[0].get_array() for x in (again, result))
    np.testing.assert_array_equal(*drawn)
