"""The levels to which a covariate is set, and checks that setting it means what the user thinks."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...data.cohort import Cohort
from ...data.new_data import lendable_columns
from ...data.runs import differs_from_previous, first_rows
from ...data.units import first_of_units
from ...design.features import Feature
from ...design.hazard_columns import mean_columns
from ...design.info import ModelSpec
from ...design.markers import MarkerSpec
from ...errors import DataError, DataWarning, FormulaError, did_you_mean, name_some, warn
from ...formula.factors import Factor
from ...formula.functions import is_missing
from ...formula.labels import Labels, as_labels, level_order, plain_value
from ..subjects import PredictionSubjects
from .scenarios import rows_with_covariates

_MOST_LEVELS = 10  # of a numeric covariate, for which levels= can be left out
_CHANCE_OF_A_TIE = 1e-8  # below this, another covariate is too unlikely to be constant within a level by chance
_LEAST_ORDERED = 20  # values; so many of two covariates are not in the same order by chance
_MOST_TURNS = 2


def require_covariate(specs: ModelSpec, variable: object) -> None:
    """Refuses a name that is not a covariate."""
    covariates = specs.covariates
    if not isinstance(variable, str) or variable not in covariates:
        known = f"Its covariates are {name_some(covariates, 12)}." if covariates else "It has none."
        raise FormulaError(f"{variable!r} is not a covariate of the model.{did_you_mean(variable, covariates)} {known}")


def _is_in_curve(specs: ModelSpec, marker: MarkerSpec, variable: str) -> bool:
    """Says whether a marker's own formula has the covariate, and not only its ``sigma=``."""
    if marker.sigma is None:
        return variable in specs.covariates_of(marker)
    return any(variable in columns.variables for columns in (marker.fixed, marker.random, marker.offsets))


def markers_moved_by(specs: ModelSpec, variable: str) -> list[MarkerSpec]:
    """Returns the markers in which a covariate changes something that a hazard depends on."""

    def is_moved(feature: Feature) -> bool:
        marker = specs.markers[feature.part]
        if feature.is_variability:
            return variable in mean_columns(marker, feature).variables
        return _is_in_curve(specs, marker, variable)

    features = [feature for event in specs.events for feature in event.features if feature.has_mean]
    linked = {feature.part for feature in features if is_moved(feature)}
    return [specs.markers[marker] for marker in sorted(linked)]


def is_in_a_hazard(specs: ModelSpec, variable: str) -> bool:
    """Says whether an event's own formula has the covariate."""
    return any(variable in event.reader.covariates.columns for event in specs.events)


def require_effect_on_events(specs: ModelSpec, variable: str) -> None:
    """Refuses a covariate that the model gives no way to change a hazard, as its effect would be zero by assumption."""
    through = markers_moved_by(specs, variable)
    if is_in_a_hazard(specs, variable) or (through and specs.mean_association):
        return
    if through:
        raise FormulaError(
            f"{variable!r} is only in the formula of {through[0].name!r}, whose mean the default association leaves "
            f"out of the hazards. Refit with association='mean', and add {variable} to the events' formulas to allow "
            "it a direct effect."
        )
    raise FormulaError(f"{variable!r} is in no event's formula, so the model gives it no effect on them. Add it there.")


def require_effect_on_markers(specs: ModelSpec, variable: str) -> None:
    """Refuses a covariate that is in no marker's formula."""
    if not any(_is_in_curve(specs, marker, variable) for marker in specs.markers):
        raise FormulaError(
            f"{variable!r} is in no marker's formula, so the model gives it no effect on them. Add it there, as in "
            f"{specs.options.time} * {variable}."
        )


class _Observed(NamedTuple):
    """What one shard shows of the covariate to be set, and of the others."""

    levels: list[Any]  # for a numeric covariate with many values, the lowest few and the highest
    is_numeric: bool
    changing: list[str]  # the other covariates that change within a subject
    tied: list[str]  # the other covariates that seem to follow from this one
    of_arrival: list[str]  # those that seem to follow from the time of entering a later state


def _first_values(cohort: Cohort, column: str) -> tuple[np.ndarray, Labels]:
    """Returns subjects, and their first values of a covariate in the part that has the most of them."""
    parts = [rows for rows in rows_with_covariates(cohort) if column in rows.frame]
    usable = [(rows, first_rows(rows.subject) & ~is_missing(rows.frame[column])) for rows in parts]
    if not usable:
        return np.empty(0, dtype=np.intp), as_labels(np.empty(0))
    rows, is_first = max(usable, key=lambda pair: np.count_nonzero(pair[1]))
    return rows.subject[is_first], as_labels(rows.frame[column][is_first])


def _is_function_of(codes: np.ndarray, other: np.ndarray) -> bool:
    """Says whether ``other`` is a function of a variable with many values. Both are codes, in their values' order.

    A function turns only once or twice. An unrelated variable goes up and down throughout.
    """
    order = np.lexsort((other, codes))
    is_new_value = first_rows(codes[order])
    steps = np.diff(other[order])
    n_turns = np.count_nonzero(np.diff(np.sign(steps[steps != 0])))
    n_unusual = len(other) - np.bincount(other).max(initial=0)
    has_enough = min(np.count_nonzero(is_new_value), n_unusual) >= _LEAST_ORDERED
    return bool(has_enough and not steps[~is_new_value[1:]].any() and n_turns <= _MOST_TURNS)


def _follows_from(codes: np.ndarray, other: np.ndarray) -> bool:
    """Says whether another covariate is too closely tied to the one that is set for that to be chance.

    Both are given as codes, in the order of their values. A copy under another name is tied, and so is a dose that is
    zero in the placebo arm, a product with the covariate, or its square.
    """
    order = np.lexsort((other, codes))
    codes = codes[order]
    other = other[order]
    starts = np.flatnonzero(first_rows(codes))
    sizes = np.diff(starts, append=len(codes))
    is_constant = other[starts] == other[starts + sizes - 1]
    share_with_that_value = np.bincount(other)[other[starts]] / len(other)
    has_tie = (is_constant & (share_with_that_value ** (sizes - 1) < _CHANCE_OF_A_TIE)).any()
    return bool(has_tie) or _is_function_of(codes, other)


def _changes_within_subjects(cohort: Cohort, column: str) -> bool:
    return any(
        (differs_from_previous(rows.frame[column]) & ~first_of_units(rows)[1:]).any()
        for rows in rows_with_covariates(cohort)
        if column in rows.frame
    )


def _follow_from_arrival(specs: ModelSpec, cohort: Cohort) -> list[str]:
    """Returns the covariates of later transitions that seem to be computed from the time of entering their state."""
    found = []
    known_at_outset = lendable_columns(specs.readers)
    for reader, source, rows in zip(specs.readers.events, specs.states.sources, cohort.events, strict=True):
        if source <= 0:
            continue
        first = rows[first_rows(rows.subject) & (rows.start < rows.stop)]
        arrival = as_labels(first.start).codes
        for column in reader.covariates.columns:
            if len(first) and column in known_at_outset and column in first.frame:
                codes = as_labels(first.frame[column]).codes
                if _is_function_of(arrival[codes >= 0], codes[codes >= 0]):
                    found.append(column)
    return found


def _observe(specs: ModelSpec, variable: str, cohort: Cohort) -> _Observed:
    """Looks at one shard's covariates."""
    others = [column for column in specs.covariates if column != variable]
    columns = [rows.frame[variable] for rows in rows_with_covariates(cohort) if variable in rows.frame and len(rows)]
    is_numeric = not any(isinstance(values, Labels) for values in columns)
    levels = list(dict.fromkeys(level for values in columns for level in as_labels(values).present()))
    if is_numeric and len(levels) > _MOST_LEVELS:
        levels = [*sorted(levels)[:_MOST_LEVELS], max(levels)]

    subject, values = _first_values(cohort, variable)
    tied = []
    for column in others:
        other_subject, other_values = _first_values(cohort, column)
        _, here, there = np.intersect1d(subject, other_subject, assume_unique=True, return_indices=True)
        if len(here) and _follows_from(values.codes[here], other_values.codes[there]):
            tied.append(column)
    changing = [column for column in others if _changes_within_subjects(cohort, column)]
    return _Observed(levels, is_numeric, changing, tied, _follow_from_arrival(specs, cohort))


def _factors_of_model(specs: ModelSpec) -> list[Factor]:
    columns = [columns for event in specs.events for columns in (event.fixed, event.multipliers)]
    columns += [columns for marker in specs.markers for columns in marker.all_columns]
    return [factor for of_part in columns for factor in of_part.factors]


def _fitted_levels(specs: ModelSpec, variable: str, observed: list[Any]) -> list[Any] | None:
    """Returns the levels of the covariate in the order of the fit, if a formula takes it as a factor."""
    for factor in _factors_of_model(specs):
        coding = factor.coding
        if coding is None or factor.expression.variables != {variable}:
            continue
        is_comparison = factor.expression.column != variable and isinstance(coding.levels[0], bool)
        if not is_comparison and set(observed) <= set(coding.levels):
            return list(coding.levels)
    return None


def _given_levels(variable: str, levels: Any, known: list[Any], is_numeric: bool) -> list[Any]:
    """Checks the user's levels= against the ``known`` ones, or against their range if the covariate is numeric."""
    is_one = isinstance(levels, str) or not isinstance(levels, Iterable)
    given = [plain_value(level) for level in ([levels] if is_one else levels)]
    if not given or not all(isinstance(level, str | int | float) for level in given) or len(set(given)) < len(given):
        raise FormulaError(f"levels= takes distinct values of {variable!r}, the reference first; not {levels!r}.")
    for level in given:
        if not is_numeric and level not in known:
            raise DataError(
                f"{level!r} is not a level of {variable!r}.{did_you_mean(level, known)} Its levels are "
                f"{name_some(known, 12)}."
            )
        if is_numeric and (isinstance(level, str) or not np.isfinite(level)):
            raise DataError(f"{variable!r} holds numbers, so levels= cannot have {level!r}.")
    return given


def _warn_of_other_covariates(variable: str, shards: list[_Observed]) -> None:
    """Warns of covariates that cannot simply stay as they were at baseline."""
    if changing := list(dict.fromkeys(column for shard in shards for column in shard.changing)):
        warn(
            f"Covariates that change during follow-up ({name_some(changing)}) are held at each subject's first value, "
            f"as later values may be effects of {variable!r}. If one is computed from time or from {variable}, write "
            "that in the formulas and refit.",
            DataWarning,
        )
    if tied := list(dict.fromkeys(column for shard in shards for column in shard.tied)):
        warn(
            f"Some covariates ({name_some(tied)}) seem to follow from {variable!r}, but keep their values when it is "
            f"set. That gives combinations which nobody had. If one is computed from {variable}, write that in the "
            "formulas and refit.",
            DataWarning,
        )
    if of_arrival := list(dict.fromkeys(column for shard in shards for column in shard.of_arrival)):
        warn(
            f"Some covariates ({name_some(of_arrival)}) seem to follow from the time of entering a later state, but "
            f"keep their values when {variable!r} changes that time. If one is computed from it, write that in the "
            "formula, as in I(onset > 2), and refit.",
            DataWarning,
        )


def choose_levels(
    specs: ModelSpec, subjects: PredictionSubjects, variable: str, levels: Any, *, are_fitted: bool
) -> list[Any]:
    """Returns the levels to set, the reference first: the user's ``levels``, or else all that the covariate has."""
    shards = subjects.collect(partial(_observe, specs, variable))
    _warn_of_other_covariates(variable, shards)

    observed = sorted({level for shard in shards for level in shard.levels}, key=level_order)
    of_factor = _fitted_levels(specs, variable, observed)
    is_numeric = of_factor is None and all(shard.is_numeric for shard in shards)
    if levels is None:
        if is_numeric and (len(observed) > _MOST_LEVELS or not are_fitted):
            raise FormulaError(
                f"{variable!r} holds numbers. Give the values to compare as levels=, the reference first."
            )
        return of_factor or observed

    given = _given_levels(variable, levels, of_factor or observed, is_numeric)
    outside = [level for level in given if is_numeric and not observed[0] <= level <= observed[-1]]
    if outside and are_fitted:
        warn(
            f"Some levels ({name_some(outside)}) lie outside the fitted range of {variable!r}, {observed[0]:g} to "
            f"{observed[-1]:g}, so the results there are extrapolations.",
            DataWarning,
        )
    return given
