"""Warns of a model without ids, in which each row is a subject, if the table shows that some subjects come again."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from ....data import checks
from ....data.checks import RowLabels
from ....data.checks.groups import names_an_id
from ....data.planning import Readers
from ....data.source import PartTable
from ....formula.labels import level_order, plain_value
from ....formula.syntax import parse
from ...shards import Shards
from .several_tests import names_a_test

_NEARLY_ALL = 0.9


def _labels_of(ids: pd.Series, is_meant: np.ndarray) -> RowLabels:
    """Returns what a message needs to name some rows by a column of ids."""
    subject, distinct = ids[is_meant].factorize()
    return RowLabels(distinct.rename(ids.name), subject)


def _warn_of_repeats(readers: Readers, sources: Sequence[PartTable]) -> None:
    """Looks for a column that is named like an id and has repeats, and says what seems to have caused them."""
    table = sources[0].table
    events = [event.name for event in readers.events]
    outcomes = [column for event in readers.events for outcome in event.outcomes for column in outcome.columns]
    named = {node.label for event in readers.events for node in parse(event.formula.text).walk() if node.kind == "name"}

    for column in filter(names_an_id, table.columns):
        ids = table.series(column)
        is_repeat = (ids.duplicated() & ids.notna()).to_numpy()
        if not is_repeat.any():
            continue

        for endpoint in filter(names_a_test, table.columns):
            levels = sorted(map(plain_value, table.series(endpoint).dropna().unique()), key=level_order)
            if len(levels) > 1 and named.isdisjoint(filter(names_a_test, table.columns)):
                checks.rows_are_of_one_endpoint(events, endpoint, levels, _labels_of(ids, is_repeat))
                return

        rows = pd.DataFrame({name: table.series(name).array for name in (column, *outcomes)})
        is_doubled = is_repeat & rows.duplicated().to_numpy()
        if column in named:  # as in cluster(id), which says that the rows are separate units
            continue
        if is_doubled.sum() >= _NEARLY_ALL * is_repeat.sum():
            checks.subjects_are_not_doubled(events, column, _labels_of(ids, is_doubled))
            return
        if column.casefold() == "id":
            checks.rows_are_subjects(column)
            return


def warn_of_unused_ids(readers: Readers, sources: Shards[list[PartTable]]) -> None:
    """Warns if a model without ids counts a subject several times. Such a model has one table, and one shard."""
    if readers.options.id is None:
        sources.collect(partial(_warn_of_repeats, readers))
