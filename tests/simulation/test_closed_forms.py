"""The simulated distributions, against formulas written out here and against lifelines. Nothing is fitted."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jointva as jv

N = 20_000
P_FLOOR = 1e-3


def assert_mean(values, expected):
    assert abs(np.mean(values) - expected) < 4 * np.std(values) / np.sqrt(len(values))


def assert_exponential(values):
    assert stats.kstest(values, "expon").pvalue > P_FLOOR


def unit_hazard_times(n, seed):
    """With a hazard of one, the times are the very amounts that any other hazard gathers under the same seed."""
    event = jv.Event("Surv(stop, dead) ~ 1", baseline="constant")
    sim = jv.simulate(events=event, time="t", params={("dead", "Intercept"): 0}, n=n, censoring=100, seed=seed)
    return sim.event_data["stop"].to_numpy()


def test_a_unit_hazard_gives_exponential_times():
    assert_exponential(unit_hazard_times(N, 1))


@pytest.mark.parametrize(
    ("term", "values", "origin", "cumulative"),
    [
        ("log(t)", {"log(t)": -0.2}, 0, lambda t: t**0.8 / 0.8),
        ("log(t)", {"log(t)": -0.9}, 0, lambda t: t**0.1 / 0.1),
        ("log(t)", {"log(t)": 6.5}, 0, lambda t: t**7.5 / 7.5),
        ("log(t - 40)", {"log(t - 40)": -0.3}, 40, lambda t: (t - 40) ** 0.7 / 0.7),
        ("t", {"t": 40}, 0, lambda t: np.expm1(40 * t) / 40),
        ("t", {"t": -0.8}, -1, lambda t: (np.exp(0.8) - np.exp(-0.8 * t)) / 0.8),
        ("I(t > 0.7)", {"I(t > 0.7)": 2}, 0, lambda t: t + np.expm1(2) * np.maximum(t - 0.7, 0)),
        ("pmax(t - 1, 0)", {"pmax(t - 1, 0)": 3}, 0, lambda t: np.minimum(t, 1) + np.expm1(3 * (t - 1).clip(0)) / 3),
        ("sqrt(t)", {"sqrt(t)": 1}, 0, lambda t: 2 * (np.exp(t**0.5) * (t**0.5 - 1) + 1)),
    ],
)
def test_times_invert_the_cumulative_hazard(term, values, origin, cumulative):
    params = {"dead": {"Intercept": 0, **values}}
    sim = jv.simulate(
        events=f"Surv(stop, dead) ~ {term}",
        time="t",
        params=params,
        n=2000,
        censoring=origin + 3,
        origin=origin,
        seed=1,
    )
    table, amounts = sim.event_data, unit_hazard_times(2000, 1)
    np.testing.assert_array_equal(table["dead"], amounts < cumulative(np.array(origin + 3.0)))
    np.testing.assert_allclose(cumulative(table["stop"])[table["dead"] == 1], amounts[table["dead"] == 1], rtol=1e-6)


def test_a_spline_baseline_is_inverted_across_its_knots():
    term, heights = "bs(t, knots=[0.5, 0.6], degree=1, boundary_knots=[0, 2])", [1.5, -2, 1]
    params = {"dead": {"Intercept": 0, term: heights}}
    table = jv.simulate(
        events=f"Surv(stop, dead) ~ {term}", time="t", params=params, n=200, censoring=2, seed=1
    ).event_data

    def hazard(t):
        return np.exp(np.interp(t, [0, 0.5, 0.6, 2], [0, *heights]))

    dead = table["dead"] == 1
    gathered = [integrate.quad(hazard, 0, t, points=[0.5, 0.6])[0] for t in table["stop"][dead]]
    np.testing.assert_allclose(gathered, unit_hazard_times(200, 1)[dead], rtol=1e-6)


@pytest.mark.parametrize("association", ["deviation", "mean"])
def test_value_slope_area_interactions_offsets_and_strata(association):
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"x": rng.normal(size=N), "site": rng.choice(["a", "b"], N), "o": rng.random(N)})
    hazard = {"strata(site)[a]": -1, "strata(site)[b]": 0, "t:strata(site)[a]": 0.3, "t:strata(site)[b]": -0.2}
    hazard |= {"x:t": 0.2, "value(y)": 0.5, "slope(y)": -0.7, "area(y)": 0.3, "value(y):x": 0.25}
    sim = jv.simulate(
        "y ~ t + x + (t | id)",
        "Surv(stop, dead) ~ t + strata(site) + x:t + offset(o) + value(y) + slope(y) + area(y) + value(y):x",
        time="t",
        params={"y": {"Intercept": 0.4, "t": -0.3, "x": 0.6}, "dead": hazard},
        cov_re=[[1, 0.2], [0.2, 0.5]],
        cov_resid=1,
        covariates=people,
        visits=[1],
        censoring=2,
        association=association,
        seed=2,
    )
    table, (a, b), x = sim.event_data, sim.random_effects.to_numpy().T, people["x"].to_numpy()
    a, b = (a + 0.4 + 0.6 * x, b - 0.3) if association == "mean" else (a, b)
    t = np.linspace(0, table["stop"], 201)
    log_rate = np.where(people["site"] == "a", -1 + 0.3 * t, -0.2 * t) + 0.2 * x * t + people["o"].to_numpy()
    log_rate += (0.5 + 0.25 * x) * (a + b * t) - 0.7 * b + 0.3 * (a * t + b * t**2 / 2)
    gathered = integrate.simpson(np.exp(log_rate), x=t, axis=0)
    assert_exponential(gathered + (table["dead"] == 0) * rng.exponential(size=N))
    for weight in (a, b, x, a * x):
        assert_mean(weight * (table["dead"] - gathered), 0)


def test_covariates_that_change():
    rng = np.random.default_rng(0)
    switch = rng.uniform(0.1, 2, N)
    history = pd.DataFrame({"id": np.tile(range(N), 2), "t": np.append(0 * switch, switch), "on": np.repeat([0, 1], N)})
    sim = jv.simulate(
        "y ~ on + (1 | id)",
        jv.Event("Surv(start, stop, dead) ~ on", baseline="constant"),
        time="t",
        params={"y": {"Intercept": 0, "on": 2}, "dead": {"Intercept": -1, "on": 0.5, "value(y)": 0.4}},
        cov_re=0,
        cov_resid=0,
        covariates=history,
        visits=[1],
        censoring=60,
        association="mean",
        seed=3,
    )
    stop = sim.event_data.groupby("id")["stop"].max().to_numpy()
    assert_exponential(np.exp(-1) * np.minimum(stop, switch) + np.exp(0.3) * np.maximum(stop - switch, 0))
    np.testing.assert_array_equal(sim.event_data.groupby("id").size(), 1 + (stop > switch))
    measured = sim.data.dropna()
    np.testing.assert_array_equal(measured["y"], 2 * (switch[measured["id"]] <= 1))
    # A fit reads the marker's covariates from its table, so that must tell of every change.
    np.testing.assert_array_equal(sim.data.query("on == 1").groupby("id")["t"].min(), switch[stop > switch])
    assert sim.data.query("on == 0")["id"].nunique() == N


def frail_cohort(entry):
    return jv.simulate(
        events=jv.Event("Surv(entry, stop, dead) ~ (1 | id)", baseline="weibull"),
        time="t",
        params={"dead": {"Intercept": -0.5, "log(t)": 0.5}},
        cov_frailty=1.5,
        n=N,
        entry=entry,
        censoring=lambda rng, n: rng.uniform(2, 5, n),
        seed=4,
    )


def frail_expectation(t, function=np.ones_like):
    """E[function(w); alive at t]"""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    w = nodes * 1.5**0.5
    return weights @ (function(w) * np.exp(-np.exp(w - 0.5) * t**1.5 / 1.5)) / weights.sum()


def test_those_who_enter_late_are_survivors():
    frailty = frail_cohort(1.5).random_effects["dead", "frailty"]
    assert_mean(frailty, frail_expectation(1.5, np.positive) / frail_expectation(1.5))
    assert_mean(frailty**2, frail_expectation(1.5, np.square) / frail_expectation(1.5))


@pytest.mark.oldest
@pytest.mark.parametrize("entry", [0, lambda rng, n: rng.uniform(-1, 2, n).clip(0)])
def test_kaplan_meier_gives_the_marginal_survival(entry):
    lifelines = pytest.importorskip("lifelines")
    table = frail_cohort(entry).event_data
    curve = lifelines.KaplanMeierFitter(alpha=1e-4).fit(table["stop"], table["dead"], entry=table["entry"])
    for t in (0.2, 1, 2, 4):
        lower, upper = curve.confidence_interval_.asof(t)
        assert lower < frail_expectation(t) < upper


def constant(formula, **options):
    return jv.Event(formula, baseline="constant", **options)


def test_competing_events_share_a_status():
    rates = {"death": 0.3, "transplant": 0.1}
    table = jv.simulate(
        events={name: constant(f"Surv(years, status == '{name}') ~ 1") for name in rates},
        time="t",
        params={(name, "Intercept"): np.log(rate) for name, rate in rates.items()},
        n=N,
        censoring=3,
        seed=5,
    ).event_data
    assert set(table["status"]) == {"death", "transplant", "censored"}
    for name, rate in rates.items():
        for t in (1, 3):
            assert_mean((table["status"] == name) & (table["years"] <= t), rate / 0.4 * -np.expm1(-0.4 * t))


def test_illness_death_with_a_clock_that_restarts():
    events = {
        "ill": constant("Surv(stop, to == 'ill') ~ 1", transition=("well", "ill")),
        "dead": constant("Surv(stop, to == 'dead') ~ 1", transition=("well", "dead")),
        "later": constant("Surv(onset, stop, dead) ~ I(t - onset)", transition=("ill", "dead")),
    }
    params = {"ill": {"Intercept": 0}, "dead": {"Intercept": -1}, "later": {"Intercept": -1, "I(t - onset)": 0.5}}
    sim = jv.simulate(events=events, time="t", params=params, n=N, censoring=40, seed=6)
    first, later = sim.event_data, sim.tables["later"]
    assert_mean(first["to"] == "ill", 1 / (1 + np.exp(-1)))
    np.testing.assert_array_equal(later[["id", "onset"]], first.loc[first["to"] == "ill", ["id", "stop"]])
    assert_exponential(np.exp(-1) * np.expm1(0.5 * (later["stop"] - later["onset"])) / 0.5)


def recurrent(timescale, formula="log(t)", **options):
    return jv.simulate(
        events=jv.Event(f"Surv(start, stop, again) ~ {formula}", recurrent=True, timescale=timescale),
        time="t",
        params={"again": {"Intercept": 0, "log(t)": -0.4}},
        n=N,
        seed=7,
        **options,
    ).event_data


def test_recurrent_counts_are_mixed_poisson():
    table = recurrent("calendar", "log(t) + (1 | id)", cov_frailty=0.3, censoring=2)
    counts, expected = table.groupby("id")["again"].sum(), 2**0.6 / 0.6
    assert_mean(counts, expected * np.exp(0.15))
    assert_mean(counts * (counts - 1), expected**2 * np.exp(0.6))
    assert stats.kstest((table["stop"][table["again"] == 1] / 2) ** 0.6, "uniform").pvalue > P_FLOOR
    np.testing.assert_allclose((table["stop"] - table["start"]).groupby(table["id"]).sum(), 2)


def test_gaps_are_weibull_from_entry():
    table = recurrent("gap", entry=1, censoring=4)
    gathered = (table["stop"] - table["start"]) ** 0.6 / 0.6
    completed = gathered + (table["again"] == 0) * np.random.default_rng(0).exponential(size=len(table))
    for place in (0, 1, 2):
        assert_exponential(completed.groupby(table["id"]).nth(place))


def test_intervals_lie_between_inspections():
    options = {"time": "t", "params": {("e", "Intercept"): 0}, "n": N, "seed": 1}
    exact = unit_hazard_times(N, 1)
    event = constant("Surv(left, right, type='interval2') ~ 1")
    table = jv.simulate(events={"e": event}, inspections=[1, 2, 3], censoring=2.5, **options).event_data
    np.testing.assert_array_equal(table["left"], np.minimum(np.floor(exact), 2))
    np.testing.assert_array_equal(table["right"], np.where(exact <= 2, np.ceil(exact), np.nan))
    event = constant("Surv(stop, seen, type='left') ~ 1")
    table = jv.simulate(events={"e": event}, inspections=[0.5], censoring=100, **options).event_data
    np.testing.assert_allclose(table["stop"], np.maximum(exact, 0.5))
    np.testing.assert_array_equal(table["seen"], exact > 0.5)


@pytest.mark.parametrize("visits", [[0, 2], {"a": [0, 2], "b": [0, 2]}])
def test_gaussian_markers_have_the_stated_covariance(visits):
    psi, sigma = np.array([[1, 0.2, 0.5], [0.2, 0.3, 0], [0.5, 0, 2]]), np.array([[0.5, -0.3], [-0.3, 0.4]])
    sim = jv.simulate(
        ["log(a) ~ t + (t | id)", "b ~ (1 | id)"],
        time="t",
        params={"a": {"Intercept": 1, "t": -0.5}, "b": {"Intercept": 3}},
        cov_re=psi,
        cov_resid=sigma,
        n=N,
        visits=visits,
        seed=8,
    )
    a, b = (sim.tables[name][name].to_numpy().reshape(N, 2) for name in "ab")
    centred, design = np.hstack([np.log(a), b]) - [1, 0, 3, 3], np.array([[1, 0, 0], [1, 2, 0], [0, 0, 1], [0, 0, 1]])
    expected = design @ psi @ design.T + np.kron(sigma, np.eye(2))
    for i in range(4):
        assert_mean(centred[:, i], 0)
        for j in range(i + 1):
            assert_mean(centred[:, i] * centred[:, j], expected[i, j])


MEAN, SHARE = np.exp(0.3), special.expit(0.3)


@pytest.mark.parametrize(
    ("response", "options", "own", "cdf"),
    [
        ("y", {"family": "binomial"}, {}, stats.bernoulli(SHARE).cdf),
        ("cbind(y, 7 - y)", {"family": "binomial"}, {}, stats.binom(7, SHARE).cdf),
        ("y", {"family": "poisson"}, {}, stats.poisson(MEAN).cdf),
        ("y", {"family": "negbinomial"}, {"log(theta)": np.log(2)}, stats.nbinom(2, 2 / (2 + MEAN)).cdf),
        ("y", {"family": "gamma"}, {"log(shape)": np.log(3)}, stats.gamma(3, scale=MEAN / 3).cdf),
        ("y", {"family": "beta"}, {"log(precision)": np.log(5)}, stats.beta(5 * SHARE, 5 - 5 * SHARE).cdf),
        ("y", {"family": "ordinal"}, {"2|3": 1, "1|2": -1}, lambda y: special.expit([-1.3, 0.7, np.inf][int(y) - 1])),
        ("log(y)", {"detection_limit": 0.8}, {}, stats.lognorm(1, scale=MEAN).cdf),
        ("sqrt(y)", {"detection_limit": 0.1}, {}, lambda y: stats.norm(0.3).cdf(y**0.5)),
    ],
)
def test_families(response, options, own, cdf):
    y = jv.simulate(
        jv.Marker(f"{response} ~ offset(o)", **options),
        time="t",
        params={"y": own if options.get("family") == "ordinal" else {"Intercept": 0, **own}},
        cov_resid=None if "family" in options else 1,
        covariates={"o": np.full(N, 0.3)},
        visits=[0],
        seed=9,
    ).data["y"]
    for point in np.quantile(y, [0.1, 0.3, 0.5, 0.9], method="lower"):
        assert stats.binomtest(int((y <= point).sum()), N, cdf(point)).pvalue > P_FLOOR


def test_visits_at_a_rate_and_at_recurrent_events():
    sim = jv.simulate(
        ["a ~ (1 | id)", "b ~ 1"],
        {"visit": constant("Surv(start, stop, e) ~ 1", recurrent=True), "death": constant("Surv(start, stop, e) ~ 1")},
        time="t",
        params={(name, "Intercept"): 0 for name in ("a", "b", "visit", "death")}
        | {("visit", "value(a)"): 0.5, ("death", "value(a)"): 0},
        cov_re=1,
        cov_resid=np.eye(2),
        n=N,
        visits={"a": "visit", "b": 1.5},
        entry=1,
        censoring=3,
        seed=10,
    )
    np.testing.assert_array_equal(sim.tables["a"][["id", "t"]], sim.tables["visit"][["id", "start"]])
    np.testing.assert_array_equal(sim.tables["visit"].groupby("id")["stop"].max(), sim.event_data["stop"])
    assert_mean(sim.tables["a"].groupby("id").size(), 1 + np.exp(0.125) * -np.expm1(-2))
    assert_mean(sim.tables["b"].groupby("id").size(), 1 + 1.5 * -np.expm1(-2))
