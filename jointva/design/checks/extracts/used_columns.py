"""Lists the columns that a model reads, once for each table, and names the rows in which one has certain values."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ....data.checks import RowLabels
from ....data.follow_up import EventReader
from ....data.measurements import MarkerReader
from ....data.planning import Readers
from ....data.source import PartTable
from ....errors import DataError
from ...shards import Shards


class UsedColumn(NamedTuple):
    """A column as one part reads it."""

    position: int  # of the part, among the markers and then the events
    reader: MarkerReader | EventReader
    name: str

    def values(self, sources: Sequence[PartTable]) -> Any:
        """Returns the whole column in one shard. It is empty if the table lacks it, or has neither numbers nor text."""
        table = sources[self.position].table
        try:
            return table[self.name] if self.name in table.columns else np.empty(0)
        except DataError:  # which reading the rows will raise again, if the formula needs the values
            return np.empty(0)


def parts_of(readers: Readers) -> list[tuple[int, MarkerReader | EventReader]]:
    """Returns each part's position and reader."""
    return list(enumerate([*readers.markers, *readers.events]))


def _table_numbers(sources: Sequence[PartTable]) -> list[int]:
    """Returns, by part, the position of the first part that has the same table."""
    tables = [source.table for source in sources]
    return [tables.index(table) for table in tables]


def by_table(columns: Sequence[UsedColumn], sources: Shards[list[PartTable]]) -> list[list[UsedColumn]]:
    """Groups the uses of the same column of the same table."""
    table_numbers = sources.collect(_table_numbers)[0]
    groups: dict[tuple[int, str], list[UsedColumn]] = {}
    for column in columns:
        groups.setdefault((table_numbers[column.position], column.name), []).append(column)
    return list(groups.values())


def part_names(uses: Sequence[UsedColumn]) -> list[str]:
    """Returns the names of the parts that use a column."""
    return list(dict.fromkeys(use.reader.name for use in uses))


def _rows_in_shard(column: UsedColumn, test: Callable[[Any], np.ndarray], sources: Sequence[PartTable]) -> RowLabels:
    source = sources[column.position]
    values = column.values(sources)
    if not len(values):
        return source.row_labels(slice(0))
    return source.row_labels(test(values) & (source.subject >= 0))


def rows_where(column: UsedColumn, test: Callable[[Any], np.ndarray], sources: Shards[list[PartTable]]) -> RowLabels:
    """Returns the rows of all shards whose value in the column passes the test."""
    return RowLabels.of_shards(sources.collect(partial(_rows_in_shard, column, test)))
