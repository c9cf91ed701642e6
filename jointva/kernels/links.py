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
from .lanes import Pack
from .special import normal_tails, softplus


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
def log_tails(link: int, eta: Pack) -> LogTails:
    """Returns the tails of a link's inverse at eta.

    All four numbers must stay finite and accurate far out on both sides, so the smaller tail may not be one minus
    the larger. lanes.py and special.py have the functions of packs. Write ``-1.0 * eta``, as packs have no unary minus.
    """
    if link == LinkCode.LOGIT:
        minus_log_upper, probability, minus_log_lower, complement = softplus(eta)
        return LogTails(-1.0 * minus_log_lower, complement, -1.0 * minus_log_upper, -1.0 * probability)
    if link == LinkCode.PROBIT:
        lower, lower_slope, upper, upper_fall = normal_tails(eta)
        return LogTails(lower, lower_slope, upper, -1.0 * upper_fall)
    raise JointVAError("A link has a code but no branch in log_tails. Add one in jointva/kernels/links.py.")
