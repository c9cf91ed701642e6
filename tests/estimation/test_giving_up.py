"""A hopeless fit stops soon and names the cause, and a hard but sound one converges. Work is counted, not timed."""

import numpy as np
import pandas as pd
import pytest

import jointva as jv
from jointva.api.results import fitted_model_of
from jointva.estimation.objective import Objective

PBC = jv.datasets.load_pbc2()
BY_AGE = PBC.assign(now=PBC["age"] + PBC["year"], exit=PBC["age"] + PBC["years"])
pytestmark = pytest.mark.filterwarnings("ignore::jointva.SingularFitWarning", "ignore::jointva.DataWarning")


@pytest.fixture
def evaluations(monkeypatch):
    """Collects the number of quadrature points in each evaluation of the objective."""
    n_points = []
    sums = Objective.sums

    def counting(self, *arguments, **changes):
        rules = {"main": self.main_rule, "entry": self.entry_rule} | changes
        n_points.append(sum(rules[term].n_points for term in ("main", "entry") if rules[term] is not None))
        return sums(self, *arguments, **changes)

    monkeypatch.setattr(Objective, "sums", counting)
    return n_points


def test_conditioning_from_birth_is_given_up_and_blamed(evaluations):
    death = jv.Event("Surv(age, exit, status2) ~ sex", baseline="spline")
    model = jv.JointModel("log(serBilir) ~ now + (now | id)", death, BY_AGE, time="now")
    with pytest.warns(jv.ConvergenceWarning, match="allowance of work.*delayed entry.*origin=.*delayed_entry=False"):
        assert not model.fit().converged
    assert len(evaluations) < 1000
    assert sum(evaluations) < 100_000


def test_an_association_that_runs_off_is_named(evaluations):
    rows = PBC.assign(y=PBC["years"] + 0.01 * np.cos(np.arange(len(PBC))))  # it foretells the time of death
    model = jv.JointModel("y ~ 1 + (1 | id)", {"death": "Surv(years, status2) ~ age"}, rows, time="year")
    with pytest.warns(jv.ConvergenceWarning, match=r"did not converge.*value\(y\) of 'death'"):
        assert not model.fit().converged
    assert len(evaluations) < 1000


def test_estimates_by_which_nobody_survives_to_entry():
    """A constant hazard of 0.5 from birth leaves nobody to enter at 30."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"id": range(300), "entry": rng.uniform(30, 60, 300), "level": rng.normal(size=300)})
    people = people.assign(exit=people["entry"] + rng.exponential(2, 300), dead=True)
    rows = pd.concat([people] * 3).assign(t=lambda table: table["entry"], y=lambda table: table["level"])
    rows["y"] += rng.normal(0, 0.5, len(rows))
    death = jv.Event("Surv(entry, exit, dead) ~ 1", baseline="constant")
    with pytest.warns(jv.ConvergenceWarning, match="not credible.*surviving to entry.*origin="):
        jv.JointModel("y ~ 1 + (1 | id)", death, rows, time="t").fit()


def test_strong_selection_on_the_age_scale_converges():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"id": range(400), "entry": rng.uniform(50, 80, 400)}).eval("end = entry + 10")
    visits = pd.concat([people.assign(age=people["entry"] + years) for years in (0, 2, 4, 6)])
    line = "I(age - 50)"
    model = jv.simulate(
        {"y": f"y ~ {line} + ({line} | id)"},
        {"death": f"Surv(entry, exit, dead) ~ {line}"},
        time="age",
        origin=50,
        params={"y": {"Intercept": 0, line: 0.05}, "death": {"Intercept": -2, line: 0.08, "value(y)": 2}},
        cov_re=np.diag([1, 0.1**2]),
        cov_resid=0.25,
        covariates=people,
        visits=visits[["id", "age"]],
        censoring="end",
        seed=rng,
    ).model()
    fit = model.fit()
    assert fit.converged
    assert fitted_model_of(fit).maximum.survival_to_entry < 0.3
    assert abs(fit.params["death", "value(y)"] - 2) < 3 * fit.bse["death", "value(y)"]
