"""The hand-derived gradient and Hessian against finite differences, over random model shapes and parameters."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from small_cohort import cohort

import jointva as jv
from jointva.estimation.elements import Elements
from jointva.estimation.objective import Objective
from jointva.estimation.start import default_start
from jointva.parameters.constraints import Constraints
from jointva.parameters.parameterisation import Parameterisation
from jointva.quadrature.rules import QuadratureSpec

DATA = {late: cohort(n=30, late=late) for late in (False, True)}
RANDOM = ["(1 | id)", "(t | id)", "(t || id)", "(ns(t, 2) | id)", "(0 + t + dose | id)"]


@st.composite
def models(draw, families=("gaussian",)):
    """Draws a model of up to three markers of these families and up to three events, with any of their options."""

    def one_of(*choices):
        return draw(st.sampled_from(choices))

    data = DATA[draw(st.booleans())]
    markers = {}
    associations = []
    for name in "abc"[: draw(st.integers(0, 3))]:
        random = one_of(*RANDOM[: 4 if name == "c" else 5])
        family = one_of(*families)
        response = {
            "binomial": f"I({name} > median({name}))",
            "gamma": f"exp({name})",
            "ordinal": f"round({name} / 2)",
        }.get(family, name)
        formula = f"{response} ~ {one_of('t', 'x * t', 'ns(t, 2)')} + {random}"
        markers[name] = jv.Marker(
            formula,
            data.extra if name == "c" else None,
            family=family,
        )
        associations += [f"value({name})", f"value({name}):g", f"area({name})"]
        if random != "(1 | id)":
            associations.append(f"slope({name})")

    events = {}
    for name in draw(st.sets(st.sampled_from(["deaths", "dropouts", "relapses"]), min_size=not markers)):
        event_associations = draw(st.sets(st.sampled_from(associations), max_size=2)) if associations else ()
        terms = [one_of("t", "log(t)", "ns(t, 2) + x:t"), "x", *sorted(event_associations)]
        if draw(st.booleans()):
            terms.append("(1 | id)")
        formula = f"Surv(start, stop, event) ~ {' + '.join(terms)}"
        events[name] = jv.Event(formula, getattr(data, name), recurrent=name == "relapses")

    options = {"cov_re": one_of("full", "blocks"), "cov_resid": one_of("full", "diagonal")}
    options |= {"association": one_of("deviation", "mean"), "weights": {k: 1 + k % 3 for k in range(1, 31)}}
    return jv.JointModel(
        markers or None, dict(sorted(events.items())) or None, data.visits, time="t", id="id", **options
    )


def somewhere(model, seed):
    """Returns an objective with its subjects solved to many digits, and a point well away from the start."""
    rng = np.random.default_rng(seed)
    prepared = model._prepared
    objective = Objective(prepared.design, prepared.layout, 1)
    parameterisation = Parameterisation(
        prepared.layout, Constraints.structural(prepared.layout), default_start(objective)
    )
    objective.use_tolerance(1e-18)
    objective.use_rules(main=QuadratureSpec(), entry=QuadratureSpec())
    return objective, parameterisation.locate(0.05 * rng.normal(size=parameterisation.size)).theta, rng


def along(function, x, direction, step=1e-5):
    """Returns a function's derivative along a direction, from central differences."""
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def interior(objective, theta):
    """Adds to the variances in Psi, since differences in theta itself need room on every side."""
    layout = objective.layout
    theta = theta.copy()
    theta[layout.psi] += 0.05 * layout.psi_entries.diagonal
    return theta


@given(models(), st.integers(0, 99))
def test_gradient_and_hessian_of_the_bound(model, seed):
    objective, theta, rng = somewhere(model, seed)
    theta = interior(objective, theta)
    direction = rng.normal(size=len(theta))
    gradient = objective.evaluate(theta)[1]
    slope = along(lambda x: objective.evaluate(x)[0], theta, direction)
    np.testing.assert_allclose(gradient @ direction, slope, atol=1e-6 * np.linalg.norm(gradient))
    change = along(lambda x: objective.evaluate(x)[1], theta, direction)
    np.testing.assert_allclose(objective.hessian(theta) @ direction, change, atol=1e-5 * np.linalg.norm(change))


@settings(max_examples=25)
@given(models(("gaussian", "binomial", "gamma", "ordinal")), st.integers(0, 99), st.booleans())
def test_derivatives_with_other_families_and_with_quadrature(model, seed, exact):
    objective, theta, rng = somewhere(model, seed)
    theta = interior(objective, theta)
    direction = rng.normal(size=len(theta))
    exact = exact and 0 < objective.n_axes <= 3
    if exact:
        objective.use_rules(QuadratureSpec(((4,) * objective.n_axes,)), objective.entry_rule)
    gradient = objective.evaluate(theta)[1]
    slope = along(lambda x: objective.evaluate(x)[0], theta, direction)
    # An adaptive rule's gradient is right to within the rule's own error.
    np.testing.assert_allclose(gradient @ direction, slope, atol=(1e-4 if exact else 1e-6) * np.linalg.norm(gradient))
    if not exact:
        change = along(lambda x: objective.evaluate(x)[1], theta, direction)
        np.testing.assert_allclose(objective.hessian(theta) @ direction, change, atol=1e-5 * np.linalg.norm(change))


@settings(max_examples=20)
@given(models(("gaussian", "gamma")), st.integers(0, 99))
def test_psqn_elements_are_the_bound_and_have_its_gradient(model, seed):
    objective, theta, rng = somewhere(model, seed)
    parameterisation = Parameterisation(objective.layout, Constraints.structural(objective.layout), theta)
    elements = Elements(objective, parameterisation)
    z = np.zeros(parameterisation.size)
    private = elements.best_private()
    np.testing.assert_allclose(
        elements(z, private)[0].sum(), objective.evaluate(parameterisation.centre.theta)[0], atol=1e-6
    )

    private += 0.1 * rng.normal(size=private.shape)
    direction = rng.normal(size=len(z) + private.shape[1])
    _, gradients = elements(z, private)
    slopes = along(lambda move: elements(z + move[: len(z)], private + move[len(z) :])[0], 0 * direction, direction)
    np.testing.assert_allclose(gradients @ direction, slopes, atol=1e-6 * np.linalg.norm(gradients))
