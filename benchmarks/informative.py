"""Many informative data: the products that each kind takes, and how the cost grows with the points.

Arguments: "counts", "growth", "scan".
"""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import informative_problems as problems
import numpy as np
from harness import heading, measure, row, start, summary, target

import pde_m3c as m3c
from pde_m3c.methods.evaluation.evaluator import Request
from pde_m3c.methods.evaluation.exact import Exact

SEEDS = range(3)
_MOST_DENSE = 4000
# The problem, its arguments, and the most products with Q.
ROWS = {
    **{f"{m:,} points": ("points", {"count": m}, 1500) for m in (1000, 4000, 16000)},
    **{
        f"16,000 points, {pattern}": ("points", {"count": 16000, "pattern": pattern}, None)
        for pattern in ("clustered", "repeated", "lines")
    },
    **{
        f"{m:,} points on a mesh": ("points", {"count": m, "mesh": True}, 2000)
        for m in (1000, 4000, 16000)
    },
    "IR Tools' seismic": ("ir_tools", {}, 700),
    "the same, blocky": ("ir_tools", {"blocky": True}, 2000),
    "CT": ("tomography", {}, 2500),
    "blur": ("blur", {}, 5000),
}


def excess(result):
    """F − F*, from the exact gradient and the run's Hessian. Entries on a bound are left there."""
    marginal = result.posterior._marginal
    problem, box = marginal.problem, marginal.box
    point = box.point(problem.vector(result.theta))
    gradient = Exact(marginal)(Request(point, 0, point)).gradient
    free, std = ~box.held(point, gradient), problem.vector(result.theta_std) / box.slope(point)
    hessian = np.linalg.inv(result.correlation) / np.outer(std, std)
    return gradient[free] @ np.linalg.solve(hessian[np.ix_(free, free)], gradient[free]) / 2


def solve(name, seed, **arguments):
    problem, lines = getattr(problems, name)(seed=seed, **arguments), []
    result = m3c.estimate(problem, "m3c", seed=seed, progress=lines.append)
    kinds = [line.split("is now ")[1] for line in lines if "preconditioner is now" in line]
    found = summary(result) | {"kind": kinds[-1] if kinds else "the first"}
    return found | {"excess": excess(result) if len(problem.data) <= _MOST_DENSE else np.nan}


def counts():
    heading("problem", "status", "preconditioner", "Q", "A and Aᵀ", "seconds", "F − F*")
    targets = []
    for label, (name, arguments, most) in ROWS.items():
        if name == "ir_tools" and not problems.SHARED.exists():
            continue
        with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
            jobs = [pool.submit(measure, solve, name=name, seed=k, **arguments) for k in SEEDS]
        runs = [job.result() for job in jobs]
        worst = [max(run[key] for run in runs) for key in ("with_q", "with_a", "seconds", "excess")]
        row(
            label,
            *("; ".join(sorted({run[k] for run in runs})) for k in ("status", "kind")),
            *worst,
        )
        targets += [(f"{label}: products with Q", worst[0], most)] * bool(most)
        if name == "points" and "mesh" not in arguments and np.isfinite(worst[3]):
            targets.append((f"{label}: F − F*", worst[3], 0.1))
    return targets


def spread_points(count):
    """As many nodes as points, and a length of six cells: each datum tells as much at any size."""
    size = round(count**0.5)
    result = m3c.estimate(problems.points(count, size=size, length=6.4 / size), "m3c")
    return summary(result)


def growth():
    heading("points", "status", "products with Q", "seconds", "GB")
    runs = []
    for count in (10_000, 100_000, 1_000_000):
        runs.append(run := measure(spread_points, count=count))
        row(count, run["status"], run["with_q"], run["seconds"], *run["gigabytes"])
    return [
        ("growth of the time over 100 × the points", runs[2]["seconds"] / runs[0]["seconds"], 200),
        ("growth of the memory", runs[2]["gigabytes"][0] / runs[0]["gigabytes"][0], 100),
    ]


def real_scan():
    result = m3c.estimate(problems.scan(), "m3c")
    return summary(result) | {"mean": result.posterior.mean}


def scan():
    from matplotlib.image import imsave

    run = measure(real_scan, 2)
    picture = Path("results") / "scan.png"
    picture.parent.mkdir(exist_ok=True)
    imsave(picture, np.reshape(run["mean"], (256, 256)).T, cmap="gray", origin="lower")
    heading("status", "products with Q", "with A and Aᵀ", "seconds", "GB", "θ", "picture")
    memory = sum(run["gigabytes"])
    row(
        run["status"],
        run["with_q"],
        run["with_a"],
        run["wall"],
        memory,
        str(run["theta"]),
        str(picture),
    )
    return [("the scan: minutes", run["wall"] / 60, 15), ("the scan: GB on both ranks", memory, 4)]


def main(*names):
    names = names or ("counts", "growth", "scan")[: 2 + problems.SHARED.exists()]
    targets = [
        x for name in names for x in {"counts": counts, "growth": growth, "scan": scan}[name]()
    ]
    print()
    for arguments in targets:
        target(*arguments)


start(main)
