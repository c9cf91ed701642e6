"""The compiled links for probabilities, which the binomial, beta and ordinal families share.

A link's inverse F is a distribution function. The three log densities and prediction's means all follow from log F,
log(1 - F) and their derivatives. F need not be symmetric.

To add a link, enter it in `LINKS` in jointva/families.py, and give it a member of `LinkCode` and a branch in
`log_tails` here. The tests in tests/kernels/test_densities.py and tests/prediction/test_links.py then cover it.
"""

from enum import IntEnum, unique
from typing import NamedTuple

from ..errors import JointVAError
from .compiling import routine
from .lanes import Pack, exp, log, magnitude, where
from .special import log_normal_cdf, softplus


@unique
class LinkCode(IntEnum):
    """The links' codes, from one upwards. Each has the link's name in `LINKS`, in capitals."""

    LOGIT = 1
    PROBIT = 2


LINK_CODES = {code.name.lower(): code.value for code in LinkCode}


class LogTails(NamedTuple):
    """The logarithms of the probabilities below and above eta, and their derivatives in eta."""

    lower: Pack  # log F
    lower_slope: Pack  # F' / F, which is positive
    upper: Pack  # log(1 - F)
    upper_slope: Pack  # -F' / (1 - F), which is negative


@routine
def _normal_tails(eta: Pack) -> LogTails:
    """Returns the standard normal's tails. The larger follows from the smaller, which saves a slow call of erfc."""
    log_smaller, smaller_rate = log_normal_cdf(-1.0 * magnitude(eta))
    smaller = exp(log_smaller)
    larger = 1.0 - smaller
    log_larger = log(larger) - ((larger - 1.0) + smaller) / larger  # makes up for the rounding of the difference
    larger_rate = smaller_rate * smaller / larger
    is_left = eta < 0.0
    return LogTails(
        where(is_left, log_smaller, log_larger),
        where(is_left, smaller_rate, larger_rate),
        where(is_left, log_larger, log_smaller),
        -1.0 * where(is_left, larger_rate, smaller_rate),
    )


@routine
def log_tails(link: int, eta: Pack) -> LogTails:
    """Returns the tails of a link's inverse at eta.

    All four numbers must stay finite and accurate far out on both sides, so the smaller tail may not be one minus
    the larger. lanes.py and special.py have the functions of packs. Write ``-1.0 * eta``, as packs have no unary minus.
    """
    if link == LinkCode.LOGIT:
        minus_log_upper, probability, minus_log_lower, complement = softplus(eta)
        return LogTails(-1.0 * minus_log_lower, complement, -1.0 * minus_log_upper, -1.0 * probability)
    if link == LinkCode.PROBIT:
        return _normal_tails(eta)
    raise JointVAError("A link has a code but no branch in log_tails. Add one in jointva/kernels/links.py.")
