"""Warns where the default association makes a covariate's coefficient in a hazard misleading.

Under ``association="deviation"`` the log hazard leaves out the marker's mean. That does no harm to a term of the mean
which the hazard has too: its coefficient absorbs the term, and is a total effect. Terms in time alone go into the
baseline. But if the mean has ``year:drug`` and the hazard only ``drug``, what the drug does through the marker is
forced into a constant coefficient. It then looks like a direct effect, although there may be none.
A term that does not change with time leaves the coefficients total effects, whatever form the hazard gives them.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...data.cohort import FollowUp
from ...errors import DataError, DataWarning, warn
from ...formula.columns import Columns
from ...formula.factors import Factor
from ...formula.labels import as_labels
from ..build import Design
from ..curves import Curve
from ..events import EventSpec, on_event_clock
from ..features import Feature
from ..hazard_columns import factors_by_column
from ..info import ModelSpec
from ..shard_design import ShardDesign
from ..whitening import qr_triangle
from .collinearity import are_spanned, sample_rows

_N_TIMES = 16  # risk sets are formed at this many quantiles of the follow-up, and as many evenly spaced times

Product = tuple[Factor, ...]


@dataclass(frozen=True)
class _Path:
    """A term of a marker's mean, which reaches the hazard through one association."""

    association: int  # its index among the event's
    feature: Feature  # of the marker, in that association
    term: Product
    changes_in_time: bool  # whether the association itself does, as in value(bili):year


def _covariate_columns(event: EventSpec) -> Columns:
    """Returns the hazard's columns, except for its baseline and strata."""
    products = zip(event.fixed.products, event.fixed.names_by_product, strict=True)
    covariates = tuple(factors for factors, names in products if names[0] not in event.baseline.terms)
    return Columns(covariates, event.fixed.time)


def _factor_names(term: Product) -> frozenset[str]:
    """Returns what identifies a term across formulas, whatever the order of its factors."""
    return frozenset(factor.name for factor in term)


def _variables(term: Product) -> set[str]:
    """Returns the names of the table's columns that a term reads."""
    return {name for factor in term for name in factor.expression.variables}


def _doubtful_paths(specs: ModelSpec, event: EventSpec, covariates: Columns) -> list[_Path]:
    """Returns the paths that the formulas alone do not show to be harmless."""
    time = specs.options.time
    terms_of_hazard = {_factor_names(term) for term in covariates.products}
    multipliers = factors_by_column(event.multipliers)
    paths = []
    features = [(index, f) for index, association in enumerate(event.associations) for f in association.curve_features]
    for index, feature in features:
        marker = specs.markers[feature.part]
        changes_in_time = _variables(multipliers[index]) == {time}
        keeps_shape_of_term = feature.kind == "value" and not changes_in_time
        for term in (*marker.fixed.products, *marker.offsets.products):
            variables = _variables(term)
            is_flat = time not in variables
            goes_into_baseline = variables <= {time}
            vanishes = is_flat and feature.kind in ("slope", "change")
            is_in_hazard = not feature.lag and _factor_names(term) in terms_of_hazard
            leaves_total_effects = keeps_shape_of_term and (is_flat or is_in_hazard)
            if not (goes_into_baseline or vanishes or leaves_total_effects):
                paths.append(_Path(index, feature, term, changes_in_time))
    return paths


def _time_free_factors(term: Product, time: str) -> Columns:
    """Returns the columns of each of a term's factors that does not depend on time, by itself."""
    return Columns(tuple((factor,) for factor in term if time not in factor.expression.variables), time)


def _risk_set_times(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Returns some sorted times that cover these rows of follow-up."""
    quantiles = np.unique(np.quantile([start, stop], (np.arange(_N_TIMES) + 0.5) / _N_TIMES))
    evenly_spaced = np.linspace(start.min(), stop.max(), _N_TIMES + 2)[1:-1]
    return np.union1d(quantiles, evenly_spaced)


def _strata(event: EventSpec, rows: FollowUp) -> np.ndarray | int:
    """Returns the number of each row's stratum, or zero if the event has no strata."""
    for factor in event.fixed.factors:
        if factor.name == str(event.reader.formula.strata):
            return as_labels(factor.expression(rows.frame)).codes
    return 0


def _centred(values: np.ndarray, risk_set: np.ndarray) -> np.ndarray:
    """Takes each risk set's mean from the (columns, points). A column that is constant within them becomes zero."""
    sizes = np.bincount(risk_set)[risk_set]
    centred = np.array([column - np.bincount(risk_set, column)[risk_set] / sizes for column in values])
    is_rounding = np.linalg.norm(centred, axis=1) <= 1e-8 * np.linalg.norm(values, axis=1)
    centred[is_rounding] = 0.0
    return centred


def _path_triangle(event_index: int, path: _Path, shard: ShardDesign) -> np.ndarray | None:
    """Returns the `qr_triangle` of the hazard's covariates, the term as the hazard sees it, and the term's covariates.

    Each is centred among those at risk at one time and in one stratum, which takes out all that a baseline can absorb.
    The result is None if they cannot be evaluated in this shard.
    """
    options = shard.specs.options
    event = shard.specs.events[event_index]
    follow_up = shard.cohort.events[event_index]
    history = shard.cohort.fixed_histories[path.feature.part]
    rows = sample_rows(np.flatnonzero(np.isin(follow_up.subject, history.subject) & (follow_up.start < follow_up.stop)))
    if not len(rows):
        return None

    # One point for each time and each row that is at risk then
    start = follow_up.start[rows]
    stop = follow_up.stop[rows]
    times = _risk_set_times(start, stop)
    row, time_index = np.nonzero((start[:, None] < times) & (times <= stop[:, None]))
    at_risk = follow_up[rows[row]]
    t = times[time_index]

    def of_event(columns: Columns) -> np.ndarray:
        return columns.at_times(at_risk.frame, np.arange(len(t)), on_event_clock(at_risk, t))

    def of_marker(columns: Columns, feature: Feature) -> np.ndarray:
        return Curve(columns, history, options.origin, event.end).feature(feature, at_risk.subject, t)

    try:
        term_in_hazard = of_marker(Columns((path.term,), options.time), path.feature)
        if path.changes_in_time:
            term_in_hazard = term_in_hazard * of_event(event.multipliers)[path.association]
        hazard_covariates = of_event(_covariate_columns(event))
        term_covariates = of_marker(_time_free_factors(path.term, options.time), Feature("value"))
    except DataError:  # the mean has no level for some of the follow-up, which under this association it need not
        return None

    values = np.vstack([hazard_covariates, term_in_hazard, term_covariates])
    risk_set = time_index + len(times) * _strata(event, at_risk)
    is_finite = np.isfinite(values).all(axis=0)
    return qr_triangle(_centred(values[:, is_finite], risk_set[is_finite]))


def _misleading_covariates(design: Design, event_index: int, covariates: Columns, path: _Path) -> list[str]:
    """Returns the hazard's covariates that act through the path's term, unless the hazard can absorb that term."""
    time = covariates.time
    term = Columns((path.term,), time)
    shared = sorted((term.variables & covariates.variables) - {time})
    by_shard = design.shards.collect(partial(_path_triangle, event_index, path))
    triangles = [triangle for triangle in by_shard if triangle is not None]
    if not triangles:
        return shared

    n_covariates = len(covariates.names)
    n_term_columns = len(term.names)
    is_spanned = are_spanned(triangles, n_covariates)  # for the term's columns, and then for its covariates'
    if is_spanned[:n_term_columns].all():
        return []
    if shared:
        return shared

    # The hazard may have the same covariate under another name, such as a 0/1 copy of a factor.
    time_free = _time_free_factors(path.term, time)
    varies = np.linalg.norm(np.vstack(triangles), axis=0)[n_covariates:] > 0
    is_copied = dict(zip(time_free.names, (is_spanned & varies)[n_term_columns:], strict=True))
    products = zip(time_free.products, time_free.names_by_product, strict=True)
    return [factor.name for (factor,), names in products if any(is_copied[name] for name in names)]


def _message(specs: ModelSpec, event: EventSpec, path: _Path, misleading: list[str]) -> str:
    """Says which covariates' coefficients mislead, why, and what to do."""
    association = event.associations[path.association]
    names = " and ".join(misleading)
    term = ":".join(factor.name for factor in path.term)
    return (
        f"In {event.name!r}, an effect of {names} also runs through the term {term} in the mean of "
        f"{specs.markers[path.feature.part].name!r}. Under the default association, {association.name} "
        "leaves that mean out, and the hazard has no term that can absorb it. The hazard's coefficients "
        f"can then show a direct effect of {names} where there is none. Pass association='mean' for "
        "effects at a given level of the marker, or association='deviation' to keep this model."
    )


def warn_of_omitted_mean_terms(design: Design) -> None:
    """Gives one warning for each event whose coefficients mislead."""
    specs = design.info.specs
    for event_index, event in enumerate(specs.events):
        covariates = _covariate_columns(event)
        if not covariates.products:
            continue
        for path in _doubtful_paths(specs, event, covariates):
            misleading = _misleading_covariates(design, event_index, covariates, path)
            if misleading:
                warn(_message(specs, event, path, misleading), DataWarning)
                break
