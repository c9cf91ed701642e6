"""What follows an illness-death fit in which the illness may begin unseen: predictions, residuals and simulations."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from extensions.illness_death import (
    HAZARDS,
    MARKER,
    PSI,
    TERMS,
    Subject,
    cohort,
    events,
    given_measurements,
    model,
    parameters_of,
    until_found,
)

import jointva as jv

VISITS, SUBJECTS = cohort(150)
LANDMARK, HORIZON = 3.6, 6.0
TRUTH = {(name, term): value for name in HAZARDS for term, value in zip(TERMS, HAZARDS[name], strict=True)}


@cache
def fitted():
    return model(VISITS, SUBJECTS, events()).fit()


def states_written_out(values, row):
    """Returns the probabilities of being well and ill at the horizon, given the history up to the landmark."""
    measured = VISITS[(VISITS["id"] == row.id) & (VISITS["t"] <= LANDMARK)]
    _, subject, weights = given_measurements(values, measured, row.x)
    left = min(row.left, LANDMARK)

    def alive(t):
        if row.right <= LANDMARK:
            return np.array([0, weights @ subject.ill_and_alive(left, row.right, t)])
        return np.array([weights @ subject.well(t), weights @ subject.ill_and_alive(left, t, t)])

    return alive(HORIZON) / alive(LANDMARK).sum()


def of_each_kind():
    """Returns two subjects each who at the landmark are well, are ill, may be ill, and are yet to be found ill."""
    left, right = SUBJECTS["left"], SUBJECTS["right"]
    kinds = [
        left > LANDMARK,
        right <= LANDMARK,
        (left < LANDMARK) & right.isna(),
        (left < LANDMARK) & (right > LANDMARK),
    ]
    never_inspected = SUBJECTS[(left == SUBJECTS["entry"]) & right.isna()].head(1)
    return pd.concat([*(SUBJECTS[kind].head(2) for kind in kinds), never_inspected]).drop_duplicates().sort_index()


@pytest.mark.parametrize("columns", [None, list(SUBJECTS), ["id", "x", "entry", "left", "right"]])
def test_states_are_conditioned_on_the_inspections(columns):
    fit = fitted()
    chosen = of_each_kind()
    tables = () if columns is None else (VISITS[VISITS["id"].isin(chosen["id"])], chosen[columns])
    found = fit.predict_states(*tables, landmark=LANDMARK, times=[HORIZON], alpha=None)
    found = found.pivot(index="id", columns="state", values="probability").loc[chosen["id"], ["well", "ill"]]
    expected = [states_written_out(parameters_of(fit), row) for row in chosen.itertuples()]
    np.testing.assert_allclose(found, expected, atol=5e-4)


@pytest.mark.parametrize("columns", [["id", "x"], ["id", "x", "entry"], ["id", "x", "entry", "stop", "dead"]])
def test_without_inspections_a_subject_is_well_at_the_landmark(columns):
    chosen = of_each_kind()
    table = VISITS[VISITS["t"] <= LANDMARK].merge(chosen[columns])
    found = fitted().predict_states(table, landmark=LANDMARK, times=[HORIZON], alpha=None)
    found = found.pivot(index="id", columns="state", values="probability")[["well", "ill"]]
    well = chosen.assign(left=LANDMARK, right=np.nan)
    expected = [states_written_out(parameters_of(fitted()), row) for row in well.itertuples()]
    np.testing.assert_allclose(found, expected, atol=5e-4)


def test_a_covariate_counts_up_to_the_landmark_and_no_later():
    parts = events() | events(["later"], right="t + z")
    fit = jv.JointModel(events=parts, data=SUBJECTS.assign(z=SUBJECTS["x"]), time="t", id="id").fit()
    inspected = pd.DataFrame({"id": [1], "x": 1.0, "entry": 0.0, "left": 1.0, "right": 2.0})

    def survival(times, z):
        tables = {"ill": inspected, "death": inspected, "later": pd.DataFrame({"id": 1, "t": times, "z": z})}
        return fit.predict_survival(event_data=tables, landmark=3, times=[4], alpha=None)["survival"].item()

    assert survival([0, 3.5], [0.0, 1.0]) == pytest.approx(survival([0], [0.0]))
    assert survival([0, 3], [0.0, 1.0]) == pytest.approx(survival([0], [1.0]))
    assert survival([0], [0.0]) != pytest.approx(survival([0], [1.0]), abs=0.01)


def test_the_limits_allow_for_the_uncertain_probabilities_of_the_paths():
    held = dict(fitted().variance_components()["estimate"].items())
    fit = model(VISITS, SUBJECTS, events()).fit(fixed=held)
    chosen = SUBJECTS[(SUBJECTS["left"] < 2) & SUBJECTS["right"].isna()].head(1)
    row = next(chosen.itertuples())
    values = parameters_of(fit)

    def survival(values):
        return np.log(-np.log(states_written_out(values, row).sum()))

    gradient = np.array(
        [(survival(values | {key: values[key] + 1e-6}) - survival(values)) / 1e-6 for key in fit.params.index]
    )
    found = fit.predict_survival(VISITS[VISITS["id"] == row.id], chosen, landmark=LANDMARK, times=[HORIZON]).iloc[0]
    margin = np.log(-np.log(found["lower"])) - np.log(-np.log(found["survival"]))
    assert margin == pytest.approx(1.96 * np.sqrt(gradient @ fit.cov_params() @ gradient), rel=0.01)


def test_without_random_effects_the_paths_still_have_their_probabilities():
    fit = jv.JointModel(events=events(), data=SUBJECTS, time="t", id="id").fit()
    values = dict(fit.params.items()) | {(name, "value(y)"): 0.0 for name in HAZARDS}
    subject = Subject(values, 1.0, np.zeros((1, 2)))
    new = pd.DataFrame({"id": [1], "x": 1.0, "entry": 0.5, "left": 1.0, "right": np.nan})
    found = fit.predict_states(new, landmark=4, times=[4], alpha=None)["probability"]
    assert found[1] / found[0] == pytest.approx((subject.ill_and_alive(1, 4, 4) / subject.well(4))[0], rel=1e-3)


def test_markers_given_the_whole_history_have_the_posterior_moments():
    fit = fitted()
    found = fit.predict_markers(times=[5.0], alpha=None).set_index("id")["mean"]
    again = fit.predict_markers(VISITS, SUBJECTS, times=[5.0], alpha=None).set_index("id")["mean"]
    np.testing.assert_allclose(again, found, atol=1e-6)
    values = parameters_of(fit)
    for row in of_each_kind().itertuples():
        _, subject, weights = given_measurements(values, VISITS[VISITS["id"] == row.id], row.x)
        curves = values["y", "Intercept"] + 5 * values["y", "t"] + subject.u @ [1, 5]
        assert found[row.id] == pytest.approx(
            np.average(curves, weights=weights * subject.illness_death(row)), abs=2e-3
        )


def test_the_median_residual_life_halves_survival():
    chosen = SUBJECTS[SUBJECTS["right"] <= 2].head(1)
    tables = VISITS[VISITS["id"].isin(chosen["id"])], chosen
    (median,) = fitted().predict_residual_life(*tables, landmark=2, quantiles=[0.5], alpha=None)["residual_life"]
    (survival,) = fitted().predict_survival(*tables, landmark=2, times=[2 + median], alpha=None)["survival"]
    assert survival == pytest.approx(0.5, abs=2e-3)
    with pytest.raises(jv.JointVAError, match="the time of an illness is unknown"):
        fitted().predict_risk(*tables, landmark=2, times=[4], interval="subject")


def test_martingale_residuals_are_the_scores_of_the_intercepts():
    from_origin = SUBJECTS[SUBJECTS["entry"] == 0]
    visits = VISITS[VISITS["id"].isin(from_origin["id"])]
    fit = model(visits, from_origin, events()).fit("gva")
    residuals = fit.residuals("martingale")
    values = parameters_of(fit)
    for index, row in list(zip(from_origin.index, from_origin.itertuples(), strict=True))[:8]:
        measured = visits[visits["id"] == row.id]

        def log_likelihood(values, measured=measured, row=row):
            _, subject, weights = given_measurements(values, measured, row.x)
            return np.log(weights @ subject.illness_death(row))

        for name in HAZARDS:
            moved = values | {(name, "Intercept"): values[name, "Intercept"] + 1e-6}
            score = (log_likelihood(moved) - log_likelihood(values)) / 1e-6
            assert residuals.loc[index, name] == pytest.approx(score, abs=0.01)
    np.testing.assert_allclose(residuals.sum(), 0, atol=0.01)


def test_a_saved_fit_predicts_alike(tmp_path):
    fitted().save(tmp_path / "fit.jva", include_data=True)
    loaded = jv.load(tmp_path / "fit.jva")
    for use in (
        lambda fit: fit.predict_states(landmark=LANDMARK, times=[HORIZON], alpha=None),
        lambda fit: fit.residuals("martingale"),
        lambda fit: fit.simulate(seed=1).event_data,
    ):
        pd.testing.assert_frame_equal(use(loaded), use(fitted()), atol=1e-6)


def planned(parts, n):
    params = {key: value for key, value in TRUTH.items() if key[0] in parts} | {("y", "Intercept"): 1, ("y", "t"): 0.3}
    rng = np.random.default_rng(3)
    covariates = pd.DataFrame({"x": rng.integers(0, 2, n), "entry": rng.uniform(0, 1, n).round()})
    return jv.simulate(
        MARKER,
        parts,
        params=params,
        cov_re=PSI,
        cov_resid=0.36,
        covariates=covariates,
        visits=[0, 1, 2.5, 4, 5.5],
        censoring=7,
        time="t",
        seed=4,
    )


def assert_recovers(fit, truth):
    truth = pd.Series(truth)[fit.params.index.intersection(list(truth))]
    assert ((fit.params[truth.index] - truth).abs() < 3.3 * fit.bse[truth.index]).all()


@pytest.mark.parametrize(
    "parts",
    [
        events(),
        events(["ill", "death"]),
        events(["ill", "later"], later="Surv(left, stop, dead)"),
        events(["ill", "death"], as_transitions=False),
        events(["ill"], as_transitions=False),
    ],
)
def test_a_planned_study_is_seen_at_inspections_that_stop_at_death(parts):
    study = planned(parts, 2500)
    subjects = study.tables["ill"]
    assert all(study.tables[name] is subjects for name in parts)
    assert subjects["right"].dropna().isin([1, 2.5, 4, 5.5]).all()
    if "stop" in subjects:
        assert (subjects[["left", "right"]].max(axis=1) <= subjects["stop"]).all()
        assert (study.data["t"] <= study.data["id"].map(subjects.set_index("id")["stop"])).all()
    assert_recovers(study.model().fit("gva"), TRUTH)


def test_a_planned_study_has_the_shares_of_the_likelihood_written_out():
    subjects = planned(events(), 20_000).event_data.query("entry == 0 and x == 1")
    _, subject, weights = given_measurements(
        {"v0": 0.8, "c": 0.05, "v1": 0.06, "s": 1, ("y", "Intercept"): 0, ("y", "t"): 0} | TRUTH, VISITS[:0], 1.0
    )
    for share, probability in [
        ((subjects["right"] == 2.5).mean(), subject.ill_and_alive(1, 2.5, 2.5)),
        (
            ((subjects["left"] == 5.5) & (subjects["dead"] == 0)).mean(),
            subject.well(7) + subject.ill_and_alive(5.5, 7, 7),
        ),
    ]:
        assert share == pytest.approx(weights @ probability, abs=3 * np.sqrt(share * (1 - share) / len(subjects)))


@pytest.mark.parametrize("as_transitions", [True, False])
def test_a_fit_simulates_its_own_study(as_transitions):
    tables = (VISITS, SUBJECTS) if as_transitions else until_found(VISITS, SUBJECTS)
    fit = fitted() if as_transitions else model(*tables, events(["ill", "death"], as_transitions=False)).fit()
    study = fit.simulate(n=2500, seed=1)
    for column in ("right", "dead"):
        observed, simulated = ((table[column] > 0).mean() for table in (tables[1], study.event_data))
        assert simulated == pytest.approx(observed, abs=0.06)
    assert_recovers(study.model().fit("gva"), dict(fit.params.items()))
