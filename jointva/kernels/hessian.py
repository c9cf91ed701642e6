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
    add_symmetric,
    apply,
    assign,
    cholesky,
    dot,
    gram,
    posterior_root,
    set_scaled,
    times_transposed,
    transposed,
)
from .markers import INDEX, MARKER, Run, centre_residuals, open_run
from .node_products import node_products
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
def _add_site_terms(
    arena: Arena,
    direct: Matrix,
    weight: Pack,
    products: Matrix,
    statistics_covariance: Matrix,
    curvature: Matrix,
    site_pairs: Table,
) -> tuple[Matrix, Matrix]:
    """Adds the Hessian in gamma. Returns how the site falls as the statistics' means rise, and as gamma does.

    N and E are those two responses before the site's fall feeds back on the means. With that feedback they are
    N - N Xi N and E - E Xi N, where Xi is the statistics' covariance after the information N.
    """
    n_statistics = len(site_pairs)
    n_gamma = len(products) - n_statistics
    n = new_matrix(arena, n_statistics, n_statistics)
    e = new_matrix(arena, n_gamma, n_statistics)
    for i in range(n_statistics):
        for j in range(i + 1):
            n[i, j] = products[i, j]
            if site_pairs[i, 1] < 0 and site_pairs[j, 1] < 0:  # both are entries of x
                n[i, j] -= curvature[site_pairs[i, 0], site_pairs[j, 0]]
            n[j, i] = n[i, j]
    for k in range(n_gamma):
        assign(e[k], products[n_statistics + k])

    root = cholesky(arena, statistics_covariance)
    xi_root, _ = posterior_root(arena, root, transposed(arena, root), n)
    xi = gram(arena, xi_root)
    e_xi = times_transposed(arena, e, xi)
    gamma_start = len(direct) - n_gamma
    for k in range(n_gamma):
        for other in range(k + 1):
            term = dot(e_xi[k], e[other]) - products[n_statistics + k, n_statistics + other]
            direct[gamma_start + k, gamma_start + other] += lane_sum(weight * term)

    add_scaled(as_vector(e), splat(-1.0), as_vector(times_transposed(arena, e_xi, n)))
    by_means = new_matrix(arena, n_statistics, n_statistics)
    assign(as_vector(by_means), as_vector(n))
    add_symmetric(by_means, -1.0, times_transposed(arena, n, xi), n)
    return by_means, e


@routine
def _write_factors(
    factors: Factors, slot: int, weight: Pack, scores: Scores, with_statistics: Matrix, by_psi: Matrix, by_means: Matrix
) -> None:
    """Writes one group's factors, for all parameters but gamma. ``slot`` is the group's position in the batch."""
    psi_start = len(factors.linear)  # which is also where the site's statistics start among the scores
    n_statistics = len(by_means)
    for row in range(psi_start):
        set_scaled(factors.linear[row, slot], sqrt(weight), scores.gradients[row])
    for row in range(len(factors.quadratic)):
        set_scaled(factors.quadratic[row, slot], sqrt(weight), scores.hessians[row])
    for row in range(len(factors.moment_shift)):
        shift = factors.moment_shift[row, slot]
        for statistic in range(n_statistics):
            if row < psi_start:
                shift[statistic] = with_statistics[row, statistic]
            else:
                shift[statistic] = by_psi[psi_start + statistic, row - psi_start]
        for statistic in range(n_statistics):
            factors.site_shift[row, slot, statistic] = weight * dot(shift, by_means[statistic])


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
        among_statistics = with_statistics[psi_start:n_rows]
        by_means, by_gamma = _add_site_terms(arena, direct, weight, products, among_statistics, curvature, site_pairs)
        _write_factors(factors, slot, weight, scores, with_statistics, by_psi, by_means)
        for k in range(len(by_gamma)):
            set_scaled(factors.site_shift[gamma_start + k, slot], weight, by_gamma[k])
