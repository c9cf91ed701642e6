"""Checks an event's status: how it is coded, and that it does not flag the censored rows in place of the events.

A ``label`` is an expression as the user wrote it.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from ...errors import DataError, DataWarning, name_some, warn
from ...formula.expressions import Frame
from ...formula.labels import Labels, as_labels
from .context import RowLabels

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")  # one word of a name in snake_case, camelCase or capitals
_NO_EVENT = {"censored", "alive", "survived", "survivor", "surviving", "living", "eventfree", "noevent"}
_FILLERS = {"is", "was", "still", "right", "flag", "fl", "ind", "indicator", "yn", "at", "end", "last", "patient"}
_NEGATIONS = {"not", "non", "un", "no"}
_CENSORING = re.compile(r"(?!un|no).*cens(or.*|ure.*|ind.*|fl.*)?")  # as in cens, oscens and censoring; not census
_NO = {"no", "n", "false", "f", "0", "none"}
_UNKNOWN_CODES = {-999, -99, -9, 9, 88, 99, 888, 999}
_MOST_CAUSES = 10

FlagKind = Literal["cdisc", "no event", "either"]


@lru_cache(maxsize=256)
def kind_of_flag(name: str) -> FlagKind | None:
    """Returns what a column's name says of censoring, or None if it says nothing.

    CDISC's CNSR is 0 for an event. A name such as ``alive`` says that true is no event. One such as ``cens`` is in use
    with either coding.
    """
    words = [word.lower() for word in _WORD.findall(name)]
    words = [word for word in words if word not in _FILLERS]
    if "".join(words) in _NO_EVENT:
        return "no event"
    if _NEGATIONS.intersection(words):
        return None
    if any("cnsr" in word for word in words):
        return "cdisc"
    if any(_CENSORING.fullmatch(word) or word in ("alive", "survived") for word in words):
        return "either"
    return None


def means_no(flag: Any) -> bool:
    """Returns whether a flag's value is 0, false, "N" or the like."""
    return str(flag).strip().lower() in _NO


def _means_no_event(level: Any) -> bool:
    """Returns whether a status is text that says that there was no event, as "Alive" and "0:LIVING" do."""
    return isinstance(level, str) and (means_no(level) or kind_of_flag(level) is not None)


def _likely_events(label: str, statuses: Sequence[Any]) -> list[Any]:
    """Returns the statuses that probably mean an event, for the examples in a message."""
    if label.replace(".", "_").strip("`").isidentifier() and kind_of_flag(label) in ("cdisc", "no event"):
        unflagged = [status for status in statuses if means_no(status)]
        if unflagged:
            return unflagged
    known = [status for status in statuses if status not in _UNKNOWN_CODES] or list(statuses)
    events = [status for status in known if not _means_no_event(status)]
    if len(events) == len(known):  # then the lowest status is taken to mean censoring
        events = known[1:]
    return events or known


def event_code(label: str, values: np.ndarray | Labels, times: str) -> int:
    """Returns the status that means an event: 1 among 0/1 or booleans, and 2 among R's 1/2. Other codings are refused.

    ``label`` is the status as written, and ``times`` the arguments of Surv() that come before it.
    """
    statuses = as_labels(values).present()
    if set(statuses) <= {0, 1}:
        return 1
    if set(statuses) == {1, 2}:
        return 2

    fault = f"the status {label} has the values {name_some(statuses, 10)}, but must be 0/1, boolean or 1/2."
    if any(isinstance(status, float) for status in statuses) and len(statuses) > _MOST_CAUSES:
        raise DataError(
            f"{fault} It looks like a time. The status comes last, as in Surv(stop, event) and Surv(start, stop, "
            "event). For an event between two times, write Surv(left, right, type='interval2')."
        )
    flags = [word for word in re.findall(r"[\w.]+", label) if kind_of_flag(word) == "cdisc"]
    if flags and not any(isinstance(status, str) for status in statuses):
        raise DataError(
            f"{fault} In CDISC's ADaM, {flags[0]} is 0 for an event, and 1, 2, ... for the reasons of censoring. "
            f"Write Surv({times}, {flags[0]} == 0)."
        )

    events = _likely_events(label, statuses)
    examples = [f"Surv({times}, {label} == {status!r})" for status in events[:2]]
    advice = f"Say which one is the event: if it is {events[0]!r}, write {examples[0]}."
    if len(events) > 1:
        advice += (
            f' For competing events give one formula for each, as in events={{"a": "{examples[0]} ~ ...", '
            f'"b": "{examples[1]} ~ ..."}}.'
        )
    else:
        advice += " For competing events give one formula for each."
    unknown = [status for status in statuses if status in _UNKNOWN_CODES]
    if unknown:
        advice += f" If {name_some(unknown)} means unknown, first replace it by NaN, or it will count as censoring."
    raise DataError(f"{fault} {advice}")


def status_is_coded(label: str, values: np.ndarray | Labels, code: int) -> np.ndarray:
    """Returns whether each status is an event. It must be ``code`` for an event, or one less for censoring."""
    if isinstance(values, np.ndarray) and values.dtype == bool and code == 1:
        return values
    if isinstance(values, np.ndarray) and values.dtype.kind == "f" and values.ndim == 1:
        is_event = values == code
        if (is_event | (values == code - 1)).all():
            return is_event
    labels = as_labels(values)
    positions = labels.positions([code - 1, code])
    if (positions < 0).any():
        invalid = labels[positions < 0].present() or [np.nan]
        raise DataError(
            f"the status {label} is coded as {code - 1} and {code}, but has the values {name_some(invalid, 10)}."
        )
    return positions == 1


def some_events_occur(label: str, status: np.ndarray, columns: Frame) -> None:
    """Refuses a status that is never true, and shows what the ``columns`` that it reads do hold."""
    if not status.any():
        contents = "; ".join(
            f"{name!r} holds {name_some(as_labels(values).present(), 12)}" for name, values in columns.items()
        )
        raise DataError(f"there are no events: {label} is never true. {contents}.")


def status_is_no_censoring_flag(
    event: str, column: str, unflagged: Any, kind: FlagKind, times: str, rows: RowLabels
) -> None:
    """Warns that the ``rows`` which count as events are those that a column, by its name, flags as censored.

    ``column`` is as a formula writes it, and ``unflagged`` is its value in the other rows. ``times`` has the arguments
    of Surv() that come before the status.
    """
    mended = f"Surv({times}, {column} == {unflagged!r})"
    as_it_is = f"If the flagged rows are the events, say so with Surv({times}, {column} == 1)."
    advice = {
        "cdisc": f"But in CDISC's ADaM, {column} is 0 for an event, and 1 or more for censoring. Write {mended}. To "
        "model the censoring itself, give the column another name.",
        "no event": f"But its name says that they had no event. Write {mended}. {as_it_is}",
        "either": f"A column of that name may flag censoring, though in several of R's data sets it is 1 for an event. "
        f"If it flags censoring, write {mended}. {as_it_is}",
    }
    warn(f"In {event!r}, the events are taken to be the {rows} that {column} flags. {advice[kind]}", DataWarning)
