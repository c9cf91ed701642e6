"""Fitting and simulating transitions whose clocks restart."""

import numpy as np
import oracle
import pandas as pd
import pytest
from clock_reset.studies import CHAIN, MARKER, TRUTH, chain_fit, chain_study, illness_death, illness_death_model
from cluster.conftest import client  # noqa: F401
from hypothesis import given, settings
from hypothesis import strategies as st

import jointva as jv

TABLE = illness_death()
ILL = TABLE[TABLE["ill"]]


def fitted(model):
    return model.fit(n_threads=1)


def on_gap_times(rows, terms="x + log(t)"):
    """Fits the stays by themselves, on a time scale that starts at each subject's ``entered``."""
    stays = rows.assign(start=rows["onset"] - rows["entered"], stop=rows["end"] - rows["entered"])
    return fitted(
        jv.JointModel(events={"later": f"Surv(start, stop, died_ill) ~ {terms}"}, data=stays, time="t", id="id")
    )


def assert_same_later_hazard(fit, expected):
    np.testing.assert_allclose(fit.params["later"], expected.params["later"], atol=2e-4)
    np.testing.assert_allclose(fit.bse["later"], expected.bse["later"], rtol=1e-3)


def prevalent_table():
    """Every fifth of the ill is first seen halfway through the stay, and has no row in the first state."""
    is_prevalent = TABLE["ill"] & (TABLE["id"] % 5 == 0)
    table = TABLE.assign(entered=TABLE["onset"].where(is_prevalent))
    table.loc[is_prevalent, "onset"] = (TABLE["onset"] + TABLE["end"]) / 2
    return table.astype({"ill": float, "died_well": float}).mask(
        np.outer(is_prevalent, table.columns.isin(["stop", "ill", "died_well"]))
    )


class FromEntry(oracle.Model):
    def _last_event(self, event, subject, row):
        return self._rows[event.name][subject]["entered"][0]


@pytest.mark.parametrize("likelihood", ["gva", "exact"])
def test_the_likelihood_is_the_brute_force_integral(likelihood):
    study = chain_study(60, 3)
    fit = study.model(association="mean").fit(likelihood, n_threads=1)
    events = []
    for name, (_, (source, target), scale) in CHAIN.items():
        rows = study.tables[name]
        start = rows["since"] if source == "mild" else rows.get("start", 0.0)
        rows = rows.assign(start=start, entered=start, event=rows["dead"] if name == "late" else rows["to"] == target)
        fixed = [term for term in TRUTH[name] if term != "value(y)"]
        events.append(oracle.Event(name, rows, fixed, ["value(y)"], conditioned=False, gap_time=scale == "gap"))
    marker = oracle.Marker("y", study.tables["y"], ["Intercept", "t"], ["t"])
    model = FromEntry([marker], events, {"log(t)": lambda frame: np.log(frame["t"])}, mean_association=True)
    terms, _, _ = model.evaluate(oracle.Values.of(fit), 30, exact=likelihood == "exact")
    assert fit.llf == pytest.approx(terms.sum(), abs=2e-3)


@pytest.mark.oldest
def test_without_random_effects_it_is_a_weibull_regression_of_the_stays():
    lifelines = pytest.importorskip("lifelines")
    stays = ILL.assign(stay=ILL["end"] - ILL["onset"])[["stay", "died_ill", "x", "onset"]]
    peer = lifelines.WeibullAFTFitter().fit(stays, "stay", "died_ill").params_
    shape = np.exp(peer["rho_", "Intercept"])
    params = fitted(illness_death_model(TABLE, "x + onset", baseline="weibull")).params["later"]
    assert params["log(t)"] == pytest.approx(shape - 1, abs=2e-4)
    for term in ("x", "onset"):
        assert params[term] == pytest.approx(-shape * peer["lambda_", term], abs=2e-4)


@pytest.mark.parametrize("terms", ["x + log(t)", "x", "x + x:t + strata(x > 0)"])
def test_fit_residuals_and_proportional_hazards_are_those_of_the_stays(terms):
    fit = fitted(illness_death_model(TABLE, terms))
    expected = on_gap_times(ILL.assign(entered=ILL["onset"]), terms)
    assert_same_later_hazard(fit, expected)
    np.testing.assert_allclose(*(each.residuals("martingale")["later"].dropna() for each in (fit, expected)), atol=1e-3)
    if "x:t" not in terms:
        found, wanted = (each.check_proportional_hazards().loc["later"] for each in (fit, expected))
        pd.testing.assert_frame_equal(found, wanted, rtol=1e-2, atol=1e-3)


def test_a_constant_baseline_gives_the_clock_forward_fit():
    study = chain_study(150, 2)

    def fit_on(scale):
        late = jv.Event(
            "Surv(start, stop, dead) ~ x", baseline="constant", transition=("severe", "dead"), timescale=scale
        )
        return study.model(events={"late": late}).fit("gva", n_threads=1)

    reset, forward = fit_on("gap"), fit_on("calendar")
    assert reset.llf == pytest.approx(forward.llf, abs=1e-4)
    np.testing.assert_allclose(reset.params, forward.params, atol=1e-4)


@settings(max_examples=8)
@given(st.floats(0.01, 0.99), st.integers(0, 100))
def test_splitting_and_shuffling_the_rows_of_a_stay_changes_nothing(share, seed):
    cut = ILL["onset"] + share * (ILL["end"] - ILL["onset"])
    rows = pd.concat([ILL.assign(end=cut, died_ill=0), ILL.assign(onset=cut)]).sample(frac=1, random_state=seed)
    whole = fitted(illness_death_model(TABLE))
    assert fitted(illness_death_model(TABLE, later_table=rows)).llf == pytest.approx(whole.llf, abs=1e-4)


def test_the_clock_starts_at_the_transition_even_if_follow_up_resumes_later():
    rows = ILL.assign(entered=ILL["onset"], onset=ILL["onset"] + 0.1).query("onset < end")
    assert_same_later_hazard(fitted(illness_death_model(TABLE, later_table=rows)), on_gap_times(rows))


def test_a_transition_starts_the_clock_even_if_its_row_is_left_out():
    table = TABLE.assign(z=TABLE["x"].where(TABLE["id"] % 7 > 0))
    with pytest.warns(jv.DataWarning, match="z"):
        model = illness_death_model(table, first="z + log(t)")
    assert_same_later_hazard(fitted(model), fitted(illness_death_model(TABLE)))


def test_times_kept_in_single_precision_still_start_the_clock_at_zero():
    rows = ILL.astype({"onset": "float32"})
    assert_same_later_hazard(
        fitted(illness_death_model(TABLE, later_table=rows)), on_gap_times(rows.assign(entered=rows["onset"]))
    )


def test_those_who_enter_the_study_in_the_state_need_the_time_of_entering_it(tmp_path):
    table = prevalent_table()
    with pytest.raises(jv.DataError, match=r"'later'.*unknown when id .* did.*previous="):
        illness_death_model(table)
    fit = fitted(illness_death_model(table, previous="entered"))
    rows = table.dropna(subset="end")
    assert_same_later_hazard(fit, on_gap_times(rows.assign(entered=rows["entered"].fillna(rows["onset"]))))

    fit.save(tmp_path / "fit.jva", include_data=True)
    loaded = jv.load(tmp_path / "fit.jva")
    with pytest.warns(jv.DataWarning, match="not yet known at the landmark"):  # some have yet to enter the study
        pd.testing.assert_frame_equal(*(each.predict_risk(landmark=2, times=4, alpha=None) for each in (loaded, fit)))

    study = loaded.simulate(1)
    simulated = study.tables["later"].set_index("id")
    given = table.dropna(subset="entered").set_index("id")
    pd.testing.assert_series_equal(simulated["entered"][given.index], given["entered"])
    others = simulated.drop(given.index)
    assert (others["entered"] == others["onset"]).all()
    assert fitted(study.model()).converged


def test_a_first_state_that_is_entered_after_the_origin():
    rows = ILL.assign(entered=ILL["onset"], onset=ILL["onset"] + 0.1).query("onset < end")

    def model(**options):
        later = jv.Event(
            "Surv(onset, end, died_ill) ~ x + log(t)", transition=("ill", "dead"), timescale="gap", **options
        )
        return jv.JointModel(events={"later": later}, data=rows, time="t", id="id")

    with pytest.raises(jv.DataError, match="first at risk after the origin"):
        model()
    fit = fitted(model(previous="entered"))
    expected = on_gap_times(rows)
    assert_same_later_hazard(fit, expected)
    found = fit.predict_risk(pd.DataFrame({"x": [1.0], "entered": 2.0}), landmark=3, times=5)
    wanted = expected.predict_risk(pd.DataFrame({"x": [1.0]}), landmark=1, times=3)
    np.testing.assert_allclose(found[["risk", "lower", "upper"]], wanted[["risk", "lower", "upper"]], atol=5e-4)


@pytest.mark.parametrize("wait", [0.0, 0.5])
def test_entry_is_conditioned_on_from_the_start_of_the_clock(wait):
    """With a random intercept alone, nothing changes if each subject's times are moved to start with their clock."""
    entered = np.linspace(1, 4, 150)
    options = {"transition": ("ill", "dead"), "timescale": "gap", "previous": "entered"}
    study = jv.simulate(
        markers={"y": "y ~ 1 + (1 | id)"},
        events={"later": jv.Event("Surv(entry, stop, dead) ~ log(t)", **options)},
        time="t",
        params={"y": {"Intercept": 0}, "later": {"Intercept": -1, "log(t)": 0.5, "value(y)": 1}},
        cov_re=1.0,
        cov_resid=0.5,
        covariates=pd.DataFrame({"entered": entered, "entry": entered + wait}),
        visits=np.arange(0, 8, 0.5),
        censoring=8,
        seed=1,
    )
    rows = study.tables["later"]
    visits = study.tables["y"]
    moved = jv.JointModel(
        "y ~ 1 + (1 | id)",
        {"later": "Surv(entry, stop, dead) ~ log(t)"},
        visits.assign(t=visits["t"] - visits["entered"]),
        rows.assign(entry=wait, stop=rows["stop"] - rows["entered"]),
        time="t",
    )
    fit, expected = (model.fit("exact", n_threads=1) for model in (study.model(), moved))
    assert fit.llf == pytest.approx(expected.llf, abs=2e-3)
    np.testing.assert_allclose(fit.params, expected.params, atol=1e-3)


REFUSED = {
    "cannot restart on entering": lambda: jv.JointModel(
        events=jv.Event("Surv(stop, end, type='interval2') ~ 1", transition=("well", "dead"), timescale="gap"),
        data=ILL,
        time="t",
    ),
    "start before they enter 'ill'": lambda: illness_death_model(
        TABLE, later_table=ILL.assign(onset=0.0, end=ILL["end"] - ILL["onset"])
    ),
    "contradicts the other transitions": lambda: illness_death_model(TABLE.assign(was=0.0), previous="was"),
    "true and false": lambda: illness_death_model(TABLE, previous="ill"),
    "no column 'was'": lambda: illness_death_model(TABLE, previous="was"),
    "Give that time in 'was'": lambda: illness_death_model(prevalent_table().assign(was=np.nan), previous="was"),
    r"write Surv\(start, stop, event\)": lambda: jv.JointModel(
        events={
            "illness": jv.Event("Surv(stop, ill) ~ 1", transition=("well", "ill")),
            "later": jv.Event("Surv(end - onset, died_ill) ~ 1", transition=("ill", "dead"), timescale="gap"),
        },
        data=TABLE,
        time="t",
        id="id",
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_clock_that_cannot_be_set_is_refused(message):
    with pytest.raises(jv.JointVAError, match=message):
        REFUSED[message]()


def test_the_two_clocks_are_not_nested():
    forward = fitted(illness_death_model(TABLE, "log(t)", timescale="calendar"))
    reset = fitted(illness_death_model(TABLE))
    with pytest.warns(jv.JointVAWarning, match="gap time in one fit"):
        jv.anova(forward, reset)
    jv.anova(fitted(illness_death_model(TABLE, "1", timescale="calendar", baseline="constant")), reset)


def test_simulated_studies_give_back_their_parameters():
    from_formulas = chain_study(2000, 5).model().fit("gva", n_threads=1)
    truth = [TRUTH[part][term] for part, term in from_formulas.params.index]
    assert ((from_formulas.params - truth) / from_formulas.bse).abs().max() < 3.5
    from_fit = chain_fit().simulate(6, n=2000).model().fit("gva", n_threads=1)
    assert ((from_fit.params - chain_fit().params) / from_fit.bse).abs().max() < 3.5


def test_simulated_paths_agree_with_the_predicted_states():
    """The origin is not zero, every clock restarts, and the time of entering "ill" is a covariate."""
    options = {"transition": ("ill", "dead"), "timescale": "gap", "previous": "onset"}
    arguments = {
        "markers": {"y": "y ~ 1 + (pmax(t - 52, 0) | id)"},
        "events": {
            "illness": jv.Event("Surv(stop, ill) ~ log(t)", transition=("well", "ill"), timescale="gap"),
            "later": jv.Event("Surv(start, stop, dead) ~ I(t > x) + log(t) + onset", **options),
        },
        "time": "t",
        "origin": 50,
        "params": {
            "y": {"Intercept": 0},
            "illness": {"Intercept": -1.2, "log(t)": -0.3, "value(y)": 0.5},
            "later": {"Intercept": -11, "I(t > x)": -1, "log(t)": 0.3, "onset": 0.2, "value(y)": 0.7},
        },
        "cov_re": [[0.7, 0], [0, 0.1]],
        "cov_resid": 0.1,
        "covariates": pd.DataFrame({"x": np.full(300, 0.8)}),
        "visits": np.arange(50, 58),
        "censoring": 58,
    }
    fit = fitted(jv.simulate(**arguments, seed=1).model())
    predicted = fit.predict_states(pd.DataFrame({"x": [0.8]}), landmark=50, times=55, alpha=None)["probability"]
    paths = fit.simulate(2, n=20_000, visits=[50], censoring=55).tables
    shares = [1 - paths["illness"]["ill"].mean(), paths["later"]["dead"].sum() / 20_000]
    assert shares == pytest.approx(predicted[[0, 2]].to_list(), abs=0.01)  # three standard errors
    assert jv.power(**arguments, test=("later", "value(y)"), n_sim=2, seed=1)["power"][0] == 1
    with pytest.raises(jv.DataError, match="first at risk after the origin"):
        jv.simulate(**arguments, entry=51)


def test_the_hazard_is_drawn_in_the_time_since_entering_the_state():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fit = fitted(illness_death_model(TABLE, "log(t) + onset"))
    fit.plot_hazard("later", covariates=pd.DataFrame({"onset": [2.0]}))
    panel = pyplot.gca()
    gap, hazard = panel.lines[0].get_data()
    pyplot.close("all")
    level, power, of_onset = fit.params["later"]
    np.testing.assert_allclose(hazard, np.exp(level + 2 * of_onset) * gap**power)
    assert panel.get_xlabel() == "t since entering ill"
    assert "in the time since entering ill" in str(fit.summary())


def test_on_a_cluster(client):  # noqa: F811
    frames = pytest.importorskip("dask.dataframe")
    tables = {name: frames.from_pandas(table, npartitions=2) for name, table in chain_study().tables.items()}
    events = {
        name: jv.Event(text, tables[name], transition=states, timescale=scale)
        for name, (text, states, scale) in CHAIN.items()
    }
    fit = jv.JointModel({"y": MARKER}, events, tables["y"], time="t").fit(client=client)
    assert fit.llf == pytest.approx(chain_fit().llf, abs=1e-3)
    found, expected = (each.predict_survival(landmark=1, times=3, alpha=None) for each in (fit, chain_fit()))
    np.testing.assert_allclose(found.sort_values("id")["survival"], expected["survival"], atol=5e-4)
