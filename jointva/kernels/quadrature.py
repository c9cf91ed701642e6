"""The exact integral, by quadrature around the Gaussian approximation.

What is integrated is the exponential of the excess, which is f less the logarithm of the site.
"""

from typing import NamedTuple

from .blocks import Arena, Matrix, Vector, as_vector, new_vector, zero_matrix, zero_vector
from .compiling import routine
from .gva import Gaussian
from .hazards import event_nodes, mass_curvature, mass_gradient
from .lanes import Pack, exp, lane_sum, log, magnitude, splat, sqrt, where
from .linalg import add_scaled, apply, assign, dot, set_scaled, times_transposed, total_of, transposed
from .records import Families, Hazards, Rule
from .terms import Sums, node_moments, sums_at_point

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


class Averages(NamedTuple):
    """Weighted sums over the points of a grid, or their combination over the grids."""

    mass: Vector  # h_q
    excess: Vector  # the gradient of f less the site's
    squares: Matrix  # the outer product of that excess, less the terms' curvature where that is not a sum of masses


@routine
def _new_averages(arena: Arena, n_masses: int, size: int) -> Averages:
    """Returns averages that start at zero, for an x of this size."""
    return Averages(zero_vector(arena, n_masses), zero_vector(arena, size), zero_matrix(arena, size, size))


@routine
def _moments_at_centre(
    arena: Arena, hazards: Hazards, families: Families, group: int, predictor: Vector, gaussian: Gaussian
) -> tuple[Vector, Vector]:
    """Returns each node's mean and variance. For hazards alone they are in the mass already, and count as zero."""
    if families is None:
        return zero_vector(arena, len(predictor)), zero_vector(arena, len(predictor))
    return node_moments(arena, hazards, group, predictor, gaussian.mean, gaussian.covariance)


@routine
def _terms_at(
    arena: Arena, hazards: Hazards, families: Families, group: int, gaussian: Gaussian, eta: Vector, variance: Vector
) -> Sums:
    """Returns the nodes' terms at a point. For hazards alone the mass overwrites eta, and the curvature is empty."""
    if families is None:
        value = splat(0.0)
        for node in range(len(eta)):
            eta[node] = gaussian.mass[node] * exp(eta[node] + 0.5 * variance[node])
            value -= eta[node]
        return Sums(value, eta, gaussian.curvature[0:0])
    return sums_at_point(arena, hazards, families, group, eta, variance)


@routine
def _set_excess_curvature(
    arena: Arena, hazards: Hazards, families: Families, group: int, gaussian: Gaussian, squares: Matrix
) -> None:
    """Sets the excess curvature to the mean curvature of f, less W and the variance of the excess's gradient."""
    if families is None:
        add_scaled(as_vector(squares), splat(-1.0), as_vector(mass_curvature(arena, hazards, group, gaussian.mass)))
    slope = gaussian.excess_slope
    for k in range(len(squares)):
        for other in range(k + 1):
            excess = slope[k] * slope[other] - squares[k, other] - gaussian.curvature[k, other]
            gaussian.excess_curvature[k, other] = excess
            gaussian.excess_curvature[other, k] = excess


@routine
def integrate_excess(
    arena: Arena, hazards: Hazards, families: Families, group: int, predictor: Vector, gaussian: Gaussian, rule: Rule
) -> Pack:
    """Returns F less the bound. The mass and the two excesses of ``gaussian`` become their exact counterparts.

    Axes on which a grid has no nodes keep their Gaussian spread, as in the bound.
    """
    size = len(gaussian.mean)
    n_axes = rule.points.shape[1]
    n_nodes = len(predictor)
    axes, w_axes = principal_axes(arena, gaussian.root, gaussian.curvature)
    loadings = _node_loadings(arena, hazards, group, axes[0:n_axes], n_nodes)

    # Along each axis, s'x less the logarithm of the site is a parabola.
    axis_curvature = new_vector(arena, n_axes)
    axis_slope = apply(arena, axes[0:n_axes], hazards.observed_phi[group])
    for j in range(n_axes):
        axis_curvature[j] = dot(axes[j], w_axes[j])
        axis_slope[j] -= dot(axes[j], gaussian.slope)

    centre, whole_variance = _moments_at_centre(arena, hazards, families, group, predictor, gaussian)
    combined = _new_averages(arena, len(gaussian.mass), size)
    log_integral = splat(0.0)
    eta = new_vector(arena, n_nodes)
    variance = new_vector(arena, n_nodes)
    grid_mark = arena[0]
    for index in range(len(rule.grids)):
        arena[0] = grid_mark
        grid = rule.grids[index]
        first_point = grid[0]
        end_point = grid[1]
        coefficient = grid[2]
        has_nodes = grid[3 : 3 + n_axes]
        assign(variance, whole_variance)
        for j in range(n_axes):
            if has_nodes[j]:
                for node in range(n_nodes):
                    variance[node] -= loadings[j, node] * loadings[j, node]

        grid_sums = _new_averages(arena, len(gaussian.mass), size)
        total = splat(0.0)
        point_mark = arena[0]
        for point in range(first_point, end_point):
            arena[0] = point_mark
            z = rule.points[point]
            log_ratio = rule.log_weights[point] - gaussian.terms
            eta_so_far = centre  # the first axis with nodes reads the centre, which spares a copy
            for j in range(n_axes):
                if has_nodes[j]:
                    for node in range(n_nodes):
                        eta[node] = eta_so_far[node] + z[j] * loadings[j, node]
                    eta_so_far = eta
                    log_ratio += z[j] * axis_slope[j] + 0.5 * axis_curvature[j] * (z[j] * z[j] - 1.0)
            if end_point - first_point == 1:  # no axis has nodes
                assign(eta, eta_so_far)
            sums = _terms_at(arena, hazards, families, group, gaussian, eta, variance)
            weight = exp(log_ratio + sums.value)
            weight = where(weight < 1e-100, 0.0, weight)  # a saturated weight must not meet a saturated mass

            excess = mass_gradient(arena, hazards, group, sums.mass)
            for k in range(size):
                excess[k] -= gaussian.slope[k]
                for j in range(n_axes):
                    excess[k] += z[j] * w_axes[j, k]
                grid_sums.excess[k] += weight * excess[k]
                for other in range(k + 1):
                    grid_sums.squares[k, other] += weight * excess[k] * excess[other]
            n_entries = len(sums.curvature) * size  # none, for hazards alone
            add_scaled(as_vector(grid_sums.squares)[0:n_entries], -1.0 * weight, as_vector(sums.curvature))
            add_scaled(grid_sums.mass, weight, sums.mass)
            total += weight

        add_scaled(combined.mass, coefficient / total, grid_sums.mass)
        add_scaled(combined.excess, coefficient / total, grid_sums.excess)
        add_scaled(as_vector(combined.squares), coefficient / total, as_vector(grid_sums.squares))
        log_integral += coefficient * log(total)

    assign(gaussian.mass, combined.mass)
    assign(gaussian.excess_slope, combined.excess)
    _set_excess_curvature(arena, hazards, families, group, gaussian, combined.squares)
    return log_integral
