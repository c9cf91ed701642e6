"""A hazard of death that depends on the time since an illness began, when that time is unknown."""

from functools import cache

import numpy as np
import pytest
from extensions.illness_death import DEATH, STATES, cohort, events, model
from scipy import integrate

import jointva as jv

VISITS, SUBJECTS = cohort(150)


def parts(outcome=DEATH, right="log(t)", **options):
    later = jv.Event(f"{outcome} ~ {right}", transition=STATES["later"], timescale="gap", **options)
    return events(["ill", "death"], right="t") | {"later": later}


@cache
def fitted(outcome=DEATH, **options):
    subjects = SUBJECTS.assign(since=np.nan)
    return jv.JointModel(events=parts(outcome, **options), data=subjects, time="t", id="id").fit()


def written_out(fit):
    """Returns the probability of being well, and that of falling ill in an interval and then living or dying."""
    (a, b), (c, d), (e, f) = (fit.params[name].to_numpy() for name in STATES)

    def well(t):
        return np.exp(-np.exp(a) * np.expm1(b * t) / b - np.exp(c) * np.expm1(d * t) / d)

    def ill(left, right, t, dead=0):
        def path(u):
            return (
                well(u)
                * np.exp(a + b * u - np.exp(e) * (t - u) ** (f + 1) / (f + 1))
                * (np.exp(e) * (t - u) ** f) ** dead
            )

        return integrate.quad(path, left, right)[0]

    return well, ill


@pytest.mark.parametrize("shape", [None, 0.5])
def test_it_is_the_likelihood_written_out(shape):
    fixed = {("later", "log(t)"): shape - 1} if shape else None
    fit = jv.JointModel(events=parts(), data=SUBJECTS, time="t", id="id").fit(fixed=fixed)
    well, ill = written_out(fit)
    total = 0.0
    for row in SUBJECTS.itertuples():
        likelihood = ill(row.left, np.fmin(row.right, row.stop), row.stop, row.dead)
        if np.isnan(row.right):
            likelihood += well(row.stop) * np.exp(row.dead * fit.params["death"] @ [1, row.stop])
        total += np.log(likelihood / well(row.entry))
    assert fit.llf == pytest.approx(total, abs=5e-3)
    assert fitted("Surv(stop, dead)").llf == pytest.approx(fitted().llf, abs=1e-6)


def test_survival_averages_over_the_onset():
    well, ill = written_out(fitted())
    chosen = SUBJECTS.head(20)
    expected = []
    for row in chosen.itertuples():
        left = min(row.left, 3)
        alive = [ill(left, row.right, t) if row.right <= 3 else well(t) + ill(left, t, t) for t in (3, 5)]
        expected.append(alive[1] / alive[0])
    for tables in [(), (chosen,), (chosen.drop(columns=["stop", "dead"]),)]:
        found = fitted().predict_survival(*tables, landmark=3, times=[5], alpha=None)
        np.testing.assert_allclose(found["survival"][:20], expected, atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"previous": "since"}])
def test_a_simulated_study_gives_back_the_fit(options):
    fit = fitted(**options)
    again = fit.simulate(n=2000, seed=1).model().fit()
    assert ((again.params - fit.params).abs() < 3.3 * again.bse).all()


def test_with_a_marker_and_a_spline_the_residuals_sum_to_zero():
    subjects = SUBJECTS[SUBJECTS["entry"] == 0]
    fit = model(VISITS[VISITS["id"].isin(subjects["id"])], subjects, parts(right="ns(t, 2)")).fit("gva")
    np.testing.assert_allclose(fit.residuals("martingale").sum(), 0, atol=0.02)


def test_the_first_state_keeps_the_models_clock():
    death = jv.Event(f"{DEATH} ~ t", transition=STATES["death"], timescale="gap")
    with pytest.raises(jv.FormulaError, match="cannot restart on entering 'well'"):
        model(VISITS, SUBJECTS, events() | {"death": death})
