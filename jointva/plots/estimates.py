"""Plots of estimates and their uncertainty: the forest plot and the profile likelihood."""

from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.interpolate import PchipInterpolator

from ..aliases import Panel, PanelAxes
from ..errors import FormulaError, JointVAError
from ..fitted.estimates import coefficients, normal_quantile, standard_errors, variance_components
from ..fitted.model import FittedModel
from ..inference.intervals import confidence_intervals, profile_table
from ..parameters.names import Key
from ..parameters.user_values import find_key
from .canvas import GUIDE_STYLE, N_POINTS, draw_legend, escaped, get_panels, percent, round_log_ticks, set_labels

_LARGEST_LOG_RATIO = 14.0  # that is drawn; a coefficient that ran off towards infinity would overflow the axis


def _estimates_by_key(fit: FittedModel) -> dict[Key, float]:
    """Returns the coefficients and the variance components together."""
    return dict(coefficients(fit).items()) | dict(variance_components(fit)["estimate"].items())


def _hazard_ratio_keys(fit: FittedModel) -> list[Key]:
    """Returns the keys of the log hazard ratios, which are the events' coefficients outside their baseline hazards."""
    baseline_terms = {part.name: part.baseline_terms for part in fit.overview.parts if part.is_event}
    return [key for key in fit.layout.keys if key[0] in baseline_terms and key[1] not in baseline_terms[key[0]]]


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


def _number_text(value: float, digits: int) -> str:
    """Writes a number to so many significant digits, keeping trailing zeros. Below 10^7 it needs no exponent."""
    if 10**digits <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".removesuffix(".")


def _number_texts(values: np.ndarray) -> list[str]:
    """Writes numbers to three digits, or to as many as tell them apart."""
    for digits in range(3, 10):
        texts = [_number_text(value, digits) for value in values]
        if len(set(texts)) == len(np.unique(values)):
            break
    return texts


def _interval_text(values: np.ndarray, is_fixed: bool) -> str:
    """Writes an estimate with its lower and upper limit, which are the three ``values``."""
    if is_fixed or np.isnan(values[1:]).all():
        (estimate,) = _number_texts(values[:1])
        reason = "fixed" if is_fixed else "no interval"
        return f"{estimate} ({reason})"
    estimate, lower, upper = _number_texts(values)
    return f"{estimate} ({lower} to {upper})"


def _draw_intervals(panel: Axes, values: np.ndarray, as_ratios: bool) -> None:
    """Draws a row for each estimate and its limits, (rows, 3), and a line at the value that means no effect."""
    rows = np.arange(len(values))
    no_effect = 1.0 if as_ratios else 0.0
    panel.set_xscale("log" if as_ratios else "linear")
    panel.plot(values[:, 0], rows, "s", color="C0", markersize=4)
    panel.axvline(no_effect, **GUIDE_STYLE)

    # The axis is scaled to the limits that it can show, and an open interval then runs to its edge.
    is_on_axis = np.isfinite(values)
    if as_ratios:
        is_on_axis &= values > 0
    shown = np.append(values[is_on_axis], no_effect)
    panel.update_datalim(np.column_stack([shown, np.zeros(len(shown))]))
    panel.autoscale_view()
    left, right = panel.get_xlim()
    lower, upper = values[:, 1:].clip(left, right).T
    panel.hlines(rows, lower, upper, color="C0")
    panel.set(xlim=(left, right), ylim=(len(values) - 0.5, -0.5))


def _label_rows(panel: Axes, names: list[str], numbers: list[str]) -> None:
    """Writes each row's name on the left, and its numbers on the right."""
    rows = np.arange(len(names))
    panel.set_yticks(rows, [escaped(name) for name in names], usetex=False)
    right_axis = panel.secondary_yaxis("right")
    right_axis.set_yticks(rows, numbers, usetex=False)
    right_axis.spines["right"].set_visible(False)
    panel.tick_params(axis="y", length=0)
    right_axis.tick_params(axis="y", length=0)


def plot_forest(fit: FittedModel, params: Any, alpha: float, method: str, ax: PanelAxes | None) -> Panel:
    """Draws estimates with their intervals. They are shown as hazard ratios if all are effects on a hazard."""
    keys = _forest_keys(fit, params)
    estimates = _estimates_by_key(fit)
    values = np.column_stack([[estimates[key] for key in keys], confidence_intervals(fit, alpha, method, keys)])
    drawn = values
    as_ratios = set(keys) <= set(_hazard_ratio_keys(fit))
    if as_ratios:
        with np.errstate(over="ignore"):
            drawn = np.exp(np.where(np.isinf(values), values, values.clip(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)))
            values = np.exp(values)

    has_several_parts = len({part for part, _ in keys}) > 1
    names = [f"{part}: {term}" if has_several_parts else term for part, term in keys]
    numbers = [_interval_text(row, key in fit.fixed) for key, row in zip(keys, values, strict=True)]
    width = 5.2 + 0.08 * max(len(name) for name in names)
    height = 0.9 + 0.3 * len(keys)
    (panel,) = get_panels(ax, 1, (width, height))
    _draw_intervals(panel, drawn, as_ratios)
    _label_rows(panel, names, numbers)
    if as_ratios:
        round_log_ticks(panel.xaxis)

    quantity = "Hazard ratio" if as_ratios else "Estimate"
    method_name = "Wald" if method == "wald" else method
    y_label = "Term" if has_several_parts else keys[0][0]
    set_labels(panel, f"{quantity} ({percent(1 - alpha)} {method_name} interval)", y_label)
    return cast(Panel, panel)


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

    interval = " to ".join(_number_texts(limits))
    panel.axhline(critical_value, label=f"{percent(1 - alpha)} interval: {interval}", **GUIDE_STYLE)
    limits_on_grid = limits[(limits >= grid[0]) & (limits <= grid[-1])]
    panel.vlines(limits_on_grid, 0, critical_value, **GUIDE_STYLE)
    panel.set_ylim(0, 1.15 * max(critical_value, deviance.max()))

    objective = "lower bound" if fit.maximum.is_bound else "log-likelihood"
    set_labels(panel, ": ".join(key), f"Twice the fall in the {objective}")
    draw_legend(panel)
    return cast(Panel, panel)
