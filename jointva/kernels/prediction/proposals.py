"""The kernel that finds where each subject's quadrature points go: around Laplace's approximation to the posterior.

It works in the v of posterior.py. There are no points yet, so all lanes hold the same numbers.
"""

import math

from ..arguments import Scratch
from ..blocks import Arena, Matrix, Vector, new_vector, numbers, zero_matrix, zero_vector
from ..compiling import entry_point, routine
from ..lanes import at_least, at_most, exp, splat
from ..linalg import (
    add_scaled,
    apply,
    apply_transposed,
    assign,
    dot,
    identity,
    posterior_root,
    times_transposed,
    transposed,
)
from ..quadrature import principal_axes
from ..records import HAZARD
from .links import apply_links, nodes_before, pass_to_arguments, tangent_loadings, weigh_by_corners
from .posterior import (
    as_scalar,
    condition_on_visits,
    log_likelihood,
    log_likelihood_after_links,
    predictors_at,
    project,
)
from .records import EVENT, IDENTITY, LinearTerms, Proposal

_SHIFT = 1e-4  # of the linear predictors, for the difference that gives their curvature
_LEAST_GAIN = 1e-6  # in the log posterior, for a step to be worth taking
_MAX_STEPS = 300
_LEAST_ARGUMENT_WEIGHT = 0.02  # of each node, in the importance of the axes


@routine
def _add_squares(target: Matrix, weights: Vector, loadings: Matrix) -> None:
    """Adds the weighted sum of the outer products of the nodes' loadings."""
    for q in range(len(weights)):
        for j in range(len(target)):
            add_scaled(target[j], weights[q] * loadings[q, j], loadings[q])


@routine
def _find_mode(
    arena: Arena, past: LinearTerms, position: int, eta: Vector, loadings: Matrix, v: Vector
) -> tuple[Matrix, Vector]:
    """Moves v to the posterior's mode by Newton's method with step halving, or to NaN if that fails.

    Returns a root of the covariance in Laplace's approximation, and the curvature in each node's linear predictor.
    """
    unit = identity(arena, len(v))
    n_terms = nodes_before(past, position, len(past.kinds))  # the arguments follow
    n_steps = 0
    mark = arena[0]
    while True:
        arena[0] = mark

        # The likelihood turns linear predictors into slopes, and a difference of slopes gives the curvatures. A
        # non-linear hazard is replaced by its tangent, as in the Gauss-Newton method.
        slopes = predictors_at(arena, eta, loadings, v)
        apply_links(arena, past, position, slopes)
        tangent = tangent_loadings(arena, past, position, slopes, loadings)
        curvatures = zero_vector(arena, len(eta))
        for q in range(n_terms):
            curvatures[q] = slopes[q] + _SHIFT
        value = log_likelihood_after_links(past, position, slopes) - 0.5 * dot(v, v)
        log_likelihood_after_links(past, position, curvatures)
        for q in range(n_terms):
            curvatures[q] = at_most(at_least((slopes[q] - curvatures[q]) / _SHIFT, 0.0), 1e8)

        information = zero_matrix(arena, len(v), len(v))
        _add_squares(information, curvatures, tangent)
        gradient = apply_transposed(arena, tangent[0:n_terms], slopes)
        add_scaled(gradient, splat(-1.0), v)
        root, _ = posterior_root(arena, unit, unit, information)
        step = apply(arena, root, apply_transposed(arena, root, gradient))
        gain = as_scalar(dot(step, gradient))

        length = 1.0
        trial = new_vector(arena, len(v))
        trial_mark = arena[0]
        while gain * length > _LEAST_GAIN:
            arena[0] = trial_mark
            assign(trial, v)
            add_scaled(trial, splat(length), step)
            trial_eta = predictors_at(arena, eta, loadings, trial)
            trial_value = log_likelihood(arena, past, position, trial_eta) - 0.5 * dot(trial, trial)
            if as_scalar(trial_value - value) > 0:
                break
            length *= 0.5
        add_scaled(v, splat(length), step)

        n_steps += 1
        if not gain * length > _LEAST_GAIN or n_steps == _MAX_STEPS:
            failure = 0.0 if gain < 1.0 else math.nan
            add_scaled(v, splat(failure), step)
            return root, curvatures


@entry_point
def find_proposals(
    visits: LinearTerms, past: LinearTerms, future: LinearTerms, proposal: Proposal, scratch: Scratch
) -> None:
    """Fills ``proposal`` with each subject's Laplace approximation.

    Its axes are in falling order of how much the past's and the future's terms vary along them.
    """
    arena = numbers(scratch)
    d = proposal.centre.shape[1]
    unit = identity(arena, d)
    mark = arena[0]
    for position in range(len(proposal.centre)):
        arena[0] = mark
        subject = condition_on_visits(arena, visits, position)
        v = zero_vector(arena, d)
        importance = zero_matrix(arena, d, d)
        eta, loadings = project(arena, past, subject, v, unit)
        root, weights = _find_mode(arena, past, position, eta, loadings, v)

        # A term of the past counts by its curvature, raised for the spread of its linear predictor.
        spreads = times_transposed(arena, loadings, transposed(arena, root))
        q = 0
        for block in range(len(past.kinds)):
            # A term that is flat at the mode may yet be steep a few standard deviations away.
            floor = 0.0 if past.kinds[block] in (HAZARD, EVENT) else 0.01
            for _ in range(past.first[block, position], past.first[block, position + 1]):
                weights[q] = floor + weights[q] * exp(at_most(0.5 * dot(spreads[q], spreads[q]), 3.0))
                q += 1
        # An argument counts as its hazard does, and a little more, since a link bends at an event too.
        pass_to_arguments(past, position, weights, False)
        for argument in range(q, len(weights)):
            weights[argument] += _LEAST_ARGUMENT_WEIGHT
        weigh_by_corners(past, position, weights)
        _add_squares(importance, weights, loadings)

        # Each block of the future counts as one in all, unless its function is linear.
        # The weights overwrite the linear predictors, which are not needed.
        future_weights, future_loadings = project(arena, future, subject, v, unit)
        q = 0
        for block in range(len(future.first)):
            n_nodes = future.first[block, position + 1] - future.first[block, position]
            is_linear = block < len(future.kinds) and future.kinds[block] == IDENTITY
            for _ in range(n_nodes):
                future_weights[q] = splat(0.0 if is_linear else 1.0 / n_nodes)
                q += 1
        weigh_by_corners(future, position, future_weights)
        _add_squares(importance, future_weights, future_loadings)

        axes, importance_axes = principal_axes(arena, root, importance)
        for j in range(d):
            proposal.centre[position, j] = as_scalar(v[j])
            proposal.importance[position, j] = as_scalar(dot(axes[j], importance_axes[j]))
            for k in range(d):
                proposal.axes[position, j, k] = as_scalar(axes[j, k])
