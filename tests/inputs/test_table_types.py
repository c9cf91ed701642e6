"""Every library's tables and column types give the same fit, and are left as they were."""

import copy
import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from inputs.support import MARKERS, assert_same_fit, changed, clean_fit, fit, long_table, model, two_tables

import jointva as jv


def numbers_as(table, dtype):
    return table.astype(dict.fromkeys(table.select_dtypes(float), dtype))


def as_lists(table):
    return {label: [None if pd.isna(value) else value for value in table[label].tolist()] for label in table}


def as_arrow(table):
    return pa.table(as_lists(table))


def as_dictionaries(table):
    """In two chunks, each with a dictionary of its own."""
    chunks = [as_arrow(table[::-1]).slice(0, 30), as_arrow(table[::-1]).slice(30)]
    return pa.concat_tables(
        pa.table(
            [own.dictionary_encode() if own.type == pa.string() else own for own in chunk.columns], chunk.column_names
        )
        for chunk in chunks
    )


def with_decimals(table):
    exact = {label: table[label].map(lambda x: Decimal(f"{x:.12f}")) for label in table.select_dtypes(float)}
    return table.assign(**exact)


TYPES = {
    "pandas": lambda table: table,
    "nullable": lambda table: table.convert_dtypes(),
    "arrow-backed": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "arrow-backed dictionaries": lambda table: as_dictionaries(table).to_pandas(types_mapper=pd.ArrowDtype),
    "objects": lambda table: table.astype(object),
    "objects with pd.NA": lambda table: table.convert_dtypes().astype(object),
    "float32": lambda table: numbers_as(table, "float32"),
    "Float32": lambda table: numbers_as(table, "Float32"),
    "sparse": lambda table: numbers_as(table, pd.SparseDtype(float)),
    "decimals": with_decimals,
    "polars": lambda table: pl.DataFrame(as_lists(table)),
    "polars categories": lambda table: pl.DataFrame(as_lists(table[::-1])).cast({pl.String: pl.Categorical}),
    "polars float32": lambda table: pl.DataFrame(as_lists(table)).cast({pl.Float64: pl.Float32}),
    "polars decimals": lambda table: pl.DataFrame(as_lists(with_decimals(table))),
    "arrow": as_arrow,
    "arrow dictionaries": as_dictionaries,
    "dict of lists": as_lists,
    "dict of arrays": lambda table: {label: table[label].to_numpy() for label in table},
    "dict of series": lambda table: dict(table.items()),
    "dict of polars series": lambda table: pl.DataFrame(as_lists(table)).to_dict(),
    "dict of arrow arrays": lambda table: dict(zip(table, as_arrow(table).columns, strict=True)),
}
every_type = pytest.mark.parametrize("convert", TYPES.values(), ids=TYPES)


@every_type
def test_same_fit(convert):
    visits, subjects = two_tables()
    assert_same_fit(fit(convert(visits), convert(subjects)))
    assert_same_fit(fit(convert(visits), subjects))


@every_type
def test_missing_values_are_recognised(convert):
    visits, subjects = two_tables()
    visits = changed(changed(visits, "albumin", [3, 40], np.nan), "sex", [5], None)
    with pytest.warns(jv.DataWarning, match="'sex' missing in 1 row"):
        assert fit(convert(visits), subjects).nobs == clean_fit().nobs - 3


@pytest.mark.parametrize("kind", ["pandas", "nullable", "arrow-backed", "objects", "dict of arrays", "dict of series"])
def test_the_callers_tables_are_unchanged(kind):
    tables = [TYPES[kind](table.sample(frac=1, random_state=0)) for table in two_tables()]
    before = copy.deepcopy(tables)
    fit(*tables).summary()
    for table, original in zip(tables, before, strict=True):
        pd.testing.assert_frame_equal(pd.DataFrame(table), pd.DataFrame(original), check_exact=True)


def test_later_edits_of_the_table_do_not_reach_the_model():
    table = long_table()
    built = model(table)
    table.loc[:, ["albumin", "age", "year", "years", "id"]] = 1
    assert_same_fit(built.fit())


def test_later_edits_of_the_table_do_not_reach_the_clusters():
    table = long_table().assign(centre=lambda own: own.id % 10)
    built = model(table)
    expected = model(table.copy()).fit(cov_type="cluster", groups="centre")
    table.loc[:, "centre"] = table.id % 3
    assert_same_fit(built.fit(cov_type="cluster", groups="centre"), expected)


@pytest.mark.parametrize("kind", ["polars", "arrow", "dict of lists", "dict of polars series", "dict of arrow arrays"])
def test_large_ids_stay_exact_beside_an_empty_row(kind):
    tables = [table.assign(id=(table.id + 2**60).astype(object)).reindex([*table.index, -1]) for table in two_tables()]
    result = fit(*map(TYPES[kind], tables))
    assert_same_fit(result)
    assert result.random_effects.index.tolist() == [2**60 + i for i in range(1, 101)]


@pytest.mark.parametrize("kind", ["polars", "arrow", "arrow-backed"])
def test_declared_level_order_is_respected(kind):
    table, order = long_table(), ["placebo", "D-penicil"]
    arrow = pa.Table.from_pandas(table.assign(drug=pd.Categorical(table.drug, order, ordered=True)))
    tables = {
        "polars": pl.DataFrame(as_lists(table)).cast({"drug": pl.Enum(order)}),
        "arrow": arrow,
        "arrow-backed": arrow.to_pandas(types_mapper=pd.ArrowDtype),
    }
    expected = -clean_fit().params["death", "drug[T.placebo]"]
    assert fit(tables[kind]).params["death", "drug[T.D-penicil]"] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("kind", ["polars", "arrow"])
def test_unused_columns_of_any_type(kind):
    table = long_table()
    odd = {"b": {"x": 1}, "c": None, "d": datetime.date(2020, 1, 1), "e": b"\xff"}
    assert_same_fit(fit(TYPES[kind](table.assign(**{label: [value] * len(table) for label, value in odd.items()}))))


@pytest.mark.parametrize("term", ["I(dose > 0.1)", "I(dose == 0.3)", "factor(dose)", "cut(dose, c(0, 0.1, 0.3, 1))"])
def test_float32_values_equal_the_numbers_that_they_print_as(term):
    table = long_table().assign(dose=lambda own: np.array([0.1, 0.3, 0.7])[own.id % 3])
    death = f"Surv(years, status2) ~ {term}"
    assert_same_fit(fit(table.astype({"dose": "float32"}), death=death), fit(table, death=death))


def test_float32_times_share_visits_with_float64_times():
    table = long_table().round({"year": 3})
    markers = MARKERS | {"albumin": jv.Marker(MARKERS["albumin"], table.astype({"year": "float32"}))}
    assert_same_fit(fit(table, markers=markers), fit(table))


def test_masked_values_are_missing():
    visits, subjects = two_tables()
    columns = TYPES["dict of arrays"](visits) | {"albumin": np.ma.masked_less(visits.albumin.to_numpy(), 2.5)}
    assert_same_fit(
        fit(columns, subjects), fit(visits.assign(albumin=visits.albumin.where(lambda x: x >= 2.5)), subjects)
    )


def test_series_in_a_dict_must_share_an_index():
    visits, subjects = two_tables()
    columns = dict(visits.items()) | {"albumin": visits.albumin.set_axis(visits.index + 1)}
    with pytest.raises(jv.DataError, match=r"'id' and 'albumin' have different indexes"):
        model(columns, subjects)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("pbc2.csv", "must be a pandas, polars or Arrow table, or a dict of columns, not str"),
        (np.zeros((3, 3)), "not ndarray"),
        (pd.Series([1.0]), "not Series"),
        (pl.LazyFrame({"id": [1]}), "lazy. Collect it first"),
        ({"id": [1, 2], "year": [1]}, "dict of columns is not a table"),
        (None, "has no table. Pass data="),
    ],
    ids=["path", "array", "series", "lazy", "ragged", "none"],
)
def test_what_is_not_a_table(table, message):
    with pytest.raises(jv.DataError, match=message):
        model(table)
