"""Chooses the quadratures while a fit goes on, by how much finer ones change the value and would move the estimates.

There are three: the nodes in time, the rule of the delayed-entry term and, for the exact likelihood, the rule of the
main integral. What each needs depends on the parameters, so steps of the optimiser alternate with checks of them.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..optim.quasi_newton import predicted_gain
from ..quadrature.grid_search import choose_rule
from ..quadrature.rules import MOST_POINTS, QuadratureSpec
from ..quadrature.time_nodes import MAX_TIME_LEVEL
from .accuracy import QuadratureAccuracy, sums_around_sites, tolerance_unit
from .objective import Objective
from .optimiser import Optimiser

ROUGH_TOLERANCE = 1e-3  # the predicted gain at which the estimates are near enough to judge a quadrature
_NEAR_GAIN = 0.5  # the predicted gain within which a quadrature will still suit the maximum
_MAX_ROUNDS = 30
_MISLEADING_ERROR = 50  # times the tolerance; an error of this size is removed even far from the maximum
_MOST_POINTS_WHILE_FAR = 200  # in the entry term's rule, while the maximum is still far
_LARGEST_ERROR = 0.5  # in the value, of a rule that counts as accurate
_FEWEST_POINTS = 4  # in any rule
_DRIFT = 0.3  # a relative change in V, after which the quadratures are chosen again
_DRIFT_FROM_FIT = 1.0  # the same for a resample or a profile, which need less accuracy
_DRIFT_IN_ROUND = 1.0  # the same for a round of steps on the way to the maximum
_SMALL_VARIANCE = 0.3  # a change in a smaller variance of V is measured relative to this


class _Tolerance(NamedTuple):
    """How much a finer quadrature may change a fit."""

    value: float  # in the log-likelihood
    shift: float  # of the estimates, in standard errors


_TIME_TOLERANCE = _Tolerance(value=0.01, shift=0.02)
_RULE_TOLERANCE = _Tolerance(value=0.001, shift=0.004)


class _Round(NamedTuple):
    """How the optimiser fared between two checks of the quadratures."""

    is_stuck: bool  # it took no step
    is_long: bool  # it took all the steps that it was allowed, or went as far as its rule can be trusted
    is_far: bool  # it moved, and much is still left to gain

    def has_arrived(self, gain: float) -> bool:
        """Says whether the estimates are as near the maximum as these quadratures can bring them.

        A finer quadrature can show that more is left to gain, so ``gain`` has to be read afresh after each.
        """
        if self.is_stuck:
            return True
        return not self.is_long and not self.is_far and gain < _NEAR_GAIN


def _step_within_rule(optimiser: Optimiser, max_steps: int) -> bool:
    """Takes up to ``max_steps`` steps on the exact likelihood. Returns False if they end where the rule may not do.

    Far from where it was chosen, a rule errs enough to draw the steps on, and a few steps can get that far.
    """
    anchor = optimiser.theta
    for _ in range(max_steps):
        value_before = optimiser.value
        has_converged = optimiser.maximise(ROUGH_TOLERANCE, max_steps=1)
        if has_drifted(optimiser, anchor, _DRIFT_IN_ROUND):
            return False
        if has_converged or optimiser.value <= value_before + optimiser.noise:
            break
    return True


def _go_back(optimiser: Optimiser, earlier_thetas: list[np.ndarray]) -> None:
    """Restarts from the latest of these points at which the present quadratures give a finite value.

    That point and the later ones are taken off the list.
    """
    while earlier_thetas:
        optimiser.restart(earlier_thetas.pop())
        if np.isfinite(optimiser.value):
            return


def _run_round(optimiser: Optimiser, max_steps: int) -> _Round:
    """Takes up to ``max_steps`` steps towards the maximum, and reports how that went."""
    first_step = optimiser.n_steps
    if optimiser.objective.main_rule.is_bound:
        optimiser.maximise(ROUGH_TOLERANCE, max_steps)
        rules_still_do = True
    else:
        rules_still_do = _step_within_rule(optimiser, max_steps)
    is_stuck = optimiser.n_steps == first_step
    return _Round(
        is_stuck=is_stuck,
        is_long=optimiser.n_steps >= first_step + max_steps or not rules_still_do,
        is_far=optimiser.gain >= _NEAR_GAIN and not is_stuck,
    )


def _excess(optimiser: Optimiser, change: np.ndarray, tolerance: _Tolerance) -> float:
    """Returns the size of a change in the value and gradient, (1 + parameters,), as a multiple of the tolerance."""
    if not np.isfinite(change).all():
        return np.inf
    inverse = optimiser.inverse_information
    if inverse is None:
        inverse = optimiser.renew_curvature().inverse()
    gradient_change = optimiser.parameterisation.gradient(optimiser.location, change[1:])
    shift = np.sqrt(2 * abs(predicted_gain(inverse, gradient_change)))
    value_excess = abs(change[0]) / (tolerance.value * tolerance_unit(optimiser.objective))
    return float(max(value_excess, shift / tolerance.shift))


def _can_refine_time(objective: Objective) -> bool:
    """Says whether there are finer nodes in time, and memory for them."""
    if objective.time_level >= MAX_TIME_LEVEL:
        return False
    return objective.costs.memory(objective.time_level + 1) <= objective.design.memory


def coarsen_time(optimiser: Optimiser) -> None:
    """Returns to the next coarser nodes in time, so that checking them again ends at the present ones or finer."""
    objective = optimiser.objective
    if objective.time_level > 0:
        objective.use_time_level(objective.time_level - 1)
        optimiser.reevaluate()


def _spread_of_integrand(objective: Objective, theta: np.ndarray) -> np.ndarray:
    """Returns V. A non-linear association leaves that as it is, so its arguments' part is multiplied by its square."""
    covariance = objective.covariance_of_x(theta)
    design_info = objective.design_info
    if not design_info.specs.has_non_linear_links:
        return covariance
    is_non_linear = ~design_info.association_loadings.loadings.any(axis=(1, 2))
    scale = np.ones(len(covariance))
    n_of_arguments = sum(len(scaling.phi.kept) * len(scaling.arguments) for scaling in design_info.hazards)
    scale[-n_of_arguments:] = np.linalg.norm(theta[objective.layout.alpha][is_non_linear])
    return covariance * np.outer(scale, scale)


def has_drifted(optimiser: Optimiser, anchor: np.ndarray, drift: float = _DRIFT) -> bool:
    """Says whether V has moved so far from its value at theta = ``anchor`` that rules chosen there may not do."""
    before = _spread_of_integrand(optimiser.objective, anchor)
    after = _spread_of_integrand(optimiser.objective, optimiser.theta)
    sd = np.sqrt(np.maximum(np.diag(before), _SMALL_VARIANCE))
    return bool((np.abs(after - before) > drift * np.outer(sd, sd)).any())


def maximise_until_drift(optimiser: Optimiser, tolerance: float, anchor: np.ndarray, drift: float = _DRIFT) -> bool:
    """Maximises for as long as the quadratures chosen at theta = ``anchor`` will do. Returns whether they still do."""
    steps_between_checks = optimiser.long_run // 5
    while True:
        first_step = optimiser.n_steps
        has_converged = optimiser.maximise(tolerance, steps_between_checks)
        if has_drifted(optimiser, anchor, drift):
            return False
        has_stalled = optimiser.n_steps < first_step + steps_between_checks
        if has_converged or has_stalled:
            return True


class QuadratureRefiner:
    """Chooses the quadratures of an optimiser's objective, and keeps the record of their accuracy."""

    def __init__(self, optimiser: Optimiser, accuracy: QuadratureAccuracy) -> None:
        """``accuracy`` describes the rules that the objective has at present."""
        self._optimiser = optimiser
        self._objective = optimiser.objective
        self._accuracy = accuracy
        optimiser.expect_quadrature_noise(accuracy.noise)

    @property
    def accuracy(self) -> QuadratureAccuracy:
        """The rules in use, and the errors that the latest checks found."""
        return self._accuracy

    def refine(self, exact: bool) -> None:
        """Moves to near the maximum, and there settles the nodes in time and chooses the rules.

        The nodes are settled once they differ little from coarser ones. A long run of steps is checked on its way too,
        since the optimiser can exploit the error of a coarse quadrature. Unless ``exact``, the main integral stays
        the bound.
        """
        optimiser = self._optimiser
        max_steps = optimiser.long_run
        time_is_settled = False
        round_starts = []
        for _ in range(_MAX_ROUNDS):
            round_starts.append(optimiser.theta)
            start_value = optimiser.value
            progress = _run_round(optimiser, max_steps)

            if progress.is_far and self._objective.n_entry_axes:
                optimiser.reevaluate()  # the last evaluation may have been of a step that failed
                self._choose_entry_rule(looseness=_MISLEADING_ERROR, most_points=_MOST_POINTS_WHILE_FAR)
            else:
                self._choose_entry_rule()
            if optimiser.is_out_of_work:
                break

            if time_is_settled and optimiser.value > start_value + 10 * _NEAR_GAIN:  # far enough to check again
                time_is_settled = False
                coarsen_time(optimiser)
            if not time_is_settled:
                time_is_settled = self._check_time(progress.has_arrived(optimiser.gain))
            if exact and (time_is_settled or not self._accuracy.main.is_bound):
                is_first_rule = self._accuracy.main.is_bound
                self._choose_main_rule(optimiser.affordable_points)
                if is_first_rule and np.isfinite(optimiser.value):
                    optimiser.renew_curvature()  # which costs less than the exact steps that it saves

            # If finer quadratures put the value below where the round began, its steps followed an error.
            was_misled = not time_is_settled and not progress.is_stuck and optimiser.value < start_value - 1
            if was_misled or not np.isfinite(optimiser.value):
                _go_back(optimiser, round_starts)
                max_steps = max(max_steps // 2, 4)
            elif time_is_settled and progress.has_arrived(optimiser.gain):
                return
            elif progress.is_long:
                max_steps += max_steps // 2

        if not time_is_settled:
            self._accuracy = replace(self._accuracy, time_is_accurate=False)
        if exact:
            self._choose_main_rule(optimiser.affordable_points)

    def leave_bound(self) -> bool:
        """Turns from the bound to the exact likelihood. Returns False if no affordable rule is accurate."""
        affordable_points = self._objective.costs.affordable_points()
        self._optimiser.limit_points(affordable_points)
        if affordable_points < _FEWEST_POINTS:
            return False
        self._choose_main_rule(affordable_points)
        return self._accuracy.main.accurate

    def maximise_from_fit(self, tolerance: float, fitted_theta: np.ndarray) -> None:
        """Maximises with the rules of an earlier fit, as for a resample. Far from that fit it chooses others."""
        optimiser = self._optimiser
        if self._accuracy.main.is_bound and self._accuracy.entry.is_bound:
            optimiser.maximise(tolerance)
            return

        anchor = fitted_theta
        for _ in range(_MAX_ROUNDS):
            rules_still_do = maximise_until_drift(optimiser, tolerance, anchor, _DRIFT_FROM_FIT)
            if rules_still_do or optimiser.is_exhausted:
                return
            anchor = optimiser.theta
            self._choose_entry_rule()
            if not self._accuracy.main.is_bound:
                self._choose_main_rule(MOST_POINTS)

    # The nodes in time

    def _check_time(self, has_arrived: bool) -> bool:
        """Returns whether the nodes in time are settled. Far from the maximum they are refined only if they mislead."""
        objective = self._objective
        if objective.time_level > 0 and not _can_refine_time(objective):
            return has_arrived

        excess = self._refine_time()
        if has_arrived:
            return excess <= 1
        if excess <= _MISLEADING_ERROR and objective.time_level > 1:
            coarsen_time(self._optimiser)
        return False

    def _refine_time(self) -> float:
        """Moves to finer nodes in time, and returns the change that this makes as a multiple of the tolerance."""
        optimiser = self._optimiser
        objective = self._objective
        specs = objective.design_info.specs
        if not specs.events and not specs.has_random_sigmas:  # whose nodes are refined with those in time
            return 0.0

        coarse = np.append(optimiser.value, optimiser.theta_gradient)
        objective.use_time_level(objective.time_level + 1)
        optimiser.reevaluate()
        with np.errstate(invalid="ignore"):
            change = np.append(optimiser.value, optimiser.theta_gradient) - coarse

        excess = _excess(optimiser, change, _TIME_TOLERANCE)
        self._accuracy = replace(self._accuracy, time_error=abs(float(change[0])), time_is_accurate=excess <= 1)
        return excess

    # The rules over the random effects

    def _choose_entry_rule(self, looseness: float = 1.0, most_points: int = MOST_POINTS) -> None:
        """Gives the entry term the rule that the present estimates need, to ``looseness`` times the tolerance."""
        optimiser = self._optimiser
        n_axes = self._objective.n_entry_axes
        if not n_axes or not np.isfinite(optimiser.value) or optimiser.is_out_of_work:
            return

        def evaluate(rule: QuadratureSpec) -> np.ndarray:
            optimiser.report_progress()
            return self._objective.sums(optimiser.theta, optimiser.location.root, main=None, entry=rule)

        def excess(change: np.ndarray) -> float:
            return _excess(optimiser, change, _RULE_TOLERANCE) / looseness

        def must_stop() -> bool:
            return optimiser.is_out_of_work

        is_non_linear = optimiser.objective.design_info.specs.has_non_linear_links
        axes_are_ranked = not is_non_linear  # the entry term holds hazards alone
        rule = choose_rule(evaluate, excess, n_axes, axes_are_ranked, most_points, must_stop, is_non_linear)
        if not np.isfinite(rule.error):  # the finer grids overflow, so the last rule has to do
            rule = self._accuracy.entry._replace(accurate=False)
        if looseness > 1 or self._has_large_error(rule):  # a loose rule is only for the way to the maximum
            rule = rule._replace(accurate=False)

        self._use_rules(main=self._accuracy.main, entry=rule)
        optimiser.reevaluate()

    def _choose_main_rule(self, most_points: int | None) -> None:
        """Gives the main integral the rule that it needs at the present estimates.

        With ``most_points`` the tolerance gives way as the grid grows; with None, sampling replaces a large grid.
        The first rule after the bound is chosen whatever work is left, and sets the allowance for what follows.
        """
        optimiser = self._optimiser
        objective = self._objective
        is_first_rule = self._accuracy.main.is_bound

        def evaluate(rule: QuadratureSpec) -> np.ndarray:
            optimiser.report_progress()
            return sums_around_sites(objective, optimiser.theta, optimiser.location.root, rule)

        def must_stop() -> bool:
            return not is_first_rule and optimiser.is_out_of_work

        if not objective.n_axes or not np.isfinite(optimiser.value) or must_stop():
            return

        # The sites are solved for once, and serve every trial grid.
        objective.sums(optimiser.theta, optimiser.location.root, main=QuadratureSpec())
        objective.keep_sites()
        excess = partial(_excess, optimiser, tolerance=_RULE_TOLERANCE)
        axes_are_ranked = not objective.has_densities  # with density terms, a late axis can matter as much
        is_non_linear = objective.design_info.specs.has_non_linear_links
        rule = choose_rule(evaluate, excess, objective.n_axes, axes_are_ranked, most_points, must_stop, is_non_linear)
        if not np.isfinite(rule.error) and not is_first_rule:  # the finer grids overflow, so the last rule has to do
            rule = self._accuracy.main._replace(accurate=False)
        if self._has_large_error(rule):
            rule = rule._replace(accurate=False)

        self._use_rules(main=rule, entry=self._accuracy.entry)
        if is_first_rule:
            optimiser.set_allowance()
        optimiser.reevaluate()

    def _has_large_error(self, rule: QuadratureSpec) -> bool:
        """Says whether the refinements that a rule leaves out, though each is small, add up to too much."""
        return rule.error > _LARGEST_ERROR * tolerance_unit(self._objective)

    def _use_rules(self, main: QuadratureSpec, entry: QuadratureSpec) -> None:
        """Records the rules, gives them to the objective, and tells the optimiser how noisy they are."""
        self._accuracy = replace(self._accuracy, main=main, entry=entry)
        self._objective.use_rules(main, entry)
        self._optimiser.expect_quadrature_noise(self._accuracy.noise)
