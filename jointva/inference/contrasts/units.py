"""A standard deviation or a doubling, as a number in a variable's own units.

Several fits, as of imputed data sets, share one standard deviation: the root of the mean of their variances.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...data.runs import first_rows
from ...design.events import EventSpec
from ...design.features import Combination
from ...design.markers import MarkerSpec
from ...design.shard_design import ShardDesign
from ...errors import FormulaError, JointVAError
from ...fitted.model import FittedModel
from ...formula.expressions import Expression, take
from ...formula.labels import Labels
from .linearity import is_linear_in_logarithm, is_multiple
from .predictors import Setting, curve_at


def _first_values(
    part: int, name: str, expression: Expression, shard: ShardDesign
) -> tuple[np.ndarray, np.ndarray] | None:
    """Returns an expression at each subject's first row of a part, and the subjects' weights.

    A covariate that reaches a hazard only through a marker is taken from that marker's rows.
    """
    cohort = shard.cohort
    by_part = [*cohort.markers, *cohort.events]
    for rows in (by_part[part], *cohort.markers):
        if len(rows) and expression.variables <= rows.frame.keys():
            is_first = first_rows(rows.subject)
            values = expression(take(rows.frame, is_first))
            if isinstance(values, Labels):
                raise FormulaError(f"{name!r} holds categories, and has no standard deviation. Give two of its levels.")
            return np.asarray(values, dtype=float), cohort.weights[rows.subject[is_first]]
    return None


def _variance_over_subjects(fit: FittedModel, part: int, name: str, expression: Expression) -> float:
    """Returns the weighted variance of the subjects' first values. Without weights it is R's ``var``."""
    if fit.problem is None:
        raise JointVAError(
            f"The standard deviation of {name!r} needs the fitted subjects' rows, and the fit was saved without them. "
            "Give it as a number in changes=."
        )
    by_shard = fit.problem.design.shards.collect(partial(_first_values, part, name, expression))
    values, weights = map(np.concatenate, zip(*(found for found in by_shard if found is not None), strict=True))
    is_counted = np.isfinite(values) & (weights > 0)
    values = values[is_counted]
    weights = weights[is_counted]
    deviations = values - np.average(values, weights=weights)
    return float(np.average(deviations**2, weights=weights) * len(values) / max(len(values) - 1, 1))


def covariate_sd(fits: Sequence[FittedModel], part_name: str, name: str, expression: Expression) -> float:
    """Returns the standard deviation of a covariate or a term, with each subject counted once, at their first row."""
    specs = fits[0].specs
    if specs.options.time in expression.variables:
        raise FormulaError(f"{name!r} runs with time, and has no one standard deviation. Give a number in changes=.")
    part = specs.names.index(part_name)
    sd = float(np.sqrt(np.mean([_variance_over_subjects(fit, part, name, expression) for fit in fits])))
    if not sd > 1e-12:
        raise FormulaError(f"{name!r} is the same in every subject's first row. Give a number in changes=.")
    return sd


def association_sd(fits: Sequence[FittedModel], event: EventSpec, combination: Combination, setting: Setting) -> float:
    """Returns the standard deviation of a sum of features between subjects with the same covariates."""
    specs = fits[0].specs
    order = fits[0].parameters.order
    covariance = np.mean([fit.parameters.psi for fit in fits], axis=0)
    loadings = np.zeros(len(covariance))
    for feature in combination:
        columns = (
            curve_at(specs, event, specs.markers[feature.part].random, feature, setting)
            if feature.follows_curve
            else 1.0
        )
        loadings[feature.effects(order.marker_effects, order.frailties)] += feature.weight * columns
    return float(np.sqrt(max(loadings @ covariance @ loadings, 0.0)))


def doubling_of_marker(marker: MarkerSpec) -> float:
    """Returns by how much a marker's curve rises when the quantity that was measured doubles."""
    response = marker.reader.responses[0]
    if len(response.columns) == 1:
        (column,) = response.columns
        if marker.reader.is_gaussian and is_linear_in_logarithm(response.expression, column):
            at_one, at_two = response.expression({column: np.array([1.0, 2.0])})
            return float(at_two - at_one)
        has_log_link = not marker.reader.is_gaussian and marker.reader.distribution.link == "log"
        if has_log_link and is_multiple(response.expression, column):
            return float(np.log(2))
    raise FormulaError(
        f"A doubling of {marker.name!r} has no one effect, since its formula does not model the log of a column: the "
        f"response is {response.label}. If that column already holds logs, give the rise as a number in changes=: "
        "np.log(2) for natural logs, 1 for logs to base 2, or np.log10(2)."
    )
