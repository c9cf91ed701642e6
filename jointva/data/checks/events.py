"""Checks an event's follow-up.

A ``label`` is an expression as the user wrote it. A check that gets no values to test takes the faulty ``rows`` alone,
and passes if there are none.
"""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from ...errors import DataError, FormulaError, name_some
from ..runs import last_rows
from .columns import some_rows_remain
from .context import RowLabels
from .disagreements import two_values

_MANY_ROWS = 0.1  # a share of the rows that is too large for slips in typing


def times_follow_origin(label: str, times: np.ndarray, origin: float, rows: RowLabels) -> None:
    """Refuses time at risk that starts before the origin."""
    is_early = times < origin
    if is_early.any():
        raise DataError(
            f"{label} is before the origin, {origin:g}, in {rows[is_early]}; the earliest is {times.min():g}. If the "
            "subjects were at risk by then, set origin= at the earliest. If not, start those rows at the origin, "
            "and remove any that end before it."
        )


def follow_up_ends_after_origin(label: str, times: np.ndarray, origin: float, rows: RowLabels) -> None:
    """Refuses an end of follow-up before the origin, in a formula without a start.

    The advice differs from that of `times_follow_origin`, since an earlier origin would lengthen everyone's time at
    risk.
    """
    is_early = times < origin
    if is_early.any():
        raise DataError(
            f"{label} is before the origin, {origin:g}, in {rows[is_early]}; the earliest is {times.min():g}. Correct "
            "or remove those rows. Set an earlier origin= only if every subject was at risk from then on; if they "
            "entered at different times, also write Surv(start, stop, event)."
        )


def previous_event_precedes_entry(column: str, times: np.ndarray, entry: np.ndarray, rows: RowLabels) -> None:
    """Refuses a ``previous=`` column unless it gives each subject a finite time that is not after their entry."""
    meaning = "It says when the last event before entry was, on the same time scale as the start and stop."
    if times.dtype == bool:
        raise DataError(f"previous={column!r} holds true and false, not times. {meaning}")

    is_unknown = ~np.isfinite(times)
    if is_unknown.any():
        raise DataError(
            f"previous={column!r} is missing or infinite in the first row of {rows[is_unknown].who}. {meaning} For a "
            "subject who had none, give the time at which they became at risk of a first event, such as the origin."
        )

    is_late = times > entry + 1e-12 * np.abs(entry)
    if is_late.any():
        raise DataError(
            f"previous={column!r} is after the entry in the first row of {rows[is_late].who}. {meaning} If the column "
            "holds the time since that event, subtract it from the entry."
        )


def stop_follows_start(start: np.ndarray, stop: np.ndarray, rows: RowLabels) -> None:
    """Refuses rows that stop before they start. A row may have no length.

    Where many do, the cause lies in a whole column, and removing them would select the subjects by their outcome.
    """
    is_reversed = stop < start
    if not is_reversed.any():
        return
    first = int(np.argmax(is_reversed))
    advice = "Correct or remove them."
    if is_reversed.mean() > _MANY_ROWS:
        advice = (
            "Both must be in one unit and count from one origin. If the stop is the length of the row, add the start "
            "to it, as in Surv(start, start + length, event)."
        )
    raise DataError(
        f"the stop time is before the start in {rows[is_reversed]}. For example, {rows[first : first + 1].who} has a "
        f"start and a stop of {two_values(start[first], stop[first])}. {advice}"
    )


def right_end_follows_left(label: str, left: np.ndarray, right: np.ndarray, rows: RowLabels) -> None:
    """Refuses the censoring intervals that end before they start, as they do if 0 or -1 stands for no event."""
    is_reversed = right < left
    if is_reversed.any():
        first = int(np.argmax(is_reversed))
        raise DataError(
            f"the stop time is before the start in {rows[is_reversed]}. For example, {rows[first : first + 1].who} has "
            f"the ends {two_values(left[first], right[first])}. For a subject without the event, make {label} missing "
            "and keep the row. Otherwise correct the times."
        )


def some_follow_up(n_rows: float, time_at_risk: float, n_events: float) -> None:
    """Refuses an event that has no rows, no events or no time at risk."""
    some_rows_remain(int(n_rows))
    if not n_events:
        raise DataError("there are no events.")
    if not time_at_risk > 0:
        raise DataError("nobody has any follow-up time.")


def gaps_are_known(rows: RowLabels) -> None:
    """Refuses the rows of an event on gap time whose status is missing."""
    if len(rows.subject):
        raise DataError(
            f"the status is missing in {rows}, so the time since the last event is unknown after them. Fill it in, or "
            "remove each such row together with the subject's later ones."
        )


def gaps_are_positive(rows: RowLabels) -> None:
    """Refuses the rows of an event on gap time that have an event but no length."""
    if len(rows.subject):
        raise DataError(
            f"an event has no time at risk before it in {rows}. On the gap-time scale, merge or remove these."
        )


def strata_have_events(label: str, levels: Sequence[Any]) -> None:
    """Refuses the strata without events, whose ``levels`` are given."""
    if len(levels):
        raise DataError(
            f"{label} has no events for {name_some(levels)}, so no baseline can be estimated there. Merge levels."
        )


def terminal_event_is_last(subject: np.ndarray, status: np.ndarray, rows: RowLabels) -> None:
    """Refuses a terminal event in any but a subject's last row. The rows are in order of subject and time."""
    is_followed = status & ~last_rows(subject)
    if is_followed.any():
        occurs_twice = np.bincount(subject[status]).max() > 1
        fault = "occurs twice" if occurs_twice else "is followed by more follow-up"
        raise DataError(
            f"a terminal event {fault} for {rows[is_followed].who}. A row's status says how that row ends. If a join "
            "gave every row the subject's final status, keep it in their last row only. For the time to a first event, "
            "remove the rows after it. If the event can recur, use Event(..., recurrent=True). If the rows are for "
            "units such as eyes, each at risk once, name their column in Event(..., unit=)."
        )


def event_of_unit_is_last(column: str, rows: RowLabels) -> None:
    """Refuses the rows that end in a unit's event, though that unit has later ones. ``column`` names the units."""
    if len(rows.subject):
        raise DataError(
            f"a unit's event is followed by more rows with the same {column!r}, for {rows.who}. A unit is at risk "
            "once, and a row's status says how that row ends. If a join gave every row the unit's final status, keep "
            f"it in the last row only. If the unit was replaced, give the new one its own {column!r}."
        )


def refuse_overlaps_within_unit(
    column: str, differing: Sequence[str], rows: RowLabels, examples: str, has_start: bool
) -> NoReturn:
    """Raises the error for rows that overlap the unit's previous one, from which they differ in ``differing``."""
    rule = (
        "Each must start at or after the end of the unit's previous one."
        if has_start
        else "With Surv(stop, event) a unit's rows must repeat the same values; for covariates that change, give "
        "start-stop rows and write Surv(start, stop, event)."
    )
    raise DataError(
        f"rows with the same subject and {column!r} overlap, and disagree in {name_some(differing, 10)}: {rows}. For "
        f"example, {examples}. {rule} If they are different units, unit= must name a column that tells all of a "
        "subject's units apart. If a join gave a unit several records, keep the right one."
    )


def association_is_not_zero(label: str, marker: str, is_zero: bool) -> None:
    """Refuses an association that is zero for everyone, such as the slope of a marker with a random intercept alone."""
    if is_zero:
        raise FormulaError(
            f"{label} is identically zero: the random effects of {marker!r} give it nothing to differ in between "
            "subjects. For a slope the marker needs a random effect of time, as in (t | id)."
        )


def curve_has_covariates(marker: str, columns: Sequence[str], rows: RowLabels) -> None:
    """Refuses the subjects for whom no table gives the ``columns`` that a marker's curve needs."""
    if len(rows.subject):
        raise DataError(
            f"the curve of {marker!r} needs {name_some(columns)}, which no table gives for {rows.who}. "
            "Add those columns to the event table. Remove these subjects only if the values are unknown: those without "
            "measurements often had an early event, and the risks would be too low without them."
        )
