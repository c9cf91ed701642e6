"""Lays out the part of the hazards that does not depend on the nodes in time, and so is packed only once.

An event at a known time adds its log hazard, z'gamma + phi'x + offset, to the log-likelihood. That is linear in the
columns, so the kernels need only the sums of z, phi and the offset over each subject's events.
"""

from dataclasses import dataclass

import numpy as np

from ...data.runs import first_rows
from ...kernels.records import LANES, zero_packs
from ..info import DesignInfo
from ..shard_columns import ShardColumns
from .blocks import GAMMA_START, N_CONSTANT, X_START, block_tables, length_of_gamma


@dataclass(frozen=True)
class Observed:
    """The sums over observed events, the constant columns and the tables of blocks. The columns are whitened."""

    blocks: np.ndarray  # (blocks, 5): see blocks.py
    kinds: np.ndarray  # (blocks, 3): likewise
    constant_z: np.ndarray  # (groups, len(gamma), lanes): the constant columns of z; zero in gamma's other entries
    z: np.ndarray  # (groups, len(gamma), lanes): z, summed over the subject's events
    phi: np.ndarray  # (groups, K, lanes): phi, summed likewise, which is s in docs/method.md
    offset: np.ndarray  # (subjects,): the offset, summed likewise


def _in_lanes(by_position: np.ndarray) -> np.ndarray:
    """Copies a (columns, positions) matrix into packs, as (groups, columns, lanes)."""
    n_columns, n_positions = by_position.shape
    n_groups = n_positions // LANES
    packs = zero_packs(n_groups, n_columns)
    packs[:] = by_position.reshape(n_columns, n_groups, LANES).transpose(1, 0, 2)
    return packs


def pack_observed(design_info: DesignInfo, columns: ShardColumns, position: np.ndarray, n_groups: int) -> Observed:
    """Evaluates a shard's constant columns, and sums all columns over each subject's observed events."""
    blocks, kinds = block_tables(design_info)
    n_gamma = length_of_gamma(blocks, kinds)
    n_x = len(design_info.association_loadings.constant)
    n_positions = n_groups * LANES
    constant_z = np.zeros((n_gamma, n_positions))
    z_sums = np.zeros((n_gamma, n_positions))
    phi_sums = np.zeros((n_x, n_positions))
    offset_sums = np.zeros(len(position))

    for e, (hazard, scaling) in enumerate(zip(columns.hazards, design_info.hazards, strict=True)):
        block = blocks[e].tolist()
        whiten_z = scaling.z_transform.T
        whiten_phi = scaling.phi.transform.T
        n_constant = block[N_CONSTANT]
        constant_entries = slice(block[GAMMA_START], block[GAMMA_START] + n_constant)
        gamma_entries = slice(block[GAMMA_START], block[GAMMA_START] + len(whiten_z))
        x_entries = slice(block[X_START], block[X_START] + len(whiten_phi))

        # All rows of a subject have the same constant columns, so it does not matter which is written last.
        constant_z[constant_entries, position[hazard.rows.subject]] = (
            whiten_z[:n_constant, :n_constant] @ hazard.constant_z
        )

        for points, (z, random_columns, offset) in columns.at_events(e):
            first_event = np.flatnonzero(first_rows(points.subject))
            subject = points.subject[first_event]
            z_sums[gamma_entries, position[subject]] += whiten_z @ np.add.reduceat(z, first_event, axis=1)
            random_sums = np.add.reduceat(random_columns[scaling.phi.kept], first_event, axis=1)
            phi_sums[x_entries, position[subject]] += whiten_phi @ random_sums
            offset_sums[subject] += np.add.reduceat(offset, first_event)

    return Observed(blocks, kinds, _in_lanes(constant_z), _in_lanes(z_sums), _in_lanes(phi_sums), offset_sums)
