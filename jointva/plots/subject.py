"""The plot of one subject's markers beside their risk."""

from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..aliases import Names, PanelAxes, Panels
from ..data.cohort import Measurements
from ..design.info import ModelSpec
from ..design.markers import MarkerSpec
from ..errors import DataError, FormulaError, count_of, name_some, require_choice, require_number
from ..fitted.model import FittedModel
from ..prediction.predictor import INTERVALS
from ..prediction.subjects import BySubject, PredictionSubjects
from ..prediction.tables import fitted_subjects, open_given_data, predictor_of, read_event_times
from ..prediction.units import event_table
from .canvas import (
    GUIDE_STYLE,
    N_POINTS,
    add_band_entry,
    band_of,
    draw_curve,
    draw_legend,
    get_panels,
    positions_of,
    set_labels,
)
from .population import response_label
from .room import finish_panels
from .units import name_risks_by_unit

# The symbol and the legend's note for each side of a detection limit, as `Measurements.n` codes it
_SYMBOLS_BY_SIDE = {0: ("o", ""), 1: ("v", ", below limit"), -1: ("^", ", beyond limit")}
# What the band of a risk or an expected number covers, for each interval=
_RISK_BANDS = {
    ("Risk", "confidence"): "CI of the mean risk\nwith this history",
    ("Risk", "subject"): "interval of this\nsubject's own risk",
    ("Expected number", "confidence"): "CI of the mean number\nwith this history",
    ("Expected number", "subject"): "interval of this subject's\nown expected number",
}


def _one_subject(fit: FittedModel, data: Any, event_data: Any, id: Any) -> PredictionSubjects:
    """Returns the subject that id= picks from the user's tables or the fitted ones. A lone subject needs no id."""
    new_data = open_given_data(fit, data, event_data)
    subjects = fitted_subjects(fit) if new_data is None else PredictionSubjects.new(new_data, new_data.cohort())
    if id is None:
        if len(subjects.ids) > 1:
            raise DataError(
                f"There are {count_of(len(subjects.ids), 'subject')}. Choose one with id=, or pass one's rows."
            )
        return subjects
    if np.ndim(id):
        raise FormulaError(f"id= takes one subject's id, not {id!r}.")
    has_id = subjects.ids.isin([id, str(id)])
    if not has_id.any():
        raise DataError(f"No subject has the id {id!r}. The ids are {name_some(subjects.ids)}.")
    return subjects.only(has_id)


def _read_horizon(fit: FittedModel, horizon: float | None, landmark: float) -> float:
    """Checks the user's horizon=. The default is the end of the follow-up, or without events the last measurement."""
    if horizon is None and fit.specs.events:
        horizon = max(event.end for event in fit.specs.events)
    elif horizon is None:
        horizon = max(marker.last_time for marker in fit.design_info.data_summary.markers)
    require_number("horizon", horizon)
    if horizon <= landmark:
        raise FormulaError(
            f"horizon={horizon:g} must be after landmark={landmark:g}. It counts from the origin, and by default is "
            "the end of the fitted follow-up."
        )
    return horizon


def _events_by_quantity(specs: ModelSpec, with_risks: list[str]) -> dict[str, list[str]]:
    """Returns the names of the events in each panel of risks. Recurrent events have a panel of their own."""
    by_quantity = {
        "Risk": with_risks,
        "Expected number": [event.name for event in specs.events if event.reader.options.recurrent],
    }
    return {quantity: names for quantity, names in by_quantity.items() if names}


def _draw_measurements(ax: Axes, marker: MarkerSpec, rows: Measurements, landmark: float) -> None:
    """Draws the measurements: hollow after the landmark, and as triangles at a detection limit."""
    y = rows.y
    if marker.family == "binomial":
        y = y / np.where(rows.n > 0, rows.n, np.nan)  # as a share of the trials
    side_of_limit = rows.n if marker.reader.options.has_limits else np.zeros(len(rows))

    periods = ((rows.t <= landmark, "Measured", "0.15"), (rows.t > landmark, "Later, not used", "none"))
    for in_period, text, fill in periods:
        for side, (symbol, note) in _SYMBOLS_BY_SIDE.items():
            shown = in_period & (side_of_limit == side)
            if shown.any():
                label = text + note
                ax.plot(rows.t[shown], y[shown], symbol, color="0.15", markerfacecolor=fill, markersize=4, label=label)


def _draw_risks(ax: Axes, risks: pd.DataFrame, names: list[str], quantity: str, time: str) -> None:
    """Draws the named events' curves from a table of risks. A lone event is named on the axis, not in the legend."""
    is_alone = len(names) == 1
    for series, name in enumerate(names):
        rows = risks[risks["event"] == name]
        label = "" if is_alone else name
        draw_curve(ax, rows["time"].to_numpy(), rows["risk"].to_numpy(), band_of(rows), series, label)
    ax.set_ylim(bottom=0)
    set_labels(ax, time, f"{quantity} of {names[0]}" if is_alone else quantity)


def plot_subject(
    fit: FittedModel,
    data: Any,
    event_data: Any,
    id: Any,
    landmark: float | BySubject,
    horizon: float | None,
    marker: Names | None,
    alpha: float | None,
    ax: PanelAxes | None,
    interval: str,
) -> Panels:
    """Draws a panel for each of a subject's markers and then their risks, all given the history up to the landmark."""
    require_choice("interval", interval, INTERVALS)
    specs = fit.specs
    positions = []
    if specs.markers or marker is not None:
        positions = positions_of("marker", marker, [spec.name for spec in specs.markers], "markers")
    subject = _one_subject(fit, data, event_data, id)
    predictor = predictor_of(fit, alpha)
    landmarks = subject.landmarks(landmark, specs.options.origin)
    landmark_time = float(landmarks[0])
    horizon = _read_horizon(fit, horizon, landmark_time)

    # All the shards but the subject's are empty.
    measurements = next(markers for ids, markers in subject.collect(attrgetter("ids", "markers")) if len(ids))
    with_risks: list[str] = []
    if specs.events:
        (end,) = read_event_times(fit, "horizon", horizon)
        risk_times = np.linspace(landmark_time, end, N_POINTS // 2)
        risks = event_table(predictor, "risk", subject, landmarks, risk_times, interval)
        risks, with_risks = name_risks_by_unit(specs, risks)
    if positions:
        start = min(measurements[position].t.min(initial=landmark_time) for position in positions)
        times = np.union1d(np.linspace(start, horizon, N_POINTS), landmark_time)
        means = predictor.marker_table(subject, landmarks, times)

    events_by_quantity = _events_by_quantity(specs, with_risks)
    axes = get_panels(ax, len(positions) + len(events_by_quantity))
    for panel, position in zip(axes[: len(positions)], positions, strict=True):
        spec = specs.markers[position]
        curve = means[means["marker"] == spec.name]
        rows = measurements[position]
        draw_curve(panel, times, curve["mean"].to_numpy(), band_of(curve), series=0)
        _draw_measurements(panel, spec, rows[rows.t <= horizon], landmark_time)
        set_labels(panel, specs.options.time, response_label(specs, spec))
        if alpha is not None:
            add_band_entry(panel, alpha, "interval of this\nsubject's true curve")
        if position == positions[0] or spec.reader.options.has_limits:
            draw_legend(panel)

    for panel, (quantity, names) in zip(axes[len(positions) :], events_by_quantity.items(), strict=True):
        _draw_risks(panel, risks, names, quantity, specs.options.time)
        if alpha is not None:
            add_band_entry(panel, alpha, _RISK_BANDS[quantity, interval])
        draw_legend(panel)

    for panel in axes:
        panel.axvline(landmark_time, **GUIDE_STYLE)
        panel.set_xlim(axes[0].get_xlim())
    return finish_panels(axes, ax)
