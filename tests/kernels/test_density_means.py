"""A log density's mean under a normal linear predictor, against a fine rule over the density itself."""

import numba
import numpy as np
import pytest
from kernels.test_densities import density_kernel, run

from jointva.kernels.blocks import blocks
from jointva.kernels.densities import FAR_THRESHOLD, density_level
from jointva.kernels.density_means import density_mean
from jointva.kernels.records import LANES, Families, Output, density_kind, in_every_lane

RULES = Families(np.zeros((0, 3), dtype=np.int64), np.zeros((0, LANES)))
ETA = np.array([-320.0, -40.0, -3.0, -0.2, 0.0, 1.0, 40.0, 320.0])

# The family, and then y, n, a and b
MEASUREMENTS = {
    "failure": ("binomial", 0, 1, 0, 0),
    "some successes": ("binomial", 3, 7, 0, 0),
    "negative binomial": ("negbinomial", 4, 0, 0.7, 0),
    "first category": ("ordinal", 0, 0, -FAR_THRESHOLD, -0.7),
    "middle category": ("ordinal", 1, 0, -0.7, 0.4),
    "last category": ("ordinal", 2, 0, 0.4, FAR_THRESHOLD),
    "poisson": ("poisson", 4, 0, 0, 0),
    "gamma": ("gamma", 2.5, 0, 0.7, 0),
    "below a limit": ("gaussian", 0.3, 1, 1.2, 0),
}
LOGISTIC = list(MEASUREMENTS)[:6]


@numba.njit
def mean_kernel(kind, arrays, family_arrays):
    """Fills each row of the output with the whole mean, and its derivatives in eta, half the variance, a and b."""
    inputs, outputs = blocks(arrays)
    rule = blocks(family_arrays).rule
    for row in range(len(inputs)):
        x = inputs[row]
        mean = density_mean(kind, x[0], x[1], x[2], x[3], x[4], x[5], rule)
        level = density_level(kind, x[0], x[1], x[2], x[3])
        outputs[row, 0] = mean.value + level.value
        outputs[row, 1] = mean.by_eta
        outputs[row, 2] = -1.0 * mean.curvature
        outputs[row, 3] = mean.by_a + level.by_a
        outputs[row, 4] = mean.by_b + level.by_b


def assert_means(measurement, etas, sd, z, weights, atol):
    family, y, n, a, b = MEASUREMENTS[measurement]
    kind = density_kind(family, None)
    for eta in etas:
        outputs = np.zeros((1, 5, LANES))
        mean_kernel(kind, Output(in_every_lane(np.array([[y, n, a, b, eta, sd**2]])), outputs), RULES)
        value, by_eta, by_a, by_b = run(density_kernel, kind, y, n, eta + sd * z, a, b)
        expected = np.array([value, by_eta, z * by_eta / sd, by_a, by_b]) @ weights
        np.testing.assert_allclose(outputs[0, :, 0], expected, rtol=1e-10, atol=atol)


@pytest.mark.parametrize(("sd", "atol"), [(0.01, 1e-10), (0.8, 1e-9), (2.0, 3e-5)])
@pytest.mark.parametrize("measurement", MEASUREMENTS)
def test_the_mean_is_the_integral(measurement, sd, atol):
    z = np.linspace(-12, 12, 401)
    weights = np.exp(-0.5 * z**2)
    assert_means(measurement, ETA[2:-2], sd, z, weights / weights.sum(), atol)


@pytest.mark.parametrize("sd", [1e-3, 1.0, 30.0, 100.0])
@pytest.mark.parametrize("measurement", LOGISTIC)
def test_mirrored_pairs_give_the_rules_sum_however_far_out(measurement, sd):
    z, weights = RULES.rule[..., 0].T
    assert_means(measurement, ETA, sd, z, weights, atol=1e-11)
