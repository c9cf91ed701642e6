"""Checks an event that is only looked for at inspections, and the events beside it.

``illness`` is the name of the interval-censored event, and ``event`` that of another. A check that gets no values to
test takes the faulty ``rows`` alone, and passes if there are none.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ...errors import DataError, DataWarning, FormulaError, name_some, warn
from .context import RowLabels

_SAME_OUTCOME = (
    "Give every way of dying the same Surv(entry, stop, dead) and the same table, with a row for every subject: the "
    "model works out who was at risk of which."
)


def censored_events_can_be_combined(censoring: Mapping[str, str], terminal: Sequence[str]) -> None:
    """Refuses what left and interval censoring cannot be used for. ``censoring`` has the type of each such event."""
    for name, kind in censoring.items():
        if name not in terminal:
            raise FormulaError(
                f"Event {name!r}: left and interval censoring are supported for a terminal event, and not for a "
                "recurrent event. Model the number of events between inspections as a Marker with family='poisson'."
            )
        if kind == "left" and len(terminal) > 1:
            raise FormulaError(
                f"Event {name!r}: type='left' says that everyone had the event, so it must be the model's only "
                "terminal event. Write Surv(left, right, type='interval2'), with left missing for an event that had "
                "happened by the first inspection."
            )
    if len(censoring) > 1:
        raise FormulaError(
            f"Only one event can be interval-censored, since the order of two would be unknown too; not "
            f"{name_some(list(censoring))}. Give the others' exact times, or model the first of them as one event."
        )


def unseen_transition_comes_first(name: str, leaves_first_state: bool, n_ways_in: int) -> None:
    """Refuses an interval-censored transition unless it leaves the first state, and is the one way into the next."""
    if not leaves_first_state:
        raise FormulaError(
            f"Event {name!r}: only a transition out of the first state can be interval-censored. For an illness that "
            "is found at inspections, give type='interval2' to the transition into it, and exact times to those out."
        )
    if n_ways_in > 1:
        raise FormulaError(
            f"Event {name!r}: an interval-censored transition must be the only way into its state, or it would be "
            "unknown by which way a subject came. If the way is known, give it a state of its own."
        )


def right_end_is_no_status(first: str, second: str, third: str, values: np.ndarray) -> None:
    """Refuses a status as the third argument of an interval-censored Surv(). ``values`` are that argument's."""
    if (values == 0).any() and np.isin(values, [0, 1]).all():
        raise DataError(
            f"{third} looks like a status, but under type='interval2' three arguments are the entry and the two ends "
            f"of the interval. Write Surv({first}, {second}, type='interval2'), with {second} missing where there was "
            "no event."
        )


def inspections_follow_entry(label: str, entry: str, rows: RowLabels) -> None:
    """Refuses a left end that is before the row's start."""
    if len(rows.subject):
        raise DataError(
            f"{label} is before {entry} in {rows}. A subject is free of the event at entry, so if no later inspection "
            f"was negative, make {label} equal to {entry} or missing. Otherwise check that both count from one origin."
        )


def event_is_absent_at_entry(label: str, entry: str, rows: RowLabels) -> None:
    """Refuses prevalent cases, whose event was found by the time that they entered."""
    if len(rows.subject):
        raise DataError(
            f"{label} is not after {entry} in {rows}, which says that the event had happened by entry. If it was never "
            f"found, make {label} missing, for these and all such subjects. If they did enter with it, remove them "
            "with their measurements: the model is of those who enter without it."
        )


def onset_is_no_covariate(event: str, illness: str, columns: Sequence[str]) -> None:
    """Refuses the ends of the censoring interval as covariates of another transition."""
    if columns:
        raise FormulaError(
            f"Event {event!r}: {name_some(columns)} cannot be a covariate, since it is an outcome of {illness!r}, and "
            "is not the time at which that happened. For a hazard that depends on the time since then, use "
            "timescale='gap'."
        )


def inspected_event_has_entry(illness: str, event: str, surv: str, rows: RowLabels) -> None:
    """Refuses an interval-censored event without a start, where a competing one has late entries.

    ``surv`` is the left side that it should have, up to the type.
    """
    if len(rows.subject):
        raise DataError(
            f"Some subjects ({rows.who}) enter late for {event!r}, but {illness!r} has them at risk from the origin, "
            f"which makes its risk too low. Write {surv}, type='interval2')."
        )


def entries_agree(illness: str, event: str, rows: RowLabels) -> None:
    """Refuses different entries to two transitions out of the first state."""
    if len(rows.subject):
        raise DataError(
            f"{illness!r} and {event!r} leave the same state, but start at different times for {rows.who}. Give both "
            "the same entry, as in Surv(entry, left, right, type='interval2') and Surv(entry, stop, dead)."
        )


def rival_is_followed_until_found(illness: str, event: str, rows: RowLabels) -> None:
    """Warns of a competing event that is censored before the inspection that found the interval-censored one."""
    if len(rows.subject):
        warn(
            f"The follow-up for {event!r} stops before {illness!r} was found, for {rows.who}. They were at risk until "
            f"then, and without that time the hazard of {event!r} is too high. Stop it at the right end of their "
            "interval.",
            DataWarning,
        )


def follow_up_reaches_inspections(illness: str, event: str, rows: RowLabels) -> None:
    """Refuses a transition whose follow-up ends before the subject's last inspection."""
    if len(rows.subject):
        raise DataError(
            f"The follow-up for {event!r} ends before the last inspection for {illness!r}, for {rows.who}. A subject "
            "who was inspected was alive, so follow them at least until then. If they had died, correct the times."
        )


def subjects_were_inspected(illness: str, rows: RowLabels) -> None:
    """Refuses subjects who start in the first state and are followed for death, but have no row for the illness."""
    if len(rows.subject):
        raise DataError(
            f"Some subjects ({rows.who}) have rows for other transitions but none for {illness!r}, so their state is "
            "unknown. If they were never inspected after entry, make the left end their entry. If a covariate is "
            "missing, impute it or remove them from every table. If they entered ill, leave them out of the tables of "
            "the transitions from the first state."
        )


def possible_transition_has_rows(illness: str, event: str, rows: RowLabels) -> None:
    """Refuses subjects without a row for a transition of which they may have been at risk."""
    if len(rows.subject):
        raise DataError(
            f"Some subjects ({rows.who}) have no row for {event!r}, but may have been at risk of it, since {illness!r} "
            f"can happen unseen at any time after an inspection. {_SAME_OUTCOME} If a covariate is missing, impute it "
            "or remove the subject from every table."
        )


def follow_ups_end_together(illness: str, event: str, rows: RowLabels) -> None:
    """Refuses transitions that follow a subject, who was never found ill, up to different times."""
    if len(rows.subject):
        raise DataError(
            f"For {rows.who}, in whom {illness!r} was never found, the follow-up for {event!r} ends before that for "
            f"another transition. {_SAME_OUTCOME}"
        )


def event_after_illness_is_recorded(rival: str, successor: str, rows: RowLabels) -> None:
    """Refuses a death after the illness was found that only the transition from the first state records."""
    if len(rows.subject):
        raise DataError(
            f"Some subjects ({rows.who}) have the event {rival!r} after leaving its state, but do not have "
            f"{successor!r}. {_SAME_OUTCOME}"
        )


def state_before_rival_is_known(illness: str, event: str, needed: tuple[str, str], rows: RowLabels) -> None:
    """Refuses a death after the last inspection, if the model has no such death for the ill.

    ``needed`` is the transition that it lacks.
    """
    if len(rows.subject):
        raise DataError(
            f"Some subjects ({rows.who}) had {event!r} after their last inspection, so they may have had {illness!r} "
            f"unseen. To allow for that, add an event with transition={needed!r} and the same Surv() as {event!r}. "
            f"Only if they are known not to have had it, make their left end the time of {event!r}."
        )


def successor_follows_illness(illness: str, event: str, rows: RowLabels) -> None:
    """Refuses a transition out of the illness for subjects who were free of it up to then."""
    if len(rows.subject):
        raise DataError(
            f"Some subjects ({rows.who}) had {event!r}, which can only follow {illness!r}, but were free of that up to "
            "then. Add a transition to the same state from the first one, or correct the left end of their interval."
        )


def rival_can_come_first(illness: str, event: str, is_transition: bool, n_events: int, n_never_found: int) -> None:
    """Objects if everyone who had a competing event seems to have been ill first, as a filled-in right end suggests."""
    advice = (
        f"For a subject in whom {illness!r} was never found, the right end must be missing: a right end that equals "
        "the left one means an event at that time."
    )
    if is_transition and not n_events:
        raise DataError(f"Event {event!r} has no events among the subjects who were never found ill. {advice}")
    if n_events and not n_never_found:
        warn(f"Every subject had {illness!r}, even those who had {event!r}. {advice}", DataWarning)
