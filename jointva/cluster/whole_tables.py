"""Fetches a few subjects' whole rows from Dask DataFrames, of which the shards hold only the columns that are used."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import dask.dataframe as dd
import pandas as pd
from distributed import Client

from ..data.definitions import PartDefinition
from ..data.measurements import read_measurements
from ..data.planning import Readers
from ..data.reading import open_sources
from ..data.source import Covariates
from ..data.tables import decoded
from ..design.checks.extracts.whole_tables import WholeRows
from ..errors import DataError, collecting_warnings


def _rows_of_subjects(partition: pd.DataFrame, column: str, ids: pd.Index) -> pd.DataFrame:
    """Runs on a worker, and returns a partition's rows of these subjects, however it stores their ids."""
    stored = partition[column]
    if stored.dtype.kind in "iuf":
        return partition[stored.isin(pd.to_numeric(ids, errors="coerce").dropna())]
    wanted = set(map(str, ids))
    return partition[stored.isin([value for value in stored.unique() if str(decoded(value)) in wanted])]


@dataclass(frozen=True)
class RemoteTables:
    """The `WholeTables` of a model on a cluster. Each call of `rows` is a pass over one table."""

    client: Client
    definitions: Sequence[PartDefinition]
    readers: Readers

    def parts_beside(self, part: int) -> list[int]:
        data = self.definitions[part].data
        return [other for other, definition in enumerate(self.definitions) if definition.data is data]

    def columns(self, part: int) -> list[str]:
        return [label for label in self.definitions[part].data.columns if isinstance(label, str)]

    def rows(self, marker: int, ids: pd.Index, columns: Sequence[str]) -> WholeRows | None:
        options = self.readers.options
        assert options.id is not None
        definition = self.definitions[marker]
        table = definition.data
        if options.id not in table.columns:
            table = table.reset_index()

        wanted = {options.id, options.time, *columns}
        wanted |= {option for option in vars(definition.options).values() if isinstance(option, str)}  # such as limits
        table = table[[label for label in table.columns if label in wanted]]
        if isinstance(table, dd.DataFrame):
            lazy = table.map_partitions(_rows_of_subjects, options.id, ids, meta=table._meta, align_dataframes=False)
            table = self.client.compute(lazy).result()
        else:
            table = _rows_of_subjects(table, options.id, ids)

        reader = replace(self.readers.markers[marker], covariates=Covariates((), (), ()))
        with collecting_warnings():  # which the shards have given already
            try:
                (source,) = open_sources([replace(definition, data=table, name=reader.name)], options)
                rows, _ = read_measurements(reader, source)
            except DataError:  # the shards have read these rows, so only a column of another table can be lacking
                return None
        return WholeRows(rows.subject, rows.t, rows.y, source.table, rows.table_rows)
