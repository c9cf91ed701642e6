"""The second derivatives of a non-linear hazard's terms in the bound, for node_products.py.

A node's term is a function of a few *local* variables: the means of eta and of the arguments, their covariances, and
the associations' coefficients. Its derivatives in the arguments' moments are forward differences, for all nodes at
once, and the others are exact. Each of the site's statistics, and each entry of gamma, moves one
local variable by some row over the nodes.
"""

from .blocks import Arena, Matrix, Table, Vector, as_matrix, as_vector, new_matrix, new_vector, zero_matrix
from .compiling import routine
from .hazards import TimeNodes, event_nodes
from .lanes import LANES, lane_sum, splat, where
from .linalg import add_scaled, assign, set_scaled, triple_dot
from .non_linear import FULL_RULE, N_ARGUMENTS, link_spreads, node_terms, pair, predictor_nodes
from .records import Families, Hazards

_STEP = 1e-6  # in a standardised argument, or in its variance


@routine
def _shift(values: Vector, step: float) -> None:
    """Adds a number to every entry."""
    for q in range(len(values)):
        values[q] += step


@routine
def _moved_derivatives(
    arena: Arena,
    hazards: Hazards,
    families: Families,
    group: int,
    block: int,
    eta: Vector,
    spreads: Matrix,
    i: int,
    j: int,
) -> Vector:
    """Returns the derivatives of `node_terms` after a step in a covariance; or for j = -1, in argument i's mean.

    The arguments' covariance may be singular, so a step in an entry off its diagonal takes the two variances with it.
    """
    moved_eta = new_vector(arena, len(eta))
    moved_spreads = new_matrix(arena, len(spreads), spreads.shape[1])
    assign(moved_eta, eta)
    assign(as_vector(moved_spreads), as_vector(spreads))
    if j < 0:
        nodes = predictor_nodes(hazards, families, group, block, i)
        _shift(moved_eta[nodes.first : nodes.last], _STEP)
    else:
        _shift(moved_spreads[pair(i, j)], _STEP)
        if 0 < j < i:
            _shift(moved_spreads[pair(i, i)], _STEP)
            _shift(moved_spreads[pair(j, j)], _STEP)
    terms = node_terms(arena, hazards, families, group, block, moved_eta, moved_spreads, FULL_RULE, spreads[0:0])
    return as_vector(terms.derivatives)


@routine
def _local_bends(
    arena: Arena, hazards: Hazards, families: Families, group: int, block: int, eta: Vector, spreads: Matrix
) -> Matrix:
    """Returns minus each node's Hessian in its local variables, as (variables, variables * nodes)."""
    nodes = event_nodes(hazards, group, block)
    n_nodes = nodes.last - nodes.first
    n_arguments = families.links[block, N_ARGUMENTS]
    n_alpha = families.kinds[block, 2]
    among_alpha = new_matrix(arena, pair(n_alpha, 0), n_nodes)
    terms = node_terms(arena, hazards, families, group, block, eta, spreads, FULL_RULE, among_alpha)
    at_centre = as_vector(terms.derivatives)
    bends = new_matrix(arena, len(terms.derivatives), len(at_centre))
    in_spreads = bends[1 + n_arguments : len(bends)]

    # The arguments' means and covariances, also with eta. A variance counts by its half.
    mark = arena[0]
    for i in range(1, n_arguments + 1):
        for j in range(i, -2, -1):
            row = bends[i] if j < 0 else in_spreads[pair(i, j)]
            assign(row, _moved_derivatives(arena, hazards, families, group, block, eta, spreads, i, j))
            add_scaled(row, splat(-1.0), at_centre)
            set_scaled(row, splat((2.0 if j == i else 1.0) / _STEP), row)
            if 0 < j < i:
                add_scaled(row, splat(-0.5), in_spreads[pair(i, i)])
                add_scaled(row, splat(-0.5), in_spreads[pair(j, j)])
            arena[0] = mark

    # The mean of eta and half its variance multiply a hazard.
    for position in range(len(at_centre)):
        in_spreads[0, position] = where(nodes.weights[position % n_nodes] > 0.0, at_centre[position], 0.0)
    assign(bends[0], in_spreads[0])

    # The coefficients
    first_alpha = len(bends) - n_alpha
    for a in range(n_alpha):
        row = as_matrix(bends[first_alpha + a], len(bends), n_nodes)
        for b in range(n_alpha):
            assign(row[first_alpha + b], among_alpha[pair(max(a, b), min(a, b))])

    # A coefficient and the hazard's intercept may have large effects that cancel. So that their errors do too, each
    # entry is taken from the row of the argument, wherever it has one.
    for variable in range(len(bends)):
        if variable in (0, 1 + n_arguments) or variable >= first_alpha:
            row = as_matrix(bends[variable], len(bends), n_nodes)
            for other in range(first_alpha):
                assign(row[other], as_matrix(bends[other], len(bends), n_nodes)[variable])
    return bends


@routine
def _predictor_of(hazards: Hazards, families: Families, group: int, block: int, entry: int) -> tuple[int, int]:
    """Returns which of a hazard's predictors has an entry of x, or -1 if none has; and the entry's row of phi."""
    for i in range(families.links[block, N_ARGUMENTS] + 1):
        nodes = predictor_nodes(hazards, families, group, block, i)
        if nodes.x_start <= entry < nodes.x_start + len(nodes.phi):
            return i, entry - nodes.x_start
    return -1, 0


@routine
def _set_gamma_row(row: Vector, nodes: TimeNodes, column: int) -> None:
    """Sets a row over the nodes to a column of z."""
    n_constant = len(nodes.constant_z)
    for q in range(len(row)):
        row[q] = nodes.constant_z[column] if column < n_constant else nodes.varying_z[column - n_constant, q]


@routine
def _local_variable(
    row: Vector, hazards: Hazards, families: Families, group: int, block: int, site_pairs: Table, place: int
) -> int:
    """Returns the local variable that a statistic or an entry of gamma moves, or -1; and sets by how much it does."""
    n_predictors = 1 + families.links[block, N_ARGUMENTS]
    if place < len(site_pairs):
        phi = event_nodes(hazards, group, block).phi
        i, k = _predictor_of(hazards, families, group, block, site_pairs[place, 0])
        if i < 0:
            return -1
        assign(row, phi[k])
        if site_pairs[place, 1] < 0:
            return i
        j, other = _predictor_of(hazards, families, group, block, site_pairs[place, 1])
        for q in range(len(row)):
            row[q] *= phi[other, q]
        return n_predictors + pair(max(i, j), min(i, j))

    entry = place - len(site_pairs)
    for i in range(n_predictors):
        nodes = predictor_nodes(hazards, families, group, block, i)
        if nodes.gamma_start <= entry < nodes.gamma_start + len(nodes.constant_z) + len(nodes.varying_z):
            _set_gamma_row(row, nodes, entry - nodes.gamma_start)
            return i
    association = entry - (hazards.observed_z.shape[1] - len(families.kappa)) - families.kinds[block, 1]
    if not 0 <= association < families.kinds[block, 2]:
        return -1
    for q in range(len(row)):
        row[q] = 1.0
    return n_predictors + pair(n_predictors, 0) + association


@routine
def add_non_linear_products(
    arena: Arena,
    products: Matrix,
    hazards: Hazards,
    families: Families,
    group: int,
    block: int,
    eta: Vector,
    covariance: Matrix,
    site_pairs: Table,
) -> None:
    """Adds one hazard's part of `node_products` to their lower triangle. ``eta`` has the means of all blocks."""
    nodes = event_nodes(hazards, group, block)
    n_nodes = nodes.last - nodes.first
    spreads = link_spreads(arena, hazards, families, group, covariance, covariance, families.links[0][0:0])
    bends = _local_bends(arena, hazards, families, group, block, eta, spreads)

    rows = zero_matrix(arena, len(products), n_nodes)
    variables = new_vector(arena, len(products))
    for place in range(len(products)):
        variable = _local_variable(rows[place], hazards, families, group, block, site_pairs, place)
        variables[place] = splat(variable)
        if variable < 0:
            continue
        of_variable = as_matrix(bends[variable], len(bends), n_nodes)
        for other in range(place + 1):
            other_variable = int(lane_sum(variables[other])) // LANES
            if other_variable >= 0:
                products[place, other] += triple_dot(rows[place], rows[other], of_variable[other_variable])
