"""The structure of the random effects: which covariances are free, and how the effects enter the hazards.

A subject has d random effects O: each marker's in turn, and then a frailty for each event that has one. The terms of
the likelihood that need numerical integration depend on them only through x = C'O, whose K entries are

1. for each event in turn, the coefficients of its phi, so that the random part of its log hazard is phi(t)'x;
2. for each marker that has density terms, its random effects as they are.
"""

from dataclasses import dataclass

import numpy as np

from ..data import checks
from .events import EventSpec
from .hazard_columns import HazardColumns
from .hazard_scaling import HazardScaling
from .markers import MarkerScaling, MarkerSpec
from .whitening import qr_triangle, whiten


def effect_positions(markers: list[MarkerSpec], events: list[EventSpec]) -> tuple[list[slice], dict[int, int]]:
    """Returns where each marker's random effects lie in O, and by event the position of its frailty, if it has one."""
    marker_effects = []
    n_effects = 0
    for marker in markers:
        marker_effects.append(slice(n_effects, n_effects + len(marker.random.names)))
        n_effects += len(marker.random.names)
    with_frailty = [e for e, event in enumerate(events) if event.has_frailty]
    return marker_effects, {e: position for position, e in enumerate(with_frailty, start=n_effects)}


def free_random_covariances(markers: list[MarkerSpec], events: list[EventSpec], cov_re: str) -> np.ndarray:
    """Returns which entries of Psi are estimated, as (d, d) booleans. The others are zero.

    Two effects of one marker may be correlated if they are in the same bar term, and those of two markers if
    ``cov_re`` is "full". Frailties are independent of the markers' effects. Two frailties may be correlated unless
    both events are terminal.
    """
    marker_of_effect = np.repeat(np.arange(len(markers)), [len(marker.random_block) for marker in markers])
    bar_term = np.concatenate([np.empty(0), *(marker.random_block for marker in markers)])
    is_terminal = np.array([event.reader.options.is_terminal for event in events if event.has_frailty], dtype=bool)
    n_marker_effects = len(marker_of_effect)

    same_marker = marker_of_effect[:, None] == marker_of_effect
    same_bar_term = bar_term[:, None] == bar_term
    both_terminal = is_terminal[:, None] & is_terminal

    free = np.eye(n_marker_effects + len(is_terminal), dtype=bool)
    free[:n_marker_effects, :n_marker_effects] = np.where(same_marker, same_bar_term, cov_re == "full")
    free[n_marker_effects:, n_marker_effects:] |= ~both_terminal
    return free


@dataclass(frozen=True)
class AssociationLoadings:
    """The matrix C' that gives x from the random effects, as a linear function of the associations.

    C' = constant + the sum of alpha[a] loadings[a], for standardised alpha and random effects. The associations are
    numbered through all the events.
    """

    constant: np.ndarray  # (K, d): from the frailties, and from the markers that have density terms
    loadings: np.ndarray  # (associations, K, d): the squares of each association's matrix sum to one
    alpha_scale: np.ndarray  # (associations,): standardised alpha = alpha_scale * alpha


def _require_independent_associations(event: EventSpec, loadings: np.ndarray) -> None:
    """Refuses an event whose associations cannot be told apart, given their (associations, K, d) loadings."""
    if len(loadings) > 1:
        whitening = whiten(qr_triangle(loadings.reshape(len(loadings), -1)), 1.0)
        whitening.require_independent([association.name for association in event.associations], "associations")


def association_loadings(
    markers: list[MarkerSpec],
    marker_scalings: list[MarkerScaling],
    hazards: list[HazardColumns],
    hazard_scalings: list[HazardScaling],
) -> AssociationLoadings:
    """Works out how each random effect loads on each entry of x. Refuses associations that cannot be estimated."""
    marker_effects, frailties = effect_positions(markers, [columns.event for columns in hazards])
    d = sum(len(marker.random.names) for marker in markers) + len(frailties)
    density_effects: list[int] = []
    for marker, effects in zip(markers, marker_effects, strict=True):
        if marker.has_densities:
            density_effects.extend(range(effects.start, effects.stop))
    n_phi = sum(len(scaling.phi.kept) for scaling in hazard_scalings)
    n_x = n_phi + len(density_effects)
    n_associations = sum(len(columns.event.associations) for columns in hazards)

    constant = np.zeros((n_x, d))
    constant[n_phi:] = np.eye(d)[density_effects]
    loadings = np.zeros((n_associations, n_x, d))

    x_start = 0
    alpha_start = 0
    for e, (columns, scaling) in enumerate(zip(hazards, hazard_scalings, strict=True)):
        event = columns.event
        x_of_event = slice(x_start, x_start + len(scaling.phi.kept))
        event_loadings = loadings[alpha_start : alpha_start + len(event.associations)]  # a view
        in_phi = scaling.phi.loadings  # (phi, random columns): each random column as a combination of phi

        if event.has_frailty:
            constant[x_of_event, frailties[e]] = in_phi[:, 0]
        with checks.in_part("event", event.name):
            for association, random_columns, loading in zip(
                event.associations, columns.random_columns_of, event_loadings, strict=True
            ):
                # Read from the right: from standardised random effects to the user's units, and from there to x.
                marker_scaling = marker_scalings[association.marker]
                loading[x_of_event, marker_effects[association.marker]] = (
                    in_phi[:, random_columns] @ marker_scaling.m_transform * marker_scaling.scale
                )
                checks.association_is_not_zero(association.name, markers[association.marker].name, not loading.any())
            _require_independent_associations(event, event_loadings)

        x_start = x_of_event.stop
        alpha_start += len(event.associations)

    alpha_scale = np.sqrt((loadings**2).sum(axis=(1, 2)))
    return AssociationLoadings(constant, loadings / alpha_scale[:, None, None], alpha_scale)
