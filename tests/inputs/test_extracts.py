"""Slips in raw extracts get a warning, whose advice gives the clean data's fit. Clean data like them get none."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from inputs.support import assert_same_fit, only_warning, run_advice, warnings_of

import jointva as jv

PBC2 = jv.datasets.load_pbc2()
VISITS = PBC2[["id", "year", "serBilir", "albumin", "alkaline", "SGOT", "platelets"]]
SUBJECTS = PBC2.drop_duplicates("id")[["id", "years", "status", "status2", "age", "sex"]].reset_index(drop=True)
BILI = "log(serBilir) ~ year + (1 | id)"
DEATH = "Surv(years, status2) ~ age"
EVERY_20TH = SUBJECTS.id % 20 == 0


def model(marker=BILI, event=DEATH, visits=VISITS, subjects=SUBJECTS, time="year", **options):
    markers = {"bili": marker} if marker else None
    events = {"death": event} if isinstance(event, str) else event
    return jv.JointModel(markers, events, visits, subjects if events else None, time=time, **options)


@pytest.fixture(scope="module")
def clean_fit():
    return model().fit()


# Units of time

UNITS = {"months": 12, "weeks": 365.25 / 7, "days": 365.25}


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("column", ["year", "years"])
def test_units_of_time(clean_fit, unit, column):
    tables = {"year": VISITS.copy(), "years": SUBJECTS.copy()}
    tables[column][column] *= UNITS[unit]
    message = only_warning(model, visits=tables["year"], subjects=tables["years"])
    assert f"If {column!r} is in {unit}" in message

    tables[column][column] /= float(re.search(rf"divide {column!r} by ([\d.]+\d)", message)[1])
    assert_same_fit(model(visits=tables["year"], subjects=tables["years"]).fit(), clean_fit)


def test_units_of_two_columns_with_one_name():
    subjects = SUBJECTS.assign(year=12 * SUBJECTS.years)
    message = only_warning(model, event="Surv(year, status2) ~ age", subjects=subjects)
    assert "divide the follow-up's 'year' by 12" in message


def test_months_added_to_an_age():
    visits = PBC2.assign(now=PBC2.age + PBC2.year)
    subjects = SUBJECTS.assign(exit=SUBJECTS.age + 12 * SUBJECTS.years)
    parts = ("albumin ~ now + (1 | id)", "Surv(age, exit, status2) ~ sex")
    assert "divide the time since entry in 'exit' by 12" in only_warning(model, *parts, visits, subjects, "now")


def test_units_of_two_events():
    events = {"death": DEATH, "transplant": "Surv(days, status == 'transplanted') ~ 1"}
    subjects = SUBJECTS.assign(days=(365.25 * SUBJECTS.years).round())
    message = only_warning(jv.JointModel, events=events, data=subjects, time="t", id="id")
    assert "divide the time of 'transplant' by 365.25" in message


def test_units_of_two_markers():
    markers = [jv.Marker(BILI, VISITS.assign(year=12 * VISITS.year)), jv.Marker("albumin ~ year + (1 | id)", VISITS)]
    assert "divide the time of 'serBilir' by 12" in only_warning(jv.JointModel, markers, time="year")


@pytest.mark.parametrize("last_visit", [0.6, 1.1, 3])
@pytest.mark.parametrize("landmark", [0, 4])
def test_a_marker_that_is_measured_only_early_is_no_slip(last_visit, landmark):
    subjects = SUBJECTS[SUBJECTS.years > landmark]
    visits = VISITS[(VISITS.year < last_visit) & VISITS.id.isin(subjects.id)]
    assert not warnings_of(model, visits=visits, subjects=subjects)


# Flags for censoring


@pytest.mark.parametrize(
    ("column", "status", "dtype"),
    [
        ("CNSR", "CNSR", int),
        ("CNSR", "CNSR == 1", float),
        ("CNSR", "CNSR > 0", int),
        ("os_cnsr", "os_cnsr", "category"),
        ("censored", "censored", bool),
        ("isAlive", "isAlive", "Int64"),
        ("cens", "cens", int),
    ],
)
def test_a_flag_for_censoring(clean_fit, column, status, dtype):
    subjects = SUBJECTS.assign(**{column: (1 - SUBJECTS.status2).astype(dtype)})
    message = only_warning(model, event=f"Surv(years, {status}) ~ age", subjects=subjects)
    assert "172 rows" in message
    advised = re.search(r"[Ww]rite (Surv\(.*?\))", message)[1]
    assert_same_fit(model(event=f"{advised} ~ age", subjects=subjects).fit(), clean_fit)


@pytest.mark.parametrize("status", ["1 - CNSR", "!CNSR", "CNSR == 0", "CNSR != 1", "uncensored", "census", "cens == 1"])
def test_a_flag_that_is_read_rightly(status):
    events = dict.fromkeys(["uncensored", "census", "cens"], SUBJECTS.status2)
    subjects = SUBJECTS.assign(CNSR=1 - SUBJECTS.status2, **events)
    assert not warnings_of(model, event=f"Surv(years, {status}) ~ age", subjects=subjects)


def test_reasons_of_censoring():
    subjects = SUBJECTS.assign(CNSR=SUBJECTS.status.map({"dead": 0, "alive": 1, "transplanted": 2}).astype(int))
    with pytest.raises(jv.DataError, match=r"Write Surv\(years, CNSR == 0\)"):
        model(event="Surv(years, CNSR) ~ age", subjects=subjects)
    competing = {"death": "Surv(years, CNSR == 0) ~ age", "transplant": "Surv(years, CNSR == 2) ~ age"}
    assert not warnings_of(model, event=competing, subjects=subjects)


# Several tests in one table


def laboratory(column, tests=("serBilir", "albumin")):
    return VISITS.melt(["id", "year"], list(tests), column, "result")


@pytest.mark.parametrize("column", ["PARAMCD", "LBTESTCD", "test_name", "Prøve"])
def test_several_tests(clean_fit, column):
    table = laboratory(column).replace({"serBilir": "a bilirubin"})
    marker = "log(result) ~ year + (1 | id)"
    message = only_warning(model, marker, visits=table)
    assert f"which {column!r} tells apart" in message
    own_rows = eval(re.search(r"Marker\(formula, (.*?)\)\.", message)[1], {"df": table})
    assert_same_fit(model(marker, visits=own_rows).fit(), clean_fit)


def test_several_tests_on_days_of_their_own():
    table = laboratory("code", ["serBilir", "SGOT", "albumin"]).sample(frac=0.5, random_state=1)
    table["year"] *= np.random.default_rng(1).uniform(0.9, 1, len(table))
    table["code"] = table.code.factorize()[0] + 100.0
    assert "which 'code' tells apart" in only_warning(model, "log(result) ~ year + (1 | id)", visits=table)


def test_several_tests_without_their_names():
    table = laboratory("PARAMCD", ["serBilir", "SGOT", "albumin"]).drop(columns="PARAMCD")
    assert "mix several tests" in only_warning(model, "log(result) ~ year + (1 | id)", visits=table)


def test_tests_that_the_formula_tells_apart():
    table = laboratory("PARAMCD").assign(PARAM=lambda rows: rows.PARAMCD.str.upper())
    assert not warnings_of(model, "log(result) ~ year + PARAM + (1 | id)", visits=table)


@pytest.mark.parametrize("digits", [0, 1, 6])
def test_flags_that_were_derived_from_the_values(digits):
    table = VISITS.assign(y=np.random.default_rng(4).normal(20, 3, len(VISITS)).round(digits))
    table["range"] = pd.cut(table.y, [0, 18, 22, 50])
    table["has_risen"] = table.y > table.groupby("id").y.transform("first")
    table["is_high"] = table.y > 19 + table.id % 2
    assert not warnings_of(model, "y ~ year + (1 | id)", visits=table)


@pytest.mark.parametrize("digits", [1, 6])
def test_true_replicates(digits):
    rng = np.random.default_rng(2)
    table = pd.concat([VISITS.assign(replicate=name) for name in "ab"])
    table["albumin"] = (table.albumin + rng.normal(0, 0.1, len(table))).round(digits)
    table["change"] = table.albumin - table.groupby("id").albumin.transform("first")
    assert not warnings_of(model, "albumin ~ year + (1 | id)", visits=table)


def test_several_endpoints_without_ids():
    adtte = pd.concat([SUBJECTS.assign(PARAMCD="OS"), SUBJECTS.assign(PARAMCD="PFS", years=SUBJECTS.years / 2)])
    adtte = adtte.rename(columns={"id": "USUBJID"})
    assert "df[df['PARAMCD'] == 'OS']" in only_warning(jv.JointModel, events=DEATH, data=adtte, time="t")


# Codes for a missing value


@pytest.mark.parametrize("code", [-1, -9, -99, -999, 99, 888, 999, 999.9, 9998, 9999])
def test_a_code_in_a_covariate(code):
    subjects = SUBJECTS.assign(age=SUBJECTS.age.mask(EVERY_20TH, code))
    message = only_warning(model, subjects=subjects)
    assert f"'age' is {code} in 15 rows (id 20, 40" in message
    pd.testing.assert_series_equal(run_advice(message, subjects).age, SUBJECTS.age.mask(EVERY_20TH))


@pytest.mark.parametrize(
    ("column", "code", "n_rows"),
    [
        ("albumin", -9, 1),
        ("albumin", 99, 1),
        ("serBilir", 999, 3),
        ("platelets", 9999, 40),
        ("alkaline", -1, 9),
        ("alkaline", 999, 60),
    ],
)
def test_a_code_in_a_marker(column, code, n_rows):
    visits = VISITS.copy()
    visits.loc[visits.sample(n_rows, random_state=3).index, column] = code
    assert f"{column!r} is {code} in" in only_warning(model, f"{column} ~ year + (1 | id)", visits=visits)


def test_a_code_is_named_before_its_logarithm_is_refused():
    visits = VISITS.assign(serBilir=VISITS.serBilir.mask(VISITS.index % 50 == 0, -9))
    with pytest.warns(jv.DataWarning, match="'serBilir' is -9"), pytest.raises(jv.DataError, match="undefined"):
        model(visits=visits)


@pytest.mark.parametrize("code", [9, 99, -9])
def test_a_code_beside_zero_and_one(code):
    subjects = SUBJECTS.assign(male=(1.0 * (SUBJECTS.sex == "male")).mask(EVERY_20TH, code))
    assert f"'male' is {code} in" in only_warning(model, event=f"{DEATH} + male", subjects=subjects)
    assert not warnings_of(model, event=f"{DEATH} + factor(male)", subjects=subjects)


def test_a_code_in_a_time():
    subjects = SUBJECTS.assign(years=SUBJECTS.years.mask(EVERY_20TH, 999))
    assert any("'years' is 999 in 15 rows" in message for message in warnings_of(model, subjects=subjects))


def test_a_code_in_a_status():
    subjects = SUBJECTS.assign(died=SUBJECTS.status2.mask(EVERY_20TH, 9))
    assert "'died' is 9 in 15 rows" in only_warning(model, event="Surv(years, died == 1) ~ age", subjects=subjects)
    assert not warnings_of(model, event="Surv(years, died %in% c(1, 9)) ~ age", subjects=subjects)


QUANTITIES = {
    "age": lambda rng, n: np.minimum(rng.normal(80, 9, n), 99),
    "saturation": lambda rng, n: 100 - rng.poisson(3, n),
    "pressure": lambda rng, n: rng.normal(85, 12, n),
    "change": lambda rng, n: rng.normal(0, 3, n),
    "count": lambda rng, n: rng.poisson(1.5, n),
    "skewed": lambda rng, n: rng.lognormal(4, 1, n),
}


@settings(max_examples=60, deadline=None, derandomize=True)
@given(kind=st.sampled_from(list(QUANTITIES)), n=st.integers(40, 312), seed=st.integers(0, 10_000))
def test_whole_numbers_are_no_codes(kind, n, seed):
    subjects = SUBJECTS.head(n).assign(x=np.round(QUANTITIES[kind](np.random.default_rng(seed), n)))
    assert not warnings_of(jv.JointModel, events="Surv(years, status2) ~ x", data=subjects, time="t")


# Numbers read as categories

AGES = SUBJECTS.age.round()


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (AGES.astype("category"), AGES),
        (SUBJECTS.age.astype("category"), SUBJECTS.age),
        (AGES.astype(int).astype(str).astype("category"), AGES),
        ((AGES // 4).astype(int).astype(str), AGES // 4),
        ((AGES // 4).astype(object).mask(EVERY_20TH, "Refused").astype("category"), (AGES // 4).mask(EVERY_20TH)),
    ],
)
def test_numbers_as_categories(column, expected):
    subjects = SUBJECTS.assign(age=column)
    message = only_warning(model, subjects=subjects)
    np.testing.assert_array_equal(run_advice(message, subjects).age, expected)


def test_many_numbers_beside_a_label_are_refused():
    subjects = SUBJECTS.assign(age=AGES.astype(object).mask(EVERY_20TH, "Refused").astype("category"))
    with pytest.raises(jv.DataError, match="'Refused'") as error:
        model(subjects=subjects)
    np.testing.assert_array_equal(run_advice(str(error.value), subjects).age, AGES.mask(EVERY_20TH))


def test_categories_that_are_meant():
    subjects = SUBJECTS.assign(
        age=AGES.astype("category"),
        centre=(SUBJECTS.id**2 % 47 + 100).astype("category"),
        stage=(SUBJECTS.id % 4).astype(str),
        charlson=np.select([SUBJECTS.id % 10 == 0, SUBJECTS.id % 3 == 0], ["1-2", "3"], "0"),
    )
    for term in ("factor(age)", "centre", "stage", "charlson"):
        assert not warnings_of(model, event=f"Surv(years, status2) ~ {term}", subjects=subjects)


# Rows doubled by a join


@pytest.mark.parametrize("n_doubled", [3, 312])
def test_doubled_measurements(clean_fit, n_doubled):
    drugs = pd.DataFrame({"id": [*SUBJECTS.id, *SUBJECTS.id[:n_doubled]], "drug": range(312 + n_doubled)})
    visits = VISITS.merge(drugs)
    message = only_warning(model, visits=visits)
    assert f"come again in {len(visits) - len(VISITS):,} rows" in message
    assert_same_fit(model(visits=run_advice(message, visits)).fit(), clean_fit)


def test_doubled_subjects():
    subjects = pd.concat([SUBJECTS, SUBJECTS.head(50)]).rename(columns={"id": "patient"})
    assert "pass id='patient'" in only_warning(jv.JointModel, events=DEATH, data=subjects, time="t")
    once = jv.JointModel(events=DEATH, data=SUBJECTS, time="t").fit()
    assert_same_fit(jv.JointModel(events=DEATH, data=subjects, time="t", id="patient").fit(), once)


# Rows that disagree


@pytest.mark.parametrize("outcome", ["Surv(years, seen)", "Surv(0, years, seen)"])
def test_stacked_causes(outcome):
    causes = ("dead", "transplanted")
    stacked = pd.concat([SUBJECTS.assign(cause=cause, seen=SUBJECTS.status == cause) for cause in causes])
    with pytest.raises(jv.DataError, match="each cause") as error:
        model(event=f"{outcome} ~ age * strata(cause)", subjects=stacked)
    advised = re.search(r"events=(\{.*\})", str(error.value))[1].replace("...", "age")
    events = eval(advised, {"df": stacked, "Event": jv.Event})
    expected = model(event={cause: f"Surv(years, status == {cause!r}) ~ age" for cause in causes})
    assert_same_fit(jv.JointModel({"bili": BILI}, events, VISITS, time="year").fit(), expected.fit())


def test_rows_that_disagree_show_their_values():
    subjects = pd.concat([SUBJECTS, SUBJECTS.query("id == 7").assign(age=15.0)])
    with pytest.raises(jv.DataError, match=r"id 7 has age 55\.53\d* and 15\b"):
        model(subjects=subjects)
    with pytest.raises(jv.DataError, match=r"id 7 has (15 and 55\.53|55\.53\d* and 15)"):
        model(event="Surv(years, status2) ~ 1", subjects=subjects, weights="age")


# Advice


def test_tied_recurrent_events():
    rows = pd.DataFrame({"id": np.repeat(range(30), 4), "a": [0, 1, 1, 1] * 30, "b": [1, 1, 1, 2] * 30})
    rows["e"] = rows.b == 1
    relapse = jv.Event("Surv(a, b, e) ~ 1", recurrent=True, baseline="constant")
    assert not warnings_of(jv.JointModel, events=relapse, data=rows, time="t", id="id")
    doubled = pd.concat([rows, rows[rows.id == 3]])
    assert "(id 3)" in only_warning(jv.JointModel, events=relapse, data=doubled, time="t", id="id")


@pytest.mark.parametrize("code", [0, -1])
def test_a_code_for_an_open_interval(code):
    left = np.floor(SUBJECTS.years) + 0.5
    subjects = SUBJECTS.assign(left=left, right=(left + 1).where(SUBJECTS.status2 == 1, code))
    with pytest.raises(jv.DataError, match=r"172 rows.*make right missing and keep the row"):
        jv.JointModel(events="Surv(left, right, type='interval2') ~ age", data=subjects, time="t")


@pytest.mark.parametrize(
    ("values", "advice"),
    [
        (VISITS.albumin.astype(str).mask(VISITS.id == 2, "3.1 g/dl"), "without a unit"),
        (VISITS.albumin.astype(str).str.replace(".", ","), "decimal=','"),
        (np.where(VISITS.albumin > 3, "Yes", "No"), "family='binomial'"),
    ],
)
def test_text_that_has_a_meaning_is_not_made_missing(values, advice):
    with pytest.raises(jv.DataError, match=advice) as error:
        model("albumin ~ year + (1 | id)", visits=VISITS.assign(albumin=values))
    assert "coerce" not in str(error.value)


def test_a_time_in_place_of_the_status():
    with pytest.raises(jv.DataError, match="The status comes last"):
        model(event="Surv(status2, years) ~ age")
