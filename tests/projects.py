"""Problem files for the tests, and the command line run in this process."""

import numpy as np

import pde_m3c as m3c
from pde_m3c.cli import main

ESTIMATED = """
prior = { mean = "estimate", std = "estimate", length = "estimate" }
noise = { variance = "estimate" }
"""


def write_table(path, **columns):
    np.savetxt(
        path,
        np.column_stack(list(columns.values())),
        "%.17g",
        ",",
        header=",".join(columns),
        comments="",
    )


def wavy_readings(count=70):
    generator = np.random.default_rng(0)
    x, y = generator.uniform(0, 1, (2, count)) * [[2], [1]]
    return (
        x,
        y,
        3
        + np.sin(5 * x) * np.cos(4 * y)
        + np.cos(11 * x * y) / 2
        + 0.3 * generator.standard_normal(count),
    )


def points_project(folder, scale=1.0, offset=0.0, domain=None, model=ESTIMATED):
    """Point readings of a field on [0, 2] × [0, 1]."""
    folder.mkdir(exist_ok=True)
    x, y, value = wavy_readings()
    write_table(folder / "readings.csv", x=x + offset, y=y + offset, value=scale * value)
    domain = (
        domain or f"grid = {{ shape = [21, 11], spacing = 0.1, origin = [{offset}, {offset}] }}"
    )
    (folder / "problem.toml").write_text(
        'data = { file = "readings.csv", column = "value" }\n'
        f'forward = {{ kind = "points", file = "readings.csv" }}\n{domain}\n{model}'
    )
    return folder / "problem.toml"


def solve(file, *flags):
    """The result of `pde-m3c run`, which has to converge."""
    out = file.parent / "out"
    assert main(["run", str(file), "--out", str(out), "--overwrite", "--quiet", *flags]) == 0
    return m3c.load(out)
