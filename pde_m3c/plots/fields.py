"""One field on given axes: a line, an image, a mesh or a slice."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.model.space import Layout
from pde_m3c.plots.surfaces import draw_bent, flattened, is_bent

# A domain that is longer than this many times its height is stretched to fill its axes.
_LONGEST = 3.0
_SLICE_PIXELS = 120


@dataclass(frozen=True)
class Panel:
    """A field over all unknowns, or over its own `layout`. A `quantity` has one colour scale.

    `places` are sensors and rays to draw on it.
    """

    title: str
    values: Array
    quantity: str = "field"
    layout: Layout | None = None
    places: Sequence[Array] = ()


def cuts(layout: Layout) -> list[int | None]:
    """The axes across which a volume is sliced; or None alone, for what is no volume."""
    layout = flattened(layout)[0]
    return [2, 1, 0] if layout.coordinates.shape[1] == 3 and not is_bent(layout) else [None]


def draw_field(
    axes: Any, panel: Panel, layout: Layout, limits: tuple[float, float], across: int | None = None
) -> None:
    """Draw `panel`, with colours or values between the `limits`."""
    dimension, (layout, names) = layout.coordinates.shape[1], flattened(layout)
    points, title = layout.coordinates, panel.title
    own = dimension == points.shape[1] and not is_bent(layout)
    places = [some for some in panel.places if own and some.shape[2] == dimension]
    if points.shape[1] == 1:
        return _draw_line(axes, panel, layout, limits, names[0], places)
    palette = "magma" if panel.quantity == "std" else "gray" if layout.image else "viridis"
    style = {"vmin": limits[0], "vmax": limits[1], "cmap": palette}
    shown = [axis for axis in range(points.shape[1]) if axis != across][:2]
    names = ["column", "row"] if layout.image else [names[axis] for axis in shown]
    extent = np.sort(np.ptp(points[:, shown], axis=0))
    is_long = extent[1] > _LONGEST * extent[0] and not is_bent(layout)
    axes.set(xlabel=names[0], ylabel=names[1], aspect="auto" if is_long else "equal")
    axes.locator_params(nbins=5)
    axes.ticklabel_format(scilimits=(-3, 4))
    if is_bent(layout):
        image = draw_bent(axes, panel.values, layout, style)
    elif across is not None or layout.shape is not None:
        *grid, level = (_on_grid if layout.shape else _slice)(layout, panel.values, shown, across)
        image = axes.pcolormesh(*grid, shading="nearest", **style)
        title += "" if across is None else f" at {'xyz'[across]} = {level:.4g}"
    else:
        image = _draw_cells(axes, panel.values, layout, style)
    axes.set(title=title)
    axes.margins(0 if (layout.shape or layout.cells is not None) and not is_bent(layout) else 0.03)
    _draw_places(axes, [some[..., shown] for some in places])
    if layout.image:
        axes.invert_yaxis()
    axes.figure.colorbar(image, ax=axes, label=panel.quantity)
    return None


def _draw_line(
    axes: Any,
    panel: Panel,
    layout: Layout,
    limits: tuple[float, float],
    name: str,
    places: list[Array],
) -> None:
    x = layout.coordinates[:, 0]
    axes.plot(np.sort(x), panel.values[np.argsort(x)])
    axes.update_datalim([(x[0], limit) for limit in limits])
    for some in places:
        ticks = some.ravel()
        axes.plot(ticks, 0 * ticks + 0.02, "k|", transform=axes.get_xaxis_transform(), alpha=0.5)
    counted = not layout.shape and np.array_equal(x, np.arange(len(x)))
    axes.set(
        title=panel.title,
        xlabel="number of the unknown" if counted else name,
        ylabel=panel.quantity,
    )


def _draw_places(axes: Any, places: list[Array]) -> None:
    """In a volume, as they are seen along the axis of the slice."""
    from matplotlib.collections import LineCollection

    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    for some in places:
        if some.shape[1] == 2:
            axes.add_collection(
                LineCollection(list(some), colors="white", linewidths=0.3, alpha=0.35)
            )
        ends = np.unique(some.reshape(-1, 2), axis=0)
        axes.plot(*ends.T, ".", color="cyan", markersize=np.clip(40 / len(ends) ** 0.5, 0.6, 4))
    axes.set(**limits)


def _draw_cells(axes: Any, values: Array, layout: Layout, style: dict[str, Any]) -> Any:
    points = layout.coordinates
    if (cells := layout.cells) is None:
        return axes.scatter(*points.T, np.clip(2e4 / len(points), 2, 40), values, **style)
    if (halves := cells.shape[1] - 2) == 2:
        cells = np.vstack([cells[:, :3], cells[:, [0, 2, 3]]])
    if layout.corners is None:
        return axes.tripcolor(*points.T, values, triangles=cells, shading="gouraud", **style)
    colours = np.tile(values, halves)
    return axes.tripcolor(*layout.corners.T, triangles=cells, facecolors=colours, **style)


def _on_grid(layout: Layout, values: Array, shown: list[int], across: int | None) -> list[Any]:
    """The two coordinates and the values, of the middle slice if there are more; and its level."""
    items = [x.reshape(layout.shape, order=layout.order) for x in (*layout.coordinates.T, values)]
    if across is not None:
        items = [np.take(item, item.shape[across] // 2, across) for item in items]
    return [*(items[axis] for axis in shown), items[-1], items[across or 0].flat[0]]


def _slice(layout: Layout, values: Array, shown: list[int], across: int | None) -> list[Any]:
    """The same through scattered unknowns, blank where none is near."""
    from scipy.spatial import KDTree

    points = layout.coordinates
    x, y = np.meshgrid(*(np.linspace(a.min(), a.max(), _SLICE_PIXELS) for a in points.T[shown]))
    level, tree = (points[:, across].min() + points[:, across].max()) / 2, KDTree(points)
    plane = np.full((*x.shape, 3), level)
    plane[..., shown] = np.dstack([x, y])
    distances, nearest = tree.query(plane, k=range(1, 1 + min(4, len(points))))
    weights = 1 / (distances + 1e-9 * distances.max()) ** 2
    cut = np.sum(weights * values[nearest], axis=2) / weights.sum(axis=2)
    spacing = tree.query(points[nearest[..., 0]], k=[min(8, len(points))])[0][..., -1]
    return [x, y, np.where(distances[..., 0] <= spacing, cut, np.nan), level]
