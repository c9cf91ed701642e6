"""Sets the clock of a transition on gap time, which restarts when the subject enters the state that it leaves.

The time of entering a state is never guessed. It is that of the observed transition into the state, or else it stands
in the column that ``previous=`` names. Those who are followed in the first state from the origin entered it then.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import DataError, FormulaError, collecting_warnings
from . import checks
from .checks import RowLabels
from .cohort import LAST_EVENT, FollowUp
from .follow_up import EventReader, read_follow_up
from .runs import first_rows
from .source import Covariates, PartTable
from .states import StateGraph, transitions_on_gap_time
from .unseen_transition import LastSeen, inspected_event

_ROUNDING = 2e-7  # relative; times that agree so closely are the same, even if one was kept in single precision


def _differ(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Returns whether two times are both known, and further apart than rounding explains."""
    are_known = np.isfinite(first) & np.isfinite(second)
    return are_known & ~np.isclose(first, second, rtol=_ROUNDING, atol=1e-12)


def _observed_arrivals(into_state: Sequence[FollowUp], state: str, everyone: RowLabels) -> np.ndarray:
    """Returns, by subject, the time of their transition into a state, or infinity if none was seen."""
    arrival = np.full(len(everyone.ids), np.inf)
    for rows in into_state:
        subject = rows.subject[rows.status]
        t = rows.stop[rows.status]
        enters_twice = _differ(arrival[subject], t)
        if enters_twice.any():
            raise DataError(
                f"Two transitions lead {everyone[subject[enters_twice]].who} into {state!r} at different times, so "
                "the time since entering it is unknown. A transition's rows must end when the subject leaves its "
                "state by any way."
            )
        arrival[subject] = t
    return arrival


def _with_incomplete_rows(reader: EventReader, source: PartTable) -> FollowUp:
    """Reads an event's outcomes alone. A transition restarts the clock even if its row lacks a covariate."""
    without_covariates = replace(reader, covariates=Covariates(columns=(), required=(), bare=()))
    with collecting_warnings(), checks.in_part("event", reader.name):  # the first reading gave the same warnings
        rows, _ = read_follow_up(without_covariates, source, is_long=True)
    return rows


def _given_entries(column: str, rows: FollowUp, source: PartTable) -> np.ndarray:
    """Returns, by subject, the time that ``previous=`` gives in their first row, or infinity if it is blank."""
    table_rows = rows.table_rows[first_rows(rows.subject)]
    entry = np.full(len(source.subject_index.ids), np.inf)
    if source.table.missing([column], table_rows).all():
        return entry
    checks.column_is_numeric(column, source.table[column][table_rows], source.row_labels(table_rows))
    times = source.table.frame([column], table_rows)[column]
    if source.table.is_logical(column):
        raise DataError(f"previous={column!r} holds true and false. It must say when the state was entered.")
    entry[source.subject[table_rows]] = np.where(np.isfinite(times), times, np.inf)
    return entry


def _with_given_entries(
    entry: np.ndarray, column: str, rows: FollowUp, source: PartTable, state: str, everyone: RowLabels
) -> np.ndarray:
    """Fills in the unknown times of entering a state from ``previous=``, which must agree with the known ones."""
    given = _given_entries(column, rows, source)
    disagrees = _differ(entry, given)
    if disagrees.any():
        first = np.argmax(disagrees)
        raise DataError(
            f"previous={column!r} contradicts the other transitions on when {everyone[disagrees].who} entered "
            f"{state!r}: for example, {given[first]:.8g} against {entry[first]:.8g}. Correct it, or leave it blank "
            "where the transition into the state was seen."
        )
    return np.where(np.isfinite(entry), entry, given)


def unknown_entry(reader: EventReader, is_first_state: bool, who: str, origin: float) -> DataError:
    """Returns the error for subjects who are at risk in a state, with nothing to say when they entered it."""
    assert reader.options.transition is not None
    state = reader.options.transition[0]
    column = reader.options.previous
    remedy = "Give Event(..., previous=) a column with that time" if column is None else f"Give that time in {column!r}"
    if is_first_state:
        return DataError(
            f"the clock starts on entering {state!r}, but it is unknown when {who} did: they are first at risk after "
            f"the origin, {origin:g}. {remedy}; the start's own column will do if they entered the state then. If the "
            "clock starts at the origin for everyone, leave timescale= out of this transition."
        )
    return DataError(
        f"the clock starts on entering {state!r}, but it is unknown when {who} did: no transition into it is seen. "
        f"Add the rows of that transition. Or, for those who were in the state before their follow-up began: {remedy}, "
        "on the scale of the start and stop. If nobody knows it, leave those subjects out of every table."
    )


def _with_clock(
    reader: EventReader, rows: FollowUp, entry: np.ndarray, is_first_state: bool, everyone: RowLabels, origin: float
) -> FollowUp:
    """Adds to each row when its subject entered the state. A row of new data that only holds covariates may lack it."""
    entered = entry[rows.subject]
    is_followed = rows.status | (rows.start < rows.stop)
    is_unknown = is_followed & np.isinf(entered)
    if is_unknown.any():
        raise unknown_entry(reader, is_first_state, everyone[rows.subject[is_unknown]].who, origin)

    is_apart = _differ(entered, rows.entry)
    is_early = is_followed & is_apart & (rows.entry < entered)
    if is_early.any():
        assert reader.options.transition is not None
        raise DataError(
            f"the rows of {everyone[rows.subject[is_early]].who} start before they enter "
            f"{reader.options.transition[0]!r}. The start and stop stay on the model's time scale, even though the "
            "clock restarts. If they count from entering the state, add the time of entering it to both."
        )
    # Where the rows begin on entering the state, the clock must read exactly zero.
    entered = np.where(is_apart | np.isinf(entered), entered, rows.entry)
    return replace(rows, frame=rows.frame | {LAST_EVENT: entered})


def follows_unseen_transition(readers: Sequence[EventReader], state: int) -> bool:
    """Returns whether a state is entered at an unknown time, by an interval-censored transition."""
    illness = inspected_event(readers)
    return illness is not None and bool(StateGraph.of(readers).targets[illness] == state)


def require_start(readers: Sequence[EventReader], event: int) -> None:
    """Refuses a transition out of a later state whose rows cannot say when the time at risk began."""
    state = StateGraph.of(readers).sources[event]
    if state > 0 and readers[event].start is None and not follows_unseen_transition(readers, state):
        raise FormulaError(
            "with timescale='gap', write Surv(start, stop, event) on the model's time scale, with the time of "
            "entering the state as the first start. The markers stay on that scale, so the time since entering the "
            "state is not enough."
        )


def with_state_clocks(
    readers: Sequence[EventReader],
    sources: Sequence[PartTable],
    events: Sequence[FollowUp],
    has_outcomes: Sequence[bool] | None = None,
) -> list[FollowUp]:
    """Returns the events' follow-up, in which each transition on gap time has the time of entering its state.

    ``has_outcomes`` is for new data, which may give only covariates, and says which events' outcomes were read.
    """
    is_fitted = has_outcomes is None
    if has_outcomes is None:
        has_outcomes = [True] * len(readers)
    events = list(events)
    states = StateGraph.of(readers)
    for state, on_gap_time in transitions_on_gap_time(readers).items():
        ids = sources[0].subject_index.ids
        origin = sources[0].options.origin
        everyone = RowLabels(ids, np.arange(len(ids)))
        name = states.names[state]

        into_state = [event for event in np.flatnonzero(states.targets == state).tolist() if has_outcomes[event]]
        arrivals = [
            _with_incomplete_rows(readers[event], sources[event])
            if sources[event].table.missing(readers[event].covariates.required).any()
            else events[event]
            for event in into_state
        ]
        entry = _observed_arrivals(arrivals, name, everyone)
        if follows_unseen_transition(readers, state):
            # The clock starts at the earliest onset for now. Each of the subject's paths then sets its own.
            (illness,) = np.flatnonzero(states.targets == state)
            entry = np.nan_to_num(LastSeen.of(events[illness], len(ids)).left, nan=np.inf)

        for event in on_gap_time:
            column = readers[event].options.previous
            with checks.in_part("event", readers[event].name):
                require_start(readers, event)
                if is_fitted and column is not None:
                    sources[event].table.require_columns([column])
                if column in sources[event].table.columns and (has_outcomes[event] or state == 0):
                    entry = _with_given_entries(entry, str(column), events[event], sources[event], name, everyone)

        if state == 0 and not any(readers[event].options.previous for event in on_gap_time):
            entry[:] = origin
            for event in on_gap_time:
                rows = events[event]
                entry[rows.subject[(rows.entry > origin) & (rows.status | (rows.start < rows.stop))]] = np.inf

        for event in on_gap_time:
            with checks.in_part("event", readers[event].name):
                events[event] = _with_clock(readers[event], events[event], entry, state == 0, everyone, origin)
    return events
