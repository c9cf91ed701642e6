"""The exact integral, by quadrature around the Gaussian approximation."""

from .blocks import Arena, Matrix, Vector, new_vector, zero_matrix, zero_vector
from .compiling import routine
from .gva import Gaussian
from .hazards import event_nodes, mass_curvature, mass_gradient
from .lanes import Pack, exp, lane_sum, log, magnitude, splat, sqrt, where
from .linalg import add_scaled, apply, assign, dot, set_scaled, times_transposed, total_of, transposed
from .records import Hazards, Rule

MAX_SWEEPS = 12


@routine
def _rotate(u: Vector, v: Vector, cosine: Pack, sine: Pack) -> None:
    for k in range(len(u)):
        u[k], v[k] = cosine * u[k] + sine * v[k], cosine * v[k] - sine * u[k]


@routine
def _principal_axes(arena: Arena, root: Matrix, curvature: Matrix) -> tuple[Matrix, Matrix]:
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
def _node_loadings(arena: Arena, hazards: Hazards, group: int, axes: Matrix, n_nodes: int) -> Matrix:
    """Rows c_j = phi_q' a_j, and a last row -|c|^2 / 2."""
    loadings = zero_matrix(arena, len(axes) + 1, n_nodes)
    for j in range(len(axes)):
        for event in range(len(hazards.events)):
            nodes = event_nodes(hazards, group, event)
            for k in range(len(nodes.phi)):
                add_scaled(loadings[j][nodes.first : nodes.last], axes[j, nodes.x_start + k], nodes.phi[k])
        for q in range(n_nodes):
            loadings[len(axes), q] -= 0.5 * loadings[j, q] * loadings[j, q]
    return loadings


@routine
def integrate_excess(arena: Arena, hazards: Hazards, group: int, q: Gaussian, rule: Rule) -> Pack:
    """F less the bound. The mass and the two excesses of ``q`` become their exact counterparts.

    Axes beyond the rule's dimensions keep their Gaussian spread, as in the bound.
    """
    size, n_axes, n_nodes = len(q.mean), rule.points.shape[1], len(q.mass)
    axes, pulls = _principal_axes(arena, q.root, q.curvature)
    loadings = _node_loadings(arena, hazards, group, axes[0:n_axes], n_nodes)
    stiffness, tilt = new_vector(arena, n_axes), apply(arena, axes[0:n_axes], hazards.observed_phi[group])
    for j in range(n_axes):
        stiffness[j] = dot(axes[j], pulls[j])
        tilt[j] -= dot(axes[j], q.slope)
    at_centre = total_of(q.mass) - 0.5 * total_of(stiffness)

    total, mean_mass, mass = splat(0.0), zero_vector(arena, n_nodes), new_vector(arena, n_nodes)
    mean_excess, squares = zero_vector(arena, size), zero_matrix(arena, size, size)
    mark = arena[0]
    for point in range(len(rule.points)):
        z, log_ratio = rule.points[point], at_centre
        assign(mass, loadings[n_axes])
        for j in range(n_axes):
            add_scaled(mass, z[j], loadings[j])
            log_ratio += z[j] * (tilt[j] + 0.5 * stiffness[j] * z[j])
        for node in range(n_nodes):
            mass[node] = q.mass[node] * exp(mass[node])
            log_ratio -= mass[node]
        weight = exp(rule.log_weights[point] + log_ratio)
        weight = where(weight < 1e-100, 0.0, weight)  # a saturated weight must not meet a saturated mass
        excess = mass_gradient(arena, hazards, group, mass)
        add_scaled(excess, splat(-1.0), q.slope)
        for j in range(n_axes):
            add_scaled(excess, z[j], pulls[j])
        total += weight
        add_scaled(mean_mass, weight, mass)
        add_scaled(mean_excess, weight, excess)
        for k in range(size):
            add_scaled(squares[k], weight * excess[k], excess)
        arena[0] = mark

    set_scaled(q.mass, 1.0 / total, mean_mass)
    set_scaled(q.excess_slope, 1.0 / total, mean_excess)
    curvature = mass_curvature(arena, hazards, group, q.mass)
    for k in range(size):
        for other in range(size):
            variance = squares[k, other] / total - q.excess_slope[k] * q.excess_slope[other]
            q.excess_curvature[k, other] = curvature[k, other] - q.curvature[k, other] - variance
    return log(total)
