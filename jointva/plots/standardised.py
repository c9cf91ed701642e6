"""The plot of standardised curves: what the whole cohort would have seen at each level of a covariate."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..aliases import BySubject, Names, Number, Numbers, PanelAxes, Panels
from ..design.info import ModelSpec
from ..errors import FormulaError, require_choice, require_number
from ..fitted.model import FittedModel
from ..prediction.standardisation import standardise
from .canvas import (
    GUIDE_STYLE,
    MOST_CURVES,
    add_band_entry,
    band_of,
    draw_curve,
    draw_legend,
    get_panels,
    level_names,
    positions_of,
    set_labels,
    wrapped,
)
from .population import curve_times, response_label
from .room import finish_panels
from .units import split_by_unit

_KINDS = ["risk", "survival", "rmst", "marker"]
_N_TIMES = 41  # by default. Each costs a prediction for the cohort, so there are fewer than in other curves.
_LABEL_WIDTH = 30  # characters that fit beside a small panel


class _Quantity(NamedTuple):
    """What one panel shows."""

    part: str | None  # the name of its event or marker; None for survival and its area
    words: str  # such as "risk of death"


def _quantities(specs: ModelSpec, kind: str, part: Names | None) -> list[_Quantity]:
    """Lists the panels for the user's kind= and part=."""
    if kind == "marker":
        positions = positions_of("part", part, [marker.name for marker in specs.markers], "markers")
        markers = [specs.markers[position] for position in positions]
        labels = [response_label(specs, marker).replace("\n", " ") for marker in markers]
        return [
            _Quantity(marker.name, label[0].lower() + label[1:] if marker.family == "binomial" else f"mean {label}")
            for marker, label in zip(markers, labels, strict=True)
        ]

    if kind == "risk":
        positions = positions_of("part", part, [event.name for event in specs.events], "events")
        events = [specs.events[position] for position in positions]
        return [
            _Quantity(event.name, f"{'mean number' if event.reader.options.recurrent else 'risk'} of {event.name}")
            for event in events
        ]

    if part is not None:
        raise FormulaError(f"kind={kind!r} counts all the terminal events together, so it takes no part=.")
    return [_Quantity(None, "survival" if kind == "survival" else "restricted mean survival")]


def _default_times(fit: FittedModel, kind: str, landmark: Number | None) -> np.ndarray:
    """Returns an even grid over the markers' measurements, or from the landmark until an event's follow-up ends."""
    specs = fit.specs
    if kind == "marker":
        summaries = fit.design_info.data_summary.markers
        first = min(summary.first_time for summary in summaries)
        last = max(summary.last_time for summary in summaries)
        return np.linspace(first, last, _N_TIMES)

    start = specs.options.origin if landmark is None else landmark
    require_number("landmark", start)
    end = min((event.end for event in specs.events), default=start + 1)  # Without events, `standardise` refuses.
    if start >= end:
        raise FormulaError(f"landmark={start:g} must be before the end of the fitted follow-up, {end:g}.")
    return np.linspace(start, end, _N_TIMES)


def _draw_levels(panel: Axes, by_level: list[pd.DataFrame], names: list[str]) -> None:
    """Draws each level's curve with its band."""
    for series, (rows, name) in enumerate(zip(by_level, names, strict=True)):
        draw_curve(panel, rows["time"].to_numpy(), rows["estimate"].to_numpy(), band_of(rows), series, wrapped(name))


def _draw_differences(panel: Axes, by_level: list[pd.DataFrame], names: list[str], reference: str) -> None:
    """Draws each later level's difference from the first, in the style that the level's own curve has."""
    for series, (rows, name) in enumerate(zip(by_level[1:], names[1:], strict=True), start=1):
        band = band_of(rows, prefix="difference_")
        label = wrapped(f"{name} vs {reference}")
        draw_curve(panel, rows["time"].to_numpy(), rows["difference"].to_numpy(), band, series, label)
    panel.axhline(0, **GUIDE_STYLE)


def plot_standardised(
    fit: FittedModel,
    variable: str,
    *,
    times: Numbers | None,
    kind: str,
    levels: Any,
    landmark: Number | None,
    data: Any,
    weights: BySubject | None,
    alpha: float | None,
    part: Names | None,
    difference: bool,
    ax: PanelAxes | None,
) -> Panels:
    """Draws the table of `standardise`, with a panel for each event or marker and a curve for each level."""
    require_choice("kind", kind, _KINDS)
    if not isinstance(difference, bool | np.bool_):
        raise FormulaError(f"difference= is True or False, not {difference!r}. The reference comes first in levels=.")
    quantities = _quantities(fit.specs, kind, part)
    times = curve_times(_default_times(fit, kind, landmark) if times is None else times)
    table = standardise(
        fit, variable, times=times, kind=kind, levels=levels, landmark=landmark, data=data, weights=weights, alpha=alpha
    )

    levels = table["level"].drop_duplicates().tolist()
    if len(levels) > MOST_CURVES:
        raise FormulaError(
            f"{variable!r} has {len(levels)} levels, and a plot holds {MOST_CURVES}. Choose with levels=."
        )
    if difference and len(levels) < 2:
        raise FormulaError("A difference needs two or more values in levels=, the reference first.")
    names, legend_title = level_names(variable, levels)

    panels = []
    for name, words in quantities:
        rows = table if name is None else table[table["marker" if kind == "marker" else "event"] == name]
        panels += split_by_unit(rows, words)
    axes = get_panels(ax, len(panels))
    for panel, (rows, words) in zip(axes, panels, strict=True):
        by_level = [rows[rows["level"] == level] for level in levels]
        if difference:
            _draw_differences(panel, by_level, names, reference=names[0].removeprefix(f"{variable}="))
        else:
            _draw_levels(panel, by_level, names)
        if alpha is not None:
            add_band_entry(panel, alpha, "CI of the difference" if difference else "CI of each curve")

        panel.set_xlim(times[0], times[-1])
        if kind != "marker" and not difference:
            panel.set_ylim(bottom=0)
        y_label = f"Difference in standardised {words}" if difference else f"Standardised {words}"
        set_labels(panel, fit.specs.options.time, wrapped(y_label, _LABEL_WIDTH))
        draw_legend(panel, legend_title)
    return finish_panels(axes, ax)
