"""Codes categorical outcomes, such as statuses and binary or ordinal responses, in the columns of a table.

An expression such as ``status == 'dead'`` has no inverse. So it is evaluated on a small table of possible codes, and
each category takes the first row of that table which gives it.
"""

from collections.abc import Collection, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ..data.source import OutcomeExpression
from ..data.tables import Table
from ..errors import FormulaError, name_some
from ..formula.expressions import Frame
from ..formula.labels import as_labels, plain_value
from .study_design import columns_at

_MAX_OBSERVED_CODES = 10_000


def _observed_codes(table: Table, columns: list[str], required: list[str]) -> Table:
    """Returns the distinct rows of some columns that have the ``required`` ones, the commonest first."""
    complete = np.flatnonzero(~table.missing(required))
    combination = np.zeros(len(complete), dtype=np.intp)  # a number for each distinct row, in order of appearance
    for column in columns:
        codes, values = pd.factorize(table.series(column), use_na_sentinel=False)
        combination, _ = pd.factorize(combination * len(values) + codes[complete])
    _, first, counts = np.unique(combination, return_index=True, return_counts=True)
    rows = complete[first[np.argsort(-counts, kind="stable")]]
    return Table(pd.DataFrame(columns_at(table, columns, rows[:_MAX_OBSERVED_CODES])))


def _constants_beside(column: str, outcomes: Sequence[OutcomeExpression]) -> list[Any]:
    """Returns the constants that a column meets in the outcomes, such as 'dead' in ``status == 'dead'``."""
    nodes = [node for outcome in outcomes for node in outcome.expression.walk() if node.variables == {column}]
    constants = []
    for node in nodes:
        for argument in (*node.arguments, *node.keywords.values()):
            if argument.constant is not None:
                constants += [plain_value(value) for value in np.ravel(argument.constant)]
    return constants


def _plausible_values(
    column: str, outcomes: Sequence[OutcomeExpression], levels: Sequence[Any], other_text: str
) -> np.ndarray | pd.Categorical:
    """Returns values to try for a column, best first: the levels, the constants that it meets, and some others."""
    constants = _constants_beside(column, outcomes)
    if any(isinstance(level, str) for level in levels):
        return pd.Categorical(levels, levels, ordered=True)

    texts = [value for value in constants if isinstance(value, str)]
    if texts:
        return np.array(list(dict.fromkeys([*texts, other_text])), dtype=object)

    # Adding 0 turns a boolean into a number.
    numbers = [value + 0 for value in constants if isinstance(value, int | float) and np.isfinite(value)]
    neighbours = [value + step for value in numbers for step in (-1, 1)]
    neighbours.sort(key=lambda value: (value < 0, value))  # negative codes are the last resort
    if not numbers:
        numbers = [0, 1]
    return np.array(list(dict.fromkeys([*levels, *numbers, *neighbours])))


def _tables_of_codes(
    outcomes: Sequence[OutcomeExpression],
    columns: list[str],
    observed_table: Table | None,
    levels: Sequence[Any],
    other_text: str,
) -> Iterator[Table]:
    """Yields the observed codes, if there are any, and then every combination of the columns' plausible values."""
    required = [column for outcome in outcomes for column in outcome.required]
    if observed_table is not None:
        yield _observed_codes(observed_table, columns, required)
    values = [_plausible_values(column, outcomes, levels, other_text) for column in columns]
    for position, column in enumerate(columns):
        if column not in required:  # the formula asks whether it is missing, as in !is.na(died)
            values[position] = pd.Series(values[position]).reindex(range(len(values[position]) + 1)).array
    combinations = np.array(list(product(*(range(len(column_values)) for column_values in values))))
    yield Table(pd.DataFrame({column: values[i][combinations[:, i]] for i, column in enumerate(columns)}))


def _matching_rows(
    codes: Table, outcomes: Sequence[OutcomeExpression], categories: Sequence[Sequence[Any]]
) -> np.ndarray:
    """Returns whether each row of codes gives each category, as (categories, rows)."""
    frame = codes.frame(codes.columns, np.arange(len(codes)))
    evaluated = [as_labels(outcome.expression(frame)) for outcome in outcomes]
    matches = []
    for targets in categories:
        by_outcome = [values.positions([target]) == 0 for values, target in zip(evaluated, targets, strict=True)]
        matches.append(np.all(by_outcome, axis=0))
    return np.array(matches)


def encode_categories(
    outcomes: Sequence[OutcomeExpression],
    categories: Sequence[Sequence[Any]],
    drawn: np.ndarray,
    settled: Collection[str],
    observed_table: Table | None,
    other_text: str,
    levels: Sequence[Any] = (),
) -> Frame:
    """Returns columns under which the outcomes show the category that was drawn for each row.

    Parameters
    ----------
    outcomes : the expressions, which may share columns.
    categories : for each category, the value that each outcome takes in it.
    drawn : each row's category, or -1 where the columns are to be missing.
    settled : the columns that already have values, which the outcomes therefore may not use.
    observed_table : a table whose codes are used if they cover every category that was drawn.
    other_text : the text to write for "none of the texts in the formulas".
    levels : the levels of an ordinal response.
    """
    labels = " and ".join(dict.fromkeys(outcome.label for outcome in outcomes))
    columns = sorted({column for outcome in outcomes for column in outcome.columns})
    taken = [column for column in columns if column in settled]
    if taken:
        raise FormulaError(
            f"{labels} uses {name_some(taken)}, which is also a covariate or another outcome. "
            "Give it a column of its own."
        )

    for codes in _tables_of_codes(outcomes, columns, observed_table, levels, other_text):
        matches = _matching_rows(codes, outcomes, categories)
        n_codes = matches.sum(axis=1)  # by category
        if (n_codes[drawn[drawn >= 0]] > 0).all():
            row_of_category = np.append(matches.argmax(axis=1), -1)  # there is no row -1, so it reindexes as missing
            rows = row_of_category[drawn]
            return {column: codes.series(column).reindex(rows).array for column in columns}
    raise FormulaError(
        f"no values of {name_some(columns)} were found for every outcome of {labels}. Write each as a column "
        "of its own, or as a comparison such as status == 'dead'."
    )
