"""Lets a part use a column that only another part's table has, if it holds one value for each subject.

The column is copied into the part's `Table`, so all later steps find it there. The user's tables are not changed.
"""

from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd

from ..errors import DataError, DataWarning, name_some, warn
from ..formula.associations import holds_association
from ..formula.functions import CONSTANTS
from ..formula.names import column_of
from ..formula.spelling import quoted
from ..formula.syntax import Node
from . import checks
from .definitions import PartDefinition, is_marker
from .source import PartTable
from .tables import Table, factorize


class VariesWithinSubjectError(DataError):
    """A column cannot be borrowed, because a subject has several values in it."""


def _right_side_factors(definition: PartDefinition) -> list[Node]:
    """Returns the factors and offsets right of the tilde that read columns, which associations and groups do not."""
    formula = definition.formula
    terms = list(formula.terms)
    if is_marker(definition):
        terms += [term for block in formula.random_blocks for term in block]
        terms += definition.options.sigma_terms
    else:
        terms += formula.associations
        if formula.strata is not None:
            terms.append((formula.strata,))
    factors = dict.fromkeys(factor for term in terms for factor in term if not holds_association(factor))
    return [*factors, *formula.offsets]


def _columns_named(node: Node, columns: Collection[str]) -> list[str]:
    """Returns those of the columns that an expression names. T, pi and their like are taken for the constants."""
    names = [inner.label for inner in node.walk() if inner.kind == "name"]
    found = [column_of(name, columns) for name in names if name not in CONSTANTS]
    return [column for column in found if column is not None]


def _columns_elsewhere(own_columns: Collection[str], tables: Iterable[Table]) -> set[str]:
    """Returns the names of the tables' columns, less a part's own."""
    return {column for table in tables for column in table.columns if column not in own_columns}


def columns_to_borrow(definitions: Sequence[PartDefinition], tables: Sequence[Table], time: str) -> list[list[str]]:
    """Returns, for each part, the columns that it uses and that only other tables have. It looks at no row.

    The arguments of Surv() are never borrowed. A response borrows only beside a column of its own, as in
    ``I(y - baseline)``, and never from another marker's table. In an expression of the part's own columns, a
    variable of the caller's goes before another table's column.
    """
    distinct_tables = set(tables)
    if len(distinct_tables) == 1:
        return [[] for _ in definitions]
    marker_tables = {table for definition, table in zip(definitions, tables, strict=True) if is_marker(definition)}

    by_part = []
    for definition, table in zip(definitions, tables, strict=True):
        own_columns = {*table.columns, time}
        elsewhere = _columns_elsewhere(own_columns, distinct_tables)
        beside_own_column = elsewhere.difference(definition.scope)
        wanted = []
        for factor in _right_side_factors(definition):
            wanted += _columns_named(factor, beside_own_column if _columns_named(factor, own_columns) else elsewhere)

        if is_marker(definition):
            wanted += [column for column in definition.options.limit_columns if column in elsewhere]
            response = definition.formula.response
            if _columns_named(response, own_columns):
                of_events = _columns_elsewhere(own_columns, distinct_tables - marker_tables)
                wanted += _columns_named(response, of_events & beside_own_column)
        elif definition.formula.cluster in elsewhere:
            wanted.append(definition.formula.cluster)
        by_part.append(list(dict.fromkeys(wanted)))
    return by_part


def value_of_each_subject(column: str, lenders: Sequence[PartTable]) -> pd.Series:
    """Returns a column's one value for each subject who has any, indexed by their position among the ids."""
    by_table = []
    for lender in {source.table: source for source in lenders}.values():
        rows = np.flatnonzero(~lender.table.is_missing(column) & (lender.subject >= 0))
        by_table.append(pd.Series(lender.table.series(column).array.take(rows), lender.subject[rows]))
    # Empty Series are left out so that they do not affect the type, unless there is nothing else.
    values = pd.concat([series for series in by_table if len(series)] or by_table[:1])

    subject = values.index.to_numpy()
    ids = lenders[0].subject_index.ids
    codes, _ = factorize(column, values)
    row_of_subject = np.full(len(ids), -1)
    row_of_subject[subject] = np.arange(len(subject))
    differs = codes[row_of_subject[subject]] != codes
    if differs.any():
        first = subject[differs].min()
        examples = name_some(values[subject == first].drop_duplicates().tolist(), 3)
        raise VariesWithinSubjectError(f"{checks.RowLabels(ids, np.array([first])).who} has {examples}")
    return values.iloc[row_of_subject[row_of_subject >= 0]]


def borrow(columns: Iterable[str], borrower: PartTable, sources: Sequence[PartTable]) -> None:
    """Copies columns from the other parts' tables to each row of a part's. A subject without a value has it missing."""
    for column in columns:
        lenders = [source for source in sources if source.table.has_own(column)]
        if column in borrower.table.columns or not lenders:
            continue
        try:
            values = value_of_each_subject(column, lenders)
        except VariesWithinSubjectError as example:
            raise VariesWithinSubjectError(
                f"its table has no column {column!r}. That of {name_some([source.name for source in lenders])} has, "
                f"but with more than one value for a subject: {example}. Add the column to this table, with the value "
                "that holds for each row, such as the one at baseline. A hazard takes values that change from rows "
                "of Surv(start, stop, event)."
            ) from None
        borrower.table.add_column(column, values.reindex(borrower.subject).array)


def refuse_bare_markers(definitions: Sequence[PartDefinition], sources: Sequence[PartTable]) -> None:
    """Refuses a hazard that names a marker, or its repeated measurements, as it would a covariate.

    Such a name is a proper covariate if the event's rows hold it: once for each subject, or in start-stop rows.
    """
    parts = list(zip(definitions, sources, strict=True))
    markers: dict[str, PartTable] = {}  # by the marker's name, and by the column of its response
    for definition, source in parts:
        if is_marker(definition):
            columns = _columns_named(definition.formula.response, source.table.columns)
            markers |= dict.fromkeys([source.name, *columns[:1]], source)

    for definition, source in parts:
        if is_marker(definition):
            continue
        for factor in _right_side_factors(definition):
            for name in _columns_named(factor, markers):
                is_variable = name in definition.scope and len(_columns_named(factor, source.table.columns)) > 0
                if name in source.table.columns:
                    is_long = source.table is markers[name].table and definition.formula.start is None
                    is_marker_name = is_long and _varies(name, [source])
                else:
                    lenders = [other for other in sources if name in other.table.columns]
                    is_marker_name = not is_variable and (not lenders or _varies(name, lenders))
                if is_marker_name:
                    raise _bare_marker_error(source.name, factor, name, markers[name].name)


def _bare_marker_error(event: str, factor: Node, name: str, marker: str) -> DataError:
    """Returns the error for a hazard's factor in which ``name`` stands for a marker."""
    scale = "That is on the scale of the marker's response"
    if factor.kind != "name":
        scale += ", so any transformation belongs left of the ~ in the marker's formula"
    return DataError(
        f"Event {event!r}: {name!r} is a marker, and not a covariate with one value for each subject. For its current "
        f"value, write value({quoted(marker)}) in place of {factor}. {scale}. For its value at baseline, put that in a "
        "column of its own."
    )


def _varies(column: str, sources: Sequence[PartTable]) -> bool:
    """Returns whether some subject has more than one value of a column."""
    try:
        value_of_each_subject(column, sources)
    except VariesWithinSubjectError:
        return True
    return False


def warn_of_hidden_columns(definitions: Sequence[PartDefinition], sources: Sequence[PartTable]) -> None:
    """Warns where a formula takes a variable of the caller's, though another part's table has a column of that name."""
    tables = {source.table for source in sources}
    for definition, source in zip(definitions, sources, strict=True):
        own_columns = {*source.table.columns, source.options.time}
        hidden = _columns_elsewhere(own_columns, tables).intersection(definition.scope)
        if not hidden:
            continue
        nodes = _right_side_factors(definition) + ([definition.formula.response] if is_marker(definition) else [])
        for name in dict.fromkeys(name for node in nodes for name in _columns_named(node, hidden)):
            warn(
                f"In {source.name!r}, {name!r} is taken for your variable of that name, and not for the column of "
                "another part's table. Rename the variable; if it is the one meant, rename it in the formula too.",
                DataWarning,
            )
