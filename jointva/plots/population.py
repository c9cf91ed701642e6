"""Plots of curves for given covariates: the markers' means, and the spread of the hazards."""

import textwrap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..aliases import Names, Numbers, PanelAxes, Panels
from ..design.events import EventSpec
from ..design.info import ModelSpec
from ..design.markers import MarkerSpec
from ..errors import FormulaError, require_choice
from ..fitted.estimates import normal_quantile
from ..fitted.model import FittedModel
from ..prediction.extrapolation import check_hazard_curve
from ..prediction.future_markers import MarkerTarget
from ..prediction.intervals import plus_minus
from ..prediction.landmark import covariates_only
from ..prediction.subjects import open_new_data, read_times
from ..prediction.tables import predict_hazard_quantiles, predict_markers
from ..prediction.terms import WhitenedPredictors
from .canvas import (
    N_POINTS,
    BandEdges,
    add_band_entry,
    add_legend_entry,
    band_of,
    draw_curve,
    draw_legend,
    escaped,
    get_panels,
    has_legend_entries,
    percent,
    positions_of,
    round_log_ticks,
    series_style,
    set_labels,
)
from .covariates import covariate_table, name_curves, require_drawable
from .room import finish_panels

_LABEL_WIDTH = 28  # characters that fit beside a small panel
_QUANTILE_DASHES = ("--", ":", "-.")  # from the median outwards
_HAZARD_REACH = 100.0  # The axis of hazards ends within this factor of the central curves' typical values.


class _MarkerCurves(NamedTuple):
    """One marker's curves, with one for each row of covariates."""

    marker: MarkerSpec
    times: np.ndarray
    means: list[np.ndarray]
    bands: list[BandEdges]


class _HazardCurves(NamedTuple):
    """The quantiles of one event's hazard."""

    event: EventSpec
    clock: np.ndarray  # the times, on the event's own clock
    hazards: np.ndarray  # (rows of covariates, times, quantiles)


def response_label(specs: ModelSpec, marker: MarkerSpec) -> str:
    """Returns the label of the axis that shows a marker's mean.

    Markers from a laboratory's long table all read one column, so each then has its name in place of that column's.
    """
    response = marker.reader.responses[0]
    label = response.label
    if sum(other.reader.responses[0].columns == response.columns for other in specs.markers) > 1:
        label = marker.name if label in (*response.columns, marker.name) else f"{marker.name}: {label}"
    if marker.family == "binomial":
        label = f"Probability of {label}"
    elif marker.family == "ordinal":
        label = f"{label} (category, from 0)"
    return textwrap.fill(label, _LABEL_WIDTH, break_long_words=False)


def curve_times(times: Numbers) -> np.ndarray:
    """Checks the times at which a curve is evaluated, and returns them in order."""
    grid = read_times("times", times)
    if len(grid) < 2:
        raise FormulaError(f"A curve needs several times, and there is only {grid[0]:g}. Pass more as times=.")
    return grid


def _band_of_subjects(
    fit: FittedModel, table: pd.DataFrame, marker: int, times: np.ndarray, alpha: float
) -> np.ndarray:
    """Returns the range that holds the middle 1 - alpha of the subjects' own means, as (curves, 2, times).

    A subject's mean rises with the linear predictor, which is normal. So its quantiles are those of the predictor.
    """
    specs = fit.specs
    history = covariates_only(open_new_data(specs, table, None).cohort(measurements=False, events=False))
    all_terms, _ = MarkerTarget(specs, times).future_terms(history, stage=0)
    terms = next(block for block in all_terms.blocks if block.part == marker)
    predictors = WhitenedPredictors.of(fit.design_info, fit.layout, fit.maximum.theta)
    rows = terms.as_rows(predictors)
    eta_mean = rows[:, 0]
    eta_sd = np.linalg.norm(rows[:, 1:], axis=1)

    limits = eta_mean + plus_minus(normal_quantile(alpha) * eta_sd)
    reader = specs.markers[marker].reader
    if not reader.is_gaussian:
        limits = reader.distribution.mean(limits, 1.0, predictors.parameters.kappa(marker))
    return limits.reshape(2, len(table), len(times)).transpose(1, 0, 2)


def _marker_curves(
    fit: FittedModel, table: pd.DataFrame, marker: int, times: Numbers | None, band: str, alpha: float | None
) -> _MarkerCurves:
    """Predicts a marker's population mean, and its band, for each row of covariates in ``table``."""
    spec = fit.specs.markers[marker]
    summary = fit.design_info.data_summary.markers[marker]
    grid = curve_times(np.linspace(summary.first_time, summary.last_time, N_POINTS) if times is None else times)
    confidence_alpha = alpha if band == "confidence" else None
    predictions = predict_markers(fit, table, times=grid, level="population", alpha=confidence_alpha)
    curves = [rows for _, rows in predictions[predictions["marker"] == spec.name].groupby("id")]

    if band == "subjects" and alpha is not None:
        bands = list(_band_of_subjects(fit, table, marker, grid, alpha))
    else:
        bands = [band_of(rows) for rows in curves]
    return _MarkerCurves(spec, grid, [rows["mean"].to_numpy() for rows in curves], bands)


def plot_markers(
    fit: FittedModel,
    marker: Names | None,
    covariates: Any,
    times: Numbers | None,
    band: str,
    alpha: float | None,
    ax: PanelAxes | None,
) -> Panels:
    """Draws a panel for each marker, with its mean curve for each row of covariates."""
    require_choice("band", band, ["confidence", "subjects"])
    specs = fit.specs
    time = specs.options.time
    positions = positions_of("marker", marker, [spec.name for spec in specs.markers], "markers")
    table = covariate_table(fit, covariates, specs.marker_covariates)
    by_marker = [_marker_curves(fit, table, position, times, band, alpha) for position in positions]

    axes = get_panels(ax, len(positions))
    for panel, (spec, grid, means, bands) in zip(axes, by_marker, strict=True):
        columns = [column for column in spec.reader.covariates.columns if column != time]
        names, shared_values = name_curves(table, columns)
        for row, name in names.items():
            draw_curve(panel, grid, means[row], bands[row], row, name or "Mean")
        if alpha is not None:
            add_band_entry(panel, alpha, "CI of the mean" if band == "confidence" else "of subjects")
        set_labels(panel, time, response_label(specs, spec))
        draw_legend(panel, shared_values)
    return finish_panels(axes, ax)


def _hazard_covariates(specs: ModelSpec, event: EventSpec) -> list[str]:
    """Returns the names of the columns that a hazard depends on, directly or through its markers."""
    linked = [specs.markers[marker].reader for marker in event.linked_curves]
    covariates = [event.reader.covariates, *(reader.random_covariates for reader in linked)]
    if specs.mean_association:
        covariates += [specs.markers[marker].reader.fixed_covariates for marker in event.linked_means]
    return list(dict.fromkeys(column for group in covariates for column in group.columns))


def _hazard_curves(
    fit: FittedModel, table: pd.DataFrame, event: int, times: Numbers | None, quantiles: np.ndarray
) -> _HazardCurves:
    """Predicts the quantiles of an event's hazard for each row of covariates in ``table``."""
    spec = fit.specs.events[event]
    summary = fit.design_info.data_summary.events[event]
    # The default grid starts half a step late, since a hazard may be infinite at its origin.
    half_step = (summary.last_clock - summary.first_clock) / (2 * N_POINTS)
    default_clock = np.linspace(summary.first_clock + half_step, summary.last_clock, N_POINTS)
    clock = curve_times(default_clock if times is None else times)
    clock_zero = fit.specs.options.origin if spec.reader.options.gap_time else 0.0

    predictions = predict_hazard_quantiles(fit, table, clock + clock_zero, quantiles)
    check_hazard_curve(fit.design_info, event, clock)
    hazards = predictions.loc[predictions["event"] == spec.name, "hazard"].to_numpy()
    return _HazardCurves(spec, clock, hazards.reshape(len(table), len(clock), len(quantiles)))


def _quantile_label(quantiles: np.ndarray) -> str:
    """Names one quantile, or two that mirror each other, for the legend."""
    levels = " and ".join(percent(quantile) for quantile in quantiles)
    return f"{levels} quantiles" if len(quantiles) > 1 else f"{levels} quantile"


def _quantile_style(rank: int, row: int, has_groups: bool) -> dict[str, Any]:
    """Returns the style of the median, whose ``rank`` is zero, or of the quantiles that are n-th from it.

    Dashes tell the quantiles apart. With groups, dashes tell those apart, and the lines get thinner outwards.
    """
    if has_groups:
        return series_style(row, 2.2 if rank == 0 else 0.9 / rank)
    if rank == 0:
        return series_style(0, 1.8)
    return {"color": "C0", "linewidth": 1, "linestyle": _QUANTILE_DASHES[(rank - 1) % len(_QUANTILE_DASHES)]}


def _draw_hazards(panel: Axes, curves: _HazardCurves, names: dict[int, str], quantiles: np.ndarray) -> None:
    """Draws the named rows' hazards, with a style for each row and each quantile."""
    # Quantiles that mirror each other share a style, so the styles go by the distance from the median.
    distances = np.abs(quantiles - 0.5).round(9)
    ranks = np.searchsorted(np.union1d(0.0, distances), distances)
    has_groups = len(names) > 1

    # Without random effects all the quantiles are equal, and the first is drawn in the median's style.
    has_random_effects = bool(curves.event.associations) or curves.event.has_frailty
    for row, name in names.items():
        for quantile, rank in enumerate(ranks if has_random_effects else [0]):
            panel.plot(curves.clock, curves.hazards[row, :, quantile], **_quantile_style(rank, row, has_groups))
        if name:
            add_legend_entry(panel, name, **series_style(row))

    if has_random_effects:
        colour = "0.3" if has_groups else "C0"
        for rank in np.unique(ranks):
            text = _quantile_label(quantiles[ranks == rank]) if rank else "Median"
            add_legend_entry(panel, text, **(_quantile_style(rank, 0, has_groups) | {"color": colour}))


def _limit_hazard_axis(panel: Axes, curves: _HazardCurves, quantiles: np.ndarray) -> None:
    """Keeps the axis near the central curves, so that the others may leave the panel.

    With random slopes the outer quantiles part without limit, although hardly anybody survives on the upper one.
    """
    central = curves.hazards[:, :, np.argmin(np.abs(quantiles - 0.5))]
    typical = np.quantile(central, [0.25, 0.75], axis=1)
    if np.isfinite(typical).all() and typical.min() > 0:
        bottom, top = panel.get_ylim()
        panel.set_ylim(max(bottom, typical.min() / _HAZARD_REACH), min(top, typical.max() * _HAZARD_REACH))


def plot_hazard(
    fit: FittedModel,
    event: Names | None,
    covariates: Any,
    times: Numbers | None,
    quantiles: Numbers,
    ax: PanelAxes | None,
) -> Panels:
    """Draws a panel for each event, with quantiles of its hazard over the random effects on a logarithmic axis."""
    specs = fit.specs
    positions = positions_of("event", event, [spec.name for spec in specs.events], "events")
    require_drawable(specs)
    table = covariate_table(fit, covariates, specs.covariates)
    quantiles = read_times("quantiles", quantiles)
    by_event = [_hazard_curves(fit, table, position, times, quantiles) for position in positions]

    axes = get_panels(ax, len(positions))
    for panel, curves in zip(axes, by_event, strict=True):
        spec = curves.event
        names, legend_title = name_curves(table, _hazard_covariates(specs, spec))
        _draw_hazards(panel, curves, names, quantiles)
        if legend_title and not has_legend_entries(panel):
            # A legend without entries is not drawn, so the covariates label the one curve instead.
            panel.lines[-1].set_label(escaped(legend_title))
            legend_title = ""

        panel.set_yscale("log")
        _limit_hazard_axis(panel, curves, quantiles)
        x_label = specs.options.time
        if spec.reader.options.gap_time:
            x_label += f" since {spec.reader.options.clock_start}"
        set_labels(panel, x_label, f"Hazard of {spec.name}")
        draw_legend(panel, legend_title)
        round_log_ticks(panel.yaxis)
    return finish_panels(axes, ax)
