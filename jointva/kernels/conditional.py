"""A subject's integral over the random effects, once the Gaussian markers' errors have known variances."""

from typing import NamedTuple

from .blocks import Arena, Matrix, Vector, as_vector, new_matrix
from .compiling import routine
from .gva import Gaussian, fit_gaussian
from .hazards import set_hazard_score
from .lanes import Pack, splat
from .linalg import (
    add_scaled,
    add_symmetric,
    apply,
    apply_transposed,
    assign,
    dot,
    gram,
    identity,
    posterior_root,
    times_transposed,
    transposed,
)
from .quadrature import integrate_excess
from .records import Families, Hazards, Parameters, Rule
from .terms import add_levels


class MarkerTerms(NamedTuple):
    """The Gaussian markers' log-likelihood, as a quadratic in the random effects' distance from their prior mean."""

    information: Matrix  # A
    b: Vector
    deviance: Pack  # minus twice its value at the prior mean
    prior_mean: Vector  # zero, unless a random residual variance is given


@routine
def _starting_site(arena: Arena, stored: Matrix, m: Vector) -> Matrix:
    """Returns a stored site, which is written around x = 0, as one around x = m."""
    site = new_matrix(arena, len(stored), len(m))
    assign(as_vector(site), as_vector(stored))
    add_scaled(site[0], splat(-1.0), apply(arena, stored[1 : len(stored)], m))
    return site


@routine
def _store_site(stored: Matrix, gaussian: Gaussian) -> None:
    """Stores the site after one more full step, written around x = 0, for the next evaluation to start from."""
    for k in range(len(gaussian.mean)):
        assign(stored[k + 1], gaussian.curvature[k])
        add_scaled(stored[k + 1], splat(1.0), gaussian.excess_curvature[k])
        stored[0, k] = gaussian.slope[k] + gaussian.excess_slope[k] + dot(stored[k + 1], gaussian.mean)


@routine
def _integral_derivatives(arena: Arena, gaussian: Gaussian) -> tuple[Vector, Matrix]:
    """Returns nu and Omega: those of the site, plus the excess seen through Z = I - W Gamma.

    Where V is singular the bound is blind to the site, and the excess carries the whole derivative.
    """
    z = identity(arena, len(gaussian.mean))
    add_scaled(as_vector(z), splat(-1.0), as_vector(times_transposed(arena, gaussian.curvature, gaussian.covariance)))
    nu = apply(arena, z, gaussian.excess_slope)
    add_scaled(nu, splat(1.0), gaussian.slope)
    omega = times_transposed(arena, z, gaussian.curvature)
    add_symmetric(omega, 1.0, times_transposed(arena, z, gaussian.excess_curvature), z)
    return nu, omega


@routine
def _posterior_moments(
    arena: Arena, c_t: Matrix, information: Matrix, b: Vector, root: Matrix, nu: Vector, omega: Matrix
) -> tuple[Matrix, Matrix]:
    """Returns the rows lambda, g, Lambda and P as (2 d + 2, d); and S C Omega. S = root root', and ``c_t`` is C'."""
    d = len(b)
    moments = new_matrix(arena, 2 * d + 2, d)
    mean = moments[0]
    g = moments[1]
    covariance = moments[2 : d + 2]
    p = moments[d + 2 : 2 * d + 2]
    s = gram(arena, root)
    s_c = times_transposed(arena, s, c_t)
    s_c_omega = times_transposed(arena, s_c, omega)

    # lambda = S (b + C nu), and g = b + C nu - A lambda
    assign(g, apply_transposed(arena, c_t, nu))
    add_scaled(g, splat(1.0), b)
    assign(mean, apply(arena, s, g))
    add_scaled(g, splat(-1.0), apply(arena, information, mean))

    # Lambda = S - S C Omega C'S
    assign(as_vector(covariance), as_vector(s))
    add_symmetric(covariance, -1.0, s_c_omega, s_c)

    # P = A - ASA + J Omega J', for J = (I - AS) C
    j = transposed(arena, c_t)
    add_scaled(as_vector(j), splat(-1.0), as_vector(times_transposed(arena, information, transposed(arena, s_c))))
    assign(as_vector(p), as_vector(information))
    add_symmetric(p, -1.0, times_transposed(arena, information, s), information)
    add_symmetric(p, 1.0, times_transposed(arena, j, omega), j)

    return moments, s_c_omega


@routine
def set_association_score(
    arena: Arena, score: Vector, theta: Parameters, nu: Vector, mean: Vector, correction: Matrix
) -> None:
    """Sets the derivatives in alpha by the chain rule, given that the derivative in C is mean nu' - correction."""
    by_c_t = new_matrix(arena, len(nu), len(mean))
    for k in range(len(nu)):
        for i in range(len(mean)):
            by_c_t[k, i] = nu[k] * mean[i] - correction[i, k]
    alpha_start = theta.offsets[1]
    for association in range(len(theta.loadings)):
        score[alpha_start + association] = dot(as_vector(theta.loadings[association]), as_vector(by_c_t))


@routine
def integrate_effects(
    arena: Arena,
    hazards: Hazards,
    families: Families,
    group: int,
    theta: Parameters,
    rule: Rule,
    predictor: Vector,
    markers: MarkerTerms,
    site_in: Matrix,
    site_out: Matrix,
    tolerance: float,
    score: Vector,
) -> tuple[Pack, Matrix]:
    """Returns the log integral, and the rows lambda, g, Lambda and P. Sets the derivatives in alpha and gamma."""
    # The Gaussian markers leave O ~ N(mu, S), and so x ~ N(m, V).
    root, log_determinant = posterior_root(arena, transposed(arena, theta.root), theta.root, markers.information)
    whitened_b = apply_transposed(arena, root, markers.b)
    value = -0.5 * (markers.deviance + log_determinant - dot(whitened_b, whitened_b))
    x_root = times_transposed(arena, theta.c_transposed, transposed(arena, root))
    m = apply(arena, x_root, whitened_b)
    add_scaled(m, splat(1.0), apply(arena, theta.c_transposed, markers.prior_mean))
    v = gram(arena, x_root)

    # The integral over x is the bound, plus what quadrature adds if the rule has grids.
    start = _starting_site(arena, site_in, m)
    gaussian, failure = fit_gaussian(arena, hazards, families, group, predictor, m, v, start, tolerance)
    _store_site(site_out, gaussian)
    value += gaussian.bound + dot(theta.gamma, hazards.observed_z[group]) + failure
    if len(rule.grids) > 0:
        value += integrate_excess(arena, hazards, families, group, predictor, gaussian, rule)

    # The derivatives follow from the random effects' conditional moments.
    nu, omega = _integral_derivatives(arena, gaussian)
    moments, s_c_omega = _posterior_moments(arena, theta.c_transposed, markers.information, markers.b, root, nu, omega)
    add_scaled(moments[0], splat(1.0), markers.prior_mean)
    set_association_score(arena, score, theta, nu, moments[0], s_c_omega)
    set_hazard_score(score[theta.offsets[3] : len(score)], hazards, group, gaussian.mass)
    value += add_levels(score, hazards, families, group, gaussian.mass)
    return value, moments
