"""The forest plot of estimates and their intervals."""

from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes

from ..aliases import Panel, PanelAxes
from ..errors import FormulaError, require_count
from ..fitted.estimates import coefficients, variance_components
from ..fitted.model import FittedModel
from ..inference.intervals import confidence_intervals
from ..parameters.names import Key
from ..parameters.user_values import find_key
from .canvas import GUIDE_STYLE, escaped, get_panels, percent, round_log_ticks, set_labels, wrapped
from .number_texts import interval_texts
from .room import in_points, keep_on_figure, lay_out
from .term_labels import TermLabels

_LARGEST_RATIO = 1e3  # on the axis. A coefficient that ran off, or has a tiny unit, would squeeze all the others.
_LABEL_WIDTH = 36  # characters, in a figure of the plot's own
_NARROW_PANEL = 260.0  # points. A narrower panel of the caller's gets smaller type.
_LABEL_SHARE = 0.4  # of the width of the caller's panel
_LINE_HEIGHT = 0.6  # of each further line of a label, where a row of one line has the height 1


def _estimates_by_key(fit: FittedModel) -> dict[Key, float]:
    """Returns the coefficients and the variance components together."""
    return dict(coefficients(fit).items()) | dict(variance_components(fit)["estimate"].items())


def _hazard_ratio_keys(fit: FittedModel) -> list[Key]:
    """Returns the keys of the log hazard ratios."""
    return list(filter(fit.overview.has_hazard_ratio, fit.layout.keys))


def _forest_keys(fit: FittedModel, params: Any) -> list[Key]:
    """Returns the keys that params= asks for. It may be a key, a submodel's name, a list of these, or None."""
    ratio_keys = _hazard_ratio_keys(fit)

    def of_most_interest(keys: list[Key]) -> list[Key]:
        """Keeps the hazard ratios; failing that, all but the intercepts; failing that, all."""
        ratios = [key for key in keys if key in ratio_keys]
        slopes = [key for key in keys if key[1] != "Intercept"]
        return ratios or slopes or keys

    if params is None:
        return of_most_interest(fit.layout.keys)
    is_single = isinstance(params, str | tuple) or not np.iterable(params)
    requests = [params] if is_single else params
    keys = []
    for request in requests:
        of_submodel = [key for key in fit.layout.keys if key[0] == request]
        keys += of_most_interest(of_submodel) if of_submodel else [find_key(fit.layout, request)]
    if not keys:
        raise FormulaError("params= is empty.")
    return keys


def _row_positions(keys: list[Key], names: list[str]) -> tuple[np.ndarray, dict[float, str], float]:
    """Returns each row's depth in the panel, the submodels' headings by their depth, and the depth of the whole.

    A heading starts each run of one submodel's rows, if there are several submodels.
    """
    has_headings = len({part for part, _ in keys}) > 1
    rows = []
    headings = {}
    depth = -0.5
    for position, ((part, _), name) in enumerate(zip(keys, names, strict=True)):
        if has_headings and (position == 0 or part != keys[position - 1][0]):
            headings[depth + 0.6] = part
            depth += 1
        height = 1 + _LINE_HEIGHT * name.count("\n")
        rows.append(depth + height / 2)
        depth += height
    return np.array(rows), headings, depth


def _draw_intervals(panel: Axes, values: np.ndarray, rows: np.ndarray, as_ratios: bool) -> None:
    """Draws each estimate and its limits, (rows, 3), and a line at the value that means no effect."""
    no_effect = 1.0 if as_ratios else 0.0
    panel.set_xscale("log" if as_ratios else "linear")

    # The axis is scaled to the values that it can show. An interval that goes further ends in an arrow at its edge.
    is_on_axis = (values >= 1 / _LARGEST_RATIO) & (values <= _LARGEST_RATIO) if as_ratios else np.isfinite(values)
    shown = np.append(values[is_on_axis], no_effect)
    if not is_on_axis.any() and as_ratios:
        shown = np.array([1 / _LARGEST_RATIO, _LARGEST_RATIO])
    panel.update_datalim(np.column_stack([shown, np.zeros(len(shown))]))
    panel.autoscale_view()
    left, right = panel.get_xlim()
    panel.set_xlim(left, right)

    estimates = np.where((values[:, 0] >= left) & (values[:, 0] <= right), values[:, 0], np.nan)
    panel.plot(estimates, rows, "s", color="C0", markersize=4)
    panel.axvline(no_effect, **GUIDE_STYLE)
    lower, upper = values[:, 1:].clip(left, right).T
    panel.hlines(rows, lower, upper, color="C0")
    for edge, arrow, goes_further in ((left, "<", values < left), (right, ">", values > right)):
        cut_rows = rows[goes_further.any(axis=1)]
        if len(cut_rows):
            panel.plot(np.full(len(cut_rows), edge), cut_rows, arrow, color="C0", markersize=4, clip_on=False)


def _label_rows(
    panel: Axes, rows: np.ndarray, names: list[str], numbers: list[str], headings: dict[float, str], font_size: Any
) -> None:
    """Writes each row's name on the left, below its submodel's heading, and its numbers on the right."""
    style: dict[str, Any] = {"usetex": False, "fontsize": font_size, "va": "center"}
    panel.set_yticks(rows, [escaped(name) for name in names], ha="left", **style)
    titles = [escaped(heading) for heading in headings.values()]
    panel.set_yticks(list(headings), titles, minor=True, ha="left", fontweight="bold", **style)
    widest = max(label.get_window_extent().width for label in panel.get_yticklabels(which="both"))
    indent = 6 if headings else 0
    panel.tick_params(axis="y", which="major", length=0, pad=in_points(panel, widest) + 5)
    panel.tick_params(axis="y", which="minor", length=0, pad=in_points(panel, widest) + 5 + indent)
    panel.spines[["left", "top", "right"]].set_visible(False)

    right_axis = panel.secondary_yaxis("right")
    right_axis.set_yticks(rows, numbers, **style)
    right_axis.spines["right"].set_visible(False)
    right_axis.tick_params(axis="y", length=0, pad=6)


def _type_for(panel: Axes) -> tuple[float, int]:
    """Returns the font size that suits the caller's panel, and the number of characters in a line of a label."""
    width = in_points(panel, panel.bbox.width)
    font_size = float(panel.get_yticklabels()[0].get_fontsize()) if panel.get_yticklabels() else 10.0
    if width < _NARROW_PANEL:
        font_size = min(font_size, 7.0)
    return font_size, max(int(_LABEL_SHARE * width / (0.55 * font_size)), 12)


def plot_forest(
    fit: FittedModel, params: Any, alpha: float, method: str, ax: PanelAxes | None, labels: Any, decimals: int | None
) -> Panel:
    """Draws estimates with their intervals. They are shown as hazard ratios if all are effects on a hazard."""
    if decimals is not None:
        require_count("decimals", decimals, 0)
    keys = _forest_keys(fit, params)
    term_labels = TermLabels(fit, labels)
    estimates = _estimates_by_key(fit)
    values = np.column_stack([[estimates[key] for key in keys], confidence_intervals(fit, alpha, method, keys)])
    as_ratios = set(keys) <= set(_hazard_ratio_keys(fit))
    if as_ratios:
        with np.errstate(over="ignore"):
            values = np.exp(values)
    numbers = interval_texts(values, [key in fit.fixed for key in keys], as_ratios, decimals)

    (panel,) = get_panels(ax, 1)
    font_size, label_width = _type_for(panel)
    names = [wrapped(term_labels.of_key(key), _LABEL_WIDTH if ax is None else label_width) for key in keys]
    rows, parts, depth = _row_positions(keys, names)
    if ax is None:
        longest_line = max(len(line) for name in names for line in name.split("\n"))
        n_characters = longest_line + max(len(text) for text in numbers)
        cast(Panel, panel).figure.set_size_inches(3.2 + 0.075 * n_characters, 0.8 + 0.28 * (depth + 0.5))

    _draw_intervals(panel, values, rows, as_ratios)
    headings = {position: term_labels.of_submodel(part) for position, part in parts.items()}
    _label_rows(panel, rows, names, numbers, headings, font_size)
    panel.set_ylim(depth, -0.5)

    quantity = "Hazard ratio" if as_ratios else "Estimate"
    method_name = "Wald" if method == "wald" else method
    y_label = "" if headings else term_labels.of_submodel(keys[0][0])
    set_labels(panel, f"{quantity} ({percent(1 - alpha)} {method_name} interval)", y_label)
    panel.tick_params(axis="x", labelsize=font_size)
    for label in (panel.xaxis.label, panel.yaxis.label):
        label.set_fontsize(font_size)
    keep_on_figure([panel])
    if as_ratios:
        lay_out(panel)
        round_log_ticks(panel.xaxis, most=int(in_points(panel, panel.bbox.width) / (2.4 * font_size)) + 1)
    return cast(Panel, panel)
