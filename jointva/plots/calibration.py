"""The plot of observed against predicted risks."""

import pandas as pd

from ..aliases import PanelAxes, Panels
from .canvas import GUIDE_STYLE, draw_legend, escaped, get_panels, one_or_array, series_style, set_labels, short_text


def plot_calibration(table: pd.DataFrame, time: str, ax: PanelAxes | None) -> Panels:
    """Draws the table of `calibration`, with a panel for each event and a line for each horizon.

    ``time`` is the name of the model's time variable.
    """
    by_event = table.groupby("event", sort=False)
    has_several_horizons = table["horizon"].nunique() > 1
    axes = get_panels(ax, len(by_event), (3.7, 3.8))
    for panel, (event, rows) in zip(axes, by_event, strict=True):
        for series, (horizon, groups) in enumerate(rows.groupby("horizon")):
            name = f"By {time} {short_text(horizon)}" if has_several_horizons else ""
            panel.plot(
                groups["predicted"].to_numpy(),
                groups["observed"].to_numpy(),
                marker="o",
                markersize=4,
                linewidth=0.8,
                label=escaped(name),
                clip_on=False,
                **series_style(series),
            )

        top = min(1.08 * rows[["predicted", "observed"]].max().max(), 1.0)
        panel.plot([0, top], [0, top], **GUIDE_STYLE)
        panel.set(xlim=(0, top), ylim=(0, top), aspect="equal")

        title = f"{event}, from {time} {short_text(rows['landmark'].iloc[0])}"
        if not has_several_horizons:
            title += f" to {short_text(rows['horizon'].iloc[0])}"
        set_labels(panel, "Predicted risk", "Observed risk", title)
        draw_legend(panel)
    return one_or_array(axes)
