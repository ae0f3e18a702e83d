"""Positions as people store them, grids that follow from them, maps, logarithms and blurs."""

import numpy as np
import pytest
import xarray
from cases import adjoint_error
from PIL import Image
from projects import ESTIMATED, solve, wavy_readings, write_table
from scipy import ndimage
from scipy.io import savemat

import pde_m3c as m3c
from pde_m3c.problem_files.problem import read_problem

X, Y, VALUE = wavy_readings()
GRID = "grid = { shape = [21, 11], spacing = 0.1 }\n"
ENDS = np.random.default_rng(0).uniform(0, 1, (4, 70))


def project(folder, data, forward, rest=GRID + ESTIMATED):
    (folder / "p.toml").write_text(f"data = {{ {data} }}\nforward = {{ {forward} }}\n{rest}")
    return folder / "p.toml"


def dense(problem):
    return problem.forward.apply(np.eye(problem.space.size))


def assert_reads(file, matrix, data=VALUE):
    problem = read_problem(file)
    np.testing.assert_allclose(dense(problem), matrix.toarray(), atol=1e-12)
    np.testing.assert_allclose(problem.data, data)
    assert not problem.notes


POINTS = m3c.point_matrix(m3c.Grid((21, 11), 0.1), np.c_[X, Y])
RAYS = m3c.ray_matrix(m3c.Grid((21, 11), 0.1), ENDS[:2].T, ENDS[2:].T)


@pytest.mark.parametrize(
    ("names", "columns"),
    [
        (("X (m)", "Y [m]"), ""),
        (("Easting", "northing_m"), ""),
        (("x_coord", "Z"), ""),
        (("longitudinal", "lateral"), ", columns = { x = 2, y = 3 }"),
        (("a", "b"), ', columns = { x = "A", y = 3 }'),
    ],
)
def test_points_under_any_names(tmp_path, names, columns):
    write_table(tmp_path / "d.csv", t=VALUE, **dict(zip(names, (X, Y), strict=True)))
    assert_reads(
        project(tmp_path, 'file = "d.csv", column = "t"', f'kind = "points"{columns}'), POINTS
    )


@pytest.mark.parametrize(
    "names",
    [
        "Sx,Sy,Rx,Ry",
        "Source X,Source Y,Receiver X,Receiver Y",
        "xs,zs,xr,zr",
        "Tx_x,Tx_y,Rx_x,Rx_y",
    ],
)
def test_rays_under_any_names(tmp_path, names):
    write_table(tmp_path / "d.csv", **dict(zip(names.split(","), ENDS, strict=True)), t=VALUE)
    assert_reads(project(tmp_path, 'file = "d.csv", column = "t"', 'kind = "rays"'), RAYS)


def test_without_a_header_or_with_a_wrong_one_the_remedy_is_named(tmp_path):
    np.savetxt(tmp_path / "d.txt", np.c_[ENDS.T, VALUE, VALUE])
    np.savetxt(tmp_path / "e.txt", np.c_[ENDS.T, VALUE, VALUE], header="Sx Sy Sz Rx Ry Rz")
    columns = "columns = { source_x = 1, source_y = 2, receiver_x = 3, receiver_y = 4 }"
    for name, cause in (("d.txt", "no names"), ("e.txt", "'Ry' holds the data")):
        with pytest.raises(m3c.InputError, match=cause) as caught:
            read_problem(project(tmp_path, f'file = "{name}", column = 5', 'kind = "rays"'))
        assert columns in str(caught.value)
        assert_reads(
            project(tmp_path, f'file = "{name}", column = 5', f'kind = "rays", {columns}'), RAYS
        )


def test_positions_as_variables(tmp_path):
    arrays = {
        "S": ENDS[:2].T,
        "R": ENDS[2:],
        "d": VALUE,
        "e": X,
        "site": {"n": Y, "all": np.c_[X, Y]},
    }
    savemat(tmp_path / "d.mat", arrays)
    data = 'file = "d.mat", variable = "d"'
    assert_reads(project(tmp_path, data, 'kind = "rays"'), RAYS)
    for where in (
        'columns = { x = "e", y = "site.n" }',
        'variable = "site.all"',
        'columns = { position = "site.all" }',
    ):
        assert_reads(project(tmp_path, data, f'kind = "points", {where}'), POINTS)


@pytest.mark.parametrize("name", ["d.nc", "d.npz"])
def test_a_map_with_gaps_and_axes_is_its_points_on_their_own_lattice(tmp_path, name):
    x, y = 0.5 * np.arange(90, dtype=np.float32) + 0.1, 7 - np.arange(80.0)
    values = x + 100 * y[:, None]
    values[3:9, 5:] = np.nan
    np.savez(tmp_path / "d.npz", t=values, x=x, y=y)
    xarray.Dataset({"t": (("y", "x"), values)}, {"x": x, "y": y}).to_netcdf(tmp_path / "d.nc")
    data = f'file = "{name}", variable = "t", missing = "skip"'
    problem = read_problem(project(tmp_path, data, 'kind = "points"', ESTIMATED))
    assert problem.space.shape == (90, 80)
    field = problem.space.coordinates @ [[1], [100]]
    np.testing.assert_allclose(problem.forward.apply(field)[:, 0], problem.data, atol=1e-4)


@pytest.mark.parametrize("extent", [(2, 1), (1e-6, 3e-6), (5e4, 20), (3,), (1, 2, 0.01)])
def test_a_chosen_grid_covers_the_positions_and_is_printed_as_a_key(tmp_path, extent):
    places = 1e3 * extent[0] + extent * np.random.default_rng(0).random((70, len(extent)))
    write_table(tmp_path / "d.csv", t=VALUE, **dict(zip("xyz", places.T, strict=False)))
    data, lines = 'file = "d.csv", column = "t"', []
    chosen = read_problem(project(tmp_path, data, 'kind = "points"', ESTIMATED), say=lines.append)
    assert min(chosen.space.shape) >= 14 and 150 < chosen.space.size < 30_000
    again = read_problem(
        project(tmp_path, data, 'kind = "points"', lines[0].partition(": ")[2] + ESTIMATED)
    )
    np.testing.assert_allclose(again.space.coordinates, chosen.space.coordinates, rtol=1e-11)


def test_clipped_rays_have_the_chords_of_the_grid():
    grid = m3c.Grid((10, 10), 0.1, origin=0.05)
    starts, ends = np.array(
        [[[-3, 0.31], [7, 0.31]], [[-1, -1], [0.5, 0.5]], [[2, -1], [2, 3]], [[-1, 0.5], [-0.5, 3]]]
    ).transpose(1, 0, 2)
    lengths = m3c.ray_matrix(grid, starts, ends, outside="clip").sum(axis=1)
    np.testing.assert_allclose(lengths, [1, 0.5**0.5, 0, 0])
    with pytest.raises(m3c.InputError, match='outside = "clip"'):
        m3c.ray_matrix(grid, starts, ends)
    with pytest.raises(m3c.InputError, match="no ray crosses"):
        m3c.ray_matrix(grid, starts[2:], ends[2:], outside="clip")


def test_a_sinogram_needs_its_order_and_gets_the_grid_that_its_rays_see(tmp_path):
    angle, offset = (x.reshape(-1, 1) for x in np.meshgrid(np.arange(6) / 2, np.linspace(-2, 2, 9)))
    along = np.c_[np.cos(angle), np.sin(angle)]
    middle = [10, 20] + offset * along[:, ::-1] * [1, -1]
    sinogram = np.arange(54.0).reshape(6, 9)
    savemat(
        tmp_path / "d.mat",
        {"ct": {"sinogram": sinogram}, "S": middle - 90 * along, "R": middle + 30 * along},
    )
    data, forward = 'file = "d.mat", variable = "ct.sinogram"', 'kind = "rays", outside = "clip"'
    with pytest.raises(m3c.InputError, match='set order = "C"'):
        read_problem(project(tmp_path, data, forward, ESTIMATED))
    problem = read_problem(project(tmp_path, data + ', order = "F"', forward, ESTIMATED))
    np.testing.assert_array_equal(problem.data, sinogram.T.ravel())
    np.testing.assert_allclose(problem.space.coordinates[[0, -1]], [[8, 18], [12, 22]], atol=0.07)


def great_circles(longitude, latitude):
    east, north = np.radians([longitude, latitude])
    unit = np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    return 6.38e6 * np.arccos((unit.T @ unit).clip(-1, 1))


def test_degrees_are_mapped_across_the_date_line_and_the_result_has_that_map(tmp_path):
    pyproj = pytest.importorskip("pyproj")
    longitude, latitude = (179 + X + 180) % 360 - 180, 60 + Y
    write_table(tmp_path / "d.csv", lat=latitude, Longitude=longitude, t=VALUE)
    file = project(tmp_path, 'file = "d.csv", column = "t"', 'kind = "points"', ESTIMATED)
    problem = read_problem(file)
    places = problem.forward.apply(problem.space.coordinates)
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    np.testing.assert_allclose(distances, great_circles(longitude, latitude), rtol=5e-3, atol=1)
    result = solve(file)
    assert not any("map" in warning for warning in result.warnings)
    with xarray.open_dataset(tmp_path / "out" / "fields.nc") as stored:
        onto = pyproj.Proj(pyproj.CRS.from_cf(stored[stored["mean"].grid_mapping].attrs))
        x, y = map(xarray.DataArray, onto(longitude, latitude))
        found = stored["mean"].interp(x=x, y=y)
    np.testing.assert_allclose(found, problem.forward.apply(result.posterior.mean[:, None])[:, 0])


def test_a_large_region_and_degrees_on_a_given_grid_are_warned_of(tmp_path):
    pytest.importorskip("pyproj")
    data = 'file = "d.csv", column = "t"'
    write_table(tmp_path / "d.csv", lon=40 * X, lat=40 * Y, t=VALUE)
    assert (
        "too large" in read_problem(project(tmp_path, data, 'kind = "points"', ESTIMATED)).notes[0]
    )
    write_table(tmp_path / "d.csv", lon=X, lat=Y, t=VALUE)
    assert "taken as planar" in read_problem(project(tmp_path, data, 'kind = "points"')).notes[0]
    assert not read_problem(project(tmp_path, data, 'kind = "points", projection = "none"')).notes
    write_table(tmp_path / "d.csv", lon=X, lat=100 + Y, t=VALUE)
    with pytest.raises(m3c.InputError, match="swap the columns"):
        read_problem(project(tmp_path, data, 'kind = "points"', ESTIMATED))


def test_a_log_transform_takes_the_stated_errors_along(tmp_path):
    write_table(tmp_path / "d.csv", x=X, y=Y, t=VALUE, error=0.05 * VALUE, bad=VALUE * (X[4] != X))
    rest = GRID + 'prior = { std = 1, length = 1 }\nnoise = { std = "error" }'
    data = 'file = "d.csv", transform = "log", column = '
    problem = read_problem(project(tmp_path, data + '"t"', 'kind = "points"', rest))
    np.testing.assert_allclose(problem.data, np.log(VALUE))
    np.testing.assert_allclose(problem.noise.stated, 0.05**2)
    with pytest.raises(m3c.InputError, match="row 6, column 'bad': 0 has no logarithm"):
        read_problem(project(tmp_path, data + '"bad"', 'kind = "points"', rest))


@pytest.mark.parametrize(
    ("boundary", "mode"), [("reflect", "reflect"), ("zero", "constant"), ("periodic", "wrap")]
)
@pytest.mark.parametrize(
    ("shape", "sizes"), [((9, 12), (3, 4)), ((7,), (5,)), ((4, 5, 6), (2, 3, 1))]
)
def test_a_blur_is_scipys_convolution_and_has_its_adjoint(boundary, mode, shape, sizes):
    image, psf = (np.random.default_rng(0).random(x) for x in (shape, sizes))
    blur = m3c.Blur(shape, psf, boundary)
    np.testing.assert_allclose(
        blur.apply(image.reshape(-1, 1)).reshape(shape), ndimage.convolve(image, psf, mode=mode)
    )
    assert adjoint_error(blur) < 1e-12


def test_a_blurred_photograph_is_sharpened_from_a_problem_file(tmp_path):
    rng, psf = (
        np.random.default_rng(0),
        np.array([[0, 0, 0, 1, 2], [0, 1, 3, 1, 0], [4, 1, 0, 0, 0]]),
    )
    sharp = 128 + 100 * ndimage.gaussian_filter(rng.normal(size=(16, 24)), 1)
    blurry = ndimage.convolve(sharp, psf / psf.sum()) + 0.5 * rng.normal(size=sharp.shape)
    Image.fromarray(blurry.round().astype(np.uint8)).save(tmp_path / "d.png")
    np.savetxt(tmp_path / "psf.txt", psf)
    result = solve(
        project(
            tmp_path,
            'file = "d.png"',
            'kind = "blur", psf = "psf.txt"',
            ESTIMATED.replace("{ mean", "{ nu = 2.5, mean"),
        )
    )
    assert np.std(result.posterior.mean - sharp.ravel()) < 0.4 * np.std(blurry - sharp)


def test_frames_may_be_one_array_along_its_first_or_last_axis(tmp_path):
    frames = np.random.default_rng(0).random((2, 8, 6))
    np.save(tmp_path / "d.npy", frames)
    savemat(tmp_path / "d.mat", {"frames": np.moveaxis(frames, 0, 2)})
    forward = 'kind = "super-resolution", factor = 2, warps = [0, 0, 0, 0, 0, 0]'
    for name in ("d.npy", "d.mat"):
        problem = read_problem(project(tmp_path, f'file = "{name}"', forward, ESTIMATED))
        np.testing.assert_array_equal(problem.data, frames.ravel())
        assert problem.space.shape == (12, 16)
