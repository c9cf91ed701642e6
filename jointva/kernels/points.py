"""The density terms at one point of a quadrature grid.

The axes on which the grid has no nodes leave each linear predictor some variance. A term is averaged over that by the
two-point Gauss-Hermite rule, at eta - sd and eta + sd. Models without density terms pass None for the families.
"""

from typing import NamedTuple

from .blocks import Arena, Matrix, Table, Vector, new_matrix, zero_matrix, zero_vector
from .compiling import routine
from .gva import Gaussian
from .hazards import event_nodes
from .lanes import Pack, at_least, exp, log, magnitude, splat, sqrt, where
from .linalg import assign
from .non_linear import SMALL_RULE, add_non_linear_terms, link_spreads
from .records import BINOMIAL, CENSORING_INTERVALS, HAZARD, NON_LINEAR_HAZARD, Families, Hazards
from .terms import Sums, add_density_terms, interval_at_point, is_density, node_moments, response_rows

_LEAST_VARIANCE = 1e-12  # which keeps sinh(sd) / sd defined


class Spread(NamedTuple):
    """The variance that a grid leaves in each density term's linear predictor, and two functions of its root."""

    variance: Vector
    cosh: Vector  # cosh(sd), for the binomial family under the logit
    sinh_ratio: Vector  # sinh(sd) / sd, likewise
    of_links: Matrix  # what `link_spreads` gives


@routine
def count_hazard_nodes(hazards: Hazards, families: Families, group: int) -> int:
    """Returns the number of a group's nodes that belong to log-linear hazards, before any other block."""
    n_nodes = 0
    for block in range(len(hazards.blocks)):
        if families is not None:  # noqa: SIM102, as numba prunes a branch only on a plain test for None
            if families.kinds[block, 0] != HAZARD:
                break
        n_nodes += hazards.spans[group, block, 2]
    return n_nodes


@routine
def predictor_moments(
    arena: Arena, hazards: Hazards, families: Families, group: int, predictor: Vector, gaussian: Gaussian
) -> tuple[Vector, Vector]:
    """Returns each node's mean and variance. A hazard's are in its mass already, so its mean counts as zero."""
    if families is None:
        return zero_vector(arena, len(predictor)), predictor[0:0]
    eta, variance = node_moments(arena, hazards, group, predictor, gaussian.mean, gaussian.covariance)
    for q in range(count_hazard_nodes(hazards, families, group)):
        eta[q] = 0.0
    return eta, variance


@routine
def density_spread(
    arena: Arena,
    hazards: Hazards,
    families: Families,
    group: int,
    covariance: Matrix,
    whole: Vector,
    loadings: Matrix,
    has_nodes: Table,
) -> Spread:
    """Returns what is left of the ``whole`` variances without the axes that have nodes. ``loadings`` are the axes'.

    ``covariance`` is the whole one of x.
    """
    if families is None:
        return Spread(whole, whole, whole, covariance)

    rows = new_matrix(arena, 3, len(whole))
    of_links = link_spreads(arena, hazards, families, group, covariance, loadings, has_nodes)
    spread = Spread(rows[0], rows[1], rows[2], of_links)
    assign(spread.variance, whole)
    for j in range(len(has_nodes)):
        if has_nodes[j]:
            for q in range(count_hazard_nodes(hazards, families, group), len(whole)):
                spread.variance[q] -= loadings[j, q] * loadings[j, q]

    for block in range(len(families.kinds)):
        if families.kinds[block, 0] == BINOMIAL:
            nodes = event_nodes(hazards, group, block)
            for q in range(nodes.first, nodes.last):
                sd = sqrt(at_least(spread.variance[q], _LEAST_VARIANCE))
                growth = exp(sd)
                decay = 1.0 / growth
                spread.cosh[q] = 0.5 * (growth + decay)
                spread.sinh_ratio[q] = 0.5 * (growth - decay) / sd
    return spread


@routine
def _logistic_terms(
    hazards: Hazards, group: int, block: int, eta: Vector, spread: Spread, mass: Vector, bending: Vector
) -> Pack:
    """Does the work of `add_density_terms` for the binomial family under the logit, with both points at once.

    For u = exp(-|eta|), the two points' denominators multiply to 1 + 2 u cosh(sd) + u^2. So one exponential and one
    logarithm serve both.
    """
    nodes = event_nodes(hazards, group, block)
    responses = response_rows(hazards, group, block)
    for q in range(nodes.first, nodes.last):  # a loop of its own lets the processor overlap the exponentials
        bending[q] = exp(-1.0 * magnitude(eta[q] + responses[0, q - nodes.first]))

    value = splat(0.0)
    for q in range(nodes.first, nodes.last):
        measurement = q - nodes.first
        used = nodes.weights[measurement]
        predictor = eta[q] + responses[0, measurement]
        y = responses[1, measurement]
        n = responses[2, measurement]

        u = bending[q]
        numerator = u * (spread.cosh[q] + u)  # of the mean probability of the less likely outcome
        denominator = 1.0 + u * spread.cosh[q] + numerator
        scale = n / denominator
        surplus = where(predictor > 0.0, y - n, y)  # of successes, if every trial had the more likely outcome
        value += where(used, surplus * predictor - 0.5 * n * log(denominator), 0.0)
        mass[q] = where(used, where(predictor > 0.0, -1.0, 1.0) * scale * numerator - surplus, 0.0)
        bending[q] = where(used, scale * u * spread.sinh_ratio[q], 0.0)
    return value


@routine
def density_terms(
    arena: Arena,
    hazards: Hazards,
    families: Families,
    group: int,
    eta: Vector,
    spread: Spread,
    mass: Vector,
    bending: Vector,
) -> tuple[Pack, Matrix]:
    """Returns the density terms' sum, and sets their ``mass`` and ``bending``: minus their two derivatives in eta.

    The terms of a censoring interval and of a non-linear hazard have several linear predictors. Their curvature in x is
    the second result, which is else empty.
    """
    value = splat(0.0)
    curvature = zero_matrix(arena, 0, 0)
    if families is None:
        return value, curvature

    for position in range(len(eta), len(mass)):  # the families' own parameters
        mass[position] = 0.0
    if len(families.links) or families.kinds[len(families.kinds) - 1, 0] == CENSORING_INTERVALS:
        size = hazards.observed_phi.shape[1]
        curvature = zero_matrix(arena, size, size)
    follows_link = False
    for block in range(len(families.kinds)):
        kind = families.kinds[block, 0]
        if kind == BINOMIAL:
            value += _logistic_terms(hazards, group, block, eta, spread, mass, bending)
        elif kind == CENSORING_INTERVALS:
            nodes = event_nodes(hazards, group, block)
            value += interval_at_point(arena, Sums(value, mass, curvature), nodes, eta, spread.variance)
        elif kind == NON_LINEAR_HAZARD:
            follows_link = True
            value += add_non_linear_terms(
                arena, hazards, families, group, block, eta, spread.of_links, SMALL_RULE, mass, curvature
            )
        elif kind == HAZARD and follows_link:  # which `count_hazard_nodes` leaves out
            nodes = event_nodes(hazards, group, block)
            for q in range(nodes.first, nodes.last):
                mass[q] = nodes.weights[q - nodes.first] * exp(eta[q] + 0.5 * spread.variance[q])
                bending[q] = mass[q]
                value -= mass[q]
        elif is_density(kind):
            rule = families.two_point_rule
            value += add_density_terms(hazards, families, group, block, eta, spread.variance, rule, mass, bending)
    return value, curvature
