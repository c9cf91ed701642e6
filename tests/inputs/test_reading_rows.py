"""The quick ways of sorting rows, matching ids and numbering visits, against plain ones; and reading on threads."""

import pickle
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jointva as jv
from jointva.data import side_by_side
from jointva.data.cohort import Measurements
from jointva.data.runs import sort_order
from jointva.data.subjects import match_subjects
from jointva.data.tables import Table
from jointva.data.visits import number_visits
from jointva.estimation import prepared
from jointva.formula.labels import level_order, sorted_texts
from jointva.formula.syntax import parse

SEEDS = st.integers(0, 2**32 - 1)


@given(SEEDS, st.integers(20, 600), st.integers(1, 30), st.integers(0, 3))
def test_rows_sort_as_in_numpy(seed, n_rows, n_groups, n_keys):
    rng = np.random.default_rng(seed)
    group = np.append(n_groups, rng.integers(n_groups, size=n_rows - 1))
    keys = [rng.choice([-np.inf, -1, -0.0, 0, 0.5, 2, np.inf, np.nan], n_rows) for _ in range(n_keys)]
    np.testing.assert_array_equal(sort_order(group, *keys), np.lexsort([*keys[::-1], group]))


@given(st.lists(st.text("aAbBéÉe\u0301ßs 01_-\x00\x7fﬁİ", max_size=3), unique=True))
def test_texts_sort_as_levels_do(texts):
    assert sorted_texts(texts) == sorted(texts, key=level_order)


@given(SEEDS, st.booleans(), st.sampled_from(["int64", "int8", "Int64", "float64", "text", "string"]))
def test_ids_are_matched(seed, is_sorted, kind):
    rng = np.random.default_rng(seed)
    columns = [np.append(3, rng.integers(-9, 12, rng.integers(40))) for _ in range(3)]
    columns = [pd.Series(np.sort(ids) if is_sorted else ids) for ids in columns]
    if kind in ("text", "string"):
        columns = [ids.map("s{}".format).astype(object if kind == "text" else kind) for ids in columns]
    else:
        columns = [ids.astype(kind) for ids in columns]

    tables = [Table({"id": ids}) for ids in columns]
    subjects = match_subjects(tables, "id", n_threads=2)
    assert subjects.ids.tolist() == sorted(set(pd.concat(columns).tolist()), key=level_order)
    for table, ids in zip(tables, columns, strict=True):
        assert subjects.ids[subjects.of_rows[table]].tolist() == ids.tolist()


@given(SEEDS, st.integers(1, 4), st.sampled_from([0.5, 1.0]))
def test_visits_are_those_of_their_definition(seed, n_markers, share_measured):
    rng = np.random.default_rng(seed)
    n_rows = 25
    tables = [Table({"id": rng.integers(4, size=n_rows), "t": rng.integers(6, size=n_rows)}) for _ in range(2)]
    tables = [tables[k] for k in rng.integers(2, size=n_markers)]
    markers = []
    for table in tables:
        rows = np.lexsort([table["t"], table["id"]])[rng.random(n_rows) < share_measured]
        t = table["t"][rows]
        visit = np.where(rng.random(len(rows)) < share_measured + 0.3, 0, -1)
        markers.append(Measurements(table["id"][rows].astype(int), {}, rows, t, t, t, visit))

    gaussian = [
        (k, i, (rows.subject[i], rows.t[i]), (tables.index(tables[k]), rows.table_rows[i]))
        for k, rows in enumerate(markers)
        for i in np.flatnonzero(rows.visit >= 0)
    ]
    counts = Counter((k, occasion) for k, _, occasion, _ in gaussian)
    with_replicates = {occasion for (_, occasion), count in counts.items() if count > 1}
    visit_of = {(k, i): (*when, row if when in with_replicates else ()) for k, i, when, row in gaussian}
    expected = [rows.visit.copy() for rows in markers]
    for (k, i), visit in visit_of.items():
        expected[k][i] = len({other for other in visit_of.values() if other[0] == visit[0] and other < visit})

    for rows, visits in zip(number_visits(markers, tables), expected, strict=True):
        np.testing.assert_array_equal(rows.visit, visits)


def test_a_pickled_formula_holds_no_hash():
    """The hash of a text differs between processes."""
    node = parse("y ~ log(x) + (t | id)")
    copy = pickle.loads(pickle.dumps({node: 0}.popitem()[0]))
    assert "_hash" not in vars(copy)
    assert copy in {node}


def _read(data, n_threads, monkeypatch):
    """Returns the model or its error, and the warnings."""
    monkeypatch.setattr(side_by_side, "_MIN_ROWS", 0)
    monkeypatch.setattr(prepared, "default_threads", lambda: n_threads)
    markers = [f"{y} ~ year + age + (1 | id)" for y in ("serBilir", "albumin", "prothrombin")]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            outcome = jv.JointModel(markers, "Surv(years, status2) ~ age", data, time="year")
        except jv.DataError as error:
            outcome = str(error)
    return outcome, [(str(warning.message), warning.filename) for warning in caught]


@pytest.mark.parametrize("infinite", [[], ["albumin", "prothrombin"], ["years"]])
def test_threads_give_the_same_warnings_error_and_fit(infinite, monkeypatch):
    data = jv.datasets.load_pbc2().query("id <= 80").sample(frac=1, random_state=0)
    data.loc[data["id"] == 7, "age"] = np.nan
    data.loc[data["id"] == 9, infinite] = np.inf
    one, warnings_of_one = _read(data, 1, monkeypatch)
    three, warnings_of_three = _read(data, 3, monkeypatch)
    assert len(warnings_of_one) >= 2
    assert warnings_of_three == warnings_of_one
    if infinite:
        assert infinite[0] in one
        assert three == one
    else:
        pd.testing.assert_series_equal(three.fit("gva").params, one.fit("gva").params, check_exact=True)


def test_later_edits_of_the_table_do_not_reach_the_model():
    """A part that uses every row shares its columns with the model's own copy of the table, but not with the user's."""
    data = jv.datasets.load_pbc2().query("id <= 60").reset_index(drop=True)
    arrays = {column: np.array(data[column]) for column in ("id", "year", "albumin", "age")}
    formula = "albumin ~ year + age + (1 | id)"
    expected = jv.JointModel(formula, data=data, time="year").fit().params
    model = jv.JointModel(formula, data=pd.DataFrame(arrays, copy=False), time="year")
    for values in arrays.values():
        values[:] = 0
    pd.testing.assert_series_equal(model.fit().params, expected, check_exact=True)
