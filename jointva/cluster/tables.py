"""Reads Dask DataFrames where they lie: each worker gets all the rows of its own subjects."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat
from distributed import Client, default_client

from ..data import checks
from ..data.reading import CheckedData, PartDefinition, Readers, open_sources, plan_readers, read_cohort
from ..data.source import ModelOptions, PartTable, ReaderPlanner
from ..data.tables import decoded
from ..design.shards import Shards
from ..errors import DataError, JointVAError
from ..formula.labels import as_labels
from ..formula.syntax import parse
from ..limits import MAX_CATEGORIES
from .shards import RemoteShards
from .workers import workers_of

_KEY = "(shard key)"


def current_client() -> Client:
    try:
        return default_client()
    except ValueError:
        raise JointVAError("The tables are Dask DataFrames. Fit with client=, a dask.distributed.Client.") from None


def _with_key(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """Ids that differ only in type, zeros, spaces or case get one key, so that the checks see them together."""
    codes, distinct = pd.factorize(table[column], use_na_sentinel=False)
    if distinct.dtype.kind in "iuf":
        keys = pd.util.hash_array(distinct.to_numpy(dtype=float, na_value=np.nan) + 0.0)
    else:
        texts = pd.Series([str(decoded(value)).strip().casefold() for value in distinct], dtype=object)
        numbers = pd.to_numeric(texts, errors="coerce").to_numpy(dtype=float) + 0.0
        keys = np.where(np.isnan(numbers), pd.util.hash_array(texts.to_numpy()), pd.util.hash_array(numbers))
    return table.assign(**{_KEY: keys[codes]})


def _mentioned(definitions: Sequence[PartDefinition], extra: Sequence[Any]) -> set[str]:
    """Every name that could be a column, so that the others are never read."""
    labels = [node.label for own in definitions for node in parse(own.formula.text).walk() if node.kind == "name"]
    labels += [label.rsplit(".", cuts)[0] for label in labels for cuts in range(1, label.count(".") + 1)]
    limits = [getattr(own.options, "detection_limit", None) for own in definitions]
    previous = [getattr(own.options, "previous", None) for own in definitions]
    return {label for label in (*labels, *limits, *previous, *extra) if isinstance(label, str)}


def _by_id(table: Any, wanted: set[str], column: str, n_shards: int) -> list[Any]:
    """For each shard, a recipe for the wanted columns of its subjects' rows."""
    if not isinstance(table, dd.DataFrame | pd.DataFrame):
        raise DataError(f"Beside Dask DataFrames, a table must be one too or of pandas, not {type(table).__name__}.")
    table = table.reset_index() if column not in table.columns and table.index.name == column else table
    if column not in table.columns:
        raise DataError(f"A table has no column {column!r}.")
    table = table[[label for label in table.columns if label in wanted]]
    # Dask would turn every column of objects into text, though it may hold numbers or booleans.
    with dask.config.set({"dataframe.convert-string": False}):
        if isinstance(table, pd.DataFrame):
            table = dd.from_pandas(table.reset_index(drop=True), npartitions=1, sort=False)
        keyed = table.map_partitions(_with_key, column, meta=table._meta.assign(**{_KEY: np.uint64(0)}))
        shuffled = keyed.shuffle(_KEY, npartitions=n_shards, shuffle_method="tasks", ignore_index=True)
        return list(shuffled.drop(columns=_KEY).to_delayed())


def _sources(
    definitions: Sequence[PartDefinition], options: ModelOptions, tables: Sequence[pd.DataFrame]
) -> list[PartTable]:
    """A request's data is its table's place among ``tables``."""
    return open_sources([replace(own, data=tables[own.data]) for own in definitions], options, may_be_empty=True)


def _telling_rows(definitions: Sequence[PartDefinition], sources: Sequence[PartTable]) -> list[pd.DataFrame]:
    """For each part, a few complete rows, among which is every value of a status or of an ordinal response."""
    found = []
    for definition, source in zip(definitions, sources, strict=True):
        planner, formula = ReaderPlanner(source, definition.scope, (source.options.time,)), definition.formula
        with checks.in_part(definition.kind, source.name):
            is_marker, right_side = definition.kind == "marker", parse(formula.text).children[1]
            node = formula.response if is_marker else formula.status
            names = [own for own in right_side.walk() if own.kind == "name" and own.label in source.table.columns]
            given = ~source.table.missing(planner.required([node]))
            rows = np.flatnonzero(
                given & ~source.table.missing(own.label for own in names if own.label != source.options.time)
            )
            rows = rows if len(rows) else np.flatnonzero(given)
            if len(rows) and (
                definition.options.family == "ordinal" if is_marker else formula.censoring != "interval2"
            ):
                codes = as_labels(source.evaluate(planner.outcome(node), rows)).codes
                rows = np.union1d(rows[:20], rows[np.unique(codes, return_index=True)[1][: 2 * MAX_CATEGORIES]])
        found.append(source.table.take(np.union1d(rows[: 3 * MAX_CATEGORIES], np.arange(min(len(source.table), 5)))))
    return found


def read_on_workers(
    client: Client, definitions: Sequence[PartDefinition], options: ModelOptions, weights: Any, groups: Any
) -> tuple[Readers, Shards[CheckedData]]:
    if options.id is None:
        raise DataError("Dask DataFrames are sharded by subject, so name the subject's column with id=.")
    tables = list({id(own.data): own.data for own in definitions}.values())
    places = [replace(own, data=[id(table) for table in tables].index(id(own.data))) for own in definitions]
    wanted, n_shards = _mentioned(definitions, [options.time, options.id, weights, groups]), len(workers_of(client))
    shards = [
        dask.delayed(tuple)(own)
        for own in zip(*(_by_id(table, wanted, options.id, n_shards) for table in tables), strict=True)
    ]
    for definition in definitions:  # a misspelt column is best told from all the columns, before any work
        empty = definition.data._meta if isinstance(definition.data, dd.DataFrame) else definition.data.iloc[:0]
        (source,) = open_sources([replace(definition, data=empty)], options, may_be_empty=True)
        with checks.in_part(definition.kind, source.name):
            ReaderPlanner(source, definition.scope, (options.time,)).covariates(
                definition.formula.terms, definition.formula.offsets
            )

    def place(workers: list[str]) -> list[Any]:
        futures = client.compute(shards, optimize_graph=False)
        return [
            client.submit(tuple, own, workers=workers[k % len(workers)], allow_other_workers=True, pure=False)
            for k, own in enumerate(futures)
        ]

    sources = RemoteShards.of_items(client, place).map(partial(_sources, places, options))
    probes = zip(*sources.collect(partial(_telling_rows, places)), strict=True)
    glimpses = [
        open_sources([replace(definition, data=concat(list(own), ignore_index=True))], options)[0]
        for definition, own in zip(definitions, probes, strict=True)
    ]

    def spread(part: int, function: Any) -> list[Any]:
        return sources.collect(lambda own: function(own[part]))

    readers = plan_readers(definitions, glimpses, spread)
    return readers, sources.map(partial(read_cohort, readers, weights=weights))
