"""Linking the whole marker only moves coefficients, if the hazard holds the marker's fixed effects."""

import numpy as np
import pytest
from small_cohort import cohort
from small_models import joint


@pytest.mark.parametrize("likelihood", ["gva", "exact"])
@pytest.mark.parametrize("late", [False, True])
def test_mean_and_deviation_are_one_model(likelihood, late):
    data = cohort(late=late)
    mean, deviation = (
        joint(event="t + x + value(a) + slope(a)", visits=data.visits, deaths=data.deaths, association=kind).fit(
            likelihood
        )
        for kind in ("mean", "deviation")
    )
    beta, gamma, expected = mean.params["a"], mean.params["death"], mean.params.copy()
    for term in beta.index:
        expected["death", term] += gamma["value(a)"] * beta[term]
    expected["death", "Intercept"] += gamma["slope(a)"] * beta["t"]
    assert mean.llf == pytest.approx(deviation.llf, abs=2e-3)
    np.testing.assert_array_less(np.abs(deviation.params - expected), 5e-3 * deviation.bse)
    same = [key for key in expected.index if key[0] == "a" or "(a)" in key[1]]
    np.testing.assert_allclose(mean.bse[same], deviation.bse[same], rtol=5e-3)


def test_they_differ_if_the_hazard_lacks_a_covariate_of_the_marker():
    mean, deviation = (joint(event="t", association=kind).fit() for kind in ("mean", "deviation"))
    assert abs(mean.llf - deviation.llf) > 0.1
