"""The main job: the demo's time and memory, and 50 × 50 sensors against `exact` and one rank."""

import tempfile

from harness import heading, measure, row, start, summary, target

import pde_m3c as m3c
from pde_m3c.cli import main as command
from pde_m3c.linalg.team import from_root
from pde_m3c.problems.advection_diffusion import advection_diffusion


def demo(flags):
    with tempfile.TemporaryDirectory() as folder:
        folder = from_root(folder)
        command(["demo", "advection-diffusion", "--quiet", "--out", folder, *flags])
        result = m3c.load(folder)
        return summary(result) | {"std": result.posterior.std_cost["seconds"]}


def solve(method, sensors, judge=()):
    """The run, and the exact F at its estimate and at each θ in `judge`."""
    example = advection_diffusion(sensors=sensors)
    result = m3c.estimate(example.problem, method, **example.options)
    found = summary(result)
    if judge:
        found["values"] = [
            m3c.objective(example.problem, theta) for theta in (result.theta, *judge)
        ]
    return found


def show(name, ranks, run):
    row(
        name,
        ranks,
        run["status"],
        run["iterations"],
        run["with_q"],
        run["seconds"],
        f"{run['theta']['forward.amplitude']:.4f}",
    )


def main():
    measure(demo, flags=["--mesh", "8", "--sensors", "3"])  # Compiles the forms.
    heading("run", "ranks", "status", "iterations", "products with Q", "estimate (s)", "amplitude")
    show("demo", 2, paper := measure(demo, ranks=2, flags=[]))
    show("15 × 15, saa", 2, saa := measure(solve, ranks=2, method="saa", sensors=15))
    show(
        "15 × 15, exact",
        2,
        small := measure(
            solve, ranks=2, method="exact", sensors=15, judge=[paper["theta"], saa["theta"]]
        ),
    )
    show("50 × 50, m3c", 1, one := measure(solve, method="m3c", sensors=50))
    show("50 × 50, m3c", 2, two := measure(solve, ranks=2, method="m3c", sensors=50))
    show(
        "50 × 50, exact",
        2,
        exact := measure(solve, ranks=2, method="exact", sensors=50, judge=[two["theta"]]),
    )
    best, *others = small["values"]
    print(f"\n15 × 15: F − F* is {others[0] - best:.2g} for m3c and {others[1] - best:.2g} for saa")
    print(f"the demo's pointwise std takes {paper['std']:.1f} s")
    target("seconds of the whole demo", paper["wall"], most=60)
    target("GB of a rank in the demo", max(paper["gigabytes"]), most=1.5)
    target("exact / m3c", exact["seconds"] / two["seconds"], least=3)
    target("F − F* of m3c", exact["values"][1] - exact["values"][0], most=0.25)
    target("1 rank / 2 ranks", one["seconds"] / two["seconds"], least=1.5)


start(main)
