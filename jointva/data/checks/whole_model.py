"""Checks that a model's parts agree with each other, and that the model is not too large."""

from collections.abc import Sequence

from ...errors import DataError, DataWarning, FormulaError, count_of, name_some, warn
from .context import RowLabels


def part_names_are_distinct(names: Sequence[str]) -> None:
    """Refuses a model in which two parts have the same name."""
    for name in names:
        if names.count(name) > 1:
            raise FormulaError(
                f"Two parts are named {name!r}. Give each its own name with a dict, as in "
                "events={'death': ..., 'transplant': ...}."
            )


def subjects_have_event_rows(event: str, rows: RowLabels) -> None:
    """Warns of the subjects, if there are any, who have measurements but no row for an event."""
    if len(rows.subject):
        warn(
            f"{count_of(len(rows.subject), 'subject')} with measurements but no row for the event {event!r} "
            f"({rows.who}) contribute nothing to it. Their measurements are used. If the table lists only those who "
            "had the event, add a censored row for each of the others, or the risks will be too high.",
            DataWarning,
        )


def measurements_precede_the_end(rows: RowLabels) -> None:
    """Warns of the rows of measurements, if there are any, that come after the subject's follow-up."""
    if len(rows.subject):
        warn(
            f"Measurements in {rows} come after the subject's terminal event or end of follow-up. They are kept; "
            "check that the tables use the same unit and origin of time.",
            DataWarning,
        )


def measurements_follow_origin(markers: Sequence[str], rows: RowLabels, earliest: float, origin: float) -> None:
    """Warns of the rows of measurements before the origin, which are often meant, but may be on another time scale."""
    if len(rows.subject):
        warn(
            f"In {name_some(markers)}, measurements in {rows} are before the origin, {origin:g}; the earliest is at "
            f"{earliest:g}. They are kept, and add no time at risk. That is right for screening or earlier records, so "
            "leave origin= as it is. Otherwise check that the tables count time from the same point.",
            DataWarning,
        )


def part_has_weight(part: str, weight: float) -> None:
    """Refuses a part whose measurements or events have a total weight of zero."""
    if not weight > 0:
        raise DataError(f"weights= gives no weight to any measurement or event of {part!r}.")


def within_limit(what: str, size: float, limit: int, advice: str = "") -> None:
    """Refuses a model that has more than ``limit`` of something, which ``what`` names in the plural."""
    if size > limit:
        raise DataError(f"The model has {int(size):,} {what}; the limit is {limit:,}.{advice}")


def fits_in_memory(needed: float, available: float) -> None:
    """Refuses a fit that needs more bytes of memory than are available."""
    if needed > available:
        raise DataError(
            f"The fit needs about {needed / 1e9:,.1f} GB of memory, but the limit here is {available / 1e9:,.1f} GB. "
            "Use fewer time-varying columns, knots or subjects; or give Dask DataFrames and fit on a cluster."
        )
