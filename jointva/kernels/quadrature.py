"""The exact integral, by quadrature around the Gaussian approximation.

What is integrated is the exponential of the excess, which is f less the logarithm of the site.

A point of a grid is the sum of its row and its column. So a hazard's mass there is the product of a factor for each,
and a grid takes as many exponentials as it has rows and columns, and not as many as it has points.
"""

from typing import NamedTuple

from .blocks import Arena, Matrix, Table, Vector, as_vector, new_vector, zero_matrix, zero_vector
from .compiling import routine
from .gva import Gaussian
from .hazards import event_nodes, mass_curvature, mass_gradient
from .lanes import Pack, exp, lane_sum, log, magnitude, splat, sqrt, where
from .linalg import add_scaled, apply, assign, dot, set_scaled, times_transposed, total_of, transposed
from .non_linear import importance_of_x
from .points import count_hazard_nodes, density_spread, density_terms, predictor_moments
from .records import Families, Hazards, Rule

_MAX_SWEEPS = 12  # of Jacobi rotations over all pairs of axes


@routine
def _rotate(u: Vector, v: Vector, cosine: Pack, sine: Pack) -> None:
    """Rotates two vectors in their plane, in place."""
    for k in range(len(u)):
        old_u = u[k]
        old_v = v[k]
        u[k] = cosine * old_u + sine * old_v
        v[k] = cosine * old_v - sine * old_u


@routine
def principal_axes(arena: Arena, root: Matrix, curvature: Matrix) -> tuple[Matrix, Matrix]:
    """Returns rows a_j with sum a_j a_j' = Gamma and a_i'W a_j diagonal and falling, and the rows W a_j.

    Here Gamma = root root', and W is the curvature. Each Jacobi rotation turns the larger value to the front.
    """
    axes = transposed(arena, root)
    w_axes = times_transposed(arena, axes, curvature)
    for _ in range(_MAX_SWEEPS):
        n_rotations = splat(0.0)
        for i in range(len(axes)):
            for j in range(i + 1, len(axes)):
                first = dot(axes[i], w_axes[i])
                second = dot(axes[j], w_axes[j])
                cross = dot(axes[i], w_axes[j])
                half_gap = 0.5 * (first - second)
                radius = sqrt(half_gap * half_gap + cross * cross)
                rotates = magnitude(cross) + radius - half_gap > 1e-12 * (first + second) + 1e-18

                # The leading eigenvector of the two by two matrix, in whichever form avoids cancellation
                along = where(half_gap >= 0.0, half_gap + radius, cross)
                across = where(half_gap >= 0.0, cross, radius - half_gap)
                scale = 1.0 / sqrt(along * along + across * across)
                cosine = where(rotates, along * scale, 1.0)
                sine = where(rotates, across * scale, 0.0)
                _rotate(axes[i], axes[j], cosine, sine)
                _rotate(w_axes[i], w_axes[j], cosine, sine)
                n_rotations += rotates
        if lane_sum(n_rotations) == 0.0:
            break

    # Signs are fixed, or points that are not symmetric would make the result jump.
    for i in range(len(axes)):
        sign = where(total_of(w_axes[i]) < 0.0, -1.0, 1.0)
        set_scaled(axes[i], sign, axes[i])
        set_scaled(w_axes[i], sign, w_axes[i])
    return axes, w_axes


@routine
def _node_loadings(arena: Arena, hazards: Hazards, group: int, axes: Matrix, n_nodes: int) -> Matrix:
    """Returns phi_q' a_j as (axes, nodes): the slope of each node's linear predictor along each axis."""
    loadings = zero_matrix(arena, len(axes), n_nodes)
    for j in range(len(axes)):
        for event in range(len(hazards.blocks)):
            nodes = event_nodes(hazards, group, event)
            for k in range(len(nodes.phi)):
                add_scaled(loadings[j][nodes.first : nodes.last], axes[j, nodes.x_start + k], nodes.phi[k])
    return loadings


class Frame(NamedTuple):
    """The integrand as seen from the Gaussian's mean, along those principal axes on which the rule has nodes."""

    loadings: Matrix  # (axes, nodes): the slope of each node's linear predictor
    w_axes: Matrix  # (axes, K): the slope of the gradient of minus the logarithm of the site
    slope: Vector  # (axes,): s'x less the logarithm of the site is a parabola along each axis, with this slope
    curvature: Vector  # and this curvature
    cross_curvature: Matrix  # (axes, axes): the same between the axes; empty unless a link makes it other than zero
    n_hazard_nodes: int  # which come first among the nodes; the rest are density terms
    eta: Vector  # (nodes,): the mean of a density term's linear predictor
    variance: Vector  # and its variance


@routine
def _frame(
    arena: Arena, hazards: Hazards, families: Families, group: int, predictor: Vector, gaussian: Gaussian, n_axes: int
) -> Frame:
    """Returns the frame along the first ``n_axes`` principal axes."""
    importance = gaussian.curvature
    if families is not None:  # noqa: SIM102, as numba prunes a branch only on a plain test for None
        if len(families.links):
            importance = importance_of_x(arena, hazards, families, group, gaussian.curvature, gaussian.mass)
    axes, w_axes = principal_axes(arena, gaussian.root, importance)
    cross_curvature = zero_matrix(arena, 0, 0)
    if families is not None:  # noqa: SIM102
        if len(families.links):
            w_axes = times_transposed(arena, axes, gaussian.curvature)
            cross_curvature = times_transposed(arena, axes[0:n_axes], w_axes[0:n_axes])
    loadings = _node_loadings(arena, hazards, group, axes[0:n_axes], len(predictor))
    curvature = new_vector(arena, n_axes)
    slope = apply(arena, axes[0:n_axes], hazards.observed_phi[group])
    for j in range(n_axes):
        curvature[j] = dot(axes[j], w_axes[j])
        slope[j] -= dot(axes[j], gaussian.slope)
    eta, variance = predictor_moments(arena, hazards, families, group, predictor, gaussian)
    return Frame(
        loadings, w_axes, slope, curvature, cross_curvature, count_hazard_nodes(hazards, families, group), eta, variance
    )


@routine
def _columns(arena: Arena, frame: Frame, rule: Rule, grid: Table) -> Matrix:
    """Returns, as (columns, nodes), what each column multiplies a hazard's mass by, or adds to a density's eta."""
    inner_axis = grid[3]
    columns = zero_matrix(arena, grid[4], frame.loadings.shape[1])
    if inner_axis < 0:
        for q in range(frame.n_hazard_nodes):
            columns[0, q] = 1.0
        return columns

    z = new_vector(arena, len(columns))
    for point in range(grid[0], grid[1]):
        z[rule.columns[point]] = rule.points[point, inner_axis]
    loadings = frame.loadings[inner_axis]
    for column in range(len(columns)):
        for q in range(frame.n_hazard_nodes):
            columns[column, q] = exp((z[column] - 0.5 * loadings[q]) * loadings[q])
        for q in range(frame.n_hazard_nodes, len(loadings)):
            columns[column, q] = z[column] * loadings[q]
    return columns


@routine
def _set_row(row: Vector, frame: Frame, mass: Vector, grid: Table, z: Vector) -> None:
    """Sets each hazard's mass and each density's eta in the row of the point z. ``mass`` is that under the Gaussian."""
    n_hazard_nodes = frame.n_hazard_nodes
    assign(row, frame.eta)
    for j in range(len(z)):
        if grid[5 + j] and j != grid[3]:
            loadings = frame.loadings[j]
            for q in range(n_hazard_nodes):
                row[q] += (z[j] - 0.5 * loadings[q]) * loadings[q]
            for q in range(n_hazard_nodes, len(row)):
                row[q] += z[j] * loadings[q]
    for q in range(n_hazard_nodes):
        row[q] = mass[q] * exp(row[q])


class Averages(NamedTuple):
    """Weighted sums over the points of a grid, or their combination over the grids."""

    mass: Vector  # h_q
    bending: Vector  # minus the second derivative of each density term in its eta
    excess: Vector  # the gradient of f less the site's
    squares: Matrix  # the outer product of that excess, less the curvature of any term with several predictors


@routine
def _new_averages(arena: Arena, n_masses: int, size: int) -> Averages:
    """Returns averages that start at zero, for an x of this size."""
    return Averages(
        zero_vector(arena, n_masses),
        zero_vector(arena, n_masses),
        zero_vector(arena, size),
        zero_matrix(arena, size, size),
    )


@routine
def _sum_over_grid(
    arena: Arena,
    hazards: Hazards,
    families: Families,
    group: int,
    gaussian: Gaussian,
    frame: Frame,
    rule: Rule,
    index: int,
) -> tuple[Pack, Averages]:
    """Returns the integral on one of the rule's grids, and the sums that give the averages when divided by it."""
    grid = rule.grids[index]
    has_nodes = grid[5 : len(grid)]
    size = len(gaussian.mean)
    n_nodes = len(frame.eta)
    n_hazard_nodes = frame.n_hazard_nodes
    spread = density_spread(
        arena, hazards, families, group, gaussian.covariance, frame.variance, frame.loadings, has_nodes
    )
    columns = _columns(arena, frame, rule, grid)
    row = new_vector(arena, n_nodes)
    eta = new_vector(arena, n_nodes)
    mass = new_vector(arena, len(gaussian.mass))
    bending = zero_vector(arena, n_nodes)

    sums = _new_averages(arena, len(mass), size)
    total = splat(0.0)
    mark = arena[0]
    for point in range(grid[0], grid[1]):
        arena[0] = mark
        z = rule.points[point]
        if point == grid[0] or rule.columns[point] <= rule.columns[point - 1]:
            _set_row(row, frame, gaussian.mass, grid, z)
        column = columns[rule.columns[point]]

        # The terms of f
        for q in range(n_hazard_nodes, n_nodes):
            eta[q] = row[q] + column[q]
        value, interval_curvature = density_terms(arena, hazards, families, group, eta, spread, mass, bending)
        for q in range(n_hazard_nodes):
            mass[q] = row[q] * column[q]
            value -= mass[q]

        # The excess and its gradient
        log_weight = rule.log_weights[point] - gaussian.terms
        excess = mass_gradient(arena, hazards, group, mass)
        for j in range(len(z)):
            if has_nodes[j]:
                log_weight += z[j] * frame.slope[j] + 0.5 * frame.curvature[j] * (z[j] * z[j] - 1.0)
                add_scaled(excess, z[j], frame.w_axes[j])
        for j in range(len(frame.cross_curvature)):  # z is zero along an axis without nodes
            log_weight += z[j] * dot(z[0:j], frame.cross_curvature[j])
        weight = exp(log_weight + value)
        weight = where(weight < 1e-100, 0.0, weight)  # a saturated weight must not meet a saturated mass

        for k in range(size):
            excess[k] -= gaussian.slope[k]
            weighted = weight * excess[k]
            sums.excess[k] += weighted
            add_scaled(sums.squares[k][0 : k + 1], weighted, excess)
        n_entries = len(interval_curvature) * size
        add_scaled(as_vector(sums.squares)[0:n_entries], -1.0 * weight, as_vector(interval_curvature))
        add_scaled(sums.mass, weight, mass)
        add_scaled(sums.bending[n_hazard_nodes:n_nodes], weight, bending[n_hazard_nodes:n_nodes])
        total += weight
    return total, sums


@routine
def integrate_excess(
    arena: Arena, hazards: Hazards, families: Families, group: int, predictor: Vector, gaussian: Gaussian, rule: Rule
) -> Pack:
    """Returns F less the bound. The mass and the two excesses of ``gaussian`` become their exact counterparts.

    Axes on which a grid has no nodes keep their Gaussian spread, as in the bound.
    """
    size = len(gaussian.mean)
    frame = _frame(arena, hazards, families, group, predictor, gaussian, rule.points.shape[1])
    combined = _new_averages(arena, len(gaussian.mass), size)
    log_integral = splat(0.0)
    mark = arena[0]
    for index in range(len(rule.grids)):
        arena[0] = mark
        total, sums = _sum_over_grid(arena, hazards, families, group, gaussian, frame, rule, index)
        coefficient = rule.grids[index, 2]
        share = coefficient / total
        add_scaled(combined.mass, share, sums.mass)
        add_scaled(combined.bending, share, sums.bending)
        add_scaled(combined.excess, share, sums.excess)
        add_scaled(as_vector(combined.squares), share, as_vector(sums.squares))
        log_integral += coefficient * log(total)

    # The excess curvature is the mean curvature of f, less W and the variance of the excess's gradient.
    assign(combined.bending[0 : frame.n_hazard_nodes], combined.mass)
    curvature = mass_curvature(arena, hazards, group, combined.bending)
    for k in range(size):
        for other in range(k + 1):
            variance = combined.squares[k, other] - combined.excess[k] * combined.excess[other]
            excess = curvature[k, other] - gaussian.curvature[k, other] - variance
            gaussian.excess_curvature[k, other] = excess
            gaussian.excess_curvature[other, k] = excess
    assign(gaussian.mass, combined.mass)
    assign(gaussian.excess_slope, combined.excess)
    return log_integral
