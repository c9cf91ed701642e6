"""Reads Dask DataFrames where they lie: each worker gets all the rows of its own subjects."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat
from distributed import Client, default_client

from ..data import checks
from ..data.definitions import PartDefinition
from ..data.planning import Readers
from ..data.reading import CheckedData, open_sources, plan_readers, read_cohort
from ..data.runs import sort_order
from ..data.source import ModelOptions, PartTable, ReaderPlanner
from ..data.tables import decoded
from ..design.checks.extracts import check_columns, check_rows
from ..design.shards import Shards
from ..errors import DataError, JointVAError
from ..formula.labels import as_labels
from ..formula.syntax import parse
from ..limits import MAX_CATEGORIES
from .shards import RemoteShards
from .whole_tables import RemoteTables
from .workers import workers_of

_MAX_PIECES = 10_000  # into which a table is cut on its way to the shards; each is a task for the scheduler


def current_client() -> Client:
    """Dask's default client, for a fit that was given none."""
    try:
        return default_client()
    except ValueError:
        raise JointVAError("The tables are Dask DataFrames. Fit with client=, a dask.distributed.Client.") from None


def _shard_of_rows(ids: pd.Series, n_shards: int) -> np.ndarray:
    """Each row's shard, by a hash of its id. Ids that differ only in type, zeros, spaces or case share a shard."""
    codes, distinct = pd.factorize(ids, use_na_sentinel=False)
    if distinct.dtype.kind in "iuf":
        keys = pd.util.hash_array(distinct.to_numpy(dtype=float, na_value=np.nan) + 0.0)
    else:
        texts = pd.Series([str(decoded(value)).strip().casefold() for value in distinct], dtype=object)
        numbers = pd.to_numeric(texts, errors="coerce").to_numpy(dtype=float) + 0.0
        keys = np.where(np.isnan(numbers), pd.util.hash_array(texts.to_numpy()), pd.util.hash_array(numbers))
    return (keys % np.uint64(n_shards)).astype(np.intp)[codes]


def _renumbered(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its rows labelled from zero. Unlike reset_index() in pandas 2, this copies no column."""
    renumbered = table.copy(deep=False)
    renumbered.index = pd.RangeIndex(len(table))
    return renumbered


def _cut_by_shard(partition: pd.DataFrame, column: str, n_shards: int) -> list[pd.DataFrame]:
    """Runs on a worker, and returns a partition's rows for each shard, in their order."""
    shard = _shard_of_rows(partition[column], n_shards)
    ends = np.cumsum(np.bincount(shard, minlength=n_shards))
    return [_renumbered(partition.take(rows)) for rows in np.split(sort_order(shard), ends[:-1])]


def _join_pieces(*pieces: pd.DataFrame) -> pd.DataFrame:
    """Runs on a worker, and stacks a shard's pieces. Empty ones are left out, as their columns' types may be wrong."""
    with_rows = [piece for piece in pieces if len(piece)] or [pieces[0]]
    return _renumbered(concat(with_rows, uniform=True, ignore_index=True))


def _possible_columns(definitions: Sequence[PartDefinition], options: Sequence[Any]) -> set[str]:
    """Every name in the formulas and options that could be a column, so that the other columns are never read."""
    names: list[Any] = list(options)
    for definition in definitions:
        names += getattr(definition.options, "limit_columns", [])
        names.append(getattr(definition.options, "previous", None))
        names.append(getattr(definition.options, "unit", None))
        for node in parse(definition.whole_text).walk():
            if node.kind == "name":  # in x.str.len, any of x, x.str and x.str.len may be the column
                names += [node.label.rsplit(".", n_cuts)[0] for n_cuts in range(node.label.count(".") + 1)]
    return {name for name in names if isinstance(name, str)}


def _sharded_by_id(table: Any, wanted: set[str], column: str, n_shards: int) -> list[Any]:
    """For each shard, a recipe for the wanted columns of its subjects' rows."""
    if not isinstance(table, dd.DataFrame | pd.DataFrame):
        raise DataError(f"Beside Dask DataFrames, a table must be one too or of pandas, not {type(table).__name__}.")
    if column not in table.columns and table.index.name == column:
        table = table.reset_index()
    if column not in table.columns:
        raise DataError(f"A table has no column {column!r}.")
    table = table[[label for label in table.columns if label in wanted]]
    # Dask would turn every column of objects into text, though it may hold numbers or booleans.
    with dask.config.set({"dataframe.convert-string": False}):
        if isinstance(table, pd.DataFrame):
            table = dd.from_pandas(table.reset_index(drop=True), npartitions=1, sort=False)
        most_partitions = max(n_shards, _MAX_PIECES // n_shards)
        if table.npartitions > most_partitions:
            table = table.repartition(npartitions=most_partitions)
        partitions = table.to_delayed()

    # Dask's own shuffle copies each row several times more.
    cut = dask.delayed(_cut_by_shard, nout=n_shards)
    by_partition = [cut(partition, column, n_shards) for partition in partitions]
    return [dask.delayed(_join_pieces)(*pieces) for pieces in zip(*by_partition, strict=True)]


def _open_shard(
    definitions: Sequence[PartDefinition], options: ModelOptions, tables: Sequence[pd.DataFrame]
) -> list[PartTable]:
    """Runs on a worker, and opens each part's table. A definition's ``data`` is a position among ``tables``."""
    with_tables = [replace(definition, data=tables[definition.data]) for definition in definitions]
    return open_sources(with_tables, options, may_be_empty=True)


def _representative_rows(definition: PartDefinition, source: PartTable) -> pd.DataFrame:
    """A few complete rows of a part's table, among which is every value of its status or ordinal response."""
    table = source.table
    time = source.options.time
    formula = definition.formula
    planner = ReaderPlanner(source, definition.scope, (time,))
    if definition.kind == "marker":
        outcome = formula.response
        has_categories = definition.options.family == "ordinal"
    else:
        outcome = formula.status
        has_categories = formula.censoring != "interval2"

    with checks.in_part(definition.kind, source.name):
        right_side = parse(definition.whole_text).children[1]
        names = [node.label for node in right_side.walk() if node.kind == "name"]
        covariates = [name for name in names if name in table.columns and name != time]
        has_outcome = ~table.missing(planner.required([outcome]))
        is_complete = has_outcome.copy()
        for column in covariates:
            is_complete &= ~table.is_missing(column)
        rows = np.flatnonzero(is_complete)
        if not len(rows):
            rows = np.flatnonzero(has_outcome)
        if len(rows) and has_categories:
            codes = as_labels(source.evaluate(planner.outcome(outcome), rows)).codes
            first_of_each_value = np.unique(codes, return_index=True)[1][: 2 * MAX_CATEGORIES]
            rows = np.union1d(rows[:20], rows[first_of_each_value])
    leading_rows = np.arange(min(len(table), 5))
    return table.take(np.union1d(rows[: 3 * MAX_CATEGORIES], leading_rows))


def _sample_shard(definitions: Sequence[PartDefinition], sources: Sequence[PartTable]) -> list[pd.DataFrame]:
    """Runs on a worker, and returns each part's representative rows."""
    return [_representative_rows(definition, source) for definition, source in zip(definitions, sources, strict=True)]


def _without_rows(table: Any, id_column: str | None) -> pd.DataFrame:
    """A table's columns, without any row. The ids are among them even if they are the table's index."""
    no_rows = table._meta if isinstance(table, dd.DataFrame) else table.iloc[:0]
    return no_rows if id_column in no_rows.columns else no_rows.reset_index()


def _check_column_names(definitions: Sequence[PartDefinition], options: ModelOptions) -> None:
    """Finds a misspelt column before any work is done, and while all the table's columns can be suggested."""
    no_rows = [replace(definition, data=_without_rows(definition.data, options.id)) for definition in definitions]
    for definition, source in zip(definitions, open_sources(no_rows, options, may_be_empty=True), strict=True):
        with checks.in_part(definition.kind, source.name):
            planner = ReaderPlanner(source, definition.scope, (options.time,))
            sigma_terms = getattr(definition.options, "sigma_terms", ())
            planner.covariates([*definition.formula.terms, *sigma_terms], definition.formula.offsets)


def read_on_workers(
    client: Client, definitions: Sequence[PartDefinition], options: ModelOptions, weights: Any, groups: Any
) -> tuple[Readers, Shards[CheckedData]]:
    """Shuffles the tables by id, agrees on how to read them from a few rows of each shard, and reads every shard."""
    if options.id is None:
        raise DataError("Dask DataFrames are sharded by subject, so name the subject's column with id=.")
    tables = {id(definition.data): definition.data for definition in definitions}  # parts may share one
    by_position = [replace(definition, data=list(tables).index(id(definition.data))) for definition in definitions]
    wanted = _possible_columns(definitions, [options.time, options.id, weights, groups])
    n_shards = len(workers_of(client))
    by_table = [_sharded_by_id(table, wanted, options.id, n_shards) for table in tables.values()]
    recipes = [dask.delayed(tuple)(tables_of_shard) for tables_of_shard in zip(*by_table, strict=True)]
    _check_column_names(definitions, options)

    def one_shard_on_each(workers: list[str]) -> list[Any]:
        futures = client.compute(recipes, optimize_graph=False)
        return [
            client.submit(tuple, future, workers=workers[k % len(workers)], allow_other_workers=True, pure=False)
            for k, future in enumerate(futures)
        ]

    sources = RemoteShards.of_items(client, one_shard_on_each).map(partial(_open_shard, by_position, options))
    rows_by_shard = sources.collect(partial(_sample_shard, by_position))
    samples = []
    for position, definition in enumerate(definitions):
        rows = concat([of_shard[position] for of_shard in rows_by_shard], ignore_index=True)
        samples += open_sources([replace(definition, data=rows)], options)

    def on_every_shard(position: int, function: Any) -> list[Any]:
        return sources.collect(lambda of_shard: function(of_shard[position]))

    readers = plan_readers(definitions, samples, on_every_shard)
    check_columns(readers, sources)
    checked_shards = sources.map(partial(read_cohort, readers, weights=weights))
    check_rows(readers, sources, checked_shards.map(attrgetter("cohort")), RemoteTables(client, definitions, readers))
    return readers, checked_shards
