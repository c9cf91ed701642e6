"""The plot of time-dependent ROC curves."""

import numpy as np
import pandas as pd

from ..aliases import PanelAxes, Panels
from .calibration import window_title
from .canvas import GUIDE_STYLE, draw_legend, escaped, get_panels, percent, series_style, set_labels, short_text
from .room import finish_panels


def _auc_text(scores: pd.Series, alpha: float | None) -> str:
    """Writes the AUC in a row of `accuracy`, with its interval if it has one."""
    if np.isnan(scores["auc"]):
        return "AUC undefined"
    text = f"AUC {scores['auc']:.2f}"
    if alpha is not None and np.isfinite(scores["auc_lower"]):
        text += f" ({percent(1 - alpha)} CI {scores['auc_lower']:.2f} to {scores['auc_upper']:.2f})"
    return text


def plot_roc(roc: pd.DataFrame, accuracy: pd.DataFrame, time: str, alpha: float | None, ax: PanelAxes | None) -> Panels:
    """Draws the table of `roc`, with a panel for each event and a curve for each horizon.

    The legend has the AUCs from the table of `accuracy`. ``time`` is the name of the model's time variable.
    """
    by_event = accuracy.groupby("event", sort=False)
    has_several_horizons = accuracy["horizon"].nunique() > 1
    axes = get_panels(ax, len(by_event), (3.7, 3.8))
    for panel, (event, rows) in zip(axes, by_event, strict=True):
        for series, (_, scores) in enumerate(rows.iterrows()):
            points = roc[(roc["event"] == event) & (roc["horizon"] == scores["horizon"])]
            points = points.sort_values("threshold", ascending=False)
            name = _auc_text(scores, alpha)
            if has_several_horizons:
                name = f"By {time} {short_text(scores['horizon'])}\n{name}"
            false_positives = 1 - points["specificity"].to_numpy()
            sensitivity = points["sensitivity"].to_numpy()
            panel.plot(false_positives, sensitivity, label=escaped(name), clip_on=False, **series_style(series))

        panel.plot([0, 1], [0, 1], **GUIDE_STYLE)
        panel.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
        title = window_title(str(event), rows, time, has_several_horizons)
        set_labels(panel, "1 \N{MINUS SIGN} specificity", "Sensitivity", title)
        draw_legend(panel, loc="lower right")
    return finish_panels(axes, ax)
