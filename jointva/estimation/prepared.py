"""A model's tables, read and checked, with the design that they give; here or on a cluster."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..data.by_subject import values_by_subject
from ..data.reading import CheckedData, PartDefinition, Readers, open_sources, plan_readers, read_cohort
from ..data.source import ModelOptions
from ..design.build import Design, build_design
from ..design.checks import check_model
from ..design.memory import available_memory
from ..design.shards import Shards
from ..errors import DataError
from ..formula.labels import Labels, join_labels
from ..formula.scope import Scope
from ..kernels.threads import serial_blas
from ..parameters.layout import ParameterLayout, lay_out_parameters


def _groups(given: Any, checked_data: CheckedData) -> Labels:
    return values_by_subject(checked_data.by_subject, "groups", given)


@dataclass(frozen=True)
class PreparedModel:
    checked_shards: Shards[CheckedData]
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
        """Builds the design, and checks that the model means what it seems to."""
        cohorts = checked_shards.map(lambda checked_data: checked_data.cohort)
        design = build_design(readers, cohorts, [definition.scope for definition in definitions], memory)
        check_model(design, association_is_default)
        return cls(checked_shards, design)

    @cached_property
    def layout(self) -> ParameterLayout:
        return lay_out_parameters(self.design.info)

    @property
    def checked_data(self) -> CheckedData | None:
        """Unless it is on a cluster."""
        return self.checked_shards.items[0] if self.checked_shards.is_local else None

    @cached_property
    def n_dropped(self) -> Counter[str]:
        return sum(self.checked_shards.collect(lambda checked_data: Counter(checked_data.n_dropped)), Counter())

    def clusters(self, groups: Any) -> np.ndarray:
        """Each subject's, numbered from zero."""
        distinct, clusters = np.unique(
            join_labels(self.checked_shards.collect(partial(_groups, groups))).codes, return_inverse=True
        )
        if len(distinct) < 2:
            raise DataError("groups= puts every subject in one cluster.")
        return clusters


def prepare_here(
    definitions: Sequence[PartDefinition], options: ModelOptions, weights: Any, association_is_default: bool = False
) -> PreparedModel:
    """Reads tables that are in memory. ``association_is_default`` says that the user gave no ``association=``."""
    with serial_blas():
        sources = open_sources(definitions, options)
        readers = plan_readers(definitions, sources)
        # A column hides a variable of its name, which then need not be kept alive or pickled.
        variables = {
            source.name: Scope.of(
                {k: v for k, v in own.scope.items() if k not in (*source.table.columns, options.time)}
            )
            for own, source in zip(definitions, sources, strict=True)
        }
        checked_data = replace(read_cohort(readers, sources, weights), variables=variables)
        return PreparedModel.of(
            definitions, readers, Shards([checked_data]), available_memory(), association_is_default
        )


def prepare_on_workers(
    definitions: Sequence[PartDefinition],
    options: ModelOptions,
    weights: Any,
    groups: Any,
    client: Any,
    association_is_default: bool = False,
) -> PreparedModel:
    """As `prepare_here`, for Dask DataFrames."""
    from ..cluster.shards import memory_of
    from ..cluster.tables import current_client, read_on_workers

    client = current_client() if client is None else client
    with serial_blas():
        readers, checked_shards = read_on_workers(client, definitions, options, weights, groups)
        return PreparedModel.of(definitions, readers, checked_shards, memory_of(client), association_is_default)
