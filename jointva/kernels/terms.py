"""The terms of f at all nodes, where there are density terms besides the hazards.

``mass`` is minus the derivative in each node's linear predictor, and then in each of the families' own parameters.
Models without density terms pass None for the families, and never compile the code for them.
"""

from typing import NamedTuple

from .blocks import Arena, Matrix, Vector, as_matrix, new_vector, zero_vector
from .compiling import routine
from .densities import FAR_THRESHOLD, density_level
from .density_means import density_mean
from .hazards import TimeNodes, event_nodes, expected_mass, mass_curvature
from .intervals import best_linear_bound
from .lanes import Pack, exp, magnitude, splat, where
from .linalg import add_scaled, assign, dot, set_scaled, total_of, triple_dot
from .non_linear import FULL_RULE, add_non_linear_terms, link_spreads
from .records import ARGUMENT, CENSORING_INTERVALS, HAZARD, LINK_STRIDE, NON_LINEAR_HAZARD, ORDINAL, Families, Hazards
from .special import log_of_complement


class Sums(NamedTuple):
    """The sum of the nodes' terms, and its derivatives."""

    value: Pack
    mass: Vector  # (nodes + len(kappa),)
    curvature: Matrix  # minus the Hessian in x


@routine
def is_density(kind: int) -> bool:
    """Tells whether the nodes of a block of this kind are a marker's measurements."""
    return kind not in (HAZARD, CENSORING_INTERVALS, NON_LINEAR_HAZARD, ARGUMENT)


@routine
def response_rows(hazards: Hazards, group: int, block: int) -> Matrix:
    """Returns the last three rows of a marker's block, which are the offset, y and n."""
    span = hazards.spans[group, block]
    first = 1 + hazards.blocks[block, 1] + hazards.blocks[block, 4]  # after the weights, phi and the varying z
    rows = as_matrix(hazards.nodes[span[0] : len(hazards.nodes)], first + 3, span[1])
    return rows[first : first + 3]


@routine
def density_parameters(is_ordinal: bool, y: Pack, kappa: Vector) -> tuple[Pack, Pack]:
    """Returns a density's a and b: the thresholds around an ordinal y, or else the one parameter (if any) and zero."""
    if not is_ordinal:
        return total_of(kappa), splat(0.0)
    a = splat(-FAR_THRESHOLD)
    b = splat(FAR_THRESHOLD)
    for j in range(len(kappa)):
        from_top = len(kappa) - 1 - j
        a = where(y > j, kappa[j], a)
        b = where(y <= from_top, kappa[from_top], b)
    return a, b


@routine
def subtract_by_kappa(kappa_mass: Vector, is_ordinal: bool, y: Pack, used: Pack, by_a: Pack, by_b: Pack) -> None:
    """Subtracts the derivatives in a and b from the entries of kappa for which they stand, in the lanes in use."""
    for j in range(len(kappa_mass)):
        is_below = magnitude(y - j - 1) < 0.5
        is_above = magnitude(y - j) < 0.5
        by_threshold = where(is_below, by_a, where(is_above, by_b, 0.0))
        kappa_mass[j] -= where(used, by_threshold if is_ordinal else by_a, 0.0)


@routine
def add_density_terms(
    hazards: Hazards,
    families: Families,
    group: int,
    block: int,
    eta: Vector,
    variance: Vector,
    rule: Matrix,
    mass: Vector,
    node_curvatures: Vector,
) -> Pack:
    """Returns the sum of one marker's expected terms. Sets its nodes' mass and curvature, and adds to kappa's mass."""
    nodes = event_nodes(hazards, group, block)
    kind = families.kinds[block, 0]
    is_ordinal = kind % LINK_STRIDE == ORDINAL
    kappa_start = families.kinds[block, 1]
    kappa_end = kappa_start + families.kinds[block, 2]
    kappa = families.kappa[kappa_start:kappa_end]
    kappa_mass = mass[len(eta) + kappa_start : len(eta) + kappa_end]
    responses = response_rows(hazards, group, block)
    value = splat(0.0)
    for q in range(nodes.first, nodes.last):
        measurement = q - nodes.first
        used = nodes.weights[measurement]
        offset = responses[0, measurement]
        y = responses[1, measurement]
        n = responses[2, measurement]
        a, b = density_parameters(is_ordinal, y, kappa)
        terms = density_mean(kind, y, n, a, b, eta[q] + offset, variance[q], rule)
        mass[q] = where(used, -1.0 * terms.by_eta, 0.0)
        node_curvatures[q] = where(used, terms.curvature, 0.0)
        value += where(used, terms.value, 0.0)
        subtract_by_kappa(kappa_mass, is_ordinal, y, used, terms.by_a, terms.by_b)
    return value


@routine
def _node_sums(arena: Arena, hazards: Hazards, families: Families, group: int, eta: Vector, variance: Vector) -> Sums:
    """Returns the expected terms of the log-linear hazards and the measurements."""
    n_nodes = len(eta)
    mass = zero_vector(arena, n_nodes + len(families.kappa))
    node_curvatures = zero_vector(arena, n_nodes)
    value = splat(0.0)
    for block in range(len(families.kinds)):
        nodes = event_nodes(hazards, group, block)
        kind = families.kinds[block, 0]
        if kind == HAZARD:
            for q in range(nodes.first, nodes.last):
                mass[q] = nodes.weights[q - nodes.first] * exp(eta[q] + 0.5 * variance[q])
                node_curvatures[q] = mass[q]
                value -= mass[q]
        elif is_density(kind):
            value += add_density_terms(
                hazards, families, group, block, eta, variance, families.rule, mass, node_curvatures
            )
    return Sums(value, mass, mass_curvature(arena, hazards, group, node_curvatures))


@routine
def node_moments(
    arena: Arena, hazards: Hazards, group: int, predictor: Vector, mean: Vector, covariance: Matrix
) -> tuple[Vector, Vector]:
    """Returns the mean and variance of each node's linear predictor, for x with this mean and covariance."""
    eta = new_vector(arena, len(predictor))
    variance = zero_vector(arena, len(predictor))
    assign(eta, predictor)
    for block in range(len(hazards.blocks)):
        nodes = event_nodes(hazards, group, block)
        for k in range(len(nodes.phi)):
            add_scaled(eta[nodes.first : nodes.last], mean[nodes.x_start + k], nodes.phi[k])
            for other in range(k + 1):
                scale = covariance[nodes.x_start + k, nodes.x_start + other] * (1.0 if other == k else 2.0)
                for q in range(nodes.last - nodes.first):
                    variance[nodes.first + q] += scale * nodes.phi[k, q] * nodes.phi[other, q]
    return eta, variance


@routine
def _interval_bound(arena: Arena, sums: Sums, nodes: TimeNodes, eta: Vector, covariance: Matrix, rule: Matrix) -> Pack:
    """Returns the lower bound on the mean of a censoring interval's term. Its mass and curvature go into ``sums``."""
    bound = best_linear_bound(arena, nodes, eta, covariance, rule)
    set_scaled(sums.mass[nodes.first : nodes.last], -1.0 * bound.term.by_eta, bound.shares)
    start = nodes.x_start
    end = start + len(nodes.phi)
    for k in range(len(nodes.phi)):
        add_scaled(sums.curvature[start + k][start:end], bound.term.curvature * bound.slope[k], bound.slope)
    return where(bound.has_interval, bound.term.value, 0.0)


@routine
def interval_at_point(arena: Arena, sums: Sums, nodes: TimeNodes, eta: Vector, variance: Vector) -> Pack:
    """Returns log(1 - exp(-H)) for the hazard H within the censoring interval; its derivatives go into ``sums``."""
    mass = sums.mass[nodes.first : nodes.last]
    size = len(nodes.phi)
    start = nodes.x_start
    for q in range(len(mass)):
        mass[q] = nodes.weights[q] * exp(eta[nodes.first + q] + 0.5 * variance[nodes.first + q])
    total = total_of(mass)
    value, slope = log_of_complement(where(total > 0.0, total, 1.0))
    slope = where(total < 250.0, slope, 0.0)  # the exponential saturates

    gradient = new_vector(arena, size)  # of H in x
    for k in range(size):
        gradient[k] = dot(mass, nodes.phi[k])
    for k in range(size):
        for other in range(size):
            term = (1.0 + slope) * gradient[k] * gradient[other] - triple_dot(mass, nodes.phi[k], nodes.phi[other])
            sums.curvature[start + k, start + other] += slope * term
    set_scaled(mass, -1.0 * slope, mass)
    return where(total > 0.0, value, 0.0)


@routine
def expected_sums(
    arena: Arena, hazards: Hazards, families: Families, group: int, predictor: Vector, mean: Vector, covariance: Matrix
) -> Sums:
    """Returns the nodes' terms averaged over a Gaussian x. A censoring interval's term is bounded from below."""
    if families is None:
        mass = expected_mass(arena, hazards, group, predictor, mean, covariance)
        return Sums(-1.0 * total_of(mass), mass, mass_curvature(arena, hazards, group, mass))

    eta, variance = node_moments(arena, hazards, group, predictor, mean, covariance)
    sums = _node_sums(arena, hazards, families, group, eta, variance)
    value = sums.value
    if len(families.links):
        no_axes = families.links[0][0:0]
        spreads = link_spreads(arena, hazards, families, group, covariance, covariance, no_axes)
        for block in range(len(families.links)):
            if families.kinds[block, 0] == NON_LINEAR_HAZARD:
                value += add_non_linear_terms(
                    arena, hazards, families, group, block, eta, spreads, FULL_RULE, sums.mass, sums.curvature
                )
    last_block = len(families.kinds) - 1
    if families.kinds[last_block, 0] == CENSORING_INTERVALS:
        value += _interval_bound(arena, sums, event_nodes(hazards, group, last_block), eta, covariance, families.rule)
    return Sums(value, sums.mass, sums.curvature)


@routine
def add_levels(score: Vector, hazards: Hazards, families: Families, group: int, mass: Vector) -> Pack:
    """Returns the densities' terms without x, and completes the score in the families' own parameters."""
    value = splat(0.0)
    if families is None:
        return value

    n_kappa = len(families.kappa)
    kappa_mass = mass[len(mass) - n_kappa : len(mass)]
    for block in range(len(families.kinds)):
        nodes = event_nodes(hazards, group, block)
        kind = families.kinds[block, 0]
        if is_density(kind):
            is_ordinal = kind % LINK_STRIDE == ORDINAL
            kappa_start = families.kinds[block, 1]
            kappa_end = kappa_start + families.kinds[block, 2]
            responses = response_rows(hazards, group, block)
            for measurement in range(nodes.last - nodes.first):
                used = nodes.weights[measurement]
                y = responses[1, measurement]
                n = responses[2, measurement]
                a, b = density_parameters(is_ordinal, y, families.kappa[kappa_start:kappa_end])
                terms = density_level(kind, y, n, a, b)
                value += where(used, terms.value, 0.0)
                subtract_by_kappa(kappa_mass[kappa_start:kappa_end], is_ordinal, y, used, terms.by_a, terms.by_b)
    set_scaled(score[len(score) - n_kappa : len(score)], splat(-1.0), kappa_mass)
    return value
