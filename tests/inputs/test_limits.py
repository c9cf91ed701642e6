"""A model past a stated limit is refused when it is made; a large one within the limits fits."""

import os

import numpy as np
import pandas as pd
import pytest
from inputs.support import long_table, model

import jointva as jv


def many_markers(n_markers, n_subjects, n_visits):
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 2, (n_subjects, n_visits))
    effects = rng.normal(size=(n_markers, 3, n_subjects, 1))
    y = effects[:, 0] + effects[:, 1] * t + effects[:, 2] * t**2 * (np.arange(n_markers) < 2)[:, None, None]
    y += rng.normal(scale=0.3, size=y.shape)
    stop = 2 + rng.exponential(np.exp(-0.3 * effects[0, 0, :, 0]))
    table = pd.DataFrame({f"y{k}": own.ravel() for k, own in enumerate(y)})
    subject = np.repeat(np.arange(n_subjects), n_visits)
    return table.assign(id=subject, year=t.ravel(), stop=np.minimum(stop, 3)[subject], dead=(stop < 3)[subject])


@pytest.mark.parametrize(
    ("n_markers", "formula", "message"),
    [
        (51, "1 + (1 | id)", "51 markers; the limit is 50"),
        (34, "1 + (poly(year, 2) | id)", "102 random effects a subject; the limit is 100"),
        (50, "factor(id) + (1 | id)", "parameters; the limit is 8,000"),
    ],
    ids=["markers", "random effects", "parameters"],
)
def test_within_limit(n_markers, formula, message):
    with pytest.raises(jv.DataError, match=message):
        model(many_markers(n_markers, 120, 3), markers=[f"y{k} ~ {formula}" for k in range(n_markers)], death=None)


@pytest.mark.parametrize("terms", ["factor(year)", "factor(id):ns(year, 3)"])
def test_limit_of_columns(terms):
    with pytest.raises(jv.DataError, match=r"Marker 'y0'.*the limit is 1,000"):
        model(many_markers(1, 400, 3), markers=f"y0 ~ {terms} + (1 | id)", death=None)


def test_limit_of_functions_of_time():
    events = {f"e{k}": "Surv(years, status2) ~ 1" for k in range(7)}
    with pytest.raises(jv.DataError, match=r"42 dimensions to integrate over.*the limit is 40. Use fewer spline terms"):
        jv.JointModel("albumin ~ year + (ns(year, 5) | id)", events, long_table(), time="year")


def test_limit_of_time_nodes():
    start = np.arange(120_000.0)
    rows = pd.DataFrame({"id": 1, "start": start, "stop": start + 1, "x": start % 2, "dead": start == start[-1]})
    with pytest.raises(jv.DataError, match="time nodes for one subject; the limit is 100,000"):
        model(rows, markers=None, death="Surv(start, stop, dead) ~ x", id="id")


def test_fits_in_memory(monkeypatch):
    monkeypatch.setattr(os, "sysconf", lambda name: 100, raising=False)
    with pytest.raises(jv.DataError, match=r"needs about .* GB of memory, but the limit here is .* Use fewer"):
        model(long_table())


def test_31_markers_with_64_random_effects():
    markers = [f"y{k} ~ year + (year {'+ I(year^2)' * (k < 2)} | id)" for k in range(31)]
    death = jv.Event("Surv(stop, dead) ~ value(y0) + value(y30)", baseline="gompertz")
    result = model(many_markers(31, 150, 8), markers=markers, death=death, cov_re="blocks", cov_resid="diagonal").fit()
    assert result.converged
    assert result.random_effects.shape == (150, 64)
    assert np.isfinite(result.bse).all()
    np.testing.assert_allclose(np.sqrt(np.diag(result.cov_resid)), 0.3, atol=0.06)
