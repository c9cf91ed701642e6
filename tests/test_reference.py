"""Fits agree with other software."""

import pytest
from reference_cases import assert_matches_case, fit_case

CASES = [
    "family_binomial",
    "family_poisson",
    "interval_censored",
    "events_only",
    "exact_frailty",
    "exact_mean_association",
    "exact_pbc2",
    "markers_only",
    "link_change",
    "link_lag",
    "link_probability",
    "link_ranef",
    "link_sigma_by_group",
    "link_square",
    "link_variability",
    "link_window",
    "pbc2_competing",
    "pbc2_paper",
    "sim_delayed",
    "sim_multivariate",
    "sim_register_small",
    "sim_slope",
    "sim_value",
    "two_eyes",
]


@pytest.mark.oldest
@pytest.mark.parametrize("name", CASES)
def test_fit_agrees_with_reference(name):
    assert_matches_case(fit_case(name), name)
