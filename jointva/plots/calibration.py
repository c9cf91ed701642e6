"""Observed against predicted risks."""

from typing import Any

import pandas as pd

from .canvas import GUIDE, label, legend, literal, panels, returned, series_style, short


def plot_calibration(table: pd.DataFrame, time: str, ax: Any) -> Any:
    """``table`` is that of `calibration`."""
    events, several = table.groupby("event", sort=False), table["horizon"].nunique() > 1
    axes = panels(ax, len(events), (3.7, 3.8))
    for panel, (event, rows) in zip(axes, events, strict=True):
        for place, (horizon, own) in enumerate(rows.groupby("horizon")):
            points, name = own[["predicted", "observed"]].to_numpy().T, f"By {time} {short(horizon)}" * several
            panel.plot(
                *points,
                marker="o",
                markersize=4,
                linewidth=0.8,
                label=literal(name),
                clip_on=False,
                **series_style(place),
            )
        top = min(1.08 * rows[["predicted", "observed"]].max().max(), 1.0)
        panel.plot([0, top], [0, top], **GUIDE)
        panel.set(xlim=(0, top), ylim=(0, top), aspect="equal")
        window = f"{time} {short(rows['landmark'].iloc[0])}" + f" to {short(rows['horizon'].iloc[0])}" * (not several)
        label(panel, "Predicted risk", "Observed risk", f"{event}, from {window}")
        legend(panel)
    return returned(axes)
