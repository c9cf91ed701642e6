"""Estimates and their uncertainty: the forest plot and the profile likelihood."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from ..errors import FormulaError, JointVAError
from ..fitted.estimates import coefficients, normal_quantile, standard_errors, variance_components
from ..fitted.model import FittedModel
from ..inference.intervals import confidence_intervals, profile_table
from ..parameters.names import Key
from ..parameters.user_values import find_key
from .canvas import GUIDE, N_POINTS, label, legend, literal, panels, percent, round_log_ticks

_WIDEST_LOG = 14.0  # of a hazard ratio that is drawn; a coefficient that ran off would overflow the axis


def _estimates(fit: FittedModel) -> dict[Key, float]:
    both = coefficients(fit), variance_components(fit)["estimate"]
    return {key: value for own in both for key, value in zip(own.index, own, strict=True)}


def _hazard_ratio_keys(fit: FittedModel) -> list[Key]:
    baselines = {part.name: part.baseline_terms for part in fit.overview.parts if part.is_event}
    return [key for key in fit.layout.keys if key[0] in baselines and key[1] not in baselines[key[0]]]


def _forest_keys(fit: FittedModel, params: Any) -> list[Key]:
    ratios, keys = _hazard_ratio_keys(fit), fit.layout.keys

    def effects(among: list[Key]) -> list[Key]:
        return [key for key in among if key in ratios] or [key for key in among if key[1] != "Intercept"] or among

    if params is None:
        return effects(keys)
    found = []
    for own in [params] if isinstance(params, str | tuple) or not np.iterable(params) else params:
        found += effects([key for key in keys if key[0] == own]) or [find_key(fit.layout, own)]
    if not found:
        raise FormulaError("params= is empty.")
    return found


def _written(values: np.ndarray) -> list[str]:
    """To three digits, or as many as tell the values apart."""
    for digits in range(3, 10):
        texts = [
            f"{own:.0f}" if 10**digits <= abs(own) < 1e7 else f"{own:#.{digits}g}".removesuffix(".") for own in values
        ]
        if len(set(texts)) == len(np.unique(values)):
            break
    return texts


def _with_interval(values: np.ndarray, is_fixed: bool) -> str:
    if is_fixed or np.isnan(values[1:]).all():
        return f"{_written(values[:1])[0]} ({'fixed' if is_fixed else 'no interval'})"
    return "{} ({} to {})".format(*_written(values))


def plot_forest(fit: FittedModel, params: Any, alpha: float, method: str, ax: Any) -> Any:
    keys, estimates = _forest_keys(fit, params), _estimates(fit)
    values = np.column_stack([[estimates[key] for key in keys], confidence_intervals(fit, alpha, method, keys)])
    drawn, as_ratios = values, set(keys) <= set(_hazard_ratio_keys(fit))
    if as_ratios:
        with np.errstate(over="ignore"):
            values, drawn = (
                np.exp(values),
                np.exp(np.where(np.isinf(values), values, values.clip(-_WIDEST_LOG, _WIDEST_LOG))),
            )
    names = [": ".join(key) if len({part for part, _ in keys}) > 1 else key[1] for key in keys]
    texts = [_with_interval(own, key in fit.fixed) for key, own in zip(keys, values, strict=True)]
    (panel,) = panels(ax, 1, (5.2 + 0.08 * max(map(len, names)), 0.9 + 0.3 * len(keys)))
    rows, finite = np.arange(len(keys)), np.isfinite(drawn) & ((drawn > 0) | (not as_ratios))
    panel.set_xscale("log" if as_ratios else "linear")
    panel.plot(drawn[:, 0], rows, "s", color="C0", markersize=4)
    panel.axvline(float(as_ratios), **GUIDE)
    shown = np.append(drawn[finite], float(as_ratios))
    panel.update_datalim(np.column_stack([shown, np.zeros(len(shown))]))
    panel.autoscale_view()
    edges = panel.get_xlim()
    panel.hlines(rows, *drawn[:, 1:].clip(*edges).T, color="C0")  # an open interval runs to the edge
    panel.set(xlim=edges, ylim=(len(keys) - 0.5, -0.5))
    panel.set_yticks(rows, list(map(literal, names)), usetex=False)
    numbers = panel.secondary_yaxis("right")
    numbers.set_yticks(rows, texts, usetex=False)
    numbers.spines["right"].set_visible(False)
    for own in (panel, numbers):
        own.tick_params(axis="y", length=0)
    if as_ratios:
        round_log_ticks(panel.xaxis)
    interval = f"{percent(1 - alpha)} {'Wald' if method == 'wald' else method} interval"
    label(
        panel,
        f"{'Hazard ratio' if as_ratios else 'Estimate'} ({interval})",
        "Term" if names[0] != keys[0][1] else keys[0][0],
    )
    return panel


def _smooth(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The signed root is nearly straight, so it is interpolated rather than the deviance."""
    grid = np.linspace(table["value"].min(), table["value"].max(), N_POINTS)
    return grid, PchipInterpolator(table["value"], table["z"])(grid) ** 2


def plot_profile(fit: FittedModel, key: Any, values: Any, alpha: float, ax: Any) -> Any:
    key, cut = find_key(fit.layout, key), normal_quantile(alpha) ** 2
    table = profile_table(fit, key, values).dropna().drop_duplicates("value").sort_values("value")
    if len(table) < 2:
        raise JointVAError(f"A curve needs the profile of {key} at two or more values, and it has {len(table)}.")
    limits, (grid, deviance) = confidence_intervals(fit, alpha, "profile", key).to_numpy()[0], _smooth(table)
    (panel,) = panels(ax, 1)
    panel.plot(grid, deviance, color="C0", label="Profile")
    panel.plot(table["value"].to_numpy(), table["z"].to_numpy() ** 2, "o", color="C0", markersize=3)
    if key in fit.layout.keys and fit.covariance is not None:
        wald = ((grid - coefficients(fit)[key]) / standard_errors(fit)[key]) ** 2
        panel.plot(grid, wald, "--", color="0.3", linewidth=1, label="Wald approximation")
    panel.axhline(cut, label=f"{percent(1 - alpha)} interval: {' to '.join(_written(limits))}", **GUIDE)
    panel.vlines(limits[(limits >= grid[0]) & (limits <= grid[-1])], 0, cut, **GUIDE)
    panel.set_ylim(0, 1.15 * max(cut, deviance.max()))
    is_bound = fit.maximum.is_bound
    label(panel, ": ".join(key), f"Twice the fall in the {'lower bound' if is_bound else 'log-likelihood'}")
    legend(panel)
    return panel
