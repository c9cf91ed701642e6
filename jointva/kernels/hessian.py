"""The Hessian of the bound, with every subject's Gaussian kept at its optimum.

With the site held fixed a subject is a linear mixed model, whose Hessian is the mean of the
complete-data Hessian plus the covariance of the complete-data scores. The site's own movement
adds one more product. Every score is a sum of products of two affine functions of O, and is
kept as its gradient and Hessian at lambda, seen in two frames: one that whitens O, and one that
gives the score's response to Psi. Only the lower triangle of ``direct`` is filled.
"""

import math
from typing import NamedTuple

import numpy as np

from .blocks import Arena, Matrix, Table, Vector, as_vector, blocks, new_matrix, numbers, zero_matrix
from .compiling import entry_point, routine
from .hazards import event_nodes, expected_mass, fixed_predictor
from .lanes import Pack, lane_sum, splat, sqrt
from .linalg import (
    add_scaled,
    add_symmetric,
    apply,
    assign,
    cholesky,
    dot,
    gram,
    identity,
    set_scaled,
    shrink,
    times_transposed,
    transposed,
    triple_dot,
)
from .markers import Run, centre, open_run
from .records import Factors, Hazards, Indices, Output, PackedVisits, Parameters, SubjectStates


class Scores(NamedTuple):
    """Rows for beta, Sigma, alpha and the site's statistics."""

    gradients: Matrix  # (rows, 2 d)
    hessians: Matrix  # (rows after beta, pairs)
    pairs: Table


@routine
def _add_product(scores: Scores, row: int, scale: float, u0: Pack, u: Vector, v0: Pack, v: Vector) -> None:
    """Adds scale (u0 + u'(O - lambda)) (v0 + v'(O - lambda)) to a score."""
    add_scaled(scores.gradients[row], scale * u0, v)
    add_scaled(scores.gradients[row], scale * v0, u)
    hessian = scores.hessians[row - len(scores.gradients) + len(scores.hessians)]
    for place in range(len(hessian)):
        i, j = scores.pairs[place, 0], scores.pairs[place, 1]
        hessian[place] += scale * (u[i] * v[j] + u[j] * v[i])


@routine
def _trace_product(p: Matrix, z: Matrix, i: int, j: int, k: int, m: int) -> Pack:
    """tr(E_ij P E_km Z), where E_ij is the derivative of a symmetric matrix in its entry (i, j)."""
    scale = (0.5 if i == j else 1.0) * (0.5 if k == m else 1.0)
    return scale * (p[j, k] * z[i, m] + p[j, m] * z[i, k] + p[i, k] * z[j, m] + p[i, m] * z[j, k])


@routine
def _add_marker_terms(
    arena: Arena, direct: Matrix, weight: Pack, run: Run, weighted: Matrix, z: Matrix, places: Table, start: int
) -> None:
    """The mean complete-data Hessian in beta and Sigma. ``z`` comes as the second result of `centre`."""
    p, x_weighted = run.precision, times_transposed(arena, run.x, weighted)
    for i in range(len(p)):
        for j in range(len(p)):
            z[i, j] = 0.5 * run.counts[i] * p[i, j] - z[i, j]
    for k in range(len(run.x)):
        for other in range(k + 1):
            term = p[run.x_rows[k, 1], run.x_rows[other, 1]] * dot(run.x[k], run.x[other])
            direct[run.x_rows[k, 0], run.x_rows[other, 0]] -= lane_sum(weight * term)
    for i in range(len(p)):
        for j in range(i + 1):
            place = places[run.y_rows[i, 0], run.y_rows[j, 0]]
            if place < 0:
                continue
            row = direct[start + place]
            for k in range(len(run.x)):
                owner = run.x_rows[k, 1]
                term = p[owner, i] * x_weighted[k, j] + p[owner, j] * x_weighted[k, i]
                row[run.x_rows[k, 0]] -= (0.5 if i == j else 1.0) * lane_sum(weight * term)
            for k in range(i + 1):
                for m in range(k + 1):
                    other = places[run.y_rows[k, 0], run.y_rows[m, 0]]
                    if 0 <= other <= place:
                        row[start + other] += lane_sum(weight * _trace_product(p, z, i, j, k, m))


@routine
def _add_marker_scores(
    arena: Arena, scores: Scores, frames: Matrix, run: Run, weighted: Matrix, places: Table, start: int
) -> None:
    """``frames`` is (d, 2 d): each random effect's direction in the two frames."""
    n_markers, n_visits = weighted.shape
    slopes = zero_matrix(arena, n_markers * n_visits, frames.shape[1])  # of Sigma_j^-1 e_j
    for visit in range(n_visits):
        for i in range(n_markers):
            for k in range(len(run.m)):
                scale = -1.0 * run.precision[i, run.m_rows[k, 1]] * run.m[k, visit]
                add_scaled(slopes[i * n_visits + visit], scale, frames[run.m_rows[k, 0]])
        for k in range(len(run.x)):
            add_scaled(scores.gradients[run.x_rows[k, 0]], run.x[k, visit], slopes[run.x_rows[k, 1] * n_visits + visit])
    for i in range(n_markers):
        for j in range(i + 1):
            place = places[run.y_rows[i, 0], run.y_rows[j, 0]]
            for visit in range(n_visits if place >= 0 else 0):
                u, v = slopes[i * n_visits + visit], slopes[j * n_visits + visit]
                _add_product(
                    scores, start + place, 0.5 if i == j else 1.0, weighted[i, visit], u, weighted[j, visit], v
                )


@routine
def _add_link_scores(
    arena: Arena, scores: Scores, frames_t: Matrix, theta: Parameters, mean: Vector, site: Matrix, site_pairs: Table
) -> None:
    """The scores of alpha, and the site's statistics."""
    size, curvature = len(theta.links), site[1 : len(site)]
    links = times_transposed(arena, theta.links, frames_t)
    pulls = times_transposed(arena, curvature, transposed(arena, links))
    x_mean = apply(arena, theta.links, mean)
    for a in range(len(theta.loadings)):
        loadings = times_transposed(arena, theta.loadings[a], frames_t)
        for k in range(size):
            minus_nu, level = dot(curvature[k], x_mean) - site[0, k], dot(theta.loadings[a, k], mean)
            _add_product(scores, theta.offsets[1] + a, -1.0, level, loadings[k], minus_nu, pulls[k])
    for place in range(len(site_pairs)):
        row, k, m = theta.offsets[2] + place, site_pairs[place, 0], site_pairs[place, 1]
        if m < 0:
            assign(scores.gradients[row], links[k])
        else:
            _add_product(scores, row, 0.5 if k == m else 1.0, splat(0.0), links[k], splat(0.0), links[m])


@routine
def _score_covariances(arena: Arena, scores: Scores, offsets: Table, g: Vector) -> tuple[Matrix, Matrix]:
    """Each score's covariance with the site's statistics, and its mean's derivative in Psi."""
    d, n_rows, n_sites = len(g), len(scores.gradients), len(scores.gradients) - offsets[2]
    n_whitened = d * (d + 1) // 2
    with_sites, with_psi = new_matrix(arena, n_rows, n_sites), new_matrix(arena, n_rows, offsets[3] - offsets[2])
    for row in range(len(scores.hessians)):
        for i in range(d):
            scores.hessians[row, i * (i + 3) // 2] *= math.sqrt(0.5)
    for row in range(n_rows):
        gradient, quadratic = scores.gradients[row], row >= offsets[0]
        for place in range(n_sites):
            other = offsets[2] + place
            with_sites[row, place] = dot(gradient[0:d], scores.gradients[other])
            if quadratic:
                whitened = scores.hessians[row - offsets[0]][0:n_whitened]
                with_sites[row, place] += dot(whitened, scores.hessians[other - offsets[0]])
        for place in range(with_psi.shape[1]):
            i, j = scores.pairs[n_whitened + place, 0], scores.pairs[n_whitened + place, 1]
            term = gradient[i] * g[j - d] + gradient[j] * g[i - d]
            if quadratic:
                term += scores.hessians[row - offsets[0], n_whitened + place]
            with_psi[row, place] = (0.5 if i == j else 1.0) * term
    return with_sites, with_psi


@routine
def _add_link_terms(
    arena: Arena,
    direct: Matrix,
    weight: Pack,
    with_sites: Matrix,
    theta: Parameters,
    moments: Matrix,
    curvature: Matrix,
    site_pairs: Table,
) -> None:
    """What alpha does to x itself: its complete-data Hessian, and its direct effect on the statistics."""
    d, start, mean = len(theta.root), theta.offsets[1], moments[0]
    for a in range(len(theta.loadings)):
        level = apply(arena, theta.loadings[a], mean)
        spread = times_transposed(arena, theta.loadings[a], moments[2 : d + 2])
        with_x = times_transposed(arena, spread, theta.links)
        for place in range(len(site_pairs)):
            k, m = site_pairs[place, 0], site_pairs[place, 1]
            if m < 0:
                with_sites[start + a, place] += level[k]
            else:
                with_sites[start + a, place] += (0.5 if k == m else 1.0) * (with_x[k, m] + with_x[m, k])
        for k in range(len(level)):
            add_scaled(spread[k], level[k], mean)
        pulled = as_vector(times_transposed(arena, curvature, transposed(arena, spread)))
        for other in range(a + 1):
            direct[start + a, start + other] -= lane_sum(weight * dot(pulled, as_vector(theta.loadings[other])))


@routine
def _add_prior_terms(arena: Arena, direct: Matrix, weight: Pack, pairs: Table, start: int, moments: Matrix) -> None:
    d = moments.shape[1]
    g, p, z = moments[1], moments[d + 2 : 2 * d + 2], new_matrix(arena, d, d)
    for i in range(d):
        for j in range(d):
            z[i, j] = weight * (0.5 * p[i, j] - g[i] * g[j])
    for place in range(len(pairs)):
        for other in range(place + 1):
            term = _trace_product(p, z, pairs[place, 0], pairs[place, 1], pairs[other, 0], pairs[other, 1])
            direct[start + place, start + other] += lane_sum(term)


@routine
def _node_products(arena: Arena, hazards: Hazards, group: int, mass: Vector, site_pairs: Table) -> Matrix:
    """sum h_q u_q u_q', where u_q lists the site's statistics at phi_q and then z_q."""
    n_sites = len(site_pairs)
    size = n_sites + hazards.observed_z.shape[1]
    products = zero_matrix(arena, size, size)
    mark, first_site = arena[0], 0
    for event in range(len(hazards.events)):
        nodes = event_nodes(hazards, group, event)
        own_mass, own_sites = mass[nodes.first : nodes.last], len(nodes.phi) * (len(nodes.phi) + 3) // 2
        first_varying = own_sites + len(nodes.constant_z)
        u = new_matrix(arena, first_varying + len(nodes.varying_z), len(own_mass))
        for i in range(len(u)):
            if i >= first_varying:
                assign(u[i], nodes.varying_z[i - first_varying])
            elif i >= own_sites:
                for q in range(len(own_mass)):
                    u[i, q] = nodes.constant_z[i - own_sites]
            else:
                assign(u[i], nodes.phi[site_pairs[first_site + i, 0] - nodes.x_start])
                for q in range(len(own_mass) if i >= len(nodes.phi) else 0):
                    u[i, q] *= nodes.phi[site_pairs[first_site + i, 1] - nodes.x_start, q]
            z_shift = n_sites + nodes.gamma_start - own_sites
            for j in range(i + 1):
                row = i + (first_site if i < own_sites else z_shift)
                column = j + (first_site if j < own_sites else z_shift)
                products[row, column] = triple_dot(own_mass, u[i], u[j])
                products[column, row] = products[row, column]
        first_site += own_sites
        arena[0] = mark
    return products


@routine
def _add_site_terms(
    arena: Arena,
    direct: Matrix,
    weight: Pack,
    products: Matrix,
    site_covariance: Matrix,
    curvature: Matrix,
    pairs: Table,
) -> tuple[Matrix, Matrix]:
    """Adds the Hessian in gamma. Returns how the site falls as the statistics' means rise, and as gamma does."""
    n_sites = len(pairs)
    n_gamma = len(products) - n_sites
    n, e = new_matrix(arena, n_sites, n_sites), new_matrix(arena, n_gamma, n_sites)
    for i in range(n_sites):
        assign(n[i], products[i])
        for j in range(n_sites):
            if pairs[i, 1] < 0 and pairs[j, 1] < 0:
                n[i, j] -= curvature[pairs[i, 0], pairs[j, 0]]
    for k in range(n_gamma):
        assign(e[k], products[n_sites + k])
    root = cholesky(arena, site_covariance)
    xi = gram(arena, shrink(arena, root, transposed(arena, root), n)[0])
    e_xi, start = times_transposed(arena, e, xi), len(direct) - n_gamma
    for k in range(n_gamma):
        for other in range(k + 1):
            term = dot(e_xi[k], e[other]) - products[n_sites + k, n_sites + other]
            direct[start + k, start + other] += lane_sum(weight * term)
    add_scaled(as_vector(e), splat(-1.0), as_vector(times_transposed(arena, e_xi, n)))
    by_means = new_matrix(arena, n_sites, n_sites)
    assign(as_vector(by_means), as_vector(n))
    add_symmetric(by_means, -1.0, times_transposed(arena, n, xi), n)
    return by_means, e


@routine
def _frames(arena: Arena, prior_root: Matrix, moments: Matrix) -> Matrix:
    """(d, 2 d): a root of Lambda beside I - Psi P."""
    d = len(prior_root)
    root, response = cholesky(arena, moments[2 : d + 2]), identity(arena, d)
    psi_p = times_transposed(arena, gram(arena, transposed(arena, prior_root)), moments[d + 2 : 2 * d + 2])
    add_scaled(as_vector(response), splat(-1.0), as_vector(psi_p))
    frames = new_matrix(arena, d, 2 * d)
    for i in range(d):
        assign(frames[i][0:d], root[i])
        assign(frames[i][d : 2 * d], response[i])
    return frames


@routine
def _write_factors(
    factors: Factors, slot: int, weight: Pack, scores: Scores, with_sites: Matrix, with_psi: Matrix, by_means: Matrix
) -> None:
    n_own, n_sites = len(factors.linear), len(by_means)
    for row in range(n_own):
        set_scaled(factors.linear[row, slot], sqrt(weight), scores.gradients[row])
    for row in range(len(factors.quadratic)):
        set_scaled(factors.quadratic[row, slot], sqrt(weight), scores.hessians[row])
    for row in range(len(factors.moment_shift)):
        shift = factors.moment_shift[row, slot]
        for place in range(n_sites):
            shift[place] = with_sites[row, place] if row < n_own else with_psi[n_own + place, row - n_own]
        for place in range(n_sites):
            factors.site_shift[row, slot, place] = weight * dot(shift, by_means[place])


@entry_point
def differentiate_groups(
    visit_arrays: PackedVisits,
    hazard_arrays: Hazards,
    parameters: Parameters,
    subject_arrays: SubjectStates,
    index_arrays: Indices,
    factor_arrays: Factors,
    output_arrays: Output,
    direct_array: np.ndarray,
    first: int,
    scratch: np.ndarray,
) -> None:
    """The Hessian's parts for the groups from ``first`` on, whose moments and sites were just evaluated."""
    visits, hazards, theta = blocks(visit_arrays), blocks(hazard_arrays), blocks(parameters)
    subjects, indices, factors = blocks(subject_arrays), blocks(index_arrays), blocks(factor_arrays)
    all_moments, direct, arena = blocks(output_arrays).moments, numbers(direct_array), numbers(scratch)
    d, offsets, site_pairs = len(theta.root), theta.offsets, indices.site_pairs
    n_rows, mark = offsets[2] + len(site_pairs), arena[0]
    for slot in range(len(all_moments)):
        arena[0] = mark
        group, moments = first + slot, all_moments[slot]
        weight, site = subjects.weights[group], subjects.sites_out[group]
        mean, covariance, curvature = moments[0], moments[2 : d + 2], site[1 : len(site)]
        frames = _frames(arena, theta.root, moments)
        hessians = zero_matrix(arena, n_rows - offsets[0], len(indices.pairs))
        scores = Scores(zero_matrix(arena, n_rows, 2 * d), hessians, indices.pairs)

        run_mark = arena[0]
        for index in range(visits.first_run[group], visits.first_run[group + 1]):
            run = open_run(arena, visits, index, theta.beta, theta.sigma)
            weighted, spread = centre(arena, run, mean, covariance)
            _add_marker_terms(arena, direct, weight, run, weighted, spread, visits.resid_index, offsets[0])
            _add_marker_scores(arena, scores, frames, run, weighted, visits.resid_index, offsets[0])
            arena[0] = run_mark
        _add_link_scores(arena, scores, transposed(arena, frames), theta, mean, site, site_pairs)
        with_sites, with_psi = _score_covariances(arena, scores, offsets, moments[1])
        _add_link_terms(arena, direct, weight, with_sites, theta, moments, curvature, site_pairs)
        _add_prior_terms(arena, direct, weight, theta.psi_pairs, offsets[2], moments)
        for place in range(len(theta.psi_pairs)):
            for row in range(offsets[2]):
                direct[offsets[2] + place, row] += lane_sum(weight * with_psi[row, place])

        x_covariance = times_transposed(arena, times_transposed(arena, theta.links, covariance), theta.links)
        predictor = fixed_predictor(arena, hazards, group, theta.gamma)
        mass = expected_mass(arena, hazards, group, predictor, apply(arena, theta.links, mean), x_covariance)
        products = _node_products(arena, hazards, group, mass, site_pairs)
        site_covariance = with_sites[offsets[2] : n_rows]
        by_means, by_gamma = _add_site_terms(arena, direct, weight, products, site_covariance, curvature, site_pairs)
        _write_factors(factors, slot, weight, scores, with_sites, with_psi, by_means)
        for k in range(len(by_gamma)):
            set_scaled(factors.site_shift[offsets[3] + k, slot], weight, by_gamma[k])
