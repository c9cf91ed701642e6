"""Checks for what is valid, but is seldom meant."""

from collections.abc import Sequence
from typing import Any

from ...errors import DataWarning, FormulaError, count_of, name_some, warn
from ...formula.labels import Labels


def outcome_is_no_covariate(columns: Sequence[str], time: str) -> None:
    if columns:
        raise FormulaError(
            f"{columns[0]!r} is when the follow-up ends, so as a covariate it would predict itself. For the baseline "
            f"or an effect that varies with time, write {time!r}, which is the running time."
        )


def time_is_not_the_follow_up(time: str, event: str) -> None:
    warn(
        f"time={time!r} is the follow-up time of {event!r}, and is the same in all of a subject's measurements. It "
        "should name the column that says when each was taken.",
        DataWarning,
    )


def covariate_is_not_time(part: str, column: str, time: str, remedy: str) -> None:
    warn(
        f"In {part!r}, {column!r} looks like a function of {time!r} within each subject, but as a column it is "
        f"carried forward between visits. The curve then moves in steps, has no slope from it, and is forecast as if "
        f"{column!r} stood still. {remedy}",
        DataWarning,
    )


def hazard_covariate_is_not_time(part: str, column: str, row_time: str, is_at_start: bool, remedy: str) -> None:
    consequence = (
        f"the hazard moves in steps, and is forecast as if {column!r} stood still"
        if is_at_start
        else "it gives away when the row will end, which biases the estimates"
    )
    warn(
        f"In {part!r}, {column!r} looks like a function of {row_time!r} within each subject. A column holds over its "
        f"whole row, so {consequence}. {remedy}",
        DataWarning,
    )


def time_scales_agree(origin: float, measured: tuple[float, float], at_risk: tuple[float, float]) -> bool:
    """Whether they do, judged by the first and last times of the measurements and of the follow-up. If not, warns."""
    reach = measured[1] - origin
    if measured[0] < measured[1] and (reach < 0.02 * (at_risk[1] - origin) or reach < 0.75 * (at_risk[0] - origin)):
        warn(
            f"The measurements end at {measured[1]:.4g}, but the follow-up runs from {at_risk[0]:.4g} to "
            f"{at_risk[1]:.4g}. Check that the tables use the same unit and origin of time.",
            DataWarning,
        )
        return False
    return True


def rows_are_subjects(column: str) -> None:
    warn(
        f"Each row counts as a subject, though {column!r} has repeats. If they belong together, pass id={column!r}.",
        DataWarning,
    )


def events_exclude_each_other(n_tied_terminal: int) -> None:
    if n_tied_terminal:
        warn(
            f"Terminal events compete, but {count_of(n_tied_terminal, 'subject')} had two at the same time, as when one is a "
            "composite that includes the other. Predicted risks would count them twice; fit such events separately.",
            DataWarning,
        )


def text_was_seen(part: str, column: str, values: Any, known: Sequence[Any]) -> None:
    if isinstance(values, Labels) and (unseen := [level for level in values.present() if level not in known]):
        warn(
            f"In {part!r}, {column!r} holds {name_some(unseen)}, which the fitted data did not: they had {name_some(known, 12)}. "
            "The formula's comparison treats it as different from all of those.",
            DataWarning,
        )
