"""Which covariances are free, and how the associations load the random effects onto the hazards."""

from dataclasses import dataclass

import numpy as np

from ..data import checks
from .events import EventSpec
from .hazard_columns import HazardColumns
from .hazard_scaling import HazardScaling
from .markers import MarkerScaling, MarkerSpec
from .whitening import triangle, whiten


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
class Links:
    """C' = constant + sum of alpha[a] loadings[a], for standardised alpha and random effects."""

    constant: np.ndarray  # (K, d)
    loadings: np.ndarray  # (associations, K, d), each of unit length
    alpha_scale: np.ndarray  # standardised alpha = alpha_scale * alpha


def link_hazards(
    markers: list[MarkerSpec], units: list[MarkerScaling], hazards: list[HazardColumns], scalings: list[HazardScaling]
) -> Links:
    """x has each hazard's functions of time, and then the random effects of the markers that have densities."""
    first_effect = np.cumsum([0, *(len(marker.random.names) for marker in markers)])
    own_effects = [i for k, own in enumerate(markers) if own.has_densities for i in range(*first_effect[k : k + 2])]
    d = first_effect[-1] + sum(hazard.event.has_frailty for hazard in hazards)
    size = sum(len(scaling.phi.kept) for scaling in scalings) + len(own_effects)
    constant = np.zeros((size, d))
    constant[size - len(own_effects) :] = np.eye(d)[own_effects]
    loadings = np.zeros((sum(len(hazard.event.associations) for hazard in hazards), size, d))
    x_start, place, frailty = 0, 0, first_effect[-1]
    for hazard, scaling in zip(hazards, scalings, strict=True):
        event, x, first = hazard.event, slice(x_start, x_start + len(scaling.phi.kept)), place
        if event.has_frailty:
            constant[x, frailty] = scaling.phi.loadings[:, 0]
            frailty += 1
        with checks.in_part("event", event.name):
            for association, candidates in zip(event.associations, hazard.candidates_of, strict=True):
                k = association.marker
                effects = slice(*first_effect[k : k + 2])
                loadings[place, x, effects] = (
                    scaling.phi.loadings[:, candidates] @ units[k].m_transform * units[k].scale
                )
                checks.association_is_not_zero(association.name, markers[k].name, not loadings[place].any())
                place += 1
            if place - first > 1:
                whitening = whiten(triangle(loadings[first:place].reshape(place - first, -1)), 1.0)
                whitening.require_independent([association.name for association in event.associations], "associations")
        x_start = x.stop
    alpha_scale = np.sqrt((loadings**2).sum(axis=(1, 2)))
    return Links(constant, loadings / alpha_scale[:, None, None], alpha_scale)
