"""Fits whose numerics are hard: extreme starts and counts, and several maxima."""

import numpy as np
import pytest
from small_models import DATA, assert_same_fit, joint, joint_fit

import jointva as jv


@pytest.mark.parametrize("association", [25.0, -40.0])
def test_a_start_at_which_the_hazard_overflows(association):
    assert_same_fit(joint().fit(start={"value(a)": association}), joint_fit())


@pytest.mark.parametrize("size", [1e4, 1e6])
def test_huge_counts(size):
    """They measure each subject's level without error, so its variance is that of the levels."""
    means = size * np.exp(0.2 * DATA.visits["t"] + np.cos(DATA.visits["id"]))
    visits = DATA.visits.assign(y=np.random.default_rng(0).poisson(means))
    fit = jv.JointModel(jv.Marker("y ~ t + (1 | id)", family="poisson"), data=visits, time="t").fit()
    assert fit.cov_re.iloc[0, 0] == pytest.approx(np.cos(DATA.deaths["id"]).var(ddof=0), abs=0.002)


@pytest.mark.filterwarnings("ignore::jointva.SingularFitWarning", "ignore::jointva.ApproximationWarning")
def test_a_higher_maximum_is_found_and_the_other_named(monkeypatch):
    """The slopes vary little and are measured badly, so their associations can have either sign."""
    markers = {name: f"{name} ~ t + (t | id)" for name in "ab"}
    params = {name: {"Intercept": 0.0, "t": 0.0} for name in "ab"}
    params["death"] = {"Intercept": -1.5, "slope(a)": 2.0, "slope(b)": 0.0}
    event = jv.Event("Surv(stop, death) ~ slope(a) + slope(b)", baseline="constant")
    variances = {"cov_re": np.diag([1, 0.1, 1, 0.1]), "cov_resid": 0.5 * np.eye(2)}
    model = jv.simulate(
        markers, {"death": event}, time="t", params=params, n=60, visits=1.0, censoring=4, seed=48, **variances
    ).model()
    near_the_lower = {("death", "slope(b)"): -3.0}
    with pytest.warns(jv.ConvergenceWarning, match="another maximum, only 0.81 lower"):
        fit = model.fit("gva", start=near_the_lower)
    with pytest.warns(jv.ConvergenceWarning, match="another maximum, only 0.81 lower"):
        assert model.fit("gva").llf == pytest.approx(fit.llf, abs=1e-4)
    monkeypatch.setattr("jointva.estimation.fit.rival_maxima", lambda *arguments: [])
    assert fit.llf - model.fit("gva", start=near_the_lower).llf == pytest.approx(0.813, abs=0.001)


@pytest.mark.filterwarnings("ignore::jointva.ApproximationWarning")
@pytest.mark.parametrize("count", ["platelets", "alkaline", "I(100 * alkaline)"])
@pytest.mark.parametrize("sign", ["spiders", "ascites"])
def test_large_counts_beside_a_binary_marker(count, sign):
    """With independent random effects the joint bound is the sum of the two markers' own."""
    pbc2 = jv.datasets.load_pbc2()
    markers = [
        jv.Marker(f"{count} ~ year + (year | id)", family="poisson"),
        jv.Marker(f"I({sign} == 'Yes') ~ year + (year | id)", family="binomial"),
    ]
    alone = [jv.JointModel(marker, data=pbc2, time="year").fit("gva") for marker in markers]
    independent = jv.JointModel(markers, data=pbc2, time="year", cov_re="blocks").fit("gva")
    assert independent.llf == pytest.approx(alone[0].llf + alone[1].llf, abs=1e-4)
    np.testing.assert_allclose(independent.bse, np.append(alone[0].bse, alone[1].bse), rtol=1e-3)
    correlated = jv.JointModel(markers, data=pbc2, time="year").fit("gva")
    assert correlated.converged
    assert np.isfinite(correlated.bse).all()
    assert correlated.llf > independent.llf
