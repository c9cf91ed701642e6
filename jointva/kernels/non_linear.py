"""The terms of a hazard with non-linear associations, averaged over a Gaussian x.

At a node, the log hazard is eta + g(m), for a linear predictor eta and a few arguments m. These are jointly normal.
Write m = E m + L z for a standard normal z. Split cov(m, eta) in any way into a shift s and a tilt t, as s + L t. Then

    E exp(eta + g(m)) = exp(E eta + var(eta) / 2) E exp(t'z - t't / 2 + g(m + s))

and a rule over z alone gives the last mean. An observed event adds E g(m). It is a node with a weight of minus one.

A shift alone leaves g's whole slope to the rule. That fails for a widely spread m if eta cancels most of the slope, as
a lagged value does. A tilt alone is not smooth where L is nearly singular. So a ridge regression of eta on m decides:
for its coefficients a, t = L'a and s = ridge * a. At the points of a grid little spread is left, and all is shifted.

Each argument has a block of nodes, with the hazard's rows but its own entries of x and gamma. The derivatives are those
of the rule's sum, as in density_means.py. They need only the first derivatives of g, which need not be concave.

At a point of a quadrature grid little spread is left, and the rule has two nodes for each argument. With several
arguments so small a rule depends on how it is turned, so `_set_point_bends` then gives the term's second derivatives.
"""

import math
from typing import NamedTuple

from .blocks import Arena, Matrix, Table, Vector, as_vector, new_matrix, new_vector, zero_matrix
from .compiling import inlined_routine, routine
from .hazards import TimeNodes, event_nodes
from .lanes import Pack, at_least, exp, splat, sqrt, where
from .linalg import add_scaled, assign, dot, set_scaled, total_of, triple_dot
from .link_tables import add_term, has_corner
from .records import NON_LINEAR_HAZARD, Families, Hazards

_EXTRA_VARIANCE = 1e-8  # of a standardised argument, so that the rule's points never coincide
_RIDGE = 0.1  # along a direction of the arguments with much less variance than this, the shift takes over

_CORNER_IMPORTANCE = 1000.0  # so large that an axis lies along an argument with a corner, and needs many nodes alone

# The columns of `Families.links`
FIRST_ARGUMENT = 0  # the block of the first argument
N_ARGUMENTS = 1
FULL_RULE = 2  # the first and the end of the points, among `Families.link_points`, for a mean under the whole Gaussian
SMALL_RULE = 4  # likewise, for a mean over the spread that a grid leaves


@inlined_routine
def pair(i: int, j: int) -> int:
    """Returns the position of (i, j), for j <= i, in a lower triangle. Zero is eta, and j + 1 is argument j."""
    return i * (i + 1) // 2 + j


@routine
def predictor_nodes(hazards: Hazards, families: Families, group: int, block: int, i: int) -> TimeNodes:
    """Returns the nodes of a hazard's eta, for i = 0, or of one of its arguments."""
    return event_nodes(hazards, group, block if i == 0 else families.links[block, FIRST_ARGUMENT] + i - 1)


@routine
def _terms_of(families: Families, block: int) -> Table:
    """Returns a hazard's rows of `LinkFunctions.terms`."""
    return families.link_terms[families.kinds[block, 1] : families.kinds[block, 1] + families.kinds[block, 2]]


@inlined_routine
def _rule_row(families: Families, row: int, first_point: int) -> Vector:
    """Returns a rule's weights, in row zero, or its nodes for one argument. Those of later rules follow."""
    return families.link_points[row][first_point : families.link_points.shape[1]]


@routine
def _set_factor(factor: Matrix, spreads: Matrix, node: int, extra_variance: float) -> None:
    """Sets the lower triangle to the Cholesky factor of the arguments' covariance at one node, with more variance."""
    for i in range(len(factor)):
        for j in range(i + 1):
            rest = spreads[pair(i + 1, j + 1), node] - dot(factor[i][0:j], factor[j])
            if j == i:
                factor[i, i] = sqrt(at_least(rest + extra_variance, 0.5 * extra_variance))
            else:
                factor[i, j] = rest / factor[j, j]


@routine
def link_spreads(
    arena: Arena,
    hazards: Hazards,
    families: Families,
    group: int,
    covariance: Matrix,
    loadings: Matrix,
    resolution: Table,
) -> Matrix:
    """Returns, as (`pair`, nodes), the covariances of eta and the arguments in the non-linear hazards.

    x has this covariance, less that along the axes on which a grid has some ``resolution``. ``loadings`` has each
    node's slope along those. The last rows, from the end, have the squared distance between nodes in each argument.
    """
    most_arguments = 0
    last_node = 0
    for block in range(len(families.links)):
        if families.kinds[block, 0] == NON_LINEAR_HAZARD:
            most_arguments = max(most_arguments, families.links[block, N_ARGUMENTS])
            last_node = event_nodes(hazards, group, block).last
    spreads = zero_matrix(arena, pair(most_arguments + 1, 0) + most_arguments, last_node)

    for block in range(len(families.links)):
        if families.kinds[block, 0] != NON_LINEAR_HAZARD:
            continue
        nodes = event_nodes(hazards, group, block)
        n_arguments = families.links[block, N_ARGUMENTS]
        for i in range(n_arguments + 1):
            left = predictor_nodes(hazards, families, group, block, i)
            for j in range(i + 1):
                right = predictor_nodes(hazards, families, group, block, j)
                spread = spreads[pair(i, j)][nodes.first : nodes.last]
                for k in range(len(nodes.phi)):
                    for other in range(len(nodes.phi)):
                        entry = covariance[left.x_start + k, right.x_start + other]
                        for q in range(len(spread)):
                            spread[q] += entry * nodes.phi[k, q] * nodes.phi[other, q]
                for axis in range(len(resolution)):
                    if resolution[axis]:
                        for q in range(len(spread)):
                            spread[q] -= loadings[axis, left.first + q] * loadings[axis, right.first + q]
            if i > 0:
                spacing = spreads[len(spreads) - i][nodes.first : nodes.last]
                set_scaled(spacing, splat(4.0), spreads[pair(i, i)][nodes.first : nodes.last])  # between two nodes
                for axis in range(len(resolution)):
                    share = math.pi**2 / resolution[axis] if resolution[axis] else 0.0
                    for q in range(len(spacing)):
                        spacing[q] += share * loadings[axis, left.first + q] * loadings[axis, left.first + q]
    return spreads


@routine
def importance_of_x(
    arena: Arena, hazards: Hazards, families: Families, group: int, curvature: Matrix, mass: Vector
) -> Matrix:
    """Returns the matrix by which a grid's axes are ranked: f's curvature, but with other entries for the arguments.

    A link's mean curvature can be zero or negative, however far it is from a parabola. So an argument counts by the
    subject's cumulative hazard and events instead.
    """
    importance = new_matrix(arena, len(curvature), len(curvature))
    assign(as_vector(importance), as_vector(curvature))
    for block in range(len(families.links)):
        nodes = event_nodes(hazards, group, block)
        weights = new_vector(arena, nodes.last - nodes.first)
        for q in range(len(weights)):
            weights[q] = mass[nodes.first + q] + (nodes.weights[q] < 0.0)
        for argument in range(families.links[block, N_ARGUMENTS]):
            start = predictor_nodes(hazards, families, group, block, argument + 1).x_start
            factor = (
                _CORNER_IMPORTANCE if has_corner(_terms_of(families, block), families.link_functions, argument) else 1.0
            )
            for k in range(len(nodes.phi)):
                for other in range(len(importance)):
                    is_own = start <= other < start + len(nodes.phi)
                    entry = (
                        factor * triple_dot(weights, nodes.phi[k], nodes.phi[other - start]) if is_own else splat(0.0)
                    )
                    importance[start + k, other] = entry
                    importance[other, start + k] = entry
    return importance


@routine
def _set_argument_bends(bends: Matrix, q: int, factor: Matrix, by_factor: Matrix, work: Matrix) -> None:
    """Sets minus twice a node's derivatives in the arguments' covariances, from those in their Cholesky factor L.

    Twice the derivative is L^-T P L^-1, for the symmetric P that has the lower triangle of L' times the latter.
    """
    size = len(by_factor)
    for i in range(size):
        for j in range(i + 1):
            entry = splat(0.0)
            for k in range(i, size):
                entry += factor[k, i] * by_factor[k, j]
            work[i, j] = entry
            work[j, i] = entry
    for i in range(size - 1, -1, -1):  # the rows and then the columns, by back substitution
        scale = 1.0 / factor[i, i]
        for j in range(size):
            for k in range(i + 1, size):
                work[i, j] -= factor[k, i] * work[k, j]
            work[i, j] *= scale
    for j in range(size - 1, -1, -1):
        scale = 1.0 / factor[j, j]
        for i in range(size):
            for k in range(j + 1, size):
                work[i, j] -= factor[k, j] * work[i, k]
            work[i, j] *= scale
        for i in range(j, size):
            bends[pair(i + 1, j + 1), q] = -1.0 * work[i, j]


@routine
def _solve_in_place(values: Vector, factor: Matrix) -> None:
    """Multiplies a vector by the inverse of the matrix that has this Cholesky factor."""
    for j in range(len(values)):
        values[j] = (values[j] - dot(factor[j][0:j], values)) / factor[j, j]
    for j in range(len(values) - 1, -1, -1):
        for k in range(j + 1, len(values)):
            values[j] -= factor[k, j] * values[k]
        values[j] /= factor[j, j]


class _Split(NamedTuple):
    """How one node's cov(m, eta) is split into a shift and a tilt. The vectors are empty if all is shifted."""

    ridge_factor: Matrix  # the Cholesky factor of the arguments' covariance, with the ridge
    regression: Vector  # a
    tilt: Vector
    by_covariance: Vector  # the derivative of the node's term in cov(m, eta)


@routine
def _set_split(split: _Split, factor: Matrix, spreads: Matrix, node: int, is_at_risk: Pack) -> None:
    """Sets the regression and the tilt. Both are zero for an event."""
    size = len(split.tilt)
    _set_factor(split.ridge_factor, spreads, node, _RIDGE)
    for j in range(size):
        split.regression[j] = where(is_at_risk, spreads[pair(j + 1, 0), node], 0.0)
    _solve_in_place(split.regression, split.ridge_factor)
    for k in range(size):
        split.tilt[k] = 0.0
        for j in range(k, size):
            split.tilt[k] += factor[j, k] * split.regression[j]


@routine
def _add_split_bends(bends: Matrix, q: int, split: _Split) -> None:
    """Passes a node's derivatives in the regression, which ``by_covariance`` holds at first, on to the covariances."""
    by_covariance = split.by_covariance
    _solve_in_place(by_covariance, split.ridge_factor)
    for j in range(len(by_covariance)):
        bends[pair(j + 1, 0), q] = -1.0 * by_covariance[j]
        for k in range(j + 1):
            through_regression = by_covariance[j] * split.regression[k] + split.regression[j] * by_covariance[k]
            bends[pair(j + 1, k + 1), q] += through_regression


@routine
def _set_point_bends(bends: Matrix, q: int, by_link: Vector, is_at_risk: Pack, slopes: Matrix, steps: Vector) -> None:
    """Sets minus a node's second derivatives in the arguments, with those of g from differences of its slopes.

    The slopes are at the rule's points, and then a step above and below the centre in each argument.
    """
    total = total_of(by_link)
    for j in range(len(steps)):
        above = len(by_link) + 2 * j
        for k in range(j + 1):
            of_link = (slopes[k, above] - slopes[k, above + 1]) / (2.0 * steps[j])
            of_exponential = where(is_at_risk, triple_dot(by_link, slopes[j], slopes[k]), 0.0)
            bends[pair(j + 1, k + 1), q] = -1.0 * (total * of_link + of_exponential)


@routine
def _add_curvature(
    curvature: Matrix, hazards: Hazards, families: Families, group: int, block: int, bends: Matrix
) -> None:
    """Adds a hazard's curvature in x, from each node's in eta and the arguments."""
    phi = event_nodes(hazards, group, block).phi
    for i in range(families.links[block, N_ARGUMENTS] + 1):
        row = predictor_nodes(hazards, families, group, block, i).x_start
        for j in range(i + 1):
            column = predictor_nodes(hazards, families, group, block, j).x_start
            for k in range(len(phi)):
                for other in range(k + 1):
                    entry = triple_dot(bends[pair(i, j)], phi[k], phi[other])
                    curvature[row + k, column + other] += entry
                    if other < k:
                        curvature[row + other, column + k] += entry
                    if j < i:
                        curvature[column + other, row + k] = curvature[row + k, column + other]
                        curvature[column + k, row + other] = curvature[row + other, column + k]


class NodeTerms(NamedTuple):
    """The sum of a hazard's terms, and minus each node's derivatives. The last three fields are views of those."""

    value: Pack
    derivatives: Matrix  # (all, nodes)
    masses: Matrix  # in the means of eta and of each argument
    bends: Matrix  # in their covariances and half their variances, by `pair`
    by_alpha: Matrix  # in the associations' coefficients


@routine
def node_terms(
    arena: Arena,
    hazards: Hazards,
    families: Families,
    group: int,
    block: int,
    eta: Vector,
    spreads: Matrix,
    rule: int,
    among_alpha: Matrix,
) -> NodeTerms:
    """Averages one hazard's terms. ``spreads`` comes from `link_spreads`, and ``rule`` is a column of the links.

    Unless it is empty, ``among_alpha`` (`pair`, nodes) is set to minus the second derivatives in the coefficients.
    """
    nodes = event_nodes(hazards, group, block)
    alpha = families.kappa[families.kinds[block, 1] : families.kinds[block, 1] + families.kinds[block, 2]]
    n_nodes = nodes.last - nodes.first
    n_arguments = families.links[block, N_ARGUMENTS]
    first_argument = predictor_nodes(hazards, families, group, block, 1).first  # the others follow without a gap
    terms = _terms_of(families, block)
    first_point = families.links[block, rule]
    n_points = families.links[block, rule + 1] - first_point

    first_alpha = 1 + n_arguments + pair(n_arguments + 1, 0)
    derivatives = new_matrix(arena, first_alpha + len(alpha), n_nodes)
    masses = derivatives[0 : 1 + n_arguments]
    bends = derivatives[1 + n_arguments : first_alpha]
    by_alpha = derivatives[first_alpha : len(derivatives)]

    mark = arena[0]
    takes_steps = rule == SMALL_RULE and n_arguments > 1
    steps = new_vector(arena, n_arguments if takes_steps else 0)
    spacings = new_vector(arena, n_arguments if rule == SMALL_RULE else 0)
    n_values = n_points + 2 * len(steps)
    arguments = new_matrix(arena, n_arguments, n_values)
    products = new_matrix(arena, len(alpha), n_values)
    sums = new_matrix(arena, 1 + n_arguments, n_values)
    link = sums[0]  # g
    slopes = sums[1 : 1 + n_arguments]  # and its derivatives
    by_link = new_vector(arena, n_points)  # the derivative of the node's term in g at each point
    factor = new_matrix(arena, n_arguments, n_arguments)
    by_factor = new_matrix(arena, n_arguments, n_arguments)
    work = new_matrix(arena, n_arguments, n_arguments)
    n_tilts = n_arguments if rule == FULL_RULE else 0
    tilt = new_vector(arena, n_tilts)
    split = _Split(new_matrix(arena, n_tilts, n_tilts), new_vector(arena, n_tilts), tilt, new_vector(arena, n_tilts))

    value = splat(0.0)
    for q in range(n_nodes):
        node = nodes.first + q
        is_at_risk = nodes.weights[q] > 0.0
        is_event = nodes.weights[q] < 0.0

        # The arguments at the rule's points
        _set_factor(factor, spreads, node, _EXTRA_VARIANCE)
        _set_split(split, factor, spreads, node, is_at_risk)
        for j in range(n_arguments):
            shift = _RIDGE * split.regression[j] if n_tilts else where(is_at_risk, spreads[pair(j + 1, 0), node], 0.0)
            centre = eta[first_argument + j * n_nodes + q] + shift
            for p in range(n_values):
                arguments[j, p] = centre
            for k in range(j + 1):
                add_scaled(arguments[j][0:n_points], factor[j, k], _rule_row(families, 1 + k, first_point))
        for j in range(len(steps)):
            steps[j] = sqrt(at_least(spreads[pair(j + 1, j + 1), node], 0.0) + _EXTRA_VARIANCE)
            arguments[j, n_points + 2 * j] += steps[j]
            arguments[j, n_points + 2 * j + 1] -= steps[j]

        # g there
        for j in range(len(spacings)):
            spacings[j] = spreads[len(spreads) - 1 - j, node]
        for position in range(len(as_vector(sums))):
            as_vector(sums)[position] = 0.0
        for a in range(len(alpha)):
            coefficient = alpha[a] * nodes.varying_z[terms[a, 0], q]
            functions = families.link_functions
            add_term(
                arena,
                terms[a],
                functions,
                families.link_cells,
                arguments,
                spacings,
                coefficient,
                products[a],
                link,
                slopes,
            )

        # The node's term
        level = eta[node] + 0.5 * (spreads[0, node] - dot(tilt, tilt))
        for k in range(n_tilts):
            add_scaled(link[0:n_points], tilt[k], _rule_row(families, 1 + k, first_point))
        rule_weights = _rule_row(families, 0, first_point)
        for p in range(n_points):
            hazard = nodes.weights[q] * exp(level + link[p])
            by_link[p] = rule_weights[p] * where(is_at_risk, -1.0 * hazard, is_event)
        masses[0, q] = where(is_at_risk, -1.0 * total_of(by_link), 0.0)
        value += where(is_event, dot(by_link, link), 0.0) - masses[0, q]

        # Its derivatives
        bends[0, q] = masses[0, q]
        for a in range(len(alpha)):
            by_alpha[a, q] = -1.0 * nodes.varying_z[terms[a, 0], q] * dot(by_link, products[a])
            for b in range(a + 1 if len(among_alpha) else 0):
                multipliers = nodes.varying_z[terms[a, 0], q] * nodes.varying_z[terms[b, 0], q]
                among_alpha[pair(a, b), q] = (
                    -1.0 * is_at_risk * multipliers * triple_dot(by_link, products[a], products[b])
                )
        for j in range(n_arguments):
            masses[j + 1, q] = -1.0 * dot(by_link, slopes[j])
            bends[pair(j + 1, 0), q] = where(is_at_risk, masses[j + 1, q], 0.0)
        if takes_steps:
            _set_point_bends(bends, q, by_link, is_at_risk, slopes, steps)
        else:
            for j in range(n_arguments):
                for k in range(j + 1):
                    by_factor[j, k] = triple_dot(by_link, slopes[j], _rule_row(families, 1 + k, first_point))
            for j in range(n_tilts):
                split.by_covariance[j] = -_RIDGE * bends[pair(j + 1, 0), q]
            for k in range(n_tilts):
                with_nodes = dot(by_link, _rule_row(families, 1 + k, first_point))
                by_tilt = where(is_at_risk, with_nodes + tilt[k] * masses[0, q], 0.0)
                for j in range(k, n_tilts):
                    split.by_covariance[j] += factor[j, k] * by_tilt
                    by_factor[j, k] += split.regression[j] * by_tilt
            _set_argument_bends(bends, q, factor, by_factor, work)
            _add_split_bends(bends, q, split)

    arena[0] = mark
    return NodeTerms(value, derivatives, masses, bends, by_alpha)


@routine
def add_non_linear_terms(
    arena: Arena,
    hazards: Hazards,
    families: Families,
    group: int,
    block: int,
    eta: Vector,
    spreads: Matrix,
    rule: int,
    mass: Vector,
    curvature: Matrix,
) -> Pack:
    """Returns the sum of `node_terms`. Sets the mass of their nodes and coefficients, and adds to the curvature."""
    mark = arena[0]
    terms = node_terms(arena, hazards, families, group, block, eta, spreads, rule, spreads[0:0])
    for i in range(len(terms.masses)):
        nodes = predictor_nodes(hazards, families, group, block, i)
        assign(mass[nodes.first : nodes.last], terms.masses[i])
    for a in range(len(terms.by_alpha)):
        mass[len(eta) + families.kinds[block, 1] + a] = total_of(terms.by_alpha[a])
    _add_curvature(curvature, hazards, families, group, block, terms.bends)
    arena[0] = mark
    return terms.value
