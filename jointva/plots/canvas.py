"""What all the figures share: panels, labels, legends and bands."""

from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D

from ..errors import FormulaError, JointVAError, count_of, did_you_mean

GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": ":", "zorder": 1}
N_POINTS = 101  # of a smooth curve
_LEGEND: dict[str, Any] = {"fontsize": "small", "title_fontsize": "small", "alignment": "left", "edgecolor": "none"}
_DASHES = ("-", "--", "-.", ":")


def _grid(n: int) -> tuple[int, int]:
    columns = 2 if n == 4 else min(n, 3)
    return -(-n // columns), columns


def _new_panels(n: int, size: tuple[float, float] | None) -> list[Axes]:
    from matplotlib import pyplot  # not needed by a caller who brings axes

    (rows, columns), (width, height) = _grid(n), size or ((5.0, 3.6) if n == 1 else (3.5, 3.1))
    figure = pyplot.figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(n)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def panels(ax: Any, n: int, size: tuple[float, float] | None = None) -> list[Axes]:
    """The caller's axes, or new ones. A single empty subplot gives up its place to as many as are needed."""
    if ax is None:
        return _new_panels(n, size)
    axes = list(np.ravel(ax))
    if not all(isinstance(own, Axes) for own in axes):
        raise FormulaError(f"ax= takes matplotlib axes, or a list of them; not {type(ax).__name__}.")
    if len(axes) == n:
        return axes
    if len(axes) != 1 or axes[0].has_data() or (place := axes[0].get_subplotspec()) is None:
        raise FormulaError(
            f"This plot has {count_of(n, 'panel')}, and ax= has {len(axes)}. Pass one for each, or one empty subplot."
        )
    figure, cells = axes[0].figure, place.subgridspec(*_grid(n))
    axes[0].remove()
    return [figure.add_subplot(cells[k]) for k in range(n)]


def returned(axes: Sequence[Axes]) -> Any:
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def chosen(option: str, given: Any, names: Sequence[str], kind: str) -> list[int]:
    """The places of one name, of a list of them, or by default of all."""
    if not names:
        raise JointVAError(f"This model has no {kind} to plot.")
    wanted = names if given is None else list(given) if isinstance(given, list | tuple) and given else [given]
    for name in wanted:
        if not isinstance(name, str) or name not in names:
            raise FormulaError(f"{option}={name!r} is not among the model's {kind}.{did_you_mean(name, names)}")
    return [names.index(name) for name in wanted]


def literal(text: str) -> str:
    """matplotlib would read dollars as mathematics, and leave a label that starts with _ out of the legend."""
    text = text.replace("$", r"\$") if mpl.rcParams["text.parse_math"] else text
    return f" {text}" if text.startswith("_") else text


def short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) and abs(value) < 1e4 else str(value).removesuffix(".0")


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def label(ax: Axes, x: str, y: str, title: str = "") -> None:
    ax.set_xlabel(literal(x), usetex=False)
    ax.set_ylabel(literal(y), usetex=False)
    if title:
        ax.set_title(literal(title), fontsize="medium", usetex=False)


def key(ax: Axes, text: str, **style: Any) -> None:
    """A legend's entry that explains a style. It is not an artist of the data."""
    ax.add_artist(Line2D([], [], label=literal(text), **style))


def band_key(ax: Axes, alpha: float, meaning: str) -> None:
    key(ax, f"{percent(1 - alpha)} {meaning}", color="0.85", linewidth=7, solid_capstyle="butt")


def legend(ax: Axes, title: str = "", *, over_data: bool = True) -> None:
    """Unless it may lie ``over_data``, the vertical axis grows to make room for it at the top."""
    if not ax.get_legend_handles_labels()[0]:
        return
    box = ax.legend(title=literal(title), loc="best" if over_data else "upper left", **_LEGEND)
    for text in (*box.get_texts(), box.get_title()):
        text.set_usetex(False)
    if not over_data:
        share = min(box.get_window_extent().height / ax.bbox.height, 0.5)
        scale = ax.yaxis.get_transform()
        low, high = scale.transform(ax.get_ylim())
        ax.set_ylim(*scale.inverted().transform([low, low + (high - low) / (1 - share)]))


def round_log_ticks(axis: Axis) -> None:
    """Plain numbers at round values, unless they would be long."""
    low, high = axis.get_view_interval()
    if high / low >= 1000 and (low < 1e-4 or high > 1e4):
        return
    if high / low < 5:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        multiples = (1, 2, 5) if high / low < 100 else (1, 3) if high / low < 1000 else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=multiples, numticks=9))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def series_style(place: int) -> dict[str, Any]:
    """Dashes as well as colours, for print in grey."""
    return {"color": f"C{place}", "linestyle": _DASHES[place % len(_DASHES)]}


def curve(ax: Axes, x: Any, y: Any, limits: Any, place: int, name: str = "") -> None:
    """``limits`` is a band's lower and upper edge, or None."""
    ax.plot(x, y, label=literal(name), **series_style(place))
    if limits is not None:
        ax.fill_between(x, *limits, color=f"C{place}", alpha=0.18, linewidth=0)


def limits_of(table: Any) -> Any:
    return (table["lower"].to_numpy(), table["upper"].to_numpy()) if "lower" in table else None
