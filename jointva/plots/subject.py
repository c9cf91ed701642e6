"""One subject's markers beside their risk."""

from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..data.cohort import Measurements
from ..design.markers import MarkerSpec
from ..errors import DataError, FormulaError, count_of, name_some, require_number
from ..fitted.model import FittedModel
from ..prediction.subjects import PredictionSubjects
from ..prediction.tables import (
    open_given_data,
    predictor_of,
    read_event_times,
)
from .canvas import GUIDE, N_POINTS, band_key, chosen, curve, label, legend, limits_of, panels, returned
from .population import response_label


def _one_subject(fit: FittedModel, data: Any, event_data: Any, id: Any) -> PredictionSubjects:
    new = open_given_data(fit, data, event_data)
    subjects = (
        PredictionSubjects.fitted(fit.require_problem(), fit.checked_data)
        if new is None
        else PredictionSubjects.new(new, new.cohort())
    )
    if id is None:
        if len(subjects.ids) > 1:
            raise DataError(
                f"There are {count_of(len(subjects.ids), 'subject')}. Choose one with id=, or pass one's rows."
            )
        return subjects
    if np.ndim(id):
        raise FormulaError(f"id= takes one subject's id, not {id!r}.")
    if not (wanted := subjects.ids.isin([id, str(id)])).any():
        raise DataError(f"No subject has the id {id!r}. The ids are {name_some(subjects.ids)}.")
    return subjects.only(wanted)


def _draw_measurements(ax: Axes, marker: MarkerSpec, rows: Measurements, landmark: float) -> None:
    y = rows.y / np.where(rows.n > 0, rows.n, np.nan) if marker.family == "binomial" else rows.y
    beyond = rows.n if marker.reader.options.detection_limit is not None else np.zeros(len(rows))
    for used, text, face in ((rows.t <= landmark, "Measured", "0.15"), (rows.t > landmark, "Later, not used", "none")):
        for side, shape, note in ((0, "o", ""), (1, "v", ", below limit"), (-1, "^", ", beyond limit")):
            if (own := used & (beyond == side)).any():
                ax.plot(rows.t[own], y[own], shape, color="0.15", markerfacecolor=face, markersize=4, label=text + note)


def _draw_risks(ax: Axes, risks: pd.DataFrame, names: list[str], quantity: str, time: str) -> None:
    for place, name in enumerate(names):
        own = risks[risks["event"] == name]
        curve(ax, own["time"].to_numpy(), own["risk"].to_numpy(), limits_of(own), place, name * (len(names) > 1))
    ax.set_ylim(bottom=0)
    label(ax, time, f"{quantity} of {names[0]}" if len(names) == 1 else quantity)


def plot_subject(
    fit: FittedModel,
    data: Any,
    event_data: Any,
    id: Any,
    landmark: Any,
    horizon: float | None,
    marker: Any,
    alpha: float | None,
    ax: Any,
) -> Any:
    specs, data_summary = fit.specs, fit.design_info.data_summary
    names = [own.name for own in specs.markers]
    places = chosen("marker", marker, names, "markers") if names or marker is not None else []
    subject, predictor = _one_subject(fit, data, event_data, id), predictor_of(fit, alpha)
    landmarks = subject.landmarks(landmark, specs.options.origin)
    now = float(landmarks[0])
    if horizon is None:
        horizon = max([own.end for own in specs.events] or [own.last_time for own in data_summary.markers])
    require_number("horizon", horizon)
    if horizon <= now:
        raise FormulaError(
            f"horizon={horizon:g} must be after landmark={now:g}. It counts from the origin, and by default is the end "
            "of the fitted follow-up."
        )
    measured = next(own for ids, own in subject.collect(attrgetter("ids", "markers")) if len(ids))
    if specs.events:
        ahead = read_event_times(fit, "horizon", horizon)[0]
        risks = predictor.event_table("risk", subject, landmarks, np.linspace(now, ahead, N_POINTS // 2))
    if places:
        first = min(measured[k].t.min(initial=now) for k in places)
        times = np.union1d(np.linspace(first, horizon, N_POINTS), now)
        means = predictor.marker_table(subject, landmarks, times)
    by_quantity = {
        quantity: own
        for quantity, recurs in (("Risk", False), ("Expected number", True))
        if (own := [event.name for event in specs.events if event.reader.options.recurrent == recurs])
    }
    axes = panels(ax, len(places) + len(by_quantity))
    for panel, k in zip(axes, places, strict=False):
        rows = means[means["marker"] == names[k]]
        curve(panel, times, rows["mean"].to_numpy(), limits_of(rows), 0)
        _draw_measurements(panel, specs.markers[k], measured[k][measured[k].t <= horizon], now)
        label(panel, specs.options.time, response_label(specs.markers[k]))
        if alpha is not None and not by_quantity:
            band_key(panel, alpha, "interval")
        if k == places[0] or specs.markers[k].reader.options.detection_limit is not None:
            legend(panel)
    for panel, (quantity, events) in zip(axes[len(places) :], by_quantity.items(), strict=True):
        _draw_risks(panel, risks, events, quantity, specs.options.time)
        if alpha is not None:
            band_key(panel, alpha, "interval")
        legend(panel)
    for panel in axes:
        panel.axvline(now, **GUIDE)
        panel.set_xlim(axes[0].get_xlim())
    return returned(axes)
