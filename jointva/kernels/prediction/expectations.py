"""The kernel for expectations over a subject's random effects given its past. A pack holds eight quadrature points.

The rule's points z give v = centre + axes' z, for the v of posterior.py and the centre and axes of proposals.py. Each
point is weighted by the ratio of the posterior's density to the proposal's.
"""

import math

from ..arguments import Floats2, Scratch
from ..blocks import Vector, blocks, numbers, zero_vector
from ..compiling import entry_point, routine
from ..lanes import Pack, exp, lane_sum, log, splat, where
from ..linalg import add_scaled, apply, apply_transposed, dot
from ..links import log_tails
from ..records import LINK_STRIDE
from ..special import softplus
from .event_probabilities import follow_events
from .posterior import as_scalar, centre_and_axes, condition_on_visits, log_likelihood, predictors_at, project
from .records import (
    ETA_MEAN,
    ETA_SHIFT,
    ETA_VARIANCE,
    EXPONENTIAL,
    IDENTITY,
    LOGISTIC,
    MARKER_RESULTS,
    PROBABILITY,
    REFLECTED_PROBABILITY,
    RESPONSE_MEAN,
    Grids,
    LinearTerms,
    Mesh,
    Proposal,
)


@routine
def inverse_link(kind: int, eta: Pack) -> Pack:
    """Returns the inverse of one of the links in families.py, at eta. `INVERSE_LINKS` gives each link's kind."""
    if kind == IDENTITY:
        return eta
    if kind == EXPONENTIAL:
        return exp(eta)
    if kind == LOGISTIC:
        return softplus(eta)[1]
    link, form = divmod(kind, LINK_STRIDE)
    if form == PROBABILITY:
        return exp(log_tails(link, eta).lower)
    if form == REFLECTED_PROBABILITY:
        return exp(log_tails(link, -1.0 * eta).upper)
    return splat(math.nan)


@routine
def _follow_markers(future: LinearTerms, position: int, eta: Vector, at_centre: Vector, values: Vector) -> None:
    """Fills ``values`` with each node's linear predictor, squared distance from the centre's, and inverse link."""
    q = 0
    for block in range(len(future.kinds)):
        kind = future.kinds[block]
        for _ in range(future.first[block, position], future.first[block, position + 1]):
            first = MARKER_RESULTS * q
            distance = eta[q] - at_centre[q]
            values[first + ETA_MEAN] = eta[q]
            values[first + ETA_VARIANCE] = distance * distance
            values[first + RESPONSE_MEAN] = inverse_link(kind, eta[q])
            q += 1


@routine
def _add_weighted(sums: Vector, weight: Pack, values: Vector) -> None:
    """Adds the weighted values to the sums. A point without weight adds nothing, even if its values overflowed."""
    for k in range(len(sums)):
        sums[k] += where(weight, weight * values[k], 0.0)


@entry_point
def take_expectations(
    visits: LinearTerms,
    past: LinearTerms,
    future: LinearTerms,
    mesh: Mesh,
    proposal: Proposal,
    grid_arrays: Grids,
    results: Floats2,
    scratch: Scratch,
) -> None:
    """Fills a row of ``results`` for each subject, with the posterior means of what `follow_events` gives.

    A mesh without events asks for the markers' results instead, in which the mean squares become variances.
    """
    arena = numbers(scratch)
    grids = blocks(grid_arrays)
    d = proposal.centre.shape[1]
    n_results = results.shape[1]
    is_for_markers = len(mesh.events) == 0
    subject_mark = arena[0]
    for position in range(len(results)):
        arena[0] = subject_mark
        subject = condition_on_visits(arena, visits, position)
        centre, axes = centre_and_axes(arena, proposal, position)

        # Only the first axes have nodes.
        n_axes = grids.spans[position, 2]
        past_eta, past_loadings = project(arena, past, subject, centre, axes[0:n_axes])
        eta, loadings = project(arena, future, subject, centre, axes[0:n_axes])
        centre_eta = predictors_at(arena, past_eta, past_loadings, zero_vector(arena, n_axes))  # a copy to overwrite
        at_centre = log_likelihood(past, position, centre_eta)
        at_centre -= 0.5 * dot(centre, centre)

        values = zero_vector(arena, n_results)
        sums = zero_vector(arena, n_results)
        slope_sums = zero_vector(arena, len(past_eta))
        v_sums = zero_vector(arena, d)
        weight_sums = splat(0.0)
        point_mark = arena[0]
        for pack in range(grids.spans[position, 1]):
            arena[0] = point_mark
            first = grids.spans[position, 0] + pack * (1 + n_axes)
            log_weight = grids.points[first]
            z = grids.points[first + 1 : first + 1 + n_axes]
            v = apply_transposed(arena, axes[0:n_axes], z)
            add_scaled(v, splat(1.0), centre)
            slopes = predictors_at(arena, past_eta, past_loadings, z)  # `log_likelihood` turns them into slopes
            log_density_ratio = log_likelihood(past, position, slopes) - at_centre
            weight = exp(log_weight + log_density_ratio + 0.5 * (dot(z, z) - dot(v, v)))
            weight = where(weight < 1e-100, 0.0, weight)  # a saturated weight must not meet a saturated value

            future_eta = predictors_at(arena, eta, loadings, z)
            if is_for_markers:
                _follow_markers(future, position, future_eta, eta, values)
                _add_weighted(slope_sums, weight, slopes)
                _add_weighted(v_sums, weight, v)
            else:
                follow_events(arena, future, mesh, position, future_eta, values)
            _add_weighted(sums, weight, values)
            weight_sums += weight
        total_weight = lane_sum(weight_sums)
        proposal.log_total[position] = as_scalar(log(splat(total_weight)) + at_centre)
        for k in range(n_results):
            results[position, k] = lane_sum(sums[k]) / total_weight

        if is_for_markers:
            # Along an axis without nodes the posterior is normal with unit variance. Its mean is therefore the expected
            # slope of the log posterior there, which is near zero at the estimates but moves with the parameters.
            other_axes = axes[n_axes:d]
            other_loadings = project(arena, future, subject, centre, other_axes)[1]
            other_past_loadings = project(arena, past, subject, centre, other_axes)[1]
            shift_sums = apply_transposed(arena, other_past_loadings, slope_sums)
            add_scaled(shift_sums, splat(-1.0), apply(arena, other_axes, v_sums))
            for q in range(len(eta)):
                first = MARKER_RESULTS * q
                distance = results[position, first + ETA_MEAN] - as_scalar(eta[q])
                other_variance = as_scalar(dot(other_loadings[q], other_loadings[q]))
                results[position, first + ETA_VARIANCE] += other_variance - distance**2
                results[position, first + ETA_SHIFT] = lane_sum(dot(other_loadings[q], shift_sums)) / total_weight
