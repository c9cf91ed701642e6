"""The exact integral, by quadrature around the Gaussian approximation."""

from typing import NamedTuple

from .blocks import Arena, Matrix, Vector, as_vector, new_vector, zero_matrix, zero_vector
from .compiling import routine
from .gva import Gaussian
from .hazards import event_nodes, mass_curvature, mass_gradient
from .lanes import Pack, exp, lane_sum, log, magnitude, splat, sqrt, where
from .linalg import add_scaled, apply, assign, dot, set_scaled, times_transposed, total_of, transposed
from .records import Families, Hazards, Rule
from .terms import Sums, node_moments, sums_at_point

MAX_SWEEPS = 12


@routine
def _rotate(u: Vector, v: Vector, cosine: Pack, sine: Pack) -> None:
    for k in range(len(u)):
        u[k], v[k] = cosine * u[k] + sine * v[k], cosine * v[k] - sine * u[k]


@routine
def principal_axes(arena: Arena, root: Matrix, curvature: Matrix) -> tuple[Matrix, Matrix]:
    """Rows a_j with sum a_j a_j' = Gamma and a_i'W a_j diagonal and falling, and the rows W a_j.

    Jacobi rotations, each of which turns the larger value to the front.
    """
    axes = transposed(arena, root)
    pulls = times_transposed(arena, axes, curvature)
    for _ in range(MAX_SWEEPS):
        unsettled = splat(0.0)
        for i in range(len(axes)):
            for j in range(i + 1, len(axes)):
                first, second, cross = dot(axes[i], pulls[i]), dot(axes[j], pulls[j]), dot(axes[i], pulls[j])
                half_gap = 0.5 * (first - second)
                radius = sqrt(half_gap * half_gap + cross * cross)
                turn = magnitude(cross) + radius - half_gap > 1e-12 * (first + second) + 1e-18
                along = where(half_gap >= 0.0, half_gap + radius, cross)
                across = where(half_gap >= 0.0, cross, radius - half_gap)
                scale = 1.0 / sqrt(along * along + across * across)
                cosine, sine = where(turn, along * scale, 1.0), where(turn, across * scale, 0.0)
                _rotate(axes[i], axes[j], cosine, sine)
                _rotate(pulls[i], pulls[j], cosine, sine)
                unsettled += turn
        if lane_sum(unsettled) == 0.0:
            break
    # Signs are fixed, or points that are not symmetric would make the result jump.
    for i in range(len(axes)):
        sign = where(total_of(pulls[i]) < 0.0, -1.0, 1.0)
        set_scaled(axes[i], sign, axes[i])
        set_scaled(pulls[i], sign, pulls[i])
    return axes, pulls


@routine
def node_loadings(arena: Arena, hazards: Hazards, group: int, axes: Matrix, n_nodes: int) -> Matrix:
    """Rows c_j = phi_q' a_j."""
    loadings = zero_matrix(arena, len(axes), n_nodes)
    for j in range(len(axes)):
        for event in range(len(hazards.events)):
            nodes = event_nodes(hazards, group, event)
            for k in range(len(nodes.phi)):
                add_scaled(loadings[j][nodes.first : nodes.last], axes[j, nodes.x_start + k], nodes.phi[k])
    return loadings


class Averages(NamedTuple):
    """Over the points of a grid."""

    mass: Vector
    excess: Vector  # the gradient of f less the site's
    squares: Matrix  # of that excess, less the Hessian of the terms where that is not a sum of masses


@routine
def _new_averages(arena: Arena, n_masses: int, size: int) -> Averages:
    return Averages(zero_vector(arena, n_masses), zero_vector(arena, size), zero_matrix(arena, size, size))


@routine
def _node_spreads(
    arena: Arena, hazards: Hazards, families: Families, group: int, predictor: Vector, q: Gaussian
) -> tuple[Vector, Vector]:
    """Each node's mean and variance. For hazards alone they are in the mass already, and count as zero."""
    if families is None:
        return zero_vector(arena, len(predictor)), zero_vector(arena, len(predictor))
    return node_moments(arena, hazards, group, predictor, q.mean, q.covariance)


@routine
def _terms_at(
    arena: Arena, hazards: Hazards, families: Families, group: int, q: Gaussian, eta: Vector, variance: Vector
) -> Sums:
    if families is None:
        value = splat(0.0)
        for node in range(len(eta)):
            eta[node] = q.mass[node] * exp(eta[node] + 0.5 * variance[node])
            value -= eta[node]
        return Sums(value, eta, q.curvature[0:0])
    return sums_at_point(arena, hazards, families, group, eta, variance)


@routine
def _set_excess_curvature(
    arena: Arena, hazards: Hazards, families: Families, group: int, q: Gaussian, squares: Matrix
) -> None:
    if families is None:
        add_scaled(as_vector(squares), splat(-1.0), as_vector(mass_curvature(arena, hazards, group, q.mass)))
    for k in range(len(squares)):
        for other in range(k + 1):
            excess = q.excess_slope[k] * q.excess_slope[other] - squares[k, other] - q.curvature[k, other]
            q.excess_curvature[k, other] = q.excess_curvature[other, k] = excess


@routine
def integrate_excess(
    arena: Arena, hazards: Hazards, families: Families, group: int, predictor: Vector, q: Gaussian, rule: Rule
) -> Pack:
    """F less the bound. The mass and the two excesses of ``q`` become their exact counterparts.

    Axes on which a grid has no nodes keep their Gaussian spread, as in the bound.
    """
    size, n_axes, n_nodes = len(q.mean), rule.points.shape[1], len(predictor)
    axes, pulls = principal_axes(arena, q.root, q.curvature)
    loadings = node_loadings(arena, hazards, group, axes[0:n_axes], n_nodes)
    stiffness, tilt = new_vector(arena, n_axes), apply(arena, axes[0:n_axes], hazards.observed_phi[group])
    for j in range(n_axes):
        stiffness[j] = dot(axes[j], pulls[j])
        tilt[j] -= dot(axes[j], q.slope)
    centre, whole_variance = _node_spreads(arena, hazards, families, group, predictor, q)
    combined, result = _new_averages(arena, len(q.mass), size), splat(0.0)
    eta, variance, grid_mark = new_vector(arena, n_nodes), new_vector(arena, n_nodes), arena[0]
    for index in range(len(rule.grids)):
        arena[0] = grid_mark
        grid, has_nodes = rule.grids[index], rule.grids[index][3 : 3 + n_axes]
        assign(variance, whole_variance)
        for j in range(n_axes):
            for node in range(n_nodes * has_nodes[j]):
                variance[node] -= loadings[j, node] * loadings[j, node]
        own, total = _new_averages(arena, len(q.mass), size), splat(0.0)
        mark = arena[0]
        for point in range(grid[0], grid[1]):
            arena[0] = mark
            z, log_ratio, source = rule.points[point], rule.log_weights[point] - q.terms, centre
            for j in range(n_axes):
                if has_nodes[j]:
                    for node in range(n_nodes):
                        eta[node] = source[node] + z[j] * loadings[j, node]
                    source = eta
                    log_ratio += z[j] * tilt[j] + 0.5 * stiffness[j] * (z[j] * z[j] - 1.0)
            if grid[1] - grid[0] == 1:
                assign(eta, source)
            sums = _terms_at(arena, hazards, families, group, q, eta, variance)
            weight = exp(log_ratio + sums.value)
            weight = where(weight < 1e-100, 0.0, weight)  # a saturated weight must not meet a saturated mass
            excess = mass_gradient(arena, hazards, group, sums.mass)
            for k in range(size):
                excess[k] -= q.slope[k]
                for j in range(n_axes):
                    excess[k] += z[j] * pulls[j, k]
                own.excess[k] += weight * excess[k]
                for other in range(k + 1):
                    own.squares[k, other] += weight * excess[k] * excess[other]
            add_scaled(as_vector(own.squares)[0 : len(sums.curvature) * size], -1.0 * weight, as_vector(sums.curvature))
            add_scaled(own.mass, weight, sums.mass)
            total += weight
        add_scaled(combined.mass, grid[2] / total, own.mass)
        add_scaled(combined.excess, grid[2] / total, own.excess)
        add_scaled(as_vector(combined.squares), grid[2] / total, as_vector(own.squares))
        result += grid[2] * log(total)

    assign(q.mass, combined.mass)
    assign(q.excess_slope, combined.excess)
    _set_excess_curvature(arena, hazards, families, group, q, combined.squares)
    return result
