"""The check of proportional hazards, against survival's cox.zph, and against fits that have the product with time."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from small_cohort import cohort
from small_models import DATA, joint, joint_fit
from time_scales import few_late_events

import jointva as jv

PATIENTS = jv.datasets.load_pbc2().drop_duplicates("id")

# From R's survival 3.5.3: cox.zph(coxph(Surv(years, status2) ~ ...), transform =)$table[, "chisq"]
# R's own "rank" counts censored times too, so ours was given to it as ecdf(years[status2 == 1]).
ZPH_TERMS = ["age", "sex", "log(serBilir)", "log(prothrombin)", "albumin", "edema"]
ZPH = {
    "rank": [0.100029, 0.292479, 0.070426, 3.135783, 2.420328, 6.086069, 8.545198],
    "identity": [0.026011, 0.399759, 0.164160, 1.547967, 3.141863, 5.180105, 7.222491],
    "log": [0.49432, 0.45962, 0.19218, 4.27125, 3.21454, 8.42882, 11.44210],
}


def survival(terms, data=PATIENTS, baseline=None, weights=None, **options):
    event = jv.Event(f"Surv(years, status2) ~ {terms}", baseline=baseline)
    return jv.JointModel(events={"death": event}, data=data, time="year", id="id", weights=weights).fit(**options)


@pytest.mark.parametrize("transform", ZPH)
def test_without_markers_it_is_close_to_cox_zph(transform):
    """The baseline is a spline here and free there, so the two are near but not equal. The scale is that of z."""
    table = survival(" + ".join(ZPH_TERMS)).check_proportional_hazards(transform=transform).loc["death"]
    assert list(table.index) == [*ZPH_TERMS, "GLOBAL"]
    assert list(table["df"]) == [1, 1, 1, 1, 1, 2, 7]
    np.testing.assert_allclose(np.sqrt(table["statistic"]), np.sqrt(ZPH[transform]), atol=0.15)


def gompertz_score_test(fit, weights, clusters):
    """The test of age's product with time in the hazard exp(a + b age + c t), from the definition."""
    nodes, node_weights = np.polynomial.legendre.leggauss(30)
    age, years, died = (PATIENTS[column].to_numpy(float)[:, None] for column in ("age", "years", "status2"))

    def columns(t):
        return np.stack(np.broadcast_arrays(1.0, age, t, age * t), axis=-1)

    at_nodes = columns(years * (nodes + 1) / 2)
    coefficients = [*fit.params["death"][["Intercept", "age", "year"]], 0]
    mass = np.exp(at_nodes @ coefficients) * years * node_weights / 2
    scores = weights[:, None] * (died * columns(years)[:, 0] - np.einsum("ij,ijk->ik", mass, at_nodes))
    information = np.einsum("i,ij,ijk,ijl->kl", weights, mass, at_nodes, at_nodes)

    direction = np.append(-np.linalg.solve(information[:3, :3], information[:3, 3]), 1)
    efficient = scores @ direction
    if clusters is None:
        return efficient.sum() ** 2 / (direction @ information @ direction)
    return efficient.sum() ** 2 / np.sum(pd.Series(efficient).groupby(clusters).sum() ** 2)


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust", "cluster"])
def test_weights_and_sandwiches_against_the_definition(cov_type):
    data = PATIENTS.assign(w=1.0 + PATIENTS["id"] % 3, site=PATIENTS["id"] % 25)
    fit = survival("age", data, "gompertz", "w", cov_type=cov_type, groups="site" if cov_type == "cluster" else None)
    clusters = {"nonrobust": None, "robust": data["id"].to_numpy(), "cluster": data["site"].to_numpy()}[cov_type]
    found = fit.check_proportional_hazards(transform="identity").loc[("death", "age"), "statistic"]
    assert found == pytest.approx(gompertz_score_test(fit, data["w"].to_numpy(), clusters), rel=5e-3)


@pytest.mark.parametrize(
    ("term", "likelihood", "is_late"), [("x", "gva", False), ("value(a)", "exact", False), ("value(a)", "gva", True)]
)
def test_in_a_joint_model_it_is_the_profiles_slope_against_its_curvature(term, likelihood, is_late):
    data = cohort(late=True) if is_late else DATA
    tables = {"marker": "t + (t | id)", "visits": data.visits, "deaths": data.deaths}
    fit = joint(event="x + t + value(a)", **tables).fit(likelihood)
    larger = joint(event=f"x + t + value(a) + {term}:t", **tables)
    key = larger.fit(likelihood).params.index.difference(fit.params.index).item()

    step = 0.03
    below, at_zero, above = (larger.fit(likelihood, fixed={key: h}, tol=1e-10).llf for h in (-step, 0, step))
    expected = ((above - below) / 2) ** 2 / (2 * at_zero - above - below)
    found = fit.check_proportional_hazards(transform="identity").loc[("death", term), "statistic"]
    assert found == pytest.approx(expected, rel=0.02)


@settings(max_examples=5)
@given(st.floats(-500, 500), st.floats(0.01, 400), st.sampled_from(["rank", "identity", "log"]))
def test_units_and_a_covariates_zero_do_not_matter(shift, unit, transform):
    moved = PATIENTS.assign(age=PATIENTS["age"] + shift, years=PATIENTS["years"] * unit)
    plain, other = (
        survival("age + edema", data, "constant").check_proportional_hazards(transform=transform)
        for data in (PATIENTS, moved)
    )
    np.testing.assert_allclose(other["statistic"], plain["statistic"], rtol=0.01, atol=1e-3)


def trial(drift, seed, n=300):
    """A Gompertz hazard in each arm, whose log ratio is -0.5 at time 1 and has this slope."""
    rng = np.random.default_rng(seed)
    arm = np.arange(n) % 2
    level = 0.3 * np.exp(arm * (-0.5 - drift))
    slope = 0.1 + drift * arm
    t = np.log1p(slope * rng.exponential(size=n) / level) / slope
    return pd.DataFrame({"id": np.arange(n), "arm": arm, "years": np.minimum(t, 4), "status2": t < 4})


def test_size_and_power():
    def pvalues(drift, n_trials):
        fits = (survival("arm", trial(drift, seed), "gompertz") for seed in range(n_trials))
        return np.array([fit.check_proportional_hazards()["pvalue"].iloc[0] for fit in fits])

    assert stats.kstest(pvalues(0.0, 60), "uniform").pvalue > 0.01
    assert np.mean(pvalues(0.7, 10) < 0.05) >= 0.8


@pytest.mark.parametrize("baseline", [None, "penalised", "weibull", "gompertz"])
def test_the_advice_gives_a_model_in_which_the_term_varies(baseline):
    data = trial(0.7, 1, n=600).assign(arm=lambda table: np.where(table["arm"], "new", "old"))
    note = survival("arm", data, baseline).check_proportional_hazards().loc[("death", "arm"), "note"]
    addition = note.removeprefix("add ").removesuffix(" to the formula")
    mended = survival(f"arm + {addition}", data, baseline)
    assert "already varies" in mended.check_proportional_hazards().loc[("death", "arm"), "note"]
    early, late = mended.contrast("death", changes={"arm": ["old", "new"]}, times=[0.5, 3])["estimate"]
    assert early < 0 < late


def test_the_advice_for_an_implied_association_keeps_the_others():
    markers = {"a": "a ~ t + (1 | id)", "b": "b ~ t + (1 | id)"}

    def fitted(terms):
        death = {"death": f"Surv(start, stop, event) ~ {terms}"}
        return jv.JointModel(markers, death, DATA.visits, DATA.deaths, time="t").fit("gva", hessian=None)

    note = fitted("x").check_proportional_hazards(alpha=0.999999).loc[("death", "value(a)"), "note"]
    assert note == "add value(a) + value(b) + value(a):t to the formula"


def test_the_advice_for_an_association_lets_the_hazard_absorb_the_markers_mean():
    note = joint_fit().check_proportional_hazards(alpha=0.999999).loc[("death", "value(a)"), "note"]
    assert note == "add value(a) + value(a):t + x:t to the formula"
    assert joint(event="x + t + value(a) + value(a):t + x:t").fit().converged  # and does not warn


def test_each_event_has_its_rows():
    events = {
        "death": "Surv(start, stop, event) ~ x + strata(g)",
        "dropout": jv.Event("Surv(start, stop, event) ~ 1", DATA.dropouts, linked=False),
        "relapse": jv.Event("Surv(start, stop, event) ~ x + (1 | id)", DATA.relapses, recurrent=True, timescale="gap"),
    }
    fit = jv.JointModel("a ~ t + (1 | id)", events, DATA.visits, DATA.deaths, time="t").fit()
    table = fit.check_proportional_hazards()
    assert table["df"].to_dict() == {
        **{(event, term): 1 for event in ("death", "relapse") for term in ("x", "value(a)")},
        ("death", "GLOBAL"): 2,
        ("dropout", "GLOBAL"): 0,
        ("relapse", "GLOBAL"): 2,
    }
    assert table.drop("dropout")["pvalue"].between(0, 1).all()
    pd.testing.assert_frame_equal(fit.check_proportional_hazards("relapse"), table.loc[["relapse"]])


def test_a_saved_fit_needs_its_data(tmp_path):
    joint_fit().save(tmp_path / "whole.jva", include_data=True)
    found = jv.load(tmp_path / "whole.jva").check_proportional_hazards()
    pd.testing.assert_frame_equal(found, joint_fit().check_proportional_hazards(), rtol=1e-3)
    joint_fit().save(tmp_path / "bare.jva")
    with pytest.raises(jv.JointVAError, match="saved without"):
        jv.load(tmp_path / "bare.jva").check_proportional_hazards()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": "a"}, "no event 'a'"),
        ({"transform": "km"}, "Use 'rank'"),
        ({"transform": "x"}, "one term in 't'"),
        ({"transform": np.log}, "takes text"),
        ({"transform": "I(t > 100)"}, "transform="),
        ({"alpha": 5}, "alpha"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jv.JointVAError, match=message):
        joint_fit().check_proportional_hazards(**options)


def test_an_information_near_zero_does_not_inflate_a_statistic():
    """Divided by the observed information, the score of trt would give 21.6. The likelihood ratio of trt:t is 11.9."""
    statistics = few_late_events.trial(5).model().fit().check_proportional_hazards().loc["d", "statistic"]
    assert statistics["trt"] < 11.9
    assert statistics["GLOBAL"] == statistics.max()
