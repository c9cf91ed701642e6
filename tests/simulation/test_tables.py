"""The simulated tables: their columns and codings, their seeds, and the models of them."""

import numpy as np
import pandas as pd
import pytest

import jointva as jv

PARAMS = {("y", "Intercept"): 5, ("y", "t"): -0.2, ("e", "Intercept"): -1, ("e", "t"): 0.1, ("e", "value(y)"): 0.5}


def simulate(response="y", surv="Surv(stop, dead)", **changes):
    arguments = {
        "markers": {"y": f"{response} ~ t + (1 | id)"},
        "events": {"e": f"{surv} ~ t"},
        "params": PARAMS,
        "cov_re": 0.3,
        "cov_resid": 0.1,
        "n": None if "covariates" in changes else 200,
        "visits": [0, 1, 2],
        "censoring": 3,
        "seed": 1,
    }
    return jv.simulate(time="t", **(arguments | changes))


@pytest.mark.parametrize(
    ("response", "forwards"),
    [
        ("log(y)", np.log),
        ("np.log10(y + 1)", lambda y: np.log10(y + 1)),
        ("log(y, base=2)", np.log2),
        ("sqrt(y)", np.sqrt),
        ("I((0.1*y)^-4)", lambda y: (0.1 * y) ** -4),
        ("I(3 - 2 / y)", lambda y: 3 - 2 / y),
        ("I((y^0.3 - 1) / 0.3)", lambda y: (y**0.3 - 1) / 0.3),
        ("log(y / (1 - y))", lambda y: np.log(y / (1 - y))),
        ("I(y + log(y))", lambda y: y + np.log(y)),
        ("np.cbrt(y)", np.cbrt),
        ("scale(y, center=50, scale=10)", lambda y: (y - 50) / 10),
    ],
)
def test_responses_come_back_in_their_own_column(response, forwards):
    np.testing.assert_allclose(forwards(simulate(response).data["y"]), simulate().data["y"], rtol=1e-9)


def test_a_response_may_be_relative_to_a_covariate():
    table = simulate("log(y / usual)", covariates={"usual": np.arange(1, 201)}).data
    np.testing.assert_allclose(np.log(table["y"] / table["usual"]), simulate().data["y"])


@pytest.mark.parametrize(
    ("status", "censored", "event"),
    [
        ("s", 0, 1),
        ("s == 2", 1, 2),
        ("s > 0", 0, 1),
        ("s == 0", 1, 0),
        ("1 - s", 1, 0),
        ("s == 'dead'", "censored", "dead"),
        ("s != 'alive'", "alive", "event"),
        ("s %in% c('dead', 'transplanted')", "censored", "dead"),
    ],
)
def test_statuses_come_back_in_their_own_column(status, censored, event):
    expected = [event if dead else censored for dead in simulate().event_data["dead"]]
    assert simulate(surv=f"Surv(stop, {status})").event_data["s"].tolist() == expected


def test_times_come_back_in_their_own_columns():
    plain = simulate().event_data
    np.testing.assert_allclose(simulate(surv="Surv(days / 365.25, dead)").event_data["days"], 365.25 * plain["stop"])
    people = pd.DataFrame({"age": np.linspace(0, 2, 200)})
    late = simulate(surv="Surv(age, stop, dead)", covariates=people).event_data
    lengths = simulate(surv="Surv(age, age + years, dead)", covariates=people).event_data
    np.testing.assert_array_equal(late["age"], people["age"])
    np.testing.assert_allclose(lengths["years"], late["stop"] - late["age"])


def test_counts_of_successes_and_failures():
    marker = jv.Marker("cbind(yes, no) ~ 1", family="binomial")
    options = {"covariates": {"asked": [3, 5, 8]}, "visits": [0], "trials": "asked", "seed": 1}
    table = jv.simulate(marker, time="t", params={("yes", "Intercept"): 0}, **options).data
    assert (table["yes"] + table["no"]).tolist() == [3, 5, 8]


def test_a_seed_settles_everything():
    first, same, other = simulate(visits=2), simulate(visits=2), simulate(visits=2, seed=2)
    for name in ("data", "event_data", "random_effects"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(same, name), check_exact=True)
        assert not getattr(first, name).equals(getattr(other, name))


def test_the_tables_are_taken_as_they_are():
    people = pd.DataFrame({"id": [f"p{k}" for k in range(200)], "w": np.tile([1.0, 2.0], 100)})
    sim = simulate(covariates=people.sample(frac=1, random_state=0), weights="w")
    by_hand = jv.JointModel(
        "y ~ t + (1 | id)", {"e": "Surv(stop, dead) ~ t"}, sim.data, sim.event_data, time="t", weights="w"
    ).fit()
    fit = sim.model().fit()
    assert fit.llf == by_hand.llf
    assert np.corrcoef(sim.random_effects.squeeze(), fit.random_effects.squeeze())[0, 1] > 0.85
    pd.testing.assert_index_equal(sim.random_effects.index, fit.random_effects.index)
    assert list(sim.model(events={"e": None}, weights=None).fit().params.index) == [("y", "Intercept"), ("y", "t")]
    again = fit.simulate(seed=1)
    assert again.model().fit().llf == again.model(weights=people.set_index("id")["w"]).fit().llf


def test_a_fit_gives_the_parameters_in_any_order():
    markers, params = ["a ~ (t | id)", "b ~ (1 | id)"], {("a", "Intercept"): 0, ("b", "Intercept"): 1}
    options = {"time": "t", "n": 300, "visits": [0, 1, 2], "seed": 1}
    fit = (
        jv.simulate(markers, params=params, cov_re=np.diag([1, 2, 3]), cov_resid=np.diag([1, 4]), **options)
        .model()
        .fit()
    )
    given = {"params": fit.params, "cov_re": fit.cov_re, "cov_resid": fit.cov_resid, "cov_frailty": fit.cov_frailty}
    backwards = {key: own.iloc[::-1] if key == "params" else own.iloc[::-1, ::-1] for key, own in given.items()}
    pd.testing.assert_frame_equal(*(jv.simulate(markers, **own, **options).data for own in (given, backwards)))


def test_formulas_see_the_callers_variables():
    knots, cause, y, stop = [1], "relapse", np.zeros(3), "not a column"  # noqa: F841
    marker, event = "y ~ ns(t, knots=knots, boundary_knots=[0, 2]) + (1 | id)", "Surv(stop, status == cause) ~ t"
    sim = jv.simulate(
        marker,
        event,
        time="t",
        params={
            "y": {"Intercept": 0, "ns(t,knots=knots,boundary_knots=[0,2])": [1, 2]},
            "status": {"Intercept": -1, "t": 0, "value(y)": 0},
        },
        cov_re=1,
        cov_resid=1,
        n=200,
        visits=2,
        censoring=2,
        seed=1,
    )
    assert set(sim.event_data["status"]) == {"relapse", "censored"}
    again = sim.model().fit().simulate(seed=1)
    expected = again.model({"y": marker}, {"status": event}).fit().llf
    knots = [0.1]  # noqa: F841  # only the formula reads it; the fit keeps the value that it was made with
    assert again.model().fit().llf == expected != again.model({"y": marker}).fit().llf


def test_a_table_of_visits_is_cut_at_the_end_of_follow_up():
    planned = pd.DataFrame({"id": np.repeat(np.arange(1, 201), 3), "t": np.tile([2.5, 0.5, 3.5], 200)})
    sim = simulate(visits=planned)
    expected = planned.merge(sim.event_data).query("t <= stop").sort_values(["id", "t"])
    np.testing.assert_array_equal(sim.data[["id", "t"]], expected[["id", "t"]])


def hazard(formula, **options):
    return {"events": {"e": jv.Event(f"Surv(stop, dead) ~ {formula}", **options)}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"params": {("y", "Intercept"): 0}}, r"(?s)lacks.*'y', 't'.*'value\(y\)'"),
        ({"params": PARAMS | {("y", "age"): 1}}, r"(?s)does not:.*'age'.*coefficients are.*'Intercept'"),
        ({"params": PARAMS | {("y", "t"): np.nan}}, "must be a finite number"),
        ({"params": {"t": 1}}, r"are \(submodel, term\)"),
        ({"cov_re": None}, r"cov_re= must be the 1 by 1 covariance matrix of \[\('y', 'Intercept'\)\]"),
        ({"cov_re": np.eye(2)}, r"has the shape \(2, 2\)"),
        ({"cov_resid": -1}, "negative variance"),
        ({"cov_frailty": 1}, "no use for it"),
        ({"markers": {"y": "y ~ t + (t || id)"}, "cov_re": [[1, 0.5], [0.5, 1]]}, "holds independent"),
        ({"markers": {"y": "y ~ t + (t | id)"}, "cov_re": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"markers": {"y": "y ~ age + (1 | id)"}}, "no column 'age'"),
        ({"markers": {"y": "y ~ x + (1 | id)"}, "covariates": {"x": [1, np.nan]}}, "'x' is missing for id 2"),
        ({"markers": {"y": "y ~ ns(t, 3) + (1 | id)"}}, "Give knots= and boundary_knots="),
        ({"markers": {"y": "y ~ scale(x) + (1 | id)"}, "covariates": {"x": [1, 2]}}, "center=50"),
        ({"markers": {"y": jv.Marker("y ~ (1 | id)", family="ordinal")}}, "name the categories"),
        ({"response": "scale(y)"}, "yet to be simulated"),
        ({"surv": "Surv(sin(stop), dead)"}, "cannot be solved for 'stop'"),
        ({"surv": "Surv(a / b, dead)"}, "does not settle its columns 'a', 'b'"),
        ({"surv": "Surv(pmin(stop, 1), dead)"}, "Give .* a column of its own"),
        ({"surv": "Surv(stop, dead > dead)"}, "no values of 'dead'"),
        (hazard("1"), "automatic spline baseline.*baseline='constant'"),
        (hazard("1", baseline="penalised"), "automatic spline baseline"),
        (hazard("ns(t, knots=[1])"), "Give knots= and boundary_knots="),
        (hazard("ns(t, 3, Boundary.knots=c(0, 3))"), "Give knots= and boundary_knots="),
        (hazard("I(t - mean(t))"), "Write the number itself"),
        (hazard("t", recurrent=True), r"write Surv\(start, stop, event\)"),
        (hazard("t", recurrent=True) | {"params": PARAMS | {("e", "t"): 30}}, "hazard is too high"),
        (
            hazard("log(t)") | {"params": {(k[0], "log(t)") if k == ("e", "t") else k: -1 for k in PARAMS}},
            "must be above -1",
        ),
        (
            {"surv": "Surv(start, stop, dead)", "entry": 2, "params": PARAMS | {("e", "Intercept"): 9}},
            "terminal event before entry",
        ),
        ({"surv": "Surv(stop, seen, type='left')"}, "no event by the end"),
        ({"entry": 1}, r"write Surv\(start, stop, event\)"),
        ({"entry": -1}, "before the origin"),
        ({"entry": 3}, "not after the entry"),
        ({"censoring": None}, "censoring= must say"),
        ({"censoring": np.inf}, "must be finite"),
        ({"censoring": lambda rng, n: 3}, "must return 200 numbers"),
        ({"censoring": "end"}, "no column 'end'"),
        ({"visits": None}, "visits= must say"),
        ({"visits": "e"}, "names no recurrent event"),
        ({"visits": 0}, "above 0"),
        ({"visits": [7]}, "gives nobody a visit"),
        ({"visits": {"z": 1}}, r"needs the keys \['y'\]"),
        ({"visits": {"id": [999], "t": [0]}}, "999, who is no subject"),
        ({"inspections": [1]}, "inspections= is for"),
        ({"trials": 3}, "trials= is for"),
        ({"n": None}, "either covariates="),
        ({"covariates": {"id": [1, 1]}}, "several rows for id 1"),
        ({"seed": "a"}, "seed="),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(jv.JointVAError, match=message):
        simulate(**changes)


def test_a_warning_about_levels_names_the_part():
    covariates = pd.DataFrame({"id": range(6), "arm": ["a", "b", "B"] * 2})
    params = PARAMS | {("y", "arm[T.b]"): 1, ("y", "arm[T.B]"): 1}
    with pytest.warns(jv.DataWarning, match="In 'y', levels of 'arm' differ only in case"):
        simulate(markers={"y": "y ~ t + arm + (1 | id)"}, params=params, covariates=covariates)
