"""The course of a fit: the loss and each learned value, step by step."""

from typing import TYPE_CHECKING

import numpy as np

from etcphd.learning.fit_result import Fit, loss_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = 3
_MOST_BANDS = 4
_MOST_LINES = 100


def plot_fit(fit: Fit) -> "Figure":
    """A panel for the loss and one for each learned array, with its 95% interval as a band."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    count = 1 + len(fit.history)
    rows, columns = -(-count // _COLUMNS), min(count, _COLUMNS)
    figure = Figure(figsize=(3.6 * columns, 2.8 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    title, sign = loss_name(fit.cutoff, fit.labels)
    panels[0].plot(sign * fit.losses, ".-", color="black")
    panels[0].set_title(title, fontsize="medium")
    for axes, key in zip(panels[1:], fit.history, strict=True):
        _draw_parameter(axes, fit, key)
    for axes in panels:
        axes.set_xlabel("step")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, nbins=6))
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_parameter(axes: "Axes", fit: Fit, key: str) -> None:
    history = fit.history[key].reshape(len(fit.losses), -1)
    history = history[:, :: history.shape[1] // _MOST_LINES + 1]
    is_few = history.shape[1] <= _MOST_BANDS
    lines = axes.plot(history, ".-" if is_few else "-", linewidth=1.5 if is_few else 0.7)
    is_open = key in fit.standard_errors and np.isinf(fit.standard_errors[key]).all()
    axes.set_title(f"{key}\n(not determined)" if is_open else key, fontsize="medium")
    if is_few and key in fit.intervals:
        for line, low, high in zip(lines, *map(np.ravel, fit.intervals[key]), strict=True):
            if np.isfinite(high - low):
                axes.axhspan(low, high, color=line.get_color(), alpha=0.2, linewidth=0)
