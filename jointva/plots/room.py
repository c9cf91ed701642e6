"""Makes room around the panels, for a legend that would hide the data and for a table of numbers at risk.

A figure that the plot opened itself grows. The caller's figure keeps its size, and its panels shrink.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.transforms import Bbox

from ..aliases import PanelAxes, Panels
from .canvas import GUIDE_STYLE, make_legend, one_or_array

_NARROW_PANEL = 220.0  # points. The legend above a narrower panel gets smaller type.
_LARGEST_LEGEND_SHARE = 0.5  # of the height of the caller's panel, for a legend above it
_EDGE = 0.025  # of the figure, kept free around the labels, whose widths vary a little with the resolution
_SMALLEST_PANELS = 0.2  # of the figure


def _figure_of(panel: Axes) -> Figure:
    """Returns the whole figure, also for a panel in a subfigure."""
    return cast(Figure, panel.figure.figure)


def in_points(panel: Axes, pixels: float) -> float:
    """Converts a length on the canvas to points, the unit of font sizes."""
    return pixels * 72 / _figure_of(panel).dpi


def lay_out(panel: Axes) -> None:
    """Gives the panels the sizes that they will have when the figure is drawn."""
    figure = _figure_of(panel)
    engine = figure.get_layout_engine()
    if engine is not None:
        engine.execute(figure)


def _with_labels(panel: Axes) -> Bbox:
    """Returns the box, in pixels, around a panel and all that is written beside it."""
    return cast(Bbox, panel.get_tightbbox())


def _margin(axes: Sequence[Axes]) -> float:
    """Returns the most that any panel's labels add to its height, in pixels."""
    return max(_with_labels(panel).height - panel.bbox.height for panel in axes)


def keep_on_figure(axes: Sequence[Axes]) -> None:
    """Widens the margins of a figure that does not lay itself out, where they would cut the panels' labels off."""
    figure = _figure_of(axes[0])
    if figure.get_layout_engine() is not None or any(panel.get_subplotspec() is None for panel in axes):
        return
    needed = Bbox.union([_with_labels(panel) for panel in axes]).transformed(figure.transFigure.inverted())
    margins = figure.subplotpars
    left = margins.left + max(_EDGE - needed.x0, 0)
    bottom = margins.bottom + max(_EDGE - needed.y0, 0)
    right = margins.right - max(needed.x1 - 1 + _EDGE, 0)
    top = margins.top - max(needed.y1 - 1 + _EDGE, 0)
    if min(right - left, top - bottom) > _SMALLEST_PANELS:
        figure.subplots_adjust(left=left, bottom=bottom, right=right, top=top)


@contextmanager
def making_room(axes: Sequence[Axes], is_new_figure: bool) -> Iterator[None]:
    """Makes room for whatever is written above or below the panels within the block."""
    margin_before = _margin(axes)
    yield
    if is_new_figure:
        figure = _figure_of(axes[0])
        n_rows = len({round(panel.get_position(original=True).y1, 2) for panel in axes})
        figure.set_figheight(figure.get_figheight() + n_rows * (_margin(axes) - margin_before) / figure.dpi)
    else:
        keep_on_figure(axes)


def _hides_data(panel: Axes, legend: Legend) -> bool:
    """Tells whether a legend lies over a curve, a bar or a band. A reference line does not count."""
    box = legend.get_window_extent()
    for line in panel.lines:
        is_data = line.get_zorder() > GUIDE_STYLE["zorder"] and len(line.get_xydata())  # type: ignore[arg-type]
        if is_data and line.get_transform().transform_path(line.get_path()).intersects_bbox(box, filled=False):
            return True
    return any(
        panel.transData.transform_path(path).intersects_bbox(box, filled=isinstance(collection, PolyCollection))
        for collection in panel.collections
        for path in collection.get_paths()
    )


def _move_legend_above(panel: Axes, title: str, is_new_figure: bool) -> None:
    """Puts the legend between the panel and its title, in as many columns as fit, unless it is too tall for that."""
    font_size = "x-small" if in_points(panel, panel.bbox.width) < _NARROW_PANEL else "small"
    style: dict[str, Any] = {"fontsize": font_size, "title_fontsize": font_size, "borderaxespad": 0.2}

    def in_columns(n_columns: int) -> Bbox:
        legend = make_legend(panel, title, loc="lower left", bbox_to_anchor=(0, 1), ncols=n_columns, **style)
        return legend.get_window_extent()

    # The legend may also reach over the labels on the panel's left.
    full_width = panel.bbox.x1 - _with_labels(panel).x0
    n_entries = len(panel.get_legend_handles_labels()[0])
    n_columns = 1
    while n_columns < n_entries and in_columns(n_columns + 1).width <= full_width:
        n_columns += 1
    _, _, width, height = in_columns(n_columns).bounds
    if width > panel.bbox.width:
        make_legend(panel, title, loc="lower right", bbox_to_anchor=(1, 1), ncols=n_columns, **style)

    if not is_new_figure and height > _LARGEST_LEGEND_SHARE * panel.bbox.height:
        make_legend(panel, title, loc="best", **style)
    elif panel.get_title():
        panel.set_title(panel.get_title(), fontsize="medium", usetex=False, y=1, pad=in_points(panel, height) + 6)


def finish_panels(axes: Sequence[Axes], ax: PanelAxes | None) -> Panels:
    """Moves any legend that hides data above its panel, and returns the panels. ``ax`` is the caller's argument."""
    legends = {panel: legend for panel in axes if (legend := panel.get_legend()) is not None}
    if legends:
        lay_out(axes[0])
    crowded = {panel: legend for panel, legend in legends.items() if _hides_data(panel, legend)}
    if crowded:
        with making_room(axes, ax is None):
            for panel, legend in crowded.items():
                _move_legend_above(panel, legend.get_title().get_text(), ax is None)
    return one_or_array(axes)
