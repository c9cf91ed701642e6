"""What all the figures share: panels, labels, legends and bands."""

import textwrap
from collections.abc import Sequence
from typing import Any, TypeAlias, cast

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from ..aliases import Names, PanelAxes, Panels
from ..errors import FormulaError, JointVAError, count_of, did_you_mean

BandEdges: TypeAlias = tuple[np.ndarray, np.ndarray] | np.ndarray | None  # lower and upper, if there is a band

GUIDE_STYLE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": ":", "zorder": 1}  # of reference lines
N_POINTS = 101  # of a smooth curve
MOST_CURVES = 10  # of a panel; the colours and dashes repeat after that
_LEGEND_STYLE: dict[str, Any] = {
    "fontsize": "small",
    "title_fontsize": "small",
    "alignment": "left",
    "edgecolor": "none",
    "handlelength": 3,  # long enough to show a whole pattern of dashes
    "columnspacing": 1.2,
}
_LEGEND_WIDTH = 36  # characters
_LONGEST_PREFIX = 12  # characters
# The lengths of dashes and gaps in turn, in points, for each curve of a panel. The first is solid.
_DASHES = (
    (),
    (5.5, 2.5),
    (1.5, 2),
    (8, 2, 1.5, 2),
    (12, 3),
    (6, 2, 1.5, 2, 1.5, 2),
    (3, 5),
    (10, 2, 4, 2),
    (1.5, 1.5, 1.5, 6),
    (4, 1.5, 4, 6),
)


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
    """Writes a value for a label. A float below 10,000 gets four significant digits, and a larger one ten at most."""
    if isinstance(value, float):
        return f"{value:.4g}" if abs(value) < 1e4 else f"{value:.10g}"
    return str(value).removesuffix(".0")


def wrapped(text: str, width: int = _LEGEND_WIDTH) -> str:
    """Breaks a label into lines of at most so many characters. The user's own line breaks stay."""
    return "\n".join(textwrap.fill(line, width, break_on_hyphens=False) for line in text.split("\n"))


def level_names(variable: str, levels: Sequence[object]) -> tuple[list[str], str]:
    """Returns the legend's names for a variable's levels, such as "sex=male", and the legend's title.

    A long variable's name is written once, as the title.
    """
    texts = [short_text(level) for level in levels]
    if len(set(texts)) < len(texts):
        texts = [str(level) for level in levels]
    if 0 < len(variable) <= _LONGEST_PREFIX:
        return [f"{variable}={text}" for text in texts], ""
    return texts, wrapped(variable)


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
    """Adds a legend's entry for a shaded band, which says what it covers, such as "95% of subjects"."""
    add_legend_entry(ax, f"{percent(1 - alpha)} {meaning}", color="0.85", linewidth=7, solid_capstyle="butt")


def has_legend_entries(ax: Axes) -> bool:
    """Says whether anything in the panel has a label for the legend."""
    handles, _ = ax.get_legend_handles_labels()
    return bool(handles)


def make_legend(ax: Axes, escaped_title: str, **placement: Any) -> Legend:
    """Draws the panel's legend, in place of any that it has."""
    legend = ax.legend(title=escaped_title, **(_LEGEND_STYLE | placement))
    for text in (*legend.get_texts(), legend.get_title()):
        text.set_usetex(False)
    return legend


def draw_legend(ax: Axes, title: str = "", loc: str = "best") -> None:
    """Draws the legend within the panel, if it has entries."""
    if has_legend_entries(ax):
        make_legend(ax, escaped(title), loc=loc)


def round_log_ticks(axis: Axis, most: int = 9) -> None:
    """Marks a logarithmic axis with at ``most`` so many round values, as plain numbers unless they would be long."""
    low, high = axis.get_view_interval()
    ratio = high / low
    if ratio >= 1000 and (low < 1e-4 or high > 1e4):
        return
    most = max(most, 2)
    if ratio < 5:
        axis.set_major_locator(ticker.MaxNLocator(min(most, 5), steps=[1, 2, 5, 10]))
    else:
        n_decades = np.log10(ratio)
        multiples = next((subs for subs in ((1, 2, 5), (1, 3)) if len(subs) * n_decades <= min(most, 6)), (1,))
        axis.set_major_locator(ticker.LogLocator(subs=multiples, numticks=most if multiples == (1,) else 9))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def series_style(series: int, linewidth: float | None = None) -> dict[str, Any]:
    """Returns the style of a panel's n-th curve. Curves differ in dashes as well as colour, for print in grey.

    A thin and a thick line of one series have dashes of the same length.
    """
    if linewidth is None:
        linewidth = mpl.rcParams["lines.linewidth"]
    unit = linewidth if mpl.rcParams["lines.scale_dashes"] else 1.0
    dashes = tuple(length / unit for length in _DASHES[series % len(_DASHES)])
    return {"color": f"C{series}", "linewidth": linewidth, "linestyle": (0, dashes) if dashes else "-"}


def draw_band(ax: Axes, x: np.ndarray, band: BandEdges, series: int, alpha: float = 0.18, **style: Any) -> None:
    """Shades a band, if there is one, in the colour of its ``series`` and with the opacity ``alpha``."""
    if band is not None:
        lower, upper = band
        ax.fill_between(x, lower, upper, color=f"C{series}", linewidth=0, alpha=alpha, **style)


def draw_curve(ax: Axes, x: np.ndarray, y: np.ndarray, band: BandEdges, series: int, name: str = "") -> None:
    """Draws a curve in the style of its ``series``, with its band if it has one."""
    ax.plot(x, y, label=escaped(name), **series_style(series))
    draw_band(ax, x, band, series)


def band_of(predictions: pd.DataFrame, prefix: str = "") -> BandEdges:
    """Returns the limits in a table of predictions, or None if it has none. Their columns' names may have a prefix."""
    if f"{prefix}lower" not in predictions:
        return None
    return predictions[f"{prefix}lower"].to_numpy(), predictions[f"{prefix}upper"].to_numpy()
