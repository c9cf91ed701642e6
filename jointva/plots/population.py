"""Curves for given covariates: the markers' means, and the spread of the hazards."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from ..design.events import EventSpec
from ..design.info import ModelSpec
from ..design.markers import MarkerSpec
from ..errors import FormulaError, require_choice
from ..fitted.estimates import normal_quantile
from ..fitted.model import FittedModel
from ..prediction.extrapolation import check_hazard_curve
from ..prediction.future_markers import MarkerTarget
from ..prediction.landmark import covariates_only
from ..prediction.subjects import open_new_data, read_times
from ..prediction.tables import (
    predict_hazard_quantiles,
    predict_markers,
)
from ..prediction.terms import WhitenedPredictors
from .canvas import (
    N_POINTS,
    band_key,
    chosen,
    curve,
    key,
    label,
    legend,
    limits_of,
    literal,
    panels,
    percent,
    returned,
    round_log_ticks,
)
from .covariates import covariate_table, describe, marker_columns, model_columns, require_known_at_outset

_LABEL_WIDTH = 28  # characters that fit beside a small panel


def response_label(marker: MarkerSpec) -> str:
    response = marker.reader.responses[0].label
    kinds = {"binomial": f"Probability of {response}", "ordinal": f"{response} (category, from 0)"}
    return textwrap.fill(kinds.get(marker.family, response), _LABEL_WIDTH, break_long_words=False)


def _grid(given: Any, first: float, last: float) -> np.ndarray:
    times = np.unique(np.linspace(first, last, N_POINTS)) if given is None else read_times("times", given)
    if len(times) < 2:
        raise FormulaError(f"A curve needs several times, and there is only {times[0]:g}. Pass more as times=.")
    return times


def _subjects_range(fit: FittedModel, table: pd.DataFrame, k: int, times: np.ndarray, alpha: float) -> np.ndarray:
    """(curves, 2, times): quantiles of the subjects' own means, which rise with a normal linear predictor."""
    specs = fit.specs
    known = covariates_only(open_new_data(specs, table, None).cohort(measurements=False, events=False))
    block = next(own for own in MarkerTarget(specs, times).future(known, 0)[0].blocks if own.part == k)
    predictors = WhitenedPredictors.of(specs, fit.layout, fit.maximum.theta)
    rows = block.as_rows(predictors)
    limits = rows[:, 0] + np.outer([-1, 1], normal_quantile(alpha) * np.linalg.norm(rows[:, 1:], axis=1))
    if not specs.markers[k].reader.is_gaussian:
        limits = specs.markers[k].reader.distribution.mean(limits, 1.0, predictors.parameters.kappa(k))
    return limits.reshape(2, len(table), len(times)).transpose(1, 0, 2)


def plot_markers(
    fit: FittedModel, marker: Any, covariates: Any, times: Any, band: str, alpha: float | None, ax: Any
) -> Any:
    require_choice("band", band, ["confidence", "subjects"])
    specs, data_summary = fit.specs, fit.design_info.data_summary
    places = chosen("marker", marker, [own.name for own in specs.markers], "markers")
    table, found = covariate_table(fit, covariates, marker_columns(specs)), []
    for k in places:
        grid = _grid(times, data_summary.markers[k].first_time, data_summary.markers[k].last_time)
        means = predict_markers(
            fit, table, times=grid, level="population", alpha=alpha if band == "confidence" else None
        )
        curves = [own for _, own in means[means["marker"] == specs.markers[k].name].groupby("id")]
        limits = (
            _subjects_range(fit, table, k, grid, alpha)
            if band == "subjects" and alpha is not None
            else list(map(limits_of, curves))
        )
        found.append((specs.markers[k], grid, curves, limits))
    axes = panels(ax, len(places))
    for panel, (spec, grid, curves, limits) in zip(axes, found, strict=True):
        names, shared = describe(table, [c for c in spec.reader.covariates.columns if c != specs.options.time])
        for row, name in names.items():
            curve(panel, grid, curves[row]["mean"].to_numpy(), limits[row], row, name or "Mean")
        if alpha is not None:
            band_key(panel, alpha, "confidence band" if band == "confidence" else "of subjects")
        label(panel, specs.options.time, response_label(spec))
        # The subjects' band fills the panel, but an axis of probabilities should not pass one.
        legend(panel, shared, over_data=band == "confidence" or spec.family in ("binomial", "beta"))
    return returned(axes)


def _hazard_columns(specs: ModelSpec, event: EventSpec) -> list[str]:
    linked = [specs.markers[link.marker].reader for link in event.associations]
    parts = [event.reader.covariates, *(own.random_covariates for own in linked)]
    parts += [own.fixed_covariates for own in linked if specs.mean_association]
    return list(dict.fromkeys(column for own in parts for column in own.columns))


def plot_hazard(fit: FittedModel, event: Any, covariates: Any, times: Any, quantiles: Any, ax: Any) -> Any:
    specs, data_summary = fit.specs, fit.design_info.data_summary
    places = chosen("event", event, [own.name for own in specs.events], "events")
    require_known_at_outset(specs)
    table, quantiles = covariate_table(fit, covariates, model_columns(specs)), read_times("quantiles", quantiles)
    found = []
    for e in places:
        spec, first, last = specs.events[e], data_summary.events[e].first_clock, data_summary.events[e].last_clock
        grid = _grid(times, first + (last - first) / (2 * N_POINTS), last)  # a hazard may be infinite at its origin
        rows = predict_hazard_quantiles(
            fit, table, grid + specs.options.origin * spec.reader.options.gap_time, quantiles
        )
        check_hazard_curve(fit.design_info, e, grid)
        hazards = rows.loc[rows["event"] == spec.name, "hazard"].to_numpy()
        found.append((spec, grid, hazards.reshape(len(table), len(grid), len(quantiles))))
    axes, dashes = panels(ax, len(places)), ["--", ":", "-."]
    # Quantiles that mirror each other share a style.
    distances = np.abs(quantiles - 0.5).round(9)
    styles = {own: dashes[place % 3] for place, own in enumerate(np.unique(distances[distances > 0]))} | {0.0: "-"}
    for panel, (spec, grid, hazards) in zip(axes, found, strict=True):
        names, shared = describe(table, _hazard_columns(specs, spec))
        varies = bool(spec.associations) or spec.has_frailty
        for row, name in names.items():
            for values, distance in zip(hazards[row].T, distances if varies else [0.0], strict=False):
                panel.plot(grid, values, color=f"C{row}", linestyle=styles[distance], linewidth=1 if distance else 1.8)
            if name:
                key(panel, name, color=f"C{row}")
        for distance in np.unique(distances) if varies else ():
            levels = " and ".join(map(percent, quantiles[distances == distance]))
            text = f"{levels} quantile{'s' * ('and' in levels)}" if distance else "Median"
            key(panel, text, color="0.3" if len(names) > 1 else "C0", linestyle=styles[distance], linewidth=1)
        if shared and not panel.get_legend_handles_labels()[0]:
            panel.lines[-1].set_label(literal(shared))
            shared = ""
        panel.set_yscale("log")
        clock = specs.options.time + " since the last event" * spec.reader.options.gap_time
        label(panel, clock, f"Hazard of {spec.name}")
        legend(panel, shared, over_data=False)
        round_log_ticks(panel.yaxis)
    return returned(axes)
