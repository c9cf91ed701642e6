"""The kernel for psqn's elements: each subject's expected log-likelihood under any Gaussian for O.

That is the bound less its Kullback-Leibler term.
"""

from .arguments import Integers1, Scratch
from .blocks import as_vector, blocks, numbers, take_ticket
from .compiling import entry_point
from .conditional import set_association_score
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
    tickets: Integers1,
    scratch: Scratch,
) -> None:
    """Fills the output with each group's expected log-likelihood and its derivatives. Threads claim groups by ticket.

    ``moments`` is (groups, d + 1, d). It comes as lambda and Lambda, and is replaced by the derivatives in them.
    ``sums`` gets each group's value and its derivatives in the parameters, unweighted; those in Psi are zero.
    """
    visits = blocks(visit_arrays)
    hazards = blocks(hazard_arrays)
    families = blocks(family_arrays)
    theta = blocks(parameters)
    output = blocks(output_arrays)
    arena = numbers(scratch)

    d = len(theta.root)
    gamma_start = theta.offsets[3]
    n_scores = theta.offsets[4]
    c = transposed(arena, theta.c_transposed)
    mark = arena[0]
    for _ in range(len(output.sums)):
        group = take_ticket(numbers(tickets))
        if group >= len(output.sums):
            break
        arena[0] = mark
        mean = output.moments[group][0]
        covariance = output.moments[group][1 : d + 1]
        score = output.sums[group][1 : 1 + n_scores]

        # The Gaussian markers
        information, b, deviance = marker_statistics(arena, visits, group, theta)
        a_lambda = apply(arena, information, mean)
        expected_squares = deviance + dot(a_lambda, mean) + dot(as_vector(information), as_vector(covariance))
        value = dot(b, mean) - 0.5 * expected_squares
        add_marker_score(arena, score, visits, group, theta, mean, covariance)

        # The terms of f, which depend on x = C'O
        x_mean = apply(arena, theta.c_transposed, mean)
        with_x = times_transposed(arena, covariance, theta.c_transposed)  # the covariance of O with x
        x_covariance = times_transposed(arena, theta.c_transposed, transposed(arena, with_x))
        predictor = fixed_predictor(arena, hazards, group, theta.gamma)
        terms, mass, curvature = expected_sums(arena, hazards, families, group, predictor, x_mean, x_covariance)
        value += terms + dot(x_mean, hazards.observed_phi[group]) + dot(theta.gamma, hazards.observed_z[group])
        nu = mass_gradient(arena, hazards, group, mass)
        set_association_score(arena, score, theta, nu, mean, times_transposed(arena, with_x, curvature))
        set_hazard_score(score[gamma_start:n_scores], hazards, group, mass)
        output.sums[group, 0] = value + add_levels(score, hazards, families, group, mass)

        # The derivative in lambda is C nu + b - A lambda, and that in Lambda is -(A + CWC') / 2.
        assign(mean, apply_transposed(arena, theta.c_transposed, nu))
        add_scaled(mean, splat(1.0), b)
        add_scaled(mean, splat(-1.0), a_lambda)
        add_symmetric(information, 1.0, times_transposed(arena, c, curvature), c)
        set_scaled(as_vector(covariance), splat(-0.5), as_vector(information))
