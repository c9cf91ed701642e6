"""The integrand's terms at all nodes, where there are densities or brackets besides the hazards.

``mass`` is minus the derivative in each node's linear predictor, and then in each of the families' own parameters.
Models without such terms pass None for the families, and never compile this code.
"""

from typing import NamedTuple

from .blocks import Arena, Matrix, Vector, as_matrix, new_vector, zero_vector
from .compiling import routine
from .densities import Terms, density_level, log_density
from .hazards import TimeNodes, event_nodes, expected_mass, mass_curvature
from .lanes import Pack, at_least, at_most, exp, lane_sum, log, magnitude, splat, sqrt, where
from .linalg import add_scaled, assign, dot, set_scaled, total_of, triple_dot
from .records import CENSORING_INTERVALS, HAZARD, ORDINAL, POISSON, Families, Hazards
from .special import log_of_complement

_LEAST_VARIANCE = 1e-8
_NO_THRESHOLD = 1e4
_MAX_PASSES = 200


class Sums(NamedTuple):
    value: Pack
    mass: Vector
    curvature: Matrix  # minus the Hessian in x


@routine
def _smooth(
    kind: int, y: Pack, n: Pack, a: Pack, b: Pack, eta: Pack, variance: Pack, rule: Matrix
) -> tuple[Terms, Pack]:
    """A density's terms averaged over a normal linear predictor, and minus its second derivative.

    The latter is the rule's own derivative in the variance, so the fixed point maximises exactly this value.
    """
    if kind == POISSON:
        mean = exp(eta + 0.5 * variance)
        return (y * eta - mean, y - mean, splat(0.0), splat(0.0)), mean
    used = at_least(variance, _LEAST_VARIANCE)
    sd, value, slope, by_a, by_b, bend = sqrt(used), splat(0.0), splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    for point in range(len(rule)):
        z, weight = rule[point, 0], rule[point, 1]
        own = log_density(kind, y, n, eta + sd * z, a, b)
        value, slope, bend = value + weight * own[0], slope + weight * own[1], bend + weight * z * own[1]
        by_a, by_b = by_a + weight * own[2], by_b + weight * own[3]
    return (value + 0.5 * (variance - used) * bend / sd, slope, by_a, by_b), -1.0 * bend / sd


@routine
def _response_rows(hazards: Hazards, group: int, block: int) -> Matrix:
    """The offset, y and n."""
    span, first = hazards.spans[group, block], 1 + hazards.events[block, 1] + hazards.events[block, 4]
    return as_matrix(hazards.nodes[span[0] : len(hazards.nodes)], first + 3, span[1])[first : first + 3]


@routine
def _own_parameters(kind: int, y: Pack, kappa: Vector) -> tuple[Pack, Pack]:
    if kind != ORDINAL:
        return total_of(kappa), splat(0.0)
    a, b = splat(-_NO_THRESHOLD), splat(_NO_THRESHOLD)
    for j in range(len(kappa)):
        a, b = where(y > j, kappa[j], a), where(y <= len(kappa) - 1 - j, kappa[len(kappa) - 1 - j], b)
    return a, b


@routine
def _take_from(by_kappa: Vector, kind: int, y: Pack, used: Pack, terms: Terms) -> None:
    for j in range(len(by_kappa)):
        own = where(magnitude(y - j - 1) < 0.5, terms[2], where(magnitude(y - j) < 0.5, terms[3], 0.0))
        by_kappa[j] -= where(used, own if kind == ORDINAL else terms[2], 0.0)


@routine
def _node_sums(
    arena: Arena, hazards: Hazards, families: Families, group: int, eta: Vector, variance: Vector, rule: Matrix
) -> Sums:
    """Without the brackets' terms."""
    mass, stiffness, value = (
        zero_vector(arena, len(eta) + len(families.kappa)),
        zero_vector(arena, len(eta)),
        splat(0.0),
    )
    for block in range(len(families.kinds)):
        nodes, kind, first = event_nodes(hazards, group, block), families.kinds[block, 0], families.kinds[block, 1]
        if kind == HAZARD:
            for q in range(nodes.first, nodes.last):
                mass[q] = nodes.weights[q - nodes.first] * exp(eta[q] + 0.5 * variance[q])
                stiffness[q] = mass[q]
                value -= mass[q]
        elif kind != CENSORING_INTERVALS:
            last, rows = first + families.kinds[block, 2], _response_rows(hazards, group, block)
            for q in range(nodes.first, nodes.last):
                own = q - nodes.first
                used, y = nodes.weights[own], rows[1, own]
                a, b = _own_parameters(kind, y, families.kappa[first:last])
                terms, bend = _smooth(kind, y, rows[2, own], a, b, eta[q] + rows[0, own], variance[q], rule)
                mass[q], stiffness[q] = where(used, -1.0 * terms[1], 0.0), where(used, bend, 0.0)
                value += where(used, terms[0], 0.0)
                _take_from(mass[len(eta) + first : len(eta) + last], kind, y, used, terms)
    return Sums(value, mass, mass_curvature(arena, hazards, group, stiffness))


@routine
def node_moments(
    arena: Arena, hazards: Hazards, group: int, predictor: Vector, mean: Vector, covariance: Matrix
) -> tuple[Vector, Vector]:
    """The mean and variance of each node's linear predictor."""
    eta, variance = new_vector(arena, len(predictor)), zero_vector(arena, len(predictor))
    assign(eta, predictor)
    for block in range(len(hazards.events)):
        nodes = event_nodes(hazards, group, block)
        for k in range(len(nodes.phi)):
            add_scaled(eta[nodes.first : nodes.last], mean[nodes.x_start + k], nodes.phi[k])
            for other in range(k + 1):
                scale = covariance[nodes.x_start + k, nodes.x_start + other] * (1.0 if other == k else 2.0)
                for q in range(nodes.last - nodes.first):
                    variance[nodes.first + q] += scale * nodes.phi[k, q] * nodes.phi[other, q]
    return eta, variance


@routine
def _bound_bracket(arena: Arena, sums: Sums, nodes: TimeNodes, eta: Vector, covariance: Matrix, rule: Matrix) -> Pack:
    """A lower bound on E log(1 - exp(-H)), for H the hazard within the bracket.

    By Jensen's inequality, log H is at least a linear function of x for any shares of the nodes. The best shares are
    those of the hazard at the mean of x plus a shift, which is found by damped fixed-point steps.
    """
    size, start, zero = len(nodes.phi), nodes.x_start, splat(0.0)
    shares, shift = sums.mass[nodes.first : nodes.last], zero_vector(arena, size)
    mean_phi, pull, used = (
        new_vector(arena, size),
        new_vector(arena, size),
        total_of(nodes.weights[0 : len(shares)]) > 0.0,
    )
    passes = 0
    while True:
        assign(shares, eta[nodes.first : nodes.last])
        for k in range(size):
            add_scaled(shares, shift[k], nodes.phi[k])
        for q in range(len(shares)):
            shares[q] = nodes.weights[q] * exp(shares[q])
        total = where(used, total_of(shares), 1.0)
        set_scaled(shares, 1.0 / total, shares)
        for k in range(size):
            mean_phi[k] = dot(shares, nodes.phi[k])
        spread = zero
        for k in range(size):
            pull[k] = dot(mean_phi, covariance[start + k][start : start + size])
            for other in range(size):
                product = triple_dot(shares, nodes.phi[k], nodes.phi[other]) - mean_phi[k] * mean_phi[other]
                spread += covariance[start + k, start + other] * product
        terms, bend = _smooth(
            CENSORING_INTERVALS, zero, zero, zero, zero, log(total) - dot(shift, mean_phi), dot(pull, mean_phi), rule
        )
        ratio, moved = at_most(bend / at_least(terms[1], 1e-100), 50.0), zero
        for k in range(size):
            step = (ratio * pull[k] + shift[k]) / (1.0 + 0.5 * ratio * spread)
            shift[k] -= step
            moved += magnitude(step)
        passes += 1
        if lane_sum(moved > 1e-10) == 0.0 or passes == _MAX_PASSES:
            break
    set_scaled(shares, -1.0 * terms[1], shares)
    for k in range(size):
        add_scaled(sums.curvature[start + k][start : start + size], bend * mean_phi[k], mean_phi)
    return where(used, terms[0], 0.0)


@routine
def _exact_bracket(arena: Arena, sums: Sums, nodes: TimeNodes, eta: Vector, variance: Vector) -> Pack:
    """log(1 - exp(-H))"""
    own, size, start = sums.mass[nodes.first : nodes.last], len(nodes.phi), nodes.x_start
    for q in range(len(own)):
        own[q] = nodes.weights[q] * exp(eta[nodes.first + q] + 0.5 * variance[nodes.first + q])
    total, gradient = total_of(own), new_vector(arena, size)
    value, slope = log_of_complement(where(total > 0.0, total, 1.0))
    slope = where(total < 250.0, slope, 0.0)  # the exponential saturates
    for k in range(size):
        gradient[k] = dot(own, nodes.phi[k])
    for k in range(size):
        for other in range(size):
            term = (1.0 + slope) * gradient[k] * gradient[other] - triple_dot(own, nodes.phi[k], nodes.phi[other])
            sums.curvature[start + k, start + other] += slope * term
    set_scaled(own, -1.0 * slope, own)
    return where(total > 0.0, value, 0.0)


@routine
def expected_sums(
    arena: Arena, hazards: Hazards, families: Families, group: int, predictor: Vector, mean: Vector, covariance: Matrix
) -> Sums:
    """Under a Gaussian x."""
    if families is None:
        mass = expected_mass(arena, hazards, group, predictor, mean, covariance)
        return Sums(-1.0 * total_of(mass), mass, mass_curvature(arena, hazards, group, mass))
    eta, variance = node_moments(arena, hazards, group, predictor, mean, covariance)
    sums, last = _node_sums(arena, hazards, families, group, eta, variance, families.rule), len(families.kinds) - 1
    if families.kinds[last, 0] != CENSORING_INTERVALS:
        return sums
    bound = _bound_bracket(arena, sums, event_nodes(hazards, group, last), eta, covariance, families.rule)
    return Sums(sums.value + bound, sums.mass, sums.curvature)


@routine
def sums_at_point(
    arena: Arena, hazards: Hazards, families: Families, group: int, eta: Vector, variance: Vector
) -> Sums:
    """At one quadrature point. ``variance`` is what the axes without nodes leave."""
    sums, last = _node_sums(arena, hazards, families, group, eta, variance, families.pair), len(families.kinds) - 1
    if families.kinds[last, 0] != CENSORING_INTERVALS:
        return sums
    value = _exact_bracket(arena, sums, event_nodes(hazards, group, last), eta, variance)
    return Sums(sums.value + value, sums.mass, sums.curvature)


@routine
def add_levels(score: Vector, hazards: Hazards, families: Families, group: int, mass: Vector) -> Pack:
    """Returns the densities' terms without x, and completes the score in the families' own parameters."""
    value = splat(0.0)
    if families is None:
        return value
    n_kappa = len(families.kappa)
    own = mass[len(mass) - n_kappa : len(mass)]
    for block in range(len(families.kinds)):
        nodes, kind, first = event_nodes(hazards, group, block), families.kinds[block, 0], families.kinds[block, 1]
        if kind != HAZARD and kind != CENSORING_INTERVALS:
            last, rows = first + families.kinds[block, 2], _response_rows(hazards, group, block)
            for q in range(nodes.last - nodes.first):
                a, b = _own_parameters(kind, rows[1, q], families.kappa[first:last])
                terms = density_level(kind, rows[1, q], rows[2, q], a, b)
                value += where(nodes.weights[q], terms[0], 0.0)
                _take_from(own[first:last], kind, rows[1, q], nodes.weights[q], terms)
    set_scaled(score[len(score) - n_kappa : len(score)], splat(-1.0), own)
    return value
