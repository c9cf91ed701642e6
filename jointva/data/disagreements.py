"""Explains why a subject's rows of follow-up contradict each other, so that the error can give the right advice."""

from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from ..errors import DataError
from ..formula.expressions import Frame
from ..formula.labels import Labels, as_labels
from ..formula.spelling import quoted
from . import checks
from .checks import Stacking
from .checks.groups import group_advice, names_an_id
from .cohort import LAST_EVENT, UNIT, FollowUp
from .runs import differs_from_previous
from .source import OutcomeExpression, PartTable

_MOST_ROWS = 20_000  # that are searched for a column by which the rows are stacked
_MOST_LEVELS = 12  # of such a column
_MOST_SUBJECTS = 0.9  # the share of the subjects who must have rows at several of its levels


class SurvArguments(NamedTuple):
    """The arguments of an event's Surv()."""

    start: OutcomeExpression | None
    stop: OutcomeExpression
    status: OutcomeExpression

    @property
    def times(self) -> str:
        """The arguments before the status, as a formula writes them."""
        return ", ".join(as_written(outcome) for outcome in (self.start, self.stop) if outcome is not None)

    def __str__(self) -> str:
        return f"Surv({self.times}, {as_written(self.status)})"


def as_written(outcome: OutcomeExpression) -> str:
    """Returns an outcome's text for a formula, with backticks if it is a column whose name needs them."""
    return quoted(outcome.label) if outcome.label in outcome.columns else outcome.label


def _values_by_label(rows: FollowUp, surv: SurvArguments) -> Frame:
    """Returns the outcomes and covariates under the labels that the user wrote, to say in which of them rows differ."""
    values: Frame = {} if surv.start is None else {surv.start.label: rows.start}
    values[surv.stop.label] = rows.left
    values[surv.status.label] = rows.status
    if (rows.left < rows.stop).any():  # under interval2, the status is the right end
        values[surv.status.label] = np.where(rows.status, rows.stop, np.nan)
    return values | {column: rows.frame[column] for column in rows.frame if column not in (LAST_EVENT, UNIT)}


def _few_levels(source: PartTable, column: str, table_rows: np.ndarray) -> Labels | None:
    """Returns a column at the rows, if it is complete there and has a few levels."""
    try:
        labels = as_labels(source.table.frame([column], table_rows)[column])
    except DataError:  # dates, or anything else that no formula can read
        return None
    return labels if 2 <= len(labels.present()) <= _MOST_LEVELS and labels.codes.min() >= 0 else None


def _stacks_rows(level: np.ndarray, rows: pd.DataFrame, visit: np.ndarray | None, has_start: bool) -> bool:
    """Returns whether most subjects are at risk under several levels at once, with no contradiction within a level.

    ``visit`` has the rows' times if the table is a long one, in which any column that numbers the visits would pass.
    """
    rows = rows.assign(level=level)
    distinct = rows.drop_duplicates()
    by_level = distinct.groupby(["subject", "level"])
    if has_start:
        is_contradicted = (distinct["start"] < by_level["stop"].shift()).any()
    else:
        is_contradicted = len(distinct) > by_level.ngroups
    if is_contradicted:
        return False

    # The numbers of a subject's recurrent events are no such levels: all start together, but few subjects have all.
    at_entry = rows if visit is None else rows.assign(visit=visit)
    at_entry = at_entry[at_entry["start"] == at_entry.groupby("subject")["start"].transform("min")]
    n_levels = at_entry.groupby(["subject"] if visit is None else ["subject", "visit"])["level"].nunique()
    return bool(n_levels.max() > 1 and (n_levels == n_levels.max()).mean() >= _MOST_SUBJECTS)


def _find_stacking(rows: FollowUp, surv: SurvArguments, source: PartTable, is_long: bool) -> Stacking | None:
    """Returns the column, if there is one, by which the table stacks several causes, endpoints or units."""
    if len(rows) > _MOST_ROWS:
        rows = rows[: max(int(np.searchsorted(rows.subject, rows.subject[_MOST_ROWS])), 1)]
    time = source.options.time
    outcomes = pd.DataFrame({"subject": rows.subject, "start": rows.start, "stop": rows.stop, "status": rows.status})
    visit = source.table[time][rows.table_rows] if is_long else None

    excluded = {time, source.options.id, *(column for outcome in surv if outcome for column in outcome.columns)}
    found = []
    for column in dict.fromkeys([*rows.frame, *source.table.columns]):
        is_candidate = column in source.table.columns and column not in excluded
        labels = _few_levels(source, column, rows.table_rows) if is_candidate else None
        if labels is not None and _stacks_rows(labels.codes, outcomes, visit, surv.start is not None):
            found.append((column, labels.present()))
    if not found:
        return None
    column, levels = min(found, key=lambda candidate: len(candidate[1]))
    last_stops = outcomes.groupby(["subject", as_labels(source.table[column][rows.table_rows]).codes])["stop"].max()
    unit = next((name for name, _ in found if name not in rows.frame), column)
    return Stacking(column, levels, bool(last_stops.groupby("subject").nunique().max() == 1), unit)


def _advice_if_groups(rows: FollowUp, overlaps: np.ndarray, source: PartTable) -> str | None:
    """Returns the advice for subjects who may be groups: most contradict themselves, under no usual id."""
    group = source.options.id
    n_contradicted = len(np.unique(rows.subject[1:][overlaps]))
    if group is None or names_an_id(group) or n_contradicted <= len(np.unique(rows.subject)) / 2:
        return None
    return group_advice(group, next(filter(names_an_id, source.table.columns), None))


def _refuse_infinite_covariates(rows: FollowUp, differing: Sequence[str], source: PartTable) -> None:
    """Refuses a covariate that differs and is infinite somewhere. One bad cell is then the likelier cause."""
    for column, values in rows.frame.items():
        if column in differing and not isinstance(values, Labels):
            without_missing = np.where(np.isnan(values), 0.0, values)
            checks.values_are_finite([column], without_missing[None], source.row_labels(rows.table_rows))


def refuse_overlaps_of_unit(
    rows: FollowUp, overlaps: np.ndarray, surv: SurvArguments, source: PartTable, unit: str
) -> NoReturn:
    """Raises the error for rows that overlap an earlier one of the same unit, which the column ``unit`` names."""
    values_by_label = _values_by_label(rows, surv)
    differing = [label for label, values in values_by_label.items() if (overlaps & differs_from_previous(values)).any()]
    row_labels = source.row_labels(rows.table_rows)
    examples = checks.differing_values(values_by_label, overlaps, row_labels)
    checks.refuse_overlaps_within_unit(unit, differing, row_labels[1:][overlaps], examples, surv.start is not None)


def refuse_overlaps(
    rows: FollowUp,
    overlaps: np.ndarray,
    with_repeats: FollowUp,
    surv: SurvArguments,
    source: PartTable,
    *,
    recurrent: bool,
    is_long: bool,
) -> NoReturn:
    """Raises the error for rows that overlap the one before. ``overlaps`` has an entry for each row but the first.

    ``with_repeats`` has the rows before identical ones were merged. Those may differ in the column that stacks them.
    """
    values_by_label = _values_by_label(rows, surv)
    differing = [label for label, values in values_by_label.items() if (overlaps & differs_from_previous(values)).any()]
    _refuse_infinite_covariates(rows, differing, source)

    shown = {label: values_by_label[label] for label in differing}
    if surv.status.label in shown and len(surv.status.columns) == 1:  # show the table's own codes or words
        del shown[surv.status.label]
        shown = source.table.frame(surv.status.columns, rows.table_rows) | shown
    row_labels = source.row_labels(rows.table_rows)
    examples = checks.differing_values(shown, overlaps, row_labels)

    outcomes_differ = surv.stop.label in differing or surv.status.label in differing
    stacking = _find_stacking(with_repeats, surv, source, is_long) if outcomes_differ else None
    if stacking is not None:
        advice = checks.stacking_advice(stacking, str(surv))
    elif surv.start is None:
        advice = checks.repeats_advice(differing, surv.stop.label, surv.status.label, recurrent)
    else:
        have_same_start = surv.start.label not in differing
        advice = checks.overlap_advice(have_same_start and surv.stop.label not in differing, have_same_start)
    if_groups = _advice_if_groups(rows, overlaps, source) if outcomes_differ and stacking is None else None
    if if_groups is not None:
        advice = f"{if_groups} If each {source.options.id!r} is indeed one subject, the rows are at fault. {advice}"

    refuse = checks.refuse_disagreeing_repeats if surv.start is None else checks.refuse_overlapping_rows
    refuse(differing, row_labels[1:][overlaps], examples, advice)
