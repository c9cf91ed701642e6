"""Answers a call of `JointResults.contrast`, in either of its two forms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...errors import FormulaError
from ...fitted.model import FittedModel
from ...report.notes import warn_if_unconverged
from .changes import ChangeRequest, change_contrasts
from .table import Contrast, contrast_table, estimate_contrasts, weighted_contrasts


def read_contrasts(
    fits: Sequence[FittedModel], contrasts: Any, request: ChangeRequest, exp: Any
) -> tuple[list[Contrast], dict[str, list[Any]]]:
    """Returns the contrasts that were asked for, and any further columns of their table."""
    if request.changes is not None:
        return change_contrasts(fits, contrasts, request, exp)
    for option, value in zip(request._fields, request, strict=True):
        if value is not None:
            raise FormulaError(f"{option}= goes with a submodel's name and changes=, not with weights.")
    return weighted_contrasts(fits[0].layout, contrasts), {}


def contrasts_of_fit(fit: FittedModel, contrasts: Any, request: ChangeRequest, exp: Any, alpha: float) -> pd.DataFrame:
    """The table of `JointResults.contrast`."""
    asked, further_columns = read_contrasts([fit], contrasts, request, exp)
    warn_if_unconverged(fit)
    estimates, variances = estimate_contrasts(fit, asked)
    return contrast_table(asked, estimates, np.sqrt(variances), np.inf, exp, alpha).assign(**further_columns)
