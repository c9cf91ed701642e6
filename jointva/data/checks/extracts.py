"""Words the warnings about slips in raw extracts, which are valid data but change the results.

design/checks/extracts/ finds them. The advice calls the user's table ``df``.
"""

from collections.abc import Sequence
from typing import Any

from ...errors import DataWarning, name_some, warn
from .context import RowLabels, in_formula


def values_are_no_codes(
    parts: Sequence[str], column: str, codes: Sequence[float], others: tuple[float, float], role: str, rows: RowLabels
) -> None:
    """Warns that a column holds ``codes`` for a missing value. ``others`` is the range of its other values.

    ``role`` is "visit" for the time of a measurement, "follow-up" for a start or a stop, and otherwise "value".
    """
    advice = {
        "value": f"replace it by NaN: df[{column!r}] = df[{column!r}].mask(df[{column!r}].isin({list(codes)})).",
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
        f"In {name_some(parts)}, {column!r} is a categorical column with {len(numbers):,} numbers as levels "
        f"({min(numbers):.4g} to {max(numbers):.4g}) in {rows}, so each level gets its own coefficient. read_spss and "
        f"read_stata give this when one code has a label. {advice} For categories, write factor({in_formula(column)}).",
        DataWarning,
    )


def rows_are_of_one_test(marker: str, response: str, column: str, levels: Sequence[Any], rows: RowLabels) -> None:
    """Warns that a marker's rows hold several tests, which a ``column`` that its formula lacks tells apart."""
    warn(
        f"In {marker!r}, {response} seems to mix several tests, which {column!r} tells apart "
        f"({name_some(levels, 8)}), in {rows}. All are taken for one marker. Give each marker the rows of its own "
        f"test, as in Marker(formula, df[df[{column!r}] == {levels[0]!r}]). If they are one test in several units, "
        f"convert them to one. If they are one test under several conditions, add {in_formula(column)} to the formula.",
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
        f"true replicates, {advice}.",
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


def tied_events_are_not_doubled(event: str, rows: RowLabels) -> None:
    """Warns of the repeated events without length, if there are any, of subjects whose other rows are repeated too."""
    if len(rows.subject):
        warn(
            f"In {event!r}, an event without time at risk comes again in {rows}, and each counts as a further event. "
            "These subjects' other rows are repeated too, as after a join. If a join is the cause, remove the "
            "repeats from the table that was joined.",
            DataWarning,
        )


def times_share_a_unit(parts: str, rows: RowLabels, evidence: str, advice: str) -> None:
    """Warns that two times seem to differ in unit. ``evidence`` is a sentence that says what suggests it."""
    warn(
        f"In {parts}, the measurements in {rows} and the follow-up seem to count time in different units. {evidence} "
        f"The times are used as they are, but must have the same unit and origin. {advice}",
        DataWarning,
    )
