"""Each subject's expected log-likelihood under any Gaussian for O: the bound less its Kullback-Leibler term."""

import numpy as np

from .blocks import as_vector, blocks, numbers, take_ticket
from .compiling import entry_point
from .gradient import set_link_score
from .hazards import fixed_predictor, mass_gradient, set_hazard_score
from .lanes import splat
from .linalg import (
    add_scaled,
    add_symmetric,
    apply,
    apply_transposed,
    assign,
    dot,
    set_scaled,
    times_transposed,
    transposed,
)
from .markers import add_marker_score, marker_statistics
from .records import Families, Hazards, Output, PackedVisits, Parameters
from .terms import add_levels, expected_sums


@entry_point
def expect_groups(
    visit_arrays: PackedVisits,
    hazard_arrays: Hazards,
    family_arrays: Families | None,
    parameters: Parameters,
    output_arrays: Output,
    tickets: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """``moments`` is (groups, d + 1, d). It comes as lambda and Lambda, and is replaced by the derivatives in them.

    ``sums`` gets each group's value and its derivatives in the parameters, unweighted; those in Psi are zero.
    """
    visits, hazards, families, theta = (
        blocks(visit_arrays),
        blocks(hazard_arrays),
        blocks(family_arrays),
        blocks(parameters),
    )
    output, arena = blocks(output_arrays), numbers(scratch)
    d, n_scores, links_t = len(theta.root), theta.offsets[4], transposed(arena, theta.links)
    mark = arena[0]
    for _ in range(len(output.sums)):
        group = take_ticket(numbers(tickets))
        if group >= len(output.sums):
            break
        arena[0] = mark
        mean, covariance, score = (
            output.moments[group][0],
            output.moments[group][1 : d + 1],
            output.sums[group][1 : 1 + n_scores],
        )
        information, b, deviance = marker_statistics(arena, visits, group, theta)
        pull = apply(arena, information, mean)
        value = dot(b, mean) - 0.5 * (deviance + dot(pull, mean) + dot(as_vector(information), as_vector(covariance)))
        add_marker_score(arena, score, visits, group, theta, mean, covariance)

        x_mean, with_x = apply(arena, theta.links, mean), times_transposed(arena, covariance, theta.links)
        x_covariance = times_transposed(arena, theta.links, transposed(arena, with_x))
        predictor = fixed_predictor(arena, hazards, group, theta.gamma)
        terms, mass, curvature = expected_sums(arena, hazards, families, group, predictor, x_mean, x_covariance)
        value += terms + dot(x_mean, hazards.observed_phi[group]) + dot(theta.gamma, hazards.observed_z[group])
        nu = mass_gradient(arena, hazards, group, mass)
        set_link_score(arena, score, theta, nu, mean, times_transposed(arena, with_x, curvature))
        set_hazard_score(score[theta.offsets[3] : n_scores], hazards, group, mass)
        output.sums[group, 0] = value + add_levels(score, hazards, families, group, mass)

        assign(mean, apply_transposed(arena, theta.links, nu))
        add_scaled(mean, splat(1.0), b)
        add_scaled(mean, splat(-1.0), pull)
        add_symmetric(information, 1.0, times_transposed(arena, links_t, curvature), links_t)
        set_scaled(as_vector(covariance), splat(-0.5), as_vector(information))
