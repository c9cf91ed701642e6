"""Words the warnings about the origin, and about how subjects enter the study. design/checks/ finds the faults.

Throughout, ``events`` has the names of the events that are conditioned on survival to entry, and ``end`` is the end of
their follow-up.
"""

import math
from collections.abc import Sequence
from decimal import ROUND_FLOOR, Decimal
from typing import Any

from ...errors import DataWarning, count_of, name_some, warn
from ...formula.spelling import quoted

# What Event(..., delayed_entry=False) does, for the warnings that offer it.
_UNCONDITIONED = (
    "still starts the time at risk at entry, but takes the random effects to describe the subjects who enter, with "
    "no correction for those who did not survive to do so"
)


def _rounded_down(time: float, span: float) -> str:
    """Writes a time to about a thousandth of the span, rounded down so that as the origin it is never too late."""
    unit = Decimal(10) ** math.floor(math.log10(span / 1000))
    steps = (Decimal(repr(float(time))) / unit).to_integral_value(ROUND_FLOOR)
    return f"{(steps * unit).normalize():f}"


def origin_is_near_first_entry(events: Sequence[str], origin: float, entry: float, advised: float, end: float) -> None:
    """Warns that the first ``entry`` is long after the origin.

    ``advised`` is the origin to suggest: the first entry, or a measurement just before it.
    """
    or_measurement = "" if advised == entry else " or measurement"
    warn(
        f"In {name_some(events)}, nobody enters before {entry:.6g}, yet survival to entry is conditioned on from the "
        f"origin, {origin:g}. The hazard and the random effects' curves are extrapolated over all that time, and the "
        f"estimates depend on it. There are two remedies. JointModel(..., origin={_rounded_down(advised, end - entry)})"
        f", the earliest entry{or_measurement}, takes the random effects to describe those who are event-free then, "
        f"and corrects for the selection after it. Event(..., delayed_entry=False) {_UNCONDITIONED}.",
        DataWarning,
    )


def origin_is_near_most_entries(events: Sequence[str], origin: float, entry: float, end: float) -> None:
    """Warns that all but 1% of the subjects enter at ``entry`` or later, which is long after the origin."""
    advised = _rounded_down(entry, max(end - entry, 1e-6 * (end - origin)))
    warn(
        f"In {name_some(events)}, at most 1% of the subjects enter before {entry:.6g}, yet survival to entry is "
        f"conditioned on from the origin, {origin:g}. The hazard and the random effects' curves over that time rest on "
        f"those few. Check their entry times. There are two remedies. JointModel(..., origin={advised}), with all "
        "earlier follow-up cut from the tables, takes the random effects to describe those who are event-free then. "
        f"Event(..., delayed_entry=False) {_UNCONDITIONED}.",
        DataWarning,
    )


def marker_reaches_back_to_origin(
    events: Sequence[str], marker: str, term: str | None, time: str, origin: float, entry: float, end: float
) -> None:
    """Warns that a marker's curve seems to begin at each subject's entry, but is followed back to the origin.

    ``term`` is the term of its formula that counts from entry, or None if only the measurements show it. ``entry`` is
    the earliest entry.
    """
    if term is None:
        evidence = (
            "subjects differ far less at their first visits than they would if their slopes had lasted since before "
            "entry"
        )
        remedy = (
            f"Make two changes, since neither is enough alone. Write the random effects in I({quoted(time)} - entry), "
            "with a column for the entry, and add that term to the mean. And use"
        )
    else:
        evidence = f"its formula has {term}, which counts from entry"
        remedy = "Use"
    warn(
        f"The curve of {marker!r} seems to run in time on study: {evidence}. But in {name_some(events)}, conditioning "
        f"on survival to entry follows that curve back to the origin, {origin:g}, which distorts the associations. "
        f"{remedy} Event(..., delayed_entry=False), which {_UNCONDITIONED}. Setting origin= at the earliest entry, "
        f"{_rounded_down(entry, end - entry)}, is the remedy only for a curve that holds before each subject's entry "
        "too.",
        DataWarning,
    )


def area_reaches_back_to_origin(event: str, association: str, term: str, origin: float) -> None:
    """Warns that an area() association integrates from the origin a marker whose ``term`` counts from entry."""
    warn(
        f"In {event!r}, {association} integrates its marker from the origin, {origin:g}. But the marker's formula has "
        f"{term}, which counts from entry, so the area takes in a curve from before it began. Neither origin= nor "
        "delayed_entry=False mends that. Use time on study as the time scale, with the entry time as a covariate.",
        DataWarning,
    )


def first_gap_is_known(event: str, n_late_entries: int, origin: float, start: str) -> None:
    """Warns that on gap time, without ``previous=``, the first gap of those who enter late counts from their entry."""
    warn(
        f"In {event!r}, {count_of(n_late_entries, 'subject')} enter after the origin, {origin:g}, and the clock of "
        "their first gap starts at entry, as if they had an event then. If it started earlier, the baseline is biased. "
        "Give Event(..., previous=) a column with the time of each subject's last event before entry. If the clock "
        f"does start at entry, give it a column that holds the entry itself ({start}).",
        DataWarning,
    )


def subjects_enter_in_first_state(id_column: str, ids: Sequence[Any]) -> None:
    """Warns of the subjects with these ids, if there are any, who enter after the origin and in a later state."""
    if ids:
        warn(
            f"{count_of(len(ids), 'subject')} ({id_column} {name_some(ids)}) enter after the origin in a later state. "
            "Reaching it and surviving in it depend on the random effects, but the likelihood does not condition on "
            "that, which can bias the markers' means and the associations. Leave these subjects out of every table, "
            "the markers' included. Those who enter in the first state give a valid analysis of all the transitions.",
            DataWarning,
        )


def time_at_risk_is_observed(event: str, origin: float, evidence: str, outcome: str | None) -> None:
    """Warns that a formula without a start seems to count immortal time.

    ``evidence`` is a clause that says what suggests it. ``outcome`` is the stop and the status as written, if the
    formula can take a start before them.
    """
    remedy = (
        "Only if everyone's follow-up begins at the same time, set origin= at that time; measurements before it are "
        "kept."
    )
    if outcome is None:
        remedy += " Otherwise use the time since each subject's entry, with the entry time as a covariate."
    else:
        remedy = (
            f"If subjects enter at different times, as on the scale of age, write Surv(entry, {outcome}). {remedy} If "
            f"they all were at risk from the origin, say so with Surv({origin:.15g}, {outcome})."
        )
    warn(
        f"In {event!r}, the formula has no start, so everyone is at risk from the origin, {origin:g}. But {evidence}. "
        f"Time in which no event could have been recorded is immortal time, and makes the risks too low. {remedy}",
        DataWarning,
    )
