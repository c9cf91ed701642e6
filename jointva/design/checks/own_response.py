"""Checks that a marker's response is not among its own covariates, which would make its likelihood no density."""

from ...errors import DataWarning, FormulaError, warn
from ..info import ModelSpec


def check_own_response(specs: ModelSpec) -> None:
    """Refuses the response in ``sigma=``, and warns of it in the marker's mean.

    Only all of the response's columns give it away. So ``I(y - baseline) ~ baseline`` is fine.
    """
    for marker in specs.markers:
        columns = {column for response in marker.reader.responses for column in response.columns}
        column = min(columns, default=None)
        if column is None:
            continue
        if marker.sigma is not None and columns <= marker.sigma.variables:
            raise FormulaError(
                f"Marker {marker.name!r}: sigma= holds the response {column!r}, so each error would set its own "
                "standard deviation, which biases the fit. If the scatter grows with the level, model the response's "
                "logarithm; or write sigma='~ (1 | id)', whose effect correlates with the subject's level."
            )
        if columns <= marker.fixed.variables:
            warn(
                f"In {marker.name!r}, {column!r} is both the response and a covariate, so it predicts itself. For its "
                "value at baseline, make a column of that.",
                DataWarning,
            )
