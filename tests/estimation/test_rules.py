"""The rules over the random effects: sparse grids and quasi-random points."""

import numpy as np
import pytest
from reference_cases import assert_matches_case, fit_case
from small_cohort import cohort

import jointva as jv
from jointva.api.results import fitted_model_of
from jointva.quadrature import grid_search, rules


def test_quasi_random_points_agree_with_the_grid(monkeypatch):
    grid = fit_case("exact_pbc2")
    monkeypatch.setattr(grid_search, "MOST_POINTS", 5)
    monkeypatch.setattr(grid_search, "_FEW_AXES", 0)
    sampled = fit_case("exact_pbc2")
    assert "quasi-random" in str(sampled.summary())
    assert_matches_case(sampled, "exact_pbc2")
    assert abs(sampled.llf - grid.llf) < 3 * (sampled.quadrature_error + grid.quadrature_error)
    np.testing.assert_allclose(sampled.bse, grid.bse, rtol=0.01)


def test_sparse_grid_and_its_hessian_agree_with_a_full_grid_and_richardson():
    data = cohort(n=150)
    events = {
        "death": jv.Event("Surv(start, stop, event) ~ t + value(a)", data.deaths),
        "relapse": jv.Event("Surv(start, stop, event) ~ t + value(a) + (1 | id)", data.relapses, recurrent=True),
    }
    model = jv.JointModel("a ~ t + (t | id)", events, data.visits, time="t")
    fit = model.fit("exact")
    fitted = fitted_model_of(fit)
    objective = fitted.problem.objective(fitted.maximum)
    objective.use_rules(rules.QuadratureSpec(((6, 6, 5),)), objective.entry_rule)
    error = abs(objective.evaluate(fitted.maximum.theta)[0] - fit.llf)
    assert error < max(0.002, 2 * fit.quadrature_error)
    slow = model.fit("exact", hessian="richardson")
    np.testing.assert_allclose(fit.bse, slow.bse, rtol=3e-3)
    np.testing.assert_allclose(fit.variance_components()["se"], slow.variance_components()["se"], rtol=5e-3)


@pytest.mark.parametrize(
    "indices", [((2, 0, 0),), ((3, 0, 0), (1, 1, 0), (0, 0, 2)), ((2, 1, 1), (4, 0, 0), (0, 3, 0))]
)
def test_a_sparse_grid_is_exact_for_a_product(indices):
    """The logarithm of E exp(a'z) is |a|^2 / 2; an axis without nodes contributes nothing."""
    rule = rules.sparse_rule(indices)
    slopes = np.array([0.3, -0.2, 0.1])
    points = rule.points[..., 0]
    log_weights = rule.log_weights[:, 0]
    terms = np.exp(log_weights + points @ slopes[: points.shape[1]])
    total = sum(coefficient * np.log(terms[first:end].sum()) for first, end, coefficient in rule.grids[:, :3])
    assert total == pytest.approx(0.5 * slopes**2 @ np.any(indices, axis=0), abs=1e-6)
