"""The structure of the random effects: which covariances are free, and how the effects enter the hazards.

A subject has d random effects O: each marker's in turn, then those of the markers' log residual standard deviations,
and then a frailty for each event that has one. The terms of the likelihood that need numerical integration depend
on them only through x = C'O, whose K entries are

1. for each event in turn, the coefficients of its phi, so that the random part of its log hazard is phi(t)'x;
2. for each marker that has density terms, its random effects as they are;
3. for each argument of a non-linear association, the coefficients of its event's phi in its random part.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ..data import checks
from .events import EventSpec
from .hazard_columns import HazardColumns, PlacedFeature
from .hazard_scaling import HazardScaling
from .markers import MarkerScaling, MarkerSpec, sigma_positions
from .whitening import qr_triangle, whiten


def effect_positions(markers: list[MarkerSpec], events: list[EventSpec]) -> tuple[list[slice], dict[int, int]]:
    """Returns where each marker's random effects lie in O, and by event the position of its frailty, if it has one."""
    marker_effects = []
    n_effects = 0
    for marker in markers:
        marker_effects.append(slice(n_effects, n_effects + len(marker.random.names)))
        n_effects += len(marker.random.names)
    n_effects += len(sigma_positions(markers))
    with_frailty = [e for e, event in enumerate(events) if event.has_frailty]
    return marker_effects, {e: position for position, e in enumerate(with_frailty, start=n_effects)}


def effect_transform(markers: Sequence[MarkerScaling], n_unscaled: int) -> np.ndarray:
    """Returns the (d, d) matrix that takes the standardised random effects to those in the user's units.

    The last ``n_unscaled`` are on a log scale, and need no change: those of ``sigma=``, and the frailties.
    """
    return block_diag(*(scaling.scale * scaling.m_transform for scaling in markers), np.eye(n_unscaled))


def standardised_loadings(
    combinations: Sequence[Sequence[PlacedFeature]],
    columns: HazardColumns,
    events: list[EventSpec],
    marker_scalings: Sequence[MarkerScaling],
) -> list[np.ndarray]:
    """Returns `HazardColumns.loadings` for each of some combinations, as they act on standardised random effects."""
    if not combinations:
        return []
    marker_effects, frailties = effect_positions(list(columns.markers), events)
    transform = effect_transform(marker_scalings, len(sigma_positions(columns.markers)) + len(frailties))
    return [columns.loadings(each, marker_effects, frailties, len(transform)) @ transform for each in combinations]


def free_random_covariances(markers: list[MarkerSpec], events: list[EventSpec], cov_re: str) -> np.ndarray:
    """Returns which entries of Psi are estimated, as (d, d) booleans. The others are zero.

    Two effects of one marker may be correlated if they are in the same bar term, and those of two markers if
    ``cov_re`` is "full". Frailties are independent of the markers' effects. Two frailties may be correlated unless
    both events are terminal, or one has the other's frailty as a term, whose coefficient then takes that place.
    The effect of a marker's ``sigma=`` counts as being in all of that marker's bar terms.
    """
    marker_of_effect = np.repeat(np.arange(len(markers)), [len(marker.random_block) for marker in markers])
    bar_term = np.concatenate([np.empty(0), *(marker.random_block for marker in markers)])
    with_random_sigma = np.array(list(sigma_positions(markers)), dtype=int)
    is_of_sigma = np.repeat([False, True], [len(bar_term), len(with_random_sigma)])
    marker_of_effect = np.append(marker_of_effect, with_random_sigma)
    bar_term = np.append(bar_term, np.zeros(len(with_random_sigma)))
    is_terminal = np.array([event.reader.options.is_terminal for event in events if event.has_frailty], dtype=bool)
    n_marker_effects = len(marker_of_effect)

    same_marker = marker_of_effect[:, None] == marker_of_effect
    same_bar_term = (bar_term[:, None] == bar_term) | is_of_sigma[:, None] | is_of_sigma
    both_terminal = is_terminal[:, None] & is_terminal
    with_frailty = [event for event in events if event.has_frailty]
    takes_other = np.zeros_like(both_terminal)
    for row, event in zip(takes_other, with_frailty, strict=True):
        row[:] = [other.name in event.reader.formula.shared_frailties for other in with_frailty]

    free = np.eye(n_marker_effects + len(is_terminal), dtype=bool)
    free[:n_marker_effects, :n_marker_effects] = np.where(same_marker, same_bar_term, cov_re == "full")
    free[n_marker_effects:, n_marker_effects:] |= ~(both_terminal | takes_other | takes_other.T)
    return free


@dataclass(frozen=True)
class AssociationLoadings:
    """The matrix C' that gives x from the random effects, as a linear function of the associations.

    C' = constant + the sum of alpha[a] loadings[a], for standardised alpha and random effects. The associations are
    numbered through all the events.
    """

    constant: np.ndarray  # (K, d): from the frailties, the markers that have density terms, and the arguments
    loadings: np.ndarray  # (associations, K, d): the squares of each matrix sum to one; zero if it is non-linear
    alpha_scale: np.ndarray  # (associations,): standardised alpha = alpha_scale * alpha


def _check_linear_associations(columns: HazardColumns, loadings: np.ndarray) -> None:
    """Refuses linear associations that are zero or cannot be told apart, given the (associations, K, d) loadings."""
    linear = [index for index in range(len(loadings)) if index not in columns.non_linear]
    for index in linear:
        association = columns.event.associations[index]
        marker = next((columns.markers[f.part].name for f in association.features if f.marker is not None), "")
        checks.association_is_not_zero(association.name, marker, not loadings[index].any())
    if len(linear) > 1:
        whitening = whiten(qr_triangle(loadings[linear].reshape(len(linear), -1)), 1.0)
        whitening.require_independent([columns.event.associations[index].name for index in linear], "associations")


def association_loadings(
    markers: list[MarkerSpec],
    marker_scalings: list[MarkerScaling],
    hazards: list[HazardColumns],
    hazard_scalings: list[HazardScaling],
) -> AssociationLoadings:
    """Works out how each random effect loads on each entry of x. Refuses associations that cannot be estimated."""
    events = [columns.event for columns in hazards]
    marker_effects, frailties = effect_positions(markers, events)
    d = sum(len(marker.random.names) for marker in markers) + len(sigma_positions(markers)) + len(frailties)
    density_effects: list[int] = []
    for marker, effects in zip(markers, marker_effects, strict=True):
        if marker.has_densities:
            density_effects.extend(range(effects.start, effects.stop))

    constant_rows = [
        np.zeros((sum(len(scaling.phi.kept) for scaling in hazard_scalings), d)),
        np.eye(d)[density_effects],
    ]
    for columns, scaling in zip(hazards, hazard_scalings, strict=True):
        of_arguments = standardised_loadings(columns.of_arguments, columns, events, marker_scalings)
        for of_argument, scale in zip(of_arguments, scaling.arguments, strict=True):
            constant_rows.append(scaling.phi.loadings @ of_argument / scale.spread)
    constant = np.concatenate(constant_rows)
    loadings = np.zeros((sum(len(event.associations) for event in events), *constant.shape))
    alpha_scale = np.empty(len(loadings))

    x_start = 0
    alpha_start = 0
    for e, (columns, scaling) in enumerate(zip(hazards, hazard_scalings, strict=True)):
        x_of_event = slice(x_start, x_start + len(scaling.phi.kept))
        alpha_of_event = slice(alpha_start, alpha_start + len(columns.event.associations))
        in_phi = scaling.phi.loadings  # (phi, random columns): each random column as a combination of phi

        if columns.event.has_frailty:
            constant[x_of_event, frailties[e]] = in_phi[:, 0]
        of_associations = standardised_loadings(columns.of_associations, columns, events, marker_scalings)
        for loading, of_association in zip(loadings[alpha_of_event], of_associations, strict=True):
            loading[x_of_event] = in_phi @ of_association
        with checks.in_part("event", columns.event.name):
            _check_linear_associations(columns, loadings[alpha_of_event])

        alpha_scale[alpha_of_event] = np.sqrt((loadings[alpha_of_event] ** 2).sum(axis=(1, 2)))
        alpha_scale[alpha_of_event][columns.non_linear] = 1.0  # `HazardScaling.link_transform` scales these
        x_start = x_of_event.stop
        alpha_start = alpha_of_event.stop

    return AssociationLoadings(constant, loadings / alpha_scale[:, None, None], alpha_scale)
