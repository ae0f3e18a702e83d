"""summary.png: fields on shared scales, the residuals, the posterior of θ and the search."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial
from itertools import batched
from pathlib import Path
from typing import Any

import numpy as np

from pde_m3c.methods.posterior.result import Result
from pde_m3c.plots.diagnostics import draw_residuals, draw_search, headline
from pde_m3c.plots.fields import Panel, cuts, draw_field
from pde_m3c.plots.frames import draw_history, is_curves, separate, snapshots
from pde_m3c.plots.parameters import draw_marginals

# In inches: the room for one panel, and its margins to the left, the right, below and above.
_CELL, _MARGINS = (4.3, 3.2), (0.75, 0.45, 0.5, 0.3)

type Plot = Callable[[Any], None]


@dataclass(frozen=True)
class Extras:
    """What a demo adds: panels that replace the mean and the truth, and plots on given axes."""

    panels: list[Panel] = field(default_factory=list)
    plots: list[Plot] = field(default_factory=list)
    columns: int = 3


def estimate_panel(posterior: Any) -> Panel:
    """The reconstruction, in the units that the forward model sees."""
    return Panel(f"Posterior {'median' if posterior.logarithmic else 'mean'}", posterior.median)


def std_panel(posterior: Any) -> Panel:
    """The one that the sensors are drawn on, since they explain it."""
    title = "Posterior std" + " of the logarithm" * posterior.logarithmic
    return Panel(title, posterior.std, "std", places=posterior._scene.places)


def style() -> AbstractContextManager[Any]:
    """Names come from the user, and must not be read as TeX."""
    # matplotlib takes half a second to import, which only a rank that draws should pay.
    from matplotlib import rc_context

    return rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9})


def field_plots(posterior: Any, panels: list[Panel]) -> list[Plot]:
    """One for each frame, component and slice of each of the `panels`."""
    layout = posterior._scene.layout
    frames = snapshots(layout, posterior.median)
    panels = [one for panel in panels for one in separate(panel, layout, frames)]
    # With frames or components to show as well, one slice of each has to do.
    most = 3 if layout.times is None and layout.components == 1 else 1
    plots: list[Plot] = []
    for panel in panels:
        same = np.concatenate([p.values for p in panels if p.quantity == panel.quantity])
        draw = partial(
            draw_field, panel=panel, layout=panel.layout or layout, limits=(same.min(), same.max())
        )
        plots += [partial(draw, across=axis) for axis in cuts(panel.layout or layout)[:most]]
    return plots


def draw_summary(figure: Any, result: Result, extras: Extras) -> None:
    """Of a result whose posterior has whole fields and a scene."""
    posterior, layout = result.posterior, result.posterior._scene.layout
    compared = extras.panels or [estimate_panel(posterior)]
    parts = [Panel(f"Part: {name}", values, name) for name, values in posterior.parts.items()]
    plots = field_plots(
        posterior, [*compared, *parts, std_panel(posterior)] * (not is_curves(layout))
    )
    if layout.times is not None:
        others = [p for p in compared if not np.array_equal(p.values, posterior.median)]
        truths = [panel for panel in others if panel.layout is None]
        plots.append(lambda axes: draw_history(axes, layout, truths, posterior))
    plots += [partial(draw_residuals, result=result), *extras.plots]
    plots += [partial(draw_marginals, result=result)] * bool(result.labels)
    plots += [partial(draw_search, result=result)] * bool(result.history)
    columns = 2 if len(plots) == 4 or layout.components == 2 else extras.columns
    arrange(figure, plots, columns, headline(result, columns))


def arrange(figure: Any, plots: list[Plot], columns: int, title: str = "") -> None:
    """In rows, of which the last shares its width among fewer.

    The margins are fixed in inches, since to have them measured would double the time.
    """
    (across, down), (left, right, below, above) = _CELL, _MARGINS
    rows, top = [*batched(plots, columns)], 0.1 + 0.2 * len(title.splitlines())
    width, height = across * len(rows[0]), down * len(rows) + top
    figure.set_size_inches(width, height)
    for row, some in enumerate(rows):
        for column, plot in enumerate(some):
            room = width / len(some)
            corner = (column * room + left) / width, ((len(rows) - 1 - row) * down + below) / height
            size = (room - left - right) / width, (down - below - above) / height
            plot(figure.add_axes((*corner, *size)))
    figure.suptitle(title, y=1 - 0.08 / height)


def save_summary(path: Path, result: Result, extras: Extras) -> None:
    """With no window, whatever matplotlib's backend is."""
    from matplotlib.figure import Figure

    with style():
        draw_summary(figure := Figure(), result, extras)
        figure.savefig(path, dpi=110, pil_kwargs={"compress_level": 2})
