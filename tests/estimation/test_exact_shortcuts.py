"""Each shortcut of the exact likelihood, against the long way."""

import numpy as np
import pytest
from extensions.support import FAMILIES, cohort
from hypothesis import given, settings
from hypothesis import strategies as st

import jointva as jv
from jointva.estimation.accuracy import sums_around_sites
from jointva.estimation.objective import Objective
from jointva.estimation.start import default_start
from jointva.kernels import records
from jointva.quadrature import grid_search, rules
from jointva.quadrature.rules import QuadratureSpec

RULE = QuadratureSpec(((3, 1, 0, 0), (1, 2, 1, 0), (0, 0, 1, 1), (0, 3, 0, 0)))


def model_with(name, n=20, random="(t | id)", link=None):
    visits, deaths = cohort(n=n)
    left, options, _ = FAMILIES[name]
    markers = {"a": "a ~ t + (t | id)", "y": jv.Marker(f"{left} t + x + {random}", link=link, **options)}
    return jv.JointModel(markers, {"death": jv.Event("Surv(start, stop, event) ~ x + t", deaths)}, visits, time="t")


def objective_and_theta(model, intercept=0.0, spread=1.0):
    """A point with strong associations, at which the other marker's linear predictor is moved and spread out."""
    layout = model._prepared.layout
    objective = Objective(model._prepared.design, layout, 1)
    objective.use_tolerance(1e-18)
    theta = default_start(objective)
    theta[layout.alpha] = 0.6
    theta[layout.psi] *= spread
    theta[layout.beta.stop - 3] += intercept
    return objective, theta


@pytest.mark.parametrize("name", ["successes", "ordinal"])
def test_rows_and_columns_give_what_separate_points_do(name, monkeypatch):
    objective, theta = objective_and_theta(model_with(name))
    assert (RULE.rule.grids[:, 3] >= 0).any()
    expected = objective.sums(theta, main=RULE)

    def without_rows(*arguments, with_rows=rules.product_grid):
        grid = with_rows(*arguments)
        return rules.Grid(grid.points, grid.log_weights, np.zeros_like(grid.columns), grid.resolution)

    monkeypatch.setattr(rules, "product_grid", without_rows)
    monkeypatch.setattr(rules, "sparse_rule", rules.sparse_rule.__wrapped__)
    assert (RULE.rule.grids[:, 3] < 0).all()
    np.testing.assert_allclose(objective.sums(theta, main=RULE), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(("intercept", "spread"), [(0.0, 1.0), (25.0, 1.0), (-400.0, 1.0), (2.0, 20.0)])
def test_the_logit_in_closed_form_agrees_with_the_formulas_for_any_link(intercept, spread, monkeypatch):
    objective, theta = objective_and_theta(model_with("successes"), intercept, spread)
    closed_form = objective.sums(theta, main=RULE)
    monkeypatch.setitem(records.DENSITIES, "binomial", records.DENSITIES["binomial"]._replace(link="another"))
    objective, _ = objective_and_theta(model_with("successes", link="logit"))
    assert np.isfinite(closed_form).all()
    np.testing.assert_allclose(objective.sums(theta, main=RULE), closed_form, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("name", ["successes", "beta"])
def test_sites_that_are_kept_need_no_second_solving(name):
    objective, theta = objective_and_theta(model_with(name))
    expected = objective.sums(theta, main=RULE)
    objective.sums(theta)
    objective.keep_sites()
    np.testing.assert_allclose(sums_around_sites(objective, theta, None, RULE), expected, rtol=1e-7, atol=1e-7)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 3), st.integers(0, 2)), min_size=1, max_size=6))
def test_filling_in_keeps_every_grid_and_adds_no_points(indices):
    filled = rules.filled_in(tuple(indices))
    assert rules.with_coarser(filled) >= rules.with_coarser(indices)
    assert rules.count_points(filled) == len(rules.sparse_rule(filled).points)
    assert rules.count_points(filled) <= len(rules.sparse_rule(tuple(indices)).points)


@pytest.mark.parametrize("seed", range(4))
def test_forecasts_spare_grids_and_leave_the_rule_as_it_was(seed, monkeypatch):
    """The integrand is exp(-sum exp(a'z)), for a few vectors a of falling entries."""
    slopes = np.random.default_rng(seed).normal(size=(4, 6)) * np.array([0.5, 0.3, 0.1, 0.03])[:, None]
    tried = []

    def evaluate(rule):
        tried.append(rule)
        grid = rules.product_grid(rule.indices[0])
        masses = np.exp(grid.points @ slopes)
        weights = np.exp(grid.log_weights - 0.2 * masses.sum(axis=1))
        return np.append(np.log(weights.sum()), weights @ masses / weights.sum())

    def choose():
        tried.clear()
        rule = grid_search.choose_rule(evaluate, lambda change: np.linalg.norm(change) / 1e-4, 4, ranked=False)
        return rule, len(tried)

    rule, n_tried = choose()
    monkeypatch.setattr(grid_search, "_FAR_WITHIN", 0.0)
    full_rule, n_all = choose()
    assert n_tried < n_all
    assert rule.indices == full_rule.indices
    assert rule.error == pytest.approx(full_rule.error, rel=0.3)


def test_standard_errors_with_a_binomial_marker_agree_with_richardson():
    model = model_with("successes", n=120, random="(1 | id)")
    fit = model.fit("exact")
    slow = model.fit("exact", hessian="richardson")
    np.testing.assert_allclose(fit.bse, slow.bse, rtol=3e-3)
    np.testing.assert_allclose(fit.variance_components()["se"], slow.variance_components()["se"], rtol=5e-3)
