"""Laplace's approximation for small nonlinear problems, against dense algebra and Markov chains.

Arguments: "optimum", "coverage", "chains".
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np
from harness import heading, row, start, target

import pde_m3c as m3c

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from nonlinear import Darcy, Dense, against_chains, drawn, unknown_theta


def optimum():
    heading("std of x", "data", "converged", "most rounds", "most Jacobians", "largest F − F*")
    worst = 0
    for std, wells in product((1, 2), (1, 4)):
        found = []
        for seed in range(6):
            model = Darcy(sensors=50, wells=wells, seed=seed)
            data = drawn(model, model.grid, seed, std)[1]
            result = m3c.estimate(unknown_theta(model, model.grid, data))
            excess = Dense(model, model.grid, data, result.posterior.mean).excess(result)
            found.append(
                [result.converged, result.history[-1]["round"], result.counts["jacobian"], excess]
            )
        converged, rounds, jacobians, excesses = zip(*found, strict=True)
        row(std, 50 * wells, f"{sum(converged)} of 6", max(rounds), max(jacobians), max(excesses))
        worst = max(worst, *excesses)
    target("F − F*", worst, most=0.25)


def coverage():
    model, hits = Darcy(), []
    truth = {"noise.variance": 0.003**2, "prior.std": 1.0, "prior.length": 0.25}
    for seed in range(100):
        result = m3c.estimate(unknown_theta(model, model.grid, drawn(model, model.grid, seed)[1]))
        ends = result.theta_interval
        hits.append([result.converged and ends[k][0] <= truth[k] <= ends[k][1] for k in truth])
    for name, share in zip(truth, np.mean(hits, axis=0), strict=True):
        target(f"coverage of {name}", share, least=0.88)


def chains():
    heading("std of x", "noise", "linearization error", "distance from the chains", "their drift")
    for std, noise in ((0.4, 0.02), (1, 0.1), (1, 0.02), (2.5, 0.1), (2.5, 0.02)):
        runs = [against_chains(seed, std, noise, steps=20_000) for seed in range(2)]
        columns = zip(*((run[0].linearization_error, *run[1:]) for run in runs), strict=True)
        row(std, noise, *(", ".join(f"{x:.2g}" for x in column) for column in columns))


def main(*names):
    for name in names or ("optimum", "coverage", "chains"):
        {"optimum": optimum, "coverage": coverage, "chains": chains}[name]()


start(main)
