"""summary.png: fields on shared scales, the leave-one-out residuals and the search."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import batched
from pathlib import Path
from typing import Any

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.methods.posterior.result import Result
from pde_m3c.model.space import Layout
from pde_m3c.plots.fields import Panel, draw_field
from pde_m3c.plots.frames import draw_history, is_curves, separate, snapshots

# In inches: the room for one panel, and its margins to the left, the right, below and above.
_CELL, _MARGINS = (4.3, 3.2), (0.75, 0.45, 0.5, 0.3)


@dataclass(frozen=True)
class Extras:
    """What a demo adds: panels that replace the mean and the truth, and plots on given axes."""

    panels: list[Panel] = field(default_factory=list)
    plots: list[Callable[[Any], None]] = field(default_factory=list)
    columns: int = 3


def estimate_panel(posterior: Any) -> Panel:
    """The reconstruction, in the units that the forward model sees."""
    return Panel(f"Posterior {'median' if posterior.logarithmic else 'mean'}", posterior.median)


def draw_summary(path: Path, result: Result, data: Array, layout: Layout, extras: Extras) -> None:
    """Draw the picture of a result whose posterior holds whole fields."""
    # matplotlib takes half a second to import, which only a rank that draws should pay.
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    posterior = result.posterior
    panels = extras.panels or [estimate_panel(posterior)]
    compared, frames = panels, snapshots(layout, posterior.median)
    panels = panels + [Panel(f"Part: {k}", x, k) for k, x in posterior.parts.items()]
    spread = Panel(
        "Posterior std" + " of the logarithm" * posterior.logarithmic, posterior.std, "std"
    )
    panels = [*panels, spread] * (not is_curves(layout))
    panels = [one for panel in panels for one in separate(panel, layout, frames)]
    predicted, std = posterior.leave_one_out()
    plots = [lambda axes: _residuals(axes, (data - predicted) / std), *extras.plots]
    if layout.times is not None:
        others = [p for p in compared if not np.array_equal(p.values, posterior.median)]
        truths = [panel for panel in others if panel.layout is None]
        plots.insert(0, lambda axes: draw_history(axes, layout, truths, posterior))
    if result.history:
        plots.append(lambda axes: _search(axes, result))
    count = len(panels) + len(plots)
    columns = 2 if count == 4 or layout.components == 2 else extras.columns
    rows, headline = -(-count // columns), _headline(result, columns)
    # Names come from the user, and must not be read as TeX.
    with rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9}):
        figure = _figure(Figure, rows, columns, headline.count("\n") + 1)
        cells = (figure.add_subplot(rows, columns, k + 1) for k in range(count))
        for panel in panels:
            same = np.concatenate([p.values for p in panels if p.quantity == panel.quantity])
            draw_field(next(cells), panel, panel.layout or layout, (same.min(), same.max()))
        for plot in plots:
            plot(next(cells))
        figure.suptitle(headline, y=1 - 0.08 / figure.get_figheight())
        figure.savefig(path, dpi=110, pil_kwargs={"compress_level": 2})


def _figure(kind: Any, rows: int, columns: int, headlines: int) -> Any:
    """With margins that are fixed in inches. To have them measured would double the time."""
    (across, down), (left, right, below, above) = _CELL, _MARGINS
    width, height = across * columns, down * rows + (top := 0.1 + 0.2 * headlines)
    figure = kind(figsize=(width, height))
    figure.subplots_adjust(
        left / width,
        below / height,
        1 - right / width,
        1 - (top + above) / height,
        wspace=(left + right) / (across - left - right),
        hspace=(below + above) / (down - below - above),
    )
    return figure


def _headline(result: Result, per_line: int) -> str:
    scalars = [
        f"{name} = {value:.4g} ± {result.theta_std[name]:.2g}"
        for name, value in result.theta.items()
        if np.ndim(value) == 0
    ]
    lines = map(",  ".join, batched(scalars[: 2 * per_line], per_line))
    return "\n".join([f"{result.method}: {result.status.split(':')[0]}", *lines])


def _residuals(axes: Any, residuals: Array) -> None:
    axes.plot(residuals, ".", markersize=max(1, 6 - np.log10(len(residuals))), alpha=0.7)
    for level in (-2, 2):
        axes.axhline(level, color="gray", linestyle="--", linewidth=0.8)
    known = np.abs(residuals[np.isfinite(residuals)])
    title = f"Leave-one-out residuals ({np.sum(known <= 2) / max(len(known), 1):.0%} within ±2)"
    axes.set(title=title, xlabel="number of the datum", ylabel="residual / its std")


def _search(axes: Any, result: Result) -> None:
    key = "predicted_decrease" if "predicted_decrease" in result.history[0] else "relative_step"
    values = np.maximum([line[key] for line in result.history], 1e-12)
    axes.plot(np.log10(values), "o-", markersize=3)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(title="Search", xlabel="outer iteration", ylabel=f"log₁₀ {key.replace('_', ' ')}")
