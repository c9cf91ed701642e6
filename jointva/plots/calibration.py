"""The plot of observed against predicted risks."""

import pandas as pd

from ..aliases import PanelAxes, Panels
from .canvas import (
    GUIDE_STYLE,
    add_legend_entry,
    draw_legend,
    escaped,
    get_panels,
    percent,
    series_style,
    set_labels,
    short_text,
)
from .room import finish_panels

SQUARE_PANEL = (3.7, 3.8)  # inches, for axes of equal length and a title
_SYMBOLS = "os^Dv"  # of the horizons, in turn


def window_title(event: str, rows: pd.DataFrame, time: str, has_several_horizons: bool) -> str:
    """Names an event and the landmark of its rows, and also the horizon unless the legend has several."""
    title = f"{event}, from {time} {short_text(rows['landmark'].iloc[0])}"
    return title if has_several_horizons else f"{title} to {short_text(rows['horizon'].iloc[0])}"


def plot_calibration(table: pd.DataFrame, time: str, alpha: float | None, ax: PanelAxes | None) -> Panels:
    """Draws the table of `calibration`, with a panel for each event and a line for each horizon.

    ``time`` is the name of the model's time variable. The table's intervals are drawn unless ``alpha`` is None.
    """
    by_event = table.groupby("event", sort=False)
    has_several_horizons = table["horizon"].nunique() > 1
    axes = get_panels(ax, len(by_event), SQUARE_PANEL)
    for panel, (event, rows) in zip(axes, by_event, strict=True):
        for series, (horizon, groups) in enumerate(rows.groupby("horizon")):
            name = f"By {time} {short_text(horizon)}" if has_several_horizons else ""
            predicted = groups["predicted"].to_numpy()
            panel.plot(
                predicted,
                groups["observed"].to_numpy(),
                marker=_SYMBOLS[series % len(_SYMBOLS)],
                markersize=4,
                label=escaped(name),
                clip_on=False,
                **series_style(series, linewidth=0.9),
            )
            if alpha is not None:
                lower, upper = groups[["lower", "upper"]].to_numpy().T
                panel.vlines(predicted, lower, upper, color=f"C{series}", linewidth=0.8, clip_on=False)

        if alpha is not None:
            text = f"{percent(1 - alpha)} CI of the observed risk"
            colour = "0.3" if has_several_horizons else "C0"
            add_legend_entry(panel, text, color=colour, linestyle="none", marker="|", markersize=10)
        shown = ["predicted", "observed"] if alpha is None else ["predicted", "observed", "upper"]
        top = min(1.08 * rows[shown].max().max(), 1.0)
        panel.plot([0, top], [0, top], **GUIDE_STYLE)
        panel.set(xlim=(0, top), ylim=(0, top), aspect="equal")
        set_labels(panel, "Predicted risk", "Observed risk", window_title(str(event), rows, time, has_several_horizons))
        draw_legend(panel)
    return finish_panels(axes, ax)
