"""Write the mesh and the tables of release.toml, with data from release.py on a finer mesh."""

import runpy
from pathlib import Path

import meshio
import numpy as np

HERE = Path(__file__).parent
demo = runpy.run_path(str(HERE.with_suffix(".py")))


def table(name, header, rows):
    np.savetxt(HERE / name, rows, "%.6g", ",", header=header, comments="")


readings, times = demo["TIMES"][1:], np.linspace(0, 1, 21)
clean = demo["model"](48, 60).simulate(demo["release"])
data = clean + 0.02 * np.random.default_rng(1).standard_normal(len(clean))
table("readings.csv", "time,concentration", np.c_[np.repeat(readings, len(demo["SENSORS"])), data])
table("sensors.csv", "x,y", demo["SENSORS"])
table("wind.csv", "time,u,v", np.c_[times, 0.3 * np.cos(2 * times), 0.3 * np.sin(2 * times)])
layout = demo["model"](24, 1).space.layout().places
points = np.pad(layout.coordinates, ((0, 0), (0, 1)))
mesh = meshio.Mesh(points, [("triangle", layout.cells)])
mesh.write(HERE / "square.msh", "gmsh", binary=False, float_fmt=".6g")
