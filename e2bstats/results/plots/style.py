"""What all plots share: colours, labels and legends."""

import textwrap
from typing import Any

from e2bstats._util.numbers import written
from e2bstats.results.report.document import printable

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#666666"


def label_text(text: object, width: int = 60, lines: int = 2) -> str:
    """Fit a user's name into a label, where a dollar sign would start mathematics."""
    shown = printable(str(text))
    if len(shown) > width * lines:  # long names often differ only at the end
        shown = shown[: width * lines - 14] + "…" + shown[-12:]
    return "\n".join(textwrap.wrap(shown, width)).replace("$", r"\$")


def colour(position: int) -> str:
    """Return the palette's colours in turn, and then further ones."""
    more = ("#882255", "#999933", "#332288", "#44AA99", "#8C564B", "#AA4499", "#117733", "#BBBBBB")
    return (COLOURS + more)[position % len(COLOURS + more)]


def entry(name: str) -> str:
    """Return a legend's label. A leading underscore would hide it."""
    return " " + label_text(name, 56, 1)


def finish(ax: Any, xlabel: str, ylabel: str, legend: dict[str, Any]) -> Any:
    """Label the axes, and add the `legend`'s artists to whatever the axes already list."""
    ax.set(xlabel=label_text(xlabel), ylabel=label_text(ylabel, 48))
    for axis in (ax.xaxis, ax.yaxis):
        if hasattr(formatter := axis.get_major_formatter(), "set_powerlimits"):
            formatter.set_powerlimits((-6, 12))  # no "1e6" in the corner
            formatter.set_useOffset(False)
    ax.spines[["top", "right"]].set_visible(False)
    for name, artist in legend.items():
        artist.set_label(entry(name))
    if ax.get_legend_handles_labels()[0]:
        _legend_above(ax)
    return ax


def _legend_above(ax: Any) -> None:
    """Set the legend between the axes and their title, where it can cover nothing."""
    figure = ax.figure
    cell = ax.get_subplotspec()
    look = {"frameon": False, "fontsize": "small", "borderaxespad": 0.2, "columnspacing": 1.2}
    for columns in (3, 2, 1):
        legend = ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, **look)
        if (box := legend.get_window_extent()).width <= ax.bbox.width:
            break
    if title := ax.get_title():
        ax.set_title(title, fontsize="medium", pad=6 + 72 * box.height / figure.dpi)
    if cell is not None and figure.get_layout_engine() is None:  # then nothing else makes room
        left, bottom, width, height = cell.get_position(figure).bounds
        height = max(height - box.height / figure.bbox.height, height / 2)
        ax.set_position([left, bottom, width, height])
        ax.set_in_layout(True)


def log_axis(axis: Any) -> None:
    """Label a logarithmic axis with plain numbers."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    steps = (1, 2, 5) if high < 2000 * low else (1,)
    locator = ticker.LogLocator(subs=steps) if high > 6 * low else ticker.MaxNLocator(7)
    axis.set_major_locator(locator)
    axis.set_major_formatter(ticker.FuncFormatter(lambda x, _: written(x, commas=True)))
    axis.set_minor_formatter(ticker.NullFormatter())


def axes_or_new(ax: Any) -> Any:
    """Return `ax`, or the axes of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]
