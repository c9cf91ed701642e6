"""Sums over a group's nodes in time. A vector over nodes runs through the blocks in turn, starting with the events.

The mass h_q is a node's expected contribution to the cumulative hazard. A marker with density terms has a block of the
same form, with a node for each measurement, M for phi and X for z.
"""

from typing import NamedTuple

from .blocks import Arena, Matrix, Vector, as_matrix, new_vector, zero_matrix
from .compiling import routine
from .lanes import exp
from .linalg import add_scaled, assign, dot, total_of, triple_dot
from .records import Hazards


class TimeNodes(NamedTuple):
    """One block's nodes. Rows may be longer than the nodes in use."""

    weights: Vector  # w_q
    phi: Matrix  # (entries of x, nodes)
    varying_z: Matrix  # (columns, nodes)
    constant_z: Vector  # the columns that do not change with time
    first: int  # where the block starts in a vector over nodes
    last: int  # and where it ends, exclusive
    x_start: int  # its first entry of x
    gamma_start: int  # its first entry of gamma


@routine
def event_nodes(hazards: Hazards, group: int, event: int) -> TimeNodes:
    """Returns views of a group's nodes in one block."""
    span = hazards.spans[group, event]
    data_start = span[0]
    row_length = span[1]
    n_nodes = span[2]
    first = span[3]

    sizes = hazards.blocks[event]
    x_start = sizes[0]
    n_phi = sizes[1]
    gamma_start = sizes[2]
    n_constant = sizes[3]
    n_varying = sizes[4]

    n_rows = 1 + n_phi + n_varying
    rows = as_matrix(hazards.nodes[data_start : len(hazards.nodes)], n_rows, row_length)
    phi = rows[1 : 1 + n_phi]
    varying_z = rows[1 + n_phi : n_rows]
    constant_z = hazards.constant_z[group][gamma_start : gamma_start + n_constant]
    return TimeNodes(rows[0], phi, varying_z, constant_z, first, first + n_nodes, x_start, gamma_start)


@routine
def fixed_predictor(arena: Arena, hazards: Hazards, group: int, gamma: Vector) -> Vector:
    """Returns z_q' gamma at every node."""
    n_nodes = 0
    for event in range(len(hazards.blocks)):
        n_nodes += hazards.spans[group, event, 2]
    predictor = new_vector(arena, n_nodes)
    for event in range(len(hazards.blocks)):
        nodes = event_nodes(hazards, group, event)
        event_predictor = predictor[nodes.first : nodes.last]
        coefficients = gamma[nodes.gamma_start : len(gamma)]
        constant_part = dot(nodes.constant_z, coefficients)
        for q in range(len(event_predictor)):
            event_predictor[q] = constant_part
        for k in range(len(nodes.varying_z)):
            add_scaled(event_predictor, coefficients[len(nodes.constant_z) + k], nodes.varying_z[k])
    return predictor


@routine
def expected_mass(
    arena: Arena, hazards: Hazards, group: int, predictor: Vector, mean: Vector, covariance: Matrix
) -> Vector:
    """Returns h_q = w_q exp(z_q' gamma + phi_q' mean + phi_q' covariance phi_q / 2) at every node."""
    mass = new_vector(arena, len(predictor))
    assign(mass, predictor)
    for event in range(len(hazards.blocks)):
        nodes = event_nodes(hazards, group, event)
        event_mass = mass[nodes.first : nodes.last]  # holds the exponents until the last loop
        start = nodes.x_start
        for k in range(len(nodes.phi)):
            phi = nodes.phi[k]
            linear = mean[start + k]
            square = 0.5 * covariance[start + k, start + k]
            for q in range(len(event_mass)):
                event_mass[q] += (linear + square * phi[q]) * phi[q]
            for other in range(k):
                other_phi = nodes.phi[other]
                cross = covariance[start + k, start + other]
                for q in range(len(event_mass)):
                    event_mass[q] += cross * phi[q] * other_phi[q]
        for q in range(len(event_mass)):
            event_mass[q] = nodes.weights[q] * exp(event_mass[q])
    return mass


@routine
def mass_gradient(arena: Arena, hazards: Hazards, group: int, mass: Vector) -> Vector:
    """Returns the gradient of f in x, which is s - sum h_q phi_q."""
    gradient = new_vector(arena, hazards.observed_phi.shape[1])
    assign(gradient, hazards.observed_phi[group])
    for event in range(len(hazards.blocks)):
        nodes = event_nodes(hazards, group, event)
        for k in range(len(nodes.phi)):
            gradient[nodes.x_start + k] -= dot(mass[nodes.first : nodes.last], nodes.phi[k])
    return gradient


@routine
def mass_curvature(arena: Arena, hazards: Hazards, group: int, mass: Vector) -> Matrix:
    """Returns minus the Hessian of f in x, which is sum h_q phi_q phi_q'."""
    size = hazards.observed_phi.shape[1]
    curvature = zero_matrix(arena, size, size)
    for event in range(len(hazards.blocks)):
        nodes = event_nodes(hazards, group, event)
        for k in range(len(nodes.phi)):
            for other in range(k + 1):
                i = nodes.x_start + k
                j = nodes.x_start + other
                curvature[i, j] += triple_dot(mass[nodes.first : nodes.last], nodes.phi[k], nodes.phi[other])
                curvature[j, i] = curvature[i, j]
    return curvature


@routine
def set_hazard_score(score: Vector, hazards: Hazards, group: int, mass: Vector) -> None:
    """Sets the derivatives in gamma, which are the observed z less sum h_q z_q."""
    assign(score, hazards.observed_z[group])
    for event in range(len(hazards.blocks)):
        nodes = event_nodes(hazards, group, event)
        event_mass = mass[nodes.first : nodes.last]
        varying_start = nodes.gamma_start + len(nodes.constant_z)
        add_scaled(score[nodes.gamma_start : varying_start], -1.0 * total_of(event_mass), nodes.constant_z)
        for k in range(len(nodes.varying_z)):
            score[varying_start + k] -= dot(event_mass, nodes.varying_z[k])
