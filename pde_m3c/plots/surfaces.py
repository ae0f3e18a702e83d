"""A field on a curve or a surface, such as a part of a boundary or a sphere."""

from dataclasses import replace
from typing import Any

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.model.space import Layout

_OWN_DIMENSIONS = {"line": 1, "triangle": 2, "quad": 2}


def flattened(layout: Layout) -> tuple[Layout, list[str]]:
    """In its own axes if it is straight or flat, with the names of the axes."""
    points = layout.coordinates if layout.corners is None else layout.corners
    own, names = _OWN_DIMENSIONS.get(layout.cell_type, 3), list("xyz"[: points.shape[1]])
    if own >= len(names):
        return layout, names
    _, sizes, axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    if sizes[own:].sum() > 1e-6 * sizes[0]:
        return layout, names
    varied = np.flatnonzero(np.ptp(points, axis=0) > 1e-6 * np.ptp(points, axis=0).max())
    axes = np.eye(len(names))[varied] if len(varied) == own else axes[:own]
    names = [names[k] for k in varied] if len(varied) == own else ["along", "across"][:own]
    corners = None if layout.corners is None else layout.corners @ axes.T
    return replace(layout, coordinates=layout.coordinates @ axes.T, corners=corners), names


def is_bent(layout: Layout) -> bool:
    """Whether it has more coordinates than its cells have dimensions."""
    return _OWN_DIMENSIONS.get(layout.cell_type, 3) < layout.coordinates.shape[1]


def draw_bent(axes: Any, values: Array, layout: Layout, style: dict[str, Any]) -> Any:
    """Each cell in its own colour. In 3D, from two opposite sides."""
    from matplotlib.collections import LineCollection, PolyCollection

    assert layout.cells is not None
    shapes = (layout.coordinates if layout.corners is None else layout.corners)[layout.cells]
    colours = values[layout.cells].mean(axis=1) if layout.corners is None else values
    if shapes.shape[2] == 3:
        toward = np.array([0.8, -0.48, 0.36])
        right = np.cross([0, 0, 1], toward) / np.hypot(*toward[:2])
        seen = shapes @ np.transpose([right, np.cross(toward, right), toward])
        shift = [seen[..., 0].max() * 2 + np.ptp(seen[..., 0]) / 20, 0, 0]
        shapes, colours = np.vstack([seen, seen * [-1, 1, -1] + shift]), np.tile(colours, 2)
        order = np.argsort(shapes[..., 2].mean(axis=1))
        shapes, colours = shapes[order, :, :2], colours[order]
        axes.set(xticks=[], yticks=[], xlabel="from the front and from behind; z is up", ylabel="")
    options = {"array": colours, "cmap": style["cmap"], "clim": (style["vmin"], style["vmax"])}
    if layout.cell_type == "line":
        drawn = axes.add_collection(LineCollection(list(shapes), linewidths=4, **options))
    else:
        drawn = axes.add_collection(
            PolyCollection(list(shapes), edgecolors="face", linewidths=0.3, **options)
        )
    axes.autoscale_view()
    return drawn
