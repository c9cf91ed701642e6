"""The kernel for the Hessian of the bound, with every subject's Gaussian kept at its optimum.

With the site held fixed a subject is a linear mixed model, whose Hessian is the mean of the complete-data Hessian plus
the covariance of the complete-data scores (scores.py). The site's own movement adds one more product, for which
node_products.py has the second derivatives of f's terms.

The large products are left to BLAS, as `Factors`. The rest is added to ``direct``, of which only the lower triangle is
filled.
"""

from .arguments import Floats2, Scratch
from .blocks import Arena, Matrix, Table, Vector, as_vector, blocks, new_matrix, numbers, zero_matrix
from .compiling import entry_point, routine
from .hazards import fixed_predictor
from .lanes import Pack, lane_sum, splat, sqrt
from .linalg import (
    add_scaled,
    apply,
    assign,
    cholesky,
    divide_by_root,
    dot,
    identity,
    set_scaled,
    times_transposed,
    transposed,
)
from .markers import INDEX, MARKER, Run, centre_residuals, open_run
from .node_products import node_products
from .products import add_product, product
from .records import Factors, Families, Hazards, Indices, PackedVisits, Parameters, SubjectStates
from .scores import Posterior, Scores, add_association_scores, add_marker_scores, score_covariances, site_posterior


@routine
def _trace_product(p: Matrix, z: Matrix, i: int, j: int, k: int, m: int) -> Pack:
    """Returns tr(E_ij P E_km Z), where E_ij is the derivative of a symmetric matrix in its entry (i, j)."""
    scale = (0.5 if i == j else 1.0) * (0.5 if k == m else 1.0)
    return scale * (p[j, k] * z[i, m] + p[j, m] * z[i, k] + p[i, k] * z[j, m] + p[i, m] * z[j, k])


@routine
def _add_marker_terms(
    arena: Arena,
    direct: Matrix,
    weight: Pack,
    run: Run,
    weighted: Matrix,
    weighted_squares: Matrix,
    sigma_index: Table,
    sigma_start: int,
) -> None:
    """Adds a run's mean complete-data Hessian in beta and Sigma.

    ``weighted`` and ``weighted_squares`` are the results of `centre_residuals`. The second is overwritten.
    """
    p = run.precision
    x_weighted = times_transposed(arena, run.x, weighted)
    z = weighted_squares
    for i in range(len(p)):
        for j in range(len(p)):
            z[i, j] = 0.5 * run.counts[i] * p[i, j] - z[i, j]

    # beta with beta
    for k in range(len(run.x)):
        for other in range(k + 1):
            term = p[run.x_rows[k, MARKER], run.x_rows[other, MARKER]] * dot(run.x[k], run.x[other])
            direct[run.x_rows[k, INDEX], run.x_rows[other, INDEX]] -= lane_sum(weight * term)

    # Each free entry of Sigma with beta, and then with the entries up to itself
    for i in range(len(p)):
        for j in range(i + 1):
            position = sigma_index[run.y_rows[i, INDEX], run.y_rows[j, INDEX]]
            if position < 0:
                continue
            row = direct[sigma_start + position]
            for k in range(len(run.x)):
                marker = run.x_rows[k, MARKER]
                term = p[marker, i] * x_weighted[k, j] + p[marker, j] * x_weighted[k, i]
                row[run.x_rows[k, INDEX]] -= (0.5 if i == j else 1.0) * lane_sum(weight * term)
            for k in range(i + 1):
                for m in range(k + 1):
                    other = sigma_index[run.y_rows[k, INDEX], run.y_rows[m, INDEX]]
                    if 0 <= other <= position:
                        row[sigma_start + other] += lane_sum(weight * _trace_product(p, z, i, j, k, m))


@routine
def _add_association_terms(
    arena: Arena,
    direct: Matrix,
    weight: Pack,
    with_statistics: Matrix,
    theta: Parameters,
    posterior: Posterior,
    curvature: Matrix,
    site_pairs: Table,
) -> None:
    """Adds what alpha does to x itself: its complete-data Hessian, and its direct effect on the site's statistics."""
    alpha_start = theta.offsets[1]
    mean = posterior.mean
    for association in range(len(theta.loadings)):
        row = alpha_start + association

        # The derivative of x in this association has a mean, and covariances with O and with x.
        at_mean = apply(arena, theta.loadings[association], mean)
        with_effects = times_transposed(arena, theta.loadings[association], posterior.covariance)
        with_x = times_transposed(arena, with_effects, theta.c_transposed)
        for statistic in range(len(site_pairs)):
            k = site_pairs[statistic, 0]
            m = site_pairs[statistic, 1]
            if m < 0:
                with_statistics[row, statistic] += at_mean[k]
            else:
                with_statistics[row, statistic] += (0.5 if k == m else 1.0) * (with_x[k, m] + with_x[m, k])

        # The Hessian needs its mean product with O in place of the covariance.
        for k in range(len(at_mean)):
            add_scaled(with_effects[k], at_mean[k], mean)
        w_products = as_vector(times_transposed(arena, curvature, transposed(arena, with_effects)))
        for other in range(association + 1):
            direct[row, alpha_start + other] -= lane_sum(weight * dot(w_products, as_vector(theta.loadings[other])))


@routine
def _add_psi_terms(
    arena: Arena, direct: Matrix, weight: Pack, pairs: Table, psi_start: int, g: Vector, p: Matrix
) -> None:
    """Adds the Hessian in the free entries of Psi with the site held fixed: tr(E_ij P E_km (P / 2 - g g'))."""
    d = len(g)
    z = new_matrix(arena, d, d)
    for i in range(d):
        for j in range(d):
            z[i, j] = weight * (0.5 * p[i, j] - g[i] * g[j])
    for entry in range(len(pairs)):
        for other in range(entry + 1):
            term = _trace_product(p, z, pairs[entry, 0], pairs[entry, 1], pairs[other, 0], pairs[other, 1])
            direct[psi_start + entry, psi_start + other] += lane_sum(term)


@routine
def _let_site_respond(
    arena: Arena, products: Matrix, statistics_covariance: Matrix, curvature: Matrix, site_pairs: Table
) -> None:
    """Turns `node_products` into minus the Hessian in the statistics' means and gamma, with the site at its best.

    The columns N for the statistics say how the site falls, and that fall feeds back on the means. This takes N Xi N'
    from the products, where Xi is the statistics' covariance after the information in their own rows of N.
    """
    n_statistics = len(site_pairs)
    for i in range(n_statistics):
        for j in range(i + 1):
            if site_pairs[i, 1] < 0 and site_pairs[j, 1] < 0:  # both are entries of x, whose moves cost variance
                products[i, j] -= curvature[site_pairs[i, 0], site_pairs[j, 0]]
            products[j, i] = products[i, j]

    # With R R' for the statistics' covariance, Xi is R (I + R'NR)^-1 R'.
    root_t = transposed(arena, cholesky(arena, statistics_covariance))
    n_root = product(arena, products, root_t, n_statistics)
    inner = identity(arena, n_statistics)
    add_product(inner, splat(1.0), root_t, transposed(arena, n_root[0:n_statistics]), n_statistics, True)
    feedback, _ = divide_by_root(arena, n_root, inner)
    add_product(products, splat(-1.0), feedback, feedback, n_statistics, True)
    for i in range(n_statistics):
        for j in range(i):
            products[j, i] = products[i, j]


@routine
def _write_factors(
    arena: Arena,
    factors: Factors,
    slot: int,
    weight: Pack,
    scores: Scores,
    with_statistics: Matrix,
    by_psi: Matrix,
    responses: Matrix,
) -> None:
    """Writes one group's factors. ``slot`` is its place in the batch, and `_let_site_respond` gives ``responses``."""
    psi_start = len(factors.linear)  # which is also where the site's statistics start among the scores
    gamma_start = len(factors.moment_shift)
    n_statistics = with_statistics.shape[1]
    root_weight = sqrt(weight)
    for row in range(psi_start):
        set_scaled(factors.linear[row, slot], root_weight, scores.gradients[row])
    for row in range(len(factors.quadratic)):
        set_scaled(factors.quadratic[row, slot], root_weight, scores.hessians[row])

    moment_shift = new_matrix(arena, gamma_start, n_statistics)
    assign(as_vector(moment_shift[0:psi_start]), as_vector(with_statistics))
    for row in range(psi_start, gamma_start):
        for statistic in range(n_statistics):
            moment_shift[row, statistic] = by_psi[psi_start + statistic, row - psi_start]
    site_shift = product(arena, moment_shift, responses[0:n_statistics], n_statistics)
    for row in range(gamma_start):
        assign(factors.moment_shift[row, slot], moment_shift[row])
        set_scaled(factors.site_shift[row, slot], weight, site_shift[row])
    for row in range(gamma_start, len(factors.site_shift)):
        set_scaled(factors.site_shift[row, slot], weight, responses[n_statistics + row - gamma_start])


@entry_point
def differentiate_groups(
    visit_arrays: PackedVisits,
    hazard_arrays: Hazards,
    family_arrays: Families | None,
    parameters: Parameters,
    subject_arrays: SubjectStates,
    index_arrays: Indices,
    factor_arrays: Factors,
    direct_array: Floats2,
    first: int,
    scratch: Scratch,
) -> None:
    """Computes the Hessian's parts for the groups from ``first`` on, whose sites were just solved for."""
    visits = blocks(visit_arrays)
    hazards = blocks(hazard_arrays)
    families = blocks(family_arrays)
    theta = blocks(parameters)
    subjects = blocks(subject_arrays)
    indices = blocks(index_arrays)
    factors = blocks(factor_arrays)
    direct = numbers(direct_array)
    arena = numbers(scratch)

    d = len(theta.root)
    sigma_start = theta.offsets[0]
    psi_start = theta.offsets[2]
    gamma_start = theta.offsets[3]
    site_pairs = indices.site_pairs
    n_rows = psi_start + len(site_pairs)  # among the scores, the site's statistics follow alpha
    mark = arena[0]
    for slot in range(factors.linear.shape[1]):
        arena[0] = mark
        group = first + slot
        weight = subjects.weights[group]
        site = subjects.sites_out[group]
        curvature = site[1 : len(site)]
        posterior = site_posterior(arena, visits, group, theta, site)
        mean = posterior.mean
        covariance = posterior.covariance
        frames = posterior.frames
        hessians = zero_matrix(arena, n_rows - sigma_start, len(indices.pairs))
        scores = Scores(zero_matrix(arena, n_rows, 2 * d), hessians, indices.pairs)

        # beta and Sigma
        run_mark = arena[0]
        for index in range(visits.first_run[group], visits.first_run[group + 1]):
            run = open_run(arena, visits, index, theta.beta, theta.sigma)
            weighted, weighted_squares = centre_residuals(arena, run, mean, covariance)
            _add_marker_terms(arena, direct, weight, run, weighted, weighted_squares, visits.resid_index, sigma_start)
            add_marker_scores(arena, scores, frames, run, weighted, visits.resid_index, sigma_start)
            arena[0] = run_mark

        # alpha and Psi
        add_association_scores(arena, scores, transposed(arena, frames), theta, mean, site, site_pairs)
        with_statistics, by_psi = score_covariances(arena, scores, theta.offsets, posterior.g)
        _add_association_terms(arena, direct, weight, with_statistics, theta, posterior, curvature, site_pairs)
        _add_psi_terms(arena, direct, weight, theta.psi_pairs, psi_start, posterior.g, posterior.p)
        for entry in range(len(theta.psi_pairs)):
            for row in range(psi_start):
                direct[psi_start + entry, row] += lane_sum(weight * by_psi[row, entry])

        # gamma, and the site's movement
        x_covariance = times_transposed(
            arena, times_transposed(arena, theta.c_transposed, covariance), theta.c_transposed
        )
        predictor = fixed_predictor(arena, hazards, group, theta.gamma)
        x_mean = apply(arena, theta.c_transposed, mean)
        products = node_products(arena, hazards, families, group, predictor, x_mean, x_covariance, site_pairs)
        _let_site_respond(arena, products, with_statistics[psi_start:n_rows], curvature, site_pairs)
        for k in range(len(theta.gamma)):
            in_gamma = products[len(site_pairs) + k][len(site_pairs) : len(products)]
            for other in range(k + 1):
                direct[gamma_start + k, gamma_start + other] -= lane_sum(weight * in_gamma[other])
        _write_factors(arena, factors, slot, weight, scores, with_statistics, by_psi, products)
