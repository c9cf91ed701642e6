"""Words the errors about a subject's rows that contradict each other. data/disagreements.py finds the likely cause."""

from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ...errors import DataError, name_some
from ...formula.expressions import Frame
from ...formula.labels import Labels, plain_value
from ..runs import differs_from_previous
from .context import RowLabels

_MOST_EXAMPLES = 3
_IF_CAUSES = "If the rows are for different causes, give each cause its own formula, with rows for every subject."
_IF_UNITS = "If they are for units such as eyes or teeth, name the column that tells those apart in Event(..., unit=)."


class Stacking(NamedTuple):
    """A column by which each subject has several rows for the same time at risk."""

    column: str
    levels: list[Any]
    ends_together: bool  # whether a subject's follow-up ends at one time under all the levels, as competing risks do
    unit: str  # the column that names the units, if that is what the levels are; a covariate only if no other will do


def two_values(first: Any, second: Any) -> str:
    """Writes two values that differ, with enough digits to show it."""
    values = [plain_value(first), plain_value(second)]
    texts = [f"{value:.6g}" if isinstance(value, float) else repr(value) for value in values]
    if texts[0] == texts[1]:
        texts = [repr(value) for value in values]
    return " and ".join("a missing value" if text in ("nan", "None") else text for text in texts)


def differing_values(frame: Frame, is_conflict: np.ndarray, rows: RowLabels) -> str:
    """Shows how some rows differ from the row before, as in "id 4 has age 51 and 15".

    ``is_conflict`` has an entry for each row but the first. Each column that differs gets at least one example.
    """
    positions_by_column = {
        column: np.flatnonzero(is_conflict & differs_from_previous(values)) + 1 for column, values in frame.items()
    }
    differing = {column: positions for column, positions in positions_by_column.items() if len(positions)}
    examples = []
    for column, positions in list(differing.items())[: 2 * _MOST_EXAMPLES]:
        first_of_each_subject = positions[np.unique(rows.subject[positions], return_index=True)[1]]
        for position in first_of_each_subject[: max(_MOST_EXAMPLES // len(differing), 1)]:
            pair = frame[column][position - 1 : position + 1]
            values = pair.objects() if isinstance(pair, Labels) else pair
            examples.append(f"{rows[position : position + 1].who} has {column} {two_values(*values)}")
    return "; ".join(examples)


def stacking_advice(stacking: Stacking, outcome: str) -> str:
    """Says what to do with rows that are stacked by cause, endpoint or unit. ``outcome`` is the Surv() as written."""
    column, levels, ends_together, unit = stacking
    selections = [f"df[df[{column!r}] == {level!r}]" for level in levels[:2]]
    parts = [
        f'{str(level)!r}: Event("{outcome} ~ ...", {selection})'
        for level, selection in zip(levels, selections, strict=False)
    ]
    cause = f"The table has rows for each {column!r} ({name_some(levels)})."
    competing = (
        f"If these are competing causes, give each cause its own formula and rows, without {column!r} among the "
        f"terms: events={{{', '.join(parts)}}}."
    )
    endpoints = (
        f"If they are separate endpoints, keep the rows of one, as in {selections[0]}; where one can follow another, "
        "Event(..., transition=) models them together. If they are units such as eyes, each at risk once, name their "
        f"column in unit=, as in Event(..., unit={unit!r})."
    )
    return f"{cause} {competing} {endpoints}" if ends_together else f"{cause} {endpoints} {competing}"


def repeats_advice(differing: Sequence[str], stop: str, status: str, recurrent: bool) -> str:
    """Says what to do where the rows of a formula without a start differ in the columns ``differing``."""
    start_stop = "give start-stop rows and write Surv(start, stop, event)"
    if recurrent:
        return f"For recurrent events, {start_stop}, where each row starts at the subject's previous stop."
    if stop in differing:
        return (
            f"{stop} must be the end of the subject's whole follow-up. If a join gave a subject several records, keep "
            f"the right one. {_IF_CAUSES} {_IF_UNITS} If each row is a period of follow-up, {start_stop}."
        )
    if status in differing:
        return (
            "The status must say how the whole follow-up ended. If only the last visit has the event, give every row "
            f"of the subject that last status. {_IF_CAUSES} {_IF_UNITS} If each row is a period of follow-up, "
            f"{start_stop}."
        )
    return (
        "For a covariate's value at baseline, give every row of the subject that value. If a join gave a subject "
        f"several records, keep the right one. For covariates that change, {start_stop}."
    )


def overlap_advice(have_same_times: bool, have_same_start: bool) -> str:
    """Says what to do with start-stop rows that overlap. The arguments describe all the pairs that do."""
    if have_same_times:
        return (
            "These rows have the same start and stop, as after a join that found several matches. Keep the right one. "
            f"{_IF_CAUSES} {_IF_UNITS}"
        )
    if have_same_start:
        return (
            "If the rows give only the entry and each event's time, start each at the subject's previous stop. "
            f"{_IF_UNITS}"
        )
    return f"Correct the times. {_IF_UNITS}"


def refuse_disagreeing_repeats(columns: Sequence[str], rows: RowLabels, examples: str, advice: str) -> NoReturn:
    """Raises the error for rows of a formula without a start that differ from the subject's previous row."""
    raise DataError(
        f"a subject's rows disagree in {name_some(columns, 10)}: {rows}. For example, {examples}. With "
        f"Surv(stop, event) they must repeat the same values. {advice}"
    )


def refuse_overlapping_rows(columns: Sequence[str], rows: RowLabels, examples: str, advice: str) -> NoReturn:
    """Raises the error for start-stop rows that overlap the previous one, from which they differ in ``columns``."""
    raise DataError(
        f"start-stop rows overlap in {rows}, and disagree in {name_some(columns, 10)}. For example, {examples}. Each "
        f"must start at or after the end of the subject's previous one. {advice}"
    )
