"""The default fit keeps the bound where it is sound, and otherwise goes on to the exact likelihood."""

import warnings

import numpy as np
import pandas as pd
import pytest
from estimation.loose_bounds import LOOSE, largest_shift, sound, study, tables
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special
from small_models import assert_same_fit

import jointva as jv
from jointva.estimation.budget import Costs


def bound_of(model, **options):
    """Fits the bound, without the warning that it is loose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jv.ApproximationWarning)
        return model.fit("gva", **options)


def test_the_default_is_maximum_likelihood_as_written_out():
    rows = tables()
    people = rows.drop_duplicates("id").set_index("id")
    by_subject = rows.groupby("id")["y"]
    n_visits, means, squares = (
        values.loc[people.index].to_numpy()[:, None]
        for values in (by_subject.size(), by_subject.mean(), by_subject.var(ddof=0) * by_subject.size())
    )
    x, entry, stop, dead = (people[label].to_numpy(float)[:, None] for label in ("x", "entry", "stop", "dead"))
    grid = np.linspace(-8, 8, 321)
    log_prior = -0.5 * grid**2 - special.logsumexp(-0.5 * grid**2)

    def deviance(values):
        mean, intercept, slope, association, sd, noise = values
        log_hazard = intercept + slope * x + association * sd * grid
        errors = squares + n_visits * (means - mean - sd * grid) ** 2
        markers = -0.5 * (errors / noise**2 + n_visits * np.log(2 * np.pi * noise**2))
        joint = special.logsumexp(log_prior + markers + dead * log_hazard - stop * np.exp(log_hazard), axis=1)
        return -(joint - special.logsumexp(log_prior - entry * np.exp(log_hazard), axis=1)).sum()

    best = optimize.minimize(deviance, [0, -1.5, 1, 1.5, 1, 1])
    fit = LOOSE["late entry"]().fit()
    assert fit.likelihood == "exact"
    assert fit.llf == pytest.approx(-best.fun, abs=0.01)
    np.testing.assert_array_less(np.abs(fit.params - best.x[:4]), 0.02 * fit.bse)


@pytest.mark.parametrize("name", LOOSE)
def test_a_loose_bound_is_left_by_default_and_warns_if_asked_for(name):
    model = LOOSE[name]()
    default = model.fit()
    assert_same_fit(default, model.fit("exact"), 0.02)
    assert default.likelihood == "exact"
    assert default.bound_gap() == 0
    assert "exact likelihood is used" in str(default.summary())

    with pytest.warns(jv.ApproximationWarning, match="would move .* of '.*likelihood='exact'"):
        bound = model.fit("gva")
    assert bound.likelihood == "gva"
    assert "bound is loose" in str(bound.summary())
    assert largest_shift(bound, default) > 0.25


def test_a_sound_bound_is_kept_as_it_is():
    default, bound, exact = (sound().fit(likelihood) for likelihood in ("auto", "gva", "exact"))
    assert default.likelihood == "gva"
    assert default.llf == bound.llf
    pd.testing.assert_series_equal(default.params, bound.params, check_exact=True)
    pd.testing.assert_series_equal(default.bse, bound.bse, check_exact=True)
    assert "bound is sound" in str(default.summary())
    assert default.bound_gap() == pytest.approx(exact.llf - bound.llf, abs=0.02)
    assert (default.aic, default.bic) == pytest.approx((exact.aic, exact.bic), abs=0.02)
    assert bound.aic == 2 * bound.n_params - 2 * bound.llf


def test_without_an_integral_the_likelihood_is_exact():
    model = jv.JointModel("y ~ 1 + (1 | id)", data=tables(), time="t")
    assert [model.fit(asked).likelihood for asked in ("auto", "gva", "exact")] == ["exact", "gva", "exact"]


@settings(max_examples=20)
@given(
    seed=st.integers(0, 1000),
    association=st.floats(0.3, 1.6),
    noise=st.floats(0.3, 1.0),
    latest_entry=st.sampled_from([0.0, 3.0]),
)
def test_the_bound_is_kept_only_near_maximum_likelihood(seed, association, noise, latest_entry):
    model = study(tables(seed, 400, association, noise, latest_entry))
    shift = largest_shift(bound_of(model), model.fit("exact"))
    assert shift < 0.27 if model.fit().likelihood == "gva" else shift > 0.23


@pytest.mark.parametrize("options", [{"hessian": "analytic"}, {"hessian": "richardson"}, {"solver": "psqn"}])
def test_options_of_the_bound_work_when_it_is_left(options):
    model = LOOSE["late entry"]()
    assert_same_fit(model.fit(**options), model.fit("exact"), 0.02)


def test_without_standard_errors_the_bound_is_judged_all_the_same():
    model = LOOSE["sparse binary"]()
    np.testing.assert_allclose(model.fit(hessian=None).params, model.fit("exact").params, atol=1e-3)


def test_a_held_parameter_cannot_move():
    model = LOOSE["sparse binary"]()
    assert model.fit(fixed={"Intercept": -1.0, "sd(Intercept)": 2.5}).likelihood == "gva"


def test_weights_that_count_subjects_narrow_the_errors_that_judge_the_bound():
    rows = tables(association=0.8, noise=0.7).assign(w=100.0)
    assert study(rows, weights="w").fit().likelihood == "exact"
    assert study(rows, weights="w").fit(cov_type="robust").likelihood == "gva"


@pytest.mark.filterwarnings("ignore::jointva.SingularFitWarning")
def test_a_variance_that_only_the_bound_puts_at_zero():
    model = study(tables(1, 800, 1.5, 1.0, 0.0, 0.6), "x + (1 | id)")
    key = ("death", "sd(frailty)")
    with pytest.warns(jv.ApproximationWarning, match=r"sd\(frailty\)"):
        assert model.fit("gva").variance_components().loc[key, "estimate"] < 1e-3
    default = model.fit()
    exact = model.fit("exact")
    assert default.variance_components().loc[key, "estimate"] > 0.3
    assert default.llf == pytest.approx(exact.llf, abs=0.01)


@pytest.mark.parametrize("n_points", [0, 4])
def test_the_bound_is_kept_with_a_warning_where_the_exact_likelihood_costs_too_much(monkeypatch, n_points):
    monkeypatch.setattr(Costs, "affordable_points", lambda self: n_points)
    model = LOOSE["late entry"]()
    with pytest.warns(jv.ApproximationWarning, match="given up, as it would take long.*likelihood='exact'"):
        default = model.fit(cov_type="robust")
    assert default.likelihood == "gva"
    assert_same_fit(default, bound_of(model, cov_type="robust"), 1e-4)


def test_default_fits_compare_when_only_one_kept_the_bound(tmp_path):
    model = LOOSE["late entry"]()
    held = {"value(y)": 1.0}
    kept = model.fit(fixed=held)
    left = model.fit()
    assert (kept.likelihood, left.likelihood) == ("gva", "exact")
    expected = jv.anova(model.fit("exact", fixed=held), model.fit("exact"))
    assert expected["llf"].iloc[0] - kept.llf > 0.2

    for number, fit in enumerate((kept, left)):
        fit.save(tmp_path / f"{number}.jva")
    for fits in ((kept, left), (jv.load(tmp_path / "0.jva"), jv.load(tmp_path / "1.jva"))):
        table = jv.anova(*fits)
        columns = ["llf", "aic", "bic", "statistic"]
        np.testing.assert_allclose(table[columns], expected[columns], atol=0.05)
        assert [fit.aic for fit in fits] == list(table["aic"])
        assert [fit.likelihood for fit in fits] == ["gva", "exact"]
        assert "estimated from the bound" in table["note"].iloc[0]


def test_a_default_fit_compares_with_one_that_asked_for_the_bound():
    model = LOOSE["late entry"]()
    smaller = bound_of(model, fixed={"value(y)": 0.3})
    columns = ["llf", "aic", "bic", "statistic"]
    expected = jv.anova(smaller, bound_of(model))[columns]
    np.testing.assert_allclose(jv.anova(smaller, model.fit())[columns], expected, atol=1e-6)


def test_a_weakly_identified_frailty_has_the_errors_of_the_full_rule():
    model = study(tables(3, 400, 1.0, 0.5, 0.0, 1.5), "x + (1 | id)", "weibull")
    default = model.fit()
    slow = model.fit("exact", hessian="richardson")
    assert default.converged
    np.testing.assert_allclose(default.bse, slow.bse, rtol=0.01)


@pytest.mark.filterwarnings("ignore::jointva.SingularFitWarning")
def test_an_exact_fit_that_runs_off_is_not_taken_for_a_maximum():
    model = study(tables(2, 100, 1.5, 1.5, 0.0), baseline="weibull")
    with pytest.warns(jv.ConvergenceWarning, match=r"infinity in .*value\(y\)"):
        assert not model.fit("exact").converged
    with pytest.warns(jv.ApproximationWarning, match=r"did not converge.*infinity in .*value\(y\)"):
        assert model.fit().likelihood == "gva"


def test_resamples_and_profiles_far_from_the_estimate_are_those_of_fresh_fits():
    rows = tables(1, 200, 1.5, 1.2)
    fit = study(rows).fit()
    far = 2 * fit.params["death", "value(y)"]
    assert fit.profile("value(y)", [far])["llf"].item() == pytest.approx(
        study(rows).fit("exact", fixed={"value(y)": far}).llf, abs=0.01
    )
    resamples = fit.bootstrap(12, seed=1).params["death", "value(y)"]
    rng = np.random.default_rng(1)
    copies = [np.bincount(rng.choice(np.arange(200), 200), minlength=200) for _ in range(12)]
    fresh = study(rows, weights=pd.Series(copies[resamples.idxmax()], fit.random_effects.index)).fit("exact")
    assert resamples.max() == pytest.approx(fresh.params["death", "value(y)"], abs=0.05 * fresh.bse.iloc[-1])


def test_a_penalised_baseline_is_smoothed_alike_by_either_route():
    """The true hazard is constant. Under delayed entry the bound's Hessian alone would leave the spline rough."""
    rng = np.random.default_rng(0)
    level, x = rng.normal(size=(2, 3200))
    entry = rng.uniform(2, 6, 3200)
    life = rng.exponential(size=3200) / np.exp(1.5 * level - 2)
    people = pd.DataFrame({"level": level, "x": x, "entry": entry, "stop": life.clip(max=8), "dead": life < 8})
    people = people[life > entry].head(400).reset_index(names="id")
    rows = pd.concat(people.assign(t=people["entry"] + wait) for wait in range(0, 8, 2)).query("t <= stop")
    rows = rows.assign(y=rows["level"] + 0.1 * rows["t"] + rng.normal(size=len(rows)))
    death = jv.Event("Surv(entry, stop, dead) ~ x", baseline="penalised")
    model = jv.JointModel("y ~ t + (1 | id)", death, rows, time="t")
    default = model.fit()
    exact = model.fit("exact")
    assert default.n_params == pytest.approx(exact.n_params, abs=0.1)
    assert default.n_params < 10
