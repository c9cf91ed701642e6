"""Checks of an event's follow-up."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import DataError, FormulaError, name_some
from ...formula.labels import as_labels
from .columns import some_rows_remain
from .context import RowLabels


def event_code(label: str, values: Any, stop: str) -> int:
    """The status that means an event: 1 among 0/1 or booleans, and 2 among R's 1/2."""
    found = as_labels(values).present()
    if set(found) <= {0, 1} or set(found) == {1, 2}:
        return 2 if 2 in found else 1
    first, second = (found * 2)[-2:] if len(found) > 2 else (found * 2)[1::-1]
    raise DataError(
        f"the status {label} has the values {name_some(found, 10)}, but must be 0/1, boolean or 1/2. Say which one is "
        f"the event, as in Surv({stop}, {label} == {first!r}). For competing events give one formula for each, as in "
        f'events={{"a": "Surv({stop}, {label} == {first!r}) ~ ...", "b": "Surv({stop}, {label} == {second!r}) ~ ..."}}.'
    )


def status_is_coded(label: str, values: Any, code: int) -> np.ndarray:
    """The status as booleans."""
    if isinstance(values, np.ndarray) and values.dtype == bool and code == 1:
        return values
    labels = as_labels(values)
    places = labels.positions([code - 1, code])
    if (places < 0).any():
        found = labels[places < 0].present() or [np.nan]
        raise DataError(
            f"the status {label} is coded as {code - 1} and {code}, but has the values {name_some(found, 10)}."
        )
    return places == 1


def some_events_occur(label: str, status: np.ndarray, columns: dict[str, Any]) -> None:
    if not status.any():
        found = "; ".join(
            f"{name!r} holds {name_some(as_labels(values).present(), 12)}" for name, values in columns.items()
        )
        raise DataError(f"there are no events: {label} is never true. {found}.")


def times_follow_origin(label: str, times: np.ndarray, origin: float, rows: RowLabels) -> None:
    """Refuses time at risk that starts before the origin."""
    if (early := times < origin).any():
        raise DataError(
            f"{label} is before the origin, {origin:g}, in {rows[early]}; the earliest is {times.min():g}. If the "
            "subjects were at risk by then, set origin= at the earliest. If not, start those rows at the origin."
        )


def follow_up_ends_after_origin(label: str, times: np.ndarray, origin: float, rows: RowLabels) -> None:
    """For a formula without a start, where an earlier origin would lengthen everyone's time at risk."""
    if (early := times < origin).any():
        raise DataError(
            f"{label} is before the origin, {origin:g}, in {rows[early]}; the earliest is {times.min():g}. Correct "
            "or remove those rows. Set an earlier origin= only if every subject was at risk from then on; if they "
            "entered at different times, also write Surv(start, stop, event)."
        )


def previous_event_precedes_entry(column: str, times: np.ndarray, entry: np.ndarray, rows: RowLabels) -> None:
    """There is a time and an entry for each subject."""
    meaning = "It says when the last event before entry was, on the same time scale as the start and stop."
    if times.dtype == bool:
        raise DataError(f"previous={column!r} holds true and false, not times. {meaning}")
    if (unknown := ~np.isfinite(times)).any():
        raise DataError(
            f"previous={column!r} is missing or infinite in the first row of {rows[unknown].who}. {meaning} For a "
            "subject who had none, give the time at which they became at risk of a first event, such as the origin."
        )
    if (late := times > entry + 1e-12 * np.abs(entry)).any():
        raise DataError(
            f"previous={column!r} is after the entry in the first row of {rows[late].who}. {meaning} If the column "
            "holds the time since that event, subtract it from the entry."
        )


def stop_follows_start(start: np.ndarray, stop: np.ndarray, rows: RowLabels) -> None:
    if (reverse := stop < start).any():
        raise DataError(f"the stop time is before the start in {rows[reverse]}. Correct or remove them.")


def some_follow_up(n_rows: float, time_at_risk: float, n_events: float) -> None:
    some_rows_remain(int(n_rows))
    if not n_events:
        raise DataError("there are no events.")
    if not time_at_risk > 0:
        raise DataError("nobody has any follow-up time.")


def gaps_are_known(rows: RowLabels) -> None:
    if len(rows.subject):
        raise DataError(f"the status is missing in {rows}, so the time since the last event is unknown after them.")


def gaps_are_positive(rows: RowLabels) -> None:
    if len(rows.subject):
        raise DataError(
            f"an event has no time at risk before it in {rows}. On the gap-time scale, merge or remove these."
        )


def strata_have_events(label: str, levels: Sequence[Any]) -> None:
    if len(levels):
        raise DataError(
            f"{label} has no events for {name_some(levels)}, so no baseline can be estimated there. Merge levels."
        )


def repeated_rows_agree(columns: Sequence[str], rows: RowLabels, recurrent: bool) -> None:
    if len(rows.subject):
        purpose = "recurrent events" if recurrent else "covariates that change"
        raise DataError(
            f"a subject's rows disagree in {name_some(columns, 10)}: {rows}. With Surv(stop, event) they must repeat the "
            f"same values. For {purpose}, give start-stop rows and write Surv(start, stop, event)."
        )


def rows_do_not_overlap(overlapping: np.ndarray, columns: Sequence[str], rows: RowLabels) -> None:
    if overlapping.any():
        raise DataError(
            f"start-stop rows overlap in {rows[overlapping]}, and disagree in {name_some(columns, 10)}. Each must start at "
            "or after the end of the subject's previous one."
        )


def terminal_event_is_last(subject: np.ndarray, status: np.ndarray, rows: RowLabels) -> None:
    followed = np.append(status[:-1] & (subject[1:] == subject[:-1]), False)
    if followed.any():
        twice = np.bincount(subject[status]).max() > 1
        raise DataError(
            f"a terminal event {'occurs twice' if twice else 'is followed by more follow-up'} for "
            f"{rows[followed].who}. "
            "Correct the rows or, if the event can recur, use Event(..., recurrent=True)."
        )


def association_is_not_zero(label: str, marker: str, is_zero: bool) -> None:
    if is_zero:
        raise FormulaError(
            f"{label} is identically zero: the random effects of {marker!r} give it nothing to differ in between "
            "subjects. For a slope the marker needs a random effect of time, as in (t | id)."
        )


def curve_has_covariates(marker: str, columns: Sequence[str], rows: RowLabels) -> None:
    if len(rows.subject):
        raise DataError(
            f"the curve of {marker!r} needs {name_some(columns)}, which no table gives for {rows.who}. "
            "Add those columns to the event table, or remove these subjects."
        )
