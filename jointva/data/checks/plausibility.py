"""Holds the plausibility checks, which are for data and formulas that are valid, but are seldom what was meant."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...errors import DataWarning, FormulaError, count_of, name_some, warn
from ...formula.labels import Labels
from ...formula.spelling import quoted

# The span of the measurements, as a share of the span of the follow-up:
_SHORT_SPAN = 0.02  # about that of years against weeks, but also that of a marker measured only in the first weeks
_TINY_SPAN = 0.003  # about that of years against days

# To label the two endpoints as they stand with transition= would put subjects at risk in states that they are not in.
STATES_ADVICE = (
    "Illness and death need three events, as in Event(..., transition=('healthy', 'ill')). Those from 'healthy' to "
    "'ill' and from 'healthy' to 'dead' both stop at whichever comes first, and each counts only its own outcome. That "
    "from 'ill' to 'dead' has rows only for those who fell ill, with Surv(onset, stop, dead)."
)


def outcome_is_no_covariate(columns: Sequence[str], time: str) -> None:
    """Refuses the ``columns``, if there are any, that are both covariates of a hazard and its end of follow-up."""
    if columns:
        raise FormulaError(
            f"{columns[0]!r} is when the follow-up ends, so as a covariate it would predict itself. For the baseline "
            f"or an effect that varies with time, write {time!r}, which is the running time. An offset for the "
            "time at risk is not needed, since the likelihood counts that time."
        )


def time_is_not_the_follow_up(time: str, event: str) -> None:
    """Warns that ``time=`` names an event's follow-up time, and not the time of each measurement."""
    warn(
        f"time={time!r} is the follow-up time of {event!r}, and is the same in all of a subject's measurements. It "
        "should name the column that says when each was taken.",
        DataWarning,
    )


def covariate_is_not_time(part: str, column: str, time: str, remedy: str) -> None:
    """Warns that a marker's covariate is a function of time, as age is. ``remedy`` says what to write for it."""
    warn(
        f"In {part!r}, {column!r} looks like a function of {time!r} within each subject, but as a column it is "
        f"carried forward between visits. The curve then moves in steps, has no slope from it, and is forecast as if "
        f"{column!r} stood still. {remedy}",
        DataWarning,
    )


def hazard_covariate_is_not_time(part: str, column: str, row_time: str, is_at_start: bool, remedy: str) -> None:
    """Warns that a hazard's covariate is a function of ``row_time``, which is each row's start or its stop."""
    consequence = (
        f"the hazard moves in steps, and is forecast as if {column!r} stood still"
        if is_at_start
        else "it gives away when the row will end, which biases the estimates"
    )
    finding = "changes from row to row" if column == row_time else f"looks like a function of {row_time!r}"
    warn(
        f"In {part!r}, {column!r} {finding} within each subject. A column holds over its whole row, so {consequence}. "
        f"{remedy}",
        DataWarning,
    )


def time_scales_agree(
    origin: float,
    measured: tuple[float, float],
    at_risk: tuple[float, float],
    advice: str,
    end_together: Callable[[], bool],
) -> bool:
    """Returns whether the measurements and the follow-up seem to be on one time scale, and warns if they do not.

    ``measured`` and ``at_risk`` hold the first and the last time of each. ``advice`` ends the warning.
    ``end_together`` finds whether the subjects who are followed for longer are also measured for longer.
    """
    first_measured, last_measured = measured
    first_at_risk, last_at_risk = at_risk
    measured_span = last_measured - origin
    follow_up_span = last_at_risk - origin
    is_short = 0 < measured_span < _SHORT_SPAN * follow_up_span
    is_far_shorter = is_short and (measured_span < _TINY_SPAN * follow_up_span or end_together())
    may_be_screening = first_at_risk - last_measured < _SHORT_SPAN * (last_at_risk - first_at_risk)
    ends_well_before_entry = measured_span < 0.75 * (first_at_risk - origin) and not may_be_screening
    if first_measured < last_measured and (is_far_shorter or ends_well_before_entry):
        warn(
            f"The measurements end at {last_measured:.4g}, but the follow-up runs from {first_at_risk:.4g} to "
            f"{last_at_risk:.4g}. Check that the tables use the same unit and origin of time.{advice} If they do, and "
            "the markers were measured only that early, change nothing.",
            DataWarning,
        )
        return False
    return True


def rows_are_subjects(column: str) -> None:
    """Warns that each row counts as a subject, though a column that looks like an id has repeats."""
    warn(
        f"Each row counts as a subject, though {column!r} has repeats. If they are one subject's follow-up, pass "
        f"id={column!r}. If they are separate units, such as eyes, keep the rows and add "
        f"cluster({quoted(column)}) to the formula; or, for a frailty that they share, add (1 | {quoted(column)}) and "
        "name their column in Event(..., unit=).",
        DataWarning,
    )


def events_exclude_each_other(n_tied_terminal: int) -> None:
    """Warns if any subjects had two competing events at the same time."""
    if n_tied_terminal:
        warn(
            f"Terminal events compete, but {count_of(n_tied_terminal, 'subject')} had two at the same time, as when "
            "one is a composite that includes the other. Predicted risks would count them twice; fit such events "
            f"separately. If one can follow the other, as death follows progression, model the states. {STATES_ADVICE}",
            DataWarning,
        )


def text_was_seen(part: str, column: str, values: np.ndarray | Labels, fitted_levels: Sequence[Any]) -> None:
    """Warns of text in new data that the fitted data lacked, in a column that the formula compares with something."""
    if not isinstance(values, Labels):
        return
    unseen = [level for level in values.present() if level not in fitted_levels]
    if unseen:
        warn(
            f"In {part!r}, {column!r} holds {name_some(unseen)}, which the fitted data did not: they had "
            f"{name_some(fitted_levels, 12)}. The formula's comparison treats it as different from all of those.",
            DataWarning,
        )
