"""Checks across the parts, and of the model's size."""

from collections.abc import Sequence

from ...errors import DataError, DataWarning, count_of, name_some, warn
from .context import RowLabels


def subjects_have_event_rows(event: str, rows: RowLabels) -> None:
    if len(rows.subject):
        warn(
            f"{count_of(len(rows.subject), 'subject')} with measurements but no row for the event {event!r} ({rows.who}) "
            "contribute nothing to it. Their measurements are used.",
            DataWarning,
        )


def measurements_precede_the_end(rows: RowLabels) -> None:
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
    if not weight > 0:
        raise DataError(f"weights= gives no weight to any measurement or event of {part!r}.")


def within_limit(what: str, size: float, limit: int, advice: str = "") -> None:
    if size > limit:
        raise DataError(f"The model has {int(size):,} {what}; the limit is {limit:,}.{advice}")


def fits_in_memory(needed: float, available: float) -> None:
    if needed > available:
        raise DataError(
            f"The fit needs about {needed / 1e9:,.1f} GB of memory, but the limit here is {available / 1e9:,.1f} GB. "
            "Use fewer time-varying columns, knots or subjects; or give Dask DataFrames and fit on a cluster."
        )
