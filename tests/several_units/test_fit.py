"""A subject's units share their frailty and markers."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from several_units.support import MARKER, BruteForce, draw, events, fitted, load_diabetic, model

import jointva as jv

BLIND = "Surv(time, status) ~ trt + (1 | id)"


def eyes(table, formula=BLIND, **options):
    return jv.JointModel(events={"blind": jv.Event(formula, baseline="weibull", **options)}, data=table, time="t")


def test_likelihood_is_conditioned_on_every_unit_reaching_its_entry():
    assert fitted().llf == pytest.approx(BruteForce(fitted()).llf(*draw()), abs=5e-3)


def test_likelihood_without_conditioning():
    fit = model(*draw(), delayed_entry=False).fit("exact", hessian=None)
    assert fit.llf == pytest.approx(BruteForce(fit).llf(*draw(), conditioned=False), abs=5e-3)


def test_one_unit_for_each_subject_is_a_terminal_event():
    pbc2 = jv.datasets.load_pbc2().assign(organ="liver")
    fits = [
        jv.JointModel(
            {"bili": "log(serBilir) ~ year + (1 | id)"},
            {"death": jv.Event("Surv(years, status2) ~ age", unit=unit)},
            pbc2,
            time="year",
        ).fit("gva")
        for unit in ("organ", None)
    ]
    assert fits[0].llf == pytest.approx(fits[1].llf, abs=1e-8)
    pd.testing.assert_series_equal(fits[0].bse, fits[1].bse)
    pd.testing.assert_frame_equal(fits[0].residuals("martingale"), fits[1].residuals("martingale"))
    patient = pbc2[pbc2["id"] == 2]
    of_unit, of_subject = (fit.predict_risk(patient, landmark=5, times=[7, 10]) for fit in fits)
    pd.testing.assert_frame_equal(of_unit, of_subject.assign(unit="liver").astype({"unit": object}))


def test_without_random_effects_units_are_independent_rows():
    table = load_diabetic()
    formula = "Surv(time, status) ~ trt + cluster(id)"
    of_units = jv.JointModel(events=jv.Event(formula, unit="eye"), data=table, time="t", id="id").fit()
    of_rows = jv.JointModel(events=formula, data=table, time="t").fit()
    assert of_units.llf == pytest.approx(of_rows.llf, abs=1e-6)
    pd.testing.assert_series_equal(of_units.bse, of_rows.bse, rtol=1e-4)


@settings(max_examples=3)
@given(st.integers(0, 2**32 - 1))
def test_order_labels_and_splits_of_rows_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    table = load_diabetic()[:120].assign(start=0.0)
    cut = table["time"] * rng.uniform(0.1, 0.9, len(table))
    split = pd.concat([table.assign(time=cut, status=0), table.assign(start=cut)])
    split = split.assign(eye=rng.permutation(len(table))[split.index]).sample(frac=1, random_state=rng)
    fits = [
        eyes(rows, "Surv(start, time, status) ~ trt + (1 | id)", unit="eye").fit("exact") for rows in (table, split)
    ]
    assert fits[1].llf == pytest.approx(fits[0].llf, abs=1e-3)
    by_unit = fits[1].residuals("martingale")["blind"].groupby(level=0).sum()
    np.testing.assert_allclose(by_unit, fits[0].residuals("martingale")["blind"], atol=1e-3)


def test_units_with_the_same_outcome_are_not_merged():
    table = load_diabetic()
    summary = str(eyes(table, "Surv(time, status) ~ (1 | id)", unit="eye").fit("exact").summary())
    assert "155 events in 394 units (eye) among 197 subjects" in summary


def test_one_table_gives_the_fit_of_three():
    visits, teeth, subjects = draw()
    stacked = pd.concat([visits, teeth, subjects], ignore_index=True)
    fit = jv.JointModel(MARKER, events(), stacked, time="t").fit("exact", hessian=None, start=fitted())
    assert fit.llf == pytest.approx(fitted().llf, abs=1e-3)


def test_marker_joined_to_each_unit_gets_advice_that_keeps_the_units():
    visits, teeth, subjects = draw()
    with pytest.warns(jv.DataWarning, match=r"give the marker a table without them"):
        jv.JointModel(MARKER, events(subjects=subjects), visits.merge(teeth), time="t")


def test_residuals_are_those_of_each_unit():
    visits, teeth, subjects = draw()
    residuals = fitted().residuals("cox-snell")["decay"]
    oracle = BruteForce(fitted())
    for subject in subjects[:10].itertuples():
        own = teeth[teeth["id"] == subject.id]
        effects, _ = oracle.given_marker(visits[visits["id"] == subject.id])
        terms = oracle.of_teeth(effects, own) + oracle.log_likelihood("death", effects, 0, subject.end, subject.dead)
        weights = np.exp(oracle.log_weights + terms)
        for row in own.itertuples():
            cumulative = -oracle.log_likelihood("decay", effects, row.start, row.stop, x=row.x)
            assert residuals[row.Index] == pytest.approx(np.average(cumulative, weights=weights), rel=0.02)


def test_frailty_of_units_may_correlate_with_that_of_death():
    _, teeth, subjects = draw(late=False)
    parts = {
        "loss": jv.Event("Surv(stop, cause > 0) ~ x + (1 | id)", teeth, unit="tooth", baseline="constant"),
        "death": jv.Event("Surv(end, dead) ~ (1 | id)", subjects, baseline="constant"),
    }
    fit = jv.JointModel(events=parts, time="t").fit("exact", fixed={("death", "sd(frailty)"): 0.7})
    assert fit.cov_frailty.iloc[0, 1] > 0  # both hazards were drawn to rise with the marker


@pytest.mark.parametrize("formula", [BLIND, "Surv(0, time, status) ~ trt + (1 | id)"])
@pytest.mark.parametrize("rows", [slice(None), np.arange(394) % 3 > 0])
def test_rows_of_units_without_unit_point_to_it(formula, rows):
    with pytest.raises(jv.DataError, match=r"Event\(\.\.\., unit="):
        eyes(load_diabetic()[rows], formula)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.drop(columns="eye"), "no column 'eye'"),
        (
            lambda table: table.assign(eye=table["eye"].mask(table.index == 3)),
            r"unit='eye' is missing in 1 row \(id 14",
        ),
        (lambda table: table.assign(eye="left"), "same subject and 'eye' overlap"),
        (lambda table: pd.concat([table, table.assign(start=table["time"], time=99)]), "A unit is at risk once"),
    ],
)
def test_faulty_rows(change, message):
    table = change(load_diabetic().assign(start=0.0))
    with pytest.raises(jv.DataError, match=message):
        eyes(table, "Surv(start, time, status) ~ trt + (1 | id)", unit="eye")


def test_advice_names_the_column_of_the_units():
    with pytest.raises(jv.DataError, match="unit='eye'"):
        eyes(load_diabetic())


def test_what_cannot_have_units():
    table = load_diabetic()
    with pytest.raises(jv.FormulaError, match="cannot be recurrent"):
        jv.Event(BLIND, unit="eye", recurrent=True)
    with pytest.raises(jv.FormulaError, match="cannot be a transition"):
        jv.Event(BLIND, unit="eye", transition=("sighted", "blind"))
    with pytest.raises(jv.FormulaError, match="name of a column"):
        jv.Event(BLIND, unit=table["eye"])
    with pytest.raises(jv.FormulaError, match="nothing says whose"):
        eyes(table, "Surv(time, status) ~ trt", unit="eye")
    with pytest.raises(jv.FormulaError, match="interval censoring are not supported in a model with unit="):
        eyes(table, "Surv(time, time + 1, type='interval2') ~ (1 | id)", unit="eye")
    with pytest.raises(jv.FormulaError, match="one kind of unit"):
        jv.JointModel(events={"a": jv.Event(BLIND, unit="eye"), "b": jv.Event(BLIND, unit="trt")}, data=table, time="t")


def test_units_that_outlive_their_subject():
    visits, teeth, subjects = draw()
    with pytest.warns(jv.DataWarning, match="go on after the subject's terminal event"):
        model(visits, teeth.assign(stop=teeth["stop"] + 0.1), subjects)


def test_linked_marker_cannot_have_a_curve_for_each_unit():
    visits, teeth, subjects = draw()
    of_teeth = visits.merge(teeth[["id", "tooth", "x"]])
    of_teeth["y"] += np.random.default_rng(0).normal(0, 0.4, len(of_teeth))
    marker = {"y": "y ~ t + x + (t | id)"}
    with pytest.raises(jv.DataError, match="one curve of a marker"):
        jv.JointModel(marker, events(teeth, subjects), of_teeth, time="t", association="mean")
