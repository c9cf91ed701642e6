"""Words the warnings about slips in raw extracts, which are valid data but change the results.

design/checks/extracts/ finds them. The advice calls the user's table ``df``.
"""

from collections.abc import Sequence
from typing import Any

from ...errors import DataWarning, name_some, warn
from ...formula.spelling import quoted
from .context import RowLabels


def _masking(column: str, codes: Sequence[float]) -> str:
    """Returns the statement that makes a column's codes missing."""
    return f"df[{column!r}] = df[{column!r}].mask(df[{column!r}].isin({list(codes)}))"


def values_are_no_codes(
    parts: Sequence[str], column: str, codes: Sequence[float], others: tuple[float, float], role: str, rows: RowLabels
) -> None:
    """Warns that a column holds ``codes`` for a missing value. ``others`` is the range of its other values.

    ``role`` is "visit" for the time of a measurement, "follow-up" for a start or a stop, "right end" for that of
    a censoring interval, and otherwise "value".
    """
    advice = {
        "value": f"replace it by NaN: {_masking(column, codes)}.",
        "right end": f"or for no event, replace it by NaN: {_masking(column, codes)}.",
        "visit": f"fill in the true times, or remove those rows: df = df[~df[{column!r}].isin({list(codes)})].",
        "follow-up": "fill in the true times. Where it stands for no event, that is the end of the subject's "
        "follow-up. Remove a row from the event's table only if its time is unknown.",
    }
    warn(
        f"In {name_some(parts)}, {column!r} is {' or '.join(map(str, codes))} in {rows}, which stands out from its "
        f"other values, {others[0]:.4g} to {others[1]:.4g}. It is used as a number. If it is a code for a missing "
        f"value, {advice[role]}",
        DataWarning,
    )


def status_is_known(events: Sequence[str], column: str, codes: Sequence[float], rows: RowLabels) -> None:
    """Warns that a status column holds ``codes`` for unknown, which the formula takes for an outcome."""
    warn(
        f"In {name_some(events)}, {column!r} is {' or '.join(map(str, codes))} in {rows}, and counts as a known "
        f"outcome. If it is a code for a missing value, censor those subjects when they were last known to be free of "
        f"the event. If that time is unknown too, replace the code by NaN: {_masking(column, codes)}. If it means "
        "censoring, recode it as that.",
        DataWarning,
    )


def categories_are_no_numbers(parts: Sequence[str], column: str, levels: Sequence[Any], rows: RowLabels) -> None:
    """Warns that a covariate is a categorical column whose levels are the values of a quantity."""
    numbers = [level for level in levels if not isinstance(level, str)]
    texts = [level for level in levels if isinstance(level, str)]
    advice = f"For a quantity, convert it: df[{column!r}] = pd.to_numeric(df[{column!r}].astype(object)"
    if texts:
        advice += (
            f", errors='coerce'). That makes {name_some(texts)} missing. If such a label stands for a true value, read "
            "the file again with convert_categoricals=False instead."
        )
    else:
        advice += ")."
    warn(
        f"In {name_some(parts)}, {column!r} is text or categories, with {len(numbers):,} numbers as levels "
        f"({min(numbers):.4g} to {max(numbers):.4g}) in {rows}, so each level gets its own coefficient. read_spss and "
        f"read_stata give this when one code has a label. {advice} For categories, write factor({quoted(column)}).",
        DataWarning,
    )


def rows_are_of_one_test(marker: str, response: str, column: str, levels: Sequence[Any], rows: RowLabels) -> None:
    """Warns that a marker's rows hold several tests, which a ``column`` that its formula lacks tells apart."""
    warn(
        f"In {marker!r}, {response} seems to mix several tests, which {column!r} tells apart "
        f"({name_some(levels, 8)}), in {rows}. All are taken for one marker. Give each marker the rows of its own "
        f"test, as in Marker(formula, df[df[{column!r}] == {levels[0]!r}]). If they are one test in several units, "
        f"convert them to one. If they are one test under several conditions, add {quoted(column)} to the formula.",
        DataWarning,
    )


def visits_are_of_one_test(marker: str, response: str, rows: RowLabels) -> None:
    """Warns that a marker's rows hold several tests, though no column was found that tells them apart."""
    warn(
        f"In {marker!r}, {response} seems to mix several tests in {rows}: a subject's values at one time differ more "
        "than they change from one time to the next. All are taken for replicates of one marker. Go back to the table "
        "that says which test each row is, and give each marker the rows of its own test.",
        DataWarning,
    )


def measurements_are_not_doubled(markers: Sequence[str], key: Sequence[str], shared: bool, rows: RowLabels) -> None:
    """Warns that some ``rows`` repeat an earlier measurement in all the columns ``key``.

    ``shared`` says that another part needs the rows of the table that the advice removes.
    """
    distinct = f"df.drop_duplicates({list(key)})"
    advice = f"give the marker a table without them: Marker(formula, {distinct})" if shared else f"use df = {distinct}"
    warn(
        f"In {name_some(markers)}, the same subject, time and value come again in {rows}, as after a join that found "
        f"several matches. Each counts as a new measurement, which understates the measurement error. Unless they are "
        f"true replicates, {advice}. That keeps the first of each, so check that they agree in the covariates.",
        DataWarning,
    )


def subjects_are_not_doubled(events: Sequence[str], column: str, rows: RowLabels) -> None:
    """Warns that each row counts as a subject, though ``rows`` repeat an earlier one's id and outcome."""
    warn(
        f"In {name_some(events)}, each row counts as a subject, but the same {column!r} and outcome come again in "
        f"{rows}, as after a join. That makes the standard errors too small. To count each subject once, pass "
        f"id={column!r}.",
        DataWarning,
    )


def rows_are_of_one_endpoint(events: Sequence[str], column: str, levels: Sequence[Any], rows: RowLabels) -> None:
    """Warns that each row counts as a subject, though the ``rows`` are of several endpoints, which ``column`` names."""
    warn(
        f"In {name_some(events)}, each row counts as a subject, but there are rows for each {column!r} "
        f"({name_some(levels)}), and an earlier subject comes again in {rows}. All are taken for one endpoint. Keep "
        f"the rows of one, as in df[df[{column!r}] == {levels[0]!r}].",
        DataWarning,
    )


def tied_events_are_not_doubled(event: str, rows: RowLabels) -> None:
    """Warns of the repeated events without length, if there are any, of subjects whose other rows are repeated too."""
    if len(rows.subject):
        warn(
            f"In {event!r}, an event without time at risk comes again in {rows}, and each counts as a further event. "
            "These subjects' other rows are repeated too, as after a join. If a join is the cause, remove the "
            "repeats from the table that was joined.",
            DataWarning,
        )


def times_share_a_unit(parts: Sequence[str], evidence: str, advice: str) -> None:
    """Warns that the parts' times seem to differ in unit. ``evidence`` is a sentence that says what suggests it."""
    warn(
        f"The times of {name_some(parts, 10)} seem to be in different units. {evidence} The times are used as they "
        f"are, but must have the same unit and origin. {advice}",
        DataWarning,
    )
