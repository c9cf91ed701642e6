"""Interval censoring with delayed entry, with competing death, and with illness that may begin unseen: the fits."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from extensions.illness_death import (
    DEATH,
    HAZARDS,
    ILLNESS,
    MARKER,
    STATES,
    TERMS,
    Subject,
    cohort,
    events,
    given_measurements,
    log_likelihoods,
    model,
    parameters_of,
    until_found,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import jointva as jv
from jointva.design.info import ModelSpec

VISITS, SUBJECTS = cohort(100)
FOUND = SUBJECTS["right"].notna()


@cache
def fitted(likelihood="exact"):
    return model(VISITS, SUBJECTS, events()).fit(likelihood)


def structures():
    """By name: the tables, the events and the likelihood of a subject's outcome."""
    visits, subjects = until_found(VISITS, SUBJECTS)
    known_at_death = subjects.assign(left=subjects["left"].mask(subjects["dead"] == 1, subjects["stop"]))
    deaths_after_illness = SUBJECTS.assign(dead=SUBJECTS["dead"] * (SUBJECTS["onset"] < np.inf))
    some_exact = SUBJECTS.copy()
    some_exact.loc[FOUND & (SUBJECTS["id"] % 2 == 0), ["left", "right"]] = SUBJECTS[["onset", "onset"]].set_axis(
        ["left", "right"], axis=1
    )
    return {
        "entry": (visits, subjects, events(["ill"], as_transitions=False), Subject.side_by_side),
        "competing": (visits, subjects, events(["ill", "death"], as_transitions=False), Subject.side_by_side),
        "illness is final": (visits, known_at_death, events(["ill", "death"]), Subject.illness_death),
        "death only after illness": (VISITS, deaths_after_illness, events(["ill", "later"]), Subject.illness_death),
        "illness-death": (VISITS, SUBJECTS, events(), Subject.illness_death),
        "some exact": (VISITS, some_exact, events(), Subject.illness_death),
    }


@pytest.mark.parametrize("structure", structures())
def test_each_structure_is_its_likelihood_written_out(structure):
    visits, subjects, parts, outcome = structures()[structure]
    joint = model(visits, subjects, parts)
    exact = joint.fit("exact")
    assert exact.converged
    assert exact.llf == pytest.approx(log_likelihoods(parameters_of(exact), visits, subjects, outcome).sum(), abs=3e-3)
    bound = joint.fit("gva")
    gap = log_likelihoods(parameters_of(bound), visits, subjects, outcome).sum() - bound.llf
    assert -1e-3 < gap < 0.5
    assert bound.bound_gap() == pytest.approx(gap, abs=3e-3)


def test_scores_and_information_are_those_of_the_likelihood_written_out():
    fit = fitted()
    values = parameters_of(fit)
    covariance = fit.cov_params()
    held = dict(fit.variance_components()["estimate"].items())
    given_variances = model(VISITS, SUBJECTS, events()).fit("exact", fixed=held).cov_params()
    for key in [("ill", "value(y)"), ("death", "Intercept"), ("later", "t")]:
        # Along this line, the log-likelihood has no slope and a curvature of one.
        direction = given_variances[key] / np.sqrt(given_variances.loc[key, key])
        low, centre, high = (
            log_likelihoods(values | dict(fit.params + step * direction), VISITS, SUBJECTS).sum()
            for step in (-0.05, 0, 0.05)
        )
        assert (high - low) / 0.1 == pytest.approx(0, abs=0.01)
        assert (low + high - 2 * centre) / 0.05**2 == pytest.approx(-1, abs=0.01)
        assert covariance.loc[key, key] >= given_variances.loc[key, key]


def test_the_analytic_hessian_agrees_with_differences():
    differenced = model(VISITS, SUBJECTS, events()).fit("gva", hessian="richardson")
    np.testing.assert_allclose(fitted("gva").bse, differenced.bse, rtol=2e-3)


def test_random_effects_are_their_posterior_moments():
    fit = fitted()
    for row in SUBJECTS.head(12).itertuples():
        _, subject, weights = given_measurements(parameters_of(fit), VISITS[VISITS["id"] == row.id], row.x)
        posterior = weights * subject.illness_death(row)
        mean = np.average(subject.u, axis=0, weights=posterior)
        np.testing.assert_allclose(fit.random_effects.loc[row.id], mean, atol=1e-3)
        covariance = np.cov(subject.u.T, aweights=posterior, bias=True)
        np.testing.assert_allclose(fit.random_effects_cov[row.id], covariance, atol=1e-3)


def test_narrow_intervals_give_the_fit_with_exact_times():
    ill = SUBJECTS["onset"] < SUBJECTS["stop"]
    exit_time = SUBJECTS["onset"].where(ill, SUBJECTS["stop"])
    narrow = SUBJECTS.assign(left=exit_time - 1e-6, right=exit_time.where(ill), exit=exit_time, ill=ill)
    exact = events(ill="Surv(entry, exit, ill)", death="Surv(entry, exit, dead & !ill)")
    exact["later"] = jv.Event("Surv(onset, stop, dead) ~ t + x", narrow[ill], transition=STATES["later"])
    of_exact, of_narrow = (model(VISITS, narrow, parts).fit("gva") for parts in (exact, events()))
    assert of_narrow.llf == pytest.approx(of_exact.llf + ill.sum() * np.log(1e-6), abs=2e-3)
    np.testing.assert_allclose(of_narrow.params, of_exact.params, atol=2e-3)
    np.testing.assert_allclose(of_narrow.bse, of_exact.bse, rtol=2e-3)


def test_singular_hazards_steps_offsets_and_changing_covariates():
    _, subjects = cohort(150)
    subjects = subjects.assign(change=subjects["entry"] + 2.2)
    before = subjects.assign(start=subjects["entry"], z=0.0, end=subjects[["stop", "change"]].min(axis=1))
    before["dead"] *= before["end"] == before["stop"]
    after = subjects.assign(start=subjects["change"], z=1.0, end=subjects["stop"]).query("start < end")
    split = pd.concat([before, after])
    parts = {
        "ill": jv.Event(f"{ILLNESS} ~ log(t) + I(t > 3) + offset(0.2 * t)", subjects, transition=STATES["ill"]),
        "death": jv.Event(f"{DEATH} ~ log(t)", subjects, transition=STATES["death"]),
        "later": jv.Event("Surv(start, end, dead) ~ z", split, transition=STATES["later"], baseline="constant"),
    }
    fit = jv.JointModel(events=parts, time="t", id="id").fit()
    (a, b, c), (d, e), (f, g) = (fit.params[name].to_numpy() for name in parts)
    grid = np.linspace(0, 2, 40_001) ** 3

    def falling_ill(t):
        return np.exp(a + b * np.log(t) + c * (t > 3) + 0.2 * t)

    cumulative = np.append(0, np.cumsum(falling_ill(0.5 * (grid[1:] + grid[:-1])) * np.diff(grid)))

    def well(t):
        return np.exp(-np.interp(t, grid, cumulative) - np.exp(d) * t ** (e + 1) / (e + 1))

    def log_likelihood(row):
        def path(u):
            time_after_change = max(row.stop - max(u, row.change), 0)
            exposure = row.stop - u + np.expm1(g) * time_after_change
            return (
                well(u) * falling_ill(u) * np.exp(row.dead * (f + g * (row.stop > row.change)) - np.exp(f) * exposure)
            )

        last = row.right if row.right == row.right else row.stop
        breaks = [t for t in (3, row.change) if row.left < t < last]
        total = integrate.quad(path, row.left, last, points=breaks or None, epsrel=1e-5)[0]
        if row.right != row.right:
            total += well(row.stop) * (np.exp(d) * row.stop**e) ** row.dead
        return np.log(total / well(row.entry))

    assert fit.llf == pytest.approx(sum(map(log_likelihood, subjects.itertuples())), abs=3e-3)


@pytest.mark.parametrize(
    "outcomes",
    [
        {"later": "Surv(left, stop, dead)"},
        {"later": "Surv(stop, dead)"},
        {"ill": "Surv(entry, after_entry, right, type='interval2')"},
        {"death": "Surv(entry, exit, dead & !found)", "later": "Surv(since, stop, dead & found)"},
    ],
)
def test_the_natural_spellings_are_one_model(outcomes):
    subjects = SUBJECTS.assign(
        found=FOUND,
        exit=SUBJECTS["right"].fillna(SUBJECTS["stop"]),
        since=SUBJECTS["right"].fillna(SUBJECTS["entry"]),
        after_entry=SUBJECTS["left"].where((SUBJECTS["left"] > SUBJECTS["entry"]) | ~FOUND),
    )
    assert model(VISITS, subjects, events(**outcomes)).fit("gva").llf == pytest.approx(fitted("gva").llf, abs=1e-6)


def test_one_long_table_and_a_final_state_for_each_way_of_dying():
    parts = events() | {"later": jv.Event(f"{DEATH} ~ t + x", transition=("ill", "dead when ill"))}
    fit = jv.JointModel(MARKER, parts, data=VISITS.merge(SUBJECTS), time="t").fit("gva")
    assert fit.llf == pytest.approx(fitted("gva").llf, abs=1e-6)


def test_weights_count_subjects_and_shards_change_nothing(monkeypatch):
    weights = SUBJECTS["id"] % 3
    copies = SUBJECTS.loc[SUBJECTS.index.repeat(weights)].assign(copy=lambda rows: np.arange(len(rows)))
    visits = copies[["id", "copy"]].merge(VISITS).assign(id=lambda rows: rows["copy"])
    repeated = model(visits, copies.assign(id=copies["copy"]), events()).fit("gva")
    monkeypatch.setattr("jointva.design.build._ROWS_IN_A_SHARD", 200)
    weighted = model(VISITS, SUBJECTS.assign(w=weights), events(), weights="w").fit("gva")
    assert weighted.llf == pytest.approx(repeated.llf, abs=2e-3)
    np.testing.assert_allclose(weighted.params, repeated.params, atol=3e-3)
    np.testing.assert_allclose(weighted.bse, repeated.bse, rtol=3e-3)
    assert np.isfinite(weighted.random_effects).all(axis=None)


def test_robust_errors_come_from_the_subjects_scores():
    held = dict(fitted().variance_components()["estimate"].items())
    joint = model(VISITS, SUBJECTS, events())
    plain, robust = (joint.fit("exact", fixed=held, cov_type=kind) for kind in ("nonrobust", "robust"))
    key = ("later", "value(y)")
    low, high = (
        log_likelihoods(parameters_of(plain) | dict(plain.params + step * plain.cov_params()[key]), VISITS, SUBJECTS)
        for step in (-0.01, 0.01)
    )
    assert robust.bse[key] == pytest.approx(np.linalg.norm(high - low) / 0.02, rel=5e-3)


def test_the_truth_is_recovered():
    fit = model(*cohort(3000, seed=2), events()).fit()
    truth = pd.Series(
        {(name, term): value for name in HAZARDS for term, value in zip(TERMS, HAZARDS[name], strict=True)}
    )
    errors = fit.params[truth.index] - truth
    statistic = errors @ np.linalg.solve(fit.cov_params().loc[truth.index, truth.index], errors)
    assert stats.chi2.sf(statistic, len(truth)) > 0.001


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([0.7, 1.5, 4.0]), st.integers(0, 3), st.sampled_from(["t", "ns(t, 3)"]))
def test_the_paths_cover_each_window_once(seed, gap, level, baseline):
    visits, subjects = cohort(80, gap, seed)
    (shard,) = model(visits, subjects, events(right=baseline))._prepared.design.shards.items
    paths, of_paths = shard.paths(level)
    falls_ill = np.isfinite(paths.onset)
    lengths = np.bincount(paths.subject[falls_ill], paths.weight[falls_ill], len(subjects))
    np.testing.assert_allclose(lengths, subjects["right"].fillna(subjects["stop"]) - subjects["left"], atol=1e-12)

    # On every path, the subject is in one state at a time, and dies at most once.
    illness, death, later = of_paths.cohort.events
    of_subject = subjects.iloc[paths.subject]
    time_ill = np.bincount(later.subject, later.stop - later.start, len(falls_ill))
    np.testing.assert_allclose(illness.stop + time_ill, of_subject["stop"])
    np.testing.assert_array_equal(death.stop, illness.stop)
    np.testing.assert_array_equal(
        death.status + np.bincount(later.subject, later.status, len(falls_ill)), of_subject["dead"]
    )


def test_the_summary_says_what_is_assumed():
    text = " ".join(fitted().summary().as_text().split())
    assert "some of those may have followed 'ill' unseen" in text
    assert "Entry: at the unknown time of 'ill'" in text
    visits, subjects, parts, _ = structures()["competing"]
    assert "this hazard is the same with and without 'ill'" in model(visits, subjects, parts).fit().summary().as_text()


def changed(column, value, where):
    """Returns the subjects, with a value in place of the column's for the first of those whom ``where`` picks."""
    subjects = SUBJECTS.copy()
    first = where.idxmax()
    subjects.loc[first, column] = value[first] if isinstance(value, pd.Series) else value
    return subjects


def refused(subjects=SUBJECTS, parts=None, **own_tables):
    parts = parts or events()
    parts |= {name: jv.Event(parts[name].formula, table, transition=STATES[name]) for name, table in own_tables.items()}
    return lambda: model(VISITS, subjects, parts)


LATE = SUBJECTS["entry"] > 0
DIED_UNSEEN = ~FOUND & (SUBJECTS["dead"] == 1)
REFUSALS = {
    "Write Surv(entry, left, right, type='interval2')": refused(
        parts=events(ill="Surv(left, right, type='interval2')")
    ),
    "dead looks like a status": refused(
        parts=events(ill="Surv(left, right, dead, type='interval2')"), subjects=SUBJECTS.fillna(9)
    ),
    "without a status": lambda: events(ill="Surv(entry, left, right, dead, type='interval2')"),
    "start at different times": refused(parts=events(death="Surv(stop, dead)")),
    "left is before entry": refused(changed("left", 1e-3, LATE)),
    "had happened by entry": refused(changed(["left", "right"], SUBJECTS["entry"], LATE)),
    "have no row for 'later'": refused(later=SUBJECTS[FOUND]),
    "but none for 'ill'": refused(changed("left", np.nan, ~FOUND)),
    "ends before the last inspection": refused(changed("stop", SUBJECTS["right"] - 0.1, FOUND)),
    "ends before that for another": refused(death=changed("stop", SUBJECTS["left"], DIED_UNSEEN)),
    "but do not have 'later'": refused(later=changed("dead", 0, FOUND & (SUBJECTS["dead"] == 1))),
    "add an event with transition=('ill', 'dead')": refused(parts=events(["ill", "death"])),
    "can only follow 'ill'": refused(changed("left", SUBJECTS["stop"], DIED_UNSEEN), events(["ill", "later"])),
    "the right end must be missing": refused(SUBJECTS.assign(right=SUBJECTS["right"].fillna(SUBJECTS["left"] + 1e-9))),
    "'left' cannot be a covariate": refused(parts=events() | events(["later"], right="t + left")),
    "Only one event can be interval-censored": refused(parts=events(death=ILLNESS)),
    "out of the first state can be": refused(parts=events(ill=DEATH, later=ILLNESS)),
    "the only way into its state": refused(parts=events(ill=DEATH, death=ILLNESS)),
    "solver='psqn' holds one Gaussian": lambda: model(VISITS, SUBJECTS, events()).fit(solver="psqn"),
    "Use kind='martingale'": lambda: fitted().residuals("cox-snell"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_cannot_be_right_is_refused(message):
    with pytest.raises(jv.JointVAError) as error:
        REFUSALS[message]()
    assert message in str(error.value)


def test_a_competing_event_that_stops_at_the_left_end_is_warned_of():
    visits, subjects = until_found(VISITS, SUBJECTS)
    subjects = subjects.assign(stop=subjects["stop"].mask(FOUND, subjects["left"]))
    with pytest.warns(jv.DataWarning, match="Stop it at the right end"):
        model(visits, subjects, events(["ill", "death"], as_transitions=False))


def test_a_right_end_for_everyone_beside_a_competing_event_is_warned_of():
    subjects = SUBJECTS.assign(right=SUBJECTS["right"].fillna(SUBJECTS["left"] + 1e-9))
    with pytest.warns(jv.DataWarning, match="the right end must be missing"):
        model(VISITS, subjects, events(["ill", "death"], as_transitions=False))


def test_rows_that_split_the_follow_up_change_nothing():
    middle = 0.5 * (SUBJECTS["entry"] + SUBJECTS["left"])
    first = SUBJECTS.assign(left=middle, right=np.nan, stop=middle, dead=0).query("entry < left")
    split = pd.concat([first, SUBJECTS.assign(entry=middle)])
    assert model(VISITS, split, events()).fit("gva").llf == pytest.approx(fitted("gva").llf, abs=1e-6)


@pytest.mark.parametrize("structure", ["entry", "competing"])
def test_paths_and_density_terms_give_the_same_fit(structure, monkeypatch):
    visits, subjects, parts, _ = structures()[structure]
    by_densities = model(visits, subjects, parts).fit("exact")
    monkeypatch.setattr(ModelSpec, "sums_over_paths", property(lambda specs: specs.events[0].is_interval_censored))
    by_paths = model(visits, subjects, parts).fit("exact")
    assert by_paths.llf == pytest.approx(by_densities.llf, abs=2e-3)
    np.testing.assert_allclose(by_paths.params, by_densities.params, atol=2e-3)
    np.testing.assert_allclose(by_paths.bse, by_densities.bse, rtol=1e-2)


def test_a_spline_baseline_is_integrated_as_closely_as_is_reported():
    fit = model(*cohort(300), events(right="x")).fit("gva")
    fitted_model = fit._model
    objective = fitted_model.require_problem().objective(fitted_model.maximum)
    objective.use_time_level(4)
    assert objective.sums(fitted_model.maximum.theta)[0] == pytest.approx(fit.llf, abs=fit.quadrature_error + 1e-4)
