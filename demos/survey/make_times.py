"""Write times.csv: synthetic radar travel times between two boreholes through layered ground.

The slowness is 7 ns/m plus a Matérn field with ν = ½, std 0.5 ns/m, and lengths of 4 m along the
layers and 0.8 m across them. The noise has a std of 0.15 ns.
"""

from pathlib import Path

import numpy as np

import pde_m3c as m3c

depths = np.linspace(1, 9, 21)
rays = np.array([(0, a, 4, b) for a in depths for b in depths if abs(a - b) <= 4.01])
grid = m3c.Grid((81, 161), spacing=0.05, origin=(0, 1))
forward = m3c.ray_matrix(grid, rays[:, :2], rays[:, 2:])
prior = m3c.GridMatern(grid, nu=0.5, std=0.5, length=[4, 0.8], mean=7)
known = m3c.Problem(np.zeros(len(rays)), forward, prior, m3c.Noise(std=0.15))
slowness = m3c.estimate(known).posterior.prior_samples(1)[:, 0]
times = forward @ slowness + 0.15 * np.random.default_rng(0).standard_normal(len(rays))
header = "source_x,source_y,receiver_x,receiver_y,time"
np.savetxt(
    Path(__file__).with_name("times.csv"),
    np.c_[rays, times],
    "%.6g",
    ",",
    header=header,
    comments="",
)
