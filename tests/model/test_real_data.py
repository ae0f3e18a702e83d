"""Correlated noise, covariates and gaps: their other forms, and what is refused."""

import numpy as np
import pytest
from cases import Deblurring, gaussian_objective, gradient_orders
from kriging import KIT, KNOWN, MATRIX, SENSORS, SIZE, TIMES, grid_prior, matern
from scipy import sparse

import pde_m3c as m3c
from pde_m3c import InputError, Noise, Parameter, Problem, White

DATA = np.random.default_rng(0).standard_normal(SIZE)
GAPS = np.arange(SIZE) % 9 == 4
BANDED = sparse.diags_array([0.3, 1.5, 0.3], offsets=[-1, 0, 1], shape=(SIZE, SIZE))
SAME, ORDER = KIT[:, None] == KIT, np.random.default_rng(1).permutation(SIZE)


@pytest.mark.parametrize(
    ("settings", "correlation"),
    [
        ({"correlation": BANDED}, BANDED.toarray()),
        ({"positions": TIMES[ORDER], "length": Parameter(3.0)}, matern(TIMES[ORDER, None], 0.5, 3)),
        (
            {"positions": TIMES, "length": Parameter(3.0), "nu": Parameter(1.2), "series": KIT},
            matern(TIMES[:, None], 1.2, 3) * SAME,
        ),
        ({"positions": SENSORS, "length": Parameter([0.1, 0.2])}, matern(SENSORS, 0.5, [0.1, 0.2])),
    ],
    ids=["sparse", "unsorted times", "smooth series", "in space"],
)
def test_correlated_noise_with_stated_stds_and_gaps(settings, correlation):
    std, kept = 1 + SENSORS[:, 0], np.ix_(~GAPS, ~GAPS)
    noise = Noise(Parameter([0.5, 2.0]), std=std, groups=KIT, **settings)
    problem = Problem(np.where(GAPS, np.nan, DATA), MATRIX, White(std=1), noise, missing="skip")
    std = std * np.sqrt([0.5, 2.0])[KIT]
    psi = (MATRIX @ MATRIX.T + correlation * std * std[:, None])[kept]
    theta = {name: parameter.start for name, parameter in problem.parameters.items()}
    assert m3c.objective(problem, theta) == pytest.approx(gaussian_objective(psi, DATA[~GAPS]))
    assert gradient_orders(problem) == pytest.approx([2] * problem.size, abs=0.1)
    assert all(finding.passed for finding in m3c.check(problem))


def test_a_long_series_needs_no_dense_matrix():
    size, generator = 30_000, np.random.default_rng(0)
    noise = np.convolve(generator.standard_normal(size + 99), np.exp(-np.arange(100) / 5), "valid")
    model = Noise(Parameter(), positions=np.arange(size), length=Parameter())
    result = m3c.estimate(Problem(noise, np.ones((size, 1)), White(std=1), model), "m3c", rank=3)
    assert result.converged
    assert result.theta["noise.length"] == pytest.approx(5, rel=0.08)


@pytest.mark.parametrize(
    "gappy",
    [
        lambda data, gaps: np.ma.array(data, mask=gaps),
        lambda data, gaps: [None if gap else x for x, gap in zip(data, gaps, strict=True)],
    ],
    ids=["masked", "None"],
)
def test_skipping_is_dropping_the_rows_also_for_a_model_with_parameters(gappy):
    case = Deblurring(("noise.variance", "forward.width"), data=SIZE, size=50)
    blur, rest = case.problem.forward, (case.problem.prior, Noise(Parameter()))
    case.data[30] += 5
    found = m3c.estimate(Problem(gappy(case.data, GAPS), blur, *rest, missing="skip"))
    dropped = type(blur)(blur.distances[~GAPS], blur.width)
    expected = m3c.estimate(Problem(case.data[~GAPS], dropped, *rest))
    assert found.theta == pytest.approx(expected.theta)
    assert found.skipped == 14 and "missing data: 14 skipped" in str(found)
    assert "datum 31 is" in "".join(found.warnings)
    np.testing.assert_array_equal(np.isnan(found.posterior.residuals), GAPS)


def test_a_constant_covariate_in_map_coordinates_is_an_integrated_mean():
    def estimate(offset):
        covariates = {"level": 1, "east": SENSORS[:, 0] + offset}
        problem = Problem(
            DATA + offset, MATRIX, grid_prior(length=0.3), Noise(0.5), covariates=covariates
        )
        result = m3c.estimate(problem, "m3c")
        return np.r_[result.theta["prior.std"], result.coefficients["east"], result.posterior.std]

    np.testing.assert_allclose(estimate(5e6), estimate(0), rtol=1e-4)


def problem(data=DATA, prior=None, noise=None, **options):
    return Problem(data, MATRIX, prior or White(std=1), noise or Noise(1.0), **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: problem(np.where(GAPS, np.nan, DATA)), r'14 NaN.*index 4.*missing="skip"'),
        (lambda: problem(np.where(GAPS, np.inf, DATA), missing="skip"), "infinite"),
        (lambda: problem(DATA * np.nan, missing="skip"), "all the data are missing"),
        (lambda: problem(missing="drop"), 'missing must be "refuse" or "skip"'),
        (
            lambda: problem(np.where(KIT, np.nan, 1), None, Noise(1.0, groups=KIT), missing="skip"),
            "group 1 are missing",
        ),
        (
            lambda: problem(covariates={"t": TIMES, "a": KIT, "b": 1 - KIT, "one": 1}),
            "collinear: 'one' is a combination of 'a', 'b';",
        ),
        (lambda: problem(covariates={"a": 0}), "'a' is zero for every datum"),
        (
            lambda: problem(covariates={"a": TIMES[:5]}),
            r"'a' has shape \(5,\), but the data \(130,\)",
        ),
        (lambda: problem(covariates={"a": np.where(GAPS, np.nan, 1)}), "'a' has 14 NaN"),
        (lambda: problem(covariates=[TIMES]), "dictionary of columns"),
        (
            lambda: m3c.estimate(
                problem(prior=White(std=1, mean=Parameter()), covariates={"a": 2})
            ),
            "prior.mean is collinear with the covariates",
        ),
        (lambda: Noise(1.0, correlation=np.ones((4, 4))), "not positive definite"),
        (lambda: Noise(1.0, correlation=-BANDED), "not positive definite"),
        (lambda: Noise(1.0, correlation=np.triu(KNOWN)), "not symmetric"),
        (lambda: Noise(1.0, correlation=KNOWN[1:]), "square"),
        (lambda: problem(noise=Noise(correlation=np.eye(3))), "among 3 data, not 130"),
        (lambda: Noise(1.0, positions=TIMES), "both positions and a length"),
        (lambda: Noise(1.0, correlation=KNOWN, length=2), "not both"),
        (lambda: problem(noise=Noise(1.0, positions=KIT, length=1)), r"\[0.0\] twice.*`series`"),
    ],
)
def test_bad_input_is_refused_by_name(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("part", "options"),
    [
        ("the covariate 'a'", {"covariates": {"a": TIMES**2}}),
        ("the noise", {"covariates": {"a": TIMES}, "noise": Noise(correlation=BANDED / 1.5)}),
    ],
)
def test_resuming_with_other_covariates_or_correlation_is_refused(tmp_path, part, options):
    m3c.estimate(problem(covariates={"a": TIMES}), out=tmp_path)
    with pytest.raises(InputError, match=f"these differ: {part}$"):
        m3c.estimate(problem(**options), out=tmp_path, resume=True)
