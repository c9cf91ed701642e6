"""Maxima at the edge of the parameter space, or beyond it, are named."""

import numpy as np
import pandas as pd
import pytest
from inputs.support import fit, long_table, model, summary_text

import jointva as jv


def balanced(intercept, slope):
    """Errors are orthogonal to each subject's line, so the lines vary less than chance would make them."""
    rng, t = np.random.default_rng(0), np.arange(5.0)
    lines = np.vander(t, 2)
    errors = rng.normal(size=(80, 5)) @ (np.eye(5) - lines @ np.linalg.pinv(lines))
    effect = rng.normal(size=(80, 1))
    stop = np.repeat(4 + rng.exponential(np.exp(-0.5 * effect)), 5)
    y = t + effect * (intercept + slope * t) + errors
    return pd.DataFrame({"id": np.arange(400) // 5, "year": np.tile(t, 80), "y": y.ravel(), "stop": stop, "dead": 1})


@pytest.mark.parametrize(
    ("effects", "slope", "named"),
    [("(year || id)", 0.0, r"sd\(year\) of 'y'"), ("(year | id)", 0.5, r"cor.*Intercept.*year.* of 'y'")],
    ids=["zero variance", "correlation of one"],
)
def test_singular_joint_fit(effects, slope, named):
    death = jv.Event("Surv(4, stop, dead) ~ 1", baseline="constant", delayed_entry=False)
    with pytest.warns(jv.SingularFitWarning, match=named):
        result = fit(balanced(1.0, slope), markers=f"y ~ year + {effects}", death=death)
    assert result.converged
    assert result.is_singular
    assert result.bse.between(1e-3, 10).all()
    assert "The fit is singular" in summary_text(result)


def test_a_zero_variance_gives_least_squares():
    table = balanced(0.0, 0.0)
    with pytest.warns(jv.SingularFitWarning, match=r"sd\(Intercept\) of 'y'"):
        result = fit(table, markers="y ~ year + (1 | id)", death=None)
    x = np.vander(table.year, 2, increasing=True)
    variance = np.mean((table.y - table.year) ** 2)
    np.testing.assert_allclose(result.params, [0, 1], atol=1e-6)
    np.testing.assert_allclose(result.bse, np.sqrt(variance * np.diag(np.linalg.inv(x.T @ x))), rtol=1e-4)


@pytest.mark.parametrize(("spared", "others"), [("b", "a"), ("a", "b")], ids=["level", "reference level"])
def test_a_level_without_events(spared, others):
    table = long_table()
    table["g"] = np.where((table.status2 == 0) & (table.id % 2 == 0), spared, others)
    with pytest.warns(jv.ConvergenceWarning, match=r"infinity in .*g\[T.b\] of 'death'"):
        result = fit(table, death="Surv(years, status2) ~ age + g")
    assert not result.converged
    assert "g[T.b] of 'death'" in summary_text(result)
    assert np.isfinite(result.params).all()


def test_a_fit_that_is_cut_short():
    with pytest.warns(jv.ConvergenceWarning, match=r"reached max_iter=1 .* while moving .* of '"):
        result = model(long_table()).fit(max_iter=1)
    assert not result.converged
    assert "did not converge" in summary_text(result)


def test_one_measurement_each_cannot_separate_the_variances():
    with pytest.warns(jv.ConvergenceWarning, match=r"do not determine .*sd"):
        result = fit(long_table().drop_duplicates("id"), markers="albumin ~ age + (1 | id)", death=None)
    assert not result.converged
