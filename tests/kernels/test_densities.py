"""The compiled links, and the densities that follow from them. A new member of `LinkCode` is tested with the rest."""

import numba
import numpy as np
import pytest
from scipy import stats

from jointva import JointVAError
from jointva.families import FAMILY_NAMES, LINKS, links_of
from jointva.kernels.blocks import blocks
from jointva.kernels.densities import FAR_THRESHOLD, density_level, log_density
from jointva.kernels.links import LINK_CODES, log_tails
from jointva.kernels.prediction.expectations import inverse_link
from jointva.kernels.prediction.records import inverse_link_kinds
from jointva.kernels.records import DENSITIES, LANES, LINK_STRIDE, Output, density_kind, in_every_lane

MODERATE = np.linspace(-3, 3, 13)
EXTREME = np.array([-200.0, -40.0, -12.0, 12.0, 40.0, 200.0])
STEP = 1e-6  # for central differences

# The family, and then y, n, a and b
MEASUREMENTS = {
    "failure": ("binomial", 0, 1, 0, 0),
    "success": ("binomial", 1, 1, 0, 0),
    "some successes": ("binomial", 3, 7, 0, 0),
    "proportion": ("beta", 0.3, 0, 1.5, 0),
    "first category": ("ordinal", 0, 0, -FAR_THRESHOLD, -0.7),
    "middle category": ("ordinal", 1, 0, -0.7, 0.4),
    "narrow category": ("ordinal", 2, 0, 0.4, 0.41),
    "last category": ("ordinal", 3, 0, 0.41, FAR_THRESHOLD),
}


@numba.njit
def tails_kernel(code, arrays):
    """Fills each row of the output with the four numbers of `log_tails`."""
    inputs, outputs = blocks(arrays)
    for row in range(len(inputs)):
        for column, number in enumerate(log_tails(code, inputs[row, 0])):
            outputs[row, column] = number


@numba.njit
def density_kernel(kind, arrays):
    """Fills each row of the output with the whole log density and its three derivatives."""
    inputs, outputs = blocks(arrays)
    for row in range(len(inputs)):
        x = inputs[row]
        terms = log_density(kind, x[0], x[1], x[2], x[3], x[4])
        level = density_level(kind, x[0], x[1], x[3], x[4])
        for column in range(4):
            outputs[row, column] = terms[column] + level[column]


@numba.njit
def inverse_link_kernel(kind, arrays):
    """Fills the first column of the output with prediction's inverse link."""
    inputs, outputs = blocks(arrays)
    for row in range(len(inputs)):
        outputs[row, 0] = inverse_link(kind, inputs[row, 0])


def run(kernel, code, *columns):
    """Calls one of the kernels above on columns that broadcast together, and returns its four columns of results."""
    inputs = np.column_stack(np.broadcast_arrays(*columns)).astype(float)
    outputs = np.zeros((len(inputs), 4, LANES))
    kernel(code, Output(in_every_lane(inputs), outputs))
    return outputs[..., 0].T


def general_kind(family, link):
    """Returns the kind that takes the formulas for any link, even for the logit."""
    return DENSITIES[family].kind + LINK_STRIDE * LINK_CODES[link]


def expected_log_density(link, family, y, n, eta, a, b):
    """Returns the log density from scipy and the link's functions in numpy."""
    if family == "binomial":
        log_choices = stats.binom.logpmf(y, n, 0.5) - n * np.log(0.5)
        return log_choices + y * np.log(link.inverse(eta)) + (n - y) * np.log(link.complement(eta))
    if family == "beta":
        return stats.beta.logpdf(y, np.exp(a) * link.inverse(eta), np.exp(a) * link.complement(eta))
    if a == -FAR_THRESHOLD:
        return np.log(link.inverse(b - eta))
    if b == FAR_THRESHOLD:
        return np.log(link.complement(a - eta))
    from_below = link.inverse(b - eta) - link.inverse(a - eta)
    from_above = link.complement(a - eta) - link.complement(b - eta)
    return np.log(np.where(eta > a, from_below, from_above))


@pytest.mark.parametrize("family", FAMILY_NAMES)
def test_the_kernels_have_every_link_that_a_family_offers(family):
    links = links_of(family)
    assert DENSITIES[family].link == links[0]
    assert len({density_kind(family, link) for link in links}) == len(links)


@pytest.mark.parametrize("name", LINK_CODES)
def test_the_tails_are_those_of_the_link_in_numpy(name):
    link = LINKS[name]
    lower, lower_slope, upper, upper_slope = run(tails_kernel, LINK_CODES[name], MODERATE)
    np.testing.assert_allclose(np.exp(lower), link.inverse(MODERATE), rtol=1e-11)
    np.testing.assert_allclose(np.exp(upper), link.complement(MODERATE), rtol=1e-11)
    np.testing.assert_allclose(lower_slope, link.slope(MODERATE) / link.inverse(MODERATE), rtol=1e-11)
    np.testing.assert_allclose(upper_slope, -link.slope(MODERATE) / link.complement(MODERATE), rtol=1e-11)


@pytest.mark.parametrize("measurement", MEASUREMENTS)
@pytest.mark.parametrize("name", LINK_CODES)
def test_a_density_under_any_link_is_scipys(name, measurement):
    family, y, n, a, b = MEASUREMENTS[measurement]
    value = run(density_kernel, general_kind(family, name), y, n, MODERATE, a, b)[0]
    expected = expected_log_density(LINKS[name], family, y, n, MODERATE, a, b)
    np.testing.assert_allclose(value, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("measurement", MEASUREMENTS)
@pytest.mark.parametrize("name", LINK_CODES)
def test_a_density_is_finite_and_has_its_derivatives_far_into_both_tails(name, measurement):
    family, y, n, a, b = MEASUREMENTS[measurement]
    kind = general_kind(family, name)
    assert np.isfinite(run(density_kernel, kind, y, n, EXTREME, a, b)).all()

    # A beta density levels off where the kernels' exponential saturates.
    eta = MODERATE if family == "beta" else np.append(MODERATE, EXTREME)
    value, *derivatives = run(density_kernel, kind, y, n, eta, a, b)
    for derivative, (eta_step, a_step, b_step) in zip(derivatives, STEP * np.eye(3), strict=True):
        above = run(density_kernel, kind, y, n, eta + eta_step, a + a_step, b + b_step)[0]
        below = run(density_kernel, kind, y, n, eta - eta_step, a - a_step, b - b_step)[0]
        error = abs(derivative - (above - below) / (2 * STEP))
        np.testing.assert_array_less(error, 1e-6 * (1 + abs(derivative) + abs(value)))


@pytest.mark.parametrize("measurement", MEASUREMENTS)
def test_the_formulas_for_any_link_equal_the_logits_own(measurement):
    family, y, n, a, b = MEASUREMENTS[measurement]
    eta = np.append(MODERATE, EXTREME)
    general = run(density_kernel, general_kind(family, "logit"), y, n, eta, a, b)
    special = run(density_kernel, density_kind(family, "logit"), y, n, eta, a, b)
    np.testing.assert_allclose(general, special, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("name", LINK_CODES)
def test_thresholds_out_of_order_are_outside_the_domain(name):
    assert np.isnan(run(density_kernel, general_kind("ordinal", name), 1, 0, MODERATE, 0.4, -0.7)[0]).all()


@pytest.mark.parametrize("name", LINK_CODES)
def test_predictions_inverse_links_are_those_in_numpy(name):
    for key, kind in inverse_link_kinds(name, LINK_CODES[name]).items():
        np.testing.assert_allclose(
            run(inverse_link_kernel, kind, MODERATE)[0], LINKS[key].inverse(MODERATE), rtol=1e-11
        )


def test_a_family_with_one_built_in_link_refuses_another():
    with pytest.raises(JointVAError, match="poisson family under the log link alone"):
        density_kind("poisson", "logit")
