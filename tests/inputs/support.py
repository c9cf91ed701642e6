"""A small model of the PBC trial, and what it means for two fits to be the same."""

import re
import warnings
from functools import cache

import numpy as np
import pandas as pd

import jointva as jv

MARKERS = {"bili": "log(serBilir) ~ year + sex + (year | id)", "albumin": "albumin ~ year + (1 | id)"}
DEATH = "Surv(years, status == 'dead') ~ age + drug"
VISIT_COLUMNS = ["id", "year", "sex", "serBilir", "albumin"]
SUBJECT_COLUMNS = ["id", "years", "status", "status2", "age", "drug"]


@cache
def _trial():
    return jv.datasets.load_pbc2().query("id <= 100")


def long_table():
    return _trial().copy()


def two_tables():
    table = long_table()
    return table[VISIT_COLUMNS].copy(), table[SUBJECT_COLUMNS].drop_duplicates("id").reset_index(drop=True)


def split_follow_up(subjects, shares=(0.3, 0.7)):
    """Start-stop rows, cut at the given shares of each subject's follow-up."""
    pieces = [
        subjects.assign(
            start=subjects.years * a, years=subjects.years * b, status=subjects.status if b == 1 else "alive"
        )
        for a, b in zip((0, *shares), (*shares, 1), strict=True)
    ]
    return pd.concat(pieces, ignore_index=True).drop(columns="status2")


def model(data, event_data=None, *, markers=MARKERS, death=DEATH, time="year", **options):
    return jv.JointModel(markers, {"death": death} if death else None, data, event_data, time=time, **options)


def fit(*tables, **options):
    return model(*tables, **options).fit(n_threads=1)


@cache
def clean_fit():
    return fit(long_table())


def changed(table, column, rows, value):
    """A copy with a value in some rows, in a column whose type can hold it."""
    values = table[column].astype(object)
    values.iloc[rows] = value
    return table.assign(**{column: values.infer_objects()})


def assert_same_fit(found, expected=None, *, names=True):
    """Estimates agree to a thousandth of a standard error."""
    expected = clean_fit() if expected is None else expected
    assert found.converged
    assert (found.nobs, found.n_subjects) == (expected.nobs, expected.n_subjects)
    assert not names or list(found.params.index) == list(expected.params.index)
    np.testing.assert_allclose(found.llf, expected.llf, rtol=0, atol=1e-4)
    np.testing.assert_allclose((found.params.to_numpy() - expected.params) / expected.bse, 0, atol=1e-3)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=1e-3)


def summary_text(result):
    """On one line, as a summary wraps its notes."""
    return " ".join(result.summary().as_text().split())


def warnings_of(function, *arguments, **options):
    """The messages of the warnings that a call gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return [str(warning.message) for warning in caught if issubclass(warning.category, jv.JointVAWarning)]


def only_warning(function, *arguments, **options):
    (message,) = warnings_of(function, *arguments, **options)
    return message


def run_advice(message, table):
    """A copy of the table, after the statement that a message advises."""
    variables = {"df": table.copy(), "pd": pd}
    exec(re.search(r"(df(\['\w+'\])? = .*?[)\]])\.(\s|$)", message)[1], variables)
    return variables["df"]
