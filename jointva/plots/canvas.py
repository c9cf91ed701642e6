"""What all the figures share: panels, labels, legends and bands."""

from collections.abc import Sequence
from typing import Any, TypeAlias, cast

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D

from ..aliases import Names, PanelAxes, Panels
from ..errors import FormulaError, JointVAError, count_of, did_you_mean

BandEdges: TypeAlias = tuple[np.ndarray, np.ndarray] | np.ndarray | None  # lower and upper, if there is a band

GUIDE_STYLE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": ":", "zorder": 1}  # of reference lines
N_POINTS = 101  # of a smooth curve
_LEGEND_STYLE: dict[str, Any] = {
    "fontsize": "small",
    "title_fontsize": "small",
    "alignment": "left",
    "edgecolor": "none",
}
_DASHES = ("-", "--", "-.", ":")


def _grid_shape(n_panels: int) -> tuple[int, int]:
    """Returns the numbers of rows and columns. There are up to three panels in a row, but four make a square."""
    n_columns = 2 if n_panels == 4 else min(n_panels, 3)
    n_rows = (n_panels + n_columns - 1) // n_columns
    return n_rows, n_columns


def _new_panels(n_panels: int, panel_size: tuple[float, float] | None) -> list[Axes]:
    """Opens a figure and returns its panels. ``panel_size`` is the width and height of each, in inches."""
    from matplotlib import pyplot  # not needed by a caller who brings axes

    if panel_size is None:
        panel_size = (5.0, 3.6) if n_panels == 1 else (3.5, 3.1)
    width, height = panel_size
    n_rows, n_columns = _grid_shape(n_panels)
    figure = pyplot.figure(figsize=(width * n_columns, height * n_rows), layout="constrained")
    axes = [figure.add_subplot(n_rows, n_columns, position + 1) for position in range(n_panels)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def get_panels(ax: PanelAxes | None, n_panels: int, panel_size: tuple[float, float] | None = None) -> list[Axes]:
    """Returns the caller's axes, or new ones. A single empty subplot is replaced by as many as are needed."""
    if ax is None:
        return _new_panels(n_panels, panel_size)
    axes = list(np.ravel(ax))  # type: ignore[arg-type]
    if not all(isinstance(panel, Axes) for panel in axes):
        raise FormulaError(f"ax= takes matplotlib axes, or a list of them; not {type(ax).__name__}.")
    if len(axes) == n_panels:
        return axes

    is_one_empty_subplot = len(axes) == 1 and not axes[0].has_data() and axes[0].get_subplotspec() is not None
    if not is_one_empty_subplot:
        raise FormulaError(
            f"This plot has {count_of(n_panels, 'panel')}, and ax= has {len(axes)}. Pass one for each, or one empty "
            "subplot."
        )
    subplot = axes[0]
    figure = subplot.figure
    cells = subplot.get_subplotspec().subgridspec(*_grid_shape(n_panels))
    subplot.remove()
    return [figure.add_subplot(cells[position]) for position in range(n_panels)]


def one_or_array(axes: Sequence[Axes]) -> Panels:
    """Returns a single panel as it is, and several in an array, as `pyplot.subplots` does."""
    return cast(Panels, axes[0] if len(axes) == 1 else np.array(axes, dtype=object))


def positions_of(option: str, requested: Names | None, names: Sequence[str], kind: str) -> list[int]:
    """Returns the positions in ``names`` of one name, of a list of them, or by default of all.

    The messages name the argument ``option``, and say that the names are of this ``kind``, such as "markers".
    """
    if not names:
        raise JointVAError(f"This model has no {kind} to plot.")
    wanted: Sequence[object]
    if requested is None:
        wanted = names
    elif isinstance(requested, list | tuple) and requested:
        wanted = requested
    else:
        wanted = [requested]

    positions = []
    for name in wanted:
        if not isinstance(name, str) or name not in names:
            raise FormulaError(f"{option}={name!r} is not among the model's {kind}.{did_you_mean(name, names)}")
        positions.append(names.index(name))
    return positions


def escaped(text: str) -> str:
    """Makes matplotlib show a text as written.

    It would read dollars as mathematics, and leave a label that starts with _ out of the legend.
    """
    if mpl.rcParams["text.parse_math"]:
        text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def short_text(value: object) -> str:
    """Writes a value for a label. A float below 10,000 gets four significant digits."""
    if isinstance(value, float) and abs(value) < 1e4:
        return f"{value:.4g}"
    return str(value).removesuffix(".0")


def percent(share: float) -> str:
    """Writes 0.95 as 95%."""
    return f"{100 * share:g}%"


def set_labels(ax: Axes, x: str, y: str, title: str = "") -> None:
    """Labels the axes and the panel. The texts may hold the user's names, so TeX never reads them."""
    ax.set_xlabel(escaped(x), usetex=False)
    ax.set_ylabel(escaped(y), usetex=False)
    if title:
        ax.set_title(escaped(title), fontsize="medium", usetex=False)


def add_legend_entry(ax: Axes, text: str, **style: Any) -> None:
    """Adds an entry that explains a style of line. It draws no data."""
    ax.add_artist(Line2D([], [], label=escaped(text), **style))


def add_band_entry(ax: Axes, alpha: float, meaning: str) -> None:
    """Adds a legend's entry for a shaded band, such as "95% interval"."""
    add_legend_entry(ax, f"{percent(1 - alpha)} {meaning}", color="0.85", linewidth=7, solid_capstyle="butt")


def has_legend_entries(ax: Axes) -> bool:
    """Says whether anything in the panel has a label for the legend."""
    handles, _ = ax.get_legend_handles_labels()
    return bool(handles)


def draw_legend(ax: Axes, title: str = "", *, over_data: bool = True) -> None:
    """Draws the legend if it has entries. Unless it may lie ``over_data``, the vertical axis grows to make room."""
    if not has_legend_entries(ax):
        return
    legend = ax.legend(title=escaped(title), loc="best" if over_data else "upper left", **_LEGEND_STYLE)
    for text in (*legend.get_texts(), legend.get_title()):
        text.set_usetex(False)
    if not over_data:
        share_of_height = min(legend.get_window_extent().height / ax.bbox.height, 0.5)
        scale = ax.yaxis.get_transform()
        low, high = scale.transform(ax.get_ylim())
        raised_high = low + (high - low) / (1 - share_of_height)
        ax.set_ylim(*scale.inverted().transform([low, raised_high]))


def round_log_ticks(axis: Axis) -> None:
    """Marks a logarithmic axis with plain numbers at round values, unless they would be long."""
    low, high = axis.get_view_interval()
    ratio = high / low
    if ratio >= 1000 and (low < 1e-4 or high > 1e4):
        return
    if ratio < 5:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    elif ratio < 100:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5), numticks=9))
    elif ratio < 1000:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 3), numticks=9))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1,), numticks=9))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def series_style(series: int) -> dict[str, Any]:
    """Returns the style of a panel's n-th curve. Curves differ in dashes as well as colour, for print in grey."""
    return {"color": f"C{series}", "linestyle": _DASHES[series % len(_DASHES)]}


def draw_curve(ax: Axes, x: np.ndarray, y: np.ndarray, band: BandEdges, series: int, name: str = "") -> None:
    """Draws a curve in the style of its ``series``, with its band if it has one."""
    ax.plot(x, y, label=escaped(name), **series_style(series))
    if band is not None:
        lower, upper = band
        ax.fill_between(x, lower, upper, color=f"C{series}", alpha=0.18, linewidth=0)


def band_of(predictions: pd.DataFrame) -> BandEdges:
    """Returns the limits in a table of predictions, or None if it has no intervals."""
    if "lower" not in predictions:
        return None
    return predictions["lower"].to_numpy(), predictions["upper"].to_numpy()
