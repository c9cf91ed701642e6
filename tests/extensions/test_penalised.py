"""Baselines whose smoothness is chosen from the data."""

import numpy as np
import pandas as pd
import pytest
from extensions.support import cohort, family_marker, summary_of
from scipy import interpolate, linalg, optimize

import jointva as jv

GRID = np.linspace(0, 4, 4001)


def wiggly(t):
    return -1.2 + np.sin(2.5 * t)


def straight(t):
    return -1.5 + 0.3 * t


def sample(log_hazard, n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    cumulative = np.cumsum(np.exp(log_hazard(GRID))) * GRID[1]
    t = np.interp(rng.exponential(np.exp(-0.5 * x)), cumulative - cumulative[0], GRID)
    return pd.DataFrame({"x": x, "stop": t, "event": 1 * (t < 4)})


def penalised(table, right="x", **options):
    """The fit, and its log baseline hazard at each row's time."""
    death = jv.Event(f"Surv(stop, event) ~ {right}", baseline="penalised")
    model = jv.JointModel(events={"e": death}, data=table, time="t")
    fit, design = model.fit(**options), model.design["e"]
    curve = pd.Series(design.fixed @ fit.params.to_numpy(), design.index) - fit.params["e", "x"] * table["x"]
    return fit, curve


def test_a_wiggly_hazard_is_followed():
    table = sample(wiggly, 3000)
    fit, curve = penalised(table)
    assert fit.converged
    assert np.std((curve - wiggly(table["stop"]))[table["event"] == 1]) < 0.08
    assert 7 < fit.n_params < 14
    assert f"{fit.n_params - 1:.2f} effective degrees of freedom" in summary_of(fit)


def test_a_straight_hazard_becomes_the_gompertz_fit():
    table = sample(straight, 3000)
    fit = penalised(table)[0]
    expected = jv.JointModel(events={"e": "Surv(stop, event) ~ x + t"}, data=table, time="t").fit()
    assert fit.converged
    assert fit.n_params == pytest.approx(3, abs=0.01)
    assert fit.llf == pytest.approx(expected.llf, abs=0.01)
    assert fit.bse["e", "x"] == pytest.approx(expected.bse["e", "x"], rel=1e-3)


def test_it_is_a_smoothing_spline_at_the_top_of_the_laplace_evidence():
    table = sample(wiggly, 400)
    fit, curve = penalised(table)
    x, stop, died = table["x"].to_numpy(), table["stop"].to_numpy(), table["event"].to_numpy() == 1
    knots = np.array([0, *np.quantile(stop[died], np.arange(1, 12) / 12), 4])
    basis = interpolate.CubicSpline(knots, np.eye(13), bc_type="natural")
    middles = GRID[:-1] + GRID[1] / 2
    roughness = linalg.block_diag(0, basis(middles, 2).T @ basis(middles, 2) * GRID[1])
    nodes, weights = np.polynomial.legendre.leggauss(60)
    z = np.column_stack([x.repeat(60), basis(np.outer(stop, (nodes + 1) / 2).ravel())])
    weights, observed = np.outer(stop, weights / 2).ravel(), np.column_stack([x, basis(stop)])[died].sum(axis=0)

    def solve(log_weight):
        b, penalty = np.append(0.5, wiggly(knots)), np.exp(log_weight) * roughness
        for _ in range(7):
            mass = weights * np.exp(z @ b)
            information = (z.T * mass) @ z
            b = b + np.linalg.solve(information + penalty, observed - mass @ z - penalty @ b)
        llf, covariance = observed @ b - mass.sum(), np.linalg.inv(information + penalty)
        evidence = llf + 0.5 * (11 * log_weight + np.linalg.slogdet(covariance)[1] - b @ penalty @ b)
        return evidence, b, llf, covariance, np.trace(covariance @ information)

    # The package holds the information still while it varies the weight, so it stops near the top and not on it.
    log_weight = optimize.brentq(lambda own: solve(own)[4] - fit.n_params, -8, 4, xtol=1e-4)
    evidence, b, llf, covariance, _ = solve(log_weight)
    best = optimize.minimize_scalar(lambda own: -solve(own)[0], bounds=(-8, 4), options={"xatol": 0.01})
    assert evidence > -best.fun - 0.02
    assert fit.llf == pytest.approx(llf, abs=5e-3)
    np.testing.assert_allclose(curve, basis(stop) @ b[1:], atol=2e-3)
    assert fit.bse["e", "x"] == pytest.approx(covariance[0, 0] ** 0.5, rel=1e-3)


@pytest.mark.parametrize("unit", [1e-3, 365.25])
def test_the_unit_of_time_does_not_matter(unit):
    table = sample(wiggly, 400)
    (expected, curve), (found, rescaled) = penalised(table), penalised(table.assign(stop=table["stop"] * unit))
    assert found.n_params == pytest.approx(expected.n_params, abs=1e-3)
    np.testing.assert_allclose(rescaled + np.log(unit), curve, atol=1e-3)


def test_a_weight_of_two_is_a_second_copy():
    table = sample(wiggly, 400).assign(w=2.0)
    death = {"e": jv.Event("Surv(stop, event) ~ x", baseline="penalised")}
    found = jv.JointModel(events=death, data=table, time="t", weights="w").fit()
    expected = penalised(pd.concat([table, table], ignore_index=True))[0]
    assert found.n_params == pytest.approx(expected.n_params, abs=0.02)
    assert found.llf == pytest.approx(expected.llf, abs=0.02)


def test_each_stratum_has_its_own_curve():
    table = pd.concat([sample(wiggly, 2000).assign(g=0), sample(straight, 2000, 1).assign(g=1)], ignore_index=True)
    fit, curve = penalised(table, "x + strata(g)")
    errors = (curve - np.where(table["g"], straight(table["stop"]), wiggly(table["stop"])))[table["event"] == 1]
    assert fit.converged
    np.testing.assert_array_less((errors**2).groupby(table["g"]).mean() ** 0.5, 0.12)


@pytest.mark.parametrize("n_events", [3, 8, 12])
def test_few_events(n_events):
    table = sample(straight, 60)
    fit = penalised(table.assign(event=1 * (table["event"].cumsum() <= n_events) * table["event"]))[0]
    assert fit.converged
    assert 3 <= fit.n_params + 1e-9 <= len(fit.params) + 1e-9


@pytest.mark.parametrize("likelihood", ["gva", "exact"])
def test_with_another_family_and_delayed_entry(likelihood):
    visits, deaths = cohort(300, late=True)
    marker = {"y": family_marker("poisson", visits)[0]}
    found, expected = (
        jv.JointModel(marker, jv.Event("Surv(start, stop, event) ~ x", deaths, baseline=kind), time="t").fit(likelihood)
        for kind in ("penalised", "gompertz")
    )
    keys = [("event", "x"), ("event", "value(y)")]
    assert found.converged
    assert expected.llf - 1e-3 < found.llf < expected.llf + 3
    np.testing.assert_array_less(np.abs(found.params[keys] - expected.params[keys]), 0.2 * expected.bse[keys])


def test_profile_passes_through_the_fits_llf():
    death = jv.Event("Surv(years, status2) ~ age + area(serBilir)", baseline="penalised")
    fit = jv.JointModel("log(serBilir) ~ year + (year | id)", death, jv.datasets.load_pbc2(), time="year").fit()
    key = ("status2", "age")
    profile = fit.profile(key, fit.params[key] + fit.bse[key] * np.array([0, 1]))
    np.testing.assert_allclose(profile["llf"], fit.llf - np.array([0, 0.5]), atol=0.02)
    np.testing.assert_allclose(profile["z"] ** 2, 2 * (fit.llf - profile["llf"]), atol=1e-5)
