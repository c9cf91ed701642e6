"""psqn finds the profiled solver's maximum, and both cope with hard maximisations."""

import numpy as np
import pytest
from reference_cases import assert_matches_case, fit_case
from small_models import DATA, assert_same_fit, joint

import jointva as jv

CASES = ["events_only", "markers_only", "pbc2_paper", "pbc2_competing", "sim_value", "sim_slope", "sim_delayed"]


@pytest.mark.parametrize("name", [*CASES, "exact_frailty", "family_poisson"])
def test_psqn_agrees_with_reference(name):
    fit = fit_case(name, solver="psqn")
    assert_matches_case(fit, name)
    assert "(psqn)" in str(fit.summary())


def test_psqn_with_fixed_parameters_and_weights():
    model = joint(weights={subject: subject % 3 for subject in DATA.deaths["id"]})
    fixed = {("death", "x"): 0.3, ("a", "cor(Intercept, t)"): 0.2}
    psqn, profiled = (model.fit(solver=solver, fixed=fixed) for solver in ("psqn", "profiled"))
    assert psqn.converged
    assert psqn.llf == pytest.approx(profiled.llf, abs=1e-5)
    np.testing.assert_allclose(psqn.params, profiled.params, atol=1e-3)
    assert psqn.variance_components().loc[("a", "cor(Intercept, t)"), "estimate"] == pytest.approx(0.2)


def test_psqn_does_not_depend_on_the_threads():
    one, two = (fit_case("sim_value", solver="psqn", n_threads=n) for n in (1, 2))
    assert (one.params == two.params).all()


@pytest.mark.parametrize("baseline", ["gompertz", None])
def test_strong_selection_before_entry(baseline):
    """On the age scale, coarse quadratures overstate pbc2's likelihood by 60, and the optimiser can exploit that."""
    pbc2 = jv.datasets.load_pbc2()
    table = pbc2.assign(at=pbc2["age"] + pbc2["year"], exit=pbc2["age"] + pbc2["years"])
    model = jv.JointModel(
        "albumin ~ at + (1 | id)", jv.Event("Surv(age, exit, status2) ~ drug", baseline=baseline), table, time="at"
    )
    fit = model.fit(max_iter=150)
    assert fit.converged
    assert_same_fit(model.fit(start={"value(albumin)": -2.0}), fit, tolerance=0.03)
