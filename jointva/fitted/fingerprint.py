"""A digest of a fit's outcomes, which shows two fits to be of the same data."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.cohort import FollowUp
from ..data.runs import starts_of_episodes
from ..data.units import unit_keys
from ..design.build import Design
from ..design.shard_design import ShardDesign


class Fingerprint(NamedTuple):
    """It does not depend on the order of the rows, on the shards, or on how follow-up is split into rows."""

    digests: dict[str, str]  # by part, of its outcomes and weights
    conditioned: dict[str, bool]  # by digest: whether an event is conditioned on entry, where that makes a difference


def _hash_by_subject(n_subjects: int, subject: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    """The sum of each subject's row hashes. Single precision lets tables that went through a text file match."""
    hashes = np.zeros(len(subject), dtype=np.uint64)
    for values in columns:
        with np.errstate(over="ignore"):
            rounded = (values + 0.0).astype(np.float32)  # adding zero turns -0.0 into 0.0
            hashes = pd.util.hash_array(hashes + pd.util.hash_array(rounded) + np.uint64(1))
    totals = np.zeros(n_subjects, dtype=np.uint64)
    np.add.at(totals, subject, hashes)
    return totals


def _hash_of_follow_up(rows: FollowUp, weights: np.ndarray) -> np.ndarray:
    """By subject, a hash of their unbroken spans at risk and of their events."""
    is_first = starts_of_episodes(rows.subject, rows.start, rows.stop, covariates=unit_keys(rows)[1:])
    is_last = np.roll(is_first, -1)
    subject = rows.subject[is_first]
    at_risk = _hash_by_subject(len(weights), subject, rows.start[is_first], rows.stop[is_last], weights[subject])
    events = _hash_by_subject(len(weights), rows.subject[rows.status], rows.left[rows.status], rows.stop[rows.status])
    return at_risk + events


def _digests(shard: ShardDesign) -> list[int]:
    """For each marker and then each event, a sum over the shard's subjects that have rows of it."""
    cohort = shard.cohort
    weights = cohort.weights
    by_part = [
        _hash_by_subject(len(cohort), rows.subject, rows.y, rows.n, weights[rows.subject]) for rows in cohort.markers
    ]
    by_part += [_hash_of_follow_up(rows, weights) for rows in cohort.events]
    return [int(pd.util.hash_array(hashes[hashes != 0]).sum()) for hashes in by_part]


def fingerprint(design: Design) -> Fingerprint:
    """Adds up the shards' digests."""
    specs = design.info.specs
    by_shard = design.shards.collect(_digests)
    digests = {}
    for position, name in enumerate(specs.names):
        total = sum(of_shard[position] for of_shard in by_shard)
        digests[name] = f"{total % 2**64:016x}"

    conditioned = {}
    for columns, summary in zip(specs.hazards, design.info.data_summary.events, strict=True):
        if summary.n_late_entries and columns.n_random_columns:
            conditioned[digests[columns.event.name]] = columns.event.reader.conditions_on_entry
    return Fingerprint(digests, conditioned)
