"""A fit does not depend on the order, the labels or the units in which the data come."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jointva as jv

N = 120
MARKERS = {"a": "a ~ ns(t, 2) + x + (t | id)", "b": "b ~ t + g + (1 | id)"}
SURV = "Surv(start, stop, status == {})".format
# By name: the events as (formula, table, options), and the model's options.
MODELS = {
    "value": ({"death": (f"{SURV(1)} ~ x + g", "ends", {})}, {}),
    "slope and area": ({"death": (f"{SURV(1)} ~ x + slope(a) + area(b)", "ends", {"baseline": "gompertz"})}, {}),
    "competing": (
        {"death": (f"{SURV(1)} ~ x", "ends", {"baseline": "weibull"}), "exit": (f"{SURV(2)} ~ value(b)", "ends", {})},
        {},
    ),
    "recurrent": (
        {
            "death": (f"{SURV(1)} ~ value(a)", "ends", {"baseline": "constant"}),
            "flare": (f"{SURV(1)} ~ x + x:t + value(b) + (1 | id)", "flares", {"recurrent": True}),
        },
        {},
    ),
    "delayed entry": ({"death": (f"{SURV(1)} ~ x + value(a)", "late", {"baseline": "gompertz"})}, {}),
    "mean": ({"death": (f"{SURV(1)} ~ x + value(a) + value(b)", "ends", {})}, {"association": "mean"}),
}

every_model = pytest.mark.parametrize("name", MODELS)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=4)
seeds = st.integers(0, 2**32 - 1)
factors = st.floats(-6, 6).map(lambda power: 10.0**power)


@cache
def simulated():
    rng = np.random.default_rng(1)
    level, slope, other, x, frailty = rng.normal(size=(5, N))
    people = pd.DataFrame({"id": np.arange(N), "x": x, "g": rng.choice(["u", "v"], N)})
    times = np.array([rng.uniform(3, 6, N), rng.exponential(5 * np.exp(-0.5 * level - 0.3 * x)), rng.exponential(9, N)])
    ends = people.assign(start=0.0, stop=times.min(axis=0), status=times.argmin(axis=0))

    who = np.repeat(people.id, 6).to_numpy()
    t = rng.uniform(size=len(who)) * ends.stop.to_numpy()[who]
    errors = rng.multivariate_normal([0, 0], [[0.2, 0.1], [0.1, 0.3]], len(who))
    visits = people.loc[who].assign(
        t=t,
        a=level[who] + (0.3 + 0.5 * slope[who]) * t + errors[:, 0],
        b=np.where(rng.uniform(size=len(who)) < 0.2, np.nan, other[who] + 0.4 * level[who] + errors[:, 1]),
    )

    flares = []
    for i, stop in enumerate(ends.stop):
        onsets = np.sort(rng.uniform(0, stop, rng.poisson(stop * np.exp(0.7 * frailty[i] + 0.3 * other[i]))))
        flares += [(i, x[i], a, b, int(b < stop)) for a, b in zip([0, *onsets], [*onsets, stop], strict=True)]
    return {
        "visits": visits,
        "ends": ends,
        "late": ends.assign(start=rng.uniform(0, 1, N)).query("start < stop"),
        "flares": pd.DataFrame(flares, columns=["id", "x", "start", "stop", "status"]),
    }


def fit(name, alter=lambda table: table, markers=MARKERS):
    events, options = MODELS[name]
    tables = dict(simulated())
    if name == "delayed entry":
        tables["visits"] = tables["visits"][tables["visits"].id.isin(tables["late"].id)]
    parts = {label: jv.Event(formula, alter(tables[own]), **more) for label, (formula, own, more) in events.items()}
    result = jv.JointModel(markers, parts, alter(tables["visits"]), time="t", **options).fit(n_threads=1)
    assert result.converged
    return result


original = cache(fit)


def assert_rescaled(found, expected, scale_of=lambda part, term: 1.0, shift=0.0):
    """Coefficients are ``scale_of`` times the expected ones, where that is not NaN, to a thousandth of an error."""
    assert sorted(found.params.index) == sorted(expected.params.index)
    scale = pd.Series([scale_of(*key) for key in expected.params.index], expected.params.index).dropna()
    params, bse = found.params[scale.index] / scale, found.bse[scale.index] / scale
    assert found.llf == pytest.approx(expected.llf + shift, abs=1e-4, rel=0)
    np.testing.assert_allclose((params - expected.params[scale.index]) / bse, 0, atol=1e-3)
    np.testing.assert_allclose(bse, expected.bse[scale.index], rtol=1e-3)


def scaling(columns, factor):
    return lambda table: table.assign(**{column: table[column] * factor for column in columns if column in table})


@every_model
@seeded
@given(seed=seeds)
def test_permuting_rows(name, seed):
    rng = np.random.default_rng(seed)
    assert_rescaled(fit(name, lambda table: table.sample(frac=1, random_state=rng)), original(name))


@every_model
@seeded
@given(seed=seeds, form=st.sampled_from([int, float, "p{}".format, lambda i: 2**60 + i]))
def test_relabelling_ids(name, seed, form):
    labels = pd.Series([form(i) for i in np.random.default_rng(seed).permutation(10 * N)[:N].tolist()])
    found, expected = fit(name, lambda table: table.assign(id=table.id.map(labels))), original(name)
    assert_rescaled(found, expected)
    effects = expected.random_effects
    np.testing.assert_allclose(found.random_effects.loc[labels[effects.index]], effects, atol=1e-4)


@every_model
@seeded
@given(seed=seeds, n_cuts=st.integers(1, 3))
def test_splitting_follow_up(name, seed, n_cuts):
    rng = np.random.default_rng(seed)

    def split(rows):
        for _ in range(n_cuts if "stop" in rows else 0):
            cut = rng.uniform(rows.start, rows.stop)
            rows = pd.concat([rows.assign(stop=cut, status=0), rows.assign(start=cut)])
        return rows

    assert_rescaled(fit(name, split), original(name))


@every_model
def test_reordering_markers(name):
    found, expected = fit(name, markers=dict(reversed(MARKERS.items()))), original(name)
    assert_rescaled(found, expected)
    for matrix in ("cov_re", "cov_resid"):
        own = getattr(expected, matrix)
        np.testing.assert_allclose(getattr(found, matrix).loc[own.index, own.columns], own, atol=1e-4)


@every_model
@seeded
@given(factor=factors)
@example(factor=1e-6)
@example(factor=1e6)
def test_unit_of_time(name, factor):
    events, expected = MODELS[name][0], original(name)
    found = fit(name, scaling(["t", "start", "stop"], factor))
    powers = {"t": -1, "x:t": -1, "slope(a)": 1, "area(b)": -1}
    n_events = sum(
        (simulated()[table].status == (2 if label == "exit" else 1)).sum() for label, (_, table, _) in events.items()
    )

    def scale_of(part, term):
        return np.nan if part in events and term == "Intercept" else factor ** powers.get(term, 0)

    assert_rescaled(found, expected, scale_of, -n_events * np.log(factor))
    for event in events:
        shape = 1 + expected.params[event].get("log(t)", 0)
        intercept = found.params[event, "Intercept"] + shape * np.log(factor)
        assert intercept == pytest.approx(expected.params[event, "Intercept"], abs=1e-3)


@every_model
@seeded
@given(factor=factors, marker=st.sampled_from("ab"))
@example(factor=1e-6, marker="a")
@example(factor=1e6, marker="b")
def test_unit_of_a_marker(name, factor, marker):
    found, expected = fit(name, scaling([marker], factor)), original(name)
    n_measured = simulated()["visits"].set_index("id").loc[expected.random_effects.index, marker].count()

    def scale_of(part, term):
        return factor if part == marker else 1 / factor if term.endswith(f"({marker})") else 1.0

    assert_rescaled(found, expected, scale_of, -n_measured * np.log(factor))
    variance = found.cov_resid.loc[marker, marker] / factor**2
    assert variance == pytest.approx(expected.cov_resid.loc[marker, marker], rel=1e-4)


@every_model
@seeded
@given(factor=factors)
@example(factor=1e-6)
@example(factor=1e6)
def test_unit_of_a_covariate(name, factor):
    found = fit(name, scaling(["x"], factor))
    assert_rescaled(found, original(name), lambda _, term: 1 / factor if term in ("x", "x:t") else 1.0)
