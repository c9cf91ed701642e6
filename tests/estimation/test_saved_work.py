"""What spares a fit work must not change its answers: the reuse of the last evaluation, and the Hessians' schedule."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from small_cohort import cohort
from small_models import assert_same_fit, joint

import jointva as jv
from jointva.api.results import fitted_model_of
from jointva.estimation import integral
from jointva.estimation.schedule import CurvatureSchedule
from jointva.quadrature.rules import first_quadrature

pytestmark = pytest.mark.filterwarnings("ignore::jointva.ApproximationWarning", "ignore::jointva.SingularFitWarning")

QUESTIONS = {
    "bound": lambda objective, theta: objective.sums(theta),
    "exact": lambda objective, theta: objective.sums(theta, main=first_quadrature(objective.n_axes)),
    "hessian": lambda objective, theta: objective.hessian(theta),
    "scores": lambda objective, theta: objective.score_covariance(theta),
    "effects": lambda objective, theta: objective.random_effects(theta)[0],
}
CHANGES = {
    "nothing": lambda objective, theta: None,
    "keep": lambda objective, theta: objective.keep_sites(),
    "forget": lambda objective, theta: objective.forget_sites(),
    "nodes": lambda objective, theta: objective.use_time_level(1 - objective.time_level),
    "loose": lambda objective, theta: objective.sums(theta, tolerance=0.1),
}


@cache
def late_fit():
    data = cohort(n=60, late=True)
    return fitted_model_of(joint(visits=data.visits, deaths=data.deaths).fit("gva"))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.tuples(*map(st.sampled_from, (list(CHANGES), list(QUESTIONS), [1.0, 0.8]))), min_size=2, max_size=6))
def test_an_answer_does_not_depend_on_what_was_asked_before(history):
    fit = late_fit()
    objective = fit.problem.objective()
    objective.use_tolerance(1e-16)
    for change, question, scale in history:
        theta = scale * fit.maximum.theta
        CHANGES[change](objective, theta)
        fresh = fit.problem.objective()
        fresh.use_tolerance(1e-16)
        fresh.use_time_level(objective.time_level)
        assert_allclose(QUESTIONS[question](objective, theta), QUESTIONS[question](fresh, theta), rtol=1e-6, atol=1e-5)


def test_the_hessian_and_scores_of_the_last_point_solve_nothing(monkeypatch):
    fit = late_fit()
    objective = fit.problem.objective(fit.maximum)
    objective.evaluate(fit.maximum.theta)
    objective.keep_sites()
    monkeypatch.setattr(integral, "call_kernel", lambda *arguments, **options: pytest.fail("It was evaluated again."))
    objective.score_covariance(fit.maximum.theta)
    objective.hessian(fit.maximum.theta)


def test_steps_by_the_scores_reach_the_maximum_that_hessians_do(monkeypatch):
    by_scores = joint().fit("gva")
    monkeypatch.setattr("jointva.estimation.schedule._SCORE_ROUNDS", 0)
    assert_same_fit(by_scores, joint().fit("gva"))


def test_the_scores_never_have_the_last_word():
    schedule = CurvatureSchedule(starts_with_scores=True)
    schedule.begin_round_from_scores(gain=50.0)
    schedule.count_step(50.0, 0.01, hessian_is_cheap=False)
    assert schedule.is_due
    assert not schedule.scores_will_do


@pytest.mark.parametrize(("least_information", "goes_on"), [(5.0, True), (1e-3, False), (-5.0, False)])
def test_a_round_goes_on_only_under_a_firm_hessian(least_information, goes_on):
    schedule = CurvatureSchedule(starts_with_scores=False)
    schedule.begin_round(np.array([least_information, 100.0]), is_approximate=False, n_steps=1)
    schedule.count_step(1.0, 0.01, hessian_is_cheap=False)
    assert schedule.is_due != goes_on


@pytest.mark.parametrize("n", [130, 160, 250, 312])
def test_a_flat_ridge_is_not_taken_for_a_maximum_at_infinity(n):
    first_visits = jv.datasets.load_pbc2().drop_duplicates("id").head(n)
    with pytest.warns(jv.ConvergenceWarning, match="do not determine"):
        jv.JointModel("albumin ~ age + (1 | id)", None, first_visits, time="year").fit()
