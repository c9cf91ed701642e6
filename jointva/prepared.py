"""A model's tables, read and checked, with the design that they give; here or on a cluster."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .data.by_subject import values_by_subject
from .data.reading import Readers, Reading, Request, open_sources, plan_readers, read_cohort
from .data.source import ModelOptions
from .design.build import Design, build_design
from .design.memory import available_memory
from .errors import DataError
from .estimation.layout import Layout, lay_out_parameters
from .formula.labels import Labels, join_labels
from .kernels.threads import serial_blas
from .model_checks import check_model
from .parts import Scope
from .shards import Shards


def _groups(given: Any, reading: Reading) -> Labels:
    return values_by_subject(reading.by_subject, "groups", given)


@dataclass(frozen=True)
class Prepared:
    readings: Shards[Reading]
    design: Design

    @classmethod
    def of(
        cls,
        requests: Sequence[Request],
        readers: Readers,
        readings: Shards[Reading],
        memory: float,
        association_is_default: bool = False,
    ) -> "Prepared":
        """Builds the design, and checks that the model means what it seems to."""
        cohorts = readings.map(lambda reading: reading.cohort)
        design = build_design(readers, cohorts, [request.scope for request in requests], memory)
        check_model(design, association_is_default)
        return cls(readings, design)

    @cached_property
    def layout(self) -> Layout:
        return lay_out_parameters(self.design.blueprint)

    @property
    def reading(self) -> Reading | None:
        """Unless it is on a cluster."""
        return self.readings.items[0] if self.readings.is_local else None

    @cached_property
    def n_dropped(self) -> Counter[str]:
        return sum(self.readings.collect(lambda reading: Counter(reading.n_dropped)), Counter())

    def clusters(self, groups: Any) -> np.ndarray:
        """Each subject's, numbered from zero."""
        distinct, clusters = np.unique(
            join_labels(self.readings.collect(partial(_groups, groups))).codes, return_inverse=True
        )
        if len(distinct) < 2:
            raise DataError("groups= puts every subject in one cluster.")
        return clusters


def prepare_here(
    requests: Sequence[Request], options: ModelOptions, weights: Any, association_is_default: bool = False
) -> Prepared:
    """Reads tables that are in memory. ``association_is_default`` says that the user gave no ``association=``."""
    with serial_blas():
        sources = open_sources(requests, options)
        readers = plan_readers(requests, sources)
        # A column hides a variable of its name, which then need not be kept alive or pickled.
        variables = {
            source.name: Scope.of(
                {k: v for k, v in own.scope.items() if k not in (*source.table.columns, options.time)}
            )
            for own, source in zip(requests, sources, strict=True)
        }
        reading = replace(read_cohort(readers, sources, weights), variables=variables)
        return Prepared.of(requests, readers, Shards([reading]), available_memory(), association_is_default)


def prepare_on_workers(
    requests: Sequence[Request],
    options: ModelOptions,
    weights: Any,
    groups: Any,
    client: Any,
    association_is_default: bool = False,
) -> Prepared:
    """As `prepare_here`, for Dask DataFrames."""
    from .cluster.shards import memory_of
    from .cluster.tables import current_client, read_on_workers

    client = current_client() if client is None else client
    with serial_blas():
        readers, readings = read_on_workers(client, requests, options, weights, groups)
        return Prepared.of(requests, readers, readings, memory_of(client), association_is_default)
