"""summary.png: fields on shared scales, the whitened residuals and the course of the search."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import batched
from pathlib import Path
from typing import Any

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.methods.posterior.result import Result
from pde_m3c.model.space import Layout


@dataclass(frozen=True)
class Panel:
    """A field over all unknowns, or over its own `layout`. A `quantity` has one colour scale."""

    title: str
    values: Array
    quantity: str = "field"
    layout: Layout | None = None


@dataclass(frozen=True)
class Extras:
    """What a demo adds: panels that replace the mean and the truth, and plots on given axes."""

    panels: list[Panel] = field(default_factory=list)
    plots: list[Callable[[Any], None]] = field(default_factory=list)
    columns: int = 3


def draw_summary(path: Path, result: Result, layout: Layout, extras: Extras) -> None:
    """Draw the picture of a result whose posterior holds whole fields."""
    # matplotlib takes half a second to import, which only a rank that draws should pay.
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    posterior = result.posterior
    panels = extras.panels or [Panel("Posterior mean", posterior.mean)]
    panels = [*panels, Panel("Posterior std", posterior.std, "std")]
    plots = [lambda axes: _residuals(axes, posterior.residuals), *extras.plots]
    if result.history:
        plots.append(lambda axes: _search(axes, result))
    count = len(panels) + len(plots)
    columns = 2 if count == 4 else extras.columns
    rows = -(-count // columns)
    # Names come from the user, and must not be read as TeX.
    with rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9}):
        figure = Figure(figsize=(4 * columns, 3.2 * rows + 0.4), layout="constrained")
        cells = (figure.add_subplot(rows, columns, k + 1) for k in range(count))
        for panel in panels:
            same = np.concatenate([p.values for p in panels if p.quantity == panel.quantity])
            _field(next(cells), panel, panel.layout or layout, (same.min(), same.max()))
        for plot in plots:
            plot(next(cells))
        figure.suptitle(_headline(result, columns))
        figure.savefig(path, dpi=110)


def _headline(result: Result, per_line: int) -> str:
    scalars = [
        f"{name} = {value:.4g} ± {result.theta_std[name]:.2g}"
        for name, value in result.theta.items()
        if np.ndim(value) == 0
    ]
    lines = map(",  ".join, batched(scalars[: 2 * per_line], per_line))
    return "\n".join([f"{result.method}: {result.status.split(':')[0]}", *lines])


def _field(axes: Any, panel: Panel, layout: Layout, limits: tuple[float, float]) -> None:
    points, title = layout.coordinates, panel.title
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        axes.plot(points[order, 0], panel.values[order])
        axes.update_datalim([(points[0, 0], limit) for limit in limits])
        name = "x" if layout.shape or layout.cells is not None else "number of the unknown"
        axes.set(title=title, xlabel=name, ylabel=panel.quantity)
        return
    colours = "magma" if panel.quantity == "std" else "gray" if layout.image else "viridis"
    style = {"vmin": limits[0], "vmax": limits[1], "cmap": colours}
    if layout.shape is not None:
        x, y, *z, values = (
            item.reshape(layout.shape, order=layout.order) for item in (*points.T, panel.values)
        )
        if z:
            x, y, height, values = (item[..., item.shape[2] // 2] for item in (x, y, *z, values))
            title += f" at z = {height[0, 0]:.4g}"
        image = axes.pcolormesh(x, y, values, shading="nearest", **style)
    elif points.shape[1] == 3:
        height = (points[:, 2].min() + points[:, 2].max()) / 2
        image = axes.pcolormesh(*_slice(points, panel.values, height), shading="nearest", **style)
        title += f" at z = {height:.4g}"
    else:
        cells = layout.cells
        if cells is not None and cells.shape[1] == 4:
            cells = np.vstack([cells[:, :3], cells[:, [0, 2, 3]]])
        image = axes.tripcolor(*points.T, panel.values, triangles=cells, shading="gouraud", **style)
    names = ("column", "row") if layout.image else ("x", "y")
    axes.set(title=title, xlabel=names[0], ylabel=names[1], aspect="equal")
    axes.margins(0)
    axes.locator_params(nbins=5)
    if layout.image:
        axes.invert_yaxis()
    axes.figure.colorbar(image, ax=axes, label=panel.quantity)


def _slice(points: Array, values: Array, height: float) -> tuple[Array, Array, Array]:
    """A horizontal cut through scattered unknowns, blank where none is near."""
    from scipy.spatial import KDTree

    x, y = np.meshgrid(*(np.linspace(axis.min(), axis.max(), 120) for axis in points.T[:2]))
    tree = KDTree(points)
    distances, nearest = tree.query(np.dstack([x, y, np.full_like(x, height)]), k=4)
    weights = 1 / (distances + 1e-9 * distances.max()) ** 2
    cut = np.sum(weights * values[nearest], axis=2) / weights.sum(axis=2)
    spacing = tree.query(points[nearest[..., 0]], k=min(8, len(points)))[0][..., -1]
    return x, y, np.where(distances[..., 0] <= spacing, cut, np.nan)


def _residuals(axes: Any, residuals: Array) -> None:
    axes.plot(residuals, ".", markersize=max(1, 6 - np.log10(len(residuals))), alpha=0.7)
    for level in (-2, 2):
        axes.axhline(level, color="gray", linestyle="--", linewidth=0.8)
    title = f"Whitened residuals (rms {np.sqrt(np.mean(residuals**2)):.2f})"
    axes.set(title=title, xlabel="number of the datum", ylabel="residual / noise std")


def _search(axes: Any, result: Result) -> None:
    key = "predicted_decrease" if "predicted_decrease" in result.history[0] else "relative_step"
    values = np.maximum([line[key] for line in result.history], 1e-12)
    axes.plot(np.log10(values), "o-", markersize=3)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(title="Search", xlabel="outer iteration", ylabel=f"log₁₀ {key.replace('_', ' ')}")
