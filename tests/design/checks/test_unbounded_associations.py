"""An association whose hazard has no finite integral is refused when the model is made."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jointva as jv

PBC = jv.datasets.load_pbc2().query("id <= 120").assign(onset=lambda rows: rows["id"] % 3 / 2)
LATE = PBC.query("year > 0 and years > 1").assign(entry=0.3)


def model(curve, links, data=PBC, random=None, outcome="years, status2", association="deviation", **options):
    marker = f"log(serBilir) ~ {curve} + ({random or curve} | id)"
    event = jv.Event(f"Surv({outcome}) ~ {links}", **options)
    return jv.JointModel({"bili": marker}, {"death": event}, data, time="year", association=association)


@pytest.mark.parametrize(
    ("curve", "when"),
    [
        ("sqrt(year)", "0"),
        ("I(year^0.3)", "0"),
        ("log(year)", "0"),
        ("I(year * log(year))", "0"),
        ("ns(sqrt(year), 2)", "0"),
        ("sqrt(year + onset)", "0"),
        ("sqrt(abs(year - 2))", "2"),
        ("sqrt(pmax(year - onset - 1, 0))", "1"),
        ("np.cbrt(year - 2.5)", "2.5"),
    ],
)
def test_infinite_slope(curve, when):
    message = rf"Event 'death': slope\(bili\).*random part of 'bili', is infinite at year = {when}\. Give"
    with pytest.raises(jv.FormulaError, match=message):
        model(curve, "slope(bili)", LATE)


def test_the_mean_counts_only_where_the_hazard_has_it():
    assert model("sqrt(year)", "slope(bili)", random="year").fit().converged
    with pytest.raises(jv.FormulaError, match=r"slope of sqrt\(year\), in the mean of 'bili'"):
        model("sqrt(year)", "slope(bili)", random="year", association="mean")


@pytest.mark.parametrize(
    ("curve", "links", "cause"),
    [
        ("I(1 / year)", "value(bili)", "the value of"),
        ("I(log(year)^2)", "value(bili)", "the value of"),
        ("I(1 / year)", "area(bili)", "the area of"),
        ("year", "value(bili) + value(bili):I(1 / year)", "what multiplies the marker"),
        ("year", "value(bili) + value(bili):I(1 / (year - 2.001))", "what multiplies the marker"),
    ],
)
def test_other_infinite_associations(curve, links, cause):
    with pytest.raises(jv.FormulaError, match=f"integral infinite, because {cause}"):
        model(curve, links, LATE)


def test_a_random_power_of_time_warns_and_still_fits():
    with pytest.warns(jv.DataWarning, match=r"infinite for some values of the random effects.*log\(year\)"):
        drawn = jv.simulate(
            "y ~ log(year) + (log(year) | id)",
            jv.Event("Surv(stop, dead) ~ 1", baseline="constant"),
            time="year",
            params={"y": {"Intercept": 0, "log(year)": 0.3}, "dead": {"Intercept": -1.5, "value(y)": 0.5}},
            cov_re=np.diag([1, 0.01]),
            cov_resid=0.1,
            n=400,
            visits=[0.1, 0.5, 1, 2, 3],
            censoring=4,
            seed=1,
        ).model()
    fit = drawn.fit()
    assert abs(fit.params["dead", "value(y)"] - 0.5) < 3 * fit.bse["dead", "value(y)"]


def test_late_entry_avoids_the_singularity_unless_it_is_conditioned_on():
    late = {"data": LATE, "outcome": "entry, years, status2"}
    assert model("sqrt(year)", "slope(bili)", **late, delayed_entry=False).fit().converged
    with pytest.raises(jv.FormulaError, match=r"conditioning on survival to entry.*origin="):
        model("sqrt(year)", "slope(bili)", **late)


@pytest.mark.parametrize(
    ("curve", "links"),
    [
        ("sqrt(year + 0.1)", "slope(bili)"),
        ("log1p(year)", "slope(bili)"),
        ("I(year^1.5)", "slope(bili)"),
        ("sqrt(1 + year^2)", "slope(bili)"),
        ("sqrt(year)", "log(year) + value(bili)"),
        ("log(year)", "area(bili)"),
        ("year", "value(bili) + value(bili):log(year)"),
    ],
)
def test_finite_models_fit(curve, links):
    fit = model(curve, links, LATE).fit()
    assert fit.converged and np.isfinite(fit.llf)


@given(st.floats(0.1, 0.9) | st.floats(1.1, 3), st.sampled_from([1e-3, 1.0, 365.25, 3e7]))
def test_a_power_is_refused_just_when_it_is_below_one_in_any_unit_of_time(power, unit):
    data = PBC.assign(year=PBC["year"] * unit, years=PBC["years"] * unit)
    if power < 1:
        with pytest.raises(jv.FormulaError, match="slope"):
            model(f"I(year^{power})", "slope(bili)", data)
    else:
        assert len(model(f"I(year^{power})", "slope(bili)", data).design["bili"].random_names) == 2
