"""Objects of pandas and xarray count by position."""

import numpy as np
import pandas
import pytest
import xarray
from projects import wavy_readings

import pde_m3c as m3c

GRID = m3c.Grid((11, 6), 0.2)
THETA = {"noise.variance": [0.1, 0.2]}


@pytest.fixture
def table():
    x, y, value = wavy_readings(30)
    columns = {"x": x, "y": y, "value": value, "std": 1 + x, "kit": ["b", "a"] * 15}
    return pandas.DataFrame(columns, index=np.arange(30)[::-1] * 3)


def problem(data, places, std, groups, covariates, **options):
    prior = m3c.GridMatern(GRID, std=1.0, length=0.3)
    noise = m3c.Noise(m3c.Parameter(), std=std, groups=groups)
    return m3c.Problem(
        data, m3c.point_matrix(GRID, places), prior, noise, covariates=covariates, **options
    )


def parts(table):
    return [table["value"], table[["x", "y"]], table["std"], table["kit"], table[["x"]]]


def test_they_give_what_their_arrays_give(table):
    arrays = [part.to_numpy() for part in parts(table)[:4]]
    expected = m3c.objective(problem(*arrays, {"x": table["x"].to_numpy()}), THETA)
    dataset = xarray.Dataset.from_dataframe(table)
    labelled = [
        dataset["value"],
        dataset[["x", "y"]].to_dataarray().T,
        dataset["std"],
        dataset["kit"],
        dataset[["x"]],
    ]
    for given in (
        parts(table),
        parts(table.convert_dtypes().astype({"kit": "category"})),
        labelled,
    ):
        case = problem(*given)
        assert m3c.objective(case, THETA) == pytest.approx(expected) and not case.notes


@pytest.mark.parametrize(
    ("part", "name"), [(1, "forward model"), (2, "noise.std"), (4, "covariate 'x'")]
)
def test_rows_in_another_order_are_not_realigned_and_are_warned_of(table, part, name):
    given, plain = parts(table), parts(table.reset_index(drop=True))
    given[part] = given[part].sort_index()
    plain[part] = given[part].reset_index(drop=True)
    case = problem(*given)
    assert len(case.notes) == 1 and name in case.notes[0]
    assert m3c.objective(case, THETA) == m3c.objective(problem(*plain), THETA)


def test_pandas_own_gaps_are_missing_data(table):
    table = table.convert_dtypes()
    table.iloc[2, 2] = pandas.NA
    assert np.flatnonzero(~problem(*parts(table), missing="skip").kept).tolist() == [2]
    with pytest.raises(m3c.InputError, match="first at index 2"):
        problem(*parts(table))
