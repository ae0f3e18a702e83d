"""One field on given axes: a line, an image, a mesh or a slice."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.model.space import Layout
from pde_m3c.plots.surfaces import draw_bent, flattened, is_bent


@dataclass(frozen=True)
class Panel:
    """A field over all unknowns, or over its own `layout`. A `quantity` has one colour scale."""

    title: str
    values: Array
    quantity: str = "field"
    layout: Layout | None = None


def draw_field(axes: Any, panel: Panel, layout: Layout, limits: tuple[float, float]) -> None:
    """Draw `panel`, with colours or values between the `limits`."""
    layout, names = flattened(layout)
    points, title = layout.coordinates, panel.title
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        axes.plot(points[order, 0], panel.values[order])
        axes.update_datalim([(points[0, 0], limit) for limit in limits])
        counted = not layout.shape and np.array_equal(points[:, 0], np.arange(len(points)))
        name = "number of the unknown" if counted else names[0]
        axes.set(title=title, xlabel=name, ylabel=panel.quantity)
        return
    palette = "magma" if panel.quantity == "std" else "gray" if layout.image else "viridis"
    style = {"vmin": limits[0], "vmax": limits[1], "cmap": palette}
    names = ["column", "row"] if layout.image else names
    axes.set(xlabel=names[0], ylabel=names[1], aspect="equal")
    axes.locator_params(nbins=5)
    if is_bent(layout):
        image = draw_bent(axes, panel.values, layout, style)
    elif layout.shape is not None:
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
    elif (cells := layout.cells) is None:
        image = axes.scatter(*points.T, np.clip(2e4 / len(points), 2, 40), panel.values, **style)
    else:
        if (halves := cells.shape[1] - 2) == 2:
            cells = np.vstack([cells[:, :3], cells[:, [0, 2, 3]]])
        if layout.corners is None:
            image = axes.tripcolor(
                *points.T, panel.values, triangles=cells, shading="gouraud", **style
            )
        else:
            colours = np.tile(panel.values, halves)
            image = axes.tripcolor(*layout.corners.T, triangles=cells, facecolors=colours, **style)
    axes.set(title=title)
    axes.margins(0 if (layout.shape or layout.cells is not None) and not is_bent(layout) else 0.03)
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
