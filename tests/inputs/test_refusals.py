"""Tables and formulas that are refused when the model is made. A test has the name of the check that it trips."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import polars as pl
import pytest
from inputs.support import DEATH, changed, long_table, model, split_follow_up, two_tables

import jointva as jv

START_STOP = DEATH.replace("Surv(", "Surv(start, ")


@contextmanager
def refused(*phrases, error=jv.DataError):
    with pytest.raises(error) as caught:
        yield
    assert [phrase for phrase in phrases if phrase not in str(caught.value)] == [], str(caught.value)


# Ids


@pytest.mark.parametrize(
    ("offset", "dtypes"),
    [(2**53, [float]), (2**24, ["float32"]), (2**53, [float, object]), (2**53, [float, "category"])],
)
def test_ids_are_exact(offset, dtypes):
    table = long_table()
    table["id"] += offset
    for dtype in dtypes:
        table = table.astype({"id": dtype})
    with refused("ids in 'id' are floats too large to be exact", "integers or text"):
        model(table)


@pytest.mark.parametrize(("form", "shown"), [("{:03}", "'001'"), ("{} ", "'1 '"), ("{}.0", "'1.0'")])
def test_ids_match_as_written(form, shown):
    visits, subjects = two_tables()
    with refused("would match only if spaces, zeros or case were ignored", shown, "'1'", "same form"):
        model(visits, subjects.assign(id=subjects.id.map(form.format)))


def test_ids_that_match_but_for_case():
    visits, subjects = (table.assign(id=table.id.map("p{}".format)) for table in two_tables())
    with refused("1 id in 'id'", "'p3'", "'P3'"):
        model(visits, changed(subjects, "id", [2], "P3"))


@pytest.mark.parametrize("form", [lambda i: i + 1000, "P{}".format], ids=["numbers", "text"])
def test_ids_that_match_in_no_row(form):
    visits, subjects = two_tables()
    with refused("No 'id' of one table is found in another", "1, 2, 3", repr(form(1))):
        model(visits, subjects.assign(id=subjects.id.map(form)))


def test_blank_ids_do_not_count_as_a_match():
    visits, subjects = two_tables()
    tables = visits.assign(id=visits.id.map("a{}".format)), subjects.assign(id=subjects.id.map("b{}".format))
    with refused("No 'id' of one table is found in another"):
        model(*(table.reindex([*table.index, -1]).fillna({"id": ""}) for table in tables))


@pytest.mark.parametrize("blank", [np.nan, None, pd.NA, "", " ", "nan", "<NA>", "None", "NA", "."], ids=repr)
def test_id_is_present(blank):
    visits, subjects = two_tables()
    with refused("Marker 'bili'", "'id' is missing in 2 rows (index 3, 20)", "Fill it in"):
        model(changed(visits, "id", [3, 20], blank), subjects)
    with refused("Event 'death'", "'id' is missing in 1 row (index 5)"):
        model(visits, changed(subjects, "id", [5], blank))


def test_ids_that_are_neither_numbers_nor_text():
    table = long_table()
    with refused("'id' holds neither numbers nor text"):
        model(table.assign(id=[[i] for i in table.id]))


def test_id_in_the_index():
    with refused("no column 'id'", "reset_index()"):
        model(long_table().set_index("id"))


# Columns


def test_time_is_present():
    visits, subjects = two_tables()
    with refused("Marker 'bili'", "time 'year' is missing in 2 rows (id 1, 2)", "Fill it in"):
        model(changed(visits, "year", [0, 2], np.nan), subjects)
    with refused("Event 'death'", "time 'years' is missing in 1 row (id 3)"):
        model(visits, changed(subjects, "years", [2], np.nan))


@pytest.mark.parametrize("text", ["1,5", "0.5 mg", ".", "n/a"])
@pytest.mark.parametrize("column", ["albumin", "serBilir", "year", "years"])
def test_column_is_numeric(column, text):
    with refused(f"{column!r} should hold numbers, but has text in 2 rows (id 1): {text!r}", "na_values="):
        model(changed(long_table().astype({column: str}), column, [0, 1], text))


@pytest.mark.parametrize("text", ["1,5", "<0.5", ".", "n/a", "old"])
@pytest.mark.parametrize("dtypes", [[object], [str], [str, "category"]], ids=["mixed", "text", "category"])
def test_text_is_not_numbers(text, dtypes):
    table = changed(long_table().astype({"age": dtypes[0]}), "age", [0, 1], text).astype({"age": dtypes[-1]})
    with refused("Event 'death'", f"'age' should hold numbers, but has text in 2 rows (id 1): {text!r}", "factor(age)"):
        model(table)


@pytest.mark.parametrize(
    "term", ["log(age)", "ns(age, 2)", "scale(age)", "I(age / 10)", "I(age > 50)", "ifelse(is.na(age), 50, age)"]
)
def test_text_inside_a_function(term):
    with refused("Event 'death'", "age", "'n/a'"):
        model(changed(long_table().astype({"age": str}), "age", [0, 1], "n/a"), death=f"Surv(years, status2) ~ {term}")


def test_numbers_that_are_all_text():
    table = long_table()
    with refused("'age' holds numbers as text", "pd.to_numeric"):
        model(table.astype({"age": str}))
    with refused("'age' should hold numbers", "decimal="):
        model(table.assign(age=table.age.astype(str).str.replace(".", ",")))


def test_many_codes_are_a_factor_once_declared():
    table = long_table().assign(centre=lambda own: (own.id % 25).map("{:02}".format))
    with refused("If it is a category, write factor(centre)"):
        model(table, markers="albumin ~ centre + (1 | id)")
    for term, own in (("factor(centre)", table), ("centre", table.astype({"centre": "category"}))):
        assert model(own, markers=f"albumin ~ {term} + (1 | id)").design["albumin"].fixed.shape[1] == 25


DATES = {
    "datetime": lambda days: pd.Timestamp("1980-01-01") + days,
    "zoned": lambda days: pd.Timestamp("1980-01-01", tz="UTC") + days,
    "date": lambda days: (pd.Timestamp("1980-01-01") + days).dt.date,
    "period": lambda days: (pd.Timestamp("1980-01-01") + days).dt.to_period("D"),
    "text": lambda days: (pd.Timestamp("1980-01-01") + days).dt.strftime("%d/%m/%Y"),
    "arrow": lambda days: (pd.Timestamp("1980-01-01") + days).astype("timestamp[s][pyarrow]"),
    "duration": lambda days: days,
}


@pytest.mark.parametrize("convert", DATES.values(), ids=DATES)
@pytest.mark.parametrize("column", ["year", "years", "age"])
def test_dates_and_durations(column, convert):
    table = long_table()
    with refused(f"{column!r} holds dates", "Turn it into a number", ".dt.days"):
        model(table.assign(**{column: convert(pd.to_timedelta((table[column] * 365).round(), unit="D"))}))


@pytest.mark.parametrize("dtype", [pl.Date, pl.Datetime, pl.Duration])
def test_dates_in_polars(dtype):
    with refused("'year' holds dates or durations"):
        model(pl.from_pandas(long_table()).with_columns(pl.col("year").cast(pl.Int64).cast(dtype)))


def test_two_columns_of_one_name():
    table = long_table()
    with refused("2 columns named 'age'"):
        model(pd.concat([table, table.age], axis=1))


def test_missing_covariates():
    with refused("Marker 'bili'", "'sex' missing in 1 row (id 2)", "missing='drop'"):
        model(changed(long_table(), "sex", [4], None), missing="raise")


def test_some_rows_remain():
    with refused("Marker 'bili'", "no row has all the values"):
        model(long_table()[:0])
    for blank in (np.nan, None, ""):
        with refused("Marker 'albumin'", "no row has all the values"):
            model(long_table().assign(albumin=blank))


@pytest.mark.parametrize(
    ("column", "value", "term"),
    [
        ("serBilir", 0, "log(serBilir)"),
        ("serBilir", -1, "log(serBilir)"),
        ("albumin", np.inf, "albumin"),
        ("year", np.inf, "year"),
        ("years", np.inf, "years"),
        ("age", -np.inf, "age"),
    ],
)
def test_values_are_finite(column, value, term):
    with refused(f"{term} is infinite or undefined", "(id 1)", "not missing values"):
        model(changed(long_table(), column, [0, 1], value))


@pytest.mark.parametrize(
    "term",
    [
        "log(x)",
        "sqrt(x)",
        "ns(log(x), 2)",
        "scale(log(x))",
        "offset(log(x))",
        "I(log(x) > 4)",
        "I(log(x) == log(60))",
        "I(log(x) != log(60))",
        "ifelse(log(x) > 4, 1, 0)",
    ],
)
def test_undefined_values_inside_a_term(term):
    table = changed(long_table().assign(x=lambda own: own.age.round(-1)), "x", [0, 1], -1)
    with refused("is infinite or undefined", "(id 1)"):
        model(table, death=f"Surv(years, status2) ~ {term}")


def test_a_value_outside_the_breaks_of_cut():
    with refused("cut(age", "missing value"):
        model(long_table(), death="Surv(years, status2) ~ cut(age, c(40, 50, 60))")


def test_log_of_time_with_an_event_at_the_origin():
    with refused("log(year) is infinite or undefined", "(id 1)"):
        model(changed(long_table().drop(1), "years", [0], 0), death=jv.Event(DEATH, baseline="weibull"))


@pytest.mark.parametrize(
    ("terms", "phrase"),
    [
        ("age + I(12 * age)", "I(12 * age) is collinear with age"),
        ("one", "one is constant"),
        ("I(0 * age)", "is zero throughout"),
        ("sex + male", "male is collinear with sex[T.male]"),
        ("site", "site is constant: it is always 'Mayo'"),
    ],
)
def test_columns_are_independent(terms, phrase):
    table = long_table().assign(one=1, site="Mayo", male=lambda own: own.sex == "male")
    with refused("Marker 'albumin'", phrase, "Remove"):
        model(table, markers=f"albumin ~ {terms} + (1 | id)")
    with refused("Event 'death'", phrase, "Remove"):
        model(table, death=f"Surv(years, status2) ~ {terms}")


def test_collinear_random_effects_and_associations():
    with refused("among the random effects", "I(2 * year) is collinear with year"):
        model(long_table(), markers="albumin ~ year + (year + I(2 * year) | id)")
    with refused("among the associations", "collinear"):
        model(long_table().assign(two=2), death="Surv(years, status2) ~ value(bili) + value(bili):two")


@pytest.mark.parametrize("slope", [0, 2])
def test_response_varies(slope):
    with refused("Marker 'albumin'", "albumin is constant, or the fixed effects give it exactly"):
        model(long_table().assign(albumin=lambda own: 3 + slope * own.year))


# Events


@pytest.mark.parametrize(
    ("levels", "shown"),
    [([0, 1, 2], "0, 1, 2"), ([0, 2, 2], "0, 2"), ([-1, 1, 1], "-1, 1"), (["no", "yes", "yes"], "'no', 'yes'")],
)
def test_status_is_binary(levels, shown):
    table = long_table()
    table["s"] = table.status.map(dict(zip(["alive", "transplanted", "dead"], levels, strict=True)))
    with refused(f"status s has the values {shown}", f"Surv(years, s == {levels[-1]!r})", "competing events"):
        model(table, death="Surv(years, s) ~ age")


def test_some_events_occur():
    with refused("no events", "'status2' holds 0"):
        model(long_table().assign(status2=0), death="Surv(years, status2) ~ age")
    with (
        pytest.warns(jv.DataWarning, match="compared with 'Dead'"),
        refused("Event 'death'", "no events", "'status' holds 'alive', 'dead', 'transplanted'"),
    ):
        model(long_table(), death="Surv(years, status == 'Dead') ~ age")


@pytest.mark.parametrize("status", ["status2 == 'dead'", "status2 != 'alive'", "!(status2 %in% c('alive', 'lost'))"])
def test_a_numeric_status_compared_with_words(status):
    with refused("Event 'death'", status, "holds no text, but 0, 1"):
        model(long_table(), death=f"Surv(years, {status}) ~ age")


def test_times_follow_origin():
    visits, subjects = two_tables()
    with refused("Event 'death'", "years is before the origin, 0, in 1 row (id 3)", "origin="):
        model(visits, changed(subjects, "years", [2], -1))
    with refused("start is before the origin", "(id 3)"):
        model(visits, changed(split_follow_up(subjects), "start", [2], -1), death=START_STOP)
    early = changed(visits, "year", [0], -0.1)
    with pytest.warns(jv.DataWarning, match=r"1 row \(id 1\) are before the origin, 0; the earliest is at -0.1"):
        assert model(early, subjects).fit().nobs == model(visits, subjects).fit().nobs
    assert model(early, death=None).fit().nobs == 2 * len(visits)


def test_stop_follows_start():
    visits, subjects = two_tables()
    with refused("Event 'death'", "stop time is before the start in 1 row (id 4)"):
        model(visits, changed(split_follow_up(subjects), "start", [3], 99), death=START_STOP)


def test_some_time_is_at_risk():
    with refused("Event 'death'", "nobody has any follow-up time"):
        model(long_table().assign(years=0))


@pytest.mark.parametrize(("column", "value"), [("age", 1.0), ("years", 9.0), ("status", "alive"), ("drug", "placebo")])
def test_repeated_rows_agree(column, value):
    with refused("rows disagree in", column, "(id 1)", "Surv(start, stop, event)"):
        model(changed(long_table(), column, [1], value))


def test_rows_do_not_overlap():
    visits, subjects = two_tables()
    with refused("start-stop rows overlap in 1 row (id 5)", "previous one"):
        model(visits, changed(split_follow_up(subjects), "start", [104], 0.01), death=START_STOP)


@pytest.mark.parametrize(("row", "phrase"), [(0, "occurs twice for id 1"), (1, "followed by more follow-up for id 2")])
def test_terminal_event_is_last(row, phrase):
    visits, subjects = two_tables()
    with refused(phrase, "recurrent=True"):
        model(visits, changed(split_follow_up(subjects), "status", [row], "dead"), death=START_STOP)


def test_association_is_not_zero():
    with refused("slope(albumin) is identically zero", "(t | id)", error=jv.FormulaError):
        model(long_table(), death="Surv(years, status2) ~ slope(albumin)")


def test_curve_has_covariates():
    visits, subjects = two_tables()
    with refused("curve of 'bili' needs 'sex', which no table gives for id 1, 2", "event table"):
        model(visits[visits.id > 2], subjects, association="mean")


# Formulas and options


@pytest.mark.parametrize(
    ("options", "nearest"),
    [
        ({"markers": "albumen ~ year + (1 | id)"}, "albumin"),
        ({"markers": "albumin ~ Year + (1 | id)"}, "year"),
        ({"markers": "albumin ~ year + (1 | ID)"}, "id"),
        ({"markers": "albumin ~ sqr(year) + (1 | id)"}, "sqrt"),
        ({"markers": "albumin ~ ns(year, knotts=2) + (1 | id)"}, "knots"),
        ({"death": "Surv(years, staus2) ~ age"}, "status2"),
        ({"death": "Surv(years, status2) ~ value(billi)"}, "bili"),
        ({"time": "Year"}, "year"),
        ({"cov_resid": "diag"}, "diagonal"),
        ({"missing": "Raise"}, "raise"),
    ],
)
def test_misspelt_names(options, nearest):
    with refused(f"Did you mean {nearest!r}?", error=jv.JointVAError):
        model(long_table(), **options)


def test_misspelt_options_of_parts():
    with refused("Did you mean 'gaussian'?", error=jv.FormulaError):
        jv.Marker("y ~ t", family="gausian")
    with refused("Did you mean 'weibull'?", error=jv.FormulaError):
        jv.Event(DEATH, baseline="Weibul")


@pytest.mark.parametrize("effects", ["(1 | drug/id)", "(1 | drug) + (1 | id)", "(1 | drug:id)"])
def test_two_grouping_factors(effects):
    with refused("only one grouping factor", "strata", "clustered standard errors", error=jv.FormulaError):
        model(long_table(), markers=f"albumin ~ year + {effects}")


def test_text_inside_i_is_not_a_factor():
    with pytest.raises(jv.DataError, match="'n/a'"):
        model(changed(long_table().astype({"age": str}), "age", [0, 1], "n/a"), death="Surv(years, status2) ~ I(age)")


def test_an_undefined_status_is_not_censoring():
    table = changed(long_table().assign(x=lambda own: 1.0 + own.status2), "x", [0, 1], -1)
    with pytest.raises(jv.DataError, match=r"undefined.*id 1"):
        model(table, death="Surv(years, log(x) > 0) ~ age")


@pytest.mark.parametrize("spelling", ["dead.", "\uff44\uff45\uff41\uff44", "dead\u200b"])
def test_levels_that_look_alike(spelling):
    visits, subjects = two_tables()
    with pytest.warns(jv.DataWarning, match="levels of 'status' differ only"):
        model(visits, changed(subjects, "status", [0], spelling))


def test_a_warning_made_an_error_keeps_its_class():
    with warnings.catch_warnings(), pytest.raises(jv.DataWarning):
        warnings.simplefilter("error", jv.JointVAWarning)
        model(long_table(), death="Surv(years, status != 'Alive') ~ age")


@pytest.mark.parametrize(("value", "message"), [("#DIV/0!", "should hold numbers"), (np.inf, "infinite")])
def test_one_bad_cell_in_a_long_table(value, message):
    with pytest.raises(jv.DataError, match=message):
        model(changed(long_table(), "age", [0], value))


def test_an_empty_column_is_named():
    with warnings.catch_warnings(), pytest.raises(jv.DataError, match=r"'albumin'.*'albumin'"):
        model(long_table().assign(albumin=np.nan))


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(jv.DataWarning) as caught:
        jv.JointModel("albumin ~ platelets + (1 | id)", data=jv.datasets.load_pbc2(), time="year")
    assert caught[0].filename == __file__
