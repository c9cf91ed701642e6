"""Expectations over one subject's random effects given its past. The lanes of a pack hold eight quadrature points.

The random effects are O = R u for a standard normal u. Gaussian measurements leave u = mean + root v for a standard
normal v, and the rule's points z give v = centre + axes' z.
"""

import math
from typing import NamedTuple

import numpy as np

from ..blocks import Arena, Matrix, Vector, blocks, new_matrix, new_vector, numbers, zero_matrix, zero_vector
from ..compiling import entry_point, routine
from ..densities import log_density
from ..lanes import Pack, at_least, at_most, exp, lane_sum, splat, where
from ..linalg import (
    add_scaled,
    apply,
    apply_transposed,
    assign,
    dot,
    identity,
    shrink,
    times_transposed,
    total_of,
    transposed,
)
from ..quadrature import principal_axes
from ..records import CENSORING_INTERVALS, HAZARD, LANES
from ..special import log_of_complement, softplus
from .records import (
    ETA_MEAN,
    ETA_SHIFT,
    ETA_VARIANCE,
    EVENT,
    EXPONENTIAL,
    IDENTITY,
    LOGISTIC,
    MARKER_RESULTS,
    RENEWING,
    RESPONSE_MEAN,
    Grids,
    LinearTerms,
    Mesh,
    Proposal,
)

_SHIFT = 1e-4  # of the linear predictors, for their curvature
_MAX_STEPS = 300


class _Subject(NamedTuple):
    place: int
    mean: Vector
    root: Matrix


@routine
def _scalar(x: Pack) -> float:
    return lane_sum(x) / LANES


@routine
def _given_visits(arena: Arena, visits: LinearTerms, place: int) -> _Subject:
    """The rows of ``visits`` are whitened residuals and their loadings on u."""
    d = visits.rows.shape[1] - 1
    information, b = zero_matrix(arena, d, d), zero_vector(arena, d)
    for row in range(visits.first[0, place], visits.first[0, place + 1]):
        for j in range(d):
            loading = visits.rows[row, 1 + j]
            if loading != 0.0:
                b[j] += loading * visits.rows[row, 0]
                for k in range(d):
                    information[j, k] += loading * visits.rows[row, 1 + k]
    unit = identity(arena, d)
    root = shrink(arena, unit, unit, information)[0]
    return _Subject(place, apply(arena, root, apply_transposed(arena, root, b)), root)


@routine
def _project(
    arena: Arena, nodes: LinearTerms, subject: _Subject, centre: Vector, axes: Matrix
) -> tuple[Vector, Matrix]:
    """The subject's linear predictors at a centre in v, and their loadings on axes in v."""
    i, n_nodes = subject.place, 0
    for block in range(len(nodes.kinds)):
        n_nodes += nodes.first[block, i + 1] - nodes.first[block, i]
    origin, directions = apply(arena, subject.root, centre), times_transposed(arena, axes, subject.root)
    add_scaled(origin, splat(1.0), subject.mean)
    eta, loadings, q = new_vector(arena, n_nodes), zero_matrix(arena, n_nodes, len(axes)), 0
    for block in range(len(nodes.kinds)):
        for row in range(nodes.first[block, i], nodes.first[block, i + 1]):
            eta[q] = nodes.rows[row, 0]
            for k in range(len(origin)):
                loading = splat(nodes.rows[row, 1 + k])
                eta[q] += loading * origin[k]
                for j in range(len(axes)):
                    loadings[q, j] += loading * directions[j, k]
            q += 1
    return eta, loadings


@routine
def _moved(arena: Arena, eta: Vector, loadings: Matrix, z: Vector) -> Vector:
    moved = new_vector(arena, len(eta))
    for q in range(len(eta)):
        moved[q] = eta[q] + dot(loadings[q], z)
    return moved


@routine
def _log_likelihood(past: LinearTerms, i: int, eta: Vector) -> Pack:
    """Of all but the Gaussian measurements. It replaces each linear predictor by the derivative in it."""
    value, first = splat(0.0), 0
    for block in range(len(past.kinds)):
        kind, start = past.kinds[block], past.first[block, i]
        own = eta[first : first + past.first[block, i + 1] - start]
        first += len(own)
        if kind == EVENT:
            for q in range(len(own)):
                value, own[q] = value + own[q], splat(1.0)
        elif kind in (HAZARD, CENSORING_INTERVALS):
            for q in range(len(own)):
                own[q] = exp(own[q])
            term, slope = -1.0 * total_of(own), splat(-1.0)
            if kind == CENSORING_INTERVALS and len(own) > 0:
                term, slope = log_of_complement(total_of(own))
            value += term
            for q in range(len(own)):
                own[q] *= slope
        else:
            for q in range(len(own)):
                y, n = splat(past.responses[start + q, 0]), splat(past.responses[start + q, 1])
                a, b = splat(past.responses[start + q, 2]), splat(past.responses[start + q, 3])
                terms = log_density(kind, y, n, own[q], a, b)
                value, own[q] = value + terms[0], terms[1]
    return value


@routine
def _add_squares(target: Matrix, weights: Vector, loadings: Matrix) -> None:
    for q in range(len(weights)):
        for j in range(len(target)):
            add_scaled(target[j], weights[q] * loadings[q, j], loadings[q])


@routine
def _climb(arena: Arena, past: LinearTerms, i: int, eta: Vector, loadings: Matrix, v: Vector) -> tuple[Matrix, Vector]:
    """Moves v to the posterior's mode, or to NaN. Returns a root of the covariance, and the nodes' curvatures."""
    unit, mark, n_steps = identity(arena, len(v)), arena[0], 0
    while True:
        arena[0] = mark
        slopes, bends = _moved(arena, eta, loadings, v), new_vector(arena, len(eta))
        for q in range(len(eta)):
            bends[q] = slopes[q] + _SHIFT
        value = _log_likelihood(past, i, slopes) - 0.5 * dot(v, v)
        _log_likelihood(past, i, bends)
        for q in range(len(eta)):
            bends[q] = at_most(at_least((slopes[q] - bends[q]) / _SHIFT, 0.0), 1e8)
        information, gradient = zero_matrix(arena, len(v), len(v)), apply_transposed(arena, loadings, slopes)
        _add_squares(information, bends, loadings)
        add_scaled(gradient, splat(-1.0), v)
        root = shrink(arena, unit, unit, information)[0]
        step, validation_set = apply(arena, root, apply_transposed(arena, root, gradient)), new_vector(arena, len(v))
        gain, length, trial_mark = _scalar(dot(step, gradient)), 1.0, arena[0]
        while gain * length > 1e-6:
            arena[0] = trial_mark
            assign(validation_set, v)
            add_scaled(validation_set, splat(length), step)
            if (
                _scalar(
                    _log_likelihood(past, i, _moved(arena, eta, loadings, validation_set))
                    - 0.5 * dot(validation_set, validation_set)
                    - value
                )
                > 0
            ):
                break
            length *= 0.5
        add_scaled(v, splat(length), step)
        n_steps += 1
        if not gain * length > 1e-6 or n_steps == _MAX_STEPS:
            add_scaled(v, splat(0.0 if gain < 1.0 else math.nan), step)
            return root, bends


@entry_point
def find_proposals(
    visits: LinearTerms, past: LinearTerms, future: LinearTerms, proposal: Proposal, scratch: np.ndarray
) -> None:
    """Laplace's approximation, on axes in falling order of how much the past's and future's terms vary along them."""
    arena, d = numbers(scratch), proposal.centre.shape[1]
    unit, mark = identity(arena, d), arena[0]
    for i in range(len(proposal.centre)):
        arena[0] = mark
        subject, v, importance = _given_visits(arena, visits, i), zero_vector(arena, d), zero_matrix(arena, d, d)
        eta, loadings = _project(arena, past, subject, v, unit)
        root, weights = _climb(arena, past, i, eta, loadings, v)
        spreads, q = times_transposed(arena, loadings, transposed(arena, root)), 0
        for block in range(len(past.kinds)):
            # A term that is flat at the mode may yet be steep a few standard deviations away.
            floor = 0.0 if past.kinds[block] in (HAZARD, EVENT) else 0.01
            for _ in range(past.first[block, i], past.first[block, i + 1]):
                weights[q] = floor + weights[q] * exp(at_most(0.5 * dot(spreads[q], spreads[q]), 3.0))
                q += 1
        _add_squares(importance, weights, loadings)
        weights, loadings = _project(arena, future, subject, v, unit)
        q = 0
        for block in range(len(future.kinds)):
            size = future.first[block, i + 1] - future.first[block, i]
            for _ in range(size):
                weights[q] = splat(0.0 if future.kinds[block] == IDENTITY else 1.0 / size)
                q += 1
        _add_squares(importance, weights, loadings)
        axes, pulls = principal_axes(arena, root, importance)
        for j in range(d):
            proposal.centre[i, j], proposal.importance[i, j] = _scalar(v[j]), _scalar(dot(axes[j], pulls[j]))
            for k in range(d):
                proposal.axes[i, j, k] = _scalar(axes[j, k])


@routine
def _leave_state(arena: Arena, mesh: Mesh, state: int, masses: Matrix, inflow: Matrix, now: Vector) -> Vector:
    """Takes a state through one piece of time. Returns its probability at the nodes.

    What leaves is what does not stay, so the probabilities sum to one whatever the rule's error.
    """
    n, n_states, entering = masses.shape[1], len(inflow), inflow[state]
    table, out, so_far, inside = mesh.table_start[n], zero_vector(arena, n), zero_vector(arena, n), new_vector(arena, n)
    for e in range(len(masses)):
        if mesh.events[e, 0] == state:
            add_scaled(out, splat(1.0), masses[e])
    whole = total_of(out)
    stay = now[state] * exp(-1.0 * whole)
    for q in range(n):
        for r in range(n):
            so_far[q] += mesh.partial_sums[table + q * n + r] * out[r]
        so_far[q] = at_most(at_least(so_far[q], 0.0), whole)
    for q in range(n):
        inside[q] = now[state] * exp(-1.0 * so_far[q])
        if state > 0:
            stay += entering[q] * exp(so_far[q] - whole)
            for r in range(n):
                decay = exp(at_most(so_far[r] - so_far[q], 5.0))
                inside[q] += mesh.partial_sums[table + q * n + r] * entering[r] * decay
        inside[q] = at_least(inside[q], 1e-150)
    scale = at_least(now[state] + total_of(entering) - stay, 0.0) / dot(out, inside)
    now[state] = stay
    for e in range(len(masses)):
        if mesh.events[e, 0] == state:
            for q in range(n):
                flow = scale * masses[e, q] * inside[q]
                inflow[mesh.events[e, 1], q] += flow
                now[n_states + e] += flow
    return inside


@routine
def _renew(waiting: Vector, hazards: Vector, cell: int) -> Pack:
    """The expected events in one cell of time, by the renewal equation.

    ``waiting`` holds the chance that the latest event was before the landmark, and then in each cell. The factor for
    repeats within the cell is exact for a constant hazard.
    """
    arrivals = splat(0.0)
    for j in range(cell + 1):
        left = waiting[j] * (1.0 - exp(-1.0 * hazards[j]))
        arrivals, waiting[j] = arrivals + left, waiting[j] - left
    waiting[cell + 1], whole = arrivals, 2.0 * hazards[cell + 1]
    return arrivals * where(whole < 1e-4, 1.0 + 0.5 * whole, whole / (1.0 - exp(-1.0 * whole)))


@routine
def _follow_events(arena: Arena, future: LinearTerms, mesh: Mesh, i: int, eta: Vector, values: Vector) -> None:
    """At each time: the states' probabilities, the events' expected numbers, and their rates."""
    n_events, n_states, n_alive = len(mesh.events), mesh.n_states, mesh.n_transient
    width, n_pieces = n_states + 2 * n_events, mesh.first_piece[i + 1] - mesh.first_piece[i]
    sums, q = zero_matrix(arena, len(future.kinds), mesh.n_slots[i]), 0
    for block in range(len(future.kinds)):
        for row in range(future.first[block, i], future.first[block, i + 1]):
            sums[block, future.slots[row]] += exp(eta[q])
            q += 1
    now, waiting = zero_vector(arena, width), zero_matrix(arena, n_events, n_pieces + 1)
    now[mesh.state[i]] = splat(1.0)
    for e in range(n_events):
        waiting[e, 0] = splat(1.0)
    piece, node, mark = 0, 0, arena[0]
    for time in range(mesh.pieces_before.shape[1]):
        while piece < mesh.pieces_before[i, time]:
            arena[0], n, alive_before = mark, mesh.n_nodes[mesh.first_piece[i] + piece], total_of(now[0:n_alive])
            masses, inflow, alive = (
                new_matrix(arena, n_events, n),
                zero_matrix(arena, n_states, n),
                zero_vector(arena, n),
            )
            for e in range(n_events):
                assign(masses[e], sums[e][node : node + n])
            for state in range(mesh.state[i], n_states):
                if n_states == 1:
                    for q in range(n):
                        alive[q] = splat(1.0)
                elif state < n_alive:
                    add_scaled(alive, splat(1.0), _leave_state(arena, mesh, state, masses, inflow, now))
                else:
                    now[state] += total_of(inflow[state])
            for e in range(n_events):
                if mesh.events[e, 0] == RENEWING:
                    expected = _renew(waiting[e], sums[e][piece * (piece + 3) // 2 : sums.shape[1]], piece)
                    now[n_states + e] += 0.5 * (alive_before + total_of(now[0:n_alive])) * expected
                elif mesh.events[e, 0] < 0:
                    now[n_states + e] += dot(masses[e], alive)
            piece, node = piece + 1, node + n
        for e in range(len(sums) - n_events):
            source, rates = mesh.events[e, 0], sums[n_events + e]
            rate = dot(waiting[e], rates[time * (n_pieces + 1) : len(rates)]) if source == RENEWING else rates[time]
            now[n_states + n_events + e] = rate * (now[source] if source >= 0 else total_of(now[0:n_alive]))
        assign(values[time * width : (time + 1) * width], now)


@routine
def _inverse_link(kind: int, eta: Pack) -> Pack:
    """The compiled forms of the inverse links in families.py. `INVERSE_LINKS` gives each link's kind."""
    if kind == IDENTITY:
        return eta
    if kind == EXPONENTIAL:
        return exp(eta)
    if kind == LOGISTIC:
        return softplus(eta)[1]
    return splat(math.nan)


@routine
def _follow_markers(future: LinearTerms, i: int, eta: Vector, at_centre: Vector, values: Vector) -> None:
    """At each node: the linear predictor, its squared distance from that at the centre, and its inverse link."""
    q = 0
    for block in range(len(future.kinds)):
        kind = future.kinds[block]
        for _ in range(future.first[block, i], future.first[block, i + 1]):
            first, distance = MARKER_RESULTS * q, eta[q] - at_centre[q]
            values[first + ETA_MEAN] = eta[q]
            values[first + ETA_VARIANCE] = distance * distance
            values[first + RESPONSE_MEAN] = _inverse_link(kind, eta[q])
            q += 1


@routine
def _add_weighted(sums: Vector, weight: Pack, values: Vector) -> None:
    """A point without weight adds nothing, even if its values overflowed."""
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
    results: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """A row of results for each subject. A mesh without events asks for markers, with variances for their squares."""
    arena, grids, d, size = numbers(scratch), blocks(grid_arrays), proposal.centre.shape[1], results.shape[1]
    start = arena[0]
    for i in range(len(results)):
        arena[0] = start
        subject, centre, axes = _given_visits(arena, visits, i), new_vector(arena, d), new_matrix(arena, d, d)
        for j in range(d):
            centre[j] = splat(proposal.centre[i, j])
            for k in range(d):
                axes[j, k] = splat(proposal.axes[i, j, k])
        n_axes = grids.spans[i, 2]
        past_eta, past_loadings = _project(arena, past, subject, centre, axes[0:n_axes])
        eta, loadings = _project(arena, future, subject, centre, axes[0:n_axes])
        at_centre = _log_likelihood(past, i, _moved(arena, past_eta, past_loadings, zero_vector(arena, n_axes)))
        at_centre -= 0.5 * dot(centre, centre)
        sums, values, weights = zero_vector(arena, size), zero_vector(arena, size), splat(0.0)
        slope_sums, v_sums = zero_vector(arena, len(past_eta)), zero_vector(arena, d)
        mark = arena[0]
        for pack in range(grids.spans[i, 1]):
            arena[0] = mark
            first = grids.spans[i, 0] + pack * (1 + n_axes)
            z = grids.points[first + 1 : first + 1 + n_axes]
            v = apply_transposed(arena, axes[0:n_axes], z)
            add_scaled(v, splat(1.0), centre)
            slopes = _moved(arena, past_eta, past_loadings, z)
            log_density_ratio = _log_likelihood(past, i, slopes) - at_centre
            weight = exp(grids.points[first] + log_density_ratio + 0.5 * (dot(z, z) - dot(v, v)))
            weight = where(weight < 1e-100, 0.0, weight)  # a saturated weight must not meet a saturated value
            if len(mesh.events) > 0:
                _follow_events(arena, future, mesh, i, _moved(arena, eta, loadings, z), values)
            else:
                _follow_markers(future, i, _moved(arena, eta, loadings, z), eta, values)
                _add_weighted(slope_sums, weight, slopes)
                _add_weighted(v_sums, weight, v)
            _add_weighted(sums, weight, values)
            weights += weight
        for k in range(size):
            results[i, k] = lane_sum(sums[k]) / lane_sum(weights)
        if len(mesh.events) == 0:
            # Along an axis without nodes the posterior is normal with unit variance. Its mean is therefore the expected
            # slope of the log posterior there, which is near zero at the estimates but moves with the parameters.
            unseen = _project(arena, future, subject, centre, axes[n_axes:d])[1]
            past_unseen = _project(arena, past, subject, centre, axes[n_axes:d])[1]
            shift_sums = apply_transposed(arena, past_unseen, slope_sums)
            add_scaled(shift_sums, splat(-1.0), apply(arena, axes[n_axes:d], v_sums))
            for q in range(len(eta)):
                first = MARKER_RESULTS * q
                distance = results[i, first + ETA_MEAN] - _scalar(eta[q])
                results[i, first + ETA_VARIANCE] += _scalar(dot(unseen[q], unseen[q])) - distance**2
                results[i, first + ETA_SHIFT] = lane_sum(dot(unseen[q], shift_sums)) / lane_sum(weights)
