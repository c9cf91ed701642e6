"""A joint model of the small cohort, for the tests of inference and reports to vary."""

from functools import cache

import numpy as np
from small_cohort import cohort

import jointva as jv

DATA = cohort()


def joint(marker="t + x + (t | id)", event="x + t", visits=DATA.visits, deaths=DATA.deaths, **options):
    return jv.JointModel(
        {"a": f"a ~ {marker}"}, {"death": f"Surv(start, stop, event) ~ {event}"}, visits, deaths, time="t", **options
    )


@cache
def joint_fit():
    return joint().fit()


def assert_same_fit(found, expected, tolerance=2e-3):
    """The tolerance is in standard errors for estimates, relative for standard errors, and absolute for llf."""
    assert found.converged
    assert list(found.params.index) == list(expected.params.index)
    np.testing.assert_allclose(found.llf, expected.llf, rtol=0, atol=tolerance)
    np.testing.assert_array_less(np.abs(found.params - expected.params), tolerance * expected.bse)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=tolerance)
    ours, theirs = found.variance_components(), expected.variance_components()
    np.testing.assert_array_less(np.abs(ours["estimate"] - theirs["estimate"]), tolerance * theirs["se"])
    np.testing.assert_allclose(ours["se"], theirs["se"], rtol=tolerance)
