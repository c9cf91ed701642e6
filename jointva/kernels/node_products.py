"""The second derivatives of the nodes' terms in the bound, for hessian.py.

A node's term is a function of its linear predictor's mean and of half its variance. The mean moves with x and gamma, by
phi and z. Half the variance moves with the site's quadratic statistics, by the products of phi. So each second
derivative is a sum over nodes of two such rows, times one of the term's three *bends*: minus its second derivative in
the mean, in both, or in half the variance. For a hazard all three are its mass.
"""

from .blocks import Arena, Matrix, Table, Vector, new_matrix, new_vector, zero_matrix
from .compiling import routine
from .densities import density_level
from .density_means import density_mean, mean_bends
from .hazards import TimeNodes, event_nodes
from .intervals import interval_products
from .lanes import Pack, at_most, exp, magnitude, splat, where
from .linalg import assign, dot
from .non_linear_products import add_non_linear_products
from .products import add_product
from .records import (
    ARGUMENT,
    CENSORED,
    CENSORING_INTERVALS,
    HAZARD,
    LINK_STRIDE,
    NON_LINEAR_HAZARD,
    ORDINAL,
    Families,
    Hazards,
)
from .terms import density_parameters, node_moments, response_rows, subtract_by_kappa

_KAPPA_STEP = 2e-4  # for central differences. It is long, as the score in a large shape or precision has few digits.


@routine
def _n_statistics(nodes: TimeNodes) -> int:
    """Returns the number of the site's statistics in one block: its entries of x, and their products."""
    return len(nodes.phi) * (len(nodes.phi) + 3) // 2


@routine
def _is_quadratic(nodes: TimeNodes, row: int) -> int:
    """Returns one if a row of `_block_rows` is a product of phi, and else zero."""
    return 1 if len(nodes.phi) <= row < _n_statistics(nodes) else 0


@routine
def _block_rows(arena: Arena, nodes: TimeNodes) -> Matrix:
    """Returns a block's rows: phi, its products, ones, and the varying z. The ones stand for every constant z."""
    ones = _n_statistics(nodes)
    rows = new_matrix(arena, ones + 1 + len(nodes.varying_z), nodes.last - nodes.first)
    row = len(nodes.phi)
    for k in range(len(nodes.phi)):
        assign(rows[k], nodes.phi[k])
        for other in range(k + 1):
            for q in range(rows.shape[1]):
                rows[row, q] = nodes.phi[k, q] * nodes.phi[other, q]
            row += 1
    for q in range(rows.shape[1]):
        rows[ones, q] = 1.0
    for k in range(len(nodes.varying_z)):
        assign(rows[ones + 1 + k], nodes.varying_z[k])
    return rows


@routine
def _density_products(arena: Arena, nodes: TimeNodes, rows: Matrix, bends: Matrix) -> Matrix:
    """Returns the lower triangle of a marker's products of rows, weighted by the bends, which are (3, nodes)."""
    products = new_matrix(arena, len(rows), len(rows))
    weighted = new_matrix(arena, 2, rows.shape[1])  # for a row that moves the mean, and one that moves the variance
    for i in range(len(rows)):
        order = _is_quadratic(nodes, i)
        for q in range(rows.shape[1]):
            weighted[0, q] = bends[order, q] * rows[i, q]
            weighted[1, q] = bends[order + 1, q] * rows[i, q]
        for j in range(i + 1):
            products[i, j] = dot(weighted[_is_quadratic(nodes, j)], rows[j])
    return products


@routine
def _place_of(nodes: TimeNodes, entry: int, first_statistic: int, first_gamma: int) -> tuple[int, int, Pack]:
    """Returns, for one of a block's statistics or coefficients, its place among all, its row, and that row's factor."""
    column = entry - _n_statistics(nodes)  # of z
    if column < 0:
        return first_statistic + entry, entry, splat(1.0)
    place = first_gamma + nodes.gamma_start + column
    if column < len(nodes.constant_z):
        return place, _n_statistics(nodes), nodes.constant_z[column]
    return place, entry + 1 - len(nodes.constant_z), splat(1.0)


@routine
def _add_block(products: Matrix, nodes: TimeNodes, of_rows: Matrix, first_statistic: int, first_gamma: int) -> None:
    """Adds the lower triangle of a block's products of rows to that of all the products."""
    for i in range(len(of_rows) - 1 + len(nodes.constant_z)):
        place, row, factor = _place_of(nodes, i, first_statistic, first_gamma)
        for j in range(i + 1):
            other_place, other_row, other_factor = _place_of(nodes, j, first_statistic, first_gamma)
            products[place, other_place] += factor * other_factor * of_rows[row, other_row]


@routine
def _kappa_bends(
    kind: int, y: Pack, n: Pack, a: Pack, b: Pack, eta: Pack, variance: Pack, rule: Matrix, in_b: bool
) -> tuple[Pack, Pack, Pack, Pack]:
    """Returns minus the derivatives in a, or in b, of a measurement's slopes: in eta, half the variance, a and b."""
    step = splat(_KAPPA_STEP)
    if kind == CENSORED:  # a is a variance
        step *= a
    elif kind % LINK_STRIDE == ORDINAL:  # the thresholds must stay in order
        step *= at_most(b - a, 1.0)

    with_eta = with_spread = with_a = with_b = splat(0.0)
    for side in range(2):
        move = (2.0 * side - 1.0) * step
        moved_a = a if in_b else a + move
        moved_b = b + move if in_b else b
        mean = density_mean(kind, y, n, moved_a, moved_b, eta, variance, rule)
        level = density_level(kind, y, n, moved_a, moved_b)
        scale = -0.5 / move
        with_eta += scale * mean.by_eta
        with_spread -= scale * mean.curvature
        with_a += scale * (mean.by_a + level.by_a)
        with_b += scale * (mean.by_b + level.by_b)
    return with_eta, with_spread, with_a, with_b


@routine
def _add_kappa_products(
    arena: Arena,
    products: Matrix,
    nodes: TimeNodes,
    responses: Matrix,
    families: Families,
    block: int,
    rows: Matrix,
    eta: Vector,
    variance: Vector,
    first_statistic: int,
    first_gamma: int,
) -> None:
    """Adds the rows of a marker's own parameters to the products. ``eta`` and ``variance`` are its nodes' alone."""
    kind = families.kinds[block, 0]
    is_ordinal = kind % LINK_STRIDE == ORDINAL
    kappa_start = families.kinds[block, 1]
    kappa = families.kappa[kappa_start : kappa_start + families.kinds[block, 2]]
    first_kappa = len(products) - len(families.kappa) + kappa_start
    with_rows = zero_matrix(arena, len(kappa), len(rows))
    for q in range(len(eta) if len(kappa) else 0):
        y = responses[1, q]
        a, b = density_parameters(is_ordinal, y, kappa)
        for side in range(2 if is_ordinal else 1):
            with_eta, with_spread, with_a, with_b = _kappa_bends(
                kind, y, responses[2, q], a, b, eta[q] + responses[0, q], variance[q], families.rule, side == 1
            )
            for j in range(len(kappa)):
                moves = nodes.weights[q] * (magnitude(y + side - j - 1) < 0.5) if is_ordinal else nodes.weights[q]
                for i in range(len(rows)):
                    bend = with_spread if _is_quadratic(nodes, i) else with_eta
                    with_rows[j, i] += where(moves, bend * rows[i, q], 0.0)
                among_kappa = products[first_kappa + j][first_kappa : first_kappa + j + 1]
                subtract_by_kappa(among_kappa, is_ordinal, y, moves, -1.0 * with_a, -1.0 * with_b)

    for i in range(len(rows) - 1 + len(nodes.constant_z)):
        place, row, factor = _place_of(nodes, i, first_statistic, first_gamma)
        for j in range(len(kappa)):
            products[first_kappa + j, place] = factor * with_rows[j, row]


@routine
def _density_bends(
    arena: Arena, nodes: TimeNodes, responses: Matrix, families: Families, block: int, eta: Vector, variance: Vector
) -> Matrix:
    """Returns the three bends of each of a marker's measurements. ``eta`` and ``variance`` are its nodes' alone."""
    kind = families.kinds[block, 0]
    kappa_start = families.kinds[block, 1]
    kappa = families.kappa[kappa_start : kappa_start + families.kinds[block, 2]]
    bends = new_matrix(arena, 3, len(eta))
    for q in range(len(eta)):
        y = responses[1, q]
        a, b = density_parameters(kind % LINK_STRIDE == ORDINAL, y, kappa)
        of_node = mean_bends(kind, y, responses[2, q], a, b, eta[q] + responses[0, q], variance[q], families.rule)
        for order in range(3):
            bends[order, q] = where(nodes.weights[q], of_node[order], 0.0)
    return bends


@routine
def _hazard_products(arena: Arena, nodes: TimeNodes, rows: Matrix, eta: Vector, variance: Vector) -> Matrix:
    """Returns the lower triangle of an event's products of rows. ``eta`` and ``variance`` are its nodes' alone."""
    mass = new_vector(arena, len(eta))
    for q in range(len(eta)):
        mass[q] = nodes.weights[q] * exp(eta[q] + 0.5 * variance[q])
    weighted = new_matrix(arena, len(rows), len(eta))
    for i in range(len(rows)):
        for q in range(len(eta)):
            weighted[i, q] = mass[q] * rows[i, q]
    products = zero_matrix(arena, len(rows), len(rows))
    add_product(products, splat(1.0), weighted, rows, len(eta), True)
    return products


@routine
def node_products(
    arena: Arena,
    hazards: Hazards,
    families: Families,
    group: int,
    predictor: Vector,
    mean: Vector,
    covariance: Matrix,
    site_pairs: Table,
) -> Matrix:
    """Returns the lower triangle of minus the terms' Hessian, in the site's statistics and then gamma.

    x has this mean and covariance. For the statistics that are its entries, the covariance is held fixed.
    """
    first_gamma = len(site_pairs)
    size = first_gamma + hazards.observed_z.shape[1]
    products = zero_matrix(arena, size, size)
    all_eta, all_variances = node_moments(arena, hazards, group, predictor, mean, covariance)
    mark = arena[0]
    for block in range(len(hazards.blocks)):
        if families is not None:
            if families.kinds[block, 0] == NON_LINEAR_HAZARD:
                add_non_linear_products(
                    arena, products, hazards, families, group, block, all_eta, covariance, site_pairs
                )
                arena[0] = mark
            if families.kinds[block, 0] in (NON_LINEAR_HAZARD, ARGUMENT):
                continue
        nodes = event_nodes(hazards, group, block)
        eta = all_eta[nodes.first : nodes.last]
        variance = all_variances[nodes.first : nodes.last]
        rows = _block_rows(arena, nodes)
        first_statistic = 0
        while first_statistic < first_gamma and site_pairs[first_statistic, 0] < nodes.x_start:
            first_statistic += 1

        if families is None or families.kinds[block, 0] == HAZARD:
            of_rows = _hazard_products(arena, nodes, rows, eta, variance)
        elif families.kinds[block, 0] == CENSORING_INTERVALS:
            of_rows = interval_products(arena, nodes, rows, all_eta, covariance, families.rule)
        else:
            responses = response_rows(hazards, group, block)
            bends = _density_bends(arena, nodes, responses, families, block, eta, variance)
            of_rows = _density_products(arena, nodes, rows, bends)
            _add_kappa_products(
                arena, products, nodes, responses, families, block, rows, eta, variance, first_statistic, first_gamma
            )
        _add_block(products, nodes, of_rows, first_statistic, first_gamma)
        arena[0] = mark
    return products
