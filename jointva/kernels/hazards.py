"""Sums over a group's time nodes. Vectors over nodes run through the events in turn."""

from typing import NamedTuple

from .blocks import Arena, Matrix, Vector, as_matrix, new_vector, zero_matrix
from .compiling import routine
from .lanes import exp
from .linalg import add_scaled, assign, dot, total_of, triple_dot
from .records import Hazards


class TimeNodes(NamedTuple):
    """One event's nodes. Rows may be longer than the nodes in use."""

    weights: Vector
    phi: Matrix
    varying_z: Matrix
    constant_z: Vector
    first: int  # its stretch of a vector over nodes
    last: int
    x_start: int
    gamma_start: int


@routine
def event_nodes(hazards: Hazards, group: int, event: int) -> TimeNodes:
    span, sizes = hazards.spans[group, event], hazards.events[event]
    n_rows = 1 + sizes[1] + sizes[4]
    rows = as_matrix(hazards.nodes[span[0] : len(hazards.nodes)], n_rows, span[1])
    constant_z = hazards.constant_z[group][sizes[2] : sizes[2] + sizes[3]]
    phi, varying_z = rows[1 : 1 + sizes[1]], rows[1 + sizes[1] : n_rows]
    return TimeNodes(rows[0], phi, varying_z, constant_z, span[3], span[3] + span[2], sizes[0], sizes[2])


@routine
def fixed_predictor(arena: Arena, hazards: Hazards, group: int, gamma: Vector) -> Vector:
    """z_q' gamma"""
    n_nodes = 0
    for event in range(len(hazards.events)):
        n_nodes += hazards.spans[group, event, 2]
    predictor = new_vector(arena, n_nodes)
    for event in range(len(hazards.events)):
        nodes = event_nodes(hazards, group, event)
        own, coefficients = predictor[nodes.first : nodes.last], gamma[nodes.gamma_start : len(gamma)]
        level = dot(nodes.constant_z, coefficients)
        for q in range(len(own)):
            own[q] = level
        for k in range(len(nodes.varying_z)):
            add_scaled(own, coefficients[len(nodes.constant_z) + k], nodes.varying_z[k])
    return predictor


@routine
def expected_mass(
    arena: Arena, hazards: Hazards, group: int, predictor: Vector, mean: Vector, covariance: Matrix
) -> Vector:
    """h_q = w_q exp(z_q' gamma + phi_q' mean + phi_q' covariance phi_q / 2)"""
    mass = new_vector(arena, len(predictor))
    assign(mass, predictor)
    for event in range(len(hazards.events)):
        nodes = event_nodes(hazards, group, event)
        own, start = mass[nodes.first : nodes.last], nodes.x_start
        for k in range(len(nodes.phi)):
            phi, linear, square = nodes.phi[k], mean[start + k], 0.5 * covariance[start + k, start + k]
            for q in range(len(own)):
                own[q] += (linear + square * phi[q]) * phi[q]
            for other in range(k):
                other_phi, cross = nodes.phi[other], covariance[start + k, start + other]
                for q in range(len(own)):
                    own[q] += cross * phi[q] * other_phi[q]
        for q in range(len(own)):
            own[q] = nodes.weights[q] * exp(own[q])
    return mass


@routine
def mass_gradient(arena: Arena, hazards: Hazards, group: int, mass: Vector) -> Vector:
    """s - sum h_q phi_q"""
    gradient = new_vector(arena, hazards.observed_phi.shape[1])
    assign(gradient, hazards.observed_phi[group])
    for event in range(len(hazards.events)):
        nodes = event_nodes(hazards, group, event)
        for k in range(len(nodes.phi)):
            gradient[nodes.x_start + k] -= dot(mass[nodes.first : nodes.last], nodes.phi[k])
    return gradient


@routine
def mass_curvature(arena: Arena, hazards: Hazards, group: int, mass: Vector) -> Matrix:
    """sum h_q phi_q phi_q'"""
    size = hazards.observed_phi.shape[1]
    curvature = zero_matrix(arena, size, size)
    for event in range(len(hazards.events)):
        nodes = event_nodes(hazards, group, event)
        for k in range(len(nodes.phi)):
            for other in range(k + 1):
                i, j = nodes.x_start + k, nodes.x_start + other
                curvature[i, j] += triple_dot(mass[nodes.first : nodes.last], nodes.phi[k], nodes.phi[other])
                curvature[j, i] = curvature[i, j]
    return curvature


@routine
def set_hazard_score(score: Vector, hazards: Hazards, group: int, mass: Vector) -> None:
    """The derivatives in gamma: the observed z less sum h_q z_q."""
    assign(score, hazards.observed_z[group])
    for event in range(len(hazards.events)):
        nodes = event_nodes(hazards, group, event)
        own, middle = mass[nodes.first : nodes.last], nodes.gamma_start + len(nodes.constant_z)
        add_scaled(score[nodes.gamma_start : middle], -1.0 * total_of(own), nodes.constant_z)
        for k in range(len(nodes.varying_z)):
            score[middle + k] -= dot(own, nodes.varying_z[k])
