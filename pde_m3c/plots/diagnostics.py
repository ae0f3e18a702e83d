"""How a run went: its headline, its residuals and its search."""

import textwrap
from typing import Any

import numpy as np

from pde_m3c.methods.posterior.result import Result
from pde_m3c.plots.parameters import entries

# Entries of a vector that a headline spells out, its lines, and its letters above one panel.
_MOST_ENTRIES, _MOST_LINES, _LETTERS = 6, 4, 48
_MOST_IN_LEGEND = 10


def headline(result: Result, columns: int) -> str:
    """The status and θ."""
    every, texts = iter(entries(result)), []
    for name, value in result.theta.items():
        own = [next(every) for _ in range(np.size(value))]
        if len(own) > _MOST_ENTRIES:
            texts.append(
                f"{name} = {len(own)} entries from {np.min(value):.3g} to {np.max(value):.3g}"
            )
        else:
            texts += [f"{x.name} = {x.value:.4g} ± {x.std:.2g}" for x in own]
    # An entry is never broken over two lines.
    joined = ",  ".join(text.replace(" ", "\N{NO-BREAK SPACE}") for text in texts)
    lines = textwrap.wrap(
        joined, _LETTERS * columns, max_lines=_MOST_LINES, placeholder=" …", break_on_hyphens=False
    )
    return "\n".join([f"{result.method}: {result.status.split(':')[0]}", *lines])


def draw_residuals(axes: Any, result: Result) -> None:
    """Those of leaving out each datum, in the colour of its group."""
    posterior, scene = result.posterior, result.posterior._scene
    residuals, title = posterior.residuals, "Residuals"
    if scene.data is not None and posterior._left_out is not None:
        predicted, std = posterior.leave_one_out()
        residuals, title = (scene.data - predicted) / std, "Leave-one-out residuals"
    groups = np.zeros(len(residuals)) if scene.groups is None else scene.groups
    size, drawn = max(1, 6 - np.log10(len(residuals))), []
    for group in range(max(len(scene.labels), 1)):
        rows = np.flatnonzero(groups == group)
        drawn += axes.plot(rows, residuals[rows], ".", markersize=size, alpha=0.7)
    if 0 < len(scene.labels) <= _MOST_IN_LEGEND:
        axes.legend(
            drawn, scene.labels, fontsize=7, ncols=1 + len(drawn) // 4, markerscale=6 / size
        )
    for level in (-2, 2):
        axes.axhline(level, color="gray", linestyle="--", linewidth=0.8)
    known = np.abs(residuals[np.isfinite(residuals)])
    title += f" ({np.sum(known <= 2) / max(len(known), 1):.0%} within ±2)"
    axes.set(title=title, xlabel="number of the datum", ylabel="residual / its std")


def draw_search(axes: Any, result: Result) -> None:
    """What each iteration had left to do."""
    key = "relative_step" if result.method == "m3c-plain" else "predicted_decrease"
    values = np.maximum([line.get(key, np.nan) for line in result.history], 1e-12)
    axes.plot(np.log10(values), "o-", markersize=3)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(title="Search", xlabel="outer iteration", ylabel=f"log₁₀ {key.replace('_', ' ')}")
