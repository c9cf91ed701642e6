"""The kernels' own elementary and special functions against scipy's."""

import numba
import numpy as np
import pytest
from scipy import special as reference

from jointva.kernels import lanes, special
from jointva.kernels.blocks import blocks
from jointva.kernels.records import LANES, Output


@numba.njit
def apply_all(arrays):
    """Fills a row of the second array for each function, from the arguments in the first."""
    x, y = blocks(arrays)
    for i in range(len(x)):
        y[0, i] = lanes.exp(x[i])
        y[1, i] = lanes.log(x[i])
        y[2, i], y[3, i] = special.softplus(x[i])[:2]
        y[4, i], y[5, i] = special.log_gamma(x[i])
        y[6, i], y[7, i] = special.normal_tails(x[i])[:2]
        y[8, i], y[9, i] = special.log_of_complement(x[i])
        y[10, i] = lanes.mills_ratio(x[i])
        y[11, i], y[12, i] = special.log_rising(x[i], lanes.splat(7.0))


POSITIVE = np.geomspace(1e-12, 250, 400)
ANY = np.append(-POSITIVE, POSITIVE)
# For each row of `apply_all`: the reference function, the arguments, and the absolute tolerance
CASES = [
    (np.exp, ANY, 0),
    (np.log, np.geomspace(1e-300, 1e300, 800), 0),
    (lambda x: np.logaddexp(0, x), ANY, 0),
    (reference.expit, ANY, 0),
    (reference.gammaln, np.geomspace(1e-12, 1e12, 800), 1e-13),
    (reference.digamma, np.geomspace(1e-12, 1e12, 800), 1e-13),
    (reference.log_ndtr, ANY, 1e-15),
    (lambda x: np.exp(-0.5 * x**2 - reference.log_ndtr(x)) / np.sqrt(2 * np.pi), ANY, 1e-8),
    (lambda x: np.log(-np.expm1(-x)), POSITIVE, 1e-15),
    (lambda x: 1 / np.expm1(x), POSITIVE, 0),
    (lambda x: np.sqrt(np.pi / 2) * reference.erfcx(x / np.sqrt(2)), np.append(POSITIVE, POSITIVE**8), 0),
    (lambda x: sum(np.log(x + k) for k in range(7)), np.geomspace(1e-12, 1e30, 800), 1e-13),
    (lambda x: sum(1 / (x + k) for k in range(7)), np.geomspace(1e-12, 1e30, 800), 0),
]


@pytest.mark.parametrize("row", range(len(CASES)))
def test_function_of_packs(row):
    function, x, absolute = CASES[row]
    computed = np.empty((len(CASES), len(x) // LANES, LANES))
    apply_all(Output(x.reshape(-1, LANES), computed))
    np.testing.assert_allclose(computed[row].ravel(), function(x), rtol=1e-13, atol=absolute)
