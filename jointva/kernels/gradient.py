"""The kernel for each subject's log-likelihood or bound, and its gradient."""

import math

from .arguments import Integers1, Scratch
from .blocks import Matrix, Vector, as_vector, blocks, numbers, take_ticket, zero_vector
from .compiling import entry_point, routine
from .conditional import MarkerTerms, integrate_effects
from .hazards import fixed_predictor
from .lanes import lane_sum, where
from .linalg import assign
from .markers import add_marker_score, marker_statistics
from .records import Families, Hazards, Output, PackedVisits, Parameters, Rule, SubjectStates
from .sigma_integral import integrate_with_sigmas
from .sigma_visits import Sigmas


@routine
def _set_psi_score(score: Vector, theta: Parameters, g: Vector, p: Matrix) -> None:
    """Sets the derivatives in the free entries of Psi, from (g g' - P) / 2. One off the diagonal counts twice."""
    psi_start = theta.offsets[2]
    for entry in range(len(theta.psi_pairs)):
        i = theta.psi_pairs[entry, 0]
        j = theta.psi_pairs[entry, 1]
        score[psi_start + entry] = (0.5 if i == j else 1.0) * (g[i] * g[j] - p[i, j])


@entry_point
def evaluate_groups(
    visit_arrays: PackedVisits,
    sigma_arrays: Sigmas,
    hazard_arrays: Hazards,
    family_arrays: Families | None,
    parameters: Parameters,
    rule_arrays: Rule,
    subject_arrays: SubjectStates,
    output_arrays: Output,
    first: int,
    last: int,
    tolerance: float,
    tickets: Integers1,
    scratch: Scratch,
) -> None:
    """Adds the values and gradients of the groups from ``first`` up to ``last`` into the chunks of the output.

    Threads claim chunks by ticket. Each chunk has fixed groups, so the number of threads cannot change a sum.
    """
    visits = blocks(visit_arrays)
    sigmas = blocks(sigma_arrays)
    hazards = blocks(hazard_arrays)
    families = blocks(family_arrays)
    theta = blocks(parameters)
    rule = blocks(rule_arrays)
    subjects = blocks(subject_arrays)
    output = blocks(output_arrays)
    arena = numbers(scratch)

    d = len(theta.root)
    n_chunks = len(output.sums)
    n_scores = theta.offsets[4]
    mark = arena[0]
    for _ in range(n_chunks):
        chunk = take_ticket(numbers(tickets))
        if chunk >= n_chunks:
            break
        chunk_start = first + (last - first) * chunk // n_chunks
        chunk_end = first + (last - first) * (chunk + 1) // n_chunks
        for group in range(chunk_start, chunk_end):
            arena[0] = mark
            predictor = fixed_predictor(arena, hazards, group, theta.gamma)
            site_in = subjects.sites_in[group]
            site_out = subjects.sites_out[group]
            score = zero_vector(arena, n_scores)
            if len(sigmas.nodes) == 0:
                information, b, deviance = marker_statistics(arena, visits, group, theta)
                markers = MarkerTerms(information, b, deviance, zero_vector(arena, d))
                value, moments = integrate_effects(
                    arena,
                    hazards,
                    families,
                    group,
                    theta,
                    rule,
                    predictor,
                    markers,
                    site_in,
                    site_out,
                    tolerance,
                    score,
                )
                add_marker_score(arena, score, visits, group, theta, moments[0], moments[2 : d + 2])
            else:
                value, moments = integrate_with_sigmas(
                    arena, visits, sigmas, hazards, families, group, theta, rule, predictor, subjects, tolerance, score
                )
            _set_psi_score(score, theta, moments[1], moments[d + 2 : 2 * d + 2])

            # A lane without weight adds nothing, even if its numbers are NaN.
            weight = subjects.weights[group]
            sums = output.sums[chunk]
            sums[0] += where(weight, weight * value, 0.0)
            for position in range(n_scores):
                sums[1 + position] += where(weight, weight * score[position], 0.0)
            if len(output.moments) > 0:
                assign(as_vector(output.moments[group - first]), as_vector(moments))
            elif math.isnan(lane_sum(sums[0])):  # the point is outside the domain, whatever the other subjects say
                break
