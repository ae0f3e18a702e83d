"""105,569 satellite temperatures (Heaton and others), scored on the competition's test pixels.

Arguments: "peer" for ν = ½ beside GPBoost, in the Python that GPBOOST_PYTHON names; "models" for
the choice among models by their evidence, which never sees the test pixels.
"""

import json
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import informative_problems as problems
import numpy as np
from harness import heading, measure, row, start, summary, target
from scipy.special import ndtr

import pde_m3c as m3c

FILE = problems.SHARED / "satellite_temperatures.npz"
SCORES = ("MAE", "RMSE", "CRPS", "coverage")
# As in `compare`, what each further parameter has to gain.
_CHARGE = 2


def matern(grid, nu, turned=False):
    free = m3c.Parameter
    shape = {"length": [free(), free()], "angle": free()} if turned else {"length": free()}
    return m3c.GridMatern(grid, nu=nu, std=free(), **shape)


def two_scales(grid, turned=False):
    return m3c.Sum(broad=matern(grid, 0.5), fine=matern(grid, 1.5, turned))


MODELS = {
    "ν = ½": lambda grid: matern(grid, 0.5),
    "ν estimated": lambda grid: matern(grid, m3c.Parameter()),
    "ν estimated, anisotropic": lambda grid: matern(grid, m3c.Parameter(), turned=True),
    "two scales": two_scales,
    "two scales, the fine one anisotropic": lambda grid: two_scales(grid, turned=True),
}


def scores(run):
    values = np.load(FILE)["test"]
    errors, std = values[np.isfinite(values)] - run["mean"], np.array(run["std"])
    z = errors / std
    crps = z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - np.pi**-0.5
    found = np.abs(errors), errors**2, std * crps, np.abs(z) < 1.96
    return dict(zip(SCORES, np.mean(found, axis=1) ** [1, 0.5, 1, 1], strict=True))


def fit(model):
    started = time.perf_counter()
    problem, (_, sensors, trend) = problems.temperatures(MODELS[model])
    result = m3c.estimate(problem)
    mean, std = result.posterior.predict(sensors, trend)
    found = {"mean": mean, "std": np.sqrt(std**2 + result.theta["noise.variance"])}
    found |= {"evidence": result.log_evidence, "error": result.log_evidence_error}
    return summary(result) | found | {"job": time.perf_counter() - started, "size": problem.size}


def peer():
    heading("run", "seconds", *SCORES, "GB", "θ")
    ours = measure(fit, model="ν = ½")
    row(
        ours["status"],
        ours["job"],
        *(f"{x:.3f}" for x in scores(ours).values()),
        *ours["gigabytes"],
        str(ours["theta"]),
    )
    targets = [("RMSE", scores(ours)["RMSE"], 1.62), ("GB", ours["gigabytes"][0], 2)]
    if not (python := os.environ.get("GPBOOST_PYTHON")):
        print("GPBoost is left out: GPBOOST_PYTHON is not set")
        return targets
    command = [python, str(Path(__file__).with_name("gpboost_job.py")), str(FILE)]
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    output = subprocess.check_output(command, env=os.environ | threads, text=True)
    theirs = json.loads(output.split("measured: ")[1])
    row(
        "GPBoost",
        theirs["job"],
        *(f"{x:.3f}" for x in scores(theirs).values()),
        "",
        str(theirs["theta"]),
    )
    return [*targets, ("GPBoost's time over ours", theirs["job"] / ours["job"], None, 3)]


def models():
    heading("model", "status", "log evidence", "seconds", "products with Q", *SCORES, "θ")
    runs = {}
    with ThreadPoolExecutor(2) as pool:
        for name, run in zip(
            MODELS, pool.map(lambda k: measure(fit, model=k), MODELS), strict=True
        ):
            runs[name], evidence = run, f"{run['evidence']:,.0f} ± {run['error']:.0f}"
            found = (f"{x:.3f}" for x in scores(run).values())
            row(name, run["status"], evidence, run["job"], run["with_q"], *found, str(run["theta"]))
    best = max(runs, key=lambda name: runs[name]["evidence"] - _CHARGE * runs[name]["size"])
    return [(f"{best}: {k}", scores(runs[best])[k], x) for k, x in (("RMSE", 1.53), ("CRPS", 0.83))]


def main(*names):
    if not FILE.exists():
        return print(f"the temperatures are left out: there is no {FILE}")
    targets = [
        x for name in names or ("peer", "models") for x in {"peer": peer, "models": models}[name]()
    ]
    print()
    for arguments in targets:
        target(*arguments)
    return None


start(main)
