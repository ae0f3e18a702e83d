"""A history or a vector field as several pictures, each of one component at one time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.model.space import Layout
from pde_m3c.plots.fields import Panel

_SNAPSHOTS, _MOST_COMPONENTS, _MOST_CURVES = 3, 3, 6


def is_curves(layout: Layout) -> bool:
    """Whether it is a history at so few places that each gets a curve."""
    return layout.times is not None and len(layout.coordinates) <= _MOST_CURVES * len(layout.times)


def snapshots(layout: Layout, mean: Array) -> list[int]:
    """The frames to show: where the `mean` is largest, and half as large on each side."""
    sizes = np.nan_to_num(np.linalg.norm(layout.frames(mean), axis=(1, 2)))
    peak, last = int(np.argmax(sizes)), len(sizes) - 1
    large = np.flatnonzero(sizes >= sizes[peak] / 2)
    chosen = {large[0], peak, large[-1]}
    for other in (max(peak - 1, 0), min(peak + 1, last), last // 2, 0, last):
        chosen |= {other} if len(chosen) < _SNAPSHOTS else set()
    return sorted(map(int, chosen))


def separate(panel: Panel, layout: Layout, frames: list[int]) -> Iterator[Panel]:
    """One for each of those `frames` and each component, with the same colour scale over time."""
    if panel.layout is not None or (layout.times is None and layout.components == 1):
        yield panel
        return
    values, count = layout.frames(panel.values), layout.components
    for component in range(min(count, _MOST_COMPONENTS)):
        name = f", {'xyz'[component] if count <= 3 else component}" * (count > 1)
        for frame in frames:
            when = "" if layout.times is None else f" at t = {layout.times[frame]:.4g}"
            title = panel.title + name + when
            yield replace(
                panel, title=title, values=values[frame, :, component], layout=layout.places
            )


def draw_history(axes: Any, layout: Layout, truths: list[Panel], posterior: Any) -> None:
    """A curve with its interval for each place; or for a field, those of its largest value."""
    count = len(layout.frames(posterior.median))
    means, bands = posterior.median.reshape(count, -1), posterior.interval().reshape(2, count, -1)
    places, title = range(means.shape[1]), "Posterior with its 95% interval"
    if not is_curves(layout):
        peak = int(np.argmax(np.nan_to_num(np.abs(means)).max(axis=0)))
        where = ", ".join(f"{x:.3g}" for x in layout.coordinates[peak])
        places, title = range(peak, peak + 1), f"{title} at ({where})"
    for place in places:
        (line,) = axes.plot(
            layout.times, means[:, place], label=f"place {place + 1}" * (len(places) > 1)
        )
        band = bands[..., place]
        axes.fill_between(layout.times, *band, color=line.get_color(), alpha=0.25, linewidth=0)
        for panel in truths:
            values, label = (
                np.reshape(panel.values, (count, -1))[:, place],
                panel.title * (place == places[0]),
            )
            axes.plot(layout.times, values, "k--", linewidth=1, label=label)
    axes.set(title=title, xlabel="time")
    if axes.get_legend_handles_labels()[0]:
        axes.legend()
