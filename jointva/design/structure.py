"""Which covariances are free, and how the associations load the random effects onto the hazards."""

from dataclasses import dataclass

import numpy as np

from . import checks
from .events import EventDesign
from .hazards import Hazard, Scaling
from .markers import MarkerDesign
from .whitening import whiten_columns


def free_random_covariances(markers: list[MarkerDesign], events: list[EventDesign], cov_re: str) -> np.ndarray:
    """(d, d) booleans, for the markers' random effects and then the frailties."""
    marker = np.repeat(np.arange(len(markers)), [len(own.random_block) for own in markers])
    block = np.concatenate([np.empty(0), *(own.random_block for own in markers)])
    terminal = np.array([not event.options.recurrent for event in events if event.has_frailty], dtype=bool)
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


def link_hazards(markers: list[MarkerDesign], hazards: list[Hazard], scalings: list[Scaling]) -> Links:
    first_effect = np.cumsum([0, *(len(marker.m) for marker in markers)])
    d = first_effect[-1] + sum(hazard.event.has_frailty for hazard in hazards)
    size = sum(len(scaling.phi.kept) for scaling in scalings)
    constant = np.zeros((size, d))
    loadings = np.zeros((sum(len(hazard.event.associations) for hazard in hazards), size, d))
    x_start, place, frailty = 0, 0, first_effect[-1]
    for hazard, scaling in zip(hazards, scalings, strict=True):
        event, x, first = hazard.event, slice(x_start, x_start + len(scaling.phi.kept)), place
        if event.has_frailty:
            constant[x, frailty] = scaling.phi.loadings[:, 0]
            frailty += 1
        with checks.in_part("event", event.name):
            for association, candidates in zip(event.associations, hazard.candidates_of, strict=True):
                marker, effects = markers[association.marker], slice(*first_effect[association.marker :][:2])
                loadings[place, x, effects] = scaling.phi.loadings[:, candidates] @ marker.m_transform * marker.scale
                checks.association_is_not_zero(association.name, marker.name, not loadings[place].any())
                place += 1
            if place - first > 1:
                whitening = whiten_columns(loadings[first:place].reshape(place - first, -1))
                whitening.require_independent([association.name for association in event.associations], "associations")
        x_start = x.stop
    alpha_scale = np.sqrt((loadings**2).sum(axis=(1, 2)))
    return Links(constant, loadings / alpha_scale[:, None, None], alpha_scale)
