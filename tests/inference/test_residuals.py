"""Fitted values and residuals, against other software, closed forms and the oracle."""

from functools import cache

import numpy as np
import oracle
import pandas as pd
import pytest
from extensions import support
from oracle_shapes import SHAPES, fitted
from scipy import integrate, stats
from small_cohort import cohort
from small_models import DATA, joint, joint_fit

import jointva as jv
from jointva.design import build

pytestmark = pytest.mark.filterwarnings("ignore::jointva.SingularFitWarning")
KINDS = ["marginal", "conditional", "standardised", "martingale", "cox-snell"]
PBC2, ROWS = jv.datasets.load_pbc2().query("id <= 100"), [0, 1, 11, 299]
VISITS, DEATHS = support.cohort()


def test_gaussian_marker_against_lme4():
    fit = jv.JointModel({"y": "log(serBilir) ~ year + (year | id)"}, data=PBC2, time="year").fit()
    # lme4 1.1-31: fitted(m), predict(m, re.form = NA) and residuals(m, scaled = TRUE), with REML = FALSE
    np.testing.assert_allclose(fit.fitted()["y"][ROWS], [2.639535, 2.840040, 0.219151, 2.052212], atol=1e-4)
    np.testing.assert_allclose(fit.fitted("marginal")["y"][ROWS], [0.604863, 0.712626, 0.604863, 2.480610], atol=1e-4)
    standardised = fit.residuals("standardised")["y"]
    np.testing.assert_allclose(standardised[ROWS], [0.093370, 0.589858, 0.316477, -1.361302], atol=1e-4)
    for kind in ("marginal", "conditional"):
        np.testing.assert_allclose((fit.fitted(kind) + fit.residuals(kind))["y"], np.log(PBC2["serBilir"]), atol=1e-12)


def test_counts_against_lme4():
    fit = jv.JointModel(jv.Marker("platelets ~ year + (1 | id)", family="poisson"), data=PBC2, time="year").fit()
    # lme4 1.1-31: fitted(m) and residuals(m, "pearson"). It uses modes, which exceed means by 1 / (2 total count).
    np.testing.assert_allclose(fit.fitted()["platelets"][ROWS], [189.3149, 184.9162, 137.7694, 138.8874], rtol=2e-3)
    standardised = fit.residuals("standardised")["platelets"]
    np.testing.assert_allclose(standardised[ROWS], [0.049792, -0.140916, 1.127209, 1.367204], atol=0.03)
    assert standardised.isna().equals(PBC2["platelets"].isna())
    mean = np.exp(fit.params.iloc[0] + fit.params.iloc[1] * PBC2["year"] + fit.cov_re.iloc[0, 0] / 2)
    np.testing.assert_allclose(fit.fitted("marginal")["platelets"], mean.where(standardised.notna()), rtol=1e-10)


@pytest.mark.parametrize("name", [name for name in support.FAMILIES if name != "log_assay"])
def test_means_and_variances_are_those_of_the_familys_density(name):
    marker, plain = support.family_marker(name, VISITS)
    fit = jv.JointModel({name: marker}, time="t").fit()
    own, row = oracle.Values.of(fit).of_part(name), VISITS.iloc[7].to_dict() | {"Intercept": 1.0}
    density = plain.family({label: np.array([value]) for label, value in row.items()}, own)
    top = {"binary": 1, "successes": row["successes"] + row["failures"], "ordinal": 3}.get(name, 3000)

    def moment(b, power=1):
        eta = row.get(plain.offset, 0) + sum(own[term] * row[term] for term in plain.fixed) + b
        if name in ("gamma", "beta"):
            end = 1 if name == "beta" else np.inf
            return integrate.quad(lambda y: y**power * np.exp(density(y, eta)), 0, end, epsabs=1e-6, epsrel=1e-6)[0]
        return np.exp(density(np.arange(top + 1), eta)).ravel() @ np.arange(top + 1) ** power

    b = fit.random_effects.loc[row["id"]].iloc[0]
    mean, (z, weights) = moment(b), np.polynomial.hermite_e.hermegauss(7)
    assert fit.fitted()[name][7] == pytest.approx(mean, rel=1e-5)
    expected = (row[name] - mean) / np.sqrt(moment(b, 2) - mean**2)
    assert fit.residuals("standardised")[name][7] == pytest.approx(expected, abs=1e-4)
    marginal = np.average([moment(own * fit.cov_re.iloc[0, 0] ** 0.5) for own in z], weights=weights)
    assert fit.residuals("marginal")[name][7] == pytest.approx(row[name] - marginal, abs=1e-3)


@pytest.mark.parametrize(("response", "sign"), [("log(assay)", 1), ("log(1 / assay)", -1)])
@pytest.mark.parametrize("kind", ["marginal", "conditional"])
def test_below_a_detection_limit_it_is_the_mean_of_the_tail(response, sign, kind):
    markers = {"a": "a ~ t + (1 | id)", "y": jv.Marker(f"{response} ~ t + (1 | id)", detection_limit=support.LIMIT)}
    fit = jv.JointModel(markers, data=VISITS, time="t").fit()
    sd = np.sqrt(fit.cov_resid.loc["y", "y"] + (kind == "marginal") * fit.cov_re.iloc[1, 1])
    plain = VISITS["log_assay"] - sign * fit.fitted(kind)["y"]
    expected = np.where(VISITS["assay"] > support.LIMIT, plain, stats.truncnorm.mean(-np.inf, plain / sd, 0, sd))
    np.testing.assert_allclose(sign * fit.residuals(kind)["y"], expected, atol=1e-9)


@pytest.mark.oldest
def test_martingale_residuals_against_lifelines():
    lifelines = pytest.importorskip("lifelines")
    table = DEATHS[["stop", "event", "x"]]
    peer = lifelines.WeibullAFTFitter().fit(table, "stop", "event")
    expected = np.diag(peer.predict_cumulative_hazard(table, times=table["stop"]).loc[table["stop"]])
    fit = jv.JointModel(events="Surv(stop, event) ~ x + log(t)", data=table, time="t").fit()
    np.testing.assert_allclose(fit.residuals("cox-snell")["event"], expected, rtol=1e-3)
    np.testing.assert_allclose(fit.residuals("martingale")["event"], table["event"] - expected, atol=2e-3)


@pytest.mark.parametrize("name", SHAPES)
def test_every_shape_against_the_oracle(name):
    fit, plain = fitted(name)
    values, means, covariances = oracle.Values.of(fit), fit.random_effects, fit.random_effects_cov
    for marker in plain.markers:
        found = fit.fitted()[marker.name].dropna()
        rows = marker.data.loc[found.index]
        eta, m = plain._predictor(marker, {label: rows[label].to_numpy() for label in rows}, values)
        assert len(found) == marker.data[marker.name].count()
        np.testing.assert_allclose(found, eta + (m * means.loc[rows["id"]].to_numpy()).sum(axis=1), atol=1e-9)
    for event in plain.events:
        found, rows = fit.residuals("martingale")[event.name], event.data.sort_values("start")
        for label, row in rows.assign(place=rows.groupby("id").cumcount()).iloc[::5].iterrows():
            own, subject = oracle.Integrand(np.eye(len(values.psi))), row["id"]
            plain.add_exposure(own, event, subject, int(row["place"]), row["start"], row["stop"], values)
            spread = (own.rows @ covariances[subject].to_numpy() * own.rows).sum(axis=1)
            hazard = np.exp(own.offsets + own.rows @ means.loc[subject].to_numpy() + spread / 2).sum()
            assert found[label] == pytest.approx(row["event"] - hazard, abs=1e-3)


def test_martingale_residuals_sum_to_zero_in_each_stratum_and_against_each_covariate():
    events = {
        "death": jv.Event("Surv(start, stop, event) ~ w + strata(g)", DATA.split, baseline="penalised"),
        "relapse": jv.Event(
            "Surv(start, stop, event) ~ x + log(t) + (1 | id)", DATA.relapses, recurrent=True, timescale="gap"
        ),
    }
    residuals = jv.JointModel("a ~ t + (t | id)", events, DATA.visits, time="t").fit().residuals("martingale")
    for name, table, covariate in (
        ("death", DATA.split, "g"),
        ("death", DATA.split, "w"),
        ("relapse", DATA.relapses, "x"),
    ):
        assert residuals[name].sum() == pytest.approx(0, abs=5e-3)
        assert residuals[name] @ table[covariate] == pytest.approx(0, abs=5e-3)


def test_an_exact_fit_averages_over_the_bounds_normal_at_its_own_estimates():
    table = DATA.relapses
    relapse = jv.Event("Surv(start, stop, event) ~ (1 | id)", recurrent=True, baseline="constant")
    fit = jv.JointModel(events={"e": relapse}, data=table, time="t").fit("exact")
    plain = oracle.Model([], [oracle.Event("e", table, ["Intercept"], frailty=True, conditioned=False)])
    _, means, covariances = plain.evaluate(oracle.Values.of(fit), 1)
    rates = pd.Series(np.exp(fit.params.iloc[0] + means[:, 0] + covariances[:, 0, 0] / 2), plain.ids)
    expected = table["id"].map(rates) * (table["stop"] - table["start"])
    np.testing.assert_allclose(fit.residuals("cox-snell")["e"], expected, rtol=1e-4)
    assert abs(fit.residuals("martingale")["e"].sum()) < 0.001 * table["event"].sum()


def yearly(deaths):
    """Until censoring begins, at two years, events are seen only at yearly visits."""
    hidden = (deaths["event"] == 1) & (deaths["stop"] < 2)
    left = deaths["stop"].mask(hidden, np.floor(deaths["stop"]))
    return deaths.assign(left=left, right=(left + hidden).where(deaths["event"] == 1))


def test_an_interval_gives_the_expected_hazard_up_to_its_event():
    table = yearly(DEATHS)
    death = jv.Event("Surv(left, right, type='interval2') ~ x", baseline="constant")
    fit = jv.JointModel(events={"e": death}, data=table, time="t").fit()
    rate = np.exp(fit.params.iloc[0] + fit.params.iloc[1] * table["x"])
    expected = rate * table["left"] + (table["right"] > table["left"]) * stats.truncexpon.mean(rate)
    np.testing.assert_allclose(fit.residuals("cox-snell")["e"], expected, rtol=1e-8)
    assert fit.residuals("martingale")["e"].sum() == pytest.approx(0, abs=1e-4)


def test_intervals_with_a_random_intercept_sum_to_zero():
    death = "Surv(left, right, type='interval2') ~ x + t"
    fit = jv.JointModel("a ~ t + (1 | id)", {"e": death}, VISITS, yearly(DEATHS), time="t").fit()
    assert fit.residuals("martingale")["e"].sum() == pytest.approx(0, abs=1e-3)


@cache
def large_fit(outcome):
    visits, deaths = support.cohort(3000, late="start" in outcome)
    markers = {"a": "a ~ t + (t | id)", "y": jv.Marker("log(assay) ~ t + x + (1 | id)", detection_limit=support.LIMIT)}
    death = jv.Event(f"{outcome} ~ x", baseline="constant")
    return jv.JointModel(markers, {"e": death}, visits, yearly(deaths), time="t").fit(), deaths["event"].to_numpy()


def distance_from_unit_exponential(residuals, status):
    """In standard errors: the events in each of some ranges, against the time at risk there."""
    edges = np.array([0, 0.1, 0.25, 0.5, 1, 2, 50])
    expected = np.diff(np.minimum(residuals.to_numpy()[:, None], edges).sum(axis=0))
    return np.abs((np.histogram(residuals[status == 1], edges)[0] - expected) / np.sqrt(expected)).max()


def test_cox_snell_residuals_under_a_frailty_are_exponential_only_if_drawn():
    table = cohort(600).relapses
    relapse = jv.Event("Surv(start, stop, event) ~ t + (1 | id)", recurrent=True)
    fit = jv.JointModel(events={"e": relapse}, data=table, time="t").fit()
    drawn, averaged = (fit.residuals("cox-snell", seed=seed)["e"] for seed in (1, None))
    assert distance_from_unit_exponential(drawn, table["event"]) < 3
    assert distance_from_unit_exponential(averaged, table["event"]) > 3


@pytest.mark.parametrize("outcome", ["Surv(start, stop, event)", "Surv(left, right, type='interval2')"])
def test_drawn_residuals_have_their_nominal_distributions(outcome):
    fit, status = large_fit(outcome)
    assert distance_from_unit_exponential(fit.residuals("cox-snell", seed=1)["e"], status) < 3
    for name, drawn in fit.residuals("standardised", seed=1).items():
        assert stats.kstest(drawn, "norm").pvalue > 0.01
        assert fit.residuals("standardised")[name].std() < 0.95


def test_a_seed_repeats_its_draw():
    first, again, other = (joint_fit().residuals("cox-snell", seed=seed) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize("kind", KINDS)
def test_rows_keep_their_labels_and_order(kind):
    def shuffled(table):
        return table.sample(frac=1, random_state=0)

    def relabelled(table):
        return table.set_axis(pd.MultiIndex.from_arrays([table["g"], table["x"] > 0]))

    tables = shuffled(DATA.visits), shuffled(DATA.deaths)
    found = joint(visits=relabelled(tables[0]), deaths=relabelled(tables[1])).fit().residuals(kind)
    table = tables[kind in KINDS[3:]]
    assert found.index.equals(relabelled(table).index)
    np.testing.assert_allclose(found, joint_fit().residuals(kind).loc[table.index], atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_a_cohort_in_many_pieces_gives_the_same(kind, monkeypatch):
    expected = joint_fit().residuals(kind, seed=1)
    monkeypatch.setattr(build, "_ROWS_IN_A_SHARD", 70)
    np.testing.assert_allclose(joint().fit().residuals(kind, seed=1), expected, atol=1e-4)


def test_rows_that_were_not_used_are_nan():
    visits, deaths = (table.assign(x=table["x"].mask(table["id"] == 2)) for table in (DATA.visits, DATA.deaths))
    with pytest.warns(jv.DataWarning):
        fit = joint(visits=visits, deaths=deaths).fit()
    np.testing.assert_array_equal(fit.residuals()["a"].isna(), visits[["a", "x"]].isna().any(axis=1))
    np.testing.assert_array_equal(fit.residuals("martingale")["death"].isna(), deaths["id"] == 2)


def test_a_long_table_has_each_event_on_the_subjects_first_row():
    long = PBC2.sample(frac=1, random_state=0)
    fit = jv.JointModel("albumin ~ year + (1 | id)", {"e": "Surv(years, status2) ~ age"}, long, time="year").fit()
    residuals = fit.residuals("martingale")["e"]
    np.testing.assert_array_equal(residuals.isna(), long["id"].duplicated())
    assert residuals.sum() == pytest.approx(0, abs=5e-3)


def test_tables_with_different_rows_give_a_series_each():
    fit = jv.JointModel(
        [jv.Marker("a ~ t + (1 | id)", DATA.visits), "c ~ (1 | id)"], data=DATA.extra[5:], time="t"
    ).fit()
    found = fit.residuals()
    assert found["a"].index.equals(DATA.visits.index)
    assert found["c"].index.equals(DATA.extra.index[5:])


def test_spellings():
    assert joint_fit().residuals("standardized").equals(joint_fit().residuals("standardised"))
    assert joint_fit().residuals("Cox-Snell").equals(joint_fit().residuals("cox_snell"))


def test_refusals():
    markers = jv.JointModel("a ~ t + (1 | id)", data=VISITS, time="t").fit()
    events = jv.JointModel(events="Surv(stop, event) ~ x", data=DEATHS, time="t").fit()
    for call, message in [
        (lambda: markers.residuals("martingal"), "Did you mean 'martingale'"),
        (lambda: markers.fitted("standardised"), "is not known"),
        (lambda: markers.residuals("martingale"), "is for events, and the model has none"),
        (lambda: markers.residuals(seed="a"), "seed="),
        (events.residuals, "is for markers, and the model has none"),
    ]:
        with pytest.raises(jv.FormulaError, match=message):
            call()
