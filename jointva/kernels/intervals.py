"""The term of an event that is only known to lie in an interval: log(1 - exp(-H)), for H the hazard within it.

By Jensen's inequality, log H is at least a linear function of x for any shares of the interval's nodes. The bound takes
the term's mean with the best such function in place of log H.
"""

from typing import NamedTuple

from .blocks import Arena, Matrix, Vector, as_vector, new_matrix, new_vector, zero_matrix, zero_vector
from .compiling import routine
from .density_means import Mean, density_mean, mean_bends
from .hazards import TimeNodes
from .lanes import Pack, at_least, at_most, exp, lane_sum, log, magnitude, splat, where
from .linalg import (
    add_scaled,
    assign,
    cholesky,
    dot,
    posterior_root,
    set_scaled,
    times_transposed,
    total_of,
    transposed,
    triple_dot,
)
from .records import CENSORING_INTERVALS

_MAX_PASSES = 200  # of the fixed-point steps for the shares
_NEGLIGIBLE_SLOPE = 1e-10  # of the term in log H, at which the event is certain and the shares no longer matter


class LinearBound(NamedTuple):
    """The best linear function of x below log H, and the bound that it gives."""

    has_interval: Pack
    shares: Vector  # of the nodes: those of the hazard at the mean of x plus the shift
    shift: Vector
    slope: Vector  # the function's gradient, which is the mean of phi under the shares
    with_x: Vector  # its covariance with x
    mean: Pack
    variance: Pack
    term: Mean


@routine
def best_linear_bound(arena: Arena, nodes: TimeNodes, eta: Vector, covariance: Matrix, rule: Matrix) -> LinearBound:
    """Finds the best shares by damped fixed-point steps. ``eta`` has the mean linear predictors of all blocks."""
    size = len(nodes.phi)
    start = nodes.x_start
    zero = splat(0.0)
    shares = new_vector(arena, nodes.last - nodes.first)
    shift = zero_vector(arena, size)
    slope = new_vector(arena, size)
    with_x = new_vector(arena, size)
    has_interval = total_of(nodes.weights[0 : len(shares)]) > 0.0
    passes = 0
    while True:
        # The nodes' shares of the hazard at the shifted mean
        assign(shares, eta[nodes.first : nodes.last])
        for k in range(size):
            add_scaled(shares, shift[k], nodes.phi[k])
        for q in range(len(shares)):
            shares[q] = nodes.weights[q] * exp(shares[q])
        total = where(has_interval, total_of(shares), 1.0)
        set_scaled(shares, 1.0 / total, shares)

        # The linear function for these shares, and the bound that it gives
        for k in range(size):
            slope[k] = dot(shares, nodes.phi[k])
        spread = zero  # the trace of the covariance of x times that of phi under the shares
        for k in range(size):
            with_x[k] = dot(slope, covariance[start + k][start : start + size])
            for other in range(size):
                phi_covariance = triple_dot(shares, nodes.phi[k], nodes.phi[other]) - slope[k] * slope[other]
                spread += covariance[start + k, start + other] * phi_covariance
        mean = log(total) - dot(shift, slope)
        variance = dot(with_x, slope)
        term = density_mean(CENSORING_INTERVALS, zero, zero, zero, zero, mean, variance, rule)

        # A damped step towards shift = -ratio with_x
        ratio = at_most(term.curvature / at_least(term.by_eta, 1e-100), 50.0)
        moved = zero
        for k in range(size):
            step = (ratio * with_x[k] + shift[k]) / (1.0 + 0.5 * ratio * spread)
            shift[k] -= step
            moved += magnitude(step)
        passes += 1
        if lane_sum(moved > 1e-10) == 0.0 or passes == _MAX_PASSES:
            return LinearBound(has_interval, shares, shift, slope, with_x, mean, variance, term)


@routine
def interval_products(
    arena: Arena, nodes: TimeNodes, rows: Matrix, eta: Vector, covariance: Matrix, rule: Matrix
) -> Matrix:
    """Returns the interval's part of `node_products`, with the shares kept at their best. It overwrites ``rows``.

    At fixed shares the term is that of one density, whose linear predictor has the rows' means. A move of the nodes'
    predictors also tilts the shares, which changes the slope; and then the shift adapts, which wins some back.
    """
    size = len(nodes.phi)
    start = nodes.x_start
    n_rows = len(rows)
    zero = splat(0.0)
    bound = best_linear_bound(arena, nodes, eta, covariance, rule)
    by_mean = where(bound.has_interval, bound.term.by_eta, 0.0)
    curvature = bound.term.curvature
    in_mean, mixed, in_spread = mean_bends(
        CENSORING_INTERVALS, zero, zero, zero, zero, bound.mean, bound.variance, rule
    )

    # How each row moves the function's mean, half its variance, and its covariance with x, at fixed shares
    moves_mean = new_vector(arena, n_rows)
    moves_spread = zero_vector(arena, n_rows)
    moves_with_x = zero_matrix(arena, n_rows, size)
    for i in range(n_rows):
        moves_mean[i] = dot(bound.shares, rows[i])
    row = size
    for k in range(size):
        for other in range(k + 1):
            moves_mean[row] = zero
            moves_spread[row] = bound.slope[k] * bound.slope[other]
            moves_with_x[row, k] += bound.slope[other]
            moves_with_x[row, other] += bound.slope[k]
            for q in range(len(bound.shares)):
                rows[row, q] = zero  # a product in x moves no node's mean
            row += 1

    # The rows' covariances under the shares. Those with phi say how the tilt changes the slope.
    weighted = new_matrix(arena, n_rows, len(bound.shares))
    for i in range(n_rows):
        for q in range(len(bound.shares)):
            rows[i, q] -= moves_mean[i]
            weighted[i, q] = bound.shares[q] * rows[i, q]
    products = times_transposed(arena, weighted, rows)
    tilt = transposed(arena, products[0:size])

    # Minus the second derivatives in the slope, and in the slope and a row
    in_slope = new_matrix(arena, size, size)
    with_slope = new_matrix(arena, n_rows, size)
    for k in range(size):
        on_mean = mixed * bound.with_x[k] - in_mean * bound.shift[k]
        on_spread = in_spread * bound.with_x[k] - mixed * bound.shift[k]
        for other in range(size):
            through_moments = on_spread * bound.with_x[other] - on_mean * bound.shift[other]
            in_slope[k, other] = through_moments + curvature * covariance[start + k, start + other]
        for i in range(n_rows):
            with_slope[i, k] = on_mean * moves_mean[i] + on_spread * moves_spread[i] + curvature * moves_with_x[i, k]
    after_tilt = times_transposed(arena, tilt, in_slope)
    add_scaled(as_vector(after_tilt), splat(1.0), as_vector(with_slope))

    # The slope adapts as if it had a prior covariance: that of phi under the shares, over the term's slope in log H.
    prior = new_matrix(arena, size, size)
    set_scaled(as_vector(prior), 1.0 / at_least(by_mean, _NEGLIGIBLE_SLOPE), as_vector(tilt))
    prior_root = cholesky(arena, prior)
    root, _ = posterior_root(arena, prior_root, transposed(arena, prior_root), in_slope)
    regained = times_transposed(arena, after_tilt, transposed(arena, root))

    for i in range(n_rows):
        on_mean = in_mean * moves_mean[i] + mixed * moves_spread[i]
        on_spread = mixed * moves_mean[i] + in_spread * moves_spread[i]
        for j in range(i + 1):
            term = on_mean * moves_mean[j] + on_spread * moves_spread[j] - by_mean * products[i, j]
            term += dot(tilt[i], after_tilt[j]) + dot(with_slope[i], tilt[j]) - dot(regained[i], regained[j])
            products[i, j] = where(bound.has_interval, term, 0.0)
    return products
