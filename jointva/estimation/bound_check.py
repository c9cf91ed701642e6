"""Measures how far maximum likelihood lies from the maximum of the variational bound.

The gap between the bound and the log-likelihood does not tell: a wide gap is harmless if it is the same for all
parameter values. So the check takes a few quasi-Newton steps on the log-likelihood, with one small quadrature rule, and
sees how far they move each parameter. Such a move, in standard errors, is called a shift.
"""

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..optim.line_search import Point
from ..optim.quasi_newton import predicted_gain, update_inverse
from ..parameters.diagnosis import boundary_components
from ..parameters.names import Key
from ..quadrature.rules import QuadratureSpec
from .optimiser import Optimiser

LARGEST_SOUND_SHIFT = 0.25  # standard errors

_MAX_EVALUATIONS = 4
_UNDERSTATEMENT = 5.0  # the bound's curvature can be this many times too high, and a step as much too short
_MOST_NAMED = 4  # parameters that a warning lists
_NARROW_GAP = 0.05  # so narrow a gap is known closely enough from the smallest rule
_ZERO_VARIANCE = 1e-5  # of a standardised random effect


class BoundCheck(NamedTuple):
    """What the check of the bound found. ``bound`` and ``log_likelihood`` are on the scale of ``llf``."""

    bound: float  # at its maximum
    log_likelihood: float  # an estimate of its maximum
    shift: float  # the most that maximum likelihood moves a parameter, in the bound's standard errors
    moved: tuple[Key, ...]  # the parameters that move too far, the farthest first
    obstacle: str | None = None  # why the default fit could not go on to the exact likelihood

    @property
    def is_sound(self) -> bool:
        return self.shift <= LARGEST_SOUND_SHIFT


def _pair_grids(axes: np.ndarray) -> list[np.ndarray]:
    """Returns the smallest product grid over each pair of these axes."""
    return [first + second for first, second in combinations(axes, 2)]


@cache
def _small_rule(n_axes: int, has_densities: bool, for_value: bool) -> QuadratureSpec:
    """Returns the check's sparse grid. Its axes come in the order of how much the integrand bends along them.

    With hazards alone, grids over pairs of axes add to the value but hardly move the maximum, so they are included
    only ``for_value``.
    """
    # A grid is a level for each axis. Row k is the grid with 4 nodes on axis k; twice it has 6, and three times 9.
    axes = np.eye(n_axes, dtype=int)
    if has_densities:  # a precise count bends most but is nearly Gaussian, so a late axis may matter as much
        grids = list(3 * axes) + _pair_grids(axes[:8])
    elif for_value:
        grids = list(2 * axes[:2]) + list(axes[2:6]) + _pair_grids(axes[:3])
    else:
        grids = list(2 * axes[:1]) + list(axes[1:6])
    return QuadratureSpec(tuple(tuple(grid.tolist()) for grid in grids))


def _shift_matrix(optimiser: Optimiser, covariance: np.ndarray) -> tuple[list[Key], np.ndarray]:
    """Returns the reported parameters, and the matrix (those, free coordinates) that turns a step into their shifts.

    A parameter that is held fixed, or lies at the edge of its range, has no standard error and is left out.
    """
    layout = optimiser.objective.layout
    _, component_jacobian = layout.component_values(optimiser.theta)
    by_theta = np.nan_to_num(np.vstack([layout.transform, component_jacobian]))
    by_coordinates = by_theta @ optimiser.parameterisation.jacobian()

    is_free = np.linalg.norm(by_coordinates, axis=1) > 1e-8 * np.linalg.norm(by_theta, axis=1)
    _, is_at_edge = boundary_components(layout, optimiser.theta)
    is_free[len(layout.keys) :] &= ~is_at_edge

    keys = [key for key, free in zip(layout.all_keys, is_free, strict=True) if free]
    jacobian = by_coordinates[is_free]
    standard_errors = np.sqrt(((jacobian @ covariance) * jacobian).sum(axis=1))
    return keys, jacobian / standard_errors[:, None]


def _efficient_information(optimiser: Optimiser, direction: np.ndarray) -> float:
    """Returns the information that is left along a direction of theta once all other parameters have adjusted."""
    others = optimiser.parameterisation.jacobian()
    others = others[:, np.linalg.norm(others, axis=0) ** 2 > 4 * _ZERO_VARIANCE]  # not the roots of zero variances
    information = optimiser.objective.score_covariance(optimiser.theta)
    adjustment = np.linalg.lstsq(others.T @ information @ others, others.T @ information @ direction, rcond=1e-12)[0]
    adjusted = direction - others @ adjustment
    return adjusted @ information @ adjusted


def _zero_variance_shift(optimiser: Optimiser, theta_gradient: np.ndarray) -> tuple[float, Key | None]:
    """Returns how far the log-likelihood would raise a variance that the bound puts at zero, and that variance's key.

    The optimiser moves the root of a variance, and the gradient in that root is zero at zero. So this looks at the
    log-likelihood's gradient in theta, along the variance itself. The result is (0, None) if no variance would rise.
    """
    layout = optimiser.objective.layout
    psi_entries = layout.psi_entries
    variances, directions = np.linalg.eigh(psi_entries.matrix(optimiser.theta[layout.psi]))
    null_space = directions[:, variances < _ZERO_VARIANCE]
    if not null_space.size:
        return 0.0, None

    free_gradient = optimiser.parameterisation.along_constraints(theta_gradient)
    psi_gradient = psi_entries.gradient_matrix(free_gradient[layout.psi])
    slopes, mixtures = np.linalg.eigh(null_space.T @ psi_gradient @ null_space)
    if slopes[-1] <= 0:
        return 0.0, None

    effect = null_space @ mixtures[:, -1]  # the combination of random effects whose variance gains most
    direction = np.zeros(len(layout))
    direction[layout.psi] = psi_entries.entries(np.outer(effect, effect))
    information = _efficient_information(optimiser, direction)
    shift = float(slopes[-1] / np.sqrt(max(information, 1e-12)))
    part, term = layout.effects[np.argmax(np.abs(effect))]
    return shift, (part, f"sd({term})")


class _Steps(NamedTuple):
    """Where the steps on the log-likelihood led."""

    shifts: np.ndarray  # of each free reported parameter, in standard errors
    last: Point  # the last point that was evaluated
    theta_gradient: np.ndarray  # at that point
    gain: float  # what a further step would add


def _step_towards_maximum(optimiser: Optimiser, shift_matrix: np.ndarray) -> _Steps | None:
    """Takes BFGS steps until it is plain whether a shift is too large. Returns None if no point can be evaluated."""
    assert optimiser.inverse_information is not None
    inverse = optimiser.inverse_information.copy()
    position = optimiser.point.x
    steps = None
    for _ in range(_MAX_EVALUATIONS):
        point, theta_gradient = optimiser.evaluate_at(position)
        if not np.isfinite(point.value):
            break
        if steps is not None:
            update_inverse(inverse, steps.last, point)

        step = inverse @ point.gradient
        position = position + step
        shifts = np.abs(shift_matrix @ (position - optimiser.point.x))
        steps = _Steps(shifts, point, theta_gradient, predicted_gain(inverse, point.gradient))

        worst_shifts = shifts + (_UNDERSTATEMENT - 1) * np.abs(shift_matrix @ step)
        if (shifts > LARGEST_SOUND_SHIFT).any() or (worst_shifts < LARGEST_SOUND_SHIFT).all():
            break
    return steps


def check_bound(optimiser: Optimiser, covariance: np.ndarray, n_copies: float, needs_value: bool) -> BoundCheck:
    """Judges whether the bound's maximum is near maximum likelihood. The optimiser is at the former, and stays there.

    ``covariance`` is in the free coordinates, for weights with a mean of one. Standard errors are those of
    ``n_copies`` times as many subjects. With ``needs_value``, a sound bound gets a closer estimate of the likelihood.
    """
    objective = optimiser.objective
    has_densities = objective.has_densities
    penalty = objective.penalty(optimiser.theta)
    bound = objective.weight_unit * (optimiser.value + penalty)

    keys, shift_matrix = _shift_matrix(optimiser, covariance)
    with objective.with_main_rule(_small_rule(objective.n_axes, has_densities, for_value=False)):
        steps = _step_towards_maximum(optimiser, shift_matrix * np.sqrt(n_copies))
    if steps is None:
        return BoundCheck(bound, log_likelihood=np.nan, shift=np.inf, moved=())

    shifts = dict(zip(keys, steps.shifts.tolist(), strict=True))
    variance_shift, variance_key = _zero_variance_shift(optimiser, steps.theta_gradient)
    if variance_key is not None:
        shifts[variance_key] = max(variance_shift * n_copies**0.5, shifts.get(variance_key, 0.0))
    moved = [key for key, shift in shifts.items() if shift > LARGEST_SOUND_SHIFT]
    moved.sort(key=lambda key: -shifts[key])

    value = steps.last.value
    gap = objective.weight_unit * (value - optimiser.value)
    pairs_would_add = not has_densities and objective.n_axes > 1 and gap > _NARROW_GAP
    if needs_value and not moved and pairs_would_add:
        with objective.with_main_rule(_small_rule(objective.n_axes, has_densities, for_value=True)):
            point, _ = optimiser.evaluate_at(steps.last.x)
        value = point.value
    log_likelihood = objective.weight_unit * (value + steps.gain + 0.5 * variance_shift**2 + penalty)
    return BoundCheck(bound, log_likelihood, max(shifts.values(), default=0.0), tuple(moved[:_MOST_NAMED]))
