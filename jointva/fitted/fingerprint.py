"""A digest of a fit's outcomes, which shows two fits to be of the same data."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.runs import starts_of_runs
from ..design.build import Design
from ..design.shard_design import ShardDesign


def _hash_by_subject(n_subjects: int, subject: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    """In single precision, so that tables that went through a text file still match."""
    hashes, totals = np.zeros(len(subject), dtype=np.uint64), np.zeros(n_subjects, dtype=np.uint64)
    for values in columns:
        with np.errstate(over="ignore"):
            hashes = pd.util.hash_array(hashes + pd.util.hash_array((values + 0.0).astype(np.float32)) + np.uint64(1))
    np.add.at(totals, subject, hashes)
    return totals


def _digests(shard: ShardDesign) -> list[int]:
    cohort, by_part = shard.cohort, []
    n, weights = len(cohort), cohort.weights
    for values in cohort.markers:
        by_part.append(_hash_by_subject(n, values.subject, values.y, values.n, weights[values.subject]))
    for rows in cohort.events:
        opens = starts_of_runs(len(rows), [rows.subject])
        opens[1:] |= rows.start[1:] > rows.stop[:-1]
        at_risk = rows.start[opens], rows.stop[np.roll(opens, -1)], weights[rows.subject[opens]]
        events = _hash_by_subject(n, rows.subject[rows.status], rows.left[rows.status], rows.stop[rows.status])
        by_part.append(_hash_by_subject(n, rows.subject[opens], *at_risk) + events)
    return [int(pd.util.hash_array(hashes[hashes != 0]).sum()) for hashes in by_part]


class Fingerprint(NamedTuple):
    digests: dict[str, str]  # of each part's outcomes; blind to row order, to shards and to how follow-up is split
    conditioned: dict[str, bool]  # by digest, for the events where conditioning on entry makes a difference


def fingerprint(design: Design) -> Fingerprint:
    design_info, by_part = design.info, zip(*design.shards.collect(_digests), strict=True)
    digests = {name: f"{sum(own) % 2**64:016x}" for name, own in zip(design_info.specs.names, by_part, strict=True)}
    events = zip(design_info.specs.hazards, design_info.data_summary.events, strict=True)
    affected = [
        columns.event for columns, data_summary in events if data_summary.n_late_entries and columns.n_random_columns
    ]
    return Fingerprint(digests, {digests[event.name]: event.reader.conditions_on_entry for event in affected})
