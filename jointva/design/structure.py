"""Which covariances are free, and how the associations load the random effects onto the hazards."""

from dataclasses import dataclass

import numpy as np

from ..data import checks
from .events import EventSpec
from .hazard_columns import HazardColumns
from .hazard_scaling import HazardScaling
from .markers import MarkerScaling, MarkerSpec
from .whitening import qr_triangle, whiten


def effect_positions(markers: list[MarkerSpec], events: list[EventSpec]) -> tuple[list[slice], dict[int, int]]:
    """Where each marker's random effects lie among a subject's, and after them the frailty of each event that has one."""
    marker_effects = []
    n_effects = 0
    for marker in markers:
        marker_effects.append(slice(n_effects, n_effects + len(marker.random.names)))
        n_effects += len(marker.random.names)
    with_frailty = [e for e, event in enumerate(events) if event.has_frailty]
    return marker_effects, {e: position for position, e in enumerate(with_frailty, start=n_effects)}


def free_random_covariances(markers: list[MarkerSpec], events: list[EventSpec], cov_re: str) -> np.ndarray:
    """(d, d) booleans, for the markers' random effects and then the frailties."""
    marker = np.repeat(np.arange(len(markers)), [len(own.random_block) for own in markers])
    block = np.concatenate([np.empty(0), *(own.random_block for own in markers)])
    terminal = np.array([not event.reader.options.recurrent for event in events if event.has_frailty], dtype=bool)
    free = np.eye(len(marker) + len(terminal), dtype=bool)
    same_marker = marker[:, None] == marker
    free[: len(marker), : len(marker)] = np.where(same_marker, block[:, None] == block, cov_re == "full")
    free[len(marker) :, len(marker) :] |= ~(terminal[:, None] & terminal)
    return free


@dataclass(frozen=True)
class AssociationLoadings:
    """C' = constant + sum of alpha[a] loadings[a], for standardised alpha and random effects."""

    constant: np.ndarray  # (K, d)
    loadings: np.ndarray  # (associations, K, d), each of unit length
    alpha_scale: np.ndarray  # standardised alpha = alpha_scale * alpha


def link_hazards(
    markers: list[MarkerSpec], units: list[MarkerScaling], hazards: list[HazardColumns], scalings: list[HazardScaling]
) -> AssociationLoadings:
    """x has each hazard's functions of time, and then the random effects of the markers that have densities."""
    marker_effects, frailties = effect_positions(markers, [hazard.event for hazard in hazards])
    d = sum(len(marker.random.names) for marker in markers) + len(frailties)
    own_effects = [i for k, marker in enumerate(markers) if marker.has_densities for i in range(d)[marker_effects[k]]]
    size = sum(len(scaling.phi.kept) for scaling in scalings) + len(own_effects)
    constant = np.zeros((size, d))
    constant[size - len(own_effects) :] = np.eye(d)[own_effects]
    loadings = np.zeros((sum(len(hazard.event.associations) for hazard in hazards), size, d))
    x_start = 0
    place = 0
    for e, (hazard, scaling) in enumerate(zip(hazards, scalings, strict=True)):
        event, x, first = hazard.event, slice(x_start, x_start + len(scaling.phi.kept)), place
        if event.has_frailty:
            constant[x, frailties[e]] = scaling.phi.loadings[:, 0]
        with checks.in_part("event", event.name):
            for association, candidates in zip(event.associations, hazard.random_columns_of, strict=True):
                k = association.marker
                effects = marker_effects[k]
                loadings[place, x, effects] = (
                    scaling.phi.loadings[:, candidates] @ units[k].m_transform * units[k].scale
                )
                checks.association_is_not_zero(association.name, markers[k].name, not loadings[place].any())
                place += 1
            if place - first > 1:
                whitening = whiten(qr_triangle(loadings[first:place].reshape(place - first, -1)), 1.0)
                whitening.require_independent([association.name for association in event.associations], "associations")
        x_start = x.stop
    alpha_scale = np.sqrt((loadings**2).sum(axis=(1, 2)))
    return AssociationLoadings(constant, loadings / alpha_scale[:, None, None], alpha_scale)
