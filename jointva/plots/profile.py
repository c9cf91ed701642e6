"""The plot of a profile likelihood."""

from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from ..aliases import Panel, PanelAxes
from ..errors import JointVAError
from ..fitted.estimates import coefficients, normal_quantile, standard_errors
from ..fitted.model import FittedModel
from ..inference.intervals import confidence_intervals, profile_table
from ..parameters.user_values import find_key
from .canvas import GUIDE_STYLE, N_POINTS, draw_legend, get_panels, percent, set_labels
from .number_texts import significant_texts


def _interpolated_deviance(profile: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Returns a grid of values, and the deviance there. It interpolates the signed root, which is nearly straight."""
    grid = np.linspace(profile["value"].min(), profile["value"].max(), N_POINTS)
    return grid, PchipInterpolator(profile["value"], profile["z"])(grid) ** 2


def plot_profile(fit: FittedModel, key: Any, values: Any, alpha: float, ax: PanelAxes | None) -> Panel:
    """Draws one parameter's profile deviance, with its Wald approximation and the interval that it gives."""
    key = find_key(fit.layout, key)
    critical_value = normal_quantile(alpha) ** 2
    profile = profile_table(fit, key, values).dropna().drop_duplicates("value").sort_values("value")
    if len(profile) < 2:
        raise JointVAError(f"A curve needs the profile of {key} at two or more values, and it has {len(profile)}.")
    limits = confidence_intervals(fit, alpha, "profile", key).to_numpy()[0]
    grid, deviance = _interpolated_deviance(profile)

    (panel,) = get_panels(ax, 1)
    panel.plot(grid, deviance, color="C0", label="Profile")
    panel.plot(profile["value"].to_numpy(), profile["z"].to_numpy() ** 2, "o", color="C0", markersize=3)
    if key in fit.layout.keys and fit.covariance is not None:
        wald = ((grid - coefficients(fit)[key]) / standard_errors(fit)[key]) ** 2
        panel.plot(grid, wald, "--", color="0.3", linewidth=1, label="Wald approximation")

    interval = " to ".join(significant_texts(limits))
    panel.axhline(critical_value, label=f"{percent(1 - alpha)} interval: {interval}", **GUIDE_STYLE)
    limits_on_grid = limits[(limits >= grid[0]) & (limits <= grid[-1])]
    panel.vlines(limits_on_grid, 0, critical_value, **GUIDE_STYLE)
    panel.set_ylim(0, 1.15 * max(critical_value, deviance.max()))

    objective = "lower bound" if fit.maximum.is_bound else "log-likelihood"
    set_labels(panel, ": ".join(key), f"Twice the fall in the {objective}")
    draw_legend(panel)
    return cast(Panel, panel)
