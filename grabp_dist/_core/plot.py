"""A solve's history as a picture. Matplotlib is optional, so only its users import this."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from grabp_dist._core.atomic import atomic_write

try:
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter
except ImportError as error:
    raise ImportError("plots need Matplotlib: pip install 'grabp-dist[plot]'") from error

_INCHES = (9, 3.6)
_MOST_MARKERS = 60
_WIDEST_RANGE = (1e-150, 1e150)  # beyond it, the margins of a log axis overflow


def pyplot_figure(history: NDArray[np.void], title: str) -> Figure:
    """A figure that `pyplot.show` knows of."""
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=_INCHES, layout="constrained")
    _draw(figure, history, title)
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)  # or a notebook shows it twice: as open, and as the cell's value
    return figure


def write_plot(path: str, history: NDArray[np.void], title: str) -> None:
    figure = Figure(figsize=_INCHES, layout="constrained")
    _draw(figure, history, title)
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=150)


def _draw(figure: Figure, history: NDArray[np.void], title: str) -> None:
    history = history[np.isfinite(history["max_violation"])]
    zero = history["max_violation"] <= 0
    heights = history["max_violation"].clip(*_WIDEST_RANGE)
    positive = heights[~zero] if not zero.all() else np.ones(1)
    # A log axis has no zero, so exact feasibility gets a marker of its own below all the rest.
    heights[zero] = floor = positive.min() / 10
    low, high = floor if zero.any() else positive.min(), positive.max()
    margin = max(4, (high / low) ** 0.05)

    figure.suptitle(title)
    panels = figure.subplots(1, 2, sharey=True)
    for axes, field in zip(panels, ("passes", "seconds"), strict=True):
        along = history[field]
        axes.set(yscale="log", ylim=(low / margin, high * margin), xlabel=field)
        axes.set_xlim(0, 1.05 * along.max(initial=0) or 1)
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
        marker = "o" if len(history) <= _MOST_MARKERS else ""
        axes.plot(along, heights, marker=marker, markersize=4, markevery=list(~zero))
        if zero.any():
            axes.plot(along[zero], heights[zero], "v", color="C2", label="exactly 0")
            axes.legend(loc="lower left")
        if not len(history):
            axes.text(0.5, 0.5, "nothing was measured", ha="center", transform=axes.transAxes)
    panels[0].set_ylabel("max violation")
