"""Awkward data that still fit, using all that there is, with a warning where one is due."""

import numpy as np
import pandas as pd
import pytest
from inputs.support import (
    MARKERS,
    assert_same_fit,
    changed,
    clean_fit,
    fit,
    long_table,
    model,
    split_follow_up,
    summary_text,
    two_tables,
)
from scipy import stats

import jointva as jv

CONSTANT = jv.Event("Surv(years, status2) ~ 1", baseline="constant", linked=False)


def marker_likelihood(result, measurements):
    """The normal density of random-intercept markers. Errors correlate within a ``visit``."""
    total = 0.0
    for _, own in measurements.groupby("id"):
        marker, visit = own.marker.to_numpy(), own.visit.to_numpy()
        pairs = np.ix_(marker, marker)
        covariance = result.cov_re.to_numpy()[pairs] + result.cov_resid.to_numpy()[pairs] * (visit[:, None] == visit)
        total += stats.multivariate_normal.logpdf(own.y, result.params.to_numpy()[marker], covariance)
    return total


def assert_is_likelihood_of(table, *, by_row):
    columns = ["albumin", "prothrombin"]
    result = fit(table, markers=[f"{column} ~ 1 + (1 | id)" for column in columns], death=None)
    visit = np.arange(len(table)) if by_row else table.year
    stacked = pd.concat(table.assign(y=table[column], marker=k, visit=visit) for k, column in enumerate(columns))
    stacked = stacked.dropna(subset="y")
    assert result.nobs == len(stacked)
    assert result.llf == pytest.approx(marker_likelihood(result, stacked), abs=1e-6)


def test_markers_missing_at_some_visits_and_for_some_subjects():
    table = long_table()
    table.loc[(table.id <= 10) | (table.index % 3 == 0), "albumin"] = np.nan
    table.loc[table.index % 4 == 0, "prothrombin"] = np.nan
    assert_is_likelihood_of(table, by_row=True)


def test_markers_in_separate_rows_share_a_visit():
    table = long_table()
    assert_is_likelihood_of(pd.concat([table.assign(albumin=np.nan), table.assign(prothrombin=np.nan)]), by_row=False)


def test_replicates_have_independent_errors_and_pair_within_a_row():
    table = long_table()
    assert_is_likelihood_of(table.assign(year=np.floor(table.year / 3)).sample(frac=1, random_state=0), by_row=True)


def test_missing_values_are_the_same_as_absent_rows():
    table = long_table()
    absent = (table.id <= 10) | (table.index % 3 == 0)
    markers = MARKERS | {"albumin": jv.Marker(MARKERS["albumin"], table[~absent])}
    assert_same_fit(fit(table.assign(albumin=table.albumin.mask(absent))), fit(table, markers=markers))


def test_markers_never_seen_together():
    table = long_table()
    odd = table.index % 2 == 1
    table = table.assign(albumin=table.albumin.mask(odd), serBilir=table.serBilir.where(odd))
    result = fit(table)
    assert result.cov_resid.loc["bili", "albumin"] == 0
    assert "never measured together is fixed at zero: bili and albumin" in summary_text(result)
    assert_same_fit(result, fit(table, cov_resid="diagonal"))


def exponential_likelihood(subjects):
    n_events = subjects.status2.sum()
    return n_events * (np.log(n_events / subjects.years.sum()) - 1)


def test_subjects_without_measurements_contribute_their_events():
    visits, subjects = two_tables()
    visits = visits[visits.id > 20]
    expected = fit(visits, death=None).llf + exponential_likelihood(subjects)
    assert fit(visits, subjects, death=CONSTANT).llf == pytest.approx(expected, abs=1e-5)


def test_subjects_without_measurements_have_random_effects():
    visits, subjects = two_tables()
    result = fit(visits[visits.id > 20], subjects)
    assert result.n_subjects == 100
    bilirubin = result.random_effects["bili", "Intercept"]
    assert bilirubin[1] > 0 > bilirubin[2]  # the first died early, and the second was followed longest


def test_subjects_without_an_event_row_contribute_their_measurements():
    visits, subjects = two_tables()
    with pytest.warns(jv.DataWarning, match=r"3 subjects with measurements but no row .* 'death' \(id 1, 2, 3\)"):
        result = fit(visits, subjects[3:], death=CONSTANT)
    assert result.llf == pytest.approx(fit(visits, death=None).llf + exponential_likelihood(subjects[3:]), abs=1e-5)


FOLLOW_UPS = {
    "ends at the last visit": lambda table: table.assign(years=table.groupby("id").year.transform("max")),
    "none for some": lambda table: table.assign(years=table.years.where(table.id > 6, 0)).query("year <= years"),
    "tied": lambda table: table.assign(years=np.ceil(table.years / 2) * 2),
    "nobody censored": lambda table: table.assign(status="dead", status2=1),
}


@pytest.mark.parametrize("alter", FOLLOW_UPS.values(), ids=FOLLOW_UPS)
def test_times_are_never_nudged(alter):
    table = alter(long_table())
    expected = fit(table, death=None).llf + exponential_likelihood(table.drop_duplicates("id"))
    assert fit(table, death=CONSTANT).llf == pytest.approx(expected, abs=1e-6)
    linked = fit(table)
    assert linked.converged
    assert (linked.nobs, linked.n_subjects) == (2 * len(table), 100)


def test_measurements_after_the_event_are_kept():
    table = long_table()
    table.loc[table.id == 1, "years"] = 0.25
    with pytest.warns(jv.DataWarning, match=r"1 row \(id 1\) come after the subject's terminal event.*same unit"):
        assert fit(table).nobs == clean_fit().nobs


@pytest.mark.parametrize("blank", [None, np.nan, pd.NA, "", "  ", "nan", "<NA>"], ids=repr)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_missing_covariate_leaves_the_row_out_of_that_marker_only(blank, dtype):
    table = long_table()
    with pytest.warns(jv.DataWarning, match=r"In 'bili', 'sex' missing in 2 rows \(id 1, 2\). Those rows are left out"):
        result = fit(changed(table, "sex", [0, 4], blank).astype({"sex": dtype}))
    assert "Left out for missing values: 2 rows" in summary_text(result)
    assert_same_fit(result, fit(changed(table, "serBilir", [0, 4], np.nan)))


@pytest.mark.parametrize(("column", "blank"), [("age", np.nan), ("status", None), ("status", "")])
def test_missing_value_leaves_the_row_out_of_the_event(column, blank):
    visits, subjects = two_tables()
    with pytest.warns(jv.DataWarning, match="no row for the event"):
        expected = fit(visits, subjects[1:])
    with pytest.warns(jv.DataWarning) as caught:
        result = fit(visits, changed(subjects, column, [0], blank))
    assert f"In 'death', {column!r} missing in 1 row (id 1)" in str(caught[0].message)
    assert_same_fit(result, expected)


def test_a_level_seen_only_in_rows_left_out_gets_no_column():
    table = changed(changed(long_table(), "sex", [3], "other"), "serBilir", [3], np.nan)
    assert list(fit(table).params.index) == list(clean_fit().params.index)


@pytest.mark.parametrize("spelling", ["Male", "male ", " MALE", "male\xa0"])
def test_levels_are_distinct(spelling):
    with pytest.warns(jv.DataWarning, match="In 'bili', levels of 'sex' differ only in case or outer spaces") as caught:
        model(changed(long_table(), "sex", [0, 1], spelling))
    assert "'male'" in str(caught[0].message)
    assert repr(spelling) in str(caught[0].message)


def test_a_status_in_two_spellings():
    with pytest.warns(jv.DataWarning, match="levels of 'status' differ only in case.*'dead', 'Dead'"):
        model(changed(long_table(), "status", [0, 1], "Dead"))


def test_a_level_in_two_encodings_is_one_level():
    table = long_table()
    composed, decomposed = "d\u00e9c\u00e8s", "de\u0301ce\u0300s"
    table["status"] = table.status.mask(table.status == "dead", np.where(table.id % 2, composed, decomposed))
    for spelling in (composed, decomposed):
        assert_same_fit(fit(table, death=f"Surv(years, status == '{spelling}') ~ age + drug"))


def test_a_comparison_with_a_level_that_is_not_there():
    with pytest.warns(jv.DataWarning, match="'status' is compared with 'Alive', but only holds 'alive', 'dead'"):
        model(long_table(), death="Surv(years, status != 'Alive') ~ age")


def test_ids_that_differ_in_outer_spaces_within_a_table():
    with pytest.warns(jv.DataWarning, match="ids in 'id' differ from others only in outer spaces: '2 '"):
        model(changed(long_table().astype({"id": str}), "id", [3], "2 "))


def test_a_comparison_guarded_against_missing_values_keeps_its_rows():
    table = changed(long_table(), "sex", [0, 1, 5], None)
    found = fit(table, markers="albumin ~ I(!is.na(sex) & sex != 'female') + (1 | id)")
    assert_same_fit(found, fit(table.fillna({"sex": "female"}), markers="albumin ~ sex + (1 | id)"), names=False)


def test_a_markers_covariate_enters_the_hazard_just_after_it_is_recorded():
    table = long_table().assign(dose=lambda own: 1.0 + own.index % 3)
    at_death = table.drop_duplicates("id").assign(year=lambda own: own.years, dose=9.0, albumin=np.nan)
    markers = "albumin ~ year + (0 + dose | id)"
    assert_same_fit(fit(pd.concat([table, at_death]), markers=markers), fit(table, markers=markers))


def test_a_gap_in_follow_up_is_not_time_at_risk():
    rows = split_follow_up(two_tables()[1]).drop(range(100, 200))
    death = jv.Event("Surv(start, years, status == 'dead') ~ 1", baseline="constant")
    rate = (rows.status == "dead").sum() / (rows.years - rows.start).sum()
    assert fit(rows, markers=None, death=death, id="id").params.item() == pytest.approx(np.log(rate), abs=1e-6)


def test_age_as_the_time_scale():
    rng, n = np.random.default_rng(0), 600
    effect, entry = rng.normal(size=n), rng.uniform(50, 70, n)
    death = 10 * np.log1p(rng.exponential(np.exp(8 - 0.5 * effect)))  # a Gompertz hazard
    cohort = pd.DataFrame({"id": range(n), "entry": entry, "exit": np.minimum(death, entry + 15), "effect": effect})
    cohort = cohort.assign(dead=death < entry + 15).query("entry < exit")
    visits = pd.concat([cohort] * 4).assign(
        age=lambda own: rng.uniform(own.entry, own.exit), y=lambda own: rng.normal(own.effect, 0.5)
    )
    result = fit(visits, markers="y ~ age + (1 | id)", death="Surv(entry, exit, dead) ~ 1", time="age")
    assert result.converged
    assert result.params["death", "value(y)"] == pytest.approx(0.5, abs=2 * result.bse["death", "value(y)"])
    assert f"{len(cohort)} subjects after the origin 0; conditioned on survival to entry" in summary_text(result)
    assert f"boundaries {cohort.entry.min():.4g} and {cohort.exit.max():.4g}" in summary_text(result)
