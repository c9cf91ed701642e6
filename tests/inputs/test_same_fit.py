"""Tables that say the same thing in another way give the same fit, without a warning."""

from decimal import Decimal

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

ARRANGEMENTS = {
    "shuffled": lambda table: table.sample(frac=1, random_state=len(table)),
    "reversed": lambda table: table[::-1],
    "one index value": lambda table: table.set_axis([0] * len(table)),
    "text index": lambda table: table.set_axis([f"r{k % 7}" for k in range(len(table))]),
    "id also in the index": lambda table: table.set_index("id", drop=False),
    "two-level index": lambda table: table.set_index([table.id, table.index]),
    "empty rows": lambda table: table.set_axis(2 * np.arange(len(table))).reindex(range(-1, 2 * len(table))),
    "rows of empty text": lambda table: pd.concat([table.astype(object), table[:2].map(lambda _: "")]),
    "unused columns": lambda table: table.assign(a=np.nan, b=None, c=pd.Timestamp(0), d=[[1]] * len(table), e=np.inf),
    "unused repeated name": lambda table: pd.concat([table, table.assign(x=1)[["x", "x"]]], axis=1),
    "unused number as a name": lambda table: table.assign(x=1).rename(columns={"x": 0}),
}


@pytest.mark.parametrize("arrange", ARRANGEMENTS.values(), ids=ARRANGEMENTS)
def test_arrangement_of_rows_and_columns(arrange):
    assert_same_fit(fit(arrange(long_table())))
    assert_same_fit(fit(*map(arrange, two_tables())))


IDS = {
    "int": lambda ids: ids,
    "float": lambda ids: ids.astype(float),
    "float32": lambda ids: ids.astype("float32"),
    "uint8": lambda ids: ids.astype("uint8"),
    "Int64": lambda ids: ids.astype("Int64"),
    "Float64": lambda ids: ids.astype("Float64"),
    "arrow": lambda ids: ids.astype("int32[pyarrow]"),
    "text": lambda ids: ids.astype(str),
    "category": lambda ids: pd.Categorical(ids, range(200, 0, -1)),
    "category of floats": lambda ids: ids.astype(float).astype("category"),
    "numbers and text": lambda ids: pd.Series([str(i) if k % 2 else i for k, i in enumerate(ids)], ids.index),
    "decimal": lambda ids: ids.map(lambda i: Decimal(f"{i}.00")),
    "bytes": lambda ids: ids.map(lambda i: str(i).encode()),
}


@pytest.mark.parametrize("convert", IDS.values(), ids=IDS)
def test_ids_of_another_type_in_one_table(convert):
    visits, subjects = two_tables()
    result = fit(visits.assign(id=convert(visits.id)), subjects)
    assert_same_fit(result)
    effects = result.random_effects.rename(index=int).sort_index()
    np.testing.assert_allclose(effects, clean_fit().random_effects, atol=1e-5)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda i: 2**53 + i,
        lambda i: 2**63 + i,
        lambda i: 10**30 + i,
        lambda i: -i,
        lambda i: i / 10,
        "Zoë-{:03}".format,
    ],
    ids=["above 2^53", "above 2^63", "above 2^64", "negative", "fractions", "text"],
)
def test_random_effects_keep_their_ids(relabel):
    result = fit(*(table.assign(id=[relabel(i) for i in table.id.tolist()]) for table in two_tables()))
    assert_same_fit(result)
    effects = result.random_effects.loc[[relabel(i) for i in range(1, 101)]]
    np.testing.assert_allclose(effects, clean_fit().random_effects, atol=1e-5)


def test_fractional_ids_match_across_precisions():
    visits, subjects = two_tables()
    assert_same_fit(fit(visits.assign(id=(visits.id / 10).astype("float32")), subjects.assign(id=subjects.id / 10)))


@pytest.mark.parametrize("unit", [365.24, 365.24 * 86400], ids=["days", "seconds"])
def test_unit_of_time(unit):
    table, clean = long_table(), clean_fit()
    result = fit(table.assign(year=table.year * unit, years=table.years * unit))
    assert result.llf == pytest.approx(clean.llf - table.groupby("id").status2.max().sum() * np.log(unit), abs=1e-4)
    assert result.params["bili", "year"] * unit == pytest.approx(clean.params["bili", "year"], rel=1e-4)
    assert result.zvalues["death", "value(bili)"] == pytest.approx(clean.zvalues["death", "value(bili)"], abs=1e-3)


def test_calendar_year_as_a_covariate():
    table = long_table()
    result, clean = fit(table.assign(age=1980 - table.age)), clean_fit()
    assert result.llf == pytest.approx(clean.llf, abs=1e-4)
    assert result.params["death", "age"] == pytest.approx(-clean.params["death", "age"], rel=1e-4)
    assert result.bse["death", "age"] == pytest.approx(clean.bse["death", "age"], rel=1e-4)


def test_calendar_time_with_an_origin():
    table = long_table()
    markers = {name: formula.replace("year", "I(year - 1974)") for name, formula in MARKERS.items()}
    result = fit(table.assign(year=table.year + 1974, years=table.years + 1974), markers=markers, origin=1974)
    assert_same_fit(result, names=False)


STATUSES = {
    "0/1": ("s", lambda dead: dead.astype(int)),
    "floats": ("s", lambda dead: dead.astype(float)),
    "bool": ("s", lambda dead: dead),
    "boolean": ("s", lambda dead: dead.astype("boolean")),
    "objects": ("s", lambda dead: dead.astype(object)),
    "1/2": ("s", lambda dead: dead + 1),
    "category of 0/1": ("s", lambda dead: pd.Categorical(dead.astype(int), [1, 0])),
    "category of bool": ("s", lambda dead: dead.astype("category")),
    "censoring flag": ("1 - s", lambda dead: 1 - dead),
    "negation": ("!s", lambda dead: ~dead),
    "compared with TRUE": ("s == TRUE", lambda dead: dead),
    "text compared with a number": ("s == 1", lambda dead: dead.astype(int).astype(str)),
    "number compared with text": ("s == '1'", lambda dead: dead.astype(float)),
    "text compared with TRUE": ("s == TRUE", lambda dead: dead.map({True: "TRUE", False: "FALSE"})),
    "bool compared with text": ("s != 'FALSE'", lambda dead: dead),
    "unequal": ("s != 'no'", lambda dead: dead.map({True: "yes", False: "no"})),
    "in a set": ("s %in% c('yes')", lambda dead: dead.map({True: "yes", False: "no"}).astype("category")),
    "missing if censored": ("!is.na(s)", lambda dead: dead.map({True: "liver", False: None})),
    "blank if censored": ("!is.na(s)", lambda dead: dead.map({True: "liver", False: ""})),
}


@pytest.mark.parametrize(("written", "code"), STATUSES.values(), ids=STATUSES)
def test_coding_of_the_status(written, code):
    table = long_table()
    assert_same_fit(fit(table.assign(s=code(table.status == "dead")), death=DEATH.replace("status == 'dead'", written)))


def test_unused_levels_are_dropped():
    table = long_table()
    table["sex"] = pd.Categorical(table.sex, ["other", "female", "unknown", "male"])
    table["drug"] = pd.Categorical(table.drug, ["aspirin", "D-penicil", "placebo", "zinc"], ordered=True)
    assert_same_fit(fit(table))


def test_own_level_order_is_respected():
    table = long_table()
    result = fit(table.assign(drug=pd.Categorical(table.drug, ["placebo", "D-penicil"])))
    expected = -clean_fit().params["death", "drug[T.placebo]"]
    assert result.params["death", "drug[T.D-penicil]"] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "levels",
    [["active", "Control", "placebo"], ["élevé", "faible", "moyen"], ["<50", ">60", "50-60"], ["1", "10", "2"]],
    ids=["case", "accents", "signs", "codes"],
)
def test_text_levels_sort_as_in_r(levels):
    table = long_table()
    built = model(table.assign(g=np.array(levels)[table.id % 3]), markers="albumin ~ g + (1 | id)", death=None)
    assert list(built.fit().params["albumin"].index[1:]) == [f"g[T.{level}]" for level in levels[1:]]


def test_cut_keeps_close_breaks_apart():
    table = long_table().assign(day=lambda own: own.age + 20_000_000)
    found, expected = (
        fit(table, death=f"Surv(years, status2) ~ {term}")
        for term in ("cut(day, c(20000000, 20000040, 20000045, 20000049, Inf))", "cut(age, c(0, 40, 45, 49, Inf))")
    )
    assert_same_fit(found, expected, names=False)


def written(column):
    return column if column.replace(".", "_").isidentifier() else f"`{column}`"


@pytest.mark.parametrize(
    "names",
    [
        ("pat.id", "obs.time", "ser.alb", "age.0", "fu.time"),
        ("patient id", "visit (y)", "albumin g/dl", "age: entry", "follow-up"),
        ("número", "año", "白蛋白", "âge", "durée"),
        ("class", "lambda", "from", "is", "for"),
        ("area", "time", "value", "log", "slope"),
        ("c", "t", "I", "C", "T"),
        ("Surv", "ns", "np", "pi", "max"),
        ("index", "values", "count", "size", "stop"),
    ],
    ids=lambda names: names[0],
)
def test_column_names(names):
    id, time, marker, age, stop = map(written, names)
    table = long_table().rename(columns=dict(zip(["id", "year", "albumin", "age", "years"], names, strict=True)))
    markers = {"bili": f"log(serBilir) ~ {time} + sex + ({time} | {id})", "albumin": f"{marker} ~ {time} + (1 | {id})"}
    death = f"Surv({stop}, status2) ~ {age} + drug + value(bili) + value(albumin)"
    assert_same_fit(fit(table, markers=markers, death=death, time=names[1]), names=False)


def test_a_column_hides_the_callers_variable():
    age = np.arange(3)  # noqa: F841
    assert_same_fit(jv.JointModel(MARKERS, {"death": DEATH}, long_table(), time="year").fit())


def test_follow_up_in_several_rows():
    visits, subjects = two_tables()
    rows = split_follow_up(subjects).sample(frac=1, random_state=0)
    assert_same_fit(fit(visits, rows, death=DEATH.replace("Surv(", "Surv(start, ")))


def test_follow_up_cut_at_the_visits_of_a_long_table():
    table = long_table()
    following = table.groupby("id").year.shift(-1)
    table = table.assign(stop=following.fillna(table.years), dead=following.isna() & (table.status == "dead"))
    assert_same_fit(fit(table, death="Surv(year, stop, dead) ~ age + drug"))


def test_outcome_on_one_row_of_a_long_table():
    table = long_table()
    table.loc[table.duplicated("id"), ["years", "status", "age", "drug"]] = np.nan
    assert_same_fit(fit(table))


def test_stop_column_named_as_the_markers_time():
    visits, subjects = two_tables()
    assert_same_fit(fit(visits, subjects.rename(columns={"years": "year"}), death=DEATH.replace("years", "year")))


def test_a_table_for_each_part():
    visits, subjects = two_tables()
    markers = {
        name: jv.Marker(formula, visits.sample(frac=1, random_state=len(name))) for name, formula in MARKERS.items()
    }
    assert_same_fit(fit(None, markers=markers, death=jv.Event(DEATH, subjects)))
