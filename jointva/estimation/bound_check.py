"""Measures how far maximum likelihood lies from the maximum of the variational bound.

The gap between the bound and the log-likelihood does not tell: a wide gap is harmless if it is the same for all
parameter values. So the check takes a few quasi-Newton steps on the log-likelihood, with one small quadrature rule, and
sees how far they move each parameter.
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
_MOST_NAMED = 4
_NARROW_GAP = 0.05  # so narrow a gap is known closely enough from the smallest rule
_ZERO_VARIANCE = 1e-5  # of a standardised random effect


class BoundCheck(NamedTuple):
    """Both values are on the scale of ``llf``."""

    bound: float  # at its maximum
    log_likelihood: float  # an estimate of its maximum
    shift: float  # the most that maximum likelihood moves a parameter, in the bound's standard errors
    moved: tuple[Key, ...]  # the parameters that move too far, the farthest first
    obstacle: str | None = None  # why the default fit could not go on to the exact likelihood

    @property
    def is_sound(self) -> bool:
        return self.shift <= LARGEST_SOUND_SHIFT


@cache
def _small_rule(n_axes: int, has_densities: bool, for_value: bool) -> QuadratureSpec:
    """A sparse grid. Its axes come in the order of how much the integrand bends along them.

    With hazards alone, grids over pairs of axes add to the value but hardly move the maximum.
    """
    axes = np.eye(n_axes, dtype=int)
    if has_densities:  # a precise count bends most but is nearly Gaussian, so a late axis may matter as much
        grids = [*(3 * axes), *(first + second for first, second in combinations(axes[:8], 2))]
    elif for_value:
        grids = [*(2 * axes[:2]), *axes[2:6], *(first + second for first, second in combinations(axes[:3], 2))]
    else:
        grids = [2 * axes[0], *axes[1:6]]
    return QuadratureSpec(tuple(tuple(grid.tolist()) for grid in grids))


def _standardised_rows(optimiser: Optimiser, covariance: np.ndarray) -> tuple[list[Key], np.ndarray]:
    """The reported parameters, and rows that turn a step in the chart into their moves in standard errors.

    A parameter that is held fixed, or lies at the edge of its range, has no standard error and is left out.
    """
    layout = optimiser.objective.layout
    keys = [*layout.keys, *(component.key for component in layout.components)]
    by_theta = np.nan_to_num(np.vstack([layout.transform, layout.component_values(optimiser.theta)[1]]))
    by_chart = by_theta @ optimiser.parameterisation.jacobian()
    is_free = np.linalg.norm(by_chart, axis=1) > 1e-8 * np.linalg.norm(by_theta, axis=1)
    is_free[len(layout.keys) :] &= ~boundary_components(layout, optimiser.theta)[1]
    rows = by_chart[is_free]
    standard_errors = np.sqrt(((rows @ covariance) * rows).sum(axis=1))
    return [key for key, free in zip(keys, is_free, strict=True) if free], rows / standard_errors[:, None]


def _release_from_zero(optimiser: Optimiser, gradient: np.ndarray) -> tuple[float, Key | None]:
    """How the log-likelihood raises a variance that the bound puts at zero: its shift, and a name for it.

    The chart holds the root of a variance, and the gradient in that root is zero at zero. So this looks at
    ``gradient``, which is in theta, along the variance itself.
    """
    objective = optimiser.objective
    layout = objective.layout
    entries = layout.psi_entries
    variances, directions = np.linalg.eigh(entries.matrix(optimiser.theta[layout.psi]))
    vanished = directions[:, variances < _ZERO_VARIANCE]
    if not vanished.size:
        return 0.0, None
    free_gradient = optimiser.parameterisation.along_constraints(gradient)
    slopes, mixtures = np.linalg.eigh(vanished.T @ entries.gradient_matrix(free_gradient[layout.psi]) @ vanished)
    if slopes[-1] <= 0:
        return 0.0, None

    # The variance's information is what is left of it once all other parameters have adjusted.
    effect = vanished @ mixtures[:, -1]
    rise = np.zeros(len(layout))
    rise[layout.psi] = entries.entries(np.outer(effect, effect))
    others = optimiser.parameterisation.jacobian()
    others = others[:, np.linalg.norm(others, axis=0) ** 2 > 4 * _ZERO_VARIANCE]
    information = objective.score_covariance(optimiser.theta)
    adjustment = np.linalg.lstsq(others.T @ information @ others, others.T @ information @ rise, rcond=1e-12)[0]
    move = rise - others @ adjustment
    shift = float(slopes[-1] / np.sqrt(max(move @ information @ move, 1e-12)))
    part, term = layout.effects[np.argmax(np.abs(effect))]
    return shift, (part, f"sd({term})")


class _Steps(NamedTuple):
    """Where the steps on the log-likelihood led."""

    shifts: np.ndarray  # in standard errors
    last: Point  # the last point that was evaluated
    theta_gradient: np.ndarray  # there
    gain: float  # what a further step would add


def _step_towards_maximum(optimiser: Optimiser, rows: np.ndarray) -> _Steps | None:
    """Steps until it is plain whether a shift is too large. None if the log-likelihood cannot be evaluated."""
    assert optimiser.inverse is not None
    inverse = optimiser.inverse.copy()
    position = optimiser.point.x
    steps = None
    for _ in range(_MAX_EVALUATIONS):
        point, theta_gradient = optimiser.probe(position)
        if not np.isfinite(point.value):
            break
        if steps is not None:
            update_inverse(inverse, steps.last, point)
        step = inverse @ point.gradient
        position = position + step
        shifts = np.abs(rows @ (position - optimiser.point.x))
        steps = _Steps(shifts, point, theta_gradient, predicted_gain(inverse, point.gradient))
        at_worst = shifts + (_UNDERSTATEMENT - 1) * np.abs(rows @ step)
        if (shifts > LARGEST_SOUND_SHIFT).any() or (at_worst < LARGEST_SOUND_SHIFT).all():
            break
    return steps


def check_bound(optimiser: Optimiser, covariance: np.ndarray, n_copies: float, needs_value: bool) -> BoundCheck:
    """The climber is at the bound's maximum, and stays there.

    ``covariance`` is in the chart's coordinates, for weights with a mean of one. Standard errors are those of
    ``n_copies`` times as many subjects. With ``needs_value``, a sound bound gets a closer estimate of the likelihood.
    """
    objective = optimiser.objective
    has_densities = not objective.has_analytic_hessian
    penalty = objective.penalty(optimiser.theta)
    bound = objective.weight_unit * (optimiser.value + penalty)
    keys, rows = _standardised_rows(optimiser, covariance)
    with objective.with_main_rule(_small_rule(objective.n_axes, has_densities, for_value=False)):
        steps = _step_towards_maximum(optimiser, rows * np.sqrt(n_copies))
    if steps is None:
        return BoundCheck(bound, np.nan, np.inf, ())

    shifts = dict(zip(keys, steps.shifts.tolist(), strict=True))
    release, released = _release_from_zero(optimiser, steps.theta_gradient)
    if released is not None:
        shifts[released] = max(release * n_copies**0.5, shifts.get(released, 0.0))
    moved = sorted((key for key in shifts if shifts[key] > LARGEST_SOUND_SHIFT), key=lambda key: -shifts[key])

    value = steps.last.value
    gap = objective.weight_unit * (value - optimiser.value)
    if needs_value and not moved and not has_densities and objective.n_axes > 1 and gap > _NARROW_GAP:
        with objective.with_main_rule(_small_rule(objective.n_axes, has_densities, for_value=True)):
            value = optimiser.probe(steps.last.x)[0].value
    log_likelihood = objective.weight_unit * (value + steps.gain + 0.5 * release**2 + penalty)
    return BoundCheck(bound, log_likelihood, max(shifts.values(), default=0.0), tuple(moved[:_MOST_NAMED]))
