"""Covariates in just one table, a status given by a date, and clusters named in a formula."""

import datetime

import numpy as np
import pandas as pd
import pytest
from inputs.support import (
    DEATH,
    MARKERS,
    assert_same_fit,
    clean_fit,
    fit,
    long_table,
    model,
    split_follow_up,
    two_tables,
)

import jointva as jv


def sex_among_the_subjects():
    visits, subjects = two_tables()
    subjects["sex"] = subjects["id"].map(visits.groupby("id")["sex"].first())
    return visits.drop(columns="sex"), subjects.sample(frac=1, random_state=0)


def risks(fitted, data, **options):
    return fitted.predict_risk(data, landmark=1.0, times=4.0, alpha=None, **options)["risk"].to_numpy()


def test_a_marker_takes_a_covariate_from_the_subjects(tmp_path):
    visits, subjects = sex_among_the_subjects()
    found = fit(visits, subjects)
    assert_same_fit(found)
    assert "sex" not in visits

    found.save(tmp_path / "fit.jva", include_data=True)
    loaded = jv.load(tmp_path / "fit.jva")
    new_risks = risks(loaded, visits.query("id <= 5"), event_data=subjects.query("id <= 5"))
    np.testing.assert_allclose(new_risks, risks(clean_fit(), long_table().query("id <= 5")), rtol=1e-4)
    assert loaded.simulate(seed=1).model().fit().converged


def test_a_hazard_takes_a_covariate_from_the_visits():
    _, subjects = two_tables()
    assert_same_fit(fit(long_table(), subjects.drop(columns=["age", "drug"])))


def test_a_covariate_that_changes_is_not_guessed():
    visits, subjects = sex_among_the_subjects()
    rows = split_follow_up(subjects)
    rows["dose"] = np.arange(len(rows))
    with pytest.raises(jv.DataError, match=r"no column 'dose'.*more than one value.*id 1 has"):
        model(visits, rows, markers="albumin ~ dose + (1 | id)", death="Surv(start, years, status == 'dead') ~ 1")


def test_a_subject_without_the_covariate_is_reported():
    visits, subjects = sex_among_the_subjects()
    subjects["sex"] = subjects["sex"].mask(subjects["id"] == 2)
    with pytest.raises(jv.DataError, match=r"'sex' missing in .*\(id 2\)"):
        model(visits, subjects, missing="raise")


@pytest.mark.parametrize("term", ["bili", "serBilir", "log(serBilir)", "bili:drug"])
@pytest.mark.parametrize("tables", [two_tables, lambda: [long_table()]])
def test_a_bare_marker_is_pointed_to_value(term, tables):
    with pytest.raises(jv.DataError, match=r"write value\(bili\) in place of"):
        model(*tables(), death=f"{DEATH} + {term}")


def test_a_baseline_value_under_the_markers_name_is_a_covariate():
    visits, subjects = two_tables()
    subjects["albumin"] = subjects["id"].map(visits.groupby("id")["albumin"].first())
    assert "albumin" in model(visits, subjects, death=f"{DEATH} + albumin").design["death"].fixed_names


def with_date_of_death(date):
    rows = long_table()
    return rows.assign(died=pd.Series(date, rows.index).where(rows["status"] == "dead"))


@pytest.mark.parametrize("status", ["!is.na(died)", "died.notna()", "1 - is.na(died)"])
@pytest.mark.parametrize(
    "date", [pd.Timestamp("2010-01-01", tz="UTC"), datetime.date(2010, 1, 1), pd.Timedelta(days=3), "2010-01-01"]
)
def test_a_date_gives_the_status(status, date):
    assert_same_fit(fit(with_date_of_death(date), death=f"Surv(years, {status}) ~ age + drug"))


def test_a_status_from_a_date_is_saved_and_simulated(tmp_path):
    rows = with_date_of_death(pd.Timestamp("2010-01-01"))
    found = fit(rows, death="Surv(years, !is.na(died)) ~ age + drug")
    found.save(tmp_path / "fit.jva", include_data=True)
    expected = clean_fit().simulate(seed=1).model().fit()
    for fitted in (found, jv.load(tmp_path / "fit.jva")):
        assert_same_fit(fitted.simulate(seed=1).model().fit(), expected)
    pd.testing.assert_frame_equal(
        found.accuracy(rows, landmark=2, horizon=6), clean_fit().accuracy(rows, landmark=2, horizon=6)
    )


@pytest.mark.parametrize("formula", ["Surv(died, status2) ~ 1", "Surv(years, !is.na(died) & died > 0) ~ 1"])
def test_the_value_of_a_date_is_refused(formula):
    with pytest.raises(jv.DataError, match="holds dates"):
        model(with_date_of_death(pd.Timestamp("2010-01-01")), death=formula)


def test_a_date_that_is_never_missing_is_reported():
    rows = with_date_of_death(pd.Timestamp("2010-01-01")).fillna({"died": pd.Timestamp("2099-12-31")})
    with pytest.warns(jv.DataWarning, match="never missing"):
        model(rows, death="Surv(years, !is.na(died)) ~ age")


def with_centres():
    return long_table().assign(centre=lambda rows: "c" + (rows["id"] % 30).astype(str))


@pytest.mark.parametrize("term", ["cluster(centre)", "survival::cluster(factor(centre))"])
def test_a_cluster_term_is_the_option(term):
    expected = model(with_centres()).fit(cov_type="cluster", groups="centre")
    assert_same_fit(fit(with_centres(), death=f"{DEATH} + {term}"), expected)
    _, subjects = two_tables()
    assert_same_fit(fit(with_centres(), subjects, death=f"{DEATH} + {term}"), expected)


def test_a_cluster_term_lasts_through_saving_and_simulation(tmp_path):
    fit(with_centres(), death=f"{DEATH} + cluster(centre)").save(tmp_path / "fit.jva", include_data=True)
    study = jv.load(tmp_path / "fit.jva").simulate(seed=1)
    assert "cluster, 30 groups" in study.model().fit().summary().as_text()


@pytest.mark.parametrize("options", [{"cov_type": "robust"}, {"cov_type": "nonrobust"}, {"groups": "sex"}])
def test_no_option_overrules_a_cluster_term(options):
    with pytest.raises(jv.FormulaError, match="contradicts"):
        model(with_centres(), death=f"{DEATH} + cluster(centre)").fit(**options)


def test_the_advice_for_a_frailty_of_centres_can_be_followed():
    rows = long_table().assign(centre=lambda rows: rows["id"] % 2)
    with pytest.raises(jv.FormulaError) as refusal:
        model(rows, markers=MARKERS["bili"], death=f"{DEATH} + frailty(centre)")
    assert "(1 | id)" not in str(refusal.value)
    for term in ("cluster(centre)", "strata(centre)", "factor(centre)"):
        assert term in str(refusal.value)
        model(rows, markers=MARKERS["bili"], death=f"{DEATH} + {term}")


def test_a_random_effect_of_centres_is_explained():
    subjects = with_centres().drop_duplicates("id")
    with pytest.raises(jv.DataError, match=r"takes each group for one subject.*cluster\(centre\)"):
        model(subjects, markers=None, death=f"{DEATH} + (1 | centre)")
