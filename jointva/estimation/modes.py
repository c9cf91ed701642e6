"""Looks for other maxima where an association is weakly identified.

A random effect that the markers barely measure can change its sign together with its association, at little cost to
the likelihood. Such a model has several maxima, and a fit that starts from no association need not reach the highest.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from enum import Enum
from typing import NamedTuple

import numpy as np

from ..design.info import ModelSpec
from ..optim.quasi_newton import Curvature
from ..parameters.order import ParameterOrder
from .optimiser import Optimiser
from .refinement import ROUGH_TOLERANCE

_WEAK_STANDARD_ERROR = 0.35  # of an association, per standard deviation of what it multiplies
_MOST_SEARCHED = 3  # associations
_JUMP = 3.0  # standard errors, from the first maximum to another start
_TOLERANCE = ROUGH_TOLERANCE / 10  # the predicted gain at which a search ends
_MAX_STEPS = 60  # from each start
_DISTINCT = 1.0  # standard errors between two maxima
_RETURNED = 0.3  # a search this near the first maximum, in standard errors and in value, will end there
_FRACTION_OF_ALLOWANCE = 0.5  # that the whole search may use
_FRACTION_IF_EXACT = 0.2  # less, since the allowance is then much larger


class RivalMaximum(NamedTuple):
    """Another local maximum, found roughly and with the quadratures of the first."""

    value: float
    theta: np.ndarray


class _Outcome(Enum):
    """How a search from another start ended."""

    RETURNED = 0  # to the first maximum
    FOUND_ANOTHER = 1
    STALLED = 2


def _functions_of_the_same(specs: ModelSpec) -> list[list[int]]:
    """Returns the positions in alpha of each set of a hazard's non-linear associations with the same arguments."""
    if not specs.has_non_linear_links:
        return []
    by_arguments = defaultdict(list)
    for event, (columns, span) in enumerate(zip(specs.hazards, ParameterOrder(specs).alpha, strict=True)):
        for index in columns.non_linear:
            arguments = frozenset(factor.argument for factor in columns.event.associations[index].factors)
            by_arguments[event, arguments].append(span.start + index)
    return list(by_arguments.values())


def _weak_associations(optimiser: Optimiser, standard_errors: np.ndarray) -> np.ndarray:
    """Returns the positions in alpha of the few associations that are worth a search, the weakest first."""
    layout = optimiser.objective.layout
    loadings = optimiser.objective.design_info.association_loadings.loadings
    psi = layout.psi_entries.matrix(optimiser.theta[layout.psi])
    variances = ((loadings @ psi) * loadings).sum(axis=(1, 2))  # of what each association multiplies
    variances[~loadings.any(axis=(1, 2))] = 1.0  # a non-linear one has no loadings, and is whitened
    weakness = standard_errors * np.sqrt(np.abs(variances))
    for positions in _functions_of_the_same(optimiser.objective.design_info.specs):
        weakness[positions] = weakness[positions].min()  # one well-determined term shows that the argument is measured
    n_weak = np.count_nonzero(weakness > _WEAK_STANDARD_ERROR)
    return np.argsort(-weakness)[: min(_MOST_SEARCHED, n_weak)]


def _other_starts(optimiser: Optimiser, covariance: np.ndarray, weak: np.ndarray) -> list[np.ndarray]:
    """Returns two values of theta for each weak association, which move it to either side of its estimate.

    The other associations follow as their covariance with it says. The random effects' correlations, which tie it to
    its present sign, are halved.
    """
    layout = optimiser.objective.layout
    psi = optimiser.theta[layout.psi]
    loosened_psi = np.where(layout.psi_entries.diagonal, psi + 0.01, 0.5 * psi)
    starts = []
    for position in layout.alpha.start + weak:
        for sign in (1, -1):
            shift = sign * _JUMP * covariance[position] / np.sqrt(covariance[position, position])
            theta = optimiser.theta.copy()
            theta[layout.alpha] += shift[layout.alpha]
            theta[layout.psi] = loosened_psi
            starts.append(theta)
    return starts


def _run_search(search: Optimiser, first: RivalMaximum, standard_errors: np.ndarray) -> _Outcome:
    """Runs the optimiser ``search`` until it is plain whether it ends at the ``first`` maximum or at another."""
    alpha = search.objective.layout.alpha
    scale = np.maximum(standard_errors, 1e-6)  # an association that is held fixed has no standard error
    while True:
        first_step = search.n_steps
        has_converged = search.maximise(_TOLERANCE, max_steps=1)
        distance = (np.abs(search.theta - first.theta)[alpha] / scale).max()
        if has_converged and distance <= _DISTINCT:
            return _Outcome.RETURNED
        if has_converged:  # by BFGS's curvature, which can be far too high on a plateau
            search.renew_curvature()
            if search.gain < _TOLERANCE:
                return _Outcome.FOUND_ANOTHER
            continue
        if distance < _RETURNED and abs(search.value - first.value) < _RETURNED:
            return _Outcome.RETURNED
        if search.n_steps == first_step:
            return _Outcome.STALLED


def _search_from(start: np.ndarray, first: Optimiser, work_limit: float, noise: float) -> Optimiser:
    """Returns an optimiser at theta = ``start``, for the objective of ``first``, whose rules have this ``noise``."""
    first.objective.forget_sites()
    search = Optimiser(first.objective, first.constraints, start, _MAX_STEPS, first.on_step)
    search.expect_quadrature_noise(noise)
    search.limit_work(work_limit)
    return search


def _starts_in_doubt(
    optimiser: Optimiser, starts: Iterable[np.ndarray], standard_errors: np.ndarray, work_limit: float
) -> Iterator[np.ndarray]:
    """Yields the starts from which a search under the coarse rule does not come back to the optimiser's maximum."""
    objective = optimiser.objective
    rule = objective.main_rule.coarse
    with objective.with_main_rule(rule):
        first = RivalMaximum(objective.evaluate(optimiser.theta, optimiser.location.root)[0], optimiser.theta)
    noise = optimiser.quadrature_noise + 0.5 * abs(first.value - optimiser.value)
    for start in starts:
        with objective.with_main_rule(rule):
            search = _search_from(start, optimiser, work_limit, noise)
            outcome = _run_search(search, first, standard_errors)
        if outcome is not _Outcome.RETURNED:
            yield start


def rival_maxima(optimiser: Optimiser, curvature: Curvature) -> list[RivalMaximum]:
    """Returns the other maxima that a search finds, highest first. The optimiser is at a maximum, and stays there."""
    objective = optimiser.objective
    covariance = optimiser.theta_covariance(curvature)
    standard_errors = np.sqrt(np.diag(covariance)[objective.layout.alpha])
    weak = _weak_associations(optimiser, standard_errors)
    if not len(weak):
        return []

    fraction = _FRACTION_OF_ALLOWANCE if objective.main_rule.is_bound else _FRACTION_IF_EXACT
    work_limit = objective.work + fraction * optimiser.allowance
    starts: Iterable[np.ndarray] = _other_starts(optimiser, covariance, weak)
    if objective.costs.coarse_rule_pays(objective.main_rule):
        starts = _starts_in_doubt(optimiser, starts, standard_errors, work_limit)

    first = RivalMaximum(optimiser.value, optimiser.theta)
    rivals = []
    for start in starts:
        if objective.work >= work_limit:
            break
        search = _search_from(start, optimiser, work_limit, optimiser.quadrature_noise)
        if _run_search(search, first, standard_errors) is _Outcome.FOUND_ANOTHER:
            rivals.append(RivalMaximum(search.value, search.theta))
    objective.forget_sites()
    return sorted(rivals, key=lambda rival: -rival.value)
