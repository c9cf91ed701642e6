"""The plot of time-dependent ROC curves."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..aliases import BySubject, Number, Numbers, PanelAxes, Panels
from ..errors import FormulaError
from ..fitted.model import FittedModel
from ..prediction.scores import accuracy_table, roc_table
from ..prediction.validation import validation_set_of
from .calibration import SQUARE_PANEL, window_title
from .canvas import (
    GUIDE_STYLE,
    draw_legend,
    escaped,
    get_panels,
    percent,
    series_style,
    set_labels,
    short_text,
    wrapped,
)
from .room import finish_panels


def _auc_text(scores: pd.Series, alpha: float | None) -> str:
    """Writes the AUC in a row of `accuracy`, with its interval if it has one."""
    if np.isnan(scores["auc"]):
        return "AUC undefined"
    text = f"AUC {scores['auc']:.2f}"
    if alpha is not None and np.isfinite(scores["auc_lower"]):
        text += f" ({percent(1 - alpha)} CI {scores['auc_lower']:.2f} to {scores['auc_upper']:.2f})"
    return text


def _draw_curve(panel: Axes, points: pd.DataFrame, name: str) -> None:
    """Draws one curve. It takes the next unused style, so that several fits can share the panel."""
    series = len(panel.get_legend_handles_labels()[0])
    false_positives = 1 - points["specificity"].to_numpy()
    sensitivity = points["sensitivity"].to_numpy()
    panel.plot(false_positives, sensitivity, label=escaped(name), clip_on=False, **series_style(series))


def plot_roc(
    fit: FittedModel,
    data: Any,
    event_data: Any,
    *,
    landmark: Number,
    horizon: Numbers,
    weights: BySubject | None,
    clusters: BySubject | None,
    alpha: float | None,
    label: str | None,
    ax: PanelAxes | None,
) -> Panels:
    """Draws a panel for each event, with an ROC curve for each horizon and its AUC in the legend."""
    if label is not None and not isinstance(label, str):
        raise FormulaError(f"label= takes a text for the legend, such as the model's name; not {label!r}.")
    validation_set = validation_set_of(fit, data, event_data, landmark, horizon, weights, clusters, alpha)
    accuracy = accuracy_table(validation_set, alpha)
    roc = roc_table(validation_set)

    time = fit.specs.options.time
    by_event = accuracy.groupby("event", sort=False)
    has_several_horizons = accuracy["horizon"].nunique() > 1
    axes = get_panels(ax, len(by_event), SQUARE_PANEL)
    for panel, (event, rows) in zip(axes, by_event, strict=True):
        for _, scores in rows.iterrows():
            by_horizon = f"By {time} {short_text(scores['horizon'])}" if has_several_horizons else ""
            name = "\n".join(filter(None, [wrapped(label or ""), by_horizon, _auc_text(scores, alpha)]))
            _draw_curve(panel, roc[(roc["event"] == event) & (roc["horizon"] == scores["horizon"])], name)

        panel.plot([0, 1], [0, 1], **GUIDE_STYLE)
        panel.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
        title = window_title(str(event), rows, time, has_several_horizons)
        set_labels(panel, "1 \N{MINUS SIGN} specificity", "Sensitivity", title)
        draw_legend(panel, loc="lower right")
    return finish_panels(axes, ax)
