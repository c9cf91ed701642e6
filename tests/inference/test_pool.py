"""Pooled fits, against Rubin's rules as the textbooks write them, and against fits with their knots written out."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from small_models import DATA, joint

import jointva as jv
from jointva.inference.pooling.rubin import combine

PATIENTS = jv.datasets.load_pbc2().drop_duplicates("id").reset_index(drop=True)


def by_the_book(estimates, variances, df_complete):
    """Returns the estimate, standard error, degrees of freedom and fraction of missing information."""
    m = len(estimates)
    within = np.mean(variances, axis=0)
    between = np.var(estimates, axis=0, ddof=1)
    increase = (1 + 1 / m) * between / within
    df = (m - 1) * (1 + 1 / increase) ** 2
    if np.isfinite(df_complete).all():
        observed = (df_complete + 1) / (df_complete + 3) * df_complete / (1 + increase)
        df = df * observed / (df + observed)
    fmi = (increase + 2 / (df + 3)) / (increase + 1)
    return np.mean(estimates, axis=0), np.sqrt(within * (1 + increase)), df, fmi


def imputed_patients(m=3):
    """Tables in which a third of the ages differ."""
    rng = np.random.default_rng(1)
    is_missing = rng.random(len(PATIENTS)) < 1 / 3
    return [PATIENTS.assign(age=PATIENTS["age"].mask(is_missing, rng.normal(50, 10, len(PATIENTS)))) for _ in range(m)]


def survival(terms, table, baseline="weibull", **options):
    event = jv.Event(f"Surv(years, status2) ~ {terms}", baseline=baseline)
    return jv.JointModel(events={"death": event}, data=table, time="year", id="id").fit(**options)


def imputed_joint(marker="t + x + (1 | id)", event="x + t", m=4, **options):
    fits = []
    for noise in np.random.default_rng(2).normal(0, 0.5, (m, len(DATA.deaths) + 1)):
        visits, deaths = (table.assign(x=table["x"] + noise[table["id"]]) for table in (DATA.visits, DATA.deaths))
        fits.append(joint(marker, event, visits, deaths).fit(**options))
    return fits


joint_fits = cache(imputed_joint)


@given(st.integers(0, 10**6), st.integers(2, 50), st.sampled_from([1.0, 7.0, 300.0, np.inf]), st.floats(-3, 3))
def test_the_rules_are_the_textbooks(seed, m, df_complete, log_spread):
    rng = np.random.default_rng(seed)
    estimates = rng.normal(5, np.exp(log_spread), (m, 3))
    variances = rng.gamma(5, size=(m, 3))
    found = combine(estimates, variances, df_complete)
    np.testing.assert_allclose(found, by_the_book(estimates, variances, df_complete), rtol=1e-8)
    assert (found.df <= df_complete).all()


def test_coefficients_and_their_intervals():
    fits = joint_fits()
    pooled = jv.pool(fits)
    n_events = DATA.deaths["event"].sum()
    n_measured = DATA.visits.dropna(subset="a")["id"].nunique()
    df_complete = np.array([n_measured - 3 if part == "a" else n_events - 2 for part, _ in fits[0].params.index])
    estimate, se, df, fmi = by_the_book([fit.params for fit in fits], [fit.bse**2 for fit in fits], df_complete)

    assert pooled.params.index.equals(fits[0].params.index)
    np.testing.assert_allclose([pooled.params, pooled.bse, pooled.df, pooled.fmi], [estimate, se, df, fmi], rtol=1e-8)
    np.testing.assert_allclose(pooled.conf_int(0.1).T, stats.t.interval(0.9, df, estimate, se), rtol=1e-7)
    np.testing.assert_allclose(pooled.pvalues, 2 * stats.t.sf(np.abs(pooled.tvalues), df), rtol=1e-7)
    np.testing.assert_allclose(np.diag(pooled.cov_params()), se**2)

    table = pooled.summary(0.1).to_frame()
    np.testing.assert_array_equal(table[["lower", "upper"]], pooled.conf_int(0.1))
    assert table.loc[("death", "x"), "hazard_ratio"] == np.exp(pooled.params["death", "x"])
    for text in (pooled.summary().as_text(), pooled.summary().as_html(), pooled.summary().as_latex()):
        assert f"{pooled.params['a', 'x']:.4f}" in text


def test_standard_deviations_are_pooled_as_logs():
    tables = [fit.variance_components() for fit in joint_fits()]
    logs = [np.log(table["estimate"]) for table in tables]
    estimate, se, df, _ = by_the_book(logs, [(table["se"] / table["estimate"]) ** 2 for table in tables], 59)
    found = jv.pool(joint_fits()).variance_components()
    expected = np.exp([estimate, *stats.t.interval(0.95, df, estimate, se)])
    np.testing.assert_allclose(found[["estimate", "lower", "upper"]].T, expected, rtol=1e-7)


def test_a_contrast_is_pooled_before_it_is_made_a_ratio():
    weights = {("death", "x"): 2, "value(a)": -1}
    each = pd.concat([fit.contrast(weights) for fit in joint_fits()])
    estimate, se, df, _ = by_the_book(each["estimate"], each["se"] ** 2, np.inf)
    found = jv.pool(joint_fits(), df_complete=np.inf).contrast(weights, exp=True).iloc[0]
    expected = np.exp([estimate, *stats.t.interval(0.95, df, estimate, se)])
    np.testing.assert_allclose(found[["estimate", "lower", "upper"]], expected, rtol=1e-7)


def test_fixed_parameters_stay_as_they_were_held():
    pooled = jv.pool(imputed_joint(m=2, fixed={"value(a)": 0.5, "sd(Intercept)": 0.9}))
    np.testing.assert_allclose(pooled.conf_int(params=["value(a)", "sd(Intercept)"]), [[0.5, 0.5], [0.9, 0.9]])
    assert pooled.summary().as_text().count("fixed") == 2


# Knots, scales and levels


def written_out(terms, ages):
    """Returns the same terms, with what they would learn from these ages given in the formula."""
    knots = f"knots=c({ages.median()}), Boundary.knots=c({ages.min()}, {ages.max()})"
    return {
        "ns(age, 2)": f"ns(age, {knots})",
        "scale(age)": f"I((age - {ages.mean()}) / {ages.std()})",
        "I(age > median(age))": f"I(age > {ages.median()})",
    }[terms]


@pytest.mark.parametrize("terms", ["ns(age, 2)", "scale(age)", "I(age > median(age))"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_fits_that_learnt_different_columns_get_the_firsts(terms, cov_type):
    tables = imputed_patients()
    fits = [survival(terms, table, cov_type=cov_type) for table in tables]
    with pytest.warns(jv.DataWarning, match="fitted again") as caught:
        pooled = jv.pool(fits)
    assert terms in str(caught[0].message)
    assert terms in pooled.summary().as_text()

    expected = jv.pool([survival(written_out(terms, tables[0]["age"]), table, cov_type=cov_type) for table in tables])
    np.testing.assert_array_less(np.abs(pooled.params.to_numpy() - expected.params), 2e-3 * expected.bse)
    np.testing.assert_allclose(pooled.bse, expected.bse, rtol=2e-3)
    np.testing.assert_array_equal(jv.pool(fits, refit=True).params, pooled.params)
    with pytest.raises(jv.DataError, match="refit=True"):
        jv.pool(fits, refit=False)


def test_a_refit_of_a_joint_model_is_the_same_model():
    pooled = jv.pool(imputed_joint("t + scale(x) + (1 | id)", "scale(x) + t"), refit=True)
    expected = jv.pool(joint_fits())
    for part in ("a", "death"):
        found, plain = (each.contrast(part, changes={"x": "sd"})[["estimate", "se"]] for each in (pooled, expected))
        np.testing.assert_allclose(found, plain, rtol=2e-3)


def test_another_reference_level_is_recoded():
    tables = imputed_patients()
    expected = jv.pool([survival("sex + age", table) for table in tables])
    tables[1]["sex"] = pd.Categorical(tables[1]["sex"], ["male", "female"])
    with pytest.warns(jv.DataWarning, match="sex of 'death'"):
        pooled = jv.pool([survival("sex + age", table) for table in tables])
    pd.testing.assert_series_equal(pooled.params, expected.params, rtol=1e-3)


def test_imputed_event_times_share_the_baselines_knots():
    rng = np.random.default_rng(3)
    tables = [PATIENTS.assign(years=PATIENTS["years"] * rng.uniform(0.9, 1.1, len(PATIENTS))) for _ in range(2)]
    pooled = jv.pool([survival("age", table, baseline=None) for table in tables], refit=True)
    first, second = (fit._model.specs.events[0].baseline.description for fit in pooled.fits)
    assert first == second
    assert pooled.fits[1].params["death", "age"] == pytest.approx(survival("age", tables[1], None).params.iloc[1], 0.01)


@pytest.mark.parametrize("with_level", [0, 1])
def test_a_level_that_only_some_data_sets_have_is_refused(with_level):
    tables = [table.assign(sex=table["sex"].astype(str)) for table in imputed_patients(2)]
    tables[with_level].loc[:30, "sex"] = "unknown"
    with pytest.raises(jv.DataError, match="merge it with another"):
        jv.pool([survival("sex + age", table) for table in tables])


def test_a_response_on_different_scales_is_refused():
    fits = [
        jv.JointModel("scale(a) ~ t + (1 | id)", data=DATA.visits.assign(a=DATA.visits["a"] + shift), time="t").fit()
        for shift in (0, 0.1)
    ]
    with pytest.raises(jv.DataError, match="different scales"):
        jv.pool(fits)


@pytest.mark.parametrize("include_data", [False, True])
def test_saved_fits_pool_but_need_their_data_to_be_fitted_again(include_data, tmp_path):
    def reloaded(fit):
        fit.save(tmp_path / "fit.jva", include_data=include_data)
        return jv.load(tmp_path / "fit.jva")

    same_knots = [survival("age + ns(albumin, 2)", table, baseline=None) for table in imputed_patients()]
    np.testing.assert_allclose(jv.pool([same_knots[0], *map(reloaded, same_knots[1:])]).bse, jv.pool(same_knots).bse)

    fits = [survival("ns(age, 2)", table) for table in imputed_patients()]
    if include_data:
        np.testing.assert_allclose(jv.pool(map(reloaded, fits), refit=True).bse, jv.pool(fits, refit=True).bse, 1e-4)
    else:
        with pytest.raises(jv.JointVAError, match="include_data=True"):
            jv.pool(map(reloaded, fits))


# Slips


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("age + sex", {}, "formula"),
        ("age", {"baseline": "gompertz"}, "other options"),
        ("age", {"cov_type": "robust"}, "cov_type"),
        ("age", {"fixed": {"age": 0.1}}, "fixed"),
        ("age", {"hessian": None}, "hessian=None"),
    ],
)
def test_other_models_are_refused(terms, options, message):
    first, second = imputed_patients(2)
    with pytest.raises(jv.JointVAError, match=message):
        jv.pool([survival("age", first), survival(terms, second, **options)])


def test_what_is_not_several_fits_is_refused():
    for fits in (joint_fits()[0], joint_fits()[:1], [], [joint(), joint()], "fits"):
        with pytest.raises(jv.FormulaError, match="two or more fits"):
            jv.pool(fits)


def test_one_data_set_repeated_warns():
    with pytest.warns(jv.DataWarning, match="one data set"):
        pooled = jv.pool([joint_fits()[0]] * 3)
    np.testing.assert_allclose(pooled.bse, joint_fits()[0].bse)


def test_the_incomplete_data_set_among_the_imputed_ones_warns():
    tables = [PATIENTS.iloc[100:], *imputed_patients(2)]
    with pytest.warns(jv.DataWarning, match="incomplete data set"):
        jv.pool([survival("age", table) for table in tables])


def test_a_fit_that_did_not_converge_warns():
    with pytest.warns(jv.ConvergenceWarning):
        fits = [*joint_fits()[1:], *imputed_joint(m=1, max_iter=1)]
    with pytest.warns(jv.ConvergenceWarning, match="positions 3"):
        assert "NO, only 3 of 4" in jv.pool(fits).summary().as_text()
