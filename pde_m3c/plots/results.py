"""`plot`: any picture of a result."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import own_rows
from pde_m3c.methods.posterior.result import Result
from pde_m3c.methods.posterior.stored import Fields
from pde_m3c.plots.diagnostics import draw_residuals, draw_search
from pde_m3c.plots.fields import Panel
from pde_m3c.plots.frames import draw_history, is_curves
from pde_m3c.plots.parameters import draw_marginals, draw_pairs
from pde_m3c.plots.summary import Extras, Plot, arrange, draw_summary, field_plots, std_panel, style

_DIAGNOSTICS = {"residuals": draw_residuals, "theta": draw_marginals, "search": draw_search}


def plot(result: Result, what: Any = "summary", axes: Any = None) -> Any:
    """Draw a result from `estimate` or `load`, and return the matplotlib figure.

    Under MPI, call it on every rank, since it may have to compute the std.

    Args:
        what: "summary", "mean", "median", "std", "residuals", "theta" or "search"; the name of a
            sum's part; or one value for each unknown, such as a sample.
        axes: Where to draw. A field then shows only its first slice, frame and component.
    """
    result, whole = _drawable(result)
    if (name := what if isinstance(what, str) else "") == "theta" and not result.labels:
        raise InputError("this run estimated no θ")
    if name == "summary" and axes is not None:
        raise InputError("the summary needs a figure of its own; for `axes`, choose one picture")
    plots = [] if name == "summary" else _plots(result, name or whole(what))
    with style():
        if axes is not None:
            plots[0](axes)
            return axes.figure
        from matplotlib import pyplot

        figure = pyplot.figure()
        if name == "summary":
            draw_summary(figure, result, Extras())
        elif name == "theta":
            draw_pairs(figure, result)
        else:
            arrange(figure, plots, 3)
    return figure


def _drawable(result: Result) -> tuple[Result, Any]:
    """With its fields in the order of their layout, and what puts another into that order."""
    posterior = result.posterior
    if isinstance(posterior, Fields):
        if (scene := posterior._scene) is None:
            raise InputError("this is one rank's part of a split mesh; plot what `load` gives")
        order, parts = scene.ordered, posterior.parts.items()
        mean, std = order(posterior.mean), order(posterior.std)
        fields = replace(posterior, mean=mean, _std=std, parts={k: order(x) for k, x in parts})
    else:
        fields, order = posterior._stored(), posterior.whole

    def whole(given: Any) -> Any:
        if (values := own_rows(given, "the field")).shape != posterior.mean.shape:
            raise InputError(
                f"the field has shape {values.shape}, but the unknowns {posterior.mean.shape}"
            )
        return order(values)

    return replace(result, posterior=fields), whole


def _plots(result: Result, what: Any) -> list[Plot]:
    posterior, layout = result.posterior, result.posterior._scene.layout
    panels = {name: Panel(f"Part: {name}", x, name) for name, x in posterior.parts.items()}
    panels |= {k: Panel(f"Posterior {k}", getattr(posterior, k)) for k in ("mean", "median")}
    panels["std"] = std_panel(posterior)
    if isinstance(what, np.ndarray):
        panel = Panel("", what)
    elif what in _DIAGNOSTICS:
        return [partial(_DIAGNOSTICS[what], result=result)]
    elif what in panels:
        panel = panels[what]
    else:
        raise InputError(
            f"there is no picture {what!r}; there are {['summary', *panels, *_DIAGNOSTICS]}"
        )
    if is_curves(layout):
        others = [panel] * (not np.array_equal(panel.values, posterior.median))
        return [lambda axes: draw_history(axes, layout, others, posterior)]
    return field_plots(posterior, [panel])
