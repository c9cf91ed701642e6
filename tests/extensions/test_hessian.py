"""The bound's analytic Hessian with density terms and censoring intervals, against differences of its gradient."""

import numpy as np
import pytest
from extensions.support import FAMILIES, LIMIT, cohort
from extensions.test_intervals import intervals

import jointva as jv
from jointva.estimation.objective import Objective
from jointva.estimation.start import default_start
from jointva.optim.richardson import richardson_hessian
from jointva.parameters.constraints import Constraints
from jointva.parameters.parameterisation import Parameterisation
from jointva.quadrature.rules import QuadratureSpec

GAUSSIAN = "a ~ t + (t | id)"
DEATH = "Surv(start, stop, event) ~ x + t"
BRACKETED = "Surv(left, right, type='interval2') ~ x + log(t)"
LINKS = [(name, None) for name in FAMILIES] + [(name, "probit") for name in ("successes", "beta", "ordinal")]


def marker(name, random="(t | id)", link=None):
    left, options, _ = FAMILIES[name]
    return jv.Marker(f"{left} t + x + {random}", link=link, **options)


def assert_hessian(model, rtol=1e-6, change_psi=None):
    """At a point well away from the start, each entry is compared with the diagonal ones of its row and column."""
    layout = model._prepared.layout
    objective = Objective(model._prepared.design, layout, 1)
    theta = default_start(objective)
    objective.use_tolerance(1e-20)
    objective.use_rules(main=QuadratureSpec(), entry=QuadratureSpec())
    around = Parameterisation(layout, Constraints.structural(layout), theta)
    theta = around.locate(0.1 * np.random.default_rng(1).normal(size=around.size)).theta
    if change_psi is not None:
        theta[layout.psi] = layout.psi_entries.entries(change_psi(layout.psi_entries.matrix(theta[layout.psi])))
    around = Parameterisation(layout, Constraints.structural(layout), theta)

    def gradient(coordinates):
        point = around.locate(coordinates)
        return around.gradient(point, objective.evaluate(point.theta, point.root)[1])

    centre = around.centre
    theta_gradient = objective.evaluate(centre.theta, centre.root)[1]
    objective.keep_sites()
    analytic = around.hessian(theta_gradient, objective.hessian(centre.theta, centre.root))
    differenced = richardson_hessian(gradient, np.zeros(around.size), 2e-3 * np.eye(around.size))
    scale = np.sqrt(np.abs(np.diag(differenced)) + 1.0)
    np.testing.assert_allclose(analytic / np.outer(scale, scale), differenced / np.outer(scale, scale), 0, rtol)


@pytest.mark.parametrize(("name", "link"), LINKS)
def test_every_family_and_link(name, link):
    visits, deaths = cohort(n=20)
    markers = {"a": GAUSSIAN, "y": marker(name, link=link)}
    assert_hessian(jv.JointModel(markers, {"death": jv.Event(DEATH, deaths)}, visits, time="t"))


def test_several_families_with_the_mean_late_entry_and_weights():
    visits, deaths = cohort(n=20, late=True)
    markers = {name: marker(name, "(1 | id)") for name in ("ordinal", "negbinomial", "log_assay")}
    weights = {subject: subject % 3 for subject in deaths["id"]}
    events = {"death": jv.Event(DEATH, deaths)}
    options = {"association": "mean", "weights": weights, "cov_resid": "diagonal"}
    assert_hessian(jv.JointModel(markers, events, visits, time="t", **options))


def test_a_marker_without_random_effects():
    visits, _ = cohort(n=20)
    markers = {"a": GAUSSIAN, "y": marker("beta", "1"), "z": jv.Marker("log(assay) ~ t", detection_limit=LIMIT)}
    assert_hessian(jv.JointModel(markers, data=visits, time="t", cov_resid="diagonal"))


@pytest.mark.parametrize("kept", [[1, 1, 0], [0, 0, 0]])
def test_singular_psi(kept):
    visits, deaths = cohort(n=20)
    markers = {"a": GAUSSIAN, "y": marker("successes", "(1 | id)")}
    model = jv.JointModel(markers, {"death": jv.Event(DEATH, deaths)}, visits, time="t")
    assert_hessian(model, change_psi=lambda psi: psi * np.outer(kept, kept))


@pytest.mark.parametrize("times", [1e3, 1e6])
@pytest.mark.parametrize("name", ["poisson", "successes"])
def test_large_counts(name, times):
    visits, deaths = cohort(n=20)
    rng = np.random.default_rng(0)
    level = np.exp(0.3 * visits["x"] + np.sin(visits["id"]) + 0.2 * np.cos(visits["id"]) * visits["t"])
    counts = {"poisson": visits["exposure"] * level, "successes": level / (1 + level), "failures": 1 / (1 + level)}
    visits = visits.assign(**{column: rng.poisson(times * mean) for column, mean in counts.items()})
    model = jv.JointModel({"y": marker(name)}, {"death": jv.Event(DEATH, deaths)}, visits, time="t")
    assert_hessian(model, rtol=1e-4)


@pytest.mark.parametrize("terms", ["", " + (1 | id)", " + value(a) + slope(a) + value(y):x"])
def test_censoring_intervals(terms):
    visits, _ = cohort(n=30)
    markers = {"a": GAUSSIAN, "y": marker("binary", "(1 | id)")}
    events = {"death": jv.Event(BRACKETED + terms, intervals(30))}
    model = jv.JointModel(markers, events, visits, time="t", association="mean")
    assert_hessian(model, change_psi=lambda psi: 9 * psi)


def test_the_analytic_hessian_can_be_asked_for():
    visits, _ = cohort(n=60)
    events = {"death": jv.Event(BRACKETED, intervals(60))}
    model = jv.JointModel({"y": marker("ordinal", "(1 | id)")}, events, visits, time="t")
    analytic, differenced = (model.fit("gva", hessian=hessian) for hessian in ("analytic", "richardson"))
    np.testing.assert_allclose(analytic.bse, differenced.bse, rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_negative_binomial_without_extra_spread_has_its_maximum_at_infinity(seed):
    """The information in log(theta) dwindles on the way, and rounding must not pass for it."""
    visits, _ = cohort()
    counts = np.random.default_rng(seed).binomial(12, 0.5 + 0.3 * np.sin(visits["id"]))
    model = jv.JointModel(jv.Marker("y ~ t + (1 | id)", family="negbinomial"), data=visits.assign(y=counts), time="t")
    with pytest.warns(jv.ConvergenceWarning, match=r"lies at infinity in log\(theta\)"):
        model.fit("gva")
