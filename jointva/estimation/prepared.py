"""A model's tables, read and checked, with the design that they give. They are held here or on a cluster."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from ..data.by_subject import values_by_subject
from ..data.definitions import PartDefinition
from ..data.planning import Readers
from ..data.reading import CheckedData, open_sources, plan_readers, read_cohort
from ..data.source import ModelOptions
from ..design.build import Design, build_design
from ..design.checks import check_model
from ..design.checks.extracts import LocalTables, check_columns, check_rows
from ..design.memory import available_memory
from ..design.shards import Shards
from ..errors import DataError
from ..formula.labels import Labels, join_labels
from ..formula.scope import Scope
from ..kernels.threads import default_threads, serial_blas
from ..parameters.layout import ParameterLayout, lay_out_parameters

if TYPE_CHECKING:
    from distributed import Client

_BySubject: TypeAlias = str | Mapping[Any, Any] | pd.Series  # a column's name, or values by the subjects' ids


def _group_labels(groups: _BySubject, checked_data: CheckedData) -> Labels:
    """Returns the label that ``groups=`` gives each subject of one shard."""
    return values_by_subject(checked_data.by_subject, "groups", groups)


@dataclass(frozen=True)
class PreparedModel:
    """Everything about a model that is settled before it is fitted."""

    checked_shards: Shards[CheckedData]  # a single shard, unless the tables are on a cluster
    design: Design

    @classmethod
    def of(
        cls,
        definitions: Sequence[PartDefinition],
        readers: Readers,
        checked_shards: Shards[CheckedData],
        memory: float,
        association_is_default: bool = False,
    ) -> "PreparedModel":
        """Builds the design within ``memory`` bytes, and checks that the model means what it seems to."""
        cohorts = checked_shards.map(lambda checked_data: checked_data.cohort)
        scopes = [definition.scope for definition in definitions]
        design = build_design(readers, cohorts, scopes, memory)
        check_model(design, association_is_default)
        return cls(checked_shards, design)

    @cached_property
    def layout(self) -> ParameterLayout:
        return lay_out_parameters(self.design.info)

    @property
    def checked_data(self) -> CheckedData | None:
        """The checked tables, or None if they are on a cluster."""
        return self.checked_shards.items[0] if self.checked_shards.is_local else None

    @cached_property
    def n_dropped(self) -> Counter[str]:
        """For each part, the number of rows that were left out."""
        by_shard = self.checked_shards.collect(lambda checked_data: Counter(checked_data.n_dropped))
        return sum(by_shard, Counter())

    def clusters(self, groups: _BySubject) -> np.ndarray:
        """Returns each subject's cluster under ``groups=``, numbered from zero."""
        labels = join_labels(self.checked_shards.collect(partial(_group_labels, groups)))
        distinct, clusters = np.unique(labels.codes, return_inverse=True)
        if len(distinct) < 2:
            raise DataError("groups= puts every subject in one cluster.")
        return clusters


def _visible_variables(scope: Scope, columns: Sequence[str]) -> Scope:
    """Returns the variables that no column hides. The others need not be kept alive or pickled."""
    return Scope.of({name: value for name, value in scope.items() if name not in columns})


def prepare_here(
    definitions: Sequence[PartDefinition],
    options: ModelOptions,
    weights: _BySubject | None,
    association_is_default: bool = False,
) -> PreparedModel:
    """Reads tables that are in memory. ``association_is_default`` says that the user gave no ``association=``."""
    with serial_blas():
        sources = open_sources(definitions, options, n_threads=default_threads())
        readers = plan_readers(definitions, sources)
        check_columns(readers, Shards([sources]))
        variables = {
            source.name: _visible_variables(definition.scope, [*source.table.columns, options.time])
            for definition, source in zip(definitions, sources, strict=True)
        }
        checked_data = replace(read_cohort(readers, sources, weights, default_threads()), variables=variables)
        cohort = checked_data.cohort
        check_rows(
            readers, Shards([sources]), Shards([cohort]), LocalTables([source.table for source in sources], cohort)
        )
        checked_shards = Shards([checked_data])
        return PreparedModel.of(definitions, readers, checked_shards, available_memory(), association_is_default)


def prepare_on_workers(
    definitions: Sequence[PartDefinition],
    options: ModelOptions,
    weights: _BySubject | None,
    groups: _BySubject | None,
    client: "Client | None",
    association_is_default: bool = False,
) -> PreparedModel:
    """Does for Dask DataFrames what `prepare_here` does in memory. Without a client, it uses the current one."""
    from ..cluster.shards import memory_of
    from ..cluster.tables import current_client, read_on_workers

    if client is None:
        client = current_client()
    with serial_blas():
        readers, checked_shards = read_on_workers(client, definitions, options, weights, groups)
        return PreparedModel.of(definitions, readers, checked_shards, memory_of(client), association_is_default)
