"""One subject's posterior for the random effects, given its past.

The random effects are O = R u for a standard normal u. Gaussian measurements leave u = mean + root v for a standard
normal v. The rest of the past enters through its likelihood, as a function of v.
"""

from typing import NamedTuple

from ..blocks import Arena, Matrix, Vector, new_matrix, new_vector, zero_matrix, zero_vector
from ..compiling import routine
from ..densities import log_density
from ..lanes import LANES, Pack, exp, lane_sum, splat
from ..linalg import add_scaled, apply, apply_transposed, dot, identity, posterior_root, times_transposed, total_of
from ..records import CENSORING_INTERVALS, HAZARD
from ..special import log_of_complement
from .links import apply_links, pass_to_arguments
from .records import EVENT, LinearTerms, Proposal


class Subject(NamedTuple):
    """A subject, and the distribution of its u given the Gaussian measurements."""

    position: int  # among the subjects
    mean: Vector
    root: Matrix  # of the covariance


@routine
def as_scalar(x: Pack) -> float:
    """Returns the number in a pack whose lanes are all equal."""
    return lane_sum(x) / LANES


@routine
def condition_on_visits(arena: Arena, visits: LinearTerms, position: int) -> Subject:
    """Conditions u on a subject's Gaussian measurements, whose rows are whitened residuals and their loadings on u."""
    d = visits.rows.shape[1] - 1
    information = zero_matrix(arena, d, d)
    b = zero_vector(arena, d)
    for row in range(visits.first[0, position], visits.first[0, position + 1]):
        for j in range(d):
            loading = visits.rows[row, 1 + j]
            if loading != 0.0:
                b[j] += loading * visits.rows[row, 0]
                for k in range(d):
                    information[j, k] += loading * visits.rows[row, 1 + k]
    unit = identity(arena, d)
    root, _ = posterior_root(arena, unit, unit, information)
    mean = apply(arena, root, apply_transposed(arena, root, b))
    return Subject(position, mean, root)


@routine
def project(arena: Arena, nodes: LinearTerms, subject: Subject, centre: Vector, axes: Matrix) -> tuple[Vector, Matrix]:
    """Returns the subject's linear predictors at a centre in v, and their (nodes, axes) loadings on axes in v."""
    position = subject.position
    n_nodes = 0
    for block in range(len(nodes.first)):
        n_nodes += nodes.first[block, position + 1] - nodes.first[block, position]
    u_centre = apply(arena, subject.root, centre)
    u_axes = times_transposed(arena, axes, subject.root)
    add_scaled(u_centre, splat(1.0), subject.mean)

    eta = new_vector(arena, n_nodes)
    loadings = zero_matrix(arena, n_nodes, len(axes))
    q = 0
    for block in range(len(nodes.first)):
        for row in range(nodes.first[block, position], nodes.first[block, position + 1]):
            eta[q] = nodes.rows[row, 0]
            for k in range(len(u_centre)):
                loading = splat(nodes.rows[row, 1 + k])
                eta[q] += loading * u_centre[k]
                for j in range(len(axes)):
                    loadings[q, j] += loading * u_axes[j, k]
            q += 1
    return eta, loadings


@routine
def predictors_at(arena: Arena, eta: Vector, loadings: Matrix, z: Vector) -> Vector:
    """Returns the linear predictors at the coordinates z along the axes, given those at the centre."""
    moved = new_vector(arena, len(eta))
    for q in range(len(eta)):
        moved[q] = eta[q] + dot(loadings[q], z)
    return moved


@routine
def log_likelihood(arena: Arena, past: LinearTerms, position: int, eta: Vector) -> Pack:
    """Returns the log-likelihood of a subject's past, without the Gaussian measurements and the densities' levels.

    It replaces each linear predictor in ``eta`` by the derivative in it.
    """
    apply_links(arena, past, position, eta)
    value = log_likelihood_after_links(past, position, eta)
    pass_to_arguments(past, position, eta, True)
    return value


@routine
def log_likelihood_after_links(past: LinearTerms, position: int, eta: Vector) -> Pack:
    """Does the work of `log_likelihood` once `apply_links` has been called, and leaves the arguments' entries alone."""
    value = splat(0.0)
    first_node = 0
    for block in range(len(past.kinds)):
        kind = past.kinds[block]
        first_row = past.first[block, position]
        n_nodes = past.first[block, position + 1] - first_row
        block_eta = eta[first_node : first_node + n_nodes]
        first_node += n_nodes
        if kind == EVENT:
            for q in range(n_nodes):
                value += block_eta[q]
                block_eta[q] = splat(1.0)
        elif kind in (HAZARD, CENSORING_INTERVALS):
            # The term is a function of the cumulative hazard, which is the sum of the nodes' masses.
            for q in range(n_nodes):
                block_eta[q] = exp(block_eta[q])
            term = -1.0 * total_of(block_eta)
            slope = splat(-1.0)
            if kind == CENSORING_INTERVALS and n_nodes > 0:
                term, slope = log_of_complement(total_of(block_eta))
            value += term
            for q in range(n_nodes):
                block_eta[q] *= slope
        else:
            for q in range(n_nodes):
                y = splat(past.responses[first_row + q, 0])
                n = splat(past.responses[first_row + q, 1])
                a = splat(past.responses[first_row + q, 2])
                b = splat(past.responses[first_row + q, 3])
                terms = log_density(kind, y, n, block_eta[q], a, b)
                value += terms.value
                block_eta[q] = terms.by_eta
    return value


@routine
def centre_and_axes(arena: Arena, proposal: Proposal, position: int) -> tuple[Vector, Matrix]:
    """Returns a subject's proposal, with the same numbers in every lane."""
    d = proposal.centre.shape[1]
    centre = new_vector(arena, d)
    axes = new_matrix(arena, d, d)
    for j in range(d):
        centre[j] = splat(proposal.centre[position, j])
        for k in range(d):
            axes[j, k] = splat(proposal.axes[position, j, k])
    return centre, axes
