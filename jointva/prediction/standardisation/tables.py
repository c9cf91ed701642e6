"""The tables of `JointResults.standardise` and `JointResults.mediation`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...aliases import BySubject, Names, Number, Numbers
from ...errors import (
    DataWarning,
    FormulaError,
    JointVAError,
    did_you_mean,
    name_some,
    require_choice,
    require_number,
    warn,
)
from ...fitted.model import FittedModel
from ...report.notes import warn_if_unconverged
from ..extrapolation import check_event_predictions, check_range, range_of_markers
from ..states import require_known_at_outset, require_states
from ..subjects import PredictionSubjects, open_new_data, read_times
from ..tables import predictor_of, read_event_times
from ..units import UnitFit
from . import levels as checks
from .means import ScenarioMeans, scenario_means
from .outcomes import EventOutcome, MarkerOutcome, Outcome
from .scenarios import Scenario
from .units import over_units_too

EVENT_KINDS = ["risk", "survival", "rmst"]
EFFECTS = ["total", "direct", "indirect"]


def _event_outcome(fit: FittedModel, kind: str, landmark: Number | None, times: Numbers) -> EventOutcome:
    """Checks the arguments for an outcome of the events, and warns of times at which nobody was at risk."""
    specs = fit.specs
    origin = specs.options.origin
    times = read_event_times(fit, "times", times)
    require_states(fit.design_info)
    require_known_at_outset(specs, "the events cannot be standardised.")
    if kind != "risk" and not len(specs.states.terminal):
        raise FormulaError(f"kind={kind!r} needs a terminal event. For a recurrent one, 'risk' is the expected number.")

    landmark = origin if landmark is None else landmark
    require_number("landmark", landmark)
    if landmark < origin:
        raise FormulaError(f"landmark={landmark:g} is before the model's origin, {origin:g}.")
    if times[0] < landmark:
        raise FormulaError(
            f"The time {times[0]:g} is before the start, {landmark:g}. Times are on the model's own time scale."
        )

    outcome = EventOutcome(specs, kind, float(landmark), times)
    landmarks = np.array([outcome.landmark])
    last_events = np.where(outcome.target.on_gap_time, landmarks[:, None], np.nan)
    check_event_predictions(fit.design_info, landmarks, np.zeros(1, dtype=int), last_events, times, of_hazards=False)
    return outcome


def _marker_outcome(fit: FittedModel, landmark: Number | None, times: Numbers) -> MarkerOutcome:
    """Checks the arguments for the markers' means, and warns of times outside their range."""
    specs = fit.specs
    times = read_times("times", times)
    if landmark is not None:
        raise FormulaError("The markers' means are not conditioned on survival, so they take no landmark=.")
    check_range(times, ", ".join(marker.name for marker in specs.markers), *range_of_markers(fit.design_info))
    return MarkerOutcome(specs, times)


def _population(fit: FittedModel, data: Any, weights: BySubject | None) -> PredictionSubjects:
    """Returns the subjects to average over. Their shards do not depend on the threads, and so nor do the samples."""
    if isinstance(fit, UnitFit):
        return fit.units
    if data is not None:
        new_data = open_new_data(fit.specs, data, None)
        return PredictionSubjects.new(new_data, new_data.cohort(measurements=False), weights, n_threads=1)
    if weights is not None:
        raise FormulaError("weights= is for data=. The fitted subjects keep the weights of the model.")
    if fit.problem is None:
        raise JointVAError("This fit was saved without its subjects. Pass their covariates as data=.")
    return PredictionSubjects.fitted(replace(fit.problem, n_threads=1), fit.checked_data)


def _covariances(averages: ScenarioMeans, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Returns the covariances of pairs of contrasts, each (contrasts, scenarios), as (contrasts, rows, times)."""
    assert averages.covariance is not None
    return np.einsum("ca,cb,abrt->crt", first, second, averages.covariance)


def _wald_columns(averages: ScenarioMeans, contrasts: np.ndarray, quantile: float) -> dict[str, np.ndarray]:
    """Returns the estimates of the (contrasts, scenarios), with intervals and p-values if there is a covariance."""
    estimate = np.tensordot(contrasts, averages.means, 1)
    if averages.covariance is None:
        return {"estimate": estimate}
    se = np.sqrt(np.maximum(_covariances(averages, contrasts, contrasts), 0.0))
    z = estimate / np.where(se > 0, se, np.nan)
    margin = quantile * se
    limits = {"lower": estimate - margin, "upper": estimate + margin}
    return {"estimate": estimate, "se": se, **limits, "pvalue": 2 * special.ndtr(-np.abs(z))}


def _ratio_columns(averages: ScenarioMeans, quantile: float) -> dict[str, np.ndarray]:
    """Returns each scenario's mean over the first one's, with limits that are symmetric in the logarithm."""
    means = np.where(averages.means > 0, averages.means, np.nan)
    ratio = means / means[0]
    if averages.covariance is None:
        return {"ratio": ratio}
    of_logs = averages.covariance / (means[:, None] * means)
    variance = np.einsum("aart->art", of_logs) - 2 * of_logs[0] + of_logs[0, 0]
    with np.errstate(over="ignore"):
        factor = np.exp(quantile * np.sqrt(np.maximum(variance, 0.0)))
    return {"ratio": ratio, "ratio_lower": ratio / factor, "ratio_upper": ratio * factor}


def _proportion_columns(
    averages: ScenarioMeans, effects: np.ndarray, totals: np.ndarray, quantile: float
) -> dict[str, np.ndarray]:
    """Returns each effect's share of its total, with Fieller's limits. Both are (contrasts, scenarios).

    The limits are NaN where the total's own interval holds zero, since any share is then compatible with the data.
    """
    effect = np.tensordot(effects, averages.means, 1)
    total = np.tensordot(totals, averages.means, 1)
    proportion = effect / np.where(total != 0, total, np.nan)
    if averages.covariance is None:
        return {"proportion": proportion}

    # The limits are the shares p for which effect - p total is `quantile` standard errors from zero: a p^2 - 2 b p + c.
    a = total**2 - quantile**2 * _covariances(averages, totals, totals)
    b = effect * total - quantile**2 * _covariances(averages, effects, totals)
    c = effect**2 - quantile**2 * _covariances(averages, effects, effects)
    a = np.where(a > 0, a, np.nan)
    root = np.sqrt(np.maximum(b**2 - a * c, 0.0))
    return {"proportion": proportion, "proportion_lower": (b - root) / a, "proportion_upper": (b + root) / a}


def _long_table(axes: dict[str, Any], columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """Returns a row for each combination of the axes' labels. The columns are arrays in that order."""
    positions = np.indices([len(labels) for labels in axes.values()])
    labels = {name: pd.Index(axes[name]).take(at.ravel()) for name, at in zip(axes, positions, strict=True)}
    return pd.DataFrame(labels | {name: values.ravel() for name, values in columns.items()})


@over_units_too(_population)
def standardise(
    fit: FittedModel,
    variable: str,
    *,
    times: Numbers,
    kind: str = "risk",
    levels: Any = None,
    landmark: Number | None = None,
    data: Any = None,
    weights: BySubject | None = None,
    alpha: float | None = 0.05,
) -> pd.DataFrame:
    """Returns the table of `JointResults.standardise`."""
    require_choice("kind", kind, [*EVENT_KINDS, "marker"])
    specs = fit.specs
    quantile = predictor_of(fit, alpha).quantile
    checks.require_covariate(specs, variable)
    warn_if_unconverged(fit)
    outcome: Outcome
    if kind == "marker":
        checks.require_effect_on_markers(specs, variable)
        outcome = _marker_outcome(fit, landmark, times)
    else:
        outcome = _event_outcome(fit, kind, landmark, times)
        checks.require_effect_on_events(specs, variable)

    subjects = _population(fit, data, weights)
    levels = checks.choose_levels(specs, subjects, variable, levels, are_fitted=data is None)
    scenarios = [Scenario.everywhere(specs, variable, level) for level in levels]
    averages = scenario_means(
        fit, subjects, outcome, scenarios, with_covariance=alpha is not None, are_fitted=data is None
    )

    each = np.eye(len(levels))
    columns = {"estimate": averages.means}
    if alpha is not None:
        columns["se"] = _wald_columns(averages, each, quantile)["se"]
        columns["lower"], columns["upper"] = outcome.limits(averages.means, quantile * columns["se"], fit.parameters)
    for name, values in _wald_columns(averages, each - each[0], quantile).items():
        columns[{"estimate": "difference", "pvalue": "pvalue"}.get(name, f"difference_{name}")] = values
    if kind != "marker":  # a marker's zero is arbitrary
        columns |= _ratio_columns(averages, quantile)
    return _long_table({"level": levels, **outcome.row_names, "time": outcome.times}, columns)


def _mediators(fit: FittedModel, variable: str, through: Names | None) -> list[str]:
    """Returns the markers through which the indirect effect runs, and refuses a model that has no such path."""
    specs = fit.specs
    possible = [marker.name for marker in checks.markers_moved_by(specs, variable)]
    if not possible:
        raise FormulaError(
            f"{variable!r} is in the formula of no marker on which a hazard depends, so the model gives it no indirect "
            f"effect. Add it to a marker's formula, as in {specs.options.time} * {variable}. If a formula has it under "
            "another name, use one name in all the formulas instead."
        )
    if not specs.mean_association:
        raise FormulaError(
            "Mediation needs hazards that depend on the whole marker. The default association leaves out the marker's "
            f"mean, and with it all that {variable!r} does to the marker. Refit with JointModel(association='mean')."
        )
    if through is None:
        return possible
    names = [through] if isinstance(through, str) else list(through)
    if not names:
        raise FormulaError(f"through= is empty. It takes any of {name_some(possible)}.")
    for name in names:
        if name not in possible:
            raise FormulaError(
                f"through= has {name!r}, but the markers that depend on {variable!r} and act on a hazard are "
                f"{', '.join(map(repr, possible))}.{did_you_mean(name, possible)}"
            )
    return names


@over_units_too(_population)
def mediation(
    fit: FittedModel,
    variable: str,
    *,
    times: Numbers,
    kind: str = "risk",
    levels: Any = None,
    through: Names | None = None,
    landmark: Number | None = None,
    data: Any = None,
    weights: BySubject | None = None,
    alpha: float | None = 0.05,
) -> pd.DataFrame:
    """Returns the table of `JointResults.mediation`."""
    require_choice("kind", kind, EVENT_KINDS)
    specs = fit.specs
    quantile = predictor_of(fit, alpha).quantile
    checks.require_covariate(specs, variable)
    warn_if_unconverged(fit)
    outcome = _event_outcome(fit, kind, landmark, times)
    mediators = _mediators(fit, variable, through)
    if not checks.is_in_a_hazard(specs, variable):
        warn(
            f"{variable!r} is in no event's formula, so the model assumes that it acts through the markers alone. Add "
            "it there to estimate its direct effect.",
            DataWarning,
        )

    subjects = _population(fit, data, weights)
    reference, *treatments = checks.choose_levels(specs, subjects, variable, levels, are_fitted=data is None)
    if not treatments:
        raise FormulaError(f"Mediation compares two levels or more of {variable!r}, the reference first.")

    # The reference comes first. Each treatment follows, and then that treatment with the reference's mediators.
    scenarios = [Scenario.everywhere(specs, variable, reference)]
    for level in treatments:
        treated = Scenario.everywhere(specs, variable, level)
        in_markers = tuple(reference if marker.name in mediators else level for marker in specs.markers)
        scenarios += [treated, replace(treated, in_markers=in_markers)]
    averages = scenario_means(
        fit, subjects, outcome, scenarios, with_covariance=alpha is not None, are_fitted=data is None
    )

    each = np.eye(len(scenarios))
    totals = each[1::2] - each[0]
    direct = each[2::2] - each[0]
    effects = np.stack([totals, direct, totals - direct], axis=1).reshape(-1, len(scenarios))
    columns = _wald_columns(averages, effects, quantile)
    columns |= _proportion_columns(averages, effects, totals.repeat(len(EFFECTS), axis=0), quantile)

    # From (levels and effects, rows, times) to the table's order, in which the three effects are together
    shape = (len(treatments), len(EFFECTS), *averages.means.shape[1:])
    columns = {name: np.moveaxis(values.reshape(shape), 1, -1) for name, values in columns.items()}
    return _long_table({"level": treatments, **outcome.row_names, "time": outcome.times, "effect": EFFECTS}, columns)
