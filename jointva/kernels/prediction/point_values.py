"""The kernel that follows a subject's events at each of many values of their random effects, and averages nothing.

The points and their weights are as in expectations.py, except that all subjects share one rule with every axis.
"""

from typing import NamedTuple

from ..arguments import Packs1, Packs2, Packs3, Scratch
from ..blocks import blocks, new_vector, numbers
from ..compiling import entry_point
from ..lanes import splat
from ..linalg import add_scaled, apply_transposed, dot
from .event_probabilities import follow_events
from .links import apply_links
from .posterior import centre_and_axes, condition_on_visits, log_likelihood, predictors_at, project
from .records import LinearTerms, Mesh, Proposal


class PointValues(NamedTuple):
    """Points for a standard normal vector, eight to a pack, and what the kernel finds at them."""

    points: Packs2  # (packs, d)
    rule_log_weights: Packs1  # (packs,)
    log_weights: Packs2  # (subjects, packs): under the posterior, but for a constant of each subject's
    values: Packs3  # (subjects, results, packs): what `follow_events` gives


@entry_point
def follow_at_points(
    visits: LinearTerms,
    past: LinearTerms,
    future: LinearTerms,
    mesh: Mesh,
    proposal: Proposal,
    point_arrays: PointValues,
    scratch: Scratch,
) -> None:
    """Fills the ``log_weights`` and ``values`` of ``point_arrays``."""
    arena = numbers(scratch)
    found = blocks(point_arrays)
    n_results = found.values.shape[1]
    subject_mark = arena[0]
    for position in range(len(proposal.centre)):
        arena[0] = subject_mark
        subject = condition_on_visits(arena, visits, position)
        centre, axes = centre_and_axes(arena, proposal, position)
        past_eta, past_loadings = project(arena, past, subject, centre, axes)
        eta, loadings = project(arena, future, subject, centre, axes)

        values = new_vector(arena, n_results)
        point_mark = arena[0]
        for pack in range(len(found.points)):
            arena[0] = point_mark
            z = found.points[pack]
            v = apply_transposed(arena, axes, z)
            add_scaled(v, splat(1.0), centre)
            of_past = log_likelihood(arena, past, position, predictors_at(arena, past_eta, past_loadings, z))
            found.log_weights[position, pack] = found.rule_log_weights[pack] + of_past + 0.5 * (dot(z, z) - dot(v, v))

            future_eta = predictors_at(arena, eta, loadings, z)
            apply_links(arena, future, position, future_eta)
            follow_events(arena, future, mesh, position, future_eta, values)
            for k in range(n_results):
                found.values[position, k, pack] = values[k]
