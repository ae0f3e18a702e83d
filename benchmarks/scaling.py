"""Seismic with ten times the unknowns, and with ten times the rays."""

from harness import heading, measure, row, start, summary, target

import pde_m3c as m3c
from pde_m3c.problems.seismic import seismic


def solve(**size):
    example = seismic(**size)
    return summary(m3c.estimate(example.problem, "m3c", **example.options))


def main():
    heading("unknowns", "rays", "status", "products with Q", "seconds", "GB a rank")
    runs = []
    for size, sources, receivers in ((256, 32, 45), (810, 32, 45), (256, 100, 144)):
        runs.append(run := measure(solve, 2, size=size, sources=sources, receivers=receivers))
        row(
            size**2,
            sources * receivers,
            run["status"],
            run["with_q"],
            run["seconds"],
            max(run["gigabytes"]),
        )
    for name, run in zip(("unknowns", "rays"), runs[1:], strict=True):
        target(
            f"growth of the time with 10 × the {name}", run["seconds"] / runs[0]["seconds"], most=15
        )
        target(
            f"growth of the memory with 10 × the {name}",
            max(run["gigabytes"]) / max(runs[0]["gigabytes"]),
            most=10,
        )


start(main)
