"""Left- and interval-censored events."""

from dataclasses import replace
from functools import cache

import numpy as np
import oracle
import pandas as pd
import pytest
from extensions.support import (
    LINE,
    ONE,
    assert_errors,
    assert_stationary,
    assert_value,
    cohort,
    evaluate,
    family_marker,
)
from oracle_shapes import both, level, marker

import jointva as jv

WEIBULL = ["Intercept", "x", "log(t)"]


@cache
def intervals(n):
    """Until censoring begins, at two years, two thirds of the subjects are seen only at yearly visits."""
    deaths = cohort(n)[1]
    hidden = (deaths["event"] == 1) & (deaths["stop"] < 2) & (deaths["id"] % 3 > 0)
    low = deaths["stop"].mask(hidden, np.floor(deaths["stop"]))
    high = deaths["stop"].mask(hidden, low + 1)
    return deaths.assign(stop=low, until=high, left=low.where(low > 0), right=high.where(deaths["event"] == 1))


def bracketed(table, right, fixed, links=(), **options):
    return (
        jv.Event(f"Surv(left, right, type='interval2') ~ {right}", table, **options),
        oracle.Event("death", table, fixed, list(links), frailty="|" in right),
    )


def weibull_terms(table, values):
    own = values.of_part("death")
    shape, rate = own["log(t)"] + 1, np.exp(own["Intercept"] + own["x"] * table["x"])
    low, high = (np.exp(-rate * table[end] ** shape / shape) for end in ("stop", "until"))
    density = low * np.where(table["event"], rate * table["until"] ** own["log(t)"], 1)
    return np.log(np.where(table["until"] > table["stop"], low - high, density))


@pytest.mark.parametrize("likelihood", ["gva", "exact"])
def test_without_random_effects_it_is_the_weibull_likelihood(likelihood):
    table = intervals(200)
    fit = both([], [bracketed(table, "x + log(t)", WEIBULL)])[0].fit(likelihood)
    assert fit.llf == pytest.approx(weibull_terms(table, oracle.Values.of(fit)).sum(), abs=2e-3)
    assert_errors(fit, lambda values: weibull_terms(table, values))
    text = fit.summary().as_text()
    assert f"{(table['until'] > table['stop']).sum()} left- or interval-censored" in text
    assert "Log-Likelihood" in text


def test_left_censoring():
    deaths = cohort(200)[1].query("event == 1")
    seen = deaths["stop"] > 0.5
    table = deaths.assign(until=deaths["stop"].clip(lower=0.5), stop=deaths["stop"] * seen, seen=seen)
    death = "Surv(until, seen, type='left') ~ x + log(t)"
    fit = jv.JointModel(events={"death": death}, data=table, time="t").fit()
    assert fit.llf == pytest.approx(weibull_terms(table, oracle.Values.of(fit)).sum(), abs=2e-3)
    assert_errors(fit, lambda values: weibull_terms(table, values))


def test_open_ends_may_be_missing_infinite_or_the_origin():
    table = intervals(200)
    llfs = [
        both([], [bracketed(own, "x + t", [])])[0].fit().llf
        for own in (table, table.fillna({"left": 0, "right": np.inf}), table.fillna({"left": -np.inf}))
    ]
    assert llfs == pytest.approx([llfs[0]] * 3, abs=1e-9)


def test_a_long_table_repeats_the_intervals():
    table = intervals(200)
    long = pd.concat([table, table], ignore_index=True)
    found, expected = (both([], [bracketed(own, "x + t", [])])[0].fit() for own in (long, table))
    assert found.llf == pytest.approx(expected.llf, abs=1e-9)


def test_narrow_intervals_give_the_fit_of_exact_times():
    visits, deaths = cohort()
    table = deaths.assign(left=deaths["stop"], right=(deaths["stop"] + 1e-7).where(deaths["event"] == 1))
    found, expected = (
        jv.JointModel("a ~ t + (t | id)", {"death": f"{outcome} ~ x + t"}, visits, table, time="t").fit()
        for outcome in ("Surv(left, right, type='interval2')", "Surv(stop, event)")
    )
    assert found.llf == pytest.approx(expected.llf + deaths["event"].sum() * np.log(1e-7), abs=1e-4)
    np.testing.assert_allclose(found.params, expected.params, atol=1e-3)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=2e-3)


@pytest.mark.parametrize("likelihood", ["gva", "exact"])
def test_with_a_random_line(likelihood):
    visits, table, exact = cohort(24)[0], intervals(24), likelihood == "exact"
    a = marker("a", visits, "t + (t | id)", LINE, LINE)
    model, plain = both([a], [bracketed(table, "x + log(t)", WEIBULL, ["value(a)"])])
    fit = model.fit(likelihood)
    assert_value(fit, plain, exact)
    assert_stationary(fit, plain, exact)
    gap = evaluate(plain, oracle.Values.of(fit), True)[0].sum() - fit.llf
    assert fit.bound_gap() == pytest.approx(gap, abs=2e-3)
    assert exact or gap > 0


def test_with_another_family_and_the_whole_mean():
    visits, table = cohort(24)[0], intervals(24)
    death = bracketed(table, "value(gamma)", ONE, ["value(gamma)"], baseline="constant")
    model, plain = both([level("a", visits), family_marker("gamma", visits)], [death], association="mean")
    assert_value(model.fit("exact"), plain, exact=True)


def test_with_an_offset_and_strata():
    table = intervals(60).assign(g=lambda rows: rows["id"] % 2)
    fixed = [f"{term}strata(g)[{g}]" for term in ("", "t:") for g in (0, 1)]
    death, plain_death = bracketed(table, "strata(g) + t + offset(x)", fixed)
    model, plain = both([], [(death, replace(plain_death, offset="x"))])
    plain.factors = {f"strata(g)[{g}]": lambda rows, g=g: rows["g"] == g for g in (0, 1)}
    fit = model.fit()
    assert fit.llf == pytest.approx(evaluate(plain, oracle.Values.of(fit), True)[0].sum(), abs=2e-3)


def test_truth_is_recovered():
    visits = cohort(1000)[0]
    death = bracketed(intervals(1000), "x", [], baseline="weibull")[0]
    markers = {"a": "a ~ t + (t | id)", "b": family_marker("poisson", visits)[0]}
    fit = jv.JointModel(markers, {"death": death}, visits, time="t").fit()
    truth = pd.Series({"Intercept": -1.6, "x": 0.4, "log(t)": 0.0, "value(b)": 0.7})
    np.testing.assert_array_less(np.abs(fit.params["death"][truth.index] - truth), 3 * fit.bse["death"][truth.index])
