"""The paper's two tables with F − F*, and the targets for `m3c` and `saa` over five seeds.

Arguments: "seismic", "super-resolution" or both.
"""

from itertools import product

from harness import heading, measure, row, start, target
from paper_problems import solve, sparse_optimum, values

OPTIONS = {"(a)": "fd-operator", "(b)": "fd-objective"}
SEEDS = range(5)


def table(name, size, plans):
    """Run the rows on 2 ranks and print them. A plan with seeds shows the worst of each figure."""
    groups = [
        [measure(solve, 2, name=name, size=size, seed=seed, **options) for seed in seeds]
        for _, seeds, options in plans
    ]
    runs = [run for group in groups for run in group]
    found = measure(values, 2, name=name, size=size, thetas=[run["theta"] for run in runs])[
        "values"
    ]
    best = found[-1]
    if plans[-1][0] != "exact":
        best = measure(
            sparse_optimum,
            threads=2,
            size=size,
            theta=runs[0]["theta"],
            covariance=runs[0]["covariance"],
        )["value"]
    for run, value in zip(runs, found, strict=True):
        run["excess"], run["gigabytes"] = value - best, sum(run["gigabytes"])
    print(f"\n{name} at {size}², F* = {best:.4f}")
    keys = ["iterations", "evaluations", "seconds", "with_a", "with_q", "error", "excess"]
    names = ["iterations", "evaluations", "seconds", "A and Aᵀ", "Q", "image error", "F − F*"]
    if name == "super-resolution":
        keys, names = [*keys, "theta_error"], [*names, "θ error"]
    heading("method", "status", *names)
    worst = {}
    for (label, seeds, _), group in zip(plans, groups, strict=True):
        worst[label] = {key: max(run[key] for run in group) for key in [*keys, "gigabytes"]}
        statuses = ", ".join(sorted({run["status"] for run in group}))
        row(
            label + f", worst of {len(seeds)} seeds" * (len(seeds) > 1),
            statuses,
            *map(worst[label].get, keys),
        )
    return worst


def paper_rows(caps, **plain):
    """SAA, and Algorithm 1 with each inner cap, under each gradient option."""
    rows = [
        (f"saa {name}", [0], {"method": "saa", "gradient": option})
        for name, option in OPTIONS.items()
    ]
    for (name, option), cap in product(OPTIONS.items(), caps):
        options = {"method": "m3c-plain", "gradient": option, "inner_iterations": cap} | plain
        rows.append((f"m3c-plain {name}, cap {cap}", [0], options))
    return rows


def tuned(method, seeds=(0,)):
    return method, seeds, {"method": method}


def seismic():
    plans = [tuned("m3c", SEEDS), tuned("saa", SEEDS), tuned("exact")]
    full = table("seismic", 256, [*paper_rows((2, 5, 10, 15), max_iterations=60), *plans])
    ours, saa = full["m3c"], full["saa"]
    target("F − F* of m3c", ours["excess"], most=0.1)
    target("products with Q", ours["with_q"], most=2000)
    target("seconds", ours["seconds"], most=10)
    target("exact / m3c", full["exact"]["seconds"] / ours["seconds"], least=5)
    target("GB on both ranks together", ours["gigabytes"], most=1)
    target("F − F* of saa", saa["excess"], most=0.25)
    target("products with Q of saa", saa["with_q"], most=21_555)


def super_resolution():
    # The paper's other rows take over ten minutes each at this size.
    ours = table("super-resolution", 128, [tuned("m3c", SEEDS), tuned("saa"), paper_rows(())[0]])[
        "m3c"
    ]
    target("F − F* of m3c", ours["excess"], most=2)
    target("products with A and Aᵀ", ours["with_a"], most=375_000)
    target("seconds", ours["seconds"], most=60)
    target("parameter error", ours["theta_error"], most=0.047)
    table(
        "super-resolution", 32, [*paper_rows((15,), max_iterations=4), tuned("m3c"), tuned("exact")]
    )


def main(*names):
    for name in names or ("seismic", "super-resolution"):
        {"seismic": seismic, "super-resolution": super_resolution}[name]()


start(main)
